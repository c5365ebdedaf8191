"""Cells that overlap other cells, on any rank. Everything here is collective."""

import math

import numpy as np

from physarum_fem.base.arrays import BoolArray, IntArray
from physarum_fem.base.parallel import anywhere, exchange_rows
from physarum_fem.meshing.conformity import collisions
from physarum_fem.meshing.conformity.boundary import MeshPart

# Two cells overlap if one enters the other by this fraction of the thinner cell. It is a round
# value, equal to the distance within which the readers take two nodes to be the same.
OVERLAP_DEPTH_FRACTION = 1e-3
# Triangles in space that pass through each other within this angle are two meshes of one curved
# sheet. At a larger angle they belong to sheets that cross. It is a round value, which covers two
# meshes of a sphere with some hundreds of nodes each.
SAME_SHEET_COSINE = math.cos(math.radians(4))


def overlapping_cells(part: MeshPart, suspects: IntArray) -> BoolArray:
    """Which owned cells overlap others, provided that one of the suspects does.

    `suspects` holds global numbers of cells, and must be the same on all ranks.
    """
    rows = suspects - part.first_cell
    overlaps = _overlap_any_of(part, rows[(rows >= 0) & (rows < len(part.cells))])
    if not anywhere(part.comm, overlaps):
        return overlaps
    return _overlap_any_of(part, np.arange(len(part.cells)))


def _overlap_any_of(part: MeshPart, rows: IntArray) -> BoolArray:
    """Which owned cells overlap one of the cells that any rank has listed by their rows."""
    comm = part.comm
    corners = part.points.take(part.cells.take(rows, axis=0), axis=0)
    if comm.size > 1:
        # Each cell goes to the ranks whose bounding boxes it comes near.
        own_box = part.points.min(axis=0, initial=np.inf), part.points.max(axis=0, initial=-np.inf)
        margins = OVERLAP_DEPTH_FRACTION * np.ptp(corners, axis=1).sum(axis=1) + part.rounding
        lower = corners.min(axis=1) - margins[:, None]
        upper = corners.max(axis=1) + margins[:, None]
        by_rank = [
            np.flatnonzero(((lower <= high) & (low <= upper)).all(axis=1))
            for low, high in comm.allgather(own_box)
        ]
        sent = np.concatenate(by_rank)
        ranks = np.repeat(np.arange(comm.size), list(map(len, by_rank)))
        corners = exchange_rows(comm, corners[sent], ranks)
        numbers = exchange_rows(comm, part.first_cell + rows[sent], ranks)
    else:
        numbers = rows
    return collisions.overlapping_cells(
        part.points,
        part.cells,
        part.first_cell,
        corners,
        numbers,
        OVERLAP_DEPTH_FRACTION,
        part.rounding,
        SAME_SHEET_COSINE,
    )
