"""The raw edge list of a NetworkX graph, from the attributes of its nodes and edges."""

import re
from collections import defaultdict
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import (
    InputError,
    counted,
    lacking_count_text,
    suggestion,
    warn_about_input,
)
from physarum_fem.graph.io.raw_edges import (
    EDGE_DATA_PURPOSES,
    RawEdges,
    point_distances,
)
from physarum_fem.inputs.geo.maps import DEGREES
from physarum_fem.inputs.geo.systems import named_system, warn_about_distortion
from physarum_fem.inputs.tables.columns import warn_about_unused

if TYPE_CHECKING:
    import networkx as nx

type NodeAttributes = Mapping[Any, Mapping[str, Any]]

# No warning says that these attributes are unused. They only name an edge, or they are results
# that this package wrote.
IGNORED_EDGE_ATTRIBUTES = {
    "id",
    "key",
    "tail",
    "networkx_key",
    "conductance",
    "flux",
    "flux_rms",
    "width",
    "cost",
    "persistence",
}
# The names, in lower case, under which nodes may have a longitude and a latitude.
LONGITUDE_LATITUDE_ATTRIBUTES = (
    ("lon", "lat"),
    ("lng", "lat"),
    ("long", "lat"),
    ("longitude", "latitude"),
)


def raw_edges_of(graph: "nx.Graph[Any]", length: str, degrees: bool | None = None) -> RawEdges:
    """The raw edge list of a NetworkX graph.

    Args:
        graph: the graph.
        length: the attribute that holds the length of an edge.
        degrees: whether x and y are a longitude and a latitude. By default the graph's `crs` says.
    """
    edges = list(graph.edges(data=True))
    node_defaults = graph.graph.get("node_default", {})
    edge_defaults = graph.graph.get("edge_default", {})
    nodes = {node: node_defaults | attributes for node, attributes in graph.nodes(data=True)}
    positions, system = _positions_and_system(nodes, graph.graph.get("crs"), degrees)
    data = _EdgeAttributes(edges, edge_defaults, length, positions, system).data()

    if positions is None:
        _warn_of_missing_positions(nodes, bool(degrees))
    else:
        _warn_of_missing_heights(nodes)
    has_lengths = length in edge_defaults or all(length in attributes for *_, attributes in edges)
    if positions and not has_lengths:
        warn_about_distortion(system, np.array(list(positions.values())))
    rates = {node: values["rate"] for node, values in nodes.items() if values.get("rate")}
    return RawEdges(
        edges=[edge[:2] for edge in edges],
        data=data,
        positions=positions,
        nodes=list(nodes),
        rates=rates,
        aliases=_aliases(nodes),
        directed=graph.is_directed(),
        system=system,
        keeps_degrees=has_lengths and not degrees and _positions(nodes) is not None,
        noun="attribute",
    )


class _EdgeAttributes(NamedTuple):
    """The edges of a NetworkX graph with their attributes, and what may stand in for a missing one.

    Attributes:
        edges: the tail, the head and the attributes of each edge.
        defaults: the value of an attribute on the edges that lack it.
        length: the attribute that holds the length.
        positions, system: the positions of the nodes, and their coordinate system.
    """

    edges: list[tuple[Any, Any, Any]]
    defaults: dict[str, Any]
    length: str
    positions: dict[Any, list[float]] | None
    system: str | None

    def data(self) -> dict[str, FloatArray]:
        """The `data` of a raw edge list. A warning names the other attributes that are numbers."""
        examples = {key: value for *_, edge in self.edges for key, value in edge.items()}
        examples |= self.defaults
        data = {"length": self._lengths(), "cross_section": self._cross_sections()}
        for key in ("delta", "initial"):
            if key in examples:
                data[key] = self._column(key)
        if "radius" in examples:
            # A bad radius is refused later, and only by a problem that uses the radii.
            radii = [edge.get("radius", self.defaults.get("radius")) for *_, edge in self.edges]
            data["radius"] = np.array([float(r) if _is_number(r) else np.nan for r in radii])

        known = {*IGNORED_EDGE_ATTRIBUTES, *data, self.length}
        unused = [
            str(key) for key, value in examples.items() if key not in known and _is_number(value)
        ]
        purposes = {key: text for key, text in EDGE_DATA_PURPOSES.items() if key not in examples}
        warn_about_unused("attribute", unused, purposes)
        return data

    def _column(self, key: str) -> FloatArray:
        """An attribute that must be a number on every edge, with shape (edges,)."""
        return self._numbers(key, self._stated(key))

    def _lengths(self) -> FloatArray:
        """The lengths. The distance between the ends stands in for one that is missing."""
        values = self._stated(self.length)
        lacking = [edge for edge, value in enumerate(values) if value is None]
        # A weight might be meant as the length, so the positions must not replace it.
        if not self.positions or any("weight" in self.edges[edge][2] for edge in lacking):
            return self._numbers(self.length, values)
        for edge in lacking:
            ends = [np.array(self.positions[end]) for end in self.edges[edge][:2]]
            values[edge] = point_distances(ends[0], ends[1], self.system)
        lengths = self._numbers(self.length, values)
        # A graph that has only positions states no lengths, and so contradicts nothing.
        if len(lacking) < len(values) or self.length != "length":
            self._warn_of_lack(self.length, lacking, "as long as the distance between its ends")
        return lengths

    def _cross_sections(self) -> FloatArray:
        """The cross-sections. One stands in for a cross-section that is missing."""
        values = self._stated("cross_section")
        lacking = [edge for edge, value in enumerate(values) if value is None]
        if len(lacking) < len(values):
            self._warn_of_lack("cross_section", lacking, "given the cross-section 1")
        return self._numbers("cross_section", [1.0 if each is None else each for each in values])

    def _stated(self, key: str) -> list[Any]:
        """The value of an attribute on each edge, or None."""
        default = self.defaults.get(key)
        return [attributes.get(key, default) for *_, attributes in self.edges]

    def _numbers(self, key: str, values: list[Any]) -> FloatArray:
        numbers = [_as_float(value) for value in values]
        if None in numbers:
            raise InputError(self._missing_message(key, numbers))
        return np.array(numbers, dtype=float)

    def _warn_of_lack(self, key: str, lacking: list[int], substitute: str) -> None:
        if not lacking:
            return
        if len(lacking) == len(self.edges):
            names = {name for *_, attributes in self.edges for name in attributes}
            finding = f"none of the {counted(len(lacking), 'edge')} has the attribute '{key}'"
            hint = suggestion(key, sorted(map(str, names)))
        else:
            tail, head, _ = self.edges[lacking[0]]
            finding = (
                f"the attribute '{key}' is missing on {len(lacking)} of the {len(self.edges)} "
                f"edges, such as {tail} - {head}"
            )
            hint = ""
        warn_about_input(f"{finding}. Each edge without it is {substitute}.{hint}")

    def _missing_message(self, key: str, numbers: list[float | None]) -> str:
        lacking = [edge for edge, number in zip(self.edges, numbers, strict=True) if number is None]
        weighted = [edge for edge in lacking if key == self.length and "weight" in edge[2]]
        tail, head, attributes = (weighted or lacking)[0]
        message = f"the edge {tail} - {head} has no number '{key}'."
        if attributes:
            message += f" It has: {', '.join(map(str, attributes))}."
        if key == self.length:
            message += (
                " Rename its weight." if weighted else " Give it one, or give the nodes x and y."
            )
        return message + lacking_count_text(len(lacking), len(numbers), "edge")


