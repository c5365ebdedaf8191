"""The class `Graph`, which holds a graph as arrays, and its conversion to and from NetworkX."""

import itertools
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import KW_ONLY, asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, in_space
from physarum_fem.base.grids import Fields, Grid
from physarum_fem.errors import InputError, point_text, suggestion
from physarum_fem.graph.io.attributes import raw_edges_of
from physarum_fem.graph.io.raw_edges import CheckedEdges, RawEdges, point_distances
from physarum_fem.graph.layout import pivot_layout
from physarum_fem.inputs import converters
from physarum_fem.inputs.converters import array, mapped, node_name, node_names
from physarum_fem.inputs.geo.maps import Chart, in_range
from physarum_fem.inputs.rates import rate
from physarum_fem.inputs.validation import validated
from physarum_fem.plotting.display.notebook import Card, Shown

if TYPE_CHECKING:
    import networkx as nx

# The message on an unknown node lists at most this many nodes, so that it stays short.
MAX_LISTED_NODES = 8
# That message seeks a similar name among this many nodes, and as many aliases. It is a round value.
# With many more, the user would wait for the message.
MAX_SUGGESTED_NODE_CANDIDATES = 10_000


def _as_networkx(name: str, value: Any) -> Any:
    """The converter for a NetworkX graph."""
    if not converters.is_networkx(value):
        raise converters.refusal(name, "a NetworkX graph", value)
    return value


def _as_node_indices(name: str, value: Any) -> IntArray:
    """The converter for the tails or the heads of the edges."""
    values = array(name, value)
    if values.ndim != 1 or not (values % 1 == 0).all():
        raise converters.refusal(name, "the index of a node for each edge", value)
    return values.astype(np.int64)


def _as_node_pairs(name: str, value: Any) -> list[Any]:
    """The converter for edges that are given by the names of their ends."""
    rows = value.to_numpy(object) if converters.is_frame(value) else value
    if converters.is_list(rows) or isinstance(rows, Mapping):
        rows = [_as_sequence(row) for row in rows]
        if all(isinstance(row, Sequence) and len(row) == 2 for row in rows):
            return [node_name(f"each end of {name}", tuple(row)) for row in rows]
    raise converters.refusal(name, "pairs of the names of nodes", value)


def _as_sequence(row: Any) -> Any:
    """An array or a set as a sequence. Any other value is returned as it is."""
    if isinstance(row, np.ndarray):
        return row.tolist()
    if isinstance(row, Set):
        return tuple(row)
    return row


def _as_node_positions(name: str, value: Any) -> Any:
    """The converter for a point for each named node. A DataFrame has the names in its index."""
    if converters.is_frame(value):
        value = zip(value.index, converters.points(name, value), strict=True)
    return mapped(converters.point)(name, value)


