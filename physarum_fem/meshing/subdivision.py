"""The subdivision of cells of any shape and order into conforming simplices, on one rank.

1. Coincident nodes are merged, if the format repeats nodes or if no two cells share a node.
2. The nodes are ordered by position, so that the result does not depend on their numbers.
3. Each cell is cut back to its corners and subdivided by a pulling triangulation. A polygon becomes
   a fan of triangles from its first node in that order. A solid becomes the cone from its first
   node over the triangulated faces that do not contain that node. Two cells cut their common face
   in the same way, so the simplices are conforming. The two sides of a slit are cut alike too.
4. Degenerate simplices are removed.
"""

from collections import Counter

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, in_space, unique_rows
from physarum_fem.errors import InputError, point_text
from physarum_fem.meshing.blocks import SHAPE_FACETS, CellBlock, check_node_indices
from physarum_fem.meshing.flat_cells import without_flat_cells
from physarum_fem.meshing.seams import merge_across_seams
from physarum_fem.meshing.simplices import Group, RawSimplices

# The plurals for messages, where adding an s to the name of the shape would not do.
SHAPE_PLURALS = {"quad": "quadrilaterals", "wedge": "prisms", "hexahedron": "hexahedra"}
# Each triangle of a fan must cover this fraction of its polygon, with the same orientation. It is
# a round value well above rounding error, so that a triangle of collinear corners is rejected too.
MIN_FAN_AREA_FRACTION = 1e-9
# Nodes take the same place in the order if they agree to this fraction of the mesh's extent. It is
# a round value, far above rounding in double precision and far below the size of a cell.
SAME_POSITION_FRACTION = 1e-8


