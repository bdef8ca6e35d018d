"""Solve the multi-period model: check each period by AC power flow, cut away what was wrong, solve again."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr import identify_variables

from radialis.clock import CLOCK, Deadline, catching_interrupts
from radialis.errors import InputError, SolverError, check_choice
from radialis.formulations.layout import Choices, Layout
from radialis.formulations.periods import build_periods
from radialis.formulations.points import closed_levels, differs_from, known_values
from radialis.job import Job
from radialis.network import Mask, topology_of
from radialis.powerflow import Flow, evaluator_for
from radialis.proof.editing import deactivated, fixed, scratch_constraints
from radialis.proof.embedding import within
from radialis.proof.methods import SolverSettings
from radialis.proof.refinement import Refinement
from radialis.solvers import Report
from radialis.solvers.registry import find_solver
from radialis.studies.timeseries.tasks import FIGURES
from radialis.verdict import BOUND_TOLERANCE

if TYPE_CHECKING:
    from radialis.studies.timeseries.answer import Policy, TimeSeries

MOST_BRANCH_PERIODS = 50_000  # a larger model takes minutes and gigabytes just to build


class Built(NamedTuple):
    """Kept on a model, to tell its own parts from a user's."""

    study: str  # its token
    policy: str
    layouts: list[Layout]
    constraints: frozenset[str]
    goal: list[str]


