"""What an answer says of its own scope, and of the way on from a refusal."""

import numpy as np
import oracles
import pytest

import radialis as rd

RING = [(0, 1, 0.01, 0.01), (1, 2, 0.01, 0.01), (2, 3, 0.01, 0.01), (0, 2, 0.01, 0.01)]


def ring(branches=RING, **fields):
    """The loop 0-1-2, open at branch 4, and a lateral to bus 3."""
    return oracles.network(branches, [0, 0.2, 0.3, 0.1], closed=np.arange(len(branches)) < 3, **fields)


@pytest.mark.parametrize("seed", range(12))
def test_the_branches_that_could_switch_are_those_that_enumeration_changes(seed):
    net = oracles.random_network(seed, ["fixed", "sources", "parallel"], n=8)
    net = net.replace(
        closed=net.closed ^ (net.switchable & (np.random.default_rng(seed).random(net.n_branches) < 0.3))
    )
    changed = np.any([closed != net.closed for closed in oracles.radial_configurations(net)], axis=0)
    fields = rd.evaluate(net).to_dict()
    assert (fields["n_changeable"], fields["n_switchable"]) == (changed.sum(), net.switchable.sum())


def test_a_proof_says_how_many_could_switch():
    result = rd.solve(ring())
    assert repr(result).splitlines()[0].endswith(": proven optimal") and result.warnings == []
    assert "3 of 4 branches (1 more allowed" in repr(result)


@pytest.mark.parametrize(
    ("net", "advice"),
    [
        (ring(switchable=[True, True, True, False]), "Open branch 4 may not close"),
        (ring(RING[:3]), "has no tie"),
    ],
)
def test_a_proof_is_loud_when_none_could(net, advice):
    result = rd.solve(net)
    assert repr(result).splitlines()[0].endswith("proven optimal, but no branch could switch")
    assert [advice in note and "--switchable" in note for note in result.warnings] == [True]


@pytest.mark.parametrize("method", ["auto", "merlin"])
@pytest.mark.parametrize(
    ("limit", "flags"),
    [
        ({"vmin_pu": 0.999}, {"--vmin", "--no-limits"}),
        ({"vmax_pu": [1, 0.9, 0.9, 0.9]}, {"--vmax", "--no-limits"}),
        ({"imax_to_pu": 0.01}, {"--no-limits"}),
    ],
)
def test_broken_limits_name_the_options_that_move_them(method, limit, flags):
    result = rd.solve(ring(**limit), method)
    assert result.status in ("infeasible", "no_solution")
    assert {flag for flag in ("--vmin", "--vmax", "--no-limits") if flag in repr(result)} == flags


def test_a_network_of_mostly_sources_is_questioned():
    assert "3 of 4 buses are sources" in repr(rd.evaluate(ring(sources={1: 1.0, 2: 1.0, 3: 1.0})))
    assert "are sources" not in repr(rd.evaluate(ring(sources={0: 1.0, 3: 1.0})))
