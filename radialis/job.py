"""What a method is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from radialis.clock import CLOCK, Deadline
from radialis.network import Mask, Network
from radialis.powerflow import Evaluator, Score

Settings = tuple[complex, ...]  # one for each of a job's controls; empty for the network as it is


class Control(Protocol):
    """Something besides the switches that may be set."""

    def apply(self, net: Network, setting: complex) -> Network:
        """The network with this control at `setting`."""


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
    controls: tuple[Control, ...] = ()  # without any, a tree fixes the power flow

    @property
    def net(self) -> Network:
        return self.evaluator.net

    def evaluator_at(self, settings: Settings) -> Evaluator:
        net = self.net
        for control, setting in zip(self.controls, settings, strict=False):
            net = control.apply(net, setting)
        return self.evaluator if net is self.net else self.evaluator.with_network(net)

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