def build(study: TimeSeries, formulation: str, policy: str) -> Any:
    check_choice("formulation", formulation, ("socp", "milp", "minlp"))
    check_choice("policy", policy, ("schedule", "single"))
    net, series = study.network, study._period.series
    if len(series) * net.n_branches > MOST_BRANCH_PERIODS:
        most = max(MOST_BRANCH_PERIODS // net.n_branches, 1)
        raise InputError(f"The model is for short periods: at most {most} steps here, not {len(series)}.")
    layouts = [Layout(evaluator_for(step.net), Choices(formulation)) for step in series.evaluators(net)]
    cap = study._max_operations if policy == "schedule" else None
    model = build_periods(
        layouts, series.step_hours, study._policies[policy].price_kwh, cap, policy == "single"
    )
    names = frozenset(part.name for part in model.component_objects(pyo.Constraint))
    model._radialis_periods = Built(study._token, policy, layouts, names, _goal(model))
    return model


def _goal(model: Any) -> list[str]:
    return [f"{goal.sense} {goal.expr}" for goal in model.component_data_objects(pyo.Objective, active=True)]


def solve(study: TimeSeries, model: Any, settings: SolverSettings, time_limit: float | None) -> dict[str, Any]:
    """The fields of `study` that change."""
    built = getattr(model, "_radialis_periods", None)
    if not isinstance(built, Built) or built.study != study._token:
        raise InputError("solve_model takes a model from this study's build_model.")
    if _goal(model) != built.goal:
        raise InputError("The model's objective was changed. Add constraints only, or solve it through Pyomo.")
    started_s, counted = CLOCK.now(), sum(layout.evaluator.power_flows for layout in built.layouts)
    with catching_interrupts():
        loop = _Loop(study, model, built, settings, Deadline(time_limit))
        policy = loop.run()
    return {
        "_policies": study._policies | {built.policy: policy},
        "warnings": list(dict.fromkeys(study.warnings + loop.warnings)),
        "power_flows": study.power_flows
        + sum(layout.evaluator.power_flows for layout in built.layouts)
        - counted,
        "runtime_s": study.runtime_s + CLOCK.now() - started_s,
    }


class _Loop:
    def __init__(
        self, study: TimeSeries, model: Any, built: Built, settings: SolverSettings, deadline: Deadline
    ):
        self.study, self.model, self.built, self.deadline = study, model, built, deadline
        self.periods = list(zip(model.period.values(), built.layouts, strict=True))
        self.jobs = [Job(layout.evaluator, deadline, gap=study._gap) for layout in built.layouts]
        self.solver = find_solver(settings.solver, built.layouts[0].choices.kind)
        if not self.solver.integer:
            raise SolverError(f"Solver {self.solver.name!r} has no integer variables, which a schedule needs.")
        self.request = settings.request(self.jobs[0])
        self.start = study._policies[built.policy]
        self.best: Policy | None = None
        self.best_flows: list[Flow] = []
        self.bound = math.nan
        self.warnings: list[str] = []

    def run(self) -> Policy:
        closed = [variable for block, _ in self.periods for variable in block.closed.values()]
        if any(v.fixed and not v.lb <= v.value <= v.ub for v in closed):  # a solver never sees those bounds
            self.bound = math.inf
        else:
            self._judge(self.start.closed)
            with scratch_constraints(self.model) as cuts:
                self._branch_and_check(cuts)
        name = f"the {self.built.layouts[0].choices.formulation} model"
        if self.best is None:
            if self.start.feasible:
                cause = (
                    "has no schedule that meets what was added to it"
                    if self.bound == math.inf
                    else "gave no schedule in the time allowed"
                )
                raise SolverError(f"{name.capitalize()} {cause}.")
            return self.start._replace(
                bound_kwh=self.bound, note=f"{self.start.note} No better came from {name}."
            )
        self._allows(self.best_flows)
        if self.bound > self._value(self.best) * (1 + BOUND_TOLERANCE) + 1e-9:
            self.warnings.append(
                f"The solver's bound {self.bound:.6g} exceeds a feasible value, so it is discarded."
            )
            self.bound = math.nan
        return self.best._replace(bound_kwh=self.bound, note=f"From {name}, solved by {self.solver.name}.")

    def _value(self, policy: Policy) -> float:
        return policy.objective_kwh(self.study.network, self.study.step_hours)

    def _solve(self, warm_start: bool = False) -> Report:
        if (left_s := self.deadline.remaining_s) == 0:
            return Report(status="stopped")
        limit = None if left_s == math.inf else left_s
        report = self.solver.solve(
            self.model, dataclasses.replace(self.request, time_limit_s=limit, warm_start=warm_start)
        )
        self.warnings += report.warnings
        return report

    def _branch_and_check(self, cuts: Any) -> None:
        refinements = [
            Refinement(job, block, layout, cuts)
            for job, (block, layout) in zip(self.jobs, self.periods, strict=True)
            if hasattr(block, "tangents")
        ]
        for refinement, flow in zip(refinements, self.best_flows, strict=False):
            refinement.prepare(flow, lambda: Report(status="stopped"))
        seen: set[bytes] = set()
        while self.best is None or not self.bound >= self._value(self.best) * (1 - self.study._gap) - 1e-9:
            report = self._solve(warm_start=self.best is not None and bool(self._allows(self.best_flows)))
            bound = math.inf if report.status == "infeasible" else report.bound
            self.bound = self.bound if bound is None else float(np.fmax(self.bound, bound))
            if report.objective is None:
                return
            closed = np.array([closed_levels(block, layout) > 0.5 for block, layout in self.periods])
            for refinement in refinements:
                refinement.at_present_values()
            flows, allowed = self._judge(closed)
            if allowed is None or report.status != "optimal" or closed.tobytes() in seen:
                return
            seen.add(closed.tobytes())
            for refinement, found in zip(refinements, flows, strict=False):
                if found is not None:
                    refinement.at(found)
            if not self._cut(cuts, closed, flows, allowed):
                self.bound = math.inf
                return

    def _cut(self, cuts: Any, closed: Mask, flows: list[Flow | None], allowed: bool) -> bool:
        """Charge each period's tree its AC loss, or forbid it. False if that leaves no schedule."""
        distances = [differs_from(*period, state) for period, state in zip(self.periods, closed, strict=True)]
        rows = [
            distance >= 1 if flow is None else block.cost >= flow.score.objective * (1 - distance)
            for (block, _), distance, flow in zip(self.periods, distances, flows, strict=True)
        ]
        if not allowed and all(flows):
            rows.append(sum(distances) >= 1)
        for row in rows:
            if not isinstance(row, bool):
                cuts.add(row)
        return not any(row is False for row in rows)

    def _judge(self, closed: Mask) -> tuple[list[Flow | None], bool | None]:
        """Each period's flow if it is within limits, and whether the whole is admissible. Keeps the best."""
        flows: list[Flow | None] = []
        for layout, state in zip(self.built.layouts, closed, strict=True):
            flow = layout.evaluator.flow(state) if topology_of(layout.net).is_radial(state) else None
            flows.append(flow if flow is not None and flow.score.feasible else None)
        good = [flow for flow in flows if flow is not None]
        allowed = len(good) == len(flows) and self._allows(good)
        if allowed:
            figures = np.array([[getattr(flow.score, name) for name in FIGURES] for flow in good])
            policy = self.start._replace(closed=closed, figures=figures)
            if self.best is None or self._value(policy) < self._value(self.best):
                self.best, self.best_flows = policy, good
        return flows, allowed

    def _allows(self, flows: list[Flow]) -> bool | None:
        """Put `flows` into the model, and tell whether the user's additions hold. None if time ran out."""
        model, known = self.model, ComponentMap()
        for period, flow in zip(self.periods, flows, strict=True):
            known.update(known_values(*period, flow))
        for (t, k), variable in model.changed.items():
            known[variable] = abs(known[model.period[t].closed[k]] - known[model.period[t - 1].closed[k]])
        for variable, value in known.items():
            lower, upper = (variable.value, variable.value) if variable.fixed else variable.bounds
            if not within(lower, value, upper):
                return False
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        rows = model.component_data_objects(pyo.Constraint, active=True)
        settled = [
            row for row in rows if all(v in known for v in identify_variables(row.expr, include_fixed=False))
        ]
        for row in settled:
            own = row.parent_component().name in self.built.constraints and row.parent_block() is not model
            ours = own or row.parent_component().local_name == "_radialis_cuts"
            if not ours and not within(row.lb, pyo.value(row.body), row.ub):
                return False
        if all(variable in known or variable.fixed for variable in model.component_data_objects(pyo.Var)):
            return True
        with fixed(known), deactivated(settled):
            report = self._solve()
        return True if report.objective is not None else False if report.status == "infeasible" else None
