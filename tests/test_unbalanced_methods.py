"""Searches, proofs and the model on unbalanced feeders, with enumeration in OpenDSS as the oracle."""

import itertools
import math

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from feeders import CENTRE_TAP, REGULATED_RING, RING, Oracle, random_feeder, write_feeder

import radialis as rd
from radialis.clock import Deadline
from radialis.errors import InputError
from radialis.formulations.layout import Choices
from radialis.formulations.radiality import RADIALITY
from radialis.heuristics.phases import Configurations
from radialis.instances.opendss import child
from radialis.instances.opendss.engine import Engine
from radialis.job import Job
from radialis.network import mask_of
from radialis.network.model import circuit_of, with_circuit
from radialis.network.wires import wires_of
from radialis.powerflow import evaluator_for
from radialis.proof import unbalanced
from radialis.proof.infeasibility import Intervals
from radialis.proof.provers import Enumeration, Formulation, SolverSettings

pytest.importorskip("dss")

# Bus c can take phase 1 from d, and phases 2 and 3 from e. That is the best, and it is no tree of buses.
SPLIT = (
    RING.replace("New Line.tie bus1=c bus2=d", "New Line.tie phases=1 bus1=c.1 bus2=d.1")
    + "New Line.se bus1=s bus2=e linecode=p3 length=1 units=km\n"
    + "New Line.tie23 phases=2 bus1=c.2.3 bus2=e.2.3 switch=yes enabled=no\n"
)
DELTA = """\
New Transformer.dd phases=3 buses=[c f] conns=[delta delta] kvs=[12.47 .48] kvas=[500 500] xhl=3
New Load.f bus1=f.1.2 phases=1 conn=delta kv=.48 kw=90 kvar=30
New Transformer.dy phases=3 buses=[b g] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500] xhl=3
New Load.g bus1=g.1 phases=1 kv=.277 kw=60 kvar=30
"""


@pytest.fixture
def feeder(tmp_path, monkeypatch):
    monkeypatch.setattr(child, "with_engine", lambda task, *arguments: task(Engine(), *arguments))

    def make(body):
        path = write_feeder(tmp_path, body)
        return rd.load(path), Oracle(path)

    return make


def closed_in(result):
    return ~mask_of(result.network, result.open_branches)


def with_partial_ties(seed):
    """A random feeder with three more ties, of one or two phases."""
    rng, body = np.random.default_rng(seed), random_feeder(seed, 7, 1)
    for k, phases in enumerate((".1", ".2.3", rng.choice([".1", ".2", ".2.3"]))):
        one, other = (f"b{i}{phases}" for i in (k + 1, rng.integers(4, 7)))
        body += f"New Line.part{k} phases={len(phases) // 2} bus1={one} bus2={other} switch=yes enabled=no\n"
    return body


def radial_by_conductor(net):
    """Every switch state whose lines make a tree of the nodes, by trying them all."""
    circuit, free = circuit_of(net), np.flatnonzero(net.switchable)
    lines = [e for e in circuit.elements if e.kind == "line"]
    source = next(e for e in circuit.elements if e.kind == "vsource")
    for states in itertools.product((False, True), repeat=len(free)):
        closed = net.closed.copy()
        closed[free] = states
        edges = [("source", node) for node in source.nodes[0]]
        edges += [tuple(pair) for line in lines if closed[line.branch] for pair in line.nodes.T]
        if len(edges) == len(circuit.node_bus) and nx.is_tree(graph := nx.MultiGraph(edges)):
            assert len(graph) == len(edges) + 1
            yield closed


@pytest.mark.parametrize("seed", range(4))
def test_methods_agree_with_enumeration_in_opendss(feeder, seed):
    net, oracle = feeder(random_feeder(seed, 12, 3))
    least_kw = oracle.enumerate(net)[0][0]
    for method, options in {
        "auto": {},
        "morton": {},
        "anneal": {},
        "jakus": {"generations": 10},
        "khalil": {"iterations": 20},
        "baran": {},
    }.items():
        result = rd.solve(net, method, limits=False, **options)
        assert result.loss_kw == pytest.approx(oracle.solve(net, closed_in(result)).loss_kw, rel=1e-4)
        assert result.loss_kw == pytest.approx(least_kw, rel=0.05 if method in ("baran", "khalil") else 1e-4)
        assert (result.status == "optimal") == (method in ("auto", "morton"))


