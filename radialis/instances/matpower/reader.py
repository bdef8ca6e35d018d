"""From a MATPOWER case to a `Network`."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from radialis.errors import InputError, some
from radialis.instances.matpower.script import Script
from radialis.instances.matpower.values import MAX_CELLS, Matrix
from radialis.instances.origin import with_origin
from radialis.instances.text import Text, read_bytes, read_text
from radialis.network import Mask, Network

COLUMNS = {
    "bus": ("bus_i", "type", "Pd", "Qd", "Gs", "Bs", "area", "Vm", "Va", "baseKV", "zone", "Vmax", "Vmin"),
    "gen": ("bus", "Pg", "Qg", "Qmax", "Qmin", "Vg", "mBase", "status"),
    "branch": ("fbus", "tbus", "r", "x", "b", "rateA", "rateB", "rateC", "ratio", "angle", "status"),
}
_UNUSED = {"area", "zone", "mBase", "rateB", "rateC"}
_MAY_BE_INFINITE = {"Vmax", "Qmax", "Qmin", "rateA"}
PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4


@dataclass(frozen=True)
class CaseText:
    """The origin of a network that was read from a `.m` file."""

    text: Text


@dataclass(frozen=True)
class CaseBinary:
    """The origin of a network that was read from a `.mat` file."""

    data: bytes


def read_m(path: Path, encoding: str | None = None) -> Network:
    text = read_text(path, encoding)
    script = Script(text.content, str(path))
    case = _Case(script.fields(), path, script)
    if not "".join(case.names("bus") + case.names("branch")).isascii():
        case.notes += text.warnings
    return with_origin(case.network(), CaseText(text), path)


def read_mat(path: Path) -> Network:
    data = read_bytes(path)
    variables, struct = mat_variables(data, path)
    fields = variables[struct] if struct else variables
    return with_origin(_Case(fields, path).network(), CaseBinary(data), path)


def mat_variables(data: bytes, path: Path | str) -> tuple[dict[str, Any], str]:
    """The variables of a `.mat` file, and the name of the case's struct ("" if they stand alone)."""
    from scipy.io import loadmat, whosmat

    try:
        if sum(np.prod(shape, dtype=float) for _, shape, _ in whosmat(io.BytesIO(data))) > MAX_CELLS:
            raise ValueError(f"it has more than {MAX_CELLS:,} cells")
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path} is a version 7.3 MAT-file. Save it in MATLAB with the option -v7.") from None
    except Exception as error:  # a damaged file can fail anywhere in SciPy's reader
        raise InputError(f"{path} is not a readable MAT-file: {error}.") from None
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    cases = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path} holds several cases ({some(cases)}). Name the one to use mpc.")
    return variables, "mpc" if "mpc" in cases else "".join(cases)


