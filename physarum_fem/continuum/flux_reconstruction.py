"""An equilibrated flux reconstruction, whose cost is an upper bound on the steady power.

The computed flux is constant on each cell K. It is completed to a flux q with div q = S exactly,
which is the sum of three fields:

1. The lowest-order Raviart-Thomas field with the computed flow through each facet. On K it is
   m + (f / d) (x - x_K), where m is its mean, f its constant divergence, and x_K the centroid.
2. For each Dirac source in K, a radial field that spreads the source evenly over K, and that
   crosses no facet.
3. A field that removes what the linear solver has left of the residual of Kirchhoff's law.

None of these fields is stored. Their norms in L^r(K), for r = 2 - mu, are bounded in closed form,
and added by the triangle inequality. Since r <= 2, Jensen's inequality bounds the mean of any
|x|^r by the mean of |x|^2, which is known exactly.
"""

from typing import NamedTuple, Self

import numpy as np

from physarum_fem.base import geometry
from physarum_fem.base.arrays import FloatArray, beta
from physarum_fem.continuum.affine_cost import affine_cost
from physarum_fem.continuum.discretisation import MeshDiscretisation
from physarum_fem.discrete import crouzeix_raviart


class BalancedSources(NamedTuple):
    """The sources at t = 0, after the sinks have been scaled to balance them.

    Attributes:
        density: the sum of the source densities, with shape (cells,).
        strengths: the rate of the point sources in each row of their `Location`.
    """

    density: FloatArray
    strengths: FloatArray

    @classmethod
    def of(cls, discretisation: MeshDiscretisation) -> Self:
        """The sources of a problem that has no boundary source. Collective."""
        sink_scales = discretisation.sink_scales(0.0)
        density = np.zeros(len(sink_scales))
        for term in discretisation.source_term.distributed:
            values = term.values(0.0).means
            density = density + np.where(values < 0, sink_scales * values, values)
        return cls(density, discretisation.balanced_strengths(0.0))


def equilibrated_flux_costs(
    discretisation: MeshDiscretisation,
    exponent: float,
    sources: BalancedSources,
    flux: FloatArray,
    leak_inflow: FloatArray,
    residual: float,
) -> FloatArray:
    """An upper bound on the integral of delta |q|^r over each cell. Not collective.

    Args:
        exponent: r.
        flux: the computed flux, with shape (components, cells).
        leak_inflow: the inflow per volume through a leak, with shape (cells,). It is taken to
            enter evenly over its cell.
        residual: the L1 norm of the residual of Kirchhoff's law for `flux`.
    """
    space = discretisation.space
    points = discretisation.source_term.points
    cells = points.location.cells
    volumes = space.volumes
    dimension = space.domain.dimension
    corners = space.domain.corners
    vectors = space.to_space(flux)
    if space.anisotropy is not None:
        # Each cell is stretched so that the cost of a step is its Euclidean length.
        corners = space.anisotropy.stretched(corners - corners[:, :1])
        vectors = space.anisotropy.stretched(vectors)
    positions = np.einsum("nv,nvx->nx", points.location.coordinates, corners[cells])

    norms = _raviart_thomas_norms(
        discretisation, exponent, sources, vectors, leak_inflow, corners, positions
    )
    distances = _distances_to_facets(corners[cells], positions)
    if points.names:
        np.add.at(norms, cells, _radial_norms(discretisation, exponent, sources, distances))
    if exponent == 1:
        # If a Dirac is the only source in its cell, straight rays may cost less than both fields.
        is_alone = (
            (np.bincount(cells)[cells] == 1)
            & (sources.density[cells] == 0)
            & (leak_inflow[cells] == 0)
        )
        ray_norms = _ray_norms(discretisation, sources, flux, distances)
        norms[cells[is_alone]] = np.minimum(norms[cells], ray_norms)[is_alone]

    # In the worst case the whole residual must be carried through every cell.
    norms += 2 * residual * geometry.diameters(corners) / dimension * volumes ** (1 / exponent - 1)
    return discretisation.delta.means * norms**exponent


def _raviart_thomas_norms(
    discretisation: MeshDiscretisation,
    exponent: float,
    sources: BalancedSources,
    means: FloatArray,
    leak_inflow: FloatArray,
    corners: FloatArray,
    positions: FloatArray,
) -> FloatArray:
    """A bound on the L^r norm of the Raviart-Thomas field on each cell.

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
    second_moments = _mean_square_distance(corners, centroids)
    mean_squares = np.sum(means**2, axis=1) + (divergence / dimension) ** 2 * second_moments
    mean_costs = mean_squares ** (exponent / 2)
    cells = np.flatnonzero(divergence)
    offsets = corners[cells] - centroids[cells, None]
    variations = (divergence[cells] / dimension)[:, None, None] * offsets
    mean_costs[cells] = np.minimum(mean_costs[cells], affine_cost(means[cells], variations, exponent))
    return (volumes * mean_costs) ** (1 / exponent)


def _radial_norms(
    discretisation: MeshDiscretisation,
    exponent: float,
    sources: BalancedSources,
    distances: FloatArray,
) -> FloatArray:
    """A bound on the L^r norm of the radial field of each Dirac source, with shape (rows,).

    Let the source have the rate I and lie at a. At the point a + t (y - a), with y on a facet and
    0 < t <= 1, the field is I (t^(1 - d) - t) (y - a) / (d |K|).
    """
    location = discretisation.source_term.points.location
    volumes = discretisation.space.volumes[location.cells]
    dimension = discretisation.space.domain.dimension
    # This is the integral of d t^(d - 1) (t^(1 - d) - t)^r from t = 0 to 1.
    profile = beta(1 + exponent / dimension - exponent, exponent + 1)
    # The cone from the source to facet i has the volume lambda_i |K|.
    integrals = profile * volumes * np.sum(location.coordinates * distances**exponent, axis=1)
    return np.abs(sources.strengths) / (dimension * volumes) * integrals ** (1 / exponent)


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
    squares = np.sum(offsets**2, axis=(1, 2)) + np.sum(offsets.sum(axis=1) ** 2, axis=1)
    return squares / (count * (count + 1))
