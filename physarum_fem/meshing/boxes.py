"""Structured meshes of rectangles and boxes.

Each square or cube of a grid is cut by the Kuhn (Freudenthal) triangulation, into two triangles or
six tetrahedra. The triangulation is reflected from each cube to its neighbours.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from physarum_fem.base import limits
from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.geometry import facet_vertices
from physarum_fem.base.parallel import block_range
from physarum_fem.errors import InputError, positive
from physarum_fem.inputs.converters import point, points
from physarum_fem.inputs.geo.maps import is_polar, require_in_range
from physarum_fem.inputs.validation import validated
from physarum_fem.meshing.conformity.defects import assume_conforming
from physarum_fem.meshing.domain import Domain, distribute
from physarum_fem.meshing.names import Names
from physarum_fem.meshing.projection import chart_for_size, projected

# The names of the boundaries in each dimension: the lower and the upper side along each axis.
BOX_SIDE_NAMES = {
    2: ["left", "right", "bottom", "top"],
    3: ["left", "right", "front", "back", "bottom", "top"],
}
# A side may be longer than a whole number of cells by this fraction without getting one more cell.
# It is a round value well above the rounding error of dividing the side by the size.
BOX_DIVISION_TOLERANCE = 1e-9


@validated(lower=point, upper=point)
def box_mesh(
    lower: Sequence[float],
    upper: Sequence[float],
    size: float,
    *,
    degrees: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh a rectangle or a box with a grid of squares or cubes cut into simplices. Collective.

    Neighbouring squares or cubes are cut as mirror images, so that no diagonal is favoured. A box
    in degrees that has all longitudes, or comes within one degree of a pole, is meshed as a
    polygon.

    Args:
        lower, upper: two opposite corners, with two or three coordinates each. Every coordinate
            of `upper` must be the larger one.
        size: the longest side that a square or a cube may have, in the unit of the corners. With
            `degrees`, a size larger than the extent of the box in degrees is taken in metres.
        degrees: whether the corners are longitudes and latitudes, to be projected to metres.
        comm: the ranks over which the mesh is distributed.

    Returns:
        A domain with the boundaries "left" and "right" across x, and "bottom" and "top" across the
        last axis. In 3D, "front" and "back" lie across y. A box of all longitudes has no "left" and
        "right", and a side at a pole is no boundary.

    Raises:
        InputError: if the corners do not span a box, or the cells would exceed their limit.

    Example:
        >>> import physarum_fem as pf
        >>> domain = pf.box_mesh((0, 0), (2, 1), size=0.5)
        >>> domain.cell_count
        16
        >>> list(domain.names.boundaries)
        ['left', 'right', 'bottom', 'top']
    """
    box = points("the box, from lower to upper,", [lower, upper])
    dimension = box.shape[1]
    if dimension not in (2, 3) or not (box[1] > box[0]).all():
        hint = " To cross the antimeridian, write 181 for -179." if degrees else ""
        raise InputError(
            f"the box needs a lower and an upper corner in 2D or 3D, in that order.{hint}"
        )
    sides = box[1] - box[0]
    if degrees:
        if dimension == 3:
            raise InputError("degrees apply to a box in 2D only.")
        if is_polar(box):
            return _polar_mesh(comm, box, size)
        size, chart = chart_for_size(comm, box, size)
        # A degree of longitude is longest at the latitude that is nearest to the equator.
        sides[0] *= math.cos(math.radians(np.clip(0, *box[:, 1])))
    divisions = np.ceil(sides / positive("size", size) * (1 - BOX_DIVISION_TOLERANCE))
    cell_count = math.factorial(dimension) * math.prod(divisions.tolist())
    limits.CELLS.check(f"size = {size:g}", cell_count, comm.size)
    counts = divisions.astype(int)

    cells = _kuhn_simplices(_own_grid_indices(comm, counts), counts)
    nodes = box[0] + _own_grid_indices(comm, counts + 1) / counts * (box[1] - box[0])
    mesh, _ = distribute(comm, nodes, cells)
    assume_conforming(mesh)
    domain = _with_named_sides(Domain.from_mesh(mesh), box, counts)
    return projected(domain, chart) if degrees else domain


def _polar_mesh(comm: MPI.Comm, box: FloatArray, size: float) -> Domain:
    """Mesh a box in degrees round a pole, where the cells of a grid would be needles."""
    # Other boxes do not need Shapely, which is slow to load.
    import shapely

    from physarum_fem.meshing.shapes import mesh_on_globe

    require_in_range(box)
    (west, south), (east, north) = box
    ends = [
        [(west, south), (west, north)],
        [(east, south), (east, north)],
        [(west, south), (east, south)],
        [(west, north), (east, north)],
    ]
    sides = dict(zip(BOX_SIDE_NAMES[2], shapely.linestrings(ends), strict=True))
    return mesh_on_globe(comm, shapely.box(west, south, east, north), size, {}, sides)


def _own_grid_indices(comm: MPI.Comm, shape: IntArray) -> IntArray:
    """The multi-indices of this rank's block of a grid, with shape (entries, dimension)."""
    block = block_range(comm, int(np.prod(shape)))
    return np.stack(np.unravel_index(np.arange(block.start, block.stop), shape), axis=1)


def _kuhn_simplices(cubes: IntArray, counts: IntArray) -> IntArray:
    """The nodes of the simplices in some cubes, with shape (simplices, dimension + 1).

    Args:
        cubes: the multi-index of each cube, with shape (cubes, dimension).
        counts: the number of cubes along each axis of the whole grid.
    """
    dimension = len(counts)
    unit_vectors = np.eye(dimension, dtype=int)
    origin = np.zeros(dimension, dtype=int)
    # There is one simplex for each path that crosses the cube by one step along each axis.
    paths = [
        np.cumsum([origin, *unit_vectors[list(axes)]], axis=0)
        for axes in itertools.permutations(range(dimension))
    ]
    # The exclusive or reflects a cube along each axis on which its index is odd.
    vertices = cubes[:, None, None] + (np.array(paths) ^ (cubes % 2)[:, None, None])
    nodes = np.ravel_multi_index(tuple(vertices.reshape(-1, dimension).T), counts + 1)
    return nodes.reshape(-1, dimension + 1)


def _with_named_sides(domain: Domain, box: FloatArray, counts: IntArray) -> Domain:
    """The domain with a named boundary on each side of the box, which has the shape (2, axes)."""
    corners = domain.corners
    labels = domain.facet_labels
    local_facets = facet_vertices(domain.dimension)
    boundaries = {}
    for side, name in enumerate(BOX_SIDE_NAMES[domain.dimension]):
        axis, end = divmod(side, 2)
        spacing = (box[1, axis] - box[0, axis]) / counts[axis]
        is_on_side = np.abs(corners[:, :, axis] - box[end, axis]) < spacing / 2
        labels[is_on_side[:, local_facets].all(axis=2)] = side + 1
        boundaries[name] = [side + 1]
    return Domain(domain.mesh, domain.cell_labels, labels, Names(boundaries=boundaries))