class _Case:
    """The checked tables of one case, as columns by name."""

    def __init__(self, fields: dict[str, Any], path: Path, script: Script | None = None) -> None:
        self.fields, self.path, self.script = fields, path, script
        self.notes: list[str] = []
        self.base_mva = self._numbers("baseMVA")
        if self.base_mva.size != 1 or not 0 < self.base_mva.item() < np.inf:
            raise InputError(f"{path}: baseMVA must be one positive number.")
        self.bus, self.gen, self.branch = map(self._table, COLUMNS)
        numbers = self.bus["bus_i"]
        self._refuse(
            "bus", "bus_i", (numbers != np.round(numbers)) | (abs(numbers) > 2**53), "not a bus number"
        )
        first = np.zeros(len(numbers), dtype=bool)
        first[np.unique(numbers, return_index=True)[1]] = True
        self._refuse("bus", "bus_i", ~first, "a duplicate of an earlier bus")
        self._refuse("bus", "type", ~np.isin(self.bus["type"], (PQ, PV, SLACK, ISOLATED)), "not 1, 2, 3 or 4")
        for table, column in (("gen", "bus"), ("branch", "fbus"), ("branch", "tbus")):
            self._refuse(table, column, ~np.isin(getattr(self, table)[column], numbers), "an unknown bus")
        self._refuse("branch", "status", ~np.isin(self.branch["status"], (0, 1)), "neither 0 nor 1")
        self._refuse("branch", "r", (self.branch["r"] < 0) & (self.branch["ratio"] == 0), "negative")
        for column in ("ratio", "rateA"):
            self._refuse("branch", column, self.branch[column] < 0, "negative")

    def _numbers(self, field: str) -> Matrix:
        if field not in self.fields:
            raise InputError(f"{self.path} has no mpc.{field}: it is truncated, or not a MATPOWER case.")
        try:
            return np.atleast_2d(np.asarray(self.fields[field]).astype(float, casting="same_kind"))
        except (TypeError, ValueError):
            raise InputError(f"{self.path}: mpc.{field} must hold real numbers.") from None

    def _table(self, name: str) -> dict[str, Matrix]:
        array, labels = self._numbers(name), COLUMNS[name]
        if not array.size:
            array = np.zeros((0, len(labels)))
        if array.ndim != 2 or array.shape[1] < len(labels):
            raise InputError(
                f"{self._place(name, 0)}: mpc.{name} has {array.shape[1]} columns and needs {len(labels)} "
                f"({' '.join(labels)})."
            )
        for label, column in zip(labels, array.T, strict=False):
            faulty = np.isnan(column) if label in _MAY_BE_INFINITE else ~np.isfinite(column)
            if label not in _UNUSED and faulty.any():
                row = int(np.argmax(faulty))
                who = f"bus {array[row, 0]:.15g}" if name == "bus" else f"{name} {row + 1}"
                found = "NaN" if np.isnan(column[row]) else "infinite"
                raise InputError(f"{self._place(name, row)}: {label} of {who} is {found}.")
        return dict(zip(labels, array.T, strict=False))

    def _place(self, table: str, row: int) -> str:
        if self.script and (literal := self.script.literal(table)) and row < len(literal.starts):
            return f"{self.path}, line {self.script.line(literal.starts[row])}"
        return f"{self.path}, row {row + 1} of mpc.{table}"

    def _refuse(self, table: str, column: str, faulty: Mask, reason: str) -> None:
        if faulty.any():
            row = int(np.argmax(faulty))
            who = "" if table == "bus" else f" of {table} {row + 1}"
            value = getattr(self, table)[column][row]
            raise InputError(f"{self._place(table, row)}: {column}{who} is {value:.15g}, which is {reason}.")

    def names(self, table: str) -> list[str]:
        count = len(getattr(self, table)[COLUMNS[table][0]])
        names = self.fields.get(f"{table}_name")
        if isinstance(names, list | np.ndarray) and len(names) == count:
            return [name.strip() if isinstance(name, str) else "" for name in names]
        return [""] * count

    def network(self) -> Network:
        bus, branch, base = self.bus, self.branch, self.base_mva.item()
        live = bus["type"] != ISOLATED
        numbers = bus["bus_i"].astype(np.int64)
        row_of = dict(zip(numbers.tolist(), range(len(numbers)), strict=True))
        tail, head, gen_bus = (
            np.array([row_of[number] for number in column.tolist()], dtype=int)
            for column in (branch["fbus"], branch["tbus"], self.gen["bus"])
        )
        kept, position = live[tail] & live[head], np.cumsum(live) - 1
        if not live.all():
            self.notes.append(f"Isolated (type 4) bus {some(numbers[~live])} is left out, with its branches.")
        if np.size(self.fields.get("dcline", ())):
            self.notes.append("mpc.dcline is ignored: DC lines are not modelled.")
        buses = {
            "bus_ids": numbers,
            "bus_names": np.array(self.names("bus"), dtype=object),
            "load_mw": bus["Pd"],
            "load_mvar": bus["Qd"],
            "shunt_pu": (bus["Gs"] + 1j * bus["Bs"]) / base,
            "vmin_pu": bus["Vmin"],
            "vmax_pu": bus["Vmax"],
            "base_kv": bus["baseKV"],
            **self._generators(gen_bus),
        }
        limit = np.where(branch["rateA"] > 0, branch["rateA"] / base, np.inf)
        branches = {
            "branch_ids": np.arange(1, len(kept) + 1),
            "branch_names": np.array(self.names("branch"), dtype=object),
            "from_bus": position[tail],
            "to_bus": position[head],
            "r_pu": branch["r"],
            "x_pu": branch["x"],
            "y_from_pu": 0.5j * branch["b"],
            "y_to_pu": 0.5j * branch["b"],
            "tap": np.where(branch["ratio"] == 0, 1.0, branch["ratio"]),
            "shift_deg": branch["angle"],
            "imax_from_pu": limit,
            "imax_to_pu": limit,
            "is_transformer": (branch["ratio"] != 0) | (branch["angle"] != 0),
            "switchable": self._switchable(len(kept)),
            "closed": branch["status"] == 1,
        }
        columns: dict[str, Any] = {key: column[live] for key, column in buses.items()}
        columns |= {key: column[kept] for key, column in branches.items()}
        return Network(name=self.path.stem, base_mva=base, warnings=tuple(self.notes), **columns)

    def _switchable(self, count: int) -> Mask:
        if "branch_switchable" not in self.fields:
            return np.ones(count, dtype=bool)
        flags = self._numbers("branch_switchable").ravel()
        if len(flags) != count or not np.isin(flags, (0, 1)).all():
            raise InputError(f"{self.path}: mpc.branch_switchable needs a 0 or 1 for each of {count} branches.")
        return flags == 1

    def _generators(self, at: Matrix) -> dict[str, Matrix]:
        """As in MATPOWER, a bus regulates only with a generator in service, and the last one sets Vg."""
        kind, gen = self.bus["type"], self.gen
        running = gen["status"] > 0
        vset = np.full(len(kind), np.nan)
        vset[at[running]] = gen["Vg"][running]
        vset[kind == PQ] = np.nan
        slack = kind == SLACK
        if slack.any() and not slack[at].any():
            vset[slack] = self.bus["Vm"][slack]
            self.notes.append("No slack bus has a row in mpc.gen, so Vm is taken as the setpoint.")
        regulated = ~np.isnan(vset)
        if (slack & ~regulated).any():
            idle = some(self.bus["bus_i"][slack & ~regulated].astype(int))
            if not (slack & regulated).any():
                raise InputError(f"{self.path} has no source: slack bus {idle} has no generator in service.")
            self.notes.append(f"Slack bus {idle} has no generator in service, so it is not a source.")
        if not slack.any():
            raise InputError(f"{self.path} has no source: no bus is of type 3 (slack).")
        source = slack & regulated

        def total(column: str) -> Matrix:
            return np.bincount(at[running], gen[column][running], minlength=len(kind))

        return {
            "is_source": source,
            "vset_pu": vset,
            "angle_deg": np.where(source, self.bus["Va"], 0.0),
            "gen_mw": np.where(source, 0.0, total("Pg")),
            "gen_mvar": np.where(regulated, 0.0, total("Qg")),
            "qmin_mvar": np.where(regulated & ~source, total("Qmin"), -np.inf),
            "qmax_mvar": np.where(regulated & ~source, total("Qmax"), np.inf),
        }
