"""A sheet with a header, and the numbers in its columns however they are spelled."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from radialis.errors import InputError, some
from radialis.files import PathLike
from radialis.instances.sheets.reading import Cell, Sheet, read_sheets
from radialis.instances.text import option

BLANKS = frozenset({"", "-", "–", "—", "--"})
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_SPELLING = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_PLAIN = re.compile(r"[-+.\deE\n]*", re.ASCII)


class Table:
    """The rows of a sheet below its header. Rows and columns count from 0."""

    def __init__(self, sheet: Sheet, header: int, decimal: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
        self.sheet, self.header, self.decimal = sheet, header, decimal
        self.headers = [str(cell) for cell in sheet.rows[header]]
        self.rows = list(range(header + 1, len(sheet.rows)))  # positions in the sheet

    def __len__(self) -> int:
        return len(self.rows)

    def check_widths(self) -> None:
        """Refuse a text row that is longer than the header, since its cells may have slipped."""
        for row in self.rows:
            if self.sheet.text and len(self.sheet.rows[row]) > len(self.headers):
                advice = f"Is there a stray {self.sheet.delimiter!r}?"
                if self.sheet.delimiter == " ":
                    advice = "Put quotation marks around a cell with a space in it."
                raise InputError(
                    f"{self.sheet.place(row)} has {len(self.sheet.rows[row])} cells under "
                    f"{len(self.headers)} headers. {advice}"
                )

    def cells(self, column: int) -> list[Cell]:
        rows = self.sheet.rows
        return [rows[k][column] if column < len(rows[k]) else "" for k in self.rows]

    def fault(self, row: int, column: int, reason: str) -> InputError:
        cell = self.cells(column)[row]
        found = "empty" if cell == "" else repr(cell if len(str(cell)) < 60 else f"{str(cell)[:60]}...")
        return InputError(f"{self.sheet.place(self.rows[row])}: {self.headers[column]} is {found}; {reason}.")

    def numbers(self, column: int, blank: float | None = None) -> NDArray[np.float64]:
        """A column of finite numbers. Empty cells are `blank`, or an error without it."""
        cells = self.cells(column)
        mark = self._decimal_mark(column, [cell for cell in cells if isinstance(cell, str)])
        if mark == "." and _PLAIN.fullmatch("\n".join(map(str, cells))):
            try:
                if np.isfinite(plain := np.array(cells, dtype=float)).all():
                    return plain
            except (ValueError, OverflowError):
                pass
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            value = _number(cell, mark)
            if blank is not None and (cell in BLANKS or value == blank):
                value = blank
            elif not np.isfinite(value):
                raise self.fault(row, column, "a number is needed")
            values[row] = value
        return values

    def _decimal_mark(self, column: int, texts: list[str]) -> str:
        """From the option, else the column, else the sheet. `1,234` alone could be either."""
        if self.decimal:
            return self.decimal
        joined = "".join(texts)
        if "," not in joined and ("." not in joined or self.sheet.delimiter == ","):
            return "."
        marks = _evident_marks(texts)
        if len(marks) == 2:
            row = self.cells(column).index(list(marks.values())[1])
            raise self.fault(row, column, "the column mixes decimal points and decimal commas")
        marks = marks or self._sheet_marks
        if len(marks) == 1:
            return next(iter(marks))
        for text in texts:
            if _number(text, ",") != _number(text, ".") and np.isfinite(_number(text, ",")):
                if "," not in joined and self.sheet.delimiter != ";" and not marks:
                    break
                reason = f"is that a decimal mark or a thousands mark? Give the former with {option('decimal')}"
                raise self.fault(self.cells(column).index(text), column, reason)
        return "."

    @cached_property
    def _sheet_marks(self) -> dict[str, str]:
        return _evident_marks(c for k in self.rows for c in self.sheet.rows[k] if isinstance(c, str))


def _evident_marks(texts: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some text can only be read with, and the first such text."""
    marks: dict[str, str] = {}
    for text in texts:
        if "," in text or ("." in text and "." not in marks):
            plain = text.translate(_TYPOGRAPHY)
            fits = [mark for mark, spelling in _SPELLING.items() if spelling.fullmatch(plain)]
            if len(fits) == 1:
                marks.setdefault(fits[0], text)
    return marks


def _number(cell: Cell, mark: str) -> float:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else np.nan
    text = cell.translate(_TYPOGRAPHY)
    if _SPELLING[mark].fullmatch(text):
        return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(mark, "."))
    return float(text) if text.lower() in ("inf", "-inf") else np.nan


def read_table(path: PathLike, *, encoding: str | None = None, decimal: str | None = None) -> Table:
    """The one table in a file. Its header is the first row about as full as the rows below."""
    table = only_table(path, [sheet for sheet in read_sheets(Path(path), encoding) if sheet.rows], decimal)
    table.check_widths()
    return table


def only_table(path: PathLike, sheets: list[Sheet], decimal: str | None) -> Table:
    if len(sheets) != 1:
        names = some(sheet.name for sheet in sheets)
        raise InputError(
            f"{path} has several sheets ({names}); save the one to read as a file of its own."
            if sheets
            else f"{path} is empty."
        )
    filled = [sum(cell != "" for cell in row) for row in sheets[0].rows[:200]]
    usual = max(Counter(filled).items(), key=lambda item: item[::-1])[0]
    # A header may leave the cell above the row labels empty.
    header = next(
        k for k, n in enumerate(filled) if n >= usual or (n == usual - 1 and sheets[0].rows[k][0] == "")
    )
    return Table(sheets[0], header, decimal)
