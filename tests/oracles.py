"""Independent references: random networks, a plain dense power flow, and exhaustive enumeration.

Nothing here calls radialis's own power flow or topology code.
"""

import itertools
from dataclasses import dataclass

import networkx as nx
import numpy as np

from radialis import Network

FEATURES = (
    "generation", "capacitors", "sources", "zero_loads", "parallel", "charging", "taps", "fixed",
    "zero_impedance", "pv", "fixed_loop", "limits",
)  # fmt: skip


def network(branches, loads, *, sources=None, **fields):
    """A small network on 1 MVA. `branches` are (from, to, r, x) and buses are numbered from 0."""
    tail, head, r, x = zip(*branches, strict=True)
    sources = sources or {0: 1.0}
    buses = range(len(loads))
    fields.setdefault("vset_pu", [sources.get(i, np.nan) for i in buses])
    return Network(
        base_mva=1.0,
        bus_ids=tuple(buses),
        branch_ids=tuple(range(1, len(branches) + 1)),
        from_bus=tail,
        to_bus=head,
        r_pu=r,
        x_pu=x,
        load_mw=np.real(loads),
        load_mvar=np.imag(loads),
        is_source=[i in sources for i in buses],
        **fields,
    )


def random_network(seed, features=None, n=None, loops=None):
    """A seeded feeder with a few ties. Without `features`, each is drawn by chance."""
    rng = np.random.default_rng(seed)
    if features is None:
        features = [
            name for name in FEATURES if rng.random() < (0.15 if name in ("pv", "fixed_loop") else 0.45)
        ]
    n, loops = n or int(rng.integers(7, 13)), loops or int(rng.integers(2, 4))
    first = 2 if "sources" in features else 1
    ends = [(int(rng.integers(max(0, i - 3), i)), i) for i in range(first, n)]
    n_tree = len(ends)
    ends += [tuple(rng.choice(n, 2, replace=False).tolist()) for _ in range(loops)]
    if "parallel" in features:
        ends.append(ends[rng.integers(n_tree)])
    if "fixed_loop" in features:
        ends.append(ends[0] if rng.random() < 0.5 else (ends[0][0], first + 1))
    m = len(ends)
    ends = [pair[::-1] if rng.random() < 0.3 else pair for pair in ends]
    r, x = rng.uniform(0.005, 0.04, m), rng.uniform(0.003, 0.05, m)
    load = rng.uniform(0.02, 0.2, n) * (1 + 1j * rng.uniform(0.1, 0.7, n))
    sources = {0: rng.choice([1.0, 1.02]), 1: rng.choice([1.0, 1.03])} if first == 2 else {0: 1.0}
    fields = {"closed": np.arange(m) < n_tree, "switchable": np.ones(m, bool)}

    def pick(count, share):
        return rng.random(count) < share

    if "zero_loads" in features:
        load[pick(n, 0.5)] = 0
    if "generation" in features:
        fields["gen_mw"] = pick(n, 0.3) * rng.uniform(0.1, 0.6, n)
        fields["gen_mvar"] = fields["gen_mw"] * rng.uniform(-0.3, 0.3, n)
    if "capacitors" in features:
        fields["shunt_pu"] = pick(n, 0.3) * rng.uniform(0.05, 0.3, n) * 1j + pick(n, 0.1) * 0.03
    if "charging" in features:
        y = rng.uniform(0, 0.02, m) * 1j + pick(m, 0.3) * 2e-4
        side = rng.integers(3, size=m)
        fields |= {"y_from_pu": y, "y_to_pu": y}
        fields |= {"y_open_from_pu": 2 * y * (side == 0), "y_open_to_pu": 2 * y * (side == 1)}
    if "taps" in features:
        fields["tap"] = np.where(pick(m, 0.25), rng.uniform(0.96, 1.04, m), 1.0)
        r[pick(m, 0.1)] = 0
    if "fixed" in features:
        fields["switchable"] = ~(pick(m, 0.35) & fields["closed"])
    if "fixed_loop" in features:
        fields["switchable"][[0, 1, -1]], fields["closed"][-1] = False, True
    if "zero_impedance" in features and not {"pv", "fixed_loop"} & set(features):
        k = rng.integers(m)
        r[k] = x[k] = 0
    if "pv" in features:
        fields["vset_pu"] = [sources.get(i, 1.0 if i == n - 2 else np.nan) for i in range(n)]
    branches = [(i, j, r[k], x[k]) for k, (i, j) in enumerate(ends)]
    net = network(branches, load, sources=sources, name=f"random{seed}", **fields)
    return with_binding_limits(net, rng) if "limits" in features else net


def rebased(net, base_mva):
    """The same grid on another base power, which must not change any answer."""
    k = base_mva / net.base_mva
    admittances = (
        "shunt_pu",
        "y_from_pu",
        "y_to_pu",
        "y_open_from_pu",
        "y_open_to_pu",
        "imax_from_pu",
        "imax_to_pu",
    )
    changes = {name: getattr(net, name) / k for name in admittances}
    return net.replace(base_mva=base_mva, r_pu=net.r_pu * k, x_pu=net.x_pu * k, **changes)


