"""Directions and sizes at the vertices of a mesh, from its cells. Nothing here is collective.

**The direction** t at a vertex is the first eigenvector of the weighted sum of u u^T over its
cells, where u is a unit vector on each cell. The sign of u does not count.

**The spread** of those vectors is theta = sqrt(lambda_2 / lambda_1), for the two largest
eigenvalues. The aspect ratio of the new cells is inversely proportional to it.
"""

import numpy as np
import scipy

from physarum_fem.base.arrays import FloatArray
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh

# The aspect ratio is this number divided by theta. It was chosen in trials with Dirac and spread
# sources in 2D. The time to an accuracy changes little if it changes by a third.
ASPECT_RATIO_FACTOR = 0.4
# The matrix of the pressure equation contains the square of the aspect ratio. This round limit
# leaves half of the digits.
MAX_ASPECT_RATIO = 1e4
# Each cell has at least this fraction of the largest weight, so that every mean is defined. Any
# tiny value would do.
MIN_RELATIVE_CELL_WEIGHT = 1e-30


class VertexMeans:
    """Weighted means over the cells at each vertex.

    Args:
        weights: a number for each cell, which is not negative.

    Attributes:
        incidence: the matrix whose product with values on the cells sums them at the vertices.
    """

    def __init__(self, mesh: WholeMesh, weights: FloatArray) -> None:
        self._mesh = mesh
        self._weights = weights / (weights.max() or 1.0) + MIN_RELATIVE_CELL_WEIGHT
        cells = np.repeat(np.arange(len(mesh.cells)), mesh.dimension + 1)
        shape = (len(mesh.points), len(mesh.cells))
        self.incidence = scipy.sparse.csr_array(
            (np.ones(len(cells)), (mesh.cells.ravel(), cells)), shape=shape
        )

    def shapes(
        self, vectors: FloatArray, max_aspect_ratio: float = MAX_ASPECT_RATIO
    ) -> tuple[FloatArray, FloatArray]:
        """The direction and the aspect ratio at each vertex, from a vector on each cell."""
        norms = np.linalg.norm(vectors, axis=1, keepdims=True)
        units = vectors / np.where(norms > 0, norms, 1.0)
        products = self._weights[:, None, None] * units[:, :, None] * units[:, None, :]
        tensors = (self.incidence @ products.reshape(-1, 9)).reshape(-1, 3, 3)
        values, eigenvectors = np.linalg.eigh(tensors)
        squares = np.ones(len(values))
        np.divide(values[:, 1], values[:, 2], out=squares, where=values[:, 2] > 0)
        spreads = np.sqrt(np.maximum(squares, (ASPECT_RATIO_FACTOR / max_aspect_ratio) ** 2))
        return eigenvectors[:, :, 2], np.maximum(ASPECT_RATIO_FACTOR / spreads, 1.0)

    def sizes(self, directions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The geometric means of the sizes of the cells, along and across these directions."""
        mesh = self._mesh
        corners = mesh.corners
        offsets = corners - corners.mean(axis=1, keepdims=True)
        # For a regular simplex, both squares are the square of the edge.
        projections = np.einsum("nvx,nwx->nvw", directions[mesh.cells], offsets)
        along_squares = 2 * np.sum(projections**2, axis=2)
        squares = 2 * np.sum(offsets**2, axis=(1, 2))[:, None]
        across_squares = (squares - along_squares) / (mesh.dimension - 1)
        rounding = np.finfo(float).eps * squares

        def mean_size(size_squares: FloatArray) -> FloatArray:
            terms = self._weights[:, None] * np.log(np.maximum(size_squares, rounding)) / 2
            sums = np.bincount(mesh.cells.ravel(), terms.ravel())
            return np.exp(sums / (self.incidence @ self._weights))

        return mean_size(along_squares), mean_size(across_squares)
