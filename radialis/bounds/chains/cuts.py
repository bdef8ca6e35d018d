"""Kernels that find the inequalities which a point of the chain model breaks.

Each cut is Σ coefficient · x ≥ 0. It is multiplied through by the indicator of its state, so it holds
in every other state too, and is the perspective of the piece's own inequality.
"""

from typing import NamedTuple

import numpy as np

from radialis.bounds.chains.pieces import (
    REACTIVE,
    VOLTAGE,
    Records,
    adjoint,
    linearise,
    loss_multiple,
    worst_limit,
)
from radialis.compiled import inner, kernel, runtime_int
from radialis.network.model import Floats
from radialis.network.topology import Ints


def _record(integers: str, reals: str) -> np.dtype:
    return np.dtype([(n, np.int64) for n in integers.split()] + [(n, np.float64) for n in reals.split()])


# A chain that feeds its far junction: its nodes, and the columns of its variables.
THROUGH = _record("root end terminal z p q w u loss reactive", "v_low v_high")
# One end of an open chain: its open points are `points[first:last]`.
STUB = _record("root first last w loss reactive", "v_low v_high")
# One open point seen from one end. `need` is the least root voltage that the piece's limits allow.
POINT = _record("end y", "need")
# A stub's loss and reactive consumption as lines in its root voltage, with κ for either sign of the latter.
LINE = _record("", "loss loss_slope reactive reactive_slope kappa_up kappa_down")

GRID = 24  # lines for each open point, beside one at the latest voltage
ACTIVE = 1e-4  # a state with a smaller indicator is not cut


class Pieces(NamedTuple):
    nodes: Records
    throughs: Records
    stubs: Records
    points: Records
    lines: Records  # by open point
    loss_unit: float  # the loss variables' units in one unit of power
    two_sided: bool  # something injects, so too much reactive demand or too low a voltage could pay


class Cuts(NamedTuple):
    """Rows in compressed form, with room for every cut that one call can find."""

    kept: Ints
    start: Ints
    column: Ints
    coefficient: Floats


@kernel
def tabulate(pieces: Pieces, first: int, last: int) -> None:
    """Fill the lines and needs of some stubs. The grid is densest at the highest voltage."""
    nodes = pieces.nodes
    for s in range(first, last):
        stub = pieces.stubs[s]
        for m in range(stub.first, stub.last):
            point = pieces.points[m]
            point.need = stub.v_low
            for n in range(GRID + 1):
                if n == GRID or (n > 0 and stub.v_low == stub.v_high):
                    pieces.lines[m, n] = pieces.lines[m, 0]
                    continue
                v = stub.v_high - (stub.v_high - stub.v_low) * (n / (GRID - 1)) ** 2
                _draw_line(pieces, s, m, n, v)
                kind, at, sign, limit = worst_limit(nodes, stub.root, point.end)
                if at >= 0 and v >= point.need and not np.isnan(pieces.lines[m, n].loss):
                    plane = adjoint(nodes, stub.root, point.end, runtime_int(-1), kind, at, sign)
                    if plane[3] < -1e-9 and loss_multiple(nodes, stub.root, point.end, 1.0) == 0:
                        point.need = max(point.need, (limit - plane[0]) / plane[3] - 1e-7)


@inner
def _draw_line(pieces: Pieces, s: int, m: int, n: int, v: float) -> None:
    nodes, root, end, line = pieces.nodes, pieces.stubs[s].root, pieces.points[m].end, pieces.lines[m, n]
    loss = linearise(nodes, root, end, runtime_int(-1), 0.0, 0.0, v)
    reactive = adjoint(nodes, root, end, runtime_int(-1), runtime_int(REACTIVE), root, 1.0)
    line.loss, line.loss_slope = loss[0] + 0 * reactive[0], loss[3]  # NaN if either is
    line.reactive, line.reactive_slope = reactive[0], reactive[3]
    line.kappa_up, line.kappa_down = loss_multiple(nodes, root, end, 1.0), loss_multiple(nodes, root, end, -1.0)


