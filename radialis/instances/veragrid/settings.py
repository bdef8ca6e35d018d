"""Settings as changes to the user's own VeraGrid grid."""

import dataclasses
import pickle

import numpy as np

from radialis.controls.kinds import Capacitor, Curtailment, Injection, SourceVoltage
from radialis.controls.panel import Panel, Settings
from radialis.instances.veragrid.engine import engine
from radialis.instances.veragrid.reader import read_grid
from radialis.instances.veragrid.tables import bus_ids
from radialis.instances.veragrid.writer import BRANCH_LISTS, VeraGridCircuit, snapshot


def with_settings(origin: VeraGridCircuit, panel: Panel, settings: Settings) -> VeraGridCircuit | None:
    """None unless the changed grid reads back as the network at these settings."""
    net, values = panel.net, panel.values(settings)
    with engine(f"VeraGrid cannot copy {net.name}") as vg:
        grid = pickle.loads(origin.pickled)
        buses = dict(zip(bus_ids(grid.buses), grid.buses, strict=True))
        for control, place, span in panel:
            change = (values[span] - panel.present[span]).tolist()
            if not any(change):
                continue
            bus, name = buses[net.bus_ids[place]] if np.ndim(place) == 0 else None, str(control.name)
            units = [unit for unit in (*grid.generators, *grid.batteries) if unit.active and unit.bus is bus]
            if isinstance(control, Curtailment):
                units += [unit for unit in grid.static_generators if unit.active and unit.bus is bus]
                total_mw = sum(unit.P for unit in units if unit.P > 0)
                for unit in (unit for unit in units if unit.P > 0):
                    unit.P *= max(1 + change[0] / 1000 / total_mw, 0.0)
            elif isinstance(control, Injection):
                grid.add_static_generator(
                    bus, vg.StaticGenerator(name=name, P=change[0] / 1e3, Q=change[1] / 1e3)
                )
            elif isinstance(control, Capacitor):
                mva = change[0] * control._admittance_pu(net) * net.base_mva
                grid.add_shunt(bus, vg.Shunt(name=name, G=mva.real, B=mva.imag))
            elif isinstance(control, SourceVoltage):
                for unit in units:
                    unit.Vset = float(values[span][0])
                for feed in (feed for feed in grid.external_grids if feed.bus is bus):
                    feed.Vm = float(values[span][0])
            else:
                for k in place:
                    kind, _, position = str(net.branch_ids[k]).partition(":")
                    if kind not in ("transformer", "winding"):
                        return None
                    getattr(grid, BRANCH_LISTS[kind])[int(position)].tap_module *= control._ratio(
                        values[span][0]
                    )
    read, wanted = read_grid(grid, net.name), panel.network(settings)
    if read.bus_ids == net.bus_ids and all(
        np.allclose(getattr(read, name), getattr(wanted, name), rtol=1e-7, atol=1e-10, equal_nan=True)
        for name in panel.changes
    ):
        return dataclasses.replace(origin, pickled=snapshot(grid))
    return None
