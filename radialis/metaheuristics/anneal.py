"""The method `anneal`, for switches alone or together with controls."""

from collections.abc import Sequence

from radialis.errors import check_number
from radialis.job import Job, Outcome
from radialis.metaheuristics.cooling import anneal_switches
from radialis.metaheuristics.joint import search_with_controls
from radialis.metaheuristics.unbalanced import anneal_phases
from radialis.network import Mask
from radialis.network.model import circuit_of


def anneal(job: Job, *, starts: Sequence[Mask] = (), effort: float = 1.0) -> Outcome:
    """Reheat and cool one region of the network after another, and end with a descent on AC scores.

    `effort` multiplies the number of rounds. A time limit that is too short for them speeds the cooling.
    From an effort of 1 up, a search that finds the limits hard to meet is repeated, unless it ends far off.
    """
    check_number("effort", effort, 0, 1e9)
    if circuit_of(job.net) is not None:
        return Outcome(anneal_phases(job, starts, effort))
    if not job.controls:
        return Outcome(anneal_switches(job, starts, effort))
    best = search_with_controls(job, starts, effort)
    return Outcome(best.closed, settings=best.settings)
