"""`compare`: equal terms, honest rows."""

import numpy as np
import oracles
import pytest

import radialis as rd
from radialis.network import mask_of
from radialis.studies.compare import compare

BRIEF = {"khalil": {"particles": 4, "iterations": 2}}


def test_rows_hold_each_methods_own_answer_and_the_best_bound():
    net = oracles.random_network(4, [], n=12, loops=4)
    optimum, initial = oracles.best_of(net).loss_kw, oracles.power_flow(net, net.closed).loss_kw
    table = compare(net, ["montoya", "anneal", "morton"]).set_index("method")
    assert list(table.index) == ["montoya", "anneal", "morton"]
    assert list(table.status) == ["feasible", "feasible", "optimal"]
    for _, row in table.iterrows():
        loss = oracles.power_flow(net, ~mask_of(net, row.open_branches)).loss_kw
        assert [row.loss_kw, row.saving, row.gap] == pytest.approx(
            [loss, 1 - loss / initial, 1 - optimum / loss], abs=1e-6
        )
    assert table.power_flows["montoya"] == 1 and table.estimates["anneal"] > 0
    assert list(table.bound.notna()) == [False, False, True]


def test_a_baseline_may_be_worse_than_the_present_state():
    net = rd.load("case33bw")
    table = compare(net.replace(closed=~mask_of(net, [7, 9, 14, 32, 37])), "montoya")
    assert table.saving[0] < 0 and np.isnan(table.gap[0])


def test_only_stochastic_methods_are_repeated():
    table = compare("case33bw", ["baran", "khalil"], runs=5, seed=3, options=BRIEF).set_index("method")
    runs = [rd.solve("case33bw", "khalil", seed=seed, **BRIEF["khalil"]).loss_kw for seed in range(3, 8)]
    assert list(table.runs) == [1, 5] and min(runs) < max(runs)
    assert list(table.loc["khalil", ["best", "median", "worst"]]) == pytest.approx(sorted(runs)[::2])
    assert list(table.hit_rate) == [1, np.isclose(runs, 139.551, atol=1e-3).mean()]


def test_a_broken_limit_is_no_hit():
    table = compare("case33bw", ["merlin", "anneal"], vmin_pu=0.94).set_index("method")
    assert list(table.status) == ["no_solution", "feasible"] and list(table.hit_rate) == [0, 1]
    assert np.isnan(table.best["merlin"]) and "limits" in table.note["merlin"]


def test_the_spread_is_in_the_objectives_unit():
    table = compare("case16ci", ["anneal", "morton"], objective="voltage")
    assert list(table.best) == pytest.approx([table.bound[1]] * 2) and table.best[0] < 0.1 < table.loss_kw[0]


def test_failures_keep_the_other_rows(monkeypatch):
    monkeypatch.setattr("radialis.heuristics.merlin.meshed_flows", lambda job: 1 / 0)
    table = compare("case136ma", ["morton", "merlin", "baran"])
    assert list(table.status) == ["error", "error", "feasible"]
    assert "max_trees" in table.note[0] and "ZeroDivisionError" in table.note[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["barren"]}, "Did you mean 'baran'"),
        ({"methods": []}, "at least one"),
        ({"runs": 0}, "runs"),
        ({"seed": -1}, "seed"),
        ({"time_limit": -1}, "time limit"),
        ({"objective": "cost"}, "objective"),
        ({"options": {"jakus": {}}}, "jakus"),
        ({"options": {"baran": {"objective": "voltage"}}}, "no option 'objective'"),
        ({"options": {"baran": 2}}, "options must map"),
    ],
)
def test_bad_input_is_raised_not_tabled(arguments, message):
    with pytest.raises(rd.InputError, match=message):
        compare("case16ci", **{"methods": ["baran"]} | arguments)
