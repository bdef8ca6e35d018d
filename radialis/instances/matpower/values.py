"""MATLAB's operations on matrices, as far as case files use them. Every number is a 2-D array."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_CELLS = 10_000_000

Matrix = NDArray[Any]
_COMPLEX = "the result would be a complex number"


class ScriptError(Exception):
    """A statement cannot be evaluated. The interpreter adds the file and the line."""


class Unknown(ScriptError):
    """The value of a variable that a statement may have set, where that statement could not be run."""

    before: Any = None  # its last known value
    at: int = 0  # where the statement stands


def matrix(value: object) -> Matrix:
    if not isinstance(value, np.ndarray | np.generic | int | float):
        raise ScriptError("a number is needed here")
    array = np.atleast_2d(value)
    return array if array.dtype == bool else array.astype(float, copy=False)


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


def truth(value: Matrix) -> Matrix:
    if np.isnan(value).any():
        raise ScriptError("NaN is neither true nor false")
    return value != 0


def unary(sign: str, value: object) -> Matrix:
    if sign == "~":
        return ~truth(matrix(value))
    return -matrix(value).astype(float) if sign == "-" else matrix(value).astype(float)


def binary(operator: str, left: object, right: object) -> Matrix:
    a, b = matrix(left).astype(float), matrix(right).astype(float)
    one, other = a.size == 1, b.size == 1
    if not {"*": one or other, "/": other, "^": one and other}.get(operator, True):
        raise ScriptError(f"matrix algebra is not supported; for each cell in turn write .{operator}")
    if operator in ("&&", "||") and not (one and other):
        raise ScriptError(f"{operator} needs one value on each side")
    if operator[0] in "&|":
        if a.size * b.size == 0 and (one or other):  # in a condition, MATLAB would not look at both
            raise ScriptError(f"one side of {operator} is empty")
        a, b = truth(a), truth(b)
    check_cells(*np.broadcast_shapes(a.shape, b.shape))
    if operator[-1] == "^" and ((a < 0) & ~(np.isfinite(b) & (b == np.round(b)))).any():
        raise ScriptError(_COMPLEX)
    return _ELEMENTWISE[operator.lstrip(".")](a, b)


def sequence(first: object, step: object, last: object) -> Matrix:
    if any(matrix(part).dtype == bool for part in (first, step, last)):
        raise ScriptError("a range needs numbers, not truth values")
    start, stride = scalar(first), scalar(step)
    count = (scalar(last) - start) / stride + 1 + 1e-10 if stride else 0
    check_cells(count)
    cells = start + stride * np.arange(max(int(count), 0))
    return matrix(np.minimum(cells, scalar(last)) if stride > 0 else np.maximum(cells, scalar(last)))


def join(parts: list[Any], axis: int) -> Matrix:
    given = [matrix(part) for part in parts]
    blocks = [block for block in given if block.shape != (0, 0)]
    check_cells(sum(block.size for block in blocks))
    if any(block.size for block in blocks):
        blocks = [block for block in blocks if sum(block.shape) > 1]
    joined = np.concatenate(blocks, axis) if blocks else np.zeros((0, 0))
    return joined.astype(bool if given and all(block.dtype == bool for block in given) else float)


def _positions(index: object, size: int, *, grow: bool = False) -> Matrix:
    if isinstance(index, slice):
        return np.arange(size)
    given = matrix(index).ravel(order="F")
    numbers = np.flatnonzero(given) + 1 if given.dtype == bool else given
    wrong = (numbers != np.round(numbers)) | (numbers < 1) | (numbers > (MAX_CELLS if grow else size))
    if wrong.any():
        raise ScriptError(f"index {numbers[wrong][0]:g} is not a whole number from 1 to {size}")
    return numbers.astype(int) - 1


def _is_vector(array: Matrix) -> bool:
    return 1 in array.shape and array.size != 1


def select(value: object, indices: list[Any]) -> Matrix:
    """`value(indices)`"""
    array = matrix(value)
    if len(indices) == 1:
        chosen = array.ravel(order="F")[_positions(indices[0], array.size)]
        if isinstance(indices[0], slice):
            return chosen[:, None]
        index = matrix(indices[0])
        index = _find(index) if index.dtype == bool else index
        if _is_vector(array) and _is_vector(index):
            return chosen[None, :] if array.shape[0] == 1 else chosen[:, None]
        return chosen.reshape(index.shape, order="F")
    rows, columns = (_positions(index, size) for index, size in zip(indices, array.shape, strict=True))
    check_cells(len(rows), len(columns))
    return array[np.ix_(rows, columns)]


def delete(value: object, indices: list[Any]) -> Matrix:
    """A copy of `value` after `value(indices) = []`."""
    array, whole = matrix(value), [isinstance(index, slice) for index in indices]
    if whole == [False] and _is_vector(array):
        axis, index = int(array.shape[0] == 1), indices[0]
    elif len(whole) == 2 and any(whole):
        axis, index = (0, indices[0]) if whole[1] else (1, indices[1])
    else:
        raise ScriptError("only whole rows or columns can be deleted")
    return np.delete(array, _positions(index, array.shape[axis]), axis)


def assign(value: object, indices: list[Any], new: object, *, fresh: bool = False) -> Matrix:
    """A copy of `value` after `value(indices) = new`. It may grow. A `fresh` variable had no value."""
    array, cells = matrix(value), matrix(new)
    kind = cells.dtype if fresh else array.dtype  # a mask stays a mask
    cells = truth(cells) if kind.kind == "b" else cells
    if array.shape == (0, 0) and not fresh and cells.dtype == bool:
        raise ScriptError("MATLAB and Octave differ on truth values put into an empty matrix")
    if len(indices) == 1:
        return _assign_in_order(array.astype(kind), indices[0], cells)
    if array.shape == (0, 0) and any(isinstance(index, slice) for index in indices):
        array = _shaped_by(indices, cells)
    rows, columns = (_positions(i, size, grow=True) for i, size in zip(indices, array.shape, strict=True))
    if cells.size != 1 and 1 in cells.shape and 1 in (len(rows), len(columns)):
        cells = cells.reshape(len(rows), len(columns))
    if cells.size != 1 and cells.shape != (len(rows), len(columns)):
        raise ScriptError("the sizes of the two sides differ")
    shape = np.maximum(array.shape, (rows.max(initial=-1) + 1, columns.max(initial=-1) + 1))
    check_cells(*np.maximum(shape, (len(rows), len(columns))))
    grown = np.zeros(shape, kind)
    grown[: array.shape[0], : array.shape[1]] = array
    grown[np.ix_(rows, columns)] = cells
    return grown


def _shaped_by(indices: list[Any], cells: Matrix) -> Matrix:
    """In an empty matrix, `:` takes its length from what is assigned."""
    whole = [isinstance(index, slice) for index in indices]
    if not cells.size:
        raise ScriptError("the sizes of the two sides differ")
    if not all(whole) and len(_positions(indices[whole[0]], 0, grow=True)) == 1:
        return np.zeros([cells.size * each for each in whole])
    return np.zeros([side * each for side, each in zip(cells.shape, whole, strict=True)])


def _assign_in_order(array: Matrix, index: object, cells: Matrix) -> Matrix:
    positions = _positions(index, array.size, grow=True)
    if cells.size not in (1, len(positions)):
        raise ScriptError("the sizes of the two sides differ")
    flat, shape = array.flatten(order="F"), array.shape
    if (needed := int(positions.max(initial=-1)) + 1) > array.size:
        if shape != (0, 0) and (1 not in shape or shape == (0, 1)):
            raise ScriptError(f"index {needed} is not a whole number from 1 to {array.size}")
        flat, shape = np.pad(flat, (0, needed - array.size)), (needed, 1) if shape[0] > 1 else (1, needed)
    flat[positions] = cells.ravel(order="F")
    return flat.reshape(shape, order="F")


def _filled(fill: float) -> Callable[..., Matrix]:
    def build(*sides: Matrix) -> Matrix:
        given = [scalar(side) for side in (sides[0].ravel() if len(sides) == 1 else sides)]
        if len(given) not in (1, 2) or any(side % 1 for side in given) or (sides and len(sides[0]) > 1):
            raise ScriptError("a size must be one or two whole numbers")
        shape = np.maximum(np.broadcast_to(given, 2), 0)
        check_cells(*shape)
        return np.full(shape.astype(int), fill)

    return build


def _size(value: Matrix, axis: Matrix | None = None) -> Matrix:
    shape = matrix(np.array(value.shape, dtype=float))
    return shape if axis is None else select(shape, [scalar(axis)])


def _find(value: Matrix) -> Matrix:
    found = np.flatnonzero(value.ravel(order="F")) + 1.0
    if value.shape in ((0, 0), (1, 1)):
        return found.reshape(len(found), len(found))
    return found[None, :] if len(value) == 1 else found[:, None]


def _each(function: Callable[..., Any]) -> Callable[..., Matrix]:
    def apply(value: Matrix) -> Matrix:
        result = function(value.astype(float))
        if (np.isnan(result) & ~np.isnan(value)).any():
            raise ScriptError(_COMPLEX)
        return result

    return apply


def _reduced(function: Callable[..., Any]) -> Callable[..., Matrix]:
    """Along a row, or else down each column."""

    def apply(value: Matrix) -> Matrix:
        if not value.size or np.isnan(value).any():
            raise ScriptError("the matrix is empty or holds NaN")
        if value.dtype == bool and function is not np.sum:
            raise ScriptError("a number is needed here")
        return function(value.astype(float), axis=int(len(value) == 1), keepdims=True)

    return apply


_SAME_IN_NUMPY = ("sqrt", "abs", "exp", "log", "log10", "sin", "cos", "tan", "isinf", "isnan")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _each(getattr(np, name)) for name in _SAME_IN_NUMPY},
    **{f"a{name}": _each(getattr(np, f"arc{name}")) for name in ("sin", "cos", "tan")},
    "ones": _filled(1.0),
    "zeros": _filled(0.0),
    "true": _filled(True),
    "false": _filled(False),
    **{name: _reduced(getattr(np, name)) for name in ("sum", "min", "max")},
    "isempty": lambda value: value.size == 0,
    "logical": truth,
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
