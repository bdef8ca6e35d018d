"""The trade-off between loss and the lowest voltage, or the number of switch operations."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from radialis.clock import CLOCK, Deadline, catching_interrupts
from radialis.errors import InputError, check_choice, check_number
from radialis.heuristics.enumeration import radial_configurations
from radialis.instances import load
from radialis.instances.controls import refuse_controls
from radialis.methods.conclusion import switching_fields
from radialis.methods.registry import METHODS, method_function, option_names
from radialis.methods.run import solve
from radialis.network import Mask, Network, branches_where, operation_counts, topology_of
from radialis.network.balance import require_balanced
from radialis.network.model import Limits
from radialis.powerflow import Score, evaluator_for
from radialis.powerflow.limits import limited
from radialis.powerflow.scoring import LIMIT_TOLERANCE
from radialis.studies.parallel import Pool
from radialis.verdict import Status, is_settled, verdict

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]

WEIGHTS = tuple(n / 10 for n in range(11))
ENUMERATED_BUSES = 4e6  # trees times buses up to which scoring them all beats a solve for each point
ROUNDING = 1e-9
INTERRUPTED = "Interrupted: these are the points found so far."
FIGURES = ("loss_kw", "vmin_pu", "lower_bound_kw", "gap")
COLUMNS = (
    "loss_kw", "vmin_pu", "operations", "status", "lower_bound_kw", "gap", "front_complete",
    "open_branches", "to_open", "to_close",
)  # fmt: skip


def pareto(
    net: Any,
    against: str = "voltage",
    method: str = "auto",
    *,
    solver: Any = None,
    time_limit: float | None = 60.0,
    gap: float = 1e-4,
    resolution_pu: float = 1e-5,
    weights: Iterable[float] | None = None,
    runs: int = 1,
    seed: int = 0,
    vmin_pu: float | None = None,
    vmax_pu: float | None = None,
    limits: Limits = True,
    controls: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_done: Callable[[int, int], None] | None = None,
) -> pd.DataFrame:
    """The configurations that nothing found beats in both loss and "voltage" or "operations", by rising loss.

    A stochastic method against voltage makes `runs` searches at each of the voltage `weights`. Otherwise
    each point is the least loss under a floor on the voltage, `resolution_pu` above the point before, or
    under a cap on operations. `time_limit` is for the whole front. docs/studies.md defines the columns.
    """
    refuse_controls(controls, "pareto")
    check_choice("criterion", against, ("voltage", "operations"))
    method_function(method, [] if solver is None else ["solver"])
    check_number("runs", runs, 1, whole=True)
    check_number("seed", seed, 0, 2**31 - runs, whole=True)
    check_number("resolution_pu", resolution_pu, 1e-7, 1)
    stochastic = METHODS[method].stochastic
    if runs > 1 and not stochastic:
        raise InputError(f"runs is for the stochastic methods, and {method} is not one.")
    if weights is not None and not (stochastic and against == "voltage"):
        raise InputError("weights are for jakus, khalil and anneal against voltage.")
    with catching_interrupts(), Pool(workers, scheduler) as pool:
        deadline = Deadline(time_limit)
        network = limited(require_balanced(load(net), "pareto"), vmin_pu, vmax_pu, limits)
        solve(network, "montoya", time_limit=0, gap=gap)  # input that no method could take is raised at once
        front = _Front(network, against, resolution_pu if against == "voltage" else 1, gap)
        run = partial(pool.map, partial(_solve_one, network), on_done=on_done)
        call: Row = {"method": method, "solver": solver, "gap": gap}
        seeds = range(seed, seed + runs)
        if stochastic and against == "voltage":
            _by_weights(front, run, call, _checked_weights(weights), seeds, deadline)
        elif method == "morton" or (method == "auto" and solver is None and _has_few_trees(network)):
            _by_enumeration(front, deadline)
        else:
            if "solver" in option_names(method):  # a search sketches the front, so its proofs are independent
                _by_levels(front, run, {"method": "anneal"}, seeds, deadline.share(0.4), walking=True)
            _by_levels(front, run, call, seeds, deadline, walking="solver" not in option_names(method))
        return front.table()


class _Point(NamedTuple):
    score: Score
    level: float  # the second criterion, of which less is better: operations, or minus the lowest voltage
    closed: Mask


@dataclass
class _Front:
    """The points found, and what is proven: `bounds[level]` is under every loss at that level or below."""

    net: Network
    against: str
    step: float
    gap: float
    found: dict[bytes, _Point] = field(default_factory=dict)
    bounds: dict[float, float] = field(default_factory=dict)
    searches: list[Row] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.evaluator = evaluator_for(self.net)
        # No voltage floor can pass a setpoint or a bus's ceiling.
        highest = np.fmin(self.net.vset_pu, self.net.vmax_pu - LIMIT_TOLERANCE).min()
        self.least_level = -float(highest) if self.against == "voltage" else 0.0

    def operations(self, closed: Mask) -> Any:
        return (closed != self.net.closed) @ operation_counts(self.net)

    def offer(self, closed: Mask) -> Score:
        score = self.evaluator.score(closed)
        if score.feasible:
            level = -score.vmin_pu if self.against == "voltage" else float(self.operations(closed))
            self.found[closed.tobytes()] = _Point(score, level, closed.copy())
        return score

    def walk(self) -> list[tuple[float, _Point | None]]:
        """Each level that decides the front, with the best point that meets it. None meets the last."""
        steps: list[tuple[float, _Point | None]] = []
        level = math.inf
        for point in sorted(self.found.values(), key=lambda p: (p.score.loss_kw, p.level, p.closed.tobytes())):
            if point.level <= level + 2 * LIMIT_TOLERANCE:
                before = steps[-1][1] if steps else None
                if before is not None and point.score.loss_kw <= before.score.loss_kw * (1 + ROUNDING):
                    level = steps.pop()[0]
                steps.append((level, point))
                level = point.level - self.step
        return [*steps, (level, None)]

    def bound(self, level: float) -> float | None:
        if level < self.least_level:
            return math.inf
        return max((bound for looser, bound in self.bounds.items() if looser >= level), default=None)

    def is_settled(self, level: float, point: _Point | None) -> bool:
        return is_settled(
            None if point is None else point.score.loss_kw, self.bound(level), self.gap + ROUNDING
        )

    def restriction(self, level: float) -> Row:
        if level == math.inf:
            return {}
        return {"floor_pu": -level} if self.against == "voltage" else {"max_operations": int(level)}

    def table(self) -> pd.DataFrame:
        import pandas as pd

        steps = self.walk()
        complete = all(self.is_settled(*step) for step in steps)
        rows = [self._row(max(level, point.level), point) for level, point in steps if point is not None]
        table = pd.DataFrame([row | {"front_complete": complete} for row in rows], columns=list(COLUMNS))
        table = table.astype(dict.fromkeys(FIGURES, float) | {"operations": int, "front_complete": bool})
        present = self.evaluator.flow(self.net.closed)
        table.attrs = {
            "case": self.net.name,
            "against": self.against,
            "complete": complete,
            "initial_loss_kw": present and present.score.loss_kw,
            "initial_vmin_pu": present and present.score.vmin_pu,
            "searches": self.searches,
            "warnings": [*self.net.warnings, *[INTERRUPTED] * (CLOCK.interrupted and not complete)],
        }
        return table

    def _row(self, level: float, point: _Point) -> Row:
        loss, bound = point.score.loss_kw, self.bound(min(level, max(point.level, self.least_level)))
        found = verdict(loss, None if bound is None else min(bound, loss), self.gap + ROUNDING)
        return switching_fields(self.net, point.closed) | {
            "loss_kw": loss,
            "vmin_pu": point.score.vmin_pu,
            "operations": self.operations(point.closed),
            "status": found.status.value,
            "lower_bound_kw": found.bound,
            "gap": found.gap,
        }


Run = Callable[[list[Row]], Iterable[tuple[Mask | None, float | None]]]


def _solve_one(net: Network, call: Row) -> tuple[Mask | None, float | None]:
    """One solve's configuration and its bound on the loss. It may run in another process."""
    call = dict(call)
    call["time_limit"] = max(min(call["time_limit"], call.pop("until", math.inf) - time.time()), 0.0)
    if "floor_pu" in call:
        floor = np.where(np.isnan(net.vset_pu), call.pop("floor_pu"), 0.0)
        net = net.replace(vmin_pu=np.maximum(net.vmin_pu, floor))
    result = solve(net, **call)
    return result._closed, math.inf if result.status == Status.INFEASIBLE else result.lower_bound_kw


