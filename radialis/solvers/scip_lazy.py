"""Branch and cut in SCIP, on a model whose constraints are mostly found on demand."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pyscipopt
from numpy.typing import NDArray
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT
from pyscipopt.scip import Expr, ExprCons, Term

from radialis.clock import Deadline
from radialis.solvers import scip as adapter
from radialis.solvers.interface import Report, Request
from radialis.solvers.program import Program

Cut = tuple[list[int], list[float], float]  # Σ coefficient · x[column] ≥ the last

TUNING = {
    # These reason from the constraints that SCIP can see, which are not all that there are.
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "misc/usesymmetry": 0,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
    # These cost more than they gain.
    "nlp/disable": True,
    "propagating/obbt/freq": -1,
    "propagating/probing/maxprerounds": 0,
    "presolving/maxrestarts": 0,
    "estimation/restarts/restartpolicy": "n",
    "branching/relpscost/maxreliable": 1,
}


class Referee(Protocol):
    """Keeps the incumbent itself. Every integer point is judged and then cut off, so SCIP never has a
    solution, and ends when nothing is left under the cutoff."""

    @property
    def cutoff(self) -> float: ...

    def separate(self, x: NDArray[np.float64], depth: int) -> Sequence[Cut]:
        """Valid cuts that a fractional point breaks."""

    def judge(self, x: NDArray[np.float64]) -> Sequence[Cut]:
        """Take note of an integer point, and cut it off."""


def branch_and_cut(
    program: Program,
    first_cuts: Iterable[Cut],
    priorities: Mapping[int, int],
    referee: Referee,
    request: Request,
    deadline: Deadline,
) -> Report:
    """The report's bound holds for the points that were not judged, and is at most the cutoff."""
    if program.contradictory:
        return Report(status="infeasible", bound=referee.cutoff, nodes=0)
    scip, columns = adapter.build(program)
    terms = [Term(column) for column in columns]
    for cut_columns, coefficients, least in first_cuts:
        scip.addCons(
            ExprCons(Expr({terms[j]: c for j, c in zip(cut_columns, coefficients, strict=True)}), lhs=least)
        )
    for column, priority in priorities.items():
        scip.chgVarBranchPriority(columns[column], priority)
    scip.setHeuristics(SCIP_PARAMSETTING.OFF)
    scip.setSeparating(SCIP_PARAMSETTING.OFF)
    scip.setParams(
        {
            "constraints/linear/sepafreq": 1,
            "constraints/varbound/sepafreq": 1,
            "constraints/nonlinear/sepafreq": 1,
        }
    )
    scip.setParams(TUNING)
    handler = _Handler(columns, referee)
    scip.includeConshdlr(
        handler,
        "referee",
        "cuts on demand",
        sepapriority=10**6,
        enfopriority=-30,
        chckpriority=-(10**8),
        sepafreq=1,
        needscons=False,
    )
    adapter.configure(scip, request, request.options)
    if math.isfinite(referee.cutoff):
        scip.setObjlimit(referee.cutoff)
    adapter.run(scip, request, deadline)
    if handler.error is not None:
        raise handler.error
    finished = scip.getStatus() == "infeasible"
    bound = math.inf if finished else adapter.bound_of(scip)
    return Report(
        status="infeasible" if finished else "stopped",
        bound=None if bound is None else min(bound, referee.cutoff),
        nodes=scip.getNTotalNodes(),
    )


class _Handler(pyscipopt.Conshdlr):
    def __init__(self, columns: list[Any], referee: Referee) -> None:
        self.originals, self.referee = columns, referee
        self.columns: list[Any] = []
        self.error: BaseException | None = None

    def consinit(self, constraints: Any) -> None:
        self.columns = [self.model.getTransformedVar(column) for column in self.originals]

    def conslock(self, constraint: Any, locktype: int, nlockspos: int, nlocksneg: int) -> None:
        for column in self.originals:
            locks = nlockspos + nlocksneg
            self.model.addVarLocksType(self.model.getTransformedVar(column), locktype, locks, locks)

    def conssepalp(self, constraints: Any, nusefulconss: int) -> dict[str, Any]:
        return self._guarded(lambda: self._add(self.referee.separate(self._lp_point(), self.model.getDepth())))

    def consenfolp(self, constraints: Any, nusefulconss: int, solinfeasible: bool) -> dict[str, Any]:
        return self._guarded(lambda: self._exclude(self._lp_point()))

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return self._guarded(lambda: self._exclude(self._point(None)))

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        # Presolving may fix every variable, and then asks only this.
        self._guarded(lambda: self.referee.judge(self._point(solution)))
        return {"result": SCIP_RESULT.INFEASIBLE}

    def _guarded(self, step: Any) -> dict[str, Any]:
        """An exception cannot pass through SCIP, so it waits until SCIP has stopped."""
        try:
            return {"result": step()}
        except BaseException as error:
            self.error = self.error or error
            self.model.interruptSolve()
            return {"result": SCIP_RESULT.CUTOFF}

    def _lp_point(self) -> NDArray[np.float64]:
        return np.array([column.getLPSol() for column in self.columns])

    def _point(self, solution: Any) -> NDArray[np.float64]:
        return np.array([self.model.getSolVal(solution, column) for column in self.originals])

    def _exclude(self, x: NDArray[np.float64]) -> Any:
        """The first cut becomes a constraint, which propagates and is never dropped."""
        (columns, coefficients, least), *others = self.referee.judge(x)
        if not columns:
            return SCIP_RESULT.CUTOFF
        body = pyscipopt.quicksum(c * self.columns[j] for j, c in zip(columns, coefficients, strict=True))
        self.model.addCons(body >= least, removable=True)
        if (
            self.model.getLPSolstat() == pyscipopt.SCIP_LPSOLSTAT.OPTIMAL
            and self._add(others) == SCIP_RESULT.CUTOFF
        ):
            return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.CONSADDED

    def _add(self, cuts: Sequence[Cut]) -> Any:
        scip, variables = self.model, self.columns
        if self.referee.cutoff < scip.getObjlimit():
            scip.setObjlimit(self.referee.cutoff)
        for columns, coefficients, least in cuts:
            row = scip.createEmptyRowUnspec(lhs=least, local=False)
            scip.cacheRowExtensions(row)
            for j, c in zip(columns, coefficients, strict=True):
                scip.addVarToRow(row, variables[j], c)
            scip.flushRowExtensions(row)
            hopeless = scip.addCut(row, forcecut=True)
            scip.releaseRow(row)
            if hopeless:
                return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED if cuts else SCIP_RESULT.DIDNOTFIND
