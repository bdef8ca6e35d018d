"""The Pyomo models: that they contain every AC solution, reach the optimum, and take users' additions."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import best_of, network, radial_configurations, random_network, rebased, solutions

import radialis as rd
from radialis.formulations import radiality
from radialis.formulations.points import known_in_periods
from radialis.formulations.provenance import provenance_of
from radialis.network import branches_where
from radialis.solvers import Request
from radialis.solvers.registry import find_solver

STRENGTHS = ("strong", "textbook")
RADIALITIES = tuple(radiality.RADIALITY)
OPTIMUM = [7, 9, 14, 32, 37]


def solve_as_built(model):
    """One solve with no AC check, as a user's own Pyomo script would."""
    return find_solver("scip", None).solve(model, Request(gap=1e-6))


@pytest.mark.parametrize("seed", range(60))
def test_every_ac_solution_is_a_point_of_every_relaxation(seed):
    """This covers each bound and strengthening, under generation, capacitors, charging, taps and limits."""
    net = rebased(random_network(seed), (0.01, 1.0, 100.0)[seed % 3])
    choices = {"formulation": ("socp", "milp")[seed % 2], "strength": STRENGTHS[seed % 4 == 3]}
    kept = {"formulation": "chains", "keep_buses": [3], "keep_branches": [2, 5][: seed % 3]}
    model = rd.formulations.build(net, **(choices if seed < 36 else kept))
    layout = provenance_of(model).layout
    rows = [c for c in model.component_data_objects(pyo.Constraint) if "commodity" not in c.name]
    flows = (layout.evaluator.flow(closed) for closed in radial_configurations(net))
    feasible = [flow for flow in flows if flow and flow.score.feasible]
    assert bool(feasible) == (best_of(net) is not None)
    for flow in feasible[:: 1 + len(feasible) // 12]:
        for variable, value in known_in_periods(provenance_of(model), [flow]).items():
            variable.set_value(value, skip_validation=True)
            assert variable.lb is None or value >= variable.lb - 1e-6, variable.name
            assert variable.ub is None or value <= variable.ub + 1e-6, variable.name
        assert [c.name for c in rows if min(c.lslack(), c.uslack()) < -1e-5] == []
        assert model.loss_kw() == pytest.approx(flow.score.loss_kw, rel=1e-6)


COMBINATIONS = list(itertools.product(("socp", "milp", "minlp", "qp"), STRENGTHS, RADIALITIES))


@pytest.mark.parametrize(("formulation", "strength", "part"), COMBINATIONS)
def test_every_combination_agrees_with_enumeration(formulation, strength, part):
    net = random_network(100 + COMBINATIONS.index((formulation, strength, part)), n=7, loops=2)
    best = best_of(net)
    result = rd.solve(net, formulation, strength=strength, radiality=part, warm_start=False, keep_present=False)
    if best is None:
        assert result.status == ("no_solution" if formulation == "qp" else "infeasible")
    elif formulation == "qp":
        assert (result.status, result.lower_bound_kw) == ("feasible", None)
        assert result.loss_kw == pytest.approx(best.loss_kw, rel=0.1)
    else:
        assert result.status == "optimal"
        assert result.loss_kw == pytest.approx(best.loss_kw, rel=1e-4)
        assert result.lower_bound_kw <= best.loss_kw * (1 + 1e-7)


@pytest.mark.parametrize("strength", STRENGTHS)
@pytest.mark.parametrize("options", [{"formulation": "qp"}, {"formulation": "qp", "lindistflow": False}])
def test_the_qp_is_exactly_the_least_lossless_loss(strength, options):
    net = random_network(7, ["generation", "sources"])
    estimates = [
        rd.evaluate(net, branches_where(net, ~closed), power_flow="simplified").model_objective
        for closed in radial_configurations(net)
    ]
    report = solve_as_built(rd.formulations.build(net, strength=strength, **options))
    assert report.objective == pytest.approx(min(estimates), rel=1e-4)


@pytest.mark.parametrize("strength", STRENGTHS)
def test_interpolation_exceeds_the_qp_by_no_more_than_its_stated_error(strength):
    net, segments = random_network(7, []), 30
    exact = solve_as_built(rd.formulations.build(net, "qp")).objective
    result = rd.solve(net, "milp", linearization="interpolation", segments=segments, strength=strength)
    width = 1.5 * np.hypot(net.load_mw, net.load_mvar)[1:].sum() / segments
    lossy = exact * (1 + exact / 1000 / net.load_mw[1:].sum()) ** 4  # its flows also carry the losses
    assert exact <= result.model_objective <= lossy + 1000 * net.r_pu.sum() * width**2 / 2
    assert (result.status, result.lower_bound_kw) == ("feasible", None)


@pytest.mark.parametrize(("strength", "part"), list(itertools.product(STRENGTHS, RADIALITIES)))
@pytest.mark.parametrize("loads", [[0, 0, 0], [0.1, 0.1, -0.21]], ids=["idle", "self-sufficient"])
def test_a_triangle_cannot_become_an_island(strength, part, loads):
    lines = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 2), (0, 2)]
    model = rd.formulations.build(
        network([(*ends, 0.01, 0.01) for ends in lines], [0, 0.1, *loads]), strength=strength, radiality=part
    )
    assert solve_as_built(model).status == "optimal"
    model.island = pyo.Constraint(expr=model.closed[2] + model.closed[6] == 0)
    assert solve_as_built(model).status == "infeasible"


