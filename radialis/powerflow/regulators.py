"""Generators that hold a voltage in the data, released so that their reactive power can be set."""

import dataclasses

import numpy as np

from radialis.controls.kinds import Regulator
from radialis.controls.panel import Panel
from radialis.powerflow import evaluator_for
from radialis.powerflow.limits import at_present_limits
from radialis.powerflow.tables import regulating_mvar


def released(panel: Panel) -> Panel:
    """The panel on a network where each `Regulator` is a plain injection, at its present reactive output."""
    held, controls = panel.net, list(panel.controls)
    if not any(isinstance(control, Regulator) for control in controls):
        return panel
    flow = evaluator_for(held).flow(held.closed)
    output = np.zeros(held.n_buses) if flow is None else regulating_mvar(held, flow) * flow.supplied
    vset, gen, qmin, qmax = (a.copy() for a in (held.vset_pu, held.gen_mvar, held.qmin_mvar, held.qmax_mvar))
    for n, (control, i, _) in enumerate(panel):
        if isinstance(control, Regulator):
            controls[n] = dataclasses.replace(control, present_kvar=1000 * float(output[i]))
            vset[i], gen[i], qmin[i], qmax[i] = np.nan, gen[i] + output[i], -np.inf, np.inf
    net = held.replace(vset_pu=vset, gen_mvar=gen, qmin_mvar=qmin, qmax_mvar=qmax)
    net = at_present_limits(evaluator_for(net)).net  # the bands of these buses apply from now on
    return Panel(net, controls, panel.weight, panel.notes, held)
