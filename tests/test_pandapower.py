import copy
import functools
import json
import pickle
import sys

import numpy as np
import oracles
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from data import assert_same
from data.grids import assert_matches_runpp, changed_cells

import radialis as rd
from radialis.instances import elements, save, save_tables, to_pandapower

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


@functools.cache
def _ring():
    """Parallel transformers on the coupled busbars 10 and 11, and the ring 10-20-35-21-11."""
    grid = pp.create_empty_network(sn_mva=2)
    pp.create_buses(grid, 6, [110, *[20] * 5], index=[3, 10, 11, 35, 20, 21])
    pp.create_ext_grid(grid, 3, vm_pu=1.02)
    for bus in (10, 11):
        pp.create_transformer(grid, 3, bus, "25 MVA 110/20 kV", tap_pos=-1)
    for index, (tail, head) in {0: (10, 20), 7: (20, 35), 4: (35, 21), 9: (21, 11)}.items():
        pp.create_line(grid, tail, head, 4, CABLE, index=index)
        for bus in (tail, head):
            pp.create_switch(grid, bus, index, "l", closed=(index, bus) != (7, 20), name=f"S{index} at {bus}")
    pp.create_switch(grid, 10, 11, "b", index=20, name="coupler")
    pp.create_switch(grid, 10, 0, "t", index=21)
    pp.create_loads(grid, [20, 35, 21], [0.5, 2, 3], [0.1, 0.6, 1], scaling=0.8)
    return grid


def ring(**cells):
    """`ring(line={(0, "parallel"): 2})` is the ring with those cells changed."""
    grid = copy.deepcopy(_ring())
    for table, changes in cells.items():
        for (index, column), value in changes.items():
            grid[table].loc[index, column] = value
    return grid


def added(*steps):
    grid = ring()
    for function, *arguments, options in steps:
        function(grid, *arguments, **options)
    return grid


def switchable(net):
    return {branch for branch, free in zip(net.branch_ids, net.switchable, strict=True) if free}


def three_windings(open_at=None, **options):
    grid = ring()
    low = pp.create_bus(grid, 10)
    pp.create_load(grid, low, 4, 1)
    pp.create_transformer3w(grid, 3, 11, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2, **options)
    grid.trafo3w["shift_mv_degree"] = 150.0
    if open_at:
        pp.create_switch(grid, open_at, 0, "t3", closed=False)
    return grid


def with_options(**options):
    grid = ring()
    pp.set_user_pf_options(grid, **options)
    return grid


def beside_a_bus_out_of_service(grid, bus):
    grid.bus.loc[bus, "in_service"] = False
    return grid


def with_entry(name, value):
    grid = ring()
    grid[name] = value
    return grid


