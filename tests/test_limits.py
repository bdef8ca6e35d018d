"""Work on large networks, and at the time limit. Nothing is timed: a power flow is the clock's second."""

import base64
import re

import networkx as nx
import numpy as np
import pytest

import radialis as rd
from radialis.clock import CLOCK
from radialis.network import Network
from radialis.network.topology import bridges
from radialis.powerflow.balanced import BalancedEvaluator
from radialis.studies import plan as planning
from radialis.studies.pairing import paired_moves


def ladder(length, **columns):
    """Two feeders with a tie at every bus, and the branches to open so that the ties feed the second."""
    count, buses = 2 * length + 1, np.arange(1, 2 * length + 1)
    net = Network(
        base_mva=1.0,
        bus_ids=tuple(range(count)),
        branch_ids=tuple(range(3 * length)),
        from_bus=np.append(np.maximum(buses - 2, 0), buses[::2]),
        to_bus=np.append(buses, buses[1::2]),
        r_pu=0.02 / length,
        x_pu=0.02 / length,
        load_mw=1 / length,
        is_source=np.arange(count) == 0,
        vset_pu=np.append(1.0, np.full(count - 1, np.nan)),
        closed=np.arange(3 * length) < 2 * length,
        **columns,
    )
    return net, list(range(1, 2 * length, 2))


def live_part(net, closed):
    graph = nx.MultiGraph(zip(net.from_bus[closed], net.to_bus[closed], strict=True))
    graph.add_node(0)
    return graph.subgraph(nx.node_connected_component(graph, 0))


@pytest.fixture
def flows(monkeypatch):
    counted, flow = [], BalancedEvaluator.flow
    monkeypatch.setattr(BalancedEvaluator, "flow", lambda *given: counted.append(1) or flow(*given))
    monkeypatch.setattr(CLOCK, "now", lambda: float(len(counted)))
    monkeypatch.setattr(planning, "ALWAYS_CHECKED_BUSES", 0)
    return counted


@pytest.mark.parametrize("limit", [0, 7, 30, 70, 200])
@pytest.mark.parametrize("vmin_pu", [0.9, 0.97])
def test_a_plan_keeps_its_limit_and_claims_only_what_it_checked(flows, limit, vmin_pu):
    net, opened = ladder(20, vmin_pu=vmin_pu)
    result = rd.evaluate(net, opened)
    flows.clear()
    plan = rd.switching_plan(result, time_limit=limit)
    assert len(flows) <= limit + 3
    steps, closed = plan.steps, net.closed.copy()
    for step in steps.itertuples():
        closed[step.branch] = step.action == "close"
        assert len(live_part(net, closed)) == net.n_buses
    assert np.flatnonzero(~closed).tolist() == opened
    assert steps["checked"].all() == (limit > len(steps)) == ("unchecked" not in plan.message)
    assert steps["loss_kw"].notna().equals(steps["checked"])
    assert not (steps["within_limits"] & ~steps["checked"]).any()
    unproven = "feasible" if limit > len(steps) else "no_solution"
    assert plan.status is rd.verdict.Status("infeasible" if result.violations else unproven)


def test_pairs_from_the_topology_interrupt_nobody_from_any_state():
    rng, (net, _), tried = np.random.default_rng(0), ladder(6), 0
    while tried < 150:
        closed, target = rng.random((2, net.n_branches)) < [[0.65], [0.8]]
        if not set(live_part(net, closed)) <= set(live_part(net, target)):
            continue
        tried += 1
        for k in (k for move in paired_moves(net, closed, target) for k in move):
            before = set(live_part(net, closed))
            assert closed[k] != target[k]
            closed[k] = target[k]
            assert before <= set(live_part(net, closed))
        assert (closed == target).all()


def test_bridges_are_those_of_networkx():
    rng = np.random.default_rng(0)
    for _ in range(300):
        count = int(rng.integers(1, 14))
        tail, head = rng.integers(count, size=(2, rng.integers(18)))
        pairs = list(zip(tail.tolist(), head.tolist(), strict=True))
        expected = set(map(frozenset, nx.bridges(nx.MultiGraph(pairs))))
        assert bridges(count, tail, head).tolist() == [frozenset(pair) in expected for pair in pairs]


def test_the_page_of_a_large_network_is_small(tmp_path):
    net, _ = ladder(2600, vmin_pu=0.9999)
    rd.save_report(rd.evaluate(net), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "the worst 1,000 of each kind" in page
    assert len(page) < 1e6
    assert max(base64.b64decode(image).count(b"<path") for image in re.findall(r'base64,([^"]*)', page)) < 100
