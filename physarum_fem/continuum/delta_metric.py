"""The metric for the jumps and thin ridges of delta, on triangles. The mesh must have one rank.

The lower bound replaces delta by a minorant, so its route saves in each cell that does not resolve
delta. The duality gap shows only the cells of the present route. If these alone were made smaller,
the route would move to their neighbours on each level. So this metric limits what *any* route could
save, with cells that are long along the level lines of delta.

**The saving** of a unit flow that crosses a cell K is

    e_K = deficit * (width of K along grad delta),  deficit = mean of (delta - minorant).

Beside a barrier, a route saves only its detour. So the deficit is scaled down where delta exceeds
the largest value that the computed flux passes through.

**The limit** of e_K is the wanted gap. It is lower if the present route crosses a barrier, or saves
in many cells. Far from the flow, a cell need only be made smaller if e_K also exceeds the cost of a
detour to it. But it may not grow above the limit, since the route may once have passed there.

**The new width** follows from the model that e_K is proportional to the width in a rough cell, and
to the square of the width in any other cell.
"""

import numpy as np
import scipy

from physarum_fem.base import geometry
from physarum_fem.base.arrays import FloatArray, weighted_quantile
from physarum_fem.continuum.coefficients import cell_samples
from physarum_fem.continuum.discretisation import MeshDiscretisation
from physarum_fem.continuum.error_bounds import DualityGap
from physarum_fem.meshing.enclosures import Enclosure
from physarum_fem.meshing.remeshing.metric import MIN_SIZE_FACTOR, Metric, size_range
from physarum_fem.meshing.remeshing.vertex_means import VertexMeans
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh

# A detour to a point at a distance r from a route of length L is taken to cost this multiple of
# (r / L)^2 of the route. It is a round value below the true one of 2, since the route may be wrong.
DETOUR_COST_FACTOR = 0.05
# The cells that carry this fraction of the flow do not count as its route. It is a round value.
OFF_ROUTE_FLOW_FRACTION = 0.01
# A vertex asks for no size if its saving is below this fraction of its limit. It is a round value.
NEGLIGIBLE_SAVING_FRACTION = 0.01
# The mean of delta on an edge comes from this number of samples. It is a round value, for which the
# aspect ratio along a straight jump can grow about ten times in a level.
SAMPLES_PER_EDGE = 24
# The savings of the smooth cells may reach this multiple of their mean on the route. It is a round
# value that allows for their scatter.
SAVING_SCATTER_FACTOR = 2.0
# The sizes grow by this multiple of the distance from a jump. It was chosen in trials. At twice the
# value, MMG lets its thinnest cells drift away from the jump.
GRADATION_AT_JUMPS = 0.35


