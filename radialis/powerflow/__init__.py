"""AC power flows, and the evaluator that runs and counts them for every method."""

from radialis.powerflow.evaluator import POWER_FLOWS, Evaluator, Flow, Score

__all__ = ["POWER_FLOWS", "Evaluator", "Flow", "Score"]
