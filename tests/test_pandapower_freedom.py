"""What is written may be optimised again with the same freedom."""

import copy
import functools

import numpy as np
import oracles
import pandapower as pp
import pytest
from data.grids import assert_matches_runpp, changed_cells

import radialis as rd
from radialis.instances import save, to_pandapower
from radialis.instances.pandapower.freedom import RECORD


@functools.cache
def _loop():
    """The loop 0-1-2-3-0 of lines 0 to 3, with no switch."""
    grid = pp.create_empty_network()
    pp.create_buses(grid, 4, 11)
    pp.create_ext_grid(grid, 0)
    pp.create_lines_from_parameters(grid, [0, 1, 2, 0], [1, 2, 3, 3], [0.6, 1.1, 0.9, 1.3], 1, 0.8, 0, 1)
    pp.create_loads(grid, [1, 2, 3], [0.5, 0.9, 0.7], 0.3)
    return grid


def loop(*switches, out=(), **options):
    """`switches` are (bus, line, closed)."""
    grid = copy.deepcopy(_loop())
    for bus, line, closed in switches:
        pp.create_switch(grid, bus, line, "l", closed=closed, **options)
    grid.line.loc[list(out), "in_service"] = False
    return grid


def with_a_retired_line():
    grid = loop((3, 3, False))
    pp.create_line_from_parameters(grid, 0, 2, 0.1, 1, 1, 0, 1, in_service=False)
    return grid


def with_a_coupler_as_tie():
    grid = loop(out=[3])
    grid.line = grid.line.drop(3)
    pp.create_switch(grid, 0, 3, "b", closed=False)
    return grid


def with_a_coupler_below_transformers():
    grid = loop((1, 1, True), (3, 3, True), out=[2])
    for high in (2, 3):
        low = pp.create_bus(grid, 0.4)
        pp.create_transformer_from_parameters(grid, high, low, 5, 11, 0.4, 1, 4, 1, 0.1)
    pp.create_switch(grid, 4, 5, "b", closed=False, index=9)
    return grid


# A grid, the branches to leave open, and whether its new states alone would mislead
GRIDS = {
    "its only tie closes": (lambda: loop((3, 3, False)), ["line:2"], False),
    "its only tie is a coupler": (with_a_coupler_as_tie, ["line:2"], True),
    "a retired line stays out": (with_a_retired_line, ["line:2", "line:4"], True),
    "its only closed switch opens": (lambda: loop((3, 2, True)), ["line:2"], True),
    "a coupler joins transformers": (with_a_coupler_below_transformers, ["line:2", "line:3"], True),
}


@pytest.mark.parametrize(("build", "opened", "recorded"), GRIDS.values(), ids=GRIDS)
def test_new_states_leave_the_freedom_as_it_was(build, opened, recorded):
    grid = build()
    net = rd.load(grid)
    result = rd.evaluate(net, opened)
    solved = result.to_pandapower()
    again = rd.load(solved)
    assert again.open_branches == opened and (RECORD in solved) == recorded and RECORD not in grid
    np.testing.assert_equal(again.switchable, net.switchable)
    assert_matches_runpp(result, solved)
    back = rd.evaluate(again, net.open_branches).to_pandapower()
    assert changed_cells(grid, back) == set()
    np.testing.assert_equal(rd.load(back).switchable, net.switchable)


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_files_hold_the_record(tmp_path, suffix):
    save(rd.load(with_a_retired_line()), tmp_path / f"in{suffix}")
    rd.evaluate(tmp_path / f"in{suffix}", ["line:2", "line:4"]).save(tmp_path / f"out{suffix}")
    again = rd.load(tmp_path / f"out{suffix}")
    assert again.switchable.tolist() == [True] * 4 + [False] and RECORD in again.warnings[0]


def test_a_solved_grid_with_no_record_is_optimised_again():
    grid = loop((3, 3, True), out=[2])
    grid.load.loc[2, "p_mw"] = 4
    grid.line.loc[3, "length_km"] = 9
    result = rd.solve(grid)
    assert (result.to_open, result.to_close) == (["line:3"], ["line:2"]) and "only ties" in result.warnings[0]
    assert_matches_runpp(result, result.to_pandapower())


@pytest.mark.parametrize(("switch", "options"), [((0, 0, True), {}), ((1, 1, True), {"type": "CB"})])
def test_a_feeders_breaker_is_no_closed_tie(switch, options):
    assert rd.load(loop(switch, out=[3], **options)).switchable.sum() == 1


@pytest.mark.parametrize("record", ["{", '{"format_version": 2}'])
def test_a_damaged_record_is_refused(record):
    grid = loop(out=[3])
    grid[RECORD] = record
    with pytest.raises(rd.InputError, match=f"{RECORD} is damaged"):
        rd.load(grid)


@pytest.mark.parametrize("feature", ["fixed", "zero_impedance"])
def test_an_equivalent_net_has_the_same_freedom(feature):
    net = oracles.random_network(2, [feature]).replace(base_kv=10.0)
    again = rd.load(to_pandapower(net))
    allowed = {
        int(name.partition(":")[2]): free for name, free in zip(again.branch_ids, again.switchable, strict=True)
    }
    assert allowed == dict(zip(net.branch_ids, net.switchable, strict=True))
