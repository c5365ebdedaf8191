"""The extension of a field from some cells of a mesh to the others. Everything is collective."""

from typing import NamedTuple

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import Scatter, anywhere, summed, total
from physarum_fem.meshing.domain import Domain


class _Layer(NamedTuple):
    """Some cells, with the scatter of their vertices."""

    cells: IntArray
    vertices: Scatter


class Extension:
    """The extension of a field on the covered cells, layer by layer, to all cells.

    Each cell of a layer takes a mean, weighted by volume, over its neighbours in the layer before.
    Neighbours share a vertex, so nothing crosses a slit or a wall. A component of the mesh without
    any covered cell takes the mean over all covered cells.

    Args:
        volumes: the volume of each cell.
        is_covered: the cells on which the field is known.
    """

    def __init__(self, domain: Domain, volumes: FloatArray, is_covered: BoolArray) -> None:
        self._domain = domain
        self._volumes = volumes
        self._is_covered = is_covered
        self._is_complete = not anywhere(domain.comm, ~is_covered)
        # Each step has a layer, the next layer, and the sum of the weights in each mean.
        self._steps: list[tuple[_Layer, _Layer, FloatArray]] = []
        self._detached = np.flatnonzero(~is_covered)
        if not self._is_complete:
            self._find_layers()

    def extended(self, rows: FloatArray) -> FloatArray:
        """Rows with shape (cells, columns), in which those of the uncovered cells are replaced."""
        if self._is_complete:
            return rows
        rows = rows.copy()
        for inner, outer, weights in self._steps:
            for column in rows.T:
                amounts = self._volumes[inner.cells] * column[inner.cells]
                column[outer.cells] = self._neighbour_sums(inner, outer, amounts) / weights
        comm = self._domain.comm
        volumes = self._volumes * self._is_covered
        rows[self._detached] = summed(comm, volumes @ rows) / total(comm, volumes)
        return rows

    def collected(self, rows: FloatArray) -> FloatArray:
        """Densities with shape (cells, columns), after all their mass has moved to covered cells.

        This is the adjoint of `extended`, so it keeps the integral.
        """
        if self._is_complete:
            return rows
        rows = rows.copy()
        for inner, outer, weights in reversed(self._steps):
            for column in rows.T:
                amounts = self._volumes[outer.cells] * column[outer.cells] / weights
                column[inner.cells] += self._neighbour_sums(outer, inner, amounts)
        comm = self._domain.comm
        detached_mass = summed(comm, self._volumes[self._detached] @ rows[self._detached])
        rows += detached_mass / total(comm, self._volumes[self._is_covered])
        return rows * self._is_covered[:, None]

    def _find_layers(self) -> None:
        inner = self._layer(np.flatnonzero(self._is_covered))
        while True:
            remaining = self._layer(self._detached)
            weights = self._neighbour_sums(inner, remaining, self._volumes[inner.cells])
            is_reached = weights > 0
            if not anywhere(self._domain.comm, is_reached):
                return
            outer = self._layer(self._detached[is_reached])
            self._steps.append((inner, outer, weights[is_reached]))
            self._detached = self._detached[~is_reached]
            inner = outer

    def _layer(self, cells: IntArray) -> _Layer:
        index_map = self._domain.mesh.geometry.index_map()
        numbers = index_map.local_to_global(self._domain.vertices[cells].ravel())
        return _Layer(cells, Scatter(self._domain.comm, numbers, index_map.size_local))

    def _neighbour_sums(self, giving: _Layer, taking: _Layer, amounts: FloatArray) -> FloatArray:
        """For each taking cell, the sum over its vertices of the amounts of the cells there."""
        vertex_count = self._domain.dimension + 1
        at_vertices = giving.vertices.accumulate(amounts.repeat(vertex_count))
        return taking.vertices.fetch(at_vertices).reshape(-1, vertex_count).sum(axis=1)
