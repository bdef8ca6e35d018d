"""The AC check: from a method's outcome to a `Result` that claims no more than is proven."""

from typing import Any

import numpy as np

from radialis.clock import CLOCK
from radialis.errors import some
from radialis.job import Job, Outcome
from radialis.network import Mask, Network
from radialis.objective import objective_name
from radialis.powerflow import Flow, tables
from radialis.powerflow.grid import Grid
from radialis.result import Result

BOUND_TOLERANCE = 1e-5  # how far a solver's own tolerances may carry a bound past a feasible value


def conclude(job: Job, outcome: Outcome, method: str, flow: Flow | None = None) -> Result:
    """Check `outcome` by a fresh AC power flow, unless `flow` is it. These checks are not counted."""
    net, checker, closed = job.net, job.evaluator.fork(), outcome.closed
    if flow is None and closed is not None and method != "evaluate":
        flow = checker.flow(closed)
    initial = checker.flow(net.closed)
    radial = closed is not None and net._topology.is_radial(closed)
    fields = {} if closed is None else switching_fields(net, closed)
    fields |= {} if flow is None else _flow_fields(net, flow, checker.grid)
    feasible = flow is not None and radial and not fields["violations"]

    notes = [*net.warnings, *job.warnings, *_notes(net, flow, initial)]
    bound, gap = outcome.bound, None
    if flow is not None and feasible:
        job.record(flow.score)
        value = flow.score.objective
        if bound is not None and bound > value * (1 + BOUND_TOLERANCE) + 1e-9:
            notes.append(f"The solver's bound {bound:.6g} exceeds a feasible value, so it is discarded.")
            bound = None
        if bound is not None:
            bound = min(bound, value)
            gap = (value - bound) / abs(value) if abs(value) > 1e-9 else 0.0
            job.record(bound=bound)
        status = "optimal" if gap is not None and gap <= job.gap + 1e-9 else "feasible"
    elif method == "evaluate":
        status = "no_solution" if flow is None else "infeasible"
    else:
        status = "infeasible" if bound == np.inf else "no_solution"
        if fields.get("violations"):
            verdict = "No radial configuration meets" if bound == np.inf else "Nothing was found that meets"
            worst = tables.describe_violation(fields["violations"][0])
            notes.append(f"{verdict} the limits. In the least violating one found, {worst}.")
    if flow is None and (closed is not None or initial is None):
        notes.append(tables.no_solution_message(net))
    bound = None if bound is None or bound == np.inf else float(bound)
    return Result(
        case=net.name,
        status=status,
        initial_loss_kw=None if initial is None else initial.score.loss_kw,
        lower_bound_kw=bound if checker.minimises_loss else None,
        gap=gap,
        objective=objective_name(checker.terms),
        objective_bound=bound,
        model_objective=outcome.model_objective,
        model_bound=outcome.model_bound,
        radial=radial,
        fixed_loops=net._topology.n_fixed_loops,
        method=method,
        solver=outcome.solver,
        warm_start_accepted=outcome.warm_start_accepted,
        nodes=outcome.nodes,
        power_flows=job.evaluator.power_flows,
        estimates=job.evaluator.estimates,
        runtime_s=CLOCK.now() - job.started_s,
        warnings=list(dict.fromkeys(notes)),
        network=net,
        _closed=closed,
        _flow=flow,
        _history=tuple(job.history),
        **fields,
    )


def switching_fields(net: Network, closed: Mask) -> dict[str, Any]:
    """A configuration, and its difference from the present one by branch and by real switch."""
    to_open, to_close = net.closed & ~closed, closed & ~net.closed
    return {
        "open_branches": net._branches_where(~closed),
        "to_open": net._branches_where(to_open),
        "to_close": net._branches_where(to_close),
        "operations": [
            {"action": action, "branch": net.branch_ids[k], "switch": switch.id, "name": switch.name}
            for action, changed in (("close", to_close), ("open", to_open))
            for k in np.flatnonzero(changed)
            for switch in net.switches[k]
        ],
    }


def _flow_fields(net: Network, flow: Flow, grid: Grid) -> dict[str, Any]:
    violations, max_operations = tables.violations(net, flow), grid.max_operations
    operations = int(net._operation_counts[flow.closed != net.closed].sum())
    if operations > max_operations:
        violations.insert(0, {"kind": "operations", "id": None, "value": operations, "limit": max_operations})
    return {
        "loss_kw": flow.score.loss_kw,
        "objective_value": flow.score.objective,
        "vmin_pu": flow.score.vmin_pu,
        "vmin_bus": net.bus_ids[flow.order[np.argmin(np.abs(flow.voltage[flow.order]))]],
        "vmax_pu": flow.score.vmax_pu,
        "max_loading": flow.score.max_loading if grid.has_ratings else None,
        "violations": violations,
    }


def _notes(net: Network, flow: Flow | None, initial: Flow | None) -> list[str]:
    notes = [] if flow is None else tables.reactive_range_warnings(net, flow)
    topology = net._topology
    if topology.n_fixed_loops:
        branches = some(net._branches_where(topology.meshed))
        notes.append(f"No allowed switch can open {topology.n_fixed_loops} loop(s), through {branches}.")
    if flow is not None and initial is None:
        notes.append("The present state has no power-flow solution.")
    if flow is not None and initial is not None and len(initial.order) < len(flow.order):
        dark = some(net._buses_where(initial.parent == -2))
        notes.append(f"The present state leaves bus {dark} unsupplied, so its loss is that of less load.")
    if CLOCK.interrupted:
        notes.append("Interrupted: this is the best found so far.")
    return notes
