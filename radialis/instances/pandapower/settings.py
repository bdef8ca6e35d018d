"""Settings as changes to the user's own pandapower net."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from radialis.controls.kinds import Capacitor, Curtailment, Injection, SourceVoltage, TapChanger
from radialis.controls.panel import Panel, Settings
from radialis.instances.pandapower.controls import taps_by_branch
from radialis.instances.pandapower.frames import working
from radialis.instances.pandapower.writer import Changes, PandapowerNet


def with_settings(origin: PandapowerNet, panel: Panel, settings: Settings) -> PandapowerNet | None:
    """None where the net has no element that could hold a setting."""
    editor, values = _Editor(origin, panel), panel.values(settings)
    for control, place, span in panel:
        own, change = values[span].tolist(), (values[span] - panel.present[span]).tolist()
        if isinstance(control, TapChanger):
            if not editor.tap(control, place, round(own[0])):
                return None
        elif not any(change):
            continue
        elif isinstance(control, SourceVoltage):
            editor.source(place, own[0])
        elif isinstance(control.bus, str) and control.bus not in map(str, origin.net.bus.index):
            return None  # an inner bus, such as a star point
        elif isinstance(control, Curtailment):
            editor.curtail(control, place, own[0])
        elif isinstance(control, Injection):
            editor.inject(control, place, own, change)
        else:
            editor.shunt(control, place, round(own[0]))
    return dataclasses.replace(origin, settings=editor.cells, additions=tuple(editor.additions))


class _Editor:
    def __init__(self, origin: PandapowerNet, panel: Panel) -> None:
        self.grid, self.net = origin.net, panel.net
        self.cells: Changes = {}
        self.additions: list[tuple[str, dict[str, Any]]] = []
        units = origin.elements[origin.elements["kind"] == "gen"]
        self.units = {unit.id: unit for unit in units.itertuples()}
        self.output_kw = {name: 1000 * unit.p_mw * unit.scaling for name, unit in self.units.items()}
        self.taps = taps_by_branch(self.grid)
        self.claimed = {control._element for control in panel.controls if isinstance(control, Curtailment)}

    def put(self, table: str, index: Any, column: str, value: Any) -> None:
        cell = self.grid[table].at[index, column] if column in self.grid[table] else None
        if not (isinstance(cell, str | int | float | np.number) and cell == value):
            self.cells.setdefault((table, column), {})[index] = value

    def row_of(self, element: str) -> tuple[str, Any]:
        table, _, label = element.partition(":")
        return table, next(index for index in self.grid[table].index.tolist() if str(index) == label)

    def add(self, table: str, control: Any, place: int, **columns: Any) -> None:
        self.additions.append((table, {"bus": self.net.bus_ids[place], "name": str(control.name), **columns}))

    def curtail(self, control: Curtailment, place: int, p_kw: float) -> None:
        """It falls on the generator of its name or size at its bus, or else on all there in proportion."""
        if control._element:
            return self.set_output(control._element, p_kw)
        there = {
            name: p
            for name, p in self.output_kw.items()
            if self.units[name].bus == place and p > 0 and name not in self.claimed
        }
        fits = [name for name, p in there.items() if p >= control.p_kw * (1 - 1e-9)]
        named = [name for name in fits if control.name in (name, self.units[name].name)]
        chosen = (named or [name for name in fits if np.isclose(there[name], control.p_kw)])[:1] or list(there)
        cut_kw, total_kw = control.p_kw - p_kw, sum(there[name] for name in chosen)
        for name in chosen:
            self.set_output(name, there[name] * max(1 - cut_kw / total_kw, 0.0))
        if cut_kw > total_kw * (1 + 1e-9):  # the data holds this generation as a negative load
            self.add("sgen", control, place, p_mw=(total_kw - cut_kw) / 1000)
        return None

    def set_output(self, name: str, p_kw: float) -> None:
        (table, index), unit = self.row_of(name), self.units[name]
        self.output_kw[name] = p_kw
        if table == "asymmetric_sgen":
            for column in ("p_a_mw", "p_b_mw", "p_c_mw"):
                share = self.grid[table].at[index, column] / unit.p_mw
                self.put(table, index, column, float(share * p_kw / 1000 / unit.scaling))
        else:
            self.put(table, index, "p_mw", float(p_kw / 1000 / unit.scaling))

    def inject(self, control: Injection, place: int, values: Sequence[float], change: Sequence[float]) -> None:
        name, present = control._element, (control.present_kw, control.present_kvar)
        if name is None and any(present):
            for unit in self.units.values():
                held = self.output_kw[unit.id], 1000 * unit.q_mvar * unit.scaling
                free = unit.id.startswith("sgen:") and unit.id not in self.claimed
                if free and unit.bus == place and np.allclose(held, present, rtol=1e-9):
                    self.claimed.add(name := unit.id)
                    self.set_output(name, values[0])
                    break
        if name is None:
            self.add("sgen", control, place, p_mw=change[0] / 1000, q_mvar=change[1] / 1000)
        else:
            self.put(*self.row_of(name), "q_mvar", float(values[1] / 1000 / self.units[name].scaling))

    def shunt(self, control: Capacitor, place: int, step: int) -> None:
        if control._element:
            return self.put(*self.row_of(control._element), "step", step)
        added, most = step - control.present, round(control._dials()[0].high)
        drawn = control._admittance_pu(self.net).conjugate() * self.net.base_mva * (1 if added > 0 else -1)
        steps = {"step": abs(added), "max_step": abs(added) if control.present else most}
        return self.add("shunt", control, place, p_mw=drawn.real, q_mvar=drawn.imag, **steps)

    def source(self, place: int, vset_pu: float) -> None:
        for frame in (working(self.grid, "ext_grid"), working(self.grid, "gen")):
            for index in frame.data.index[frame.data["bus"] == self.net.bus_ids[place]].tolist():
                self.put(frame.kind, index, "vm_pu", vset_pu)

    def tap(self, control: TapChanger, place: Any, step: int) -> bool:
        """Whether each branch has, or can be given, a tap changer like this one."""
        for k in place:
            tap = self.taps.get(str(self.net.branch_ids[k]))
            if step == control.present and (tap is None or tap.is_followed or np.isnan(tap.low)):
                continue
            if tap is None or tap.obstacle:
                return step == control.present
            columns: dict[str, Any] = {"tap_pos": step, "tap_neutral": control.neutral}
            same = (tap.side, tap.step_percent, tap.neutral, tap.position)
            if not tap.winding or same != (
                control.side,
                control.step_percent,
                control.neutral,
                control.present,
            ):
                if tap.table != "trafo" or tap.position != tap.neutral or control.present != control.neutral:
                    return False
                columns |= dict(zip(("tap_min", "tap_max"), control._range("steps"), strict=True))
                columns["tap_side"] = "hv" if control.side == "from" else "lv"
                columns["tap_step_percent"] = float(control.step_percent)
            if not tap.is_followed:
                columns["tap_changer_type"] = "Ratio"
            for column, value in columns.items():
                self.put(tap.table, tap.element, column, value)
        return True
