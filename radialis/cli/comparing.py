"""`compare` and `relaxations`."""

from typing import Annotated

from typer import Option

import radialis
from radialis.cli import cluster, options
from radialis.cli.options import Case, listed
from radialis.cli.output import ReportedOutput
from radialis.verdict import ADMISSIBLE


def compare(
    case: Case,
    out: ReportedOutput,
    methods: Annotated[
        str | None, Option("--methods", "--method", help="Default: all.", metavar="NAMES")
    ] = None,
    runs: Annotated[int, Option(help="Seeds for each stochastic method.", metavar="N")] = 1,
    time_limit: options.TimeLimit = 60.0,
    gap: options.Gap = 1e-4,
    seed: options.Seed = 0,
    objective: options.Objective = "loss",
    max_operations: options.MaxOperations = None,
    controls: options.Controls = None,
    workers: cluster.Workers = None,
    scheduler: cluster.Scheduler = None,
) -> None:
    """Run several methods on one network, side by side."""
    from radialis.instances.controls import tables_among

    out.check_table(case.case, *tables_among(controls))
    with out.working(f"Comparing methods on {case.case}") as show:
        frame = radialis.compare(
            net := case.load(),
            listed(methods),
            runs=runs,
            time_limit=time_limit,
            gap=gap,
            seed=seed,
            objective=objective,
            max_operations=max_operations,
            controls=controls,
            workers=workers,
            scheduler=scheduler,
            on_progress=lambda finished, total: show(f"{finished} of {total} runs"),
        )
    out.table(frame)
    out.save_report(frame, network=net)
    out.finish(frame["status"].isin(ADMISSIBLE).any())


def relaxations(
    case: Case,
    out: ReportedOutput,
    formulations: Annotated[
        str,
        Option("--formulations", "--formulation", help="Of qp, socp, milp, minlp, chains.", metavar="NAMES"),
    ] = "qp,socp,milp,chains",
    strengths: Annotated[
        str, Option("--strengths", "--strength", help="Of these two.", metavar="NAMES")
    ] = "strong,textbook",
    radialities: Annotated[
        str,
        Option(
            "--radialities", "--radiality", help="Of parent, flow, multiflow, cycles, paths.", metavar="NAMES"
        ),
    ] = "parent",
    solver: options.Solver = None,
    linearization: options.Linearization = None,
    segments: options.Segments = None,
    time_limit: options.TimeLimit = 30.0,
    gap: options.Gap = 1e-4,
    seed: options.Seed = 0,
    controls: options.NoControls = None,
) -> None:
    """Compare formulations: size, bounds, error against the AC power flow, and time."""
    out.check_table(case.case)
    with out.working(f"Comparing relaxations on {case.case}") as show:
        frame = radialis.compare_relaxations(
            net := case.load(),
            listed(formulations) or (),
            strengths=listed(strengths) or (),
            radialities=listed(radialities) or (),
            solver=solver,
            linearization=linearization,
            segments=segments,
            time_limit=time_limit,
            gap=gap,
            seed=seed,
            controls=controls,
            on_row=lambda row: show("{formulation} {strength} {radiality}: {status}".format(**row)),
        )
    out.table(frame)
    out.save_report(frame, network=net)
    out.finish(frame[["continuous_bound_kw", "model_objective_kw"]].notna().any(axis=None))
