"""What a run may spend: time limits, Ctrl-C and cores."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from radialis.errors import InputError


@dataclass
class _Clock:
    excused_s: float = 0.0  # spent compiling kernels, which no time limit pays for
    interrupted: bool = False

    def now(self) -> float:
        return time.perf_counter() - self.excused_s


CLOCK = _Clock()


class Deadline:
    """A time limit that starts now. It also ends at Ctrl-C, inside `catching_interrupts`."""

    def __init__(self, limit_s: float | None) -> None:
        if limit_s is not None and not (isinstance(limit_s, int | float) and limit_s >= 0):
            raise InputError(f"The time limit must be a number of seconds, zero or more, not {limit_s!r}.")
        self._end = CLOCK.now() + (math.inf if limit_s is None else limit_s)

    @property
    def remaining_s(self) -> float:
        return 0.0 if CLOCK.interrupted else max(self._end - CLOCK.now(), 0.0)

    @property
    def expired(self) -> bool:
        return self.remaining_s == 0

    def end(self) -> None:
        self._end = -math.inf

    def share(self, fraction: float, at_most_s: float = math.inf) -> "Deadline":
        """An earlier deadline, for one stage of the work."""
        return Deadline(min(self.remaining_s * fraction, at_most_s))


@contextmanager
def catching_interrupts() -> Iterator[None]:
    """Let the first Ctrl-C end every deadline, so that work winds up. A second one raises as usual."""

    def wind_up(*_: object) -> None:
        if CLOCK.interrupted:
            raise KeyboardInterrupt
        CLOCK.interrupted = True

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # an enclosing call, or the user's own handler, is in charge
        return
    signal.signal(signal.SIGINT, wind_up)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        CLOCK.interrupted = False


def visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
