"""From a CSV file or a workbook to rows of cells."""

import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from radialis.errors import InputError, RadialisError
from radialis.instances.sheets.aligned import LINE_END, cell_spans, is_aligned
from radialis.instances.sheets.workbooks import Rows, ods_pages, xls_pages, xlsx_pages
from radialis.instances.text import Text, read_bytes, read_text

Cell = Any  # stripped text ("" when empty), or a workbook's number, truth value or date
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".prn")
READ_ONLY_SUFFIXES = (".xls", ".ods")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", *READ_ONLY_SUFFIXES)
FORMULA_START = re.compile(r"'*\s*[=+\-@]")
MAX_WORKBOOK_CELLS = 20_000_000


@dataclass
class Sheet:
    """The rows that are not empty, each with its line (or row) number in the file."""

    name: str
    label: str  # how messages name it
    rows: list[list[Cell]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    delimiter: str = ""  # of a text file; " " where runs of spaces separate the columns
    text: Text | None = None

    def add(self, line: int, cells: list[Cell]) -> None:
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            self.rows.append(cells)
            self.lines.append(line)

    def place(self, row: int) -> str:
        return f"{self.label}, {'line' if self.text else 'row'} {self.lines[row]}"


def read_sheets(path: Path, encoding: str | None = None, most_rows: int | None = None) -> list[Sheet]:
    """Every sheet of a workbook, or the one table of a text file, of at most `most_rows` rows of numbers."""
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        data = read_bytes(path)
        # Meters and web sites export text under the name .xls.
        if path.suffix.lower() != ".xls" or data.startswith((b"PK", b"\xd0\xcf", b"\x09", b"<")):
            return workbook_sheets(data, path)
    text = read_text(path, encoding)
    if most_rows is not None and max(map(text.content.count, "\r\n")) > most_rows:
        rows = re.finditer(r"(?:^|(?<=[\r\n]))[^\r\n\d]*\d[^\r\n]*", text.content)
        if next(islice(rows, most_rows + 1, None), None):  # the header may hold a digit too
            raise too_long(path, most_rows)
    return [_text_sheet(text, path)]


def too_long(source: object, most_rows: int) -> InputError:
    return InputError(
        f"{source} has more than {most_rows:,} rows, which is the limit. Split it, or use longer steps."
    )


def _aligned_sheet(text: Text, path: Path) -> Sheet:
    sheet, lines = Sheet(path.stem, str(path), delimiter=" ", text=text), LINE_END.split(text.content)
    for number, (line, spans) in enumerate(zip(lines, cell_spans(lines, str(path)), strict=True), 1):
        sheet.add(number, [" ".join(line[start:end].strip('"').split()) for start, end in spans])
    return sheet


def _text_sheet(text: Text, path: Path) -> Sheet:
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text.content)  # Excel's hint
    if not declared and is_aligned(text.content[:200_000]):
        return _aligned_sheet(text, path)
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
    if not scores[best] or (
        best == "," and all(re.fullmatch(r"[^,]*|\s*-?\d+(\s\d{3})*,\d+\s*", s) for s in lines)
    ):
        return ";" if scores[best] and "," not in lines[0] else ","
    return best


def workbook_sheets(data: bytes, path: Path) -> list[Sheet]:
    pages = xlsx_pages
    if path.suffix.lower() in READ_ONLY_SUFFIXES:  # programs give these names to other formats too
        pages = xls_pages if not data.startswith(b"PK") else xlsx_pages if b"xl/workbook" in data else ods_pages
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions that it skips
            return [_page(name, rows, path) for name, rows in pages(data, path)]
    except RadialisError:
        raise
    except BaseException as error:  # a damaged file can fail anywhere in a library, or make calamine panic
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{path} is not a readable workbook: {str(error).rstrip('.')}. "
            "If a spreadsheet opens it, save it as .xlsx or .csv, with no password."
        ) from None


def _page(name: str, rows: Rows, path: Path) -> Sheet:
    sheet, count = Sheet(name, f"{path}, sheet {name}"), 0
    for line, row in rows:
        count += len(row)
        if count > MAX_WORKBOOK_CELLS:
            raise InputError(f"{sheet.label} has more than {MAX_WORKBOOK_CELLS:,} cells. Save it as CSV.")
        sheet.add(line, [c.strip() if isinstance(c, str) else "" if c is None else c for c in row])
    return sheet
