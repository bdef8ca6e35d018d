"""Search the switches and the controls together."""

import dataclasses
from collections.abc import Sequence

from radialis.heuristics.dispatch import dispatch
from radialis.heuristics.starts import Best, present_tree
from radialis.job import Job
from radialis.metaheuristics.anneal import anneal
from radialis.network import Mask


def search_with_controls(job: Job, starts: Sequence[Mask] = (), effort: float = 1.0) -> Best:
    """Set the controls on the best tree and anneal the tree at those settings, for as long as that helps."""
    best = Best(job, [*starts, present_tree(job)])
    closed = best.closed
    while True:
        before = best.score
        settings, score = dispatch(job, closed, best.settings)
        best.offer(closed, score, settings)
        if job.deadline.expired or not (best.score < before or closed is best.closed):
            return best
        held = dataclasses.replace(
            job, evaluator=job.evaluator_at(settings), controls=None, history=[], on_progress=None
        )
        found = anneal(held, starts=[closed], effort=effort).closed
        if found is None or (found == closed).all():
            return best
        closed = found
