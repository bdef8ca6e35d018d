"""The DistFlow backward/forward sweep (Baran and Wu), exact on radial networks of PQ buses."""

import numpy as np

from radialis.compiled import inner
from radialis.network import Mask
from radialis.powerflow.grid import ROOT, UNSUPPLIED, Grid, State

# A solution with a voltage outside this range is no operating point, and counts as none.
# The formulations rely on that for their bounds where the data gives no voltage limits.
LOWEST_PU, HIGHEST_PU = 0.3, 2.0

TOLERANCE = 1e-9  # on squared voltages between sweeps
CONVERGED, COLLAPSED, STALLED = 0, 1, 2


@inner
def orient(grid: Grid, state: State, closed: Mask) -> int:
    """Grow the breadth-first forest from the sources. Returns the number of buses supplied."""
    order, parent, feeder = state.order, state.parent, state.feeder
    start, branch, neighbour = grid.adjacent_start, grid.adjacent_branch, grid.adjacent_bus
    parent[:] = UNSUPPLIED
    reached = 0
    for i in grid.sources:
        order[reached], parent[i], feeder[i] = i, ROOT, -1
        reached += 1
    at = 0
    while at < reached:
        i = order[at]
        for e in range(start[i], start[i + 1]):
            j = neighbour[e]
            if parent[j] == UNSUPPLIED and closed[branch[e]]:
                order[reached], parent[j], feeder[j] = j, i, branch[e]
                state.above[reached] = at
                reached += 1
        at += 1
    return reached


@inner
def lump_shunts(grid: Grid, state: State, closed: Mask) -> None:
    """Gather at each bus its own shunt and those of its branches, closed or open."""
    y = state.y_bus
    for i in range(len(y)):
        y[i] = grid.shunt[i]
    for k in range(len(closed)):
        y[grid.from_bus[k]] += grid.y_from[k] * grid.tap_factor[k] if closed[k] else grid.y_open_from[k]
        y[grid.to_bus[k]] += grid.y_to[k] if closed[k] else grid.y_open_to[k]


@inner
def sweep(grid: Grid, state: State, reached: int, lossless: bool) -> int:
    """Solve the oriented forest. `lossless` gives simplified DistFlow: one pass without the losses."""
    first, above, tree = len(grid.sources), state.above, state.tree
    # By place in the forest's order. p, q arrive at the bus; u is the voltage that they arrive at.
    r, x, send, receive, v, u = tree[0], tree[1], tree[2], tree[3], tree[4], tree[5]
    p, q, ell, load_p, load_q = tree[6], tree[7], tree[8], tree[9], tree[10]
    for n in range(first):
        v[n] = grid.vset[state.order[n]] ** 2
    for n in range(first, reached):
        i = state.order[n]
        k = state.feeder[i]
        r[n], x[n] = grid.z[k].real, grid.z[k].imag
        forward = grid.to_bus[k] == i
        send[n] = grid.tap_factor[k] if forward else 1.0
        receive[n] = 1.0 if forward else 1.0 / grid.tap_factor[k]
        u[n] = 1.0 if lossless else send[n] * v[above[n]]
        v[n] = u[n] * receive[n]
        load_p[n], load_q[n] = grid.demand[i].real, grid.demand[i].imag
        p[n], q[n] = load_p[n], load_q[n]
    kept = 0.0 if lossless else 1.0
    status = STALLED
    for _ in range(60):
        if grid.has_shunts:
            for n in range(first, reached):
                y = state.y_bus[state.order[n]]
                p[n] += y.real * v[n]
                q[n] -= y.imag * v[n]
        for n in range(reached - 1, first - 1, -1):
            ell[n] = (p[n] * p[n] + q[n] * q[n]) / u[n]
            p[above[n]] += p[n] + kept * r[n] * ell[n]
            q[above[n]] += q[n] + kept * x[n] * ell[n]
        if status == CONVERGED:
            break
        change, lowest = 0.0, 1.0
        for n in range(first, reached):
            drop = 2 * (r[n] * p[n] + x[n] * q[n]) + kept * (r[n] * r[n] + x[n] * x[n]) * ell[n]
            new = send[n] * v[above[n]] - drop
            change, lowest = max(change, abs(new - u[n])), min(lowest, new)
            u[n], v[n] = new, new * receive[n]
            if not lossless:
                p[n], q[n] = load_p[n], load_q[n]
        if not lowest > LOWEST_PU**2:
            return COLLAPSED
        if lossless or change < TOLERANCE:
            status = CONVERGED
            if lossless:
                break
    else:
        return STALLED
    state.v[:], state.s[:], state.ell[:] = 0.0, 0.0, 0.0
    for n in range(reached):
        i = state.order[n]
        state.v[i] = v[n]
        if n >= first:
            k, arriving = state.feeder[i], complex(p[n], q[n])
            state.ell[k] = ell[n]
            state.s[k] = arriving + kept * grid.z[k] * ell[n] if grid.to_bus[k] == i else -arriving
    return status


@inner
def recover_phasors(grid: Grid, state: State, reached: int) -> None:
    """Complex voltages from the flows, along the forest."""
    voltage = state.voltage
    voltage[:] = 0.0
    for n in range(reached):
        i = state.order[n]
        j, k = state.parent[i], state.feeder[i]
        if j < 0:
            voltage[i] = grid.vset[i] * np.exp(1j * grid.angle[i])
            continue
        f = grid.from_bus[k]
        gain = (1 - grid.z[k] * np.conj(state.s[k]) / (state.v[f] * grid.tap_factor[k])) / grid.ratio[k]
        voltage[i] = voltage[j] * gain if f == j else voltage[j] / gain
