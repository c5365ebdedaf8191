"""A Reeb graph of the distance along the tubes, whose slices cut through stretched cells.

A cell in a thin tube may be 100,000 times as long as it is wide. Slices of whole cells, as in the
module `slices`, would then be so thick that their path cut across every bend. Instead:

1. Dijkstra's algorithm gives the distance of each *vertex* from the origins, along the edges of the
   cells. Each cell spans the range of the distances of its vertices.
2. Levels of the distance are chosen on both sides of every vertex, since a tube can bend or branch
   only at a vertex. The levels cut each cell into *pieces*.
3. A *slice* is a connected component of the pieces between two levels, and becomes a node. A Dirac
   source is a slice of its own.
4. The flow through a facet is divided among the pieces beside it, in proportion to their ranges.
   Kirchhoff's law then gives the flow from each piece to the next piece of its cell.
5. These flows are summed to give the flux of an edge. Its path passes through the centroid of the
   cross-section between the two slices, weighted by the flow.
"""

import itertools
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from physarum_fem.base.arrays import FloatArray, IntArray, component_labels, unique_rows
from physarum_fem.network.cell_graph import CellGraph
from physarum_fem.network.polylines import douglas_peucker
from physarum_fem.network.slices import origin_nodes
from physarum_fem.network.tubes import TubeGraph, all_edges

# The levels are spaced more widely until there are at most this number. It is a round value that
# bounds the work. A bend then loses at most about 1e-4 of the length of the whole tube.
MAX_DISTANCE_LEVELS = 4000
# A path is straightened within this fraction of the width of the cells that it passes through. It
# is a round value. A much larger one cuts the corners, and a much smaller one keeps the zigzag.
PATH_TOLERANCE_WIDTHS = 0.25


class _Crossings(NamedTuple):
    """Flows from one piece to another, or from one slice to another.

    Attributes:
        tails, heads: where each flow comes from and where it goes, (crossings,).
        rates: the rate of each flow, (crossings,).
        points: the point at which it passes, (crossings, 3).
        widths: the width of the cells there, (crossings,).
    """

    tails: IntArray
    heads: IntArray
    rates: FloatArray
    points: FloatArray
    widths: FloatArray


