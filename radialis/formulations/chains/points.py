"""The chain model's variables at a radial power flow."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from radialis.formulations.chains.parts import voltage
from radialis.formulations.chains.structure import Structure
from radialis.powerflow import Flow
from radialis.powerflow.tables import terminal_currents


def known_values(m: Any, s: Structure, flow: Flow) -> Iterator[tuple[Any, float]]:
    """(variable, value) for every variable."""
    net, reduced, closed = s.net, s.reduced, flow.closed
    v, current = (np.abs(flow.voltage) ** 2).tolist(), flow.current * reduced.scale
    at_from, at_to = (
        (flow.voltage[bus] * np.conj(at_end) * reduced.scale).tolist()
        for bus, at_end in zip((net.from_bus, net.to_bus), terminal_currents(net, flow), strict=True)
    )

    def entering(k: int, bus: int) -> complex:
        return complex(at_from[k] if net.from_bus[k] == bus else at_to[k])

    if s.is_public:
        yield from zip((m.closed[k] for k in net.branch_ids), closed.astype(float).tolist(), strict=True)
    yield from ((voltage(m, s, j), v[j]) for j in reduced.junctions)
    yield from ((variable, float(not closed[k])) for k, variable in m.opened.items())
    is_open = [not closed[chain.branches].all() for chain in reduced.chains]
    yield from ((m.is_open[c], float(state)) for c, state in enumerate(is_open))
    for a, side in s.sides.items():
        first, last = side.chain.branches[0], side.chain.branches[-1]
        taken, opened = entering(first, side.tail), float(is_open[a[0]])
        if side.feeds:
            z = float(side.always or (not opened and flow.feeder[side.head] == last))
            delivered = -entering(last, side.head) - sum(
                entering(k, side.head) for k, _ in reduced.laterals[side.head]
            )
            own = taken - delivered - s.load(side, side.end)
            values = {
                "feeds": 1,
                "w": v[side.tail],
                "u": v[side.head],
                "p": delivered.real,
                "q": delivered.imag,
            }
            values |= {"loss": own.real * s.loss_unit, "reactive": own.imag}
            if side.is_cone:
                node = reduced.nodes[side.spine[0]]
                sent = taken - complex(node["parent_g"], -node["parent_b"]) * v[side.tail]
                values |= {"p_sent": sent.real, "q_sent": sent.imag, "ell": abs(current[first]) ** 2}
            yield from ((getattr(m, name)[a], z * value) for name, value in values.items())
        if a in s.stubs:
            yield m.w_open[a], opened * v[side.tail]
        if a in s.drawing:
            load = sum(s.load(side, end) for k, end in side.stubs.items() if not closed[k])
            yield m.loss_open[a], opened * (taken.real - load) * s.loss_unit
            yield m.reactive_open[a], opened * taken.imag
