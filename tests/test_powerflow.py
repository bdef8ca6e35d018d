import numpy as np
import pytest
from oracles import network, power_flow, radial_configurations, random_network

import radialis as rd
from radialis.network import topology_of
from radialis.powerflow import evaluator_for

EXACT = ("newton", "distflow", "bibc")


@pytest.mark.parametrize(
    ("case", "loss_kw"),
    [
        ("case16ci", 312.777), ("case33bw", 202.677), ("case69", 224.992), ("case70da", 341.427),
        ("case118zh", 1298.092), ("case136ma", 320.364),
    ],
)  # fmt: skip
@pytest.mark.parametrize("method", EXACT)
def test_published_losses(case, loss_kw, method):
    assert rd.evaluate(case, power_flow=method).loss_kw == pytest.approx(loss_kw, abs=1e-3)


@pytest.mark.parametrize(("case", "loss_kw"), [("case14", 13_393.27), ("case118", 132_862.87)])
def test_meshed_cases_with_regulating_generators(case, loss_kw):
    result = rd.evaluate(case)
    assert result.loss_kw == pytest.approx(loss_kw, abs=0.01)
    assert not result.radial
    with pytest.raises(rd.InputError, match=r"regulates its voltage\. Use newton"):
        rd.evaluate(case, power_flow="distflow")


@pytest.mark.parametrize("seed", range(60))
def test_every_exact_method_agrees_with_an_independent_power_flow(seed):
    net = random_network(seed)
    evaluator, tree = evaluator_for(net), next(radial_configurations(net))
    sweepable = topology_of(net).n_fixed_loops == 0 and np.isnan(net.vset_pu[~net.is_source]).all()
    partly_dark = tree & (np.arange(net.n_branches) % 4 != 2)
    for closed, radial in ((tree, True), (partly_dark, True), (np.ones(net.n_branches, bool), False)):
        expected = power_flow(net, closed)
        for method in ("auto", *EXACT) if sweepable and radial else ("auto", "newton"):
            flow = evaluator.flow(closed, method)
            assert flow.voltage == pytest.approx(expected.voltage, abs=1e-7)
            assert flow.score.loss_kw == pytest.approx(expected.loss_kw, rel=1e-6, abs=1e-6)
            assert flow.score.feasible == expected.feasible


@pytest.mark.parametrize("method", EXACT)
def test_agreement_with_pandapower_through_a_shifting_tapped_transformer(method):
    pp = pytest.importorskip("pandapower")
    grid = pp.create_empty_network()
    buses = [pp.create_bus(grid, kv) for kv in (110, 20, 20, 20)]
    pp.create_ext_grid(grid, buses[0], vm_pu=1.02, va_degree=5)
    pp.create_transformer(grid, buses[0], buses[1], "25 MVA 110/20 kV", tap_pos=-2)
    for i, j in ((1, 2), (3, 2)):
        pp.create_line(grid, buses[i], buses[j], 4.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(grid, buses[2], 6.0, 2.0)
    pp.create_sgen(grid, buses[3], 3.0, -0.5)
    pp.create_shunt(grid, buses[3], -1.0, 0.01)
    pp.runpp(grid, numba=False)
    result = rd.evaluate(grid, power_flow=method)
    assert result.buses["vm_pu"].tolist() == pytest.approx(grid.res_bus["vm_pu"].tolist(), abs=1e-6)
    assert result.buses["va_deg"].tolist() == pytest.approx(grid.res_bus["va_degree"].tolist(), abs=1e-4)
    assert result.branches["loss_kw"].sum() == pytest.approx(result.loss_kw)
    assert result.branches.loc["line:0", "i_from_a"] == pytest.approx(1000 * grid.res_line["i_from_ka"][0])


def test_simplified_distflow_is_an_estimate_beside_the_ac_figures():
    net = network([(0, 1, 0.02, 0.01), (1, 2, 0.03, 0.02)], [0, 0.2 + 0.1j, 0.3 + 0.1j])
    result = rd.evaluate(net, power_flow="simplified")
    assert result.model_objective == pytest.approx(1000 * (0.02 * (0.5**2 + 0.2**2) + 0.03 * (0.3**2 + 0.1**2)))
    assert result.buses["vm_estimate_pu"][2] ** 2 == pytest.approx(1 - 2 * (0.01 + 0.002) - 2 * (0.009 + 0.002))
    assert result.loss_kw == pytest.approx(power_flow(net, net.closed).loss_kw)


@pytest.mark.parametrize("method", ["auto", *EXACT, "simplified"])
def test_thirty_times_the_load_has_no_solution_and_no_nan(method):
    net = rd.load("case33bw")
    result = rd.evaluate(net.replace(load_mw=30 * net.load_mw, load_mvar=30 * net.load_mvar), power_flow=method)
    assert (result.status, result.loss_kw, result.vmin_pu) == ("no_solution", None, None)
    assert "No power-flow solution" in result.warnings[-1]


def test_a_sweep_that_stalls_near_collapse_hands_over_to_newton():
    net = network([(0, 1, 0.1, 0.0)], [0, 2.499])
    assert rd.evaluate(net).vmin_pu == pytest.approx(0.51, abs=1e-6)  # V(1 − V) = 0.2499


def test_an_unsupplied_bus_is_a_violation():
    result = rd.evaluate("case33bw", [17, 33, 34, 35, 36, 37])
    assert (result.status, result.radial) == ("infeasible", False)
    assert [(v["kind"], v["id"]) for v in result.violations] == [("unsupplied", 18)]
    assert not result.buses.loc[18, "supplied"]


def test_one_counter_covers_every_kind_of_call():
    net = rd.load("case33bw")
    evaluator = evaluator_for(net)
    evaluator.score(net.closed)
    evaluator.score_batch(np.tile(net.closed, (5, 1)))
    for method in EXACT:
        evaluator.flow(net.closed, method)
    assert evaluator.power_flows == 9
