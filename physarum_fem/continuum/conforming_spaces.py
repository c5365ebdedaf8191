"""The continuous pressures of the lower bound on the power, of degree one or two.

A pressure of degree two is written in the Bernstein basis. On a cell with the barycentric
coordinates lambda_i, it is

    p = the sum over i and j of  c_ij lambda_i lambda_j,   with c_ij = c_ji.

Its gradient is affine. At vertex i the gradient is 2 sum_j c_ij grad lambda_j, which involves only
d + 1 coefficients. So each vertex of each cell is an element of the usual size, with a share of
1 / (d + 1) of the volume, and the solvers take the space as they take any other.

The dual cost delta^(1 - s) |grad p|^s is convex in delta and grad p together. If delta is replaced
by an affine minorant, the mean of the values at the vertices therefore bounds its mean over the
cell. At mu = 1, the constraint |grad p| <= delta holds on the cell if it holds at the vertices.

In both spaces, the *coefficients* of a pressure have the shape (nodes of an element, elements), and
the pressure on a cell lies between the least and the greatest of them.
"""

from abc import ABC, abstractmethod

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import exchange_rows, offset
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace
from physarum_fem.discrete import crouzeix_raviart
from physarum_fem.discrete.element_data import ElementData
from physarum_fem.meshing.quadrature import VERTEX_SAMPLE_FRACTION


class ConformingSpace(ABC):
    """A space of continuous pressures. Construction is collective, and the methods are not.

    Attributes:
        element_data: the elements. Those of one cell lie at intervals of the number of cells.
        elements_per_cell: the number of elements of each cell.
    """

    element_data: ElementData
    elements_per_cell: int

    def by_cell(self, values: FloatArray) -> FloatArray:
        """Values on the elements, with their last axis split into (elements of a cell, cells)."""
        cell_count = values.shape[-1] // self.elements_per_cell
        return values.reshape(*values.shape[:-1], self.elements_per_cell, cell_count)

    @abstractmethod
    def interpolate(self, at_vertices: FloatArray) -> FloatArray:
        """The coefficients of a function that is affine on each cell, from (d + 1, cells)."""

    @abstractmethod
    def vertex_values(self, coefficients: FloatArray) -> FloatArray:
        """The values at the vertices, with shape (d + 1, cells)."""

    @abstractmethod
    def facet_means(self, coefficients: FloatArray) -> FloatArray:
        """The mean over each facet, with shape (d + 1, cells)."""

    @abstractmethod
    def density_loads(self, inflow: FloatArray, slopes: FloatArray | None) -> FloatArray:
        """The loads of an affine density, shaped like the coefficients.

        Args:
            inflow: its integral over each cell.
            slopes: the volume of each cell times the values at the vertices less their mean.
        """

    @abstractmethod
    def point_loads(
        self, cells: IntArray, coordinates: FloatArray, rates: FloatArray
    ) -> FloatArray:
        """The loads of Dirac sources at barycentric coordinates with shape (sources, d + 1)."""

    @abstractmethod
    def facet_loads(self, inflows: FloatArray) -> FloatArray:
        """The loads of uniform inflows through the facets, which have shape (d + 1, cells)."""

    @abstractmethod
    def element_delta(self, minorant: FloatArray, mu: float) -> FloatArray:
        """A delta for each element, whose dual cost is at least that of an affine minorant."""

    def on_facets(self, facets: BoolArray) -> BoolArray:
        """Which coefficients belong to some facets, which are given with shape (d + 1, cells)."""
        return self.facet_loads(facets.astype(float)) > 0


class LinearSpace(ConformingSpace):
    """The P1 space. Each cell is one element, whose nodes are its vertices."""

    def __init__(self, space: CrouzeixRaviartSpace) -> None:
        self.element_data = space.build_p1_element_data(space.anisotropy)
        self.elements_per_cell = 1
        self._dimension = space.domain.dimension

    def interpolate(self, at_vertices: FloatArray) -> FloatArray:
        return at_vertices

    def vertex_values(self, coefficients: FloatArray) -> FloatArray:
        return coefficients

    def facet_means(self, coefficients: FloatArray) -> FloatArray:
        return crouzeix_raviart.values_at_facets(coefficients)

    def density_loads(self, inflow: FloatArray, slopes: FloatArray | None) -> FloatArray:
        count = self._dimension + 1
        loads = np.tile(inflow / count, (count, 1))
        return loads if slopes is None else loads + slopes / (count * (count + 1))

    def point_loads(
        self, cells: IntArray, coordinates: FloatArray, rates: FloatArray
    ) -> FloatArray:
        loads = np.zeros(self.element_data.local.shape)
        np.add.at(loads.T, cells, rates[:, None] * coordinates)
        return loads

    def facet_loads(self, inflows: FloatArray) -> FloatArray:
        return crouzeix_raviart.loads_at_vertices(inflows)

    def element_delta(self, minorant: FloatArray, mu: float) -> FloatArray:
        least = minorant.min(axis=0)
        if mu == 1:
            return least
        # This is the mean of order 1 - s. Dividing by the least value prevents an overflow.
        order = -1 / (1 - mu)
        return least * np.mean((minorant / least) ** order, axis=0) ** (1 / order)


