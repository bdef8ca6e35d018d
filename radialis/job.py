"""What a method is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from radialis.clock import CLOCK, Deadline
from radialis.controls.panel import Panel, Settings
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
    controls: Panel | None = None  # without any, a tree fixes the power flow

    @property
    def net(self) -> Network:
        return self.evaluator.net

    def aside(self, **changes: Any) -> Job:
        """For a side search, whose findings are no incumbents yet and so stay out of the history."""
        return replace(self, history=[], on_progress=None, **changes)

    def evaluator_at(self, settings: Settings) -> Evaluator:
        """Of the network with its controls so set. Its scores leave out what the settings cost."""
        if not self.controls or not settings:
            return self.evaluator
        net = self.controls.network(settings)
        if set(self.controls.changes) <= {"gen_mw", "gen_mvar"}:
            return self.evaluator.with_injections({name: getattr(net, name) for name in self.controls.changes})
        return self.evaluator.with_network(net)

    def priced(self, score: Score, settings: Settings) -> Score:
        """A score of `evaluator_at(settings)` by the whole objective. Settings out of range are a violation."""
        if not self.controls or not score.solved:
            return score
        objective = self.controls.weight * score.objective + self.controls.cost(settings)
        return score._replace(
            objective=objective, violation=score.violation + (not self.controls.allows(settings))
        )

    def score(self, closed: Mask, settings: Settings = ()) -> Score:
        """Of a whole decision."""
        return self.priced(self.evaluator_at(settings).score(closed), settings)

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
    settings: Settings = ()  # with `closed`, the whole decision
    user_objective: bool = False  # `bound` is on an objective that the user put in the model,
    user_value: float | None = None  # which has this value at the answer's power flow
    shows_model: bool = False  # the model's own figures are what the user asked for