class _CutCells:
    """The pieces into which the levels of the distance cut the nodes of a cell graph.

    Interval k lies between the levels k and k + 1. The pieces of one node are consecutive.

    Attributes:
        nodes: the node of the cell graph that each piece is a part of, (pieces,).
        intervals: the interval of each piece, (pieces,).
    """

    def __init__(self, cells: CellGraph) -> None:
        self._cells = cells
        self._distances = _corner_distances(cells)
        self._lows = self._distances.min(axis=1)
        self._highs = self._distances.max(axis=1)
        self._levels = _levels(self._distances, cells.widths.min())
        self._first_intervals = self._interval_of(self._lows)
        counts = self._interval_of(self._highs) - self._first_intervals + 1
        self._first_pieces = np.cumsum(counts) - counts
        self._last_pieces = self._first_pieces + counts - 1
        self.nodes, offsets = _consecutive_ranges(counts)
        self.intervals = self._first_intervals[self.nodes] + offsets

    def between_cells(self) -> _Crossings:
        """The flows through the facets. The facet of a link spans what both its cells span."""
        cells = self._cells
        lows = np.maximum(self._lows[cells.tails], self._lows[cells.heads])
        highs = np.maximum(np.minimum(self._highs[cells.tails], self._highs[cells.heads]), lows)
        first_intervals = self._interval_of(lows)
        links, offsets = _consecutive_ranges(self._interval_of(highs) - first_intervals + 1)
        intervals = first_intervals[links] + offsets
        tails = cells.tails[links]
        heads = cells.heads[links]
        return _Crossings(
            tails=self._piece_of(tails, intervals),
            heads=self._piece_of(heads, intervals),
            rates=cells.link_rates[links] * self._fractions(lows[links], highs[links], intervals),
            # Such a flow leaves its slice only at a Dirac source.
            points=cells.centres[np.where(cells.rates[tails] != 0, tails, heads)],
            widths=cells.widths[tails],
        )

    def within_cells(self, between_cells: _Crossings) -> _Crossings:
        """The flow from each piece to the next piece of its cell.

        If the flows through a cell's facets do not balance, the rest enters through the
        facet of the cell's first corners.
        """
        nodes = self.nodes
        gains = np.bincount(between_cells.heads, between_cells.rates, len(nodes))
        gains = gains - np.bincount(between_cells.tails, between_cells.rates, len(nodes))
        inlets = self._distances[:, :-1]
        fractions = self._fractions(
            inlets.min(axis=1)[nodes], inlets.max(axis=1)[nodes], self.intervals
        )
        # The gains of each cell now sum to zero, so one running sum serves all the cells.
        rates = np.cumsum(gains - np.bincount(nodes, gains)[nodes] * fractions)
        tails = np.flatnonzero(nodes[:-1] == nodes[1:])
        points = self._section_centres(nodes[tails], self._levels[self.intervals[tails] + 1])
        return _Crossings(tails, tails + 1, rates[tails], points, self._cells.widths[nodes[tails]])

    def _interval_of(self, distances: FloatArray) -> IntArray:
        return np.searchsorted(self._levels, distances, side="right") - 1

    def _piece_of(self, nodes: IntArray, intervals: IntArray) -> IntArray:
        """The piece of each node that lies in an interval, or that is nearest to it."""
        pieces = self._first_pieces[nodes] + intervals - self._first_intervals[nodes]
        return np.clip(pieces, self._first_pieces[nodes], self._last_pieces[nodes])

    def _fractions(self, lows: FloatArray, highs: FloatArray, intervals: IntArray) -> FloatArray:
        """The fraction of each range of distances that lies in an interval."""
        starts = np.maximum(lows, self._levels[intervals])
        ends = np.minimum(highs, self._levels[intervals + 1])
        # A range of length zero lies wholly in one interval.
        fractions = (self._interval_of(lows) == intervals).astype(float)
        return np.divide((ends - starts).clip(0), highs - lows, out=fractions, where=highs > lows)

    def _section_centres(self, nodes: IntArray, levels: FloatArray) -> FloatArray:
        """For each cell, the mean of the points at which a level crosses its edges, (cells, 3)."""
        heights = self._distances[nodes] - levels[:, None]
        weights = np.zeros_like(heights)
        for first, second in itertools.permutations(range(heights.shape[1]), 2):
            rows = np.flatnonzero((heights[:, first] < 0) & (heights[:, second] >= 0))
            along = heights[rows, first] / (heights[rows, first] - heights[rows, second])
            weights[rows, first] += 1 - along
            weights[rows, second] += along
        weights /= weights.sum(axis=1, keepdims=True)
        return np.einsum("nv,nvx->nx", weights, self._cells.corners[nodes])


class LevelSlices:
    """The slices of a cell graph, and the cross-sections between them."""

    def __init__(self, cells: CellGraph) -> None:
        pieces = _CutCells(cells)
        between_cells = pieces.between_cells()
        within_cells = pieces.within_cells(between_cells)
        is_source = cells.rates[pieces.nodes] != 0
        is_joined = ~(is_source[between_cells.tails] | is_source[between_cells.heads])
        self._count, slice_of_piece = component_labels(
            len(pieces.nodes), between_cells.tails[is_joined], between_cells.heads[is_joined]
        )
        crossings = map(np.concatenate, zip(between_cells, within_cells, strict=True))
        self._sections = _summed_by_section(_Crossings._make(crossings), slice_of_piece)
        self._sources = cells.subgraph(cells.rates != 0)
        self._source_slices = slice_of_piece[is_source]

    def graph(self) -> TubeGraph:
        """The tube graph, with a node for each slice and an edge for each cross-section."""
        tails, heads, fluxes, points, _ = self._sections
        slices = np.concatenate([tails, heads])
        positions = _means(slices, np.tile(fluxes, 2), np.tile(points, (2, 1)), self._count)
        positions[self._source_slices] = self._sources.centres
        rate_of = dict(zip(self._source_slices.tolist(), self._sources.rates.tolist(), strict=True))

        graph: TubeGraph = nx.MultiGraph()
        for node in np.union1d(slices, self._source_slices).tolist():
            graph.add_node(node, position=positions[node], rate=rate_of.get(node), extent=0.0)
        paths = np.stack([positions[tails], points, positions[heads]], axis=1)
        edges = zip(tails.tolist(), heads.tolist(), fluxes.tolist(), paths, strict=True)
        for tail, head, flux, path in edges:
            graph.add_edge(tail, head, tail=tail, flux=flux, path=path)
        return graph

    def straighten(self, graph: TubeGraph) -> None:
        """Remove the zigzag of the mesh from the paths of the graph, once that is simplified.

        Each edge also gets the attribute `cell_widths`, with a value for each point of its path.
        """
        tree = KDTree(self._sections.points)
        for edge in all_edges(graph):
            cell_widths = self._sections.widths[tree.query(edge["path"])[1]]
            is_kept = douglas_peucker(edge["path"], PATH_TOLERANCE_WIDTHS * cell_widths)
            edge.update(path=edge["path"][is_kept], cell_widths=cell_widths[is_kept])


