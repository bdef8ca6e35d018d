"""Profiles as people write them give the right powers, or a message that names the cause."""

import datetime

import numpy as np
import openpyxl
import oracles
import pandas as pd
import pytest

import radialis as rd
from radialis.studies.timeseries.profiles import read_period

NET = oracles.network(
    [(0, 1, 0.01, 0.01), (1, 2, 0.01, 0.01)],
    [0, 0.2 + 0.1j, 0.4 + 0.1j],
    gen_mw=[0, 0, 0.3],
    bus_names=("", "Mill (old)", ""),
)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "profile.csv").write_text(text, encoding="utf-8")
        return read_period(NET, tmp_path / "profile.csv", **options)

    return read


def timed(labels, header="time"):
    return f"{header},scale\n" + "".join(f"{label},{k}\n" for k, label in enumerate(labels))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+05:30", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M",
        "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M", "%d.%m.%y %H:%M", "%Y%m%d%H%M",
    ],
)  # fmt: skip
def test_date_spellings(read, spelling):
    dates = pd.date_range("2024-02-01 23:00", periods=5, freq="30min")
    period = read(timed(dates.strftime(spelling)))
    assert period.series.step_hours == 0.5 and list(period.times) == list(dates)
    np.testing.assert_allclose(period.series.total("load_mw"), 0.6 * np.arange(5))


@pytest.mark.parametrize(
    ("header", "labels", "hours"),
    [
        ("time", ["23:30", "23:45", "0:00"], 0.25),
        ("Timestamp", ["2024-01-31 23:00", "2024-01-31 24:00", "2024-02-01 01:00"], 1),
        ("time", ["31.01.2024 23:00", "01.02.2024", "01.02.2024 01:00"], 1),
        ("Date,Time", ["13/01/2024,10:00", "13/01/2024,12:00"], 2),
        ("date", ["01/02/2024", "02/02/2024", "03/02/2024"], 24),
        ("time", [45000, 45000.010417, 45000.020833], 0.25),
        ("time", [1700000000, 1700000900], 0.25),
        ("hour", [23, 23.5, 0], 0.5),
        ("time", ["23:30-23:45", "23:45-24:00", "00:00-00:15"], 0.25),
        ("Interval", ["00:00 – 00:29", "00:30 – 00:59"], 0.5),
        ("time", ["06:00 to 06:10"], 1 / 6),
        ("time", ["2024-01-01 04:00-05:00", "2024-01-01 05:00-06:00"], 1),
        ("time", ["2024-01-01 04:00-05:00", "2024-01-01 04:30-05:00"], 0.5),
        ("time", ["13.01.2024 23:45 - 14.01.2024 00:00", "14.01.2024 00:00 - 14.01.2024 00:15"], 0.25),
        ("hour", ["0-2", "2-4", "4-6"], 2),
        ("Start,End", ["0:00,0:30", "0:30,1:00"], 0.5),
        ("hour", ["0000", "0100", "0200"], 1),
        ("time", [2300, 2330, 0, 30, 100], 0.5),
        ("hour", [100, 101, 102], 1),
        ("minute", [0, 100, 200], 5 / 3),
        ("Time (h)", [0, 0.25, 0.5], 0.25),
        ("Time (h)", [0, 0.08, 0.17, 0.25], 1 / 12),
        ("t [min]", [0, 10], 1 / 6),
        ("time_s", [0, 900], 0.25),
        ("time", ["11:00 PM", "12:00 AM", "1:00 AM"], 1),
        ("time", ["10 a.m.", "12 p.m.", "2 p.m."], 2),
        ("time", ["0:00", "12:00", "0:00"], 12),
        ("date,hour", ["2024-01-01,23", "2024-01-01,24", "2024-01-02,1"], 1),
        ("Date,Hour Ending", ["13/01/2024,23:00", ",24:00", "14/01/2024,01:00"], 1),
        ("date,time", ["2024-01-01,23:30-00:00", "2024-01-02,00:00-00:30"], 0.5),
        ("date,time", ["20240101,2330", "20240102,0000"], 0.5),
        ("Year,Month,Day,Hour,Minute", ["2024,2,29,23,45", "2024,3,1,0,0"], 0.25),
        ("date,time", ["2024-10-27,02:00+02:00", "2024-10-27,02:00+01:00"], 1),
        ("day,hour", ["1,18", "2,0", "2,6"], 6),
        ("date,period", ["2024-01-01,47", "2024-01-01,48", "2024-01-02,1"], 0.5),
        (",time", ["0,0:00", "1,0:30"], 0.5),
        ("time", ["2024-10-27 02:00+02:00", "2024-10-27 02:00+01:00", "2024-10-27 03:00+01:00"], 1),
    ],
)
def test_other_time_columns(read, header, labels, hours):
    period = read(timed(labels, header))
    assert (period.series.step_hours, len(period.series)) == (hours, len(labels))