@validated(
    nodes=node_names,
    tails=_as_node_indices,
    heads=_as_node_indices,
    lengths=array,
    cross_sections=array,
    positions=array,
    volumes=array,
    edge_data=mapped(array),
    rates=mapped(rate),
    aliases=mapped(node_name),
)
@dataclass(frozen=True, eq=False, repr=False)
class Graph(Shown):
    """Nodes joined by tubes. Edges may be parallel. A flux is positive from the tail to the head.

    Each argument becomes an attribute of the same name. Most graphs are easier to make with
    `from_edges`, `from_networkx` or `read_graph`.

    Args:
        nodes: the name of each node.
        tails, heads: the index in `nodes` of the two ends of each edge, with shape (edges,).
        lengths: the length L of each edge, with shape (edges,), in a unit of your choice.
        cross_sections: the factor w in Q = w D (p_tail - p_head) / L, with shape (edges,).
        positions: the coordinates of the nodes, if they are known, with shape (nodes, 3). Missing
            columns are filled with zeros.
        volumes: for a lattice, the area or the volume of the domain that each node stands for, with
            shape (nodes,). A source density needs them.
        edge_data: arrays with shape (edges,) that came with the edges, under the keys `delta`,
            `initial` and `radius`.
        rates: the sources that came with the nodes, by name, as volumes per time.
        aliases: a mapping from other names to the names in `nodes`.
        chart: where the graph lies on the Earth, if that is known.

    Raises:
        InputError: there are no edges, the shapes do not agree, or a length or a cross-section is
            not positive.

    Example:
        >>> import physarum_fem as pf
        >>> graph = pf.graph.Graph.from_edges([("a", "b"), ("b", "c")], [2.0, 3.0])
        >>> graph
        <Graph of 3 nodes and 2 edges>
        >>> graph.tails.tolist(), graph.heads.tolist()
        ([0, 1], [1, 2])
    """

    nodes: Sequence[Hashable]
    tails: IntArray
    heads: IntArray
    lengths: FloatArray
    cross_sections: FloatArray
    _: KW_ONLY
    positions: FloatArray | None = None
    volumes: FloatArray | None = None
    edge_data: Mapping[str, FloatArray] = field(default_factory=dict)
    rates: Mapping[Any, float] = field(default_factory=dict)
    aliases: Mapping[Any, Hashable] = field(default_factory=dict)
    chart: Chart | None = None

    def __post_init__(self) -> None:
        edge_count = len(self.tails)
        node_count = len(self.nodes)
        if edge_count == 0:
            raise InputError("the graph has no edges.")
        for name in ("tails", "heads"):
            ends = getattr(self, name)
            if len(ends) != edge_count or not 0 <= ends.min() <= ends.max() < node_count:
                raise InputError(
                    f"{name} must have an index among the {node_count} nodes for each of the "
                    f"{edge_count} edges."
                )
        # The dataclass is frozen, so the converted arrays are stored through `vars`.
        for name in ("lengths", "cross_sections"):
            vars(self)[name] = converters.one_each(name, getattr(self, name), edge_count, "edges")
        if self.positions is not None:
            if self.positions.shape not in [(node_count, axes) for axes in (1, 2, 3)]:
                raise InputError("positions must have a row of coordinates for each of the nodes.")
            vars(self)["positions"] = in_space(self.positions)
        if self.volumes is not None and self.volumes.shape != (node_count,):
            raise InputError("volumes must have a number for each of the nodes.")
        self.require_positive("length", self.lengths)
        self.require_positive("cross_section", self.cross_sections)

    @classmethod
    @validated(
        edges=_as_node_pairs,
        lengths=array,
        cross_sections=array,
        positions=_as_node_positions,
        nodes=node_names,
    )
    def from_edges(
        cls,
        edges: Iterable[tuple[Hashable, Hashable]],
        lengths: ArrayLike,
        *,
        cross_sections: ArrayLike = 1.0,
        positions: Mapping[Any, Sequence[float]] | None = None,
        nodes: Iterable[Hashable] = (),
    ) -> "Graph":
        """A graph from pairs of names.

        An edge of zero or tiny length is dropped. Its ends become one node, which has both names.

        Args:
            edges: the names of the tail and the head of each edge.
            lengths, cross_sections: one number for all edges, or one for each edge.
            positions: the coordinates of each node, by name.
            nodes: names that come first, in this order. The other nodes follow in the order in
                which they appear in `edges`.

        Returns:
            The graph, with its edges in the order of `edges`.
        """
        data = {"length": lengths, "cross_section": cross_sections}
        raw_edges = RawEdges(list(edges), data, positions, list(nodes))
        return graph_of_checked_edges(CheckedEdges(raw_edges), cls)

    @classmethod
    @validated(graph=_as_networkx)
    def from_networkx(
        cls, graph: "nx.Graph[Any]", *, length: str = "length", merge_pairs: bool = False
    ) -> "Graph":
        """A graph from any NetworkX graph. The directions of the edges are ignored.

        Args:
            graph: its edges may have the attributes `cross_section`, `delta`, `initial` and
                `radius`. Its nodes may have a `rate`, and a position. A position is given as `pos`,
                or as `x`, `y` and `z`, or as `lon` and `lat`.
            length: the attribute that holds the length of an edge. An edge without this attribute
                is as long as the distance between its ends. That gives a warning, unless the name
                is "length" and no edge has it.
            merge_pairs: as for `read_graph`.

        Returns:
            The graph, with its edges in the order of `graph.edges`.
        """
        checked = CheckedEdges(raw_edges_of(graph, length), merge_pairs, checks_ambiguities=True)
        return graph_of_checked_edges(checked, cls)

    @validated(edge_values=array)
    def to_networkx(self, **edge_values: FloatArray) -> "nx.MultiGraph[Any]":
        """This graph as a NetworkX multigraph.

        Args:
            edge_values: further attributes of the edges, each with shape (edges,).

        Returns:
            A multigraph in which the key of each edge is its index in this graph. The edges have
            `length`, `cross_section`, the `edge_data` and the `edge_values`. Their attribute `tail`
            names the end at which a positive flux enters. The nodes have `x`, `y` and `z` if their
            positions are known.
        """
        import networkx as nx

        graph: nx.MultiGraph[Any] = nx.MultiGraph()
        graph.add_nodes_from(self.nodes)
        if self.positions is not None:
            for axis, coordinates in zip("xyz", self.positions.T.tolist(), strict=True):
                nx.set_node_attributes(graph, dict(zip(self.nodes, coordinates, strict=True)), axis)
        arrays = {"length": self.lengths, "cross_section": self.cross_sections, **self.edge_data}
        for name, values in edge_values.items():
            arrays[name] = converters.one_each(name, values, len(self.tails), "edges")
        columns = {name: values.tolist() for name, values in arrays.items()}
        for edge, (tail, head) in enumerate(self.edges):
            attributes = {name: column[edge] for name, column in columns.items()}
            graph.add_edge(tail, head, edge, tail=tail, **attributes)
        return graph

    @property
    def edges(self) -> list[tuple[Hashable, Hashable]]:
        """The names of the tail and the head of each edge."""
        pairs = zip(self.tails.tolist(), self.heads.tolist(), strict=True)
        return [(self.nodes[tail], self.nodes[head]) for tail, head in pairs]

    def index(self, node: Hashable) -> int:
        """The index of a node in `nodes`.

        Args:
            node: the name of the node, or an alias. The number 7 and the name "7" find each other.

        Returns:
            The index, which is also the node's place in arrays such as a state's `pressure`.

        Raises:
            InputError: no node has this name.
        """
        name = node_name("node", node)
        if name in self._index:
            return self._index[name]
        text = str(node)
        if text in self._index:
            return self._index[text]
        if text.isdecimal() and int(text) in self._index:
            return self._index[int(text)]
        if (found := self._other_names.get(unicodedata.normalize("NFC", text))) is not None:
            return self._index[found[0]]
        raise InputError(f"the graph has no node '{node}'.{self._hint_for_unknown(node)}")

    @validated(point=converters.point)
    def nearest(self, point: Sequence[float]) -> Hashable:
        """The node that is nearest to a point.

        Args:
            point: its coordinates. On a graph in degrees, they are a longitude and a latitude.

        Returns:
            The name of the node.

        Raises:
            InputError: the nodes have no positions, or the point is further from every node than
                the ends of any edge are from each other.
        """
        positions = self.positions
        if positions is None:
            raise InputError("the graph's nodes have no positions, so name a node.")
        target = in_space(np.array([point], dtype=float))
        chart = self.chart
        system = None
        if chart is not None and in_range(target):
            target = chart.to_plane(target)
            system = None if chart.centre else chart.system
        distances = point_distances(positions, target, system)
        longest_edge = point_distances(positions[self.tails], positions[self.heads], system).max()
        if distances.min() <= longest_edge:
            return self.nodes[int(distances.argmin())]
        if chart is not None:
            positions = chart.to_degrees(positions)
        lower = point_text(positions.min(axis=0)[: len(point)])
        upper = point_text(positions.max(axis=0)[: len(point)])
        raise InputError(
            f"no node lies within an edge's span of {point_text(point)}. "
            f"The nodes lie between {lower} and {upper}, with x first."
        )

    @validated(values=array)
    def require_positive(self, name: str, values: FloatArray) -> None:
        """Check that some values on the edges are positive and finite.

        Args:
            name: what the message calls the values.
            values: one number for all edges, or an array with shape (edges,).

        Raises:
            InputError: a value is not positive and finite. The message names the first such edge.
        """
        values = converters.one_each("values", values, len(self.tails), "edges")
        is_valid = (values > 0) & np.isfinite(values)
        if not is_valid.all():
            edge = is_valid.argmin()
            tail = self.nodes[self.tails[edge]]
            head = self.nodes[self.heads[edge]]
            raise InputError(
                f"the edge {tail} - {head} has {name} {values[edge]:g}, but it must be positive."
            )

    @cached_property
    def layout(self) -> FloatArray:
        """The points at which pictures draw the nodes, with shape (nodes, 3).

        They are the `positions`, if there are any. Otherwise they are chosen so that their
        distances resemble the distances along the edges.
        """
        if self.positions is not None:
            return self.positions
        return pivot_layout(len(self.nodes), self.tails, self.heads, self.lengths)

    def __repr__(self) -> str:
        return f"<Graph of {len(self.nodes)} nodes and {len(self.tails)} edges>"

    def _card(self) -> Card:
        count = len(self.tails)
        length = float(self.lengths.sum())
        figures: dict[str, object] = {"nodes": len(self.nodes), "edges": count, "length": length}
        fields = Fields({"density": np.zeros(count)}, {})
        return Card(grid_of(self), fields, f"{count} edges", figures)

    def _hint_for_unknown(self, node: Hashable) -> str:
        """A sentence that suggests a similar name, or else lists the first nodes."""
        known = [
            *self.nodes[:MAX_SUGGESTED_NODE_CANDIDATES],
            *itertools.islice(self.aliases, MAX_SUGGESTED_NODE_CANDIDATES),
        ]
        similar = suggestion(node, known)
        if similar:
            return similar
        listed = [str(name) for name in self.nodes[:MAX_LISTED_NODES]]
        if len(self.nodes) > MAX_LISTED_NODES:
            listed.append("...")
        return f" Its nodes are {', '.join(listed)}."

    @cached_property
    def _index(self) -> dict[Hashable, int]:
        return {name: index for index, name in enumerate(self.nodes)}

    @cached_property
    def _other_names(self) -> dict[str, tuple[Hashable]]:
        """The node, in a tuple of one, for each name and alias in Unicode's normal form C."""
        names = {node: node for node in self.nodes if isinstance(node, str)} | dict(self.aliases)
        return {unicodedata.normalize("NFC", str(name)): (node,) for name, node in names.items()}


