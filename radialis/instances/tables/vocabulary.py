"""What the headers of a table, and the words in its status columns, may be."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

FORMAT_VERSION = 1

_POWER = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "pu": 1.0}
_REACTIVE = {"var": 1e-6, "kvar": 1e-3, "mvar": 1.0, "pu": 1.0}
_APPARENT = {"va": 1e-6, "kva": 1e-3, "mva": 1.0}

# For each kind of quantity: its units, and their size in MW, ohm, S, kV, kA, km or per unit.
UNITS: dict[str, dict[str, float]] = {
    "power": _POWER,
    "reactive": _REACTIVE,
    "apparent": _APPARENT,
    "impedance": {"ohm": 1.0, "ohm/km": 1.0, "pu": 1.0, "%": 0.01},
    "admittance": {"s": 1.0, "us": 1e-6, "us/km": 1e-6, "pu": 1.0},
    "rating": {"a": 1e-3, "ka": 1.0, "kva": 1e-3, "mva": 1.0, "pu": 1.0},
    "level": {"v": 1e-3, "kv": 1.0},
    "voltage": {"pu": 1.0, "%": 0.01, "v": 1e-3, "kv": 1.0},
    "length": {"m": 1e-3, "km": 1.0},
    "angle": {"deg": 1.0, "rad": 57.29577951308232},
}
ALL_UNITS = frozenset(unit for units in UNITS.values() for unit in units)


class Column(NamedTuple):
    quantity: str  # a key of UNITS, or "" for ids, flags and pure numbers
    aliases: str  # without case, spaces or punctuation


_LOADS = {
    "load_p": Column("power", "p pl pd load pload loadp demand activepower realpower activeload realload"),
    "load_q": Column("reactive", "q ql qd load qload loadq demand reactivepower reactiveload"),
    "load_s": Column("apparent", "s sl load sload demand apparentpower"),
    "power_factor": Column("", "pf powerfactor cosphi cosφ"),
}
BUS_COLUMNS = {
    "bus": Column("", "bus busi id busid busno busnumber node nodeid nodeno nodenumber no number"),
    "name": Column("", "name busname nodename label"),
    "source": Column("", "source issource slack isslack"),
    "type": Column("", "type bustype nodetype"),
    "base_kv": Column("level", "base basevoltage vn un vnom vbase nominalvoltage voltagelevel voltage v u"),
    "vset": Column("voltage", "vset setpoint voltagesetpoint vg"),
    "vm": Column("voltage", "vm voltage v u"),
    "angle": Column("angle", "angle va"),
    **_LOADS,
    "gen_p": Column("power", "gen pg pgen genp generation"),
    "gen_q": Column("reactive", "gen qg qgen genq generation"),
    "capacitor": Column("reactive", "capacitor qc bs"),
    "shunt_g": Column("admittance", "shuntg"),
    "shunt_b": Column("admittance", "shuntb"),
    "vmin": Column("voltage", "vmin minvm umin"),
    "vmax": Column("voltage", "vmax maxvm umax"),
    "qmin": Column("reactive", "qmin"),
    "qmax": Column("reactive", "qmax"),
    "priority": Column("", "priority"),
    "x_coord": Column("", "xcoord x lon longitude"),
    "y_coord": Column("", "ycoord y lat latitude"),
}
SHUNT_COLUMNS = tuple(f"{part}_{end}" for end in ("from", "to", "open_from", "open_to") for part in "gb")
BRANCH_COLUMNS = {
    "branch": Column("", "branch id branchid branchno branchnumber brno line lineid lineno "
                     "linenumber no number"),
    "name": Column("", "name branchname linename label"),
    "from": Column("", "from frombus busfrom fbus fromnode sending sendingbus sendingnode sendingend "
                   "sendingendbus sendingendnode sendbus bus1 node1 start source"),
    "to": Column("", "to tobus busto tbus tonode receiving receivingbus receivingnode receivingend "
                 "receivingendbus receivingendnode recvbus bus2 node2 end target"),
    "r": Column("impedance", "r resistance"),
    "x": Column("impedance", "x reactance"),
    "b": Column("admittance", "b susceptance charging"),
    "length": Column("length", "length len"),
    "closed": Column("", "closed isclosed status state inservice switchstate switchstatus normallyclosed"),
    "open": Column("", "open isopen normallyopen tie istie tieline tieswitch"),
    "switchable": Column("", "switchable isswitchable hasswitch"),
    "transformer": Column("", "transformer istransformer"),
    "tap": Column("", "tap ratio tapratio"),
    "shift": Column("angle", "shift phaseshift angle"),
    "rating": Column("rating", "rating ratea imax maxi smax ampacity capacity limit currentlimit"),
    "imax_from": Column("rating", "imaxfrom"),
    "imax_to": Column("rating", "imaxto"),
    **{name: Column("admittance", name.replace("_", "")) for name in SHUNT_COLUMNS},
    "switches": Column("", "switches"),
    "base_kv": Column("level", "base basevoltage vn un vnom vbase nominalvoltage voltagelevel voltage"),
    **_LOADS,
}  # fmt: skip

TRUE_FALSE = (("1", "0"), ("true", "false"), ("yes", "no"), ("y", "n"), ("on", "off"), ("x", ""))
CLOSED_OPEN = (("closed", "open"), ("close", "open"), ("nc", "open"), ("closed", "tie"))
SOURCE_TYPES = ("3", "slack", "source", "ref", "swing")

_UNIT_SPELLINGS = (
    (r"\bp\.\s?u\b\.?|\bper[\s_-]unit\b", " pu "),
    (r"ω|\bohms\b", " ohm "),
    (r"μ", "u"),
    (r"\b([km]) (w|v|va|var)\b", r"\1\2"),
    (r"°|\bdegrees?\b", " deg "),
    (r"\bamps?\b|\bamperes?\b", " a "),
    (r"\bpercent\b|%", " % "),
    (r"\b([km]var)s\b", r"\1"),
    (r"(?<=[a-z]{3})(kvar|mvar|kva|mva|kw|mw|kv)\s*$", r" \1"),
    (r"\s*(/|\bper\b)\s*km\b", "/km"),
    (r"\b(at|of) (the )?(receiving|to)( end)?( bus| node)?\b", ""),
    (
        r"\breceiving( end)?( bus| node)? (?=load|[pq]l?\b)",
        "",
    ),
)


@lru_cache(maxsize=1024)
def split_header(header: object) -> tuple[str, str]:
    """A header's name and its unit, both bare: `Load P [kW]` gives ("loadp", "kw")."""
    text = unicodedata.normalize("NFKC", str(header)[:200]).casefold().replace("_", " ")
    for pattern, plain in _UNIT_SPELLINGS:
        text = re.sub(pattern, plain, text)
    words = re.findall(r"[\w%]+(?:/km)?", text)
    if words and words[-1] in ALL_UNITS:
        unit = words.pop()
        return "".join(words[:-1] if words[-1:] == ["in"] else words), unit
    return "".join(words) or ("no" if "#" in text else ""), ""


def recognise(header: object, columns: dict[str, Column]) -> tuple[str, str] | None:
    """The column that a header stands for, and its unit ("" if it states none)."""
    name, unit = split_header(header)
    if not name and unit:  # a bare `kW` or `kV`
        name = {"kv": "base", "km": "length"}.get(
            unit, "load" if unit in _POWER | _REACTIVE | _APPARENT else ""
        )
    fits = [key for key, column in columns.items() if name in column.aliases.split()]
    for key in fits:
        if not unit or unit in UNITS.get(columns[key].quantity, ()):
            return key, unit
    # A known name in a unit that does not suit it is the reader's to refuse.
    return (fits[0], unit) if fits and columns[fits[0]].quantity else None
