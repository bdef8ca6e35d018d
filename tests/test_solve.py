"""The main job, and the traps that a model of it can fall into."""

import json
import os
import signal

import numpy as np
import pytest
from oracles import best_of, network, power_flow, random_network, rebased

import radialis as rd

EXACT = ("auto", "socp", "milp", "minlp")


@pytest.mark.parametrize(
    ("case", "loss_kw", "open_branches"),
    [
        ("case16ci", 285.722, [7, 8, 16]),
        ("case33bw", 139.551, [7, 9, 14, 32, 37]),
        ("case69", 99.619, None),  # four configurations tie
        ("case70da", 301.645, [30, 39, 45, 51, 66, 70, 71, 76]),
        ("case118zh", 869.730, [23, 26, 34, 39, 42, 51, 58, 71, 74, 95, 97, 109, 122, 129, 130]),
        ("case136ma", 280.193, None),
    ],
)
def test_the_published_optima_are_proven(case, loss_kw, open_branches):
    result = rd.solve(case)
    assert (result.status, result.radial, result.violations) == ("optimal", True, [])
    assert result.loss_kw == pytest.approx(loss_kw, abs=1e-3)
    assert result.loss_kw * (1 - 1e-4) <= result.lower_bound_kw <= result.loss_kw
    assert open_branches in (None, result.open_branches)


def test_ieee_14_is_proven_although_half_its_trees_have_no_power_flow():
    result = rd.solve("case14", limits=False)
    assert (result.status, result.open_branches) == ("optimal", [5, 6, 7, 8, 16, 17, 19])
    assert result.loss_kw == pytest.approx(16_230.34, abs=0.01)


@pytest.mark.parametrize("seed", range(50))
def test_solve_equals_exhaustive_enumeration(seed):
    net = random_network(seed)
    best, result = best_of(net), rd.solve(rebased(net, (0.01, 1.0, 100.0)[seed % 3]))
    if best is None:
        assert (result.status, result.lower_bound_kw) == ("infeasible", None)
        assert result.violations
    else:
        assert result.status == "optimal"
        assert result.loss_kw == pytest.approx(best.loss_kw, rel=1e-4)
        assert result.lower_bound_kw <= best.loss_kw * (1 + 1e-7)
        assert power_flow(net, result.branches["closed"].to_numpy()).feasible


@pytest.mark.parametrize("method", EXACT)
class TestTraps:
    """From cold, so that the model itself has to get these right."""

    def solve(self, net, method):
        return rd.solve(net, method, warm_start=False, keep_present=False)

    def test_of_two_parallel_lines_exactly_one_is_closed(self, method):
        result = self.solve(network([(0, 1, 0.02, 0.02), (1, 0, 0.01, 0.01)], [0, 0.5]), method)
        assert (result.status, result.open_branches) == ("optimal", [1])

    def test_two_sources_keep_their_setpoints_and_one_opening(self, method):
        net = network(
            [(i, i + 1, 0.02, 0.02) for i in range(4)], [0, 0.2, 0.2, 0.2, 0], sources={0: 1.0, 4: 1.03}
        )
        result = self.solve(net, method)
        assert (result.status, result.open_branches) == ("optimal", [2])
        assert result.buses["vm_pu"][[0, 4]].tolist() == pytest.approx([1.0, 1.03])

    def test_false_current_does_not_meet_an_upper_voltage_limit(self, method):
        result = self.solve(network([(0, 1, 0.1, 0.1)], [0, -1.0], vmax_pu=1.05), method)
        assert result.status == "infeasible"
        assert [(v["kind"], v["id"]) for v in result.violations] == [("overvoltage", 1)]

    def test_a_tree_that_the_ac_check_rejects_is_cut_off(self, method):
        net = network([(0, 1, 0.055, 0.05), (0, 1, 0.09, 0.5)], [0, -1.0], vmax_pu=1.05, closed=[True, False])
        assert not power_flow(net, net.closed).feasible
        result = self.solve(net, method)
        assert (result.status, result.open_branches) == ("optimal", [1])

    def test_reversed_flows(self, method):
        net = random_network(3, ["generation", "capacitors"])
        result = self.solve(net, method)
        assert (result.branches[["p_from_kw", "q_from_kvar"]] < 0).any().all()
        assert result.loss_kw == pytest.approx(best_of(net).loss_kw, rel=1e-4)

    def test_zero_resistance_and_zero_impedance(self, method):
        net = network([(0, 1, 0, 0), (1, 2, 0, 0.05), (2, 3, 0.02, 0.01), (3, 0, 0.03, 0)], [0, 0.1, 0.2, 0.3])
        result = self.solve(net, method)
        assert result.status == "optimal"
        assert result.loss_kw == pytest.approx(best_of(net).loss_kw, rel=1e-4)

    def test_a_network_without_load_or_loops(self, method):
        result = self.solve(network([(0, 1, 0.01, 0.01)], [0, 0]), method)
        assert (result.status, result.loss_kw, result.gap) == ("optimal", 0, 0)


