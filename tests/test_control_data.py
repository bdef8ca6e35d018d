"""Controls from the user's data and from tables, and settings written back. pandapower judges."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from typer.testing import CliRunner

import radialis as rd
from radialis import instances
from radialis.cli import app
from radialis.controls import Capacitor, Curtailment, Injection, Reactor, SourceVoltage, TapChanger
from radialis.instances.controls import panel_of
from radialis.instances.matpower.workspace import of_text
from radialis.instances.settings import with_settings

pp = pytest.importorskip("pandapower")
ALL = "taps,curtailment,capacitors,reactive"
CASE = """function mpc = small
mpc.baseMVA = 10; % kept
mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9; 2 1 1 0.5 0 0 1 1 0 20 1 1.1 0.9; 3 1 1 0.5 0 0 1 1 0 20 1 1.02 0.9];
mpc.gen = [1 0 0 9 -9 1 10 1 9 0; 3 5 0 0.3 -0.3 1 10 1 9 0; 3 4 0 0 0 1 10 1 9 0; 2 7 0 1 -1 1 10 0 9 0];
mpc.branch = [1 2 0.01 0.05 0 0 0 0 1 0 1; 2 3 0.05 0.02 0 0 0 0 0 0 1; 1 3 0.09 0.02 0 0 0 0 0 0 0];
"""


@pytest.fixture(scope="module")
def _grid():
    grid = pp.create_empty_network()
    pp.create_bus(grid, 110)
    pp.create_buses(grid, 5, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(grid, 0, vm_pu=1.02)
    for bus in (1, 2):
        pp.create_transformer(grid, 0, bus, "25 MVA 110/20 kV", tap_pos=1)
    pp.create_switch(grid, 1, 2, "b")
    for ends in ((1, 3), (3, 4), (2, 5), (4, 5)):
        line = pp.create_line(grid, *ends, 6, "NA2XS2Y 1x95 RM/25 12/20 kV")
        pp.create_switch(grid, ends[0], line, "l", closed=ends != (4, 5))
    pp.create_loads(grid, [3, 4, 5], 1.0, 0.6)
    pp.create_sgen(grid, 4, 26, scaling=0.5, min_q_mvar=-1, max_q_mvar=1, name="wind")
    pp.create_sgen(grid, 4, 1)
    pp.create_sgen(grid, 5, 3, in_service=False)
    pp.create_shunt(grid, 5, -0.2, 0.001, vn_kv=21, step=1, max_step=4)
    return pp.to_json(grid)


@pytest.fixture
def grid(_grid):
    return pp.from_json_string(_grid)


def loss_kw(grid):
    pp.runpp(grid, numba=False, tolerance_mva=1e-10)
    return 1000 * sum(grid[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w", "impedance"))


def moved(panel):
    """Settings that are all off the present ones."""
    values = panel.low + 0.3 * (panel.high - panel.low)
    values = np.where(panel.is_step, np.where(panel.high == panel.present, panel.low, panel.high), values)
    return tuple(values.tolist())


def check_written(source, controls, path):
    """The file read by pandapower has the loss and voltages of the network at those settings."""
    panel = panel_of(rd.load(source), controls)
    instances.save(with_settings(panel, moved(panel)), path)
    written = pp.from_json(path) if path.suffix == ".json" else pp.from_excel(path)
    ours = rd.evaluate(panel.network(moved(panel)))
    assert loss_kw(written) == pytest.approx(ours.loss_kw, rel=1e-6)
    assert written.res_bus.vm_pu.to_numpy() == pytest.approx(ours.buses.vm_pu.to_numpy()[: len(written.bus)])
    return written


def test_the_data_gives_the_ranges(grid):
    tap, wind, small, shunt, reactive = panel_of(
        rd.load(grid), ["taps, curtailment=3", "capacitors", "reactive"]
    ).controls
    assert (tap.branches, tap.steps, tap.step_percent, tap.present) == (("trafo:0", "trafo:1"), (-9, 9), 1.5, 1)
    assert (wind.name, wind.p_kw, wind.price, small.p_kw) == ("sgen:0", 13000, 3, 1000)
    assert (shunt.steps, shunt.present) == ((0, 4), 1)
    assert shunt.kvar_per_step == pytest.approx(200 * (20 / 21) ** 2)
    assert reactive.q_kvar == (-1000, 1000)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("side", "kind"), [("lv", "Ratio"), ("hv", None)])
def test_settings_go_into_the_users_own_json(grid, tmp_path, side, kind):
    grid.trafo["tap_side"], grid.trafo["tap_changer_type"] = side, kind
    pp.to_json(grid, tmp_path / "in.json")
    own = [Injection("pv", 3, (0, 900), (0, 200)), Reactor("coil", 3, 100, 2), SourceVoltage("v", 0, (1, 1.04))]
    written = check_written(tmp_path / "in.json", [ALL, *own], tmp_path / "out.json")
    assert written.trafo.tap_pos.tolist() == [9, 9]
    assert written.sgen.p_mw.tolist() == pytest.approx([7.8, 0.3, 3, 0.27])
    assert (written.sgen.name[3], written.shunt.step.tolist()) == ("pv", [4, 2])


def test_settings_go_into_the_users_own_workbook(grid, tmp_path):
    instances.save(rd.load(grid), tmp_path / "in.xlsx")
    assert len(check_written(tmp_path / "in.xlsx", ALL, tmp_path / "out.xlsx").sgen) == 3


def test_a_three_winding_transformer_and_the_users_own_objects(grid, tmp_path):
    pp.create_transformer3w(
        grid, 0, pp.create_bus(grid, 20), pp.create_bus(grid, 10), "63/25/38 MVA 110/20/10 kV"
    )
    grid.trafo3w["tap_side"] = "mv"
    pp.create_loads(grid, [6, 7], 5.0)
    own = [Curtailment("wind", 4, 13000), Injection("small", 4, (0, 2000), present_kw=1000)]
    written = check_written(grid, ["taps", *own, Capacitor("bank", 5, 50, 2, present=2)], tmp_path / "out.json")
    assert written.sgen.p_mw.tolist() == pytest.approx([7.8, 0.6, 3])


def test_a_tap_that_the_net_has_no_place_for_is_written_anew(grid, tmp_path):
    with pytest.warns(UserWarning, match="settings that its input has no place for"):
        check_written(
            grid, TapChanger("t", ["trafo:0", "trafo:1"], (-2, 2), 2.5, side="to"), tmp_path / "o.json"
        )


@pytest.mark.parametrize("suffix", [".m", ".mat"])
def test_matpower(tmp_path, suffix):
    (path := tmp_path / "in.m").write_text(CASE)
    if suffix == ".mat":
        space = of_text(CASE, path)
        savemat(path := tmp_path / "in.mat", {"mpc": space.fields()})
    own = [Capacitor("c", 2, 100, 3), TapChanger("t", 1, (-2, 2), 1.25), SourceVoltage("v", 1, (1, 1.04))]
    panel = panel_of(rd.load(path), ["curtailment,reactive", *own])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        instances.save(with_settings(panel, moved(panel)), out := tmp_path / f"out{suffix}")
    back = rd.load(out)
    assert (back.gen_mw[2], back.gen_mvar[2], back.shunt_pu[1]) == pytest.approx((2.7, -0.12, 0.03j))
    assert (back.tap[0], back.vset_pu[0]) == pytest.approx((1.025, 1.012))
    assert [control.name for control in panel.controls[:3]] == ["gen:2", "gen:3", "gen:2:q"]
    if suffix == ".m":
        assert "% kept" in out.read_text() and "3 1.2 0 0 0" in out.read_text()


def check_released(answer, written, q_mvar):
    """pandapower finds the answer's loss and reactive power, and nothing better at a nearby setpoint."""
    assert loss_kw(written) == pytest.approx(answer.loss_kw, rel=1e-6)
    output = written.res_gen.q_mvar.sum() + written.res_sgen.q_mvar.sum()
    assert output == pytest.approx(sum(row["q_kvar"] for row in answer.settings) / 1000, abs=1e-5)
    assert output == pytest.approx(q_mvar, abs=1e-4)
    written.gen["vm_pu"] -= 1e-3
    assert loss_kw(written) > answer.loss_kw


