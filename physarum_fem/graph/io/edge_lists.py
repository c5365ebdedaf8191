"""`read_graph`, which chooses the reader for a file or a table, and the writer of edge lists."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.printable import NOT_IN_TEXT, replacement_names
from physarum_fem.errors import InputError, located
from physarum_fem.graph.graph import Graph, graph_of_checked_edges
from physarum_fem.graph.io.attributes import raw_edges_of
from physarum_fem.graph.io.edge_tables import NodeTable, edge_numbers, edge_table_layout, read_nodes
from physarum_fem.graph.io.mesh_lines import is_mesh_file, raw_edges_of_mesh_file
from physarum_fem.graph.io.raw_edges import CheckedEdges, RawEdges
from physarum_fem.inputs.converters import FilePath, file_path, is_path, refusal
from physarum_fem.inputs.foreign import is_geojson
from physarum_fem.inputs.geo.maps import DEGREES
from physarum_fem.inputs.tables.delimited import write_table
from physarum_fem.inputs.tables.reader import garbage_collector_paused, is_table, open_table
from physarum_fem.inputs.validation import validated

# The function of `xml_formats` for each suffix. The functions are given by name, because that
# module loads NetworkX and so is imported only when it is needed.
NETWORKX_READER_NAMES = {
    ".graphml": "read_graphml",
    ".xml": "read_graphml",
    ".gexf": "read_gexf",
    ".gml": "read_gml",
}


def _as_file_or_table(name: str, value: Any) -> Any:
    """The converter for the arguments `path` and `nodes` of `read_graph`."""
    if is_path(value):
        return file_path(name, value)
    if not is_table(value):
        raise refusal(name, "a file or a table", value)
    return value


@validated(path=_as_file_or_table, nodes=_as_file_or_table)
def read_graph(
    path: FilePath | Any,
    *,
    nodes: FilePath | Any | None = None,
    merge_pairs: bool = False,
    degrees: bool | None = None,
) -> Graph:
    """Read a graph from a table of edges, or from a file of edges or lines.

    A table has the columns `source`, `target` and `length`. The edges may also have
    `cross_section`, `delta`, `initial` and `radius`. The directions of the edges are ignored.

    Args:
        path: a table, as a file, a DataFrame or a dict of columns. Or a file in GraphML, GEXF, GML
            or TNTP. Or a GeoJSON file or a mesh file of lines.
        nodes: for a table or GeoJSON, a second table with the positions of the nodes. It has the
            columns `node`, `x`, `y` and perhaps `z`, or else `node`, `lon` and `lat`. The positions
            stand in for a missing `length`.
        merge_pairs: make one tube of two opposite edges of the same length, such as the two
            directions of a street.
        degrees: whether x and y are a longitude and a latitude. By default the file says.

    Returns:
        The graph. Its lengths are in the unit of the file, or in metres if they were computed from
        longitudes and latitudes.

    Raises:
        InputError: the file cannot be read, or its edges are not valid.

    Example:
        >>> import physarum_fem as pf
        >>> edges = {"source": ["a", "b"], "target": ["b", "c"]}
        >>> nodes = {"node": ["a", "b", "c"], "x": [0, 3, 3], "y": [0, 4, 6]}
        >>> pf.graph.read_graph(edges, nodes=nodes).lengths.tolist()
        [5.0, 2.0]
    """
    node_table = None if nodes is None else read_nodes(nodes, degrees)
    if not is_path(path):
        return graph_of_table(path, "the table of edges", node_table, merge_pairs)
    path = Path(path)
    with garbage_collector_paused(), located(path.name):
        if (raw_edges := _raw_edges_of_file(path, node_table, degrees)) is not None:
            return _checked_graph(raw_edges, merge_pairs)
    if degrees and node_table is None:
        raise InputError("degrees applies to positions, but no nodes give any.")
    return graph_of_table(path, "path", node_table, merge_pairs)


def _raw_edges_of_file(
    path: Path, nodes: NodeTable | None, degrees: bool | None
) -> RawEdges | None:
    """The raw edge list in a file, or None if the file must be read as a table."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    reader_name = NETWORKX_READER_NAMES.get(suffix)
    is_mesh = is_mesh_file(path)
    if nodes is not None and (reader_name is not None or is_mesh):
        raise InputError(
            "it holds its own nodes, so it takes no table of nodes. Give them x and y in the file."
        )
    if reader_name is not None:
        from physarum_fem.graph.io import xml_formats

        read = getattr(xml_formats, reader_name)
        return raw_edges_of(read(path), "length", degrees)
    if is_mesh:
        return raw_edges_of_mesh_file(path, DEGREES if degrees else None)
    if is_geojson(path):
        from physarum_fem.graph.io.roads import raw_edges_of_geojson

        return raw_edges_of_geojson(path, nodes, degrees)
    return None


def graph_of_table(
    source: Any, name: str, nodes: NodeTable | None = None, merge_pairs: bool = False
) -> Graph:
    """The graph of a table of edges. Messages call the table `name`, unless it is a file."""
    required = ["source", "target", "length"] if nodes is None else ["source", "target"]
    with open_table(source, edge_table_layout(required), name) as table:
        numbers = edge_numbers(table)
        if "length" not in numbers and (nodes is None or table.has("weight")):
            # Without positions, this call raises the table's own error on the missing column.
            table.numbers(["length"] if nodes is None else [])
            raise InputError("it has a weight but no length. Call it `length` or remove it.")
        edges = list(zip(table.names("source"), table.names("target"), strict=True))
        raw_edges = RawEdges(edges, numbers)
        if nodes is not None:
            raw_edges = nodes.added_to(raw_edges)
        # Only a TNTP file has metadata.
        if table.metadata is not None:
            zones = _tntp_zones(edges, table.metadata.get("FIRST THRU NODE", 1))
            raw_edges = replace(raw_edges, directed=True, zones=zones)
        return _checked_graph(raw_edges, merge_pairs)


def _tntp_zones(edges: list[tuple[Any, Any]], first_thru_node: float) -> list[str]:
    """The zones of a TNTP network, which are the nodes numbered below its FIRST THRU NODE."""
    if first_thru_node <= 1:
        return []
    names = {name for edge in edges for name in edge}
    return [name for name in names if name.isdecimal() and 0 < int(name) < first_thru_node]


def _checked_graph(raw_edges: RawEdges, merge_pairs: bool) -> Graph:
    return graph_of_checked_edges(CheckedEdges(raw_edges, merge_pairs, checks_ambiguities=True))


def write_edges(file: TextIO, graph: Graph, fields: Mapping[str, FloatArray]) -> None:
    """Write an edge list that `read_graph` can read, with further columns of shape (edges,).

    A NaN becomes an empty cell.
    """
    columns = {"length": graph.lengths, **fields}
    if (graph.cross_sections != 1).any():
        columns["cross_section"] = graph.cross_sections
    if "radius" in graph.edge_data:
        columns["radius"] = graph.edge_data["radius"]
    numbers = np.column_stack(list(columns.values()))
    cells = np.where(np.isnan(numbers), "", numbers.astype(object)).tolist()
    replaced = replacement_names(map(str, graph.nodes), NOT_IN_TEXT)
    ends = ([replaced.get(name, name) for name in map(str, edge)] for edge in graph.edges)
    rows = ([*names, *row] for names, row in zip(ends, cells, strict=True))
    write_table(file, ["source", "target", *columns], rows)