class QuadraticSpace(ConformingSpace):
    """The P2 space. Element i of a cell lies at vertex i, and its node j holds c_ij."""

    def __init__(self, space: CrouzeixRaviartSpace) -> None:
        linear = space.build_p1_element_data(space.anisotropy)
        count = space.domain.dimension + 1
        self.elements_per_cell = count
        self._cell_count = len(linear.weights)
        self._identity = np.eye(count)[:, :, None]
        nodes, owned = _number_pairs_of_vertices(linear)
        assert linear.places is not None
        self.element_data = ElementData(
            linear.comm,
            self._by_element(nodes),
            2 * _gradients_at_vertices(space, linear),
            np.tile(linear.weights / count, count),
            owned,
            linear.dimension,
            np.tile(linear.places, count),
        )

    def interpolate(self, at_vertices: FloatArray) -> FloatArray:
        return self._by_element(at_vertices + at_vertices[:, None]) / 2

    def vertex_values(self, coefficients: FloatArray) -> FloatArray:
        return np.einsum("iin->in", self.by_cell(coefficients))

    def facet_means(self, coefficients: FloatArray) -> FloatArray:
        return np.einsum("kij,ijn->kn", self._means_on_facets(), self.by_cell(coefficients))

    def density_loads(self, inflow: FloatArray, slopes: FloatArray | None) -> FloatArray:
        count = self.elements_per_cell
        weighted = inflow if slopes is None else inflow + (slopes + slopes[:, None]) / (count + 2)
        return self._by_element((1 + self._identity) / (count * (count + 1)) * weighted)

    def point_loads(
        self, cells: IntArray, coordinates: FloatArray, rates: FloatArray
    ) -> FloatArray:
        count = self.elements_per_cell
        loads = np.zeros((self._cell_count, count, count))
        np.add.at(loads, cells, np.einsum("n,ni,nj->nij", rates, coordinates, coordinates))
        return self._by_element(loads.T)

    def facet_loads(self, inflows: FloatArray) -> FloatArray:
        return self._by_element(np.einsum("kij,kn->ijn", self._means_on_facets(), inflows))

    def element_delta(self, minorant: FloatArray, mu: float) -> FloatArray:
        return minorant.ravel()

    def _by_element(self, values: np.ndarray) -> np.ndarray:
        """Values with shape (d + 1, d + 1, cells), in the shape of the coefficients."""
        return values.reshape(self.elements_per_cell, self.elements_per_cell * self._cell_count)

    def _means_on_facets(self) -> FloatArray:
        """The mean of lambda_i lambda_j over facet k, with the axes (k, i, j)."""
        count = self.elements_per_cell
        is_on_facet = 1 - np.eye(count)
        pairs = is_on_facet[:, :, None] * is_on_facet[:, None, :]
        return pairs * (1 + np.eye(count)) / (count * (count - 1))


CONFORMING_SPACES: dict[int, type[LinearSpace | QuadraticSpace]] = {
    1: LinearSpace,
    2: QuadraticSpace,
}


def _gradients_at_vertices(space: CrouzeixRaviartSpace, linear: ElementData) -> FloatArray:
    """The P1 shape gradients at each vertex, with the anisotropy there. Collective."""
    count = linear.dimension + 1
    if space.anisotropy is None or space.anisotropy.is_constant_on_cells:
        return np.tile(linear.basis, count)
    points = VERTEX_SAMPLE_FRACTION * np.eye(count) + (1 - VERTEX_SAMPLE_FRACTION) / count
    tensors = space.anisotropy.at_points(points)
    return np.concatenate([space.build_p1_element_data(each).basis for each in tensors], axis=2)


def _number_pairs_of_vertices(linear: ElementData) -> tuple[IntArray, int]:
    """A global number for each unordered pair of a cell's vertices. Collective.

    A pair belongs to the rank that owns its lower vertex. On a periodic mesh with one or two cells
    across, different edges may have the same ends. They then share their coefficient, which makes
    the space smaller, but leaves it continuous.

    Returns:
        The numbers with shape (d + 1, d + 1, cells), and how many of them this rank owns.
    """
    comm = linear.comm
    vertices = linear.nodes.astype(np.int64)
    lower = np.minimum(vertices, vertices[:, None])
    keys = lower * linear.node_count + np.maximum(vertices, vertices[:, None])
    wanted, places = np.unique(keys, return_inverse=True)
    ends = np.cumsum(comm.allgather(linear.owned))
    owners = np.searchsorted(ends, wanted // linear.node_count, side="right")
    askers = exchange_rows(comm, np.full_like(wanted, comm.rank), owners)
    owned, numbers = np.unique(exchange_rows(comm, wanted, owners), return_inverse=True)
    # The keys are sorted by their owners, so the answers arrive in the order of the keys.
    answers = exchange_rows(comm, numbers + offset(comm, len(owned)), askers)
    return answers[places].reshape(keys.shape), len(owned)
