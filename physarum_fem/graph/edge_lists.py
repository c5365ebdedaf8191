"""Graphs from edge lists and other files, and their results as an edge list."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, located
from physarum_fem.graph.draft import EDGE_DATA, Draft, tidied
from physarum_fem.graph.graph import Graph, finished
from physarum_fem.graph.xml_formats import read_gexf, read_graphml
from physarum_fem.inputs.tables import read_table, write_table

# What other programs call the columns of an edge list.
HEADINGS = {
    "init_node": "source",
    "term_node": "target",
    "from": "source",
    "to": "target",
    "u": "source",
    "v": "target",
}


def read_graph(
    path: str | os.PathLike[str],
    *,
    nodes: str | os.PathLike[str] | None = None,
    merge_pairs: bool = False,
) -> Graph:
    """A graph from GraphML, GEXF, TNTP, or a table of `source`, `target` and `length`.

    Edges may also have `cross_section`, `delta` and `initial`.

    Args:
        path: the file.
        nodes: for a table, a second one with the columns `node`, `x`, `y` and perhaps `z`. Those
            positions stand in for a missing `length`.
        merge_pairs: make one tube of two opposite edges of one length, as of a two-way street.
    """
    path = Path(path)
    if (suffix := path.suffix.lower()) in (".graphml", ".xml", ".gexf"):
        with located(path.name):
            if nodes is not None:
                raise InputError("it holds its own nodes; give them x and y there.")
            graph = read_gexf(path) if suffix == ".gexf" else read_graphml(path)
            return Graph.from_networkx(graph, merge_pairs=merge_pairs)
    positions = None if nodes is None else _read_positions(Path(nodes))
    with located(path.name):
        required = ("source", "target", *(["length"] if positions is None else []))
        table = read_table(path, required, ("length", "weight", *EDGE_DATA), HEADINGS)
        numbers = table.numbers(("length", *EDGE_DATA))
        if "length" not in numbers and "weight" in table.columns:
            raise InputError("it has a weight but no length. Call it `length` or remove it.")
        for name, values in numbers.items():
            if len(bad := np.flatnonzero(values < 0 if name == "length" else values <= 0)):
                line, value = table.lines[bad[0]], values[bad[0]]
                raise InputError(f"line {line}: {name} is {value:g}, but must be positive.")
        edges: Any = list(zip(table.names("source"), table.names("target"), strict=True))
        draft = Draft(edges, numbers, positions, directed=suffix == ".tntp")
        return finished(Graph, *tidied(draft, merge_pairs, spoken=True))


def _read_positions(path: Path) -> dict[str, list[float]]:
    with located(path.name):
        table = read_table(path, ("node", "x", "y"), ("z",))
        places = np.column_stack(list(table.numbers("xyz").values())).tolist()
        positions: dict[str, list[float]] = {}
        for line, node, place in zip(table.lines, table.names("node"), places, strict=True):
            if positions.setdefault(node, place) != place:
                raise InputError(f"line {line} gives the node '{node}' a second position.")
        return positions


def write_edges(file: TextIO, graph: Graph, fields: Mapping[str, FloatArray]) -> None:
    """An edge list that `read_graph` reads back, with some fields on the edges."""
    columns = {"length": graph.lengths, **fields}
    if (graph.cross_sections != 1).any():
        columns["cross_section"] = graph.cross_sections
    rows = np.column_stack(list(columns.values())).tolist()
    named = (
        [str(tail), str(head), *row] for (tail, head), row in zip(graph.edges, rows, strict=True)
    )
    write_table(file, ["source", "target", *columns], named)
