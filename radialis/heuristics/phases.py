"""Every configuration of an unbalanced feeder that is radial for each conductor, a tree of buses or not.

With all switches closed, the conductors have some independent loops. A configuration is radial when each
conductor that it opens breaks one more of them, and none is left.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from radialis.clock import Deadline
from radialis.network import Mask, Network, operation_counts
from radialis.network.wires import Wires

Loops = list[int]  # each has a bit for every wire on it


class Configurations:
    """Those that differ from `base` only `among` some switches, within `max_operations`.

    Switches in series break the same loops. The search is over such groups, and then over their members.
    """

    def __init__(self, net: Network, wires: Wires, among: Mask, base: Mask, max_operations: float) -> None:
        idle = among & (np.bincount(wires.branch, minlength=len(among)) == 0)
        self.idle = np.flatnonzero(idle).tolist()  # with no live conductor, so that either state is radial
        self.all_closed, counts = np.where(idle, net.closed, base | among), operation_counts(net)
        self.toll = (np.where(net.closed, 1, -1) * counts).tolist()  # of opening, in operations
        self.allowance = max_operations - counts[self.all_closed != net.closed].sum()
        own = np.flatnonzero(among[wires.branch]).tolist()
        self.loops, self.branch_of = _loops(wires, own), {wire: int(wires.branch[wire]) for wire in own}
        by_switch, in_series = defaultdict(list), defaultdict(list)
        for wire, k in self.branch_of.items():
            by_switch[k].append(wire)
        for k, its in by_switch.items():
            lies_on = sorted(tuple(loop >> wire & 1 for loop in self.loops) for wire in its)
            if all(map(any, lies_on)):  # else nothing can stand in for one of its conductors
                in_series[tuple(lies_on)].append(k)
        self.groups = [sorted(members, key=self.toll.__getitem__) for members in in_series.values()]
        self.wires = [by_switch[members[0]] for members in self.groups]
        self.bits = [sum(1 << wire for wire in its) for its in self.wires]

    def count(self, most: float, deadline: Deadline) -> float:
        """How many there are. Infinite if that is more than `most`, or the deadline passes first."""
        count, most = 0, most / 2 ** min(len(self.idle), 1000)
        for groups in self._choices(deadline):
            if self.allowance == math.inf:
                count += math.prod(map(len, groups))
            else:
                members = self._members(groups, self.allowance)
                count += sum(1 for _ in itertools.islice(members, int(min(most, 1e12)) + 1))
            if count > most:
                return math.inf
        return math.inf if deadline.expired else count * 2 ** len(self.idle)

    def covers(self, closed: Mask) -> bool:
        """Whether this state of the switches is radial for each conductor."""
        return _opened(self.loops, [wire for wire, k in self.branch_of.items() if not closed[k]]) == []

    def batches(self, size: int, deadline: Deadline) -> Iterator[Mask]:
        """Rows of switch states. They end early at the deadline."""
        every = (
            [*opened, *itertools.compress(self.idle, flipped)]
            for groups in self._choices(deadline)
            for opened in self._members(groups, self.allowance)
            for flipped in itertools.product((False, True), repeat=len(self.idle))
        )
        while not deadline.expired and (some := list(itertools.islice(every, size))):
            rows = np.tile(self.all_closed, (len(some), 1))
            for row, changed in zip(rows, some, strict=True):
                row[changed] ^= True
            yield rows

    def _choices(self, deadline: Deadline) -> Iterator[list[list[int]]]:
        """The sets of groups to open. Some first group breaks the shortest loop, so no set comes twice."""
        stack = [(self.loops, list(range(len(self.groups))), list[int]())]
        least = [self.toll[members[0]] for members in self.groups]
        while stack and not deadline.expired:
            loops, left, chosen = stack.pop()
            if self.allowance < math.inf and (
                sum(least[g] for g in chosen) + sum(min(least[g], 0) for g in left) > self.allowance
            ):
                continue
            if not loops:
                yield [self.groups[g] for g in chosen]
                continue
            openable = sum(self.bits[g] for g in left)
            shortest = min((loop & openable for loop in loops), key=int.bit_count)
            for g in [g for g in left if self.bits[g] & shortest]:
                left = [other for other in left if other != g]
                if (rest := _opened(loops, self.wires[g])) is not None:
                    stack.append((rest, left, [*chosen, g]))

    def _members(self, groups: Sequence[list[int]], allowance: float) -> Iterator[tuple[int, ...]]:
        if allowance == math.inf or not groups:
            yield from itertools.product(*groups) if allowance >= 0 else ()
            return
        for_the_rest = sum(self.toll[members[0]] for members in groups[1:])
        for k in itertools.takewhile(lambda k: self.toll[k] + for_the_rest <= allowance, groups[0]):
            yield from ((k, *rest) for rest in self._members(groups[1:], allowance - self.toll[k]))


def _loops(wires: Wires, among: list[int]) -> Loops:
    """Independent loops. Each zone keeps the wires that lead from it to the leader of its tree."""
    above: dict[int, tuple[int, int]] = {}

    def climb(zone: int) -> tuple[int, int]:
        start, path = zone, 0
        while zone in above:
            zone, step = above[zone]
            path ^= step
        if zone != start:
            above[start] = zone, path
        return zone, path

    loops = []
    for wire in among:
        (one, up), (other, down) = climb(int(wires.tail[wire])), climb(int(wires.head[wire]))
        if one == other:
            loops.append(up ^ down ^ 1 << wire)
        else:
            above[other] = one, up ^ down ^ 1 << wire
    return loops


def _opened(loops: Loops, wires: list[int]) -> Loops | None:
    """The loops that are left. None if some wire is on none, so that opening it cuts a conductor off."""
    for wire in wires:
        through = [loop for loop in loops if loop >> wire & 1]
        if not through:
            return None
        loops = [loop for loop in loops if not loop >> wire & 1] + [loop ^ through[0] for loop in through[1:]]
    return loops
