"""`solve` and `evaluate`."""

import difflib
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import radialis
from radialis.cli import options
from radialis.cli.options import Case, given, listed_branches, settings
from radialis.cli.output import Output, ReportedOutput, check_not_an_input
from radialis.errors import InputError
from radialis.methods.registry import METHODS, option_names
from radialis.verdict import ADMISSIBLE

if TYPE_CHECKING:
    from radialis.network import Network

Settings = list[str] | None


def solve(
    case: Case,
    out: ReportedOutput,
    method: options.Method = "auto",
    solver: options.Solver = None,
    warm_start: Annotated[
        str | None, Option(help="A method, the open branches as 7,9,14, or none.", metavar="START")
    ] = None,
    time_limit: options.TimeLimit = 60.0,
    gap: options.Gap = 1e-4,
    seed: options.Seed = 0,
    objective: options.Objective = "loss",
    max_operations: options.MaxOperations = None,
    controls: options.Controls = None,
    plan: Annotated[bool, Option("--plan", help="Also order the operations, and check each step.")] = False,
    radiality: Annotated[
        str | None, Option(help="parent, flow, multiflow, cycles or paths.", metavar="NAME")
    ] = None,
    strength: Annotated[str | None, Option(help="strong or textbook.", metavar="NAME")] = None,
    linearization: options.Linearization = None,
    segments: options.Segments = None,
    threads: Annotated[int | None, Option(help="The most threads to use.", metavar="N")] = None,
    option: Annotated[
        Settings, Option(help="Any option of the method; repeatable.", metavar="NAME=VALUE")
    ] = None,
    solver_option: Annotated[
        Settings, Option(help="The solver's own; repeatable.", metavar="NAME=VALUE")
    ] = None,
) -> None:
    """Find the best radial configuration, and prove how good it is.

    A time limit or Ctrl-C gives the best answer so far, with its bound.
    """
    from radialis.report.terminal import describe_progress

    extra = settings(option, "--option")
    for name in extra:
        if name not in option_names(method):
            raise InputError(f"Method {method} has no option {name!r}.")
    extra |= given(radiality=radiality, strength=strength, linearization=linearization, segments=segments)
    extra |= given(
        solver=solver, threads=threads, solver_options=settings(solver_option, "--solver-option") or None
    )
    if out.verbose and "verbose" in option_names(method):
        extra["verbose"] = True
    unit = " kW" if objective == "loss" else ""
    with out.working(f"Solving {case.case}") as show:
        result = radialis.solve(
            net := _load(case, out, controls),
            method,
            warm_start=_start(warm_start, net),
            time_limit=time_limit,
            gap=gap,
            seed=seed,
            objective=objective,
            max_operations=max_operations,
            controls=controls,
            on_progress=lambda progress: show(describe_progress(progress, unit)),
            **extra,
        )
        found, steps = result.status in ADMISSIBLE, None
        if plan and found:
            with out.attempt("make the switching plan"):
                steps = radialis.switching_plan(result)
    data = result.to_dict() | ({"plan": steps and steps.to_dict()} if plan else {})
    out.answer(result, data, f"{result}\n{steps}" if steps else result, result.save if found else None)
    out.save_report(result, plan=steps)
    out.finish(found)


def evaluate(
    case: Case,
    out: ReportedOutput,
    open_branches: Annotated[
        str | None,
        Option("--open", help="Exactly these are open, as 7,9,14. Default: as it stands.", metavar="IDS"),
    ] = None,
    power_flow: Annotated[
        str, Option(help="auto, newton, distflow, simplified or bibc.", metavar="NAME")
    ] = "auto",
    objective: options.Objective = "loss",
    controls: options.NoControls = None,
) -> None:
    """Score one configuration by AC power flow."""
    with out.working(f"Reading {case.case}"):
        result = radialis.evaluate(
            net := _load(case, out),
            listed_branches(open_branches, net),
            power_flow=power_flow,
            controls=controls,
            objective=objective,
        )
    solved = result.loss_kw is not None
    out.answer(result, result.to_dict(), result, result.save if solved else None)
    out.save_report(result)
    out.finish(solved)


def _load(case: Case, out: Output, controls: list[str] | None = None) -> "Network":
    from radialis.instances import check_destination
    from radialis.instances.controls import tables_among
    from radialis.instances.settings import check_destination_of_settings

    net = case.load()
    if out.output is not None:
        for table in tables_among(controls):
            check_not_an_input(out.output, table)
            check_not_an_input(out.output / table.name, table)
        (check_destination_of_settings if controls else check_destination)(net, out.output)
    return net


def _start(text: str | None, net: "Network") -> Any:
    if text == "none":
        return False
    is_name = text is not None and bool(difflib.get_close_matches(text, METHODS, cutoff=0.75))
    return text if is_name else listed_branches(text, net)  # a misspelt method gets its own message
