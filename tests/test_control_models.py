"""Controls in the formulations, the bounds and the proof."""

import functools
import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from oracles import power_flow, radial_configurations, random_network, rebased
from scipy.optimize import brentq, minimize, minimize_scalar

import radialis as rd
from radialis.bounds.resistive import resistive_bound_kw
from radialis.controls import Capacitor, Curtailment, Injection, Reactor, SourceVoltage, TapChanger
from radialis.controls.panel import Panel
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


@pytest.mark.parametrize("seed", range(20))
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


def best_by_enumeration(net, controls):
    """Every tree and step by the dense power flow, and the continuous settings by SLSQP."""
    panel, best = Panel(net, controls), np.inf
    free = ~panel.is_step & (panel.low < panel.high)
    low, width = panel.low[free], (panel.high - panel.low)[free]
    choices = [
        np.arange(a, b + 1) if step else [a]
        for a, b, step in zip(panel.low, panel.high, panel.is_step, strict=True)
    ]
    for closed, held in itertools.product(radial_configurations(net), list(itertools.product(*choices))):

        @functools.cache
        def at(shares, closed=closed, held=held):
            values = np.array(held)
            values[free] = low + width * np.array(shares)
            found = power_flow(panel.network(tuple(values)), closed)
            room = [
                net.vmax_pu.clip(0, 2) - found.vm,
                found.vm - net.vmin_pu,
                net.imax_to_pu.clip(0, 9) - found.current,
            ]
            room += [
                [1 - np.hypot(*values[span]) / c.max_kva] for c, _, span in panel if getattr(c, "max_kva", 0)
            ]
            return found.loss_kw + panel.cost(tuple(values)), np.concatenate(room)

        shares = np.full(free.sum(), 0.5)
        if free.any():
            shares = minimize(
                lambda x, at=at: at(tuple(x))[0] / 1000,
                shares,
                method="SLSQP",
                bounds=[(0, 1)] * len(shares),
                constraints={"type": "ineq", "fun": lambda x, at=at: at(tuple(x))[1]},
                options={"ftol": 1e-10, "maxiter": 25},
            ).x
        value, room = at(tuple(shares))
        best = min(best, value) if room.min() > -1e-6 else best
    return best


def exporting(seed):
    """A grid whose generator breaks the voltage limit, or a rating, on every tree."""
    net = random_network(seed, ["charging"], n=5, loops=1)
    rating = np.full(net.n_branches, 0.9 if seed % 2 else 5.0)
    return net.replace(
        gen_mw=np.eye(5)[4] * 2.5,
        vmin_pu=np.full(5, 0.95),
        vmax_pu=np.full(5, 1.025),
        imax_from_pu=rating,
        imax_to_pu=rating,
    )


WIND = Curtailment("wind", 4, 2500)
KINDS = {
    "curtailment": [WIND],
    "inverter": [WIND, Injection("inverter", 3, (0, 300), (-400, 400), max_kva=350, cost=-1.5)],
    "reactor": [WIND, Reactor("coil", 4, 200, 2)],
    "capacitor": [Injection("less", 4, 400, present_kw=2500), Capacitor("bank", 3, 60, 3)],
    "tap": [WIND, TapChanger("tap", 1, (-1, 1), 2)],
    "tap_to": [Injection("less", 4, 800, present_kw=2500), TapChanger("tap", 1, (-2, 2), 1, side="to")],
    "source": [WIND, SourceVoltage("grid", 0, (0.98, 1.02))],
}


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_each_kind_of_control_is_proven_and_agrees_with_enumeration(seed, kind):
    net, controls = exporting(seed), KINDS[kind]
    best = best_by_enumeration(net, controls)
    for method in ("auto", "milp", "minlp", "socp"):
        options = {"strength": "textbook", "warm_start": False} if method == "socp" else {}
        result = rd.solve(net, method, controls=controls, time_limit=20, **options)
        assert result.status == ("optimal" if best < np.inf else "infeasible"), method
        if best < np.inf:
            assert result.objective_value == pytest.approx(best, rel=1.1e-4)
            assert result.objective_bound <= best + 1e-5 * abs(best)


