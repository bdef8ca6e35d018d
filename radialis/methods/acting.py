"""The second check of a circuit's answer, with its regulators and capacitors acting."""

import re
import zlib
from typing import Any

import numpy as np

from radialis.clock import CLOCK
from radialis.errors import RadialisError
from radialis.instances.opendss.acting import with_controls_acting
from radialis.instances.opendss.reader import DssScript
from radialis.instances.origin import origin_of
from radialis.network import Mask, Network

_CONTROL = re.compile(rb"\b(reg|cap)control\.", re.IGNORECASE)


def has_controls(net: Network) -> bool:
    script = origin_of(net, DssScript)
    return script is not None and _CONTROL.search(zlib.decompress(script.commands)) is not None


def acting_fields(net: Network, closed: Mask, notes: list[str]) -> dict[str, Any]:
    """Nothing for the present state, where they have settled. A failure costs the answer only a note."""
    if np.array_equal(closed, net.closed) or CLOCK.interrupted or not has_controls(net):
        return {}
    try:
        found = with_controls_acting(net, closed)
    except RadialisError as error:
        notes.append(f"The answer is not checked with the controls acting. {error}")
        return {}
    notes += found.warnings
    figures = {"loss_kw": found.loss_kw, "vmin_pu": found.vmin_pu, "vmax_pu": found.vmax_pu}
    return {"controls_acting": figures} if found.converged else {}
