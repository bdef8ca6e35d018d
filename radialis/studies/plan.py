"""The order in which to switch from the present state to an answer."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from radialis.clock import Deadline, catching_interrupts
from radialis.errors import InputError, some
from radialis.files import plain
from radialis.network import Mask, buses_where
from radialis.network.model import facts_as_html
from radialis.powerflow import Evaluator, evaluator_for, tables
from radialis.powerflow.grid import has_ratings
from radialis.result import Result
from radialis.studies.forests import forest_of, on_live_loops

if TYPE_CHECKING:
    import pandas as pd

Move = tuple[int, ...]  # the branches to switch: one to close and one to open, or a single one

FORMAT_VERSION = 1
LESS_SEVERE = 0.99  # an order outside the limits gives way to one whose worst step is this much milder
REFINING_FLOWS = 2000  # spent on looking for such an order
FIGURES = ("loss_kw", "vmin_pu", "vmax_pu", "max_loading")
COLUMNS = (
    "step",
    "pair",
    "action",
    "branch",
    "switch",
    "name",
    "meshed",
    *FIGURES,
    "within_limits",
    "violations",
)


@dataclass(frozen=True, repr=False, eq=False)
class SwitchingPlan:
    """Operations in order, each with the AC power flow of the state after it. See docs/studies.md."""

    status: str  # "feasible": every step is within limits; "infeasible": no order is; else "no_solution"
    message: str
    _rows: tuple[dict[str, Any], ...]

    @property
    def within_limits(self) -> bool:
        return self.status == "feasible"

    @cached_property
    def steps(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(list(self._rows), columns=list(COLUMNS)).astype(dict.fromkeys(FIGURES, float))

    def to_dict(self) -> dict[str, Any]:
        """The plan as plain data, fit for strict JSON."""
        head = {"format_version": FORMAT_VERSION, "status": self.status, "within_limits": self.within_limits}
        return head | {"message": self.message, "steps": plain(self._rows)}

    def __repr__(self) -> str:
        return "\n".join([f"Switching plan. {self.message}", *(f"  {a:>3}  {b}" for a, b in self._facts())])

    def _repr_html_(self) -> str:
        return facts_as_html(f"Switching plan. {self.message}", self._facts())

    def _facts(self) -> Iterator[tuple[str, str]]:
        for row in self._rows:
            text = f"{row['action']:<5} {row['switch']}" + (f" ({row['name']})" if row["name"] else "")
            if row["loss_kw"] is None:
                text += ": no power-flow solution"
            else:
                text += (
                    f": {row['loss_kw']:.2f} kW, lowest {row['vmin_pu']:.4f} pu" + ", meshed" * row["meshed"]
                )
            if row["violations"]:
                text += "; " + some(map(tables.describe_violation, row["violations"]), 1)
            yield str(row["step"]), text


def switching_plan(result: Result, *, time_limit: float | None = 10.0) -> SwitchingPlan:
    """Order a result's operations so that nobody is interrupted and, if possible, no limit is broken.

    Each closing that makes a loop is followed at once by an opening on a loop. Where no such order stays
    within the limits, the plan is the one found whose worst step breaks them least.
    """
    if not isinstance(result, Result):
        raise InputError(f"switching_plan takes the Result of solve or evaluate, not {type(result).__name__}.")
    if result.method == "restore":
        raise InputError("A restoration has no switching plan: its `operations` are in order, openings first.")
    with catching_interrupts():
        deadline, search = (
            Deadline(time_limit),
            _Ordering(evaluator_for(result.network), result._configuration()),
        )
        order = search.order(math.inf, deadline)
        assert order is not None  # without a threshold, the search never turns back
        status = "feasible"
        if search.worst(order) > 0:
            within = search.order(0.0, deadline.share(0.8))
            if within is None:
                status = "infeasible" if search.exhausted else "no_solution"
            order = within or search.refined(order, deadline)
        return SwitchingPlan(status, _message(search, order, status), tuple(_rows(search, order)))


class _Ordering:
    """Depth first over the sets of operations done, so that no set is explored twice."""

    def __init__(self, evaluator: Evaluator, target: Mask) -> None:
        self.evaluator, self.net, self.target = evaluator, evaluator.net, np.array(target)
        self.present = self.net.closed.copy()
        self.changing = np.flatnonzero(self.present != target)
        self.violations: dict[bytes, float] = {}
        self.exhausted = False  # whether the last search that failed had ruled out every order
        lost = forest_of(evaluator, self.present).supplied & ~forest_of(evaluator, self.target).supplied
        if lost.any():
            buses = some(buses_where(self.net, lost))
            raise InputError(f"No order avoids an interruption: the target leaves bus {buses} unsupplied.")

    def violation(self, closed: Mask) -> float:
        key = closed[self.changing].tobytes()
        if key not in self.violations:
            flow = self.evaluator.flow(closed)
            self.violations[key] = math.inf if flow is None else flow.score.violation
        return self.violations[key]

    def states(self, order: list[Move]) -> list[Mask]:
        """The state after each operation."""
        return list(itertools.accumulate(itertools.chain(*order), _switched, initial=self.present))[1:]

    def worst(self, order: list[Move]) -> float:
        return max(map(self.violation, self.states(order)), default=0.0)

    def order(self, threshold: float, deadline: Deadline, most_flows: float = math.inf) -> list[Move] | None:
        """An order with no violation above `threshold`."""
        self.exhausted = True
        if not len(self.changing):
            return []
        if self.violation(self.target) > threshold:
            return None
        seen, moves = set[bytes](), list[Move]()
        stack = [(self.present, self._mildest_first(self.present, threshold, deadline))]
        while stack:
            if threshold < math.inf and (deadline.expired or self.evaluator.power_flows > most_flows):
                self.exhausted = False
                return None
            closed, onward = stack[-1]
            move = next(onward, None)
            if move is None:
                del stack[-1], moves[-1:]
                continue
            after = _switched(closed, list(move))
            if (key := after[self.changing].tobytes()) not in seen:
                seen.add(key)
                moves.append(move)
                if np.array_equal(after, self.target):
                    return moves
                stack.append((after, self._mildest_first(after, threshold, deadline)))
        return None

    def refined(self, order: list[Move], deadline: Deadline) -> list[Move]:
        most_flows = self.evaluator.power_flows + REFINING_FLOWS
        while milder := self.order(min(LESS_SEVERE * self.worst(order), 1e300), deadline, most_flows):
            order = milder
        return order

    def _mildest_first(self, closed: Mask, threshold: float, deadline: Deadline) -> Iterator[Move]:
        """Moves within the limits come as they are met, and the others wait to be sorted while time lasts."""
        waiting = []
        for move in self._moves(closed):
            first = self.violation(_switched(closed, move[0]))
            last = first if first > threshold else self.violation(_switched(closed, list(move)))
            if (worst := max(first, last)) <= threshold:
                if worst == 0 or deadline.expired:
                    yield move
                else:
                    waiting.append((worst, last, move))
        yield from (move for *_, move in sorted(waiting))

    def _moves(self, closed: Mask) -> Iterator[Move]:
        """Openings that interrupt nobody, closings that pick up load, and close-then-open pairs."""
        net, supplied = self.net, forest_of(self.evaluator, closed).supplied
        to_open, to_close = closed & ~self.target, self.target & ~closed
        joins_live = supplied[net.from_bus] & supplied[net.to_bus]
        alone = (to_open & ~supplied[net.from_bus], to_close & ~joins_live)
        for mask in (*alone, to_open & on_live_loops(self.evaluator, closed)):
            yield from ((k,) for k in np.flatnonzero(mask).tolist())
        for k in np.flatnonzero(to_close & joins_live).tolist():
            partners = np.flatnonzero(to_open & on_live_loops(self.evaluator, _switched(closed, k))).tolist()
            yield from ((k, partner) for partner in partners)
            if not partners:  # the target itself is meshed
                yield (k,)


def _switched(closed: Mask, branches: int | list[int]) -> Mask:
    after = closed.copy()
    after[branches] ^= True
    return after


def _rows(search: _Ordering, order: list[Move]) -> Iterator[dict[str, Any]]:
    net, evaluator = search.net, search.evaluator
    rated = has_ratings(evaluator.net)
    operations = [(pair, k) for pair, move in enumerate(order, 1) for k in move]
    for step, ((pair, k), closed) in enumerate(zip(operations, search.states(order), strict=True), 1):
        devices, flow = net.switches[k], evaluator.flow(closed)
        broken = [] if flow is None else tables.violations(net, flow)
        yield {
            "step": step,
            "pair": pair,
            "action": "close" if closed[k] else "open",
            "branch": net.branch_ids[k],
            "switch": devices[0].id if len(devices) == 1 else ", ".join(str(device.id) for device in devices),
            "name": ", ".join(device.name for device in devices if device.name),
            "meshed": bool((on_live_loops(evaluator, closed) & net.switchable).any()),
            **{figure: flow and getattr(flow.score, figure) for figure in FIGURES},
            **({} if rated else {"max_loading": None}),
            "within_limits": flow is not None and flow.score.feasible,
            "violations": [violation for violation in broken if violation["kind"] != "unsupplied"],
        }


def _message(search: _Ordering, order: list[Move], status: str) -> str:
    if not order:
        return "Nothing is to be switched."
    present, worst = search.violation(search.present), search.worst(order)
    parts = ["The present state is already outside its limits."] if present > 0 else []
    if status == "feasible":
        return " ".join([*parts, "Every step is within limits, and no customer is interrupted."])
    if search.violation(search.target) > 0:
        parts.append("No order stays within limits, since the final state is outside them.")
    elif status == "infeasible":
        parts.append("No order of close-then-open pairs stays within limits.")
    else:
        parts.append("No order that stays within limits was found in the time allowed, though one may exist.")
    outside = [step for step, closed in enumerate(search.states(order), 1) if search.violation(closed) > 0]
    parts.append(f"This one interrupts no customer, and is outside the limits after step {some(outside)}.")
    if worst <= present * (1 + 1e-6) < math.inf:
        parts.append("No step has a greater total violation than the present state.")
    return " ".join(parts)
