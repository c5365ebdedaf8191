"""The ranks to which DOLFINx sends each cell of a new mesh. Everything here is collective.

One rank owns a cell. Each other rank that owns a neighbour across a facet holds it as a ghost cell.
The solvers use no ghost cells, but DOLFINx needs them to integrate over interior facets.

DOLFINx finds the ghost cells only while it partitions the whole dual graph, and misses some where a
surface branches. So they are found here, from the few facets whose vertices several ranks share.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

import dolfinx

from physarum_fem.base.arrays import BoolArray, IntArray, unique_rows
from physarum_fem.base.geometry import facet_vertices
from physarum_fem.base.parallel import (
    Scatter,
    anywhere,
    exchange_rows,
    total,
)

# The name that DOLFINx gives to the simplex of each dimension.
DOLFINX_CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# Graph partitioners can fail when the ranks would get very few cells. Below this round number of
# cells for each rank, the cells stay on the ranks that hold them.
MIN_CELLS_PER_RANK_TO_PARTITION = 16
# The cells at a branching facet are moved to one rank in at most this number of rounds. It is a
# round value. Lines along which sheets meet need two or three rounds, but in a foam, where all
# facets branch, the rounds would go on until one rank had all the cells.
MAX_BRANCH_GATHERING_ROUNDS = 8


class _Neighbours(NamedTuple):
    """The pairs of a cell of this rank's block and a neighbour that has another owner.

    Attributes:
        cells: the row of the cell in the block.
        owners: the rank that owns the neighbour.
        is_at_branch: whether their common facet has more than two cells.
    """

    cells: IntArray
    owners: IntArray
    is_at_branch: BoolArray


def cell_partitioner(
    comm: MPI.Comm, cells: IntArray, held_points: int, keep_partition: bool
) -> Callable[..., Any] | None:
    """The function that tells DOLFINx the ranks of each cell. One rank needs none.

    Args:
        comm: the ranks over which the mesh is distributed.
        cells: this rank's block of the cells, as global numbers of points.
        held_points: the number of points in this rank's block.
        keep_partition: whether each cell stays on the rank that holds it now.
    """
    if comm.size == 1:
        return None
    if keep_partition or total(comm, len(cells)) < MIN_CELLS_PER_RANK_TO_PARTITION * comm.size:
        owners: IntArray = np.full(len(cells), comm.rank, dtype=np.int32)
    else:
        owners = _graph_partition(comm, cells)
    destinations = _destinations(*_with_whole_branches(comm, cells, held_points, owners))
    # DOLFINx accepts only the private object here, and has no public way to state a partition.
    return lambda *_: destinations._cpp_object  # noqa: SLF001


def _graph_partition(comm: MPI.Comm, cells: IntArray) -> IntArray:
    """The owner of each cell, from a partition of the dual graph."""
    # If it is told that a facet may have more than two cells, DOLFINx partitions in quadratic time.
    # The links that it misses with a limit of two only make the partition a little worse.
    partition = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.none, 2)  # type: ignore[call-arg]
    cell_type = dolfinx.mesh.to_type(DOLFINX_CELL_NAMES[cells.shape[1] - 1])
    return np.array(partition(comm, comm.size, [cell_type], [cells.ravel()]).array)


def _with_whole_branches(
    comm: MPI.Comm, cells: IntArray, held_points: int, owners: IntArray
) -> tuple[IntArray, _Neighbours]:
    """Owners such that the cells at a branching facet have the same one, and their neighbours.

    An integral over interior facets skips a facet of more than two cells, but DOLFINx refuses it if
    that facet lies between ranks. If the rounds do not suffice, the owners stay as they are.
    """
    given = _foreign_neighbours(comm, cells, held_points, owners)
    neighbours = given
    new_owners = owners.copy()
    for _ in range(MAX_BRANCH_GATHERING_ROUNDS):
        at_branch = neighbours.is_at_branch
        if not anywhere(comm, at_branch):
            return new_owners, neighbours
        np.minimum.at(new_owners, neighbours.cells[at_branch], neighbours.owners[at_branch])
        neighbours = _foreign_neighbours(comm, cells, held_points, new_owners)
    return owners, given


def _foreign_neighbours(
    comm: MPI.Comm, cells: IntArray, held_points: int, owners: IntArray
) -> _Neighbours:
    """Match the facets between owners. All copies of a facet meet on one rank for this."""
    local_facets = facet_vertices(cells.shape[1] - 1)
    is_shared = _are_shared_vertices(comm, cells, held_points, owners)
    near = np.unique(np.flatnonzero(is_shared) // cells.shape[1])
    row, facet = np.nonzero(is_shared[near][:, local_facets].all(axis=2))
    cell = near[row]
    vertices = np.sort(cells[cell[:, None], local_facets[facet]], axis=1)
    sides = np.column_stack([vertices, owners[cell], cell, np.full(len(cell), comm.rank)])
    sides = exchange_rows(comm, sides, vertices[:, 0] % comm.size)

    # Each side of a facet is paired with each distinct owner of that facet.
    _, facet_of_side = unique_rows(sides[:, :-3])
    side_owners, side_cells, holders = sides[:, -3:].T
    facets, facet_owners = np.divmod(np.unique(facet_of_side * comm.size + side_owners), comm.size)
    counts = np.bincount(facets)[facet_of_side]
    side = np.repeat(np.arange(len(sides)), counts)
    first_pairs = np.cumsum(counts) - counts
    shifts = np.searchsorted(facets, facet_of_side) - first_pairs
    other_owners = facet_owners[shifts[side] + np.arange(len(side))]

    is_at_branch = np.bincount(facet_of_side)[facet_of_side] > 2
    pairs = np.column_stack([side_cells[side], other_owners, is_at_branch[side]])
    is_foreign = other_owners != side_owners[side]
    pairs = exchange_rows(comm, pairs[is_foreign], holders[side[is_foreign]])
    return _Neighbours(pairs[:, 0], pairs[:, 1], pairs[:, 2] > 0)


def _are_shared_vertices(
    comm: MPI.Comm, cells: IntArray, held_points: int, owners: IntArray
) -> BoolArray:
    """Which vertices of the cells belong to cells of several owners."""
    numbers, vertices = _local_numbering(cells)
    # Each point keeps the owner of any one of its cells, from which the other owners differ.
    one_owner = np.full(len(numbers), -1, dtype=owners.dtype)
    one_owner[vertices] = owners[:, None]
    used = np.flatnonzero(one_owner >= 0)
    scatter = Scatter(comm, numbers[used], held_points)
    one_owner[used] = scatter.fetch(scatter.deliver(one_owner[used]))
    is_shared = np.zeros(len(numbers), dtype=bool)
    is_shared[vertices[one_owner.take(vertices) != owners[:, None]]] = True
    is_shared[used] = scatter.fetch(scatter.accumulate(is_shared[used].astype(float))) > 0
    return is_shared.take(vertices)


def _local_numbering(cells: IntArray) -> tuple[IntArray, IntArray]:
    """Global numbers that include those in the cells, and the cells as indices into them."""
    if cells.size and np.ptp(cells) < cells.size:
        # The whole range takes no more memory than the cells, and needs no sorting.
        return np.arange(cells.min(), cells.max() + 1), cells - cells.min()
    numbers, indices = np.unique(cells, return_inverse=True)
    return numbers, indices.reshape(cells.shape)


def _destinations(owners: IntArray, neighbours: _Neighbours) -> Any:
    """For each cell, its owner and then the ranks that hold it as a ghost. Not collective."""
    cells, ranks = np.unique([neighbours.cells, neighbours.owners], axis=1)
    counts = 1 + np.bincount(cells, minlength=len(owners))
    offsets = np.append(0, np.cumsum(counts)).astype(np.int32)
    return dolfinx.graph.adjacencylist(np.insert(owners, cells + 1, ranks), offsets)