def to_simplices(
    points: FloatArray, blocks: list[CellBlock], *, merge_nodes: bool = False
) -> RawSimplices:
    """The cells of the highest dimension as simplices, with the tags on them and on their facets.

    Args:
        points: the coordinates of the nodes, with shape (nodes, 2) or (nodes, 3).
        blocks: the cells of all dimensions.
        merge_nodes: whether to merge coincident nodes. Otherwise they are taken to lie on the two
            sides of a slit, unless no two cells share any node.
    """
    blocks = [block for block in blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        raise InputError(
            "it holds no surface or volume cells. Gmsh saves only physical groups if there are "
            "any, so add one for the domain. A file of lines serves as the `edges` of a [graph]."
        )
    points = in_space(np.asarray(points, dtype=float))
    check_node_indices(blocks, len(points))
    top_blocks = [block for block in blocks if block.dimension == dimension]
    new_numbers, changes = _merge_coincident_nodes(points, top_blocks, merge_nodes)

    raw = _subdivide_blocks(points, blocks, new_numbers, dimension)
    raw.named_points = _named_points(points, blocks, new_numbers)
    uses_before = np.bincount(np.concatenate([block.nodes.ravel() for block in top_blocks]))
    uses_after = np.bincount(raw.cells.ravel())
    raw.dropped_node_count = int(np.count_nonzero(uses_before) - np.count_nonzero(uses_after))
    raw.changes = changes + _describe_subdivision(top_blocks)
    return without_flat_cells(raw)


def _subdivide_blocks(
    points: FloatArray, blocks: list[CellBlock], new_numbers: IntArray, dimension: int
) -> RawSimplices:
    """Subdivide the cells and the tagged facets, and pass their groups on to the simplices."""
    priority = np.zeros(len(points), dtype=np.int64)
    if any(block.shape not in ("vertex", "line", "triangle", "tetra") for block in blocks):
        # A slit in a surface runs along edges, which are not cut.
        twins = _first_coincident_nodes(points) if dimension == 3 else np.arange(len(points))
        order = np.lexsort([twins, *points[twins].T.astype(np.float32)])
        priority[order] = np.arange(len(points))

    group_indices: dict[Group, int] = {}
    cells = []
    cell_tags = [np.empty((0, 2), int)]
    facet_tags = [np.empty((0, dimension + 1), int)]
    cell_count = 0
    entities: IntArray
    for block in blocks:
        holds_cells = block.dimension == dimension
        holds_tagged_facets = block.dimension == dimension - 1 and bool(block.groups)
        if not (holds_cells or holds_tagged_facets):
            continue
        nodes = new_numbers[block.corner_nodes]
        pieces = _subdivide(block.shape, nodes, points, priority, is_surface_mesh=dimension == 2)
        is_kept = _pieces_to_keep(pieces)
        if holds_cells:
            # A tag refers to a cell by its index, and to a facet by its nodes.
            entities = cell_count + np.cumsum(is_kept).reshape(is_kept.shape) - 1
            tags = cell_tags
            cells.append(pieces[is_kept])
            cell_count += len(cells[-1])
        else:
            entities = pieces
            tags = facet_tags
        for group, rows in block.groups:
            group_index = group_indices.setdefault(group, len(group_indices))
            tagged = entities[rows][is_kept[rows]]
            tags.append(np.column_stack([tagged, np.full(len(tagged), group_index)]))

    return RawSimplices(
        points,
        np.concatenate(cells),
        np.concatenate(cell_tags),
        np.concatenate(facet_tags),
        list(group_indices),
    )


def _first_coincident_nodes(points: FloatArray) -> IntArray:
    """For each node, the first node that has the same position apart from rounding."""
    finite = np.nan_to_num(points, posinf=0.0, neginf=0.0)
    spacing = SAME_POSITION_FRACTION * np.ptp(finite, axis=0).max() or 1.0
    # The irrational shift keeps the nodes of a regular mesh away from the steps of the grid.
    steps = np.floor((finite - finite.min(axis=0)) / spacing + np.sqrt(0.5))
    first_rows, distinct_index = unique_rows(steps.astype(np.int64))
    return first_rows[distinct_index]


def _pieces_to_keep(pieces: IntArray) -> BoolArray:
    """Which pieces have distinct vertices, with shape (cells, pieces).

    A cell may repeat a node to stand for a simpler shape, and then has pieces without volume. If
    a cell has only such pieces, its first piece is kept, to be reported as a degenerate cell.
    """
    is_kept = (np.diff(np.sort(pieces, axis=2), axis=2) > 0).all(axis=2)
    is_kept[~is_kept.any(axis=1), 0] = True
    return is_kept


def _named_points(
    points: FloatArray, blocks: list[CellBlock], new_numbers: IntArray
) -> dict[str, list[list[float]]]:
    """The coordinates of the points in each group of vertices."""
    named: dict[str, list[list[float]]] = {}
    for block in blocks:
        if block.dimension > 0:
            continue
        for group, rows in block.groups:
            coordinates = points[new_numbers[block.nodes[rows, 0]]].tolist()
            if coordinates:
                named.setdefault(group.name, []).extend(coordinates)
    return named


def _describe_subdivision(blocks: list[CellBlock]) -> list[str]:
    """Phrases that tell the user which cells were split, and which were cut back to corners."""
    split_counts: Counter[str] = Counter()
    higher_order_count = 0
    for block in blocks:
        if block.shape not in ("triangle", "tetra"):
            split_counts[SHAPE_PLURALS.get(block.shape, block.shape + "s")] += len(block.nodes)
        if block.corner_count is not None and block.nodes.shape[1] > block.corner_count:
            higher_order_count += len(block.nodes)
    changes = [f"split {count} {shapes} into simplices" for shapes, count in split_counts.items()]
    if higher_order_count:
        changes.append(f"used the corners of {higher_order_count} higher-order cells")
    return changes


def _merge_coincident_nodes(
    points: FloatArray, blocks: list[CellBlock], merge_nodes: bool
) -> tuple[IntArray, list[str]]:
    """The node that replaces each node, and phrases that tell the user what was done."""
    corner_nodes = np.concatenate([block.corner_nodes.ravel() for block in blocks])
    use_counts = np.bincount(corner_nodes, minlength=len(points))
    used = np.flatnonzero(use_counts)
    new_numbers: IntArray = np.arange(len(points))
    # Adding zero turns -0.0 into 0.0, so that equal coordinates have equal bits.
    first_rows, distinct_index = unique_rows((points[used] + 0.0).view(np.int64))

    if not merge_nodes and use_counts.max() > 1:
        count = len(used) - len(first_rows)
        change = f"kept {count} coincident nodes apart, so no flow crosses between them"
        return new_numbers, [change] if count else []

    new_numbers[used] = used[first_rows][distinct_index]
    faces = [new_numbers[block.corner_nodes] for block in blocks]
    is_solid = blocks[0].dimension == 3
    if is_solid:
        faces = [
            cells[:, local_facet]
            for cells, block in zip(faces, blocks, strict=True)
            for local_facet in SHAPE_FACETS[block.shape]
        ]
    new_numbers = merge_across_seams(points, faces, all_edges=is_solid)[new_numbers]
    count = len(used) - len(np.unique(new_numbers[used]))
    return new_numbers, [f"joined {count} coincident nodes"] if count else []


def _subdivide(
    shape: str, nodes: IntArray, points: FloatArray, priority: IntArray, is_surface_mesh: bool
) -> IntArray:
    """The simplices of each cell, with shape (cells, pieces, vertices).

    Args:
        shape: the shape of the cells.
        nodes: the corners of the cells, with shape (cells, corners).
        points: the coordinates of all nodes.
        priority: the position of each node in the order of the pulling triangulation.
        is_surface_mesh: whether polygons are cells. Otherwise they are faces of solids, and must
            be cut as the solids cut them.
    """
    if shape in ("line", "triangle", "tetra"):
        return nodes[:, None]
    if shape not in ("quad", "polygon"):
        return _subdivide_solids(shape, nodes, priority)
    if is_surface_mesh:
        return _subdivide_polygons(nodes, points, priority)
    return _fan(nodes, priority[nodes].argmin(axis=1))


def _subdivide_solids(shape: str, nodes: IntArray, priority: IntArray) -> IntArray:
    """The cone from the first node of each solid over its faces, with shape (cells, pieces, 4).

    All solids get the same number of pieces. A piece over a face that contains the apex repeats
    the apex four times.
    """
    apex = np.take_along_axis(nodes, priority[nodes].argmin(axis=1)[:, None], axis=1)
    pieces = []
    for local_facet in SHAPE_FACETS[shape]:
        faces = nodes[:, local_facet]
        triangles = _fan(faces, priority[faces].argmin(axis=1))
        contains_apex = (faces == apex).any(axis=1)
        tips = np.broadcast_to(apex[:, None], (*triangles.shape[:2], 1))
        bases = np.where(contains_apex[:, None, None], tips, triangles)
        pieces.append(np.concatenate([tips, bases], axis=2))
    return np.concatenate(pieces, axis=1)


def _subdivide_polygons(nodes: IntArray, points: FloatArray, priority: IntArray) -> IntArray:
    """A fan from the first corner from which the whole polygon is visible.

    The polygons need not be convex. The result has the shape (polygons, corners - 2, 3).
    """
    pieces = _fan(nodes, priority[nodes].argmin(axis=1))
    remaining = np.arange(len(nodes))
    for start in np.argsort(priority[nodes], axis=1).T:
        fans = _fan(nodes[remaining], start[remaining])
        pieces[remaining] = fans
        remaining = remaining[_are_folded(fans, points)]
    if len(remaining):
        centre = point_text(points[nodes[remaining[0]]].mean(axis=0))
        raise InputError(f"the face at {centre} is too twisted to split. Export triangles.")
    return pieces


def _are_folded(fans: IntArray, points: FloatArray) -> BoolArray:
    """Which fans have a triangle of three distinct nodes that is inverted or has no area."""
    corners = points[fans]
    normals = np.cross(corners[:, :, 1] - corners[:, :, 0], corners[:, :, 2] - corners[:, :, 0])
    polygon_normals = normals.sum(axis=1, keepdims=True)
    threshold = MIN_FAN_AREA_FRACTION * np.sum(polygon_normals**2, axis=2)
    is_inverted = np.sum(normals * polygon_normals, axis=2) < threshold
    repeats_node = (fans == np.roll(fans, 1, axis=2)).any(axis=2)
    return (is_inverted & ~repeats_node).any(axis=1)


def _fan(nodes: IntArray, start: IntArray) -> IntArray:
    """The triangles from corner `start` of each polygon, with shape (polygons, corners - 2, 3)."""
    side_count = nodes.shape[1]
    local_order = (start[:, None] + np.arange(side_count)) % side_count
    rotated = np.take_along_axis(nodes, local_order, axis=1)
    return rotated[:, [[0, side, side + 1] for side in range(1, side_count - 1)]]
