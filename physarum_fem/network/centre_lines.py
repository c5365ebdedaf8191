"""The centre lines of tubes, found from ridges that zigzag along the edges of the mesh.

A ridge is resampled and smoothed. Each of its points then takes two mean-shift steps across the
path, towards the centroid of the conductance within one width of the point.

The same window measures how much the conductance looks like a tube. The *contrast* is the fraction
by which the window's variance across the path falls when it is weighted by the conductance. It is
zero where the conductance is uniform.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.geometry import nearest_points
from physarum_fem.base.identity import Identity
from physarum_fem.network.conductance_surface import ConductanceSurface
from physarum_fem.network.tubes import Edge, flux_magnitude, path_from, path_length

# Given an edge and some points, the distance in widths from each point to the nearest other edge.
type Clearance = Callable[[Edge, FloatArray], FloatArray]

# A path is resampled with this number of points per width. It is a round value, twice the three
# cells that a tube needs across its width.
POINTS_PER_WIDTH = 6
# The standard deviation of the Gaussian filter along a path, in points. It is a round value, a
# third of a width. Less smoothing leaves the zigzag of the mesh, and more cuts across bends.
PATH_SMOOTHING_POINTS = 2.0
# From this contrast up, a point counts fully as part of a tube. It is half of the contrast in a
# tube of the full width.
TUBE_CONTRAST = 0.2
# Below this contrast, a point counts against the branch that it lies on. It is a round value, a
# fifth of TUBE_CONTRAST. Near zero, a branch would run on into an almost uniform field.
BACKGROUND_CONTRAST = 0.04
# A branch is distinct only where it is more than this number of widths from all other edges. Closer
# than half a width, it lies inside another tube.
MIN_BRANCH_CLEARANCE = 0.5
# A leaf is drawn towards the distributed inflow round it, unless that inflow is less than this
# fraction of the leaf's flux. It is a round value that keeps rounding errors from moving the leaf.
MIN_LEAF_INFLOW_FRACTION = 1e-4
# A path has left the mesh if it is further than this number of cell diameters from every vertex. It
# is a round value above the circumradius of a regular triangle or tetrahedron, which is about 0.6.
MAX_VERTEX_DISTANCE = 0.75
# A path crosses a valley if the conductance on it falls below this fraction of the least value on
# its ridge. It is a round value. Near 1, no path could take a short cut down the flank of a tube.
VALLEY_CONDUCTANCE_FRACTION = 0.2
# A point is projected onto the closest of this number of triangles with the nearest centres. It is
# a round value above the six triangles that typically share a vertex.
PROJECTION_CANDIDATES = 10
# Two vertices are equally near to a point if their distances differ by less than this factor, so
# that rounding errors do not choose between them.
EQUAL_DISTANCE_FACTOR = 1.0001
# A path is tested for thin holes at no more than this number of points. It is a round value that
# bounds the work on a graded mesh. A path past still smaller cells is taken to cross a hole.
MAX_HOLE_TEST_POINTS = 20_000


class LeafBranch(NamedTuple):
    """The edge of a leaf, as far as it follows a tube.

    Attributes:
        distinct_length: the length over which the edge is a tube of its own.
        path: the path from the leaf's parent to the end of the tube, (points, 3).
    """

    distinct_length: float
    path: FloatArray


class _NearestVertices(NamedTuple):
    """For each of some points, the distance to the nearest vertex and the fields there."""

    distances: FloatArray
    conductances: FloatArray
    cell_sizes: FloatArray


class CentreLines:
    """Geometric queries about paths on a conductance surface. A path has the shape (points, 3).

    Args:
        surface: the conductance on the vertices.
        vertex_inflows: the magnitude of the distributed inflow at each vertex.
        width: the width of a tube.
    """

    def __init__(
        self, surface: ConductanceSurface, vertex_inflows: FloatArray, width: float
    ) -> None:
        self.width = width
        self._surface = surface
        self._vertex_inflows = vertex_inflows
        self._vertex_tree = KDTree(surface.points)
        cells = surface.cells
        rows = np.repeat(np.arange(len(cells)), cells.shape[1])
        cell_to_vertex = csr_array((np.ones(cells.size), (rows, cells.ravel())))
        self._vertex_adjacency = csr_array(cell_to_vertex.T @ cell_to_vertex)

    def centred(self, path: FloatArray, *, keeps_start: bool) -> tuple[FloatArray, FloatArray]:
        """The centre line of the tube along a ridge, and the contrast at each of its points."""
        ridge = _smoothed(self._resampled(path))
        points = ridge
        for _ in range(2):
            to_centroid, contrast = self._transverse_moments(points)
            # A centroid lies only about the contrast's fraction of the way to the centre line.
            shifts = points - ridge + to_centroid / np.maximum(contrast, TUBE_CONTRAST)[:, None]
            # The centre line is within a cell of its ridge. A longer shift leads to another tube.
            cell_sizes = self._nearest_vertices(points).cell_sizes
            shifts *= (cell_sizes / np.maximum(np.linalg.norm(shifts, axis=1), cell_sizes))[:, None]
            if keeps_start:
                shifts[0] = 0.0
            points = self.projected(_smoothed(ridge + shifts))
        return points, contrast

    def leaf_branch(self, edge: Edge, parent: int, clearance: Clearance) -> LeafBranch:
        """The part of the edge from `parent` to a leaf that follows a tube.

        Each point scores from -1 to 1 by its contrast, or zero if it lies in another tube. The tube
        ends with the interval of the path that has the largest integral of the score.
        """
        path, contrast = self.centred(path_from(parent, edge), keeps_start=True)
        scores = (contrast - BACKGROUND_CONTRAST) / (TUBE_CONTRAST - BACKGROUND_CONTRAST)
        scores = np.clip(scores, -1, 1)
        scores *= clearance(edge, path) > MIN_BRANCH_CLEARANCE
        segment_lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
        integrals = np.append(0, np.cumsum(scores[1:] * segment_lengths))
        # Each entry becomes the largest integral over any interval that ends at its point.
        integrals -= np.minimum.accumulate(integrals)
        last = max(int(integrals.argmax()), 1)
        end = self._centroid_of_inflow(path[last], flux_magnitude(edge))
        path = np.vstack([path[: last + 1], self.projected(end[None])])
        return LeafBranch(float(integrals.max()), path)

    def clearance(self, edges: list[Edge], max_widths: float) -> Clearance:
        """The clearance among some edges at their present paths, capped at `max_widths`."""
        paths = [self._resampled(edge["path"]) for edge in edges]
        index_of_edge = {Identity(edge): index for index, edge in enumerate(edges)}
        edge_of_point = np.repeat(np.arange(len(edges)), list(map(len, paths)))
        tree = KDTree(np.vstack(paths))

        def widths_to_other_edges(edge: Edge, points: FloatArray) -> FloatArray:
            pairs = _close_pairs(points, tree, max_widths * self.width)
            pairs = pairs[edge_of_point[pairs["j"]] != index_of_edge[Identity(edge)]]
            widths = np.full(len(points), max_widths)
            np.minimum.at(widths, pairs["i"], pairs["v"] / self.width)
            return widths

        return widths_to_other_edges

    def leaves_tube(self, path: FloatArray, centre_line: FloatArray) -> bool:
        """Whether a path leaves the mesh, or crosses a valley that its centre line avoids."""
        on_path = self._nearest_vertices(self._resampled(path))
        on_centre_line = self._nearest_vertices(centre_line)
        lowest = min(on_centre_line.conductances.min(), *on_path.conductances[[0, -1]])
        crosses_valley = on_path.conductances.min() < VALLEY_CONDUCTANCE_FRACTION * lowest
        leaves_mesh = any(on_path.distances > MAX_VERTEX_DISTANCE * on_path.cell_sizes)

        # A hole may be thinner than a cell. Across it, the vertices that are nearest to two
        # consecutive points have no neighbour in common.
        step = max(on_path.cell_sizes.min() / 4, path_length(path) / MAX_HOLE_TEST_POINTS)
        close_points = self._resampled(path, step)
        neighbours = self._vertex_adjacency[self._vertex_tree.query(close_points)[1]]
        crosses_thin_hole = not neighbours[1:].multiply(neighbours[:-1]).sum(axis=1).all()
        return bool(crosses_thin_hole or crosses_valley or leaves_mesh)

    def flux_fraction_outside(self, edges: list[Edge]) -> float:
        """The fraction of the integral of |q| that lies more than a width from every edge."""
        surface = self._surface
        tree = KDTree(np.vstack([self._resampled(edge["path"]) for edge in edges]))
        is_outside = tree.query(surface.points)[0] > self.width
        flux_integrals = surface.flux_norms * surface.volumes
        return float(flux_integrals[is_outside].sum() / flux_integrals.sum())

    def projected(self, points: FloatArray) -> FloatArray:
        """The nearest points on a mesh of triangles, which may be curved or have holes.

        On any other mesh the points are returned unchanged.
        """
        cells = self._surface.cells
        if cells.shape[1] != 3:
            return points
        count = min(len(cells), PROJECTION_CANDIDATES)
        candidates = self._cell_tree.query(points, range(1, count + 1))[1]
        corners = self._surface.points[cells[candidates.ravel()]]
        projections = nearest_points(corners, np.repeat(points, count, axis=0))
        projections = projections.reshape(len(points), count, 3)
        closest = np.linalg.norm(projections - points[:, None], axis=2).argmin(axis=1)
        return projections[range(len(points)), closest]

    @cached_property
    def _cell_tree(self) -> KDTree:
        return KDTree(self._surface.points[self._surface.cells].mean(axis=1))

    def _centroid_of_inflow(self, point: FloatArray, flux: float) -> FloatArray:
        """The centroid of the distributed inflow within a width of the end of a tube.

        A tube that ends near an outlet is thus continued to the outlet.
        """
        vertices = self._vertex_tree.query_ball_point(point, self.width)
        offsets = self._surface.points[vertices] - point
        window = self.width**2 - (offsets**2).sum(axis=1)
        weights = self._vertex_inflows[vertices] * window / self.width**2
        return point + weights @ offsets / (weights.sum() + MIN_LEAF_INFLOW_FRACTION * flux)

    def _nearest_vertices(self, points: FloatArray) -> _NearestVertices:
        """The fields at the nearest vertices. If two vertices tie, the larger value is taken."""
        distances, vertices = self._vertex_tree.query(points, 2)
        is_nearest = distances <= EQUAL_DISTANCE_FACTOR * distances[:, :1]
        return _NearestVertices(
            distances=distances[:, 0],
            conductances=(self._surface.conductances[vertices] * is_nearest).max(axis=1),
            cell_sizes=(self._surface.cell_sizes[vertices] * is_nearest).max(axis=1),
        )

    def _resampled(self, path: FloatArray, max_step: float = 0.0) -> FloatArray:
        """A path with at least three points at equal steps. Zero selects the default step."""
        if max_step == 0:
            max_step = self.width / POINTS_PER_WIDTH
        arc_lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))
        samples = np.linspace(0, arc_lengths[-1], 3 + int(arc_lengths[-1] / max_step))
        return np.column_stack([np.interp(samples, arc_lengths, x) for x in path.T])

    def _transverse_moments(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The vector across a path to the centroid of the conductance, and the contrast.

        The shapes are (points, 3) and (points,). The window is the triweight kernel of one width.
        """
        surface = self._surface
        tangents = np.gradient(points, axis=0)
        tangents /= np.linalg.norm(tangents, axis=1)[:, None] + 1e-300
        pairs = _close_pairs(points, self._vertex_tree, self.width)
        rows = pairs["i"]
        vertices = pairs["j"]
        offsets = (surface.points[vertices] - points[rows]) / self.width
        offsets -= tangents[rows] * np.einsum("nx,nx->n", offsets, tangents[rows])[:, None]
        squares = np.einsum("nx,nx->n", offsets, offsets)
        monomials = np.column_stack([np.ones(len(rows)), squares, offsets])

        def mean_and_variance(weights: FloatArray) -> tuple[FloatArray, FloatArray]:
            summation = coo_array((weights, (rows, range(len(rows)))), (len(points), len(rows)))
            sums = summation @ monomials
            moments = sums[:, 1:] / (sums[:, :1] + 1e-300)
            mean = moments[:, 1:]
            return mean, moments[:, 0] - (mean**2).sum(axis=1) + 1e-9

        window = (1 - (pairs["v"] / self.width) ** 2) ** 3 * surface.volumes[vertices]
        _, window_variance = mean_and_variance(window)
        centroid, variance = mean_and_variance(window * surface.conductances[vertices])
        return centroid * self.width, 1 - variance / window_variance


def _close_pairs(points: FloatArray, tree: KDTree, max_distance: float) -> np.ndarray:
    """The close pairs, as records of a point "i", a point "j" of the tree, and a distance "v"."""
    return KDTree(points).sparse_distance_matrix(tree, max_distance, 2, "ndarray")


def _smoothed(points: FloatArray) -> FloatArray:
    """A path after a Gaussian filter. The odd reflection at its ends keeps them in place."""
    radius = min(len(points) - 1, int(4 * PATH_SMOOTHING_POINTS))
    extended = np.pad(points, ((radius, radius), (0, 0)), "reflect", reflect_type="odd")
    filtered = gaussian_filter1d(extended, PATH_SMOOTHING_POINTS, axis=0, radius=radius)
    return filtered[radius:-radius]
