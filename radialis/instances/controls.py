"""From what a user passes as `controls` to a `Panel`: objects, tables, and words for what the data holds."""

import difflib
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from radialis.controls.kinds import Control, Curtailment, Regulator
from radialis.controls.panel import Panel
from radialis.errors import InputError, check_number, some
from radialis.instances.control_tables import read_controls
from radialis.instances.injections import elements
from radialis.instances.matpower import controls as matpower
from radialis.instances.matpower.workspace import CaseFile
from radialis.instances.origin import is_stale, origin_of
from radialis.instances.pandapower.writer import PandapowerNet
from radialis.instances.text import split_list
from radialis.instances.veragrid.writer import VeraGridCircuit
from radialis.network import Network, buses_where
from radialis.network.balance import require_balanced
from radialis.network.model import Floats, Mask

# Each word, and what the data needs for it.
WORDS = {
    "taps": "a pandapower transformer in service with tap_min and tap_max",
    "curtailment": "a generator with a fixed, positive output at a bus that is no source",
    "capacitors": "a pandapower shunt in service with max_step",
    "reactive": (
        "a generator at a bus that is no source, with min_q_mvar and max_q_mvar in pandapower or "
        "finite Qmin and Qmax in MATPOWER"
    ),
}
WHOLE_BUS = ()  # the element of a curtailment that stands for all the generation at its bus


def panel_of(net: Network, controls: Any, peak_mw: Floats | None = None) -> Panel:
    """`peak_mw` is each bus's most generation over a period, where curtailment then goes by bus."""
    found, notes, words = list[Control](), list[str](), dict[str, float]()
    for item in _items(controls):
        require_balanced(net, "Setting controls", "Its regulators and capacitors stay where they settled.")
        if isinstance(item, Control):
            found.append(item)
        elif isinstance(item, str) and (named := _word(item)):
            if words.get(named[0]) != named[1]:
                found += _from_data(net, *named, notes, peak_mw)
            words[named[0]] = named[1]
        else:
            found += read_controls(item)
    panel = Panel(net, found, notes=notes)
    _check_curtailable(panel)
    return panel


def tables_among(controls: Any) -> list[Path]:
    """The files that `controls` names, which no output may replace."""
    return [Path(os.path.expanduser(item)) for item in _items(controls) if _is_file(item)]


def refuse_controls(controls: Any, study: str) -> None:
    if any(True for _ in _items(controls)):
        raise InputError(f"{study} cannot take controls. solve, compare and timeseries can.")


def _is_file(item: Any) -> bool:
    is_word = isinstance(item, str) and item in WORDS
    return isinstance(item, str | os.PathLike) and not is_word and os.path.isfile(os.path.expanduser(item))


def _items(controls: Any) -> Iterator[Any]:
    if isinstance(controls, Control | os.PathLike) or _is_file(controls) or hasattr(controls, "columns"):
        yield controls
    elif isinstance(controls, str):
        yield from split_list(controls)
    elif isinstance(controls, Iterable) and not isinstance(controls, Mapping | bytes):
        for item in controls:
            yield from _items(item)
    elif controls is not None:
        raise InputError(
            f"A control is an object from radialis.controls, a table, or one of {', '.join(WORDS)}; "
            f"not {controls!r}."
        )


def _word(text: str) -> tuple[str, float] | None:
    """A word with its price, or None for a file's name."""
    word, equals, price = (part.strip() for part in text.lower().partition("="))
    if _is_file(text) or (word not in WORDS and Path(word).suffix):
        return None
    if word not in WORDS:
        hint = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(word, WORDS, n=1))
        raise InputError(f"Unknown control {text!r}.{hint} Choose from {', '.join(WORDS)}, or name a table.")
    if equals and word != "curtailment":
        raise InputError(f"Only curtailment takes a price, not {text!r}.")
    try:
        number = float(price) if equals else 1.0
    except ValueError:
        raise InputError(f"The price in {text!r} must be a number, as in curtailment=2.") from None
    check_number("The price of curtailment", number, 0)
    return word, number


