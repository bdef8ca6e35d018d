import functools

import numpy as np
import pytest
import simbench
from data.grids import assert_matches_runpp

import radialis as rd
from radialis.instances import simbench_profiles, to_pandapower
from radialis.network import branches_where, topology_of

PAPER = "1-HVMV-urban-2.203-0-no_sw"
RURAL = "1-MV-rural--2-sw"


@functools.cache
def loaded(code):
    return rd.load(f"simbench:{code}")


def test_the_papers_grid_is_as_shipped_and_every_line_may_switch():
    net = loaded(PAPER)
    assert (net.n_buses, (~net.is_transformer).sum(), net.is_transformer.sum()) == (196, 234, 5)
    assert net.closed.sum() - net.n_buses + 1 == 36
    np.testing.assert_equal(net.switchable, ~net.is_transformer)


def test_couplers_of_parallel_transformers_stay_closed():
    net = loaded(RURAL)
    couplers = np.char.startswith(net.branch_ids, "switch")
    assert couplers.sum() == 2 and not net.switchable[couplers].any()
    assert rd.evaluate(net).fixed_loops == 1


@pytest.mark.parametrize("code", [PAPER, RURAL])
def test_runpp_agrees_before_and_after_switching(code):
    net = loaded(code)
    other = topology_of(net).spanning_tree(net.r_pu)
    assert (other != net.closed).any()
    for closed in (net.closed, other):
        result = rd.evaluate(net, branches_where(net, ~closed))
        assert_matches_runpp(result, grid := result.to_pandapower())
        assert grid.res_bus["vm_pu"].notna().all()
    again = rd.load(grid)
    np.testing.assert_equal((again.closed, again.switchable), (other, net.switchable))


def test_profiles_equal_simbenchs_own_and_go_by_position():
    net, steps = loaded(RURAL), slice(29090, 29110)
    profiles, grid = simbench_profiles(net), to_pandapower(net)
    assert len(profiles) == 35136 and len(set(profiles.labels)) == 35136 - 4
    grid.profiles = {name: table[steps].reset_index(drop=True) for name, table in grid.profiles.items()}
    absolute = simbench.get_absolute_values(grid, profiles_instead_of_study_cases=True)

    def by_bus(table, column):
        return absolute[table, column].to_numpy() @ (grid[table].bus.to_numpy()[:, None] == net.bus_ids)

    window = profiles[steps]
    np.testing.assert_allclose(window.load_mw, by_bus("load", "p_mw") + by_bus("storage", "p_mw"), atol=1e-12)
    np.testing.assert_allclose(window.load_mvar, by_bus("load", "q_mvar"), atol=1e-12)
    np.testing.assert_allclose(window.gen_mw, by_bus("sgen", "p_mw"), atol=1e-12)


def test_an_exporting_grid_is_proven_to_break_its_voltage_limit():
    result = rd.solve(loaded(RURAL), time_limit=30)
    assert result.status == "infeasible" and result.solver is None
    assert any("feeders that start with" in note and "overvoltage" in note for note in result.warnings)


def test_unknown_code_and_missing_profiles():
    with pytest.raises(rd.InputError, match=r"Did you mean .*1-MV-rural--0-sw"):
        rd.load("simbench:1-MV-rural-0-sw")
    with pytest.raises(rd.InputError, match="no SimBench profiles"):
        simbench_profiles(rd.load("case33bw"))
