"""`site` and `hosting`, against published values, enumeration and the independent power flow."""

import itertools
import json

import numpy as np
import oracles
import pytest
from test_dispatch import job_of, reference
from typer.testing import CliRunner

import radialis as rd
from radialis.cli import app
from radialis.controls import Injection
from radialis.heuristics.dispatch import dispatch


def with_generation(net, sizes_kw):
    return net.replace(gen_mw=net.gen_mw + [sizes_kw.get(bus, 0) / 1000 for bus in net.bus_ids])


def closed_of(net, opened):
    return ~np.isin(net.branch_ids, opened)


@pytest.mark.parametrize(
    ("switching", "loss_kw", "buses"), [(True, 50.718, [7, 17, 25]), (False, 71.457, [14, 24, 30])]
)
def test_three_generators_on_case33bw(switching, loss_kw, buses, monkeypatch):
    monkeypatch.setattr("radialis.studies.sizing.LEAST_SOLVE_S", np.inf)  # the search alone
    monkeypatch.setattr("radialis.metaheuristics.placement.MOST_RESTARTS", 30)
    net = rd.load("case33bw")
    result = rd.site(net, generators=3, switching=switching)
    sizes = {row["bus"]: row["p_kw"] for row in result.settings}
    assert (list(sizes), result.loss_kw) == (buses, pytest.approx(loss_kw, abs=1e-3))
    checked = oracles.power_flow(with_generation(net, sizes), closed_of(net, result.open_branches))
    assert checked.loss_kw == pytest.approx(result.loss_kw)
    assert result.status == "feasible" and "3715 kW" in result.warnings[0]


@pytest.mark.parametrize(("seed", "features"), [(0, ()), (1, ("generation", "limits")), (2, ("charging",))])
def test_generators_equal_enumeration(seed, features):
    net = oracles.random_network(seed, features, n=6, loops=1)
    result, found = rd.site(net, generators=2, max_kw=250), []
    for closed, pair in itertools.product(
        oracles.radial_configurations(net), itertools.combinations(range(1, 6), 2)
    ):
        job = job_of(net, [Injection(str(bus), bus, (0, 250)) for bus in pair])
        found.append((dispatch(job, closed)[1], job.controls, closed))
    _, panel, closed = min(found, key=lambda each: each[0])
    assert result.status == "optimal"
    assert result.loss_kw == pytest.approx(reference(panel, closed, panel.high / 2), rel=1e-4)


def test_capacitors_equal_enumeration():
    net = oracles.random_network(4, (), n=6, loops=1)
    result = rd.site(net, capacitors=1, max_kvar=300, step_kvar=100)
    best = min(
        oracles.best_of(net.replace(shunt_pu=0.1j * step * np.eye(6)[bus])).loss_kw
        for bus, step in itertools.product(range(1, 6), range(4))
    )
    assert (result.status, result.loss_kw) == ("optimal", pytest.approx(best))


def test_a_unit_of_no_use_is_left_out():
    net = oracles.network([(0, 1, 0.01, 0.01), (0, 2, 0, 0)], [0, 0.5 + 0.2j, 0.3])
    result = rd.site(net, generators=2)
    assert [row["bus"] for row in result.settings] == [1]
    assert any("Only 1 of the 2" in note for note in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Say how many"),
        ({"generators": 1, "capacitors": 1}, "Say how many"),
        ({"generators": -1}, "generators must be"),
        ({"generators": 1, "candidates": [99]}, "Unknown bus 99"),
        ({"generators": 1, "candidates": [1]}, "is a source"),
        ({"generators": 1, "max_kw": 0}, "max_kw must be"),
        ({"generators": 1, "min_power_factor": 2}, "min_power_factor must be"),
        ({"generators": 1, "step_kvar": 50}, "does not apply to generators"),
        ({"capacitors": 1, "max_kvar": 100, "step_kvar": 300}, "step_kvar must be"),
    ],
)
def test_site_names_a_wrong_option(options, message):
    with pytest.raises(rd.InputError, match=message):
        rd.site("case33bw", **options)


def test_hosting_at_the_end_of_case33bw(monkeypatch):
    monkeypatch.setattr("radialis.studies.sizing.LEAST_SOLVE_S", np.inf)
    monkeypatch.setattr("radialis.metaheuristics.joint.PATIENCE", 5)
    net = rd.load("case33bw").with_limits(vmin_pu=0.9, vmax_pu=1.05)
    table = rd.hosting(net, 18)
    assert table.hosting_kw.tolist() == pytest.approx([2085.55, 8264.0], abs=0.1)
    assert table.limit.tolist() == ["vmax at bus 18"] * 2
    assert table.holds_when_off.tolist() == [True, False]
    assert table.status.tolist() == ["feasible"] * 2
    for row in table.itertuples():
        assert oracles.power_flow(
            with_generation(net, {18: row.hosting_kw}), closed_of(net, row.open_branches)
        ).feasible


@pytest.mark.parametrize(("seed", "rating"), [(0, np.inf), (1, 1.0)])
def test_hosting_equals_bisection_on_every_tree(seed, rating):
    net = oracles.random_network(seed, (), n=6, loops=1)
    net = net.replace(vmin_pu=0.9, vmax_pu=1.03, imax_from_pu=rating, imax_to_pu=rating)

    def most_kw(closed):
        low, high = 0.0, 8000.0
        for _ in range(20):
            flow = oracles.power_flow(with_generation(net, {5: (middle := (low + high) / 2)}), closed)
            low, high = (middle, high) if flow and flow.feasible else (low, middle)
        return low

    table = rd.hosting(net, 5, max_kw=8000)
    expected = [most_kw(net.closed), max(map(most_kw, oracles.radial_configurations(net)))]
    assert table.hosting_kw.tolist() == pytest.approx(expected, rel=1e-4)
    assert table.status.tolist() == ["optimal"] * 2


def test_hosting_where_no_limit_binds_or_one_is_broken():
    net = oracles.network([(0, 1, 0.1, 0.1), (0, 2, 0.1, 0.1)], [0, 0, 0.5])
    capped = rd.hosting(net, 1, max_kw=100, switching=False).iloc[0]
    assert (capped.hosting_kw, capped.status, capped.limit) == (100, "optimal", "max_kw: no limit binds")
    free = rd.hosting(net, 1, switching=False).iloc[0]
    assert free.hosting_kw == pytest.approx(
        1000 / (2 * (np.hypot(0.1, 0.1) - 0.1)), rel=5e-3
    )  # the curve's nose
    assert free.limit.startswith("voltage collapse")
    broken = rd.hosting(net.with_limits(vmin_pu=0.99, vmax_pu=1.05), switching=False)
    assert broken.status[0] == "infeasible" and broken.hosting_kw[1] > 500
    assert np.isnan(broken.hosting_kw[0]) and "bus 2 is at 0.94" in broken.limit[0]
    assert "already breaks" in broken.attrs["warnings"][0]


def test_the_commands(tmp_path):
    run = CliRunner().invoke
    sited = run(
        app, ["site", "case33bw", "--generators", "1", "--candidates", "6,30", "--no-switching", "--json"]
    )
    (row,) = json.loads(sited.stdout)["settings"]
    assert (row["bus"], row["p_kw"]) == (6, pytest.approx(2575, abs=1))
    options = ["--bus", "18", "--max-kw", "50", "--no-switching", "-o", str(tmp_path / "out.csv")]
    assert "no limit binds" in run(app, ["hosting", "case33bw", *options]).stdout
    assert "18,False,50" in (tmp_path / "out.csv").read_text()