@kernel
def separate(pieces: Pieces, x: Floats, tolerance: Floats, cuts: Cuts) -> None:
    """Cut off `x` where it misses by more than `tolerance`: of loss, reactive power and voltage."""
    cuts.kept[0] = 0
    for a in range(len(pieces.throughs)):
        if x[pieces.throughs[a].z] > ACTIVE:
            _cut_through(pieces, a, x, tolerance, cuts)
    for s in range(len(pieces.stubs)):
        _cut_stub(pieces, s, x, tolerance, cuts)


@inner
def _cut_through(pieces: Pieces, a: int, x: Floats, tolerance: Floats, cuts: Cuts) -> None:
    nodes, arc, unit = pieces.nodes, pieces.throughs[a], pieces.loss_unit
    z = x[arc.z]
    v = min(max(x[arc.w] / z, arc.v_low), arc.v_high)
    loss = linearise(nodes, arc.root, arc.end, arc.terminal, x[arc.p] / z, x[arc.q] / z, v)
    if np.isnan(loss[0]):
        return
    for family in range(6):
        # Each family says: own · x[column] + κ · loss ≥ plane + κ · (the loss's plane).
        kind, at, sign = REACTIVE, arc.terminal, 1.0 if family in (1, 4) else -1.0
        column, own, allowed = arc.reactive, sign, tolerance[1]
        if family in (2, 4):
            kind, column, allowed = VOLTAGE, arc.u, tolerance[2]
        elif family == 5:
            kind, at, sign, own = worst_limit(nodes, arc.root, arc.end)
            column, allowed = arc.z, 1e-6 * abs(own)
        if at < 0 or (family in (3, 4) and not pieces.two_sided):
            continue
        if family == 0:
            plane, kappa, own, allowed = (0.0, 0.0, 0.0, 0.0), unit, 0.0, tolerance[0]
        else:
            plane = adjoint(nodes, arc.root, arc.end, arc.terminal, kind, at, sign)
            kappa = loss_multiple(nodes, arc.root, arc.end, 1.0)
        _begin(cuts)
        _term(cuts, arc.loss, kappa / unit)
        _term(cuts, arc.z, (own if column == arc.z else 0.0) - plane[0] - kappa * loss[0])
        _term(cuts, arc.p, -plane[1] - kappa * loss[1])
        _term(cuts, arc.q, -plane[2] - kappa * loss[2])
        _term(cuts, arc.w, -plane[3] - kappa * loss[3])
        _term(cuts, column, 0.0 if column == arc.z else own)
        _keep_if_broken(cuts, x, allowed)


@inner
def _cut_stub(pieces: Pieces, s: int, x: Floats, tolerance: Floats, cuts: Cuts) -> None:
    stub, points = pieces.stubs[s], pieces.points
    share = 0.0
    for m in range(stub.first, stub.last):
        share += x[points[m].y]
    if share <= ACTIVE:
        return
    v = min(max(x[stub.w] / share, stub.v_low), stub.v_high)
    for m in range(stub.first, stub.last):
        if x[points[m].y] > ACTIVE:
            _draw_line(pieces, s, m, runtime_int(GRID), v)
            if x[points[m].y] > 0.9 and not np.isnan(pieces.lines[m, GRID].loss):
                _cut_stub_limit(pieces, s, m, x, cuts)
    for family in range(3 if pieces.two_sided else 2):
        sign, kappa = (0.0, 1.0, -1.0)[family], pieces.loss_unit if family == 0 else 0.0
        for m in range(stub.first, stub.last if family else stub.first):
            for n in range(GRID + 1):
                line = pieces.lines[m, n]
                if not np.isnan(line.loss):
                    kappa = max(kappa, line.kappa_up if sign > 0 else line.kappa_down)
        # One slope in the voltage serves all open points. Take the best of the active points' own.
        slope, best = 0.0, -np.inf
        for m in range(stub.first, stub.last):
            if x[points[m].y] > ACTIVE:
                line = pieces.lines[m, GRID]
                trial = sign * line.reactive_slope + kappa * line.loss_slope
                value = trial * x[stub.w]
                for other in range(stub.first, stub.last):
                    if x[points[other].y] > ACTIVE:
                        value += x[points[other].y] * _intercept(pieces, s, other, sign, kappa, trial)
                if value > best:
                    slope, best = trial, value
        allowed = tolerance[min(family, 1)]
        if best - sign * x[stub.reactive] - kappa / pieces.loss_unit * x[stub.loss] > allowed:
            _begin(cuts)
            _term(cuts, stub.loss, kappa / pieces.loss_unit)
            _term(cuts, stub.reactive, sign)
            _term(cuts, stub.w, -slope)
            for m in range(stub.first, stub.last):
                _term(cuts, points[m].y, -_intercept(pieces, s, m, sign, kappa, slope))
            _keep_if_broken(cuts, x, allowed)


