"""The relative L1 distance of a conductance from exact cell means, or from a coarser level."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import total
from physarum_fem.continuum.coefficients import cell_values
from physarum_fem.continuum.location import locate
from physarum_fem.continuum.problem import MeshState
from physarum_fem.graph.graph import Graph
from physarum_fem.inputs.functions import function_of_points
from physarum_fem.state import State, discretisation_of, solution_of
from physarum_fem.studies.exact import exact_time

# Two meshes are compared on about this many cells of the finer one. The sampling error falls like
# one over the root of this number, so the distance is found to about a per cent.
COMPARISON_SAMPLE_CELLS = 10_000
# When the edges of two lattices are matched, a difference in direction counts like this many mean
# lengths of an edge. It is a round value, so large that a nearby parallel edge is preferred.
EDGE_DIRECTION_WEIGHT = 10


class FieldDistance(NamedTuple):
    """The error of a field, and the length against which its order is measured.

    Attributes:
        distance: the relative distance from the exact solution, or from the coarser level.
        size: h for the distance from the exact solution. Between two levels it is the mean
            distance between the centroids of the cells that are compared. The distance falls with
            that length, whether or not the meshes are nested.
    """

    distance: float
    size: float


def exact_distance(state: State[Any], exact: Any) -> float:
    """The distance from a field's mean on each cell, or value at each edge's middle. Collective."""
    problem = state.problem
    discretisation = discretisation_of(problem)
    time = exact_time(state)
    if isinstance(state, MeshState):
        fields = exact if isinstance(exact, tuple) else (exact,)
        means = np.concatenate([cell_values(problem.domain, each, time).means for each in fields])
        values = np.tile(means, discretisation.space.elements_per_cell // len(fields))
    else:
        midpoints = _edge_ends(problem.graph).mean(axis=0)
        values = function_of_points(exact, time, problem.graph.chart)(midpoints.T)
    integral = discretisation.system.element_data.integral
    error = integral(np.abs(solution_of(state).conductance - values))
    norm = integral(np.abs(values))
    return error / norm if norm else error


def level_distance(coarse: State[Any], fine: State[Any]) -> FieldDistance | None:
    """The distance between two levels, or None if they cannot be compared. Collective."""
    if not fine.total_conductance > 0:
        return None
    if isinstance(coarse, MeshState) and isinstance(fine, MeshState):
        return _distance_on_meshes(coarse, fine)
    return _distance_on_lattices(coarse, fine)


def _distance_on_meshes(coarse: MeshState, fine: MeshState) -> FieldDistance | None:
    """The distance by importance sampling.

    For the coarse conductance a and the fine conductance b, |a - b| = a - b + 2 max(b - a, 0). The
    integrals of a and b are known. The last term vanishes where b does, so the samples can be
    drawn in proportion to b, however thin its tubes are.
    """
    comm = fine.problem.comm
    coarse_domain = coarse.problem.domain
    coarse_values = discretisation_of(coarse.problem).by_axis(solution_of(coarse))
    if coarse_values.shape[1] != discretisation_of(fine.problem).space.elements_per_cell:
        # The levels do not have the same number of conductances on each cell.
        return None
    samples = np.concatenate(comm.allgather(_samples(fine)))
    location = locate(coarse_domain, samples[:, :3])
    _, weights, centroids, values = np.hsplit(samples[location.points], [3, 4, 7])
    weights = weights * location.fractions[:, None] / fine.total_conductance

    excess = total(comm, weights * np.maximum(values - coarse_values[location.cells], 0.0))
    distance = abs(coarse.total_conductance / fine.total_conductance - 1 + 2 * excess)

    offsets = centroids - coarse_domain.corners[location.cells].mean(axis=1)
    masses = (weights * values).sum(axis=1)
    mean_offset = total(comm, masses * np.linalg.norm(offsets, axis=1)) / total(comm, masses)
    return FieldDistance(distance, mean_offset)


def _samples(state: MeshState) -> FloatArray:
    """Quadrature points on a sample of this rank's cells, which is drawn in proportion to D.

    Each row has the point (3 columns), its weight (1), the centroid of its cell (3), and the
    conductance there (1, or d in the orthotropic model).
    """
    domain = state.problem.domain
    discretisation = discretisation_of(state.problem)
    conductance = discretisation.by_axis(solution_of(state))
    volumes = discretisation.space.volumes
    if domain.cell_count <= COMPARISON_SAMPLE_CELLS:
        probabilities = np.ones(len(volumes))
    else:
        expected = COMPARISON_SAMPLE_CELLS * conductance.sum(axis=1) * volumes
        probabilities = np.minimum(expected / state.total_conductance, 1.0)
    # Multiples of the golden ratio replace random numbers, so that the partition does not matter.
    draws = domain.rows[1] * (5**0.5 - 1) / 2 % 1
    cells = np.flatnonzero(draws < probabilities)

    # This is the rule of degree two, with one point towards each vertex.
    points_per_cell = domain.dimension + 1
    corners = domain.corners[cells]
    centroids = corners.mean(axis=1, keepdims=True)
    points = centroids + (corners - centroids) / np.sqrt(points_per_cell + 1)
    weights = volumes[cells] / probabilities[cells] / points_per_cell
    by_cell = np.column_stack([weights, centroids[:, 0], conductance[cells]])
    return np.column_stack([points.reshape(-1, 3), np.repeat(by_cell, points_per_cell, axis=0)])


def _distance_on_lattices(coarse: State[Any], fine: State[Any]) -> FieldDistance | None:
    """Compare each fine edge with the nearest coarse edge that has the same direction."""
    coarse_graph = coarse.problem.graph
    fine_graph = fine.problem.graph
    if coarse_graph.positions is None or fine_graph.positions is None:
        return None
    scale = EDGE_DIRECTION_WEIGHT * coarse_graph.lengths.mean()
    tree = KDTree(_midpoints_and_directions(coarse_graph, scale))
    offsets, nearest = tree.query(_midpoints_and_directions(fine_graph, scale))
    conductance = solution_of(fine).conductance
    change = np.abs(conductance - solution_of(coarse).conductance[nearest])
    integral = discretisation_of(fine.problem).system.element_data.integral
    distance = integral(change) / fine.total_conductance
    mean_offset = integral(conductance * offsets) / fine.total_conductance
    return FieldDistance(distance, mean_offset)


def _edge_ends(graph: Graph) -> FloatArray:
    """The positions of the tails and the heads, with shape (2, edges, 3)."""
    return graph.layout[[graph.tails, graph.heads]]


def _midpoints_and_directions(graph: Graph, scale: float) -> FloatArray:
    """Each edge's midpoint, and `scale` times t t^T for its unit tangent t, which has no sign."""
    tails, heads = _edge_ends(graph)
    tangents = heads - tails
    outer_products = np.einsum("ni,nj->nij", tangents, tangents).reshape(-1, 9)
    squared_lengths = np.maximum(np.sum(tangents**2, axis=1, keepdims=True), 1e-300)
    return np.column_stack([(tails + heads) / 2, scale * outer_products / squared_lengths])
