"""Which buses of a table are sources and which regulate: as told, as marked, or as the branches suggest."""

from collections.abc import Iterable

import numpy as np

from radialis.errors import InputError, some
from radialis.instances.tables.columns import Columns, Options, plain_id
from radialis.instances.tables.mapping import folded
from radialis.instances.tables.vocabulary import SOURCE_TYPES
from radialis.instances.text import option, rejoined
from radialis.network import Id, Mask
from radialis.network.topology import Ints, components


def named_sources(options: Options, ids: list[Id]) -> list[Id]:
    named = options.source_bus
    if named is None:
        return []
    names = [named] if isinstance(named, str) or not isinstance(named, Iterable) else list(named)
    known, alike = set(ids), {folded(bus): bus for bus in ids}
    buses = [plain_id(bus) for bus in rejoined(names, ids)]
    for bus in buses:
        if bus not in known and folded(bus) not in alike:
            raise InputError(f"Unknown bus {bus!r} in {option('source_bus')}. The ids are {some(ids, 3)}.")
    return [bus if bus in known else alike[folded(bus)] for bus in buses]


def types(table: Columns) -> list[str]:
    return [folded(plain_id(cell)).removesuffix("bus").removesuffix("node") for cell in table.cells("type")]


def marked_sources(table: Columns, loaded: Mask) -> Mask:
    """For each row. MATPOWER's types are 3 for the source and 1 for a load; textbooks have 1, and 3 or 0."""
    if "source" in table:
        return table.flags("source", False)
    codes = np.array(types(table))
    if (worded := np.isin(codes, SOURCE_TYPES)).any():
        return worded
    rivals = [code for code in "310" if (codes == code).any()]
    if "3" in rivals and (len(rivals) == 1 or "0" in rivals):
        return np.asarray(codes == "3")
    if len(rivals) < 2:
        return worded
    rank = {code: (loaded[codes == code].any(), (codes == code).sum()) for code in rivals}
    code, other = sorted(rivals, key=rank.__getitem__)
    if rank[code] == rank[other]:
        raise InputError(
            f"{table.table.sheet.label}: is the source of type {code} or {other}? Both codings are in use. "
            f"Name it with {option('source_bus')}."
        )
    if code != "3":
        table.notes.append(
            f"{table.table.sheet.label}: type {code} is taken as the source and {other} as a load, unlike in "
            f"MATPOWER. If that is wrong, name the source with {option('source_bus')}."
        )
    return np.asarray(codes == code)


def inferred_sources(
    ids: list[Id], tail: Ints, head: Ints, closed: Mask, loaded: Mask, directed: bool, notes: list[str]
) -> Mask:
    """Where no branch ends, or else where the first one starts. Only `directed` rows may give any such bus."""
    source = np.isin(np.arange(len(ids)), np.setdiff1d(tail, head))
    reason = "no branch ends there"
    starts = np.isin(np.arange(len(ids)), np.setdiff1d(tail[closed], head[closed]))
    by_tie = False
    if not source.any():  # States never choose the source, or a solved copy would be fed from elsewhere.
        first, reason = tail[0], "the first branch starts there"
        if directed and loaded[first] and (~loaded).sum() == 1:
            first, reason = loaded.argmin(), "it alone has no load"
        source[first] = True
        by_tie = directed and np.array_equal(starts, source)  # a tie's row may put a load there
    roots = [bus for bus, is_source in zip(ids, source, strict=True) if is_source]
    island = components(len(ids), tail[closed], head[closed])
    joined = len(set(island[source].tolist())) < len(roots)
    if (loaded[source].any() and not by_tie) or (joined and not directed):
        raise no_source(roots)
    unfed = np.flatnonzero(starts & ~loaded & ~np.isin(island, island[source]))
    notes.append(
        f"Bus {some(roots)} is taken as the source, since {reason}. "
        + "Closed branches join these sources, so a row may have its ends swapped. " * joined
        + "A tie's row gives it a load, which no branch carries. " * bool(loaded[source].any())
        + f"Bus {some(ids[k] for k in unfed)} may be a source too: it heads an unsupplied feeder. "
        * bool(len(unfed))
        + f"If that is wrong, name it with {option('source_bus')}."
    )
    return source


def no_source(candidates: list[Id]) -> InputError:
    return InputError(
        f"The tables mark no source. Add a column 'source' to the bus table, or give {option('source_bus')}, "
        f"as in --source-bus {str(candidates[0])!r}."
    )


def question_sources(ids: list[Id], source: Mask, loaded: Mask, notes: list[str]) -> None:
    if 2 * source.sum() <= len(ids):
        return
    names = some(bus for bus, is_source in zip(ids, source, strict=True) if is_source)
    doubt = f"{source.sum()} of the {len(ids)} buses are read as sources ({names})."
    if 2 * (source & loaded).sum() > loaded.sum() or source.sum() > 3:
        raise InputError(f"{doubt} That is unlikely, so name the sources with {option('source_bus')}.")
    notes.append(f"{doubt} If that is wrong, name the sources with {option('source_bus')}.")
