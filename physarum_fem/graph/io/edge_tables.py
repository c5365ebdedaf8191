"""The columns of a table of edges, and the reader of a table of nodes."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, warn_about_input
from physarum_fem.graph.io.raw_edges import EDGE_DATA_PURPOSES, RawEdges
from physarum_fem.inputs.geo.maps import DEGREES, look_like_degrees
from physarum_fem.inputs.tables.columns import Table
from physarum_fem.inputs.tables.reader import (
    PLACE_ALIASES,
    UNSTATED,
    Layout,
    coordinate_columns,
    coordinates,
    open_table,
)

# What other programs call the columns `source` and `target`.
EDGE_END_ALIASES = {
    "init_node": "source",
    "term_node": "target",
    "from": "source",
    "to": "target",
    "u": "source",
    "v": "target",
    "tail": "source",
    "head": "target",
    "from_node": "source",
    "to_node": "target",
    "from_node_id": "source",
    "to_node_id": "target",
    "from_id": "source",
    "to_id": "target",
    "node1": "source",
    "node2": "target",
    "station1": "source",
    "station2": "target",
}
# More pairs of such headings, for tables only. The lines of a map have their own ends, so there a
# property such as `start` or `source_id` is likely to mean something else.
TABLE_END_HEADINGS = [
    ("node1_id", "node2_id"),
    ("node_id1", "node_id2"),
    ("node_a", "node_b"),
    ("vertex1", "vertex2"),
    ("source_id", "target_id"),
    ("source_node", "target_node"),
    ("source_node_id", "target_node_id"),
    ("source_vertex", "target_vertex"),
    ("start_node", "end_node"),
    ("start_node_id", "end_node_id"),
    ("start_id", "end_id"),
    ("end_nodes1", "end_nodes2"),
    ("node_id_src", "node_id_dst"),
    ("src", "dst"),
    ("start", "end"),
]
# What other programs call the mean radius of a vessel. The first heading is Voreen's.
RADIUS_ALIASES = dict.fromkeys(
    ("avg_radius_avg", "avg_radius", "radius_avg", "mean_radius"), "radius"
)
# What other programs call the column `node`.
NODE_COLUMN_ALIASES = dict.fromkeys(
    ("node_id", "id", "name", "node_name", "vertex_id", "vertex"), "node"
)
# The columns of a table of edges. Each reader adds the columns that it cannot do without.
EDGE_TABLE_LAYOUT = Layout(
    [],
    {"length": "measure the edges by {}"} | EDGE_DATA_PURPOSES,
    EDGE_END_ALIASES | RADIUS_ALIASES,
    "a table in CSV, TNTP, GraphML, GEXF, GML, or lines in a .geojson or a mesh file",
)


class NodeTable(NamedTuple):
    """The contents of a table of nodes.

    Attributes:
        positions: the coordinates of each node, by name.
        system: the coordinate system of the positions, if it is known.
        aliases: a mapping from other names to the keys of `positions`.
    """

    positions: dict[Any, list[float]]
    system: str | None
    aliases: dict[str, Any]

    def added_to(self, raw_edges: RawEdges) -> RawEdges:
        """A raw edge list with these positions and aliases. The names 7 and "7" are one node."""
        names = {str(name): name for edge in raw_edges.edges for name in edge}
        positions = {names.get(str(node), node): point for node, point in self.positions.items()}
        aliases = {
            alias: names[str(node)] for alias, node in self.aliases.items() if str(node) in names
        }
        return replace(raw_edges, positions=positions, system=self.system, aliases=aliases)


def edge_table_layout(required: list[str]) -> Layout:
    """The layout of a table of edges that must have these columns."""
    aliases = dict(EDGE_TABLE_LAYOUT.aliases)
    for source, target in TABLE_END_HEADINGS:
        aliases |= {source: "source", target: "target"}
    return EDGE_TABLE_LAYOUT._replace(needs=[required], aliases=aliases)


def edge_numbers(table: Table) -> dict[str, FloatArray]:
    """The `length` and the other edge data that a table has, each with shape (rows,).

    A bad `radius` is refused later, and only by a problem that uses the radii.
    """
    keys = [key for key in ("length", *EDGE_DATA_PURPOSES) if key != "radius"]
    numbers = table.numbers((), keys)
    for name, values in numbers.items():
        # An edge of length zero is contracted later.
        is_invalid = values < 0 if name == "length" else values <= 0
        if is_invalid.any():
            row = int(is_invalid.argmax())
            raise InputError(
                f"{table.place(row)}: {name} is {values[row]:g}, but must be positive."
            )
    if table.has("radius"):
        try:
            # The other columns are read again, because all columns have the same decimal mark.
            numbers["radius"] = table.numbers((), keys, gaps=["radius"])["radius"]
        except InputError as error:
            reason = str(error)
            warn_about_input(f"the column 'radius' is not used. {reason[0].upper()}{reason[1:]}")
    return numbers


def read_nodes(source: Any, degrees: bool | None) -> NodeTable:
    """Read a table of nodes. `degrees` says whether its x and y are a longitude and a latitude.

    If `degrees` is None, the file says, or else the values do.
    """
    layout = Layout(coordinate_columns("node"), {}, PLACE_ALIASES | NODE_COLUMN_ALIASES)
    with open_table(source, layout, "nodes") as table:
        points, system, _ = coordinates(table)
        if degrees:
            system = DEGREES
        elif system == UNSTATED:
            system = DEGREES if degrees is None and look_like_degrees(points) else None
        # The points of a map need not all have names.
        names = table.cells("node") if table.word == "feature" else table.names("node")
        positions: dict[Any, list[float]] = {}
        for row, (node, point) in enumerate(zip(names, points.tolist(), strict=True)):
            if node != "" and positions.setdefault(node, point) != point:
                raise InputError(f"{table.place(row)} gives the node '{node}' a second position.")
        return NodeTable(positions, system, _aliases(table, names))


def _aliases(table: Table, nodes: list[Any]) -> dict[str, Any]:
    """The node for each entry of the column `name` that occurs only once."""
    if not table.has("name"):
        return {}
    aliases = [str(cell) for cell in table.cells("name")]
    counts = Counter(aliases)
    return {
        alias: node
        for alias, node in zip(aliases, nodes, strict=False)
        if alias != "" and node != "" and counts[alias] == 1
    }
