"""What a header with extra words, such as `Status (1=closed)`, says of the states below it."""

import re

from radialis.instances.sheets import Cell
from radialis.instances.tables.mapping import folded
from radialis.instances.tables.vocabulary import BRANCH_COLUMNS, recognise

_CLOSED = r"normally closed|closed?|in[ -]service|in|on|connected|active|sectionali[sz]ing"
_OPEN = r"normally open|open(?:ed)?|out of service|out|off|disconnected|inactive|tie"
_STATE = rf"(?:(?P<closed>{_CLOSED})|{_OPEN})"
_IS = r"\s*(?:[=:-]+>?|→|\bif\b|\bfor\b|\bis\b|\bmeans\b|\s)\s*"
_VALUE = r"(?P<value>\d|true|false|[cotfyn])"
_LEGENDS = re.compile(rf"\b{_VALUE}{_IS}{_STATE}\b"), re.compile(rf"\b{_STATE}{_IS}{_VALUE}\b")
_STATE_LIKE = re.compile(r"stat(us|e)|closed|open|(?<![a-z])(ties?|service|on\W?off|n\W?[oc]\W?/)(?![a-z])")
_PLAIN = re.compile(r"((initial|normal|present|current|base|line|branch|switch|breaker|sw)\W*)*(status|state)")


def state_word(cell: Cell) -> str:
    """`N.O.` gives "no", and `Normally open` gives "normallyopen"."""
    return re.sub(r"(?<=[a-z])[-./_]", "", folded(cell))


def is_state_like(header: str) -> bool:
    return _STATE_LIKE.search(header.lower()) is not None


def legend(header: str) -> dict[str, bool]:
    """Whether each value that a header explains means closed."""
    text = header.lower().replace("_", " ")
    readings = [list(pattern.finditer(text)) for pattern in _LEGENDS]
    found = max(readings, key=lambda found: (len(found), sum("=" in match[0] for match in found)))
    return {match["value"]: match["closed"] is not None for match in found}


def plain_meaning(header: str) -> str:
    """ "closed" or "open", where the extra words cannot change what a 1 means. Otherwise ""."""
    text = header.lower().replace("_", " ")
    text = re.sub(
        r"[(\[]?\b([01] ?(/|,|or) ?[01]|y(es)?/no?|1 ?= ?yes(\W+0 ?= ?no)?)\b[)\]]?", "", text
    ).strip()
    key = "closed" if _PLAIN.fullmatch(text) else (recognise(text, BRANCH_COLUMNS) or ("",))[0]
    return key if key in ("closed", "open") else ""
