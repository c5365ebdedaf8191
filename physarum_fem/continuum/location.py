"""Point location: the cells that contain given points, whatever the units and the partition.

`locate` takes these steps:

1. Find the candidate cells of each point, from the distances to the centroids.
2. Project the point onto each candidate, and keep the nearest projection on any rank.
3. Keep every cell that contains that projection, and count those cells over all ranks.
"""

import itertools
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from mpi4py import MPI

from physarum_fem.base import geometry
from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.parallel import summed
from physarum_fem.discrete import crouzeix_raviart
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.periods import Periods

# A point within this fraction of a cell's diameter from the cell still lies in it. It is a round
# value. With a much smaller one, rounding would decide which cells share a point on a facet.
CONTAINMENT_TOLERANCE = 1e-7
# Two cells are equally near to a point if their distances differ by at most this fraction of a
# diameter. It is a round value, some thousands of times the rounding error.
EQUAL_DISTANCE_TOLERANCE = 1e-12
# For at most this many points, the distance to every cell is quicker to compute than a k-d tree is
# to build. It is a round value, which affects only the time.
MAX_POINTS_WITHOUT_TREE = 8
# A simplex of dimension d lies within d / (d + 1) <= 3/4 of its diameter from its centroid. The
# search radius is this fraction of the diameter, which adds a margin for rounding.
CENTROID_SEARCH_RADIUS = 0.76
# The value of a shape function below this is taken as zero. Its rounding error can be this large
# if the coordinates are far larger than the cells.
SHAPE_VALUE_TOLERANCE = 1e-10


class Location(NamedTuple):
    """Where some points lie in a mesh.

    The first two arrays have an entry for each point, and are the same on all ranks. The others
    have a row for each pair of a point and an owned cell that contains its nearest point.

    Attributes:
        nearest: the nearest point of the mesh, with shape (points, 3).
        distance: the distance to that point, divided by the diameter of the largest cell there.
        points: the index of the row's point.
        cells: the row's cell.
        coordinates: the barycentric coordinates in that cell, with shape (rows, d + 1).
        fractions: one over the number of cells on all ranks that contain the point.
    """

    nearest: FloatArray
    distance: FloatArray
    points: IntArray
    cells: IntArray
    coordinates: FloatArray
    fractions: FloatArray

    @property
    def shape_values(self) -> FloatArray:
        """The Crouzeix-Raviart shape functions at the points, with shape (rows, d + 1).

        Values that are only rounding are set to zero, or else they would act as small sources.
        """
        values = crouzeix_raviart.shape_values(self.coordinates.T).T
        values[np.abs(values) < SHAPE_VALUE_TOLERANCE] = 0.0
        return values / values.sum(axis=1, keepdims=True)


class SearchCells:
    """The cells of this rank, as the search needs them. Keep them to locate points repeatedly."""

    def __init__(self, corners: FloatArray) -> None:
        self.corners = corners
        self.diameters = geometry.diameters(corners)
        self.centroids = np.einsum("nvx->nx", corners) / corners.shape[1]

    @cached_property
    def trees(self) -> list[tuple[IntArray, Any]]:
        """Groups of cells, each with a k-d tree of its centroids.

        One tree for each power of two of the diameter keeps the search local on a graded mesh.
        """
        exponents = np.frexp(self.diameters)[1]
        groups = [np.flatnonzero(exponents == exponent) for exponent in np.unique(exponents)]
        tree_of = partial(scipy.spatial.KDTree, balanced_tree=False, compact_nodes=False)
        return [(cells, tree_of(self.centroids[cells])) for cells in groups]


