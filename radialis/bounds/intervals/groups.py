"""A network as a *core* that every configuration has, and *groups* that share only the core's voltages."""

import dataclasses
from typing import NamedTuple

import numpy as np

from radialis.network import Mask, Network, topology_of
from radialis.network.cells import Cells
from radialis.network.reduction import Chain, reduce
from radialis.network.topology import Ints, components, merged_with_sources


class Group(NamedTuple):
    """A connected part of the network without the core."""

    buses: Ints
    chains: list[Chain]
    switches: list[Ints]  # by chain: the branches at which it may open, in order
    ends: Ints  # by chain: its two junctions, numbered from 1, or 0 for any bus of the core

    def junction_graph(self) -> tuple[Network | None, Ints]:
        """A network whose radial configurations say which chains are closed, and the chain of each branch.

        A chain that returns to its start is always open, and left out. None stands for a single tree.
        """
        chains, n = np.flatnonzero(self.ends[:, 0] != self.ends[:, 1]), int(self.ends.max()) + 1
        if len(chains) == n - 1:
            return None, chains
        is_core = np.arange(n) == 0
        graph = Network(
            base_mva=1.0,
            bus_ids=tuple(range(n)),
            is_source=is_core,
            vset_pu=np.where(is_core, 1.0, np.nan),
            branch_ids=tuple(chains),
            from_bus=self.ends[chains, 0],
            to_bus=self.ends[chains, 1],
            r_pu=np.ones(len(chains)),
            switchable=np.array([len(self.switches[c]) > 0 for c in chains]),
        )
        return graph, chains

    def log10_trees(self) -> float:
        graph = self.junction_graph()[0]
        return 0.0 if graph is None else topology_of(graph).log10_count


def cores(net: Network) -> list[Mask]:
    """The buses of the widest core, and of the narrowest if it differs. Empty if a fixed loop lies outside.

    The widest has all that fixed branches and bridges join to the sources, and so gives the smallest groups.
    The narrowest leaves to the groups each fixed branch whose flow depends on the switches.
    """
    topology = topology_of(net)
    trunk = _without_laterals(net, topology.usable)
    bridges = trunk & Cells(net).bridges
    widest = merged_with_sources(net, bridges | (trunk & topology.fixed_closed)) == 0
    if not widest[net.from_bus[topology.meshed]].all():
        return []
    inside = topology.usable & widest[net.from_bus] & widest[net.to_bus]
    narrowest = merged_with_sources(net, bridges | _without_laterals(net, inside)) == 0
    return [widest] if np.array_equal(widest, narrowest) else [widest, narrowest]


def groups_around(net: Network, core: Mask) -> list[Group]:
    topology = topology_of(net)
    outside = topology.usable & ~core[net.from_bus] & ~core[net.to_bus]
    label = components(net.n_buses, net.from_bus[outside], net.to_bus[outside])
    by_label: dict[int, list[Chain]] = {}
    for chain in reduce(net, core, core).chains:
        if beyond := [bus for bus in chain.buses[:2] if not core[bus]]:
            by_label.setdefault(int(label[beyond[0]]), []).append(chain)
    groups = []
    for at, chains in by_label.items():
        ends = np.array([(chain.buses[0], chain.buses[-1]) for chain in chains])
        ends = np.unique(np.where(core[ends], -1, ends), return_inverse=True)[1].reshape(-1, 2)
        switches = [np.array(chain.branches)[topology.free[chain.branches]] for chain in chains]
        groups.append(Group(np.flatnonzero(label == at), chains, switches, ends))
    return groups


def cut_at_entries(net: Network, core: Mask) -> tuple[Network, Ints]:
    """Give each block with loops beyond the core a source of its own, so that it is in no other's group.

    Also returns the buses at which those blocks were entered, each after those that feed it. Each keeps its
    demand and its bridge. Its other usable branches pass to its new source, which is appended in that order.
    """
    cells, usable = Cells(net), topology_of(net).usable
    size, ends, entries = np.bincount(cells.block), np.array([net.from_bus, net.to_bus]), list[int]()
    for k, _, fed in cells.descent:
        bus = int(net.to_bus[k] if cells.head[k] == fed else net.from_bus[k])
        if size[cells.block[fed]] > 1 and not core[bus]:
            ends[(ends == bus) & usable & (np.arange(net.n_branches) != k)] = net.n_buses + len(entries)
            entries.append(bus)
    rows = np.append(np.arange(net.n_buses), entries).astype(np.int64)
    added = np.arange(len(rows)) >= net.n_buses
    columns = {
        column.name: getattr(net, column.name)[rows if column.metadata["per"] == "bus" else slice(None)]
        for column in dataclasses.fields(net)
        if "per" in column.metadata
    }
    columns |= {"from_bus": ends[0], "to_bus": ends[1], "is_source": columns["is_source"] | added}
    columns["vset_pu"] = np.where(added, 1.0, columns["vset_pu"])
    cut = Network(base_mva=net.base_mva, bus_ids=tuple(range(len(rows))), branch_ids=net.branch_ids, **columns)
    return cut, rows[added]


def _without_laterals(net: Network, branches: Mask) -> Mask:
    """Those of `branches` that lie on a loop, or on a path between loops and sources."""
    while True:
        degree = np.bincount(np.append(net.from_bus[branches], net.to_bus[branches]), minlength=net.n_buses)
        leaf = (degree == 1) & ~net.is_source
        if not leaf.any():
            return branches
        branches = branches & ~leaf[net.from_bus] & ~leaf[net.to_bus]