def test_cycles_falls_back_on_connectivity_and_paths_refuses(monkeypatch):
    monkeypatch.setattr(radiality, "MAX_CYCLES", 2)
    assert hasattr(rd.formulations.build("case16ci", radiality="cycles"), "commodity")
    assert rd.solve("case16ci", "socp", radiality="cycles", warm_start=False).open_branches == [7, 8, 16]
    with pytest.raises(rd.InputError, match="limit of 50,000 paths"):
        rd.formulations.build("case118", radiality="paths")


@pytest.mark.parametrize("method", ["auto", "socp", "milp"])
@pytest.mark.parametrize("objective", ["voltage", "balance", "loss=0.3,voltage=0.7"])
def test_other_objectives_are_proven_in_their_own_terms(method, objective):
    net = random_network(11, ["generation", "sources"], n=8, loops=2)
    least = min(rd.evaluate(net, s.open_branches, objective=objective).objective_value for s in solutions(net))
    result = rd.solve(net, method, objective=objective, warm_start=False)
    assert (result.status, result.lower_bound_kw) == ("optimal", None)
    assert result.objective_value == pytest.approx(least, rel=1e-4)
    assert result.objective_bound <= least * (1 + 1e-7)


def test_minlp_is_exact_on_a_loop_that_stays_closed():
    lines = [(0, 1, 0.01, 0.08), (1, 2, 0.05, 0.01), (2, 0, 0.02, 0.02), (2, 3, 0.02, 0.02), (1, 3, 0.03, 0.01)]
    net = network(lines, [0, 0.3, 0.2 + 0.1j, 0.2], switchable=[False] * 3 + [True] * 2)
    best = best_of(net).loss_kw
    assert solve_as_built(rd.formulations.build(net, "socp")).objective < 0.99 * best
    assert solve_as_built(rd.formulations.build(net, "minlp")).objective == pytest.approx(best, rel=1e-3)


def test_the_cone_model_is_exact_for_unlike_transformers_in_parallel():
    lines = [(0, 1, 0.002, 0.05), (0, 1, 0.01, 0.04), (1, 2, 0.02, 0.02), (1, 2, 0.03, 0.01)]
    net = network(
        lines,
        [0, 0.3, 0.2j],
        switchable=[False, False, True, True],
        tap=[0.98, 1, 1, 1],
        shift_deg=[150, 150, 0, 0],
    )
    assert solve_as_built(rd.formulations.build(net)).objective == pytest.approx(best_of(net).loss_kw, rel=1e-4)


class TestWarmStarts:
    def test_scip_accepts_one_although_few_variables_are_binary(self):
        model = rd.formulations.build("case16ci", "milp", radiality="multiflow")
        variables = list(model.component_data_objects(pyo.Var))
        assert sum(v.is_binary() for v in variables) < 0.15 * len(variables)
        assert rd.solve_model(model, "scip", warm_start="baran").warm_start_accepted is True

    @pytest.mark.parametrize("method", ["auto", "qp", "socp", "milp", "minlp"])
    def test_a_name_a_result_or_a_list(self, method):
        for start in ("merlin", rd.evaluate("case16ci"), [7, 8, 16]):
            result = rd.solve("case16ci", method, warm_start=start)
            assert (result.warm_start_accepted, result.open_branches) == (True, [7, 8, 16])

    def test_one_that_is_not_radial_is_ignored(self):
        result = rd.solve("case16ci", "socp", warm_start=[7])
        assert (result.warm_start_accepted, result.open_branches) == (False, [7, 8, 16])
        assert "not radial" in result.warnings[-1]

    def test_one_that_breaks_a_limit_is_not_the_answer(self):
        result = rd.solve("case33bw", "socp", warm_start=OPTIMUM, vmin_pu=0.94)
        assert (result.warm_start_accepted, result.status) == (False, "optimal")
        assert result.vmin_pu >= 0.94


