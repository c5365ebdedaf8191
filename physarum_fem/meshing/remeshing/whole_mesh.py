"""A mesh that one rank holds as plain arrays, and its conversion to and from a `Domain`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.meshing.conformity.defects import assume_conforming
from physarum_fem.meshing.domain import Domain, distribute


class WholeMesh(NamedTuple):
    """All the points and cells of a mesh, with the labels that `Domain` describes.

    Attributes:
        points: the coordinates, with shape (points, 3).
        cells: the points of each cell, with shape (cells, d + 1).
        cell_labels: shape (cells,).
        facet_labels: shape (cells, d + 1).
    """

    points: FloatArray
    cells: IntArray
    cell_labels: IntArray
    facet_labels: IntArray

    @property
    def dimension(self) -> int:
        """The topological dimension d."""
        return self.cells.shape[1] - 1

    @property
    def corners(self) -> FloatArray:
        """The coordinates of the corners of each cell, with shape (cells, d + 1, 3)."""
        return self.points[self.cells]


def whole_mesh_of(domain: Domain) -> WholeMesh:
    """The arrays of a domain that has only one rank, in the order of that domain."""
    assert domain.comm.size == 1
    points = domain.mesh.geometry.x.astype(float)
    cells = domain.vertices.astype(np.int64)
    return WholeMesh(points, cells, domain.cell_labels, domain.facet_labels)


def gathered_mesh(domain: Domain) -> WholeMesh | None:
    """On rank 0, the mesh with the cells of rank 0 first, then those of rank 1, and so on.

    The other ranks get None. Collective.
    """
    geometry = domain.mesh.geometry
    index_map = geometry.index_map()
    numbers = np.append(np.arange(*index_map.local_range), index_map.ghosts)
    points = geometry.x[: index_map.size_local].astype(float)
    own = WholeMesh(points, numbers[domain.vertices], domain.cell_labels, domain.facet_labels)
    parts = domain.comm.gather(own)
    if parts is None:
        return None
    return WholeMesh._make(map(np.concatenate, zip(*parts, strict=True)))


def in_canonical_order(mesh: WholeMesh) -> tuple[WholeMesh, IntArray, IntArray]:
    """The mesh in an order that follows from its coordinates alone, without any unused points.

    Returns:
        That mesh, the new row of each old cell, and the new place of each of its vertices.
    """
    ranks = row_numbers(mesh.points)[mesh.cells]
    vertex_order = np.argsort(ranks, axis=1)
    cell_order = np.lexsort(np.sort(ranks, axis=1).T[::-1])
    cells = np.take_along_axis(mesh.cells, vertex_order, axis=1)[cell_order]
    facet_labels = np.take_along_axis(mesh.facet_labels, vertex_order, axis=1)[cell_order]
    # The two sides of a slit have equal coordinates, so points are numbered as the cells use them.
    used, first_uses = np.unique(cells, return_index=True)
    used = used[np.argsort(first_uses)]
    numbers = np.zeros(len(mesh.points), dtype=np.int64)
    numbers[used] = np.arange(len(used))
    ordered = WholeMesh(
        mesh.points[used], numbers[cells], mesh.cell_labels[cell_order], facet_labels
    )
    return ordered, np.argsort(cell_order), np.argsort(vertex_order, axis=1)


def row_numbers(rows: np.ndarray) -> IntArray:
    """The rank of each row of a matrix among its distinct rows, in lexicographic order."""
    order = np.lexsort(rows.T[::-1])
    is_new = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    numbers = np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = np.cumsum(is_new)
    return numbers


def domain_of(comm: MPI.Comm, whole: WholeMesh | None, like: Domain) -> Domain:
    """The conforming mesh that rank 0 holds, with the names and the chart of `like`. Collective.

    The `rows` of the domain are the rows of the arrays.
    """
    blocks = None
    if whole is not None:
        blocks = list(zip(*(np.array_split(array, comm.size) for array in whole), strict=True))
    block = WholeMesh(*comm.scatter(blocks))
    points = np.ascontiguousarray(block.points[:, : like.mesh.geometry.dim])
    mesh, redistribute = distribute(comm, points, block.cells)
    assume_conforming(mesh)
    return replace(
        like,
        mesh=mesh,
        cell_labels=redistribute(block.cell_labels),
        facet_labels=redistribute(block.facet_labels),
    )
