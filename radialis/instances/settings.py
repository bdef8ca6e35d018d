"""A network at its settings, with an origin that the writers can still give back as the user's own data."""

from typing import Any

from radialis.controls.kinds import Regulator, Setpoint
from radialis.controls.panel import Panel, Settings
from radialis.files import PathLike
from radialis.instances.matpower import controls as matpower
from radialis.instances.matpower.workspace import CaseFile
from radialis.instances.origin import Origin, origin_of, with_origin
from radialis.instances.pandapower.writer import PandapowerNet
from radialis.instances.saving import check_destination
from radialis.instances.tables.reader import TableFiles
from radialis.instances.veragrid.writer import VeraGridCircuit
from radialis.network import Network
from radialis.network.model import Floats


def with_settings(panel: Panel, settings: Settings, vm_pu: Floats | None = None) -> Network:
    """Where the user's data cannot hold the settings, the origin is stale, and the writers say so.

    `vm_pu` are the answer's voltages, which released generators take as their setpoints.
    """
    if panel.held is not None:
        panel, settings = _held_again(panel, panel.held, settings, vm_pu)
    net = panel.net
    if (panel.values(settings) == panel.present).all():
        return net
    data: Any = None
    if grid := origin_of(net, PandapowerNet):
        from radialis.instances.pandapower import settings as pandapower

        data = pandapower.with_settings(grid, panel, settings)
    elif case := origin_of(net, CaseFile):
        data = matpower.with_settings(case, panel, settings)
    elif circuit := origin_of(net, VeraGridCircuit):
        from radialis.instances.veragrid import settings as veragrid

        data = veragrid.with_settings(circuit, panel, settings)
    changed = panel.network(settings)
    return with_origin(changed, data, *net.origin.paths) if data else _unfit(changed)


def check_destination_of_settings(net: Network, path: PathLike) -> None:
    """As `check_destination`, for an answer that will have settings. Plain tables are then written anew."""
    check_destination(net if origin_of(net, TableFiles) is None else _unfit(net), path)


def _held_again(
    panel: Panel, held: Network, settings: Settings, vm_pu: Floats | None
) -> tuple[Panel, Settings]:
    controls, given, values = [], panel.values(settings).tolist(), []
    for control, i, span in panel:
        if not isinstance(control, Regulator):
            controls.append(control)
            values += given[span]
        elif vm_pu is not None and vm_pu[i] > 0 and abs(vm_pu[i] - held.vset_pu[i]) > 1e-10:
            values.append(vset := float(vm_pu[i]))
            controls.append(Setpoint(control.name, control.bus, (vset, vset), given[span][1] / 1000))
    return Panel(held, controls), tuple(values)


def _unfit(net: Network) -> Network:
    if not isinstance(net.origin, Origin):
        return net
    return net.replace(
        origin=Origin(None, net.origin.paths, "", "has settings that its input has no place for")
    )
