"""A metric that asks for cells with one long axis. Nothing here is collective.

At each vertex, the metric has a unit direction t, a size h_t along it, and a size h_n across it.
Its tensor is

    M = t t^T / h_t^2 + (I - t t^T) / h_n^2,

and a mesh fits the metric if each edge e has e . M e of about one.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from physarum_fem.base import geometry
from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.meshing.remeshing.geometric_model import rounding_distance
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh

# In one level a size falls by at most the first factor, and no cell is longer than the second
# fraction of the domain. They were chosen in trials with Dirac and spread sources in 2D. The time
# to an accuracy changes little if either changes by a third.
MIN_SIZE_FACTOR = 0.15
MAX_RELATIVE_SIZE = 0.2
# No cell is thinner than this fraction of the domain, nor than this multiple of the distance that
# rounding blurs. They are round values, beyond which MMG and the solver begin to fail.
MIN_RELATIVE_SIZE = 1e-10
MIN_SIZE_IN_ROUNDING_DISTANCES = 100
# A size may grow by this multiple of the distance from a vertex that has a smaller size. It was
# chosen in trials with Dirac sources. Half the value doubles the cells, and gains no accuracy.
SIZE_GRADATION = 0.7
# The gradation is complete when no size has fallen below this fraction of itself in one sweep. It
# is a round value, since MMG fits the sizes only to a factor of 1.4.
GRADATION_SWEEP_TOLERANCE = 0.95
# The volume of a triangle and of a tetrahedron whose edges all have the length one.
UNIT_CELL_VOLUMES = {2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}


class Metric(NamedTuple):
    """The wanted sizes at the vertices of a mesh.

    Attributes:
        directions: t, with shape (points, 3).
        along: h_t, with shape (points,).
        across: h_n, which is at most h_t.
    """

    directions: FloatArray
    along: FloatArray
    across: FloatArray

    def tensors(self) -> FloatArray:
        """M, with shape (points, 3, 3)."""
        projectors = self.directions[:, :, None] * self.directions[:, None, :]
        along = self.along[:, None, None]
        across = self.across[:, None, None]
        return projectors / along**2 + (np.eye(3) - projectors) / across**2

    def expected_cells(self, mesh: WholeMesh) -> float:
        """About how many cells a mesh that fits the metric has."""
        dimension = mesh.dimension
        along = self.along[mesh.cells].mean(axis=1)
        across = self.across[mesh.cells].mean(axis=1)
        cell_volumes = UNIT_CELL_VOLUMES[dimension] * along * across ** (dimension - 1)
        return float(np.sum(geometry.volumes(mesh.corners) / cell_volumes))

    def graded(self, mesh: WholeMesh, gradation: float = SIZE_GRADATION) -> Self:
        """The metric with its sizes reduced until they grow slowly from each vertex to the next.

        MMG has its own gradation, but that can make long cells short, and then multiplies them.

        Args:
            gradation: the multiple of the distance by which the size across may grow.
        """
        tails, heads = _edges_both_ways(mesh)
        edges = mesh.points[heads] - mesh.points[tails]
        lengths = np.linalg.norm(edges, axis=1)
        along = _graded(self.along, tails, heads, SIZE_GRADATION * lengths)
        # The size across grows with the distance in coordinates in which the cells are round.
        along_squares = np.einsum("nx,nx->n", edges, self.directions[tails]) ** 2
        shortening = 1 - np.minimum(self.across / along, 1.0)[tails] ** 2
        distances = np.sqrt(np.maximum(lengths**2 - shortening * along_squares, 0.0))
        across = _graded(np.minimum(self.across, along), tails, heads, gradation * distances)
        return self._replace(along=along, across=across)

    def intersected(self, other: "Metric") -> "Metric":
        """A metric for triangles whose cells fit into those of both metrics.

        Its axes are those of the sum of the tensors. On each axis it has the smaller size.
        """
        tensors = np.stack([self.tensors(), other.tensors()])
        _, axes = np.linalg.eigh(tensors.sum(axis=0))
        directions = axes[:, :, 0]
        along_terms = np.einsum("nx,knxy,ny->kn", directions, tensors, directions)
        # The sum of the terms of two perpendicular axes in the plane of a cell is always the same.
        traces = np.stack([each.along**-2 + each.across**-2 for each in (self, other)])
        along = along_terms.max(axis=0) ** -0.5
        across = (traces - along_terms).max(axis=0) ** -0.5
        return Metric(directions, along, np.minimum(across, along))

    def with_vertices(self, parents: IntArray, weights: FloatArray) -> Self:
        """The metric with further vertices, which are weighted means of old vertices.

        Their sizes are interpolated. Each takes the direction of the parent with the thinnest
        cells.
        """
        thinnest = np.where(weights > 0, self.across[parents], np.inf).argmin(axis=1)
        directions = self.directions[parents[np.arange(len(parents)), thinnest]]
        return self._replace(
            directions=np.vstack([self.directions, directions]),
            along=np.append(self.along, np.sum(weights * self.along[parents], axis=1)),
            across=np.append(self.across, np.sum(weights * self.across[parents], axis=1)),
        )

    def shared(self, groups: IntArray) -> "Metric":
        """The metric in which all vertices of a group copy the one with the thinnest cells."""
        order = np.lexsort([self.across, groups])
        thinnest = order[np.searchsorted(groups[order], groups)]
        return Metric(self.directions[thinnest], self.along[thinnest], self.across[thinnest])


def size_range(points: FloatArray) -> tuple[float, float]:
    """The smallest and the largest size that a mesh of these points may ask for."""
    extent = np.ptp(points, axis=0).max()
    rounding = MIN_SIZE_IN_ROUNDING_DISTANCES * rounding_distance(points)
    return max(MIN_RELATIVE_SIZE * extent, rounding), MAX_RELATIVE_SIZE * extent


def _edges_both_ways(mesh: WholeMesh) -> tuple[IntArray, IntArray]:
    """The two ends of each edge, which is listed once in each direction."""
    count = len(mesh.points)
    first, second = np.triu_indices(mesh.dimension + 1, 1)
    cells = np.sort(mesh.cells, axis=1)
    tails, heads = np.divmod(np.unique(cells[:, first] * count + cells[:, second]), count)
    return np.append(tails, heads), np.append(heads, tails)


def _graded(sizes: FloatArray, tails: IntArray, heads: IntArray, steps: FloatArray) -> FloatArray:
    while True:
        reduced = sizes.copy()
        np.minimum.at(reduced, heads, sizes[tails] + steps)
        if (reduced >= GRADATION_SWEEP_TOLERANCE * sizes).all():
            return reduced
        sizes = reduced
