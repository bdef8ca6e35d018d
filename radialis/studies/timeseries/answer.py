"""`TimeSeries`: what each policy does at each step, and what is proven of it."""

from __future__ import annotations

import dataclasses
import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from radialis.network import Mask, Network, branches_where
from radialis.network.model import Floats
from radialis.network.topology import supplied_buses
from radialis.powerflow.grid import has_ratings
from radialis.studies.timeseries.profiles import Period
from radialis.studies.timeseries.schedules import operations_along
from radialis.studies.timeseries.tasks import FIGURES
from radialis.verdict import verdict


class Policy(NamedTuple):
    """A switch state and its AC figures for each step."""

    closed: Mask
    figures: Floats
    note: str
    price_kwh: float = 0.0  # of one operation, in this policy's objective
    bound_kwh: float = math.nan  # on that objective; infinite if the limits cannot be kept
    given: bool = False  # nothing was chosen, so a broken limit is simply a fact
    settings: Floats | None = None  # steps by the dials of each step's panel; None leaves the data as it is

    @property
    def feasible(self) -> bool:
        return not self.figures[:, 0].any()

    def objective_kwh(self, net: Network, step_hours: float) -> float:
        energy_kwh = self.figures[:, 1].sum() * step_hours
        return float(energy_kwh + self.price_kwh * operations_along(net, self.closed).sum())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimeSeries:
    """The answer of `radialis.timeseries`. docs/time-series.md defines the columns of its three tables."""

    network: Network
    warnings: list[str]
    power_flows: int
    runtime_s: float
    _period: Period
    _policies: dict[str, Policy]
    _max_operations: int | None
    _gap: float
    _token: str = field(default_factory=lambda: uuid.uuid4().hex)  # ties a model to its study

    @property
    def step_hours(self) -> float:
        return self._period.series.step_hours

    @cached_property
    def summary(self) -> pd.DataFrame:
        """One row for each policy. Savings are measured from the policy "present"."""
        table = pd.DataFrame({name: self._row(policy) for name, policy in self._policies.items()}).T
        table = table.infer_objects().rename_axis("policy")
        comparable = supplied_buses(self.network, self.network.closed).all()
        baseline = table.at["present", "energy_kwh"] if comparable else math.nan
        table.insert(2, "saving_kwh", baseline - table["energy_kwh"])
        table.insert(3, "saving", table["saving_kwh"] / (baseline or math.nan))
        return table

    @cached_property
    def steps(self) -> pd.DataFrame:
        """One row for each policy and step."""
        series, tables = self._period.series, []
        for name, policy in self._policies.items():
            columns = {
                "policy": name,
                "step": np.arange(len(series)),
                "time": self._period.times,
                "load_mw": series.total("load_mw"),
                "gen_mw": series.total("gen_mw"),
                "configuration": [self._numbers[closed.tobytes()] for closed in policy.closed],
                "operations": operations_along(self.network, policy.closed),
            }
            tables.append(pd.DataFrame(columns | self._figures(policy)))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def configurations(self) -> pd.DataFrame:
        """The switch states that `steps` refers to. Number 0 is the present one."""
        net, states = self.network, (np.frombuffer(key, bool) for key in self._numbers)
        rows = [[branches_where(net, mask) for mask in (~s, net.closed & ~s, s & ~net.closed)] for s in states]
        return pd.DataFrame(rows, columns=["open_branches", "to_open", "to_close"]).rename_axis("configuration")

    def build_model(
        self, formulation: str = "socp", policy: str = "schedule", *, strength: str = "strong"
    ) -> Any:
        """The multi-period Pyomo model of the policy "schedule" or "single", to extend and solve.

        `formulation` is "socp", "milp" or "minlp". Block `period[step]` is the model of that step, and
        `energy_kwh` and `operations` are totals. `strength` is as in `formulations.build`.
        """
        from radialis.studies.timeseries.model import build

        return build(self, formulation, policy, strength)

    def solve_model(
        self,
        model: Any = None,
        solver: Any = None,
        *,
        time_limit: float | None = 60.0,
        solver_options: Mapping[str, Any] | None = None,
        verbose: bool = False,
    ) -> TimeSeries:
        """A copy in which the model's policy is its AC-checked answer, with the bound that was proven."""
        from radialis.proof.provers import SolverSettings
        from radialis.studies.timeseries.model import solve

        settings = SolverSettings(solver, None, solver_options, verbose)
        changes = solve(self, self.build_model() if model is None else model, settings, time_limit)
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        title = f"{self.network.name}: {len(self._period.series)} steps of {60 * self.step_hours:g} minutes"
        columns = ["status", "energy_kwh", "saving", "operations", "violation_steps"]
        return "\n".join([title, self.summary[columns].to_string(), *self.warnings])

    @cached_property
    def _numbers(self) -> dict[bytes, int]:
        used = dict.fromkeys(closed.tobytes() for policy in self._policies.values() for closed in policy.closed)
        return {key: number for number, key in enumerate(used)}

    def _figures(self, policy: Policy) -> dict[str, Floats]:
        """NaN without a power-flow solution, and for loading without any rating."""
        solved = np.isfinite(policy.figures[:, :1])
        figures = dict(zip(FIGURES, np.where(solved, policy.figures, np.nan).T, strict=True))
        if not has_ratings(self.network):
            figures["max_loading"][:] = np.nan
        return figures

    def _row(self, policy: Policy) -> dict[str, Any]:
        net, figures = self.network, self._figures(policy)
        objective = policy.objective_kwh(net, self.step_hours)
        known = math.inf if policy.given and not policy.feasible else policy.bound_kwh
        status, bound, gap, _ = verdict(objective if policy.feasible else None, known, self._gap)
        return {
            "status": status.value,
            "energy_kwh": figures["loss_kw"].sum() * self.step_hours,
            "operations": int(operations_along(net, policy.closed).sum()),
            "violation_steps": int((policy.figures[:, 0] > 0).sum()),
            "vmin_pu": np.fmin.reduce(figures["vmin_pu"]),
            "vmax_pu": np.fmax.reduce(figures["vmax_pu"]),
            "max_loading": np.fmax.reduce(figures["max_loading"]),
            "objective_kwh": objective if math.isfinite(objective) else math.nan,
            "bound_kwh": math.nan if bound is None else bound,
            "gap": math.nan if gap is None else gap,
            "open_branches": branches_where(net, ~policy.closed[0])
            if (policy.closed == policy.closed[0]).all()
            else None,
            "note": policy.note,
        }