def test_an_ambiguous_date_is_kept_as_written(read):
    labels = ["01/02/2024 10:00", "01/02/2024 11:00"]
    assert list(read(timed(labels)).times) == labels


@pytest.mark.parametrize("frequency", ["15min", "1h"])
@pytest.mark.parametrize(
    ("day", "zone"),
    [("2024-03-31", "Europe/Berlin"), ("2024-10-27", "Europe/Berlin"), ("2023-11-05", "America/New_York")],
)
def test_a_clock_change_goes_by_position(read, day, zone, frequency):
    dates = pd.date_range(day, periods=20, freq=frequency, tz=zone)
    naive = read(timed(dates.strftime("%d.%m.%Y %H:%M")))
    aware = read_period(NET, pd.Series(np.arange(20), dates))
    for period in (naive, aware):
        assert period.series.step_hours == pd.Timedelta(frequency) / pd.Timedelta("1h")
        np.testing.assert_allclose(period.series.total("load_mw"), 0.6 * np.arange(20))
    assert "clock change" in naive.notes[-1]


@pytest.mark.parametrize(
    ("header", "values", "expected"),
    [
        ("scale", "2", (1.2, 0.4, 0.3)),
        ("Load (%)", "10", (0.06, 0.02, 0.3)),
        ("Total demand (kW)", "300", (0.3, 0.1, 0.3)),
        ("load1_kw,Load2 (W)", "100,200000", (0.3, 0.1, 0.3)),
        ("time,Node 1 kWh", "0:00-0:15,100", (0.8, 0.3, 0.3)),
        ("time,load:1,scale", "hh:mm,kW,%\n0:00,10,50", (0.21, 0.055, 0.3)),
        ("time,scale,load:1 kW", ",-,-\n0:00,1,100", (0.5, 0.15, 0.3)),
        ("Load,Gen", "0.5,2", (0.3, 0.1, 0.6)),
        ("load_2,scale", "0,2", (0.4, 0.2, 0.3)),
        ("mill (old) [kW],gen:2 p_mw", "100,0.7", (0.5, 0.15, 0.7)),
        ("1 q_kvar,1 MW", "30,1", (1.4, 0.13, 0.3)),
    ],
)
def test_columns_set_the_right_powers(read, header, values, expected):
    series = read(f"{header}\n{values}\n").series
    assert [series.total(field)[0] for field in ("load_mw", "load_mvar", "gen_mw")] == pytest.approx(expected)


