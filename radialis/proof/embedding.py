"""Put a power flow into a model, to see whether the user's additions allow it and to start from it."""

from collections.abc import Callable, Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr import identify_variables

from radialis.formulations.assembly import provenance_of
from radialis.formulations.points import known_values
from radialis.powerflow import Flow
from radialis.proof.editing import deactivated, fixed
from radialis.solvers import Report

TOLERANCE = 1e-6


class Embedding:
    """`solve` solves the model as it stands at that moment."""

    def __init__(self, model: Any, solve: Callable[[], Report]) -> None:
        provenance = provenance_of(model)
        self.model, self.layout, self.solve = model, provenance.layout, solve
        self.own: list[Any] = []
        self.added: list[Any] = []
        for row in model.component_data_objects((pyo.Constraint, pyo.SOSConstraint), active=True):
            is_own = row.parent_block() is model and row.parent_component().local_name in provenance.components
            (self.own if is_own else self.added).append(row)

    def allows(self, flow: Flow) -> bool | None:
        """Whether bounds, fixings and added constraints hold at `flow`. None if time ran out to tell."""
        known = self._place(flow)
        if known is None:
            return False
        if not self.layout.choices.is_relaxation:
            # An approximation's flows are its own, so added constraints are judged on those.
            restricted = self.added or any(v.fixed for v in self.model.component_data_objects(pyo.Var))
            return self._complete(known, []) if restricted else True
        settled, unsettled = _split(self.added, known)
        if not all(map(_holds, settled)):
            return False
        return self._complete(known, settled + _split(self.own, known)[0]) if unsettled else True

    def start_at(self, flow: Flow) -> bool:
        """Give every variable its value at `flow`. The solver finds those that the flow leaves open."""
        known = self._place(flow)
        if known is None:
            return False
        if all(variable in known or variable.fixed for variable in self.model.component_data_objects(pyo.Var)):
            return True
        return bool(self._complete(known, _split(self.own + self.added, known)[0]))

    def _place(self, flow: Flow) -> ComponentSet | None:
        known = ComponentSet()
        for variable, value in known_values(self.model, self.layout, flow):
            lower, upper = (variable.value, variable.value) if variable.fixed else variable.bounds
            if not within(lower, value, upper):
                return None
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
            known.add(variable)
        return known

    def _complete(self, known: ComponentSet, settled: list[Any]) -> bool | None:
        with fixed(known), deactivated(settled):
            report = self.solve()
        return True if report.objective is not None else False if report.status == "infeasible" else None


def _split(rows: Iterable[Any], known: ComponentSet) -> tuple[list[Any], list[Any]]:
    """The constraints whose variables are all known, and the others."""
    settled, unsettled = list[Any](), list[Any]()
    for row in rows:
        is_settled = row.ctype is pyo.Constraint and all(
            variable in known for variable in identify_variables(row.expr, include_fixed=False)
        )
        (settled if is_settled else unsettled).append(row)
    return settled, unsettled


def _holds(row: Any) -> bool:
    return within(row.lb, pyo.value(row.body), row.ub)


def within(lower: float | None, value: float, upper: float | None) -> bool:
    slack = TOLERANCE * max(1.0, abs(value))
    return (lower is None or value >= lower - slack) and (upper is None or value <= upper + slack)
