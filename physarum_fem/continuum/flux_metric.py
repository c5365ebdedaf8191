"""The metric of the next mesh, from the flux and the duality gap. Nothing here is collective.

The gap decides how thin the cells are, and the flux decides how long they are. Each quantity below
is summed over the cells at a vertex.

**The direction** t is the first eigenvector of the tensor T = sum of |K| q q^T / |q|. The two
largest eigenvalues of T give the spread of the directions, theta = sqrt(lambda_2 / lambda_1).

**The aspect ratio** is h_t / h_n = 1 / (2 theta). A flux that zigzags through the cells has a
smaller theta the longer the cells are, so the ratio grows from level to level. A bend or a fan of
the flux stops that growth. For mu < 1 the cost also depends on the variation of |q| along the flux,
with 1 - mu times the weight of a bend. So the ratio is at most 1 / sqrt(1 - mu).

**The size** h_n is the present one times a factor s. If eta is the gap of a cell, the model is that
the gap of its successors sums to eta s^2. The fewest cells then reach a given total gap if

    s = (lambda / eta)^(1 / (d + 2)),

with one number lambda for the whole mesh. At a Dirac source, the gap falls only like s^alpha, with
alpha = d - (d - 1)(2 - mu). But the cells that a smaller size costs there grow only like log(1/s).
So s = (lambda / eta)^(1 / alpha) there.

**The conforming flux** of the lower bound counts too. It can take a false short cut through coarse
cells, where the true flux is zero and the gap therefore shows nothing. Its indicator is the part of
its cost that is lost if it is averaged at the vertices.
"""

from typing import NamedTuple

import numpy as np
import scipy

from physarum_fem.base import geometry
from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.meshing.remeshing.geometric_model import rounding_distance
from physarum_fem.meshing.remeshing.metric import Metric
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh

# The following constants were chosen in trials with Dirac and spread sources in 2D, by the time to
# an accuracy of 1e-4 or 1e-5. That time changes little if any one of them is halved or doubled.
#
# The aspect ratio is this number divided by theta.
ASPECT_RATIO_FACTOR = 0.5
# In one level, a size changes by a factor between these two.
MIN_SIZE_FACTOR = 0.2
MAX_SIZE_FACTOR = 2.0
# At a Dirac source, the size may fall by this factor in one level.
MIN_SIZE_FACTOR_AT_DIRAC = 0.01
# No cell is longer than this fraction of the domain.
MAX_RELATIVE_SIZE = 0.2

# No cell is thinner than this fraction of the domain, nor than this multiple of the distance that
# rounding blurs. They are round values, beyond which MMG and the solver begin to fail.
MIN_RELATIVE_SIZE = 1e-10
MIN_SIZE_IN_ROUNDING_DISTANCES = 100
# The matrix of the pressure equation contains the square of the aspect ratio. This round limit
# leaves half of the digits.
MAX_ASPECT_RATIO = 1e4
# The exponents of e between which lambda is sought, relative to the largest gap.
LOG_MULTIPLIER_RANGE = (-100.0, 10.0)


class MetricData(NamedTuple):
    """What the metric is derived from. Each array has one row for each cell.

    Attributes:
        mu: the exponent of the growth.
        delta: the decay rate.
        flux, conforming_flux: the fluxes of the two bounds, with shape (cells, 3).
        gaps: the local terms of the duality gap.
        diracs: the positions of the Dirac sources, with shape (sources, 3).
        has_dirac: whether each vertex of each cell is nearest to a Dirac source in that cell.
    """

    mu: float
    delta: FloatArray
    flux: FloatArray
    conforming_flux: FloatArray
    gaps: FloatArray
    diracs: FloatArray
    has_dirac: BoolArray


