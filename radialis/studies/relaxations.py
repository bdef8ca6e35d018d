"""What each relaxation costs: its size, its bounds, its error against the AC power flow, and its time."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from radialis.clock import CLOCK, Deadline, catching_interrupts
from radialis.errors import RadialisError, check_number
from radialis.formulations.assembly import build_model
from radialis.formulations.layout import Choices, Layout
from radialis.formulations.points import closed_levels, largest_cone_slack_kw
from radialis.instances import load
from radialis.network import topology_of
from radialis.powerflow import evaluator_for
from radialis.proof.editing import continuous
from radialis.solvers import Request
from radialis.solvers.program import to_program
from radialis.solvers.registry import find_solver
from radialis.verdict import check_gap

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = {
    "formulation": object, "strength": object, "radiality": object, "solver": object, "status": object,
    "variables": "Int64", "binaries": "Int64", "constraints": "Int64", "valid_bound": bool,
    "continuous_bound_kw": float, "model_objective_kw": float, "model_bound_kw": float, "loss_kw": float,
    "model_error": float, "cone_slack_kw": float, "within_limits": "boolean", "nodes": "Int64",
    "runtime_s": float, "note": object,
}  # fmt: skip

Names = str | Iterable[str]


def compare_relaxations(
    net: Any,
    formulations: Names = ("qp", "socp", "milp"),
    *,
    strengths: Names = ("strong", "textbook"),
    radialities: Names = ("parent",),
    solver: Any = None,
    linearization: str | None = None,
    segments: int | None = None,
    time_limit: float | None = 30.0,
    gap: float = 1e-4,
    seed: int = 0,
    vmin_pu: float | None = None,
    vmax_pu: float | None = None,
    limits: bool = True,
    on_row: Callable[[dict[str, Any]], None] | None = None,
) -> pd.DataFrame:
    """One row for each formulation × strength × radiality. docs/formulations.md defines the columns.

    Each model is solved as it was built, from cold and without refinement, so that the row shows the
    model's own answer. `time_limit` is for each row. A row that fails says why under `note`.
    """
    import pandas as pd

    check_gap(gap)
    check_number("seed", seed, 0, 2**31 - 1, whole=True)
    evaluator = evaluator_for(load(net).with_limits(vmin_pu=vmin_pu, vmax_pu=vmax_pu, limits=limits))
    topology_of(evaluator.net).check_reachable()
    pieces: dict[str, Any] = {"linearization": linearization, "segments": segments}
    selection = [
        Choices(formulation, radiality, strength, **(pieces if formulation == "milp" else {}))
        for formulation, strength, radiality in itertools.product(
            *map(_listed, (formulations, strengths, radialities))
        )
    ]
    if solver is not None:
        find_solver(solver, None)
    rows = []
    with catching_interrupts():
        for choices in selection:
            row = {key: getattr(choices, key) for key in ("formulation", "strength", "radiality")}
            row["valid_bound"], started_s, deadline = choices.is_relaxation, CLOCK.now(), Deadline(time_limit)
            try:
                _measure(row, Layout(evaluator, choices), solver, Request(gap=gap, seed=seed or None), deadline)
            except RadialisError as error:
                row |= {"status": "failed", "note": str(error)}
            rows.append(row | {"runtime_s": CLOCK.now() - started_s})
            if on_row is not None:
                on_row(rows[-1])
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def _measure(row: dict[str, Any], layout: Layout, solver: Any, request: Request, deadline: Deadline) -> None:
    found = find_solver(solver, layout.choices.kind)
    row |= {"solver": found.name, "status": "stopped"}
    model = build_model(layout, deadline)
    if model is None:
        return
    program = to_program(model)
    binaries = sum(v.is_integer() and v.lb != v.ub for v in program.variables)
    row |= {"variables": len(program.variables), "binaries": binaries, "constraints": len(program.rows)}

    def within(share: float, **changes: Any) -> Request:
        limit_s = deadline.remaining_s * share
        return dataclasses.replace(request, time_limit_s=limit_s if limit_s < math.inf else None, **changes)

    with continuous(model):
        relaxed = found.solve(model, within(1 / 3 if found.integer else 1, gap=1e-5))
    notes = list(relaxed.warnings)
    if relaxed.status == "optimal":
        row["continuous_bound_kw"] = relaxed.objective if relaxed.bound is None else relaxed.bound
    elif relaxed.status == "stopped":
        notes.append("The continuous relaxation was not solved in its share of the time.")
    if not found.integer:
        row |= {"status": relaxed.status, "note": f"{found.name} solves the continuous relaxation only."}
        return
    report = found.solve(model, within(1))
    row |= {"status": report.status, "nodes": report.nodes, "model_bound_kw": report.bound}
    if report.objective is not None:
        row |= {"model_objective_kw": report.objective, "cone_slack_kw": largest_cone_slack_kw(model, layout)}
        score = layout.evaluator.score(closed_levels(model, layout) > 0.5)
        row["within_limits"] = score.feasible
        if score.solved:
            row |= {
                "loss_kw": score.loss_kw,
                "model_error": report.objective / score.loss_kw - 1 if score.loss_kw else None,
            }
        else:
            notes.append("Its tree has no power-flow solution.")
    row["note"] = " ".join(dict.fromkeys(notes + report.warnings)) or None


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
