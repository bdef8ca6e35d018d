"""A forest on a grid: each row follows a longest path, and laterals leave it above and below."""

import random
from dataclasses import dataclass, field

import numpy as np

from radialis.network.model import Floats
from radialis.network.topology import Ints

LONGEST_STUB = 4  # buses in a lateral that may hang straight from its row
MOST_TRIALS, MOST_ROWS_TRIED, MOST_BUSES_TRIED = 400, 25_000, 500_000


@dataclass(eq=False)
class _Row:
    buses: list[int]
    column: int  # of the first bus
    laterals: list["_Row"] = field(default_factory=list)  # those that leave the row last come first
    side: int = -1  # 1 above the row that it leaves, -1 below
    hanging: bool = False
    offset: float = 0.0  # from that row
    size: int = 0  # with its laterals


def arrange(parent: dict[int, int], ties: Ints, hang_stubs: bool) -> Floats:
    """Each bus's place, so that the `ties`, pairs of buses, are short. `parent` lists parents first."""
    rows = _split(parent, hang_stubs)
    top, chance = rows[0], random.Random(0)
    places = _place(rows, len(parent))

    def cost(at: Floats) -> float:
        height = np.ptp(at[:, 1]) + 1
        return float(height * (1 + np.abs(np.diff(at[ties, 1])).sum() / height / max(len(ties), 1) * 4))

    choices = [(row, lateral) for row in rows for lateral in row.laterals]
    weights = [lateral.size for _, lateral in choices]
    affordable = min(MOST_ROWS_TRIED // len(rows), MOST_BUSES_TRIED // len(parent))
    for _ in range(min(MOST_TRIALS, affordable, 10 * len(choices))):
        row, one = chance.choices(choices, weights)[0]
        siblings, before = [r for r in row.laterals if r.column == one.column], row.laterals
        other = chance.choice(siblings)
        sides = one.side, other.side
        if other is not one:
            row.laterals = [other if r is one else one if r is other else r for r in before]
            one.side, other.side = other.side, one.side
        elif row is not top and (len(siblings) == 1 or not any(r.hanging for r in siblings)):
            one.side = -one.side
        if cost(trial := _place(rows, len(parent))) < cost(places):
            places = trial
        else:
            row.laterals, (one.side, other.side) = before, sides
    return places


def _split(parent: dict[int, int], hang_stubs: bool) -> list[_Row]:
    """All rows, each before its laterals. The first is empty, and has the roots for laterals."""
    children: dict[int, list[int]] = {bus: [] for bus in (-1, *parent)}
    reach, size = dict.fromkeys(children, 0), dict.fromkeys(children, 1)
    for bus in reversed(parent):
        children[parent[bus]].insert(0, bus)
        reach[parent[bus]] = max(reach[parent[bus]], reach[bus] + 1)
        size[parent[bus]] += size[bus]
    rows = [_Row([], 0, [_Row([root], 0, size=size[root]) for root in children[-1]])]
    rows += rows[0].laterals
    for row in rows:  # which grows meanwhile
        while row.buses and children[row.buses[-1]]:
            onward, *others = sorted(children[row.buses[-1]], key=lambda bus: -reach[bus])
            for n, bus in enumerate(others):
                lateral = _Row([bus], row.column + len(row.buses), side=1 if n % 2 else -1, size=size[bus])
                lateral.hanging = (
                    hang_stubs and len(others) <= 2 and reach[bus] + 1 == size[bus] <= LONGEST_STUB
                )
                row.laterals.insert(0, lateral)
                rows.append(lateral)
            row.buses.append(onward)
    return rows


def _place(rows: list[_Row], count: int) -> Floats:
    """From the leaves up, push each lateral as near its row as the outlines of both allow."""
    # How far a row and its laterals reach on each side, by column from the one before the row's first.
    outlines: dict[_Row, dict[int, Floats]] = {}
    for row in reversed(rows):
        length = 1 if row.hanging else len(row.buses) + 1
        ends = (lateral.column - row.column + len(outlines[lateral][1]) for lateral in row.laterals)
        own = np.full(max([length, *ends]), -np.inf)
        own[:length] = 0
        outline = outlines[row] = {1: own, -1: own.copy()}
        if row.hanging:
            outline[row.side] += len(row.buses) - 1
        for lateral in row.laterals:
            side, theirs = lateral.side, outlines.pop(lateral)
            shared = outline[side][lateral.column - row.column :][: len(theirs[side])]
            distance = max((shared + theirs[-side]).max(), 0) + (1 if row.buses else 1.5)
            lateral.offset = side * distance
            np.maximum(shared, theirs[side] + distance, out=shared)
    places, level = np.zeros((count, 2)), {rows[0]: 0.0}
    for row in rows:
        level |= {lateral: level[row] + lateral.offset for lateral in row.laterals}
        for n, bus in enumerate(row.buses):
            places[bus] = (
                (row.column - 1, level[row] + n * row.side) if row.hanging else (row.column + n, level[row])
            )
    return places
