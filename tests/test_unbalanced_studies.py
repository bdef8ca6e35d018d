"""Answers and studies on unbalanced feeders, with OpenDSS as the oracle."""

import json

import numpy as np
import pytest
from feeders import REGULATED_RING, RING, Oracle, random_feeder, run_script, solved, write_feeder

import radialis as rd
from radialis.errors import InputError
from radialis.instances.opendss import child
from radialis.instances.opendss.engine import Engine
from radialis.network import mask_of

pytest.importorskip("dss")

BASE_V = 12470 / 3**0.5
SHAPED = RING + (
    "New Loadshape.day npts=3 interval=1 mult=[.2 1 1.3] qmult=[.5 1 1]\n"
    "New Loadshape.night npts=3 interval=1 mult=[4 1 .1]\n"
    "New Load.c2 bus1=c.2 phases=1 kv=7.2 kw=200 kvar=50 daily=night\n"
    "Edit Load.c daily=day\n"
)


@pytest.fixture(scope="module", autouse=True)
def in_this_process():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(child, "with_engine", lambda task, *arguments: task(Engine(), *arguments))
        yield


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    path = write_feeder(tmp_path_factory.mktemp("ring"), SHAPED)
    return path, rd.load(path)


def test_the_summary_has_the_three_phase_figures(ring):
    path, net = ring
    result, oracle = rd.solve(net), Oracle(path)
    state = oracle.solve(net, ~mask_of(net, result.open_branches))
    assert (result.status, result.to_open) == ("optimal", ["line.sw"])
    assert result.loss_kw == pytest.approx(state.loss_kw, rel=1e-4)
    assert result.initial_loss_kw == pytest.approx(oracle.present.loss_kw, rel=1e-4)
    source_kw = -oracle.engine.ActiveCircuit.TotalPower[0]
    assert result.load_served_kw == pytest.approx(source_kw - state.loss_kw, rel=1e-4)
    volts = np.array([[state.voltages[f"{bus}.{p}"] for p in (1, 2, 3)] for bus in net.bus_ids])
    lowest = [row["vmin_pu"] for row in result.phase_voltages]
    assert lowest == pytest.approx(np.abs(volts).min(axis=0) / BASE_V, abs=1e-5)
    turns = np.exp(2j * np.pi / 3 * np.arange(3))
    assert result.unbalance == pytest.approx(np.abs(volts @ turns**2 / (volts @ turns)).max(), rel=1e-3)
    assert result.node_voltages.vm_pu["c.2"] == pytest.approx(abs(state.voltages["c.2"]) / BASE_V, abs=1e-5)
    assert json.loads(json.dumps(result.to_dict()))["controls_acting"] is None
    assert all(word in repr(result) for word in ("Phase 3", "Unbalance", "Load served"))


def test_the_answer_is_checked_with_the_regulators_acting(tmp_path):
    path = write_feeder(tmp_path, REGULATED_RING + "New Load.r bus1=r kv=12.47 kw=90 model=2\n")
    result = rd.solve(path, limits=False)
    oracle = Oracle(path)
    frozen = oracle.solve(result.network, ~mask_of(result.network, result.open_branches))
    oracle.engine.Text.Command = "Set ControlMode=static"
    oracle.engine.ActiveCircuit.Solution.SolveSnap()
    assert result.loss_kw == pytest.approx(frozen.loss_kw, rel=1e-4)
    assert result.controls_acting["loss_kw"] == pytest.approx(solved(oracle.engine).loss_kw, rel=1e-4)
    assert result.controls_acting["vmax_pu"] < result.vmax_pu


def test_by_default_no_node_may_get_worse_than_it_is(ring):
    _, net = ring
    present = rd.evaluate(net, vmin_pu=1.019)
    assert present.status == "feasible"
    assert rd.evaluate(net, vmin_pu=1.019, limits="data").status == "infeasible"
    assert rd.solve(net, vmin_pu=1.019).operations == []  # the exchange would lower bus d
    assert rd.evaluate(present.network).warnings == present.warnings


@pytest.mark.parametrize("seed", range(4))
def test_the_answer_is_the_best_that_makes_no_node_or_conductor_worse(tmp_path, seed):
    path = write_feeder(tmp_path, random_feeder(seed), "BatchEdit Line..* normamps=40\n")
    net, oracle = rd.load(path), Oracle(path)

    def excesses(closed):
        state, circuit = oracle.solve(net, closed), oracle.engine.ActiveCircuit
        found = [
            max(1.01 - abs(state.voltages[node]) / BASE_V, 0) for node in sorted(state.live) if node[0] != "s"
        ]
        for branch in net.branch_ids:
            circuit.SetActiveElement(branch)
            found += list(np.maximum(circuit.ActiveCktElement.CurrentsMagAng[::2] / 40 - 1, 0))
        return np.array(found)

    trees, present = oracle.enumerate(net), excesses(net.closed)
    best = next(loss for loss, closed in trees if (excesses(closed) <= present + 1e-6).all())
    result = rd.solve(net, vmin_pu=1.01)
    assert present.any()
    assert (result.status, result.loss_kw) == ("optimal", pytest.approx(best, rel=1e-4))


