"""What a method is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from radialis.clock import CLOCK, Deadline
from radialis.network import Mask, Network
from radialis.powerflow import Evaluator, Score


class Progress(NamedTuple):
    """One moment of a run. `incumbent` and `bound` are in the objective's unit, kW for loss."""

    time_s: float
    power_flows: int
    incumbent: float | None
    bound: float | None


@dataclass
class Job:
    """One call of `solve`. A method takes it first, and then its own options by keyword."""

    evaluator: Evaluator
    deadline: Deadline
    seed: int = 0
    gap: float = 1e-4
    on_progress: Callable[[Progress], None] | None = None
    history: list[Progress] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    started_s: float = field(default_factory=CLOCK.now)

    @property
    def net(self) -> Network:
        return self.evaluator.net

    def record(self, score: Score | None = None, bound: float | None = None) -> None:
        """Note a radial configuration's score, or a valid bound, if it improves on those so far."""
        old = self.history[-1][2:] if self.history else (None, None)
        best, proven = old
        if score is not None and score.feasible and (best is None or score.objective < best):
            best = score.objective
        if bound is not None and (proven is None or bound > proven):
            proven = bound
        if best is not None and proven is not None:
            proven = min(proven, best)
        if (best, proven) != old:
            self.history.append(
                Progress(CLOCK.now() - self.started_s, self.evaluator.power_flows, best, proven)
            )
            if self.on_progress is not None:
                self.on_progress(self.history[-1])


@dataclass
class Outcome:
    """A method's answer, before the AC check that turns it into a `Result`."""

    closed: Mask | None  # the best radial configuration, or else the least violating
    bound: float | None = None  # valid for the AC objective; infinite if nothing is feasible
    solver: str | None = None
    model_objective: float | None = None
    model_bound: float | None = None
    nodes: int | None = None
    warm_start_accepted: bool | None = None
