"""The metric of the next mesh, from the flux and the duality gap. Nothing here is collective.

The gap decides how thin the cells are, and the flux decides how long they are. Each quantity below
is summed over the cells at a vertex.

**The direction** t is the first eigenvector of the tensor T = sum of |K| |q| u u^T. Here u is the
unit vector in which the conforming pressure drives the flux. It is far smoother than the computed
flux, which zigzags from facet to facet.

**The aspect ratio** h_t / h_n is inversely proportional to the spread of the directions, which is
theta = sqrt(lambda_2 / lambda_1) for the two largest eigenvalues of T. So the cells are long in a
straight tube, and short in a bend or a fan. For mu < 1 the cost also depends on the variation of
|q| along the flux, with 1 - mu times the weight of a bend. So the ratio is at most 1 / sqrt(1 -
mu).

**The size** h_n is the present one times a factor s. If eta is the gap of a cell, the model is that
the gap of its successors sums to eta s^2. The fewest cells then reach a given total gap if

    s = c eta^(-1 / (d + 2)),

with one number c for the whole mesh. The part of the gap that is due to the variation of the data
limits h_t by the same formula.

**At a Dirac source** the gap falls only like s^alpha, with alpha = d - (d - 1)(2 - mu). But a
smaller size there costs only about log(1 / s) cells. So the size is made as small as that needs.

**The conforming flux** of the lower bound counts too, because it may take another route. That route
is either a false short cut through coarse cells, or a shorter route that is too coarse for the
computed flux. The gap then appears on the route of the computed flux, where smaller cells would not
help. So where that flux runs alone, its eta is limited by the cost that it loses if it is averaged
at the vertices. And the conforming flux adds its own such loss to eta. Where it runs alone, it also
adds the cost of the zigzag that the computed flux would make there.
"""

import numpy as np
import scipy

from physarum_fem.base.arrays import FloatArray
from physarum_fem.continuum.error_bounds import DualityGap
from physarum_fem.continuum.problem import MeshState
from physarum_fem.meshing.remeshing.geometric_model import rounding_distance
from physarum_fem.meshing.remeshing.insertion import ZERO_COORDINATE
from physarum_fem.meshing.remeshing.metric import Metric
from physarum_fem.meshing.remeshing.whole_mesh import whole_mesh_of
from physarum_fem.state import discretisation_of, solution_of

# The following five constants were chosen in trials with Dirac and spread sources in 2D, by the
# time to an accuracy of 1e-3 to 1e-6. That time changes little if any one of them changes by a
# third.
#
# The aspect ratio is this number divided by theta.
ASPECT_RATIO_FACTOR = 0.4
# In one level, a size changes by a factor between these two.
MIN_SIZE_FACTOR = 0.15
MAX_SIZE_FACTOR = 2.0
# At a Dirac source, the size may fall by this factor in one level.
MIN_SIZE_FACTOR_AT_DIRAC = 0.01
# No cell is longer than this fraction of the domain.
MAX_RELATIVE_SIZE = 0.2

# The cells at all Dirac sources together may have this fraction of the next gap. It is a round
# value. A much smaller one gives tiny cells, which slow the solver.
DIRAC_GAP_FRACTION = 0.1
# One flux runs alone at a vertex if the other has less than this fraction of its cost there. It is
# a round value, which allows for the different widths of their tubes.
ABSENT_FLUX_FRACTION = 0.1
# In a tube that both fluxes take, the gap was measured as up to about twice the loss by averaging.
# The computed flux alone is charged no more than this multiple of its loss.
MAX_GAP_PER_LOSS = 3
# On round cells the computed flux zigzags by about this angle in radians, which costs it 4.5%.
ZIGZAG_ANGLE = 0.3
# No cell is thinner than this fraction of the domain, nor than this multiple of the distance that
# rounding blurs. They are round values, beyond which MMG and the solver begin to fail.
MIN_RELATIVE_SIZE = 1e-10
MIN_SIZE_IN_ROUNDING_DISTANCES = 100
# The matrix of the pressure equation contains the square of the aspect ratio. This round limit
# leaves half of the digits.
MAX_ASPECT_RATIO = 1e4
# Each cell has at least this fraction of the largest flow as its weight, so that a mean over idle
# cells is defined. Any tiny value would do.
MIN_RELATIVE_FLOW = 1e-30
# The logarithm of c is sought between these values, for a largest eta of one. All factors are the
# smallest at the first value, and the largest at the second.
LOG_SCALE_RANGE = (-20.0, 1.0)


