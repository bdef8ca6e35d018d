import numpy as np
import pytest
from oracles import network, radial_configurations, random_network

import radialis as rd
from radialis.network import topology_of

RING = [(0, 1, 0.01, 0.01), (1, 2, 0.01, 0.01), (2, 0, 0.01, 0.01)]


def ring(**fields):
    return network(RING, [0, 0.1, 0.1], **fields)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"load_mw": [0, np.nan, 0]}, "Bus 1: load_mw is nan"),
        ({"x_pu": [0, 0, np.inf]}, "Branch 3: x_pu is inf"),
        ({"r_pu": [0, -1, 0]}, "Branch 2: r_pu is -1"),
        ({"tap": [0, 1, 1]}, "Branch 1: tap is 0"),
        ({"bus_ids": (0, 1, 1)}, "Duplicate bus id 1"),
        ({"branch_ids": (1, "1", 2)}, "Duplicate branch id 1"),
        ({"to_bus": [1, 7, 0]}, "Branch 2: to_bus is 7"),
        ({"to_bus": [1, 1, 0]}, "Branch 2 joins bus 1 to itself"),
        ({"is_source": False}, "no source"),
        ({"vset_pu": [20, np.nan, np.nan]}, "Bus 0: vset_pu is 20"),
        ({"from_bus": [0, 0, 0], "to_bus": [1, 1, 1]}, "No branch connects bus 2"),
        ({"vmin_pu": [0, 1.1, 0], "vmax_pu": 1.05}, "Bus 1: vmin 1.1 pu is above vmax"),
        ({"load_mw": [1, 2]}, r"load_mw needs one number per bus \(3\)"),
        ({"base_mva": 0}, "base power"),
    ],
)
def test_a_fault_is_named_with_its_place(changes, message):
    with pytest.raises(rd.InputError, match=message):
        ring().replace(**changes)


def test_a_network_cannot_be_changed_and_does_not_alias_its_inputs():
    loads = np.array([0, 0.1, 0.2])
    net = ring().replace(load_mw=loads)
    loads[1] = 9
    assert net.load_mw[1] == 0.1
    with pytest.raises(ValueError, match="read-only"):
        net.closed[0] = False
    with pytest.raises(AttributeError):
        net.name = "other"


@pytest.mark.parametrize(("case", "bus", "reason"), [("case16ci", 4, "pins"), ("case14", 6, "setpoint")])
def test_a_band_that_no_switching_could_meet_is_ignored_with_a_warning(case, bus, reason):
    net = rd.load(case)
    assert net.vmax_pu[net.bus_ids.index(bus)] == np.inf
    assert any(reason in warning and f"bus {bus}" in warning for warning in rd.evaluate(net).warnings)


def test_a_bus_behind_locked_open_branches_is_refused():
    with pytest.raises(rd.InputError, match="Nothing can supply bus 2"):
        rd.solve(ring(closed=[True, False, False], switchable=[True, False, False]))


def test_limits_and_switching_are_set_on_a_copy():
    net = rd.load("case33bw")
    changed = net.with_limits(vmin_pu=0.95).with_switching(switchable=[7, "9", 33], locked=[9])
    assert (net.vmin_pu[5], changed.vmin_pu[5], changed.vmax_pu[5]) == (0.9, 0.95, 1.1)
    assert np.flatnonzero(changed.switchable).tolist() == [6, 32]
    assert net.with_limits(limits=False).vmin_pu.max() == 0
    with pytest.raises(rd.InputError, match="Unknown branch 99"):
        net.with_switching(locked=[99])
    with pytest.raises(rd.InputError, match=r"No bus is at 20 kV.*12\.66"):
        net.with_switching(voltage_kv=20)


@pytest.mark.parametrize("seed", range(15))
def test_radial_means_what_enumeration_says(seed):
    net = random_network(seed, ["sources", "parallel", "fixed", "fixed_loop"][: seed % 5])
    radial = {closed.tobytes() for closed in radial_configurations(net)}
    assert round(10 ** topology_of(net).log10_count) == len(radial)
    for flips in np.random.default_rng(seed).random((60, net.n_branches)) < 0.15:
        closed = net.closed ^ (flips & net.switchable)
        assert topology_of(net).is_radial(closed) == (closed.tobytes() in radial)
        assert topology_of(net).nearest_radial(closed).tobytes() in radial


def test_names_stay_text_in_a_notebook():
    net = ring(name='<b>&"', branch_names=("<i>", "<i>", "<i>"))
    for page in (net._repr_html_(), rd.solve(net, "baran")._repr_html_()):
        assert "&lt;b&gt;&amp;&quot;" in page
        assert "<b>" not in page
        assert "<i>" not in page