class TestAdditions:
    def best_where(self, condition):
        return min((s for s in solutions(rd.load("case16ci")) if condition(s)), key=lambda s: s.loss_kw)

    @pytest.mark.parametrize("formulation", ["qp", "socp", "milp", "minlp"])
    @pytest.mark.parametrize("how", ["constraint", "fixing", "own variable"])
    def test_a_kept_switch_holds_against_a_better_start(self, formulation, how):
        model = rd.formulations.build("case16ci", formulation)
        if how == "constraint":
            model.keep = pyo.Constraint(expr=model.closed[7] == 1)
        elif how == "fixing":
            model.closed[7].fix(1)
        else:
            model.slack = pyo.Var(bounds=(0.5, 1))
            model.keep = pyo.Constraint(expr=model.closed[7] >= model.slack)
        before = set(model.component_map())
        result = rd.solve_model(model, warm_start=[7, 8, 16])
        assert result.open_branches == self.best_where(lambda s: 7 not in s.open_branches).open_branches
        assert result.warm_start_accepted is False
        assert result.status == ("feasible" if formulation == "qp" else "optimal")
        assert set(model.component_map()) == before
        assert [k for k in model.closed if model.closed[k].value < 0.5] == result.open_branches

    def test_a_constraint_on_a_voltage_is_judged_by_the_ac_power_flow(self):
        """The cone could meet this with false current in the best tree."""
        limit = self.best_where(lambda s: True).vm[11] - 2e-4
        model = rd.formulations.build("case16ci")
        model.cap = pyo.Constraint(expr=model.v[12] <= limit**2)
        result = rd.solve_model(model)
        assert result.status == "optimal"
        assert result.loss_kw == pytest.approx(self.best_where(lambda s: s.vm[11] <= limit).loss_kw, rel=1e-6)

    def test_flows_are_in_megawatts(self):
        model = rd.formulations.build("case16ci")
        model.cap = pyo.Constraint(expr=model.p_mw[5] <= 10)
        result = rd.solve_model(model)
        assert result.open_branches != [7, 8, 16]
        assert 1000 * model.p_mw[5]() == pytest.approx(result.branches.loc[5, "p_from_kw"])
        assert model.p_mw[5]() <= 10

    def test_contradictory_additions_are_a_status(self):
        model = rd.formulations.build("case16ci")
        model.loop = pyo.Constraint(expr=sum(model.closed.values()) == 16)
        result = rd.solve_model(model)
        assert (result.status, result.loss_kw) == ("infeasible", None)

    def test_fixing_a_bridge_open_is_infeasible(self):
        model = rd.formulations.build("case33bw")
        model.closed[1].fix(0)
        assert rd.solve_model(model).status == "infeasible"

    def test_an_objective_changed_in_place_is_bounded_in_its_own_terms(self):
        model = rd.formulations.build("case16ci").clone()
        assert rd.solve_model(model).status == "optimal"
        model.objective.expr += 100 * (1 - model.closed[7])
        result = rd.solve_model(model)
        assert (result.status, result.lower_bound_kw) == ("optimal", None)
        assert result.objective_value == pytest.approx(
            self.best_where(lambda s: 7 not in s.open_branches).loss_kw
        )
        assert f"{result.objective_value:.6g} (custom)" in str(result) and "Lower bound" in str(result)

    def test_a_foreign_model_is_refused(self):
        with pytest.raises(rd.InputError, match=r"formulations\.build"):
            rd.solve_model(pyo.ConcreteModel())


def test_a_limit_without_an_incumbent_is_a_status():
    result = rd.solve_model(
        rd.formulations.build("case33bw"), warm_start=False, solver_options={"limits/nodes": 0}
    )
    assert (result.status, result.loss_kw) == ("no_solution", None)


def test_milp_on_highs_refines_itself_to_the_optimum_from_cold():
    result = rd.solve("case33bw", "milp", solver="highs", warm_start=False, time_limit=None)
    assert (result.status, result.open_branches) == ("optimal", OPTIMUM)


def test_ipopt_rounds_its_relaxation_and_claims_nothing():
    pytest.importorskip("cyipopt")
    result = rd.solve("case33bw", "socp", solver="ipopt")
    assert (result.status, result.radial, result.lower_bound_kw) == ("feasible", True, None)
    assert result.model_objective < 139.551 <= result.loss_kw + 1e-3 < 160
    assert "heuristic" in result.warnings[-1]
