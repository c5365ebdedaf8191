"""Delta and the sources of the exact problem, as the bounds on the power need them.

The exact problem does not depend on the mesh. It has the true delta, and these sources:

1. Each density that has a rate is scaled by that rate over its true integral. Let F be the sum of
   all sources after this step.
2. Let N >= 0 be the sum of the sinks: of the negative part of each density, point by point, and of
   the point sources and boundary sources with a negative rate.
3. The source term is S = F - t N. In a floating component, t is the integral of F over that of N,
   so that S balances there. Elsewhere t is zero.

The integrals are known only within bounds, so their errors become part of the enclosure of S. If
some data cannot be enclosed, samples take the place of the enclosures, and the result says why.

Everything here is collective.
"""

from typing import NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import anywhere, summed, total
from physarum_fem.continuum.coefficients import cell_samples, enclosable_expression
from physarum_fem.continuum.discretisation import MeshDiscretisation
from physarum_fem.continuum.distributed_sources import DistributedSourceTerm
from physarum_fem.continuum.sources import BoundarySource
from physarum_fem.discrete import crouzeix_raviart
from physarum_fem.errors import InputError, located
from physarum_fem.meshing import enclosures
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.enclosures import Enclosure, affine_deviation, affine_rms
from physarum_fem.meshing.means import Means, VaryingPart


class NoEnclosureError(InputError):
    """Some data have no enclosure that gives bounds. All ranks raise it, with the reason."""


class AffineDensity(NamedTuple):
    """A density as an affine function on each cell, with the errors of an `Enclosure`."""

    affine: FloatArray
    mean_error: FloatArray
    residual: FloatArray

    def times(self, factor: FloatArray | float, error: FloatArray | float) -> "AffineDensity":
        """The product with a number on each cell, which lies within `error` of `factor`."""
        largest_factor = np.abs(factor) + error
        return AffineDensity(
            factor * self.affine,
            largest_factor * self.mean_error + error * np.abs(self.affine.mean(axis=0)),
            largest_factor * self.residual + error * affine_rms(self.affine),
        )

    def plus(self, other: "AffineDensity") -> "AffineDensity":
        """The sum with another density."""
        return AffineDensity(*map(np.add, self, other))


class SourceVariation(NamedTuple):
    """How the exact sources differ from `BalancedSources`.

    Attributes:
        slopes: the affine part of the density less its mean, with shape (d + 1, cells).
        residual: the size of the rest of the density, as in an `Enclosure`.
        strength_errors, facet_errors: bounds on the errors of `strengths` and `facet_inflows`.
        inflow_errors: a bound on the sum of the errors of all inflows into each cell.
    """

    slopes: FloatArray
    residual: FloatArray
    strength_errors: FloatArray
    facet_errors: FloatArray
    inflow_errors: FloatArray

    @property
    def oscillation(self) -> FloatArray:
        """The oscillation of the density, as in an `Enclosure`."""
        return affine_deviation(self.slopes) + self.residual


class BalancedSources(NamedTuple):
    """The sources at t = 0, after the sinks have been scaled to balance them.

    Attributes:
        density: the mean of the sum of the source densities, with shape (cells,).
        sink_density: the part of `density` that the sinks give.
        strengths: the rate of the point sources in each row of their `Location`.
        facet_inflows: the inflow of the boundary sources, with shape (d + 1, cells).
        variation: the rest of the exact sources, or None if each density is constant on each cell.
    """

    density: FloatArray
    sink_density: FloatArray
    strengths: FloatArray
    facet_inflows: FloatArray
    variation: SourceVariation | None = None

    @classmethod
    def of(cls, discretisation: MeshDiscretisation, *, by_samples: bool) -> "BalancedSources":
        """The sources of a problem.

        Args:
            by_samples: whether expressions are sampled too, and not enclosed.

        Raises:
            NoEnclosureError: a density has no useful enclosure.
        """
        if any(term.profile(0.0).varying for term in discretisation.source_term.distributed):
            return _varying_sources(discretisation, by_samples)
        sink_scales = discretisation.sink_scales(0.0)
        density = np.zeros(len(sink_scales))
        sink_density = np.zeros_like(density)
        facet_inflows = np.zeros(discretisation.space.domain.vertices.T.shape)
        for term in discretisation.source_term.distributed:
            values = term.values(0.0).means
            values = np.where(values < 0, sink_scales * values, values)
            if isinstance(term.source, BoundarySource):
                facet_inflows += values
            else:
                density += values
                sink_density += np.minimum(values, 0.0)
        return cls(density, sink_density, discretisation.balanced_strengths(0.0), facet_inflows)

    def cell_loads(self, discretisation: MeshDiscretisation) -> FloatArray:
        """The Crouzeix-Raviart element loads without the boundary sources. Not collective."""
        space = discretisation.space
        points = discretisation.source_term.points
        inflow = self.density * space.volumes
        loads = crouzeix_raviart.constant_loads(inflow, space.domain.dimension)
        return loads + points.element_loads(self.strengths, points.location.shape_values)


