"""The geometry of many simplices at once.

Throughout, `corners` holds the coordinates of their vertices, with shape (cells, vertices, 3).
No function here is collective.
"""

import itertools
from functools import reduce

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray, dot, magnitude

# The number of cells of size one in a unit interval, square or cube, by dimension. The value in 2D
# is 4 / sqrt(3), which holds for equilateral triangles. The value in 3D is an estimate.
CELLS_PER_UNIT = {1: 1.0, 2: 2.31, 3: 4.6}
# The children of a simplex under uniform refinement, by dimension. A vertex "ij" of a child is the
# midpoint of the parent's vertices i and j. The order for tetrahedra is Bey's, under which repeated
# refinement yields only three shapes.
CHILD_SIMPLICES = {
    1: "00 01, 01 11",
    2: "00 01 02, 01 11 12, 02 12 22, 01 12 02",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}

# The constants below choose the directions in `lowest_heights`. They are round values.
# The number of random cells that are examined. The work grows with its square.
DIRECTION_SAMPLE_SIZE = 64
# The weight of the sum of a cell's heights in its key. It is small, so that it only breaks ties.
HEIGHT_TIE_BREAK_WEIGHT = 1 / 1024
# A second moment below this fraction of the largest is rounding, as across a flat mesh.
SECOND_MOMENT_TOLERANCE = 1e-14
# Two directions are parallel if the cosine of their angle is within this of 1 or -1.
PARALLEL_COSINE_TOLERANCE = 1e-6
# A normal is common if the sample has more than one facet with that normal for this many cells.
CELLS_PER_ALIGNED_FACET = 5
# The largest number of common normals that are kept. Each one adds a row to the result.
MAX_COMMON_NORMALS = 6
# Cells count as stretched from this ratio of their longest to their shortest principal axis.
MIN_STRETCHED_ASPECT_RATIO = 1.5


def facet_vertices(dimension: int) -> IntArray:
    """The local vertices of each facet, with shape (facets, dimension).

    Facet i lies opposite vertex i.
    """
    vertices = range(dimension + 1)
    return np.array([[vertex for vertex in vertices if vertex != facet] for facet in vertices])


def reordered_facets(rows: np.ndarray) -> np.ndarray:
    """Convert rows (cells, facets) between DOLFINx's order of facets and that of this package.

    Here facet i lies opposite vertex i. DOLFINx differs only on an interval, whose facet i is
    vertex i.
    """
    return rows[:, ::-1] if rows.shape[1] == 2 else rows


def child_corners(dimension: int) -> FloatArray:
    """The barycentric coordinates of the corners of each child, (children, vertices, vertices)."""
    return np.eye(dimension + 1)[child_ends(dimension)].mean(axis=2)


def child_ends(dimension: int) -> IntArray:
    """The two vertices of the parent whose midpoint is each corner of each child.

    The shape is (children, vertices, 2).
    """
    children = CHILD_SIMPLICES[dimension].split(",")
    return np.array([[list(map(int, pair)) for pair in child.split()] for child in children])


def volumes(corners: FloatArray) -> FloatArray:
    """The length, area or volume of each simplex. A single point has the measure one."""
    edges = _edges(corners)
    if len(edges) < 2:
        return np.linalg.norm(edges, axis=1).prod(axis=0)
    normal = _cross(edges[0], edges[1])
    if len(edges) == 2:
        return magnitude(normal) / 2
    return np.abs(dot(normal, edges[2])) / 6


def diameters(corners: FloatArray) -> FloatArray:
    """The length of the longest edge of each simplex."""
    largest_square = np.zeros(len(corners))
    relative_corners = [np.zeros((1, 1)), *_edges(corners)]
    for first, second in itertools.combinations(relative_corners, 2):
        edge = second - first
        np.maximum(largest_square, dot(edge, edge), out=largest_square)
    return np.sqrt(largest_square)


def widths(corners: FloatArray) -> FloatArray:
    """The extent of each simplex across its longest edge. For a line it is the length.

    It is the height of the largest triangle among the faces, over a base of the diameter's length.
    """
    if corners.shape[1] == 2:
        return diameters(corners)
    triangles = itertools.combinations(range(corners.shape[1]), 3)
    areas = reduce(np.maximum, (volumes(corners[:, triangle]) for triangle in triangles))
    return 2 * areas / diameters(corners)


def barycentric_gradients(corners: FloatArray) -> FloatArray:
    """The gradient of each barycentric coordinate, with shape (cells, vertices, 3).

    For a line or a triangle in space, the gradients are tangent to the simplex.
    """
    edges = _edges(corners)
    gradients = np.empty((len(edges) + 1, *edges.shape[1:]))
    if len(edges) == 1:
        gradients[1] = edges[0] / dot(edges[0], edges[0])
    else:
        normal = _cross(edges[0], edges[1])
        third_edge = normal if len(edges) == 2 else edges[2]
        gradients[1] = _cross(edges[1], third_edge)
        gradients[2] = _cross(third_edge, edges[0])
        gradients[3:] = normal
        gradients[1:] /= dot(normal, third_edge)
    np.negative(gradients[1:].sum(axis=0), out=gradients[0])
    return gradients.transpose(2, 0, 1)


def _edges(corners: FloatArray) -> FloatArray:
    """The vectors from the first corner to the others, with shape (edges, 3, cells).

    The cells come last, because arithmetic on long contiguous rows is faster.
    """
    points = corners.transpose(1, 2, 0)
    return np.subtract(points[1:], points[:1], order="C")


