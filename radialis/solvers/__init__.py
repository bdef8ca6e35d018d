"""Solver adapters, and the table of what each can take. Nothing here knows about electricity."""

from radialis.solvers.exporting import export
from radialis.solvers.interface import Report, Request
from radialis.solvers.registry import register_solver, solver_table

__all__ = ["Report", "Request", "export", "register_solver", "solver_table"]
