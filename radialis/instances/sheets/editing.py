"""Changing a few cells of a user's file and nothing else."""

import io
import posixpath
import re
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any
from xml.dom import expatbuilder, minidom

from radialis.errors import InputError
from radialis.instances.sheets.aligned import LINE_END, cell_spans
from radialis.instances.sheets.reading import Cell
from radialis.instances.sheets.workbooks import sheet_pieces
from radialis.instances.text import Text

Edits = Mapping[tuple[int, int], Cell]  # (line from 1, column from 0): new value


def edit_text(text: Text, delimiter: str, edits: Edits) -> bytes:
    content = text.content
    if delimiter == " " and not re.match('"?sep= ', content):
        return text.encode(_edit_aligned(content, edits))
    starts = [0, *(match.end() for match in re.finditer(r"\r\n|\r|\n", content))]
    cell = re.compile(rf'(?: *"(?:[^"]|"")*")?[^{re.escape(delimiter)}\r\n]*')
    parts, done = [], 0
    for (line, column), value in sorted(edits.items()):
        spans = [next(cell.finditer(content, starts[line - 1])).span()]
        while len(spans) <= column and content.startswith(delimiter, spans[-1][1]):
            spans.append(next(cell.finditer(content, spans[-1][1] + 1)).span())
        start, end = spans[-1]
        old = content[start:end]
        if len(spans) <= column:
            new = old + delimiter * (column + 1 - len(spans)) + str(value)
        else:
            new = old.replace(word, str(value), 1) if (word := old.strip(' "')) else str(value)
        parts += [content[done:start], new]
        done = end
    return text.encode("".join(parts) + content[done:])


def _edit_aligned(content: str, edits: Edits) -> str:
    lines, ends = LINE_END.split(content), [*LINE_END.findall(content), ""]
    spans = cell_spans(lines, "The input")
    margin = max((spans[line - 1][-1][1] for line, _ in edits), default=0)
    for (line, column), value in sorted(edits.items(), reverse=True):
        old, cells = lines[line - 1], spans[line - 1]
        new = f'"{value}"' if " " in str(value) else str(value) or "-"
        if column < len(cells):
            start, end = cells[column]
            rest = old[end:]
            room = max(len(rest) - len(rest.lstrip(" ")) - 2, 0)  # later columns stay where they are
            new = new.ljust(end - start) if rest else new
            lines[line - 1] = old[:start] + new + rest[min(len(new) - (end - start), room) :]
        else:
            end = cells[-1][1]
            filled = old[:end] + "  -" * (column - len(cells))
            lines[line - 1] = f"{filled.ljust(margin)}  {new}{old[end:]}"
    return "".join(line + end for line, end in zip(lines, ends, strict=True))


def edit_workbook(data: bytes, edits: Mapping[str, Edits]) -> bytes:
    """Edit the XML in place: a library's load and save would drop charts and the results of formulas."""
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=2) as new,
    ):
        by_part = {part: edits[name] for name, part in _sheet_parts(old).items() if edits.get(name)}
        for member in old.infolist():
            name, large = member.filename, member.file_size > 2e9
            with old.open(member) as source, new.open(name, "w", force_zip64=large) as target:
                if name in by_part:
                    target.writelines(_edit_sheet(source, by_part[name]))
                else:
                    shutil.copyfileobj(source, target)
    return buffer.getvalue()


def _tags(node: Any, name: str) -> list[Any]:
    return [tag for tag in node.getElementsByTagName("*") if tag.tagName.rpartition(":")[2] == name]


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    links = _tags(minidom.parseString(archive.read("xl/_rels/workbook.xml.rels")), "Relationship")
    targets = {link.getAttribute("Id"): link.getAttribute("Target") for link in links}
    return {
        sheet.getAttribute("name"): posixpath.normpath(posixpath.join("/xl", targets[link]))[1:]
        for sheet in _tags(minidom.parseString(archive.read("xl/workbook.xml")), "sheet")
        for (_, attribute), link in sheet.attributes.itemsNS()
        if attribute == "id"
    }


def _edit_sheet(source: IO[bytes], edits: Edits) -> Iterator[bytes]:
    """Only the rows that change are parsed. The rest passes through as it is."""
    waiting: dict[int, dict[int, Cell]] = {}
    for (line, column), value in edits.items():
        waiting.setdefault(line, {})[column] = value
    line, last_column = 0, max(column for _, column in edits)

    def edited(row: re.Match[bytes]) -> bytes:
        nonlocal line
        number = re.search(rb"""\sr=["'](\d+)""", row[1])
        line = int(number[1]) if number else line + 1
        return _edit_row(row[0], line, waiting.pop(line)) if line in waiting else row[0]

    def widened(extent: re.Match[bytes]) -> bytes:
        from openpyxl.utils import column_index_from_string

        return extent[0] if column_index_from_string(extent[1].decode()) > last_column else b""

    for piece, prefix in sheet_pieces(source):
        if prefix is None:
            yield re.sub(rb'<(?:\w+:)?dimension ref="(?:\w+:)?([A-Z]+)\d+"\s*/>', widened, piece)
        elif waiting:
            yield re.sub(rb"(?s)<%srow\b([^>]*?)(?:/>|>.*?</%srow\s*>)" % (prefix, prefix), edited, piece)
        else:
            yield piece
    if waiting:
        raise InputError(
            f"Cannot find row {min(waiting)} in the workbook to change it. Save to another format."
        )


def _edit_row(xml: bytes, line: int, values: dict[int, Cell]) -> bytes:
    from openpyxl.utils import column_index_from_string, get_column_letter

    row: Any = expatbuilder.parseString(xml, namespaces=False).documentElement
    cells, at = {}, -1
    for cell in _tags(row, "c"):
        letters = cell.getAttribute("r").rstrip("0123456789")
        at = column_index_from_string(letters) - 1 if letters else at + 1
        cells[at] = cell
    for column, value in sorted(values.items()):
        if column not in cells:
            following = next((cell for at, cell in cells.items() if at > column), None)
            cells[column] = row.insertBefore(_child(row, "c"), following)
            cells[column].setAttribute("r", f"{get_column_letter(column + 1)}{line}")
            if row.hasAttribute("spans"):
                row.removeAttribute("spans")
        _set_cell(cells[column], value)
    return row.toxml().encode()


def _child(parent: Any, name: str, text: str = "") -> Any:
    prefix, colon, _ = parent.tagName.rpartition(":")
    node = parent.appendChild(parent.ownerDocument.createElement(prefix + colon + name))
    if text:
        node.appendChild(parent.ownerDocument.createTextNode(text))
    return node


def _set_cell(cell: Any, value: Cell) -> None:
    formulas = _tags(cell, "f")
    if any(formula.hasAttribute("ref") for formula in formulas):
        raise InputError(f"Cannot change cell {cell.getAttribute('r')}: other cells share its formula.")
    for child in list(cell.childNodes):
        cell.removeChild(child)
    is_text = isinstance(value, str)
    if formulas:  # the workbook lists its formula cells, so this one must stay a formula
        _child(cell, "f", f'"{value}"' if is_text else str(value).upper())
    if is_text and not formulas:
        cell.setAttribute("t", "inlineStr")
        _child(_child(cell, "is"), "t", value)
    else:
        cell.setAttribute("t", "str" if is_text else "b" if isinstance(value, bool) else "n")
        _child(cell, "v", value if is_text else str(float(value) if value % 1 else int(value)))
