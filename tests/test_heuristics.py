"""The deterministic searches, against enumeration with an independent power flow."""

import functools
import subprocess
import sys

import networkx as nx
import numpy as np
import oracles
import pytest

import radialis as rd
from radialis.clock import Deadline
from radialis.heuristics.enumeration import count_trees, estimated_configurations, radial_configurations
from radialis.heuristics.exchanges import Neighbourhood, descend, exchanged
from radialis.instances.bundled import NAMES
from radialis.job import Job
from radialis.network import mask_of
from radialis.powerflow import evaluator_for

BASELINES = ("merlin", "baran", "salkuti", "montoya")
SEEDS = range(24)


@functools.cache
def enumerated(seed):
    net = oracles.random_network(seed)
    return net, list(oracles.radial_configurations(net)), oracles.solutions(net)


def lossless_cost(net, closed):
    """Σ r·|S|² with the loads as the only flows."""
    incidence = (np.eye(net.n_buses)[net.to_bus] - np.eye(net.n_buses)[net.from_bus])[closed][:, ~net.is_source]
    flow = np.linalg.solve(incidence.T, (net.load_mw + 1j * net.load_mvar)[~net.is_source] / net.base_mva)
    return 1000 * net.base_mva * (net.r_pu[closed] * abs(flow) ** 2).sum()


@pytest.mark.parametrize("seed", SEEDS)
def test_enumeration_lists_each_tree_once(seed):
    net, trees, _ = enumerated(seed)
    listed = np.concatenate(list(radial_configurations(net, batch=7)))
    assert sorted(row.tobytes() for row in listed) == sorted(tree.tobytes() for tree in trees)
    assert count_trees(net) == len(trees)


@pytest.mark.parametrize(("case", "count"), [("case16ci", 190), ("case33bw", 50_751), ("case69", 407_924)])
def test_tree_counts(case, count):
    assert count_trees(rd.load(case)) == count


def test_incremental_estimates_match_a_fresh_computation():
    net = oracles.random_network(3, ["sources", "parallel", "fixed"], n=12, loops=4)
    trees, costs = map(np.concatenate, zip(*estimated_configurations(evaluator_for(net), 50), strict=True))
    fresh = np.array([lossless_cost(net, closed) for closed in trees])
    assert costs == pytest.approx(fresh - fresh[0], abs=1e-8)


def test_pricing_voltages_sharpens_the_estimates():
    net = rd.load("case33bw")
    closed = ~mask_of(net, [7, 9, 14, 32, 37])
    evaluator, errors = evaluator_for(net), []
    for simplified in (True, False):
        loss = evaluator.score(closed).loss_kw
        moves = Neighbourhood(evaluator, simplified).of(closed, solved=True)
        near = np.flatnonzero(abs(moves.place) == 1)
        true = [oracles.power_flow(net, exchanged(closed, moves.tie[n], moves.opened[n])).loss_kw for n in near]
        errors.append(np.abs(loss + moves.change[near] - true).mean())
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize("seed", SEEDS)
def test_morton_proves_the_optimum(seed):
    net, trees, solutions = enumerated(seed)
    result = rd.solve(net, "morton")
    losses = [found.loss_kw for found in solutions if found.feasible]
    assert result.power_flows == len(trees)
    assert result.status == ("optimal" if losses else "infeasible")
    if losses:
        assert result.loss_kw == result.lower_bound_kw == pytest.approx(min(losses), rel=1e-6)


@pytest.mark.parametrize(
    ("case", "loss_kw", "opened"),
    [("case33bw", 139.551, [7, 9, 14, 32, 37]), ("case14", 16_230.34, [5, 6, 7, 8, 16, 17, 19])],
)
def test_morton_on_benchmarks(case, loss_kw, opened):
    result = rd.solve(case, "morton", limits=False)
    assert (result.status, result.open_branches) == ("optimal", opened)
    assert result.loss_kw == pytest.approx(loss_kw, abs=1e-3)


def test_morton_proves_nothing_by_estimates_or_when_stopped():
    estimated = rd.solve("case33bw", "morton", mode="current")
    assert (estimated.status, estimated.estimates, estimated.power_flows) == ("feasible", 50_751, 1)
    assert estimated.open_branches == [7, 9, 14, 32, 37]
    limited = rd.solve("case33bw", "morton", mode="current", vmin_pu=0.94)
    assert limited.status == "feasible" and limited.vmin_pu >= 0.94 > estimated.vmin_pu
    stopped = rd.solve("case33bw", "morton", time_limit=0)
    assert stopped.lower_bound_kw is None and "Stopped after 1 of 50,751" in stopped.warnings[-1]


def test_morton_refuses_past_its_limit():
    with pytest.raises(rd.InputError, match=r"190 radial configurations.*max_trees"):
        rd.solve("case16ci", "morton", max_trees=189)
    with pytest.raises(rd.InputError, match=r"about \d\.\de\+\d\d radial"):
        rd.solve("case136ma", "morton")
    assert rd.solve("case16ci", "morton", max_trees=190).status == "optimal"
    assert rd.solve("case136ma", "morton", max_trees=float("inf"), time_limit=0).radial


