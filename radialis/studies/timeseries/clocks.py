"""Times of day and intervals, however they are spelled."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

DAY_S = 86400

_CLOCK = r"(\d{1,3})(?:[:h](\d\d)(?::(\d\d(?:\.\d+)?))?)? ?(?:([ap])\.?m\.?)?"
_WHOLE_CLOCK = re.compile(_CLOCK, re.IGNORECASE)
_LAST_CLOCK = re.compile(rf"(?:^|(?<=[ T])){_CLOCK}$", re.IGNORECASE)
_INTERVAL = re.compile(r"(.*?:\d\d(?: ?[ap]m)?|\d{1,4}(?: ?[ap]m)?) ?(?:[-–—~/]|to) ?(\d.*)", re.IGNORECASE)
_DAY_ZERO = datetime.datetime(1899, 12, 31)


def label(cell: Any) -> str:
    """A cell as text. A workbook gives 24:00 as a duration, or as a date in January 1900."""
    if isinstance(cell, str):
        return " ".join(cell.split())
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(_DAY_ZERO, cell, None)
    if (
        isinstance(cell, datetime.datetime)
        and cell.tzinfo is None
        and cell.year <= 1900
        and cell.month in (1, 12)
    ):
        cell = cell - _DAY_ZERO
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def _seconds(clock: re.Match[str]) -> int:
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
    return 3600 * hour + 60 * int(clock[2] or 0) + round(float(clock[3] or 0))


def clock_seconds(texts: list[str]) -> Any:
    """Seconds from midnight, or None unless every text is a time of day."""
    seconds = []
    for text in texts:
        if not (clock := _WHOLE_CLOCK.fullmatch(text)):
            return None
        seconds.append(_seconds(clock))
    return np.array(seconds)


def hhmm_seconds(numbers: Any) -> Any:
    """Seconds from midnight if the numbers run like 0, 30, 100, 130, and else None."""
    hours, minutes = np.divmod(numbers, 100)
    if len(numbers) < 2 or (numbers % 1).any() or numbers.min() < 0 or not 100 <= numbers.max() <= 2400:
        return None
    step = np.median(np.diff(60 * hours + minutes) % 1440)
    if minutes.max() >= 60 or step < (5 if np.ptp(hours) == 0 else 1) or (step % 60 and 60 % step):
        return None
    return (3600 * hours + 60 * minutes).astype(np.int64)


def across_midnight(seconds: Any) -> Any:
    """Times of day as elapsed time: a long way back is the next day."""
    return seconds + DAY_S * np.cumsum(np.diff(seconds, prepend=seconds[0]) <= -DAY_S / 2)


def split_intervals(texts: list[str]) -> tuple[list[str], list[str]] | None:
    """Starts and ends of labels such as 00:00-00:15. A UTC offset looks the same, but it hardly changes."""
    starts, ends = [], []
    for text in texts:
        found = _INTERVAL.fullmatch(text)
        if not found or (":" not in found[1] and not re.fullmatch(r"(?i)\d{1,4}(:00| ?[ap]m)?", found[2])):
            return None
        starts.append(found[1])
        ends.append(found[2])
    if all(text.isdigit() for text in starts + ends) and starts[1:2] != ends[:1] and len(starts[0]) == 4:
        return None  # a year and a month
    if len(texts) == 1:
        return (starts, ends) if _WHOLE_CLOCK.fullmatch(starts[0]) else None
    changes = np.mean(np.array(ends[1:]) != np.array(ends[:-1]))
    return (starts, ends) if changes > 0.5 and starts[0] != starts[1] else None


def lengths_s(starts: list[str], ends: list[str]) -> Any:
    """How long each interval is by the clock, or None if its ends are not times of day."""
    lengths = []
    for start, end in zip(starts, ends, strict=True):
        first, last = _LAST_CLOCK.search(start), _LAST_CLOCK.search(end)
        if not (first and last):
            return None
        lengths.append((_seconds(last) - _seconds(first)) % DAY_S)
    return np.array(lengths)