BUS = (pp.create_bus, 20, {"index": 50})
TRAPS = {
    "one open switch, 150 degree shift, gaps in indices": ring,
    "both switches open": lambda: ring(switch={(3, "closed"): False}),
    "meshed": lambda: ring(switch={(2, "closed"): True}),
    "parallel, conductance, derating": lambda: ring(
        line={(9, "parallel"): 2, (9, "g_us_per_km"): 5, (9, "df"): 0.3, (0, "max_loading_percent"): 50},
        trafo={(0, "parallel"): 2},
    ),
    "tap without a changer type": lambda: ring(trafo={(0, "tap_changer_type"): None}),
    "low-side and phase-shifting taps": lambda: ring(trafo={(0, "tap_side"): "lv", (1, "tap_step_degree"): 20}),
    "off-nominal transformer": lambda: ring(trafo={(0, "vn_lv_kv"): 21, (0, "df"): 0.2}),
    "line 0 and trafo 0 at one bus": lambda: ring(switch={(21, "closed"): False}),
    "transformer open on its high side": lambda: added((pp.create_switch, 3, 1, "t", {"closed": False})),
    "coupler with an impedance": lambda: ring(switch={(20, "z_ohm"): 0.5}),
    "out of service": lambda: ring(
        line={(7, "in_service"): False}, trafo={(1, "in_service"): False}, load={(0, "in_service"): False}
    ),
    "line to a bus out of service": lambda: ring(bus={(35, "in_service"): False}),
    "spare transformer": lambda: added(
        BUS,
        (pp.create_transformer, 3, 50, "25 MVA 110/20 kV", {}),
        (pp.create_switch, 50, 2, "t", {"closed": False}),
    ),
    "transformer switched off from a bus out of service": lambda: beside_a_bus_out_of_service(
        TRAPS["spare transformer"](), 50
    ),
    "transformer at a bus out of service": lambda: beside_a_bus_out_of_service(ring(), 10),
    "winding switched off from a bus out of service": lambda: beside_a_bus_out_of_service(
        three_windings(11), 11
    ),
    "winding at a bus out of service": lambda: beside_a_bus_out_of_service(three_windings(), 36),
    "injections": lambda: added(
        (pp.create_sgen, 35, 3, {"q_mvar": -0.4, "scaling": 0.5}),
        (pp.create_sgen, 3, 1, {}),
        (pp.create_storage, 20, -0.4, 1, {"q_mvar": 0.1}),
        (pp.create_shunt, 21, -0.5, {"p_mw": 0.01, "vn_kv": 21, "step": 2, "max_step": 2}),
        (pp.create_ward, 20, 0.1, 0.05, 0.2, 0.1, {}),
        (pp.create_motor, 35, 0.3, 0.85, {"efficiency_percent": 90, "loading_percent": 70}),
        (pp.create_asymmetric_load, 20, {"p_a_mw": 0.1, "q_c_mvar": 0.2}),
    ),
    "generator": lambda: added((pp.create_gen, 35, 2, {"vm_pu": 1.02, "scaling": 0.5})),
    "extended ward": lambda: added((pp.create_xward, 20, 0.1, 0.05, 0.2, 0.1, 0, 8, 1.02, {})),
    "impedance": lambda: added((pp.create_impedance, 20, 21, 0.02, 0.04, 5, {"bf_pu": 0.01, "gt_pu": 0.001})),
    "second grid": lambda: added((pp.create_ext_grid, 20, {"vm_pu": 1.03, "va_degree": -150})),
    "three windings": three_windings,
    "tap at the star point": lambda: three_windings(tap_at_star_point=True),
    "one winding open": lambda: three_windings(open_at=11),
    "pi model": lambda: with_options(trafo_model="pi", neglect_open_switch_branches=True),
    "CIGRE": lambda: pn.create_cigre_network_mv("all"),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning:pandapower")
@pytest.mark.parametrize("build", TRAPS.values(), ids=TRAPS)
def test_matches_runpp(build):
    grid = build()
    untouched = copy.deepcopy(grid)
    result = rd.evaluate(grid)
    assert changed_cells(grid, untouched) == set()
    assert_matches_runpp(result, grid)


@pytest.mark.parametrize("pair", ["hv", "mv", "lv"])
def test_a_negative_star_resistance_matches_runpp(pair):
    grid = three_windings()
    grid.trafo3w[f"vkr_{pair}_percent"] *= 3
    result = rd.evaluate(grid)
    assert result.network.r_pu.min() < 0
    assert_matches_runpp(result, grid)


@pytest.mark.parametrize(("switch", "branch"), [(6, "line:9"), (7, "line:9"), (3, "line:7"), (21, "trafo:0")])
def test_a_switchs_rating_limits_its_branch(switch, branch):
    grid = ring(switch={(switch, "in_ka"): 0.002, (0, "in_ka"): 9.0})
    result = rd.evaluate(grid)
    pp.runpp(grid, numba=False)
    assert [found["id"] for found in result.violations] == [branch]
    assert result.max_loading == pytest.approx(grid.res_switch["loading_percent"][switch] / 100)


def test_an_open_lines_charging_current_can_overload_it():
    grid = ring(line={(7, "max_i_ka"): 0.002})
    result = rd.evaluate(grid)
    assert_matches_runpp(result, grid)
    assert [found["id"] for found in result.violations] == ["line:7"] == result.open_branches


@pytest.mark.parametrize(
    ("column", "value"),
    [("tap_changer_type", None), ("tap_changer_type", "ratio"), ("tap_side", None), ("tap_step_percent", 0)],
)
def test_a_tap_that_does_nothing_is_warned_of(column, value):
    grid = ring(trafo={(0, column): value})
    result = rd.evaluate(grid)
    assert result.warnings[0].startswith(f"trafo:0: tap_pos does nothing without {column}")
    grid.trafo.loc[0, "tap_pos"] = 0
    assert_matches_runpp(result, grid)
    assert rd.load(grid).warnings == ()


def test_opening_operates_one_switch_and_closing_all_that_are_open():
    grid = ring(switch={(3, "closed"): False})
    result = rd.evaluate(grid, ["line:4"])
    assert {(step["action"], step["name"]) for step in result.operations} == {
        ("open", "S4 at 21"), ("close", "S7 at 20"), ("close", "S7 at 35"),
    }  # fmt: skip
    assert changed_cells(grid, result.to_pandapower()) == {("switch", k, "closed") for k in (2, 3, 5)}
    assert_matches_runpp(result, result.to_pandapower())


def test_what_may_switch():
    lines = {"line:0", "line:7", "line:4", "line:9"}
    assert switchable(rd.load(ring())) == lines
    assert switchable(rd.load(ring(switch={(20, "closed"): False}))) == {*lines, "switch:20"}
    assert switchable(rd.load(ring(switch={(21, "closed"): False}))) == {*lines, "switch:20"}
    assert switchable(rd.load(ring(line={(7, "in_service"): False}))) == lines - {"line:7"}
    assert switchable(rd.load(added((pp.create_line, 20, 21, 1, CABLE, {})))) == lines
    assert switchable(rd.load(ring(), locked=["S4 at 35", "switch:0"])) == {"line:7", "line:9"}
    assert switchable(rd.load(ring(), switchable=["coupler", "trafo:0"], voltage_kv=20)) == {"switch:20"}
    with pytest.raises(rd.InputError, match="trafo3w:0:mv cannot be switched"):
        rd.load(three_windings(), switchable=["trafo3w:0:mv"])


def test_transformers_switch_when_asked():
    net = rd.load(ring(), switchable=["switch:21", "trafo:1"])
    for branch, cell in (("trafo:0", ("switch", 21, "closed")), ("trafo:1", ("trafo", 1, "in_service"))):
        result = rd.evaluate(net, ["line:7", branch])
        assert changed_cells(ring(), result.to_pandapower()) == {cell}
        assert_matches_runpp(result, result.to_pandapower())


def test_ties_marked_only_by_in_service():
    grid = pn.case33bw()
    net = rd.load(grid)
    result = rd.evaluate(net, [f"line:{k}" for k in (6, 8, 13, 31, 36)])
    assert net.switchable.all() and result.loss_kw == pytest.approx(139.551, abs=1e-3)
    assert {column for _, _, column in changed_cells(grid, result.to_pandapower())} == {"in_service"}
    assert_matches_runpp(result, result.to_pandapower())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ring(load={(1, "const_z_p_percent"): 30}), "load:1: voltage-dependent"),
        (lambda: added((pp.control.ContinuousTapControl, 0, 1.0, {})), "controller:0: controllers are not run"),
        (lambda: added((pp.create_asymmetric_sgen, 20, {})), "asymmetric_sgen:0: unbalanced"),
        (lambda: added(BUS, (pp.create_load, 50, 0.25, {})), "bus 50, which is left out with 250 kW"),
        (lambda: with_options(enforce_q_lims=True), "enforce_q_lims=True, which is ignored"),
        (lambda: ring(line={(4, "temperature_degree_celsius"): 70}), "line:4: temperature_degree_celsius"),
        (lambda: ring(trafo={(1, "id_characteristic_table"): 0}), "trafo:1: id_characteristic_table"),
        (lambda: ring(ext_grid={(0, "max_p_mw"): 4, (0, "max_q_mvar"): 99}), "not enforced (max_p_mw)"),
        (lambda: ring(switch={(0, "locked"): True}), "switch.locked is ignored"),
        (lambda: ring(load={(0, "priority"): 5}), "load.priority is ignored"),
        (lambda: with_entry("charger", pd.DataFrame({"bus": [20]})), "table charger is not known"),
    ],
)
def test_what_is_approximated_is_warned_of(build, message):
    assert [message in warning for warning in rd.load(build()).warnings] == [True]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: added((pp.create_dcline, 20, 21, 1, 1, 0, 1, 1, {})), "dcline:0: DC"),
        (lambda: added((pp.create_svc, 20, 1, -10, 1, 90, {})), "svc:0: FACTS"),
        (lambda: added((pp.create_impedance, 20, 21, 0.1, 0.1, 5, {"rtf_pu": 0.2})), "impedance:0: rtf_pu"),
        (lambda: added((pp.create_ext_grid, 3, {"vm_pu": 1.0})), "ext_grid:0: vm_pu"),
        (lambda: ring(load={(2, "p_mw"): np.nan}), "load:2: p_mw is nan"),
        (lambda: ring(line={(4, "to_bus"): 99}), "line:4: to_bus is 99; there is no such bus"),
        (lambda: ring(switch={(0, "bus"): 35}), "switch:0: bus is 35; its line does not end there"),
        (lambda: ring(trafo={(1, "vkr_percent"): 50}), "trafo:1: vkr_percent"),
        (lambda: ring(ext_grid={(0, "in_service"): False}), "no source"),
        (pp.create_empty_network, "no buses"),
    ],
)
def test_what_cannot_be_modelled_is_refused(build, message):
    with pytest.raises(rd.InputError, match=message):
        rd.load(build())


