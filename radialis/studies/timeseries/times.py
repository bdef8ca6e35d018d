"""The length of a profile's rows, from its time labels however they are spelled."""

from __future__ import annotations

import datetime
import re
import warnings
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from radialis.errors import InputError
from radialis.studies.timeseries import clocks

Fault = Callable[[int, str], InputError]  # of a row and a reason

_OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)? ?(Z|UTC|GMT|(?:UTC|GMT)?([+-])(\d\d):?(\d\d)?)$")
_COMPACT = re.compile(r"20\d\d[01]\d[0-3]\d(\d\d){0,3}")
_UNIT_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_EXCEL_DAYS, _UNIX_SECONDS = (20_000, 80_000), (1e8, 1e10)


class Times(NamedTuple):
    labels: Any  # an array of dates where they can be read in one way only, else of the cells as given
    hours: float | None  # of one row, if the labels tell
    notes: tuple[str, ...] = ()


def read_times(
    role: str, cells: list[Any], fault: Fault, *, ends: list[str] | None = None, after_s: Any = None
) -> Times:
    """Refuse gaps, repeats and disorder, but for those of a real clock change.

    The cells may be the starts of intervals with these `ends`, or days with times `after_s` their midnight.
    """
    given, texts = np.array(cells, dtype=object), [clocks.label(cell) for cell in cells]
    for row, text in enumerate(texts):
        if text in ("", "NaT", "nan", "None"):
            raise fault(row, "every row needs its time")
    if after_s is not None:
        after_s = np.asarray(after_s, dtype=np.int64)
        given = np.array(
            [f"{d} {s // 3600:02}:{s // 60 % 60:02}" for d, s in zip(texts, after_s, strict=True)], dtype=object
        )
    elif ends is None and (halves := clocks.split_intervals(texts)):
        texts, ends = halves
        role = "hour" if role == "time" and texts[0].isdigit() and max(map(len, texts)) < 3 else role
    times = _from_texts(role, given, texts, fault, 0 if after_s is None else after_s)
    lengths = None if ends is None or role in ("minute", "second", "day") else clocks.lengths_s(texts, ends)
    if lengths is None or (times.hours is None and len(texts) > 1) or re.fullmatch(r"\d{3,}", texts[-1]):
        return times
    step = round(3600 * times.hours) if times.hours else int(lengths[0])
    # An end may be the last minute or second inside its interval, or lie across a clock change.
    allowed = np.array([step, step - 1, step - 60, *((step + 3600, step - 3600) if times.notes else ())])
    for row in np.flatnonzero(~np.isin(lengths, allowed % clocks.DAY_S)).tolist():
        raise fault(row, f"it lasts {lengths[row] / 60:g} minutes, but rows start {step / 60:g} minutes apart")
    return times._replace(hours=step / 3600 or None)


def as_numbers(texts: list[str]) -> Any:
    """NaN for a text that is no number."""
    return pd.to_numeric(pd.Series(texts).str.replace(",", "."), errors="coerce").to_numpy(float)


def _from_texts(role: str, given: Any, texts: list[str], fault: Fault, after_s: Any) -> Times:
    if all(map(_COMPACT.fullmatch, texts)):
        padded = (text.ljust(14, "0") for text in texts)
        return _from_dates(given, [f"{text[:8]}T{text[8:]}" for text in padded], fault, after_s)
    if np.isfinite(as_numbers(texts[:1])[0]) and np.isfinite(numbers := as_numbers(texts)).all():
        return _from_numbers(role, numbers, fault, after_s)
    if (seconds := clocks.clock_seconds(texts)) is not None and not np.any(after_s):
        labels = given if all(isinstance(cell, str) for cell in given) else np.array(texts, dtype=object)
        return Times(labels, _even_hours(clocks.across_midnight(seconds), fault))
    return _from_dates(given, texts, fault, after_s)


def _from_numbers(role: str, numbers: Any, fault: Fault, after_s: Any) -> Times:
    if role in ("time", "date") and _EXCEL_DAYS[0] < numbers[0] < _EXCEL_DAYS[1]:
        seconds = 60 * np.round(numbers * 1440) + after_s
        return _checked(np.datetime64("1899-12-30") + seconds.astype("m8[s]"), None, fault)
    if role in ("time", "date") and _UNIX_SECONDS[0] < numbers[0] < _UNIX_SECONDS[1]:
        return _checked(np.round(numbers + after_s).astype(np.int64).astype("M8[s]"), None, fault)
    if np.any(after_s):
        return Times(numbers, _even_hours(np.round(numbers * clocks.DAY_S) + after_s, fault))
    if role in ("time", "hour") and (seconds := clocks.hhmm_seconds(numbers)) is not None:
        note = f"Times such as {numbers.max():04.0f} are read as hours and minutes."
        return Times(numbers, _even_hours(clocks.across_midnight(seconds), fault), (note,))
    if role in _UNIT_SECONDS:
        seconds = clocks.across_midnight(np.round(numbers * _UNIT_SECONDS[role]))
        if role == "hour" and len(numbers) > 2 and len(np.unique(np.diff(seconds))) > 1:
            step = 60 * round((seconds[-1] - seconds[0]) / (len(seconds) - 1) / 60)
            if step >= 300 and np.ptp(seconds - step * np.arange(len(seconds))) <= 36:  # hours to two decimals
                return Times(numbers, step / 3600)
        return Times(numbers, _even_hours(seconds, fault))
    _even_hours(np.round(numbers * 1e3), fault, counting=True)
    if len(numbers) > 1 and (apart := numbers[1] - numbers[0]) != 1:
        note = f"The times go up by {apart:g}, in no stated unit. A header such as time (min) would state it."
        return Times(numbers, None, (note,))
    return Times(numbers, None)


