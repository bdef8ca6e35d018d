"""From a CSV file or a workbook to rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from radialis.errors import InputError, require
from radialis.instances.text import Text, check_size, read_bytes, read_text

Cell = Any  # stripped text ("" when empty), or a workbook's number, truth value or date
TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
FORMULA_START = re.compile(r"'*\s*[=+\-@]")
UNCALCULATED = "a formula that was never calculated"
MAX_WORKBOOK_CELLS = 20_000_000


@dataclass
class Sheet:
    """The rows that are not empty, each with its line (or row) number in the file."""

    name: str
    label: str  # how messages name it
    rows: list[list[Cell]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    delimiter: str = ""  # of a text file
    text: Text | None = None

    def add(self, line: int, cells: list[Cell]) -> None:
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            self.rows.append(cells)
            self.lines.append(line)

    def place(self, row: int) -> str:
        return f"{self.label}, {'line' if self.text else 'row'} {self.lines[row]}"


def read_sheets(path: Path, encoding: str | None = None) -> list[Sheet]:
    """Every sheet of a workbook, or the one table of a text file."""
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        return workbook_sheets(read_bytes(path), path)
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"Cannot read {path}: save it as .xlsx or .csv first.")
    return [_text_sheet(read_text(path, encoding), path)]


def _text_sheet(text: Text, path: Path) -> Sheet:
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text.content)  # Excel's hint
    delimiter = declared[1] if declared else _delimiter(text.content[:200_000])
    sheet = Sheet(path.stem, str(path), delimiter=delimiter, text=text)
    reader = csv.reader(io.StringIO(text.content, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(cell.count(delimiter) > 2 and "\n" in cell for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            if not (declared and line == 1):
                sheet.add(line, [_unguarded(cell.strip(" \t\r\n\xa0\x1a\u200b\ufeff")) for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}.") from None
    return sheet


def _unguarded(cell: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running text as a formula."""
    return cell[1:] if cell[:1] == "'" and FORMULA_START.match(cell) else cell


def _delimiter(sample: str) -> str:
    """The separator that splits the most lines alike. A comma loses a draw: it may be a decimal mark."""

    def agreement(delimiter: str) -> int:
        try:
            rows = list(islice(csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter), 200))
        except csv.Error:
            return 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return widths.total() + max(widths.values(), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    # One column of decimal commas has no separator in its header.
    lines = sample.split("\n", 200)[:200]
    if not scores[best] or (best == "," and all(re.fullmatch(r"[^,]*|\s*-?\d+,\d+\s*", s) for s in lines)):
        return ";" if scores[best] and "," not in lines[0] else ","
    return best


def _open_workbook(data: bytes, path: Path, *, values: bool) -> Any:
    openpyxl = require("openpyxl", "excel")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)


def workbook_sheets(data: bytes, path: Path) -> list[Sheet]:
    require("openpyxl", "excel")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions that it skips
            pages = _open_workbook(data, path, values=True).worksheets
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                parts = (name for name in archive.namelist() if "worksheets/" in name)
                pending = any(re.search(rb"</f>(<v\s*/>|<v></v>)?</c>", archive.read(name)) for name in parts)
            formulas = _open_workbook(data, path, values=False) if pending else None
            return [_page(page, formulas[page.title] if formulas else None, path) for page in pages]
    except InputError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in openpyxl
        raise InputError(f"{path} is not a readable workbook: {error}.") from None


def _page(page: Any, formulas: Any, path: Path) -> Sheet:
    sheet, count = Sheet(page.title, f"{path}, sheet {page.title}"), 0
    page.reset_dimensions()  # some programs store a wrong extent
    typed = None
    if formulas is not None:
        formulas.reset_dimensions()
        typed = formulas.iter_rows(values_only=True)
    for line, row in enumerate(page.iter_rows(), start=1):
        count += len(row) + 1
        if count > MAX_WORKBOOK_CELLS:
            raise InputError(f"{sheet.label} has more than {MAX_WORKBOOK_CELLS:,} cells.")
        cells = [
            c.value.strip() if isinstance(c.value, str) else "" if c.value is None else c.value for c in row
        ]
        for k, formula in enumerate(next(typed) if typed else ()):
            if formula is not None and row[k].value is None and row[k].data_type == "n":
                cells[k] = UNCALCULATED
        sheet.add(line, cells)
    return sheet
