"""Plain MATLAB matrices, such as `linedata` and `busdata`, read as tables."""

import re

import numpy as np

from radialis.errors import InputError, some
from radialis.instances.matpower.values import Matrix, Unknown
from radialis.instances.matpower.workspace import StateColumn, Workspace, described
from radialis.instances.tables.columns import Options
from radialis.instances.tables.mapping import folded, parse_columns
from radialis.instances.tables.reader import from_matrices
from radialis.instances.text import option
from radialis.network import Network

_USUAL_NAMES = ("line|branch", "bus|node|load")


def tables_of(space: Workspace) -> dict[str, Matrix]:
    """The matrices that could be a bus or a branch table."""
    found = {name: m for name, m in space.numbers().items() if min(m.shape) > 1 and np.ptp(m) != 0}
    return {name: m for name, m in found.items() if space.is_data(name)} or found


def way_forward(space: Workspace) -> str:
    """What the file holds, and how to have it read."""
    tables, numbers, hint = tables_of(space), space.numbers(), ""
    lines, buses = ([name for name in tables if re.search(words, name, re.I)] for words in _USUAL_NAMES)
    if lines:  # the example goes by the widest table, so leave out those that would mislead it
        buses = [name for name in buses if name not in lines][:1]
        tables = {name: tables[name] for name in lines + buses}
        if buses and tables[buses[0]].shape[1] >= tables[lines[0]].shape[1]:
            hint = f' Add the loads after a semicolon, as in "{buses[0]}: bus,load_kw,load_kvar".'
            del tables[buses[0]]
    rest = [described(name, m) for name, m in numbers.items() if name not in tables and space.is_data(name)]
    others = f" It {'also ' * bool(tables)}holds {some(rest, 12)}." * bool(rest)
    others += "".join(f" {note}" for note in _unread(space))
    if not tables:
        return others + (
            " Join vectors into matrices, as in lines = [from(:) to(:) r(:) x(:)], and name their columns "
            f"with {option('columns')}."
        ) * any(m.size > 1 and space.is_data(name) for name, m in numbers.items())
    try:
        from_matrices(space.path, tables, Options())
    except InputError as error:
        return f" {error}{hint}{others}"
    return others


def read_matrices(space: Workspace, options: Options) -> tuple[Network, list[StateColumn]]:
    """The network, and where its states stand. That list is empty unless every branch has a state."""
    numbers = space.numbers()
    asked = {folded(group.table) for group in parse_columns(options.columns)}
    tables = {name: m for name, m in numbers.items() if folded(name) in asked}
    if asked - set(map(folded, tables)):
        tables = tables_of(space) | tables
    padding = {name: ~m.any(axis=1, keepdims=True) for name, m in tables.items()}
    tables = {name: np.where(padding[name], np.nan, m) for name, m in tables.items()}
    try:
        net, states = from_matrices(space.path, tables, options)
    except InputError as error:
        raise InputError(" ".join([str(error), *_unread(space)])) from None
    notes = [*net.warnings, *_unread(space), *(note for name in tables for note in _changes(space, name))]
    notes += [
        f"Row {some(np.flatnonzero(rows) + 1)} of {name} holds only zeros, and is passed over."
        for name, rows in padding.items()
        if rows.any()
    ]
    used = set(tables).union(*(space.script.inputs.get(name, ()) for name in tables) if space.script else ())
    if rest := [described(k, m) for k, m in numbers.items() if k not in used and space.is_data(k)]:
        notes.append(f"These variables of {space.path.name} are not used: {some(rest, 20)}.")
    places, done = [], 0
    for table in states:
        rows = np.full(net.n_branches, -1)
        rows[done : done + len(table.lines)] = np.array(table.lines) - 1
        done += len(table.lines)
        if table.meaning and not table.yes:
            closed = int(table.meaning == "closed")
            places.append(StateColumn(table.sheet.name, table.column, rows, closed, 1 - closed))
    return net.replace(warnings=tuple(notes)), places if len(places) == len(states) else []


def _unread(space: Workspace) -> list[str]:
    if (script := space.script) is None:
        return []
    notes = [
        f"On line {script.line(value.at)}, {value}."
        for name, value in space.variables.items()
        if isinstance(value, Unknown) and value.before is None and name in script.typed
    ]
    return notes[:5] + [f"The file is read only up to this point: {script.failure}"] * bool(script.failure)


def _changes(space: Workspace, name: str) -> list[str]:
    """The user names columns by the numbers as typed, so say where those are not what is read."""
    if (script := space.script) is None:
        return []
    value, notes = space.variables[name], []
    typed, now = script.typed.get(name), space.numbers()[name]
    if isinstance(value, Unknown):
        notes.append(f"{name} is read as it stands before line {script.line(value.at)}, which cannot be run.")
    if isinstance(typed, np.ndarray) and not np.array_equal(typed, now, equal_nan=True):
        row = int(np.argmax((typed != now).any(axis=1))) if typed.shape == now.shape else len(now) - 1
        notes.append(
            f"Statements change {name} after it is typed, and the columns' units apply to the result: "
            f"its row {row + 1} is read as {' '.join(f'{cell:g}' for cell in now[row, :15])}."
        )
    return notes
