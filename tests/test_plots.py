"""The pictures show the right things in the right places. benchmarks/pictures.py draws some to look at."""

import io
import itertools
import subprocess
import sys

import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import radialis as rd
from radialis.report import positions
from radialis.report.rows import arrange

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

OPTIMUM = [7, 9, 14, 32, 37]


def drawn(plot, subject, **options):
    ax = Figure(layout="constrained").add_subplot()
    assert plot(subject, ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="svg")
    return ax


def series(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def bus_colours(ax):
    return [to_hex(colour) for colour in ax.collections[-1].get_facecolors()]


@pytest.fixture(scope="module")
def result():
    return rd.evaluate("case33bw", OPTIMUM)


def test_changed_switches_are_marked_at_the_same_places_before_and_after(result):
    before, after = (drawn(rd.plot.network, result, state=state) for state in ("before", "after"))
    places, net = after.collections[-1].get_offsets(), result.network
    assert np.array_equal(places, before.collections[-1].get_offsets())
    middles = [(places[net.from_bus[k - 1]] + places[net.to_bus[k - 1]]) / 2 for k in (7, 9, 14, 32)]
    assert np.allclose(series(after)["opened"], middles) and np.allclose(series(before)["to open"], middles)
    assert np.array_equal(series(after)["closed"], series(before)["to close"])
    assert {t.get_text() for t in after.texts if t.get_weight() == "bold"} == set(
        map(str, (7, 9, 14, 32, 33, 34, 35, 36))
    )
    assert "202.68 kW" in before.get_title("left") and "139.55 kW" in after.get_title("left")


@pytest.mark.parametrize("case", ["case16ci", "case136ma"])
def test_a_colour_is_a_feeder_and_keeps_to_its_first_branch(case):
    answer = rd.solve(case, "montoya", limits=False, keep_present=False)
    net, at_heads = answer.network, []
    for state, closed in (("before", net.closed), ("after", answer.branches["closed"].to_numpy())):
        colours = bus_colours(drawn(rd.plot.network, answer, state=state))
        graph = nx.Graph(zip(net.from_bus[closed], net.to_bus[closed], strict=True))
        graph.remove_nodes_from(np.flatnonzero(net.is_source))
        feeders = [{colours[bus] for bus in part} for part in nx.connected_components(graph)]
        assert all(len(found) == 1 for found in feeders) and len(set.union(*feeders)) == len(feeders)
        at_heads.append([colours[bus] for bus in net.to_bus[net.is_source[net.from_bus]]])
    assert at_heads[0] == at_heads[1]


@pytest.mark.parametrize(("seed", "hang_stubs"), list(itertools.product(range(6), (False, True))))
def test_no_line_of_a_diagram_passes_through_another_bus_or_feeder(seed, hang_stubs):
    chance = np.random.default_rng(seed)
    parent = {bus: -1 if bus < 3 else int(chance.integers(max(bus - 6, 0), bus)) for bus in range(70)}
    grid = np.rint(2 * arrange(parent, chance.integers(0, 70, (6, 2)), hang_stubs)).astype(int)
    buses, users = {tuple(place) for place in grid}, {}
    assert len(buses) == 70
    for bus, above in list(parent.items())[3:]:
        (x0, y0), (x1, y1) = grid[above], grid[bus]
        path = {(x0, y) for y in range(min(y0, y1), max(y0, y1) + 1)} | {(x, y1) for x in range(x0, x1 + 1)}
        for point in path - {(x0, y0), (x1, y1)}:
            assert point not in buses and users.setdefault(point, above) == above


def test_coordinates_make_a_map_even_if_a_few_are_missing(result):
    x, y = 8 + np.arange(33) / 100, 60 + np.sin(np.arange(33)) / 100
    x[17] = np.nan
    net = result.network.replace(x_coord=x, y_coord=y)
    ax = drawn(rd.plot.network, net)
    assert np.allclose(np.delete(ax.collections[-1].get_offsets(), 17, 0), np.delete(np.c_[x, y], 17, 0))
    assert ax.get_aspect() == pytest.approx(2, rel=1e-3)  # a degree of longitude at 60° north
    assert drawn(rd.plot.network, net, geographic=False).get_aspect() == "auto"
    assert not positions.has_coordinates(net.replace(x_coord=0.0, y_coord=0.0))


def test_meshed_dark_and_overloaded_states():
    net = rd.load("case33bw")
    assert len(bus_colours(drawn(rd.plot.network, "case14"))) == 14
    dark = net.replace(closed=net.closed & (np.arange(37) != 17))
    assert len(series(drawn(rd.plot.network, dark))["unsupplied"]) == 4  # buses 19 to 22
    strict = rd.solve(net.replace(imax_from_pu=0.3), "baran", vmin_pu=0.95)
    ax = drawn(rd.plot.network, strict)
    assert "outside the limits" in ax.get_title("left")
    assert len(series(ax)["voltage outside limits"]) == (strict.buses["vm_pu"] < 0.95).sum() > 0
    (overloaded,) = (lines for lines in ax.collections if lines.get_gid() == "overloaded")
    assert len(overloaded.get_segments()) == (strict.branches["loading"] > 1).sum()


def test_no_power_flow_solution_is_said():
    net = rd.load("case33bw")
    hopeless = rd.solve(net.replace(load_mw=30 * net.load_mw), "montoya")
    assert "no power-flow solution" in drawn(rd.plot.network, hopeless).get_title("left")
    assert drawn(rd.plot.voltages, hopeless).texts[0].get_text() == "No power-flow solution"
    assert "no answer" in drawn(rd.plot.convergence, hopeless).texts[0].get_text()


@pytest.mark.parametrize("count", [1, 2])
def test_the_smallest_networks(count):
    columns = {"from_bus": 0, "to_bus": 1, "r_pu": 0.01, "load_mw": 0.1, "is_source": [True, False][:count]}
    ids = {"bus_ids": (1, 2)[:count], "branch_ids": (1, 2)[: 2 * count - 2]}
    tiny = rd.evaluate(rd.Network(base_mva=1, vset_pu=[1, np.nan][:count], **ids, **columns))
    assert len(bus_colours(drawn(rd.plot.network, tiny))) == count
    assert len(series(drawn(rd.plot.voltages, tiny))["present state"]) == count


def test_a_restoration_shows_its_fault_and_what_stays_dark():
    restored = rd.restore("case16ci", [9], method="anneal")
    shown = series(drawn(rd.plot.network, restored))
    assert len(shown["fault"]) == 1 and len(shown["unsupplied"]) == len(restored.unserved_buses) == 1


def test_names_are_never_read_as_mathematics(result):
    net = result.network.replace(name=r"$\nonsense$", bus_ids=(r"$\no$", *range(2, 34)))
    odd = rd.evaluate(net)
    assert drawn(rd.plot.network, odd).get_title("left").startswith(r"\$\nonsense\$")
    legend = drawn(rd.plot.voltages, {r"$\no$": odd, "_second": odd}).get_legend()
    assert [text.get_text().strip() for text in legend.texts[:2]] == [r"\$\no\$", "_second"]


def test_voltages_and_their_limits(result):
    shown = series(drawn(rd.plot.voltages, result))
    assert shown["before"][17, 1] == pytest.approx(0.9131, abs=1e-4)
    assert shown["after"][31, 1] == pytest.approx(0.9378, abs=1e-4)
    assert shown["lower limit 0.9"][:2].tolist() == [[1, 0.9], [33, 0.9]]
    ranked = series(drawn(rd.plot.voltages, result, ranked=True))["after"][:, 1]
    assert ranked.tolist() == sorted(shown["after"][:, 1])


def test_named_buses_follow_their_feeders():
    lines = {"branch_ids": (1, 2, 3), "from_bus": [2, 3, 2], "to_bus": [3, 0, 1], "r_pu": [0.01, 0.01, 0.02]}
    source = {"is_source": [False, False, True, False], "vset_pu": [np.nan, np.nan, 1, np.nan]}
    named = rd.evaluate(rd.Network(base_mva=1, bus_ids=tuple("abcd"), load_mw=0.1, **lines, **source))
    ax = drawn(rd.plot.voltages, named)
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert "".join(names) in ("cdab", "cbda")
    assert series(ax)["present state"][:, 1].tolist() == named.buses["vm_pu"][names].tolist()


def test_convergence_ends_at_the_answer_and_its_bound():
    proven = rd.solve("case16ci", "morton")
    best, bound = series(drawn(rd.plot.convergence, proven)).values()
    assert (best[-1, 1], bound[-1, 1]) == pytest.approx((proven.loss_kw, proven.lower_bound_kw))


def test_methods_tell_proven_from_found_and_failed():
    options = {"morton": {"max_trees": 1}}
    table = rd.compare("case33bw", ["montoya", "baran", "morton"], options=options, workers=1)
    ax = drawn(rd.plot.methods, table)
    assert series(ax)["feasible"][:2, 0] == pytest.approx(table["loss_kw"][:2])
    assert series(ax)["present state"][0, 0] == pytest.approx(202.68, abs=0.01)
    assert "proven optimal" not in series(ax) and ax.texts[-1].get_text() == "did not run"
    assert drawn(rd.plot.methods, table, column="runtime_s").get_xscale() == "log"


def test_relaxations():
    table = rd.compare_relaxations("case16ci", "qp", strengths="textbook")
    shown = series(drawn(rd.plot.relaxations, table))
    assert shown["continuous relaxation"][0, 0] < shown["model's objective"][0, 0]
    assert shown["AC loss of its tree"][0, 0] == table["loss_kw"][0]


@pytest.mark.parametrize(("against", "column"), [("voltage", "vmin_pu"), ("operations", "operations")])
def test_pareto(against, column):
    front = rd.pareto("case16ci", against, workers=1)
    expected = front.sort_values(column)[[column, "loss_kw"]]
    assert np.allclose(series(drawn(rd.plot.pareto, front))["proven optimal"], expected)


def test_a_long_series_is_drawn_by_days():
    profiles = pd.DataFrame({"load": 0.7 + 0.2 * np.sin(np.arange(1200))})
    profiles.insert(0, "time", pd.date_range("2024-03-20", periods=1200, freq="h", tz="Europe/Madrid"))
    study = rd.timeseries("case16ci", profiles, pool_size=2, method="montoya", workers=1)
    loss = series(drawn(rd.plot.timeseries, study))["single"][:, 1]
    assert len(loss) == 50 and 24 * loss.sum() == pytest.approx(study.summary.at["single", "energy_kwh"])
    (lowest,) = series(drawn(rd.plot.timeseries, study, column="vmin_pu", policies="present")).values()
    assert lowest[:, 1].min() == study.summary.at["present", "vmin_pu"]


def test_wrong_arguments_are_named(result):
    for name in rd.plot.__all__:
        with pytest.raises(rd.InputError):
            getattr(rd.plot, name)(3.5, Figure().add_subplot())
    for options, cause in (
        ({"state": "x"}, "state"),
        ({"geographic": True}, "coordinates"),
        ({"ax": 1}, "Axes"),
    ):
        with pytest.raises(rd.InputError, match=cause):
            rd.plot.network(result, **options)


def test_matplotlib_is_left_as_it_was(result, tmp_path):
    before = matplotlib.rcParams.copy()
    drawn(rd.plot.network, result)
    rd.save_report(result, tmp_path / "page.html")
    assert dict.items(matplotlib.rcParams) == dict.items(before)


def test_the_extra_is_named_where_it_is_missing():
    code = "import sys; sys.modules['matplotlib'] = None; import radialis; radialis.plot"
    assert "[plot]" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
