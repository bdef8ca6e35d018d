"""Plug in a solver of your own. This adapter hands the linear model to SciPy's `milp`."""

import numpy as np
import pyomo.environ as pyo
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler
from scipy.optimize import Bounds, LinearConstraint, milp

import radialis as rd
from radialis.solvers import Report, register_solver


def solve_with_scipy(model, request):
    form = LinearStandardFormCompiler().write(model)  # minimise c·x + offset, subject to A·x ≤ rhs
    variables, offset = form.columns, form.c_offset[0]
    options = {"time_limit": request.time_limit_s, "mip_rel_gap": request.gap, "disp": request.verbose}
    answer = milp(
        form.c.toarray()[0],
        constraints=LinearConstraint(form.A, ub=form.rhs),
        integrality=[variable.is_integer() for variable in variables],
        bounds=Bounds(
            [-np.inf if variable.lb is None else variable.lb for variable in variables],
            [np.inf if variable.ub is None else variable.ub for variable in variables],
        ),
        options={**options, **request.options},
    )

    report = Report(status={0: "optimal", 2: "infeasible"}.get(answer.status, "stopped"))
    if answer.x is not None:
        for variable, value in zip(variables, answer.x, strict=True):
            variable.set_value(round(value) if variable.is_integer() else value, skip_validation=True)
        report.objective = pyo.value(model.objective)
        if any(variable.is_integer() for variable in variables):
            report.bound, report.nodes = answer.mip_dual_bound + offset, answer.mip_node_count
        elif report.status == "optimal":
            report.bound = report.objective
    if request.warm_start:
        report.start_accepted = False
    if request.warm_start or request.threads is not None or request.seed is not None:
        report.warnings.append("SciPy's milp takes no warm start, number of threads or seed.")
    return report


if __name__ == "__main__":
    register_solver("scipy", solve_with_scipy, formulations=["milp"])
    result = rd.solve("case16ci", method="milp", solver="scipy", warm_start=False)
    print(f"{result.solver}: {result.status}, {result.loss_kw:.3f} kW with {result.open_branches} open")
