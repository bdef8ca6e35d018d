"""The one place that turns a value and a bound into a status."""

import math
from enum import StrEnum
from typing import NamedTuple

from radialis.errors import check_number

BOUND_TOLERANCE = 1e-5  # how far a solver's own tolerances may carry a bound past a feasible value
ROUNDING = 1e-9


class Status(StrEnum):
    """Each member is also the string that it compares equal to."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    NO_SOLUTION = "no_solution"

    def __repr__(self) -> str:
        return repr(self.value)


ADMISSIBLE = (Status.OPTIMAL, Status.FEASIBLE)


class Verdict(NamedTuple):
    status: Status
    bound: float | None = None  # finite, and at most the value
    gap: float | None = None
    warnings: tuple[str, ...] = ()


def verdict(value: float | None, bound: float | None, gap: float) -> Verdict:
    """What is known of a minimisation, given the relative `gap` that counts as optimal.

    `value` is the AC-checked objective of an admissible answer, or None without one. `bound` holds for
    every admissible answer: infinite if there is none, and None or NaN if nothing is proven.
    """
    if bound is None or math.isnan(bound) or bound == -math.inf:
        return Verdict(Status.NO_SOLUTION if value is None else Status.FEASIBLE)
    if value is None:
        return Verdict(Status.INFEASIBLE) if bound == math.inf else Verdict(Status.NO_SOLUTION, float(bound))
    if bound > value + BOUND_TOLERANCE * abs(value) + ROUNDING:
        warning = f"The solver's bound {bound:.6g} exceeds a feasible value, so it is discarded."
        return Verdict(Status.FEASIBLE, warnings=(warning,))
    bound = float(min(bound, value))
    found = relative_gap(value, bound)
    return Verdict(Status.OPTIMAL if found <= gap + ROUNDING else Status.FEASIBLE, bound, found)


def is_settled(value: float | None, bound: float | None, gap: float) -> bool:
    """Whether a higher bound could tell no more."""
    if bound is not None and value is not None:
        bound = min(bound, value)
    return verdict(value, bound, gap).status in (Status.OPTIMAL, Status.INFEASIBLE)


def relative_gap(value: float, bound: float) -> float:
    """(value − bound) / |value|. A value of zero above a negative bound has a gap of 1."""
    if abs(value) > ROUNDING:
        return float((value - bound) / abs(value))
    return float(value - bound > 2 * ROUNDING)


def check_gap(gap: object) -> None:
    check_number("The gap", gap, 0, 1)
