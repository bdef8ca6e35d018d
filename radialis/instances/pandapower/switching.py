"""The switches of a pandapower net: what is operated to open or close each branch, and their ratings."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from radialis.instances.pandapower.frames import Frame
from radialis.network import Switch
from radialis.network.model import Floats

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


def add_switch_ratings(net: Any, branches: pd.DataFrame, switches: list[list[Device]], kv: Floats) -> None:
    """Limit each branch by `in_ka`. As in `runpp`, a line's switch sees the current of its worse end."""
    switch = Frame(net, "switch")
    rated = {k: ka for k, ka in zip(switch.data.index, switch.numbers("in_ka", 0.0), strict=True) if ka > 0}
    is_line = (branches["table"] == "line").tolist()
    for end in ("from", "to") if rated else ():
        seen = (
            [rated.get(device.element, np.inf) for device in own if line or device.at_to == (end == "to")]
            for own, line in zip(switches, is_line, strict=True)
        )
        ka = np.array([min(ratings, default=np.inf) for ratings in seen])
        limit = ka * np.sqrt(3) * kv[branches[f"{end}_bus"]] / net.sn_mva
        branches[f"imax_{end}_pu"] = np.minimum(branches[f"imax_{end}_pu"], limit)
