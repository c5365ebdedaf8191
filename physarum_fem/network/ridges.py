"""The ridges of a conductance, as a graph of mesh edges.

Tubes with a width overlap long before they join, so slices of their flux would misplace the
junctions. Their ridges are a maximum spanning tree of the vertices, and the further edges that
close a loop round a deep valley (Dey, Wang and Wang, "Graph reconstruction by discrete Morse
theory"). Kirchhoff's law on that graph gives the fluxes.
"""

import itertools
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.sparse.linalg import splu

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, unique_rows
from physarum_fem.continuum.discretisation import MeshDiscretisation
from physarum_fem.network.tubes import Tubes, attach

# A loop counts if the valley within it falls below this share of the loop's lowest point.
VALLEY = 0.2
# A path is smoothed over this share of the width, within which it hardly bends, or over one mesh
# edge if that is more. No point moves by more than an edge.
SMOOTHING = 0.25


class Relief(NamedTuple):
    """Some cells, with their vertices numbered from zero. `sites` are the Dirac sources'."""

    points: FloatArray
    cells: IntArray
    heights: FloatArray
    sites: IntArray


class Landscape:
    """Brings the `live` cells to rank 0, where `relief` is set. All methods are collective.

    `sites` numbers the places of the Dirac sources.
    """

    def __init__(
        self, inner: MeshDiscretisation, conductance: FloatArray, live: BoolArray, sites: IntArray
    ) -> None:
        space, found, domain = inner.space, inner.supply.points.location, inner.space.domain
        self._space, self._live, vertices = space, live, domain.rows[0][domain.vertices]
        nearest = vertices[found.cells, found.coordinates.argmax(axis=1)]
        columns = vertices[live], domain.corners[live], conductance[live], space.volumes[live]
        self.relief: Relief | None = None
        if (parts := domain.comm.gather((*columns, sites[found.points], nearest))) is None:
            return
        cells, corners, values, volumes, sources, nearest = map(
            np.concatenate, zip(*parts, strict=True)
        )
        numbers, first, self._flat = np.unique(cells.ravel(), True, True)
        weights = np.repeat(volumes, cells.shape[1])
        heights = np.bincount(self._flat, weights * np.repeat(values, cells.shape[1]))
        sites = np.zeros(sites.max(initial=-1) + 1, dtype=np.int64)
        np.maximum.at(sites, sources, np.searchsorted(numbers, nearest))
        points = corners.reshape(-1, 3)[first]
        heights /= np.bincount(self._flat, weights)
        self.relief = Relief(points, self._flat.reshape(cells.shape), heights, sites)

    def inflow(self, at_facets: FloatArray) -> FloatArray | None:
        """On rank 0, an inflow at the facets as one at the vertices."""
        space = self._space
        shares = space.at_cells(at_facets / space.cells_at_facet) / space.domain.dimension
        parts = space.domain.comm.gather((shares.sum(axis=0) - shares).T[self._live])
        return None if parts is None else np.bincount(self._flat, np.concatenate(parts).ravel())


