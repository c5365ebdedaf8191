"""Uniform and local refinement of a domain, which keeps its regions and boundaries.

Uniform refinement halves every edge. It is red refinement for triangles, and Bey's refinement for
tetrahedra. Local refinement is done by DOLFINx. In both cases the fine mesh is built anew from its
points and cells, and is checked against the coarse mesh. All functions are collective.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import dolfinx

from physarum_fem.base import limits
from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.geometry import barycentric, child_corners, child_ends, facet_vertices
from physarum_fem.base.parallel import Scatter, anywhere, largest, offset
from physarum_fem.errors import InputError
from physarum_fem.inputs.validation import validated
from physarum_fem.meshing.conformity.defects import inherit_defects
from physarum_fem.meshing.domain import Domain, as_domain, cell_entities, distribute
from physarum_fem.meshing.invariants import require_same_shape
from physarum_fem.meshing.periods import Periods

# The fine mesh is partitioned anew if one rank would have more than this multiple of the mean
# number of cells. It is a round value. A smaller one would partition after almost every local
# refinement, and a much larger one would leave the other ranks waiting.
MAX_PARTITION_IMBALANCE = 1.1
# The estimate of the number of cells grows by at most this power of two, to avoid an overflow.
MAX_CELL_GROWTH_EXPONENT = 900


@dataclass(frozen=True)
class Refinement:
    """A refined domain, and the transfer of data to it from the coarse domain.

    The children are the fine cells that this rank has made from its own coarse cells, before they
    were redistributed.

    Attributes:
        domain: the fine domain.
        parents: the coarse cell of each child.
        coordinates: the barycentric coordinates of the vertices of each child in its parent, with
            shape (children, vertices, vertices of the parent).
        redistribute: takes rows for the children, and returns the rows for the fine cells that
            this rank owns.
    """

    domain: Domain
    parents: IntArray
    coordinates: FloatArray
    redistribute: Callable[[np.ndarray], np.ndarray]

    def inherit(self, rows: np.ndarray) -> np.ndarray:
        """Give each fine cell the row of its parent. Collective."""
        return self.redistribute(rows[self.parents])

    def interpolate(self, at_vertices: FloatArray) -> FloatArray:
        """Evaluate a function that is linear on each coarse cell on the fine cells. Collective.

        The argument and the result hold the values at the vertices, with shape (cells, vertices).
        """
        values = np.einsum("nvw,nw->nv", self.coordinates, at_vertices[self.parents])
        return self.redistribute(values)


@validated(domain=as_domain)
def refine(domain: Domain, times: int = 1) -> Domain:
    """Refine a domain uniformly, by halving every edge. Collective.

    Each refinement turns a triangle into four, and a tetrahedron into eight. The result does not
    depend on the partition of the mesh.

    Args:
        domain: a `Domain` or a DOLFINx mesh.
        times: how many times to halve the edges.

    Returns:
        The finer domain, with the same regions and boundaries.

    Raises:
        InputError: if `times` is negative, or the cells would exceed their limit.

    Example:
        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=1)
        >>> square.cell_count, pf.refine(square, times=2).cell_count
        (2, 32)
    """
    if times < 0:
        raise InputError(f"times must be zero or more, not {times}.")
    check_refinable(domain, times)
    for _ in range(times):
        domain = halve(domain).domain
    return domain


def check_refinable(domain: Domain, times: int) -> None:
    """Raise an InputError if this number of uniform refinements would exceed the limit on cells."""
    if times:
        growth = 2.0 ** min(domain.dimension * times, MAX_CELL_GROWTH_EXPONENT)
        limits.CELLS.check(f"refining {times} times", domain.cell_count * growth, domain.comm.size)


def halve(domain: Domain) -> Refinement:
    """Refine uniformly, by halving every edge once."""
    dimension = domain.dimension
    count = len(domain.cell_labels)
    midpoint_numbers, point_count = _number_midpoints(domain)

    ends = child_ends(dimension)
    cells = midpoint_numbers[:, ends[..., 0], ends[..., 1]].reshape(-1, dimension + 1)
    first, second = np.triu_indices(dimension + 1)
    corners = domain.corners[:, :, : domain.mesh.geometry.dim]
    midpoints = ((corners[:, first] + corners[:, second]) / 2).reshape(-1, corners.shape[2])
    points = Scatter.even(
        domain.comm, midpoint_numbers[:, first, second].ravel(), point_count
    ).deliver(midpoints)

    # The coordinates are 0, 1/2 and 1, which half precision holds exactly.
    coordinates = np.tile(child_corners(dimension).astype(np.float16), (count, 1, 1))
    parents = np.repeat(np.arange(count), len(ends))
    return _build_refinement(domain, points, cells, parents, coordinates)


def _number_midpoints(domain: Domain) -> tuple[IntArray, int]:
    """Number the points of the uniformly refined mesh: first the vertices, and then the edges.

    Returns:
        An array of shape (cells, vertices, vertices), and the number of points on all ranks. For
        i <= j, entry (i, j) is the global number of the midpoint of vertices i and j of a cell, so
        the diagonal holds the vertices. The entries below the diagonal are not set.
    """
    vertex_count = domain.dimension + 1
    count = len(domain.cell_labels)
    edges = cell_entities(domain, 1)
    vertex_map = domain.mesh.topology.index_map(0)
    edge_map = domain.mesh.topology.index_map(1)

    numbers = np.empty((count, vertex_count, vertex_count), dtype=np.int64)
    global_vertices = vertex_map.local_to_global(cell_entities(domain, 0).ravel())
    numbers[:, *np.diag_indices(vertex_count)] = global_vertices.reshape(count, vertex_count)
    global_edges = edge_map.local_to_global(edges.ravel()).reshape(edges.shape)
    first, second = _edge_ends(domain.dimension).T
    numbers[:, first, second] = vertex_map.size_global + global_edges
    return numbers, vertex_map.size_global + edge_map.size_global


def refine_cells(domain: Domain, marked: BoolArray, periods: Periods | None = None) -> Refinement:
    """Halve the edges of the marked cells, and as many other edges as keep the mesh conforming.

    With `periods`, the meshes of opposite periodic faces keep matching.
    """
    if domain.mesh.geometry.dofmaps[0].shape[1] > domain.dimension + 1:
        # DOLFINx refines only straight cells. Uniform refinement makes all cells straight.
        return halve(domain)
    mesh, parents = _refine_with_dolfinx(domain, marked, periods)
    inherit_defects(mesh, domain.mesh)
    fine = Domain.from_mesh(mesh)
    # DOLFINx lists the parents in the order in which it made the children, not in the mesh's order.
    parents = parents[mesh.topology.original_cell_index - offset(domain.comm, len(parents))]

    coarse_corners = domain.corners[parents]
    fine_corners = fine.corners.swapaxes(0, 1)
    coordinates = np.stack([barycentric(coarse_corners, x) for x in fine_corners], axis=1)
    # Each new vertex is a vertex of its parent or the midpoint of an edge.
    coordinates = np.round(2 * coordinates) / 2

    # Where a surface branches between ranks, the mesh from DOLFINx holds some points twice. The
    # numbers from which that mesh was made are correct, so it is built again from them.
    numbers = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    scatter = Scatter.even(domain.comm, numbers, int(largest(domain.comm, numbers)) + 1)
    points = scatter.deliver(mesh.geometry.x[:, : mesh.geometry.dim].astype(float))
    refinement = _build_refinement(domain, points, numbers[fine.vertices], parents, coordinates)

    # If a triangle has two longest edges, it may be cut in another way than its periodic image.
    if periods is not None and not Periods(refinement.domain, periods.names).faces_match():
        return halve(domain)
    return refinement


def _refine_with_dolfinx(
    domain: Domain, marked: BoolArray, periods: Periods | None
) -> tuple["dolfinx.mesh.Mesh[Any]", IntArray]:
    """The locally refined mesh, without a new partition, and the parent of each new cell."""
    edges = cell_entities(domain, 1)
    is_split = np.broadcast_to(marked[:, None], edges.shape)
    domain.mesh.topology.create_entities(domain.dimension - 1)
    while True:
        mesh, parents, _ = dolfinx.mesh.refine(domain.mesh, np.unique(edges[is_split]), None)
        if periods is None:
            return mesh, parents
        # If an edge on a periodic face was halved, its image must be halved too. That can force
        # more edges to be halved, so the refinement is repeated until no edge is added.
        midpoints = domain.corners[:, _edge_ends(domain.dimension)].mean(axis=2).reshape(-1, 3)
        must_split = periods.are_images(midpoints, mesh.geometry.x).reshape(edges.shape)
        if not anywhere(domain.comm, must_split & ~is_split):
            return mesh, parents
        is_split = is_split | must_split


def _edge_ends(dimension: int) -> IntArray:
    """The local vertices of each edge of a simplex, in DOLFINx's reverse lexicographic order."""
    return np.array(list(itertools.combinations(range(dimension + 1), 2))[::-1])


