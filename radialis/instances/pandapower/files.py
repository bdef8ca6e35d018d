"""pandapower's JSON and Excel files."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

from radialis.errors import InputError, require, some
from radialis.instances.origin import origin_of, warn_of_loss
from radialis.instances.pandapower.equivalent import equivalent_net
from radialis.instances.pandapower.writer import Changes, PandapowerNet, wider_type
from radialis.instances.sheets import Sheet
from radialis.instances.sheets.editing import edit_workbook
from radialis.instances.sheets.reading import workbook_sheets
from radialis.instances.sheets.writing import frame_rows, workbook_bytes
from radialis.instances.text import Text, read_bytes, read_text
from radialis.network import Mask, Network

# pandapower imports and calls whatever a file names. Only its own classes and plain data may pass.
_TRUSTED = re.compile(
    r"pandapower(\.[A-Za-z]\w*)*:[A-Z]\w*|pandapower(\.auxiliary|\.network)?:pandapowerNet"
    r"|pandas(\.core\.\w+(\.\w+)?)?:(DataFrame|Series|\w*Index)|geopandas\.geodataframe:GeoDataFrame"
    r"|numpy:(array|bool_?|(u?int|float|complex)\d+)|builtins:(complex|tuple|set|frozenset)"
    r"|networkx:MultiGraph|shapely:\w+"
)


def _screened(node: Any, dropped: set[str]) -> Any:
    """A JSON value, and the JSON texts within it, with untrusted objects replaced by null."""
    if isinstance(node, list):
        return [_screened(item, dropped) for item in node]
    if isinstance(node, dict):
        if "_module" in node:
            kind, content = f"{node['_module']}:{node.get('_class')}", node.get("_object")
            is_path = (
                "pandas" in kind and isinstance(content, str) and not isinstance(json.loads(content), dict)
            )
            if is_path or not _TRUSTED.fullmatch(kind):
                dropped.add(kind.replace(":", "."))
                return None
        return {key: _screened(value, dropped) for key, value in node.items()}
    if isinstance(node, str) and node.lstrip()[:1] in ("{", "[", '"') and ("_module" in node or "\\u" in node):
        try:
            inner = json.loads(node)
        except ValueError:
            return node
        return json.dumps(_screened(inner, dropped))
    return node


def _loaded(path: Path, load: Any) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return load()
    except Exception as error:  # pandapower raises many kinds, UserWarning among them
        raise InputError(f"pandapower cannot read {path}: {error}") from None


def read_json(path: Path, encoding: str | None) -> Network:
    text = read_text(path, encoding)
    try:
        document = json.loads(text.content)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Is it truncated?"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} is nested too deeply, or has a number too long, to be a network.") from None
    if not isinstance(document, dict) or not (document.get("_class") == "pandapowerNet" or "bus" in document):
        raise InputError(f"{path} is not a pandapower net. JSON input must come from pandapower.to_json.")
    pp = require("pandapower", "pandapower")
    from radialis.instances.pandapower.reader import read_net

    dropped: set[str] = set()
    grid = _loaded(path, lambda: pp.from_json_string(json.dumps(_screened(document, dropped)), convert=True))
    if not isinstance(grid, pp.pandapowerNet):
        raise InputError(f"{path} is not a pandapower net.")
    net = read_net(grid, path.stem, path, text)
    notes = (f"Objects of type {some(sorted(dropped))} in {path.name} are not loaded.",) if dropped else ()
    return net.replace(warnings=(*net.warnings, *text.warnings, *notes))


def is_pandapower_workbook(sheets: list[Sheet]) -> bool:
    return {"bus", "parameters"} <= {sheet.name for sheet in sheets} and any(
        "vn_kv" in sheet.rows[0] for sheet in sheets if sheet.name == "bus" and sheet.rows
    )


def read_excel(path: Path, sheets: list[Sheet]) -> Network:
    pp = require("pandapower", "pandapower")
    from radialis.instances.pandapower.reader import read_net

    dropped: set[str] = set()
    _loaded(path, lambda: _screened([sheet.rows for sheet in sheets], dropped))
    if dropped:
        raise InputError(f"{path} holds objects of type {some(sorted(dropped))}, which are not safe to load.")
    return read_net(_loaded(path, lambda: pp.from_excel(str(path))), path.stem, path, read_bytes(path))


def build_net(net: Network, closed: Mask) -> Any:
    origin = origin_of(net, PandapowerNet)
    return origin.with_states(net, closed) if origin else equivalent_net(net, closed)


def json_bytes(net: Network, closed: Mask) -> bytes:
    origin = origin_of(net, PandapowerNet)
    if origin and isinstance(origin.file, Text):
        try:
            changes = origin.changes(net, closed)
            entries = origin.entries(changes) | _grown_tables(origin, net, closed)
            return origin.file.encode(_json_with_states(origin.file.content, changes, entries))
        except (KeyError, TypeError):
            warn_of_loss("The input has an old JSON layout, so it is saved in pandapower's present one.")
    return require("pandapower", "pandapower").to_json(build_net(net, closed)).encode()


def _grown_tables(origin: PandapowerNet, net: Network, closed: Mask) -> dict[str, Any]:
    """The tables that gain elements, as pandapower stores them."""
    if not origin.additions:
        return {}
    grid, to_json = origin.with_states(net, closed), require("pandapower", "pandapower").to_json
    return {table: json.loads(to_json(grid[table])) for table in dict(origin.additions)}


def _json_with_states(text: str, changes: Changes, entries: dict[str, Any]) -> str:
    """Edit the document itself, so that what was not loaded, and every digit, stays."""
    if not changes and not entries:
        return text
    document = json.loads(text)
    for (table, column), states in changes.items():
        stored = document["_object"][table]
        frame = json.loads(stored["_object"])
        rows = dict(zip(frame["index"], frame["data"], strict=True))
        position = {name: k for k, name in enumerate(frame["columns"])}[column]
        for index, state in states.items():
            rows[index][position] = state
        if kind := wider_type(stored.get("dtype", {}).get(column, "object"), states.values()):
            stored["dtype"][column] = kind
        stored["_object"] = json.dumps(frame, separators=(",", ":"))
    document["_object"].update(entries)
    return json.dumps(document, indent=2)


def excel_bytes(net: Network, closed: Mask, origin: PandapowerNet) -> bytes:
    sheets = {}
    if isinstance(origin.file, bytes):
        sheets = {sheet.name: sheet for sheet in workbook_sheets(origin.file, Path(net.name))}
    if sheets and (
        origin.additions or any(column not in sheets[table].rows[0] for table, column in origin.settings)
    ):
        warn_of_loss(
            "The settings need new rows or columns, so the workbook is saved anew in pandapower's layout."
        )
        sheets = {}
    if not sheets or not isinstance(origin.file, bytes):
        tables = require("pandapower.io_utils", "pandapower").to_dict_of_dfs(
            origin.with_states(net, closed), include_empty_tables=False
        )
        return workbook_bytes({name: _excel_rows(table) for name, table in tables.items()})
    edits: dict[str, dict[tuple[int, int], Any]] = {}
    changes = origin.changes(net, closed)
    for (table, column), states in changes.items():
        sheet = sheets[table]
        lines = {row[0]: line for row, line in zip(sheet.rows, sheet.lines, strict=True)}
        position = sheet.rows[0].index(column)
        edits.setdefault(table, {}).update({(lines[index], position): state for index, state in states.items()})
    for name, value in origin.entries(changes).items():
        sheet = sheets["parameters"]
        position = [*sheet.rows[0], name].index(name)
        edits[sheet.name] = {(sheet.lines[0], position): name, (sheet.lines[1], position): value}
    return edit_workbook(origin.file, edits)


def _excel_rows(table: Any) -> Any:
    """Lists, such as a group's members, are written the way pandas does it."""
    rows = frame_rows(table, index=True)
    return ([str(cell) if isinstance(cell, list | tuple) else cell for cell in row] for row in rows)
