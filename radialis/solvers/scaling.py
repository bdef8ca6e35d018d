"""Solvers' tolerances on the objective are absolute, so a small objective is solved in a smaller unit."""

import dataclasses
from collections.abc import Callable
from typing import Any

from radialis.solvers.interface import Adapter, Report, Request
from radialis.solvers.program import sole_objective


def in_units(solve: Adapter, unit: Callable[[], float]) -> Adapter:
    """The solver sees the objective divided by `unit()`. Reports stay in the model's own unit."""

    def adapter(model: Any, request: Request) -> Report:
        goal, size, show = sole_objective(model), unit(), request.on_bound
        if show is not None:
            request = dataclasses.replace(request, on_bound=lambda bound: show(bound * size))
        expression = goal.expr
        try:
            goal.expr = expression / size
            report = solve(model, request)
        finally:
            goal.expr = expression
        objective, bound = (None if v is None else v * size for v in (report.objective, report.bound))
        return dataclasses.replace(report, objective=objective, bound=bound)

    return adapter
