"""The cells of `.xlsx`, `.xls` and `.ods` workbooks, at a cost that follows the data."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any
from xml.dom import minidom

from radialis.errors import InputError, require
from radialis.instances.text import check_size

Rows = Iterator[tuple[int, list[Any]]]  # each with its number from 1; None or "" is an empty cell
Pages = Iterator[tuple[str, Rows]]

UNCALCULATED = "a formula that was never calculated"
MAX_UNPACKED_MB = 4000  # with the formatting of empty cells, which is only skimmed
_PIECE_BYTES = 1 << 18


def xlsx_pages(data: bytes, path: Path) -> Pages:
    openpyxl = require("openpyxl", "excel")
    lean, pending = _without_empty_cells(data, path)
    book = openpyxl.load_workbook(lean, read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(lean, read_only=True) if pending else None
    for page in book.worksheets:
        yield page.title, _xlsx_rows(page, formulas[page.title] if formulas else None)


def _xlsx_rows(page: Any, formulas: Any) -> Rows:
    page.reset_dimensions()  # some programs store a wrong extent
    typed = None
    if formulas is not None:
        formulas.reset_dimensions()
        typed = formulas.iter_rows(values_only=True)
    for line, row in enumerate(page.iter_rows(), start=1):
        written = next(typed) if typed else ()
        if row:
            cells = [cell.value for cell in row]
            for k, formula in enumerate(written):
                if formula is not None and cells[k] is None and row[k].data_type == "n":
                    cells[k] = UNCALCULATED
            yield line, cells


def sheet_pieces(stream: IO[bytes]) -> Iterator[tuple[bytes, bytes | None]]:
    """A part's XML in pieces. One that is whole rows comes with the prefix of its tags, any other with None."""
    held = stream.read(_PIECE_BYTES)
    if held[:2] in (b"\xff\xfe", b"\xfe\xff"):
        held = minidom.parseString(held + stream.read()).toxml("utf-8")
    while not (start := re.search(rb"<(\w+:|)sheetData\s*>", held)) and (more := stream.read(_PIECE_BYTES)):
        yield held[:-64], None
        held = held[-64:] + more
    if start:
        yield held[: start.end()], None
        prefix, held = start[1], held[start.end() :]
        while (end := held.find(b"</%ssheetData" % prefix)) < 0:
            if (cut := held.rfind(b"<%srow" % prefix)) > 0:
                yield held[:cut], prefix
                held = held[cut:]
            if not (more := stream.read(max(_PIECE_BYTES, len(held)))):
                raise ValueError("a sheet is cut short")
            held += more
        yield held[:end], prefix
        held = held[end:]
    while held:
        yield held, None
        held = stream.read(_PIECE_BYTES)


def _without_empty_cells(data: bytes, path: Path) -> tuple[io.BytesIO, bool]:
    """A copy of the workbook for reading, and whether some formula in it has no result."""
    lean, size, pending = io.BytesIO(), 0, False
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(lean, "w") as new:
        parts = [member for member in old.infolist() if re.search(r"worksheets/[^/]*xml$", member.filename)]
        others = [member for member in old.infolist() if member not in parts]
        check_size(path, size := sum(member.file_size for member in others))
        if (unpacked := sum(member.file_size for member in parts) / 1e6) > MAX_UNPACKED_MB:
            raise InputError(
                f"{path} unpacks to {unpacked:.0f} MB; the limit is {MAX_UNPACKED_MB} MB. "
                "Delete its unused rows and columns, or save it as CSV."
            )
        for member in others:
            new.writestr(member.filename, old.read(member))
        for member in parts:
            with old.open(member) as source, new.open(member.filename, "w") as target:
                for piece, prefix in sheet_pieces(source):
                    kept = piece if prefix is None else _filled(piece, prefix)
                    pending = pending or bool(re.search(rb"</f>(<v\s*/>|<v></v>)?</c>", kept))
                    check_size(path, size := size + target.write(kept))
    return lean, pending


def _filled(rows: bytes, prefix: bytes) -> bytes:
    """These rows less their empty cells. One with no address counts from the one before, which then stays."""
    c, row = b"<%sc" % prefix, b"<%srow" % prefix
    if not any(b"<%s%s" % (prefix, tag) in rows for tag in (b"v", b"f", b"is")):
        last = re.match(rb'[^>]*?\sr="(\d+)"', rows[rows.rfind(row) :])
        if last:
            return b'%s r="%s"/>' % (row, last[1])
    empty = rb"%s\b[^<>]*(?:/>|></%sc>)\s*" % (c, prefix)
    return re.sub(rb"(?:%s)++(%s\b(?![^<>]*\sr=))?" % (empty, c), lambda m: m[0] if m[1] else b"", rows)


def xls_pages(data: bytes, path: Path) -> Pages:
    """By xlrd, which unlike calamine tells a cell with an error from an empty one."""
    xlrd = require("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2e6:
            if cell.value < 367:  # a time of day, or elapsed time
                return datetime.timedelta(seconds=round(86400 * cell.value))
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#N/A")
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else _whole(cell.value)

    for page in book.sheets():
        yield page.name, enumerate(([value(cell) for cell in row] for row in page.get_rows()), 1)


def ods_pages(data: bytes, path: Path) -> Pages:
    calamine = require("python_calamine", "excel")
    marked = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(marked, "w") as new:
        check_size(path, sum(member.file_size for member in old.infolist()))
        for name in old.namelist():
            content = old.read(name)
            if name == "content.xml":
                content = re.sub(
                    rb'<table:table-cell\s(?=[^<]*?table:formula=)(?:[^>"]|"[^"]*")*>', _marked, content
                )
            new.writestr(name, content)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(marked.getvalue()))
    for name in book.sheet_names:
        page = book.get_sheet_by_name(name)
        top, left = page.start or (0, 0)
        rows = ([""] * left + [_whole(cell) for cell in row] for row in page.to_python())
        yield name, enumerate(rows, top + 1)


def _marked(cell: re.Match[bytes]) -> bytes:
    """A formula that failed or has no result becomes text, since calamine would give an empty cell."""
    failed = b'value-type="error"' in cell[0]
    if not failed and b"office:value-type=" in cell[0]:
        return cell[0]
    text = b"a formula with an error" if failed else UNCALCULATED.encode()
    end = b"/>" if cell[0].endswith(b"/>") else b">"
    repeats = b"".join(re.findall(rb'\stable:number-columns-repeated="\d+"', cell[0]))
    return b'<table:table-cell office:value-type="string" office:string-value="%s"%s%s' % (text, repeats, end)


def _whole(cell: Any) -> Any:
    """These formats store 3 as 3.0, and an id must not gain the decimal."""
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell
