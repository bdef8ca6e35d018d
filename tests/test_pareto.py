import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from oracles import random_network, solutions
from typer.testing import CliRunner

import radialis as rd
from radialis.cli import app
from radialis.network import Switch
from radialis.studies import pareto

FEATURES = [
    ["generation", "charging"],
    ["sources", "fixed", "limits"],
    ["capacitors", "taps", "parallel", "limits"],
    ["generation", "charging", "fixed", "sources", "limits"],
    ["zero_loads", "fixed_loop"],
]


@cache
def case(seed):
    """A network, and (loss, lowest voltage, operations) of each admissible configuration."""
    net = random_network(seed, FEATURES[seed % len(FEATURES)], n=9, loops=3)
    counts = np.random.default_rng(seed).choice([1, 1, 2], net.n_branches)
    net = net.replace(switches=[[Switch(f"{k}.{n}", "") for n in range(c)] for k, c in enumerate(counts)])
    found = [s for s in solutions(net) if s.feasible]
    return net, sorted((s.loss_kw, s.vm.min(), int(counts @ (s.closed != net.closed))) for s in found)


def true_front(points, against):
    """Those that no other point equals or beats in both criteria."""
    pairs = sorted({(round(p[0], 7), -round(p[1], 7) if against == "voltage" else p[2]) for p in points})
    return [a for a in pairs if not any(b != a and b[0] <= a[0] and b[1] <= a[1] for b in pairs)]


def check_front(seed, against, **options):
    net, points = case(seed)
    front = rd.pareto(net, against, gap=1e-6, resolution_pu=1e-6, workers=1, **options)
    second = -front["vmin_pu"] if against == "voltage" else front["operations"]
    expected = np.reshape(true_front(points, against), (-1, 2))
    np.testing.assert_allclose(np.column_stack([front["loss_kw"], second]), expected, atol=1e-6)
    assert front.attrs["complete"]
    assert (front["status"] == "optimal").all()
    return front


@pytest.mark.parametrize("against", ["voltage", "operations"])
@pytest.mark.parametrize("seed", [70, 31, 67, 58, 64])
def test_fronts_equal_enumeration(seed, against, monkeypatch):
    check_front(seed, against)
    monkeypatch.setattr(pareto, "ENUMERATED_BUSES", 1)  # so by ε-constraint
    check_front(seed, against)


@pytest.mark.parametrize(("method", "against"), [("socp", "voltage"), ("milp", "operations")])
def test_formulations_trace_the_front(method, against):
    assert len(check_front(70 if against == "voltage" else 58, against, method=method)) > 1


@pytest.mark.parametrize(
    ("seed", "method"), [(70, "auto"), (31, "auto"), (58, "auto"), (67, "socp"), (31, "milp")]
)
def test_operation_caps_equal_enumeration(seed, method):
    net, points = case(seed)
    for cap in range(points[0][2] + 1):
        result = rd.solve(net, method, max_operations=cap, gap=1e-6, warm_start=False)
        best = min((loss for loss, _, operations in points if operations <= cap), default=None)
        if best is None:
            assert result.status == "infeasible"
        else:
            assert (result.status, result.loss_kw) == ("optimal", pytest.approx(best, rel=1e-5))
            assert len(result.operations) <= cap
            assert result.lower_bound_kw <= best * (1 + 1e-6)


def test_the_voltage_floor_keeps_each_buss_own_limit(monkeypatch):
    monkeypatch.setattr(pareto, "ENUMERATED_BUSES", 1)
    net = case(70)[0]
    last = rd.evaluate(net, rd.pareto(net, method="morton")["open_branches"].iloc[-1]).buses["vm_pu"]
    first = rd.solve(net, "morton").buses["vm_pu"]
    bus = (first - last).idxmax()  # whose own floor rules out the front's last point
    net = net.replace(vmin_pu=np.where(last.index == bus, first[bus] - 1e-4, 0))
    front = rd.pareto(net, workers=1)
    assert front["vmin_pu"].max() < last.min()
    assert all(rd.evaluate(net, opened).status == "feasible" for opened in front["open_branches"])
    assert front["loss_kw"].tolist() == pytest.approx(rd.pareto(net, method="morton")["loss_kw"].tolist())


@pytest.mark.parametrize("method", ["jakus", "khalil", "anneal"])
def test_weighted_searches_give_real_points_and_claim_nothing(method):
    net, points = case(70)
    front = rd.pareto(net, method=method, weights=[0, 1], runs=2, workers=1)
    assert [(run["weight"], run["seed"]) for run in front.attrs["searches"]] == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert (set(front["status"]), front.attrs["complete"]) == ({"feasible"}, False)
    assert front["vmin_pu"].is_monotonic_increasing
    for row in front.itertuples():
        assert any(np.allclose((row.loss_kw, row.vmin_pu), point[:2], atol=1e-6) for point in points)


def test_workers_do_not_change_the_front():
    one, two = (rd.pareto("case33bw", method="anneal", weights=[0, 0.9, 1], workers=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert one.attrs == two.attrs


def test_no_time_is_no_proof_and_no_point_is_an_empty_front():
    hurried = rd.pareto("case33bw", "operations", "socp", time_limit=0)
    assert hurried[["operations", "status", "front_complete"]].values.tolist() == [[0, "feasible", False]]
    empty = rd.pareto(case(70)[0], vmin_pu=1.2)
    assert empty.empty
    assert empty.attrs["complete"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "volts"}, "Did you mean 'voltage'"),
        ({"weights": [0.5]}, "weights are for"),
        ({"method": "anneal", "weights": [2]}, "Each weight"),
        ({"runs": 3}, "stochastic"),
        ({"method": "jakus", "solver": "scip"}, "no option 'solver'"),
        ({"resolution_pu": 0}, "resolution_pu"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(rd.InputError, match=message):
        rd.pareto("case33bw", **options)


def test_the_command(tmp_path):
    table = tmp_path / "front.csv"
    done = CliRunner().invoke(
        app, ["pareto", "case33bw", "--against", "operations", "--json", "-o", str(table)]
    )
    rows = json.loads(done.stdout)
    assert done.exit_code == 0
    assert [row["operations"] for row in rows] == pd.read_csv(table)["operations"].tolist() == [8, 6, 4, 2, 0]
    assert (rows[0]["loss_kw"], rows[-1]["loss_kw"]) == pytest.approx((139.55, 202.68), abs=0.01)
