"""Pyomo models of reconfiguration, assembled from interchangeable parts. Nothing here knows a solver."""

from radialis.formulations.assembly import build

__all__ = ["build"]
