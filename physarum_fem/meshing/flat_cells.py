"""The removal of flat cells, which have no area or volume, without opening a slit in the mesh.

1. Each edge of a flat cell that has almost no length is collapsed to one node. This removes the
   needles, which are the cells with such an edge.
2. A remaining flat triangle is a cap: one of its corners lies on the opposite side. Caps that share
   sides form a group, whose nodes lie on one line. Nodes of a group that coincide are merged.
3. The caps are removed. Each triangle beside a group is split at the nodes of the group that lie
   within its side.
4. The tags of cells and facets are passed on to the cells and facets that replace them.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from physarum_fem.base.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    lowest_connected_nodes,
    unique_rows,
)
from physarum_fem.base.geometry import facet_vertices
from physarum_fem.errors import counted
from physarum_fem.meshing.seams import ZERO_EDGE_FRACTION
from physarum_fem.meshing.simplices import RawSimplices, are_flat


def without_flat_cells(raw: RawSimplices) -> RawSimplices:
    """The mesh without its flat triangles and its tetrahedra that have an edge of no length.

    The mesh is returned unchanged if no cell would remain, or if a flat tetrahedron would remain.
    `build_domain` then refuses the mesh.
    """
    points = raw.points
    is_flat = are_flat(points[raw.cells])
    if not is_flat.any():
        return raw
    vertex_count = raw.cells.shape[1]
    flat_cells = raw.cells[is_flat]

    new_numbers = _collapse_short_edges(points, flat_cells)
    if vertex_count == 3:
        new_numbers = _merge_within_groups(points, new_numbers[raw.cells])[new_numbers]
    cells = new_numbers[raw.cells]
    facet_tags = raw.facet_tags.copy()
    facet_tags[:, :-1] = new_numbers[facet_tags[:, :-1]]
    # `parents` holds the row in `raw.cells` from which each remaining cell comes.
    parents = np.flatnonzero(_have_distinct_nodes(cells))
    cells = cells[parents]
    if vertex_count == 3:
        cells, source_rows, facet_tags = _without_caps(points, cells, facet_tags)
        parents = parents[source_rows]
    if not len(cells) or (vertex_count == 4 and are_flat(points[cells]).any()):
        return raw

    measure = "area" if vertex_count == 3 else "volume"
    change = f"dropped {counted(len(flat_cells), 'cell')} of zero {measure}"
    dropped_node_count = len(np.unique(raw.cells)) - len(np.unique(cells))
    return replace(
        raw,
        cells=cells,
        cell_tags=_inherited_cell_tags(raw.cell_tags, parents),
        facet_tags=_without_removed_facets(facet_tags, cells, new_numbers[flat_cells]),
        dropped_node_count=raw.dropped_node_count + dropped_node_count,
        changes=[*raw.changes, change],
    )


def _collapse_short_edges(points: FloatArray, flat_cells: IntArray) -> IntArray:
    """The node that replaces each node when the edges of no length in these cells are collapsed."""
    local_starts, local_ends = np.triu_indices(flat_cells.shape[1], 1)
    starts = flat_cells[:, local_starts]
    ends = flat_cells[:, local_ends]
    lengths = np.linalg.norm(points[starts] - points[ends], axis=2)
    is_short = lengths <= ZERO_EDGE_FRACTION * lengths.max(axis=1, keepdims=True)
    return lowest_connected_nodes(len(points), starts[is_short], ends[is_short])


def _have_distinct_nodes(cells: IntArray) -> BoolArray:
    return (np.diff(np.sort(cells, axis=1), axis=1) > 0).all(axis=1)


def _groups_of_caps(points: FloatArray, caps: IntArray) -> Iterator[tuple[IntArray, IntArray]]:
    """For each group of caps, its nodes in their order along the line, and the ends of its sides.

    The group of the last cap comes first.
    """
    sides = np.sort(caps[::-1, facet_vertices(2)], axis=2).reshape(-1, 2)
    first_rows, distinct_index = unique_rows(sides)
    cap_of_side = np.arange(len(sides)) // 3
    groups = lowest_connected_nodes(len(caps), cap_of_side, cap_of_side[first_rows][distinct_index])
    group_of_side = groups[cap_of_side[first_rows]]
    order = np.argsort(group_of_side, kind="stable")
    starts = np.flatnonzero(np.diff(group_of_side[order], prepend=-1))
    for own_sides in np.split(sides[first_rows[order]], starts)[1:]:
        steps = points[own_sides[:, 1]] - points[own_sides[:, 0]]
        direction = steps[np.linalg.norm(steps, axis=1).argmax()]
        nodes = np.unique(own_sides)
        yield nodes[np.argsort((points[nodes] - points[nodes[0]]) @ direction)], own_sides


def _merge_within_groups(points: FloatArray, cells: IntArray) -> IntArray:
    """The node that replaces each node when the coincident nodes of each group are merged."""
    caps = cells[are_flat(points[cells]) & _have_distinct_nodes(cells)]
    pairs = [np.empty((0, 2), dtype=int)]
    for nodes, _ in _groups_of_caps(points, caps):
        lengths = np.linalg.norm(np.diff(points[nodes], axis=0), axis=1)
        is_short = lengths <= ZERO_EDGE_FRACTION * lengths.max()
        pairs.append(np.column_stack([nodes[:-1], nodes[1:]])[is_short])
    return lowest_connected_nodes(len(points), *np.concatenate(pairs).T)


def _inherited_cell_tags(cell_tags: IntArray, parents: IntArray) -> IntArray:
    """The rows of (cell, group) for the new cells, each of which has the groups of its parent."""
    order = np.argsort(parents, kind="stable")
    starts = np.searchsorted(parents[order], cell_tags[:, 0], "left")
    stops = np.searchsorted(parents[order], cell_tags[:, 0], "right")
    counts = stops - starts
    # This concatenates the ranges from each start to its stop.
    positions = np.repeat(stops - np.cumsum(counts), counts) + np.arange(counts.sum())
    return np.column_stack([order[positions], np.repeat(cell_tags[:, 1], counts)])


def _without_removed_facets(
    facet_tags: IntArray, cells: IntArray, removed_cells: IntArray
) -> IntArray:
    """The tagged facets, without those that vanished with the removed cells.

    Such facets would otherwise be reported to the user as not following the cells.
    """
    dimension = cells.shape[1] - 1
    cell_facets = np.sort(cells, axis=1)[:, facet_vertices(dimension)].reshape(-1, dimension)
    tagged = np.sort(facet_tags[:, :-1], axis=1)
    first_rows, distinct_index = unique_rows(np.concatenate([cell_facets, tagged]))
    still_exists = first_rows[distinct_index[len(cell_facets) :]] < len(cell_facets)
    is_at_removed_cells = np.isin(tagged, removed_cells).all(axis=1)
    return facet_tags[still_exists | ~is_at_removed_cells]


def _without_caps(
    points: FloatArray, cells: IntArray, facet_tags: IntArray
) -> tuple[IntArray, IntArray, IntArray]:
    """Remove the flat triangles whose middle corner lies on their longest side.

    Returns:
        The new triangles, the row of `cells` from which each comes, and the new tagged edges.
    """
    is_flat = are_flat(points[cells])
    is_near_cap = np.isin(cells, cells[is_flat]).sum(axis=1) > 1
    patch = _TrianglePatch(cells, np.flatnonzero(is_near_cap & ~is_flat).tolist())

    for nodes, sides in _groups_of_caps(points, cells[is_flat]):
        line = nodes.tolist()
        for side in sides.tolist():
            first, last = sorted(map(line.index, side))
            for position in range(first + 1, last):
                ends = [line[position - 1], line[last]]
                patch.split_edge(sorted(ends), line[position])
                facet_tags = _with_halves(facet_tags, ends, line[position])

    source_rows = np.flatnonzero(~is_near_cap).tolist()
    source_rows += [row for row, _ in patch.triangles.values()]
    repaired = np.array([nodes for _, nodes in patch.triangles.values()], dtype=int).reshape(-1, 3)
    new_cells = np.concatenate([cells[~is_near_cap], repaired])
    return new_cells, np.array(source_rows, dtype=int), facet_tags


def _with_halves(facet_tags: IntArray, ends: list[int], middle: int) -> IntArray:
    """The tagged edges, with the two halves of one edge added to the groups of that edge."""
    groups = facet_tags[np.isin(facet_tags[:, :2], ends).all(axis=1), 2]
    halves = [[end, middle, group] for group in groups for end in ends]
    return np.concatenate([facet_tags, np.array(halves, dtype=int).reshape(-1, 3)])


class _TrianglePatch:
    """A few triangles of a mesh, in a form that is cheap to change.

    Attributes:
        triangles: by its key, the row of the mesh from which each triangle comes, and its nodes.
            The key of an original triangle is its row.
    """

    def __init__(self, cells: IntArray, rows: list[int]) -> None:
        self.triangles = {row: (row, cells[row].tolist()) for row in rows}
        self._next_key = len(cells)
        # These sets keep the keys of removed triangles too.
        self._keys_at_node: dict[int, set[int]] = defaultdict(set)
        for key, (_, nodes) in self.triangles.items():
            for node in nodes:
                self._keys_at_node[node].add(key)

    def split_edge(self, ends: list[int], middle: int) -> None:
        """Split each triangle on an edge in two, at a node."""
        on_edge = self._keys_at_node[ends[0]] & self._keys_at_node[ends[1]] & self.triangles.keys()
        for key in sorted(on_edge):
            row, nodes = self.triangles.pop(key)
            for end in ends:
                half = [middle if node == end else node for node in nodes]
                self._add(row, half)

    def _add(self, row: int, nodes: list[int]) -> None:
        key = self._next_key
        self._next_key += 1
        self.triangles[key] = row, nodes
        for node in nodes:
            self._keys_at_node[node].add(key)