def _from_dates(given: Any, texts: list[str], fault: Fault, after_s: Any) -> Times:
    zones = [_OFFSET.search(text) for text in texts]
    if any(zones) and not all(zones):
        raise fault([bool(zone) for zone in zones].index(not zones[0]), "only some times have a UTC offset")
    offsets = None if not zones[0] else np.array([_offset_s(zone) for zone in zones if zone], "m8[s]")
    bare = pd.Series([_OFFSET.sub("", text) for text in texts])
    midnight = bare.str.contains(r"[ T]24:00(?::00)?$").to_numpy()
    bare = bare.str.replace(r"(?<=[ T])24:00", "00:00", regex=True)
    readings, failures = list[Times](), list[tuple[int, InputError]]()
    for dates in _readings(bare):
        dates = dates + midnight.astype("m8[D]") + np.asarray(after_s).astype("m8[s]")
        try:
            if np.isnat(dates).any():
                raise fault(int(np.isnat(dates).argmax()), "write times as 2024-01-31 13:00")
            readings.append(_checked(dates, offsets, fault))
        except InputError as error:  # the reading that was nearest to regular explains best
            failures.append((len(dates) * int(np.isnat(dates).sum()) + len(np.unique(np.diff(dates))), error))
    if not readings:
        raise min(failures, key=lambda failure: failure[0])[1]
    if len({reading.hours for reading in readings}) > 1:
        raise fault(0, "the day and the month cannot be told apart; write times as 2024-01-31 13:00")
    if any((reading.labels != readings[0].labels).any() for reading in readings):
        return readings[0]._replace(labels=given)
    return readings[0]


def _offset_s(zone: re.Match[str]) -> int:
    return int(f"{zone[3]}1") * (3600 * int(zone[4]) + 60 * int(zone[5] or 0)) if zone[3] else 0


def _readings(texts: pd.Series) -> list[Any]:
    """The dates with the day first and with the month first. A year in front allows only ISO's order."""
    found = []
    for day_first in (False,) if re.match(r"\d{4}", texts[0]) else (True, False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas remarks on an order that it had to change
            spelling = guess_datetime_format(texts[0], dayfirst=day_first)
            dates = pd.to_datetime(
                texts, format=spelling or "mixed", dayfirst=day_first, errors="coerce", utc=True
            )
            # Spreadsheets leave the time off at midnight, so one column can have two spellings.
            rest = texts[dates.isna() & texts.str.contains(r"\d")]
            dates = dates.fillna(
                pd.to_datetime(rest, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
            )
        found.append(dates.dt.round("s").dt.tz_localize(None).to_numpy("M8[s]"))
    return found


def _checked(dates: Any, offsets: Any, fault: Fault) -> Times:
    """Rows must be evenly spaced in real time. Daily rows may instead be so by the wall clock."""
    dates = dates.astype("M8[s]")
    seconds, notes = dates.astype(np.int64), []
    usual = _usual(np.diff(seconds))
    if offsets is not None and usual < 86400:
        seconds = seconds - offsets.astype(np.int64)
    elif offsets is None:
        for row in np.flatnonzero(np.diff(seconds) != usual).tolist():
            if not _is_clock_change(dates[row].item(), dates[row + 1].item(), usual):
                break
            seconds[row + 1 :] += usual - (seconds[row + 1] - seconds[row])
            notes.append(
                f"The jump in time at {dates[row + 1].item():%Y-%m-%d %H:%M} is taken as a clock change."
            )
    return Times(dates, _even_hours(seconds, fault), tuple(notes))


def _is_clock_change(before: datetime.datetime, after: datetime.datetime, apart_s: int) -> bool:
    """Whether these readings of some real place's clock are `apart_s` apart."""
    shift = after - before - datetime.timedelta(seconds=apart_s)
    if abs(shift.total_seconds()) not in (1800, 3600):
        return False
    for name in sorted(zoneinfo.available_timezones(), key=lambda name: not name.startswith("Europe/")):
        zone = zoneinfo.ZoneInfo(name)
        offsets = [
            when.replace(tzinfo=zone, fold=fold).utcoffset() for fold, when in enumerate((before, after))
        ]
        if offsets[0] is not None and offsets[0] + shift == offsets[1]:
            return True
    return False


def _usual(gaps: Any) -> int:
    values, counts = np.unique(gaps[gaps > 0], return_counts=True)
    return int(values[counts.argmax()]) if len(values) else 0


def _even_hours(seconds: Any, fault: Fault, counting: bool = False) -> float | None:
    gaps = np.diff(seconds)
    usual = _usual(gaps)
    for row in np.flatnonzero((gaps != usual) | (gaps <= 0)).tolist():
        if gaps[row] <= 0:
            cause = "it repeats the row before" if gaps[row] == 0 else "it is earlier than the row before"
        elif gaps[row] % usual == 0:
            cause = f"there is a gap of {int(gaps[row] // usual) - 1} row(s) before it"
        else:
            cause = "the spacing changes here"
        rule = "evenly spaced" if counting or not usual else f"{usual / 60:g} minutes apart"
        advice = "Mend the rows, or drop the time column and set step to take them as they come"
        raise fault(row + 1, f"{cause}, and rows must be in order and {rule}. {advice}")
    return usual / 3600 or None
