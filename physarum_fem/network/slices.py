"""A discrete Reeb graph of the distance along the tubes.

1. Dijkstra's algorithm gives each cell's distance from the sources, or from the sinks if the
   strongest terminal is a sink.
2. The distance is divided into intervals of equal length. A *slice* is a connected component of the
   cells in one interval. The cells of a Dirac source are a slice of their own.
3. Each slice becomes a node, at the centroid of its cells weighted by the flux norm.
4. The flows through the facets between two slices are summed to give the flux of an edge, so the
   graph inherits Kirchhoff's law from the cells.
"""

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from physarum_fem.base.arrays import FloatArray, IntArray, unique_rows
from physarum_fem.network.cell_graph import CellGraph
from physarum_fem.network.tubes import TubeGraph

# The thickness of a slice, in cell diameters. It is a round value. A much thinner slice would not
# hold the whole cross-section of a tube, and a thicker one would merge junctions that lie close.
SLICE_THICKNESS_CELLS = 2.5
# Inflows within this relative distance of the largest count as equally strong, so that the error of
# the solver does not choose between a source and an equal sink. It is a round value.
EQUAL_INFLOW_TOLERANCE = 1e-3
# A cell of a distributed source is an origin of the distance if its inflow exceeds this fraction of
# the largest inflow. It is a round value. Near zero, the far tail of a density would be an origin.
ORIGIN_INFLOW_FRACTION = 0.1


def slice_graph(cells: CellGraph, thickness: float, dimension: int) -> TubeGraph:
    """The tube graph of the slices of a given thickness, in a domain of a given dimension."""
    slice_of_cell = _slices(cells, thickness)
    centres, extents = _centres_and_extents(cells, slice_of_cell, dimension)
    graph: TubeGraph = nx.MultiGraph()
    for node, rate in enumerate(np.bincount(slice_of_cell, cells.rates).tolist()):
        source_rate = rate if rate != 0 else None
        graph.add_node(node, position=centres[node], rate=source_rate, extent=extents[node])

    # Each edge runs from the slice with the lower index to the slice with the higher index.
    link_ends = slice_of_cell[np.column_stack([cells.tails, cells.heads])]
    first_link, edge_of_link = unique_rows(np.sort(link_ends, axis=1))
    orientations = np.sign(link_ends[:, 1] - link_ends[:, 0])
    fluxes = np.bincount(edge_of_link, cells.link_rates * orientations)
    edge_ends = np.sort(link_ends[first_link])
    for (tail, head), flux in zip(edge_ends.tolist(), fluxes.tolist(), strict=True):
        if tail != head:
            graph.add_edge(tail, head, tail=tail, flux=flux, path=centres[[tail, head]])
    return graph


def origin_nodes(cells: CellGraph) -> IntArray:
    """The nodes from which the distance is measured. Reversing the flow does not change them."""
    is_source = cells.rates != 0
    inflows = np.where(is_source, cells.rates, cells.inflows)
    is_strongest = np.abs(inflows) >= (1 - EQUAL_INFLOW_TOLERANCE) * np.abs(inflows).max()
    strongest = np.argmax(is_strongest * cells.flux_integrals)
    inflows = inflows * np.sign(inflows[strongest])
    thresholds = np.where(is_source, 0, ORIGIN_INFLOW_FRACTION * inflows.max())
    return np.flatnonzero(inflows > thresholds)


def _slices(cells: CellGraph, thickness: float) -> IntArray:
    """The index of the slice that each node of the cell graph belongs to."""
    link_lengths = np.linalg.norm(cells.centres[cells.tails] - cells.centres[cells.heads], axis=1)
    distances = dijkstra(
        cells.adjacency(link_lengths), directed=False, indices=origin_nodes(cells), min_only=True
    )
    # Cells that no origin reaches get the interval -1, and each Dirac source a lower one.
    intervals = np.nan_to_num(distances / thickness, posinf=-1).astype(int)
    sources = np.flatnonzero(cells.rates != 0)
    intervals[sources] = -2 - sources
    is_within_interval = intervals[cells.tails] == intervals[cells.heads]
    links_within = cells.adjacency(is_within_interval.astype(float))
    links_within.eliminate_zeros()
    return connected_components(links_within, directed=False)[1]


def _centres_and_extents(
    cells: CellGraph, slice_of_cell: IntArray, dimension: int
) -> tuple[FloatArray, FloatArray]:
    """The centre (slices, 3) of each slice, and its width (slices,) across the tube."""
    # The small constant gives a centre to a slice without any flux.
    weights = cells.flux_integrals + 1e-12 * cells.flux_integrals.max()
    slice_weights = np.bincount(slice_of_cell, weights)
    centres = np.column_stack(
        [np.bincount(slice_of_cell, weights * x) / slice_weights for x in cells.centres.T]
    )
    is_source = cells.rates != 0
    centres[slice_of_cell[is_source]] = cells.centres[is_source]
    squared_distances = ((cells.centres - centres[slice_of_cell]) ** 2).sum(axis=1)
    second_moments = np.bincount(slice_of_cell, weights * squared_distances)
    # A uniform distribution of width w has the variance w^2 / 12 along each transverse axis.
    transverse_axes = max(dimension - 1, 1)
    return centres, np.sqrt(12 * second_moments / slice_weights / transverse_axes)
