"""What a mesh and a graph have in common: elements that each see a gradient of nodal pressures."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array, csc_array, csr_array
from scipy.sparse.csgraph import connected_components

from petsc4py import PETSc

from physarum_fem.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.errors import InputError
from physarum_fem.parallel import Route, largest, lasting, offset, shuffled, total
from physarum_fem.solvers.resources import limit_threads

MOST_INDICES = int(np.iinfo(PETSc.IntType).max)


class Medium:
    """Elements and nodes, dealt out over the ranks. All methods are collective.

    A nodal array holds the `owned` nodes of this rank, which are numbered globally from `first`.
    An element array ends in an axis over this rank's elements.

    Args:
        nodes: global node numbers, (nodes of an element, elements).
        basis: the gradient of each node's shape function, (components, nodes of an element,
            elements), in an orthonormal frame.
        weights: the volume of each element.
        dimension: 3 if the elements fill space, where factorisations are costly.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        nodes: IntArray,
        basis: FloatArray,
        weights: FloatArray,
        owned: int,
        dimension: int,
    ) -> None:
        limit_threads()
        self.comm = lasting(comm)
        self.nodes = np.ascontiguousarray(nodes, dtype=np.intp)
        self.basis = np.ascontiguousarray(basis)
        self.weights, self.owned, self.dimension = weights, owned, dimension
        self.first = offset(self.comm, owned)
        self.node_count = int(total(self.comm, owned))
        self.element_count = int(total(self.comm, len(weights)))

        components, corners, elements = basis.shape
        rows = components * elements
        needed = max(components * self.element_count, largest(self.comm, corners**2 * elements))
        if needed > MOST_INDICES:
            raise InputError(
                f"{self.element_count} cells need {needed:.3g} indices, but this PETSc counts to "
                f"{MOST_INDICES:.3g}. Use more ranks, fewer cells, or a PETSc with 64-bit indices."
            )
        sizes = ((rows, None), (owned, self.node_count))
        self._gradient = PETSc.Mat().createAIJ(sizes, comm=self.comm)
        own_rows = offset(self.comm, rows) + np.arange(rows, dtype=PETSc.IntType)
        self._gradient.setPreallocationCOO(
            np.repeat(own_rows, corners),
            np.tile(self.nodes.T.astype(PETSc.IntType, order="C").ravel(), components),
        )
        self._gradient.setValuesCOO(basis.transpose(0, 2, 1).ravel())
        # The copy does not keep the maps of the assembly, which outweigh the matrix.
        self._gradient = self._gradient.convert("aij", PETSc.Mat())
        self._on_nodes, self._on_elements = self._gradient.createVecs()

    def gradient(self, pressure: FloatArray) -> FloatArray:
        """The gradient on each element, (components, elements)."""
        self._on_nodes.array_w[:] = pressure
        self._gradient.mult(self._on_nodes, self._on_elements)
        return self._on_elements.array_r.reshape(self.basis.shape[::2]).copy()

    def gradients(self, pressures: FloatArray) -> FloatArray:
        """The gradients (components, elements, columns) of pressures (owned nodes, columns)."""
        matrix, ghosts = self._local_gradient
        if self.comm.size > 1:
            pressures = np.concatenate([pressures, ghosts.fetch(pressures)])
        return (matrix @ pressures).reshape(*self.basis.shape[::2], pressures.shape[1])

    def columns(
        self, nodes: IntArray, columns: IntArray, values: FloatArray, count: int
    ) -> csc_array:
        """The sums of values at global nodes, as a matrix (owned nodes, `count` columns)."""
        owners = np.searchsorted(np.cumsum(self.comm.allgather(self.owned)), nodes, side="right")
        nodes, columns, values = (shuffled(self.comm, a, owners) for a in (nodes, columns, values))
        return csc_array((values, (nodes - self.first, columns)), (self.owned, count))

    def outflow(self, flux: FloatArray) -> FloatArray:
        """What a flux carries away from each node. Kirchhoff's law equates it with the load."""
        np.multiply(flux, self.weights, out=self._on_elements.array_w.reshape(flux.shape))
        self._gradient.multTranspose(self._on_elements, self._on_nodes)
        return -self._on_nodes.array_r

    def integral(self, values: FloatArray) -> float:
        """The integral of a field that is constant on each element."""
        return total(self.comm, np.einsum("n,n->", values, self.weights))

    def at_elements(self, values: np.ndarray) -> np.ndarray:
        """Nodal values as each element sees them, shaped like `nodes`."""
        if self.comm.size == 1:
            return values.take(self.nodes)
        return self._route.fetch(values).reshape(self.nodes.shape)

    def at_nodes(self, values: np.ndarray) -> FloatArray:
        """The sum at each node of values that broadcast to the shape of `nodes`."""
        flat = np.broadcast_to(values, self.nodes.shape).ravel().astype(float)
        if self.comm.size == 1:
            return np.bincount(self.nodes.ravel(), flat, minlength=self.owned).astype(float)
        return self._route.accumulate(flat)

    def mean_at_nodes(self, values: FloatArray) -> FloatArray:
        """The mean at each node of values shaped like `nodes`."""
        return self.at_nodes(values) / self.at_nodes(np.ones(1))

    def touched(self, elements: BoolArray) -> BoolArray:
        """Which nodes belong to any of some elements."""
        if self.comm.size > 1:
            return self.at_nodes(elements) > 0
        nodes = np.zeros(self.owned, dtype=bool)
        nodes[self.nodes[:, np.flatnonzero(elements)]] = True
        return nodes

    def widened(self, elements: BoolArray, layers: int) -> BoolArray:
        """Some elements with so many layers of their neighbours."""
        for _ in range(layers):
            elements = self.at_elements(self.touched(elements)).any(axis=0)
        return elements

    def restricted(self, elements: BoolArray) -> tuple["Medium", BoolArray]:
        """The medium of some elements alone, and which nodes it keeps."""
        kept = self.touched(elements)
        numbers = offset(self.comm, int(kept.sum())) + np.cumsum(kept) - 1
        nodes, basis = self.at_elements(numbers)[:, elements], self.basis[:, :, elements]
        part = Medium(
            self.comm, nodes, basis, self.weights[elements], int(kept.sum()), self.dimension
        )
        return part, kept

    @cached_property
    def components(self) -> tuple[int, IntArray]:
        """The number of connected components, and the component of each node."""
        local, ghosts = self._numbered_locally()
        count, labels = _label(
            self.owned + len(ghosts), np.tile(local[0], len(local) - 1), local[1:].ravel()
        )
        labels = labels + offset(self.comm, count)
        owners_labels = Route(self.comm, ghosts, self.owned).fetch(labels[: self.owned])
        links = np.unique(np.stack([labels[self.owned :], owners_labels]), axis=1)
        count, merged = _label(int(total(self.comm, count)), *np.hstack(self.comm.allgather(links)))
        return count, merged[labels[: self.owned]]

    @cached_property
    def steepest(self) -> FloatArray:
        """A bound on the gradient on each element of pressures that lie between -1 and 1."""
        return np.abs(self.basis).sum(axis=(0, 1))

    def _numbered_locally(self) -> tuple[IntArray, IntArray]:
        """`nodes` with the owned ones first and then the ghosts, and the ghosts' global numbers."""
        local = self.nodes - self.first
        foreign = (local < 0) | (local >= self.owned)
        ghosts, ghost_numbers = np.unique(self.nodes[foreign], return_inverse=True)
        local[foreign] = self.owned + ghost_numbers
        return local, ghosts

    @cached_property
    def _local_gradient(self) -> tuple[csr_array, Route]:
        (components, corners, elements), (local, ghosts) = (
            self.basis.shape,
            self._numbered_locally(),
        )
        starts = corners * np.arange(components * elements + 1)
        entries = (
            self.basis.transpose(0, 2, 1).ravel(),
            np.tile(local.T.ravel(), components),
            starts,
        )
        matrix = csr_array(entries, (components * elements, self.owned + len(ghosts)))
        return matrix, Route(self.comm, ghosts, self.owned)

    @cached_property
    def _route(self) -> Route:
        return Route(self.comm, self.nodes.ravel(), self.owned)


def _label(size: int, tails: IntArray, heads: IntArray) -> tuple[int, IntArray]:
    links = coo_array((np.ones(len(tails), dtype=bool), (tails, heads)), shape=(size, size))
    count, labels = connected_components(links, directed=False)
    return count, labels.astype(np.int64)