class GraphOrigin(NamedTuple):
    """What a graph was built from. `physarum_fem.graph.joining` builds variants of it from this.

    Pickles of a `Graph` hold instances of this class.

    Attributes:
        tidied: the checked edge list.
        shut: whether each node of the edge list is a zone that this graph has closed.
        closed: whether each edge of this graph ends at a closed zone.
    """

    tidied: CheckedEdges
    shut: BoolArray
    closed: BoolArray


# The name under which the pickles of the release a46a928 hold this class.
Origin = GraphOrigin


def graph_of_checked_edges(
    edges: CheckedEdges,
    graph_class: type[Graph] = Graph,
    keeps_tiny: bool = False,
    closed_zones: BoolArray | None = None,
) -> Graph:
    """The graph of a checked edge list.

    The graph keeps its `GraphOrigin` if a problem might need another variant of it. That is the
    case if the list has zones, or if tiny edges of positive length were contracted.

    Args:
        edges: the edge list.
        graph_class: `Graph` or a subclass.
        keeps_tiny: contract only the edges whose length is exactly zero.
        closed_zones: whether each node of the list is closed to the flow. By default none is.
    """
    if closed_zones is None:
        closed_zones = np.zeros_like(edges.zones)
    arguments, is_closed_edge = edges.graph_arguments(keeps_tiny, closed_zones)
    graph = graph_class(**arguments)
    vars(graph)["_radii"] = edges.radii
    has_contracted_lengths = not keeps_tiny and (edges.lengths[edges.tiny] > 0).any()
    if edges.zones.any() or has_contracted_lengths:
        vars(graph)["_origin"] = GraphOrigin(edges, closed_zones, is_closed_edge)
    return graph


