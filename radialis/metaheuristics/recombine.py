"""Take the better of two configurations, one group of feeders at a time."""

import numpy as np

from radialis.heuristics.starts import Best
from radialis.job import Job
from radialis.network import Mask
from radialis.network.topology import components


def recombine(job: Job, best: Best, other: Mask) -> None:
    """Offer `best` each independent part in which `other` differs from it.

    Groups of buses that meet only at the sources, in both trees, can each follow either tree.
    """
    net = job.net
    inside = (best.closed | other) & ~net.is_source[net.from_bus] & ~net.is_source[net.to_bus]
    label = components(net.n_buses, net.from_bus[inside], net.to_bus[inside])
    group = label[np.where(net.is_source[net.from_bus], net.to_bus, net.from_bus)]
    differs = best.closed != other
    for part in np.unique(group[differs]):
        if job.deadline.expired:
            return
        child = best.closed ^ (differs & (group == part))
        best.offer(child, job.evaluator.score(child))
