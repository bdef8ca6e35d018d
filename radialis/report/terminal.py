"""Tables, summaries and live progress for a terminal. The user's own text is never read as markup."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from radialis.job import Progress

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: object) -> str:
    """Without the control characters by which a name in a file could command the terminal."""
    return _CONTROL.sub("�", str(text))


def format_cell(column: str, value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(str, value))
    if not isinstance(value, float):
        return str(value)
    if column.endswith(("_kw", "_kwh")):
        return f"{value:.3f}" if abs(value) >= 0.01 or value == 0 else f"{value:.1e}"
    if column.endswith("_s"):
        return f"{value:.3f}"
    return f"{value:.4f}" if column.endswith("_pu") else f"{value:.4g}"


def print_table(rows: Sequence[Mapping[str, Any]], title: str | None = None) -> None:
    """Columns that are empty throughout are left out, and notes follow the table."""
    names = [name for name in (rows[0] if rows else ()) if any(row[name] not in (None, "") for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    columns = [name for name in names if name != "note"]
    for name in columns:
        numeric = all(isinstance(row[name], int | float | None) for row in rows)
        table.add_column(Text(name.replace("_", "\n")), justify="right" if numeric else "left", max_width=60)
    for row in rows:
        table.add_row(*(Text(printable(format_cell(name, row[name]))) for name in columns))
    if title:
        print(printable(title))
    Console(width=1000).print(table)  # a narrow terminal wraps, which loses less than cropping
    for row in rows:
        if row.get("note"):
            label = " ".join(str(row[name]) for name in columns[:3] if isinstance(row[name], str))
            print(printable(f"{label}: {row['note']}"))


@contextmanager
def status_line(text: str, verbose: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows progress on standard error: in place, or line by line if `verbose`."""
    console = Console(stderr=True)
    if verbose:
        yield lambda line: print(printable(line), file=sys.stderr)
    elif console.is_terminal:
        with console.status(Text(printable(text))) as status:
            yield lambda line: status.update(Text(printable(line)))
    else:
        yield lambda line: None


def describe_progress(progress: Progress, unit: str) -> str:
    best, bound = progress.incumbent, progress.bound
    parts = [f"{progress.time_s:.1f} s", "no incumbent" if best is None else f"incumbent {best:.6g}{unit}"]
    if bound is not None:
        parts.append(f"bound {bound:.6g}{unit}")
        if best:
            parts.append(f"gap {1 - bound / best:.3%}")
    return "   ".join(parts)