class Ridges:
    """The spanning tree and the loops of a relief, with the vertices at the `ends` of each edge."""

    def __init__(self, relief: Relief) -> None:
        self._relief, heights, count = relief, relief.heights, len(relief.points)
        edges = _faces(relief.cells, 2)
        # From the highest edge to the lowest, and among equals the steepest way up.
        low, high = np.sort(heights[edges], axis=1).T
        edges = edges[np.lexsort((-high, -low))]
        places = tuple(edges.T.astype(np.int32))
        ranks = csr_array((np.arange(1.0, len(edges) + 1), places), (count, count))
        in_tree = np.zeros(len(edges), dtype=bool)
        in_tree[minimum_spanning_tree(ranks).data.astype(int) - 1] = True
        triangles = _faces(relief.cells, 3)
        sides = [ranks[triangles[:, a], triangles[:, b]] for a, b in ((0, 1), (0, 2), (1, 2))]
        loops = _loops(np.column_stack(sides).astype(int) - 1, in_tree, heights[edges].min(axis=1))
        self.ends = edges[np.concatenate([np.flatnonzero(in_tree), loops])]

        signs = np.tile([1.0, -1.0], len(self.ends))
        incidence = csr_array((signs, self.ends.ravel(), np.arange(0, len(signs) + 1, 2)))
        incidence.resize(len(self.ends), count)
        lengths = np.linalg.norm(incidence @ relief.points, axis=1)
        # Only the loops need true conductances, and those lie far above this floor.
        conductances = np.maximum(heights[self.ends].mean(axis=1), 1e-7 * heights.max()) / lengths
        self._ohm = diags_array(conductances) @ incidence
        laplacian = incidence.T @ self._ohm
        labels, order = connected_components(laplacian)[1], np.argsort(-heights)
        grounds = np.zeros(count)
        grounds[order[np.unique(labels[order], return_index=True)[1]]] = conductances.max()
        self._factor = splu((laplacian + diags_array(grounds)).tocsc())

    def fluxes(self, inflow: FloatArray) -> FloatArray:
        """The flux along each edge, given the inflow at each vertex."""
        return self._ohm @ self._factor.solve(inflow)

    def tubes(
        self, fluxes: FloatArray, least: float, places: FloatArray, rates: FloatArray
    ) -> Tubes:
        """The edges that carry at least so much, in the form that `simplified` takes."""
        points, sites, kept = self._relief.points, self._relief.sites, np.abs(fluxes) >= least
        graph: Tubes = nx.MultiGraph()
        for node in np.union1d(self.ends[kept], sites[rates != 0]).tolist():
            graph.add_node(node, position=points[node], rate=None, width=0.0)
        for site in np.flatnonzero(rates).tolist():
            attach(graph, int(sites[site]), places[site], rates[site])
        for ends, flux in zip(self.ends[kept].tolist(), fluxes[kept].tolist(), strict=True):
            graph.add_edge(*ends, tail=ends[0], flux=flux, path=points[ends])
        return graph


def smoothed(path: FloatArray, width: float) -> FloatArray:
    """A path along mesh edges without its zigzag."""
    steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
    spread = max(SMOOTHING * width / (steps.mean() or width), 1.0)
    reach = min(len(path) - 1, int(4 * spread))
    extended = np.pad(path, ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
    shift = gaussian_filter1d(extended, spread, axis=0, radius=reach)[reach:-reach] - path
    most = np.concatenate([[0], (steps[1:] + steps[:-1]) / 2, [0]])
    shift *= np.minimum(1, most / (np.linalg.norm(shift, axis=1) + 1e-300))[:, None]
    return path + shift


def _faces(cells: IntArray, corners: int) -> IntArray:
    """The distinct edges or triangles of the cells, each with its vertices in order."""
    choices = list(itertools.combinations(range(cells.shape[1]), corners))
    rows = np.sort(cells, axis=1)[:, choices].reshape(-1, corners)
    return rows[unique_rows(rows)[0]]


def _loops(triangles: IntArray, in_tree: BoolArray, heights: FloatArray) -> IntArray:
    """The edges whose loops persist as the level falls, by the usual reduction of columns.

    Edges are numbered from the highest to the lowest, and a triangle is its three edges.
    """
    columns: dict[int, set[int]] = {}
    filled_at, outside = np.zeros(len(heights)), (~in_tree).tolist()
    for sides in triangles[np.argsort(triangles.max(axis=1), kind="stable")].tolist():
        column = {side for side in sides if outside[side]}
        while column and (youngest := max(column)) in columns:
            column ^= columns[youngest]
        if column:
            columns[youngest], filled_at[youngest] = column, heights[max(sides)]
    return np.flatnonzero(~in_tree & (filled_at < VALLEY * heights))
