"""Solve a model, check its tree by AC power flow, cut away what was wrong, and solve again."""

import dataclasses
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from radialis.clock import CLOCK
from radialis.formulations.assembly import has_own_objective, provenance_of
from radialis.formulations.points import closed_levels, differs_from
from radialis.job import Job, Outcome
from radialis.network import Mask, topology_of
from radialis.powerflow import Flow
from radialis.proof.editing import continuous, scratch_constraints
from radialis.proof.embedding import Embedding
from radialis.proof.refinement import Refinement
from radialis.solvers import Report, Request
from radialis.solvers.registry import Solver


class ModelLoop:
    """One run on one model, which is left as it was but for its variables' values."""

    def __init__(self, job: Job, model: Any, solver: Solver, request: Request) -> None:
        self.job, self.model, self.solver, self.request = job, model, solver, request
        self.layout = provenance_of(model).layout
        self.own_objective = has_own_objective(model)
        self.proves = self.layout.choices.is_relaxation and self.own_objective
        self.embedding = Embedding(model, self.solve)
        self.outcome = Outcome(None, solver=solver.name)
        self.overrun_s = 0.0  # the most by which the solver has overstayed a limit
        self.best: Flow | None = None  # within the limits and the user's constraints
        self.least_violating: Flow | None = None

    def solve(self, share: float = 1.0, **changes: Any) -> Report:
        """One call of the solver, with a `share` of the time that is left."""
        remaining_s = self.job.deadline.remaining_s * share
        if remaining_s <= self.overrun_s:
            return Report(status="stopped")
        limit, started_s = None if remaining_s == math.inf else remaining_s - self.overrun_s, CLOCK.now()
        report = self.solver.solve(self.model, dataclasses.replace(self.request, time_limit_s=limit, **changes))
        self.overrun_s = max(self.overrun_s, CLOCK.now() - started_s - remaining_s)
        self.job.warnings.extend(report.warnings)
        return report

    def run(self, starts: list[Mask]) -> Outcome:
        if not self.own_objective:
            self.job.warnings.append(
                "The model has an objective of your own, so no bound is claimed on the loss."
            )
        for closed in starts:
            if self.judge(closed)[1] is not True:
                self.outcome.warm_start_accepted = False
        if self.best is not None:
            self.outcome.warm_start_accepted = None
        if _fixed_beyond_bounds(self.model):
            self.raise_bound(math.inf)
        elif self.solver.integer:
            with scratch_constraints(self.model) as cuts:
                self._branch_and_check(cuts)
        else:
            self._relax_and_round()
        answer = self.best or self.least_violating
        self.outcome.closed = None if answer is None else answer.closed
        return self.outcome

    def judge(self, closed: Mask, preferred: bool = False) -> tuple[Flow | None, bool | None]:
        """The power flow of a configuration, and whether it is admissible. Keeps the best."""
        flow = self.job.evaluator.flow(closed) if topology_of(self.job.net).is_radial(closed) else None
        if flow is None:
            return None, False
        if not flow.score.feasible:
            if self.least_violating is None or flow.score < self.least_violating.score:
                self.least_violating = flow
            return flow, False
        allowed = self.embedding.allows(flow)
        if allowed and (self.best is None or preferred or flow.score < self.best.score):
            self.best = flow
            self.job.record(flow.score)
        return flow, allowed

    def raise_bound(self, bound: float | None) -> None:
        if self.proves and bound is not None:
            self.outcome.bound = max(bound, self.outcome.bound or 0.0)
            if bound < math.inf:
                self.job.record(bound=self.outcome.bound)

    def _show_bound(self, bound: float) -> None:
        """A bound from within a solve is for display. Only the solver's final one is claimed."""
        if self.proves:
            self.job.record(bound=bound)

    def _is_proven(self) -> bool:
        bound, best = self.outcome.bound, self.best
        return (
            best is not None and bound is not None and bound >= best.score.objective * (1 - self.job.gap) - 1e-9
        )

    def _branch_and_check(self, cuts: Any) -> None:
        model, outcome, first = self.model, self.outcome, True
        refinement = Refinement(self.job, model, self.layout, cuts) if hasattr(model, "tangents") else None
        if refinement is not None:
            refinement.prepare(self.best, self._solve_continuous)
        seen: set[bytes] = set()
        while not self.job.deadline.expired and not (self._is_proven() and not first):
            warm = self.best is not None and self.embedding.start_at(self.best)
            report = self.solve(warm_start=warm, on_bound=self._show_bound)
            if first and self.best is not None:
                outcome.warm_start_accepted = report.start_accepted if warm else False
            first = False
            if report.nodes is not None:
                outcome.nodes = (outcome.nodes or 0) + report.nodes
            self.raise_bound(math.inf if report.status == "infeasible" else report.bound)
            outcome.model_bound = report.bound
            if report.objective is None:
                break
            outcome.model_objective = report.objective
            closed = closed_levels(model, self.layout) > 0.5
            if refinement is not None:
                refinement.at_present_values()
            values = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]
            flow, allowed = self.judge(closed, preferred=not self.own_objective)
            if allowed and not self.proves:  # the model's own solution is what its user wants to read
                for variable, value in values:
                    variable.set_value(value, skip_validation=True)
                return
            if (
                allowed is None
                or report.status != "optimal"
                or not self._cut(cuts, closed, flow, allowed, seen)
            ):
                break
            if refinement is not None and flow is not None:
                refinement.at(flow)
        if self.best is not None:
            self.embedding.start_at(self.best)

    def _cut(self, cuts: Any, closed: Mask, flow: Flow | None, allowed: bool, seen: set[bytes]) -> bool:
        """Forbid a rejected tree, or charge an accepted one its AC objective. False if that cannot help."""
        if closed.tobytes() in seen:
            return False
        seen.add(closed.tobytes())
        distance = differs_from(self.model, self.layout, closed)
        if isinstance(distance, int):  # the only radial configuration there is
            self.raise_bound(flow.score.objective if flow is not None and allowed else math.inf)
            return False
        if flow is not None and allowed:
            cuts.add(self.model.cost >= flow.score.objective * (1 - distance))
        else:
            cuts.add(distance >= 1)
        return True

    def _solve_continuous(self) -> Report:
        with continuous(self.model):
            report = self.solve(0.25)
        if report.status == "optimal":
            self.raise_bound(report.bound)
        return report

    def _relax_and_round(self) -> None:
        """For a solver without integers: keep the spanning tree of the most nearly closed branches."""
        with continuous(self.model):
            report = self.solve()
        self.job.warnings.append(
            f"{self.solver.name} solves only the relaxation. Rounding that is a heuristic, with no bound."
        )
        if report.objective is not None:
            self.outcome.model_objective = report.objective
            levels = np.round(closed_levels(self.model, self.layout), 6)
            self.judge(topology_of(self.job.net).spanning_tree(-levels))


def _fixed_beyond_bounds(model: Any) -> bool:
    """A solver sees a fixed variable as a constant, and so never its bounds."""
    return any(v.fixed and not v.lb <= v.value <= v.ub for v in model.closed.values())
