"""Simulated annealing on loop estimates, judged round by round by the AC power flow."""

import math
from collections.abc import Sequence

import numpy as np

from radialis.heuristics.exchanges import Neighbourhood, descend
from radialis.heuristics.loops import make_tree, ties_of
from radialis.heuristics.starts import Best, check_number, meshed_flows, present_tree
from radialis.job import Job, Outcome
from radialis.metaheuristics.rounds import Plan, Walk, wander
from radialis.network import Mask

__all__ = ["anneal", "descend"]

# The settings of `Plan`. Tolerances run from first to last, as shares of the objective per tie.
ON_ESTIMATES = Plan(sweeps=30, region=16, least_heat=0.01, most_heat=0.3)
ON_POWER_FLOWS = Plan(sweeps=0, region=1, least_heat=0.01, most_heat=3.0)
ESTIMATE_TOLERANCES, POWER_FLOW_TOLERANCES = (0.02, 0.001), (0.3, 0.003)
ROUNDS_PER_TIE = 25

# Work is planned in steps, each about one bus on a loop, so that a seed gives one answer on any machine.
STEPS_PER_CALL = 1.5e6
STEPS_PER_SWEPT_BUS, STEPS_PER_NEWTON_BUS = 5, 40


def anneal(job: Job, *, starts: Sequence[Mask] = (), effort: float = 1.0) -> Outcome:
    """Reheat and cool one region of the network after another, and end with a descent on AC scores.

    `effort` multiplies the number of rounds. A time limit that is too short for them speeds the cooling.
    """
    check_number("effort", effort, 0)
    topology = job.net._topology
    best = Best(job, [*starts, present_tree(job), topology.spanning_tree(-meshed_flows(job))])
    if len(ties_of(job.evaluator, best.closed)) and not job.deadline.expired:
        search = _Search(job, best)
        search.on_estimates(effort)
        if search.estimates_mislead:
            search.on_power_flows(effort)
        best.offer(*descend(job, best.closed))
    return Outcome(best.closed)


class _Search:
    def __init__(self, job: Job, best: Best) -> None:
        self.job, self.best, self.rng = job, best, np.random.default_rng(job.seed)
        evaluator, net = job.evaluator, job.net
        self.tree = make_tree(evaluator)
        ties = ties_of(evaluator, best.closed)
        self.n_ties = len(ties)
        self.walk = Walk(
            closed=best.closed.copy(),
            ties=ties,
            best=best.closed.copy(),
            best_score=np.array(best.score[:2]),
            penalty=np.ones(1),
            base_weight=self.tree.branch["weight"].copy(),
            tally=np.zeros(2, np.int64),
            kept_bus=self.tree.bus.copy(),
            kept_ties=ties.copy(),
            slots=ties.copy(),
            slot_of=np.zeros(net.n_branches, np.int64),
            queue=np.zeros(net.n_buses, np.int64),
            seen=np.zeros(net.n_buses, np.int64),
        )
        self.needs_newton = evaluator.grid.has_pv or net._topology.n_fixed_loops > 0
        self.flow_steps = net.n_buses * (STEPS_PER_NEWTON_BUS if self.needs_newton else STEPS_PER_SWEPT_BUS)
        moves = Neighbourhood(evaluator).of(best.closed)
        self.n_moves = len(moves.tie)
        self.loop_steps = 2 * np.abs(moves.place).mean() + self.n_moves / self.n_ties + 5

    @property
    def estimates_mislead(self) -> bool:
        """Whether something matters here that the estimates only approximate."""
        evaluator = self.job.evaluator
        limits_bind = self.walk.tally[1] > 0 or not self.best.score.feasible
        return bool(
            limits_bind or self.needs_newton or not evaluator.minimises_loss or not evaluator.grid.passive
        )

    def on_estimates(self, effort: float) -> None:
        plan = ON_ESTIMATES._replace(region=min(ON_ESTIMATES.region, self.n_ties))
        steps = 0.65 * plan.region * plan.sweeps * self.loop_steps + self.flow_steps
        self._cool(plan, effort * ROUNDS_PER_TIE * max(self.n_ties, 8), steps, *ESTIMATE_TOLERANCES, 0.7)

    def on_power_flows(self, effort: float) -> None:
        rounds = min(40 * self.n_moves, 2e5 * max(self.n_ties, 10) / self.flow_steps)
        self._cool(ON_POWER_FLOWS, effort * rounds, self.flow_steps, *POWER_FLOW_TOLERANCES, 0.85)

    def _cool(self, plan: Plan, rounds: float, steps: float, hot: float, cold: float, share: float) -> None:
        """Run `rounds` of `steps` each from the best tree, in at most a `share` of the time left."""
        job, walk = self.job, self.walk
        walk.closed[:], walk.ties[:] = self.best.closed, ties_of(job.evaluator, self.best.closed)
        deadline = job.deadline.share(share)
        allowed_s = deadline.remaining_s
        calls = math.ceil(min(max(rounds * steps / STEPS_PER_CALL, 12), rounds))
        for call in range(calls):
            if deadline.expired:
                return
            # The clock leads only once it is well ahead, so that a run with time to spare is repeatable.
            late = min((0.8 - deadline.remaining_s / allowed_s) / 0.7, 1.0) if allowed_s < math.inf else 0.0
            tolerance = hot * (cold / hot) ** max(call / calls, late) / self.n_ties
            seed, count = int(self.rng.integers(2**31)), math.ceil(rounds / calls)
            this = plan._replace(seed=seed, rounds=count, tolerance=tolerance)
            wander(job.evaluator.grid, job.evaluator.state, self.tree, walk, this)
            job.evaluator.estimates += int(walk.tally[0])
            walk.tally[0] = 0
            if tuple(walk.best_score) < self.best.score[:2]:
                self.best.offer(walk.best, job.evaluator.score(walk.best))
