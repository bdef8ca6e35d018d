"""The decorator for compiled hot loops, and the account of the time spent compiling them."""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import int64, njit
from numba.core import event

from radialis.clock import CLOCK

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_cached = True

# In a kernel, `f(runtime_int(1))` keeps numba from compiling a second `f` for the literal.
runtime_int: Callable[[int], int] = int64


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL. Division by zero gives inf or NaN."""
    global _cached
    try:
        return cast(Function, njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        _cached = False
        return cast(Function, njit(**_OPTIONS)(function))


def inner(function: Function) -> Function:
    """A part of kernels, which Python must not call. Unpacking its arguments would double the compiling."""
    return cast(Function, njit(no_cpython_wrapper=True, **_OPTIONS)(function))


class _CompileWatch(event.Listener):
    """Says once that kernels are being compiled, and keeps that time out of time limits."""

    def __init__(self) -> None:
        self.depth = 0
        self.started = 0.0
        self.announced = False

    def on_start(self, compilation: Any) -> None:
        if not _is_ours(compilation):
            return
        if not self.announced:
            self.announced = True
            outlook = (
                "later runs reuse them" if _cached else "set NUMBA_CACHE_DIR to a writable folder to keep them"
            )
            print(f"radialis: compiling its kernels; {outlook}.", file=sys.stderr, flush=True)
        if self.depth == 0:
            self.started = time.perf_counter()
        self.depth += 1

    def on_end(self, compilation: Any) -> None:
        if _is_ours(compilation):
            self.depth -= 1
            if self.depth == 0:
                CLOCK.excused_s += time.perf_counter() - self.started


def _is_ours(compilation: Any) -> bool:
    return str(compilation.data["dispatcher"].py_func.__module__).startswith("radialis.")


event.register("numba:compile", _CompileWatch())
