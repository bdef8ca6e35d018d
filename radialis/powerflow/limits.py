"""Limits under which nothing may get worse than its limit or its present value, whichever is laxer."""

import numpy as np

from radialis.network import Network
from radialis.network.model import Limits, limits_of, with_fields
from radialis.powerflow import Evaluator, Flow, evaluator_for, tables
from radialis.powerflow.scoring import LIMIT_TOLERANCE

SLACK = 1e-6  # in pu, and as a share of a current: what two solutions of one state may differ by


def limited(net: Network, vmin_pu: float | None, vmax_pu: float | None, limits: Limits) -> Network:
    """`net.with_limits`, with the choice "present" worked out into figures. A second call changes nothing."""
    net = net.with_limits(vmin_pu=vmin_pu, vmax_pu=vmax_pu, limits=limits)
    if limits_of(net) != "present":
        return net
    flow = evaluator_for(net).flow(net.closed)
    if flow is None:
        note = "The present state has no power-flow solution, so no limit is relaxed to its present value."
    elif flow.score.feasible:
        return net
    else:
        net, note = _relaxed(net, flow), _what_is_relaxed(net, flow)
    return net.replace(warnings=(*net.warnings, note))


def at_present_limits(evaluator: Evaluator) -> Evaluator:
    """The same for one step of a time series, by the present switch states at that step's load."""
    net = evaluator.net
    flow = evaluator.flow(net.closed) if limits_of(net) == "present" else None
    return evaluator if flow is None or flow.score.feasible else evaluator.with_network(_relaxed(net, flow))


def _relaxed(net: Network, flow: Flow) -> Network:
    vm = np.where(flow.supplied & np.isnan(net.vset_pu), np.abs(flow.voltage), np.nan)
    changes = {
        "vmin_pu": np.where(net.vmin_pu - vm > LIMIT_TOLERANCE, vm - SLACK, net.vmin_pu),
        "vmax_pu": np.where(vm - net.vmax_pu > LIMIT_TOLERANCE, vm + SLACK, net.vmax_pu),
    }
    ends = zip(("imax_from_pu", "imax_to_pu"), np.abs(tables.terminal_currents(net, flow)), strict=True)
    for name, current in ends:
        rating = getattr(net, name)
        changes[name] = np.where(current > rating * (1 + LIMIT_TOLERANCE), current * (1 + SLACK), rating)
    return with_fields(net, changes)


def _what_is_relaxed(net: Network, flow: Flow) -> str:
    broken = [found for found in tables.violations(net, flow) if found["kind"] != "unsupplied"]
    worst = {found["kind"]: found for found in reversed(broken)}
    rated = " A loading is a share of the relaxed rating." * ("overload" in worst)
    return (
        f"The present state breaks {len(broken):,} limit(s), which are relaxed to their present values. "
        f"At worst, {'; '.join(map(tables.describe_violation, reversed(worst.values())))}.{rated} "
        'To enforce them, use --limits data (limits="data").'
    )