@pytest.mark.parametrize("formulation", ["socp", "milp", "minlp"])
def test_tied_controls_meet_the_users_row_at_a_binding_limit(formulation):
    """Two generators that are curtailed alike, against a bisection for the most that each tree takes."""
    net = exporting(2).replace(gen_mw=[0, 0, 0, 1.5, 1.5])
    model = rd.formulations.build(net, formulation, controls=[Curtailment(n, int(n), 1500) for n in "34"])
    model.share = pyo.Var(bounds=(0, 1))
    model.alike = pyo.Constraint(["3", "4"], rule=lambda m, n: m.control_p_mw[n] == 1.5 * m.share)
    result = rd.solve_model(model)

    def least_cost(closed):
        def at(mw):
            return power_flow(net.replace(gen_mw=[0, 0, 0, mw, mw]), closed)

        mw = brentq(lambda mw: at(mw).vm.max() - 1.025, 0, 1.5)
        return at(mw).loss_kw + 2000 * (1.5 - mw)

    assert result.status == "optimal"
    assert result.objective_value == pytest.approx(min(map(least_cost, radial_configurations(net))), rel=1.1e-4)
    assert [row["p_kw"] for row in result.settings] == pytest.approx([1500 * model.share.value] * 2, abs=2e-3)


@pytest.mark.parametrize(
    ("control", "loss_kw", "opened"),
    [
        (Injection("pv", 30, (0, 2000)), 80.560, [7, 10, 14, 28, 34]),
        (Capacitor("bank", 30, 300, 4), 101.098, [7, 9, 14, 36, 37]),
        (Injection("var", 30, 0, 1200), 101.539, [7, 9, 14, 28, 36]),
        (SourceVoltage("grid", 1, (0.95, 1.05)), 125.425, [7, 9, 14, 32, 37]),
    ],
)
def test_reference_values_from_a_sweep_of_all_trees(control, loss_kw, opened):
    result = rd.solve("case33bw", controls=[control])
    assert (result.status, result.open_branches) == ("optimal", opened)
    assert result.loss_kw == pytest.approx(loss_kw, abs=1e-3)


def test_approximations_take_controls_and_claim_nothing():
    for method, options in (
        ("qp", {}),
        ("qp", {"lindistflow": False}),
        ("milp", {"linearization": "interpolation"}),
    ):
        result = rd.solve(exporting(2), method, controls=KINDS["reactor"] + KINDS["tap"][1:], **options)
        assert (result.status, result.objective_bound) == ("feasible", None)


def test_the_chain_model_refuses_controls_by_name():
    with pytest.raises(rd.InputError, match="chains"):
        rd.formulations.build("case33bw", "chains", controls=[SourceVoltage("grid", 1, (1, 1.05))])


def test_a_battery_over_two_periods_agrees_with_enumeration():
    net, shares = random_network(3, [], n=5, loops=1), (0.3, 1.5)
    profile = pd.DataFrame({"load": shares}, index=pd.date_range("2030-01-01", periods=2, freq="h"))
    study = rd.timeseries(net, profile, operation_cost_kwh=0)
    model = study.build_model("socp", controls=[Injection("battery", 4, (-500, 500))])
    model.cycle = pyo.Constraint(expr=sum(step.control_p_mw["battery"] for step in model.period.values()) == 0)
    solved = study.solve_model(model)

    def loss_kwh(mw, trees):
        steps = (
            net.replace(load_mw=net.load_mw * share, load_mvar=net.load_mvar * share, gen_mw=np.eye(5)[4] * out)
            for share, out in zip(shares, (-mw, mw), strict=True)
        )
        return sum(power_flow(step, closed).loss_kw for step, closed in zip(steps, trees, strict=True))

    pairs = itertools.product(list(radial_configurations(net)), repeat=2)
    best = min(minimize_scalar(loss_kwh, bounds=(-0.5, 0.5), args=(trees,)).fun for trees in pairs)
    row = solved.summary.loc["schedule"]
    assert (row.status, row.objective_kwh) == ("optimal", pytest.approx(best, rel=1.1e-4))
    assert best < 0.99 * study.summary.loc["schedule"].objective_kwh
    assert solved.settings.p_kw.sum() == pytest.approx(0, abs=2e-3)


@pytest.mark.parametrize("seed", [5, 35])
def test_a_cold_textbook_solve_proves_the_same_optimum_as_auto(seed):
    """With seed 5 the last tree is set aside. With 35, SCIP's quadratic propagation would lose the optimum."""
    net = random_network(seed, n=6, loops=2)
    controls = every_kind(net, np.random.default_rng(seed))
    warm = rd.solve(net, controls=controls)
    cold = rd.solve(net, "socp", controls=controls, strength="textbook", warm_start=False)
    assert (warm.status, cold.status) == ("optimal", "optimal")
    assert cold.objective_value == pytest.approx(warm.objective_value, rel=1.1e-4)