def is_enclosable(values: Means) -> bool:
    """Whether a coefficient is an expression in x, y and z wherever it varies within a cell."""
    are_expressions = [
        enclosable_expression(part.coefficient) is not None for part in values.varying
    ]
    return values.exact or (bool(are_expressions) and all(are_expressions))


def enclose_delta(discretisation: MeshDiscretisation, *, by_samples: bool) -> Enclosure:
    """The enclosure of delta. It may have no upper bound on some cells.

    Raises:
        NoEnclosureError: delta has no positive lower bound. This cannot happen `by_samples`.
    """
    domain = discretisation.space.domain
    means = discretisation.delta.means
    with located("delta"):
        delta = _enclose(domain, discretisation.delta, is_density=False, by_samples=by_samples)
    is_positive = delta.minorant.min(axis=0) > 0
    if not anywhere(domain.comm, ~is_positive):
        return delta
    if not by_samples:
        raise NoEnclosureError("delta cannot be shown to stay above zero")
    return delta._replace(minorant=np.where(is_positive, delta.minorant, means))


def _enclose(domain: Domain, values: Means, *, is_density: bool, by_samples: bool) -> Enclosure:
    """The enclosure of a coefficient on all cells."""
    whole = Enclosure.constant(values.means, domain.dimension)
    for part in values.varying:
        expression = None if by_samples else enclosable_expression(part.coefficient)
        corners = domain.corners[part.cells]
        if expression is None:
            enclosure = _estimate(domain, part, values.means[part.cells], is_density)
        elif is_density:
            size = float(np.linalg.norm(np.ptp(domain.extent, axis=0)))
            enclosure = enclosures.enclose_density(
                domain.comm, corners, expression.taylor_model, size
            )
        else:
            enclosure = enclosures.enclose_positive(domain.comm, corners, expression.taylor_model)
        for target, array in zip(whole, enclosure, strict=True):
            target[..., part.cells] = array
    return whole


def _estimate(domain: Domain, part: VaryingPart, means: FloatArray, is_density: bool) -> Enclosure:
    points = enclosures.sample_points(domain.dimension, int(total(domain.comm, len(means))))
    samples = cell_samples(domain, part, points, is_density=is_density)
    # A sample may fall on a pole that the quadrature of the means has missed.
    samples = np.where(np.isfinite(samples), samples, means[:, None])
    return enclosures.estimate_from_samples(points, samples, means)


def _varying_sources(discretisation: MeshDiscretisation, by_samples: bool) -> BalancedSources:
    """The sources of a problem with a density that varies within a cell."""
    space = discretisation.space
    points = discretisation.source_term.points
    volumes = space.volumes
    facet_inflows = np.zeros(space.domain.vertices.T.shape)
    facet_sinks = np.zeros_like(facet_inflows)
    density = AffineDensity(np.zeros_like(facet_inflows), 0 * volumes, np.zeros((2, len(volumes))))
    sinks = density
    for term in discretisation.source_term.distributed:
        if isinstance(term.source, BoundarySource):
            inflows = term.values(0.0).means
            facet_inflows += inflows
            facet_sinks -= np.minimum(inflows, 0.0)
        else:
            term_density, term_sinks = _density_and_sinks(discretisation, term, by_samples)
            density = density.plus(term_density)
            sinks = sinks.plus(term_sinks)
    strengths = points.strengths(0.0)
    point_sinks = -np.minimum(strengths, 0.0)
    cells = points.location.cells

    def inflows_of(part: AffineDensity, at_points: FloatArray, at_facets: FloatArray) -> FloatArray:
        """The inflow into each cell and its error, with shape (2, cells)."""
        exact = np.bincount(cells, at_points, len(volumes)) + at_facets.sum(axis=0)
        return np.stack([exact + volumes * part.affine.mean(axis=0), volumes * part.mean_error])

    sink_inflows = inflows_of(sinks, point_sinks, facet_sinks)
    net_inflows = inflows_of(density, strengths, facet_inflows)
    excess, excess_error = _excess_of_sources(discretisation, net_inflows, sink_inflows)
    density = density.plus(sinks.times(-excess, excess_error))
    strength_errors = excess_error[cells] * point_sinks
    facet_errors = excess_error * facet_sinks
    inflow_errors = volumes * density.mean_error + facet_errors.sum(axis=0)
    inflow_errors += np.bincount(cells, strength_errors, len(volumes))
    means = density.affine.mean(axis=0)
    variation = SourceVariation(
        density.affine - means, density.residual, strength_errors, facet_errors, inflow_errors
    )
    return BalancedSources(
        density=means,
        sink_density=-(1 + excess) * sinks.affine.mean(axis=0),
        strengths=strengths - excess[cells] * point_sinks,
        facet_inflows=facet_inflows - excess * facet_sinks,
        variation=variation,
    )