def test_elements_sum_to_the_buses():
    net = rd.load(TRAPS["injections"]())
    table = elements(pickle.loads(pickle.dumps(net.with_limits(vmin_pu=0.9))))
    assert table.set_index("id").loc["sgen:0"].tolist() == ["", net.bus_ids.index(35), "gen", 3, -0.4, 0.5]
    loads = table[table["kind"] == "load"]
    np.testing.assert_allclose(np.bincount(loads["bus"], loads["p_mw"] * loads["scaling"]), net.load_mw)


@pytest.mark.parametrize(("suffix", "read"), [(".json", pp.from_json), (".xlsx", pp.from_excel)])
def test_files_come_back_with_only_switch_states_changed(tmp_path, suffix, read):
    first, second = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    save(rd.load(ring()), first)
    assert_same(rd.load(first), rd.load(ring()))
    result = rd.evaluate(first, ["line:4"])
    result.save(second)
    back = read(str(second))
    assert changed_cells(read(str(first)), back) == {("switch", k, "closed") for k in (2, 5)}
    assert_matches_runpp(result, back)


def test_json_names_no_module_to_import(tmp_path):
    document = json.loads(pp.to_json(ring()))
    foreign = {"_module": "tabnanny", "_class": "NannyNag", "_object": "{}"}
    document["_object"]["extra"] = foreign
    (tmp_path / "in.json").write_text(json.dumps(document), encoding="utf-16")
    result = rd.evaluate(tmp_path / "in.json", ["line:4"])
    assert "tabnanny" not in sys.modules and "tabnanny.NannyNag" in result.warnings[0]
    result.save(tmp_path / "out.json")
    assert json.loads((tmp_path / "out.json").read_bytes())["_object"]["extra"] == foreign


