"""An equilibrated flux reconstruction, whose cost is an upper bound on the steady power.

The computed flux is constant on each cell K. It is completed to a flux q with div q = S exactly,
which is the sum of these fields:

1. The lowest-order Raviart-Thomas field with the computed flow through each facet. On K it is
   m + (f / d) (x - x_K), where m is its mean, f its constant divergence, and x_K the centroid.
2. For each Dirac source in K, a radial field that spreads the source evenly over K, and that
   crosses no facet.
3. A field that removes what the linear solver has left of the residual of Kirchhoff's law.
4. For a density f that varies within K, the field of least L2 norm that has the divergence f less
   its mean, and that crosses no facet. By the Poincaré inequality of Payne and Weinberger, its norm
   is at most that of its divergence times the diameter of K over pi. At r = 1, half of its L1
   norm may instead be carried straight across the diameter, which is less for a narrow peak.
5. A Raviart-Thomas field that carries the errors of the enclosed means, which `equilibration`
   bounds at each facet.

None of these fields is stored. Their norms in L^r(K), for r = 2 - mu and with the weight delta, are
bounded in closed form, and added by the triangle inequality. Since r <= 2, Jensen's inequality
bounds the mean of any |x|^r by the mean of |x|^2, which is known exactly. The first field is
weighted by the mean of delta, with a bound on the covariance, and the smaller fields by its
maximum.
"""

from typing import NamedTuple

import numpy as np

from physarum_fem.base import geometry
from physarum_fem.base.arrays import FloatArray, beta, magnitude
from physarum_fem.continuum.affine_cost import affine_cost
from physarum_fem.continuum.discretisation import MeshDiscretisation
from physarum_fem.continuum.enclosed_data import BalancedSources, SourceVariation
from physarum_fem.continuum.equilibration import EquilibratedFlux
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace
from physarum_fem.discrete import crouzeix_raviart
from physarum_fem.meshing.enclosures import Enclosure, gauss_points

# A cell is closed to the flow if delta may vary over it by more than this factor. It is a round
# value that catches a pole which rounding has made finite, as that of 1 / sin(pi y) at y = 1.
MAX_DELTA_RATIO_IN_OPEN_CELL = 1e13


class CostWeights(NamedTuple):
    """Delta as a weight of the cost. All its values are zero on a cell that is closed to the flow.

    Attributes:
        mean: an upper bound on the mean of delta on each cell.
        mean_error: how far that bound may lie above the mean.
        deviation, peak: bounds on the standard deviation and on the maximum, relative to `mean`.
    """

    mean: FloatArray
    mean_error: FloatArray
    deviation: FloatArray
    peak: FloatArray

    @classmethod
    def of(cls, delta: Enclosure, *, closes_cells: bool) -> "CostWeights":
        """The weights from an enclosure. The cells on which it has a pole may be closed."""
        mean = np.minimum(delta.mean + delta.mean_error, delta.high)
        with np.errstate(invalid="ignore"):
            rows = [mean, 2 * delta.mean_error, delta.oscillation[1] / mean, delta.high / mean]
        has_pole = delta.high > MAX_DELTA_RATIO_IN_OPEN_CELL * delta.low
        return cls(*np.where(has_pole & closes_cells, 0.0, rows))

    def along(
        self, space: CrouzeixRaviartSpace, flux: FloatArray, exponent: float
    ) -> "CostWeights":
        """The weights for a flux, with an estimate of any variation of the anisotropy.
        Collective."""
        anisotropy = space.anisotropy
        if anisotropy is None or anisotropy.is_constant_on_cells:
            return self
        sizes = magnitude(flux)
        directions = space.to_space(flux / np.where(sizes > 0, sizes, 1.0))
        tensors = anisotropy.at_points(gauss_points(space.domain.dimension, 1))
        costs = [magnitude(tensor.stretched(directions).T) ** exponent for tensor in tensors]
        ratios = np.where(sizes > 0, np.mean(costs, axis=0), 1.0)
        mean_error = self.mean_error + self.mean * np.abs(ratios - 1)
        return self._replace(mean=self.mean * ratios, mean_error=mean_error)


class FluxCosts(NamedTuple):
    """The cost of the flux on each cell.

    Attributes:
        upper: an upper bound on the integral of delta |q|^r, with the cost of any leak.
        of_variation: the part of it that the variation of the data within the cell causes.
        of_errors: the part of it that the errors of the inflows into all cells cause.
    """

    upper: FloatArray
    of_variation: FloatArray
    of_errors: FloatArray


