"""Which loads and generators each column of a profile drives, and how."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from radialis.errors import InputError, some
from radialis.instances import elements
from radialis.network import Network
from radialis.network.model import Floats

LARGEST_FACTOR = 20.0  # beyond it, a column surely holds powers whose unit was left out
_FACTOR = "scale|scaling|factor|multiplier|profile|pu"
_GROUPS = {
    "load": re.compile(rf"(loads?|demand|{_FACTOR})( ({_FACTOR}))*"),
    "gen": re.compile(rf"(s?gens?|generation)( ({_FACTOR}))*"),
}
_UNITS = {"mw": (0, 1.0), "kw": (0, 1e-3), "mvar": (1, 1.0), "kvar": (1, 1e-3)}  # p or q, and size in mega
_WITH_UNIT = re.compile(rf"(.+?)(?: [pq])? ({'|'.join(_UNITS)})")


class Drive(NamedTuple):
    """What one column sets."""

    rows: list[int]  # of the table of elements
    whole: bool  # every load, or every generator
    unit: str | None  # None for a factor on the nominal power


def words(text: object) -> str:
    """Lower case, with one space for any punctuation, so that "Load_3 [kW]" is "load 3 kw"."""
    return " ".join(re.findall(r"[^\W_]+", str(text).casefold()))


class Elements:
    """A network's loads and generators, under every name that a header may use."""

    def __init__(self, net: Network) -> None:
        self.net, self.table = net, elements(net)
        self.by_id, self.by_name = defaultdict(list), defaultdict(list)
        for row, (key, name, kind) in enumerate(self.table[["id", "name", "kind"]].to_numpy()):
            self.by_id[words(key)].append(row)
            if key == net.bus_ids[self.table["bus"].iat[row]]:
                self.by_id[f"{kind} {words(key)}"].append(row)
                self.by_id[f"bus {words(key)}"].append(row)
            if words(name):
                self.by_name[words(name)].append(row)

    def drive(self, header: str, source: str) -> Drive:
        name, unit = words(header), None
        if name not in self.by_id and name not in self.by_name and (split := _WITH_UNIT.fullmatch(name)):
            name, unit = split[1], split[2]
        rows = self.by_id.get(name) or self.by_name.get(name) or []
        if name in self.by_id and self.by_name.get(name, rows) != rows and header not in set(self.table["id"]):
            rows = sorted({*rows, *self.by_name[name]})
        if len(rows) > 1:
            meant = some(self._label(row) for row in rows)
            raise InputError(f"{source}: column {header!r} could mean any of {meant}. Use one of those.")
        if rows:
            return Drive(rows, False, unit)
        for kind, pattern in _GROUPS.items():
            if pattern.fullmatch(name) and unit is None:
                return Drive(np.flatnonzero(self.table["kind"] == kind).tolist(), True, None)
        near = difflib.get_close_matches(name, [*self.by_id, *self.by_name, "scale", "time"], n=1, cutoff=0.8)
        raise InputError(
            f"{source}: unknown column {header!r}.{f' Did you mean {near[0]!r}?' if near else ''} A column is "
            "time, scale (a factor on every load), gen (on every generator), or one of "
            f"{some((self._label(row) for row in range(len(self.table))), 3)}, with kW, MW, kvar or Mvar "
            "after it unless it is a factor."
        )

    def _label(self, row: int) -> str:
        key, kind, bus = self.table[["id", "kind", "bus"]].iloc[row]
        return f"{kind}:{key}" if key == self.net.bus_ids[bus] else str(key)

    def shares(self, headers: list[str], drives: list[Drive], source: str) -> tuple[list[csr_array], list[str]]:
        """Each bus's share of a constant curve and of each column, and notes on what was assumed."""
        nominal: Floats = self.table[["p_mw", "q_mvar"]].to_numpy(float)
        curve, weight = np.zeros(nominal.shape, int), nominal.copy()
        taken: dict[tuple[Any, ...], str] = {}
        # The more particular column wins: a group's factor, then an element's factor, its p, its q.
        rank = [0 if d.whole else 1 if d.unit is None else 2 + _UNITS[d.unit][0] for d in drives]
        for column in np.argsort(rank, kind="stable").tolist():
            rows, _, unit = drives[column]
            claim = (1 if rank[column] == 2 else rank[column], *rows)
            if claim in taken and rows:
                raise InputError(
                    f"{source}: columns {taken[claim]!r} and {headers[column]!r} set the same power."
                )
            taken[claim] = headers[column]
            if unit is None:
                curve[rows] = column + 1
                continue
            (part, size), (p, q) = _UNITS[unit], nominal[rows[0]]
            curve[rows, part], weight[rows, part] = column + 1, size
            if part == 0 and p:
                curve[rows, 1], weight[rows, 1] = column + 1, size * q / p
        weight *= self.table[["scaling"]].to_numpy(float)
        bus, shape = self.table["bus"].to_numpy(int), (self.net.n_buses, len(headers) + 1)
        shares = [
            csr_array((weight[chosen, part], (bus[chosen], curve[chosen, part])), shape=shape)
            for chosen in ((self.table["kind"] == kind).to_numpy() for kind in ("load", "gen"))
            for part in (0, 1)
        ]
        steady = np.flatnonzero(~curve.any(axis=1) & weight.any(axis=1) & ~self.net.is_source[bus])
        notes = [f"No profile is given for {some(map(self._label, steady.tolist()))}: nominal power is kept."]
        idle = [header for header, drive in zip(headers, drives, strict=True) if not drive.rows]
        notes = notes if len(steady) else []
        return shares, notes + [
            f"Column {header!r} has nothing to scale in {self.net.name}." for header in idle
        ]
