"""States under wordy headers, ties towards the source, bases outside the table, and rows out of service."""

import re

import numpy as np
import pytest
from test_table_layouts import ALL_LOADS, HEAD, LINES, OHMS, POWERS, ROWS, buses, one, scaled, table

import radialis as rd
from radialis.instances import save

LOADS_MW = {1: 0, 2: 0.5, 3: 0.9, 4: 0.7}
SOLVED = np.array([True, True, False, True])


@pytest.fixture
def load(tmp_path):
    def load(files, name="ring.csv", base_kv=11, **options):
        path = tmp_path / (name if isinstance(files, str) else "ring")
        if isinstance(files, str):
            path.write_text(files, encoding="utf-8")
        else:
            path.mkdir()
            for file, text in files.items():
                (path / f"{file}.csv").write_text(text, encoding="utf-8")
        return rd.load(path, base_kv=base_kv, **options)

    return load


def check_ring(net, closed=(True, True, True, False)):
    assert net.closed.tolist() == list(closed)
    assert [net.bus_ids[k] for k in np.flatnonzero(net.is_source)] == [1]
    assert dict(zip(net.bus_ids, net.load_mw, strict=True)) == pytest.approx(LOADS_MW)
    assert (net.r_pu + 1j * net.x_pu) * 11**2 / net.base_mva == pytest.approx(OHMS)


def check_written_back(net, path):
    save(net, path, SOLVED)
    check_ring(rd.load(path, base_kv=11), SOLVED)


@pytest.mark.parametrize("gap", [",", "   "])
@pytest.mark.parametrize(
    ("header", "states"),
    [
        ("Status (1=closed)", "1110"),
        ("Status (1=open)", "0001"),
        ("Status (0=closed)", "0001"),
        ("SW [closed=0 open=1]", "0001"),
        ("State (1: on / 2: off)", "1112"),
        ("Tie (1=yes)", "0001"),
        ("Initial line status", "1110"),
        ("Position", "CCCO"),
    ],
)
def test_states_under_a_wordy_header(load, tmp_path, header, states, gap):
    net = load(one(state=header, states=states).replace(",", gap), "ring.txt")
    check_ring(net)
    check_written_back(net, tmp_path / "solved.txt")


def test_states_of_unclear_meaning_are_asked_for(load):
    text = one(state="Open/closed flag", states="0001")
    with pytest.raises(rd.InputError, match="ring: 7=open"):
        load(text)
    check_ring(load(text, columns="ring: 7=open"))
    assert "no column of states" in " ".join(load(one(state="Zustand")).warnings)


@pytest.mark.parametrize("space", ["\xa0", "\u202f"])
def test_no_break_spaces_in_an_aligned_header(load, space):
    check_ring(load(one().replace(",", space, 6).replace(",", " "), "a.txt"))
    check_ring(load(one().replace(" ", space).replace(",", "  "), "b.txt"))


def test_a_tie_towards_the_source(load, tmp_path):
    text = one(rows=[*ROWS[:3], "4,1,1.3,1.0"])
    check_ring(load(text))
    check_written_back(load(text), tmp_path / "solved.csv")
    header, *rows = text.splitlines(keepends=True)
    for other in (header + "".join(reversed(rows)), text.replace(",0,0,0", ",700,525,0")):
        net = load(other)
        assert [net.bus_ids[k] for k in np.flatnonzero(net.is_source)] == [1]


def test_the_only_table_is_not_all_ties_whatever_its_name(load):
    text = table(f"{HEAD},P (kW),Q (kvar)", ROWS, POWERS).replace("\n1,4", "\n\n1,4")
    check_ring(load(text, "feeder_tie_lines.csv"))


@pytest.mark.parametrize(
    "block",
    [
        "Base kV,11\nBase MVA,100\n\n",
        "# Vbase = 11 kV; Sbase = 100000 kVA\n",
        "Parameter,Value,Unit\nNominal voltage,11000,V\nBase power,100,MVA\nFrequency,50,Hz\n\n",
        "kV base,Base (MVA)\n11,100\n\n",
    ],
)
def test_bases_above_the_table(load, block):
    text = block + one("From,To,R (pu),X (pu)", scaled(100 / 11**2))
    check_ring(load(text, base_kv=None))
    net = load(text, base_kv=20)
    assert set(net.base_kv) == {20}
    assert re.search(r"base of 11 kV .* is not used", " ".join(net.warnings))


@pytest.mark.parametrize("block", ["Base kV,11\nBase kV,20\n\n", "Phase Vbase = 6.35 kV\n"])
def test_a_doubtful_base_is_asked_for(load, block):
    with pytest.raises(rd.InputError, match="--base-kv"):
        load(block + one(), base_kv=None)


def test_a_generator_out_of_service(load):
    generators = "bus,p_mw,in_service\n3,0.5,False\n3,0.2,True\n"
    net = load({"lines": LINES, "buses": ALL_LOADS, "generators": generators})
    check_ring(net)
    assert net.gen_mw.sum() == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("header", "cells", "off"), [("in_service", "1111", 0), ("Status", "yyyy", "n"), ("type", "3111", 4)]
)
def test_a_bus_out_of_service_goes_with_its_branches(load, tmp_path, header, cells, off):
    lines = LINES.replace("\n2,3", "\n2,5,1,1,1\n2,3")
    net = load({"lines": lines, "buses": buses(header, cells) + f"5,90,9,{off}\n"})
    check_ring(net)
    assert net.branch_ids == (1, 3, 4, 5)
    check_written_back(net, tmp_path / "solved")


def test_a_suggested_option_keeps_the_units_that_are_known(load):
    text = table(
        "Von,Nach,Length (m),R (ohm/km),X (ohm/km),P (kW),Q (kvar),Status",
        [f"{r[:3]},1000{r[3:]}" for r in ROWS],
        POWERS,
        "1110",
    )
    with pytest.raises(rd.InputError) as refusal:
        load(text)
    check_ring(load(text, columns=re.search(r'--columns "(.*?)"', str(refusal.value))[1]))


def test_node_a_is_not_in_amperes(load):
    check_ring(load(one("Node A,Node B,R (ohm),X (ohm)")))
