"""Ipopt in process, through cyipopt, for continuous models.

Pyomo's own route to cyipopt needs a compiled library that pip does not bring. The models here are quadratic,
so their exact derivatives are a few sparse products. Ipopt is a local solver: it proves no bound, and never
proves a model infeasible.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.tee import capture_output

from radialis.clock import Deadline
from radialis.errors import SolverError, require, some
from radialis.solvers.interface import Report, Request
from radialis.solvers.presolve import presolve
from radialis.solvers.program import Row, to_program

TUNING = {
    "sb": "yes",  # no banner
    "mu_strategy": "adaptive",
    "tol": 1e-7,
    "constr_viol_tol": 1e-7,
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": 1e-6,
    "max_iter": 1000,
}
NEARBY = {"mu_strategy": "monotone", "mu_init": 1e-6, "bound_push": 1e-8, "bound_frac": 1e-8}
SOLVED, ACCEPTABLE, STOPPED_ON_REQUEST = 0, 1, 5  # Ipopt's return codes
FEASIBILITY = 1e-5


class Quadratics:
    """The values and first derivatives of some rows."""

    def __init__(self, rows: Sequence[Row], size: int) -> None:
        self.count = len(rows)
        linear = [
            (r, *term) for r, row in enumerate(rows) for term in zip(row.columns, row.coefficients, strict=True)
        ]
        products = [(r, *term) for r, row in enumerate(rows) for term in row.products]
        # A linear term is a product with one more column, whose value is always 1.
        table = np.array([(r, j, size, c) for r, j, c in linear] + products, dtype=float).reshape(-1, 4)
        self.row, self.i, self.j = table[:, :3].T.astype(np.int64)
        self.c, self.product = table[:, 3], slice(len(linear), None)
        twice = np.concatenate([self.row, self.row[self.product]])
        self.pattern, self._place = _pattern(twice, np.concatenate([self.i, self.j[self.product]]), size)

    def values(self, x: np.ndarray) -> np.ndarray:
        x = np.append(x, 1.0)
        return np.bincount(self.row, self.c * x[self.i] * x[self.j], self.count)

    def derivatives(self, x: np.ndarray) -> np.ndarray:
        """The Jacobian's entries, in the order of `pattern`."""
        x = np.append(x, 1.0)
        return np.bincount(
            self._place, np.concatenate([self.c * x[self.j], (self.c * x[self.i])[self.product]])
        )


class Callbacks:
    """The problem as cyipopt asks for it."""

    def __init__(self, objective: Row, rows: Sequence[Row], size: int, deadline: Deadline) -> None:
        self.goal, self.rows = Quadratics([objective], size), Quadratics(rows, size)
        self.size, self.deadline = size, deadline
        self.constraints, self.jacobian = self.rows.values, self.rows.derivatives
        every = Quadratics([*rows, objective], size)
        i, j = every.i[every.product], every.j[every.product]
        self._owner, self._curvature = every.row[every.product], every.c[every.product] * (1 + (i == j))
        self._triangle, self._place = _pattern(np.maximum(i, j), np.minimum(i, j), size)

    def objective(self, x: np.ndarray) -> float:
        return self.goal.values(x)[0]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self.goal.pattern[1], self.goal.derivatives(x), self.size)

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows.pattern

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._triangle

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, objective_factor: float) -> np.ndarray:
        return np.bincount(self._place, np.append(multipliers, objective_factor)[self._owner] * self._curvature)

    def intermediate(self, *_: object) -> bool:
        return not self.deadline.expired


def solve_with_ipopt(model: Any, request: Request) -> Report:
    deadline = Deadline(request.time_limit_s)
    program = to_program(model)
    if free := [v.name for v in program.variables if v.is_integer() and (v.lb is None or v.lb != v.ub)]:
        raise SolverError(f"Ipopt takes no integer variables: fix or relax {some(free, 3)}, or use SCIP.")
    if (report := program.foregone()) is not None:
        return report
    if (reduced := presolve(program)) is None:
        return Report(status="stopped", warnings=["Ipopt has no feasible point: linear constraints conflict."])
    rows, lower, upper = reduced
    callbacks = Callbacks(program.objective, rows, len(lower), deadline)
    low, high = _row_bounds(rows, sum(a < b for a, b in zip(lower, upper, strict=True)))

    def run(x: Any, low: np.ndarray, high: np.ndarray, tuning: Mapping[str, Any]) -> tuple[np.ndarray, Any]:
        problem = require("cyipopt", "ipopt").Problem(len(lower), len(rows), callbacks, lower, upper, low, high)
        _set_options(problem, {**tuning, "print_level": 5 if request.verbose else 0, **request.options})
        x, info = problem.solve(np.clip(x, lower, upper))
        return np.clip(x, lower, upper), info

    def is_feasible(x: np.ndarray) -> bool:
        values = callbacks.constraints(x)
        return np.isfinite(x).all() and np.maximum(low - values, values - high).max(initial=0) <= FEASIBILITY

    # Cones are much easier than their surfaces, and an optimum inside them is usually on or near those.
    side = np.array([0 if request.warm_start else _convex_side(row) for row in rows])
    x, info = run(program.values(), np.where(side > 0, -np.inf, low), np.where(side < 0, np.inf, high), TUNING)
    if side.any() and not is_feasible(x):
        x, info = run(x, low, high, TUNING | NEARBY)

    report = Report(status="stopped")
    if is_feasible(x):
        program.load(x.tolist())
        report.objective = program.objective_at(x.tolist())
        report.status = "optimal" if info["status"] in (SOLVED, ACCEPTABLE) else "stopped"
    if report.status == "stopped" and info["status"] != STOPPED_ON_REQUEST:
        report.warnings.append(f"Ipopt found no local optimum: {info['status_msg'].decode()}")
    if (request.threads or 1) > 1:
        report.warnings.append("Ipopt has no setting for the number of threads.")
    return report


def _convex_side(row: Row) -> int:
    """For an equation whose squares share one sign, that sign: with 1, its upper side is the cone. Else 0."""
    signs = {1 if c > 0 else -1 for i, j, c in row.products if i == j}
    return signs.pop() if row.lower == row.upper and len(signs) == 1 else 0


def _row_bounds(rows: Sequence[Row], free_columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Ipopt takes as many equations as unknowns to leave nothing to minimise, even if some are redundant."""
    low, high = np.array([row.lower for row in rows]), np.array([row.upper for row in rows])
    play = 1e-9 if np.count_nonzero(low == high) >= free_columns else 0.0
    return low - play, high + play


def _pattern(
    rows: np.ndarray, columns: np.ndarray, size: int
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The distinct positions of a sparse matrix, and which of them each given entry is at."""
    distinct, place = np.unique(rows * size + columns, return_inverse=True)
    return np.divmod(distinct, size), place


def _set_options(problem: Any, options: Mapping[str, Any]) -> None:
    with capture_output(capture_fd=True):  # Ipopt prints its refusals
        for name, value in options.items():
            whole = isinstance(value, int)  # Ipopt wants 10.0 for some options and 10 for others
            if not (_accepts(problem, name, value) or (whole and _accepts(problem, name, float(value)))):
                raise SolverError(f"Ipopt has no option {name!r}, or refuses {value!r} for it.")


def _accepts(problem: Any, name: str, value: Any) -> bool:
    try:
        problem.add_option(name, value)
    except (TypeError, OverflowError):
        return False
    return True
