"""Controls in the formulations, the bounds and the proof."""

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import radial_configurations, random_network, rebased

import radialis as rd
from radialis.bounds.resistive import resistive_bound_kw
from radialis.controls import Capacitor, Curtailment, Injection, Reactor, SourceVoltage, TapChanger
from radialis.formulations.points import known_in_periods
from radialis.formulations.provenance import provenance_of
from radialis.powerflow import evaluator_for


def every_kind(net, rng):
    buses = rng.choice(net.n_buses, 4).tolist()
    tapped = rng.permutation(np.arange(2, net.n_branches)).tolist()
    controls = [
        Injection("unit", buses[0], (-100, 900), (-400, 400), max_kva=800, cost=0.02, present_kw=20),
        Injection("pv", buses[1], (0, 500), (-300, 300), min_power_factor=0.9),
        Curtailment("wind", int(net.gen_mw.argmax()), 1000 * net.gen_mw.max()),
        Capacitor("bank", buses[2], 150, 4, present=1, kw_per_step=2),
        Reactor("coil", buses[2], 100, 2),
        TapChanger("pair", [1, net.n_branches], (-3, 3), 2, side=("from", "to")[rng.integers(2)]),
        TapChanger("from", tapped[0], (-2, 4), 1.5, present=1),
        TapChanger("to", tapped[1], (-3, 3), -2, side="to"),
        SourceVoltage("grid", 0, (0.97, 1.06)),
    ]
    return [control for control in controls if rng.random() < 0.5] or controls


@pytest.mark.parametrize("seed", range(40))
def test_every_ac_solution_at_any_setting_is_a_point_of_every_relaxation(seed):
    rng = np.random.default_rng(seed)
    net = rebased(random_network(seed, n=7), (0.01, 1.0, 100.0)[seed % 3])
    strength = "textbook" if seed % 5 == 4 else "strong"
    model = rd.formulations.build(
        net, ("socp", "milp")[seed % 2], strength=strength, controls=every_kind(net, rng)
    )
    layout = provenance_of(model).layout
    panel, trees = layout.controls, list(radial_configurations(net))
    rows = [c for c in model.component_data_objects(pyo.Constraint) if "commodity" not in c.name]
    floor, checked = resistive_bound_kw(net, layout.bounds, layout.latitude), 0
    for _ in range(60):
        values = panel.low + (panel.high - panel.low) * rng.uniform(-0.3, 1.3, len(panel.low)).clip(0, 1)
        settings = tuple(np.where(panel.is_step, values.round(), values.clip(panel.low, panel.high)))
        flow = evaluator_for(panel.network(settings)).flow(trees[rng.integers(len(trees))])
        if not (panel.allows(settings) and flow and flow.score.feasible):
            continue
        for variable, value in known_in_periods(provenance_of(model), [flow], [settings]).items():
            variable.set_value(value, skip_validation=True)
            assert variable.lb is None or value >= variable.lb - 1e-6, variable.name
            assert variable.ub is None or value <= variable.ub + 1e-6, variable.name
        assert [c.name for c in rows if min(c.lslack(), c.uslack()) < -1e-5] == []
        assert model.cost() == pytest.approx(flow.score.loss_kw + panel.cost(settings), rel=1e-6)
        assert floor <= flow.score.loss_kw
        if (checked := checked + 1) == 5:
            break
