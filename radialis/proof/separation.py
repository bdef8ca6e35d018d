"""The cuts of one chain model, on the columns in which a solver holds its variables."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from radialis.bounds.chains import cuts
from radialis.clock import Deadline
from radialis.formulations.chains import ChainModel
from radialis.network import Mask, topology_of
from radialis.network.model import Floats
from radialis.network.topology import components

Cut = tuple[list[int], list[float], float]  # Σ coefficient · x[column] ≥ the last

SEEDS = (0.5, 0.27, 0.15, 0.9, 1.65, 3.0)  # multiples of the flow at which a chain loses its even share


class Oracle:
    def __init__(self, chains: ChainModel) -> None:
        self.chains, m, layout = chains, chains.model, chains.layout
        self.variables = list(m.component_data_objects(pyo.Var))
        position = {id(variable): n for n, variable in enumerate(self.variables)}

        def column(variable: Any) -> int:
            return position[id(variable)]

        band = {a: (chains.low[side.tail], chains.w_high[a]) for a, side in chains.sides.items()}
        throughs = [
            (
                s.root,
                s.end,
                s.spine[-1],
                *(column(v[a]) for v in (m.feeds, m.p, m.q, m.w, m.u, m.loss, m.reactive)),
                *band[a],
            )
            for a, s in chains.throughs.items()
            if not s.is_cone
        ]
        stubs, points = [], list[tuple[int, int, float]]()
        for a, side in chains.drawing.items():
            own = (column(v[a]) for v in (m.w_open, m.loss_open, m.reactive_open))
            stubs.append((side.root, len(points), len(points) + len(side.stubs), *own, *band[a]))
            points += [(end, column(m.opened[k]), 0.0) for k, end in side.stubs.items()]
        self.pieces = cuts.Pieces(
            layout.nodes,
            np.array(throughs, cuts.THROUGH),
            np.array(stubs, cuts.STUB),
            np.array(points, cuts.POINT),
            np.zeros((len(points), cuts.GRID + 1), cuts.LINE),
            chains.loss_unit,
            not chains.ranges.passive,
        )
        rows, room = (
            6 * len(throughs) + 4 * len(stubs) + 2,
            36 * len(throughs) + 12 * len(stubs) + 4 * len(points),
        )
        self._room = cuts.Cuts(
            np.zeros(1, np.int64), np.zeros(rows, np.int64), np.zeros(room, np.int64), np.zeros(room)
        )

        self._opened = np.array(list(m.opened), dtype=np.int64)
        self._opened_column = np.array([column(v) for v in m.opened.values()], dtype=np.int64)
        arcs = [(column(m.feeds[a]), s.tail, s.head) for a, s in chains.throughs.items() if not s.always]
        self._arc_column, tail, head = np.array(arcs, dtype=np.int64).reshape(-1, 3).T
        self._arc_tail, self._arc_head = layout.cells.of_bus[tail], layout.cells.of_bus[head]

        self._loss_columns = np.array(
            [column(v) for v in (*m.loss.values(), *m.loss_open.values())], dtype=np.int64
        )

    def loss(self, x: Floats) -> float:
        return float(x[self._loss_columns].sum())

    def prepare(self, deadline: Deadline) -> bool:
        """Tabulate the open points. False if time ran out."""
        count = len(self.pieces.stubs)
        for first in range(0, count, 32):
            if deadline.expired:
                return False
            cuts.tabulate(self.pieces, first, min(first + 32, count))
        return True

    def voltage_needs(self) -> Iterator[Cut]:
        """An open chain's junction has the voltage that the limits beyond it need."""
        for stub in self.pieces.stubs:
            points = self.pieces.points[stub["first"] : stub["last"]]
            if (points["need"] > stub["v_low"]).any():
                need = np.minimum(points["need"], 2 * stub["v_high"])
                yield [int(stub["w"]), *points["y"].tolist()], [1.0, *(-need).tolist()], 0.0

    def seeds(self, typical_loss: float) -> Iterator[Cut]:
        """Cuts before any LP is solved: at a spread of flows with the loads' own power factor."""
        layout, ranges, (throughs, stubs, points) = self.chains.layout, self.chains.ranges, self.pieces[1:4]
        sides = [side for side in self.chains.throughs.values() if not side.is_cone]
        places = [ranges.place[side.key] for side in sides]
        (p_low, p_high), (q_low, q_high) = ((low[places], high[places]) for low, high in (ranges.p, ranges.q))
        loads = layout.demand[layout.demand.real > 0].sum()
        tilt = np.clip(loads.imag / loads.real, -2, 2) if loads else 0.0
        r = np.array([layout.nodes["r"][side.spine].sum() for side in sides])
        even = np.sqrt(typical_loss / len(layout.chains) / (1 + tilt**2) / np.maximum(r, 1e-12))
        even = np.minimum(even, 0.5 * np.abs(layout.demand.real).sum() / layout.cells.n_feeders)
        x = np.zeros(len(self.variables))
        x[throughs["w"]], x[throughs["u"]], x[throughs["reactive"]] = throughs["v_high"], 10, -1e3
        x[points["y"][stubs["first"]]], x[stubs["w"]] = 1, stubs["v_high"]
        x[stubs["loss"]], x[stubs["reactive"]] = -1, -1e3
        for n, multiple in enumerate([*SEEDS, *-np.array(SEEDS)]):
            p = multiple * even + (np.maximum(p_low, 0) if multiple > 0 else np.minimum(p_high, 0))
            x[throughs["z"]] = (n == 0) | ((p_low < p) & (p < p_high))
            x[throughs["p"]], x[throughs["q"]] = np.clip(p, p_low, p_high), np.clip(tilt * p, q_low, q_high)
            # The first also cuts every reactive power, voltage and stub.
            yield from self._cuts(x, (0, 0, 0) if n == 0 else (0, np.inf, np.inf))
            x[points["y"]] = 0

    def separate(self, x: Floats, slack: float, total: float) -> list[Cut]:
        """The cuts that `x` breaks, but for those that together are worth `slack` of a `total` loss."""
        each = slack / (len(self.chains.layout.chains) + 1)
        # Reactive power costs about a twentieth of itself in loss, and voltage its own share of the loss.
        return self._cuts(x, (each, max(20 * each / self.chains.loss_unit, 2e-6), max(slack / total, 2e-6)))

    def _cuts(self, x: Floats, tolerance: tuple[float, float, float]) -> list[Cut]:
        room = self._room
        cuts.separate(self.pieces, x, np.array(tolerance, dtype=float), room)
        start = room.start[: room.kept[0] + 1].tolist()
        column, coefficient = room.column[: start[-1]].tolist(), room.coefficient[: start[-1]].tolist()
        return [(column[a:b], coefficient[a:b], 0.0) for a, b in pairwise(start)]

    def islands(self, x: Floats) -> list[Cut]:
        """Some chain feeds into any set of cells without a source. Tries the sets that `x` holds together."""
        found, z = [], x[self._arc_column]
        for threshold in (0.5 - 1e-6, 1e-6):
            held = z > threshold
            group = components(self.chains.layout.cells.count, self._arc_tail[held], self._arc_head[held])
            into = group[self._arc_head]
            crossing = group[self._arc_tail] != into
            for label in np.unique(into[into != 0]):
                arcs = crossing & (into == label)
                if z[arcs].sum() < 0.99:
                    found.append((self._arc_column[arcs].tolist(), [1.0] * int(arcs.sum()), 1.0))
            if found:
                break
        return found

    def configuration(self, x: Floats) -> Mask:
        """The switch states of an integer point."""
        closed = topology_of(self.chains.layout.net).usable.copy()
        closed[self._opened[x[self._opened_column] > 0.5]] = False
        return closed

    def exclusion(self, x: Floats) -> Cut:
        """Not all of this integer point's open branches are open together."""
        columns = self._opened_column[x[self._opened_column] > 0.5].tolist()
        return columns, [-1.0] * len(columns), 1.0 - len(columns)
