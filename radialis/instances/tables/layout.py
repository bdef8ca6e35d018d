"""Deciding which tables hold the branches and which the buses, and saying why the others are passed over."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from radialis.errors import InputError, some
from radialis.instances.sheets import Sheet
from radialis.instances.tables.bases import stated_in
from radialis.instances.tables.blocks import Block, split_sheet, whole_block
from radialis.instances.tables.columns import Options
from radialis.instances.tables.mapping import Group, folded, parse_columns, resolve
from radialis.instances.tables.vocabulary import BRANCH_COLUMNS, BUS_COLUMNS, LOAD_KEYS, recognise
from radialis.instances.text import option

_USUAL_NAMES = {"bus": ("buses", "bus", "nodes", "node"), "branch": ("branches", "branch", "lines", "line")}
_RENAMED = {
    "generators": {"load_p": "gen_p", "load_q": "gen_q", "vm": "vset"},
    "capacitors": {"load_q": "capacitor"},
}


@dataclass
class Layout:
    branches: list[Block] = field(default_factory=list)
    buses: list[Block] = field(default_factory=list)
    rivals: list[Block] = field(default_factory=list)  # every bus or branch table, read or not
    notes: list[str] = field(default_factory=list)


def _label(block: Block) -> str:
    return block.sheet.label if block.name == block.sheet.name else f"The table at {block.sheet.place(0)}"


def find_layout(name: str, sheets: list[Sheet], options: Options) -> Layout:
    groups, layout = parse_columns(options.columns), Layout()
    headers = {folded(c): c for s in sheets if groups for r in s.rows for c in r if isinstance(c, str) and c}
    blocks = _blocks(sheets, {}, options)
    if groups:
        shown = {folded(h): h for block in blocks if block.headed for h in block.headers if h}
        for group in groups:
            wanted = {folded(side) for pair in group.pairs for side in pair if not group.ordered}
            resolve(group, shown | {key: headers[key] for key in wanted & headers.keys() if not key.isdigit()})
        blocks = _blocks(sheets, {key: ours for group in groups for key, ours in group.names.items()}, options)
    holding = [block.whole for block in blocks]
    layout.rivals = [block for block in blocks if block.kind]
    for group in groups:
        picked = _picked(group, blocks)
        for block in picked:
            block.given |= _names_in(group, block)
            block.picked |= not group.pairs
            block.chosen |= bool(group.table) or group.ordered
        if group.skips_table:
            blocks = [block for block in blocks if all(block is not other for other in picked)]
    if any(block.kind == "branch" and len(block.sheet.rows) > 1 for block in blocks):
        empty = [block for block in blocks if len(block.sheet.rows) == 1]
        layout.notes += [f"{_label(block)} is not used: it has a header but no rows." for block in empty]
        blocks = [block for block in blocks if len(block.sheet.rows) > 1]
    layout.branches = _branch_tables([block for block in blocks if block.kind == "branch"], layout.notes)
    if not layout.branches:
        raise InputError(
            f"No branch table was found in {name}: it needs columns such as from, to, R (ohm), X (ohm). "
            + way_forward(blocks)
        )
    layout.buses = _bus_tables([block for block in blocks if block.kind == "bus"], layout.notes)
    for block in (block for block in blocks if not block.kind):
        if all(any(stated_in(row)) for row in block.sheet.rows[not block.headed :]):
            continue
        if block.holds_ties:
            raise InputError(
                f"{_label(block)} seems to hold ties, but its columns are not known. "
                f"{way_forward([block], 'tie')} "
                f'To leave it out, give --columns "{block.name}: -".'
            )
        if block.chosen or (block.name.lower() in _USUAL_NAMES["bus"] and not layout.buses):
            raise InputError(
                f"{_label(block)}: no header with a column 'bus', or 'from' and 'to', was found. "
                + way_forward([block], "bus")
            )
        layout.notes.append(
            f"{_label(block)} is not used: its headers are not those of a bus or branch table. "
            + way_forward([block], "bus")
        )
    layout.notes += [
        f"{_label(block)}: the tabs of the header and the rows differ, so the columns are taken in order."
        for block in layout.branches + layout.buses
        if block.realigned
    ]
    layout.notes += [
        f"{sheet.label} is not used: it holds no table."
        for sheet in sheets
        if not any(sheet is other for other in holding)
    ]
    return layout


def way_forward(blocks: list[Block], kind: str = "branch") -> str:
    """What was found, and an option of the right shape for it."""
    if not blocks:
        return "No rows of numbers were found."
    blocks = sorted(blocks, key=lambda block: -len(block.sheet.rows))[:8]
    widest = max(blocks, key=lambda block: (not block.kind, len(block.sheet.rows) > 2, len(block.positions)))
    examples = [_example(widest, kind, named=len(blocks) > 1 or kind != "branch")]
    others = [block for block in blocks if block is not widest and not block.kind and len(block.sheet.rows) > 2]
    examples += [_example(block, "bus", named=True) for block in others[:1]]
    return (
        f"Found {'. '.join(block.describe() for block in blocks)}. Name the columns in order with "
        f'{option("columns")}, such as --columns "{"; ".join(examples)}" (- skips one), '
        "or as HEADER=NAME pairs. The names and units shown are a guess."
    )


def _example(block: Block, kind: str, *, named: bool) -> str:
    rows, width = block.sheet.rows[1:], len(block.positions)
    names = ["bus", "load_kw", "load_kvar"]
    known = [(recognise(header, BRANCH_COLUMNS) or ("",))[0] for header in block.headers]
    if kind != "bus" and block.headed and {"r", "x"} <= set(known):  # their own units are better than a guess
        missing = [end for end in ("from", "to") if end not in known]
        free = [k + 1 for k, key in enumerate(known[: known.index("r")]) if not key][-len(missing) :]
        if missing and len(free) == len(missing):
            return f"{block.name}: " * named + ",".join(
                f"{k}={end}" for k, end in zip(free, missing, strict=True)
            )
    if kind != "bus":
        last = {str(row[-1]).removesuffix(".0") for row in rows if len(row) == width}
        second, third = ({str(row[k]) for row in rows if len(row) > k} for k in (1, 2))
        has_ids = len(second & third) * 4 >= len(third) and len({row[0] for row in rows}) == len(rows)
        names = ["branch"] * (has_ids and width > 4) + ["from", "to", "r_ohm", "x_ohm"]
        state = ["closed"] * (last == {"0", "1"} and width > len(names))
        names += ["load_kw", "load_kvar"] * (width - len(state) >= len(names) + 2)
        names += ["-"] * (width - len(state) - len(names)) + state
    return f"{block.name}: " * named + ",".join((names + ["-"] * width)[: min(width, 30)])


def _blocks(sheets: list[Sheet], names: dict[str | int, str], options: Options) -> list[Block]:
    found = [split_sheet(sheet, names) for sheet in sheets] if options.printed else None
    return [block for blocks in found for block in blocks] if found else [*map(whole_block, sheets)]


def _names_in(group: Group, block: Block) -> dict[int, str]:
    by_header = {k: group.names[folded(h)] for k, h in enumerate(block.headers) if folded(h) in group.names}
    return by_header | {key: ours for key, ours in group.names.items() if isinstance(key, int)}


def _picked(group: Group, blocks: list[Block]) -> list[Block]:
    """The tables that a group speaks of: by their name, else by their headers, else by their width."""
    table, among = folded(group.table), blocks
    if table:
        among = [
            block
            for block in blocks
            if table
            in map(
                folded,
                (
                    block.name,
                    block.sheet.name,
                    Path(block.sheet.label.partition(", sheet ")[0]).name,
                    block.title,
                ),
            )
        ]
        kind = next(
            (kind for kind, names in _USUAL_NAMES.items() if table in names), "bus" * (table == "loads")
        )
        among = among or [
            block for block in blocks if kind and block.kind_with(_names_in(group, block)) == kind
        ]
        if not among and all(block.whole is blocks[0].whole and block.whole.text for block in blocks):
            # One text file goes by any name, so that the option still reads a copy of it.
            among = [block for block in blocks if block.name.partition("#")[2] == table.partition("#")[2]]
        if not among:
            names = some((block.name for block in blocks), 20)
            raise InputError(
                f"{option('columns')}: there is no table {group.table!r}. The tables are: {names}."
            )
    if table and (group.skips_table or not group.pairs):
        return among
    last = max((key for key in group.names if isinstance(key, int)), default=-1)
    headed = [b for b in among if any(folded(header) in group.names for header in b.headers)]
    fitting = headed if any(isinstance(key, str) for key in group.names) else among
    fitting = [block for block in fitting if last < len(block.positions)]
    if last < 0 and fitting:
        return fitting
    for test in (
        lambda block: block.kind_with(_names_in(group, block)),
        lambda block: not block.chosen,
        lambda block: group.ordered and len(block.positions) == last + 1,
        lambda block: not block.kind,
        lambda block: len(block.sheet.rows) > 2,
    ):
        fitting = [block for block in fitting if test(block)] or fitting
    if len(fitting) != 1:
        said = ",".join(b if group.ordered else f"{a}={b}" for a, b in group.pairs)
        found = ". ".join(block.describe() for block in (fitting or among)[:8])
        advice = f' Put the name first, as in --columns "{fitting[0].name}: {said}".' if fitting else ""
        raise InputError(
            f"{option('columns')}: {said!r} fits {'several tables' if fitting else 'no table'}. "
            f"Found {found}.{advice}"
        )
    return fitting


def _one_of(kind: str, rivals: list[Block], notes: list[str]) -> list[Block]:
    """Of tables that hold the same thing: those that the user picked, else the one with the usual name."""
    kept = [block for block in rivals if block.chosen]
    if not kept:
        kept = [block for block in rivals if block.sheet.name.lower() in _USUAL_NAMES[kind]] or rivals
        if any(block.whole is not kept[0].whole or block.keys() != kept[0].keys() for block in kept):
            raise InputError(
                f"Which is the {kind} table: {some(block.name for block in kept)}? Pick one with "
                f'{option("columns")}, as in --columns "{kept[0].name}:", or join several, as in '
                f'--columns "{kept[0].name}:; {kept[1].name}:".'
            )
    notes += [
        f"{_label(block)} is not used, since {kept[0].name} is read as the {kind} table. "
        f'To read both, give --columns "{kept[0].name}:; {block.name}:".'
        for block in rivals
        if all(block is not other for other in kept)
    ]
    return kept


def _branch_tables(blocks: list[Block], notes: list[str]) -> list[Block]:
    """Those of one sheet follow each other. Tables of transformers and of ties join any other."""
    lines = [block for block in blocks if not block.holds_ties and not block.holds_transformers]
    if lines and not all(block.whole is lines[0].whole and not block.picked for block in lines):
        lines = _one_of("branch", lines, notes)
    ties = [block for block in blocks if block.holds_ties]
    return lines + [block for block in blocks if block.holds_transformers and not block.holds_ties] + ties


def _bus_tables(blocks: list[Block], notes: list[str]) -> list[Block]:
    """Tables that say different things of the buses are joined, and the one that describes them comes first."""
    kept: list[Block] = []
    for block in blocks:
        if block.subject == "results" and not block.chosen and len(blocks) > 1:
            notes.append(
                f'{_label(block)} is not used: it holds results. To read it, give --columns "{block.name}:".'
            )
            continue
        renamed = _RENAMED.get(block.subject, {}) if block.lists_devices else {}
        for k, header in enumerate(block.headers):
            key, unit = recognise(header, BUS_COLUMNS) or ("", "")
            if (
                key in renamed
                and k not in block.given
                and not re.search("load|demand|^[pq][dl]", header.lower())
            ):
                block.given[k] = f"{renamed[key]} {unit}"
                meaning = "a setpoint" if key == "vm" else f"the power of {block.subject}, and not as load"
                notes.append(f"{_label(block)}: column {header!r} is read as {meaning}.")
        kept.append(block)
    for keys in (set(LOAD_KEYS), {"gen_p", "gen_q"}, {"source", "type"}):
        rivals = [b for b in kept if b.keys() & keys and not (b.lists_devices and keys != set(LOAD_KEYS))]
        if len(rivals) > 1:
            dropped = {*map(id, rivals)} - {*map(id, _one_of("bus", rivals, notes))}
            kept = [block for block in kept if id(block) not in dropped]
    return sorted(kept, key=lambda block: (block.lists_devices, -len(block.sheet.rows)))