def _density_and_sinks(
    discretisation: MeshDiscretisation, term: DistributedSourceTerm, by_samples: bool
) -> tuple[AffineDensity, AffineDensity]:
    """One density after it is scaled to its rate, and the magnitude of its negative part."""
    space = discretisation.space
    comm = space.domain.comm
    with located(term.name):
        profile = _enclose(space.domain, term.profile(0.0), is_density=True, by_samples=by_samples)
    if anywhere(comm, ~np.isfinite(profile.residual)):
        raise NoEnclosureError(f"the density of {term.name} cannot be shown to stay finite")
    factor = 1.0
    factor_error = 0.0
    if (rate := term.rate_at(0.0)) is not None:
        integral = total(comm, profile.mean * space.volumes)
        error = total(comm, profile.mean_error * space.volumes)
        if not error < abs(integral):
            raise NoEnclosureError(f"the density of {term.name} is too rough to scale to its rate")
        factor = rate / integral
        factor_error = abs(factor) * error / (abs(integral) - error)
    density = AffineDensity(profile.affine, profile.mean_error, profile.residual)
    sinks = _signed_part(profile, -1 if factor > 0 else 1)
    return density.times(factor, factor_error), sinks.times(abs(factor), factor_error)


def _signed_part(profile: Enclosure, sign: int) -> AffineDensity:
    """The function max(sign f, 0), from the enclosure of f."""
    least, greatest = (profile.low, profile.high) if sign > 0 else (-profile.high, -profile.low)
    # Where f changes sign, the part is (|f| + sign f) / 2, and it oscillates no more than f does.
    mean = (profile.magnitude.mean(axis=0) + sign * profile.mean) / 2
    mean_error = (np.ptp(profile.magnitude, axis=0) / 2 + profile.mean_error) / 2
    mixed = (mean, mean_error, profile.oscillation + mean_error)
    whole = (sign * profile.affine, profile.mean_error, profile.residual)
    arrays = (np.where(least >= 0, *pair) for pair in zip(whole, mixed, strict=True))
    return AffineDensity(*(array * (greatest > 0) for array in arrays))


def _excess_of_sources(
    discretisation: MeshDiscretisation, net_inflows: FloatArray, sink_inflows: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The number t on each cell, and a bound on its error.

    The arguments are the integrals of F and of N over each cell, each with its error.
    """
    space = discretisation.space
    count, labels = space.element_data.components
    components = space.at_cells(labels)[0]
    local = [np.bincount(components, row, count) for row in (*net_inflows, *sink_inflows)]
    net, net_error, sinks, sinks_error = summed(space.domain.comm, np.array(local, dtype=float))
    is_scaled = discretisation.balance.floating & ((net != 0) | (net_error > 0))
    if (is_scaled & ~(sinks > sinks_error)).any():
        raise NoEnclosureError("the sinks are too rough to scale to the sources")
    excess = net / np.where(is_scaled, sinks, np.inf)
    least_sinks = np.where(is_scaled, sinks - sinks_error, np.inf)
    error = (net_error + np.abs(excess) * sinks_error) / least_sinks
    return excess[components], error[components]
