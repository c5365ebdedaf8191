"""A check that refinement has kept the geometry and the topology of a mesh.

All functions are collective.
"""

import zlib
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from physarum_fem.base import geometry
from physarum_fem.base.arrays import BoolArray
from physarum_fem.base.parallel import anywhere, total
from physarum_fem.discrete.element_data import ElementData
from physarum_fem.errors import PhysarumError
from physarum_fem.meshing.domain import Domain, cell_entities


class Invariants(NamedTuple):
    """The quantities that refinement must not change.

    Attributes:
        volume: the measure of all cells.
        boundary: the measure of the facets that belong to one cell.
        non_manifold: the measure of the facets at which three or more cells meet, counted once for
            each of these cells.
        named_boundary: the measure of the facets that have a label, counted in the same way.
        component_count: the number of connected components.
    """

    volume: float
    boundary: float
    non_manifold: float
    named_boundary: float
    component_count: float


# The fields of `Invariants`, as the error message calls them.
INVARIANT_DESCRIPTIONS = (
    "volume",
    "boundary",
    "non-manifold facets",
    "named boundaries",
    "number of connected components",
)
# An invariant may change by this fraction through the rounding of its sum. It is a round value,
# far above that rounding and far below the contribution of one cell or facet.
INVARIANT_SUM_TOLERANCE = 1e-11
# It may also change by this multiple of the rounding error of a coordinate, relative to the size of
# a cell. The multiple is a round safety factor, which matters for a mesh far from the origin.
INVARIANT_ROUNDING_FACTOR = 10

# For each domain, the checksum of its coordinates and the invariants for these coordinates.
_cache: WeakKeyDictionary[Domain, tuple[int, Invariants]] = WeakKeyDictionary()


def require_same_shape(coarse: Domain, fine: Domain) -> None:
    """Raise a PhysarumError if a refined domain has other invariants than the coarse domain."""
    rounding_error = np.finfo(coarse.mesh.geometry.x.dtype).eps * np.abs(coarse.extent).max()
    cell_size = (invariants(coarse).volume / fine.cell_count) ** (1 / coarse.dimension)
    tolerance = INVARIANT_SUM_TOLERANCE + INVARIANT_ROUNDING_FACTOR * rounding_error / cell_size
    comparisons = zip(INVARIANT_DESCRIPTIONS, invariants(coarse), invariants(fine), strict=True)
    for name, before, after in comparisons:
        if not abs(after - before) <= tolerance * before:
            raise PhysarumError(
                f"refinement changed the mesh's {name} from {before:.10g} to {after:.10g}, so no "
                "result on it could be trusted. Refine on one rank, or make a finer mesh."
            )


def invariants(domain: Domain) -> Invariants:
    """The invariants of a domain, computed from the facets as the solvers connect them."""
    # A user may have moved the nodes since the invariants were cached.
    checksum = zlib.crc32(np.ascontiguousarray(domain.mesh.geometry.x).data)
    if domain not in _cache or anywhere(domain.comm, _cache[domain][0] != checksum):
        _cache[domain] = checksum, _compute_invariants(domain)
    return _cache[domain][1]


def _compute_invariants(domain: Domain) -> Invariants:
    comm = domain.comm
    dimension = domain.dimension
    corners = domain.corners
    local_facets = geometry.reordered_facets(cell_entities(domain, dimension - 1))
    index_map = domain.mesh.topology.index_map(dimension - 1)
    facets = index_map.local_to_global(local_facets.ravel()).reshape(local_facets.shape).T
    volumes = geometry.volumes(corners)
    no_gradients = np.empty((0, *facets.shape))
    element_data = ElementData(comm, facets, no_gradients, volumes, index_map.size_local, dimension)
    cells_at_facet = element_data.at_elements(element_data.at_nodes(np.ones(1)))

    def facet_measure(is_chosen: BoolArray) -> float:
        facet, cell = np.nonzero(is_chosen)
        facet_corners = corners[cell[:, None], geometry.facet_vertices(dimension)[facet]]
        return total(comm, geometry.volumes(facet_corners))

    return Invariants(
        boundary=facet_measure(cells_at_facet == 1),
        non_manifold=facet_measure(cells_at_facet > 2),
        named_boundary=facet_measure(domain.facet_labels.T != 0),
        volume=total(comm, volumes),
        component_count=element_data.components[0],
    )
