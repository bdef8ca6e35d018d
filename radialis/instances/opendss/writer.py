"""An answer as a short script that runs the user's master and then switches."""

import os
from pathlib import Path

import numpy as np

from radialis.instances.opendss.engine import ACT, FREEZE, closing, opening
from radialis.instances.opendss.reader import DssScript
from radialis.instances.opendss.syntax import quoted
from radialis.network import Mask, Network


def switching(net: Network, script: DssScript, closed: Mask, *, for_file: bool = False) -> list[str]:
    """The commands that take the script's circuit to the state `closed`."""
    changed = closed != script.closed
    script.check_operable(net, changed)
    commands, spelled = [], script.spellings if for_file else {}
    for k in np.flatnonzero(changed):
        for line in script.elements[k]:
            name, controls = spelled.get(line, line), script.switch_controls.get(line, ())
            commands += [f"Disable {quoted(spelled.get(control, control))}" for control in controls]
            commands += closing(name, line in script.disabled) if closed[k] else opening(name)
    return commands


def dss_bytes(net: Network, script: DssScript, closed: Mask, target: Path) -> bytes:
    lines = [
        "! A switching state, written by radialis.",
        "Clear",
        f"Redirect {quoted(_path_from(target, script.master))}",
        "",
        "! Settle the regulators and capacitors in the present state, and hold them there.",
        *script.settling,
        FREEZE,
        "",
        *(switching(net, script, closed, for_file=True) or ["! No switch changes."]),
        "Solve",
        "",
        "! To let them act on the new state, run these two lines too.",
        f"! {ACT}",
        "! Solve",
    ]
    return "".join(f"{line}\n" for line in lines).encode(errors="surrogateescape")


def _path_from(target: Path, master: Path) -> str:
    """Relative where the two share a folder, so that they can move together."""
    folder, master = Path(os.path.realpath(target)).parent, master.parent.resolve() / master.name
    if folder.parts[:2] != master.parts[:2]:
        return master.as_posix()
    return Path(os.path.relpath(master, folder)).as_posix()
