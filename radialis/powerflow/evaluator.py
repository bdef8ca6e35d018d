"""One evaluator runs and counts the power flows of every method."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from radialis.errors import InputError, check_choice, some
from radialis.network import Mask, Network
from radialis.network.model import Floats
from radialis.network.topology import Ints, supplied_buses
from radialis.objective import Objective, parse_objective
from radialis.powerflow import scoring
from radialis.powerflow.bibc import bibc
from radialis.powerflow.grid import PV, Complexes, make_grid, make_state

POWER_FLOWS = ("auto", "newton", "distflow", "simplified", "bibc")  # in the order of `scoring`'s codes


class Score(NamedTuple):
    """How good a configuration is. Scores order by violation and then objective; less is better."""

    violation: float  # 0 within all limits; infinite without a power-flow solution
    objective: float
    loss_kw: float
    voltage_deviation: float
    load_balance: float
    vmin_pu: float
    vmax_pu: float
    max_loading: float

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @property
    def solved(self) -> bool:
        return self.violation < np.inf


UNSOLVED = Score(*scoring.UNSOLVED)


@dataclass(frozen=True)
class Flow:
    """A solved power flow, in per unit."""

    closed: Mask
    score: Score
    voltage: Complexes  # 0 where unsupplied
    current: Complexes  # through each series impedance, from → to
    order: Ints  # the supplied buses, each after its parent
    parent: Ints  # in a breadth-first forest: -1 at a source, -2 where unsupplied
    feeder: Ints  # the branch from the parent


class Evaluator:
    """Scores configurations of one network against one objective. Not for two threads: see `fork`."""

    def __init__(self, net: Network, objective: Objective = "loss", max_operations: int | None = None) -> None:
        self.net = net
        self.grid = make_grid(net)
        self.state = make_state(self.grid)
        self.estimates = 0  # approximate evaluations, which the methods count here
        self.terms = parse_objective(objective)
        if max_operations is not None:
            if not isinstance(max_operations, int | np.integer) or max_operations < 0:
                raise InputError(
                    f"max_operations must be a whole number, zero or more, not {max_operations!r}."
                )
            self.grid = self.grid._replace(max_operations=float(max_operations))
        self.grid = self.grid._replace(weights=self._normalised(np.array(list(self.terms.values()))))

    @property
    def power_flows(self) -> int:
        return int(self.state.power_flows[0])

    @property
    def minimises_loss(self) -> bool:
        return not self.grid.weights[1:].any()

    @property
    def needs_newton(self) -> bool:
        """Whether even radial configurations are beyond the sweep."""
        return self.grid.has_pv or self.net._topology.n_fixed_loops > 0

    def fork(self) -> Evaluator:
        """A twin with its own scratch space and counters, for another thread."""
        twin = copy.copy(self)
        twin.state, twin.estimates = make_state(self.grid), 0
        return twin

    def score(self, closed: Mask) -> Score:
        """Score a candidate that keeps the fixed branches. `UNSOLVED` unless radial and solvable."""
        return Score(*self.score_batch(closed[np.newaxis])[0].tolist())

    def score_batch(self, configurations: Mask) -> Floats:
        """One row of `Score` fields for each row of switch states."""
        scores = np.empty((len(configurations), len(UNSOLVED)))
        scoring.score_batch(self.grid, self.state, np.require(configurations, bool, ["C", "W"]), scores)
        return scores

    def flow(self, closed: Mask, method: str = "auto") -> Flow | None:
        """The power flow of any switch state, meshed or partly unsupplied. None if it has no solution."""
        check_choice("power flow", method, POWER_FLOWS)
        grid, state, closed = self.grid, self.state, np.array(closed, dtype=bool)
        if method not in ("auto", "newton"):
            self._check_sweepable(method, closed)
        if method == "bibc":
            reached, figures = bibc(grid, state, closed)
        else:
            reached, figures = scoring.full_flow(grid, state, closed, POWER_FLOWS.index(method))
        score = Score(*figures)
        if not score.solved:
            return None
        voltage = state.voltage.copy()
        if method == "simplified":
            voltage = np.sqrt(state.v) * np.exp(1j * np.angle(voltage))
        near = voltage[grid.from_bus] / grid.ratio
        current = np.conj(state.s / np.where(near == 0, 1, near))
        forest = state.order[:reached].copy(), state.parent.copy(), state.feeder.copy()
        return Flow(closed, score, voltage, current, *forest)

    def _check_sweepable(self, method: str, closed: Mask) -> None:
        net, supplied = self.net, supplied_buses(self.net, closed)
        if self.grid.has_pv:
            cause = f"bus {some(net._buses_where(self.grid.kind == PV))} regulates its voltage"
        elif (closed & supplied[net.from_bus]).sum() > (supplied & ~net.is_source).sum():
            cause = "this one has a loop"
        else:
            return
        raise InputError(f"The {method} power flow needs a radial grid of PQ buses, but {cause}. Use newton.")

    def _normalised(self, weights: Floats) -> Floats:
        """One term keeps its unit. In a mix, each counts relative to its value in a reference state."""
        if np.count_nonzero(weights) == 1:
            return (weights > 0).astype(float)
        for closed in (self.net.closed, self.net._topology.usable):
            flow = self.flow(closed)
            if flow is not None and len(flow.order) == self.net.n_buses:
                reference = np.array(
                    [flow.score.loss_kw, flow.score.voltage_deviation, flow.score.load_balance]
                )
                return weights / weights.sum() / np.where(reference > 0, reference, 1.0)
        raise InputError(
            "No power-flow solution, as the network stands or with every switch closed, "
            "so a mix of objectives has nothing to be measured against."
        )
