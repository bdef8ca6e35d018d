"""AC power flows, and the evaluator that runs and counts them for every method."""

from radialis.network import Network
from radialis.network.model import circuit_of
from radialis.objective import Objective
from radialis.powerflow.balanced import POWER_FLOWS
from radialis.powerflow.evaluator import Evaluator, Flow, Score
from radialis.powerflow.limits import at_present_limits, strict_evaluator

__all__ = ["POWER_FLOWS", "Evaluator", "Flow", "Score", "evaluator_for"]


def evaluator_for(net: Network, objective: Objective = "loss", max_operations: int | None = None) -> Evaluator:
    """The evaluator that fits the network."""
    strict = strict_evaluator(net, objective, max_operations)
    return at_present_limits(strict) if circuit_of(net) else strict
