"""The default method: search, then prove."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from radialis.formulations.layout import Choices
from radialis.heuristics.morton import morton
from radialis.heuristics.starts import Best
from radialis.job import Job, Outcome
from radialis.metaheuristics.anneal import anneal
from radialis.network import Mask, topology_of
from radialis.proof.branch_and_cut import Proof
from radialis.proof.methods import SolverSettings, solve_formulation
from radialis.solvers.registry import find_solver

SECONDS_PER_BUS = 1.5e-7  # of one sweep, roughly; Newton's method takes four times as long
LEAST_PATIENCE_S = 2.0


def auto(
    job: Job,
    *,
    starts: Sequence[Mask] = (),
    solver: Any = None,
    threads: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> Outcome:
    """Anneal, and then close the gap by branch and cut.

    Where the relaxation is loose and the trees are few enough, the solver gets as long as it would take
    to run the power flow of every tree, and then that is done instead.
    """
    settings = SolverSettings(solver, threads, solver_options, verbose)
    found, request = find_solver(solver, None), settings.request(job)
    searched = anneal(dataclasses.replace(job, deadline=job.deadline.share(0.4)), starts=starts)
    best = Best(job, [] if searched.closed is None else [searched.closed])

    enumerating_s = _enumeration_time_s(job)
    can_enumerate = enumerating_s < 0.6 * job.deadline.remaining_s
    stage = job
    if can_enumerate:
        stage = dataclasses.replace(job, deadline=job.deadline.share(0.3, max(enumerating_s, LEAST_PATIENCE_S)))
    if found.name == "scip" and job.evaluator.minimises_loss:
        outcome = Proof(stage, best).run(request)
    else:
        choices = Choices("socp" if "convex" in found.kinds else "milp")
        outcome = solve_formulation(stage, choices, [best.closed], settings)
        if outcome.closed is not None:
            best.offer(outcome.closed, job.evaluator.score(outcome.closed))

    needed = best.score.objective * (1 - job.gap) if best.score.feasible else math.inf
    if can_enumerate and (outcome.bound or 0.0) < needed:
        counted = morton(job, max_trees=math.inf)
        if counted.closed is not None:
            best.offer(counted.closed, job.evaluator.score(counted.closed))
        outcome.bound = outcome.bound if counted.bound is None else counted.bound
    outcome.closed = best.closed
    if starts and not any(job.evaluator.score(start).feasible for start in starts):
        outcome.warm_start_accepted = False
    return outcome


def _enumeration_time_s(job: Job) -> float:
    flow_s = job.net.n_buses * SECONDS_PER_BUS * (4 if job.evaluator.needs_newton else 1)
    return 10 ** min(topology_of(job.net).log10_count, 30) * flow_s