class FluxMetric:
    """The metrics that one solution suggests, for any wanted reduction of the gap.

    Args:
        state: a steady state on one rank.
        gap: its duality gap.

    Attributes:
        mesh: the mesh of the state, at whose points the metrics are given.
    """

    def __init__(self, state: MeshState, gap: DualityGap) -> None:
        problem = state.problem
        assert problem.mu is not None
        discretisation = discretisation_of(problem)
        mesh = whole_mesh_of(problem.domain)
        self.mesh = mesh
        self._mu = problem.mu
        self._gap = gap
        self._delta = discretisation.delta.means
        self._volumes = discretisation.space.volumes
        self._flux = discretisation.space.to_space(solution_of(state).flux)
        location = discretisation.source_term.points.location
        self._diracs = location.nearest
        is_at_dirac = location.coordinates > 1 - ZERO_COORDINATE
        self._dirac_vertices = np.unique(mesh.cells[location.cells][is_at_dirac])

        width = mesh.dimension + 1
        cells = np.repeat(np.arange(len(mesh.cells)), width)
        shape = (len(mesh.points), len(mesh.cells))
        # The product with this matrix sums values on the cells at the vertices.
        self._incidence = scipy.sparse.csr_array(
            (np.ones(len(cells)), (mesh.cells.ravel(), cells)), shape=shape
        )
        flux_norms = np.linalg.norm(self._flux, axis=1) + np.linalg.norm(gap.flux, axis=1)
        flows = flux_norms * self._volumes
        self._flows = flows / (flows.max() or 1.0) + MIN_RELATIVE_FLOW

        self._directions, self._aspect_ratios = self._shapes()
        self._along, self._across = self._present_sizes()
        self._gaps, self._data_gaps = self._vertex_gaps()

    def for_reduction(self, reduction: float) -> Metric:
        """The metric that is expected to multiply the gap by this factor."""
        points = self.mesh.points
        extent = np.ptp(points, axis=0).max()
        largest = MAX_RELATIVE_SIZE * extent
        smallest = max(
            MIN_RELATIVE_SIZE * extent, MIN_SIZE_IN_ROUNDING_DISTANCES * rounding_distance(points)
        )
        across_factors, along_factors = self._size_factors(reduction * self._gaps.sum())
        across = np.clip(self._across * across_factors, smallest, largest)
        along = np.minimum(across * self._aspect_ratios, self._along * along_factors)
        if len(self._diracs):
            distances, _ = scipy.spatial.KDTree(self._diracs).query(points)
            along = np.minimum(along, distances)
        along = np.clip(along, across, largest)
        return Metric(self._directions, along, across).graded(self.mesh)

    def _vertex_gaps(self) -> tuple[FloatArray, FloatArray]:
        """The indicator eta at each vertex, and the part of it that is due to the data."""
        gap = self._gap
        width = self.mesh.dimension + 1
        costs, losses = self._costs_and_losses(self._flux)
        conforming_costs, conforming_losses = self._costs_and_losses(gap.flux)
        total = (gap.bounds.upper - gap.bounds.lower) / (2 - self._mu)

        of_mesh = self._incidence @ (gap.indicator - gap.data_indicator) / width
        is_alone = conforming_costs < ABSENT_FLUX_FRACTION * costs
        of_mesh[is_alone] = np.minimum(of_mesh, MAX_GAP_PER_LOSS * losses)[is_alone]

        is_alone = costs < ABSENT_FLUX_FRACTION * conforming_costs
        angles = ZIGZAG_ANGLE * np.minimum(self._across / self._along, 1.0)
        conforming_losses[is_alone] += (conforming_costs * angles**2 / 2)[is_alone]
        of_data = _limited(self._incidence @ gap.data_indicator / width, total)
        return of_mesh + _limited(conforming_losses, total) + of_data, of_data

    def _costs_and_losses(self, flux: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The cost of a flux at each vertex, and how much less its mean there would cost."""
        exponent = 2 - self._mu
        weights = self._delta * self._volumes / (exponent * (self.mesh.dimension + 1))
        patch_weights = self._incidence @ weights
        means = self._incidence @ (weights[:, None] * flux) / patch_weights[:, None]
        costs = self._incidence @ (weights * np.linalg.norm(flux, axis=1) ** exponent)
        losses = costs - patch_weights * np.linalg.norm(means, axis=1) ** exponent
        return costs, np.maximum(losses, 0.0)

    def _shapes(self) -> tuple[FloatArray, FloatArray]:
        """The direction and the aspect ratio at each vertex."""
        descent = self._gap.descent
        norms = np.linalg.norm(descent, axis=1, keepdims=True)
        units = descent / np.where(norms > 0, norms, 1.0)
        products = self._flows[:, None, None] * units[:, :, None] * units[:, None, :]
        tensors = (self._incidence @ products.reshape(-1, 9)).reshape(-1, 3, 3)
        values, vectors = np.linalg.eigh(tensors)
        squares = np.ones(len(values))
        np.divide(values[:, 1], values[:, 2], out=squares, where=values[:, 2] > 0)
        limit = 1 / np.sqrt(max(1 - self._mu, MAX_ASPECT_RATIO**-2))
        spreads = np.sqrt(np.maximum(squares, (ASPECT_RATIO_FACTOR / limit) ** 2))
        return vectors[:, :, 2], np.maximum(ASPECT_RATIO_FACTOR / spreads, 1.0)

    def _present_sizes(self) -> tuple[FloatArray, FloatArray]:
        """The sizes along and across the direction, as geometric means weighted by the flow."""
        mesh = self.mesh
        corners = mesh.corners
        offsets = corners - corners.mean(axis=1, keepdims=True)
        # For a regular simplex, both squares are the square of the edge.
        projections = np.einsum("nvx,nwx->nvw", self._directions[mesh.cells], offsets)
        along_squares = 2 * np.sum(projections**2, axis=2)
        squares = 2 * np.sum(offsets**2, axis=(1, 2))[:, None]
        across_squares = (squares - along_squares) / (mesh.dimension - 1)
        rounding = np.finfo(float).eps * squares

        def mean_size(size_squares: FloatArray) -> FloatArray:
            terms = self._flows[:, None] * np.log(np.maximum(size_squares, rounding)) / 2
            sums = np.bincount(mesh.cells.ravel(), terms.ravel())
            return np.exp(sums / (self._incidence @ self._flows))

        return mean_size(along_squares), mean_size(across_squares)

    def _size_factors(self, target: float) -> tuple[FloatArray, FloatArray]:
        """The factors on h_n, and the limits of those on h_t, for which the model predicts a
        gap."""
        cell_counts = self._incidence.sum(axis=1)
        largest_gap = (self._gaps / cell_counts).max() or 1.0
        diracs = self._dirac_vertices
        dirac_factors = self._dirac_factors(target)

        def factors(gaps: FloatArray, log_scale: float) -> FloatArray:
            relative_gaps = gaps / (cell_counts * largest_gap) + np.finfo(float).tiny
            values = np.exp(log_scale) * relative_gaps ** (-1 / (self.mesh.dimension + 2))
            values = np.clip(values, MIN_SIZE_FACTOR, MAX_SIZE_FACTOR)
            values[diracs] = np.minimum(values[diracs], dirac_factors)
            return values

        def excess(log_scale: float) -> float:
            return float(self._gaps @ factors(self._gaps, log_scale) ** 2) - target

        log_scale, highest = LOG_SCALE_RANGE
        if excess(log_scale) < 0 < excess(highest):
            log_scale = scipy.optimize.brentq(excess, log_scale, highest, xtol=0.01)
        return factors(self._gaps, log_scale), factors(self._data_gaps, log_scale)

    def _dirac_factors(self, target: float) -> FloatArray:
        """The factor at each Dirac source that leaves it its part of the next gap."""
        dimension = self.mesh.dimension
        gaps = self._gaps[self._dirac_vertices]
        order = dimension - (dimension - 1) * (2 - self._mu)
        allowed = DIRAC_GAP_FRACTION * target / max(len(gaps), 1)
        ratios = np.full(len(gaps), MAX_SIZE_FACTOR**order)
        np.divide(allowed, gaps, out=ratios, where=gaps * ratios > allowed)
        return np.maximum(ratios ** (1 / order), MIN_SIZE_FACTOR_AT_DIRAC)


def _limited(values: FloatArray, limit: float) -> FloatArray:
    """The values, scaled down if their sum exceeds a limit."""
    return values * (limit / values.sum()) if values.sum() > limit else values
