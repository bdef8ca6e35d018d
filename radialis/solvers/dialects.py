"""Each solver's own words: the names of its options, and what its log says."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from radialis.solvers.interface import Report

NUMBER = r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)"
WISHES = {"time_limit_s": "time limit", "gap": "gap", "threads": "number of threads", "seed": "seed"}


@dataclass(frozen=True)
class Dialect:
    """The first four fields name the option for that field of a `Request`; None means there is none."""

    time_limit_s: str | None = None
    gap: str | None = None
    threads: str | None = None
    seed: str | None = None
    convert: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    always: Mapping[str, Any] = field(default_factory=dict)
    proves: bool = True  # its bounds, and its "infeasible", hold globally
    start_taken: str | None = None  # patterns in the log
    start_dropped: str | None = None
    bad_option: str | None = None
    nodes: str | None = None
    reread: Callable[[Report, str], Report] | None = None  # status and bound, where Pyomo's are unsafe


def _reread_cbc(report: Report, log: str) -> Report:
    """Pyomo can give the incumbent as the bound after a stop on the gap, and "infeasible" at a limit."""
    if re.search(r"Result - (Stopped|User|Run abandoned|Difficulties)|Exiting on maximum", log):
        bounds = _numbers(rf"Partial search .*\(best possible {NUMBER}\)", log)
        bounds = bounds or _numbers(rf"Continuous objective value is {NUMBER}", log)
        bound = min(bounds, default=math.inf)
        bound -= 1e-5 * abs(bound)  # the log has as few as six digits
        return replace(report, status="stopped", bound=bound if abs(bound) < 1e40 else None)
    if report.status != "optimal" or report.objective is None:
        return replace(report, bound=None)
    gaps = _numbers(rf"Exiting as integer gap of {NUMBER}", log)
    if not gaps and "within gap tolerance" in log:
        bounds = _numbers(rf"Lower bound:\s+{NUMBER}", log)  # to three decimals
        return replace(report, bound=bounds[-1] - 1e-3 if bounds else None)
    return replace(report, bound=report.objective - max([0.0, *gaps]))


def _reread_glpk(report: Report, log: str) -> Report:
    """Pyomo gives the incumbent as the bound, and reads an unfinished simplex as "infeasible"."""
    if re.search(r"HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION", log):
        return replace(report, status="infeasible", bound=None)
    finished = "INTEGER OPTIMAL SOLUTION" if "Integer Optimizer" in log else "OPTIMAL (LP )?SOLUTION"
    if re.search(finished, log) and report.objective is not None:
        return replace(report, status="optimal", bound=report.objective)
    bounds = _numbers(rf"(?m)^\+\s*\d+: .* >=\s+{NUMBER}", log)
    status = "optimal" if "MIP GAP TOLERANCE REACHED" in log else "stopped"
    return replace(report, status=status, bound=bounds[-1] if bounds else None)


def _numbers(pattern: str, log: str) -> list[float]:
    return [float(text) for text in re.findall(pattern, log)]


# fmt: off
DIALECTS = {
    "gurobi": Dialect(
        "TimeLimit", "MIPGap", "Threads", "Seed",
        start_taken=r"Loaded user MIP start|User MIP start produced solution",
        start_dropped=r"User MIP start (did not produce|violates)",
        bad_option=r"No parameters matching '(.*)' found",
        nodes=r"Explored (\d+) nodes",
    ),
    "cplex": Dialect(
        "timelimit", "mip_tolerances_mipgap", "threads", "randomseed",
        start_taken=r"MIP start '.*' defined (initial )?solution",
        start_dropped=r"No solution found from \d+ MIP start",
    ),
    "xpress": Dialect(
        "timelimit", "miprelstop", "threads", "randomseed",
        always={"nlpsolver": 2},  # its global solver: the local one proves nothing
        start_taken=r"User solution \(.*\) accepted",
        start_dropped=r"User solution \(.*\) (postponed: Infeasible|rejected|dropped)",
        nodes=r"Number of solutions found / nodes\s*:\s*\d+ /\s*(\d+)",
    ),
    "cbc": Dialect(
        "seconds", "ratioGap", "threads", "randomCbcSeed",
        convert={"seed": lambda seed: seed + 1},  # to CBC, 0 is the time of day
        always={"timeMode": "elapsed"},
        start_taken=r"MIPStart provided solution",
        start_dropped=r"mipstart values could not be used|No mipstart solution read",
        bad_option=r"No match for (\S+)|(\S+ is illegal for .*)|(\S+ was provided for .*)",
        nodes=r"Enumerated nodes:\s+(\d+)",
        reread=_reread_cbc,
    ),
    "glpk": Dialect(
        "tmlim", "mipgap",  # its --seed is only for the modelling language
        convert={"time_limit_s": math.ceil},
        bad_option=r"Invalid option '(.*?)'",
        reread=_reread_glpk,
    ),
    "highs": Dialect(
        "time_limit", "mip_rel_gap", "threads", "random_seed",
        bad_option=r'Option "(.*)" is unknown',
    ),
    "scip": Dialect("limits/time", "limits/gap", None, "randomization/randomseedshift"),
    "ipopt": Dialect("max_cpu_time", convert={"time_limit_s": lambda s: max(s, 1e-3)}, proves=False),
}
# fmt: on
UNKNOWN = Dialect(proves=False)
