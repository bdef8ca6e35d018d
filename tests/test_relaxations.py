import pytest
from oracles import network

import radialis as rd
from radialis.formulations.radiality import RADIALITY
from radialis.proof.editing import continuous
from radialis.solvers import Request
from radialis.solvers.registry import find_solver

# The continuous bounds on case33bw, in kW. They are the same for every radiality, but for `LOOSER`.
PINNED = {
    ("qp", "strong"): 117.373, ("qp", "textbook"): 113.391,
    ("socp", "strong"): 126.015, ("socp", "textbook"): 104.655,
    ("milp", "strong"): 121.843, ("milp", "textbook"): 100.019,
}  # fmt: skip
LOOSER = {("socp", "textbook", "cycles"): 99.249, ("milp", "textbook", "cycles"): 95.100}


def continuous_bound(solver, formulation, **choices):
    model = rd.formulations.build("case33bw", formulation, **choices)
    with continuous(model):
        return find_solver(solver, None).solve(model, Request(gap=1e-5)).objective


@pytest.mark.parametrize("radiality", RADIALITY)
@pytest.mark.parametrize(("formulation", "strength"), PINNED)
def test_no_relaxation_gets_weaker(formulation, strength, radiality):
    bound = continuous_bound("scip", formulation, strength=strength, radiality=radiality)
    assert bound == pytest.approx(
        LOOSER.get((formulation, strength, radiality), PINNED[formulation, strength]), rel=2e-4
    )


@pytest.mark.parametrize(("strength", "pinned"), [("strong", 123.730), ("textbook", 120.192)])
def test_nor_does_the_interpolation(strength, pinned):
    bound = continuous_bound("highs", "milp", strength=strength, linearization="interpolation")
    assert bound == pytest.approx(pinned, rel=2e-4)


@pytest.mark.parametrize("strength", ["strong", "textbook"])
def test_ipopt_finds_the_cones_bound_on_the_exact_equations(strength):
    pytest.importorskip("cyipopt")
    assert continuous_bound("ipopt", "minlp", strength=strength) == pytest.approx(
        PINNED["socp", strength], rel=2e-4
    )


def test_the_table_shows_each_models_own_error():
    table = rd.compare_relaxations("case16ci", ["qp", "socp", "milp", "minlp"], strengths="strong")
    table = table.set_index("formulation")
    assert (table["status"] == "optimal").all()
    assert table["loss_kw"].tolist() == pytest.approx([285.722] * 4, abs=1e-3)
    assert table["valid_bound"].tolist() == [False, True, True, True]
    assert table.loc[["socp", "minlp"], "model_error"].abs().max() < 1e-4
    assert (table.loc[["qp", "milp"], "model_error"] < -1e-3).all()
    assert not (table["continuous_bound_kw"] > table["model_objective_kw"]).any()
    assert (table["binaries"] < table["variables"]).all()


def test_a_loose_cone_shows_as_slack():
    row = rd.compare_relaxations(network([(0, 1, 0.1, 0.1)], [0, -1.0], vmax_pu=1.05), "socp").iloc[1]
    assert row["cone_slack_kw"] > 10
    assert not row["within_limits"]


def test_a_row_that_fails_does_not_lose_the_others():
    table = rd.compare_relaxations("case16ci", ["socp", "milp"], strengths="strong", solver="highs")
    assert table["status"].tolist() == ["failed", "optimal"]
    assert "milp" in table["note"][0]


def test_chains_is_one_row_with_all_the_cuts_that_it_needs():
    table = rd.compare_relaxations("case33bw", "chains", radialities=["flow", "cycles"], time_limit=None)
    (row,) = table.itertuples()
    assert (row.status, row.valid_bound, row.within_limits) == ("optimal", True, True)
    assert row.continuous_bound_kw == pytest.approx(134.147, rel=2e-4)
    assert row.loss_kw == pytest.approx(139.551, abs=1e-3)
    assert -1e-3 < row.model_error < 1e-6
