"""The two stages between a reader and a `Graph`.

Every reader returns `RawEdges`, which is the edge list as its source states it. `CheckedEdges`
numbers the nodes, computes missing lengths, finds the tiny edges and gives the warnings. It then
provides the arguments of a `Graph`, in which the tiny edges are contracted.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from physarum_fem.base.arrays import BoolArray, FloatArray, in_space, lowest_connected_nodes
from physarum_fem.errors import InputError, counted, log_once, warn_about_input, with_place
from physarum_fem.graph.io.ambiguities import (
    direction_warnings,
    reverse_duplicates,
    similar_name_warnings,
)
from physarum_fem.inputs.converters import one_each
from physarum_fem.inputs.geo import maps
from physarum_fem.inputs.geo.systems import is_in_degrees, stated_chart, warn_about_distortion

# The data of edges that a problem may use beside the `length`. Each has a phrase for the warning on
# an unused column, which says what a column of this name would do.
EDGE_DATA_PURPOSES = {
    "cross_section": "scale the tubes' cross-sections by {}",
    "delta": "take {} as the rate of decay",
    "initial": "take {} as the first conductance",
    "radius": "use {} in a formula for initial or delta",
}
# An edge is tiny if its length is at most this fraction of the median length. It is a round value,
# far below the solvers' default tolerance, so that contracting the edge does not show in the power.
TINY_LENGTH_FRACTION = 1e-9
# An edge is also tiny if its length is at most this fraction of both 1 and the greatest length.
# This test still works if most edges are tiny, and so is their median. It is a round value.
VANISHING_LENGTH_FRACTION = 1e-30


@dataclass(frozen=True)
class RawEdges:
    """An edge list as a reader found it.

    Attributes:
        edges: the names of the tail and the head of each edge.
        data: the `length` and other edge data, each as one number or one for each edge. If the
            length is missing, it is computed from the positions.
        positions: the coordinates of each node, by name.
        nodes: names that come first in the numbering of the nodes. They need not have edges.
        rates: the sources at some nodes, by name.
        aliases: a mapping from other names to the names of nodes.
        directed: whether the source gives its edges directions.
        system: the coordinate system of the positions.
        keeps_degrees: do not project positions in degrees, because no length comes from them.
        zones: the nodes at which flow may enter or leave, but through which it may not pass.
        noun: what the source calls an item of `data`, for messages.
    """

    edges: list[tuple[Hashable, Hashable]]
    data: Mapping[str, ArrayLike]
    positions: Mapping[Any, Any] | None = None
    nodes: list[Hashable] = field(default_factory=list)
    rates: Mapping[Any, float] = field(default_factory=dict)
    aliases: Mapping[Any, Hashable] = field(default_factory=dict)
    directed: bool = False
    system: str | None = None
    keeps_degrees: bool = False
    zones: Collection[Hashable] = ()
    noun: str = "column"


def point_distances(first: FloatArray, second: FloatArray, system: str | None) -> FloatArray:
    """The distances between rows of points. For points in degrees, they are metres on the Earth."""
    if is_in_degrees(system):
        return maps.distances(first, second)
    return np.linalg.norm(second - first, axis=-1)


class CheckedEdges:
    """A raw edge list as arrays, from which variants of one graph can be built.

    Pickles of a `Graph` may hold an instance of this class, so its attributes must keep their
    names.

    Args:
        raw_edges: the edge list.
        merge_pairs: drop each edge that is the reverse of an earlier edge of the same length. This
            needs `checks_ambiguities`.
        checks_ambiguities: look for opposite edges and for similar names, and warn of them.

    Attributes:
        names: the name of each node.
        tails, heads: the indices of the ends of each edge.
        lengths: the length of each edge.
        tiny: whether each edge has a length of zero, or one that counts as zero.
        zones: whether each node is a zone.
        radii: what messages call the radii of the edges.
    """

    def __init__(
        self, raw_edges: RawEdges, merge_pairs: bool = False, checks_ambiguities: bool = False
    ) -> None:
        index = {name: number for number, name in enumerate(dict.fromkeys(raw_edges.nodes))}
        ends = [index.setdefault(end, len(index)) for edge in raw_edges.edges for end in edge]
        self.names = list(index)
        self.tails, self.heads = np.array(ends, dtype=np.int64).reshape(-1, 2).T
        edge_count = len(self.tails)
        self._rates = raw_edges.rates
        self._aliases = raw_edges.aliases
        self._data = {"cross_section": np.ones(edge_count)}
        for key, values in raw_edges.data.items():
            self._data[key] = one_each(f"the {key}s", values, edge_count, "edges")
        self.radii = with_place(f"the {raw_edges.noun} 'radius'")
        self._places, self._chart = self._locate_nodes(raw_edges)
        self.zones = np.zeros(len(self.names), dtype=bool)
        self.zones[[index[zone] for zone in raw_edges.zones]] = True
        self.lengths = self._data["length"]
        self.tiny = _is_tiny(self.lengths)
        self._merged = np.zeros(edge_count, dtype=bool)

        warnings = []
        if self.tiny.any():
            tiny_edges = counted(int(self.tiny.sum()), "edge")
            warnings.append(f"The ends of {tiny_edges} of no length were joined.")
        if checks_ambiguities:
            is_duplicate = reverse_duplicates(self.tails, self.heads, self.lengths)
            if merge_pairs:
                self._merged = is_duplicate
            pair_count = int(is_duplicate.sum())
            warnings += direction_warnings(raw_edges.directed, pair_count, edge_count, merge_pairs)
            warnings += similar_name_warnings(self.names)
        for warning in warnings:
            log_once(MPI.COMM_WORLD, warning)

    def graph_arguments(
        self, keeps_tiny: bool, closed_zones: BoolArray
    ) -> tuple[dict[str, Any], BoolArray]:
        """The arguments of a `Graph` without the tiny edges.

        The ends of a tiny edge become one node, unless one of them is a closed zone.

        Args:
            keeps_tiny: remove only the edges whose length is exactly zero.
            closed_zones: whether each node is closed to the flow.

        Returns:
            The arguments by name, and whether each edge of that graph ends at a closed zone.
        """
        names = self.names
        is_closed = closed_zones[self.tails] | closed_zones[self.heads]
        is_removed = self.lengths == 0 if keeps_tiny else self.tiny
        is_contracted = is_removed & ~is_closed
        is_kept = ~is_removed & ~self._merged

        merged_into = lowest_connected_nodes(
            len(names), self.tails[is_contracted], self.heads[is_contracted]
        )
        kept_nodes, new_index = np.unique(merged_into, return_inverse=True)
        merged_nodes = np.flatnonzero(merged_into != np.arange(len(names)))
        new_names = {names[node]: names[merged_into[node]] for node in merged_nodes}
        rates: dict[Any, Any] = {}
        for node, rate in self._rates.items():
            name = new_names.get(node, node)
            rates[name] = float(rates[name]) + float(rate) if name in rates else rate
        aliases = {alias: new_names.get(node, node) for alias, node in self._aliases.items()}

        data = {key: values[is_kept] for key, values in self._data.items()}
        arguments = {
            "nodes": [names[node] for node in kept_nodes.tolist()],
            "tails": new_index[self.tails[is_kept]],
            "heads": new_index[self.heads[is_kept]],
            "lengths": data.pop("length"),
            "cross_sections": data.pop("cross_section"),
            "positions": None if self._places is None else self._places[kept_nodes],
            "edge_data": data,
            "rates": rates,
            "aliases": aliases | new_names,
            "chart": self._chart,
        }
        return arguments, is_closed[is_kept]

    def _locate_nodes(self, raw_edges: RawEdges) -> tuple[FloatArray | None, maps.Chart | None]:
        """The positions, with shape (nodes, 3), and their chart. Missing lengths are filled in."""
        if raw_edges.positions is None or not self.names:
            self._data.setdefault("length", np.zeros(0))
            return None, None
        points = _points_in_order(raw_edges.positions, self.names)
        system = raw_edges.system
        chart = stated_chart(system)
        if is_in_degrees(system) and raw_edges.keeps_degrees:
            warn_about_input(
                "the lengths are the graph's own. Formulas and pictures see its degrees."
            )
        elif chart is not None and chart.system == maps.DEGREES:
            chart = replace(chart, centre=maps.chart_around(points).centre)
            warn_about_input(maps.projection_warning(chart, points, is_area=False))
        if "length" not in self._data:
            self._data["length"] = point_distances(points[self.tails], points[self.heads], system)
            warn_about_distortion(system, points)
        if chart is not None:
            points = chart.to_plane(points)
        return points, chart


def _points_in_order(positions: Mapping[Any, Any], names: list[Hashable]) -> FloatArray:
    """The positions of the named nodes, with shape (nodes, 3)."""
    for name in names:
        if name not in positions:
            raise InputError(f"the node '{name}' has no position among the nodes.")
    rows = [positions[name] for name in names]
    if len({len(row) for row in rows}) > 1:
        raise InputError("all positions must have the same number of coordinates.")
    return in_space(np.array(rows, dtype=float))


def _is_tiny(lengths: FloatArray) -> BoolArray:
    """Whether each length counts as zero."""
    threshold = VANISHING_LENGTH_FRACTION * min(lengths.max(initial=0.0), 1.0)
    is_positive = lengths > 0
    if is_positive.any():
        # The lengths are scaled first, because the median of huge numbers could overflow.
        relative_threshold = np.median(TINY_LENGTH_FRACTION * lengths[is_positive])
        # A median of 1 / TINY_LENGTH_FRACTION or more is taken for a length that forbids a route.
        # The ordinary edges are not tiny beside it.
        if relative_threshold < 1:
            threshold = max(relative_threshold, threshold)
    return (lengths >= 0) & (lengths <= threshold)