def with_binding_limits(net, rng):
    """Add limits that the best configuration just breaks. Others may or may not meet them."""
    best = best_of(net)
    if best is None:
        return net
    free = np.isnan(net.vset_pu)
    kind = rng.integers(3)
    if kind == 0:
        return net.replace(vmin_pu=np.where(free, best.vm[free].min() + 3e-4, 0))
    if kind == 1:
        return net.replace(vmax_pu=np.where(free, best.vm[free].max() - 3e-4, np.inf))
    limit = np.full(net.n_branches, 3.0)
    k = rng.choice(np.argsort(best.current)[-4:])
    limit[k] = max(0.9 * best.current[k], 1e-3)
    return net.replace(imax_from_pu=limit, imax_to_pu=limit)


@dataclass
class Solution:
    open_branches: list
    closed: np.ndarray
    loss_kw: float
    voltage: np.ndarray
    vm: np.ndarray  # NaN where unsupplied
    current: np.ndarray  # at the worse end
    series_current: np.ndarray
    feasible: bool  # within limits at the supplied buses


def graph_of(net, closed):
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(net.n_buses))
    graph.add_edges_from(zip(net.from_bus[closed].tolist(), net.to_bus[closed].tolist(), strict=True))
    nx.add_path(graph, np.flatnonzero(net.is_source).tolist())
    return graph


def power_flow(net, closed):
    """Newton's method on voltages and series currents in rectangular form, so z = 0 is exact."""
    n, m, f, t = net.n_buses, net.n_branches, net.from_bus, net.to_bus
    live = np.isin(range(n), list(nx.node_connected_component(graph_of(net, closed), np.argmax(net.is_source))))
    on = closed & live[f]
    ratio = net.tap * np.exp(1j * np.radians(net.shift_deg))
    demand = (net.load_mw - net.gen_mw + 1j * (net.load_mvar - net.gen_mvar)) / net.base_mva
    held = np.where(net.is_source, net.vset_pu * np.exp(1j * np.radians(net.angle_deg)), 1.0)
    regulating = ~np.isnan(net.vset_pu)
    at_from, at_to = np.eye(n)[f], np.eye(n)[t]

    def terminals(v, i):
        v_from, v_to = v[..., f], v[..., t]
        into_from = np.where(
            on, (i + net.y_from_pu * v_from / ratio) / ratio.conj(), net.y_open_from_pu * v_from
        )
        return into_from, np.where(on, net.y_to_pu * v_to - i, net.y_open_to_pu * v_to)

    def residual(point):
        v, i = point[..., :n], point[..., n:]
        into_from, into_to = terminals(v, i)
        s = v * (into_from @ at_from + into_to @ at_to + net.shunt_pu * v).conj() + demand
        s = np.where(regulating, s.real + 1j * (abs(v) ** 2 - np.nan_to_num(net.vset_pu) ** 2), s)
        ohm = v[..., f] / ratio - v[..., t] - (net.r_pu + 1j * net.x_pu) * i
        both = np.concatenate([np.where(net.is_source | ~live, v - held, s), np.where(on, ohm, i)], axis=-1)
        return np.concatenate([both.real, both.imag], axis=-1)

    point = np.concatenate([held, np.zeros(m)]).astype(complex)
    directions = np.concatenate([np.eye(n + m), 1j * np.eye(n + m)])
    for _ in range(30):
        error = residual(point)
        if not abs(error).max() > 1e-12:
            break
        jacobian = (residual(point + directions) - residual(point - directions)).T / 2  # exact: quadratic
        try:
            point = point - np.linalg.solve(jacobian, error) @ directions
        except np.linalg.LinAlgError:
            return None
    v = point[:n] * live
    vm = np.where(live, abs(v), np.nan)
    if not abs(error).max() <= 1e-12 or np.nanmin(vm) < 0.3:
        return None
    into_from, into_to = terminals(v, point[n:])
    loss = (v[f] * into_from.conj() + v[t] * into_to.conj()).real.sum() * net.base_mva * 1000
    broken = (vm < net.vmin_pu - 1e-9).any() or (vm > net.vmax_pu + 1e-9).any()
    broken |= ((abs(into_from) > net.imax_from_pu) | (abs(into_to) > net.imax_to_pu)).any()
    opened = [net.branch_ids[k] for k in np.flatnonzero(~closed)]
    current = np.maximum(abs(into_from), abs(into_to))
    return Solution(opened, closed, loss, v, vm, current, abs(point[n:]), not broken)


def radial_configurations(net):
    """Every way to supply all buses with the fewest switchable branches closed."""
    held = net.closed & ~net.switchable
    needed = nx.number_connected_components(graph_of(net, held)) - 1
    for chosen in itertools.combinations(np.flatnonzero(net.switchable), needed):
        closed = held.copy()
        closed[list(chosen)] = True
        if nx.is_connected(graph_of(net, closed)):
            yield closed


def solutions(net):
    """The power flow of every radial configuration that has one."""
    return [found for closed in radial_configurations(net) if (found := power_flow(net, closed))]


def best_of(net, key=lambda solution: solution.loss_kw):
    """The best configuration within limits, or None."""
    return min((found for found in solutions(net) if found.feasible), key=key, default=None)
