"""Voltage bands that hold for every configuration within limits that loses no more than the incumbent.

Where power is injected and the limits are wide, the bands in closed form are too wide for a proof to finish.
"""

import dataclasses
import math

import numpy as np

from radialis.bounds.derived import find_bounds
from radialis.bounds.intervals.boxes import Survivors, tabulate
from radialis.bounds.intervals.core import Core
from radialis.bounds.intervals.groups import cores, cut_at_entries, groups_around
from radialis.bounds.intervals.limits import voltage_bands
from radialis.clock import Deadline
from radialis.heuristics.starts import Best
from radialis.job import Job
from radialis.network import Mask, Network, topology_of
from radialis.network.cells import Cells
from radialis.network.model import Floats
from radialis.powerflow.grid import Complexes, make_grid
from radialis.powerflow.sweep import HIGHEST_PU
from radialis.proof.infeasibility import LARGEST_CORE, junction_trees
from radialis.proof.provers import Enumeration, is_branch_flow

WIDE_PU = 0.15  # of a derived ceiling above the incumbent's highest voltage
NEAR_PU = 0.05  # beyond the incumbent's voltages, within which a box is not halved
MARGIN_PU, LOSS_MARGIN = 1e-3, 1e-5  # far above rounding, and the tolerances of power flows and solvers
MOST_BUSES = 10_000_000  # in all the boxes that are sifted
MOST_ROUNDS = 30
QUICK_S = 0.5  # an enumeration that leaves nothing to gain


def narrowed(job: Job, best: Best) -> Job:
    """A job with the same optimum, and with narrower voltage limits where that is worth the work."""
    net, evaluator = job.net, job.evaluator
    if not (is_branch_flow(job) and evaluator.minimises_loss and best.score.feasible):
        return job
    if evaluator.balanced.grid.passive or Enumeration().time_s(job) < QUICK_S:
        return job
    flow = evaluator.flow(best.closed)
    if flow is None:
        return job
    if find_bounds(net, Cells(net)).v_high.max() < (np.abs(flow.voltage).max() + WIDE_PU) ** 2:
        return job
    near = (np.abs(flow.voltage).min() - NEAR_PU, np.abs(flow.voltage).max() + NEAR_PU)
    bands = bands_under(net, best.score.loss_kw, near, job.deadline.share(0.25))
    if bands is None:
        return job
    vmin = np.where(net.is_source, net.vmin_pu, np.maximum(net.vmin_pu, bands[0] - MARGIN_PU))
    vmax = np.where(net.is_source, net.vmax_pu, np.minimum(net.vmax_pu, bands[1] + MARGIN_PU))
    return dataclasses.replace(job, evaluator=evaluator.with_network(net.replace(vmin_pu=vmin, vmax_pu=vmax)))


def bands_under(net: Network, most_kw: float, near: tuple[float, float], deadline: Deadline) -> Floats | None:
    """Rows of the least and the greatest voltage by bus, in configurations within limits and `most_kw`.

    The work ends once they lie within `near`. That needs r ≥ 0, no regulating generator, and no fixed loop
    outside the core. None if it does not apply, or the junctions have too many trees.
    """
    regulated = ~np.isnan(net.vset_pu) & ~net.is_source
    choices = [core for core in cores(net) if core.sum() <= LARGEST_CORE]
    if regulated.any() or (net.r_pu[topology_of(net).usable] < 0).any() or not choices:
        return None
    cascade = _Cascade(net, choices[0], most_kw)
    if not cascade.start(deadline):
        return None
    before = math.inf
    for _ in range(MOST_ROUNDS):
        low, high = cascade.bands[:, : net.n_buses]
        width = float(np.maximum(near[0] - low, 0).sum() + np.maximum(high - near[1], 0).sum())
        # While the groups still narrow each other's ports, halving would be wasted.
        if not width or not cascade.refine(near if width > 0.7 * before else (0, math.inf), deadline):
            break
        before = width
    return cascade.bands[:, : net.n_buses]


