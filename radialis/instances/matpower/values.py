"""MATLAB's operations on matrices, as far as case files use them. Every number is a 2-D array."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_CELLS = 10_000_000

Matrix = NDArray[Any]


class ScriptError(Exception):
    """A statement cannot be evaluated. The interpreter adds the file and the line."""


def matrix(value: object) -> Matrix:
    if not isinstance(value, np.ndarray | np.generic | int | float):
        raise ScriptError("a number is needed here")
    return np.atleast_2d(value)


def scalar(value: object) -> float:
    if matrix(value).size != 1 or not np.isfinite(matrix(value).item()):
        raise ScriptError("one finite number is needed here")
    return float(matrix(value).item())


def check_cells(*shape: float) -> None:
    if math.prod(max(side, 1) for side in shape) > MAX_CELLS:
        raise ScriptError(f"a matrix would have more than {MAX_CELLS:,} cells")


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
    "==": np.equal, "~=": np.not_equal, "!=": np.not_equal,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or,
}  # fmt: skip


def binary(operator: str, left: object, right: object) -> Matrix:
    a, b = matrix(left).astype(float), matrix(right).astype(float)
    algebra = {"*": min(a.size, b.size), "/": b.size, "^": max(a.size, b.size)}
    if algebra.get(operator, 0) > 1:
        raise ScriptError(f"matrix algebra is not supported; for each cell in turn write .{operator}")
    check_cells(*np.broadcast_shapes(a.shape, b.shape))
    return _ELEMENTWISE[operator.lstrip(".")](a, b)


def sequence(first: object, step: object, last: object) -> Matrix:
    start, stride = scalar(first), scalar(step)
    count = (scalar(last) - start) / stride + 1 + 1e-10 if stride else 0
    check_cells(count)
    return matrix(start + stride * np.arange(max(int(count), 0)))


def join(parts: list[Any], axis: int) -> Matrix:
    blocks = [matrix(part) for part in parts if matrix(part).size]
    check_cells(sum(block.size for block in blocks))
    return np.concatenate(blocks, axis) if blocks else np.zeros((0, 0))


def _positions(index: object, size: int, *, grow: bool = False) -> Matrix:
    if isinstance(index, slice):
        return np.arange(size)
    given = matrix(index).ravel(order="F")
    numbers = np.flatnonzero(given) + 1 if given.dtype == bool else given
    wrong = (numbers != np.round(numbers)) | (numbers < 1) | (numbers > (MAX_CELLS if grow else size))
    if wrong.any():
        raise ScriptError(f"index {numbers[wrong][0]:g} is not a whole number from 1 to {size}")
    return numbers.astype(int) - 1


def select(value: object, indices: list[Any]) -> Matrix:
    """`value(indices)`"""
    array = matrix(value)
    if len(indices) == 1:
        chosen = array.ravel(order="F")[_positions(indices[0], array.size)]
        if isinstance(indices[0], slice):
            return chosen[:, None]
        if min(array.shape) == 1:
            return chosen[None, :] if array.shape[0] == 1 else chosen[:, None]
        index = matrix(indices[0])
        return chosen[:, None] if index.dtype == bool else chosen.reshape(index.shape, order="F")
    rows, columns = (_positions(index, size) for index, size in zip(indices, array.shape, strict=True))
    check_cells(len(rows), len(columns))
    return array[np.ix_(rows, columns)]


def assign(value: object, indices: list[Any], new: object) -> Matrix:
    """A copy of `value` after `value(indices) = new`. It may grow, and `[]` deletes rows."""
    array, cells = matrix(value).astype(float), matrix(new)
    if len(indices) == 1:
        flat = array.flatten(order="F")
        flat[_positions(indices[0], array.size)] = cells.ravel(order="F")
        return flat.reshape(array.shape, order="F")
    rows, columns = (_positions(i, size, grow=True) for i, size in zip(indices, array.shape, strict=True))
    if cells.shape == (0, 0) and isinstance(indices[1], slice):
        return np.delete(array, _positions(indices[0], len(array)), axis=0)
    shape = np.maximum(array.shape, (rows.max(initial=-1) + 1, columns.max(initial=-1) + 1))
    check_cells(*np.maximum(shape, (len(rows), len(columns))))
    if cells.size > 1 and min(cells.shape) == 1 and 1 in (len(rows), len(columns)):
        cells = cells.reshape(len(rows), len(columns))
    if cells.size > 1 and cells.shape != (len(rows), len(columns)):
        raise ScriptError("the sizes of the two sides differ")
    grown = np.zeros(shape)
    grown[: array.shape[0], : array.shape[1]] = array
    grown[np.ix_(rows, columns)] = cells
    return grown


def _filled(fill: float) -> Callable[..., Matrix]:
    def build(*sides: Matrix) -> Matrix:
        shape = np.broadcast_to(join(list(sides), 1).ravel(), 2)
        check_cells(*map(scalar, shape))
        return np.full(shape.astype(int), fill)

    return build


def _size(value: Matrix, axis: Matrix | None = None) -> Matrix:
    return matrix(np.array(value.shape)) if axis is None else select(np.array(value.shape), [axis])


def _find(value: Matrix) -> Matrix:
    return select(np.arange(1, value.size + 1).reshape(value.shape, order="F"), [value != 0])


def _each(function: Callable[..., Any]) -> Callable[..., Matrix]:
    return lambda value: function(value.astype(float))


_SAME_IN_NUMPY = ("sqrt", "abs", "exp", "log", "log10", "sin", "cos", "tan", "isinf", "isnan")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _each(getattr(np, name)) for name in _SAME_IN_NUMPY},
    **{f"a{name}": _each(getattr(np, f"arc{name}")) for name in ("sin", "cos", "tan")},
    "ones": _filled(1.0),
    "zeros": _filled(0.0),
    "size": _size,
    "length": lambda value: max(value.shape) if value.size else 0,
    "numel": lambda value: value.size,
    "find": _find,
}
CONSTANTS = {
    "pi": np.pi,
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
    "true": True,
    "false": False,
}