def _consecutive_ranges(counts: IntArray) -> tuple[IntArray, IntArray]:
    """Each pair (i, j) with 0 <= j < counts[i], as the array of all i and the array of all j."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def _corner_distances(cells: CellGraph) -> FloatArray:
    """The distance of each corner of each node from the origins, (nodes, corners)."""
    _, first_corners, vertices = np.unique(cells.vertices, return_index=True, return_inverse=True)
    points = cells.corners.reshape(-1, 3)[first_corners]
    corner_pairs = list(itertools.combinations(range(vertices.shape[1]), 2))
    edges = np.sort(vertices[:, corner_pairs].reshape(-1, 2), axis=1)
    tails, heads = edges[unique_rows(edges)[0]].T
    lengths = np.linalg.norm(points[tails] - points[heads], axis=1)
    adjacency = csr_array((lengths, (tails, heads)), shape=(len(points), len(points)))
    origins = np.unique(vertices[origin_nodes(cells), :-1])
    distances = dijkstra(adjacency, directed=False, indices=origins, min_only=True)
    # A component that no origin reaches becomes a single slice.
    return np.nan_to_num(distances, posinf=0.0)[vertices]


def _levels(distances: FloatArray, spacing: float) -> FloatArray:
    """The multiples of the spacing that are next below and next above any of the distances.

    The spacing is doubled until there are few enough levels.
    """
    distances = np.unique(distances)
    while True:
        below = np.floor(distances / spacing)
        multiples = np.union1d(below, below + 1)
        if len(multiples) <= MAX_DISTANCE_LEVELS:
            # The outermost levels must enclose all the distances in spite of rounding.
            return np.concatenate([[-np.inf], spacing * multiples[1:-1], [np.inf]])
        spacing *= 2


def _summed_by_section(crossings: _Crossings, slice_of_piece: IntArray) -> _Crossings:
    """The net flow between each two neighbouring slices, at the centroid of its parts."""
    ends = slice_of_piece[np.column_stack([crossings.tails, crossings.heads])]
    is_between = ends[:, 0] != ends[:, 1]
    ends = ends[is_between]
    rates = crossings.rates[is_between] * np.sign(ends[:, 1] - ends[:, 0])
    ends.sort(axis=1)
    first_crossings, sections = unique_rows(ends)
    count = len(first_crossings)
    return _Crossings(
        tails=ends[first_crossings, 0],
        heads=ends[first_crossings, 1],
        rates=np.bincount(sections, rates),
        points=_means(sections, rates, crossings.points[is_between], count),
        widths=_means(sections, rates, crossings.widths[is_between, None], count)[:, 0],
    )


def _means(groups: IntArray, rates: FloatArray, rows: FloatArray, count: int) -> FloatArray:
    """The mean of each of `count` groups of rows, weighted by the magnitudes of the rates."""
    # The small constant gives a mean to a group without any flow.
    weights = np.abs(rates) + 1e-12 * np.abs(rates).max(initial=1e-200)
    weights /= np.bincount(groups, weights)[groups]
    return np.column_stack([np.bincount(groups, weights * x, count) for x in rows.T]).astype(float)
