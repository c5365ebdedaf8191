"""The insertion of given points as vertices of a mesh. Nothing here is collective."""

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh

# A barycentric coordinate below this is a rounding error, so the point lies on the opposite facet.
# It is a round value. A point moves by this fraction of its cell if the coordinate is real.
ZERO_COORDINATE = 1e-9
# A point is not inserted if it would cut off less than this fraction of a cell. It is a round
# value. A much smaller one would hand MMG cells that are almost flat.
MIN_INSERTED_CELL_FRACTION = 1e-3


def with_points_inserted(
    mesh: WholeMesh, points: IntArray, cells: IntArray, coordinates: FloatArray
) -> tuple[WholeMesh, IntArray, FloatArray]:
    """Divide the cells that contain some points, so that these points become vertices.

    A point is left out if it lies very near a facet, or shares a cell with an earlier point.

    Args:
        points, cells, coordinates: one row for each pair of a point and a cell that contains it,
            with the index of the point, the cell, and the barycentric coordinates.

    Returns:
        The mesh, whose new vertices follow the old ones. Then, for each new vertex, the old
        vertices of one cell that contains it, and its barycentric coordinates in that cell.
    """
    is_used = coordinates > ZERO_COORDINATE
    first_in_cell = np.full(len(mesh.cells), np.iinfo(np.int64).max)
    np.minimum.at(first_in_cell, cells, points)
    is_refused = (is_used & (coordinates < MIN_INSERTED_CELL_FRACTION)).any(axis=1)
    is_refused |= (first_in_cell[cells] != points) | (is_used.sum(axis=1) == 1)
    rows = np.flatnonzero(~np.isin(points, points[is_refused]))
    _, first_rows, new_vertices = np.unique(points[rows], return_index=True, return_inverse=True)
    parents = mesh.cells[cells[rows[first_rows]]]
    weights = (coordinates * is_used)[rows[first_rows]]
    weights /= weights.sum(axis=1, keepdims=True)
    # With differences, a coordinate that is constant on a facet stays exactly so.
    origins = mesh.points[parents[np.arange(len(parents)), weights.argmax(axis=1)]]
    offsets = np.einsum("nv,nvx->nx", weights, mesh.points[parents] - origins[:, None])

    # Each child is its parent with one vertex replaced by the point.
    row, replaced = np.nonzero(is_used[rows])
    divided = cells[rows[row]]
    children = mesh.cells[divided]
    children[np.arange(len(row)), replaced] = len(mesh.points) + new_vertices[row]
    # The facets of a child lie on those of its parent, except for the facets between the children.
    is_outer = ~is_used[rows[row]]
    is_outer[np.arange(len(row)), replaced] = True
    is_whole = ~np.isin(np.arange(len(mesh.cells)), divided)
    finer = WholeMesh(
        np.vstack([mesh.points, origins + offsets]),
        np.vstack([mesh.cells[is_whole], children]),
        np.append(mesh.cell_labels[is_whole], mesh.cell_labels[divided]),
        np.vstack([mesh.facet_labels[is_whole], np.where(is_outer, mesh.facet_labels[divided], 0)]),
    )
    return finer, parents, weights
