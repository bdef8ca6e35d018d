"""The random searches against enumeration, and every search on awkward networks."""

import functools

import numpy as np
import oracles
import pytest

import radialis as rd
from radialis.clock import Deadline
from radialis.heuristics.enumeration import radial_configurations
from radialis.heuristics.starts import Best
from radialis.instances.bundled import NAMES
from radialis.job import Job
from radialis.metaheuristics.recombine import recombine
from radialis.network import branches_where, mask_of
from radialis.powerflow import evaluator_for

BRIEF = {"anneal": {"effort": 0.2}, "jakus": {"population": 8, "generations": 4}, "khalil": {"iterations": 3}}
SEARCHES = ("merlin", "baran", "salkuti", "montoya", "morton", *BRIEF)
BEST_KW = {
    "case16ci": 285.722, "case33bw": 139.551, "case69": 99.619, "case70da": 301.645,
    "case118zh": 869.730, "case136ma": 280.193,
}  # fmt: skip


@functools.cache
def enumerated(seed):
    net = oracles.random_network(100 + seed)
    return net, oracles.solutions(net)


@pytest.mark.parametrize("seed", range(24))
def test_anneal_finds_the_optimum_of_random_networks(seed):
    net, solutions = enumerated(seed)
    result = rd.solve(net, "anneal", seed=seed, keep_present=False)
    losses = [found.loss_kw for found in solutions if found.feasible]
    assert result.status == ("feasible" if losses else "no_solution") and result.radial
    if losses:
        assert result.loss_kw == pytest.approx(min(losses), rel=1e-6)


@pytest.mark.parametrize("method", BRIEF)
@pytest.mark.parametrize("seed", range(12))
def test_answers_are_trees_with_their_true_loss(method, seed):
    net, solutions = enumerated(seed)
    for time_limit in (0, None):
        result = rd.solve(net, method, time_limit=time_limit, keep_present=False, **BRIEF[method])
        (found,) = (found for found in solutions if found.open_branches == result.open_branches)
        assert result.loss_kw == pytest.approx(found.loss_kw, rel=1e-6)


@pytest.mark.parametrize("case", BEST_KW)
def test_anneal_reaches_the_best_known_loss(case):
    losses = [rd.solve(case, "anneal", seed=seed).loss_kw for seed in range(3)]
    assert losses == pytest.approx([BEST_KW[case]] * 3, abs=1e-3)


def test_anneal_on_meshed_cases_with_regulating_generators():
    assert rd.solve("case14", "anneal", limits=False).loss_kw == pytest.approx(16_230.34, abs=0.01)
    assert rd.solve("case118", "anneal", limits=False).loss_kw <= 160_684


def rated_33():
    net = rd.load("case33bw")
    limit = np.where(np.array(net.branch_ids) == 18, 0.9 * abs(rd.solve(net, "baran")._flow.current), np.inf)
    return net.replace(imax_from_pu=limit, imax_to_pu=limit)


@pytest.mark.parametrize(
    "problem",
    [{"vmin_pu": 0.94}, {"net": rated_33}, {"max_operations": 2}, {"max_operations": 5},
     {"objective": "voltage"}, {"objective": "balance"}, {"objective": "loss=0.2,voltage=0.8"}],
    ids=["vmin", "rating", "2 operations", "5 operations", "voltage", "balance", "mix"],
)  # fmt: skip
def test_anneal_matches_enumeration_under_limits_and_other_objectives(problem):
    problem = problem | {"net": problem["net"]() if "net" in problem else "case33bw"}
    found, exact = rd.solve(method="anneal", **problem), rd.solve(method="morton", **problem)
    assert exact.status == "optimal" and exact.loss_kw > 139.56  # so the change to the problem matters
    assert found.status == "feasible"
    assert found.objective_value == pytest.approx(exact.objective_value, rel=1e-7)


def test_anneal_returns_the_least_violation_when_nothing_is_feasible():
    net = rd.load("case16ci").with_limits(vmin_pu=0.995)
    evaluator = evaluator_for(net)
    least = min(evaluator.score_batch(trees)[:, 0].min() for trees in radial_configurations(net))
    result = rd.solve(net, "anneal")
    assert result.status == "no_solution" and least > 0
    assert evaluator.score(result._closed).violation == pytest.approx(least)


def test_recombination_takes_the_better_half_of_each_tree():
    ring = [(0, 1, 0.01, 0.01), (1, 2, 0.01, 0.01), (2, 0, 0.05, 0.01)]
    net = oracles.network(ring + [(i and i + 2, j and j + 2, r, x) for i, j, r, x in ring], [0] + [0.1] * 4)
    job = Job(evaluator_for(net), Deadline(None))
    best = Best(job, [~mask_of(net, [3, 4])])
    recombine(job, best, ~mask_of(net, [1, 6]))
    assert branches_where(net, ~best.closed) == oracles.best_of(net).open_branches == [3, 6]


def test_jakus_reaches_the_33_bus_optimum():
    losses = [rd.solve("case33bw", "jakus", seed=seed).loss_kw for seed in range(5)]
    assert losses == pytest.approx([139.551] * 5, abs=1e-3)


@pytest.mark.parametrize(
    ("method", "options"), [("jakus", {"exchanged": 0}), ("khalil", {}), ("khalil", {"selection": "absolute"})]
)
def test_populations_improve_on_their_first_generation(method, options):
    length = "generations" if method == "jakus" else "iterations"
    first, last = (rd.solve("case33bw", method, **options, **{length: n}) for n in (0, 100))
    assert last.loss_kw < first.loss_kw
    assert last.loss_kw < (182.76 if "selection" in options else 1.01 * 139.551)  # DNRlib: 182.76
    assert last.history.incumbent.is_monotonic_decreasing and last.history.power_flows.is_monotonic_increasing
    assert last.history.incumbent.iloc[-1] == pytest.approx(last.loss_kw)