@pytest.mark.parametrize("seed", range(4))
def test_enumeration_covers_what_is_radial_for_each_conductor(feeder, seed):
    net, _ = feeder(with_partial_ties(seed))
    every = list(radial_by_conductor(net))
    assert len({closed.sum() for closed in every}) > 1
    for cap in (math.inf, 0, 2, 3, 5):
        expected = sorted(c.tobytes() for c in every if (c != net.closed).sum() <= cap)
        found = Configurations(net, wires_of(net), net.switchable, net.closed, cap)
        assert sorted(row.tobytes() for rows in found.batches(7, Deadline(None)) for row in rows) == expected
        assert found.count(1e6, Deadline(None)) == len(expected)


def test_the_best_need_not_be_a_tree_of_buses(feeder):
    net, oracle = feeder(SPLIT)
    result = rd.solve(net, limits=False)
    state = oracle.solve(net, closed_in(result))
    assert (result.status, result.open_branches) == ("optimal", ["line.sw"])
    assert state.live == oracle.present.live
    assert result.loss_kw == pytest.approx(state.loss_kw, rel=1e-4)


@pytest.mark.parametrize("method", ["anneal", "baran", "jakus", "khalil", "lindist3flow"])
def test_no_method_leaves_a_phase_dead(feeder, method):
    net, oracle = feeder(with_partial_ties(1))
    options = {"jakus": {"generations": 5}, "khalil": {"iterations": 5}}.get(method, {})
    result = rd.solve(net, method, limits=False, keep_present=False, **options)
    assert result.status == "feasible"
    assert oracle.solve(net, closed_in(result)).live == oracle.present.live


def test_a_conductor_that_is_dead_now_but_could_carry_supply_withholds_the_proof(feeder):
    body = RING + (
        "New Line.sx phases=1 bus1=s.1 bus2=x.1 linecode=p1\nNew Load.x bus1=x.1 phases=1 kv=7.2 kw=10\n"
        "New Line.xb phases=2 bus1=x.1.2 bus2=b.1.2 switch=yes enabled=no\n"
        "New Line.xd phases=2 bus1=x.1.2 bus2=d.1.2 switch=yes enabled=no\n"
    )
    result = rd.solve(feeder(body)[0], limits=False)
    assert (result.status, result.lower_bound_kw) == ("feasible", None)
    assert any("line.xb, line.xd could pass supply" in note for note in result.warnings)


@pytest.mark.parametrize("method", ["auto", "anneal", "lindist3flow"])
def test_a_cap_on_operations(feeder, method):
    net, oracle = feeder(random_feeder(3, 12, 3))
    ranked = oracle.enumerate(net)
    assert (ranked[0][1] != net.closed).sum() > 2
    least_kw = next(loss for loss, closed in ranked if (closed != net.closed).sum() <= 2)
    result = rd.solve(net, method, limits=False, max_operations=2)
    assert len(result.operations) == 2
    assert result.loss_kw == pytest.approx(least_kw, rel=0.01 if method == "lindist3flow" else 1e-4)


def test_limits_that_bind_and_limits_that_nothing_meets(feeder):
    net, oracle = feeder(random_feeder(10, 12, 3))
    rows = [
        (loss, min(map(abs, oracle.solve(net, closed).voltages.values())) / (12470 / 3**0.5))
        for loss, closed in oracle.enumerate(net)
    ]
    highest = max(vmin for _, vmin in rows)
    floor = (rows[0][1] + highest) / 2
    assert floor > rows[0][1] + 1e-5
    for method in ("auto", "anneal"):
        result = rd.solve(net, method, limits=False, vmin_pu=floor)
        assert result.loss_kw == pytest.approx(next(loss for loss, vmin in rows if vmin >= floor), rel=1e-4)
    assert rd.solve(net, limits=False, vmin_pu=highest + 1e-3).status == "infeasible"