def test_a_workbook_and_a_window(tmp_path):
    frame = pd.DataFrame({"scale": np.arange(72) / 10}, pd.date_range("2024-01-01", periods=72, freq="h"))
    frame.to_excel(tmp_path / "days.xlsx")
    for profiles in (frame, tmp_path / "days.xlsx"):
        period = read_period(NET, profiles, start_day=1, days=1, step="12h")
        np.testing.assert_allclose(period.series.total("load_mw"), [0.6 * 2.4, 0.6 * 3.6])
        assert period.series.step_hours == 12 and "gen:2" in period.notes[0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (timed(f"2024-06-11 0{h}:00" for h in (0, 1, 3, 4)), {}, "line 4.*gap of 1 row"),
        (timed(f"2024-06-11 0{h}:00" for h in (1, 2, 2, 3)), {}, "line 4.*repeats"),
        (timed(f"2024-06-11 0{h}:00" for h in (3, 2, 1)), {}, "line 3.*earlier"),
        (timed([0, 1, 2, 5], "step"), {}, "line 5.*gap of 2"),
        (timed(["2024-06-11 00:00", "soon"]), {}, "line 3.*'soon'.*write times as"),
        (timed(["2024-06-11 00:00", ""]), {}, "line 3.*needs its time"),
        (timed(["01/01/2024", "01/02/2024"]), {}, "day and the month"),
        ("time,scale\n0:00,1\n1:00,\n2:00,1\n", {}, "line 3: scale is empty"),
        ("scale,temperature\n1,20\n", {}, "unknown column 'temperature'"),
        ("load:9\n1\n", {}, "unknown column 'load:9'"),
        ("scale,2\n1,1\n", {}, "could mean any of load:2, gen:2"),
        ("load:1,Mill (old)\n1,1\n", {}, "same power"),
        ("load:1\n180\n", {}, "needs kW or MW"),
        ("1\n0.5\n", {}, "needs a header"),
        ("scale\n", {}, "no rows"),
        ("0:00,0.5\n1:00,0.6\n", {}, "line 1 needs a header"),
        ('scale\n0.5\n0.6\n""\n0.8\n', {}, "line 4 is empty"),
        ("scale,gen\n1,1\n,\n1,1\n1,1\n", {}, "line 3 is empty"),
        ("scale\n0.5\nn/a\n", {}, "line 3: scale is 'n/a'"),
        (timed(["2024-01-01,0:00-0:15", "2024-01-01,1:00-1:15"], "date,time"), {}, "lasts 15 minutes"),
        ("scale\n-\n0.5\n", {}, "line 2: scale is '-'"),
        (",time,scale\n0.7,0:00,1\n0.2,1:00,1\n", {}, "column 1.*no header"),
        ("load:1 kW\nMW\n1\n", {}, "line 2.*another unit"),
        ("load MW\n500\n", {}, "nominal 0.6 MW"),
        ("load kW,load:1 kW\n500,100\n", {}, "part of a total"),
        (timed([0, 900, 1800, 2700], "hour"), {}, "steps of 900 hours.*step to 900h"),
        (timed(["0:00-0:15", "1:00-1:15"]), {}, "lasts 15 minutes.*60 minutes apart"),
        (timed(["0:00-1:00", "1:00-2:00", "2:00-6:00"]), {}, "line 4.*lasts 240 minutes"),
        (timed(["2024-01-01,1", "2024-01-01,2", "2024-01-02,3"], "date,hour"), {}, "line 4.*gap of 24"),
        (timed(["0:00", "1:00"]), {"days": 1}, "too short"),
        (timed(["0:00", "1:00"]), {"step": "90min"}, "whole steps of 60"),
        (timed(["0:00", "1:00"]), {"step": "soon"}, "step must be"),
    ],
)
def test_faults_are_named(read, text, options, message):
    with pytest.raises(rd.InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("profiles", "message"),
    [(None, "--profiles"), ([1, np.nan], "row 1: scale is nan"), (3, "list of factors")],
)
def test_faults_outside_files_are_named(profiles, message):
    with pytest.raises(rd.InputError, match=message):
        read_period(NET, profiles)


@pytest.mark.parametrize(
    ("text", "factors", "note"),
    [
        ("time,scale\n0:00,1\n1:00,2\nTotal,3\nMax,2\n", [1, 2], "line 4 (Total), 5 (Max)"),
        ("time,scale\n0:00,1\n1:00,2\n,3\n", [1, 2], "line 4 is the sum"),
        ("scale\n1\n1\n1\n2\n5\n", [1, 1, 1, 2, 5], "Delete it if it is a total"),
        ("Meter,17\ntime,scale\n0:00,1\n\n1:00,2\nSource: our meter\n", [1, 2], "line 1 (Meter)"),
        ("A winter day\nscale\n\n1\n2\n", [1, 2], "line 4 is the first step"),
        ("Type,t0,t1,t2\nload,1,2,3\n", [1, 2, 3], "a column for each step"),
        ("Node,0,1,2\n1,1,2,3\nload:2,1,2,3\n", [1, 2, 3], "a column for each step"),
        ("scale,Remarks\n1,\n2,holiday\n", [1, 2], "'Remarks' holds no numbers"),
        ("time   scale\n0   1\n15   2\n", [1, 2], "go up by 15"),
        ("date,scale\n2024-01-01,1\n2024-01-08,-2\n", [1, -2], "steps of 7 days"),
    ],
)
def test_what_is_left_out_or_odd_is_said(read, text, factors, note):
    period = read(text)
    np.testing.assert_allclose(period.series.total("load_mw"), 0.6 * np.array(factors))
    assert note in " ".join(period.notes)


