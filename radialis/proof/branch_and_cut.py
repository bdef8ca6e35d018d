"""Prove the least loss by branch and cut on the chain model."""

import dataclasses
import math
from collections.abc import Collection, Sequence

from radialis.bounds.chains.bands import Bands
from radialis.bounds.chains.ranges import Ranges
from radialis.bounds.chains.reduced import ReducedNetwork
from radialis.bounds.resistive import resistive_bound_kw
from radialis.formulations.chains import ChainModel
from radialis.heuristics.exchanges import descend
from radialis.heuristics.starts import Best
from radialis.job import Job, Outcome
from radialis.proof.separation import Oracle
from radialis.proof.threads import branch_and_cut
from radialis.solvers import Request
from radialis.solvers.program import Program, to_program
from radialis.solvers.scip_lazy import Cut, Point, with_cuts

TECHNIQUES = (
    "chains",
    "merging",
    "unrolling",
    "bands",
    "seeds",
)  # that can be left out, to see what they are worth
UNITS = 1000.0  # the first incumbent's loss in the model, far above the solver's tolerances
TIGHTEST = 2e-5  # the share of the loss that all missing cuts together may be worth


class Proof:
    """The referee of the search: the AC power flow judges each tree, and `best` keeps the incumbent."""

    oracle: Oracle

    def __init__(self, job: Job, best: Best, without: Collection[str] = ()) -> None:
        self.job, self.best, self.without = job, best, without
        self.typical_kw = best.score.loss_kw if best.score.solved and best.score.loss_kw > 1e-9 else 1.0
        self.kw_per_unit = self.typical_kw / UNITS

    def run(self, request: Request) -> Outcome:
        job, outcome = self.job, Outcome(self.best.closed, solver="scip")
        if job.deadline.expired:
            return outcome
        capped = math.isfinite(job.evaluator.max_operations)  # then like open points differ in cost
        layout = ReducedNetwork(
            job.net, "chains" not in self.without, not capped and "merging" not in self.without
        )
        outcome.bound = resistive_bound_kw(job.net, layout.bounds)
        job.record(bound=outcome.bound)
        program = self._program(layout) if layout.chains else None
        if not layout.chains:  # sources alone, with no branch in use
            outcome.bound = self.cutoff * self.kw_per_unit
        if program is None:
            return outcome
        outcome.warm_start_accepted = self.best.score.feasible  # as the cutoff
        request = dataclasses.replace(
            request, gap=None, on_bound=lambda b: job.record(bound=b * self.kw_per_unit)
        )
        report = branch_and_cut(program, self, request, job.deadline)
        job.warnings.extend(report.warnings)
        if report.bound is not None:
            outcome.bound = max(report.bound * self.kw_per_unit, outcome.bound or -math.inf)
        outcome.closed, outcome.nodes = self.best.closed, report.nodes
        return outcome

    def _program(self, layout: ReducedNetwork) -> Program | None:
        """None if the deadline passes between two stages."""
        deadline, score = self.job.deadline, self.best.score
        per_kw = layout.scale / (1000 * self.job.net.base_mva)
        if deadline.expired:
            return None
        ranges = Ranges(
            layout, score.loss_kw * per_kw if score.feasible else math.inf, "unrolling" not in self.without
        )
        if deadline.expired:
            return None
        chains = ChainModel(
            Bands(ranges, "bands" not in self.without),
            1 / (self.kw_per_unit * per_kw),
            self.job.evaluator.max_operations,
            deadline,
        )
        if deadline.expired:
            return None
        self.oracle = oracle = Oracle(chains)
        if not oracle.prepare(deadline):
            return None
        seeds = [] if "seeds" in self.without else oracle.seeds(self.typical_kw * per_kw)
        if deadline.expired:
            return None
        program = with_cuts(to_program(chains.model, oracle.variables), [*oracle.voltage_needs(), *seeds])
        return None if deadline.expired else program

    @property
    def cutoff(self) -> float:
        score = self.best.score
        return score.loss_kw * (1 - 0.95 * self.job.gap) / self.kw_per_unit if score.feasible else math.inf

    def separate(self, x: Point, at_root: bool) -> Sequence[Cut]:
        """The further the LP is from the cutoff, the less a small cut can matter."""
        room = min((self.cutoff - self.oracle.loss(x)) / UNITS, 0.05)
        cuts = self.oracle.separate(x, UNITS * max(room * (0.05 if at_root else 0.5), TIGHTEST), UNITS)
        return cuts + self.oracle.islands(x) if self.oracle.pieces.two_sided else cuts

    def judge(self, x: Point) -> Sequence[Cut]:
        closed = self.oracle.configuration(x)
        score = self.job.evaluator.score(closed)
        if score < self.best.score:
            self.best.offer(closed, score)
            self.best.offer(*descend(self.job, closed))
        return [
            self.oracle.exclusion(x),
            *self.oracle.islands(x),
            *self.oracle.separate(x, UNITS * TIGHTEST, UNITS),
        ]
