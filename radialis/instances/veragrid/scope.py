"""What a VeraGrid grid may hold that the balanced, constant-power model does not."""

from collections.abc import Callable
from typing import Any

from radialis.errors import InputError, some

_REFUSED = {"DC equipment": ("dc_lines", "hvdc_lines", "vsc_devices"), "FACTS control": ("upfc_devices",)}


def _mode(device: Any, attribute: str = "control_mode") -> str:
    return str(getattr(getattr(device, attribute, None), "name", ""))


def _has(device: Any, *attributes: str) -> bool:
    return any(getattr(device, attribute, 0) for attribute in attributes)


_MACHINES = ("generators", "batteries")
# The lists to look through, what to look for in their active devices, and what becomes of it.
_FINDINGS: tuple[tuple[tuple[str, ...], Callable[[Any], bool], str], ...] = (
    (
        ("loads", "current_injections"),
        lambda device: _has(device, "Ir", "Ii"),
        "constant current (Ir, Ii) is taken as constant power at 1 pu",
    ),
    (
        ("loads",),
        lambda device: _has(device, "G", "B"),
        "constant impedance (G, B) is held as a shunt, and is not counted or scaled as load",
    ),
    (
        ("loads", "static_generators", "shunts"),
        lambda device: _has(device, *(part + phase for part in "PQGB" for phase in "abc123")),
        "values by phase are not read; the balanced ones are",
    ),
    (
        ("transformers2w", "windings"),
        lambda device: bool(
            {_mode(device, "tap_module_control_mode"), _mode(device, "tap_phase_control_mode")} - {"fixed", ""}
        ),
        "tap control is not run; the tap stays",
    ),
    (
        (*_MACHINES, "static_generators"),
        lambda device: _mode(device) == "QVDroop",
        "droop control is not run",
    ),
    (
        _MACHINES,
        lambda device: _mode(device, "tpe") == "Asynchronous",
        "an induction machine's reactive power does not follow its voltage",
    ),
    (
        (*_MACHINES, "controllable_shunts"),
        lambda device: _mode(device) in ("V", "Continuous") and device.control_bus not in (None, device.bus),
        "the voltage setpoint is held at its own bus, not at the remote one",
    ),
    (
        ("controllable_shunts",),
        lambda device: _mode(device) == "Discrete",
        "step control is not run; the step stays",
    ),
    (
        ("controllable_shunts",),
        lambda device: _mode(device) == "Continuous",
        "the shunt holds its voltage whatever susceptance that takes",
    ),
    (
        ("external_grids",),
        lambda device: _mode(device, "mode") == "VD" and _has(device, "Va"),
        "the angle Va is not used, as in VeraGrid's power flow",
    ),
)


def unmodelled(grid: Any) -> list[str]:
    """Refuse what cannot be approximated, and return a warning for each thing that is."""

    def named(lists: tuple[str, ...], test: Callable[[Any], bool], active: bool = True) -> str:
        return some(
            f"{name}[{k}]" + (f" ({device.name})" if device.name else "")
            for name in lists
            for k, device in enumerate(getattr(grid, name, ()))
            if bool(device.active) == active and test(device)
        )

    for what, lists in _REFUSED.items():
        if found := named(lists, lambda device: True):
            raise InputError(
                f"{found}: {what} is not modelled. Make it inactive, or replace it by fixed injections."
            )
    lines = ("lines", "transformers2w", "series_reactances", "switch_devices")
    for active in (True, False):
        if found := named(lines, lambda device: device.bus_from is None or device.bus_to is None, active):
            raise InputError(f"{found} has a loose end. Give it both buses, or delete it.")
    findings = [(named(lists, test), text) for lists, test, text in _FINDINGS]
    findings += [
        (
            named(("external_grids",), lambda device: _mode(device, "mode") in ("VD", "PV"), active=False),
            "though inactive it holds its bus's voltage, as in VeraGrid's power flow. Mode PQ stops that",
        ),
        (
            named(("transformers3w",), lambda t: t.winding1.active and t.bus0.active, active=False),
            "though inactive it conducts, as in VeraGrid's power flow. Make its windings inactive to stop that",
        ),
    ]
    notes = [f"{found}: {text}." for found, text in findings if found]
    if grid.time_profile is not None and len(grid.time_profile):
        notes.append("The grid's snapshot is read and written back. Its time profiles are not used or changed.")
    return notes