def test_limits_that_nothing_can_meet_are_proven_so_with_the_least_violation():
    result = rd.solve("case33bw", vmin_pu=0.96)
    assert (result.status, result.lower_bound_kw) == ("infeasible", None)
    assert result.vmin_pu > 0.935
    assert "No radial configuration meets the limits" in result.warnings[-1]


def test_a_binding_voltage_limit_changes_the_answer():
    result = rd.solve("case33bw", vmin_pu=0.94)
    assert (result.status, result.open_branches) == ("optimal", [7, 9, 14, 28, 32])
    assert result.loss_kw == pytest.approx(139.978, abs=1e-3)


def test_thirty_times_the_load():
    net = rd.load("case33bw")
    result = rd.solve(net.replace(load_mw=30 * net.load_mw, load_mvar=30 * net.load_mvar))
    assert (result.status, result.loss_kw) == ("infeasible", None)
    assert "No power-flow solution" in result.warnings[-1]
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize("state", ["meshed", "dark"])
def test_the_present_state_need_not_be_radial(state):
    net = rd.load("case16ci")
    result = rd.solve(net.replace(closed=True if state == "meshed" else net.closed & (np.arange(16) != 3)))
    assert (result.status, result.open_branches) == ("optimal", [7, 8, 16])
    assert any("unsupplied" in warning for warning in result.warnings) == (state == "dark")


def test_an_optimal_present_state_is_left_alone():
    net = rd.load("case69")
    for tie in (55, 58):
        result = rd.solve(net.replace(closed=~np.isin(net.branch_ids, [14, tie, 61, 69, 70])))
        assert (result.status, result.operations) == ("optimal", [])


def test_no_time_still_gives_a_radial_answer_and_claims_nothing():
    result = rd.solve("case136ma", time_limit=0, limits=False)
    assert (result.status, result.radial) == ("feasible", True)
    assert (result.lower_bound_kw or 0) <= 280.193


@pytest.mark.parametrize("method", ["auto", "socp", "milp"])
def test_ctrl_c_returns_the_best_so_far_with_its_bound(method):
    sent = []

    def interrupt(progress):
        if (progress.bound or 0) > 100 and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    result = rd.solve("case118zh", method, on_progress=interrupt)
    assert result.status == "feasible"
    assert 100 < result.lower_bound_kw <= 869.73 <= result.loss_kw + 1e-3
    assert "Interrupted" in result.warnings[-1]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_history_closes_in_from_both_sides():
    history = rd.solve("case70da").history
    assert history["incumbent"].dropna().is_monotonic_decreasing
    assert history["bound"].dropna().is_monotonic_increasing
    assert history["bound"].max() == pytest.approx(history["incumbent"].min(), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sopc"}, "Did you mean 'socp'"),
        ({"method": "merlin", "solver": "scip"}, "merlin has no option 'solver'"),
        ({"method": "socp", "radiality": "tree"}, "Unknown radiality 'tree'"),
        ({"time_limit": -1}, "time limit"),
        ({"gap": float("nan")}, "gap"),
        ({"seed": -1}, "seed"),
        ({"objective": "loss=-1"}, "weight of loss"),
        ({"vmin_pu": 1.0, "vmax_pu": 0.9}, "band is empty"),
        ({"warm_start": [7, 99]}, "Unknown branch 99"),
        ({"max_operations": 1.5}, "max_operations"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(rd.InputError, match=message):
        rd.solve("case16ci", **options)
