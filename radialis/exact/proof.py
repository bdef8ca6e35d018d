"""Prove the least loss by branch and cut on the chain model."""

import dataclasses
import math
import os
from collections.abc import Sequence

from radialis.formulations.chains.layout import ChainLayout
from radialis.formulations.chains.model import ChainModel
from radialis.formulations.chains.oracle import Cut, Oracle
from radialis.formulations.chains.ranges import Ranges
from radialis.heuristics.exchanges import descend
from radialis.heuristics.starts import Best
from radialis.job import Job, Outcome
from radialis.network.model import Floats
from radialis.solvers import Request
from radialis.solvers.program import to_program
from radialis.solvers.scip_lazy import branch_and_cut


def K(name, default):
    return type(default)(os.environ.get(name, default))


INCUMBENT_UNITS = 1000.0


class Proof:
    def __init__(self, job: Job, best: Best) -> None:
        self.job, self.best = job, best
        self.judged = 0
        self.rounds = 0
        self.cuts = 0
        self.root = 0

    def run(self, request: Request) -> Outcome:
        job, best = self.job, self.best
        grid = job.evaluator.grid
        layout = ChainLayout(job.net, merge=math.isinf(grid.max_operations))
        per_kw = layout.scale / grid.kw_per_pu
        typical = best.score.loss_kw * per_kw if best.score.solved and best.score.loss_kw > 0 else 1.0
        self.units_per_kw = INCUMBENT_UNITS / typical * per_kw
        ranges = Ranges(layout, best.score.loss_kw * per_kw if best.score.feasible else math.inf)
        chains = ChainModel(layout, ranges, INCUMBENT_UNITS / typical, grid.max_operations)
        self.oracle = oracle = Oracle(chains)
        if not oracle.prepare(job.deadline):
            return Outcome(best.closed, solver="scip")
        m, started = chains.model, best.score.feasible
        request = dataclasses.replace(
            request, gap=None, on_bound=lambda b: job.record(bound=min(b, self.cutoff) / self.units_per_kw)
        )
        program = to_program(m, oracle.variables)
        from pyomo.environ import Constraint

        lazy = [
            c.parent_component().local_name.endswith("_box")
            for c in m.component_data_objects(Constraint, active=True)
        ]
        program.lazy = lazy if len(lazy) == len(program.rows) and K("LAZY", 1) else None
        priorities = {
            n: K("PZ", 1) if v.parent_component() is m.feeds else K("PO", 1)
            for n, v in enumerate(oracle.variables)
            if v.parent_component() in (m.feeds, m.is_open)
        }
        self.n = len(layout.chains) + 1
        self.tight = self.tolerance(K("TIGHT", 2e-5))
        first = [*oracle.voltage_needs(), *oracle.seeds(K("SEEDS", 4))]
        report = branch_and_cut(program, first, priorities, self, request, job.deadline)
        bound = None if report.bound is None else max(report.bound / self.units_per_kw, 0.0)
        return Outcome(best.closed, bound, "scip", nodes=report.nodes, warm_start_accepted=started)

    def tolerance(self, share):
        loss = INCUMBENT_UNITS * share / self.n
        power = loss / self.oracle.chains.loss_unit
        return loss, max(K("QT", 20.0) * power, 2e-6), max(K("VT", 1.0) * share, 2e-6)

    @property
    def cutoff(self) -> float:
        score = self.best.score
        return score.loss_kw * (1 - 0.95 * self.job.gap) * self.units_per_kw if score.feasible else math.inf

    def separate(self, x: Floats, depth: int) -> Sequence[Cut]:
        value = self.oracle.objective(x)
        if depth == 0:
            self.root = value
        room = min((self.cutoff - value) / INCUMBENT_UNITS, 0.05)
        cuts = self.oracle.separate(
            x, self.tolerance(max(room * (K("ROOM", 0.5) if depth else K("ROOM0", 0.1)), 2e-5))
        )
        if self.oracle.pieces.two_sided:
            cuts += self.oracle.islands(x)
        self.rounds += 1
        self.cuts += len(cuts)
        return cuts

    def judge(self, x: Floats) -> Sequence[Cut]:
        closed = self.oracle.configuration(x)
        self.judged += 1
        score = self.job.evaluator.score(closed)
        if score < self.best.score:
            self.best.offer(*descend(self.job, closed))
            self.best.offer(closed, score)
        return [self.oracle.exclusion(x), *self.oracle.islands(x), *self.oracle.separate(x, self.tight)]
