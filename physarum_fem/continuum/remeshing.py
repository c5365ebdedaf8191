"""An `accuracy` of the power by anisotropic remeshing.

Each level has a new mesh of the same domain, which MMG fits to the metric of
`physarum_fem.continuum.flux_metric`. The error is that of `physarum_fem.continuum.accuracy`.

If MMG fails, or the solver fails on its mesh, the last level is remeshed again with larger cells.
The loop ends short of the accuracy after a few such failures, if the error stops falling, or if the
mesh would be too large. The caller then refines the mesh of the last level.

`reason_against_remeshing` is collective. Everything else runs on one rank.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

from physarum_fem.continuum.accuracy import AccuracyGoal
from physarum_fem.continuum.coefficients import is_tied_to_mesh
from physarum_fem.continuum.error_bounds import reason_for_sampling
from physarum_fem.continuum.flux_metric import FluxMetric
from physarum_fem.continuum.levels import AdaptiveStep, Resumption, adaptive_loop
from physarum_fem.continuum.problem import MeshState, Problem
from physarum_fem.continuum.remeshed_problem import remeshed_problem
from physarum_fem.continuum.sources import DensitySource
from physarum_fem.errors import FINAL_ERRORS, ConvergenceError, log_once
from physarum_fem.inputs.rasters.images import ImageField
from physarum_fem.machine.signals import asked_to_stop
from physarum_fem.meshing.remeshing.metric import Metric
from physarum_fem.meshing.remeshing.mmg import RemeshingError, start_remesher
from physarum_fem.solvers.bounds import Bounds
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.options import Options
from physarum_fem.solvers.stagnation import Stagnation
from physarum_fem.state import discretisation_of, solution_of, state_of

# The most cells that one rank remeshes and solves, by dimension. They are round values, at which a
# level takes about a minute. Larger meshes are refined on all ranks.
MAX_REMESHED_CELLS = {2: 1_000_000, 3: 200_000}
# A level asks that the gap be multiplied by no less than this. It was chosen in trials with Dirac
# sources, whose error then falls about five times. Twice the value takes a quarter more levels.
MIN_GAP_REDUCTION = 0.05
# The last level aims at this fraction of the accuracy. It is a round value, for which that level
# seldom falls short.
ACCURACY_MARGIN = 0.6
# The efficiency of a level is the logarithm of the reduction that it reached, over that of the
# reduction that it asked for. It counts as no less than this, which is a round value.
MIN_REDUCTION_EFFICIENCY = 0.4
# A mesh may be expected to have this multiple of the cells of the mesh before, or the second number
# of cells if that is more. They are round values. A mesh that grows faster wastes cells, because
# its metric comes from too coarse a solution.
MAX_CELL_GROWTH = 4
MIN_CELL_BUDGET = 3000
# The expected number of cells may be this fraction of a limit, since it can be a little too low.
CELL_LIMIT_MARGIN = 0.8
# If a metric asks for too many cells or MMG fails, the reduction is raised to this power. A
# reduction above the second value is not worth a level. Both are round values.
MILDER_REDUCTION_EXPONENT = 0.8
MAX_GAP_REDUCTION = 0.9
# Remeshing ends after this number of failures on one level, or after more than the second number of
# levels that have not halved the error. They are round values. The error need not fall on each
# level, because a new mesh can lose a route that the next one finds again.
MAX_REMESHING_FAILURES = 3
MAX_STAGNANT_LEVELS = 5


def reason_against_remeshing(problem: Problem, options: Options) -> str | None:
    """Why the mesh should be refined and not remeshed, or None if it can be remeshed."""
    dimension = problem.domain.dimension
    densities = [each.density for each in _sources_of(problem) if isinstance(each, DensitySource)]
    data = [problem.delta, problem.anisotropy, problem.direction, *densities]
    conditions = [(pressure.value, pressure.where) for pressure in problem.pressures]
    has_picture = any(isinstance(each, ImageField) for each in data)
    is_sampled = reason_for_sampling(discretisation_of(problem)) is not None
    reasons = {
        "remesh is false": not options.remesh,
        "its cells are intervals": dimension == 1,
        "it is too large for one rank": (
            problem.domain.cell_count > MAX_REMESHED_CELLS.get(dimension, 0)
        ),
        "it is periodic in 3D": dimension == 3 and bool(problem.periodic),
        "multigrid does not suit stretched cells": options.linear_solver == "multigrid",
        "an array, a Function or UFL belongs to its cells": (
            is_tied_to_mesh((*data, *conditions, problem.initial))
        ),
        "its cells follow the pixels of a picture": has_picture and not is_sampled,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def remeshing_loop(
    problem: Problem,
    start: MeshState | None,
    *,
    options: Options,
    workspace: Workspace,
    resumption: Resumption,
) -> Iterator[AdaptiveStep]:
    """The steps of an adaptive solve on one rank. They end early if remeshing does not work."""
    start_remesher()
    goal = RemeshingGoal(problem, options, resumption.bounds)
    while True:
        try:
            yield from adaptive_loop(goal, problem, options, workspace, start, resumption)
        except FINAL_ERRORS:
            raise
        except ConvergenceError:
            if goal.last_state is None or options.max_iterations or asked_to_stop():
                raise
            start = goal.after_failure("the solver did not converge on the new mesh", workspace)
        else:
            return
        if start is None:
            return
        problem = start.problem
        resumption = Resumption()


class RemeshingGoal(AccuracyGoal):
    """A `Goal` of a relative error, which makes a new mesh for each level.

    Attributes:
        last_state: the steady state of the last level, once there is one.
    """

    def __init__(self, problem: Problem, options: Options, known: Bounds | None) -> None:
        super().__init__(problem, options, known)
        self.last_state: MeshState | None = None
        self._reduction = 1.0
        self._failures = 0
        self._stagnation = Stagnation(MAX_STAGNANT_LEVELS, factor=0.5)

    def next_start(self, state: MeshState, workspace: Workspace) -> MeshState | None:
        """The state on a new mesh, or None if remeshing should end."""
        self.last_state = state
        self._failures = 0
        self._stagnation.record(self.error)
        if self._stagnation.has_stalled:
            self._report_end("the error has stopped falling")
            return None
        self._reduction = self._wanted_reduction()
        return self._remeshed_start(state, workspace)

    def after_failure(self, reason: str, workspace: Workspace) -> MeshState | None:
        """The last state on another new mesh, or None after too many failures."""
        assert self.last_state is not None
        self._failures += 1
        if self._failures >= MAX_REMESHING_FAILURES:
            self._report_end(reason, logging.WARNING)
            return None
        self._reduction **= MILDER_REDUCTION_EXPONENT
        return self._remeshed_start(self.last_state, workspace)

    def _wanted_reduction(self) -> float:
        """The factor on the gap that is expected to reach the accuracy, within its range.

        A thin tube gains less than is asked for, and less still if little is asked for. So the
        efficiency of the last level counts twice.
        """
        if not math.isfinite(self.error):
            return MIN_GAP_REDUCTION
        efficiency = 1.0
        if self._reduction < 1 and math.isfinite(self._previous_error):
            efficiency = math.log(self.error / self._previous_error) / math.log(self._reduction)
        efficiency = min(max(efficiency, MIN_REDUCTION_EFFICIENCY), 1.0)
        needed = ACCURACY_MARGIN * self._accuracy / self.error
        return max(needed ** (1 / efficiency**2), MIN_GAP_REDUCTION)

    def _remeshed_start(self, state: MeshState, workspace: Workspace) -> MeshState | None:
        problem = state.problem
        metric = self._affordable_metric(state)
        if metric is None:
            self._report_end("a better mesh would have too many cells")
            return None
        try:
            new = remeshed_problem(problem, metric, self._options.max_cells)
        except RemeshingError as error:
            return self.after_failure(str(error), workspace)
        solution = discretisation_of(new).adopted(discretisation_of(problem), solution_of(state))
        return state_of(new, replace(solution, residual=min(self.error, 1.0)), workspace)

    def _affordable_metric(self, state: MeshState) -> Metric | None:
        """The metric for the wanted reduction, which is made milder until the cells are few
        enough."""
        domain = state.problem.domain
        limit = min(self._options.max_cells, MAX_REMESHED_CELLS[domain.dimension])
        budget = max(MAX_CELL_GROWTH * domain.cell_count, MIN_CELL_BUDGET)
        metrics = FluxMetric(state, self.gap)
        while self._reduction < MAX_GAP_REDUCTION:
            metric = metrics.for_reduction(self._reduction)
            if metric.expected_cells(metrics.mesh) <= min(budget, CELL_LIMIT_MARGIN * limit):
                return metric
            self._reduction **= MILDER_REDUCTION_EXPONENT
        return None

    def _report_end(self, reason: str, level: int = logging.INFO) -> None:
        assert self.last_state is not None
        message = f"The last mesh is refined from here on, and not remeshed: {reason}."
        log_once(self.last_state.problem.comm, message, level)


def _sources_of(problem: Problem) -> list[object]:
    """The sources of a problem, which may stand in a single load."""
    return [*problem.sources, *(source for load in problem.loads for source in load.sources)]
