"""Take out of a continuous program what is already decided, which an interior-point method needs.

A switch that is fixed open pins its flows to zero through pairs of inequalities. These leave no interior,
and the cone on such flows has no gradient.
"""

import math
from collections import defaultdict

from radialis.solvers.program import Program, Row

TOLERANCE = 1e-9


def presolve(program: Program) -> tuple[list[Row], list[float], list[float]] | None:
    """The rows that still matter, and the columns' lower and upper bounds. None if they cannot be met."""
    lower, upper = (list(side) for side in zip(*program.bounds(), strict=True))
    rows = program.rows
    while True:
        fixed = {j: low for j, (low, high) in enumerate(zip(lower, upper, strict=True)) if low == high}
        kept = []
        for row in _merged([_without(row, fixed) for row in rows]):
            if row.products:
                kept.append(row)
                continue
            least, most = _activity(row, lower, upper)
            if max(least - row.upper, row.lower - most, row.lower - row.upper) > 1e-6:
                return None
            if not _absorbed(row, least, most, lower, upper):
                kept.append(row)
        if len(kept) == len(rows):
            return kept, lower, upper
        rows = kept


def _without(row: Row, fixed: dict[int, float]) -> Row:
    """The row, with the fixed columns' values put in."""
    linear = defaultdict(float, zip(row.columns, row.coefficients, strict=True))
    products = []
    for i, j, c in row.products:
        if i in fixed:
            linear[j] += c * fixed[i]
        elif j in fixed:
            linear[i] += c * fixed[j]
        else:
            products.append((i, j, c))
    shift = sum(c * fixed[j] for j, c in linear.items() if j in fixed)
    columns = sorted(j for j, c in linear.items() if c and j not in fixed)
    return Row(columns, [linear[j] for j in columns], products, row.lower - shift, row.upper - shift)


def _merged(rows: list[Row]) -> list[Row]:
    """Join linear rows that are multiples of each other, so that two inequalities become an equation."""
    joined: dict[object, Row] = {}
    for number, row in enumerate(rows):
        if row.products or not row.columns:
            joined[number] = row
            continue
        scale = math.copysign(max(map(abs, row.coefficients)), row.coefficients[0])
        coefficients = [c / scale for c in row.coefficients]
        low, high = sorted((row.lower / scale, row.upper / scale))
        key = (*row.columns, *coefficients)
        if (twin := joined.get(key)) is not None:
            low, high = max(low, twin.lower), min(high, twin.upper)
        joined[key] = Row(row.columns, coefficients, [], low, low if -1e-6 < high - low < TOLERANCE else high)
    return list(joined.values())


def _activity(row: Row, lower: list[float], upper: list[float]) -> tuple[float, float]:
    ends = [sorted((c * lower[j], c * upper[j])) for j, c in zip(row.columns, row.coefficients, strict=True)]
    return sum(end[0] for end in ends), sum(end[1] for end in ends)


def _absorbed(row: Row, least: float, most: float, lower: list[float], upper: list[float]) -> bool:
    """Whether a linear row can go: it always holds, or the bounds have been changed to say the same."""
    at_least = least >= row.upper - TOLERANCE
    if at_least or most <= row.lower + TOLERANCE:  # it holds at one corner only
        for j, c in zip(row.columns, row.coefficients, strict=True):
            lower[j] = upper[j] = lower[j] if (c > 0) == at_least else upper[j]
        return True
    if len(row.columns) == 1:  # with a coefficient of one, after merging
        j = row.columns[0]
        lower[j], upper[j] = max(lower[j], row.lower), min(upper[j], row.upper)
        if upper[j] - lower[j] < TOLERANCE:
            upper[j] = lower[j]
        return True
    return not row.columns or (least >= row.lower and most <= row.upper)