def _by_levels(front: _Front, run: Run, call: Row, seeds: range, deadline: Deadline, walking: bool) -> None:
    """The ε-constraint method, in rounds: solve at every level that the points so far leave unsettled.

    While `walking`, a round is expected to uncover just the next level, so it leaves time for more.
    """
    front.offer(front.net.closed)
    allowed_s: dict[float, float] = {}  # what each level had, or infinity if more would not help
    while not deadline.expired:
        steps = [step for step in front.walk() if not front.is_settled(*step)]
        fresh = [step for step in steps if step[0] not in allowed_s]
        steps = fresh or [step for step in steps if 1.5 * allowed_s[step[0]] < deadline.remaining_s][:1]
        if not steps:
            return
        # Most proofs end early and a stopped one starts afresh, so each may take more than its even share.
        share = 1 / (len(steps) + 4) / len(seeds) if walking else min(3 / len(steps), 0.8 if fresh else 1.0)
        limit_s, until = share * deadline.remaining_s, time.time() + deadline.remaining_s
        calls = []
        for level, point in steps:
            allowed_s[level] = math.inf if walking else limit_s
            own = call | front.restriction(level) | {"time_limit": limit_s, "until": until}
            if point is not None and "starts" in option_names(call["method"]):
                own["warm_start"] = [branches_where(front.net, ~point.closed)]
            calls += [(level, own | {"seed": seed}) for seed in seeds]
        started_s = CLOCK.now()
        for (level, _), (closed, bound) in zip(calls, run([own for _, own in calls]), strict=True):
            if closed is not None:
                front.offer(closed)
            if bound is not None:
                front.bounds[level] = max(bound, front.bounds.get(level, 0.0))
        if CLOCK.now() - started_s < limit_s / 2:  # none of them ran short of time
            allowed_s |= dict.fromkeys((level for level, _ in steps), math.inf)


