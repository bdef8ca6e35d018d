"""One five-bus ring in two formats, and ways to compare networks."""

import dataclasses
from pathlib import Path

import numpy as np

FEEDER_M = Path(__file__).with_name("feeder.m")
FEEDER_CSV = Path(__file__).with_name("feeder.csv")


def assert_same(first, second, ignore=()):
    """Every field agrees, to the last few digits."""
    for field in dataclasses.fields(first):
        if field.name not in ("name", "warnings", "origin", *ignore):
            a, b = getattr(first, field.name), getattr(second, field.name)
            if isinstance(a, np.ndarray):
                np.testing.assert_allclose(a, b, rtol=1e-12, atol=0, err_msg=field.name)
            else:
                assert a == b, field.name


def assert_is_feeder(net, open_branches=(5,)):
    ohms = 20**2 / net.base_mva
    np.testing.assert_allclose(net.r_pu * ohms, [0.8, 1.25, 0.7, 1.1, 0.9])
    np.testing.assert_allclose(net.x_pu * ohms, [0.6, 0.9, 0.5, 0.8, 0.7])
    order = [net.bus_ids.index(bus) for bus in (10, 20, 5, 40, 30)]
    np.testing.assert_allclose(net.load_mw[order], [0, 0.4, 1.2005, 0.8, 0.65])
    np.testing.assert_allclose(net.load_mvar[order], [0, 0.15, 0.3, 0.25, 0.2])
    assert net.is_source[order].tolist() == [True, False, False, False, False]
    assert [net.bus_ids[i] for i in net.from_bus] == [10, 20, 5, 40, 10]
    assert [net.bus_ids[i] for i in net.to_bus] == [20, 5, 40, 30, 30]
    assert net.open_branches == list(open_branches)
