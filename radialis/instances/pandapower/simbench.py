"""SimBench grids by code, and their year of profiles."""

import difflib
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from radialis.errors import InputError, require
from radialis.instances.origin import origin_of
from radialis.instances.pandapower.writer import PandapowerNet
from radialis.network import Network
from radialis.network.model import Floats

# For each element table: the profile tables that it draws on, and the suffixes for p and q.
_PROFILES = {
    "load": (("load",), "_pload", "_qload"),
    "sgen": (("renewables", "powerplants"), "", None),
    "gen": (("renewables", "powerplants"), "", None),
    "storage": (("storage",), "", None),
}


def read_simbench(code: str) -> Network:
    simbench = require("simbench", "pandapower")
    from radialis.instances.pandapower.reader import read_net

    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        near = difflib.get_close_matches(code, codes, n=3) or ["1-MV-rural--0-sw"]
        raise InputError(f"Unknown SimBench code {code!r}. Did you mean {' or '.join(near)}?")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return read_net(simbench.get_simbench_net(code), code)


class Injections(NamedTuple):
    """Arrays of steps by buses, named like the fields of a `Network`."""

    load_mw: Floats
    load_mvar: Floats
    gen_mw: Floats
    gen_mvar: Floats


class SimbenchProfiles:
    """A few relative curves and each bus's share of them. Steps go by position: labels repeat in autumn."""

    step_hours = 0.25

    def __init__(self, labels: list[str], curves: Floats, shares: list[csr_array]) -> None:
        self.labels, self.curves, self.shares = labels, curves, shares

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, steps: Any) -> Injections:
        """The injections of a slice or a list of steps."""
        curves = np.atleast_2d(self.curves[steps])
        return Injections(*(np.ascontiguousarray((share @ curves.T).T) for share in self.shares))


def simbench_profiles(net: Network) -> SimbenchProfiles:
    """The 15-minute profiles that came with a SimBench grid, applied as `simbench` applies them."""
    origin = origin_of(net, PandapowerNet)
    tables = origin.net.get("profiles") if origin else None
    if origin is None or not tables or "load" not in tables:
        raise InputError(f"{net.name} has no SimBench profiles, or its grid was changed after it was read.")
    labels = [str(label) for label in tables["load"]["time"]]
    curves, column_of = [np.ones(len(labels))], {}
    for group, table in tables.items():
        for name in table.columns.drop("time", errors="ignore"):
            curves.append(table[name].to_numpy(dtype=float))
            column_of[group, name] = len(curves) - 1
            if len(table) != len(labels) or not np.isfinite(curves[-1]).all():
                raise InputError(f"Profile {name} needs a number for each of {len(labels)} steps.")
    applied = {
        f"{kind}:{index}": name
        for kind in _PROFILES
        for index, name in origin.net[kind].get("profile", {}).items()
        if isinstance(name, str)
    }

    def curve(element: str, part: int) -> int:
        groups, *suffixes = _PROFILES.get(element.partition(":")[0], ((), None, None))
        if element not in applied or suffixes[part] is None:
            return 0
        name = f"{applied[element]}{suffixes[part]}"
        found = [column_of[group, name] for group in groups if (group, name) in column_of]
        if not found:
            raise InputError(f"{element} follows the profile {name}, which the net does not have.")
        return found[0]

    shares = []
    for kind in ("load", "gen"):
        rows = origin.elements[origin.elements["kind"] == kind]
        for part, column in enumerate(("p_mw", "q_mvar")):
            where = (rows["bus"], np.array([curve(element, part) for element in rows["id"]], dtype=int))
            shares.append(csr_array((rows[column] * rows["scaling"], where), shape=(net.n_buses, len(curves))))
    return SimbenchProfiles(labels, np.column_stack(curves), shares)