def _by_weights(
    front: _Front, run: Run, call: Row, weights: list[float], seeds: range, deadline: Deadline
) -> None:
    """The paper's way: search on a weighted sum of loss and voltage deviation."""
    pairs = [(weight, seed) for weight in weights for seed in seeds]
    call = call | {"time_limit": deadline.remaining_s / len(pairs), "keep_present": False}
    calls = [call | {"objective": {"loss": 1 - w, "voltage": w}, "seed": seed} for w, seed in pairs]
    for (weight, seed), (closed, _) in zip(pairs, run(calls), strict=True):
        score = None if closed is None else front.offer(closed)
        if score is not None and score.feasible:
            front.searches.append(
                {"weight": weight, "seed": seed, "loss_kw": score.loss_kw, "vmin_pu": score.vmin_pu}
            )


def _by_enumeration(front: _Front, deadline: Deadline) -> None:
    loss, vmin = Score._fields.index("loss_kw"), Score._fields.index("vmin_pu")
    for configurations in radial_configurations(front.net):
        scores = front.evaluator.score_batch(configurations)
        levels = -scores[:, vmin] if front.against == "voltage" else front.operations(configurations)
        order = np.lexsort((levels, scores[:, loss]))
        order = order[scores[order, 0] == 0]
        record = np.minimum.accumulate(levels[order].astype(float))
        for row in order[np.diff(record, prepend=np.inf) < 0]:
            front.offer(configurations[row])
        if deadline.expired:
            return
    front.bounds = {level: math.inf if point is None else point.score.loss_kw for level, point in front.walk()}


def _has_few_trees(net: Network) -> bool:
    return topology_of(net).log10_count < math.log10(ENUMERATED_BUSES / net.n_buses)


def _checked_weights(weights: Iterable[float] | None) -> list[float]:
    if isinstance(weights, str) or not isinstance(weights, Iterable | None):
        raise InputError(f"weights must be a list of numbers from 0 to 1, not {weights!r}.")
    chosen = list(WEIGHTS if weights is None else weights)
    if not chosen:
        raise InputError("Give at least one weight.")
    for weight in chosen:
        check_number("Each weight", weight, 0, 1)
    return [float(weight) for weight in chosen]
