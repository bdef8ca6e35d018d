"""Bounds on the chain model's flows, which hold in every radial configuration within the limits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from radialis.formulations.chains.layout import ChainLayout, Side

Range = tuple[float, float]


class Ranges:
    """`most_loss` is the largest total loss of interest, in scaled power. It may be infinite."""

    def __init__(self, layout: ChainLayout, most_loss: float) -> None:
        self.layout = layout
        net, nodes, bounds = layout.net, layout.nodes, layout.bounds
        top = float(bounds.v_high.max())
        # Each node's least consumption beside its series loss, counting its branch closed or open.
        g = np.minimum(nodes["bus_g"], 0) + np.minimum(np.minimum(nodes["parent_g"], nodes["open_g"]), 0)
        b = np.maximum(nodes["bus_b"], 0) + np.maximum(np.maximum(nodes["parent_b"], nodes["open_b"]), 0)
        y = sum(np.hypot(nodes[f"{name}_g"], nodes[f"{name}_b"]) for name in ("bus", "parent", "open"))
        size = np.hypot(nodes["r"], nodes["x"]) * nodes["ell_high"] + y * top
        columns = {
            "gain": g * top,
            "p": nodes["load_p"] + g * top,
            "q": nodes["load_q"] - b * top + np.minimum(nodes["x"], 0) * nodes["ell_high"],
            "size": size,
            "size_q": size + np.abs(nodes["load_q"]),
            "size_s": size + np.hypot(nodes["load_p"], nodes["load_q"]),
        }
        self._before = {
            name: np.concatenate([[0], np.cumsum(column)]).tolist() for name, column in columns.items()
        }
        self._own = {"p": g * top, "q": -b * top}
        self.most_loss = (
            most_loss - self._before["gain"][-1] - np.minimum(layout.idle_shunt.real, 0).sum() * top
        )

        shunt, demand = layout.bus_shunt, layout.demand
        self._junction = {
            "p": demand.real + np.minimum(shunt.real * bounds.v_low, shunt.real * bounds.v_high),
            "q": demand.imag - np.maximum(shunt.imag * bounds.v_low, shunt.imag * bounds.v_high),
        }
        self._junction["q"][~np.isnan(net.vset_pu) & ~net.is_source] = -np.inf
        fed = [j for j in layout.junctions if layout.cells.of_bus[j]]
        self._surplus = {}
        for part in "pq":
            by_chain = np.zeros(len(layout.chains))
            stubs = np.zeros(len(layout.chains))
            for side in layout.sides:
                c = side.key[0]
                stubs[c] += min(self._least_stub(part, side), 0)
                by_chain[c] = min(by_chain[c], self._sum(part, side.root, side.end) if side.feeds else 0)
            self._surplus[part] = (
                np.minimum(by_chain, stubs).sum() + np.minimum(self._junction[part][fed], 0).sum()
            )

    @property
    def passive(self) -> bool:
        """Whether nothing injects power, and no tap can raise a voltage to its limit."""
        return min(self._surplus.values()) >= 0 and bool((self.layout.net.tap == 1).all())

    def through(self, side: Side) -> dict[str, Range]:
        """The far junction takes its own demand, less at most every surplus in the network."""
        layout, span = self.layout, (side.root, side.end)
        k, last = side.chain.branches[-1], side.spine[-1]
        turns = max(layout.net.tap[k], 1 / layout.net.tap[k])
        arriving = (
            float(layout.bounds.current[k] * turns * np.sqrt(layout.bounds.v_high[side.head])) * layout.scale
        )
        most = arriving + self._sum("size_s", last, side.end)
        ranges = {
            "loss": (self._sum("gain", *span), min(self.most_loss, self._sum("size", *span))),
            "reactive": (self._sum("q", *span), self._sum("size_q", *span)),
        }
        for part in "pq":
            least = max(self._junction[part][side.head], 0) + self._surplus[part]
            ranges[part] = (-most if side.always else max(float(least), -most), most)
        return ranges

    def stub(self, side: Side) -> dict[str, Range]:
        span = (side.root, max(side.stubs.values()) + 1)
        return {
            "loss": (self._sum("gain", *span), min(self.most_loss, self._sum("size", *span))),
            "reactive": (self._least_stub("q", side), self._sum("size_q", *span)),
        }

    def _least_stub(self, part: str, side: Side) -> float:
        ends = side.stubs.values()
        return min((self._sum(part, side.root, end) + float(self._own[part][end]) for end in ends), default=0.0)

    def _sum(self, name: str, start: int, end: int) -> float:
        return float(self._before[name][end] - self._before[name][start])