class DeltaMetric:
    """The metrics that delta asks for, for any wanted reduction of the gap.

    Args:
        flux: the computed flux, with shape (cells, 3). It must not be zero everywhere.
    """

    def __init__(
        self, discretisation: MeshDiscretisation, mesh: WholeMesh, flux: FloatArray, gap: DualityGap
    ) -> None:
        self._mesh = mesh
        self._gap = gap
        corners = mesh.corners
        flows = np.linalg.norm(flux, axis=1) * discretisation.space.volumes
        self._conforming_flows = np.linalg.norm(gap.flux, axis=1) * discretisation.space.volumes
        means = gap.delta.mean
        self._cost = float(flows @ means)
        distances, length = _distances_from_flow(mesh, flows + self._conforming_flows)
        self._route_cost = length * self._cost / flows.sum()
        self._detour_costs = DETOUR_COST_FACTOR * self._route_cost * (distances / length) ** 2

        deficits = np.maximum(means - gap.delta.minorant.mean(axis=0), 0.0)
        largest_used = weighted_quantile(means, flows * means, 1 - OFF_ROUTE_FLOW_FRACTION)
        scaled_deficits = deficits * np.minimum(largest_used / means, 1.0)
        gradients = _mean_gradients(discretisation, gap.delta)
        savings = scaled_deficits * _widths_along(corners, gradients)
        self._limit = self._present_limit(deficits, scaled_deficits, savings)

        self._savings = np.zeros(len(mesh.points))
        np.maximum.at(self._savings, mesh.cells, savings[:, None])
        self._is_rough = np.zeros(len(mesh.points), dtype=bool)
        self._is_rough[mesh.cells[gap.delta.is_rough & (deficits > 0)]] = True
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        vertex_means = VertexMeans(mesh, savings)
        self._directions, self._aspect_ratios = vertex_means.shapes(np.cross(normals, gradients))
        _, self._across = vertex_means.sizes(self._directions)

    def for_reduction(self, reduction: float) -> Metric | None:
        """The metric that suits this factor on the gap, or None if delta asks for no sizes."""
        points = self._mesh.points
        limit = reduction * self._limit
        vertices = np.flatnonzero(self._savings > NEGLIGIBLE_SAVING_FRACTION * limit)
        if not (limit > 0 and len(vertices)):
            return None
        savings = self._savings[vertices]
        ratios = np.clip(savings, limit, limit + self._detour_costs[vertices]) / savings
        factors = np.where(self._is_rough[vertices] & (ratios < 1), ratios, np.sqrt(ratios))
        factors = np.maximum(factors, MIN_SIZE_FACTOR)

        smallest, largest = size_range(points)
        across = np.full(len(points), largest)
        across[vertices] = np.clip(self._across[vertices] * factors, smallest, largest)
        along = np.minimum(across * self._aspect_ratios, largest)
        _, nearest = scipy.spatial.KDTree(points[vertices]).query(points)
        metric = Metric(self._directions[vertices[nearest]], along, across)
        return metric.graded(self._mesh, GRADATION_AT_JUMPS)

    def _present_limit(
        self, deficits: FloatArray, scaled_deficits: FloatArray, savings: FloatArray
    ) -> float:
        """The saving of one cell that corresponds to the present gap."""
        flows = self._conforming_flows
        lower, upper = self._gap.bounds
        gap = float(self._cost * (1 - lower / upper))
        limits = [self._route_cost * gap / self._cost]
        if (saved := float(flows @ deficits)) > 0:
            # If the route crosses a barrier, its scaled saving is far smaller than the gap.
            scaled_gap = float(flows @ scaled_deficits) * max(gap / saved, 1.0)
            limits.append(self._route_cost * scaled_gap / self._cost)
        in_smooth_cells = flows * scaled_deficits * ~self._gap.delta.is_rough
        if in_smooth_cells.any():
            largest = SAVING_SCATTER_FACTOR * np.average(savings, weights=in_smooth_cells)
            limits.append(largest * max(gap / in_smooth_cells.sum(), 1.0))
        return float(min(limits))


def _mean_gradients(discretisation: MeshDiscretisation, delta: Enclosure) -> FloatArray:
    """The mean gradient of delta on each cell, with shape (cells, 3).

    On a rough cell it comes from the means on the edges, by the divergence theorem. It is then
    normal to a straight jump, which the gradient of the affine part is not.
    """
    domain = discretisation.space.domain
    at_vertices = delta.affine.T.copy()
    places = (np.arange(SAMPLES_PER_EDGE) + 0.5) / SAMPLES_PER_EDGE
    on_first_edge = np.column_stack([np.zeros_like(places), places, 1 - places])
    points = np.vstack([np.roll(on_first_edge, edge, axis=1) for edge in range(3)])
    is_rough = delta.is_rough & (delta.high > delta.low)
    for part in discretisation.delta.varying:
        cells = part.cells[is_rough[part.cells]]
        samples = cell_samples(domain, part._replace(cells=cells), points, is_density=False)
        edge_means = samples.reshape(len(cells), 3, SAMPLES_PER_EDGE).mean(axis=2)
        is_finite = np.isfinite(edge_means).all(axis=1)
        # Up to a constant, the affine function with these means on the edges has these values.
        at_vertices[cells[is_finite]] = -2 * edge_means[is_finite]
    differences = at_vertices - at_vertices[:, :1]
    return np.einsum("nv,nvx->nx", differences, geometry.barycentric_gradients(domain.corners))


def _widths_along(corners: FloatArray, vectors: FloatArray) -> FloatArray:
    """The extent of each cell along its vector, or its diameter if that vector is zero."""
    norms = np.linalg.norm(vectors, axis=1)
    extents = np.ptp(np.einsum("nvx,nx->vn", corners, vectors), axis=0)
    return np.divide(extents, norms, out=geometry.diameters(corners), where=norms > 0)


def _distances_from_flow(mesh: WholeMesh, flows: FloatArray) -> tuple[FloatArray, float]:
    """The distance of each vertex from the cells that carry the flow, and their extent."""
    is_used = flows >= weighted_quantile(flows, flows, OFF_ROUTE_FLOW_FRACTION)
    points = mesh.points[np.unique(mesh.cells[is_used])]
    distances, _ = scipy.spatial.KDTree(points).query(mesh.points)
    return distances, float(np.linalg.norm(np.ptp(points, axis=0)))