class FluxMetric:
    """The metrics that one solution suggests, for any wanted reduction of the gap."""

    def __init__(self, mesh: WholeMesh, data: MetricData) -> None:
        self._mesh = mesh
        self._data = data
        self._volumes = geometry.volumes(mesh.corners)
        width = mesh.dimension + 1
        cells = np.repeat(np.arange(len(mesh.cells)), width)
        shape = (len(mesh.points), len(mesh.cells))
        # The product with this matrix sums values on the cells at the vertices.
        self._incidence = scipy.sparse.csr_array(
            (np.ones(len(cells)), (mesh.cells.ravel(), cells)), shape=shape
        )
        self._gaps = self._incidence @ data.gaps / width + self._conforming_gaps()
        self._directions, self._aspect_ratios = self._shapes()
        self._along, self._across = self._present_sizes()

    def for_reduction(self, reduction: float) -> Metric:
        """The metric that is expected to multiply the gap by this factor."""
        points = self._mesh.points
        extent = np.ptp(points, axis=0).max()
        largest = MAX_RELATIVE_SIZE * extent
        smallest = max(
            MIN_RELATIVE_SIZE * extent, MIN_SIZE_IN_ROUNDING_DISTANCES * rounding_distance(points)
        )
        across = np.clip(self._across * self._size_factors(reduction), smallest, largest)
        along = np.minimum(across * self._aspect_ratios, MAX_SIZE_FACTOR * self._along)
        if len(self._data.diracs):
            distances, _ = scipy.spatial.KDTree(self._data.diracs).query(points)
            along = np.minimum(along, distances)
        along = np.clip(along, across, largest)
        return Metric(self._directions, along, across).graded(self._mesh)

    def _conforming_gaps(self) -> FloatArray:
        """The indicator of the conforming flux at each vertex. Its sum is at most the gap."""
        data = self._data
        exponent = 2 - data.mu
        weights = data.delta * self._volumes
        norms = np.linalg.norm(data.conforming_flux, axis=1)
        patch_weights = self._incidence @ weights
        means = self._incidence @ (weights[:, None] * data.conforming_flux) / patch_weights[:, None]
        costs = self._incidence @ (weights * norms**exponent)
        losses = costs - patch_weights * np.linalg.norm(means, axis=1) ** exponent
        losses = np.maximum(losses, 0.0) / (exponent * (self._mesh.dimension + 1))
        gap = data.gaps.sum()
        return losses * gap / losses.sum() if losses.sum() > gap else losses

    def _shapes(self) -> tuple[FloatArray, FloatArray]:
        """The direction and the aspect ratio at each vertex."""
        data = self._data
        products = np.zeros((len(self._volumes), 3, 3))
        for flux in (data.flux, data.conforming_flux):
            norms = np.linalg.norm(flux, axis=1)
            units = flux / np.where(norms > 0, norms, 1.0)[:, None]
            products += self._volumes[:, None, None] * flux[:, :, None] * units[:, None, :]
        tensors = (self._incidence @ products.reshape(-1, 9)).reshape(-1, 3, 3)
        values, vectors = np.linalg.eigh(tensors)
        has_flux = values[:, 2] > 0
        squares = np.ones(len(values))
        np.divide(values[:, 1], values[:, 2], out=squares, where=has_flux)
        limit = 1 / np.sqrt(max(1 - data.mu, MAX_ASPECT_RATIO**-2))
        spreads = np.sqrt(np.maximum(squares, (ASPECT_RATIO_FACTOR / limit) ** 2))
        return vectors[:, :, 2], np.maximum(ASPECT_RATIO_FACTOR / spreads, 1.0)

    def _present_sizes(self) -> tuple[FloatArray, FloatArray]:
        """The sizes along and across the direction, as geometric means weighted by the flow."""
        mesh = self._mesh
        data = self._data
        corners = mesh.corners
        offsets = corners - corners.mean(axis=1, keepdims=True)
        # For a regular simplex, both squares are the square of the edge.
        projections = np.einsum("nvx,nwx->nvw", self._directions[mesh.cells], offsets)
        along_squares = 2 * np.sum(projections**2, axis=2)
        squares = 2 * np.sum(offsets**2, axis=(1, 2))[:, None]
        rounding = np.finfo(float).eps * squares
        across_squares = (squares - along_squares) / (mesh.dimension - 1)

        flows = np.linalg.norm(data.flux, axis=1) + np.linalg.norm(data.conforming_flux, axis=1)
        flows *= self._volumes
        weights = flows / (flows.max() or 1.0) + np.finfo(float).tiny ** 0.5

        def mean_size(size_squares: FloatArray) -> FloatArray:
            terms = weights[:, None] * np.log(np.maximum(size_squares, rounding)) / 2
            return np.exp(np.bincount(mesh.cells.ravel(), terms.ravel()) / (self._incidence @ weights))

        return mean_size(along_squares), mean_size(across_squares)

    def _size_factors(self, reduction: float) -> FloatArray:
        """The factor s at each vertex, for which the model predicts this reduction of the gap."""
        mesh = self._mesh
        dimension = mesh.dimension
        is_singular = np.zeros(len(mesh.points), dtype=bool)
        is_singular[mesh.cells[self._data.has_dirac]] = True
        singular_order = dimension - (dimension - 1) * (2 - self._data.mu)
        orders = np.where(is_singular, singular_order, 2.0)
        powers = np.where(is_singular, singular_order, dimension + 2.0)
        lowest = np.log(np.where(is_singular, MIN_SIZE_FACTOR_AT_DIRAC, MIN_SIZE_FACTOR))
        cell_gaps = self._gaps / self._incidence.sum(axis=1)
        log_gaps = np.log(cell_gaps / (cell_gaps.max() or 1.0) + np.finfo(float).tiny)

        def log_factors(log_multiplier: float) -> FloatArray:
            return np.clip((log_multiplier - log_gaps) / powers, lowest, np.log(MAX_SIZE_FACTOR))

        def excess(log_multiplier: float) -> float:
            predicted = self._gaps @ np.exp(orders * log_factors(log_multiplier))
            return predicted - reduction * self._gaps.sum()

        low, high = LOG_MULTIPLIER_RANGE
        if not excess(low) < 0 < excess(high):
            return np.exp(log_factors(low))
        return np.exp(log_factors(scipy.optimize.brentq(excess, low, high, xtol=0.01)))
