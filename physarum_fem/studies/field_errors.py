"""The errors of a state's fields against an exact solution. Everything here is collective.

Let D_h, p_h and q_h be the computed fields, and D, p and q the exact ones. The errors are

    conductance_L1   |D_h - D| in L1                    over  |D| in L1,
    conductance_L2   |D_h - D| in L2                    over  |D| in L2,
    pressure_L2      |p_h - p - c| in L2                over  |p - m| in L2,
    pressure_H1      |grad (p_h - p)| in L2, by cell    over  |grad p| in L2,
    flux_L2          |q_h - q| in L2                    over  |q| in L2.

On a component without a fixed pressure, c is the mean of p_h - p, and m is the mean of p. On any
other component both are zero. Where a denominator is zero, the error is absolute.

The gradient of p comes from central differences along the edges of each cell, between points
inside that cell. So p may have a kink on a facet, and on a surface its gradient is the tangential
one. The edges of a graph are treated as straight cells of dimension one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.base import geometry
from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import summed, total
from physarum_fem.continuum.problem import MeshState
from physarum_fem.errors import located, log_once
from physarum_fem.meshing.means import Sampler
from physarum_fem.state import State, discretisation_of, solution_of
from physarum_fem.studies.error_quadrature import (
    CellPieces,
    PieceMeans,
    Rule,
    integrate,
    mean_magnitude,
)
from physarum_fem.studies.exact import (
    ExactSolution,
    exact_time,
    field_sampler,
    vector_sampler,
)

# The step of a central difference, as a fraction of the edges of a piece. It is a round value below
# the least barycentric coordinate of any rule, so both points lie in the piece. The quotient is of
# second order in that step, so its error is far below the error that is being measured.
DIFFERENCE_STEP = 4e-3
# The quadrature does not try to resolve a relative error below this, which may be rounding noise.
# It is a round value. Such an error is still measured, by the first rule.
MIN_RESOLVED_ERROR = 1e-6
# An exact pressure is constant if it varies by less than this fraction of its size. It is a round
# value, some hundreds of times the rounding error.
CONSTANT_PRESSURE_TOLERANCE = 1e-13

UNCONVERGED_QUADRATURE_WARNING = (
    "The quadrature for the error of the {0} has not converged, so that error is only an estimate. "
    "The exact {0} may have no finite norm, as at a point source, or features far below the cells."
)


class _Cells(NamedTuple):
    """The cells of a state on this rank, or the edges of its graph."""

    state: State[Any]
    corners: FloatArray
    volumes: FloatArray

    def sample(self, field: Sampler, pieces: CellPieces, x: FloatArray) -> FloatArray:
        """A field at points (3, pieces, points), with shape (components, pieces, points)."""
        if not len(pieces.cells):
            return np.zeros((1, *x.shape[1:]))
        values = field(x.reshape(3, -1), np.repeat(pieces.cells, x.shape[2]))
        return values.reshape(-1, *x.shape[1:])

    def points(self, pieces: CellPieces, rule: Rule) -> FloatArray:
        """The points of a rule in each piece, with shape (3, pieces, points)."""
        corners = pieces.corners @ self.corners[pieces.cells]
        return corners.transpose(2, 0, 1) @ rule.points.T

    def integrals(
        self, name: str, means: PieceMeans, scales: Callable[[FloatArray], FloatArray]
    ) -> FloatArray:
        """The integrals over each cell for the error of the field `name`, (quantities, cells)."""
        comm = self.state.problem.comm
        integrals, has_converged = integrate(comm, self.corners, self.volumes, means, scales)
        if not has_converged:
            log_once(comm, UNCONVERGED_QUADRATURE_WARNING.format(name))
        return integrals

    def relative_error(self, name: str, means: PieceMeans, exponent: int = 2) -> float:
        """An error in the norm with this exponent, from the means of its power and the field's."""
        integrals = self.integrals(name, means, lambda sums: _scales(sums, exponent))
        error, norm = summed(self.state.problem.comm, integrals.sum(axis=1))
        return _relative(error, norm) ** (1 / exponent)


