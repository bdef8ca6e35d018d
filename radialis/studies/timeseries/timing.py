"""Which columns of a profile tell the time, and how several of them tell it together."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from radialis.errors import InputError
from radialis.studies.timeseries.clocks import DAY_S, clock_seconds, hhmm_seconds, label, split_intervals
from radialis.studies.timeseries.columns import words
from radialis.studies.timeseries.times import Times, as_numbers, read_times

_ELAPSED = r"(?:(?:elapsed )?time |t )?(?:in )?"
_STAMP = r"(?:date ?time|time ?stamp|time|interval)"
_ROLES = {
    role: re.compile(
        rf"(?:utc |local )?(?:{pattern})(?: (?:utc|gmt|local|[a-z]{{1,2}}[sd]t|cet|of day|[hmsdy ]{{4,}}))?"
    )
    for role, pattern in {
        "hour": rf"{_ELAPSED}(?:hours?|hrs?|h)(?: h| ending| beginning| of year)?",
        "minute": rf"{_ELAPSED}(?:minutes?|mins?)",
        "second": rf"{_ELAPSED}(?:seconds?|secs?)|(?:time|t) s",
        "date": "date",
        "time": rf"{_STAMP}|time interval|hhmm|(?:{_STAMP} )?(?:start|from)(?: {_STAMP})?",
        "end": rf"(?:{_STAMP} )?(?:end|ending|to)(?: {_STAMP})?",
        "year": "year",
        "month": "month",
        "day": "day",
        "counter": r"|unnamed 0|index|step|time ?step|(?:settlement )?period|snapshot|t|no|slot",
    }.items()
}
_PERIODS = (24, 48, 96, 144, 288)  # in a day
_UNIT_S = {"hour": 3600, "minute": 60, "second": 1}


def role_of(header: object) -> str | None:
    """What a header says of time: "date", "hour", "counter" and so on, or None."""
    name = words(header)
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(name)), None)


def times_of(table: Any, columns: list[int], source: str) -> Times:
    """The times that these columns of a table give."""
    if not columns:
        return Times(np.arange(len(table)), None)
    at = {role_of(table.headers[k]): k for k in reversed(columns)}
    found = " and ".join(repr(table.headers[k]) for k in columns if role_of(table.headers[k]) != "counter")
    clash = InputError(
        f"{source}: {found} all tell the time. Keep one, or a date and a time or an hour, "
        "and skip the others with --profile-columns."
    )
    if sum(role_of(table.headers[k]) != "counter" for k in columns) > len(at.keys() - {"counter"}):
        raise clash
    counter = at.pop("counter", None)

    def read(role: str, column: int, cells: list[Any], **more: Any) -> Times:
        return read_times(role, cells, lambda row, reason: table.fault(row, column, reason), **more)

    def texts(column: int) -> list[str]:
        return [label(cell) for cell in table.cells(column)]

    if not at and counter is not None:
        return read("counter", counter, table.cells(counter))
    if len(at) == 1 and (counter is None or "date" not in at):
        ((role, column),) = at.items()
        return read("time" if role == "end" else str(role), column, table.cells(column))
    if at.keys() == {"time", "end"}:
        return read("time", at["time"], table.cells(at["time"]), ends=texts(at["end"]))
    if (
        "time" in at
        and "date" not in at
        and not (texts(at["time"])[0].isdigit() or _is_clock(texts(at["time"])))
    ):
        return read("time", at["time"], table.cells(at["time"]))  # the others only repeat parts of the date
    within = [role for role in ("time", *_UNIT_S) if role in at]
    if "time" in within and len(within) > 1:
        raise clash
    column = at[within[0]] if within else counter if counter is not None else columns[-1]
    days, notes = _days(table, at, texts), list[str]()
    clocks = texts(column) if within == ["time"] else [""]
    if days is not None and ":" in clocks[0] and clock_seconds(clocks) is None:  # intervals, or UTC offsets
        return read("time", column, [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)])
    seconds = sum(
        (_seconds(table, role, at[role], texts(at[role])) for role in within), np.zeros(len(table), int)
    )
    if days is None:
        if "month" in at or "year" in at:
            raise InputError(
                f"{source}: {found} give no date. Add columns for year, month and day, or keep only the hour."
            )
        seconds = seconds + (DAY_S * table.numbers(at["day"]) if "day" in at else 0)
        return read("hour", column, list(seconds / 3600))
    if not within and counter is not None and len(set(days)) < len(days):
        periods = table.numbers(counter)
        if len(set(days)) == 1 and len(days) not in _PERIODS:
            return read("counter", counter, table.cells(counter))
        count = np.ptp(periods) + 1
        if count not in _PERIODS:
            raise table.fault(
                int(periods.argmax()), counter, "the periods do not fill a day. Give times of day"
            )
        seconds = (periods - periods.min()) * DAY_S / count
        notes.append(f"{source}: a day has {count:g} periods, so each lasts {1440 / count:g} minutes.")
    elif within == ["hour"] and (seconds.min(), seconds.max()) == (3600, DAY_S):
        seconds = seconds - 3600  # hours 1 to 24 go by their ends
    times = read("date", column, days, after_s=seconds)
    return times._replace(notes=(*times.notes, *notes))


def _is_clock(texts: list[str]) -> bool:
    return clock_seconds((split_intervals(texts) or (texts,))[0]) is not None


def _days(table: Any, at: dict[Any, int], texts: Any) -> list[str] | None:
    if "date" in at:
        days = [day.removesuffix(" 00:00:00") for day in texts(at["date"])]
        for row in range(1, len(days)):  # a date may be written only on its first row
            days[row] = days[row] or days[row - 1]
        return days
    if {"year", "month", "day"} <= at.keys():
        parts = zip(*(table.numbers(at[role]) for role in ("year", "month", "day")), strict=True)
        return [f"{year:04.0f}-{month:02.0f}-{day:02.0f}" for year, month, day in parts]
    return None


def _seconds(table: Any, role: str, column: int, texts: list[str]) -> Any:
    """Seconds from midnight, or a column's part of them."""
    texts = (split_intervals(texts) or (texts,))[0]
    numbers = as_numbers(texts)
    if not np.isfinite(numbers).all():
        if (seconds := clock_seconds(texts)) is None:
            row = next(k for k, text in enumerate(texts) if clock_seconds([text]) is None)
            raise table.fault(row, column, "write a time of day as 13:00")
        return seconds
    if role in ("time", "hour") and (seconds := hhmm_seconds(numbers)) is not None:
        return seconds
    if role == "time" and (numbers.max() > 24 or (numbers % 1).any()):
        raise table.fault(
            int(numbers.argmax()), column, "write a time of day as 13:00, or head it hour or minute"
        )
    return np.round(numbers * _UNIT_S.get(role, 3600))
