"""Where a command's answer goes. With --json, standard output holds strict JSON and nothing else."""

import ctypes
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from radialis.errors import InputError
from radialis.files import plain, write_text

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Output:
    as_json: Annotated[bool, Option("--json", help="Print strict JSON alone.")] = False
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="Save the network, or a table as .csv, .xlsx or .json.", metavar="FILE"),
    ] = None
    verbose: Annotated[bool, Option("--verbose", "-v", help="Show each step, and solvers' logs.")] = False

    @contextmanager
    def working(self, text: str) -> Iterator[Callable[[str], None]]:
        """Yield a function that shows progress. Meanwhile, whatever a solver prints goes to standard error."""
        from radialis.report.terminal import status_line

        with _stdout_to_stderr(), status_line(text, self.verbose) as show:
            yield show

    def check_table(self, *inputs: str | Path | None) -> None:
        """Refuse now, not after the work, a table that cannot be saved or that would replace an input."""
        from radialis.instances import check_frame_destination

        if self.output is None:
            return
        check_not_an_input(self.output, *inputs)
        check_frame_destination(self.output.with_suffix(".csv") if self._saves_json else self.output)

    def show(self, data: Any, text: object) -> None:
        """Print one answer: `data` as JSON, or else `text`."""
        from radialis.report.terminal import printable

        print(strict_json(data) if self.as_json else printable(text))

    def save_table(self, frame: "pd.DataFrame") -> None:
        from radialis.instances import write_frame

        if self.output is not None and self._saves_json:
            write_text(self.output, strict_json(records(frame)) + "\n")
        elif self.output is not None:
            write_frame(frame, self.output)

    def table(self, frame: "pd.DataFrame", title: str | None = None) -> None:
        """Print a table, and save it if asked."""
        from radialis.report.terminal import print_table

        if self.as_json:
            print(strict_json(records(frame)))
        else:
            print_table(records(frame), title)
        self.save_table(frame)

    @property
    def _saves_json(self) -> bool:
        return self.output is not None and self.output.suffix.lower() == ".json"


def check_not_an_input(path: Path, *inputs: str | Path | None) -> None:
    for source in (Path(name) for name in inputs if name and os.path.exists(name)):
        if path.exists() and (
            path.samefile(source) or (path.resolve().parent.samefile(source) and path.suffix == ".csv")
        ):
            raise InputError(f"Cannot write {path}: it is an input, and inputs are never changed.")


def records(frame: "pd.DataFrame") -> list[dict[str, Any]]:
    """The rows as plain data, with None for what is missing. A named index becomes the first column."""
    frame = frame.reset_index() if frame.index.name else frame
    return list(plain(frame.astype(object).where(frame.notna(), None).to_dict("records")))


def strict_json(data: Any) -> str:
    return json.dumps(plain(data), allow_nan=False, indent=1, default=str)


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """At the level of file descriptors too, since solvers print from C."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        with suppress(OSError, TypeError, AttributeError):  # no C library by that route on Windows
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
