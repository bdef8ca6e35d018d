"""The generators of a MATPOWER case as controls, and settings as cells of its tables."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from radialis.controls.kinds import Capacitor, Curtailment, Injection, Setpoint, SourceVoltage, TapChanger
from radialis.controls.panel import Panel, Settings
from radialis.instances.matpower.matfile import Cells
from radialis.instances.matpower.reader import COLUMNS
from radialis.instances.matpower.values import Matrix
from radialis.instances.matpower.workspace import CaseFile, of_binary, of_text
from radialis.network import Network


class Generator(NamedTuple):
    row: int
    bus: int  # a position in the network
    p_mw: float
    q_mvar: float
    qmax_mvar: float
    qmin_mvar: float

    @property
    def name(self) -> str:
        return f"gen:{self.row + 1}"


def _tables(case: CaseFile) -> tuple[str, dict[str, Matrix]]:
    content = case.content
    space = of_binary(content, Path()) if isinstance(content, bytes) else of_text(content.content, Path())
    numbers = space.numbers()
    return space.prefix, {name: numbers.get(space.prefix + name, np.zeros((0, 13))) for name in COLUMNS}


def generators(net: Network, case: CaseFile) -> Iterator[Generator]:
    """Those in service."""
    position = {bus: i for i, bus in enumerate(net.bus_ids)}
    for row, cells in enumerate(_tables(case)[1]["gen"].tolist() if case.is_case else ()):
        if cells[COLUMNS["gen"].index("status")] > 0 and cells[0] in position:
            yield Generator(row, position[cells[0]], *cells[1:5])


def reactive(net: Network, case: CaseFile) -> Iterator[Injection]:
    for unit in generators(net, case):
        span = 1000 * unit.qmin_mvar, 1000 * unit.qmax_mvar
        if np.isnan(net.vset_pu[unit.bus]) and span[0] != span[1] and np.isfinite(span).all():
            bus, present = net.bus_ids[unit.bus], 1000 * unit.q_mvar
            yield Injection(f"{unit.name}:q", bus, q_kvar=span, present_kvar=present, _element=unit.row)


def with_settings(case: CaseFile, panel: Panel, settings: Settings) -> CaseFile | None:
    """None where a setting has no cell in the case, as for a new generator."""
    if not case.is_case:
        return None
    net, values, (prefix, tables) = panel.net, panel.values(settings), _tables(case)
    units, after, edits = list(generators(net, case)), panel.network(settings), dict[str, Cells]()

    def put(table: str, row: Any, column: str, value: Any) -> None:
        cell = int(row), COLUMNS[table].index(column)
        if float(value) != tables[table][cell]:
            edits.setdefault(prefix + table, {})[cell] = float(value)

    for control, place, span in panel:
        if (values[span] == panel.present[span]).all():
            continue
        own = [] if isinstance(control, TapChanger) else [unit for unit in units if unit.bus == place]
        if isinstance(control, Curtailment) and control._element is not None:
            put("gen", control._element, "Pg", values[span][0] / 1000)
        elif isinstance(control, Injection) and control._element is not None:
            put("gen", control._element, "Qg", values[span][1] / 1000)
        elif isinstance(control, Curtailment) and len(own) == 1 and own[0].p_mw > 0:
            if any(
                isinstance(c, Injection | Curtailment) and i == place for c, i, _ in panel if c is not control
            ):
                return None
            put("gen", own[0].row, "Pg", after.gen_mw[place])
        elif isinstance(control, SourceVoltage) and own:
            for unit in own:
                put("gen", unit.row, "Vg", values[span][0])
                if isinstance(control, Setpoint):  # each at the same share of its range, as in MATPOWER
                    low, high = net.qmin_mvar[place], net.qmax_mvar[place]
                    share = (control.q_mvar - low) / (high - low)
                    put("gen", unit.row, "Qg", unit.qmin_mvar + share * (unit.qmax_mvar - unit.qmin_mvar))
        elif isinstance(control, Capacitor):
            row, mva = (
                np.argmax(tables["bus"][:, 0] == net.bus_ids[place]),
                after.shunt_pu[place] * net.base_mva,
            )
            put("bus", row, "Bs", mva.imag)
            if control.kw_per_step:
                put("bus", row, "Gs", mva.real)
        elif (
            isinstance(control, TapChanger) and control.side == "from" and min(case.states[0].rows[place]) >= 0
        ):
            for k in place:
                put("branch", case.states[0].rows[k], "ratio", after.tap[k])
        else:
            return None
    return dataclasses.replace(case, settings=edits)
