"""Changing a few cells of a user's file and nothing else."""

import io
import posixpath
import re
import zipfile
from collections.abc import Mapping
from typing import Any
from xml.dom import minidom

from radialis.errors import InputError
from radialis.instances.sheets.reading import Cell
from radialis.instances.text import Text

Edits = Mapping[tuple[int, int], Cell]  # (line from 1, column from 0): new value


def edit_text(text: Text, delimiter: str, edits: Edits) -> bytes:
    content = text.content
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


def edit_workbook(data: bytes, edits: Mapping[str, Edits]) -> bytes:
    """Edit the XML in place: a library's load and save would drop charts and the results of formulas."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as new:
        by_part = {part: edits[name] for name, part in _sheet_parts(old).items() if edits.get(name)}
        for member in old.namelist():
            content = old.read(member)
            new.writestr(member, _edit_sheet(content, by_part[member]) if member in by_part else content)
    return buffer.getvalue()


def _tags(node: Any, name: str) -> list[Any]:
    return list(node.getElementsByTagNameNS("*", name))


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    links = _tags(minidom.parseString(archive.read("xl/_rels/workbook.xml.rels")), "Relationship")
    targets = {link.getAttribute("Id"): link.getAttribute("Target") for link in links}
    return {
        sheet.getAttribute("name"): posixpath.normpath(posixpath.join("/xl", targets[link]))[1:]
        for sheet in _tags(minidom.parseString(archive.read("xl/workbook.xml")), "sheet")
        for (_, attribute), link in sheet.attributes.itemsNS()
        if attribute == "id"
    }


def _edit_sheet(xml: bytes, edits: Edits) -> bytes:
    from openpyxl.utils import column_index_from_string, get_column_letter

    document = minidom.parseString(xml)
    rows, line = {}, 0
    for row in _tags(document, "row"):
        line = int(row.getAttribute("r") or line + 1)
        rows[line] = row
    for (line, column), value in edits.items():
        row, cells, at = rows[line], {}, -1
        for cell in _tags(row, "c"):
            letters = cell.getAttribute("r").rstrip("0123456789")
            at = column_index_from_string(letters) - 1 if letters else at + 1
            cells[at] = cell
        if column not in cells:
            following = next((cell for at, cell in cells.items() if at > column), None)
            cells[column] = row.insertBefore(_child(row, "c"), following)
            cells[column].setAttribute("r", f"{get_column_letter(column + 1)}{line}")
            for hint in _tags(document.documentElement, "dimension") if line == min(edits)[0] else ():
                hint.parentNode.removeChild(hint)
            if row.hasAttribute("spans"):
                row.removeAttribute("spans")
        _set_cell(cells[column], value)
    return document.toxml("utf-8")


def _child(parent: Any, name: str, text: str = "") -> Any:
    tag = f"{parent.prefix}:{name}" if parent.prefix else name
    node = parent.appendChild(parent.ownerDocument.createElementNS(parent.namespaceURI, tag))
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
        _child(cell, "v", value if is_text else str(int(value)))