class _Cascade:
    """Groups that hang from the core or from each other. Power is passed inwards, and voltage outwards."""

    def __init__(self, net: Network, core: Mask, most_kw: float) -> None:
        cut, self.entries = cut_at_entries(net, core)
        grid, self.in_core = make_grid(net), np.flatnonzero(core)
        self.core = Core(grid, topology_of(net).usable, core)
        self.n_nodes, self.bands = len(self.core.is_source), voltage_bands(grid)
        self.node = np.append(self.core.node, self.n_nodes + np.arange(len(self.entries)))
        self.voltage = np.hstack([self.core.voltage, self.bands[:, self.entries]])

        groups = groups_around(cut, self.node >= 0)
        self.buses, arcs = tabulate(make_grid(cut), topology_of(cut).usable, groups)
        self.groups = [Survivors(group, self, self.buses, arcs) for group in groups]
        self.groups.sort(key=lambda group: -group.ports.max())  # each after those that hang from it

        # A negative conductance hides some series loss.
        shunts = np.array([net.y_from_pu / net.tap**2, net.y_to_pu, net.y_open_from_pu, net.y_open_to_pu])
        hidden = -np.minimum(shunts.real, 0).sum() * max(HIGHEST_PU, self.bands.max()) ** 2
        self.most_loss = float(most_kw / grid.kw_per_pu * (1 + LOSS_MARGIN) + hidden)

    def start(self, deadline: Deadline) -> bool:
        sizes = [(10 ** min(group.group.log10_trees(), 30), group) for group in self.groups]
        if any(trees > group.capacity for trees, group in sizes):
            return False
        if sum(trees * len(group.group.buses) for trees, group in sizes) > MOST_BUSES / 5:
            return False
        for group in self.groups:
            self._prepare(group)
            if not (group.start(*junction_trees(group), deadline) and self._take(group)):
                return False
        return self._enclose_core()

    def refine(self, near: tuple[float, float], deadline: Deadline) -> bool:
        """Sift each group again, halving the boxes that may leave `near`. False once the work is spent."""
        if sum((g.sifted + 2 * len(g.boxes)) * len(g.group.buses) for g in self.groups) > MOST_BUSES:
            return False
        for group in self.groups:
            self._prepare(group)
            outlying = (np.sqrt(group.found["v_lo"]) < near[0]) | (np.sqrt(group.found["v_hi"]) > near[1])
            if not (group.refine(deadline, outlying) and self._take(group)):
                return False
        return self._enclose_core()

    def _supplied(self) -> Complexes:
        supplied = np.zeros(self.voltage.shape, complex)
        for group in self.groups:
            if group.hull is not None:
                supplied[:, group.ports] += group.hull
        return supplied

    def _prepare(self, group: Survivors) -> None:
        beyond = self._supplied()[:, self.n_nodes :]
        self.buses["beyond_lo"][self.entries], self.buses["beyond_hi"][self.entries] = beyond
        others = [other for other in self.groups if other is not group and len(other.found)]
        group.limit_loss(self.most_loss - sum(float(other.found["loss_lo"].min()) for other in others))

    def _take(self, group: Survivors) -> bool:
        """False if no box is left, which only a loss that no configuration attains can cause."""
        if not len(group.boxes):
            return False
        buses = group.group.buses
        self.buses["v_lo"][buses], self.buses["v_hi"][buses] = group.v_hull
        self.bands[:, buses] = np.sqrt(group.v_hull)
        self.voltage[:, self.n_nodes :] = self.bands[:, self.entries]
        return True

    def _enclose_core(self) -> bool:
        if self.core.enclose(self._supplied()[:, : self.n_nodes]) is not None:
            return False
        self.voltage[:, : self.n_nodes] = self.core.voltage
        self.bands[:, self.in_core] = self.core.voltage[:, self.node[self.in_core]]
        return True