@pytest.mark.parametrize("midnight", [datetime.timedelta(days=1), datetime.datetime(1900, 1, 1), "24:00"])
def test_a_workbook_cell_of_24_00(tmp_path, midnight):
    book = openpyxl.Workbook()
    for row in (["time", "scale"], [datetime.time(23), 1], [datetime.time(23, 30), 1], [midnight, 1]):
        book.active.append(row)
    book.create_sheet("Read me", 0).append(["A winter evening"])
    book.save(tmp_path / "day.xlsx")
    period = read_period(NET, tmp_path / "day.xlsx")
    assert period.series.step_hours == 0.5 and "Read me holds no table" in period.notes[-1]


def test_a_bus_named_like_a_time_column_is_driven():
    net = NET.replace(bus_names=("", "T", ""))
    period = read_period(net, {"hour": [0, 1, 2], "T": [1, 0, 2]})
    np.testing.assert_allclose(period.series.total("load_mw"), [0.6, 0.4, 0.8])


def test_the_limit_on_length(read):
    assert len(read_period(NET, np.ones(3653 * 288), step=5).series) == 3653 * 288
    for too_long in (lambda: read("scale\n" + "1\n" * 1_200_002), lambda: read_period(NET, np.ones(1_200_001))):
        with pytest.raises(rd.InputError, match="more than 1,200,000 rows"):
            too_long()


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("Zeit,Mühle (kW),Temp\n00:00,100,3\n00:30,300,4\n", "Zeit=time,Mühle (kW)=load:1,Temp=-"),
        ("Zeit,Mühle,Temp\n,kW,°C\n00:00,100,3\n00:30,300,4\n", {"zeit": "time", 2: "load:1", "*": None}),
        ("00:00,Mon,0.5\n00:30,Mon,1.5\n", "time,-,load:1"),
        ("a,b,c\n0,7,100\n30,7,300\n", ["minute", None, "load:1 kW"]),
        ("time,3,1\n00:00,0.5,9\n00:30,1.5,9\n", "3=load:1,1=-"),
    ],
)
def test_columns_are_named_or_skipped_by_an_option(read, text, columns):
    period, plain = read(text, columns=columns), read("time,load:1 kW\n00:00,100\n00:30,300\n")
    assert period.series.step_hours == 0.5
    for own, other in zip(period.series.shares, plain.series.shares, strict=True):
        assert own @ period.series.curves.T == pytest.approx(other @ plain.series.curves.T)


def test_profile_columns_serve_frames_and_sheets_and_refusals_name_them(read, tmp_path):
    frame = pd.DataFrame({"Last": [0.5, 1.0], "Temp": [3, 4]})
    with pd.ExcelWriter(tmp_path / "year.xlsx") as book:
        (2 * frame).to_excel(book, sheet_name="Winter", index=False)
        frame.to_excel(book, sheet_name="Summer", index=False)
    for profiles, columns in ((frame, "scale,-"), (tmp_path / "year.xlsx", "summer: Last=scale,*=-")):
        assert read_period(NET, profiles, columns=columns).series.curves[:, 1].tolist() == [0.5, 1.0]
        with pytest.raises(rd.InputError, match="--profile-columns"):
            read_period(NET, profiles)
    with pytest.raises(rd.InputError, match="no column 'Lost'"):
        rd.timeseries(NET, frame, profile_columns="Lost=scale")
