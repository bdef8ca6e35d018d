"""Solver adapters, and the table of what each can take. Nothing here knows about electricity."""

from radialis.solvers.interface import Report, Request
from radialis.solvers.registry import register_solver

__all__ = ["Report", "Request", "register_solver"]
