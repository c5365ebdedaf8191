"""The division of seams in a mesh of triangles. Nothing here is collective.

A *seam* is an edge that must stay the same in parts of a mesh that MMG sees apart: a fold of a
surface, or an edge on a periodic boundary. A named boundary within a region is treated alike. So a
seam is divided here, to fit the metric, and MMG must then leave it as it is. Seams are never
coarsened.
"""

import numpy as np

from physarum_fem.base import geometry
from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.meshing.remeshing.geometric_model import sides_of
from physarum_fem.meshing.remeshing.metric import Metric
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh

# Two sizes count as equal if the logarithm of their ratio is below this. It is a round value, which
# avoids a division by zero.
EQUAL_SIZES_TOLERANCE = 1e-6


def with_seams_divided(
    mesh: WholeMesh, metric: Metric, is_seam: BoolArray
) -> tuple[WholeMesh, Metric]:
    """The mesh with each seam cut into pieces of about unit length, and the metric on that mesh.

    Args:
        is_seam: whether the edge opposite each vertex of each cell is a seam.
    """
    sides = sides_of(mesh.cells)
    seams = np.unique(sides.numbers[is_seam])
    ends = sides.vertices[seams]
    pieces, seam, fractions = _division(mesh.points, metric, ends)
    tails, heads = mesh.points[ends[seam].T]
    points = np.vstack([mesh.points, tails + fractions[:, None] * (heads - tails)])
    metric = metric.with_vertices(ends[seam], np.column_stack([1 - fractions, fractions]))

    # Each side has a number of pieces, and the first of its new points, which follow its lower end.
    piece_counts = np.ones(len(sides.counts), dtype=np.int64)
    piece_counts[seams] = pieces
    first_points = len(mesh.points) + np.cumsum(piece_counts - 1) - (piece_counts - 1)
    mesh = mesh._replace(points=points)
    counts = piece_counts[sides.numbers]
    firsts = first_points[sides.numbers]
    for side in range(3):
        mesh, parents, is_outer = _fans(mesh, side, counts[:, side], firsts[:, side])
        counts = np.where(is_outer, counts[parents], 1)
        firsts = firsts[parents]
    return mesh, metric


def _division(
    points: FloatArray, metric: Metric, ends: IntArray
) -> tuple[IntArray, IntArray, FloatArray]:
    """Divide edges on which the wanted size varies linearly, as it does within MMG.

    Returns:
        The number of pieces of each edge. Then, for each new point, its edge, and the fraction of
        the way from the first end to the second.
    """
    vectors = points[ends[:, 1]] - points[ends[:, 0]]
    lengths = np.einsum("nx,nexy,ny->ne", vectors, metric.tensors()[ends], vectors) ** 0.5
    growth = np.log(lengths[:, 0] / lengths[:, 1])
    growth[np.abs(growth) < EQUAL_SIZES_TOLERANCE] = EQUAL_SIZES_TOLERANCE
    metric_lengths = lengths[:, 0] * growth / np.expm1(growth)
    pieces = np.maximum(np.round(metric_lengths).astype(np.int64), 1)
    edge, step = _enumerated(pieces - 1)
    fractions = np.expm1(growth[edge] * (step + 1) / pieces[edge]) / np.expm1(growth[edge])
    return pieces, edge, fractions


def _fans(
    mesh: WholeMesh, side: int, counts: IntArray, firsts: IntArray
) -> tuple[WholeMesh, IntArray, BoolArray]:
    """Cut each cell into a fan of triangles, from one vertex to the pieces of the opposite side.

    Returns:
        The mesh, the parent of each cell, and whether each of its sides lies on that of the parent.
    """
    parents, steps = _enumerated(counts)
    cells = mesh.cells[parents]
    rows = np.arange(len(cells))
    first, second = geometry.facet_vertices(2)[side]
    lower = np.where(cells[:, first] < cells[:, second], first, second)
    upper = first + second - lower
    is_first = steps == 0
    is_last = steps == counts[parents] - 1
    cells[rows, lower] = np.where(is_first, cells[rows, lower], firsts[parents] + steps - 1)
    cells[rows, upper] = np.where(is_last, cells[rows, upper], firsts[parents] + steps)

    is_outer = np.ones(cells.shape, dtype=bool)
    is_outer[rows, upper] = is_first
    is_outer[rows, lower] = is_last
    facet_labels = np.where(is_outer, mesh.facet_labels[parents], 0)
    return WholeMesh(mesh.points, cells, mesh.cell_labels[parents], facet_labels), parents, is_outer


def _enumerated(counts: IntArray) -> tuple[IntArray, IntArray]:
    """All pairs (i, k) with 0 <= k < counts[i], in order."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
