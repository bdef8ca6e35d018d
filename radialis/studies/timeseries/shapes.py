"""A circuit's load shapes as the steps of a study."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from radialis.errors import InputError
from radialis.instances.opendss.shapes import load_shapes
from radialis.network import Network
from radialis.network.model import circuit_of
from radialis.powerflow.unbalanced.settings import injection_parts
from radialis.studies.timeseries.series import Series


def series_of_shapes(net: Network) -> tuple[Series, Any, list[str]]:
    """The series, each step's hour, and notes. Its curves are those of P, and then those of Q."""
    try:
        shapes = load_shapes(net)
    except InputError as error:
        raise InputError(f"{error} Give your own with --profiles (profiles= in Python).") from None
    circuit, loads, count = circuit_of(net), shapes.loads, shapes.curves.shape[1]
    assert circuit is not None
    curve, leg = shapes.curve[loads.element], np.arange(len(loads.element))
    legs = csr_array(
        (np.r_[loads.power_va.real, 1j * loads.power_va.imag], (np.r_[leg, leg], np.r_[curve, count + curve])),
        shape=(len(leg), 2 * count),
    )
    shares = [
        csr_array((power, (bus, curve[own] + count * name.endswith("mvar"))), shape=(net.n_buses, 2 * count))
        for name, own, bus, power in injection_parts(circuit, loads)
    ]
    series = Series(np.hstack([shapes.curves.real, shapes.curves.imag]), shares, shapes.step_h, legs)
    hours = shapes.step_h * np.arange(1, shapes.n_steps + 1)
    return series, hours, [f"The steps follow the {shapes.kind} load shapes.", *shapes.warnings]
