"""Which of a Pyomo model's components no solver or file would be told of."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent

from radialis.errors import RadialisError, SolverError

TRANSLATED = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix)
TRANSFORMATIONS = {
    "Disjunct": "gdp.bigm",
    "Disjunction": "gdp.bigm",
    "LogicalConstraint": "contrib.logical_to_disjunctive",
    "Complementarity": "mpec.simple_disjunction",
    "Arc": "network.expand_arcs",
}


def refuse_untranslated(model: Any, error: type[RadialisError] = SolverError) -> None:
    """Variables, sets and the like say nothing by themselves. What can be active does."""
    for component in model.component_objects(active=True):
        kind = component.ctype
        if kind in TRANSLATED or not isinstance(component, ActiveComponent):
            continue
        if any(part.active for part in component.values()):
            known = TRANSFORMATIONS.get(kind.__name__)
            way = f"Pyomo's transformation {known!r}" if known else "a Pyomo transformation"
            raise error(
                f"{component.name} is an active {kind.__name__}, which would be left out of the model: "
                f"turn it into constraints with {way}, or deactivate it."
            )
