"""Back to pandapower: the user's own net with new switch states."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from radialis.errors import InputError
from radialis.instances.text import Text
from radialis.network import Id, Mask, Network, Switch
from radialis.network.ids import is_branch_id

if TYPE_CHECKING:
    from radialis.instances.pandapower.switching import Device

Changes = dict[tuple[str, str], dict[Any, bool]]  # by table and column, then by index


@dataclass(frozen=True)
class PandapowerNet:
    """The origin of a network that came from pandapower. The tuples run over its branches."""

    net: Any
    file: Text | bytes | None  # the JSON text or the workbook
    devices: tuple[tuple[Device, ...], ...]  # operated to change the state that was read
    switches: tuple[tuple[Switch, ...], ...]  # all of a branch's switches
    closed: Mask
    elements: Any

    def check_operable(self, net: Network, branches: Mask) -> None:
        for k in np.flatnonzero(branches):
            if not self.devices[k] or any(device.table in ("trafo3w", "xward") for device in self.devices[k]):
                raise InputError(f"{net.branch_ids[k]} cannot be switched on its own: it has no usable switch.")

    def changes(self, net: Network, closed: Mask) -> Changes:
        self.check_operable(net, closed != self.closed)
        changes: Changes = {}
        for k in np.flatnonzero(closed != self.closed):
            for device in self.devices[k]:
                changes.setdefault((device.table, device.column), {})[device.element] = bool(closed[k])
        return changes

    def with_states(self, net: Network, closed: Mask) -> Any:
        changed = copy.deepcopy(self.net)
        for (table, column), states in self.changes(net, closed).items():
            changed[table].loc[list(states), column] = list(states.values())
        return changed


def branches_named(net: Network, names: Iterable[Id], switches: Iterable[Iterable[Switch]]) -> list[Id]:
    """Put its branch in place of each switch's id or name. Other names pass unchanged."""
    owners: dict[str, set[Id]] = {}
    for branch, own in zip(net.branch_ids, switches, strict=True):
        for label in (str(label) for switch in own for label in switch if label != ""):
            owners.setdefault(label, set()).add(branch)
    found = []
    for name in names:
        matches = set() if is_branch_id(net, name) else owners.get(str(name), set())
        if len(matches) > 1:
            raise InputError(f"{len(matches)} branches or switches are named {name!r}. Give its id instead.")
        found.append(next(iter(matches), name))
    return found
