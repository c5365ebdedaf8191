"""A posteriori error indicators for the transport problem on one mesh.

Each indicator estimates one contribution of each cell to the error of the power, up to a constant
factor. They are heuristic. `extrapolation` holds the factors, and `bounds` gives a guarantee.
"""

from typing import NamedTuple

import numpy as np
import scipy

from physarum_fem.base.arrays import BoolArray, FloatArray, magnitude, places_in
from physarum_fem.discrete import crouzeix_raviart
from physarum_fem.solvers.pressure.matrix import HIGH_DELTA_CONTRAST
from physarum_fem.transport.cells import TransportCells
from physarum_fem.transport.cost_field import COST_STEP_RATIO
from physarum_fem.transport.level import LevelSolution

# Where the cost has a small relative step from pixel to pixel, shortest paths run along the cheap
# side of the step. Their relative gain is taken to be this empirical factor times the square of the
# step. On cells of a pixel's size, no other indicator shows that gain.
SMALL_STEP_GAIN_FACTOR = 2.0
# The step in that estimate is capped at this round value, as larger steps show in the jump
# indicator.
MAX_SMALL_STEP = 0.05


class ErrorIndicators[T](NamedTuple):
    """The five indicators, as arrays over the cells, as their sums, or as factors on them.

    Attributes:
        jumps: the energy of the pressure's jumps between cells. The jumps let the nonconforming
            pressure rise too far, so the flux zigzags and the power is too high.
        oscillation: the data oscillation, which is the cost of making the masses uniform within a
            cell.
        divergence: the cost of the flux's variation within a cell that has a net source.
        inactive: the excess of the pressure gradient over the cost, with its jumps, in a cell that
            has little flux. Such a cell may hide a cheaper route.
        cost_variation: the effect of the cost's variation within a cell, of pinch points, and of a
            pressure beyond the bound that a leak sets.
    """

    jumps: T
    oscillation: T
    divergence: T
    inactive: T
    cost_variation: T


def error_indicators(level: LevelSolution) -> ErrorIndicators[FloatArray]:
    """The indicators of a level, each with the shape (cells,)."""
    cells = level.cells
    sums = level.sums
    volumes = cells.volumes
    cost = cells.costs.mean
    flux_norm = magnitude(level.flux)
    squared_jumps = _squared_tangential_jumps(level)

    def cost_of_extra_flux(mean_square: FloatArray) -> FloatArray:
        """The cost of adding a flux with zero mean, estimated by the rms of the sum."""
        return volumes * cost * (np.sqrt(flux_norm**2 + mean_square) - flux_norm)

    oscillation = cost_of_extra_flux(sums.oscillation**2 / volumes)
    cost_variation = volumes * flux_norm * _cost_uncertainty(cells)
    cost_variation += _gain_at_pinch_points(level, flux_norm)
    if level.outlets is not None:
        max_pressure = cost * level.outlets.length
        # Mass that varies within a cell can also leak where it lies.
        cost_of_leaking = np.abs(max_pressure * sums.absolute_mass - level.work)
        oscillation = np.minimum(oscillation, cost_of_leaking)
        overshoot = np.maximum(np.abs(level.corner_pressures()) - max_pressure, 0).mean(axis=0)
        cost_variation += sums.absolute_mass * overshoot

    # The Raviart-Thomas flux on a cell is its mean plus (x - centroid) div q / dimension.
    divergence = (sums.mass + level.leak_inflow) / volumes
    return ErrorIndicators(
        jumps=_jump_indicator(level, flux_norm, squared_jumps),
        oscillation=oscillation,
        divergence=cost_of_extra_flux(
            (divergence / cells.dimension) ** 2 * cells.mean_square_radii
        ),
        inactive=_inactive_indicator(level, flux_norm, squared_jumps),
        cost_variation=cost_variation,
    )


def missing_barrier_power(level: LevelSolution) -> float:
    """An estimate of the cost of carrying the mass that the computed flux fails to carry.

    A tiny mass matters if it must cross a high-contrast barrier, and rounding errors can hide it
    there. The residual of Kirchhoff's law is weighted by the cost of the shortest path through the
    cells to a pinned dof. With a leak, or without a high contrast, the estimate is zero.
    """
    cells = level.cells
    cost = cells.costs.mean
    element_data = cells.element_data
    if level.outlets is not None or cost.max() < HIGH_DELTA_CONTRAST * cost.min():
        return 0.0
    crossing_costs = cost * cells.volumes ** (1 / cells.dimension)
    link_costs = (crossing_costs + crossing_costs[cells.neighbours]).ravel() / 2
    indices = np.arange(cells.count)
    link_ends = np.reshape(np.broadcast_arrays(indices, cells.neighbours), (2, -1))
    links = scipy.sparse.csr_array((link_costs, link_ends))
    pinned_cells = indices[element_data.at_elements(level.system.pinned).any(axis=0)]
    path_costs = scipy.sparse.csgraph.dijkstra(links, indices=pinned_cells, min_only=True)
    at_facets = element_data.mean_at_nodes(np.broadcast_to(path_costs, element_data.nodes.shape))
    residual = level.system.load_vector(0.0) - element_data.outflow(level.solution.flux)
    return abs(float(residual @ at_facets))


