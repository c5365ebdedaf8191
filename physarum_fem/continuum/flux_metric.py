"""The metric of the next mesh, from the flux and the duality gap. Nothing here is collective.

The gap decides how thin the cells are, and the flux decides how long they are. Each quantity below
is summed over the cells at a vertex.

**The direction** t is the mean direction in which the conforming pressure drives the flux, with the
flow as its weight. It is far smoother than the computed flux, which zigzags from facet to facet.

**The aspect ratio** h_t / h_n is inversely proportional to the spread of those directions. So the
cells are long in a straight tube, and short in a bend or a fan. For mu < 1 the cost also depends on
the variation of |q| along the flux, with 1 - mu times the weight of a bend. So the ratio is at most
1 / sqrt(1 - mu).

**The size** h_n is the present one times a factor s. If eta is the gap of a cell, the model is that
the gap of its successors sums to eta s^2. The fewest cells then reach a given total gap if

    s = c eta^(-1 / (d + 2)),

with one number c for the whole mesh. The part of the gap that is due to the variation of the data
limits h_t by the same formula. On triangles, the cells in which delta is rough are left to
`physarum_fem.continuum.delta_metric`, and the two metrics are intersected.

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
from physarum_fem.continuum.delta_metric import DeltaMetric
from physarum_fem.continuum.error_bounds import DualityGap
from physarum_fem.continuum.problem import MeshState
from physarum_fem.meshing.remeshing.insertion import ZERO_COORDINATE
from physarum_fem.meshing.remeshing.metric import MIN_SIZE_FACTOR, Metric, size_range
from physarum_fem.meshing.remeshing.vertex_means import MAX_ASPECT_RATIO, VertexMeans
from physarum_fem.meshing.remeshing.whole_mesh import whole_mesh_of
from physarum_fem.state import discretisation_of, solution_of

# A size grows by at most the first factor in one level, and at a Dirac source it may fall by the
# second. They were chosen in trials with Dirac and spread sources in 2D. The time to an accuracy
# changes little if either changes by a third.
MAX_SIZE_FACTOR = 2.0
MIN_SIZE_FACTOR_AT_DIRAC = 0.01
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

        flux_norms = np.linalg.norm(self._flux, axis=1) + np.linalg.norm(gap.flux, axis=1)
        vertex_means = VertexMeans(mesh, flux_norms * self._volumes)
        self._incidence = vertex_means.incidence
        limit = 1 / np.sqrt(max(1 - self._mu, MAX_ASPECT_RATIO**-2))
        self._directions, self._aspect_ratios = vertex_means.shapes(gap.descent, limit)
        self._along, self._across = vertex_means.sizes(self._directions)
        self._of_delta: DeltaMetric | None = None
        if mesh.dimension == 2 and not discretisation.delta.exact and self._flux.any():
            self._of_delta = DeltaMetric(discretisation, mesh, self._flux, gap)
        self._gaps, self._data_gaps = self._vertex_gaps()

    def for_reduction(self, reduction: float) -> Metric:
        """The metric that is expected to multiply the gap by this factor."""
        points = self.mesh.points
        smallest, largest = size_range(points)
        across_factors, along_factors = self._size_factors(reduction * self._gaps.sum())
        across = np.clip(self._across * across_factors, smallest, largest)
        along = np.minimum(across * self._aspect_ratios, self._along * along_factors)
        if len(self._diracs):
            distances, _ = scipy.spatial.KDTree(self._diracs).query(points)
            along = np.minimum(along, distances)
        along = np.clip(along, across, largest)
        metric = Metric(self._directions, along, across).graded(self.mesh)
        of_delta = None if self._of_delta is None else self._of_delta.for_reduction(reduction)
        return metric if of_delta is None else metric.intersected(of_delta)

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
        data_indicator = gap.data_indicator
        if self._of_delta is not None:
            data_indicator = np.where(gap.delta.is_rough, 0.0, data_indicator)
        of_data = _limited(self._incidence @ data_indicator / width, total)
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