def test_a_pandapower_generator_that_holds_a_voltage_is_set_within_its_range(grid):
    grid.sgen["in_service"] = False
    for most in (0.1, 0.2):
        pp.create_gen(grid, 4, 0.5, vm_pu=0.99, min_q_mvar=-0.5, max_q_mvar=most)
    answer = rd.solve(grid, "anneal", controls="reactive")
    assert [row["name"] for row in answer.settings] == ["gen:0+gen:1:q"]
    assert answer.initial_loss_kw == pytest.approx(loss_kw(grid), rel=1e-6)
    check_released(answer, answer.to_pandapower(), 0.3)


@pytest.mark.filterwarnings("error::UserWarning:radialis")
def test_a_matpower_pv_bus_is_set_within_its_range(tmp_path):
    from pandapower.converter.pypower import from_ppc

    text = CASE.replace("; 3 1 1 0.5", "; 3 2 1 0.5").replace("3 5 0", "3 0.5 0").replace("3 4 0", "3 0.1 0")
    (path := tmp_path / "in.m").write_text(text.replace("1 2 0.01 0.05 0 0 0 0 1", "1 2 0.01 0.05 0 0 0 0 0"))
    answer = rd.solve_model(rd.formulations.build(path, "socp", controls="reactive", vmin_pu=0.9))
    assert (answer.status, answer.network.vmax_pu[2]) == ("optimal", 1.02)
    answer.save(out := tmp_path / "out.m")
    assert rd.evaluate(out).loss_kw == pytest.approx(answer.loss_kw, rel=1e-6)
    case = of_text(out.read_text(), out).fields()
    assert case["gen"][1:3, 2] == pytest.approx([0.3, 0], abs=1e-4)
    for table, width in (("gen", 21), ("branch", 13)):
        case[table] = np.pad(case[table], ((0, 0), (0, width - case[table].shape[1])))
    case["gen"] = case["gen"][:3]
    check_released(answer, from_ppc(case | {"baseMVA": 10.0}), 0.3)


