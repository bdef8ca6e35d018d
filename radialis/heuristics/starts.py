"""What the searches share: where they start, their best so far, and checks of their options."""

import math
from collections.abc import Iterable

import numpy as np

from radialis.errors import InputError
from radialis.heuristics.loops import tolls
from radialis.job import Job
from radialis.network import Mask
from radialis.network.model import Floats
from radialis.powerflow import Score


def meshed_flows(job: Job, power: bool = False) -> Floats:
    """Each branch's current, or active power, with every switch closed.

    Where that has no solution, low impedance stands in for high flow.
    """
    grid = job.evaluator.grid
    flow = job.evaluator.flow(job.net._topology.usable)
    if flow is None:
        return 1 / (1 + np.abs(grid.z))
    if power:
        return np.abs((flow.voltage[grid.from_bus] / grid.ratio * flow.current.conj()).real)
    return np.abs(flow.current)


def present_tree(job: Job) -> Mask:
    """The present state if radial; else a radial one the fewest operations away, keeping heavy flows."""
    net, topology = job.net, job.net._topology
    if net.closed.sum() == job.evaluator.grid.n_closed_when_radial and topology.is_radial(net.closed):
        return net.closed.copy()
    flows = meshed_flows(job)
    return topology.spanning_tree(tolls(job.evaluator).astype(float) - flows / (2 * flows.max(initial=0) or 1))


class Best:
    """The best configuration offered so far, which it reports to the job. It starts with some."""

    closed: Mask
    score: Score

    def __init__(self, job: Job, candidates: Iterable[Mask]) -> None:
        self._job = job
        scored = ((job.evaluator.score(closed), closed) for closed in candidates)
        self.score, self.closed = min(scored, key=lambda pair: pair[0])
        job.record(self.score)

    def offer(self, closed: Mask, score: Score) -> None:
        if score < self.score:
            self.closed, self.score = closed.copy(), score
            self._job.record(score)


def check_number(name: str, value: object, low: float, high: float = math.inf, whole: bool = False) -> None:
    """Refuse an option that is no finite number from `low` to `high`."""
    kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
    if isinstance(value, bool) or not isinstance(value, kinds) or not low <= value <= high or value == math.inf:
        span = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be a {'whole ' * whole}number, {span}, not {value!r}.")
