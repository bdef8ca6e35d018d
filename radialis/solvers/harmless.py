"""The native options under which a solver's bound and its "infeasible" still hold.

Only what is listed is trusted. A cutoff, an objective step or a loose tolerance makes a solver discard true
solutions and still call its search complete, and so may any option that nobody has looked at.
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from radialis.solvers.interface import Report, Request

FINEST = 1e-9  # under a tolerance finer than this, rounding errors pass for infeasibility


@dataclass(frozen=True)
class Harmless:
    """Names are regular expressions, in lower case."""

    names: str = ""  # harmless with any value; white space separates them
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # harmless between these
    ignored: str = ""  # characters that make no difference to a name

    def allows(self, option: Any, value: Any) -> bool:
        name = str(option).lower().translate(dict.fromkeys(map(ord, self.ignored)))
        if any(re.fullmatch(pattern, name) for pattern in self.names.split()):
            return True
        try:
            return any(re.fullmatch(p, name) and a <= float(value) <= b for p, (a, b) in self.ranges.items())
        except (TypeError, ValueError):
            return False


def _abbreviated(names: str) -> str:
    """CBC lists a name as sec(onds), and takes anything from sec to seconds."""

    def endings(match: re.Match[str]) -> str:
        return "(" + "|".join(match[1][:n] for n in range(len(match[1]) + 1)) + ")"

    return re.sub(r"\((\w+)\)", endings, names.lower())


# What only stops, shows or orders a search. Reductions, and SCIP's cuts, need to see the whole model.
SCIP_SEARCH = r"""
    limits/(time|softtime|nodes|totalnodes|stallnodes|memory|gap|absgap|solutions|bestsol|maxsol)
    (display|table|timing|visual|randomization|parallel|nodeselection)/.+
    branching/(\w+|\w+/priority|(relpscost|pscost)/\w+)
    lp/(threads|pricing|initalgorithm|resolvealgorithm|solvefreq|(root)?iterlim)
