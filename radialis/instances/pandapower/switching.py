"""Which pandapower elements may switch, and what is operated to open or close each."""

from collections import defaultdict
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from radialis.instances.pandapower.frames import Frame
from radialis.network import Mask, Switch

_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class Device(NamedTuple):
    """A switch, or an element's `in_service` flag."""

    table: str
    element: Any
    name: str
    closed: bool
    at_to: bool = False

    @property
    def column(self) -> str:
        return "closed" if self.table == "switch" else "in_service"

    @property
    def switch(self) -> Switch:
        return Switch(f"{self.table}:{self.element}", self.name)


def switches_of(net: Any, branches: pd.DataFrame) -> list[list[Device]]:
    """Each branch's switches: those at its `to` end first, then by index."""
    switch = Frame(net, "switch")
    kinds = np.array(switch.texts("et"), dtype=object)
    switch.refuse(~np.isin(kinds, [*_TABLES, "b"]), "et", "it must be b, l, t or t3")
    terminals = {}
    for k, row in enumerate(branches[["table", "element", "from_bus", "to_bus"]].itertuples(index=False)):
        terminals[row.table, row.element, row.from_bus] = (k, False)
        terminals[row.table, row.element, row.to_bus] = (k, True)
    found: list[list[Device]] = [[] for _ in range(len(branches))]
    for kind, table in (*_TABLES.items(), ("b", "switch")):
        part = switch.where(kinds == kind)
        owners = part.data.index if kind == "b" else net[table].index[part.positions("element", table)]
        ends = [terminals.get((table, *key)) for key in zip(owners, part.positions("bus"), strict=True)]
        part.refuse(
            np.array([end is None for end in ends], dtype=bool), "bus", f"its {table} does not end there"
        )
        states = part.flags("closed").tolist()
        for end, index, name, closed in zip(
            filter(None, ends), part.data.index, part.texts("name"), states, strict=True
        ):
            found[end[0]].append(Device("switch", index, name, closed, end[1]))
    return [sorted(devices, key=lambda device: (not device.at_to, device.element)) for devices in found]


def add_states(branches: pd.DataFrame, switches: list[list[Device]]) -> None:
    """Add the columns `closed`, `devices`, and `live_from` and `live_to`: the ends that stay on while open.

    A closed branch opens at its first switch. An open one closes at all that are open.
    """
    rows = []
    for row, own in zip(branches.itertuples(), switches, strict=True):
        service = Device(row.table, row.element, row.branch_names, row.in_service)
        opened = [device for device in (*own, service) if not device.closed]
        devices = tuple(opened or [*own, service][:1])
        live = [service not in devices and all(d.at_to != end for d in devices) for end in (False, True)]
        rows.append((not opened, devices, bool(own), *live))
    columns = ["closed", "devices", "has_switch", "live_from", "live_to"]
    branches[columns] = pd.DataFrame(rows, columns=columns)


def default_switchable(net: Any, branches: pd.DataFrame, is_source: Mask, notes: list[str]) -> Mask:
    table, closed, has_switch, in_service = (
        branches[column].to_numpy() for column in ("table", "closed", "has_switch", "in_service")
    )
    line, coupler = table == "line", table == "switch"
    gear = net.switch[net.switch["et"].isin(("l", "b"))]
    # SimBench's no_sw grids keep the switches of their ties, and a solved one has closed some of them.
    stripped = "subnet" in net.line and not coupler.any() and 2 * (line & has_switch).sum() < line.sum()
    if stripped or not gear["closed"].any():
        ties = line & ~in_service & ~has_switch & (stripped or gear.empty)
        if ties.any() and not gear.empty:
            names = Frame(net, "line").named(ties[line])
            notes.append(f"Out-of-service {names} is taken as an open tie. Lock it if it must stay out.")
        lines = (line & in_service) | ties
    else:
        lines = line & in_service & has_switch
    return lines | (coupler & ~_paralleling(branches[closed], is_source, len(branches)))


def _paralleling(closed: pd.DataFrame, is_source: Mask, count: int) -> Mask:
    """The closed couplers that join two transformers' low sides, or lie on a loop of only these and them."""
    couplers, transformers = closed[closed["table"] == "switch"], closed[closed["is_transformer"]]
    mask = np.zeros(count, dtype=bool)
    if couplers.empty:
        return mask

    def node(bus: int) -> Any:
        return "source" if is_source[bus] else bus

    for high_side in (node, lambda bus: "above"):
        # Each branch is a node between its buses, so that parallel branches stay apart.
        graph = nx.Graph()
        for kind, rows, tail in (("coupler", couplers, node), ("transformer", transformers, high_side)):
            for k, i, j in zip(rows.index, rows["from_bus"], rows["to_bus"], strict=True):
                nx.add_path(graph, [tail(i), (kind, k), node(j)])
        for block in nx.biconnected_components(graph):
            members = defaultdict(list)
            for kind, k in (item for item in block if isinstance(item, tuple)):
                members[kind].append(k)
            if members["transformer"]:
                mask[members["coupler"]] = True
    return mask
