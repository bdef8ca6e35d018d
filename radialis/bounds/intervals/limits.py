"""The limits as the interval power flows take them: a little wider than the evaluator's."""

import numpy as np

from radialis.network.model import Floats
from radialis.powerflow.grid import PQ, Grid
from radialis.powerflow.sweep import HIGHEST_PU, LOWEST_PU

# Far above the evaluator's own tolerances, and above rounding, which is not directed outwards.
VOLTAGE_MARGIN_PU, RATING_MARGIN = 1e-6, 1e-5

UNDERVOLTAGE, OVERVOLTAGE, OVERLOAD = 0, 1, 2
KINDS = ("undervoltage", "overvoltage", "overload")


def voltage_bands(grid: Grid) -> Floats:
    """Rows of the least and the greatest voltage magnitude, by bus. A source has its setpoint."""
    lowest = np.maximum(grid.vmin, LOWEST_PU) - VOLTAGE_MARGIN_PU
    highest = np.minimum(grid.vmax, HIGHEST_PU) + VOLTAGE_MARGIN_PU
    return np.where(grid.kind == PQ, [lowest, highest], grid.vset)


def per_rating2(grid: Grid) -> Floats:
    """Rows of 1 / limit² at the from and the to terminal, by branch."""
    return np.array([grid.per_imax2_from, grid.per_imax2_to]) / (1 + RATING_MARGIN) ** 2