def test_a_table_gives_the_same_as_objects(tmp_path):
    (path := tmp_path / "controls.csv").write_text(
        "Name;kind;bus;branches;p_max_kw;kvar_per_step;step_min;step_max;step_percent;vset_min_pu;vset_max_pu\n"
        "pv;injection;30;;2000\nc;capacitor;30;;;300;;4\nt;tap;;1,2;;;-2;2;1,25\n"
        "v;source voltage;1;;;;;;;0,95;1,05\n"
    )
    own = [
        Injection("pv", 30, (0, 2000)),
        Capacitor("c", 30, 300, 4),
        TapChanger("t", [1, 2], (-2, 2), 1.25),
        SourceVoltage("v", 1, (0.95, 1.05)),
    ]
    net, frame = rd.load("case33bw"), pd.read_csv(path, sep=";", decimal=",", dtype={"branches": str})
    frame.to_excel(tmp_path / "controls.xlsx", index=False)
    wanted = panel_of(net, own)
    for table in (path, str(path), frame, tmp_path / "controls.xlsx"):
        panel = panel_of(net, table)
        assert panel.rows(moved(panel)) == wanted.rows(moved(wanted))
        assert np.array_equal(panel.network(moved(panel)).tap, wanted.network(moved(wanted)).tap)


def row(**cells):
    return pd.DataFrame([{"name": "x"} | cells])


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        *[(word, f"no data for the control '{word}'") for word in ALL.split(",")],
        ("tap", "Did you mean 'taps'"),
        ("curtailment=dear", "must be a number"),
        ("missing.csv", "Cannot read missing.csv"),
        ({"taps": 1}, "A control is"),
        (Curtailment("x", 5, 100), "'x'.*bus 5 has only 0 kW"),
        (row(kind="injection", bus=99), "'x': Unknown bus"),
        (row(kind="injection", bus=9, p_min_kw=5, p_max_kw=1), "'x': the range p_kw is empty"),
        (row(kind="injection", bus=9, p_max_mw=1), "Did you mean 'p_max_kw'"),
        (row(kind="injection", bus=9, step_max=1), "step_max does not apply"),
        (row(kind="injection", bus=9, format_version=2), "reads version 1"),
        (row(kind="tap", branches=1, step_min=0, step_max=1), "'x' needs step_percent"),
    ],
)
def test_bad_controls_are_named(controls, message):
    with pytest.raises(rd.InputError, match=message):
        rd.solve("case33bw", "anneal", controls=controls)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("tap_step_percent", np.nan, "trafo:1 has no step"),
        ("tap_step_degree", 2.0, "trafo:1 shifts the phase"),
        ("tap_pos", 3, "tap_pos differs"),
        ("tap_min", 12, "trafo:1.*empty"),
    ],
)
def test_taps_that_cannot_be_followed_are_named(grid, column, value, message):
    grid.trafo.loc[1, column] = value
    with pytest.raises(rd.InputError, match=message):
        panel_of(rd.load(grid), "taps")


def test_the_command_writes_an_answer_within_limits(grid, tmp_path):
    pp.to_json(grid, tmp_path / "in.json")
    files = ["-o", tmp_path / "out.json", "--report", tmp_path / "out.html"]
    words = ["solve", tmp_path / "in.json", "--method", "anneal", "--controls", ALL, "--json", "--plan", *files]
    ran = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    answer, written = json.loads(ran.stdout), pp.from_json(tmp_path / "out.json")
    assert loss_kw(written) == pytest.approx(answer["loss_kw"], rel=1e-6)
    assert written.res_bus.vm_pu[1:].between(0.95 - 1e-6, 1.05 + 1e-6).all()
    assert written.res_line.loading_percent.max() < 100.001
    assert 0 < answer["curtailed_kw"] == pytest.approx(14000 - 1000 * written.res_sgen.p_mw.sum())
    assert "at the answer's settings" in answer["plan"]["message"]
    assert "Curtailed" in (page := (tmp_path / "out.html").read_text()) and "<h2>Settings" in page


@pytest.mark.parametrize("command", ["evaluate", "pareto", "relaxations", "restore --fault 7"])
def test_other_studies_refuse_controls_by_name(command):
    name, *rest = command.split()
    with pytest.raises(rd.InputError, match=f"{name} cannot take controls"):
        CliRunner().invoke(app, [name, "case33bw", "--controls", "taps", *rest], catch_exceptions=False)


def test_compare_takes_controls():
    table = rd.compare("case33bw", ["anneal", "merlin"], controls=Capacitor("c", 30, 300, 4), workers=1)
    assert table.loss_kw[0] == pytest.approx(101.098, abs=1e-3) and table.settings[0][0]["step"] == 4
    assert "merlin cannot take controls" in table.note[1]
