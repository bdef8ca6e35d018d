"""From a bus table and a branch table to a `Network`."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from radialis.errors import InputError, some
from radialis.instances.tables.columns import Columns, Options, plain_id
from radialis.instances.tables.vocabulary import SOURCE_TYPES
from radialis.instances.text import option
from radialis.network import Id, Mask, Network, Switch
from radialis.network.model import Floats
from radialis.network.topology import Ints

_DEFAULT_BASE_MVA = 10.0  # any value gives the same answers where nothing is in per unit
_LOAD_KEYS = ("load_p", "load_q", "load_s")


def build_network(
    name: str, bus_tables: list[Columns], branch_tables: list[Columns], options: Options, notes: list[str]
) -> Network:
    """Without a bus table, each branch carries the load of its receiving end."""
    if len(bus_tables) > 1 or len(branch_tables) > 1:
        raise InputError(f"{name} has several bus tables or several branch tables; keep one of each.")
    buses, branches = next(iter(bus_tables), None), branch_tables[0]
    tables = [table for table in (buses, branches) if table is not None]
    for table in tables:
        if not len(table):
            raise InputError(f"{table.table.sheet.label} has a header but no rows.")
    base = options.base_mva or _default_base(tables)
    ends = branches.ids("from"), branches.ids("to")
    if buses is not None:
        ids = buses.ids("bus", unique=True)
    else:
        ids = sorted({*ends[0], *ends[1]}, key=lambda bus: (isinstance(bus, str), bus))
    position = {bus: k for k, bus in enumerate(ids)}
    tail, head = (np.array([position.get(bus, -1) for bus in end]) for end in ends)
    for key, at in (("from", tail), ("to", head)):
        branches.refuse(key, at < 0, "the bus table has no such bus")
    branches.refuse("to", tail == head, "the branch joins that bus to itself")

    kv = buses.values("base_kv", 0.0) if buses is not None else np.zeros(len(ids))
    for at in (head, tail):
        kv[at] = np.where(kv[at] > 0, kv[at], branches.values("base_kv", 0.0))
    kv[kv == 0] = options.base_kv or 0.0
    if options.base_kv and not (kv == options.base_kv).any():
        notes.append(f"{option('base_kv')} is not used: the tables give every nominal voltage.")

    loaded = [table for table in tables if any(key in table for key in _LOAD_KEYS)]
    if len(loaded) != 1:
        raise InputError(
            f"{branches.table.sheet.label}: both the bus table and the branch table have loads; keep one."
            if loaded
            else f"{branches.table.sheet.label}: no loads were found. Add columns such as 'P (kW)' and "
            "'Q (kvar)', or give the folder or workbook that also holds the bus table."
        )
    load = _loads(loaded[0], base)
    if loaded[0] is branches:
        load = _at_receiving_ends(branches, load, head, len(ids))
    source = _sources(buses, position, head, options, notes)
    fields = _bus_fields(buses, source, kv, base) if buses is not None else {}
    vset = fields.pop("vset_pu", np.full(len(ids), np.nan))
    return Network(
        name=name,
        base_mva=base,
        bus_ids=tuple(ids),
        base_kv=kv,
        load_mw=load.real,
        load_mvar=load.imag,
        is_source=source,
        vset_pu=np.where(source & np.isnan(vset), 1.0, vset),
        from_bus=tail,
        to_bus=head,
        **fields,
        **_branch_fields(branches, kv[tail], kv[head], base),
        warnings=(*notes, *(note for table in tables for note in table.notes)),
    )


def _default_base(tables: list[Columns]) -> float:
    for table in tables:
        for key, (position, _) in table.found.items():
            relative = table.columns[key].quantity not in ("", "voltage")
            if relative and table.table.numbers(position, 0.0).any() and table.unit(key) in ("pu", "%"):
                raise InputError(
                    f"{table.table.sheet.label}: column {table.table.headers[position]!r} is in per unit, "
                    f"so its base power is needed. Give it with {option('base_mva')}."
                )
    return _DEFAULT_BASE_MVA


def _loads(table: Columns, base: float) -> NDArray[np.complex128]:
    p, q = table.values("load_p", 0.0, pu=1 / base), table.values("load_q", 0.0, pu=1 / base)
    if "load_p" in table and "load_q" in table:
        return p + 1j * q
    if "load_s" not in table:
        table.need("load_p", "P (kW)")
    if "power_factor" not in table:
        table.need("load_q" if "load_p" in table else "power_factor", "Q (kvar)" if "load_p" in table else "pf")
    factor = table.values("power_factor", np.nan)
    size = p if "load_p" in table else table.values("load_s", 0.0)
    table.refuse("power_factor", (size != 0) & ~((factor > 0) & (factor <= 1)), "it must be above 0, up to 1")
    factor = np.where(size == 0, 1.0, factor)
    return (size / factor if "load_p" in table else size) * (factor + 1j * np.sqrt(1 - factor**2))


def _at_receiving_ends(table: Columns, load: NDArray[Any], head: Ints, count: int) -> NDArray[Any]:
    total = np.zeros(count, dtype=complex)
    for row in np.flatnonzero(load).tolist():
        if total[head[row]] == load[row]:
            table.notes.append(f"The load of bus {table.cells('to')[row]} is listed twice and counted once.")
        elif total[head[row]]:
            raise table.fault(row, "to", "an earlier row gives that bus another load. Leave one row's empty")
        total[head[row]] = load[row]
    return total


def _sources(
    buses: Columns | None, position: dict[Id, int], head: Ints, options: Options, notes: list[str]
) -> Mask:
    source = np.zeros(len(position), dtype=bool)
    named = options.source_bus
    if named is not None:
        for bus in [named] if isinstance(named, str) or not isinstance(named, Iterable) else named:
            if plain_id(bus) not in position:
                raise InputError(
                    f"Unknown bus {bus!r} in {option('source_bus')}. The ids are {some(position, 3)}."
                )
            source[position[plain_id(bus)]] = True
    elif buses is not None:
        source = buses.flags("source", False) if "source" in buses else np.isin(_types(buses), SOURCE_TYPES)
    else:
        source[np.setdiff1d(np.arange(len(position)), head)] = True
        roots = some(bus for bus, k in position.items() if source[k])
        notes.append(
            f"Bus {roots} is taken as the source, since no branch ends there. "
            f"If that is wrong, name it with {option('source_bus')}."
        )
    if not source.any():
        raise InputError(
            "The tables mark no source. Add a column 'source' to the bus table, "
            f"or give {option('source_bus')}."
        )
    return source


def _types(buses: Columns) -> list[str]:
    return [str(plain_id(cell)).casefold() for cell in buses.cells("type")]


def _bus_fields(buses: Columns, source: Mask, kv: Floats, base: float) -> dict[str, Any]:
    volts, power = {"kv": kv, "v": kv}, {"pu": 1 / base}
    siemens = dict.fromkeys(("s", "us"), np.divide(base, kv**2, out=np.zeros_like(kv), where=kv > 0))
    # A plain voltage column may hold results, so it is a setpoint only where the bus is said to regulate.
    regulating = source | np.isin(_types(buses), ["2", "pv"])
    vset = buses.values("vset", np.nan, **volts)
    vset = np.where(regulating & np.isnan(vset), buses.values("vm", np.nan, **volts), vset)
    shunt = buses.values("shunt_g", 0.0, **siemens) + 1j * buses.values("shunt_b", 0.0, **siemens)
    return {
        "bus_names": buses.texts("name"),
        "vset_pu": vset,
        "angle_deg": buses.values("angle", 0.0),
        "gen_mw": buses.values("gen_p", 0.0, **power),
        "gen_mvar": buses.values("gen_q", 0.0, **power),
        "shunt_pu": shunt + 1j * buses.values("capacitor", 0.0, **power) / base,
        "vmin_pu": buses.values("vmin", 0.0, **volts),
        "vmax_pu": buses.values("vmax", np.inf, **volts),
        "qmin_mvar": buses.values("qmin", -np.inf, **power),
        "qmax_mvar": buses.values("qmax", np.inf, **power),
        "priority": buses.values("priority", 1.0),
        "x_coord": buses.values("x_coord", np.nan),
        "y_coord": buses.values("y_coord", np.nan),
    }


def _branch_fields(table: Columns, kv_from: Floats, kv_to: Floats, base: float) -> dict[str, Any]:
    """Ohms and siemens are referred to the voltage of the `to` bus."""
    table.need("r", "R (ohm)")
    table.need("x", "X (ohm)")
    ohms = kv_to**2 / base
    siemens = dict.fromkeys(("s", "us"), np.divide(1, ohms, out=np.zeros_like(ohms), where=ohms > 0))
    r, tap = table.values("r", None, ohm=ohms), table.values("tap", 0.0)
    shift, charging = table.values("shift", 0.0), 0.5j * table.values("b", 0.0, **siemens)

    def shunt(end: str) -> NDArray[np.complex128]:
        return table.values(f"g_{end}", 0.0, **siemens) + 1j * table.values(f"b_{end}", 0.0, **siemens)

    def limit(key: str, kv: Floats) -> Floats:
        amps = np.divide(base, np.sqrt(3) * kv, out=np.zeros_like(kv), where=kv > 0)
        values = table.values(key, np.inf, a=amps, ka=amps, kva=base, mva=base)
        table.refuse(key, values < 0, "a rating cannot be negative")
        return np.where(values == 0, np.inf, values)

    ids: list[Id] = table.ids("branch", unique=True) if "branch" in table else list(range(1, len(table) + 1))
    transformer = ~np.isin(tap, (0, 1)) | (shift != 0) | ((kv_from != kv_to) & (kv_from * kv_to > 0))
    transformer = table.flags("transformer", False) if "transformer" in table else transformer
    table.refuse("r", (r < 0) & ~transformer, "a line's resistance cannot be negative")
    rating = limit("rating", kv_to)
    return {
        "branch_ids": tuple(ids),
        "branch_names": table.texts("name"),
        "r_pu": r,
        "x_pu": table.values("x", None, ohm=ohms),
        "y_from_pu": shunt("from") + charging,
        "y_to_pu": shunt("to") + charging,
        "y_open_from_pu": shunt("open_from"),
        "y_open_to_pu": shunt("open_to"),
        "tap": np.where(tap == 0, 1.0, tap),
        "shift_deg": shift,
        "imax_from_pu": np.minimum(rating, limit("imax_from", kv_from)),
        "imax_to_pu": np.minimum(rating, limit("imax_to", kv_to)),
        "is_transformer": transformer,
        "switchable": table.flags("switchable", True) if "switchable" in table else ~transformer,
        "closed": _closed(table),
        "switches": _switches(table, ids),
    }


def _closed(table: Columns) -> Mask:
    """A state column rules over a tie column, and that over a heading such as "Tie lines"."""
    if "closed" in table:
        return table.flags("closed", True)
    return ~table.flags("open", False) if "open" in table else np.array(table.table.rows) < table.first_tie


def _switches(table: Columns, ids: list[Id]) -> tuple[tuple[Switch, ...], ...]:
    devices = []
    for row, (text, name) in enumerate(zip(table.texts("switches"), table.texts("name"), strict=True)):
        try:
            pairs = json.loads(text).items() if text else [(ids[row], name)]
        except (ValueError, AttributeError, RecursionError):
            raise table.fault(row, "switches", 'write ids and names like {"S1": "North gate"}') from None
        devices.append(tuple(Switch(plain_id(device), str(label)) for device, label in pairs))
    return tuple(devices)
