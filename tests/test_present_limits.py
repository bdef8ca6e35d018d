"""The choice of limits under which nothing may get worse."""

import numpy as np
import pytest

import radialis as rd
from radialis.errors import InputError
from radialis.heuristics.enumeration import radial_configurations
from radialis.network import branches_where


@pytest.fixture(scope="module")
def strained():
    """A ring whose present state breaks a voltage limit and a rating."""
    return rd.Network(
        base_mva=1.0,
        bus_ids=range(6),
        branch_ids=range(6),
        from_bus=range(6),
        to_bus=[1, 2, 3, 4, 5, 0],
        r_pu=[0.02, 0.03, 0.02, 0.04, 0.02, 0.01],
        x_pu=0.02,
        load_mw=[0, 0.2, 0.1, 0.3, 0.2, 0.1],
        is_source=[True] + [False] * 5,
        vset_pu=[1.0] + [np.nan] * 5,
        closed=[True] * 4 + [False, True],
        vmin_pu=0.99,
        imax_from_pu=[0.25, 9, 9, 9, 9, 0.45],
    )


def test_the_answer_is_the_best_that_makes_nothing_worse(strained):
    before, admissible = rd.evaluate(strained), []
    for closed in np.concatenate(list(radial_configurations(strained))):
        after = rd.evaluate(strained, branches_where(strained, ~closed))
        low = after.buses.vm_pu < np.minimum(before.buses.vm_pu, 0.99) - 1e-9
        high = after.branches.loading > np.maximum(before.branches.loading, 1) + 1e-9
        admissible += [] if low.any() or high.any() else [after.loss_kw]
    result = rd.solve(strained, "morton", limits="present")
    assert rd.solve(strained, "morton", limits="data").status == "infeasible"
    assert (result.status, result.loss_kw) == ("optimal", pytest.approx(min(admissible)))
    assert result.loss_kw > rd.solve(strained, "morton", limits="none").loss_kw
    assert sum("relaxed to their present values" in note for note in result.warnings) == 1


def test_applying_it_again_changes_nothing(strained):
    once = rd.evaluate(strained, limits="present")
    twice = rd.evaluate(once.network, limits="present")
    assert (twice.status, twice.warnings) == ("feasible", once.warnings)
    assert np.array_equal(twice.network.vmin_pu, once.network.vmin_pu)
    assert np.array_equal(twice.network.imax_from_pu, once.network.imax_from_pu)
    assert rd.evaluate(strained.with_limits(limits="present")).status == "feasible"


def test_each_step_of_a_series_has_its_own_present_values(strained):
    factors = [0.1, 1.0, 1.5]
    steps = rd.timeseries(strained, factors, limits="present", workers=1).steps
    assert not steps.violation.any()
    each = [strained.replace(load_mw=factor * strained.load_mw) for factor in factors]
    best = [rd.solve(net, "morton", limits="present").loss_kw for net in each]
    assert list(steps.loss_kw[steps.policy == "free"]) == pytest.approx(best)


def test_an_unknown_choice_is_refused(strained):
    with pytest.raises(InputError, match="choice of limits"):
        rd.solve(strained, limits="presnt")