def locate(domain: Domain, points: FloatArray, cells: SearchCells | None = None) -> Location:
    """Locate points with shape (points, 3), which must be the same on all ranks. Collective."""
    comm = domain.comm
    count = len(points)
    if cells is None:
        cells = SearchCells(domain.corners if count else np.empty((0, domain.dimension + 1, 3)))
    corners = cells.corners
    diameters = cells.diameters
    point, cell = _candidates(comm, cells, points)
    projections = geometry.nearest_points(corners[cell], points[point])
    distances = np.linalg.norm(projections - points[point], axis=1)

    # Of projections that are equally near, all ranks take the lexicographically smallest.
    min_distances = _minimum_by_point(comm, count, point, distances)
    tied = distances <= min_distances[point] + EQUAL_DISTANCE_TOLERANCE * diameters[cell]
    nearest = np.empty((count, 3))
    for axis in range(3):
        nearest[:, axis] = _minimum_by_point(comm, count, point[tied], projections[tied, axis])
        tied &= projections[:, axis] == nearest[point, axis]

    rounding = 8 * np.finfo(float).eps * np.abs(domain.extent).max()
    offsets = np.linalg.norm(projections - nearest[point], axis=1)
    contains = offsets <= CONTAINMENT_TOLERANCE * diameters[cell] + rounding
    point = point[contains]
    cell = cell[contains]
    coordinates = np.maximum(geometry.barycentric(corners[cell], nearest[point]), 0.0)
    coordinates /= coordinates.sum(axis=1, keepdims=True)

    cell_counts = summed(comm, np.bincount(point, minlength=count))
    distance = np.maximum(np.linalg.norm(nearest - points, axis=1) - rounding, 0.0)
    max_diameters = -_minimum_by_point(comm, count, point, -diameters[cell])
    fractions = 1 / cell_counts[point]
    return Location(nearest, distance / max_diameters, point, cell, coordinates, fractions)


def locate_periodic(
    domain: Domain, periods: Periods | None, points: FloatArray, cells: SearchCells | None = None
) -> Location:
    """Locate points in a domain that may be periodic. Collective.

    A point outside the box is wrapped into it. A point on a periodic face lies in the cells on
    both sides of the box.
    """
    if periods is None:
        return locate(domain, points, cells)
    location = locate(domain, periods.wrapped(points), cells)
    originals, images = periods.images(location.nearest)
    of_images = locate(domain, images, cells)
    point = np.append(location.points, originals[of_images.points])
    cell_counts = summed(domain.comm, np.bincount(point, minlength=len(points)))
    return location._replace(
        points=point,
        cells=np.append(location.cells, of_images.cells),
        coordinates=np.vstack([location.coordinates, of_images.coordinates]),
        fractions=1 / cell_counts[point],
    )


def _candidates(
    comm: MPI.Comm, cells: SearchCells, points: FloatArray
) -> tuple[IntArray, IntArray]:
    """The indices of the pairs of a point and a cell that may be nearest to it.

    The nearest centroid lies in the mesh, so its distance bounds the distance to the mesh.
    """
    if len(points) > MAX_POINTS_WITHOUT_TREE:
        return _candidates_from_trees(comm, cells, points)
    centroids = cells.centroids
    diameters = cells.diameters
    distances = [np.sqrt(np.einsum("nx,nx->n", centroids - x, centroids - x)) for x in points]
    bound = np.array([row.min(initial=np.inf) for row in distances])
    comm.Allreduce(MPI.IN_PLACE, bound, op=MPI.MIN)
    shape = (len(points), len(diameters))
    return np.nonzero(np.reshape(distances, shape) <= bound[:, None] + diameters)


def _candidates_from_trees(
    comm: MPI.Comm, cells: SearchCells, points: FloatArray
) -> tuple[IntArray, IntArray]:
    bound = np.full(len(points), np.inf)
    for _, tree in cells.trees:
        bound = np.minimum(bound, tree.query(points)[0])
    comm.Allreduce(MPI.IN_PLACE, bound, op=MPI.MIN)

    point = [np.empty(0, dtype=int)]
    cell = [np.empty(0, dtype=int)]
    for group, tree in cells.trees:
        radii = bound + CENTROID_SEARCH_RADIUS * cells.diameters[group].max()
        neighbours = tree.query_ball_point(points, radii)
        point.append(np.repeat(np.arange(len(points)), list(map(len, neighbours))))
        cell.append(group[np.fromiter(itertools.chain.from_iterable(neighbours), dtype=int)])
    return np.concatenate(point), np.concatenate(cell)


def _minimum_by_point(
    comm: MPI.Comm, count: int, point: IntArray, values: FloatArray
) -> FloatArray:
    """For each of `count` points, the minimum of its values on all ranks."""
    minimum = np.full(count, np.inf)
    np.minimum.at(minimum, point, values)
    comm.Allreduce(MPI.IN_PLACE, minimum, op=MPI.MIN)
    return minimum
