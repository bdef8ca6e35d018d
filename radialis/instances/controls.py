"""From what a user passes as `controls` to a `Panel`."""

from typing import Any

from radialis.controls.kinds import Control
from radialis.controls.panel import Panel
from radialis.errors import InputError
from radialis.network import Network


def panel_of(net: Network, controls: Any) -> Panel:
    given: list[Any] = (
        [] if controls is None else [controls] if isinstance(controls, Control | str) else list(controls)
    )
    for item in given:
        if not isinstance(item, Control):
            raise InputError(f"A control is an object from radialis.controls, not {item!r}.")
    return Panel(net, given)
