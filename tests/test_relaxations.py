import pytest

import radialis as rd
from radialis.exact.editing import continuous
from radialis.solvers import Request
from radialis.solvers.registry import find_solver

# The continuous bounds on case33bw in kW, by radiality: parent, flow, multiflow, cycles, paths.
PINNED = {}


@pytest.mark.parametrize(("formulation", "strength"), PINNED)
def test_no_relaxation_gets_weaker(formulation, strength):
    bounds = []
    for radiality in ("parent", "flow", "multiflow", "cycles", "paths"):
        model = rd.formulations.build("case33bw", formulation, strength=strength, radiality=radiality)
        with continuous(model):
            bounds.append(find_solver("scip", None).solve(model, Request(gap=1e-5)).bound)
    assert bounds == pytest.approx(PINNED[formulation, strength], rel=2e-4)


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
    from oracles import network

    row = rd.compare_relaxations(network([(0, 1, 0.1, 0.1)], [0, -1.0], vmax_pu=1.05), "socp").iloc[1]
    assert row["cone_slack_kw"] > 10
    assert not row["within_limits"]


def test_a_row_that_fails_does_not_lose_the_others():
    table = rd.compare_relaxations("case16ci", ["socp", "milp"], strengths="strong", solver="highs")
    assert table["status"].tolist() == ["failed", "optimal"]
    assert "milp" in table["note"][0]
