"""The metric for the jumps and thin ridges of delta, on triangles. Nothing here is collective.

The lower bound replaces delta by a minorant, so its route saves in each cell that does not resolve
delta. The duality gap shows only the cells of the present route. If these alone were made smaller,
the route would move to their neighbours on each level. So this metric limits what *any* route could
save, with cells that are long along the level lines of delta.

**The saving** of a route that crosses a cell K is

    e_K = (mean of delta - mean of the minorant) * (width of K along grad delta).

In a barrier that the flow avoids, only the relative deficit counts. So e_K is scaled down where
delta exceeds the largest value that the computed flux passes through.

**The limit** of e_K is the wanted gap, plus the cost of a detour to K. That cost grows with the
square of the distance from the nearest flow. A saving is taken to fall with the square of the width.
"""

import numpy as np
import scipy

from physarum_fem.base import geometry
from physarum_fem.base.arrays import FloatArray
from physarum_fem.continuum.error_bounds import DualityGap
from physarum_fem.meshing.remeshing.metric import MIN_SIZE_FACTOR, Metric, size_range
from physarum_fem.meshing.remeshing.vertex_means import VertexMeans
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh

ALLOWED_SAVING_FRACTION = 1.0
DETOUR_COST_FACTOR = 0.05
NEGLIGIBLE_FLOW_FRACTION = 0.01
SAVING_ORDER = 2.0


class DeltaMetric:
    """The metrics that the variation of delta asks for, for any wanted reduction of the gap.

    Args:
        flux: the computed flux, with shape (cells, 3).
    """

    def __init__(self, mesh: WholeMesh, flux: FloatArray, gap: DualityGap) -> None:
        self._mesh = mesh
        corners = mesh.corners
        volumes = geometry.volumes(corners)
        flows = np.linalg.norm(flux, axis=1) * volumes
        conforming_flows = np.linalg.norm(gap.flux, axis=1) * volumes
        means = gap.delta.mean
        deficits = np.maximum(means - gap.delta.minorant.mean(axis=0), 0.0)
        largest_used = _weighted_quantile(means, flows * means, 1 - NEGLIGIBLE_FLOW_FRACTION)
        scaled_deficits = deficits * np.minimum(largest_used / means, 1.0)

        gradients = np.einsum("vn,nvx->nx", gap.delta.affine, geometry.barycentric_gradients(corners))
        savings = scaled_deficits * _widths_along(corners, gradients)
        self._savings = np.zeros(len(mesh.points))
        np.maximum.at(self._savings, mesh.cells, savings[:, None])

        distances, length = _distances_from_flow(mesh, flows + conforming_flows)
        cost = flows @ means
        route_cost = length * cost / flows.sum()
        self._detour_costs = DETOUR_COST_FACTOR * route_cost * (distances / length) ** 2
        relative_gap = 1 - gap.bounds.lower / gap.bounds.upper
        saved = conforming_flows @ deficits / cost
        scaled_saved = conforming_flows @ scaled_deficits / cost
        if saved > 0:
            relative_gap = min(relative_gap, scaled_saved * max(relative_gap / saved, 1.0))
        self._gap_cost = ALLOWED_SAVING_FRACTION * route_cost * relative_gap

        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        vertex_means = VertexMeans(mesh, savings)
        self._directions, self._aspect_ratios = vertex_means.shapes(np.cross(normals, gradients))
        _, self._across = vertex_means.sizes(self._directions)

    def for_reduction(self, reduction: float) -> Metric | None:
        """The metric that limits the savings to this fraction of the gap, or None if none is needed."""
        points = self._mesh.points
        smallest, largest = size_range(points)
        limits = reduction * self._gap_cost + self._detour_costs
        rough = np.flatnonzero(self._savings > 0.01 * limits)
        if not len(rough):
            return None
        factors = np.maximum((limits[rough] / self._savings[rough]) ** (1 / SAVING_ORDER), MIN_SIZE_FACTOR)
        across = np.full(len(points), largest)
        across[rough] = np.clip(self._across[rough] * factors, smallest, largest)
        along = np.minimum(across * self._aspect_ratios, largest)
        _, nearest = scipy.spatial.KDTree(points[rough]).query(points)
        return Metric(self._directions[rough[nearest]], along, across).graded(self._mesh)


def _weighted_quantile(values: FloatArray, weights: FloatArray, fraction: float) -> float:
    return float(np.quantile(values, fraction, weights=weights, method="inverted_cdf"))


def _widths_along(corners: FloatArray, vectors: FloatArray) -> FloatArray:
    """The extent of each cell along its vector, or its diameter if that vector is zero."""
    norms = np.linalg.norm(vectors, axis=1)
    extents = np.ptp(np.einsum("nvx,nx->vn", corners, vectors), axis=0)
    return np.divide(extents, norms, out=geometry.diameters(corners), where=norms > 0)


def _distances_from_flow(mesh: WholeMesh, flows: FloatArray) -> tuple[FloatArray, float]:
    """The distance of each vertex from the cells that carry the flow, and their extent."""
    is_used = flows >= _weighted_quantile(flows, flows, NEGLIGIBLE_FLOW_FRACTION)
    points = mesh.points[np.unique(mesh.cells[is_used])]
    distances, _ = scipy.spatial.KDTree(points).query(mesh.points)
    return distances, float(np.linalg.norm(np.ptp(points, axis=0)))