def test_a_tie_that_leaves_phases_dead_is_not_radial(tmp_path):
    body = RING.replace("bus1=c bus2=d switch=yes", "bus1=c.1 bus2=d.1 phases=1 switch=yes")
    net = rd.load(write_feeder(tmp_path, body))
    result = rd.evaluate(net, ["line.sw"], limits=False)
    assert (result.status, result.radial) == ("infeasible", False)
    assert rd.restore(net, "line.sw", limits=False).unserved_buses == ["c"]


def test_restoration_is_judged_in_three_phases(ring):
    path, net = ring
    result = rd.restore(net, "SW")
    state = Oracle(path).solve(net, ~mask_of(net, result.open_branches))
    assert (result.to_close, result.unserved_kw) == (["line.tie"], 0)
    assert result.loss_kw == pytest.approx(state.loss_kw, rel=1e-4)
    assert (result.proven, result.lower_bound_kw) == (["served"], None)
    assert rd.restore(net, "line.sa").served_kw == 0  # no switch lies between it and the source


def test_a_time_series_follows_the_load_shapes(ring):
    path, net = ring
    engine, expected = run_script(path), []
    engine.Text.Command = "Set Mode=daily Stepsize=1h Number=1 Tolerance=1e-8"
    for _ in range(3):
        engine.Text.Command = "Solve"
        expected.append(solved(engine).loss_kw)
    study = rd.timeseries(net, workers=1)
    assert list(study.steps.query("policy == 'present'").loss_kw) == pytest.approx(expected, rel=1e-4)
    with pytest.raises(InputError, match="multi-period model needs a balanced network"):
        study.build_model()


def test_a_profile_scales_the_circuit(ring):
    path, net = ring
    engine = run_script(path)
    engine.Text.Command = "Set LoadMult=0.5 Tolerance=1e-8"
    engine.Text.Command = "Solve"
    steps = rd.timeseries(net, [0.5], workers=1).steps
    assert steps.loss_kw[0] == pytest.approx(solved(engine).loss_kw, rel=1e-4)


def test_a_checkpoint_tells_phases_apart(ring, tmp_path):
    rd.timeseries(ring[1], [1.0], checkpoint=tmp_path / "kept", workers=1)
    other = write_feeder(tmp_path, SHAPED.replace("bus1=a.1", "bus1=a.2"))
    with pytest.raises(InputError, match="different network"):
        rd.timeseries(other, [1.0], checkpoint=tmp_path / "kept", workers=1)


def test_the_comparison_the_plan_and_the_report(ring, tmp_path):
    path, net = ring
    table, result = rd.compare(net, workers=1), rd.solve(net)
    assert list(table.loss_kw) == pytest.approx([result.loss_kw] * len(table))
    steps = rd.switching_plan(result).steps
    meshed = Oracle(path).solve(net, np.ones(net.n_branches, dtype=bool))
    assert list(steps.loss_kw) == pytest.approx([meshed.loss_kw, result.loss_kw], rel=1e-4)
    assert rd.solve(net, max_operations=1).operations == []
    pytest.importorskip("matplotlib")
    rd.save_report(result, tmp_path / "page.html")
    assert "Voltages by phase" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("Method socp", lambda net: rd.solve(net, "socp")),
        ("Method merlin", lambda net: rd.solve(net, warm_start="merlin")),
        ("Method montoya", lambda net: rd.compare(net, ["baran", "montoya"])),
        ("Method qp", lambda net: rd.timeseries(net, [1.0], method="qp")),
        ("controls", lambda net: rd.solve(net, controls=["taps"])),
        ("pareto", lambda net: rd.pareto(net)),
        ("compare_relaxations", lambda net: rd.compare_relaxations(net)),
        ("site", lambda net: rd.site(net, generators=1)),
        ("hosting", lambda net: rd.hosting(net, "c")),
        ("solver", lambda net: rd.restore(net, "line.sw", solver="scip")),
    ],
)
def test_the_rest_is_refused_by_name(ring, name, call):
    with pytest.raises(InputError, match=f"{name}.* needs a balanced network"):
        call(ring[1])


def test_names_take_any_letter_case_and_a_graph_is_called_an_equivalent(ring):
    result = rd.evaluate(ring[1], ["Line.SW"])
    assert result.open_branches == ["line.sw"]
    with pytest.warns(UserWarning, match="balanced equivalent"):
        result.to_networkx()
