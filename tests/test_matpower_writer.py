import numpy as np
import oracles
import pytest
import scipy.io
from data import FEEDER_M, assert_is_feeder, assert_same

import radialis as rd
from radialis.instances import check_destination, save

TEXT = FEEDER_M.read_text(encoding="utf-8")
THIRD_OPEN = np.array([1, 1, 0, 1, 1], dtype=bool)


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "in.m").write_bytes(text.encode(encoding))
    net = rd.load(tmp_path / "in.m", locked=[1]).with_limits(vmin_pu=0.95)
    save(net, tmp_path / "out.m", THIRD_OPEN)
    assert_is_feeder(rd.load(tmp_path / "out.m"), [3])
    return (tmp_path / "out.m").read_bytes()


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r\n")])
def test_only_the_status_cells_change(tmp_path, encoding, newline):
    text = TEXT.replace("0.7\t0.5", "7/10 ... r\n0.5").replace("\n", newline)
    expected = text.replace("0\t-360", "1\t-360").replace("1\t-360\t360;\t%", "0\t-360\t360;\t%")
    assert written(tmp_path, text, encoding) == expected.encode(encoding)


@pytest.mark.parametrize("ending", ["", "end\n"])
def test_states_that_a_statement_sets_get_a_statement(tmp_path, ending):
    text = TEXT + "mpc.branch(5, BR_STATUS) = 0;\n"
    assert written(tmp_path, text + ending).decode().startswith(text)


def test_changed_data_is_never_written_from_the_old_text(tmp_path):
    net = rd.load(FEEDER_M)
    heavier = net.replace(load_mw=2 * net.load_mw)
    with pytest.warns(UserWarning, match="written anew"):
        save(heavier, tmp_path / "out.m")
    assert_same(rd.load(tmp_path / "out.m"), heavier)


@pytest.mark.parametrize("suffix", [".m", ".mat"])
@pytest.mark.parametrize("name", ["case118", "case136ma"])
def test_bundled_case_round_trip_keeps_what_may_switch(tmp_path, name, suffix):
    net = rd.load(name, locked=[2, 3])
    save(net, tmp_path / f"1 out{suffix}")
    assert_same(rd.load(tmp_path / f"1 out{suffix}"), net)


def test_mat_file_keeps_its_other_variables(tmp_path):
    save(rd.load(FEEDER_M), tmp_path / "in.mat")
    scipy.io.savemat(tmp_path / "in.mat", {"mpc": scipy.io.loadmat(tmp_path / "in.mat")["mpc"], "year": 2020})
    save(rd.load(tmp_path / "in.mat"), tmp_path / "out.mat", THIRD_OPEN)
    back = rd.load(tmp_path / "out.mat")
    assert_is_feeder(back, [3])
    assert back.bus_names[1] == "Mühle" and scipy.io.loadmat(tmp_path / "out.mat")["year"] == 2020


def test_what_matpower_cannot_hold_is_named_and_keeps_the_voltages(tmp_path):
    net = oracles.random_network(1, ["charging", "taps", "generation", "capacitors", "pv"])
    with pytest.warns(UserWarning) as caught:
        save(net, tmp_path / "out.m")
    assert "open-end charging" in str(caught[0].message) and "bus ids" in str(caught[1].message)
    voltages = rd.evaluate(tmp_path / "out.m").buses["vm_pu"]
    np.testing.assert_allclose(voltages, oracles.power_flow(net, net.closed).vm, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("in.m", "overwrite the input"),
        ("link.m", "overwrite the input"),
        ("nowhere/out.m", "does not exist"),
        ("out.pdf", "format is not known"),
        ("out.csv", "one CSV file cannot hold"),
    ],
)
def test_destination_is_checked_early(tmp_path, name, message):
    (tmp_path / "in.m").write_text(TEXT, encoding="utf-8")
    (tmp_path / "link.m").symlink_to(tmp_path / "in.m")
    with pytest.raises(rd.InputError, match=message):
        check_destination(rd.load(tmp_path / "in.m"), tmp_path / name)