@pytest.mark.parametrize("method", ["jakus", "khalil"])
@pytest.mark.parametrize("case", NAMES)
def test_populations_run_on_every_bundled_case(method, case):
    result = rd.solve(case, method, limits=False, keep_present=False, **BRIEF[method])
    assert result.radial and result.status == "feasible"


@pytest.mark.parametrize("method", BRIEF)
def test_a_start_is_never_lost(method):
    optimum = [23, 26, 34, 39, 42, 51, 58, 71, 74, 95, 97, 109, 122, 129, 130]
    for time_limit in (0, None):
        starts = ["montoya", optimum]
        result = rd.solve("case118zh", method, warm_start=starts, time_limit=time_limit, **BRIEF[method])
        assert result.loss_kw == pytest.approx(869.730, abs=1e-3)


@pytest.mark.parametrize("method", BRIEF)
def test_the_seed_alone_decides(method):
    def trail(seed):
        np.random.seed(None)
        result = rd.solve("case118zh", method, seed=seed, time_limit=None, limits=False, **BRIEF[method])
        return result.open_branches, result.power_flows, result.estimates, result.history.incumbent.tolist()

    assert trail(1) == trail(1) != trail(2)


@pytest.mark.parametrize(
    ("method", "option"),
    [("anneal", {"effort": 1e6}), ("jakus", {"generations": 10**9}), ("khalil", {"iterations": 10**9})],
)
def test_a_time_limit_ends_an_endless_plan(method, option):
    assert rd.solve("case33bw", method, time_limit=0.1, **option).status == "feasible"


RING = [(0, 1, 0.01, 0.02), (1, 2, 0.03, 0.01), (2, 3, 0.02, 0.02), (3, 4, 0.01, 0.03), (4, 0, 0.04, 0.02)]
LOADS = [0, 0.1 + 0.05j, 0.3 + 0.1j, 0.2 + 0.1j, 0.1]
AWKWARD = {
    "no loop": lambda: oracles.network(RING[:4], LOADS),
    "no switch": lambda: oracles.network(RING, LOADS, switchable=False),
    "one switch": lambda: oracles.network(RING, LOADS, switchable=np.arange(5) == 2),
    "meshed": lambda: oracles.network(RING, LOADS),
    "all open": lambda: oracles.network(RING, LOADS, closed=False),
    "no load": lambda: oracles.network(RING, [0] * 5),
    "no impedance": lambda: oracles.network([(i, j, 0, 0) for i, j, _, _ in RING], LOADS),
    "two sources": lambda: oracles.network(RING[:4], LOADS, sources={0: 1.0, 4: 1.03}),
}


@pytest.mark.parametrize("method", SEARCHES)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_networks(method, name):
    net = AWKWARD[name]()
    result = rd.solve(net, method, keep_present=False, **BRIEF.get(method, {}))
    losses = {tuple(found.open_branches): found.loss_kw for found in oracles.solutions(net)}
    assert result.loss_kw == pytest.approx(losses[tuple(result.open_branches)], abs=1e-6)
    if method in ("anneal", "morton"):
        assert result.loss_kw == pytest.approx(min(losses.values()), abs=1e-6)


@pytest.mark.parametrize("method", SEARCHES)
def test_a_150_degree_shift_changes_nothing(method):
    net = oracles.random_network(7, ["sources", "taps"], n=12, loops=4)
    side = net.is_source.astype(float)
    shifted = net.replace(shift_deg=150 * (side[net.from_bus] - side[net.to_bus]))
    plain, turned = (rd.solve(n, method, keep_present=False, **BRIEF.get(method, {})) for n in (net, shifted))
    assert turned.open_branches == plain.open_branches and turned.loss_kw == pytest.approx(plain.loss_kw)


@pytest.mark.parametrize("method", SEARCHES)
def test_an_overloaded_network_gets_a_status(method):
    result = rd.solve(oracles.network(RING, 300 * np.array(LOADS)), method, **BRIEF.get(method, {}))
    assert result.status == ("infeasible" if method == "morton" else "no_solution")
    assert result.radial and result.loss_kw is None


@pytest.mark.parametrize(
    ("method", "option"),
    [("anneal", {"effort": -1}), ("anneal", {"effort": float("nan")}), ("jakus", {"population": 1}),
     ("jakus", {"mutation": 2}), ("jakus", {"generations": 1.5}), ("khalil", {"particles": "9"}),
     ("khalil", {"selection": "other"})],
)  # fmt: skip
def test_bad_options_are_named(method, option):
    with pytest.raises(rd.InputError, match=next(iter(option))):
        rd.solve("case16ci", method, **option)


def test_anneal_starts_afresh_where_it_narrowly_misses_the_limits():
    """A long search reaches this upper limit. Without retries, seed 0 ends just over it."""
    net, rng = rd.load("case70da"), np.random.default_rng(0)
    output, at = np.zeros(net.n_buses), rng.choice(np.flatnonzero(~net.is_source), 17, replace=False)
    output[at] = rng.uniform(0.3, 1, len(at))
    net = net.replace(
        load_mw=0.4 * net.load_mw,
        load_mvar=0.4 * net.load_mvar,
        gen_mw=output * 1.6 * net.load_mw.sum() / output.sum(),
        vmax_pu=np.where(net.is_source, 2, 1.077634),
    )
    assert rd.solve(net, "anneal").status == "feasible"