def field_errors(state: State[Any], exact: ExactSolution) -> dict[str, float]:
    """The errors that the exact solution gives, by the names of their columns."""
    problem = state.problem
    if exact.conductance is None and exact.pressure is None and exact.flux is None:
        return {}
    cells = _cells_of(state)
    time = exact_time(state)
    errors: dict[str, float] = {}
    if exact.conductance is not None:
        with located("the exact conductance"):
            errors |= _conductance_errors(cells, field_sampler(problem, exact.conductance, time))
    if exact.pressure is not None:
        with located("the exact pressure"):
            errors |= _pressure_errors(cells, field_sampler(problem, exact.pressure, time))
    if exact.flux is not None:
        with located("the exact flux"):
            flux = discretisation_of(problem).space.to_space(solution_of(state).flux)
            squares = _squares(cells, flux.T, vector_sampler(problem, exact.flux, time))
            errors["flux_L2"] = cells.relative_error("flux", squares)
    return errors


def _cells_of(state: State[Any]) -> _Cells:
    discretisation = discretisation_of(state.problem)
    if isinstance(state, MeshState):
        return _Cells(state, state.problem.domain.corners, discretisation.space.volumes)
    element_data = discretisation.balance.element_data
    return _Cells(state, state.problem.graph.layout[element_data.nodes.T], element_data.weights)


def _conductance_errors(cells: _Cells, exact: Sampler) -> dict[str, float]:
    """In the orthotropic model, the integrals are summed over the axes."""
    discretisation = discretisation_of(cells.state.problem)
    rows = discretisation.conductance_rows(solution_of(cells.state).conductance)
    by_axis = np.atleast_2d(rows.T)

    def magnitudes(pieces: CellPieces, rule: Rule) -> FloatArray:
        values = cells.sample(exact, pieces, cells.points(pieces, rule))
        errors = by_axis[:, pieces.cells, None] - values
        norms = np.abs(np.broadcast_to(values, errors.shape)).sum(axis=0) @ rule.weights
        return np.array([sum(mean_magnitude(error, rule) for error in errors), norms])

    return {
        "conductance_L1": cells.relative_error("conductance", magnitudes, exponent=1),
        "conductance_L2": cells.relative_error("conductance", _squares(cells, by_axis, exact)),
    }


def _squares(cells: _Cells, computed: FloatArray, exact: Sampler) -> PieceMeans:
    """The squares of the error and of the exact field, for a field with shape (axes, cells)."""

    def squares(pieces: CellPieces, rule: Rule) -> FloatArray:
        values = cells.sample(exact, pieces, cells.points(pieces, rule))
        return _mean_squares(computed[:, pieces.cells, None], values, rule)

    return squares


def _mean_squares(computed: FloatArray, exact: FloatArray, rule: Rule) -> FloatArray:
    errors = computed - exact
    fields = (errors, np.broadcast_to(exact, errors.shape))
    return np.array([np.einsum("knq,knq->nq", field, field) @ rule.weights for field in fields])


def _pressure_errors(cells: _Cells, exact: Sampler) -> dict[str, float]:
    discretisation = discretisation_of(cells.state.problem)
    pressure = discretisation.pressure(solution_of(cells.state))
    if isinstance(cells.state, MeshState):
        at_vertices = discretisation.space.vertex_values(pressure)
    else:
        at_vertices = discretisation.balance.element_data.at_elements(pressure).T
    return {
        "pressure_L2": _pressure_error(cells, at_vertices, exact),
        "pressure_H1": _gradient_error(cells, at_vertices, exact),
    }


