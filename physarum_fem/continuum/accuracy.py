"""The goal of an `accuracy` of the power, and the nested refinement for it. All is collective.

The duality estimator in `physarum_fem.continuum.error_bounds` gives guaranteed bounds L <= P <= U
on the exact power P. Every level bounds the same P, so the best bounds so far are kept. If P_h is
the computed power, then its relative error is at most

    error = (max(U, P_h) - min(L, P_h)) / L.

The estimator also splits the duality gap into an indicator eta_K >= 0 on each cell K.
Dörfler marking (the bulk criterion) takes the smallest set M of cells for which

    sum of eta_K over M  >=  theta * sum of eta_K over all cells.

The bulk parameter theta falls as the error approaches the accuracy, so that the last mesh is not
much finer than it must be:

    theta = (1 - accuracy / error) / 0.45,  clipped to the interval [0.2, 0.5].

If a level reduces the error by little, the cells with the largest `jump_indicator` are marked too.
"""

import math

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.parallel import threshold, total
from physarum_fem.continuum.error_bounds import ConformingPressure, DualityEstimator, DualityGap
from physarum_fem.continuum.levels import LevelEstimate, refined_start, refinement_within_limit
from physarum_fem.continuum.problem import MeshState, Problem
from physarum_fem.continuum.transfer import transfer_problem
from physarum_fem.solvers.bounds import BOUND_ROUNDING_MARGIN, Bounds
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.options import Options
from physarum_fem.state import discretisation_of, solution_of

# The range of Dörfler's bulk parameter theta. Both are round values. A larger theta approaches
# uniform refinement, and a smaller theta needs more levels.
MAX_BULK_PARAMETER = 0.5
MIN_BULK_PARAMETER = 0.2
# Refining a cell removes about this fraction of its indicator. The value is an estimate, and only
# predicts the theta that would just reach the accuracy.
EXPECTED_INDICATOR_REDUCTION = 0.45
# A level is slow if it leaves more than this fraction of the error of the level before. By the
# values above, a level with the largest theta should leave 1 - 0.5 * 0.45, which is a little less.
SLOW_ERROR_RATIO = 0.8


class AccuracyGoal:
    """A `Goal` of a relative error, which refines the mesh.

    Args:
        problem: the problem on the first mesh.
        known: bounds on its exact power, if any are known already.

    Attributes:
        error: the error of the last estimate.
        gap: the duality gap of the last estimate.
    """

    gap: DualityGap

    def __init__(self, problem: Problem, options: Options, known: Bounds | None = None) -> None:
        self._options = options
        self._accuracy = options.accuracy or 0.0
        self._known = known
        self._dirichlet_area = _dirichlet_area(problem)
        self._previous_error = np.inf
        self._previous_pressure: ConformingPressure | None = None
        self.error = np.inf

    def prepare_level(
        self, problem: Problem, start: MeshState | None, width: float | None
    ) -> tuple[Problem, Options]:
        """The problem and the options for this level, which this goal leaves unchanged."""
        return problem, self._options

    def estimate(self, state: MeshState, workspace: Workspace) -> LevelEstimate:
        """Bound the error of a steady state."""
        self._forget_bounds_of_another_problem(state.problem)
        self._previous_error = self.error
        previous = self._previous_pressure
        self._estimator = DualityEstimator(state.problem, solution_of(state), workspace)
        # The P1 pressure of the level before still gives a lower bound, which may save a solve.
        if previous is not None:
            self._add_gap(previous, state.power)
        if previous is None or self.error > self._accuracy:
            self._add_gap(self._estimator.solve_p1(self._options.tolerance, previous), state.power)
        return LevelEstimate(self.error <= self._accuracy, self._known, self.error)

    def next_start(self, state: MeshState, workspace: Workspace) -> MeshState | None:
        """The state on a mesh whose marked cells are refined."""
        shortfall = f"the power is guaranteed to {self.error:.2g}, not {self._accuracy:g},"
        marked = self._marked_cells(state.problem.comm)
        refinement = refinement_within_limit(
            state, marked, self._options.max_cells, shortfall, workspace
        )
        pressure = refinement.interpolate(self.gap.pressure.values)
        self._previous_pressure = ConformingPressure(pressure, min(self.error, 1.0))
        # The data are constant on each cell, so inheriting them keeps the same exact problem.
        fine = transfer_problem(state.problem, refinement, resample=False)
        return refined_start(state, refinement, fine, self.error, workspace)

    def _add_gap(self, pressure: ConformingPressure, power: float) -> None:
        """Improve the known bounds by those that this pressure gives."""
        self.gap = self._estimator.duality_gap(pressure)
        lower, upper = self.gap.bounds
        if self._known is not None:
            lower = max(lower, self._known.lower)
            upper = min(upper, self._known.upper)
        self._known = Bounds(lower, upper)
        self.error = _relative_error(self._known, power)

    def _forget_bounds_of_another_problem(self, problem: Problem) -> None:
        """A fixed pressure with `where` may hold on another part of the boundary of each mesh."""
        area = _dirichlet_area(problem)
        if not math.isclose(area, self._dirichlet_area, rel_tol=BOUND_ROUNDING_MARGIN):
            self._known = None
        self._dirichlet_area = area

    def _marked_cells(self, comm: MPI.Comm) -> BoolArray:
        theta = _bulk_parameter(self.error, self._accuracy)
        marked = _dorfler_marking(comm, self.gap.indicator, theta)
        if self.error > SLOW_ERROR_RATIO * self._previous_error:
            marked |= _dorfler_marking(comm, self._estimator.jump_indicator(), MIN_BULK_PARAMETER)
        return marked


def _dirichlet_area(problem: Problem) -> float:
    """The measure of the facets that have a fixed pressure."""
    discretisation = discretisation_of(problem)
    space = discretisation.space
    return total(problem.comm, space.facet_areas(space.at_cells(discretisation.system.dirichlet)))


def _bulk_parameter(error: float, accuracy: float) -> float:
    """Dörfler's theta: the fraction that is expected to reach the accuracy, within its range."""
    needed = (1 - accuracy / error) / EXPECTED_INDICATOR_REDUCTION
    return min(max(needed, MIN_BULK_PARAMETER), MAX_BULK_PARAMETER)


def _dorfler_marking(comm: MPI.Comm, indicator: FloatArray, theta: float) -> BoolArray:
    """The cells with the largest indicators, which together hold the fraction theta of the sum.

    The threshold comes from a histogram and not from a parallel sort, so the set may be slightly
    larger than the smallest one.
    """
    return indicator >= threshold(comm, indicator, indicator, theta * total(comm, indicator))


def _relative_error(bounds: Bounds, power: float) -> float:
    """A bound on the error of the computed power, relative to the lower bound."""
    interval = max(bounds.upper, power) - min(bounds.lower, power)
    if bounds.lower > 0:
        return interval / bounds.lower
    return np.inf if interval > 0 else 0.0
