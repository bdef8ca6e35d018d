"""What a pandapower net may hold that the balanced, constant-power model does not."""

from typing import Any

import numpy as np

from radialis.errors import InputError
from radialis.instances.pandapower.frames import Frame, working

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
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "tdpf": False,
    "trafo3w_losses": "hv",
    "trafo_loading": "current",
}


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
    notes = [f"{frame.named(rows)}: {text}." for frame, rows, text in findings if rows.any()]
    options = net.get("user_pf_options") or {}
    return notes + [
        f"user_pf_options has {name}={options[name]!r}, which is ignored: {assumed!r} is modelled."
        for name, assumed in _ASSUMED_OPTIONS.items()
        if options.get(name, assumed) != assumed
    ]
