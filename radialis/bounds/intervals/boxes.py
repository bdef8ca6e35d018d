"""The boxes of each group that may still hold a configuration within limits."""

import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from radialis.bounds.intervals.core import idle_shunts
from radialis.bounds.intervals.groups import Group
from radialis.bounds.intervals.limits import KINDS, per_rating2, voltage_bands
from radialis.bounds.intervals.sweep import ARC, BUS, CLOSED, EMPTY, FOUND, NODE, Boxes, Feeders, Records, sift
from radialis.clock import Deadline
from radialis.network import Mask
from radialis.network.model import Floats
from radialis.network.topology import Ints
from radialis.powerflow.grid import Complexes, Grid

NODES_PER_BATCH = 200_000  # between looks at the clock
MOST_RANGES = 4_000_000  # that one group keeps, at 8 bytes each
STEEPEST_LINE = 10  # x / r


def tabulate(grid: Grid, usable: Mask, groups: list[Group]) -> tuple[Records, Records]:
    """The records of all buses, and of the arcs in the order of the buses that they leave."""
    bands, n = voltage_bands(grid), len(grid.kind)
    near = np.repeat(np.arange(n), np.diff(grid.adjacent_start))[usable[grid.adjacent_branch]]
    k = grid.adjacent_branch[usable[grid.adjacent_branch]]
    forward, each = grid.from_bus[k] == near, np.zeros(len(k), ARC)
    here, there = (1 - forward, k), (forward.astype(int), k)
    drawn, ratings = np.conj([grid.y_from * grid.tap_factor, grid.y_to]), per_rating2(grid)
    each["branch"], each["bus"], each["z"] = k, np.array([grid.from_bus, grid.to_bus])[there], grid.z[k]
    each["drawn_near"], each["drawn_far"] = drawn[here], drawn[there]
    each["drawn_open"] = np.conj([grid.y_open_from, grid.y_open_to])[here]
    each["per_rating2_near"], each["per_rating2_far"] = ratings[here], ratings[there]
    each["send"] = np.where(forward, grid.tap_factor[k], 1.0)
    each["receive"] = np.where(forward, 1.0, 1 / grid.tap_factor[k])
    across = bands[1, grid.from_bus] * np.sqrt(grid.tap_factor) + bands[1, grid.to_bus]
    each["most_ell"] = (across / np.maximum(np.abs(grid.z), 1e-30))[k] ** 2  # keeps every interval finite

    chain_of, rank, start = np.full((3, len(usable)), -1)
    for group in groups:
        for c, (chain, switches) in enumerate(zip(group.chains, group.switches, strict=True)):
            chain_of[switches], rank[switches] = c, np.arange(len(switches))
            start[chain.branches] = chain.buses[:-1]
    each["chain"], each["rank"], each["along"] = chain_of[k], rank[k], start[k] == near

    buses = np.zeros(n, BUS)
    buses["demand"], buses["drawn"] = grid.demand, idle_shunts(grid, usable).conj()
    buses["usual"] = buses["drawn"]
    np.add.at(buses["usual"], near, each["drawn_near"])
    buses["v_lo"], buses["v_hi"] = bands**2
    buses["first_arc"], buses["end_arc"] = np.searchsorted(near, [np.arange(n), np.arange(n) + 1])
    return buses, each


class Ports(Protocol):
    """The buses from which groups are fed."""

    node: Ints  # by bus, or -1
    voltage: Floats  # rows of the least and the greatest magnitude, by node


