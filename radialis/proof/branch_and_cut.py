"""Solve the chain model: by cuts on demand where the solver can ask for them, and else in rounds."""

import dataclasses
import math
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
import pyomo.environ as pyo

from radialis.formulations.chains.parts import range_rows
from radialis.formulations.chains.separation import Separator
from radialis.formulations.chains.structure import UNITS
from radialis.heuristics.exchanges import descend
from radialis.network import Mask
from radialis.proof.editing import attached, deactivated
from radialis.proof.referees import AgainstPowerFlow
from radialis.solvers.lazy import Cut, Point, with_cuts
from radialis.solvers.program import NotQuadratic, Program, to_program

TIGHTEST = 2e-5  # the share of the loss that all missing cuts together may be worth


class ChainReferee(AgainstPowerFlow):
    """Also the solver's `Judge`: the AC power flow judges each tree that it reaches, which is then cut off."""

    separator: Separator

    def _search(self) -> None:
        structure = self.loop.periods[0].layout
        self.kw_per_unit = structure.typical_kw / UNITS
        if not structure.reduced.chains and not self.edits.by_user:  # sources alone, with no branch in use
            self._raise_bound(self.value)
            return
        with ExitStack() as stack:
            if self.edits.by_user:
                self._narrow(stack)
            program = self._program() if self.loop.solver.lazy_cuts and not self.edits.user_objective else None
            if program is not None:
                self._branch_and_cut(program)
            elif not self.job.deadline.expired:
                super()._search()

    def _rounded_relaxation(self) -> Mask | None:
        with self.loop.cutting(refine=not self.edits.by_user):  # only a user's model comes with its first cuts
            return super()._rounded_relaxation()

    def _narrow(self, stack: ExitStack) -> None:
        """A user's model was built for any loss. Its ranges and cuts give way to those for a known one."""
        own, structure = self.loop.periods[0]
        ours = [*own.tangents.values()]
        if not self.edits.user_objective and self.value < math.inf:
            structure, rows = (
                structure.under(self.value),
                stack.enter_context(attached(self.loop.model, pyo.ConstraintList())),
            )
            for row in range_rows(own, structure):
                rows.add(row)
            self.loop.periods = [self.loop.periods[0]._replace(layout=structure)]
            ours += own.in_range.values()
        stack.enter_context(deactivated(row for row in ours if row in self.edits.intact))

    def _program(self) -> Program | None:
        """With the objective in loss units. None if time runs out, or a user's row is not quadratic."""
        deadline, self.separator = self.job.deadline, Separator(*self.loop.periods[0])
        first = self.separator.first_cuts(deadline)
        try:
            program = None if deadline.expired else to_program(self.loop.model, self.separator.variables)
        except NotQuadratic:
            return None
        if program is None or deadline.expired:
            return None
        objective = program.objective._replace(
            coefficients=[c / self.kw_per_unit for c in program.objective.coefficients]
        )
        return with_cuts(
            dataclasses.replace(program, objective=objective, offset=program.offset / self.kw_per_unit), first
        )

    def _branch_and_cut(self, program: Program) -> None:
        assert self.loop.solver.lazy_cuts is not None
        self.outcome.warm_start_accepted = self.offered or self.outcome.warm_start_accepted  # as the cutoff
        request = dataclasses.replace(
            self.loop.request, gap=None, on_bound=lambda bound: self._show_bound(bound * self.kw_per_unit)
        )
        report = self.loop.solver.lazy_cuts(program, self, request, self.job.deadline)
        self.job.warnings.extend(report.warnings)
        self.outcome.nodes = report.nodes
        if report.bound is not None:
            self._raise_bound(report.bound * self.kw_per_unit)

    @property
    def cutoff(self) -> float:
        return self.value * (1 - 0.95 * self.job.gap) / self.kw_per_unit

    def separate(self, x: Point, at_root: bool) -> Sequence[Cut]:
        """The further the LP is from the cutoff, the less a small cut can matter."""
        separator = self.separator
        room = min((self.cutoff - separator.loss(x)) / UNITS, 0.05)
        cuts = separator.separate(x, UNITS * max(room * (0.05 if at_root else 0.5), TIGHTEST))
        return cuts + separator.islands(x) if separator.pieces.two_sided else cuts

    def judge(self, x: Point) -> Sequence[Cut]:
        separator, closed, least = self.separator, self.separator.configuration(x), self.least_violating
        score, before = self.job.evaluator.score(closed), self.value
        if (
            score.objective < before
            if score.feasible
            else not self.flows and (least is None or score < least.score)
        ):
            if self._judge(closed[np.newaxis])[1].allowed is None:  # it is cut off all the same
                self.floor = min(self.floor, score.objective)
            if score.solved and (self.value < before or not score.feasible):
                aside = dataclasses.replace(
                    self.job, history=[], on_progress=None
                )  # a user's rows may forbid it
                self._judge(descend(aside, closed)[0][np.newaxis])
        return [separator.exclusion(x), *separator.islands(x), *separator.separate(x, UNITS * TIGHTEST)]
