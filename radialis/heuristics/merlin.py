"""Merlin and Back's loop cutting."""

import numpy as np

from radialis.heuristics.starts import meshed_flows
from radialis.job import Job, Outcome
from radialis.network import topology_of


def merlin(job: Job) -> Outcome:
    """Close every switch, then open the loop branch of least current, one power flow at a time.

    An opening that leaves no power-flow solution is passed over for the next. At the time limit, or when
    none is left, the last currents decide all the remaining loops.
    """
    topology = topology_of(job.net)
    closed, current = topology.usable.copy(), meshed_flows(job)
    while True:
        # The least current on any loop is the least outside the spanning tree of the greatest currents.
        tree = topology.spanning_tree(np.where(closed, -current, np.inf))
        spare = np.flatnonzero(closed & ~tree)
        for k in spare[np.argsort(current[spare], kind="stable")]:
            if job.deadline.expired:
                return Outcome(tree)
            closed[k] = False
            flow = job.evaluator.flow(closed)
            if flow is not None:
                current = np.abs(flow.current)
                break
            closed[k] = True
        else:
            return Outcome(tree)
