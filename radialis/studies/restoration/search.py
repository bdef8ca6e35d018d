"""A quick restoration without proof: annealing on one criterion after another."""

import math
import random

import numpy as np

from radialis.clock import Deadline
from radialis.heuristics.loops import tolls
from radialis.job import Job
from radialis.metaheuristics.anneal import anneal
from radialis.network import Mask, topology_of
from radialis.studies.restoration.problem import LOSS, OPERATIONS, UNSERVED, Candidate, Problem

STEPS_PER_CHOICE = 15  # of one walk, for each branch on each tie's loop
MOST_STEPS, MOST_WALKS = 20_000, 4
PENALTY_PACE = 1.01  # by which the price of a violation rises outside the limits, and falls within them


def search(problem: Problem, deadline: Deadline, seed: int) -> None:
    """Leave a good state in `problem.best`."""
    net, walker = problem.net, _Walker(problem, seed)
    problem.judge(walker.kept)
    nearest = problem.judge(topology_of(net).spanning_tree(tolls(problem.evaluator).astype(float)))
    if nearest.violation > 0:  # the compiled search is much the faster way to serve everyone
        found = anneal(Job(problem.evaluator, deadline.share(0.25), seed)).closed
        assert found is not None
        nearest = problem.judge(found)
    walks = 2 + min(int(topology_of(net).free.sum()) // 30, MOST_WALKS)
    for done in range(walks):
        if problem.best.violation > 0 or problem.best.costs[UNSERVED] > 0:
            walker.walk(problem.best if done else nearest, UNSERVED, deadline.share(1 / (walks - done + 2)))
    if problem.best.violation == 0:
        # The more operations there are, the more ways to do without some, and the more walks it takes.
        walks = min(math.ceil(problem.best.costs[OPERATIONS] / 4), MOST_WALKS)
        for done in range(walks):
            walker.walk(problem.best, OPERATIONS, deadline.share(1 / (walks - done + 0.5)))
        walker.walk(problem.best, LOSS, deadline)


class _Walker:
    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.net, self.rng = problem, problem.net, random.Random(seed)
        topology = topology_of(self.net)
        self.free, self.fixed = topology.free, topology.fixed_closed
        tree = topology.nearest_radial(self.net.closed)
        self.kept = tree & self.net.closed  # the present state without its loops
        n_free, n_ties = int(self.free.sum()), int((self.free & ~tree).sum())
        self.steps = min(int(STEPS_PER_CHOICE * n_free * math.sqrt(n_ties + 1)), MOST_STEPS)

    def walk(self, state: Candidate, criterion: int, deadline: Deadline) -> None:
        """Lower one cost without raising those before it. Limits may be broken on the way, at a price."""
        problem, weights = self.problem, self.problem.weights_kw
        typical = (weights[weights > 0].mean() if weights.any() else 1.0, 1.0, 0.02 * state.costs[LOSS] or 1.0)
        unit, price, allowed_s = typical[criterion], 100.0, deadline.remaining_s
        ceilings = [cost + problem.rounding_kw for cost in state.costs[:criterion]]

        def cost(candidate: Candidate) -> float:
            return candidate.costs[criterion] / unit + price * candidate.violation

        for step in range(self.steps):
            if deadline.expired or (problem.best.violation == 0 and problem.best.costs[criterion] == 0):
                return
            # The clock leads only once it is well ahead, so that a run with time to spare is repeatable.
            late = (0.7 - deadline.remaining_s / allowed_s) / 0.7 if allowed_s < math.inf else 0.0
            heat = 0.7 * 0.05 ** max(step / self.steps, late)
            price = min(max(price * PENALTY_PACE ** (1 if state.violation else -1), 1.0), 1e9)
            trial = problem.judge(self._neighbour(state, criterion))
            if any(cost > ceiling for cost, ceiling in zip(trial.costs, ceilings, strict=False)):
                continue
            if state.violation == math.inf or cost(trial) < cost(state) + self.rng.expovariate(1 / heat):
                state = trial

    def _neighbour(self, state: Candidate, criterion: int) -> Mask:
        """Shed what one switch feeds, pick up dead buses, or exchange two branches."""
        net, rng, forest = self.net, self.rng, state.forest
        supplied, closed = forest.supplied, state.energised | self.fixed
        at_from, at_to = supplied[net.from_bus], supplied[net.to_bus]
        ties = self.free & ~closed
        edge, inner = np.flatnonzero(ties & (at_from != at_to)), np.flatnonzero(ties & at_from & at_to)
        draw = rng.random()
        if len(edge) and (draw < 0.3 or (draw < 0.6 and not len(inner))):
            closed[edge[rng.randrange(len(edge))]] = True
            # Either the one zone, or all that is still switched to it.
            return closed | (self.kept & ~at_from & ~at_to) if rng.random() < 0.3 else closed
        if len(inner) and draw < (0.7 if criterion == UNSERVED else 0.9):
            tie = inner.item(rng.randrange(len(inner)))
            one, other = (self._switches(side) for side in forest.between(net.from_bus[tie], net.to_bus[tie]))
            side = one if rng.randrange(len(one) + len(other)) < len(one) else other
            closed[[tie, side[int(len(side) * rng.random() ** 2)]]] = True, False
            return closed
        ends = supplied.copy()
        ends[forest.parent[forest.parent >= 0]] = False
        leaves = np.flatnonzero(ends)
        if path := self._switches(forest.above(leaves.item(rng.randrange(len(leaves))))):
            closed[path[int(len(path) * rng.random() ** 4)]] = False
        return closed

    def _switches(self, branches: list[int]) -> list[int]:
        return [k for k in branches if self.free[k]]