def equilibrated_flux_costs(
    discretisation: MeshDiscretisation,
    exponent: float,
    sources: BalancedSources,
    weights: CostWeights,
    equilibrated: EquilibratedFlux,
) -> FluxCosts:
    """The cost of the flux on each cell, for the exponent r. Not collective."""
    space = discretisation.space
    points = discretisation.source_term.points
    cells = points.location.cells
    volumes = space.volumes
    flux, leak_inflow, residual, error_flows = equilibrated
    corners = space.domain.corners
    vectors = space.to_space(flux)
    if space.anisotropy is not None:
        # Each cell is stretched so that the cost of a step is its Euclidean length.
        corners = space.anisotropy.stretched(corners - corners[:, :1])
        vectors = space.anisotropy.stretched(vectors)
    positions = np.einsum("nv,nvx->nx", points.location.coordinates, corners[cells])
    peak = weights.peak ** (1 / exponent)

    means, slopes = _raviart_thomas_field(
        discretisation, sources, vectors, leak_inflow, corners, positions
    )
    mean_costs = _raviart_thomas_costs(exponent, means, slopes, corners, weights.deviation)
    norms = (volumes * mean_costs) ** (1 / exponent)
    distances = _distances_to_facets(corners[cells], positions)
    radial_norms = peak[cells] * _radial_norms(discretisation, exponent, distances)
    np.add.at(norms, cells, np.abs(sources.strengths) * radial_norms)
    if exponent == 1:
        # If a Dirac is the only source in its cell, straight rays may cost less than both fields.
        is_alone = (
            (np.bincount(cells)[cells] == 1)
            & (sources.density[cells] == 0)
            & (leak_inflow[cells] == 0)
        )
        ray_norms = peak[cells] * _ray_norms(discretisation, sources, flux, distances)
        norms[cells[is_alone]] = np.minimum(norms[cells], ray_norms)[is_alone]

    # In the worst case the whole residual must be carried through every cell.
    diameters = geometry.diameters(corners)
    norms += (
        peak * 2 * residual * diameters / space.domain.dimension * volumes ** (1 / exponent - 1)
    )
    leak_length = 0.0 if discretisation.leak is None else discretisation.leak.outlets.length
    unit_costs = norms**exponent + leak_length * np.abs(leak_inflow) * volumes
    costs = FluxCosts(weights.mean * unit_costs, weights.mean_error * unit_costs, 0 * unit_costs)
    if (variation := sources.variation) is None:
        return costs

    oscillation_field = _oscillation_field(exponent, variation) * diameters
    error_norms = peak * _error_norms(exponent, variation, error_flows, corners, volumes)
    np.add.at(error_norms, cells, variation.strength_errors * radial_norms)
    terms = [norms, peak * volumes ** (1 / exponent) * oscillation_field, error_norms]
    of_oscillation, of_errors = weights.mean * np.diff(np.cumsum(terms, axis=0) ** exponent, axis=0)
    # With a leak, the error of each inflow leaks where it arises.
    of_errors += weights.mean * leak_length * variation.inflow_errors
    upper = costs.upper + of_oscillation + of_errors
    return FluxCosts(upper, costs.of_variation + of_oscillation, of_errors)


def _oscillation_field(exponent: float, variation: SourceVariation) -> FloatArray:
    """The mean of order r of the field for the oscillation of the density, over the diameter."""
    mean_absolute, standard = variation.oscillation
    by_poincare = standard / np.pi
    return np.minimum(by_poincare, mean_absolute / 2) if exponent == 1 else by_poincare


def _error_norms(
    exponent: float,
    variation: SourceVariation,
    error_flows: FloatArray | None,
    corners: FloatArray,
    volumes: FloatArray,
) -> FloatArray:
    """A bound on the L^r norm of the Raviart-Thomas field that carries the errors of the inflows.

    A unit flow through facet i has the field (x - v_i) / (d |K|), where v_i is the opposite vertex.
    """
    flows = variation.facet_errors if error_flows is None else variation.facet_errors + error_flows
    mean_squares = [_mean_square_distance(corners, vertex) for vertex in corners.swapaxes(0, 1)]
    dimension = len(flows) - 1
    return np.sum(flows * np.sqrt(mean_squares), axis=0) / dimension * volumes ** (1 / exponent - 1)


