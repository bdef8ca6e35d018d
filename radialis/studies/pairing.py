"""An order of switching that interrupts nobody, from the topology alone."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from radialis.network import Mask, Network
from radialis.network.topology import merged_with_sources, supplied_buses

Move = tuple[int, ...]  # the branches to switch: one to close and one to open, or a single one


def paired_moves(net: Network, closed: Mask, target: Mask) -> list[Move]:
    """From `closed` to a `target` that supplies at least the same buses.

    Buses that stay joined throughout count as one node, so each move costs little however large the network.
    """
    node = merged_with_sources(net, closed & target)
    live = supplied_buses(net, closed)[net.from_bus]
    to_open, to_close = closed & ~target, target & ~closed
    moves: list[Move] = [(k,) for k in np.flatnonzero(to_open & ~live).tolist()]
    joined, forest, looping = DisjointSet(range(node.max() + 1)), _Forest(), []
    for k in [*np.flatnonzero(to_open & live).tolist(), *np.flatnonzero(to_close).tolist()]:
        i, j = node.item(net.from_bus[k]), node.item(net.to_bus[k])
        if joined.merge(i, j):
            forest.hang(i, j, k)
            if to_close[k]:  # it picks up load
                moves.append((k,))
        elif to_open[k]:  # it is on a loop already
            moves.append((k,))
        else:
            looping.append((k, i, j))
    for k, i, j in looping:
        forest.root_at(i)
        below = j
        while below != i and not to_open[forest.above[below][1]]:
            below = forest.above[below][0]
        if below == i:  # the target itself is meshed
            moves.append((k,))
        else:
            moves.append((k, forest.above.pop(below)[1]))
            forest.hang(j, i, k)
    return moves


class _Forest:
    def __init__(self) -> None:
        self.above: dict[int, tuple[int, int]] = {}  # the parent, and the branch to it

    def root_at(self, node: int) -> None:
        step = self.above.pop(node, None)
        while step is not None:
            parent, branch = step
            step, self.above[parent] = self.above.get(parent), (node, branch)
            node = parent

    def hang(self, node: int, parent: int, branch: int) -> None:
        """Join two trees."""
        self.root_at(node)
        self.above[node] = parent, branch
