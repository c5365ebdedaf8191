"""A source density on a lattice: its inflows at the nodes, and the errors of their sums.

The inflow at a node is the value of the density there, times the volume of the node. If the sources
are then far from balanced, the inflows come from the integrals on the cells of the lattice instead.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.geometry import volumes
from physarum_fem.discrete.imbalance import QuadratureErrors
from physarum_fem.errors import InputError, located
from physarum_fem.graph.graph import Graph, cells_of
from physarum_fem.graph.sampling import check_density, filled_box, simplex_means
from physarum_fem.inputs.functions import field_of
from physarum_fem.meshing.densities import CellDensity, component_errors
from physarum_fem.meshing.integrals import CellIntegrals

type Density = str | Callable[[FloatArray], Any]

# The nodes of a lattice fill their bounding box if their volumes sum to its volume within this
# fraction. It is a round value, far above the rounding error of that sum.
FILLED_BOX_TOLERANCE = 1e-9


class SampledDensity(NamedTuple):
    """One density on a lattice.

    Attributes:
        formula: the density as it was stated.
        inflow: its inflow at each node, before it is scaled to any rate.
        rate: the total to which it is scaled, or None.
    """

    formula: Density
    inflow: FloatArray
    rate: float | None = None

    @property
    def scaled_inflow(self) -> FloatArray:
        """The inflow at each node, which sums to the rate if there is one."""
        return self.inflow if self.rate is None else self.inflow * (self.rate / self.inflow.sum())


class DensitySum:
    """Several densities as one argument `density`, which has values only at a lattice's nodes."""

    def __init__(self, graph: Graph, terms: Sequence[SampledDensity]) -> None:
        assert graph.volumes is not None
        self.terms = terms
        self.inflow = np.sum([term.scaled_inflow for term in terms], axis=0)
        self._values: FloatArray = self.inflow / graph.volumes

    def __call__(self, points: FloatArray) -> FloatArray:
        return self._values


def nodal_inflow(graph: Graph, density: Density) -> FloatArray:
    """The inflow at each node of a lattice: a density at the node, times the node's volume."""
    if graph.positions is None or graph.volumes is None:
        raise InputError("a density needs a lattice or a mesh's edges. Name nodes instead.")
    with located("density"):
        function = field_of(density, graph.chart)
        inflow = function(graph.positions.T) * graph.volumes
    if not np.isfinite(inflow).all():
        raise InputError("the density must be a finite number at every node.")
    check_density(graph.positions, graph.volumes, inflow / graph.volumes, function)
    return np.asarray(inflow)


def sampling_errors(
    graph: Graph, density: SampledDensity, components: IntArray
) -> QuadratureErrors:
    """How the inflows of a density differ from its integrals on the domain of the lattice.

    The errors are zero if that domain is unknown, or if the density has values only at the nodes.

    Args:
        components: the label of the component of each node.
    """
    none = QuadratureErrors.none(components.max() + 1)
    if isinstance(density.formula, DensitySum):
        of_terms = (sampling_errors(graph, term, components) for term in density.formula.terms)
        return reduce(QuadratureErrors.plus, of_terms, none)
    has_exact_total = density.rate is not None and not components.any()
    domain = None if has_exact_total else _domain(graph, components)
    if domain is None:
        return none
    corners, cell_components = domain
    if (integrals := _integrals(graph, density.formula, corners)) is None:
        return none
    flows = np.stack([np.bincount(components, np.maximum(s * density.inflow, 0)) for s in (1, -1)])
    errors = component_errors(MPI.COMM_SELF, integrals, volumes(corners), cell_components, flows)
    return errors if density.rate is None else errors.scaled_to(density.rate, flows)


def integrated(graph: Graph, density: SampledDensity) -> SampledDensity:
    """A density whose inflows are its integrals on the cells, shared among the corners of each.

    The density is returned as it is if it cannot be integrated.
    """
    if isinstance(density.formula, DensitySum):
        summed = DensitySum(graph, [integrated(graph, term) for term in density.formula.terms])
        return SampledDensity(summed, summed.inflow)
    assert graph.positions is not None
    cells = cells_of(graph)
    if cells is None and (grid := _grid_nodes(graph)) is not None:
        cells = _cells_of_grid(grid)
    if cells is None:
        return density
    corners = graph.positions[cells]
    integrals = _integrals(graph, density.formula, corners)
    if integrals is None:
        return density
    corner_count = cells.shape[1]
    parts = np.repeat(integrals.means * volumes(corners) / corner_count, corner_count)
    return density._replace(inflow=np.bincount(cells.ravel(), parts, len(graph.nodes)))


def _integrals(graph: Graph, formula: Density, corners: FloatArray) -> CellIntegrals | None:
    """The accurate means of a density on simplices, or None if it has no finite values there."""
    first = simplex_means(corners, field_of(formula, graph.chart))
    if first is None or not np.isfinite(first.means).all():
        return None
    return CellDensity(MPI.COMM_SELF, lambda: corners, first, improves=False).integrals


def _domain(graph: Graph, components: IntArray) -> tuple[FloatArray, IntArray] | None:
    """The corners of simplices that fill the domain of a lattice, and the component of each."""
    assert graph.positions is not None
    if (cells := cells_of(graph)) is not None:
        return graph.positions[cells], components[cells[:, 0]]
    if components.any() or _grid_nodes(graph) is None:
        return None
    # A few large boxes are far quicker to integrate than all the cells of a fine grid.
    corners = filled_box(graph.positions)
    return corners, np.zeros(len(corners), dtype=np.int64)


def _grid_nodes(graph: Graph) -> IntArray | None:
    """The nodes in the shape of their grid, or None unless they form one that fills a box."""
    assert graph.positions is not None
    assert graph.volumes is not None
    sides = np.ptp(graph.positions, axis=0)
    coordinates = graph.positions.T[sides > 0]
    shape = [len(np.unique(along_axis)) for along_axis in coordinates]
    is_filled = abs(graph.volumes.sum() / sides[sides > 0].prod() - 1) < FILLED_BOX_TOLERANCE
    if not is_filled or math.prod(shape) != len(graph.nodes):
        return None
    return np.lexsort(coordinates[::-1]).reshape(shape)


def _cells_of_grid(grid: IntArray) -> IntArray:
    """The simplices of Kuhn's triangulation of a grid of nodes, with shape (cells, corners)."""
    boxes = np.lib.stride_tricks.sliding_window_view(grid, (2,) * grid.ndim)
    simplices = []
    for steps in itertools.permutations(np.eye(grid.ndim, dtype=int)):
        offsets = np.cumsum([np.zeros(grid.ndim, dtype=int), *steps], axis=0)
        simplices.append(boxes[..., *offsets.T].reshape(-1, grid.ndim + 1))
    return np.concatenate(simplices)