def _from_data(
    net: Network, word: str, price: float, notes: list[str], peak_mw: Floats | None
) -> list[Control]:
    found: list[Control] = []
    held = ~np.isnan(net.vset_pu) & ~net.is_source & (word == "reactive")
    ranged = np.isfinite(net.qmin_mvar) & np.isfinite(net.qmax_mvar) & (net.qmin_mvar != net.qmax_mvar)
    may_release = peak_mw is None and origin_of(net, VeraGridCircuit) is None
    freed = held & ranged & (net.vmin_pu < net.vmax_pu) & may_release
    if word == "curtailment":
        found += _curtailments(net, price, peak_mw)
    elif grid := origin_of(net, PandapowerNet):
        from radialis.instances.pandapower import controls as pandapower

        readers = {"taps": pandapower.taps, "capacitors": pandapower.shunts}
        found += readers[word](net, grid) if word in readers else pandapower.reactive(net, grid, freed)
    elif word == "reactive" and (case := origin_of(net, CaseFile)):
        found += matpower.reactive(net, case)
    found += _regulators(net, freed)
    if not found:
        changed = " It was changed after it was read, so its file's ranges no longer apply." * is_stale(net)
        if held.any() and not may_release:
            changed += " In a time series or a VeraGrid grid, a generator that holds a voltage keeps it."
        raise InputError(
            f"{net.name} has no data for the control {word!r}, which needs {WORDS[word]}.{changed} "
            "Give your own controls as a table, or as objects from radialis.controls."
        )
    if (held := held & ~freed).any():
        notes.append(
            f"The generator at bus {some(buses_where(net, held))} holds its voltage, and is no control."
        )
    return found


def _regulators(net: Network, buses: Mask) -> Iterator[Regulator]:
    """The generators that hold one bus's voltage are one control."""
    if not buses.any():
        return
    units: list[tuple[str, int]] = []
    if origin_of(net, PandapowerNet) is not None:
        units = [(unit.id, unit.bus) for unit in elements(net).itertuples() if unit.id.startswith("gen:")]
    elif case := origin_of(net, CaseFile):
        units = [(unit.name, unit.bus) for unit in matpower.generators(net, case)]
    for i in np.flatnonzero(buses).tolist():
        name = "+".join(name for name, bus in units if bus == i) or f"bus:{net.bus_ids[i]}"
        span = 1000 * float(net.qmin_mvar[i]), 1000 * float(net.qmax_mvar[i])
        yield Regulator(f"{name}:q", net.bus_ids[i], q_kvar=span)


def _curtailments(net: Network, price: float, peak_mw: Floats | None) -> Iterator[Curtailment]:
    units: Iterable[tuple[str, int, float, Any]]
    if peak_mw is None and origin_of(net, PandapowerNet) is not None:
        rows = elements(net).query("kind == 'gen'")
        units = zip(rows["id"], rows["bus"], rows["p_mw"] * rows["scaling"], rows["id"], strict=True)
    elif peak_mw is None and (case := origin_of(net, CaseFile)) and case.is_case:
        units = ((unit.name, unit.bus, unit.p_mw, unit.row) for unit in matpower.generators(net, case))
    else:
        output = net.gen_mw if peak_mw is None else peak_mw
        units = ((f"bus:{bus}", i, output[i], WHOLE_BUS) for i, bus in enumerate(net.bus_ids))
    for name, i, p_mw, element in units:
        if p_mw > 0 and not net.is_source[i]:
            yield Curtailment(name, net.bus_ids[i], 1000 * float(p_mw), price=price, _element=element)


def _check_curtailable(panel: Panel) -> None:
    """More curtailment than generation would be a load that the data does not have."""
    net, own = panel.net, [(c, i) for c, i, _ in panel if isinstance(c, Curtailment)]
    if all(control._element is not None for control, _ in own):
        return
    rows = elements(net)
    fed_kw = np.where(rows["kind"] == "gen", 1000, -1000) * rows["p_mw"] * rows["scaling"]
    left_kw = np.bincount(rows["bus"].astype(int), np.maximum(fed_kw.astype(float), 0), net.n_buses)
    for control, i in sorted(own, key=lambda pair: pair[0]._element is None):
        if control._element is None and control.p_kw > left_kw[i] * (1 + 1e-6) + 1e-6:
            raise InputError(
                f"Control {control.name!r}: p_kw is {control.p_kw:g}, but bus {control.bus} has only "
                f"{max(left_kw[i], 0):g} kW of generation to curtail."
            )
        left_kw[i] -= control.p_kw