def _pressure_error(cells: _Cells, at_vertices: FloatArray, exact: Sampler) -> float:
    """The L2 error of a pressure that is linear on each cell, without its free constants."""
    comm = cells.state.problem.comm
    balance = discretisation_of(cells.state.problem).balance
    _, labels = balance.element_data.components
    components = balance.element_data.at_elements(labels)[0, : len(cells.volumes)]

    def free_constants(integrals: FloatArray) -> FloatArray:
        """For each row and each cell, the mean over the cell's component if that is floating."""
        rows = [np.bincount(components, row, balance.count) for row in (cells.volumes, *integrals)]
        sums = summed(comm, np.array(rows, dtype=float))
        means = sums[1:] / np.where(sums[0] > 0, sums[0], 1.0)
        return (means * balance.floating)[:, components]

    def error_and_exact(pieces: CellPieces, rule: Rule) -> FloatArray:
        values = cells.sample(exact, pieces, cells.points(pieces, rule))[0]
        at_corners = np.einsum("ncv,nv->nc", pieces.corners, at_vertices[pieces.cells])
        return np.array([at_corners @ rule.points.T - values, values])

    def plain_means(pieces: CellPieces, rule: Rule) -> FloatArray:
        return error_and_exact(pieces, rule) @ rule.weights

    # A constant may be far larger than the error. So nearly all of it is subtracted before the
    # squares are taken, and the adaptive quadrature finds only the small rest.
    shifts = np.zeros((2, len(components)))
    if balance.floating.any():
        first = integrate(comm, cells.corners, cells.volumes, plain_means, scales=None)
        shifts = free_constants(first.values)

    def moments(pieces: CellPieces, rule: Rule) -> FloatArray:
        shifted = error_and_exact(pieces, rule) - shifts[:, pieces.cells, None]
        return np.vstack([shifted**2 @ rule.weights, shifted @ rule.weights])

    def scales(sums: FloatArray) -> FloatArray:
        return np.append(_scales(sums[:2], exponent=2), [np.inf, np.inf])

    integrals = cells.integrals("pressure", moments, scales)
    rests = free_constants(integrals[2:])
    error, norm = summed(comm, (integrals[:2] - rests**2 * cells.volumes).sum(axis=1))
    is_constant = norm <= CONSTANT_PRESSURE_TOLERANCE**2 * total(
        comm, shifts[1] ** 2 * cells.volumes
    )
    return _relative(error, 0.0 if is_constant else norm) ** 0.5


def _gradient_error(cells: _Cells, at_vertices: FloatArray, exact: Sampler) -> float:
    """The error of a pressure that is linear on each cell, in the broken H1 seminorm."""

    def squares(pieces: CellPieces, rule: Rule) -> FloatArray:
        corners = cells.corners[pieces.cells]
        if isinstance(cells.state, MeshState):
            basis = geometry.barycentric_gradients(corners)[:, 1:].T
        else:
            element_data = discretisation_of(cells.state.problem).balance.element_data
            basis = element_data.basis[:, 1:, pieces.cells]
        x = cells.points(pieces, rule)
        step = DIFFERENCE_STEP * pieces.scale
        # The derivative along the edge from vertex 0 to vertex i is the factor on grad lambda_i.
        gradient = np.zeros((len(basis), *x.shape[1:]))
        for vertex in range(1, corners.shape[1]):
            offset = step * (corners[:, vertex] - corners[:, 0]).T[:, :, None]
            rise = cells.sample(exact, pieces, x + offset) - cells.sample(exact, pieces, x - offset)
            gradient += basis[:, vertex - 1, :, None] * (rise / (2 * step))
        values = at_vertices[pieces.cells]
        computed = np.einsum("kvn,nv->kn", basis, values[:, 1:] - values[:, :1])
        return _mean_squares(computed[:, :, None], gradient, rule)

    return cells.relative_error("pressure's gradient", squares)


def _scales(sums: FloatArray, exponent: int) -> FloatArray:
    """The sizes to which the quadrature's errors are relative, for an error and its norm."""
    error, norm = sums
    return np.array([max(error, MIN_RESOLVED_ERROR**exponent * norm), norm])


def _relative(error: float, norm: float) -> float:
    """The error over the norm, or the error itself if the norm is zero."""
    return float(max(error, 0.0) / (norm if norm > 0 else 1.0))
