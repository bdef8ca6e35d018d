"""How far the controls can move a network's data, which every derived bound must allow for."""

import numpy as np

from radialis.controls.kinds import Capacitor, Curtailment, Injection, SourceVoltage, TapChanger
from radialis.controls.panel import Panel, Settings
from radialis.network import Network
from radialis.network.model import Floats
from radialis.powerflow.grid import net_demand


class Latitude:
    """Each array has a row for the least and one for the most, in per unit. Without controls they are equal.

    A tap changer is an ideal transformer between a bus and the *terminal* of a branch, whose own data stay as
    they are. `ratio_from` and `ratio_to` are the bus's voltage over the terminal's.
    """

    def __init__(self, net: Network, controls: Panel | None = None) -> None:
        self.net = net
        self.demand, self.vset = np.tile(net_demand(net), (2, 1)), np.tile(net.vset_pu, (2, 1))
        self.ratio_from, self.ratio_to = np.ones((2, 2, net.n_branches))
        self.shunts: list[tuple[int, np.ndarray]] = []  # a bus, and the admittance added at the two end steps
        for control, place, span in controls or ():
            assert controls is not None
            ends = np.array([controls.low[span], controls.high[span]])
            moves = ends - controls.present[span]
            if isinstance(control, Injection | Curtailment) and not net.is_source[place]:
                self.demand[::-1, place] -= moves @ [1, 1j][: moves.shape[1]] / (1000 * net.base_mva)
            elif isinstance(control, Capacitor):
                self.shunts.append((place, moves[:, 0] * control._admittance_pu(net)))
            elif isinstance(control, TapChanger):
                ratios = sorted([control._ratio(step)] for step in ends[:, 0])
                (self.ratio_from if control.side == "from" else self.ratio_to)[:, place] = ratios
            elif isinstance(control, SourceVoltage):
                self.vset[:, place] = ends[:, 0]

    @property
    def tap(self) -> Floats:
        """The whole ratio at each branch's from end."""
        return self.net.tap * self.ratio_from

    @property
    def turns(self) -> Floats:
        """The most by which each branch can multiply a voltage or a current, in either direction."""
        at_from, at_to = (np.maximum(most, 1 / least) for least, most in (self.tap, self.ratio_to))
        return at_from * at_to

    @property
    def most_apparent(self) -> Floats:
        """The largest apparent power that each bus takes or gives, without its shunts."""
        return np.hypot(np.abs(self.demand.real).max(axis=0), np.abs(self.demand.imag).max(axis=0))


def tap_ratios(net: Network, controls: Panel | None, settings: Settings) -> Floats:
    """The ideal transformers' ratios at these settings: a row for the from ends, and one for the to ends."""
    ratios = np.ones((2, net.n_branches))
    for control, place, span in controls or ():
        if controls and isinstance(control, TapChanger):
            ratios[int(control.side == "to"), place] = control._ratio(controls.values(settings)[span][0])
    return ratios