@inner
def _intercept(pieces: Pieces, s: int, m: int, sign: float, kappa: float, slope: float) -> float:
    """A c for which sign · reactive + κ · loss ≥ c + slope · v, at every voltage that open point m allows."""
    high = pieces.stubs[s].v_high
    low = min(pieces.points[m].need, high)
    best, under, over, at_under, at_over = -np.inf, -np.inf, np.inf, 0.0, 0.0
    for n in range(GRID + 1):
        line = pieces.lines[m, n]
        level = sign * line.reactive + kappa * line.loss
        tilt = sign * line.reactive_slope + kappa * line.loss_slope - slope
        if np.isnan(level):
            continue
        best = max(best, level + min(tilt * low, tilt * high))
        if under < tilt <= 0:
            under, at_under = tilt, level
        elif 0 < tilt < over:
            over, at_over = tilt, level
    if np.isfinite(over - under):  # the mix of two lines that has exactly this slope
        best = max(best, (over * at_under - under * at_over) / (over - under))
    return best


@inner
def _cut_stub_limit(pieces: Pieces, s: int, m: int, x: Floats, cuts: Cuts) -> None:
    """A limit that open point m breaks. At the other open points the cut asks nothing."""
    nodes, stub, end, line = pieces.nodes, pieces.stubs[s], pieces.points[m].end, pieces.lines[m, GRID]
    kind, at, sign, limit = worst_limit(nodes, stub.root, end)
    if at < 0:
        return
    plane = adjoint(nodes, stub.root, end, runtime_int(-1), kind, at, sign)
    kappa = loss_multiple(nodes, stub.root, end, 1.0)
    slope = plane[3] + kappa * line.loss_slope
    _begin(cuts)
    _term(cuts, stub.loss, kappa / pieces.loss_unit)
    _term(cuts, stub.w, -slope)
    for other in range(stub.first, stub.last):
        if other == m:
            _term(cuts, pieces.points[m].y, limit - plane[0] - kappa * line.loss)
        else:
            _term(cuts, pieces.points[other].y, -_intercept(pieces, s, other, 0.0, kappa, slope))
    _keep_if_broken(cuts, x, 1e-6 * abs(limit))


@inner
def _begin(cuts: Cuts) -> None:
    cuts.start[cuts.kept[0] + 1] = cuts.start[cuts.kept[0]]


@inner
def _term(cuts: Cuts, column: int, coefficient: float) -> None:
    e = cuts.start[cuts.kept[0] + 1]
    if coefficient != 0:
        cuts.column[e], cuts.coefficient[e] = column, coefficient
        cuts.start[cuts.kept[0] + 1] = e + 1


@inner
def _keep_if_broken(cuts: Cuts, x: Floats, allowed: float) -> None:
    """A cut with a NaN or a huge coefficient is dropped, which is always safe."""
    activity, largest = 0.0, 0.0
    for e in range(cuts.start[cuts.kept[0]], cuts.start[cuts.kept[0] + 1]):
        activity += cuts.coefficient[e] * x[cuts.column[e]]
        largest = max(largest, abs(cuts.coefficient[e]))
    if activity < -allowed and largest < 1e7:
        cuts.kept[0] += 1
