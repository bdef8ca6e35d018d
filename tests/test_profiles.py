"""Profiles as people write them give the right powers, or a message that names the cause."""

import numpy as np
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