def _build_refinement(
    coarse: Domain, points: FloatArray, cells: IntArray, parents: IntArray, coordinates: np.ndarray
) -> Refinement:
    """Distribute the fine mesh, give it the labels of the coarse mesh, and check it."""
    comm = coarse.comm
    max_cell_count = largest(comm, len(cells))
    is_balanced = max_cell_count * comm.size <= MAX_PARTITION_IMBALANCE * comm.allreduce(len(cells))
    mesh, redistribute = distribute(comm, points, cells, keep_partition=is_balanced)
    inherit_defects(mesh, coarse.mesh)

    facet_labels = np.zeros(cells.shape, dtype=np.int64)
    near = np.flatnonzero(coarse.facet_labels.any(axis=1)[parents])
    is_zero = coordinates[near] == 0
    for facet, vertices in enumerate(facet_vertices(coarse.dimension)):
        # A facet lies on facet i of the parent if coordinate i is zero at all its vertices.
        row, parent_facet = np.nonzero(is_zero[:, vertices].all(axis=1))
        child = near[row]
        facet_labels[child, facet] = coarse.facet_labels[parents[child], parent_facet]
    domain = replace(
        coarse,
        mesh=mesh,
        cell_labels=redistribute(coarse.cell_labels[parents]),
        facet_labels=redistribute(facet_labels),
        refinements=coarse.refinements + 1,
    )
    # The check needs the facets, and any problem on this mesh reuses them.
    mesh.topology.create_entities(coarse.dimension - 1)
    require_same_shape(coarse, domain)
    return Refinement(domain, parents, coordinates, redistribute)