def test_circuits_with_their_own_sources_are_enumerated_one_at_a_time(feeder):
    twin = random_feeder(1, 8, 2)
    for name in ("Line.", "Load.", "Capacitor.", "Generator.", "bus1=", "bus2="):
        twin = twin.replace(name, name + "z")
    net, oracle = feeder(
        random_feeder(0, 8, 2) + twin + "New Vsource.z bus1=zs basekv=12.47 MVAsc3=400 MVAsc1=420\n"
    )
    apart, together = (rd.solve(net, "morton", limits=False, max_operations=cap) for cap in (None, 99))
    assert apart.status == together.status == "optimal"
    assert apart.open_branches == together.open_branches
    assert apart.power_flows < together.power_flows / 2
    assert apart.loss_kw == pytest.approx(oracle.solve(net, closed_in(apart)).loss_kw, rel=1e-4)


def test_too_many_configurations_get_no_bound(feeder, monkeypatch):
    net, _ = feeder(random_feeder(0, 12, 3))
    monkeypatch.setattr(unbalanced, "FEW", 2)
    assert rd.solve(net, limits=False).status == "optimal"
    monkeypatch.setattr(unbalanced, "MOST_FLOWS", 2)
    result = rd.solve(net, limits=False)
    assert (result.status, result.lower_bound_kw) == ("feasible", None)
    assert any("too many configurations" in note for note in result.warnings)
    with pytest.raises(InputError, match="more than the 2 radial"):
        rd.solve(net, "morton", max_trees=2)


def test_no_balanced_prover_supports_an_unbalanced_job(feeder):
    job = Job(evaluator_for(feeder(RING)[0]), Deadline(None))
    models = [
        Formulation(Choices(name), SolverSettings()) for name in ("socp", "milp", "chains", "lindist3flow")
    ]
    assert not any(prover.supports(job) for prover in (Enumeration(), Intervals(), *models))


def test_a_balanced_circuit_has_the_balanced_answer(feeder):
    """The IEEE 33-bus feeder, whose least loss is published."""
    case = rd.load("case33bw")
    ohms, body = (
        case.base_kv[0] ** 2 / case.base_mva,
        "Edit Vsource.source bus1=n0 basekv=12.66 pu=1 MVAsc3=1e9 MVAsc1=1e9\n",
    )
    for k, (i, j) in enumerate(zip(case.from_bus, case.to_bus, strict=True)):
        r, x = case.r_pu[k] * ohms, case.x_pu[k] * ohms
        body += f"New Line.{k} bus1=n{i} bus2=n{j} switch=yes r1={r} r0={r} x1={x} x0={x} c1=0 c0=0 length=1 "
        body += f"enabled={case.closed[k]}\n"
    for i in range(1, case.n_buses):
        body += f"New Load.{i} bus1=n{i} kv=12.66 kw={1e3 * case.load_mw[i]} kvar={1e3 * case.load_mvar[i]} "
        body += "vminpu=.7\n"
    net, _ = feeder(body)
    ours, balanced = (rd.solve(one, "anneal", limits=False) for one in (net, case))
    assert ours.loss_kw == pytest.approx(139.551, abs=2e-3)
    assert ours.open_branches == [f"line.{k}" for k in np.flatnonzero(~closed_in(balanced))]


