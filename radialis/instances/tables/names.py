"""Bus names that were typed twice: spellings of one name, and likely slips."""

import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection

import numpy as np

from radialis.instances.tables.mapping import folded
from radialis.network import Id, Mask
from radialis.network.topology import components

Ends = list[tuple[Id, Id]]


def _looks(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").split())


def same_buses(
    ends: Ends, closed: Mask | None, listed: Collection[Id], loads: dict[Id, complex], notes: list[str]
) -> dict[Id, Id]:
    """For each name that differs from another only in case, spaces or Unicode form, the one that it means.

    Two stay apart if a bus table lists both, each has a load of its own, or closed branches join them already.
    """
    uses = Counter(bus for pair in ends for bus in pair)
    spellings = defaultdict(list)
    for bus in dict.fromkeys([*listed, *loads, *uses]):
        spellings[folded(bus)].append(bus)
    groups = [group for group in spellings.values() if len(group) > 1]
    if not groups:
        return {}
    index = {bus: k for k, bus in enumerate(uses)}
    pairs = np.array([(index[a], index[b]) for a, b in ends])[slice(None) if closed is None else closed]
    island = dict(zip(uses, components(len(index), pairs[:, 0], pairs[:, 1]).tolist(), strict=True))
    same = {}
    for first, *others in groups:
        for other in others:
            stub = closed is None and uses[other] == 1 and other not in loads
            joined = island.get(first, -1) == island.get(other, -2) and not stub
            loaded = first in loads and other in loads and loads[first] != loads[other]
            alike = _looks(str(first)) == _looks(str(other))
            a, b = (ascii(first), ascii(other)) if alike else (repr(first), repr(other))
            if (first in listed and other in listed) or (not alike and (joined or loaded)):
                notes.append(f"{a} and {b} are taken as two buses. If they are one, spell them alike.")
            else:
                same[other] = first
                notes.append(f"{b} is taken as bus {a}. If they are two, list both in a bus table.")
    return same


def likely_meant(name: Id, others: Collection[Id]) -> Id | None:
    """The name of which this one looks like a misspelling. `Bus 12` and `Mill B` are no slips for their kin."""

    def marks(text: Id) -> list[str]:
        return [mark.lstrip("0") for mark in re.findall(r"\d+|\b[^\W\d]\b", str(text).casefold())]

    def bare(text: Id) -> str:
        letters = unicodedata.normalize("NFKD", folded(text))
        return re.sub(r"[\W_]|(?<!\d)0+(?=\d)", "", letters)

    own = marks(name)
    kin = {bare(other): other for other in others if other != name and marks(other) == own}
    near = difflib.get_close_matches(bare(name), kin, n=1, cutoff=0.8)
    return kin[near[0]] if near else None
