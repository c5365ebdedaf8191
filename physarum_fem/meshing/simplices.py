"""The way from raw simplices, as a reader finds them, to a checked and distributed `Domain`.

Each rank holds one contiguous block of the points and one of the cells. `build_domain` does this:

1. It drops repeated cells, and gives each cell a label for its combination of groups.
2. It matches the tagged facets with the facets of the cells, and labels them in the same way.
3. It refuses coordinates that are not finite and cells without volume, and drops unused points.
4. It partitions the mesh, and sends the labels to the ranks that own the cells.

To find equal cells or facets in parallel, all copies are sent to the rank whose number is their
lowest node modulo the number of ranks.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, in_space, unique_rows
from physarum_fem.base.geometry import diameters, facet_vertices, volumes
from physarum_fem.base.parallel import (
    Scatter,
    exchange_rows,
    largest,
    offset,
    smallest,
    together,
    total,
)
from physarum_fem.errors import (
    InputError,
    counted,
    log_once,
    point_text,
    warn_about_input,
    warnings_from,
)
from physarum_fem.meshing.conformity.defects import assume_conforming
from physarum_fem.meshing.domain import Domain, distribute
from physarum_fem.meshing.names import Names

# A cell is flat if its volume is at most this fraction of its diameter to the power of the
# dimension. It is a round value, some hundreds of times the rounding error of double precision.
FLAT_CELL_TOLERANCE = 1e-13
# A surface lies in the plane z = 0 if |z| stays within this fraction of its extent. This is about
# the rounding error of single precision.
PLANAR_SURFACE_TOLERANCE = 1e-7
# A warning names this number of groups at most, so that it stays short.
MAX_GROUPS_IN_WARNING = 5


class FlatCellsError(InputError):
    """Some cells have no area or volume."""


class Group(NamedTuple):
    """A set of cells, facets or points in a mesh file, with its name and its number, if any."""

    name: str
    number: int | None = None


@dataclass
class RawSimplices:
    """One rank's blocks of a mesh that has not been checked yet.

    The blocks of the ranks follow one another in rank order. If one rank reads the whole mesh, the
    other ranks hold the result of `empty`.

    Attributes:
        points: the coordinates, with shape (points, 2) or (points, 3).
        cells: the global numbers of the vertices, with shape (cells, dimension + 1).
        cell_tags: rows of an index into `cells` and an index into `groups`.
        facet_tags: rows of the vertices of a tagged facet, followed by an index into `groups`.
        groups: the groups of cells and of facets. They are the same on all ranks.
        named_points: the coordinates of the points in each group of points.
        tag_only_cell_count: how many rows of `cells` repeat a cell only to give it a tag. They are
            not reported as repeated cells.
        dropped_node_count: how many points became unused through the reader's own changes. They
            are not reported as unused nodes.
        changes: phrases that tell the user what the reader did to the mesh.
        is_periodic: whether the file declares periodic boundaries.
    """

    points: FloatArray
    cells: IntArray
    cell_tags: IntArray
    facet_tags: IntArray
    groups: list[Group] = field(default_factory=list)
    named_points: dict[str, list[list[float]]] = field(default_factory=dict)
    tag_only_cell_count: int = 0
    dropped_node_count: int = 0
    changes: list[str] = field(default_factory=list)
    is_periodic: bool = False

    def empty(self) -> "RawSimplices":
        """A mesh with the same groups and named points, but with no points and no cells."""
        return RawSimplices(
            self.points[:0],
            self.cells[:0],
            self.cell_tags[:0],
            self.facet_tags[:0],
            self.groups,
            self.named_points,
            is_periodic=self.is_periodic,
        )


def from_root(comm: MPI.Comm, read: Callable[[], RawSimplices]) -> RawSimplices:
    """Call `read` on rank 0, and give the other ranks empty blocks of that mesh. Collective."""
    with together(comm):
        raw = read() if comm.rank == 0 else None
    if raw is None:
        return comm.bcast(None)
    comm.bcast(raw.empty())
    return raw


def build_domain(comm: MPI.Comm, raw: RawSimplices, subject: str | None = None) -> Domain:
    """Check, clean and distribute the simplices. Collective.

    With a `subject`, such as the name of a file, one line tells the user what was changed. The
    mesh is taken to be conforming, so for the cells of a file `check_conformity` must follow.
    """
    points = in_space(raw.points)
    changes = list(raw.changes)
    point_count = int(total(comm, len(points)))
    _check_node_numbers(comm, raw.cells, point_count)

    cells, cell_labels, region_pairs = _distinct_cells(comm, raw)
    repeated_count = int(total(comm, len(raw.cells) - len(cells) - raw.tag_only_cell_count))
    if repeated_count > 0:
        changes.append(f"dropped {counted(repeated_count, 'repeated cell')}")
    facet_labels, boundary_pairs, unmatched = _label_facets(comm, raw, cells, point_count)

    to_points = Scatter(comm, cells.ravel(), len(points))
    _check_cells(comm, to_points.fetch(points).reshape(*cells.shape, 3))
    is_used = to_points.deliver(np.ones(cells.size, dtype=bool))
    points = points[is_used]
    unused_count = point_count - int(total(comm, len(points)))
    if unused_count:
        unused_in_file = unused_count - int(total(comm, raw.dropped_node_count))
        if unused_in_file:
            changes.append(f"dropped {counted(unused_in_file, 'unused node')}")
        first_number = offset(comm, len(points))
        cells = to_points.fetch(first_number + np.cumsum(is_used) - 1).reshape(cells.shape)
    points = _without_z_if_planar(comm, points, cells.shape[1] - 1)

    unmatched_groups = [raw.groups[index] for index in unmatched.tolist()]
    if unmatched_groups:
        _warn_of_unmatched_facets(comm, unmatched_groups)
    if subject and changes:
        log_once(comm, f"{subject}: {', '.join(changes)}.")

    # Partitioners work best, and in the least memory, if all ranks start with as many cells.
    rows = offset(comm, len(cells)) + np.arange(len(cells))
    to_even_blocks = Scatter.even(comm, rows, int(total(comm, len(cells)))).deliver
    mesh, to_owners = distribute(comm, points, to_even_blocks(cells))
    assume_conforming(mesh)
    return Domain(
        mesh,
        to_owners(to_even_blocks(cell_labels)),
        to_owners(to_even_blocks(facet_labels)),
        _names(raw, region_pairs, boundary_pairs, unmatched_groups),
    )


def are_flat(corners: FloatArray) -> BoolArray:
    """Which simplices have no area or volume. `corners` has the shape (cells, vertices, 3)."""
    dimension = corners.shape[1] - 1
    return volumes(corners) <= FLAT_CELL_TOLERANCE * diameters(corners) ** dimension


def check_nodes(comm: MPI.Comm, raw: RawSimplices) -> None:
    """Refuse a mesh without cells, and nodes that are missing or not finite. Collective."""
    if not total(comm, len(raw.cells)):
        raise InputError("it holds no cells.")
    _check_node_numbers(comm, raw.cells, int(total(comm, len(raw.points))))
    to_points = Scatter(comm, raw.cells.ravel(), len(raw.points))
    is_used = to_points.deliver(np.ones(raw.cells.size, dtype=bool))
    _check_finite(comm, in_space(raw.points[is_used]))


def listing_of(groups: Iterable[Group]) -> str:
    """The names of the first few groups, for a message."""
    names = list(dict.fromkeys(group.name for group in groups))
    listing = ", ".join(f"'{name}'" for name in names[:MAX_GROUPS_IN_WARNING])
    return f"{listing} and more" if len(names) > MAX_GROUPS_IN_WARNING else listing


def _check_node_numbers(comm: MPI.Comm, cells: IntArray, point_count: int) -> None:
    with together(comm):
        if cells.size and not 0 <= cells.min() <= cells.max() < point_count:
            raise InputError("a cell refers to a node that the file does not have.")


def _check_finite(comm: MPI.Comm, points: FloatArray) -> None:
    with together(comm):
        not_finite = np.flatnonzero(~np.isfinite(points).all(axis=1))
        if len(not_finite):
            position = point_text(points[not_finite[0]])
            raise InputError(f"a node has the coordinates {position}; all must be finite numbers.")


def _check_cells(comm: MPI.Comm, corners: FloatArray) -> None:
    """Refuse coordinates that are not finite, and flat cells. Collective."""
    _check_finite(comm, corners.reshape(-1, 3))
    is_flat = are_flat(corners)
    count = int(total(comm, is_flat))
    with together(comm):
        if is_flat.any():
            cells_have = "cell has" if count == 1 else "cells have"
            measure = "area" if corners.shape[1] == 3 else "volume"
            position = point_text(corners[is_flat][0].mean(axis=0))
            raise FlatCellsError(
                f"{count} {cells_have} zero {measure}, one of them at {position}. "
                "Remove them, or mesh again."
            )


def _without_z_if_planar(comm: MPI.Comm, points: FloatArray, dimension: int) -> FloatArray:
    """The points, with only x and y if they belong to triangles in the plane z = 0. Collective."""
    extent = max(largest(comm, x) - smallest(comm, x) for x in points.T)
    if dimension == 2 and largest(comm, np.abs(points[:, 2])) <= PLANAR_SURFACE_TOLERANCE * extent:
        return points[:, :2]
    return points


def _warn_of_unmatched_facets(comm: MPI.Comm, groups: list[Group]) -> None:
    listing = listing_of(groups)
    with warnings_from(comm):
        warn_about_input(f"lines or faces that do not follow the cells are dropped, in {listing}.")


def _distinct_cells(comm: MPI.Comm, raw: RawSimplices) -> tuple[IntArray, IntArray, IntArray]:
    """Keep the first copy of each cell, and label it with the groups of all copies. Collective.

    Returns:
        The cells of this rank that are kept, their labels, and the rows of (group, label) from
        all ranks.
    """
    is_kept, labels, pairs = _find_first_copies(comm, raw)
    return raw.cells[is_kept], labels[is_kept], np.concatenate(comm.allgather(pairs))


def _find_first_copies(comm: MPI.Comm, raw: RawSimplices) -> tuple[BoolArray, IntArray, IntArray]:
    """Which cells are first copies, their labels, and some rows of (group, label). Collective."""
    sorted_cells = np.sort(raw.cells, axis=1)
    cell_count = len(sorted_cells)
    first_global_row = offset(comm, cell_count)
    # The table has a row for each cell, with the group -1, and a row for each tag. Its columns are
    # the vertices, the global row of the cell, and the group.
    rows = np.concatenate([np.arange(cell_count), raw.cell_tags[:, 0]])
    groups = np.concatenate([np.full(cell_count, -1), raw.cell_tags[:, 1]])
    table = np.column_stack([sorted_cells[rows], first_global_row + rows, groups])
    table = exchange_rows(comm, table, table[:, 0] % comm.size)

    first_copies, distinct_index = unique_rows(table[:, :-2])
    is_tag = table[:, -1] >= 0
    labels, pairs = _combine_groups(len(first_copies), distinct_index[is_tag], table[is_tag, -1])
    # Each first copy receives a one and its label. The other copies receive zeros.
    replies = np.column_stack([np.ones_like(labels), labels])
    replies = Scatter(comm, table[first_copies, -2], cell_count).deliver(replies)
    return replies[:, 0] > 0, replies[:, 1], pairs


def _label_facets(
    comm: MPI.Comm, raw: RawSimplices, cells: IntArray, point_count: int
) -> tuple[IntArray, IntArray, IntArray]:
    """Match the tagged facets with the facets of the cells. Collective.

    Returns:
        The label of each facet of each cell, with shape (cells, vertices); the rows of
        (group, label) from all ranks; and the groups that have a facet which belongs to no cell.
    """
    facet_labels = np.zeros(cells.shape, dtype=np.int64)
    if not total(comm, len(raw.facet_tags)):
        return facet_labels, np.empty((0, 2), dtype=np.int64), np.empty(0, dtype=np.int64)
    tags = np.column_stack([np.sort(raw.facet_tags[:, :-1], axis=1), raw.facet_tags[:, -1]])
    tags = tags[((tags[:, :-1] >= 0) & (tags[:, :-1] < point_count)).all(axis=1)]

    # Only a facet whose vertices all lie on tagged facets can have a tag. The last column of
    # `candidates` numbers such facets globally, so that their labels can be sent back.
    local_facets = facet_vertices(cells.shape[1] - 1)
    is_on_tagged_facet = _are_among(comm, cells, tags[:, :-1].ravel(), point_count)
    cell, facet = np.nonzero(is_on_tagged_facet[:, local_facets].all(axis=2))
    numbers = offset(comm, len(cell)) + np.arange(len(cell))
    vertices = np.sort(cells[cell[:, None], local_facets[facet]], axis=1)
    candidates = np.column_stack([vertices, numbers])

    tags = exchange_rows(comm, tags, tags[:, 0] % comm.size)
    candidates = exchange_rows(comm, candidates, candidates[:, 0] % comm.size)
    first_rows, distinct_index = unique_rows(np.concatenate([tags[:, :-1], candidates[:, :-1]]))
    facet_of_tag = distinct_index[: len(tags)]
    facet_of_candidate = distinct_index[len(tags) :]
    labels, pairs = _combine_groups(len(first_rows), facet_of_tag, tags[:, -1])
    candidate_labels = labels[facet_of_candidate]
    to_cells = Scatter(comm, candidates[:, -1], len(cell))
    facet_labels[cell, facet] = to_cells.deliver(candidate_labels)

    unmatched_groups = np.unique(tags[~np.isin(facet_of_tag, facet_of_candidate), -1])
    used_pairs = np.concatenate(comm.allgather(pairs[np.isin(pairs[:, 1], candidate_labels)]))
    return facet_labels, used_pairs, np.unique(np.concatenate(comm.allgather(unmatched_groups)))


def _are_among(comm: MPI.Comm, cells: IntArray, nodes: IntArray, point_count: int) -> BoolArray:
    """Which vertices of the cells are among the `nodes` of any rank. Collective."""
    is_listed = Scatter.even(comm, nodes, point_count).deliver(np.ones(len(nodes), dtype=bool))
    return Scatter.even(comm, cells.ravel(), point_count).fetch(is_listed).reshape(cells.shape)


def _combine_groups(
    entity_count: int, entities: IntArray, groups: IntArray
) -> tuple[IntArray, IntArray]:
    """A label for the combination of groups of each entity, given pairs of an entity and a group.

    Each group has a pseudo-random code from a fixed seed, and a label is the sum of the codes. So
    all ranks agree on the labels without communication. An entity in no group has the label 0.

    Returns:
        The label of each entity, and the distinct rows of (group, label).
    """
    group_count = int(groups.max(initial=0)) + 1
    entities, groups = np.divmod(np.unique(entities * group_count + groups), group_count)
    codes = np.random.default_rng(0).integers(1, 2**52, group_count)
    labels = np.zeros(entity_count, dtype=np.int64)
    np.add.at(labels, entities, codes[groups])
    pairs = np.column_stack([groups, labels[entities]])
    first_rows, _ = unique_rows(pairs)
    return labels, pairs[first_rows]


def _names(
    raw: RawSimplices,
    region_pairs: IntArray,
    boundary_pairs: IntArray,
    unmatched_groups: list[Group],
) -> Names:
    """The names of the mesh, from the rows of (group, label) of its cells and of its facets."""
    return Names(
        regions=_labels_by_name(raw.groups, region_pairs),
        boundaries=_labels_by_name(raw.groups, boundary_pairs),
        points=raw.named_points,
        numbers={
            "region": _names_by_number(raw.groups, region_pairs),
            "boundary": _names_by_number(raw.groups, boundary_pairs),
        },
        astray=[str(name_or_number) for group in unmatched_groups for name_or_number in group],
        is_periodic=raw.is_periodic,
    )


def _labels_by_name(groups: list[Group], pairs: IntArray) -> dict[str, list[int]]:
    labels: dict[str, list[int]] = {}
    for group_index, label in np.unique(pairs, axis=0).tolist():
        labels.setdefault(groups[group_index].name, []).append(label)
    return labels


def _names_by_number(groups: list[Group], pairs: IntArray) -> dict[str, str]:
    present = (groups[index] for index in np.unique(pairs[:, 0]))
    return {
        str(number): name for name, number in present if number is not None and name != str(number)
    }
