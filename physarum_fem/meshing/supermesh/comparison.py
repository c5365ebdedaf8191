"""The tests of whether two meshes are meshes of one domain.

Two meshes of a curved domain differ near its boundary, and the more so the coarser they are. So
each limit below is raised by an allowance that falls with the number of cells.
"""

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import largest, smallest
from physarum_fem.errors import InputError, log_once, point_text
from physarum_fem.inputs.geo.systems import is_same_system, system_name
from physarum_fem.meshing.domain import Domain

# A mesh of n cells in d dimensions misses about c / n^(2/d) of a round body. Gmsh's meshes have
# c = 1.2 for a disc, and c = 3 for a ball or a sphere. The allowance takes this c.
CURVED_BOUNDARY_ALLOWANCE_FACTOR = 4.0
# The largest allowance. It is a round value, which with the next limit admits a hexagon for a disc.
MAX_CURVED_BOUNDARY_ALLOWANCE = 0.1
# The domains differ if more than this fraction of either mesh lies outside the other. It is a round
# value, which admits a small hole or a thin wall.
MAX_UNCOVERED_FRACTION = 0.1
# Above this round fraction, there is a warning.
MAX_SILENT_UNCOVERED_FRACTION = 0.02
# The domains also differ if a side of the bounding box has moved by more than this fraction of the
# longest side. It is a round value. A circle is 0.03 of its diameter away from a regular 9-gon.
MAX_BOUNDING_BOX_SHIFT = 0.03


def corners_on_chart_of(source: Domain, target: Domain) -> FloatArray:
    """The corners of the source cells, in the coordinates of the target. Not collective."""
    if source.chart is None or target.chart is None or source.chart == target.chart:
        return source.corners
    if source.chart.centre is not None and target.chart.centre is not None:
        return target.chart.to_plane(source.chart.to_degrees(source.corners))
    if not is_same_system(source.chart.system, target.chart.system):
        raise InputError(
            f"its mesh is in {system_name(source.chart.system)}, but the problem's mesh is in "
            f"{system_name(target.chart.system)}. Make both meshes in one coordinate system."
        )
    return source.corners


def require_same_dimension(source: Domain, target: Domain) -> None:
    """Refuse meshes whose cells have different dimensions. Not collective."""
    if source.dimension != target.dimension:
        raise InputError(
            f"its mesh is of another domain. Its cells have the dimension {source.dimension}, but "
            f"those of the problem's mesh have the dimension {target.dimension}."
        )


def extent_of(comm: MPI.Comm, corners: FloatArray) -> FloatArray:
    """The lowest and the highest coordinates of some cells, with shape (2, 3). Collective."""
    axes = corners.reshape(-1, 3).T
    return np.array([[smallest(comm, x) for x in axes], [largest(comm, x) for x in axes]])


def require_same_extent(source: Domain, target: Domain, extents: FloatArray) -> None:
    """Refuse meshes whose bounding boxes, with shape (2, 2, 3), differ. Not collective."""
    longest_side = np.ptp(extents, axis=1).max()
    limit = MAX_BOUNDING_BOX_SHIFT + _allowance(source, target) / 2
    if np.ptp(extents, axis=0).max() <= limit * longest_side:
        return
    count = max(source.mesh.geometry.dim, target.mesh.geometry.dim)
    theirs, ours = (" to ".join(map(point_text, extent[:, :count])) for extent in extents)
    raise InputError(
        f"its mesh is of another domain. It reaches from {theirs}, but the problem's mesh reaches "
        f"from {ours}."
    )


def check_coverage(source: Domain, target: Domain, lost: float, gained: float) -> None:
    """Refuse meshes that differ in a large part, and warn of a smaller part. Collective.

    Args:
        lost, gained: the fractions of the source and of the target that lie outside the other.
    """
    excess = max(lost, gained) - _allowance(source, target)
    if excess <= MAX_SILENT_UNCOVERED_FRACTION:
        return
    measure = ("length", "area", "volume")[target.dimension - 1]
    figures = (
        f"{max(lost, 0):.1%} of its {measure} lies outside the problem's mesh, and "
        f"{max(gained, 0):.1%} of the problem's mesh lies outside it."
    )
    if excess > MAX_UNCOVERED_FRACTION:
        raise InputError(f"its mesh is of another domain: {figures}")
    log_once(
        target.comm,
        f"The conductance comes from a mesh of a slightly different domain: {figures} The cells "
        "beside those parts give or take the difference, so the integral of D is kept.",
    )


def _allowance(source: Domain, target: Domain) -> float:
    """The fraction of a curved domain that the coarser of two meshes may miss."""
    cell_count = min(source.cell_count, target.cell_count)
    fraction = CURVED_BOUNDARY_ALLOWANCE_FACTOR / cell_count ** (2 / target.dimension)
    return min(fraction, MAX_CURVED_BOUNDARY_ALLOWANCE)
