"""The inflow of a `BoundarySource` through each facet. Everything here is collective."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.parallel import together
from physarum_fem.continuum import expressions
from physarum_fem.continuum.coefficients import enclosable_expression
from physarum_fem.continuum.fixed_pressures import boundary_facets
from physarum_fem.continuum.sources import BoundarySource
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace
from physarum_fem.errors import InputError, point_text
from physarum_fem.inputs.converters import as_number, is_ufl
from physarum_fem.inputs.functions import function_of_points
from physarum_fem.meshing.densities import TRUSTED_STANDARD_DEVIATIONS, CellDensity
from physarum_fem.meshing.quadrature import Quadrature


class BoundaryInflow(NamedTuple):
    """The integral of a density over each facet, and an estimate of its error.

    Both have the shape (d + 1, cells). The cells at an interior facet share its values.
    """

    inflows: FloatArray
    errors: FloatArray


def boundary_inflow(
    space: CrouzeixRaviartSpace, source: BoundarySource, time: float
) -> BoundaryInflow:
    """The inflow of a source at a time, before it is scaled to any rate."""
    selected = boundary_facets(space, source.boundary)
    means = np.zeros(selected.shape)
    errors = np.zeros(selected.shape)
    density = 1.0 if source.density is None else source.density
    means[selected], errors[selected] = _facet_means(space, density, selected, time)
    with together(space.domain.comm):
        if not np.isfinite(means).all():
            where = space.facet_corners(~np.isfinite(means))[0].mean(axis=0)
            place = point_text(where[: space.domain.mesh.geometry.dim])
            raise InputError(f"its density is not a finite number near {place}.")
    areas = space.facet_areas(selected) / space.at_cells(space.cells_at_facet)
    return BoundaryInflow(means * areas, errors * areas)


def _facet_means(
    space: CrouzeixRaviartSpace, density: Any, selected: BoolArray, time: float
) -> tuple[FloatArray | float, FloatArray | float]:
    """The mean of a density on each selected facet, and the error of that mean."""
    domain = space.domain
    if (number := as_number(density)) is not None:
        return number, 0.0
    if is_ufl(density):
        return expressions.facet_means(domain, density, selected), 0.0
    corners = space.facet_corners(selected)
    function = function_of_points(density, time, domain.chart)
    if domain.dimension == 1:
        with together(domain.comm):
            return function(corners[:, 0].T), 0.0
    expression = enclosable_expression(density)
    enclose = None if expression is None else partial(expression.bounds, t=time)
    facets = np.arange(len(corners))
    first = Quadrature(domain.comm, corners, lambda x, _: function(x), enclose, facets)
    # A boundary has few facets, so the most accurate integrals cost little.
    means = CellDensity(domain.comm, lambda: corners, first.adaptive_means(), improves=False)
    integrals = means.integrals
    return (
        integrals.means,
        integrals.errors + TRUSTED_STANDARD_DEVIATIONS * integrals.variances**0.5,
    )
