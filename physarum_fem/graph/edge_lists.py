"""Graphs from edge lists and GraphML, and their results as an edge list."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TextIO
from xml.etree.ElementTree import ParseError

import networkx as nx
import numpy as np

from physarum_fem.arrays import FloatArray
from physarum_fem.errors import InputError, located
from physarum_fem.graph.graph import EDGE_DATA, Graph
from physarum_fem.inputs.tables import read_table, write_table
from physarum_fem.inputs.text import check_readable


def read_graph(
    path: str | os.PathLike[str], *, nodes: str | os.PathLike[str] | None = None
) -> Graph:
    """A GraphML file, or a table with the columns `source`, `target` and `length`.

    Edges may also have `cross_section`, `delta` and `initial`. For a table, `nodes` names a second
    one that gives positions, with the columns `node`, `x`, `y` and perhaps `z`.
    """
    path = Path(path)
    if path.suffix.lower() in (".graphml", ".xml"):
        with located(path.name):
            if nodes is not None:
                raise InputError("GraphML holds its own nodes; give them x and y there.")
            return Graph.from_networkx(read_graphml(path))
    positions = None if nodes is None else _read_positions(Path(nodes))
    with located(path.name):
        table = read_table(path, ("source", "target", "length"), EDGE_DATA)
        numbers = table.numbers(("length", *EDGE_DATA))
        for name, values in numbers.items():
            if len(bad := np.flatnonzero(values <= 0)):
                line, value = table.lines[bad[0]], values[bad[0]]
                raise InputError(f"line {line}: {name} is {value:g}, but must be positive.")
        graph = Graph.from_edges(
            zip(table.names("source"), table.names("target"), strict=True),
            numbers.pop("length"),
            cross_sections=numbers.pop("cross_section", 1.0),
            positions=positions,
        )
    return replace(graph, edge_data=numbers)


def read_graphml(path: Path) -> "nx.Graph[str]":
    """The graph in a GraphML file."""
    check_readable(path)
    try:
        return nx.read_graphml(path, force_multigraph=True)
    except (ParseError, nx.NetworkXError, ValueError, KeyError) as error:
        raise InputError(f"it is not a whole GraphML file ({error}).") from None


def _read_positions(path: Path) -> dict[str, list[float]]:
    with located(path.name):
        table = read_table(path, ("node", "x", "y"), ("z",))
        places = np.column_stack(list(table.numbers("xyz").values())).tolist()
        return dict(zip(table.names("node"), places, strict=True))


def write_edges(file: TextIO, graph: Graph, conductance: FloatArray, flux: FloatArray) -> None:
    """An edge list that `read_graph` reads back, with a conductance and a flux."""
    columns = {"length": graph.lengths, "conductance": conductance, "flux": flux}
    if (graph.cross_sections != 1).any():
        columns["cross_section"] = graph.cross_sections
    rows = np.column_stack(list(columns.values())).tolist()
    named = (
        [str(tail), str(head), *row] for (tail, head), row in zip(graph.edges, rows, strict=True)
    )
    write_table(file, ["source", "target", *columns], named)
