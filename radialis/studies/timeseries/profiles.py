"""From SimBench's profiles, a file or a DataFrame to the steps of a study."""

from __future__ import annotations

import dataclasses
import datetime
import os
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from radialis.errors import InputError, check_number
from radialis.instances import read_table, simbench_profiles
from radialis.instances.sheets import Table
from radialis.network import Network
from radialis.network.model import Floats
from radialis.studies.timeseries.columns import LARGEST_FACTOR, Elements, words
from radialis.studies.timeseries.series import Series
from radialis.studies.timeseries.times import Times, read_times

_TIME_HEADER = re.compile(r"(date ?time|time ?stamp|date|time|hours?|h|minutes?|min)( utc| local| of day)?")
_COUNTER_HEADER = re.compile(r"|unnamed 0|index|step|time ?step|period|snapshot|t")
_DURATION = re.compile(r"(\d+\.?\d*|\.\d+) *(|m|min|mins|minutes?|h|hours?|d|days?)")
_MINUTES = {"": 1, "m": 1, "h": 60, "d": 1440}

Duration = float | str | datetime.timedelta


class Period(NamedTuple):
    series: Series
    times: Any  # a label for each step
    notes: list[str]


def read_period(
    net: Network,
    profiles: Any,
    start_day: float = 0,
    days: float | None = None,
    step: Duration | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Period:
    """One row for each step from `start_day` on. Rows count by position, whatever the clock did."""
    check_number("start_day", start_day, 0)
    if days is not None:
        check_number("days", days, 0)
    step_hours = None if step is None else _hours(step)
    if profiles is None:
        whole, source = _from_simbench(net), "The SimBench profile"
    else:
        table = _table(profiles, encoding, decimal)
        source = table.sheet.label if isinstance(table, Table) else "The profile"
        whole = _from_table(net, table, source, step_hours)
    row_hours, count = whole.series.step_hours, len(whole.series)

    def rows(name: str, hours: float, each: float, least: int) -> int:
        if not least <= hours / each + 1e-6 < 1e15 or abs(hours / each - round(hours / each)) > 1e-6:
            raise InputError(
                f"{name} makes {60 * hours:g} minutes, not one or more whole steps of {60 * each:g}."
            )
        return round(hours / each)

    stride = rows("step", step_hours or row_hours, row_hours, 1)
    first, step_hours = rows("start_day", 24 * start_day, row_hours, 0), stride * row_hours
    steps = max((count - first) // stride, 1) if days is None else rows("days", 24 * days, step_hours, 1)
    if first + steps * stride > count:
        raise InputError(
            f"{source} is too short: it covers {count * row_hours / 24:g} day(s), and the study needs "
            f"{(first + steps * stride) * row_hours / 24:g}. The first day is day 0."
        )
    chosen = slice(first, first + steps * stride, stride)
    return Period(
        dataclasses.replace(whole.series[chosen], step_hours=step_hours), whole.times[chosen], whole.notes
    )


def _hours(step: Duration) -> float:
    if isinstance(step, datetime.timedelta):
        step = step.total_seconds() / 60
    elif isinstance(step, str):
        if not (found := _DURATION.fullmatch(step.strip().lower())):
            raise InputError(f"step must be a number of minutes, or text such as 15min or 1h, not {step!r}.")
        step = float(found[1]) * _MINUTES[found[2][:1]]
    check_number("step, in minutes,", step, 0.01)
    return step / 60


def _from_simbench(net: Network) -> Period:
    try:
        year = simbench_profiles(net)
    except InputError as error:
        raise InputError(f"{error} Give your own with --profiles (profiles= in Python).") from None
    dates = pd.to_datetime(year.labels, format="%d.%m.%Y %H:%M", errors="coerce")
    times = np.array(year.labels, dtype=object) if dates.hasnans else dates.to_numpy()
    return Period(Series(year.curves, year.shares, year.step_hours), times, [])


class _Frame:
    """A DataFrame, with the members of a `Table` that profiles need."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.headers = [" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
        self.columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
        labelled = not pd.api.types.is_numeric_dtype(frame.index) or _TIME_HEADER.fullmatch(
            words(frame.index.name)
        )
        if labelled and not any(_TIME_HEADER.fullmatch(words(header)) for header in self.headers):
            name = str(frame.index.name)
            self.headers.append(name if _TIME_HEADER.fullmatch(words(name)) else "time")
            index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
            if isinstance(index, pd.TimedeltaIndex):
                self.headers[-1], index = "minutes", index.total_seconds() / 60
            self.columns.append(index.to_series())
        self.length = len(frame)

    def __len__(self) -> int:
        return self.length

    def cells(self, column: int) -> list[Any]:
        return list(self.columns[column])

    def fault(self, row: int, column: int, reason: str) -> InputError:
        return InputError(
            f"The profile, row {row}: {self.headers[column]} is {self.cells(column)[row]}; {reason}."
        )

    def numbers(self, column: int) -> Floats:
        values = pd.to_numeric(self.columns[column], errors="coerce").to_numpy(float, na_value=np.nan)
        if not np.isfinite(values).all():
            raise self.fault(int(np.isfinite(values).argmin()), column, "a number is needed")
        return np.asarray(values)


def _table(profiles: Any, encoding: str | None, decimal: str | None) -> Table | _Frame:
    if isinstance(profiles, str | os.PathLike):
        table = read_table(profiles, encoding=encoding, decimal=decimal)
        if len(table.headers) == 1 and re.fullmatch(r"[-+\d.,eE]+", table.headers[0]):
            raise InputError(f"{table.sheet.place(table.header)} needs a header, such as scale or load:3.")
        return table
    if isinstance(profiles, pd.Series):
        return _Frame(profiles.to_frame("scale" if profiles.name is None else profiles.name))
    try:
        return _Frame(
            pd.DataFrame(profiles if isinstance(profiles, pd.DataFrame | dict) else {"scale": profiles})
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"profiles must be a file, a DataFrame or a list of factors ({error}).") from None


def _from_table(net: Network, table: Table | _Frame, source: str, step_hours: float | None) -> Period:
    if not len(table):
        raise InputError(f"{source} has no rows.")
    names = [words(header) for header in table.headers]
    used = [k for k, name in enumerate(names) if name or any(cell != "" for cell in table.cells(k))]
    timing = [k for k in used if _TIME_HEADER.fullmatch(names[k])]
    counters = [k for k in used if _COUNTER_HEADER.fullmatch(names[k]) and (names[k] or k == used[0])]
    driving = [k for k in used if k not in timing + counters]
    if not driving:
        raise InputError(f"{source} has no column of values, such as scale.")
    known, headers = Elements(net), [table.headers[k] for k in driving]
    drives = [known.drive(header, source) for header in headers]
    shares, notes = known.shares(headers, drives, source)
    curves = [table.numbers(k) for k in driving]
    for column, drive, values in zip(driving, drives, curves, strict=True):
        if drive.unit is None and np.abs(values).max() > LARGEST_FACTOR:
            reason = (
                "too large for a factor, where 1 is nominal. An element's power needs kW or MW in its header"
            )
            raise table.fault(int(np.abs(values).argmax()), column, reason)
    times = _times(table, names, timing or counters[:1], source)
    if times.hours is None and step_hours is None:
        notes.append(f"{source} does not say how long a row lasts, so it is one hour. Set step to change that.")
    series = Series(np.column_stack([np.ones(len(table)), *curves]), shares, times.hours or step_hours or 1.0)
    return Period(series, times.labels, [*notes, *times.notes])


def _times(table: Table | _Frame, names: list[str], columns: list[int], source: str) -> Times:
    if not columns:
        return Times(np.arange(len(table)), None)
    columns = sorted(columns, key=lambda k: names[k] != "date")
    cells = table.cells(columns[0])
    if len(columns) == 2 and names[columns[0]] == "date" and names[columns[1]].startswith("time"):
        days = (str(day).removesuffix(" 00:00:00") for day in cells)
        cells = [f"{day} {time}" for day, time in zip(days, table.cells(columns[1]), strict=True)]
    elif len(columns) > 1:
        found = " and ".join(repr(table.headers[k]) for k in columns)
        raise InputError(f"{source}: {found} all tell the time. Keep one, or a date and a time.")
    header = names[columns[0]].partition(" ")[0]
    return read_times(header, cells, lambda row, reason: table.fault(row, columns[-1], reason))
