"""The four formulations as methods: build the model, find a start, and run the loop."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from radialis.bounds.resistive import resistive_bound_kw
from radialis.errors import check_number
from radialis.formulations.assembly import build_model, provenance_of
from radialis.formulations.layout import Choices, Layout
from radialis.job import Job, Outcome
from radialis.metaheuristics.anneal import anneal
from radialis.network import Mask
from radialis.proof.loop import ModelLoop
from radialis.solvers import Request
from radialis.solvers.registry import Solver, find_solver

Starts = Sequence[Mask] | None  # None asks for the default


class SolverSettings(NamedTuple):
    solver: Any = None
    threads: int | None = None
    options: Mapping[str, Any] | None = None
    verbose: bool = False

    def request(self, job: Job) -> Request:
        if self.threads is not None:
            check_number("threads", self.threads, 1, whole=True)
        # Half of the gap is left for the solver's tolerances, by which the AC loss may exceed the model's.
        return Request(
            gap=job.gap / 2,
            threads=self.threads,
            seed=job.seed or None,
            options=self.options or {},
            verbose=self.verbose,
        )


def qp(
    job: Job,
    *,
    starts: Starts = None,
    radiality: str = "parent",
    strength: str = "strong",
    lindistflow: bool = True,
    solver: Any = None,
    threads: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> Outcome:
    """Taylor and Hover's lossless quadratic model. An approximation, so it proves nothing."""
    choices = Choices("qp", radiality, strength, lindistflow=lindistflow)
    return solve_formulation(job, choices, starts, SolverSettings(solver, threads, solver_options, verbose))


def socp(
    job: Job,
    *,
    starts: Starts = None,
    radiality: str = "parent",
    strength: str = "strong",
    solver: Any = None,
    threads: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> Outcome:
    """The branch-flow cone relaxation."""
    choices = Choices("socp", radiality, strength)
    return solve_formulation(job, choices, starts, SolverSettings(solver, threads, solver_options, verbose))


def milp(
    job: Job,
    *,
    starts: Starts = None,
    radiality: str = "parent",
    strength: str = "strong",
    linearization: str = "outer",
    segments: int | None = None,
    solver: Any = None,
    threads: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> Outcome:
    """A piecewise-linear model. The outer approximation refines itself until its bound meets the AC loss."""
    choices = Choices("milp", radiality, strength, linearization, segments)
    return solve_formulation(job, choices, starts, SolverSettings(solver, threads, solver_options, verbose))


def minlp(
    job: Job,
    *,
    starts: Starts = None,
    radiality: str = "parent",
    strength: str = "strong",
    solver: Any = None,
    threads: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> Outcome:
    """The exact, non-convex branch-flow equations."""
    choices = Choices("minlp", radiality, strength)
    return solve_formulation(job, choices, starts, SolverSettings(solver, threads, solver_options, verbose))


def solve_formulation(job: Job, choices: Choices, starts: Starts, settings: SolverSettings) -> Outcome:
    solver = find_solver(settings.solver, choices.kind)
    request = settings.request(job)
    starts = _default_starts(job, choices, solver) if starts is None else starts
    layout = Layout(job.evaluator, choices)
    proves_loss = choices.is_relaxation and solver.integer and job.evaluator.minimises_loss
    floor = resistive_bound_kw(job.net, layout.bounds) if proves_loss else None
    # Handing a model to a solver takes longer than building it, and cannot always be cut short.
    model = build_model(layout, job.deadline.share(0.25))
    if model is None:
        job.warnings.append("The time limit is too short to build and solve this model.")
        return Outcome(min(starts, key=job.evaluator.score, default=None), floor, solver.name)
    outcome = ModelLoop(job, model, solver, request).run(list(starts))
    if floor is not None:
        outcome.bound = max(floor, outcome.bound or 0.0)
    if outcome.closed is None and outcome.bound == float("inf"):
        outcome.closed = anneal(job).closed  # the least violating
    return outcome


def solve_built(job: Job, model: Any, starts: Starts, settings: SolverSettings) -> Outcome:
    """Solve a model that the user may have added to."""
    choices = provenance_of(model).layout.choices
    solver = find_solver(settings.solver, choices.kind)
    request = settings.request(job)
    starts = _default_starts(job, choices, solver) if starts is None else starts
    return ModelLoop(job, model, solver, request).run(list(starts))


def _default_starts(job: Job, choices: Choices, solver: Solver) -> list[Mask]:
    """A search's answer, if the model can prove it. An approximation is left to give its own."""
    if not (choices.is_relaxation and solver.integer):
        return []
    found = anneal(dataclasses.replace(job, deadline=job.deadline.share(0.3), history=[], on_progress=None))
    return [] if found.closed is None else [found.closed]
