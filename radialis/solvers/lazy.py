"""Branch and cut on a model whose constraints are mostly found on demand: what a solver is given for that."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from radialis.clock import Deadline
from radialis.solvers.interface import Report, Request
from radialis.solvers.program import Program, Row

Cut = tuple[list[int], list[float], float]  # Σ coefficient · x[column] ≥ the last
Point = NDArray[np.float64]


class Judge(Protocol):
    """Keeps the incumbent itself. Every integer point is judged and then cut off, so the solver never holds a
    solution, and ends when nothing is left under the cutoff."""

    @property
    def cutoff(self) -> float: ...

    def separate(self, x: Point, at_root: bool) -> Sequence[Cut]:
        """Valid cuts that a fractional point breaks."""

    def judge(self, x: Point, final: bool = False) -> Sequence[Cut]:
        """Take note of an integer point. The first cut excludes it; an empty one says that it was the last.

        No point of the program with the same integers may cost less, as with a node's optimum. If `final`,
        the solver drops those integers whatever the cuts are.
        """


# The report's bound holds for all points that were not judged, and is at most the cutoff.
LazyAdapter = Callable[[Program, Judge, Request, Deadline], Report]


def with_cuts(program: Program, cuts: Iterable[Cut]) -> Program:
    rows = [Row(columns, coefficients, [], least, math.inf) for columns, coefficients, least in cuts]
    return dataclasses.replace(program, rows=program.rows + rows)
