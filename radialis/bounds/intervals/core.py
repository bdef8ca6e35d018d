"""Enclose the voltages and currents of the core, given a rectangle of power that each of its nodes supplies.

The core is linear in the currents conj(S / V) that leave it. Each 1 / conj(V) is held in a disc, first from
the voltage limits alone and then from the last enclosure.
"""

from typing import NamedTuple

import numpy as np

from radialis.bounds.intervals.limits import OVERLOAD, OVERVOLTAGE, UNDERVOLTAGE, per_rating2, voltage_bands
from radialis.network import Mask
from radialis.network.model import Floats
from radialis.network.topology import components
from radialis.powerflow.grid import PQ, Complexes, Grid

WORST_CONDITION = 1e9  # of the core's equations; beyond it, rounding might pass the limits' margins


class Breach(NamedTuple):
    kind: int
    place: int  # a branch for an overload, and else a bus


def idle_shunts(grid: Grid, usable: Mask) -> Complexes:
    """Each bus's own shunt, with those of the branches that never close."""
    shunt = grid.shunt.copy()
    np.add.at(shunt, grid.from_bus[~usable], grid.y_open_from[~usable])
    np.add.at(shunt, grid.to_bus[~usable], grid.y_open_to[~usable])
    return shunt


class Core:
    """Buses that an ideal coupler joins are one *node*. Such a coupler's rating is not checked."""

    def __init__(self, grid: Grid, usable: Mask, is_core: Mask) -> None:
        inside = usable & is_core[grid.from_bus] & is_core[grid.to_bus]
        ideal = inside & (grid.z == 0) & (grid.ratio == 1)
        self._buses, self._branches = np.flatnonzero(is_core), np.flatnonzero(inside & ~ideal)
        label = components(len(is_core), grid.from_bus[ideal], grid.to_bus[ideal])
        nodes = np.unique(label[is_core], return_inverse=True)[1]
        self.node = np.full(len(is_core), -1)  # of each bus
        self.node[is_core] = nodes
        n = int(nodes.max()) + 1
        self.is_source = np.isin(np.arange(n), self.node[grid.sources])

        self._bands, self._is_limited = voltage_bands(grid)[:, is_core], grid.kind[is_core] == PQ
        self._per_rating2 = per_rating2(grid)[:, self._branches].ravel()
        self.voltage: Floats = np.array([np.zeros(n), np.full(n, np.inf)])  # least and greatest magnitudes
        np.maximum.at(self.voltage[0], nodes, self._bands[0])
        np.minimum.at(self.voltage[1], nodes, self._bands[1])
        self._centre, self._radius = np.zeros(n, complex), 1 / self.voltage[0]  # of 1 / conj(V)

        self._demand, shunt, own = np.zeros(n, complex), np.zeros(n, complex), idle_shunts(grid, usable)
        np.add.at(own, grid.from_bus[ideal], grid.y_from[ideal])
        np.add.at(own, grid.to_bus[ideal], grid.y_to[ideal])
        np.add.at(shunt, nodes, own[is_core])
        np.add.at(self._demand, nodes, grid.demand[is_core])
        self._response = self._linear_response(grid, shunt)

    def _linear_response(self, grid: Grid, shunt: Complexes) -> tuple[Complexes, Complexes] | None:
        """The voltages and then the terminal currents: at no load, and their change by each node's current."""
        k, n, m = self._branches, len(shunt), len(self._branches)
        unknown = np.eye(n + m)  # the nodes' voltages, and the series currents
        tail, head, series = (
            unknown[self.node[grid.from_bus[k]]],
            unknown[self.node[grid.to_bus[k]]],
            unknown[n:],
        )
        ratio = grid.ratio[k, None]
        into_from = (series + grid.y_from[k, None] * tail / ratio) / ratio.conj()
        into_to = grid.y_to[k, None] * head - series
        kirchhoff = tail[:, :n].T @ into_from + head[:, :n].T @ into_to + shunt[:, None] * unknown[:n]
        ohm = tail / ratio - head - grid.z[k, None] * series
        equations = np.vstack([np.where(self.is_source[:, None], unknown[:n], kirchhoff), ohm])
        held, setpoints = np.zeros(n + m, complex), (grid.vset * np.exp(1j * grid.angle))[grid.sources]
        held[self.node[grid.sources]] = setpoints
        if (held[self.node[grid.sources]] != setpoints).any() or np.linalg.cond(equations) > WORST_CONDITION:
            return None
        response = np.vstack([unknown[:n], into_from, into_to]) @ np.linalg.inv(equations)
        return response @ held, -response[:, :n] * ~self.is_source

    def enclose(self, supplied: Complexes) -> Breach | None:
        """Narrow `voltage`, or name a limit that is sure to be broken. `supplied` has two rows of corners."""
        if self._response is None:
            return None
        (idle, gain), n = self._response, len(self._demand)
        middle, half = self._demand + supplied.mean(axis=0), (supplied[1] - supplied[0]) / 2
        half_p, half_q, size = np.abs(half.real), np.abs(half.imag), np.abs(gain)
        for _ in range(30):
            # conj(S) w = conj(middle) centre + (δp − j δq) centre + conj(S) δw
            turned = gain * self._centre
            value = idle + turned @ middle.conj()
            blur = size @ ((np.abs(middle) + np.abs(half)) * self._radius)
            turned *= np.exp(-1j * np.angle(value))[:, None]
            along = np.abs(turned.real) @ half_p + np.abs(turned.imag) @ half_q
            across = np.abs(turned.imag) @ half_p + np.abs(turned.real) @ half_q
            least, most = np.abs(value) - along - blur, np.hypot(np.abs(value) + along, across) + blur
            if (breach := self._breach(least, most)) is not None:
                return breach
            narrowed = np.maximum(self.voltage[0], least[:n]), np.minimum(self.voltage[1], most[:n])
            self.voltage = np.where(self.is_source, self.voltage, narrowed)
            if not self._invert(value[:n], (np.hypot(along, across) + blur)[:n]):
                break
        return None

    def _invert(self, centre: Complexes, radius: Floats) -> bool:
        """Take the images of discs that hold V, where they are smaller. Returns whether much is gained."""
        power = np.abs(centre) ** 2 - radius**2
        smaller = (power > 0) & (radius < self._radius * power)
        before = self._radius.copy()
        self._centre[smaller] = centre[smaller] / power[smaller]
        self._radius[smaller] = radius[smaller] / power[smaller]
        return bool((self._radius < 0.98 * before - 1e-10).any())

    def _breach(self, least: Floats, most: Floats) -> Breach | None:
        nodes = self.node[self._buses]
        free, currents = self._is_limited, np.maximum(least[len(self._demand) :], 0)
        for kind, places, broken in (
            (UNDERVOLTAGE, self._buses, free & (most[nodes] < self._bands[0])),
            (OVERVOLTAGE, self._buses, free & (least[nodes] > self._bands[1])),
            (OVERLOAD, np.tile(self._branches, 2), currents**2 * self._per_rating2 > 1),
        ):
            if broken.any():
                return Breach(kind, int(places[broken.argmax()]))
        return None
