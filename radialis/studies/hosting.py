"""`hosting`: the most new generation that a bus can take, with and without switching."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from radialis.clock import CLOCK, Deadline, catching_interrupts
from radialis.controls.panel import Panel, Settings
from radialis.errors import InputError, check_number, some
from radialis.heuristics.dispatch import tune
from radialis.heuristics.linearised import excesses
from radialis.heuristics.starts import Best, present_tree
from radialis.instances import load
from radialis.job import Job
from radialis.metaheuristics.joint import JointSearch
from radialis.methods.run import make_job
from radialis.network import Id, Mask, Network, branches_where, buses_where
from radialis.network.balance import require_balanced
from radialis.network.ids import bus_mask_of
from radialis.network.model import Limits
from radialis.network.topology import merged_with_sources, supplied_buses
from radialis.powerflow import evaluator_for, tables
from radialis.powerflow.grid import total_demand
from radialis.powerflow.limits import limited
from radialis.powerflow.sweep import HIGHEST_PU
from radialis.solvers.registry import find_solver
from radialis.studies.sizing import Challenge, generator
from radialis.verdict import Status, verdict

BINDING = 1e-5  # how near a limit is said to bind
LEAST_PROOF_S = 5.0  # a few proofs are worth more than many that are cut short
BAND = 8  # the largest size in one model over the smallest
STIFF = 1e4  # a branch that could carry this many times the network's demand joins its buses into one


def hosting(
    net: Any,
    buses: Id | Iterable[Id] | None = None,
    *,
    max_kw: float | None = None,
    min_power_factor: float = 1.0,
    switching: bool = True,
    max_operations: int | None = None,
    solver: Any = None,
    time_limit: float | None = 60.0,
    gap: float = 1e-4,
    seed: int = 0,
    vmin_pu: float | None = None,
    vmax_pu: float | None = None,
    limits: Limits = True,
    on_done: Callable[[int, int], None] | None = None,
) -> pd.DataFrame:
    """The largest generator that fits at each of `buses` alone, by default at each bus but the sources.

    A bus has a row without switching, and then one with it. Sizes up to `max_kw` are considered, which by
    default is all that the bus's branches could carry. `time_limit` is for the whole study.
    docs/siting.md defines the columns. `attrs["warnings"]` has the notes.
    """
    with catching_interrupts():
        deadline, started_s = Deadline(time_limit), CLOCK.now()
        network = limited(require_balanced(load(net), "hosting"), vmin_pu, vmax_pu, limits)
        job = make_job(evaluator_for(network, "loss", max_operations), deadline, seed, gap, None, started_s)
        find_solver(solver, None)  # refuses a wrong name before the search
        if max_kw is not None:
            check_number("max_kw", max_kw, 1e-3, 1e9)
        jobs = [job] if switching else []
        if (supplied := supplied_buses(network, network.closed)).all():
            frozen = evaluator_for(network.with_switching(switchable=()))
            jobs.insert(0, dataclasses.replace(job, evaluator=frozen))
            _note_broken_limits(job)
        else:
            fault = f"The present state leaves bus {some(buses_where(network, ~supplied))} unsupplied"
            if not switching:
                raise InputError(f"{fault}, so it needs switching.")
            job.warnings.append(f"{fault}, so every row is with switching.")
        positions, cases = _positions(network, buses), list[_Case]()
        for n, bus in enumerate(positions):
            if n and deadline.expired:
                job.warnings.append(
                    f"The time ran out before the last {len(positions) - n} buses, which have no row."
                )
                break
            largest_kw = max_kw or _carried_kw(network, bus)
            start: Settings = ()
            for each in jobs:
                cases.append(_Case(each, bus, largest_kw, min_power_factor, each is job))
                cases[-1].begin(start)
                start = cases[-1].best.settings
        searching, searched = deadline.share(0.7), [case for case in cases if case.switching]
        for n, case in enumerate(searched):
            case.search(searching.share(1 / (len(searched) - n)))
        # Proofs without switching are the quicker, and what they leave of their time goes to the others.
        for n, case in enumerate(sorted(cases, key=lambda case: case.switching)):
            share_s = max(deadline.remaining_s / (len(cases) - n), LEAST_PROOF_S)
            case.prove(deadline.share(1, share_s), solver)
            if on_done is not None:
                on_done(n + 1, len(cases))
        frame = pd.DataFrame([case.row() for case in cases]).astype(
            {"hosting_kw": float, "bound_kw": float, "q_kvar": float}
        )
        if CLOCK.interrupted:
            job.warnings.append("Interrupted: this is the best found so far.")
    frame.attrs = {"case": network.name, "warnings": list(dict.fromkeys([*network.warnings, *job.warnings]))}
    return frame


def _positions(net: Network, buses: Id | Iterable[Id] | None) -> list[int]:
    if buses is None:
        chosen = ~net.is_source
    else:
        chosen = bus_mask_of(
            net, buses if isinstance(buses, Iterable) and not isinstance(buses, str) else [buses]
        )
    if (chosen & net.is_source).any():
        sources = some(buses_where(net, chosen & net.is_source))
        raise InputError(f"Bus {sources} is a source, where nothing in the network limits generation.")
    if not chosen.any():
        raise InputError("There is no bus to study.")
    return np.flatnonzero(chosen).tolist()


def _note_broken_limits(job: Job) -> None:
    flow = job.evaluator.flow(job.net.closed)
    if flow is None:
        job.warnings.append("The present state has no power-flow solution.")
    elif broken := tables.violations(job.net, flow):
        job.warnings.append(
            f"The present state already breaks its limits: {tables.describe_violation(broken[0])}."
        )


def _carried_kw(net: Network, bus: int) -> float:
    """What a bus could consume, and send through its branches at their ratings and the highest voltages."""
    high = np.where(np.isnan(net.vset_pu), np.minimum(net.vmax_pu, HIGHEST_PU), net.vset_pu)
    at_from, at_to = high[net.from_bus], high[net.to_bus]
    with np.errstate(divide="ignore"):
        driven = (at_from / net.tap + at_to) / np.hypot(net.r_pu, net.x_pu)
    sent_from = at_from * np.minimum(driven / net.tap, net.imax_from_pu)
    sent_to = at_to * np.minimum(driven, net.imax_to_pu)
    most = STIFF * total_demand(net)
    node = merged_with_sources(net, np.minimum(sent_from, sent_to) > most, net.is_source)
    inside = node == node[bus]
    if not inside[net.is_source].any():
        leaves = inside[net.from_bus] != inside[net.to_bus]
        sent = np.where(inside[net.from_bus], sent_from, sent_to)[leaves].sum()
        taken = (net.load_mw - net.gen_mw) / net.base_mva + net.shunt_pu.real * high**2
        most = min(most, 1.01 * (sent + np.maximum(taken[inside], 0).sum()))
    return float(1000 * net.base_mva * most)


class _Case:
    """One bus, with or without switching. The objective is minus the new generator's output."""

    def __init__(self, job: Job, bus: int, max_kw: float, min_power_factor: float, switching: bool) -> None:
        self.bus, self.max_kw, self.switching = job.net.bus_ids[bus], max_kw, switching
        self.min_power_factor = min_power_factor
        panel = Panel(job.net, [generator(self.bus, max_kw, min_power_factor, cost=-1.0)], weight=0.0)
        self.job = dataclasses.replace(job, controls=panel, history=[], deadline=Deadline(None))
        self.best, self.bound = Best(self.job, [present_tree(job)]), -float(max_kw)

    def begin(self, start: Settings) -> None:
        """One dispatch is quick, and without it there would be no answer: so only Ctrl-C cuts it short."""
        self._offer(self.best.closed, start)

    def search(self, deadline: Deadline) -> None:
        JointSearch(dataclasses.replace(self.job, deadline=deadline), self.best).run([self.best.closed])

    def prove(self, deadline: Deadline, solver: Any) -> None:
        """By the exact equations, as the cone would burn any surplus in false current.

        Sizes are ruled out band by band from the top, so that each model is scaled to its own flows.
        """
        net, least_kw = self.job.net, 1000 * self.job.net.base_mva * total_demand(self.job.net) / BAND
        while not self._is_at_max:
            high = -self.bound
            low = high / BAND if high / BAND > max(-2 * (self.best.value or 0), least_kw) else 0.0
            unit = dataclasses.replace(generator(self.bus, high, self.min_power_factor, -1.0), p_kw=(low, high))
            job = dataclasses.replace(self.job, deadline=deadline, controls=Panel(net, [unit], weight=0.0))
            found = Challenge(job, lambda: self.best.value, self._offer).run("minlp", solver=solver).bound
            if found is not None:
                self.bound = max(self.bound, min(found, -low) if low else found)
            if not low or self.bound < -low:
                return

    def row(self) -> dict[str, Any]:
        best, job = self.best, self.job
        score = job.score(best.closed, best.settings)
        status, bound, _, doubts = verdict(score.objective if score.feasible else None, self.bound, job.gap)
        job.warnings.extend(doubts)
        return {
            "bus": self.bus,
            "switching": self.switching,
            "hosting_kw": abs(score.objective) if score.feasible else None,
            "q_kvar": (best.settings or (0.0, 0.0))[1] if score.feasible else None,
            "bound_kw": None if bound is None or status == Status.NO_SOLUTION else abs(bound),
            "status": status,
            "limit": self._limit(),
            "holds_when_off": job.score(best.closed).feasible,
            "max_kw": float(self.max_kw),
            "open_branches": branches_where(job.net, ~best.closed),
        }

    @property
    def _is_at_max(self) -> bool:
        return self.best.value is not None and -self.best.value >= self.max_kw * (1 - 1e-9)

    def _offer(self, closed: Mask, start: Settings) -> None:
        found = tune(self.job, closed, start)
        self.best.offer(closed, found.score, found.settings)

    def _limit(self) -> str:
        evaluator = self.job.evaluator_at(self.best.settings).balanced
        net, flow = evaluator.net, evaluator.flow(self.best.closed)
        if flow is None:
            return "no power-flow solution"
        if not self.best.score.feasible:
            broken = tables.violations(net, flow)
            return f"at best, {tables.describe_violation(broken[0])}" if broken else "max_operations"
        if self._is_at_max:
            return "max_kw: no limit binds"
        # Of the limits that are reached, the one that a little less output eases most.
        excess = excesses(evaluator.grid, flow)
        less = tuple(0.999 * value for value in self.best.settings)
        eased = self.job.evaluator_at(less).flow(self.best.closed) or flow
        rise = np.where(excess > -BINDING, excess - excesses(evaluator.grid, eased), -np.inf)
        if rise[worst := int(np.argmax(rise))] == -np.inf:
            more = self.job.evaluator_at(tuple(1.01 * value for value in self.best.settings))
            collapses = more.flow(self.best.closed) is None
            return "voltage collapse: no limit binds" if collapses else "none reached in the time"
        if worst >= 2 * net.n_buses:
            return f"rating of branch {net.branch_ids[(worst - 2 * net.n_buses) % net.n_branches]}"
        return f"{'vmax' if worst < net.n_buses else 'vmin'} at bus {net.bus_ids[worst % net.n_buses]}"
