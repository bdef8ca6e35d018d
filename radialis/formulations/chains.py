"""The chain model in Pyomo. Everything here is linear, but for the branches that keep their cone."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from radialis.bounds.chains.bands import Bands
from radialis.bounds.chains.reduced import Side
from radialis.bounds.derived import widened
from radialis.clock import Deadline
from radialis.formulations import meshes
from radialis.formulations.objectives import operation_cap
from radialis.formulations.terms import per_key
from radialis.network import topology_of
from radialis.powerflow.grid import turns_ratio


class ChainModel:
    """Builds `model`. Losses are in units of which `loss_unit` make one scaled unit of power.

    If the `deadline` passes, the model is left unfinished.
    """

    def __init__(
        self, bands: Bands, loss_unit: float, max_operations: float, deadline: Deadline | None = None
    ) -> None:
        layout, ranges = bands.layout, bands.ranges
        self.layout, self.ranges, self.loss_unit = layout, ranges, loss_unit
        self.sides = {side.key: side for side in layout.sides}
        self.throughs = {key: side for key, side in self.sides.items() if side.feeds}
        self.stubs = {key: side for key, side in self.sides.items() if side.stubs}
        self.drawing = {key: side for key, side in self.stubs.items() if self._draws(side)}
        self.leaving: dict[int, list[Side]] = defaultdict(list)
        self.entering: dict[int, list[Side]] = defaultdict(list)
        for side in layout.sides:
            self.leaving[side.tail].append(side)
            if side.feeds:
                self.entering[side.head].append(side)
        nodes = layout.nodes
        self.load_before = np.concatenate([[0], np.cumsum(nodes["load_p"] + 1j * nodes["load_q"])]).tolist()
        self.low, self.high = bands.low.tolist(), bands.high.tolist()
        self.w_high = dict(zip(self.sides, bands.sending.tolist(), strict=True))
        self.model = m = pyo.ConcreteModel(name="chains")
        with PauseGC():
            for part in (
                self._states,
                self._voltages,
                self._flows,
                self._balance,
                self._cones,
                self._objective,
            ):
                if deadline is not None and deadline.expired:
                    return
                part(m)
            if math.isfinite(max_operations):
                operation_cap(m, layout.net, self._closed(m), max_operations)

    def _closed(self, m: Any) -> dict[Any, Any]:
        """Each branch's state, by its id."""
        net = self.layout.net
        return {
            name: 1 - m.opened[k] if k in m.opened else int(topology_of(net).usable[k])
            for k, name in enumerate(net.branch_ids)
        }

    def _draws(self, side: Side) -> bool:
        """Whether anything hangs from this end while the chain is open."""
        first = self.layout.nodes[side.spine[0]]
        return list(side.stubs.values()) != side.spine[:1] or bool(first["open_g"] or first["open_b"])

    def _states(self, m: Any) -> None:
        """Each chain feeds one way or the other, or is open at one point. Each cell is fed once."""
        layout, cell = self.layout, self.layout.cells.of_bus
        m.feeds = pyo.Var(list(self.throughs), within=pyo.Binary)
        m.opened = pyo.Var([k for points in layout.open_points for k in points], within=pyo.Binary)
        m.is_open = pyo.Var(range(len(layout.chains)), within=pyo.Binary)
        m.open_once = per_key(
            m.is_open, lambda c: m.is_open[c] == sum(m.opened[k] for k in layout.open_points[c])
        )
        m.one_state = per_key(
            m.is_open,
            lambda c: m.is_open[c] + sum(m.feeds[c, s] for s in (1, -1) if (c, s) in self.throughs) == 1,
        )
        into: dict[int, list[Any]] = {int(cell[j]): [] for j in layout.junctions if cell[j]}
        for key, side in self.throughs.items():
            if not side.always:
                into[cell[side.head]].append(m.feeds[key])
        m.one_parent = per_key(into, lambda j: sum(into[j]) == 1)

    def _voltages(self, m: Any) -> None:
        """A junction's squared voltage v is split among the states of each of its chains."""
        low, high = self.low, self.high
        m.v = pyo.Var(self.layout.junctions, bounds=lambda _, j: (low[j], high[j]))
        m.w = pyo.Var(list(self.throughs), bounds=lambda _, *a: (0, high[self.sides[a].tail]))
        m.u = pyo.Var(list(self.throughs), bounds=lambda _, *a: (0, high[self.sides[a].head]))
        m.w_open = pyo.Var(list(self.stubs), bounds=lambda _, *a: (0, high[self.sides[a].tail]))
        m.split, m.band = pyo.ConstraintList(), pyo.ConstraintList()

        def within_band(bus: int, v: Any, share: Any, ceiling: float) -> Any:
            if low[bus] == high[bus]:
                m.band.add(v == low[bus] * share)
            else:
                m.band.add(v >= low[bus] * share)
                m.band.add(v <= ceiling * share)
            return v

        for c, chain in enumerate(self.layout.chains):
            for sign, bus in ((1, chain.buses[0]), (-1, chain.buses[-1])):
                parts = []
                if (c, sign) in self.throughs:
                    parts.append(within_band(bus, m.w[c, sign], m.feeds[c, sign], self.w_high[c, sign]))
                if (c, -sign) in self.throughs:
                    parts.append(within_band(bus, m.u[c, -sign], m.feeds[c, -sign], high[bus]))
                if (c, sign) in self.stubs:
                    parts.append(within_band(bus, m.w_open[c, sign], m.is_open[c], self.w_high[c, sign]))
                if low[bus] < high[bus]:
                    m.split.add(m.v[bus] == sum(parts))
        cell = self.layout.cells.of_bus
        alone = np.bincount(cell)[cell] == 1
        m.delivered = per_key(
            [j for j in self.layout.junctions if cell[j] and alone[j] and low[j] < high[j]],
            lambda j: m.v[j] == sum(m.u[side.key] for side in self.entering[j]),
        )

    def _flows(self, m: Any) -> None:
        """p and q reach a far junction. A piece takes that, its loads, its `loss` and its `reactive`."""
        throughs = {key: self.ranges.through(side) for key, side in self.throughs.items()}
        stubs = {key: self.ranges.stub(side) for key, side in self.drawing.items()}
        for name in ("p", "q", "loss", "reactive"):
            limits = {key: ranges[name] for key, ranges in throughs.items()}
            self._indicated(m, name, limits, lambda key: m.feeds[key])
        for name in ("loss", "reactive"):
            limits = {key: ranges[name] for key, ranges in stubs.items()}
            self._indicated(m, f"{name}_open", limits, lambda key: m.is_open[key[0]])

    def _indicated(self, m: Any, name: str, limits: dict[Any, tuple[float, float]], indicator: Any) -> None:
        """A variable within `limits` while its indicator is 1, and else zero."""
        unit = self.loss_unit if name.startswith("loss") else 1.0
        limits = {key: (widened(least, -1), widened(most, 1)) for key, (least, most) in limits.items()}
        variable = pyo.Var(
            list(limits), bounds=lambda _, *a: (min(limits[a][0], 0) * unit, max(limits[a][1], 0) * unit)
        )
        m.add_component(name, variable)
        if name.startswith("loss"):  # the objective keeps these down, and their cuts keep them up
            return
        floors = [key for key, (least, _) in limits.items() if least]
        m.add_component(f"{name}_floor", per_key(floors, lambda *a: variable[a] >= limits[a][0] * indicator(a)))
        m.add_component(
            f"{name}_ceiling", per_key(limits, lambda *a: variable[a] <= limits[a][1] * indicator(a))
        )

    def taken(self, m: Any, side: Side) -> tuple[Any, Any]:
        """The active and reactive power that a chain takes from the junction at this end."""
        key, before, p, q = side.key, self.load_before, 0, 0
        if side.feeds:
            load = (before[side.end] - before[side.root]).real
            p, q = m.p[key] + load * m.feeds[key] + m.loss[key] / self.loss_unit, m.q[key] + m.reactive[key]
        if key in self.drawing:
            load = sum((before[end] - before[side.root]).real * m.opened[k] for k, end in side.stubs.items())
            p, q = p + load + m.loss_open[key] / self.loss_unit, q + m.reactive_open[key]
        return p, q

    def _balance(self, m: Any) -> None:
        layout, net = self.layout, self.layout.net
        m.balance = pyo.ConstraintList()
        for j in layout.junctions:
            if net.is_source[j]:
                continue
            demand, y = complex(layout.demand[j]), complex(layout.bus_shunt[j])
            taken = [self.taken(m, side) for side in self.leaving[j]]
            arriving = [side.key for side in self.entering[j]]
            m.balance.add(
                sum(m.p[a] for a in arriving) == demand.real + y.real * m.v[j] + sum(p for p, _ in taken)
            )
            if math.isnan(net.vset_pu[j]):
                m.balance.add(
                    sum(m.q[a] for a in arriving) == demand.imag - y.imag * m.v[j] + sum(q for _, q in taken)
                )

    def _cones(self, m: Any) -> None:
        """The branch-flow equations in full, for transformers and fixed loops."""
        nodes, net = self.layout.nodes, self.layout.net
        sides = {key: side for key, side in self.throughs.items() if side.is_cone}
        m.ell = pyo.Var(list(sides), bounds=lambda _, *a: (0, float(nodes[sides[a].spine[0]]["ell_high"])))
        most = {
            a: (m.ell[a].ub * self.high[s.tail] * float(nodes[s.spine[0]]["send"])) ** 0.5
            for a, s in sides.items()
        }
        m.p_sent, m.q_sent = (pyo.Var(list(sides), bounds=lambda _, *a: (-most[a], most[a])) for _ in "pq")
        m.branch_flow = pyo.ConstraintList()
        sent, ratios = {}, turns_ratio(net)
        for a, side in sides.items():
            node = dict(zip(nodes.dtype.names or (), nodes[side.spine[0]].tolist(), strict=True))
            r, x, p, q, ell, w = node["r"], node["x"], m.p_sent[a], m.q_sent[a], m.ell[a], node["send"] * m.w[a]
            for equation in (
                p - r * ell == m.p[a] + node["bus_g"] * m.u[a],
                q - x * ell == m.q[a] - node["bus_b"] * m.u[a],
                m.loss[a] == self.loss_unit * (r * ell + node["parent_g"] * m.w[a] + node["bus_g"] * m.u[a]),
                m.reactive[a] == x * ell - node["parent_b"] * m.w[a] - node["bus_b"] * m.u[a],
                m.u[a] / node["receive"] == w - 2 * (r * p + x * q) + (r * r + x * x) * ell,
                ell <= node["ell_high"] * m.feeds[a],
                # False current would pay in a negative resistance, so that keeps the equation itself.
                p**2 + q**2 <= ell * w if r >= 0 else p**2 + q**2 == ell * w,
            ):
                m.branch_flow.add(equation)
            sent[side.chain.branches[0]] = side.tail, r, x, w, p, q

        def product(k: int) -> meshes.Pair:
            tail, *flow = sent[k]
            ratio = complex(ratios[k])
            if tail == net.from_bus[k]:
                return meshes.voltage_product(ratio, *flow)
            real, imaginary = meshes.voltage_product(ratio.conjugate(), *flow)
            return real, -imaginary

        for left, right in meshes.parallel_equations(net, product):
            m.branch_flow.add(left == right)

    def _objective(self, m: Any) -> None:
        idle = self.layout.idle_shunt.real * self.loss_unit
        at_junctions = sum(float(idle[j]) * m.v[j] for j in self.layout.junctions if idle[j])
        m.objective = pyo.Objective(expr=sum(m.loss.values()) + sum(m.loss_open.values()) + at_junctions)
