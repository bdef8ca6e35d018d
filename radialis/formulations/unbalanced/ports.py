"""Any linear element as a voltage drop and a current balance, from its admittance matrix."""

from typing import NamedTuple

import numpy as np

from radialis.network.circuit import GROUND, Circuit, Complexes, Element, Floats, Ints
from radialis.network.topology import components

WEAK = 1e-3  # of an element's largest admittance: what is weaker counts as a shunt
OPEN_PU = 1e-5  # an admittance that carries nothing
NEGLIGIBLE = 1e-4  # a ratio of voltages or of currents


class Ports(NamedTuple):
    """With J the currents that an element delivers to its `far` nodes, in per unit:

        ΔV[far] = ratio · ΔV[near] − z · J + offset,      the near nodes give  passed · J + shunt.

    ΔV is the change from the present voltages. The equations hold whichever way the power flows.
    """

    element: Element
    far: Ints
    near: Ints
    ratio: Complexes
    z: Complexes
    offset: Complexes
    passed: Complexes
    shunt: Complexes  # at the present voltages
    present: Complexes  # J at the present voltages, were the element closed


def ports_of(element: Element, circuit: Circuit, base_va: float) -> Ports:
    conductors = element.nodes.ravel()
    nodes = np.array([node for node in dict.fromkeys(conductors.tolist()) if node != GROUND], dtype=np.int64)
    to_nodes = (conductors[:, np.newaxis] == nodes) * circuit.node_base_v[nodes]
    y, volts = (
        to_nodes.T @ element.y @ to_nodes / base_va,
        circuit.present_v[nodes] / circuit.node_base_v[nodes],
    )
    emf = 0 * volts if element.emf_current is None else to_nodes.T @ element.emf_current / base_va
    far = _pivots(y)
    z, across, back = np.linalg.inv(y[far][:, far]), y[far][:, ~far], y[~far][:, far]
    idle = z @ (emf[far] - across @ volts[~far])  # the far voltages while J is 0
    ratio, passed = (np.where(np.abs(part) > NEGLIGIBLE, part, 0) for part in (-z @ across, -back @ z))
    shunt = y[~far][:, ~far] @ volts[~far] + back @ idle - emf[~far]
    present = emf[far] - y[far] @ volts
    return Ports(element, nodes[far], nodes[~far], ratio, z, idle - volts[far], passed, shunt, present)


def _pivots(y: Complexes) -> np.ndarray:
    """The last nodes whose currents are independent: a line's far end, or two corners of a delta."""
    rest, chosen = y.copy(), np.zeros(len(y), dtype=bool)
    least = max(WEAK * np.abs(y).max(initial=0), OPEN_PU)
    for n in reversed(range(len(y))):
        if abs(rest[n, n]) > least:
            chosen[n] = True
            rest -= np.outer(rest[:, n], rest[n]) / rest[n, n]
    return chosen


def references(circuit: Circuit, is_live: np.ndarray, base_va: float) -> list[Element]:
    """An element for each ungrounded system, such as a delta secondary, that holds its zero sequence."""
    bus, n_buses = circuit.node_bus, int(circuit.node_bus.max()) + 1
    lines = [e.nodes.max(axis=1) for e in circuit.elements if e.kind != "transformer" and len(e.nodes) == 2]
    ends = bus[np.array([pair for pair in lines if pair.min() != GROUND], dtype=np.int64).reshape(-1, 2)]
    system = np.append(components(n_buses, ends[:, 0], ends[:, 1])[bus], -1)
    floating = set(system[:-1][is_live].tolist())
    for element in circuit.elements:
        within = system[element.nodes.ravel()]
        for label in floating.intersection(within.tolist()) if element.kind != "capacitor" else ():
            inside = within == label
            own = element.y[inside][:, inside]
            if np.abs(own.sum(axis=1)).max() > WEAK * np.abs(own).max():
                floating.discard(label)
    found = []
    for label in sorted(floating):
        nodes = np.flatnonzero((bus == bus[np.argmax((system[:-1] == label) & is_live)]) & is_live)
        y = np.full((len(nodes), len(nodes)), base_va / circuit.node_base_v[nodes[0]] ** 2, complex)
        held, unrated = y @ circuit.present_v[nodes], np.full(1, np.inf)
        found.append(
            Element(
                f"reference.{label}", "reference", nodes[None], len(nodes), y, None, -1, False, unrated, held
            )
        )
    return found


def loss_modes(ports: Ports) -> list[tuple[float, Floats]]:
    """Pairs (r, w) for which the series loss is Σ r·|w·J|²: the eigenpairs of the resistance matrix."""
    values, vectors = np.linalg.eigh(ports.z.real)
    return [(float(r), w) for r, w in zip(values, vectors.T, strict=True) if r > 0]
