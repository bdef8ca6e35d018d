"""Checked access to the tables of a pandapower net."""

from typing import Any

import numpy as np
import pandas as pd

from radialis.errors import InputError, some
from radialis.network import Mask
from radialis.network.model import Floats
from radialis.network.topology import Ints


class Frame:
    """One element table. Faults are named by table, index and column."""

    def __init__(self, net: Any, kind: str) -> None:
        self.net, self.kind = net, kind
        table = net.get(kind)
        self.data = table if isinstance(table, pd.DataFrame) else pd.DataFrame()
        if not self.data.index.is_unique:
            raise InputError(f"Duplicate {kind} index {some(self.data.index[self.data.index.duplicated()])}.")

    def __len__(self) -> int:
        return len(self.data)

    def where(self, rows: Mask) -> "Frame":
        chosen = Frame(self.net, self.kind)
        chosen.data = self.data[rows]
        return chosen

    @property
    def ids(self) -> list[str]:
        return [f"{self.kind}:{index}" for index in self.data.index]

    def named(self, rows: Mask) -> str:
        return some(self.where(rows).ids)

    def refuse(self, faulty: Mask, column: str, reason: str) -> None:
        if faulty.any():
            row = int(np.argmax(faulty))
            value = self.data[column].iloc[row] if column in self.data else "missing"
            raise InputError(f"{self.ids[row]}: {column} is {value}; {reason}.")

    def numbers(self, column: str, default: float | None = None) -> Floats:
        """Finite numbers. With a `default`, the column or some of its cells may be missing."""
        given = self.data.get(column, pd.Series(np.nan, index=self.data.index))
        values = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        faulty = ~np.isfinite(values) if default is None else np.isnan(values) & given.notna().to_numpy()
        self.refuse(faulty, column, "a number is needed")
        return values if default is None else np.where(np.isnan(values), default, values)

    def positive(self, column: str, default: float | None = None) -> Floats:
        values = self.numbers(column, default)
        self.refuse(values <= 0, column, "it must be positive")
        return values

    def flags(self, column: str, default: bool | None = None) -> Mask:
        return self.numbers(column, None if default is None else float(default)) != 0

    def texts(self, column: str) -> list[str]:
        if column not in self.data:
            return [""] * len(self)
        given = self.data[column]
        return ["" if missing else str(value) for value, missing in zip(given, given.isna(), strict=True)]

    def positions(self, column: str, kind: str = "bus") -> Ints:
        """The rows of table `kind` that a column of indices refers to."""
        self.numbers(column)
        found = self.net[kind].index.get_indexer(self.data[column] if len(self) else [])
        self.refuse(found < 0, column, f"there is no such {kind}")
        return found.astype(np.int64)


def working(net: Any, kind: str) -> Frame:
    """The elements of a one-bus table that are in service, at a bus that is in service."""
    frame = Frame(net, kind)
    frame = frame.where(frame.flags("in_service"))
    return frame.where(Frame(net, "bus").flags("in_service")[frame.positions("bus")])
