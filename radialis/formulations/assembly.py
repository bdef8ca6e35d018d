"""A formulation is a list of parts. The equations are in the parts' own modules."""

from collections.abc import Callable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from radialis.clock import Deadline
from radialis.formulations import currents, meshes, objectives, physics
from radialis.formulations.layout import Choices, Layout
from radialis.formulations.provenance import handed_over, note_provenance
from radialis.formulations.radiality import RADIALITY, one_parent
from radialis.instances import load
from radialis.objective import Objective
from radialis.powerflow import evaluator_for

CURRENT_LAWS = {
    "qp": currents.flat_cone,
    "socp": currents.cone,
    "milp": currents.tangents,
    "minlp": currents.exact_current,
}


def build(
    net: Any,
    formulation: str = "socp",
    *,
    radiality: str = "parent",
    strength: str = "strong",
    linearization: str | None = None,
    segments: int | None = None,
    lindistflow: bool | None = None,
    objective: Objective = "loss",
    max_operations: int | None = None,
    vmin_pu: float | None = None,
    vmax_pu: float | None = None,
    limits: bool = True,
) -> pyo.ConcreteModel:
    """A plain Pyomo model, indexed by the network's own ids, to extend and pass to `solve_model`.

    `formulation` is "qp", "socp", "milp" or "minlp"; `radiality` is "parent", "flow", "multiflow",
    "cycles" or "paths"; `strength` is "strong" or "textbook". For "milp", `linearization` is "outer"
    (the default) or "interpolation", with `segments` pieces. For "qp", `lindistflow=False` leaves out
    voltages and limits. The model's `closed[branch]`, `v[bus]` (squared, per unit), `p_mw[branch]`,
    `q_mvar[branch]` and `loss_kw` are there for added constraints. To edit the model's own rows, build
    it with `strength="textbook"`; `mw_per_unit` is the unit of their powers.
    """
    choices = Choices(formulation, radiality, strength, linearization, segments, lindistflow)
    network = load(net).with_limits(vmin_pu=vmin_pu, vmax_pu=vmax_pu, limits=limits)
    return handed_over(build_model(Layout(evaluator_for(network, objective, max_operations), choices)))


def build_model(layout: Layout, deadline: Deadline | None = None) -> pyo.ConcreteModel | None:
    """None if the deadline passes first."""
    model = pyo.ConcreteModel(name=layout.choices.formulation)
    with PauseGC():
        for part in parts(layout.choices):
            if deadline is not None and deadline.expired:
                return None
            part(model, layout)
    objectives.operation_cap(model, layout.net, model.closed, layout.evaluator.max_operations)
    model.objective = pyo.Objective(expr=model.cost)
    note_provenance(model, [model], [layout])
    return model


def assemble(m: Any, layout: Layout) -> None:
    """Put one network in one period on block `m`, with its objective as the expression `m.cost`."""
    with PauseGC():
        for part in parts(layout.choices):
            part(m, layout)


def parts(choices: Choices) -> Iterator[Callable[[Any, Layout], None]]:
    """The formulation, in the order in which its parts are added."""
    yield physics.switches
    yield lambda m, layout: RADIALITY[choices.radiality](m, layout.graph)
    if choices.strong:  # the perspective form needs each branch's direction
        yield lambda m, layout: one_parent(m, layout.graph)
    yield physics.flows
    if choices.has_voltages:
        yield physics.voltages
        yield physics.perspective_voltage_drop if choices.strong else physics.big_m_voltage_drop
        yield physics.current_limits
        yield meshes.parallel_branches
    yield physics.power_balance
    if choices.strong:
        yield physics.no_reflection
    yield (
        currents.interpolation
        if choices.linearization == "interpolation"
        else CURRENT_LAWS[choices.formulation]
    )
    if choices.formulation == "minlp":
        yield meshes.exact_loops
    yield objectives.cost
    yield objectives.readings
