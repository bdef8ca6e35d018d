"""The `profile_columns` option: what the columns of a profile are, where its headers do not say."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from radialis.errors import InputError, some
from radialis.instances.tables.mapping import SKIP, ColumnNames, folded, parse_one_table, position_of
from radialis.instances.text import option
from radialis.studies.timeseries.columns import UNITS, words

OPTION = option("profile_columns")


class Naming:
    """The option for a file with these sheets."""

    def __init__(self, columns: ColumnNames | None, sheets: Iterable[str] = ()) -> None:
        group = parse_one_table(columns, sheets, "profile_columns")
        self.sheet, self.ordered = folded(group.table), group.ordered
        self.pairs = [(theirs, ours) for theirs, ours in group.pairs if theirs != "*"]
        self.rest = dict(group.pairs).get("*")
        if self.rest is not None and self.rest.lower() not in SKIP:
            raise InputError(f"{OPTION}: the other columns can only be skipped, as in *=-.")

    def mentions(self, cell: str) -> bool:
        return any(folded(cell) == folded(theirs) and position_of(theirs) is None for theirs, _ in self.pairs)

    def by_position(self, width: int) -> list[int]:
        """The columns that are read, if all that is said goes by position."""
        places = [position_of(theirs) for theirs, _ in self.pairs]
        if not places or any(place is None or place >= width for place in places):
            return []
        skipped = self.apply([""] * width, "")[1]
        return [k for k in range(width) if k not in skipped]

    def apply(self, headers: Sequence[str], source: str) -> tuple[list[str], set[int]]:
        """The new headers, and the columns to skip. A header that is a number rules over that position."""
        own, given = [folded(header) for header in headers], dict[int, str]()
        for theirs, ours in self.pairs:
            found = [k for k, header in enumerate(own) if header == folded(theirs) and not self.ordered]
            place = position_of(theirs)
            found = found or ([place] if place is not None and place < len(own) else [])
            if not found:
                raise InputError(
                    f"{OPTION}: {source} has no column {theirs!r}. Its {len(own)} columns are headed "
                    f"{some(headers, 30)}. Write HEADER=NAME, with your header first."
                )
            for k in found:
                if given.setdefault(k, ours) != ours:
                    raise InputError(f"{OPTION} names column {theirs!r} twice.")
        skipped = {
            k for k in range(len(own)) if given.get(k, "?" if self.rest is None else "-").lower() in SKIP
        }
        names = [
            _with_unit(given[k], header) if k in given and k not in skipped else header
            for k, header in enumerate(headers)
        ]
        return names, skipped


def _with_unit(ours: str, header: str) -> str:
    """The header's own unit holds, unless the new name has one."""

    def unit(text: str) -> str:
        last = words(text).rpartition(" ")[2]
        return "%" if "%" in text else last if last in UNITS or last == "pu" else ""

    return ours if unit(ours) else f"{ours} {unit(header)}".strip()
