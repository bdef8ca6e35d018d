"""Annealing under users' rules on switches, which its kernels know only as locked switches."""

import dataclasses

import numpy as np

from radialis.heuristics.loops import tolls
from radialis.heuristics.rules import SwitchRules, descend_within, repair
from radialis.job import Job
from radialis.metaheuristics.anneal import anneal
from radialis.network import Mask
from radialis.powerflow import Score, evaluator_for

TRIES, EFFORT_OF_A_TRY = 16, 0.15


def anneal_within(job: Job, rules: SwitchRules) -> Mask | None:
    """A good configuration that meets the rules. If none is found, one that ignores them.

    Each try repairs a configuration that breaks the rules, locks the switches on which the repair rests,
    and anneals the others. It starts from the best without rules, or from the best so far set free.
    """
    free = anneal(dataclasses.replace(job, deadline=job.deadline.share(0.4))).closed
    if free is None or not rules.breach(free):
        return free
    rng, best = np.random.default_rng(job.seed), None
    found: dict[bytes, tuple[Mask, Score]] = {}  # by what was locked
    for n in range(TRIES):
        start = free if best is None or n % 2 else _loosened(job, rules, best, rng)
        closed = repair(job, rules, start, rng, daring=0.8 * n / TRIES)
        held = rules.held(closed)
        if not rules.breach(closed) and (key := (held * (1 + closed)).tobytes()) not in found:
            found[key] = descend_within(job, rules, _anneal_rest(job, closed, held, EFFORT_OF_A_TRY))
            best = min(found.values(), key=lambda pair: pair[1])[0]
        if job.deadline.expired:
            break
    if best is None:
        return free
    polished = descend_within(job, rules, _anneal_rest(job, best, rules.held(best), 1.0))[0]
    return min(best, polished, key=job.evaluator.score)


def _loosened(job: Job, rules: SwitchRules, closed: Mask, rng: np.random.Generator) -> Mask:
    """Annealed with a random half of the locks."""
    return _anneal_rest(job, closed, rules.held(closed) & (rng.random(len(closed)) < 0.5), EFFORT_OF_A_TRY)


def _anneal_rest(job: Job, closed: Mask, held: Mask, effort: float) -> Mask:
    """The operations that the `held` switches have used come off the cap."""
    net, evaluator = job.net, job.evaluator
    left = evaluator.max_operations - np.abs(tolls(evaluator))[held & (closed != net.closed)].sum()
    if left < 0 or job.deadline.expired:
        return closed
    locked = net.replace(closed=np.where(held, closed, net.closed), switchable=net.switchable & ~held)
    inner = evaluator_for(locked, evaluator.terms, int(left) if left < np.inf else None)
    aside = Job(inner, job.deadline.share(0.5), job.seed)
    found = anneal(aside, starts=[closed], effort=effort).closed
    return closed if found is None else found
