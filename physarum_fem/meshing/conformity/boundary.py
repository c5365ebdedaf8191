"""The boundary facets and the folds of a mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

import dolfinx

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import Scatter, largest, offset
from physarum_fem.meshing.conformity import facet_sums

# Two cells may be folded if the cosine between their normals at a common facet exceeds this. It is
# a round value. It only chooses the cells that are tested, so a smaller one would only take longer.
FOLD_COSINE = 0.99
# Rounding may move a node by this many rounding errors of the largest coordinate. It is a round
# safety factor, which matters for a mesh in single precision or far from the origin.
NODE_ROUNDING_FACTOR = 4


@dataclass(frozen=True)
class MeshPart:
    """The cells that this rank owns, as plain arrays.

    Attributes:
        comm: the communicator of the mesh.
        points: the coordinates of the nodes, with shape (nodes, 3).
        numbers: the global number of each node.
        cells: the corners of each cell as rows of `points`, with shape (cells, vertices).
        first_cell: the global number of the first cell.
        rounding: the distance by which rounding may have moved a node.
    """

    comm: MPI.Comm
    points: FloatArray
    numbers: IntArray
    cells: IntArray
    first_cell: int
    rounding: float

    @classmethod
    def of(cls, mesh: "dolfinx.mesh.Mesh[Any]") -> "MeshPart":
        """The part of a mesh of triangles or tetrahedra. Collective."""
        dimension = mesh.topology.dim
        count = mesh.topology.index_map(dimension).size_local
        points = mesh.geometry.x
        magnitude = largest(mesh.comm, [points.max(initial=0), -points.min(initial=0)])
        return cls(
            mesh.comm,
            np.ascontiguousarray(points, dtype=float),
            np.asarray(mesh.geometry.input_global_indices, dtype=np.int64),
            mesh.geometry.dofmaps[0][:count, : dimension + 1],
            offset(mesh.comm, count),
            NODE_ROUNDING_FACTOR * float(np.finfo(points.dtype).eps) * magnitude,
        )


@dataclass(frozen=True)
class CellFacets:
    """Some facets of cells. A facet that several cells share has a row for each of them.

    Attributes:
        cells: the global number of the cell.
        keys: a hash of the nodes, which does not depend on their order.
        nodes: the global numbers of the nodes, with shape (facets, d).
        corners: their coordinates, with shape (facets, d, 3).
        normals: the outward unit normal, which on a surface is tangent to the cell.
        thickness: the smallest height of the cell.
    """

    cells: IntArray
    keys: IntArray
    nodes: IntArray
    corners: FloatArray
    normals: FloatArray
    thickness: FloatArray

    def take(self, rows: IntArray) -> "CellFacets":
        """The facets in some rows."""
        return CellFacets(*(array.take(rows, axis=0) for array in vars(self).values()))


def gather_outer_facets(part: MeshPart) -> CellFacets | None:
    """On rank 0, the facets whose nodes all lie on the boundary or on a fold. Collective."""
    facets = facet_sums.facets_among(part.cells, _are_outer_nodes(part))
    arrays = facet_sums.describe_facets(part.points, part.cells, part.numbers, facets)
    own = (part.first_cell + facets[:, 0], *arrays)
    if part.comm.size == 1:
        return CellFacets(*own)
    by_rank = part.comm.gather(own)
    return None if by_rank is None else CellFacets(*map(np.concatenate, zip(*by_rank, strict=True)))


def boundary_and_folds(facets: CellFacets) -> tuple[CellFacets, IntArray]:
    """The facets that have one cell, and the cells that may be folded. Not collective."""
    order = np.argsort(facets.keys)
    pairs = np.flatnonzero(np.diff(facets.keys[order]) == 0)
    first = order[pairs]
    second = order[pairs + 1]
    pair_counts = np.bincount(np.append(first, second), minlength=len(order))
    # Among three or more cells at a facet, any two may be folded. So all of them are returned.
    is_branch = np.maximum(pair_counts[first], pair_counts[second]) > 1
    cosines = np.einsum("nx,nx->n", facets.normals[first], facets.normals[second])
    is_folded = (cosines > FOLD_COSINE) | is_branch
    folded = np.append(first[is_folded], second[is_folded])
    return facets.take(np.flatnonzero(pair_counts == 0)), facets.cells[folded]


def _are_outer_nodes(part: MeshPart) -> BoolArray:
    """Which nodes lie on the boundary or on a fold. Collective."""
    sums = facet_sums.node_sums(part.points, part.cells, part.numbers)
    if part.comm.size == 1:
        return sums != 0
    node_count = int(largest(part.comm, part.numbers)) + 1
    scatter = Scatter.even(part.comm, part.numbers, node_count)
    return scatter.fetch(scatter.accumulate(sums.astype(float))) % facet_sums.SUM_MODULUS != 0
