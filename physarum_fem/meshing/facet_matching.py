"""The boundaries of a mesh from a second file, which lists facets with their groups.

1. Each node of those facets is found among the nodes of the mesh: by its number if the two files
   number their nodes alike, and otherwise by its position.
2. The ranks send rank 0 the facets of their cells that have only such nodes.
3. Each listed facet is matched with these. A quadrilateral matches the two triangles into which the
   mesh has split it, along either diagonal.
4. The groups of the matched facets are added to those of the mesh.

Rank 0 holds the listed facets and the points of the mesh, but not its cells.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from mpi4py import MPI

from physarum_fem.base.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    first_close_points,
    in_space,
    unique_rows,
)
from physarum_fem.base.geometry import facet_vertices
from physarum_fem.base.parallel import Scatter, on_root, together
from physarum_fem.errors import InputError, point_text, warn_about_input
from physarum_fem.meshing.blocks import CellBlock
from physarum_fem.meshing.simplices import Group, RawSimplices, listing_of
from physarum_fem.meshing.subdivision import SAME_POSITION_FRACTION

# A listed node is the nearest node of the mesh if it lies within this fraction of the shortest
# listed edge at it. It is a round value, which covers single precision and six digits of text on
# all but the finest meshes, and is far too small to reach a neighbouring node of the facet.
NODE_MATCH_EDGE_FRACTION = 0.01


class TaggedFacets(NamedTuple):
    """The facets in a file.

    Attributes:
        points: the coordinates of its nodes, with shape (nodes, 3). They are None if the file
            refers to the nodes of the mesh file.
        blocks: the facets, with their groups.
    """

    points: FloatArray | None
    blocks: list[CellBlock]


class _Places(NamedTuple):
    """The place of each node of the two files. Nodes that stand for each other have the same one.

    A node of the mesh has the place -1 if no listed node lies there. A listed node that is not in
    the mesh has the place -1 too.
    """

    of_mesh: IntArray
    of_listed: IntArray


def with_boundaries(
    comm: MPI.Comm, raw: RawSimplices, listed: TaggedFacets | None, mesh_name: str
) -> RawSimplices:
    """The mesh with the groups of the facets that rank 0 lists. Collective.

    Args:
        comm: the ranks that hold the blocks of the mesh.
        raw: this rank's blocks of the mesh, which has passed `check_nodes`.
        listed: the facets on rank 0, and None on the other ranks.
        mesh_name: the prefix for the boundaries of the mesh whose names the listed facets take.
    """
    to_points = Scatter(comm, raw.cells.ravel(), len(raw.points))
    is_used = _on_root(comm, to_points.deliver(np.ones(raw.cells.size, dtype=bool)))
    points = _on_root(comm, in_space(raw.points))
    with together(comm):
        places = None if listed is None else _find_places(points, is_used, listed)
    is_listed = np.empty(0, dtype=bool) if places is None else places.of_mesh >= 0
    at_vertices = Scatter(comm, raw.cells.ravel(), len(is_listed)).fetch(is_listed)
    sides = _on_root(comm, _sides_among(raw.cells, at_vertices.reshape(raw.cells.shape)))

    found: dict[Group, IntArray] = {}
    with together(comm):
        if listed is not None and places is not None:
            found = _match_groups(listed, places, sides, is_listed[is_used].all())
    old_tags = _on_root(comm, raw.facet_tags)
    renamed = on_root(comm, lambda: _renamed_groups(raw.groups, old_tags, found, mesh_name))

    # A group may hold cells too, so its facets move to a new group.
    groups = list(raw.groups)
    tags = [raw.facet_tags.copy()]
    for index, group in renamed.items():
        tags[0][raw.facet_tags[:, -1] == index, -1] = len(groups)
        groups.append(group)
    for group in comm.bcast(list(found)):
        if group in found:
            tags.append(np.column_stack([found[group], np.full(len(found[group]), len(groups))]))
        groups.append(group)
    return replace(raw, facet_tags=np.concatenate(tags), groups=groups)


def _on_root(comm: MPI.Comm, block: np.ndarray) -> np.ndarray:
    """The rows of all ranks on rank 0, and no rows on the other ranks. Collective."""
    return np.concatenate(comm.gather(block) or [block[:0]])


def _find_places(points: FloatArray, is_used: BoolArray, listed: TaggedFacets) -> _Places:
    """Find the listed nodes among the nodes that the cells of the mesh use."""
    nodes = np.unique(np.concatenate([block.corner_nodes.ravel() for block in listed.blocks]))
    own_points = points if listed.points is None else listed.points
    if nodes[0] < 0 or nodes[-1] >= len(own_points):
        raise _other_numbering()
    positions = own_points[nodes]
    if not np.isfinite(positions).all():
        raise InputError("the coordinates of its nodes must all be finite numbers.")
    used = np.flatnonzero(is_used)
    heights = np.unique(np.append(positions[:, 2], points[used, 2]))
    if np.ptp(positions[:, 2]) == 0 == np.ptp(points[used, 2]) and 0 in heights:
        # One of the files has left out the z of a plane.
        positions[:, 2] = points[used[0], 2]
    tolerances = NODE_MATCH_EDGE_FRACTION * _shortest_edges(own_points, listed.blocks)[nodes]

    places = _Places(np.full(len(points), -1), np.full(len(own_points), -1))
    is_numbered_alike = (
        len(own_points) == len(points)
        and is_used[nodes].all()
        and (np.linalg.norm(points[nodes] - positions, axis=1) <= tolerances).all()
    )
    if is_numbered_alike:
        # Only the numbers can tell the two sides of a slit apart.
        places.of_mesh[nodes] = nodes
        places.of_listed[nodes] = nodes
        return places

    points = points[used]
    twins = first_close_points(points, SAME_POSITION_FRACTION * np.ptp(points, axis=0).max())
    distances, nearest = scipy.spatial.KDTree(points).query(positions)
    found = np.where(distances <= tolerances, twins[nearest], -1)
    places.of_listed[nodes] = found
    places.of_mesh[used] = np.where(np.isin(twins, found), twins, -1)
    return places


def _shortest_edges(points: FloatArray, blocks: list[CellBlock]) -> FloatArray:
    """The length of the shortest edge at each node, apart from edges without length."""
    shortest = np.full(len(points), np.inf)
    for block in blocks:
        starts = block.corner_nodes.ravel()
        ends = np.roll(block.corner_nodes, 1, axis=1).ravel()
        lengths = np.linalg.norm(points[starts] - points[ends], axis=1)
        for nodes in (starts, ends):
            np.minimum.at(shortest, nodes, np.where(lengths > 0, lengths, np.inf))
    return np.where(np.isfinite(shortest), shortest, 0.0)


def _sides_among(cells: IntArray, is_chosen: BoolArray) -> IntArray:
    """Rows of the sorted nodes of a facet and the opposite node, if all of the facet is chosen."""
    local_facets = facet_vertices(cells.shape[1] - 1)
    cell, facet = np.nonzero(is_chosen[:, local_facets].all(axis=2))
    nodes = np.sort(cells[cell[:, None], local_facets[facet]], axis=1)
    return np.column_stack([nodes, cells[cell, facet]])


def _match_groups(
    listed: TaggedFacets, places: _Places, sides: IntArray, has_all_nodes: bool
) -> dict[Group, IntArray]:
    """The nodes of the facets of the mesh in each listed group, with shape (facets, d)."""
    # The file of the mesh may repeat a cell.
    sides = sides[unique_rows(sides)[0]]
    first_rows, facet_of_side = unique_rows(sides[:, :-1])
    facets = sides[first_rows, :-1]
    facet_places = np.sort(places.of_mesh[facets], axis=1)

    members: dict[Group, list[IntArray]] = {}
    # For each listed facet that has a group: its nodes, and the sign of its surplus of matches.
    outcomes: list[tuple[Group, IntArray, IntArray]] = []
    for block in listed.blocks:
        matches, surplus = _matches(places.of_listed[block.corner_nodes], facet_places)
        for group, selection in block.groups:
            rows = np.arange(len(surplus))[selection]
            members.setdefault(group, []).append(matches[rows[surplus[rows] >= 0]].indices)
            outcomes.append((group, block.corner_nodes[rows], surplus[rows]))
    _report_outcomes(listed.points, outcomes)

    chosen = {group: np.unique(np.concatenate(parts)) for group, parts in members.items()}
    if has_all_nodes:
        cell_count = len(sides) // sides.shape[1]
        chosen = _without_default_tags(chosen, np.bincount(facet_of_side), cell_count)
    return {group: facets[rows] for group, rows in chosen.items() if len(rows)}


def _matches(corners: IntArray, facets: IntArray) -> tuple["scipy.sparse.csr_array", IntArray]:
    """Match polygons or lines with the facets of the mesh. Both are given by places of nodes.

    Returns:
        A matrix with shape (polygons, facets) that has an entry for each match, and the sign of the
        number of matches of each polygon less the number of simplices that would cover it.
    """
    width = facets.shape[1]
    corners = np.sort(corners, axis=1)
    subsets = np.array(list(itertools.combinations(range(corners.shape[1]), width)))
    simplices = corners[:, subsets].reshape(-1, width)
    first_rows, keys = unique_rows(np.concatenate([simplices, facets]))

    def incidence(rows: IntArray, columns: IntArray, count: int) -> "scipy.sparse.csr_array":
        entries = np.ones(len(rows)), (rows, columns)
        return scipy.sparse.csr_array(entries, shape=(count, len(first_rows)))

    polygons = np.arange(len(corners)).repeat(len(subsets))
    of_polygons = incidence(polygons, keys[: len(simplices)], len(corners))
    of_facets = incidence(np.arange(len(facets)), keys[len(simplices) :], len(facets))
    matches = (of_polygons @ of_facets.T).tocsr()
    # A polygon may repeat a node to stand for a simpler shape.
    distinct_corners = 1 + np.count_nonzero(np.diff(corners, axis=1), axis=1)
    surplus = np.sign(np.diff(matches.indptr) - np.maximum(distinct_corners - width + 1, 1))
    return matches, np.where(corners[:, 0] < 0, -1, surplus)


def _report_outcomes(
    points: FloatArray | None, outcomes: list[tuple[Group, IntArray, IntArray]]
) -> None:
    """Refuse, or warn of, the listed facets that have no match or several."""
    count = sum(len(surplus) for _, _, surplus in outcomes)
    missing = [(group, nodes[surplus < 0]) for group, nodes, surplus in outcomes if -1 in surplus]
    if missing:
        if points is None:
            # The facets that do match may then do so by chance.
            raise _other_numbering()
        missing_count = sum(len(nodes) for _, nodes in missing)
        centre = points[missing[0][1][0]].mean(axis=0)
        position = point_text(centre if points[:, 2].any() else centre[:2])
        if missing_count == count:
            raise InputError(
                f"none of its facets is in the mesh, such as the one at {position}. The two files "
                "must come from the same mesh, with the same unit of length."
            )
        listing = listing_of(group for group, _ in missing)
        warn_about_input(
            f"dropped {missing_count} of its {count} tagged facets, which are not in the mesh, "
            f"such as the one at {position}. They are in {listing}."
        )
    if doubled := [group for group, _, surplus in outcomes if 1 in surplus]:
        warn_about_input(
            f"some facets of {listing_of(doubled)} lie on a slit. Its nodes are not numbered as "
            "those of the mesh, so both sides of the slit are tagged."
        )


def _other_numbering() -> InputError:
    return InputError(
        "it has no points of its own, and its node numbers do not give facets of the mesh. Give "
        "the mesh file that was written with it, or write the mesh into it too."
    )


def _without_default_tags(
    chosen: dict[Group, IntArray], cells_at_facet: IntArray, cell_count: int
) -> dict[Group, IntArray]:
    """Take the interior facets out of a group that only stands for the facets without a tag.

    A MeshFunction of legacy DOLFIN has a value on every facet. Its default value is known by
    lying on more interior sides of cells than there are cells, which no line or surface does. As a
    boundary it would keep any remeshing from changing the cells.
    """
    result = dict(chosen)
    for group, rows in chosen.items():
        is_interior = cells_at_facet[rows] > 1
        is_number = group.name.rpartition(":")[2].removeprefix("-").isdigit()
        if is_number and cells_at_facet[rows[is_interior]].sum() > cell_count:
            result[group] = rows[~is_interior]
            warn_about_input(
                f"took the tag {group.name} to mean no boundary inside the mesh, since it fills "
                "the interior."
            )
    return result


def _renamed_groups(
    groups: list[Group], tags: IntArray, found: dict[Group, IntArray], mesh_name: str
) -> dict[int, Group]:
    """New names for the groups of the mesh whose name or number the second file gives to others."""
    renamed = {}
    for index in np.unique(tags[:, -1]).tolist():
        old = groups[index]
        facets = np.unique(np.sort(tags[tags[:, -1] == index, :-1], axis=1), axis=0)
        taken = {
            key
            for group, others in found.items()
            for key in _keys(group) & _keys(old)
            if not np.array_equal(facets, np.unique(others, axis=0))
        }
        if taken:
            name = f"{mesh_name}:{old.name}" if old.name in taken else old.name
            renamed[index] = Group(name, None if str(old.number) in taken else old.number)
    if renamed:
        warn_about_input(
            "the mesh file gives some of its names or numbers to other facets. Those boundaries of "
            f"the mesh file are now called {listing_of(renamed.values())}."
        )
    return renamed


def _keys(group: Group) -> set[str]:
    """The texts by which a user may refer to a group."""
    return {str(key) for key in group if key is not None}