def _squared_tangential_jumps(level: LevelSolution) -> FloatArray:
    """The squared jump of the tangential pressure gradient at each facet, (facets, cells).

    The pressure is continuous at the centroid of a facet, so this determines its jump on the facet.
    """
    normals = level.cells.barycentric_gradients
    jumps = level.gradient[:, None] - level.gradient[:, level.cells.neighbours]
    squared_normal_jumps = (jumps * normals).sum(axis=0) ** 2 / (normals**2).sum(axis=0)
    return np.maximum((jumps**2).sum(axis=0) - squared_normal_jumps, 0)


def _jump_indicator(
    level: LevelSolution, flux_norm: FloatArray, squared_jumps: FloatArray
) -> FloatArray:
    """The indicator `jumps`. A facet is weighted by the lower conductance of its two cells."""
    cells = level.cells
    cost = cells.costs.mean
    conductance = flux_norm / cost
    facet_conductances = np.minimum(conductance, conductance[cells.neighbours])
    energy_density = (squared_jumps * facet_conductances).mean(axis=0)
    is_step = cost > COST_STEP_RATIO * cost[cells.neighbours]
    if is_step.any():
        at_vertices = _vertex_jump_energy(level, conductance, is_step)
        energy_density = np.maximum(energy_density, at_vertices)
    return cells.volumes * energy_density


def _vertex_jump_energy(
    level: LevelSolution, conductance: FloatArray, is_step: BoolArray
) -> FloatArray:
    """The energy density of the jumps at the interior vertices of the facets where the cost steps.

    Cheap cells that touch only at such a vertex are connected, though they share no facet. The jump
    is measured from the mean pressure at the vertex, weighted by the conductance.
    """
    cells = level.cells
    pressures = level.corner_pressures()
    vertices = np.unique(cells.vertex_keys, return_inverse=True)[1]

    def vertex_sums(values: np.ndarray) -> np.ndarray:
        """At each corner (corners, cells), the sum of the values of all cells at its vertex."""
        at_corners = np.broadcast_to(values, vertices.shape)
        return np.bincount(vertices.ravel(), at_corners.ravel())[vertices]

    is_boundary_facet = cells.neighbours == np.arange(cells.count)
    is_interior = vertex_sums(crouzeix_raviart.sum_at_vertices(is_boundary_facet)) == 0
    is_on_step = vertex_sums(crouzeix_raviart.sum_at_vertices(is_step)) > 0
    weights = vertex_sums(conductance)
    mean_pressures = vertex_sums(pressures * conductance) / np.where(weights > 0, weights, 1.0)
    corrections = (mean_pressures - pressures) * (is_interior & is_on_step)
    gradient_change = magnitude(np.einsum("kvn,vn->kn", cells.barycentric_gradients, corrections))
    # The cost of a large jump is linear in its size, and not quadratic.
    return conductance * gradient_change**2 / np.hypot(1, gradient_change / cells.costs.mean)


def _inactive_indicator(
    level: LevelSolution, flux_norm: FloatArray, squared_jumps: FloatArray
) -> FloatArray:
    """The indicator `inactive`. Its weight is how far a cell's power density is below the mean."""
    cells = level.cells
    volumes = cells.volumes
    cost = cells.costs.mean
    power_density = cost * flux_norm
    deficit = np.maximum(power_density @ volumes / volumes.sum() - power_density, 0)
    violation = (squared_jumps / np.maximum(cost, cost[cells.neighbours]) ** 2).mean(axis=0)
    violation += magnitude(level.gradient) / cost - 1
    return volumes * deficit * violation.clip(0)


def _cost_uncertainty(cells: TransportCells) -> FloatArray:
    """An estimate of how far the cost per length of crossing each cell is from its mean cost."""
    costs = cells.costs
    lattice = cells.cost_field.lattice
    depths_to_pixel = np.maximum(lattice.pixel_depth - cells.mesh.depths, 0)
    pixels_across = 2 ** (depths_to_pixel / lattice.dimension)
    steps = np.abs(costs.mean[cells.neighbours] / costs.mean - 1).max(axis=0) / pixels_across
    gain_along_steps = SMALL_STEP_GAIN_FACTOR * np.minimum(steps, MAX_SMALL_STEP) ** 2 * costs.mean
    return costs.nonlinearity + (costs.maximum - costs.minimum) ** 2 / costs.mean + gain_along_steps


def _gain_at_pinch_points(level: LevelSolution, flux_norm: FloatArray) -> FloatArray | float:
    """The power that would be saved if each pinch point carried an equal part of the flow.

    On coarse cells a pinch point is expensive and carries no flow, so no other indicator shows it.
    The saving is a rate times the jump of the pressure between the cheap cells at the point.
    """
    cells = level.cells
    pinch_points = cells.cost_field.pinch_points
    if len(pinch_points) == 0:
        return 0.0
    keys = cells.vertex_keys
    point_of_corner = places_in(pinch_points, keys.ravel()).reshape(keys.shape)
    is_at_point = point_of_corner >= 0
    # The following arrays have one entry for each corner of a cell that lies at a pinch point.
    owners = np.nonzero(is_at_point)[1]
    points = point_of_corner[is_at_point]
    pressures = level.corner_pressures()[is_at_point]
    weights = cells.costs.mean[owners] ** -2.0
    weights /= np.bincount(points, weights)[points]
    deviations = np.abs(pressures - np.bincount(points, weights * pressures)[points])
    # The domain has a size near one. If n points fill it evenly, n^(1 - 1/d) lie in a
    # cross-section.
    points_in_cross_section = len(pinch_points) ** (1 - 1 / cells.dimension)
    rate = flux_norm @ cells.volumes / points_in_cross_section
    return 2 * rate * np.bincount(owners, weights * deviations, cells.count)
