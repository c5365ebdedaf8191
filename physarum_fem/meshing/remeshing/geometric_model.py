"""The geometry that remeshing must keep, found from a mesh. Nothing here is collective.

The domain is a polyhedron, even if it approximates a curved shape. It consists of these parts:

- A *subdomain* is a set of cells with one label.
- A *patch* is a connected, flat set of facets with one label, which lie on the boundary, between
  subdomains, or on a named interior boundary. For triangles, a patch is a straight segment.
- A *ridge* is an edge of a mesh of tetrahedra at which a patch ends.
- A *corner* is a point at which a segment, or a straight line of ridges, ends.

MMG would take a shallow corner for a point of a smooth curve, and round it off. So these parts are
found here, to the rounding error of the coordinates, and MMG is told of each.
"""

from typing import NamedTuple

import numpy as np

from physarum_fem.base import geometry
from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, component_labels
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh, row_numbers

# Points lie on one line or in one plane if they do so to this fraction of the largest coordinate.
# It is a round value of about a hundred rounding errors, since each level may add a few.
FLATNESS_TOLERANCE = 3e-14


class GeometricModel(NamedTuple):
    """The parts of a mesh that remeshing must keep.

    Attributes:
        subdomains: the subdomain of each cell, numbered from zero.
        facets: the points of each facet that lies in a patch, with shape (facets, d).
        patches: the patch of each of these facets, numbered from zero.
        patch_labels: the facet label of each patch.
        ridges: the two points of each ridge. A mesh of triangles has none.
        corners: the points that are corners.
        has_inner_patch: whether some patch has one subdomain on both its sides.
    """

    subdomains: IntArray
    facets: IntArray
    patches: IntArray
    patch_labels: IntArray
    ridges: IntArray
    corners: IntArray
    has_inner_patch: bool


class Sides(NamedTuple):
    """The facets of some simplices. The side i of a simplex lies opposite its vertex i.

    Attributes:
        vertices: the sorted points of each distinct facet, with shape (facets, vertices - 1).
        numbers: the facet of each side, with shape (simplices, vertices).
        counts: how many simplices have each facet.
        first, last: the first and the last side that is each facet, as indices into
            `numbers.ravel()`.
    """

    vertices: IntArray
    numbers: IntArray
    counts: IntArray
    first: IntArray
    last: IntArray


def sides_of(simplices: IntArray) -> Sides:
    """Find the facets that simplices share."""
    width = simplices.shape[1]
    rows = np.sort(simplices[:, geometry.facet_vertices(width - 1)], axis=2).reshape(-1, width - 1)
    numbers = row_numbers(rows)
    counts = np.bincount(numbers)
    order = np.argsort(numbers, kind="stable")
    ends = np.cumsum(counts)
    first = order[ends - counts]
    return Sides(rows[first], numbers.reshape(-1, width), counts, first, order[ends - 1])


def geometric_model(mesh: WholeMesh) -> GeometricModel:
    """The parts of a mesh of plane triangles or of tetrahedra."""
    sides = sides_of(mesh.cells)
    subdomains = row_numbers(mesh.cell_labels[:, None])
    width = mesh.dimension + 1
    on_one_side = subdomains[sides.first // width]
    on_other_side = subdomains[sides.last // width]
    labels = np.zeros(len(sides.counts), dtype=np.int64)
    np.maximum.at(labels, sides.numbers, mesh.facet_labels)
    is_inner = (sides.counts == 2) & (on_one_side == on_other_side)
    is_kept = ~is_inner | (labels != 0)

    facets = sides.vertices[is_kept]
    patches, ends = flat_components(mesh.points, facets, labels[is_kept])
    patch_labels = np.zeros(patches.max(initial=-1) + 1, dtype=np.int64)
    patch_labels[patches] = labels[is_kept]
    ridges: IntArray = np.empty((0, 2), dtype=np.int64)
    if mesh.dimension == 3:
        ridges = ends
        _, ends = flat_components(mesh.points, ridges, np.zeros(len(ridges), dtype=np.int64))
    corners = np.unique(ends)
    has_inner_patch = bool((is_inner & is_kept).any())
    return GeometricModel(
        subdomains, facets, patches, patch_labels, ridges, corners, has_inner_patch
    )


def flat_directions(corners: FloatArray, parts: IntArray) -> tuple[FloatArray, FloatArray]:
    """The unit tangent of each straight set of edges, or the unit normal of each flat set of
    triangles.

    Returns:
        That vector, and a point of the part. Both have the shape (parts, 3).
    """
    edges = corners[:, 1:] - corners[:, :1]
    vectors = edges[:, 0] if edges.shape[1] == 1 else np.cross(edges[:, 0], edges[:, 1])
    _, examples = np.unique(parts, return_index=True)
    # The vectors are summed with one sign, so that their rounding errors cancel.
    signs = np.sign(np.einsum("nx,nx->n", vectors, vectors[examples[parts]]))
    directions = np.zeros((len(examples), 3))
    np.add.at(directions, parts, signs[:, None] * vectors)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True), corners[examples, 0]


def rounding_distance(points: FloatArray) -> float:
    """The distance below which these points cannot be told from a line or a plane."""
    return FLATNESS_TOLERANCE * float(np.abs(points).max())


def flat_components(
    points: FloatArray, simplices: IntArray, labels: IntArray
) -> tuple[IntArray, IntArray]:
    """Join each simplex to the neighbours that continue it, with the same label and without a bend.

    Returns:
        The component of each simplex, and the points of the facets at which components end.
    """
    width = simplices.shape[1]
    sides = sides_of(simplices)
    first = sides.first // width
    last = sides.last // width
    is_joined = (sides.counts == 2) & (labels[first] == labels[last])
    opposite = simplices.ravel()[np.column_stack([sides.first, sides.last])]
    is_joined &= _is_flat(points, sides.vertices, opposite)
    _, components = component_labels(len(simplices), first[is_joined], last[is_joined])
    return components, sides.vertices[~is_joined]


def _is_flat(points: FloatArray, facets: IntArray, opposite: IntArray) -> BoolArray:
    """Whether the two simplices at each facet are flat, given the vertices opposite the facet."""
    origins = points[facets[:, 0]]
    arms = points[opposite] - origins[:, None]
    # The lever arm of the rounding errors is at least that of the facet's own vertices.
    leverage = np.ones(len(facets))
    if facets.shape[1] == 2:
        edges = points[facets[:, 1]] - origins
        lengths = np.linalg.norm(edges, axis=1)
        tangents = edges / lengths[:, None]
        along = np.einsum("nax,nx->na", arms, tangents)
        arms -= along[:, :, None] * tangents[:, None]
        leverage += np.abs(along).min(axis=1) / lengths
    # This is the distance of the nearer vertex from the line or plane of the other simplex.
    areas = np.linalg.norm(np.cross(arms[:, 0], arms[:, 1]), axis=1)
    distances = areas / np.linalg.norm(arms, axis=2).max(axis=1)
    is_unfolded = np.einsum("nx,nx->n", arms[:, 0], arms[:, 1]) < 0
    return is_unfolded & (distances <= leverage * rounding_distance(points))
