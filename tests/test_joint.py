"""The search over switches and controls together."""

import oracles
import pytest
from test_dispatch import FEATURES, exporting, job_of

import radialis as rd
from radialis.controls import Capacitor, Injection, SourceVoltage, TapChanger
from radialis.heuristics.dispatch import dispatch


@pytest.mark.parametrize(
    ("control", "loss_kw", "opened"),
    [
        (Injection("pv", 30, (0, 2000)), 80.560, [7, 10, 14, 28, 34]),
        (Capacitor("bank", 30, 300, 4), 101.098, [7, 9, 14, 36, 37]),
        (SourceVoltage("source", 1, (0.95, 1.05)), 125.425, [7, 9, 14, 32, 37]),
    ],
)
def test_it_reaches_the_best_of_all_trees_of_case33bw(control, loss_kw, opened):
    result = rd.solve("case33bw", "anneal", controls=[control], effort=0.3)
    assert (result.loss_kw, result.open_branches) == (pytest.approx(loss_kw, abs=1e-3), opened)


@pytest.mark.parametrize("seed", range(4))
def test_it_equals_a_dispatch_of_every_tree(seed):
    net, controls = exporting(seed, FEATURES[seed])
    controls = [*controls[:2], TapChanger("tap", 1, (-1, 1), 1.5)]
    job = job_of(net, controls)
    best = min(dispatch(job, closed)[1] for closed in oracles.radial_configurations(net))
    result = rd.solve(net, "anneal", controls=controls)
    assert best.feasible and result.status == "feasible"
    assert result.objective_value == pytest.approx(best.objective, rel=1e-6)


def test_a_cap_on_operations_holds():
    result = rd.solve(
        "case33bw", "anneal", controls=[Injection("pv", 30, (0, 2000))], max_operations=2, effort=0.3
    )
    assert result.status == "feasible" and len(result.operations) == 2
