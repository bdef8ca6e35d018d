"""The `columns` option: which of the user's headers or positions stands for which of our columns."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from radialis.errors import InputError, some
from radialis.instances.tables.vocabulary import BRANCH_COLUMNS, BUS_COLUMNS, recognise
from radialis.instances.text import option, split_list

ColumnNames = str | Mapping[Any, Any] | Iterable[str | None]
SKIP = frozenset({"", "-", "_", "~", "skip", "ignore", "none"})
_FLAG_WORD = re.compile(r"(closed|open|in_service|source|switchable|transformer)\s*\((.+)\)", re.I)
_OURS = "from, to, r_ohm, x_ohm, closed, bus, load_kw, load_kvar, source, base_kv, or - to skip"


@dataclass
class Group:
    """What is said of one table, or with no `table` of whichever it fits."""

    table: str = ""
    pairs: list[tuple[str, str]] = field(default_factory=list)
    ordered: bool = False
    names: dict[str | int, str] = field(default_factory=dict)  # by folded header, or position from 0

    @property
    def skips_table(self) -> bool:
        return self.ordered and all(name.lower() in SKIP for _, name in self.pairs)


def folded(text: object) -> str:
    """Text without its case, spaces, invisible marks or choice of Unicode form."""
    if (plain := str(text)).isascii() and plain.isalnum():
        return plain.lower()
    return re.sub(
        r"[\s\u00ad\u200b-\u200f\u2060\ufeff]", "", unicodedata.normalize("NFKC", str(text)).casefold()
    )


def flag_word(name: str) -> tuple[str, str]:
    """`open(offen)` gives our column and the user's word for yes in it."""
    match = _FLAG_WORD.fullmatch(name)
    return (match[1], match[2].strip()) if match else (name, "")


def parse_columns(columns: ColumnNames | None) -> list[Group]:
    if columns is None:
        return []
    if isinstance(columns, str):
        return [_text_group(part) for part in split_list(columns, ";", unquote=False)]
    if isinstance(columns, Mapping):
        groups, flat = [], Group()
        for key, value in columns.items():
            if isinstance(value, Iterable) and (not isinstance(value, str) or re.search("[,=]", value)):
                groups += [Group(str(key), g.pairs, g.ordered) for g in parse_columns(value) or [Group()]]
            else:
                flat.pairs.append((str(key), "" if value is None else str(value)))
        return [*groups, flat] if flat.pairs else groups
    if not isinstance(columns, Iterable):
        raise InputError(f"{option('columns')} takes text, a list or a mapping, not {columns!r}.")
    items = ["" if item is None else str(item) for item in columns]
    if any("," in item or ":" in item for item in items):
        return parse_columns(";".join(items))
    return [_group("", items)] if items else []


def parse_one_table(columns: ColumnNames | None, tables: Iterable[str], name: str) -> Group:
    """The same forms for the option `name`, whose names may have a colon. It may pick one of `tables`."""
    if isinstance(columns, str):
        table, colon, rest = columns.partition(":")
        if not colon or folded(table) not in map(folded, tables):
            table, rest = "", columns
        return _group(table, split_list(rest, keep_empty=True) if rest.strip() else [], name)
    if isinstance(columns, Mapping):
        return Group("", [(str(key), "" if value is None else str(value)) for key, value in columns.items()])
    if columns is not None and not isinstance(columns, Iterable):
        raise InputError(f"{option(name)} takes text, a list or a mapping, not {columns!r}.")
    return _group("", [] if columns is None else ["" if item is None else str(item) for item in columns], name)


def _text_group(text: str) -> Group:
    named = re.match(r"""\s*(?:"([^"]+)"|([^=,:"']+))\s*:(?![^,]*=[^,]*=)""", text)
    table, rest = ((named[1] or named[2]).strip(), text[named.end() :]) if named else ("", text)
    return _group(table, split_list(rest, keep_empty=True) if rest.strip() else [])


def _group(table: str, items: list[str], name: str = "columns") -> Group:
    if not any("=" in item for item in items):
        return Group(table, [(str(k), item) for k, item in enumerate(items, 1)], ordered=bool(items))
    pairs, start = [], ""
    for item in filter(None, items):
        left, equals, right = (start + item).rpartition("=")
        start = "" if equals else f"{right},"  # a header with a comma in it
        pairs += [(left.strip(), right.strip())] if equals else []
    if start:
        raise InputError(f"{option(name)} takes HEADER=NAME pairs or a plain list, not both: {start[:-1]!r}.")
    return Group(table, pairs)


def _is_ours(name: str) -> bool:
    name = flag_word(name)[0]
    return name.lower() in SKIP or any(recognise(name, known) for known in (BRANCH_COLUMNS, BUS_COLUMNS))


def resolve(group: Group, headers: Mapping[str, str]) -> None:
    """Fill in `group.names`. `headers` are the user's, by folded form. A pair may be written either way."""

    def fits(theirs: str, ours: str) -> bool:
        return (folded(theirs) in headers or position_of(theirs) is not None) and _is_ours(ours)

    backward = sum(fits(b, a) - fits(a, b) for a, b in group.pairs) > 0
    for a, b in group.pairs:
        theirs, ours = (b, a) if fits(b, a) and (backward or not fits(a, b)) else (a, b)
        if not fits(theirs, ours):
            if (not _is_ours(a) and not _is_ours(b)) or folded(a) in headers or position_of(a) is not None:
                raise InputError(f"{option('columns')}: {b!r} is not one of our columns, such as {_OURS}.")
            raise InputError(
                f"{option('columns')}: no column is headed {a if _is_ours(b) else b!r}. "
                f"The headers are: {some(headers.values(), 30) or 'none, so give positions from 1'}."
            )
        position = position_of(theirs)
        key = folded(theirs) if position is None else position
        if group.names.setdefault(key, ours) != ours:
            raise InputError(f"{option('columns')} names column {theirs!r} twice.")


def position_of(text: str) -> int | None:
    return int(text) - 1 if re.fullmatch(r"[1-9]\d{0,4}", text, re.ASCII) else None
