"""The formulations as methods: build the model, find a start, and run the loop."""

from collections.abc import Mapping, Sequence
from typing import Any

from radialis.formulations.layout import Choices
from radialis.formulations.provenance import provenance_of
from radialis.job import Job, Outcome
from radialis.network import Mask
from radialis.proof.provers import Formulation, SolverSettings
from radialis.proof.switch_rules import switch_rules

Starts = Sequence[Mask] | None  # None asks for the default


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


def chains(
    job: Job,
    *,
    starts: Starts = None,
    solver: Any = None,
    threads: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> Outcome:
    """The cone model projected onto the junctions, which any MILP solver takes."""
    return solve_formulation(
        job, Choices("chains"), starts, SolverSettings(solver, threads, solver_options, verbose)
    )


def lindist3flow(
    job: Job,
    *,
    starts: Starts = None,
    radiality: str = "parent",
    segments: int | None = None,
    solver: Any = None,
    threads: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> Outcome:
    """Three-phase LinDistFlow, for unbalanced networks. An approximation, so it proves nothing."""
    choices = Choices("lindist3flow", radiality, segments=segments)
    return solve_formulation(job, choices, starts, SolverSettings(solver, threads, solver_options, verbose))


def solve_formulation(job: Job, choices: Choices, starts: Starts, settings: SolverSettings) -> Outcome:
    prover = Formulation(choices, settings)
    starts, held = prover.default_starts(job) if starts is None else (starts, ())
    outcome = prover.solve(job, starts, held)
    return _with_model_figures(job, choices, outcome)


def solve_built(job: Job, model: Any, starts: Starts, settings: SolverSettings) -> Outcome:
    """Solve a model that the user may have edited."""
    choices = provenance_of(model).layout.choices
    prover = Formulation(choices, settings)
    starts, held = prover.default_starts(job, switch_rules(model)) if starts is None else (starts, ())
    return _with_model_figures(job, choices, prover.solve_built(job, model, starts, held))


def _with_model_figures(job: Job, choices: Choices, outcome: Outcome) -> Outcome:
    """With all its cuts the chain model is the AC problem. A solver's figures omit what was cut off."""
    if choices.formulation == "chains" and outcome.bound is not None and outcome.closed is not None:
        score = job.evaluator.score(outcome.closed)
        value = outcome.user_value if outcome.user_objective else score.objective
        if score.feasible and value is not None:
            outcome.model_objective, outcome.model_bound = value, min(outcome.bound, value)
    return outcome