@pytest.mark.parametrize("method", BASELINES)
@pytest.mark.parametrize("seed", SEEDS)
def test_baselines_answer_with_a_tree_and_its_true_loss(method, seed):
    net, _, solutions = enumerated(seed)
    for time_limit in (0, None):
        result = rd.solve(net, method, keep_present=False, time_limit=time_limit)
        (found,) = (found for found in solutions if found.open_branches == result.open_branches)
        assert result.loss_kw == pytest.approx(found.loss_kw, rel=1e-6)
        assert result.status == ("feasible" if found.feasible else "no_solution")


@pytest.mark.parametrize("method", BASELINES)
@pytest.mark.parametrize("case", NAMES)
def test_baselines_run_on_every_bundled_case(method, case):
    result = rd.solve(case, method, limits=False, keep_present=False)
    assert result.radial and result.status == "feasible"


@pytest.mark.parametrize("seed", range(5))
def test_merlin_cuts_the_least_current_each_time(seed):
    net = oracles.random_network(seed, ["sources", "capacitors"], n=12, loops=4)
    closed = np.ones(net.n_branches, bool)
    for _ in range(4):
        for k in np.argsort(oracles.power_flow(net, closed).series_current):
            trial = closed & (np.arange(net.n_branches) != k)
            if closed[k] and nx.is_connected(oracles.graph_of(net, trial)):
                closed = trial
                break
    result = rd.solve(net, "merlin", keep_present=False)
    assert result.open_branches == oracles.power_flow(net, closed).open_branches


@pytest.mark.parametrize("algorithm", ["kruskal", "prim", "boruvka"])
@pytest.mark.parametrize("seed", range(4))
def test_montoya_keeps_the_greatest_currents(algorithm, seed):
    net = oracles.random_network(seed, ["sources", "parallel", "fixed"])
    trees = list(oracles.radial_configurations(net))
    current = oracles.power_flow(net, np.any(trees, axis=0)).series_current
    result = rd.solve(net, "montoya", algorithm=algorithm, keep_present=False)
    assert current[result._closed].sum() == pytest.approx(max(current[tree].sum() for tree in trees))
    assert result.power_flows == 1


def test_montoya_by_power_ignores_reactive_flow():
    triangle = [(0, 1, 0.01, 0.01), (0, 2, 0.01, 0.01), (1, 2, 0.01, 0.01)]
    net = oracles.network(triangle, [0, 0.1 + 1j, -0.1 + 1j])
    assert rd.solve(net, "montoya", weight="current").open_branches == [3]
    assert rd.solve(net, "montoya", weight="power").open_branches != [3]


@pytest.mark.parametrize("method", ["baran", "salkuti"])
def test_exchanges_reach_the_33_bus_optimum_and_take_a_start(method):
    cold = rd.solve("case33bw", method)
    warm = rd.solve("case33bw", method, warm_start=cold)
    assert cold.open_branches == warm.open_branches == [7, 9, 14, 32, 37]
    assert warm.power_flows < cold.power_flows < 50
    assert cold.history.incumbent.iloc[0] == pytest.approx(202.677, abs=1e-3)


def test_baran_leaves_a_start_that_has_no_power_flow_solution():
    ring = [(i, (i + 1) % 8, 0.05, 0.05) for i in range(8)]
    net = oracles.network(ring, [0] + [0.2 + 0.1j] * 7, closed=np.arange(8) < 7)
    assert oracles.power_flow(net, net.closed) is None
    assert rd.solve(net, "baran").loss_kw == pytest.approx(oracles.best_of(net).loss_kw)
    assert "no voltages to follow" in " ".join(rd.solve(net, "salkuti").warnings)


@pytest.mark.parametrize("seed", SEEDS)
def test_descent_ends_where_no_exchange_helps(seed):
    net, trees, solutions = enumerated(seed)
    closed, score = descend(Job(evaluator_for(net), Deadline(None)), trees[-1])
    rivals = [found.loss_kw for found in solutions if found.feasible and (found.closed != closed).sum() <= 2]
    assert score.feasible == bool(rivals)
    if rivals:
        assert score.loss_kw == pytest.approx(min(rivals), rel=1e-6)


@pytest.mark.parametrize(
    ("method", "option"),
    [("montoya", {"algorithm": "x"}), ("montoya", {"weight": 1}), ("morton", {"mode": "dc"}),
     ("morton", {"max_trees": "many"})],
)  # fmt: skip
def test_bad_options_are_named(method, option):
    with pytest.raises(rd.InputError, match=next(iter(option))):
        rd.solve("case16ci", method, **option)


def test_searches_load_no_modelling_library():
    code = (
        "import sys, radialis as rd\n"
        "for method in ('baran', 'jakus', 'anneal'): rd.solve('case16ci', method)\n"
        "print([name for name in ('pyomo', 'pandapower') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