def _as_float(value: Any) -> float | None:
    """The number that a value or its text stands for, or None."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _is_number(value: object) -> bool:
    """Whether a value is a real number but no Boolean, or the text of a number without a sign."""
    if isinstance(value, str):
        return re.fullmatch(r"(\d+\.?|\.\d)\d*([eE][+-]?\d+)?", value) is not None
    return isinstance(value, Real) and not isinstance(value, bool)


def _aliases(nodes: NodeAttributes) -> dict[str, Any]:
    """The node for each `name` or `label` that only one node has.

    igraph and Gephi keep the name of a node in such an attribute, apart from its id.
    """
    nodes_by_name = defaultdict(set)
    for node, attributes in nodes.items():
        for key in attributes.keys() & {"name", "label"}:
            nodes_by_name[str(attributes[key])].add(node)
    return {name: found.pop() for name, found in nodes_by_name.items() if len(found) == 1}


def _positions_and_system(
    nodes: NodeAttributes, crs: object, degrees: bool | None
) -> tuple[dict[Any, list[float]] | None, str | None]:
    """The position of each node and the coordinate system. Each is None if it is unknown."""
    positions = _positions(nodes)
    if positions:
        if degrees is not None or not crs:
            return positions, DEGREES if degrees else None
        in_plane = np.array([position[:2] for position in positions.values()])
        return positions, named_system(str(crs), in_plane)

    lower_case = {
        node: {str(key).lower(): value for key, value in attributes.items()}
        for node, attributes in nodes.items()
    }
    for longitude, latitude in LONGITUDE_LATITUDE_ATTRIBUTES:
        renamed = {
            node: {"x": attributes.get(longitude), "y": attributes.get(latitude)}
            for node, attributes in lower_case.items()
        }
        positions = _positions(renamed)
        if positions:
            return positions, DEGREES
    return None, None


def _warn_of_missing_positions(nodes: NodeAttributes, in_degrees: bool) -> None:
    """Warn if only some nodes have a position, or if none has the degrees that were announced."""
    lacking = [node for node, attributes in nodes.items() if not _positions({node: attributes})]
    if 0 < len(lacking) < len(nodes):
        warn_about_input(
            f"the position is missing on {len(lacking)} of the {len(nodes)} nodes, such as "
            f"'{lacking[0]}'. So the positions of the others are not used."
        )
    elif in_degrees:
        warn_about_input("degrees applies to positions, but no node has one.")


def _warn_of_missing_heights(nodes: NodeAttributes) -> None:
    """Warn if some nodes lack the attribute z, while others lie above or below zero."""
    lacking = [node for node, values in nodes.items() if "x" in values and "z" not in values]
    if lacking and any(_as_float(values.get("z")) for values in nodes.values()):
        warn_about_input(
            f"the attribute 'z' is missing on {len(lacking)} of the {len(nodes)} nodes, such as "
            f"'{lacking[0]}'. Each node without it lies at z = 0."
        )


def _positions(nodes: NodeAttributes) -> dict[Any, list[float]] | None:
    """The position of each node, or None unless all nodes have one."""
    try:
        return {node: _position(attributes) for node, attributes in nodes.items()}
    except (AttributeError, KeyError, TypeError, ValueError):
        return None


def _position(attributes: Mapping[str, Any]) -> list[float]:
    """The `pos` of a node, or its `x`, `y` and `z`, which GEXF and GML nest in other keys."""
    if "x" not in attributes:
        attributes = attributes.get("viz", {}).get("position", attributes)
    if "x" not in attributes:
        attributes = attributes.get("graphics", attributes)
    position = [float(coordinate) for coordinate in attributes.get("pos", ())]
    if position:
        return position
    return [float(attributes["x"]), float(attributes["y"]), float(attributes.get("z", 0))]