class Survivors:
    """Once `start` has succeeded, every configuration within limits has this group's part in some box."""

    def __init__(self, group: Group, core: Ports, buses: Records, arcs: Records) -> None:
        self.group, self._core = group, core
        near = np.repeat(np.arange(len(buses)), buses["end_arc"] - buses["first_arc"])
        heads = np.flatnonzero((core.node[near] >= 0) & np.isin(arcs["bus"], group.buses))
        self.head_branches: Ints = arcs["branch"][heads]
        self.ports, port = np.unique(core.node[near[heads]], return_inverse=True)
        total = complex((buses["demand"] + buses["usual"])[group.buses].sum())
        z = arcs["z"][np.isin(arcs["bus"], group.buses)]
        lines = z[(z.imag > 0) & (z.imag < STEEPEST_LINE * z.real)]
        slope = float((lines.imag / lines.real).max(initial=0.1))
        self._feeders = Feeders(buses, arcs, heads, port, total, math.inf, slope)
        self._nodes = np.zeros(len(heads) + 2 * len(group.buses), NODE)
        self.batch = max(NODES_PER_BATCH // len(self._nodes), 1)
        self.capacity = MOST_RANGES // len(group.chains)

        self.boxes: Boxes = np.zeros((0, len(group.chains), 2), np.int32)
        self.found: Records = np.zeros(0, FOUND)  # by box
        self._kinds = np.zeros(len(KINDS), np.int64)
        self._width = math.inf  # of the ports' voltages at the last sifting
        self.hull: Complexes | None = None  # the corners of what it draws at each port
        self.v_hull: Floats = np.zeros((2, 0))  # the least and the greatest squared voltage of its buses
        self.sifted = 0

    @property
    def kinds(self) -> list[str]:
        """The violations that have excluded configurations, commonest first."""
        return [KINDS[kind] for kind in np.argsort(-self._kinds) if self._kinds[kind]]

    @property
    def can_refine(self) -> bool:
        return self._can_split or self._voltage_width < 0.8 * self._width - 1e-9

    @property
    def _can_split(self) -> bool:
        return 0 < (self.found["split"] >= 0).sum() <= self.capacity - len(self.boxes)

    @property
    def _voltage_width(self) -> float:
        return float(np.ptp(self._core.voltage[:, self.ports], axis=0).sum())

    def limit_loss(self, most: float) -> None:
        """From now on, also drop what loses more in the group's series impedances. That needs r ≥ 0."""
        self._feeders = self._feeders._replace(most_loss=most)

    def start(self, chains: Ints, trees: Iterable[Mask], deadline: Deadline) -> bool:
        """Begin with a box for each tree, given in batches as the states of `chains`. False if cut short."""
        whole = np.array([(0, len(switches) - 1) for switches in self.group.switches], np.int32)

        def boxes_of(closed: Mask) -> Boxes:
            boxes = np.tile(whole, (len(closed), 1, 1))
            boxes[:, chains] = np.where(closed[:, :, None], CLOSED, whole[chains])
            return boxes

        return self._sift(map(boxes_of, trees), deadline)

    def refine(self, deadline: Deadline, chosen: Mask | bool = True) -> bool:
        """Halve the `chosen` boxes if there is room, and sift them at the core's present voltages."""
        boxes = self.boxes.copy()
        if self._can_split:
            rows = np.flatnonzero((self.found["split"] >= 0) & chosen)
            chains, upper = self.found["split"][rows], boxes[rows]
            middle = boxes[rows, chains].sum(axis=1) // 2
            boxes[rows, chains, 1], upper[np.arange(len(rows)), chains, 0] = middle, middle + 1
            boxes = np.concatenate([boxes, upper])
        return self._sift((boxes[at : at + self.batch] for at in range(0, len(boxes), self.batch)), deadline)

    def _sift(self, batches: Iterable[Boxes], deadline: Deadline) -> bool:
        v_port, kept = np.ascontiguousarray(self._core.voltage[:, self.ports] ** 2), []
        hull = np.repeat([[complex(math.inf, math.inf)], [complex(-math.inf, -math.inf)]], len(self.ports), 1)
        v_hull = np.repeat([[math.inf], [0.0]], len(self._feeders.buses), 1)
        for boxes in batches:
            if deadline.expired:
                return False
            found = np.empty(len(boxes), FOUND)
            sift(self._feeders, self._nodes, v_port, boxes, found, hull, v_hull, self._kinds)
            left = found["split"] != EMPTY
            kept.append((boxes[left], found[left]))
            self.sifted += len(boxes)
        self.boxes, self.found = (np.concatenate(parts) for parts in zip(*kept, strict=True))
        self.hull, self.v_hull, self._width = hull, v_hull[:, self.group.buses], self._voltage_width
        return True

    def sizes(self) -> Floats:
        """The number of configurations in each box."""
        return (self.boxes[:, :, 1] - self.boxes[:, :, 0] + 1).prod(axis=1, dtype=float)

    def switch(self, configurations: Mask, rows: Ints, numbers: Ints) -> None:
        """Set the group's part of each configuration to the one of that number in the box of that row."""
        for c, switches in enumerate(self.group.switches):
            first, last = self.boxes[rows, c].T
            numbers, offset = np.divmod(numbers, last - first + 1)
            configurations[:, switches] = np.arange(len(switches)) != (first + offset)[:, None]
