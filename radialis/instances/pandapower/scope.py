"""What a pandapower net may hold that the balanced, constant-power model does not."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from radialis.errors import InputError
from radialis.instances.pandapower.frames import Frame, working
from radialis.instances.text import option
from radialis.network import Mask

_REFUSED = {
    "DC equipment": (
        "dcline",
        "line_dc",
        "vsc",
        "vsc_stacked",
        "vsc_bipolar",
        "b2b_vsc",
        "load_dc",
        "source_dc",
    ),
    "FACTS control": ("svc", "ssc", "tcsc"),
}
# Options of runpp that change its result, with the value that the model here corresponds to.
_ASSUMED_OPTIONS = {
    "ac": True,
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "tdpf": False,
    "trafo3w_losses": "hv",
    "trafo_loading": "current",
}
# The tables that stand at buses and are modelled, refused above, or no part of the grid.
_KNOWN_TABLES = {
    *("line", "trafo", "trafo3w", "impedance", "switch", "ext_grid", "gen", "sgen", "load", "storage", "motor"),
    *("shunt", "ward", "xward", "asymmetric_load", "asymmetric_sgen", "measurement"),
    *(kind for kinds in _REFUSED.values() for kind in kinds),
}
_TAP_CHANGERS = ("Ratio", "Symmetrical", "Ideal")
_SWITCHING_COLUMN = re.compile(r"switchable|operable|locked|(is|has|can)_?switch|^(is_?)?fixed$", re.IGNORECASE)

Finding = tuple[Frame, Mask, str]  # the rows of a table, and what is to be said of them


def unmodelled(net: Any) -> list[str]:
    """Refuse what cannot be approximated, and return a warning for each thing that is."""
    for what, kinds in _REFUSED.items():
        for frame in (Frame(net, kind) for kind in kinds):
            if (active := frame.flags("in_service", True)).any():
                raise InputError(
                    f"{frame.named(active)}: {what} is not modelled. "
                    "Take it out of service, or replace it by fixed injections."
                )
    load, xward, controller = working(net, "load"), working(net, "xward"), Frame(net, "controller")
    three = Frame(net, "trafo3w")
    dependent = np.zeros(len(load), dtype=bool)
    for column in load.data:
        if str(column).startswith(("const_z", "const_i")):
            dependent |= load.numbers(column, 0.0) != 0
    findings = [
        (load, dependent, "voltage-dependent load (const_z, const_i) is taken as constant power"),
        (controller, controller.flags("in_service", True), "controllers are not run; setpoints and taps stay"),
        (xward, xward.numbers("r_ohm") != 0, "the loss in the internal resistance is counted in the loss"),
        (
            three,
            np.array(three.texts("loss_side"), dtype=object) == "star",
            "iron loss at the star is left out",
        ),
    ]
    for frame in (working(net, "asymmetric_load"), working(net, "asymmetric_sgen")):
        findings.append((frame, np.ones(len(frame), dtype=bool), "unbalanced power is summed over its phases"))
    findings += [*_idle_taps(net), *_idle_data(net)]
    notes = [f"{frame.named(rows)}: {text}." for frame, rows, text in findings if rows.any()]
    notes += _foreign_data(net)
    options = net.get("user_pf_options") or {}
    return notes + [
        f"user_pf_options has {name}={options[name]!r}, which is ignored: {assumed!r} is modelled."
        for name, assumed in _ASSUMED_OPTIONS.items()
        if options.get(name, assumed) != assumed
    ]


def source_limit_notes(net: Any, elements: pd.DataFrame) -> list[str]:
    """Name the sources' power limits that might bind: those within twice what the grid draws or feeds in."""
    gen, notes = working(net, "gen"), []
    sign = np.where(elements["kind"] == "load", 1.0, -1.0) * elements["scaling"]
    for frame in (working(net, "ext_grid"), gen.where(gen.flags("slack", False))):
        near = {}
        for power in ("p_mw", "q_mvar"):
            drawn = sign * elements[power]
            near[f"min_{power}"] = frame.numbers(f"min_{power}", -np.inf) > 2 * drawn[drawn < 0].sum()
            near[f"max_{power}"] = frame.numbers(f"max_{power}", np.inf) < 2 * drawn[drawn > 0].sum()
        if columns := [column for column, rows in near.items() if rows.any()]:
            names = frame.named(np.any(list(near.values()), axis=0))
            notes.append(f"{names}: a source's limits are not enforced ({', '.join(columns)}).")
    return notes


def _idle_taps(net: Any) -> Iterator[Finding]:
    """Taps off their neutral position that `runpp` passes over, for want of another column."""
    for kind, tap in (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap")):
        frame = Frame(net, kind)
        position, neutral = (frame.numbers(f"{tap}_{part}", np.nan) for part in ("pos", "neutral"))
        moved = frame.flags("in_service") & ~np.isnan(position) & (position != np.nan_to_num(neutral))
        tabled = frame.flags("tap_dependency_table", False) & (f"{tap}_dependency_table" in frame.data)
        untyped = f"{tap}_changer_type" not in frame.data and f"{tap}_phase_shifter" in frame.data  # before 3.0
        stepped = frame.flags(f"{tap}_step_percent", False)
        ideal = np.isin(frame.texts(f"{tap}_changer_type"), "Ideal") | untyped
        needs = {
            f"{tap}_changer_type ({', '.join(_TAP_CHANGERS)})": (
                np.isin(frame.texts(f"{tap}_changer_type"), _TAP_CHANGERS) | tabled | untyped
            ),
            f"{tap}_side": np.isin(frame.texts(f"{tap}_side"), ("hv", "mv", "lv")),
            f"{tap}_neutral": ~np.isnan(neutral) | tabled,
            f"{tap}_step_percent": stepped | (ideal & frame.flags(f"{tap}_step_degree", False)) | tabled,
        }
        for column, given in needs.items():
            yield frame, moved & ~given, f"{tap}_pos does nothing without {column}, as in runpp"
            moved = moved & given


def _idle_data(net: Any) -> Iterator[Finding]:
    """pandapower's own columns that `runpp` reads only when told to."""
    line = Frame(net, "line")
    warm = line.numbers("temperature_degree_celsius", 20.0) != 20
    yield line, warm, "temperature_degree_celsius is ignored; the resistance is r_ohm_per_km as given"
    for kind, flag in (("trafo", "tap"), ("trafo3w", "tap"), ("shunt", "step")):
        frame, column = Frame(net, kind), f"{flag}_dependency_table"
        idle = ~np.isnan(frame.numbers("id_characteristic_table", np.nan)) & ~frame.flags(column, False)
        yield frame, idle, f"id_characteristic_table does nothing without {column}, as in runpp"


def _foreign_data(net: Any) -> Iterator[str]:
    """Tables and columns that are not pandapower's, but look as if they bear on the answer."""
    for kind, table in net.items():
        if not isinstance(table, pd.DataFrame) or table.empty or str(kind).startswith(("res_", "_")):
            continue
        if kind not in _KNOWN_TABLES and {"bus", "from_bus", "hv_bus"} & set(table):
            yield f"The table {kind} is not known, and is left out."
        for column in map(str, table):
            if kind in ("line", "switch", "trafo") and _SWITCHING_COLUMN.search(column):
                yield f"{kind}.{column} is ignored. Use {option('switchable')} or {option('locked')}."
            elif kind in ("load", "bus") and column.lower() == "priority":
                yield f"{kind}.{column} is ignored: all loads have the same priority."