"""
GUROBI_SEARCH = Harmless(
    r"""
    (time|node|solution|work|iteration|mem|softmem)limit mipgap(abs)? threads concurrentmip seed
    outputflag log(file|toconsole) displayinterval nodefile(start|dir) mipfocus
    startnodelimit \w*cuts cut(agg)?passes gomorypasses varbranch branchdir
    (node)?method miqcpmethod numericfocus integralityfocus scaleflag
    nonconvex qcpdual licenseid wls\w+ (compute|token)server serverpassword cloud\w+
    """,
    {"(feasibility|optimality|barqcpconv)tol": (FINEST, 1e-6), "intfeastol": (FINEST, 1e-5)},
    ignored="_",
)

HARMLESS = {
    "scip": Harmless(
        SCIP_SEARCH
        + r"""
        defaults heuristics/.+ limits/restarts nlp/disable conflict/enable misc/usesymmetry
        lp/(scaling|presolving)
        (separating|propagating|presolving)/(\w+/)?(freq|priority|max(stall)?rounds(root)?)
        separating/(\w+/)?max(sepa)?cuts(root)? presolving/maxrestarts estimation/restarts/restartpolicy
        constraints/\w+/(sepafreq|propfreq|maxprerounds|tightenlpfeastol)
        """,
        {
            "numerics/feastol": (FINEST, 1e-6),
            "numerics/dualfeastol": (FINEST, 1e-7),
            "nlhdlr/quadratic/enabled": (0, 0),
        },
    ),
    "highs": Harmless(
        r"""
        time_limit mip_(rel|abs)_gap mip_max_(nodes|leaves|stall_nodes|improving_sols) threads parallel
        random_seed output_flag log_(file|to_console|dev_level) mip_(report_level|min_logging_interval)
        presolve mip_heuristic_\w+ mip_(allow_restart|detect_symmetry|pscost_minreliable|lp_age_limit)
        mip_pool_(age|soft)_limit simplex_(scale_)?strategy
        """,
        {"mip_feasibility_tolerance": (FINEST, 1e-6), "(primal|dual)_feasibility_tolerance": (FINEST, 1e-7)},
    ),
    "gurobi": replace(
        GUROBI_SEARCH,
        names=GUROBI_SEARCH.names
        + """
        symmetry presolve prepasses presparsify aggregate dualreductions obbt heuristics rins submipnodes
        norelheur(time|work) pumppasses zeroobjnodes minrelnodes improvestart(gap|time|nodes)
        """,
    ),
    "cplex": Harmless(
        r"""
        (det)?timelimit clocktype mipgap miptolerances(abs)?mipgap
        miplimits(nodes|solutions|treememory|cut\w+) threads parallel randomseed workmem workdir
        (mip|simplex|barrier)display mipinterval readdatacheck emphasis(mip|memory|numerical) mipcuts\w+
        preprocessing(presolve|symmetry) lpmethod mipstrategy(\w*heur\w*|(node|variable)select)
        mipstrategy(branch|dive|probe|search|file|(start|sub)algorithm|miqcpstrat)
        """,
        {"simplextolerances(feasibility|optimality)": (FINEST, 1e-6), "miptolerancesintegrality": (0, 1e-5)},
        ignored="_ ",
    ),
    "xpress": Harmless(
        r"""
        (sol)?timelimit max(time|node|mipsol|stalltime) mipgap mip(rel|abs)stop (mip|bar)?threads randomseed
        (output|mip|lp)log logfile heur\w+ cut(strategy|depth|freq|factor) (tree)?(cover|gom)cuts
        (node|var)selection backtrack branchchoice sb(best|effort|iterlimit) symmetry defaultalg
        """,
        {
            "feastol|optimalitytol": (FINEST, 1e-6),
            "miptol": (FINEST, 5e-6),
            "miprelcutoff": (0, 0),
            "nlpsolver": (2, 2),
            "presolve": (0, 1),
        },
    ),
    "cbc": Harmless(
        _abbreviated("""
        sec(onds) timeM(ode) maxN(odes) maxSo(lutions) ratio(Gap) allow(ableGap) thread(s) randomC(bcSeed)
        randomS(eed) slog(Level) presolve preprocess strat(egy) node(Strategy) strong(Branching)
        trust(PseudoCosts) cuts(OnOff) cutD(epth) passC(uts) passT(reeCuts) clique(Cuts) flow(CoverCuts)
        gomory(Cuts) knapsack(Cuts) mixed(IntegerRoundingCuts) probing(Cuts) two(MirCuts) zero(HalfCuts)
        heur(isticsOnOff) feas(ibilityPump) passF(easibilityPump) greedy(Heuristic) round(ingHeuristic)
        combine(Solutions) Rens Rins DivingS(ome)
        """),
        {
            _abbreviated("log(Level)"): (1, math.inf),  # its bound is read from the log
            _abbreviated("primalT(olerance)|dualT(olerance)|integerT(olerance)"): (FINEST, 1e-7),
        },
    ),
    "glpk": Harmless("""
        tmlim memlim mipgap seed log first last mostf drtom pcost dfs bfs bestp bestb fpump proxy
        gomory mir cover clique cuts (no)?(scale|presol|steep) nointopt primal dual std adv bib
    """),
}


def doubtful(harmless: Harmless | None, options: Mapping[str, Any]) -> list[str]:
    """The names of the options that put a proof in doubt. Without a list, all do."""
    return [str(name) for name, value in options.items() if not (harmless and harmless.allows(name, value))]


def withdraw_proof(report: Report, solver: str, doubts: list[str]) -> Report:
    """The report without its bound and "infeasible", if there are doubts. Its solution stays."""
    if not doubts:
        return report
    warning = (
        f"{solver}'s bound or 'infeasible' is not taken as proof, since radialis does not know that it holds "
        f"with {', '.join(map(repr, doubts))} as set. For a proof, leave that setting out."
    )
    status = "stopped" if report.status == "infeasible" else report.status
    return replace(report, status=status, bound=None, warnings=[*report.warnings, warning])


def vetted(solver: str, harmless: Harmless, solve: Callable[[Request], Report], request: Request) -> Report:
    """Solve, and let no bound out, on the way or at the end, that the request's options put in doubt."""
    doubts = doubtful(harmless, request.options)
    return withdraw_proof(solve(replace(request, on_bound=None) if doubts else request), solver, doubts)