@pytest.mark.parametrize("body", [RING + CENTRE_TAP + DELTA, REGULATED_RING, random_feeder(2)], ids=range(3))
def test_the_model_is_near_the_power_flow_and_the_optimum(feeder, body):
    net, oracle = feeder(body)
    model = rd.formulations.build(net, "lindist3flow", limits=False)
    result = rd.solve_model(model, "highs")
    assert (result.status, result.lower_bound_kw, result.method) == ("feasible", None, "lindist3flow")
    assert result.to_open
    assert result.loss_kw == pytest.approx(oracle.enumerate(net)[0][0], rel=0.005)
    assert pyo.value(model.loss_kw) == pytest.approx(result.loss_kw, rel=0.05)
    volts, circuit = oracle.solve(net, closed_in(result)).voltages, circuit_of(net)
    for bus, number, base_v in zip(circuit.node_bus, circuit.node_number, circuit.node_base_v, strict=True):
        node = f"{net.bus_ids[bus]}.{number}"
        assert model.v[node].value ** 0.5 == pytest.approx(abs(volts[node]) / base_v, abs=5e-3)


@pytest.mark.parametrize("radiality", RADIALITY)
def test_the_model_takes_every_radiality(feeder, radiality):
    result = rd.solve(feeder(RING)[0], "lindist3flow", radiality=radiality, limits=False, solver="highs")
    assert result.open_branches == ["line.sw"]


def test_the_model_keeps_a_users_rules(feeder):
    net, oracle = feeder(random_feeder(2))
    ranked = oracle.enumerate(net)
    kept = int(np.flatnonzero(net.closed & ~ranked[0][1])[0])
    model = rd.formulations.build(net, "lindist3flow", limits=False)
    model.rule = pyo.Constraint(expr=model.closed[net.branch_ids[kept]] == 1)
    result = rd.solve_model(model)
    assert closed_in(result)[kept]
    assert result.loss_kw == pytest.approx(next(loss for loss, closed in ranked if closed[kept]), rel=0.01)

    model = rd.formulations.build(feeder(RING)[0], "lindist3flow", limits=False)
    model.low = pyo.Constraint(expr=model.v["c.2"] <= 1.0)
    assert rd.solve_model(model).open_branches == ["line.tie"]


def test_models_refuse_the_other_kind_of_network(feeder):
    net, _ = feeder(RING)
    for name in ("qp", "socp", "milp", "minlp", "chains"):
        for attempt in (rd.formulations.build, rd.solve):
            with pytest.raises(InputError, match=f"{name} .*unbalanced"):
                attempt(net, name)
    for attempt in (rd.formulations.build, rd.solve):
        with pytest.raises(InputError, match=r"lindist3flow .*unbalanced"):
            attempt(with_circuit(net, None), "lindist3flow")


def test_a_winding_between_phases_on_a_loop_withholds_the_proof(feeder):
    body = RING + (
        "New Transformer.ll phases=1 buses=[a.1.2 x.1.0] kvs=[12.47 7.2] kvas=[500 500] xhl=2\n"
        "New Line.xd phases=1 bus1=x.1 bus2=d.1 switch=yes enabled=no\n"
    )
    result = rd.solve(feeder(body)[0], limits=False)
    assert (result.status, result.lower_bound_kw) == ("feasible", None)
    assert any("transformer.ll could supply one phase from another" in note for note in result.warnings)


@pytest.mark.parametrize("method", ["auto", "anneal", "baran", "morton", "jakus", "khalil", "lindist3flow"])
def test_a_meshed_present_state_and_a_start_that_is_no_tree_of_buses(feeder, method):
    options = {"jakus": {"generations": 2}, "khalil": {"iterations": 2}}.get(method, {})
    meshed, _ = feeder(RING.replace("Open Line.tie term=2\n", ""))
    assert rd.solve(meshed, method, limits=False, **options).open_branches == ["line.sw"]
    options |= {} if method == "morton" else {"warm_start": ["line.sw"]}
    assert rd.solve(feeder(SPLIT)[0], method, limits=False, **options).radial


def test_the_model_itself_holds_the_ratings(feeder):
    net, _ = feeder(RING + "Edit Line.sd normamps=60\n")
    assert rd.solve(net, "lindist3flow", limits=False).open_branches == ["line.sw"]
    result = rd.solve(net, "lindist3flow", keep_present=False)
    assert (result.open_branches, result.power_flows) == (["line.tie"], 1)  # no tree had to be cut off
