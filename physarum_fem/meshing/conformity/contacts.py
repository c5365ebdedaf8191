"""Boundary facets that lie against each other without matching. Nothing here is collective.

Two facets are compared if they are nearly parallel, and one lies over the other. The gap between
them is measured along the edges of each, as far as these edges lie over the other. The facets are
unmatched in three cases:

1. There is no gap. This is so on a flat interface.
2. The gap changes its sign. This is so on a curved interface whose sides have different nodes.
3. There is a gap, but it closes at every corner of one facet. This is so if a hanging node was
   moved onto a curve, or if a warped quadrilateral is cut along both its diagonals.

A narrow notch or a sharp corner is none of these. A facet with a match is part of a slit.
"""

import math

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.geometry import barycentric_gradients
from physarum_fem.meshing.conformity.boundary import CellFacets

# Facets are nearly parallel within this angle. It is a round value, which covers a circle of five
# edges with a hanging node on each. A much larger one would take triangular holes for defects.
CONTACT_COSINE = math.cos(math.radians(20))
# Two facets match if their corners agree to this fraction of the thinner cell. It is a round value,
# ten times the distance within which the readers take two nodes to be the same.
FACET_MATCH_FRACTION = 1e-2
# A gap below this fraction of the thinner cell is closed. It is a round value. A much smaller one
# would not cover coordinates with six digits, and a much larger one would report narrow notches.
CLOSED_GAP_FRACTION = 1e-4
# A point lies over a facet if its barycentric coordinates there exceed this. It is a round value,
# which keeps the neighbours of the facet out.
FACET_INTERIOR_MARGIN = 1e-2
# On a surface, a gap is negative if the cosine between it and the inward normal exceeds this. Two
# edges face each other unless the cosine between their normals exceeds it. It is a round value,
# which lets sheets meet at a right angle.
SHEET_COSINE = 0.7


def unmatched_facets(boundary: CellFacets, pairs: IntArray, rounding: float) -> IntArray:
    """The rows of the unmatched facets, given the pairs of boundary facets that may touch."""
    pairs = _unmatched_parallel_pairs(boundary, pairs, rounding)
    if len(pairs) == 0:
        return np.empty(0, dtype=int)
    # The arrays below have a row for each pair, and then a row for each pair in reverse.
    ordered = np.concatenate([pairs, pairs[:, ::-1]])
    facets = boundary.take(ordered[:, 0])
    others = boundary.take(ordered[:, 1])
    thickness = np.minimum(facets.thickness, others.thickness)
    tolerance = CLOSED_GAP_FRACTION * thickness + rounding

    offsets, lies_over = _offsets_of_edges(facets.corners, others.corners)
    gaps = np.linalg.norm(offsets, axis=3)
    is_open = (gaps > tolerance[:, None, None]) & lies_over[:, :, None]
    is_behind = np.einsum("nekx,nx->nek", offsets, facets.normals) < -SHEET_COSINE * gaps
    is_crossing = is_open.all(axis=2) & _pass_through(offsets, FACET_MATCH_FRACTION * thickness)
    are_facing = np.einsum("nx,nx->n", facets.normals, others.normals) < SHEET_COSINE

    are_opposite = _in_either_order(lies_over)
    is_unmatched = are_opposite & ~_in_either_order(is_open)
    is_unmatched |= are_facing & _in_either_order(is_crossing)
    # The two sides of a thin body lie behind each other, and have no gap between them.
    has_gap = are_opposite & are_facing & ~_in_either_order(is_open & is_behind)
    closes_at_corner = _corner_distances(facets.corners, others.corners) <= tolerance[:, None]
    is_closed = np.zeros(boundary.nodes.shape, dtype=bool)
    np.logical_or.at(is_closed, ordered[has_gap, 0], closes_at_corner[has_gap])
    is_unmatched |= has_gap & is_closed.all(axis=1)[ordered[:, 0]]
    return np.unique(ordered[is_unmatched])


def _unmatched_parallel_pairs(boundary: CellFacets, pairs: IntArray, rounding: float) -> IntArray:
    """The pairs of nearly parallel facets, of which neither matches any facet."""
    if boundary.nodes.shape[1] == 3:
        first, second = boundary.normals[pairs.T]
        is_parallel = np.einsum("nx,nx->n", first, second) < -CONTACT_COSINE
    else:
        # Sheets can meet at any angle, so the edges themselves are compared.
        first, second = boundary.corners[pairs.T, 1] - boundary.corners[pairs.T, 0]
        lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
        is_parallel = np.abs(np.einsum("nx,nx->n", first, second)) > CONTACT_COSINE * lengths
    thickness = boundary.thickness[pairs].min(axis=1)
    is_kept = is_parallel & (thickness > rounding)
    pairs = pairs[is_kept]
    distances = _corner_distances(*boundary.corners[pairs.T]).max(axis=1)
    has_match = np.zeros(len(boundary.cells), dtype=bool)
    has_match[pairs[distances <= FACET_MATCH_FRACTION * thickness[is_kept] + rounding]] = True
    return pairs[~has_match[pairs].any(axis=1)]


def _corner_distances(corners: FloatArray, others: FloatArray) -> FloatArray:
    """The distance from each corner to the nearest corner of the other facet, (facets, corners)."""
    steps = corners[:, :, None] - others[:, None]
    return np.sqrt(np.einsum("nvwx,nvwx->nvw", steps, steps).min(axis=2))


def _offsets_of_edges(corners: FloatArray, others: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Clip each edge of the other facet to the part that lies over the facet.

    Returns:
        The vectors from the facet to the two ends of that part, with shape (facets, edges, 2, 3),
        and whether there is such a part, with shape (facets, edges).
    """
    relative = others - corners[:, :1]
    coordinates = relative @ barycentric_gradients(corners).swapaxes(1, 2)
    offsets = relative - coordinates @ (corners - corners[:, :1])
    coordinates[:, :, 0] += 1

    starts, ends = np.triu_indices(corners.shape[1], 1)
    at_start = coordinates[:, starts] - FACET_INTERIOR_MARGIN
    at_end = coordinates[:, ends] - FACET_INTERIOR_MARGIN
    changes_sign = (at_start < 0) != (at_end < 0)
    zeros = np.divide(at_start, at_start - at_end, out=np.ones_like(at_start), where=changes_sign)
    entering = np.where(at_start < 0, zeros, 0.0).max(axis=2)
    leaving = np.where(at_end < 0, zeros, 1.0).min(axis=2)
    fractions = np.stack([entering, leaving], axis=2)[..., None]
    clipped = (1 - fractions) * offsets[:, starts, None] + fractions * offsets[:, ends, None]
    return clipped, entering < leaving


def _pass_through(offsets: FloatArray, distances: FloatArray) -> BoolArray:
    """Which clipped edges pass from one side of the facet to the other, within a distance of it."""
    first = offsets[:, :, 0]
    second = offsets[:, :, 1]
    changes_side = np.einsum("nex,nex->ne", first, second) < 0
    areas = np.linalg.norm(np.cross(first, second), axis=2)
    return changes_side & (areas <= distances[:, None] * np.linalg.norm(second - first, axis=2))


def _in_either_order(flags: BoolArray) -> BoolArray:
    """For each ordered pair, whether any of its flags or of those of its reverse is set."""
    of_pairs = flags.reshape(2, len(flags) // 2, -1).any(axis=(0, 2))
    return np.tile(of_pairs, 2)
