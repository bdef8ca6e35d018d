"""The benchmark cases that come with the package."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from radialis.network import Network

NAMES = ("case14", "case16ci", "case33bw", "case69", "case70da", "case118", "case118zh", "case136ma")
_DATA = Path(__file__).with_name("data")


def _rows(name: str, table: str) -> list[list[str]]:
    return list(csv.reader((_DATA / name / f"{table}.csv").read_text(encoding="utf-8").splitlines()))


def read_case(name: str) -> Network:
    bus, branch = (
        {c[0]: np.array([float(v or "nan") for v in c[1:]]) for c in zip(*_rows(name, table), strict=True)}
        for table in ("buses", "branches")
    )
    base = float(dict(map(tuple, _rows(name, "network")))["base_mva"])
    ohm = base / bus["base_kv"][0] ** 2 if "r_ohm" in branch else 1.0
    limit = np.nan_to_num(branch.get("rating_mva", np.nan) / base, nan=np.inf)
    return Network(
        name=name, base_mva=base, bus_ids=bus["bus"].astype(int), is_source=bus["source"],
        load_mw=bus["load_mw"] if "load_mw" in bus else bus["load_kw"] / 1e3,
        load_mvar=bus["load_mvar"] if "load_mw" in bus else bus["load_kvar"] / 1e3,
        shunt_pu=1j * bus.get("shunt_b_pu", 0),
        qmin_mvar=np.nan_to_num(bus.get("qmin_mvar", np.nan), nan=-np.inf),
        qmax_mvar=np.nan_to_num(bus.get("qmax_mvar", np.nan), nan=np.inf),
        **{k: bus[k] for k in ("base_kv", "vset_pu", "vmin_pu", "vmax_pu", "angle_deg", "gen_mw") if k in bus},
        branch_ids=branch["branch"].astype(int), from_bus=branch["from"] - 1, to_bus=branch["to"] - 1,
        r_pu=branch.get("r_ohm", branch.get("r_pu")) * ohm, x_pu=branch.get("x_ohm", branch.get("x_pu")) * ohm,
        y_from_pu=0.5j * branch.get("b_pu", 0), y_to_pu=0.5j * branch.get("b_pu", 0), tap=branch.get("tap", 1),
        is_transformer=branch.get("transformer", 0), closed=branch["closed"], imax_from_pu=limit, imax_to_pu=limit,
    )  # fmt: skip


def cases() -> list[dict[str, Any]]:
    """One row for each bundled case: name, buses, branches, open, sources, credit."""
    return [
        {
            "name": net.name,
            "buses": net.n_buses,
            "branches": net.n_branches,
            "open": len(net.open_branches),
            "sources": int(net.is_source.sum()),
            "credit": dict(map(tuple, _rows(net.name, "network")))["credit"],
        }
        for net in map(read_case, NAMES)
    ]
