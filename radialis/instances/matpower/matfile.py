"""Changing single numbers in a MAT-file, in place, so that every class and every other byte stays.

The layout is that of MathWorks' "MAT-File Format", level 5.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

Cells = dict[tuple[int, int], float]  # new values, by row and column from 0

_HEADER, _SUBSYSTEM = 128, 116
_MATRIX, _COMPRESSED = 14, 15
_STORED_AS = {1: "b", 2: "B", 3: "h", 4: "H", 5: "i", 6: "I", 7: "f", 9: "d", 12: "q", 13: "Q"}


class _Element(NamedTuple):
    kind: int
    data: memoryview
    start: int  # of its tag
    end: int  # after its padding


def with_cells(data: bytes, changes: dict[str, Cells]) -> bytes:
    """`changes` go by variable, or by `struct.field`."""
    if 0 in data[:4]:
        return _level_4(data, changes)
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    result, body = bytearray(data[:_HEADER]), memoryview(bytearray(data[_HEADER:]))
    (subsystem,) = struct.unpack_from(f"{order}Q", data, _SUBSYSTEM)
    left = dict(changes)
    for element in _elements(body, order):
        if element.start + _HEADER == subsystem:
            struct.pack_into(f"{order}Q", result, _SUBSYSTEM, len(result))
        inner, count = body[element.start : element.end], len(left)
        if element.kind == _COMPRESSED:
            inner = memoryview(bytearray(zlib.decompress(element.data)))
        variable = next(_elements(inner, order))
        if variable.kind == _MATRIX and len(parts := list(_elements(variable.data, order))) > 3:
            name = bytes(parts[2].data).decode("latin-1")
            for path in [path for path in left if path.split(".")[0] == name]:
                _set(parts, path.split(".")[1:], left.pop(path), order)
        if element.kind == _COMPRESSED and len(left) < count:
            packed = zlib.compress(inner)
            result += struct.pack(f"{order}II", _COMPRESSED, len(packed)) + packed
        else:
            result += body[element.start : element.end]
    if left:
        raise ValueError(f"{next(iter(left))} was not found")
    return bytes(result)


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes are stored in the tag
            element = _Element(kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)], at, at + 8)
        else:
            padding = 0 if kind == _COMPRESSED else -size % 8
            element = _Element(kind, data[at + 8 : at + 8 + size], at, at + 8 + size + padding)
        yield element
        at = element.end


def _set(parts: list[_Element], fields: list[str], cells: Cells, order: str) -> None:
    """An array's parts are flags, sides, name, and then its numbers, or its fields' names and values."""
    for field in fields:
        (width,) = struct.unpack(f"{order}i", parts[3].data)
        text = bytes(parts[4].data)
        names = [text[k : k + width].partition(b"\0")[0].decode("latin-1") for k in range(0, len(text), width)]
        parts = list(_elements(parts[5 + names.index(field)].data, order))
    sides = np.frombuffer(parts[1].data, f"{order}i4").tolist()
    height = 1 if max(sides) == math.prod(sides) else sides[0]  # a vector is read as a row
    numbers = np.frombuffer(parts[3].data, order + _STORED_AS[parts[3].kind])
    for (row, column), value in cells.items():
        numbers[column * height + row] = value


def _level_4(data: bytes, changes: dict[str, Cells]) -> bytes:
    """The oldest format has only plain matrices, which SciPy writes as it read them."""
    from scipy.io import loadmat, savemat

    variables, buffer = loadmat(io.BytesIO(data)), io.BytesIO()
    for name, cells in changes.items():
        for place, value in cells.items():
            variables[name][place] = value
    savemat(buffer, variables, format="4")
    return buffer.getvalue()
