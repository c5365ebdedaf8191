"""The Crouzeix-Raviart discretisation on a mesh of a lattice, and its system at mu = 1.

Nothing here is collective, since the whole mesh lies on one rank.
"""

import numpy as np
from mpi4py import MPI

from physarum_fem.base import geometry
from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.discrete import crouzeix_raviart
from physarum_fem.discrete.balance import Balance, SteadySourceTerm
from physarum_fem.discrete.element_data import ElementData, Vertices
from physarum_fem.discrete.leak import Leak, Outlets
from physarum_fem.discrete.pressure_conditions import PressureConditions
from physarum_fem.discrete.system import System
from physarum_fem.model.power_law import PowerLaw
from physarum_fem.model.protocols import PowerCostLaw
from physarum_fem.transport.cost_field import CostField
from physarum_fem.transport.lattice import Simplices


class TransportCells:
    """The geometry, the costs and the element data of a mesh. Facet i lies opposite corner i.

    Attributes:
        cost_field, mesh: the arguments.
        dimension, count: the dimension and the number of the cells.
        costs: the statistics of the cost around each cell.
        volumes: the volume of each cell, (cells,).
        centres: the centroid of each cell, (axes, cells).
        corner_offsets: the vector from the centroid to each corner, (axes, corners, cells).
        barycentric_gradients: the gradient of each barycentric coordinate, (axes, corners, cells).
        mean_square_radii: the mean over each cell of the squared distance from its centroid.
        vertex_keys: the lattice's key of each corner, (corners, cells).
        element_data: the element data, whose nodes are the facets.
        neighbours: the cell across each facet, or the cell itself at the boundary, (facets, cells).
    """

    def __init__(self, cost_field: CostField, mesh: Simplices) -> None:
        lattice = cost_field.lattice
        dimension = lattice.dimension
        self.cost_field = cost_field
        self.mesh = mesh
        self.dimension = dimension
        self.count = len(mesh.depths)
        self.costs = cost_field.statistics(mesh)
        self.volumes = lattice.volumes(mesh.depths)

        # The functions of `geometry` take three coordinates in any dimension.
        corners = np.zeros((3, dimension + 1, self.count))
        corners[:dimension] = mesh.corners.T * lattice.steps[:, None, None]
        self.centres = corners[:dimension].mean(axis=1)
        self.corner_offsets = corners[:dimension] - self.centres[:, None]
        sums_of_squares = (self.corner_offsets**2).sum(axis=(0, 1))
        self.mean_square_radii = sums_of_squares / ((dimension + 1) * (dimension + 2))
        self.barycentric_gradients = geometry.barycentric_gradients(corners.T).T[:dimension]

        # A facet is identified by the sum of the keys of its vertices.
        self.vertex_keys = lattice.keys(mesh.corners).T
        facet_keys, facets = np.unique(
            self.vertex_keys.sum(axis=0) - self.vertex_keys, return_inverse=True
        )
        vertices = None
        if dimension == 3:
            distinct_keys, opposite_vertices = np.unique(self.vertex_keys, return_inverse=True)
            vertices = Vertices(opposite_vertices, len(distinct_keys))
        self.element_data = ElementData(
            MPI.COMM_SELF,
            facets,
            crouzeix_raviart.shape_gradients(self.barycentric_gradients),
            self.volumes,
            len(facet_keys),
            dimension,
            geometry.lowest_heights(corners.T),
            vertices,
        )

        # The sum of the indices of a facet's two cells, less one index, is the other index.
        indices = np.arange(self.count)
        index_sums = self.element_data.at_nodes(indices).astype(int)[facets]
        is_interior = np.bincount(facets.ravel())[facets] > 1
        self.neighbours: IntArray = index_sums - indices * is_interior


def transport_system(
    element_data: ElementData, local_loads: FloatArray, delta: FloatArray, outlets: Outlets | None
) -> System[PowerCostLaw]:
    """The system at mu = 1, with no-flux boundaries.

    Args:
        element_data: the elements.
        local_loads: the load of each element on each of its nodes, (nodes of an element, elements).
        delta: the cost per unit of length on each element.
        outlets: the elements of the leak, if there is one.
    """
    load = element_data.at_nodes(local_loads)
    if outlets is None:
        # Each component balances up to rounding errors. On a coarse mesh those errors may be all
        # that is left of its load, so they are removed.
        components = element_data.components[1]
        absolute_sums = np.maximum(np.bincount(components, np.abs(load)), 1e-300)
        imbalances = np.bincount(components, load) / absolute_sums
        load -= imbalances[components] * np.abs(load)
    source_term = SteadySourceTerm(np.stack([load.clip(0), load.clip(None, 0)]))
    is_dirichlet = np.zeros(len(load), dtype=bool)
    conditions = PressureConditions.homogeneous(is_dirichlet)
    balance = Balance(element_data, source_term, conditions, leaks=outlets is not None)
    law: PowerCostLaw = PowerLaw(1.0, delta, element_data.weights)
    system = balance.system(law, np.ones(len(delta)))
    if outlets is None:
        return system
    system = Leak(system, outlets).system
    # The leak bounds the pressure, and so bounds its gradient on a large cell. Lowering delta to
    # that bound changes nothing in the limit, and keeps a short leak from being lost on coarse
    # cells.
    system.law.delta[: len(delta)] *= np.minimum(
        outlets.length * element_data.gradient_norm_bound, 1
    )
    return system
