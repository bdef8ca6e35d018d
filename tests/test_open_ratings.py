"""A branch that is open at one end still carries its charging current, and its rating holds."""

import numpy as np
import oracles
import pytest

import radialis as rd


def with_an_overloaded_open_end(seed, locked=False):
    """Rate a branch that the best configuration opens just below what it draws, on a line rich in charging."""
    net = oracles.random_network(seed, ["charging"], n=7, loops=2)
    best = oracles.best_of(net)
    k = np.flatnonzero(~best.closed)[0]
    chosen = np.arange(net.n_branches) == k
    ends = {"y_open_from_pu": net.y_open_from_pu * ~chosen, "y_open_to_pu": net.y_open_to_pu * ~chosen}
    live, other = ("from", "to") if seed % 2 else ("to", "from")
    ends[f"y_open_{live}_pu"] = ends[f"y_open_{live}_pu"] + 0.3j * chosen
    net = net.replace(**ends, closed=best.closed, switchable=~(chosen & locked))
    limits = {f"imax_{live}_pu": np.where(chosen, 0.28, np.inf), f"imax_{other}_pu": np.inf}
    return net.replace(**limits), net.branch_ids[k]


@pytest.mark.parametrize("seed", [0, 1])
def test_the_charging_current_is_a_loading(seed):
    net, branch = with_an_overloaded_open_end(seed)
    result, expected = rd.evaluate(net), oracles.power_flow(net, net.closed)
    assert result.status == "infeasible" and not expected.feasible
    assert [(found["kind"], found["id"]) for found in result.violations] == [("overload", branch)]
    loading = expected.current[net.branch_ids.index(branch)] / 0.28
    assert result.max_loading == pytest.approx(loading) == result.branches["loading"][branch]


@pytest.mark.parametrize("method", ["auto", "socp", "milp"])
@pytest.mark.parametrize(("seed", "locked"), [(1, False), (3, True)])
def test_methods_agree_with_enumeration(method, seed, locked):
    net, branch = with_an_overloaded_open_end(seed, locked)
    best, result = oracles.best_of(net), rd.solve(net, method)
    if best is None:
        assert result.status in ("infeasible", "no_solution")
    else:
        assert branch not in result.open_branches and result.loss_kw == pytest.approx(best.loss_kw, rel=1e-4)
        assert result.lower_bound_kw <= best.loss_kw * (1 + 1e-9)
