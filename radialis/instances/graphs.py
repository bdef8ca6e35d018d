"""networkx graphs, whose attributes are named like the columns of the tables."""

import dataclasses
from functools import lru_cache
from typing import Any

import numpy as np

from radialis.errors import InputError
from radialis.instances.sheets import Sheet
from radialis.instances.tables.columns import Options
from radialis.instances.tables.reader import from_sheets
from radialis.instances.tables.vocabulary import BRANCH_COLUMNS, BUS_COLUMNS, recognise
from radialis.instances.tables.writer import branch_columns, bus_columns, table_rows
from radialis.network import Mask, Network

_FLAGS = ("source", "closed", "switchable", "transformer")


class _Attributes(Sheet):
    """Nodes or edges as rows. Messages name them by their buses."""

    def place(self, row: int) -> str:
        buses = self.rows[row][: 2 if self.name == "edge" else 1]
        return f"{self.label} {'-'.join(map(str, buses))}" if row else f"{self.label}s"


def build_graph(net: Network, closed: Mask) -> Any:
    import networkx as nx

    def records(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
        return [
            {k: bool(v) if k in _FLAGS else v for k, v in zip(columns, row, strict=True) if v not in (None, "")}
            for row in zip(*columns.values(), strict=True)
        ]

    graph = nx.MultiGraph(**dict(table_rows(net, closed)["network"][1:]))
    graph.add_nodes_from((node.pop("bus"), node) for node in records(bus_columns(net)))
    graph.add_edges_from((e["from"], e["to"], e["branch"], e) for e in records(branch_columns(net, closed)))
    return graph


def read_graph(graph: Any, options: Options) -> Network:
    if not graph.number_of_edges():
        raise InputError("The graph has no edges.")
    nodes = [{"bus": node, **_without(data, "node")} for node, data in graph.nodes(data=True)]
    edges = []
    for tail, head, data in graph.edges(data=True):
        if not graph.is_directed() and data.get("from") == head:  # a tap or a shunt belongs to one end
            tail, head = head, tail
        edges.append({"from": tail, "to": head, **_without(data, "edge")})
    for key in ("closed", "switchable"):  # an edge that does not say is closed, and may switch
        if any(key in edge for edge in edges):
            edges = [edge | {key: edge.get(key, True)} for edge in edges]
    if all(isinstance(edge.get("branch"), int) for edge in edges):
        edges.sort(key=lambda edge: edge["branch"])
    settings = [{"key": key, "value": value} for key, value in graph.graph.items()]
    sheets = [_sheet("node", nodes), _sheet("edge", edges), _sheet("setting", settings)]
    return from_sheets("graph", sheets, dataclasses.replace(options, printed=False))[0]


def _without(data: dict[Any, Any], kind: str) -> dict[Any, Any]:
    """The graph itself says which buses are meant, whatever the attributes are called."""
    return {name: value for name, value in data.items() if not _names_a_bus(name, kind)}


@lru_cache(maxsize=1024)
def _names_a_bus(attribute: Any, kind: str) -> bool:
    known = recognise(attribute, BUS_COLUMNS if kind == "node" else BRANCH_COLUMNS)
    return known is not None and known[0] in ("bus", "from", "to")


def _sheet(kind: str, records: list[dict[Any, Any]]) -> Sheet:
    def cell(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        return "" if value is None else value if isinstance(value, int | float) else str(value)

    headers = list(dict.fromkeys(key for record in records for key in record))
    sheet = _Attributes(kind, f"Graph {kind}")
    for row in (headers, *([record.get(key) for key in headers] for record in records)):
        sheet.add(0, [cell(value) for value in row])
    return sheet
