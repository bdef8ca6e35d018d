"""Put the outer approximation's tangents where the flows are."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from radialis.formulations.currents import loose_squares, tangent
from radialis.formulations.layout import Arc, Layout
from radialis.formulations.points import arc_flows
from radialis.heuristics.exchanges import Neighbourhood, exchanged
from radialis.job import Job
from radialis.powerflow import Flow
from radialis.solvers import Report

SPACING = 0.01  # slopes are rounded to a geometric grid this fine, which errs by 2.5e-5 at most
RIVALS = 30  # neighbours of the incumbent whose flows get tangents at the outset
ROOT_ROUNDS = 8


class Refinement:
    """Adds tangents to `cuts`, none twice."""

    def __init__(self, job: Job, model: Any, layout: Layout, cuts: Any) -> None:
        self.job, self.model, self.layout, self.cuts = job, model, layout, cuts
        self.added: set[tuple[Any, str, bool, int]] = set()

    def prepare(self, incumbent: Flow | None, solve_continuous: Callable[[], Report]) -> None:
        """Before any branching: the flows around the incumbent, and those of the relaxation."""
        stage = self.job.deadline.share(0.12)
        if incumbent is not None:
            self.at(incumbent)
        previous = 0.0
        for _ in range(ROOT_ROUNDS):
            objective = None if stage.expired else solve_continuous().objective
            if objective is None or objective < previous * 1.001 or not self.at_present_values(1e-2):
                break
            previous = objective

    def at(self, flow: Flow) -> None:
        """At a tree's flows, and at those of its closest rivals, which the solver would turn to next."""
        evaluator, flows = self.job.evaluator, [flow]
        if not self.layout.choices.shedding:  # exchanges need every bus supplied
            moves = Neighbourhood(evaluator).of(flow.closed)
            for move in np.argsort(moves.change)[:RIVALS]:
                rival = evaluator.flow(exchanged(flow.closed, moves.tie[move], moves.opened[move]))
                if rival and rival.score.objective < 1.005 * flow.score.objective:
                    flows.append(rival)
        for found in flows:
            if self.job.deadline.expired:
                break
            for arc, s, w in arc_flows(self.layout, found):
                if s:
                    self._add(arc, "p", s.real / w)
                    self._add(arc, "q", s.imag / w)

    def at_present_values(self, tolerance: float = 1e-4) -> bool:
        """Cut off the variables' values, where that gains `tolerance` of an arc's even share of the loss."""
        share_kw = (pyo.value(self.model.loss_kw, exception=False) or 0.0) / max(len(self.layout.arcs_of), 1)
        return (
            sum(self._add(*found) for found in loose_squares(self.model, self.layout, tolerance * share_kw)) > 0
        )

    def _add(self, arc: Arc, part: str, slope: float) -> bool:
        if abs(slope) < 1e-3:
            return False
        step = round(math.log(abs(slope)) / SPACING)
        if (key := (arc.key, part, slope > 0, step)) in self.added:
            return False
        self.added.add(key)
        self.cuts.add(
            tangent(self.model, self.layout, arc, part, math.copysign(math.exp(step * SPACING), slope))
        )
        return True
