"""What an adapter is asked, and what it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Request:
    """How to solve one Pyomo model, whose objective is minimised. None leaves the solver's default."""

    time_limit_s: float | None = None  # for the whole call, translating the model included
    gap: float | None = None  # relative
    threads: int | None = None
    seed: int | None = None
    warm_start: bool = False  # the variables' present values are a feasible point
    options: Mapping[str, Any] = field(default_factory=dict)  # in the solver's own names; these win
    verbose: bool = False  # show the solver's log
    on_bound: Callable[[float], None] | None = None  # to be called as the solver's bound rises


@dataclass(kw_only=True)
class Report:
    """How a solve ended. With an `objective`, the solution has been loaded into the model's variables."""

    status: str  # "optimal" (within the gap), "infeasible" (proven), or "stopped" for anything else
    objective: float | None = None
    bound: float | None = None  # proven by the solver; None if it gave none
    nodes: int | None = None
    start_accepted: bool | None = None  # None without a start, or where the solver does not say
    warnings: list[str] = field(default_factory=list)  # such as a request that could not be honoured


Adapter = Callable[[Any, Request], Report]