def _cross(first: FloatArray, second: FloatArray) -> FloatArray:
    """The cross product of two fields of shape (3, cells)."""
    product = np.empty_like(first)
    for row, (i, j) in zip(product, ((1, 2), (2, 0), (0, 1)), strict=True):
        np.subtract(first[i] * second[j], first[j] * second[i], out=row)
    return product


def barycentric(corners: FloatArray, points: FloatArray) -> FloatArray:
    """The barycentric coordinates of one point for each simplex, with shape (cells, vertices).

    `points` has shape (cells, 3). A point off the line or plane of its simplex is projected first.
    """
    if corners.shape[1] == 1:
        return np.ones((len(corners), 1))
    coordinates = np.einsum("nvx,nx->nv", barycentric_gradients(corners), points - corners[:, 0])
    coordinates[:, 0] += 1
    return coordinates


def nearest_points(corners: FloatArray, points: FloatArray) -> FloatArray:
    """The point of simplex i that is nearest to point i. Both have the shape (cells, 3).

    If the projection of a point lies outside its simplex, the search recurses into each facet
    that the projection lies beyond.
    """
    coordinates = barycentric(corners, points)
    nearest = np.einsum("nv,nvx->nx", coordinates, corners)
    best_distances = np.where(coordinates.min(axis=1, initial=0) < 0, np.inf, 0.0)
    if corners.shape[1] == 1:
        return nearest
    for facet, vertices in enumerate(facet_vertices(corners.shape[1] - 1)):
        beyond = np.flatnonzero(coordinates[:, facet] < 0)
        candidates = nearest_points(corners[beyond][:, vertices], points[beyond])
        distances = np.linalg.norm(candidates - points[beyond], axis=1)
        is_nearer = distances < best_distances[beyond]
        best_distances[beyond[is_nearer]] = distances[is_nearer]
        nearest[beyond[is_nearer]] = candidates[is_nearer]
    return nearest


def lowest_heights(corners: FloatArray) -> FloatArray:
    """Keys by which planes can bisect a mesh, with shape (directions, cells).

    A key is the smallest coordinate of a cell's corners along one direction. Planes between the
    lowest corners cut fewer facets than planes between the centres.
    """
    sample_size = min(len(corners), DIRECTION_SAMPLE_SIZE)
    sample = corners[np.random.default_rng(0).integers(len(corners), size=sample_size)]
    directions = _cutting_directions(sample) if len(sample) else np.empty((0, 3))
    heights = [directions @ corner.T for corner in corners.swapaxes(0, 1)]
    # The second term separates the cells of a fan, which share their lowest corner.
    return reduce(np.minimum, heights) + sum(heights) * HEIGHT_TIE_BREAK_WEIGHT


def _cutting_directions(corners: FloatArray) -> FloatArray:
    """The normals of planes that cut few cells like these, with shape (directions, 3).

    The normals that many facets have in common, as in a structured grid, are preferred. If there
    are too few of them, axes are added: the principal axes of the cells if the cells are
    stretched, and the coordinate axes otherwise.
    """
    lengths, axes = _principal_axes(corners)
    normals = _common_normals(corners, lengths, axes)
    if len(normals) >= len(axes) == corners.shape[1] - 1:
        return normals
    if lengths[0] > lengths[-1] / MIN_STRETCHED_ASPECT_RATIO:
        axes = np.eye(3)[np.ptp(corners, axis=(0, 1)) > 0]
    is_oblique = np.abs(normals @ axes.T).max(axis=1) < 1 - PARALLEL_COSINE_TOLERANCE
    return np.vstack([normals[is_oblique], axes])


def _principal_axes(corners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The relative lengths of the mean cell's principal axes, in increasing order, and the axes.

    The axes have shape (axes, 3). An axis along which the cells have no extent is left out.
    """
    offsets = corners - corners.mean(axis=1, keepdims=True)
    offsets /= np.linalg.norm(offsets, axis=(1, 2), keepdims=True)
    second_moments, axes = np.linalg.eigh(np.einsum("nvx,nvy->xy", offsets, offsets))
    is_spanned = second_moments > SECOND_MOMENT_TOLERANCE * second_moments[-1]
    return second_moments[is_spanned] ** 0.5, axes.T[is_spanned]


def _common_normals(corners: FloatArray, lengths: FloatArray, axes: FloatArray) -> FloatArray:
    """The unit normals that many facets share, given the principal axes of the cells."""
    normals = barycentric_gradients(corners).reshape(-1, 3)
    # Angles are measured as they would be if the cells were not stretched.
    unstretched = normals @ (axes.T * lengths)
    unstretched /= np.linalg.norm(unstretched, axis=1, keepdims=True)
    are_parallel = np.abs(unstretched @ unstretched.T) > 1 - PARALLEL_COSINE_TOLERANCE
    is_first = are_parallel.argmax(axis=1) == np.arange(len(normals))
    is_common = are_parallel.sum(axis=1) > max(len(corners) / CELLS_PER_ALIGNED_FACET, 1)
    common = normals[is_first & is_common][:MAX_COMMON_NORMALS]
    common /= np.linalg.norm(common, axis=1, keepdims=True)
    return common


def tangent_frames(corners: FloatArray) -> FloatArray:
    """An orthonormal basis of each line or triangle, with shape (cells, dimension, 3).

    The basis comes from the Gram-Schmidt process on the edges at the first corner.
    """
    frames = corners[:, 1:] - corners[:, :1]
    frames[:, 0] /= np.linalg.norm(frames[:, 0], axis=1, keepdims=True)
    if frames.shape[1] == 2:
        frames[:, 1] -= np.einsum("nx,nx->n", frames[:, 0], frames[:, 1])[:, None] * frames[:, 0]
        frames[:, 1] /= np.linalg.norm(frames[:, 1], axis=1, keepdims=True)
    return frames
