"""Following a user's script: its syntax, its files, and what it must not be allowed to do."""

import os
import re

import pytest
from feeders import HEAD, REGULATED_RING, RING, TAIL, write_feeder
from test_opendss import in_this_process  # noqa: F401

from radialis.errors import InputError
from radialis.instances.opendss.child import with_engine
from radialis.instances.opendss.reader import read_dss
from radialis.instances.opendss.survey import survey
from radialis.instances.opendss.syntax import Word, words_of
from radialis.network.model import circuit_of

pytest.importorskip("dss")


def power_of(net, name):
    loads = circuit_of(net).loads
    return loads.power_va[loads.element == loads.names.index(name)].sum().real / 1e3


@pytest.mark.parametrize(
    "text",
    [
        "ed LOAD.C kW = 700 ! kw=1",
        "Load.c.kw=700// kw=1",
        "Edit Load.c kv=12.47,700",
        "Edit object=Load.c\n! between\n~ kw=(7 100 *)",
        "Select Load.c\nmore kw='700'",
        "Edit Load.c\nkw=700",
        "Edit Load.a\nc.kw=700",
        'Edit "Load.c" kw=700\n/* a block\nLoad.c.kw=1\n*/',
        "var @p=(7 100 *)\nEdit Load.c kw=@P",
        "var @target=Load.c\n@target.kw=700",
        "BatchEdit Load.^c$ kw=700",
    ],
)
def test_ways_to_write_a_command(tmp_path, text):
    assert power_of(read_dss(write_feeder(tmp_path, after=text)), "load.c") == pytest.approx(700)


@pytest.mark.parametrize("value", ["a b", "a=b", 'a" debugtrace=yes "', "a!b", "a//b", "(a", "a,b"])
def test_a_value_stays_one_word(value):
    assert [word[:2] for word in words_of(f"{Word('bus1', value)} kw=1")] == [("bus1", value), ("kw", "1")]


def test_files_are_found_as_on_windows(tmp_path):
    (tmp_path / "Parts/Day Shapes").mkdir(parents=True)
    (tmp_path / "Parts/Ring.DSS").write_text(RING + "redir shapes\n", encoding="utf-16", newline="\r\n")
    (tmp_path / "Parts/Day Shapes/Day.csv").write_text("h,p\n1,0.5\n2,0.25\n")
    (tmp_path / "Parts/shapes.dss").write_text(
        'New Loadshape.d npts=2 mult=(file="day shapes\\day.CSV" col=2 header=yes)\nLoad.c.daily=d\n'
    )
    (tmp_path / "empty.dss").write_text("\n")
    body = "Set DataPath=C:\\Users\\nobody\nRedirect .\\parts\\ring.dss\nRedirect empty.dss\n"
    net = read_dss(write_feeder(tmp_path, body, "Solve mode=daily number=2\nBusCoords gone.csv\n"))
    assert power_of(net, "load.c") == pytest.approx(1500 / 4)
    assert "coordinates are left out" in net.warnings[0] and "another letter case" in net.warnings[1]


def test_compile_changes_the_folder_for_the_script_alone(tmp_path):
    (tmp_path / "in").mkdir()
    write_feeder(tmp_path / "in")
    (tmp_path / "in/more.dss").write_text("Load.c.kw=700")
    (tmp_path / "run.dss").write_text("Compile (in/master.dss)\nRedirect more.dss")
    before = os.getcwd()
    assert power_of(read_dss(tmp_path / "run.dss"), "load.c") == pytest.approx(700)
    assert os.getcwd() == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Redirect master.dss", "master.dss redirects to itself"),
        ("Redirect gone.dss", "no file gone.dss"),
        ("Redirect", "needs a name"),
        ("Frobnicate", "no command 'Frobnicate'"),
        ("New Widget.w", "no class of element"),
        ("New Load.z colour=red", "'colour' is no property of load.z"),
        ("New Line.z bus1=a bus2=z linecode=none_such", "none_such"),
        ("New Load.z bus1=a kw=lots", "lots"),
        ("New Loadshape.z npts=2 csvfile=gone.csv", "no file gone.csv"),
    ],
)
def test_errors_name_the_file_and_the_line(tmp_path, line, message):
    (tmp_path / "part.dss").write_text(f"! first\n{line}\n")
    with pytest.raises(InputError, match=rf"part.dss, line 2: .*{re.escape(message)}"):
        read_dss(write_feeder(tmp_path, after="Redirect part.dss"))


def test_a_part_of_a_circuit_is_not_a_master(tmp_path):
    (tmp_path / "codes.dss").write_text("! nothing\nClear\n")
    with pytest.raises(InputError, match="Give the master file"):
        read_dss(tmp_path / "codes.dss")


SIDE_EFFECTS = """\
New EnergyMeter.m line.sa 1
New Monitor.m line.sa 1
New Loadshape.a npts=2 mult=[1 2] action=dblsave
New Loadshape.b npts=2 mult=[1 2] act=s
New Loadshape.c npts=2 mult=[1 2] stddev=1
~ ac=d
New Tshape.t npts=2 temp=[1 2] action=dblsave
Loadshape.a.action=sngsave
BatchEdit Loadshape..* a=d
New Generator.g bus1=c kv=12.47 kw=1 debugtrace=yes
New Generator.h bus1=c kv=12.47 kw=1 dutystart=0 yes
New Generator.u bus1=c kv=12.47 kw=1 userm=library.so
New Generator.v bus1=c kv=12.47 kw=1 d=1 library.so
New Storage.s bus1=c kv=12.47 dynadll=library.so deb=y
RegControl.reg1.debug=yes
Set demand=true diverbose=true overloadreport=yes tracecontrol=yes log=yes recorder=yes querylog=yes
Set editor=editor.sh
Solve mode=daily number=2 demandinterval=yes
Edit EnergyMeter.m action=save
Edit EnergyMeter.m action=zonedump
Edit Monitor.m action=save
CloseDI
Show voltages
sh losses
Export voltages out.csv
var @do=export
@do currents
Save circuit dir=saved
Dump
? Load.c.kw
DOScmd touch started
FileEdit master.dss
AlignFile master.dss
Distribute kw=10
Solve mode=harmonics
Solve mode=autoadd
"""


def test_reading_writes_nothing_and_loads_no_library(tmp_path, monkeypatch):
    master = write_feeder(tmp_path, REGULATED_RING, SIDE_EFFECTS)
    monkeypatch.chdir(tmp_path)
    found = with_engine(survey, master, None)
    assert os.listdir(tmp_path) == ["master.dss"]
    assert master.read_text() == HEAD + REGULATED_RING + TAIL + SIDE_EFFECTS
    for name in ("usermodel of generator.u", "usermodel of generator.v", "dynadll", "doscmd", "mode=harmonics"):
        assert name in found.warnings[0]


def test_a_crash_of_the_engine_is_an_error_with_its_place():
    with pytest.raises(InputError, match="feeder, line 7: OpenDSS crashed"):
        with_engine(crash)


def crash(engine):
    engine.announce("feeder, line 7")
    os._exit(139)
