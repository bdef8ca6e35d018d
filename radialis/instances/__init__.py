"""Networks in and out: bundled cases, MATPOWER, pandapower, SimBench, plain tables and graphs."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from radialis.instances.bundled import NAMES, cases, read_case
from radialis.instances.matpower.reader import read_m, read_mat
from radialis.network import Id, Network

__all__ = ["cases", "load"]


def load(
    source: Any,
    *,
    switchable: Iterable[Id] | None = None,
    locked: Iterable[Id] = (),
    voltage_kv: float | None = None,
) -> Network:
    """Read a network."""
    if isinstance(source, Network):
        net = source
    elif source in NAMES:
        net = read_case(source)
    else:
        net = read_mat(Path(source)) if Path(source).suffix == ".mat" else read_m(Path(source))
    return net.with_switching(switchable=switchable, locked=locked, voltage_kv=voltage_kv)