def radii_name(graph: Graph) -> str:
    """What messages call the radii of a graph, with the name of the file that they came from."""
    return str(vars(graph).get("_radii", "The edges' radius"))


def with_cells(graph: Graph, cells: IntArray) -> Graph:
    """The same graph, which stores the simplices that fill its domain as indices of its nodes."""
    vars(graph)["_cells"] = cells
    return graph


def cells_of(graph: Graph) -> IntArray | None:
    """The simplices that `with_cells` stored with a graph, with shape (cells, corners), if any."""
    return vars(graph).get("_cells")


def origin_of(graph: Graph) -> GraphOrigin | None:
    """The origin that `graph_of_checked_edges` stored with a graph, if it stored one."""
    return vars(graph).get("_origin")


def grid_of(graph: Graph, markers: FloatArray | None = None) -> Grid:
    """A graph as a grid for files and pictures, with the nodes as points and the edges as cells.

    `markers` has a row x, y, z, rate for each source that a picture marks.
    """
    names = None if isinstance(graph.nodes, range) else [str(node) for node in graph.nodes]
    notes: dict[str, Any] = {"nodes": names}
    if graph.chart is not None:
        notes["chart"] = asdict(graph.chart)
    return Grid(
        points=graph.layout,
        point_rows=np.arange(len(graph.nodes)),
        cells=np.column_stack([graph.tails, graph.heads]),
        cell_rows=np.arange(len(graph.tails)),
        markers=np.empty((0, 4)) if markers is None else markers,
        labels={"length": graph.lengths, "cross_section": graph.cross_sections},
        notes=notes,
    )