def _raviart_thomas_field(
    discretisation: MeshDiscretisation,
    sources: BalancedSources,
    means: FloatArray,
    leak_inflow: FloatArray,
    corners: FloatArray,
    positions: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The mean m of the Raviart-Thomas field on each cell, and its slope f / d.

    Args:
        means: the computed flux, with shape (cells, 3). It is overwritten by the field's mean.
        corners: the vertices of the cells, with shape (cells, d + 1, 3).
        positions: the Dirac source in each row of the `Location`, with shape (rows, 3).
    """
    cells = discretisation.source_term.points.location.cells
    volumes = discretisation.space.volumes
    dimension = discretisation.space.domain.dimension
    centroids = corners.mean(axis=1)

    # A source away from the centroid loads the facets unequally, which shifts the field's mean.
    point_densities = sources.strengths / volumes[cells]
    np.add.at(means, cells, point_densities[:, None] * (positions - centroids[cells]))
    if discretisation.leak is not None:
        coordinates = crouzeix_raviart.barycentric_coordinates(discretisation.leak.outlets.shapes)
        outlets = np.einsum("vn,nvx->nx", coordinates, corners)
        means += leak_inflow[:, None] * (outlets - centroids)

    point_inflow = np.bincount(cells, sources.strengths, len(volumes))
    divergence = sources.density + leak_inflow + point_inflow / volumes
    return means, divergence / dimension


def _raviart_thomas_costs(
    exponent: float,
    means: FloatArray,
    slopes: FloatArray,
    corners: FloatArray,
    deviation: FloatArray,
) -> FloatArray:
    """A bound on the mean of delta |q|^r for the Raviart-Thomas field, over the mean of delta.

    Args:
        deviation: the standard deviation of delta over its mean.
    """
    centroids = np.einsum("nvx->nx", corners) / corners.shape[1]
    variances = slopes**2 * _mean_square_distance(corners, centroids)
    costs = (np.sum(means**2, axis=1) + variances) ** (exponent / 2)
    cells = np.flatnonzero(slopes)
    offsets = slopes[cells, None, None] * (corners[cells] - centroids[cells, None])
    costs[cells] = np.minimum(costs[cells], affine_cost(means[cells], offsets, exponent))
    if not deviation.any():
        return costs
    # The covariance of delta and |q|^r is at most the product of their standard deviations.
    largest_flux = np.linalg.norm(means[cells, None] + offsets, axis=2).max(axis=1)
    cost_deviations = exponent * largest_flux ** (exponent - 1) * np.sqrt(variances[cells])
    costs[cells] += deviation[cells] * cost_deviations
    return costs


def _radial_norms(
    discretisation: MeshDiscretisation,
    exponent: float,
    distances: FloatArray,
) -> FloatArray:
    """A bound on the L^r norm of the radial field of a unit Dirac, with shape (rows,).

    Let the source lie at a. At the point a + t (y - a), with y on a facet and
    0 < t <= 1, the field is (t^(1 - d) - t) (y - a) / (d |K|).
    """
    location = discretisation.source_term.points.location
    volumes = discretisation.space.volumes[location.cells]
    dimension = discretisation.space.domain.dimension
    # This is the integral of d t^(d - 1) (t^(1 - d) - t)^r from t = 0 to 1.
    profile = beta(1 + exponent / dimension - exponent, exponent + 1) if len(volumes) else 0.0
    # The cone from the source to facet i has the volume lambda_i |K|.
    integrals = profile * volumes * np.sum(location.coordinates * distances**exponent, axis=1)
    return integrals ** (1 / exponent) / (dimension * volumes)


def _ray_norms(
    discretisation: MeshDiscretisation,
    sources: BalancedSources,
    flux: FloatArray,
    distances: FloatArray,
) -> FloatArray:
    """A bound on the L1 norm of the flux that joins each Dirac to the facets by straight rays."""
    space = discretisation.space
    location = discretisation.source_term.points.location
    cells = location.cells
    gradients = space.element_data.basis[:, :, cells]
    outflow = crouzeix_raviart.flow_through_facets(space.volumes[cells], gradients, flux[:, cells])
    outflow = outflow.T + sources.strengths[:, None] * location.shape_values
    return np.sum(np.abs(outflow) * distances, axis=1)


def _distances_to_facets(corners: FloatArray, points: FloatArray) -> FloatArray:
    """The rms distance from a point in each cell to each facet, with shape (cells, d + 1)."""
    dimension = corners.shape[1] - 1
    facets = corners[:, geometry.facet_vertices(dimension)]
    mean_squares = [_mean_square_distance(facet, points) for facet in facets.swapaxes(0, 1)]
    return np.column_stack(mean_squares) ** 0.5


def _mean_square_distance(corners: FloatArray, points: FloatArray) -> FloatArray:
    """The mean over each simplex of the squared distance to a point, with shape (simplices,)."""
    offsets = corners - points[:, None]
    count = corners.shape[1]
    sums = np.einsum("nvx->nx", offsets)
    squares = np.einsum("nvx,nvx->n", offsets, offsets) + np.einsum("nx,nx->n", sums, sums)
    return squares / (count * (count + 1))
