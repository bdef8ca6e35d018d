"""The chain model as a user meets it, and the start that respects rules on switches."""

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import random_network
from test_proof import check, nearly_idle_network, no_descent, ranked  # noqa: F401

import radialis as rd
from radialis.clock import Deadline
from radialis.job import Job
from radialis.metaheuristics.ruled import anneal_within
from radialis.powerflow import evaluator_for
from radialis.proof.switch_rules import switch_rules
from radialis.solvers.registry import SOLVERS

# Of the switch states, the best configuration's open and closed branches, and the present ties.
RULES = {
    "two closed": lambda c, off, on, ties: c[off[0]] + c[off[1]] == 2,
    "one of three": lambda c, off, on, ties: sum(c[k] for k in on[:3]) <= 1,
    "few ties": lambda c, off, on, ties: sum(c[k] for k in ties) <= 1,
    "open": lambda c, off, on, ties: 1e-3 * c[on[0]] == 0,
}


@pytest.mark.parametrize("cap", [None, 4])
@pytest.mark.parametrize("rule", RULES)
def test_the_start_is_the_best_that_meets_the_rule(rule, cap):
    net = random_network(5, [], n=22, loops=4)
    trees, losses = ranked(net, cap)
    moving = trees.any(axis=0) & ~trees.all(axis=0)
    groups = [np.flatnonzero(moving & mask) for mask in (~trees[0], trees[0], ~net.closed)]
    model = rd.formulations.build(net, "chains", max_operations=cap)
    model.rule = pyo.Constraint(expr=RULES[rule]([model.closed[k] for k in net.branch_ids], *groups))
    allowed = RULES[rule](trees.T.astype(int), *groups)
    job = Job(evaluator_for(net, max_operations=cap), Deadline(None))
    start = anneal_within(job, switch_rules(model))
    score = job.evaluator.score(start)
    assert RULES[rule](start.astype(int), *groups) and score.feasible
    assert score.loss_kw == pytest.approx(losses[allowed].min())


@pytest.mark.parametrize("formulation", ["chains", "milp"])
def test_fixings_bounds_and_rows_reach_the_warm_start(formulation):
    model = rd.formulations.build("case16ci", formulation, keep_buses=[7])
    model.closed[7].fix(1)
    model.closed[4].setub(0)
    model.rule = pyo.Constraint(expr=model.closed[8] >= model.closed[7])
    model.other = pyo.Constraint(expr=model.v[7] >= 0.5 * model.closed[8])
    assert len(switch_rules(model).matrix) == 3
    result = rd.solve_model(model)
    assert result.status == "optimal" and result.warm_start_accepted
    assert [k for k in model.closed if model.closed[k].value < 0.5] == result.open_branches
    assert result.model_bound <= result.model_objective == pytest.approx(result.loss_kw, rel=1e-3)


def test_the_models_figures_are_those_of_a_users_objective():
    model = rd.formulations.build("case16ci", "chains")
    model.objective.expr += 20 * (1 - model.closed[7])
    result = rd.solve_model(model)
    assert result.model_bound <= result.model_objective == pytest.approx(pyo.value(model.objective))


@pytest.mark.parametrize(("solver", "seed"), [("highs", 43), ("cbc", 40), ("cbc", 70)])
def test_narrow_ranges_hide_nothing_in_rounds(solver, seed):
    if not SOLVERS[solver].available:
        pytest.skip(f"needs {solver}")
    check(nearly_idle_network(seed), solver=solver)


@pytest.mark.skipif(not SOLVERS["glpk"].available, reason="needs GLPK")
def test_glpk_proves_nothing_on_the_chain_model_and_auto_does_without_it():
    net = nearly_idle_network(29)  # GLPK calls its chain model infeasible
    least = ranked(net)[1][0]
    result = rd.solve(net, "chains", solver="glpk")
    assert result.status == "feasible" and max(result.model_bound or 0, result.lower_bound_kw) <= least
    assert any("not taken as proof" in warning for warning in result.warnings)
    result = rd.solve(net, solver="glpk")
    assert result.status == "optimal" and result.lower_bound_kw <= least * (1 + 1e-7)
    assert (rd.solve(net, "milp", solver="glpk", warm_start=False).lower_bound_kw or 0) <= least * (1 + 1e-7)
    assert not any("chain model" in warning for warning in result.warnings)


def test_ipopt_rounds_a_relaxation_that_has_losses():
    pytest.importorskip("cyipopt")
    result = rd.solve("case16ci", "chains", solver="ipopt")
    assert result.lower_bound_kw is None and 0.8 * 285.722 < result.model_objective < 285.722