@pytest.mark.parametrize(("text", "message"), [('{\n"bus": [1,', "line 2"), ("[1]", "not a pandapower net")])
def test_bad_json(tmp_path, text, message):
    (tmp_path / "in.json").write_text(text)
    with pytest.raises(rd.InputError, match=message):
        rd.load(tmp_path / "in.json")


def test_tables_hold_all_of_a_pandapower_net(tmp_path):
    net = rd.load(three_windings(open_at=11))
    save_tables(net, tmp_path / "out")
    assert_same(rd.load(tmp_path / "out"), net)


def test_changed_network_is_not_written_from_the_old_net():
    net = rd.load(ring())
    heavier = net.replace(load_mw=1.5 * net.load_mw)
    with pytest.warns(UserWarning, match="written anew"):
        grid = to_pandapower(heavier)
    assert_matches_runpp(rd.evaluate(heavier), grid, by_id=False)


@pytest.mark.filterwarnings("ignore:.*(nominal voltages|impedance without)")
@pytest.mark.parametrize("name", ["case14", "case118", "case16ci", "random"])
def test_other_origins_get_an_equivalent_net(name):
    net = oracles.random_network(2, ["generation", "capacitors", "taps", "sources"])
    couplers = np.isin(np.arange(net.n_branches), np.flatnonzero(net.tap == 1)[:2])
    net = (
        net.replace(r_pu=net.r_pu * ~couplers, x_pu=net.x_pu * ~couplers) if name == "random" else rd.load(name)
    )
    grid = to_pandapower(net)
    assert_matches_runpp(rd.evaluate(net), grid, by_id=False)
    assert grid.bus.index.tolist() == list(net.bus_ids)
