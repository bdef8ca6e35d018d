"""Finding the bus, branch and settings tables in a file, a workbook or a folder."""

import dataclasses
import re
from dataclasses import dataclass
from pathlib import Path

from radialis.errors import InputError, some
from radialis.instances.origin import with_origin
from radialis.instances.sheets import Cell, Sheet, Table, read_sheets
from radialis.instances.sheets.reading import TEXT_SUFFIXES
from radialis.instances.tables.columns import Columns, Options, find_header
from radialis.instances.tables.network import build_network
from radialis.instances.tables.vocabulary import BRANCH_COLUMNS, BUS_COLUMNS, FORMAT_VERSION
from radialis.instances.text import Text, option, read_bytes
from radialis.network import Network

_USUAL_NAMES = {"bus": ("buses", "bus", "nodes", "node"), "branch": ("branches", "branch", "lines", "line")}


@dataclass(frozen=True)
class TableFiles:
    """The origin of a network that was read from tables: the files, and where the states stand."""

    suffix: str  # "" for a folder
    files: dict[str, bytes]
    branch_table: str  # the name of its file, or of its sheet
    text: Text | None
    delimiter: str
    header_line: int
    lines: list[int]
    column: int  # beyond the table where it has no state column
    meaning: str  # of a 1 in that column: "closed", "open", or "" where there is none
    cells: list[Cell]
    closed: list[bool]


def table_files(folder: Path) -> list[Path]:
    try:
        found = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.") from None
    return [p for p in found if p.suffix.lower() in TEXT_SUFFIXES[:2] and not p.name.startswith((".", "~"))]


def read_folder(folder: Path, encoding: str | None, options: Options) -> Network:
    paths = table_files(folder)
    if not paths:
        raise InputError(f"The folder {folder} has no CSV files. It needs buses.csv and branches.csv.")
    sheets = [read_sheets(path, encoding)[0] for path in paths]
    net, branches, used = from_sheets(folder.resolve().name, sheets, options)
    files = {Path(sheet.label).name: read_bytes(Path(sheet.label)) for sheet in used}
    origin = _origin("", files, Path(branches.table.sheet.label).name, branches, net)
    return with_origin(net, origin, folder, *paths)


def read_file(path: Path, sheets: list[Sheet], options: Options) -> Network:
    net, branches, _ = from_sheets(path.stem, sheets, options)
    origin = _origin(
        path.suffix.lower(), {path.name: read_bytes(path)}, branches.table.sheet.name, branches, net
    )
    return with_origin(net, origin, path)


def from_sheets(name: str, sheets: list[Sheet], options: Options) -> tuple[Network, Columns, list[Sheet]]:
    """The network, its branch table, and the sheets that went into it."""
    settings = next((sheet for sheet in sheets if _settings_header(sheet) is not None), None)
    if settings is not None:
        name, options = _apply_settings(settings, name, options)
    rest = [sheet for sheet in sheets if sheet is not settings and sheet.rows]
    as_branches = [(s, k) for s in rest if (k := find_header(s, BRANCH_COLUMNS, {"from", "to"})) is not None]
    if not as_branches:
        seen = "; ".join(f"{sheet.label} starts with {some(sheet.rows[0], 6)[:100]}" for sheet in rest[:3])
        raise InputError(
            f"No branch table was found in {name}: it needs headers such as from, to, R (ohm), X (ohm). {seen}"
        )
    as_buses = [
        (sheet, k)
        for sheet in rest
        if all(sheet is not other for other, _ in as_branches)
        and (k := find_header(sheet, BUS_COLUMNS, {"bus"})) is not None
    ]
    branches = Columns(*_choose("branch", as_branches), BRANCH_COLUMNS, options)
    buses = Columns(*_choose("bus", as_buses), BUS_COLUMNS, options) if as_buses else None
    used = [table.table.sheet for table in (buses, branches) if table is not None]
    notes = [note for sheet in used if sheet.text for note in sheet.text.warnings]
    for sheet in rest:
        if all(sheet is not other for other in used):
            if sheet.name.lower() in _USUAL_NAMES["bus"] and buses is None:
                raise InputError(f"{sheet.label}: no header with a column 'bus' was found.")
            notes.append(f"{sheet.label} is not used: only one bus table and one branch table are read.")
    used += [settings] if settings else []
    return build_network(name, buses, branches, options, notes), branches, used


def _choose(kind: str, candidates: list[tuple[Sheet, int]]) -> tuple[Sheet, int]:
    usual = [pair for pair in candidates if pair[0].name.lower() in _USUAL_NAMES[kind]] or candidates
    if len(usual) > 1:
        labels = some(sheet.label for sheet, _ in usual)
        raise InputError(f"Which is the {kind} table: {labels}? Name only that one {_USUAL_NAMES[kind][0]!r}.")
    return usual[0]


def _settings_header(sheet: Sheet) -> int | None:
    rows = ([str(cell).lower() for cell in row] for row in sheet.rows[:10])
    return next((k for k, row in enumerate(rows) if row[:2] == ["key", "value"]), None)


def _apply_settings(sheet: Sheet, name: str, options: Options) -> tuple[str, Options]:
    table = Table(sheet, _settings_header(sheet) or 0, options.decimal)
    for row, key, value in zip(table.rows, table.cells(0), table.cells(1), strict=True):
        key, table.rows = re.sub(r"\W+", "_", str(key).lower()), [row]
        if key == "name" and value != "":
            name = str(value)
        elif key == "format_version":
            if table.numbers(1)[0] != FORMAT_VERSION:
                raise table.fault(0, 1, f"this radialis reads format_version {FORMAT_VERSION}, so upgrade it")
            options = dataclasses.replace(options, printed=False)
        elif key in ("base_mva", "base_kv"):
            number = float(table.numbers(1)[0])
            if number <= 0:
                raise table.fault(0, 1, f"{key} must be positive")
            if getattr(options, key) not in (None, number):
                raise table.fault(0, 1, f"{option(key)} says otherwise")
            options = dataclasses.replace(options, **{key: number})  # type: ignore[arg-type]
    return name, options


def _origin(suffix: str, files: dict[str, bytes], name: str, branches: Columns, net: Network) -> TableFiles:
    sheet = branches.table.sheet
    meaning = next((key for key in ("closed", "open") if key in branches), "")
    return TableFiles(
        suffix=suffix,
        files=files,
        branch_table=name,
        text=sheet.text,
        delimiter=sheet.delimiter,
        header_line=sheet.lines[branches.table.header],
        lines=[sheet.lines[row] for row in branches.table.rows],
        column=branches.found[meaning][0] if meaning else max(map(len, sheet.rows[branches.table.header :])),
        meaning=meaning,
        cells=branches.cells(meaning),
        closed=net.closed.tolist(),
    )
