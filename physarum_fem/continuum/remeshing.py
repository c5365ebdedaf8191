"""An `accuracy` of the power by anisotropic remeshing.

Each level has a new mesh of the same domain, which MMG fits to the metric of
`physarum_fem.continuum.flux_metric`. The error is that of `physarum_fem.continuum.accuracy`.

If MMG fails, or the solver fails on its mesh, the last level is remeshed again with a milder
metric. The loop ends short of the accuracy after a few such failures, or if the error stops
falling. The caller then refines the mesh of the last level.

`reason_against_remeshing` is collective. Everything else runs on one rank.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from physarum_fem.base import geometry
from physarum_fem.base.arrays import IntArray
from physarum_fem.continuum.accuracy import AccuracyGoal
from physarum_fem.continuum.coefficients import is_tied_to_mesh
from physarum_fem.continuum.error_bounds import reason_for_sampling
from physarum_fem.continuum.flux_metric import FluxMetric, MetricData
from physarum_fem.continuum.levels import AdaptiveStep, Resumption, adaptive_loop
from physarum_fem.continuum.problem import MeshState, Problem
from physarum_fem.continuum.sources import DensitySource
from physarum_fem.continuum.transfer import problem_on_same_shape
from physarum_fem.errors import FINAL_ERRORS, ConvergenceError, log_once
from physarum_fem.inputs.rasters.images import ImageField
from physarum_fem.machine.signals import asked_to_stop
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.remeshing.insertion import ZERO_COORDINATE, PointsInCells
from physarum_fem.meshing.remeshing.metric import Metric
from physarum_fem.meshing.remeshing.mmg import RemeshingError, start_remesher
from physarum_fem.meshing.remeshing.remesh import remeshed
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh, domain_of, row_numbers, whole_mesh_of
from physarum_fem.solvers.bounds import Bounds
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.options import Options
from physarum_fem.solvers.stagnation import Stagnation
from physarum_fem.state import discretisation_of, solution_of, state_of

# The most cells that one rank remeshes and solves, by dimension. They are round values, at which a
# level takes about a minute. Larger meshes are refined on all ranks.
MAX_REMESHED_CELLS = {2: 1_000_000, 3: 200_000}
MIN_GAP_REDUCTION = 0.05
MIN_MODEL_EFFICIENCY = 0.4
ACCURACY_MARGIN = 0.6
MAX_CELL_GROWTH = 4
MIN_CELL_BUDGET = 3000
CELL_BUDGET_MARGIN = 0.8
MAX_REMESHING_FAILURES = 3
MAX_STAGNANT_LEVELS = 5


def reason_against_remeshing(problem: Problem, options: Options) -> str | None:
    """Why the mesh should be refined and not remeshed, or None if it can be remeshed."""
    domain = problem.domain
    data = [problem.delta, problem.anisotropy, problem.direction]
    data += [source.density for source in problem.sources if isinstance(source, DensitySource)]
    conditions = [each for pressure in problem.pressures for each in (pressure.value, pressure.where)]
    reasons = {
        "remesh is false": not options.remesh,
        "it has one dimension": domain.dimension == 1,
        "it is too large for one rank": domain.cell_count
        > MAX_REMESHED_CELLS.get(domain.dimension, 0),
        "it is periodic in 3D": bool(problem.periodic) and domain.dimension == 3,
        "multigrid does not suit stretched cells": options.linear_solver == "multigrid",
        "an array, a Function or UFL belongs to its cells": is_tied_to_mesh(
            (*data, *conditions, problem.initial)
        ),
        "a picture is constant on its cells": any(isinstance(each, ImageField) for each in data) and not reason_for_sampling(discretisation_of(problem)),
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
    known = None if resumption.level is None else resumption.level.bounds
    goal = RemeshingGoal(problem, options, known)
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
        self._level_failures = 0
        self._stagnation = Stagnation(MAX_STAGNANT_LEVELS, factor=0.5)

    def next_start(self, state: MeshState, workspace: Workspace) -> MeshState | None:
        """The state on a new mesh, or None if remeshing should end."""
        self.last_state = state
        self._level_failures = 0
        self._stagnation.record(self.error)
        if self._stagnation.has_stalled:
            message = "Remeshing has stopped reducing the error, so the last mesh is refined."
            log_once(state.problem.comm, message, logging.INFO)
            return None
        return self._remeshed_start(state, workspace)

    def after_failure(self, reason: str, workspace: Workspace) -> MeshState | None:
        """The last state on another new mesh, or None after too many failures."""
        assert self.last_state is not None
        comm = self.last_state.problem.comm
        self._level_failures += 1
        if self._level_failures >= MAX_REMESHING_FAILURES:
            log_once(comm, f"Remeshing failed, so the last mesh is refined instead: {reason}.")
            return None
        log_once(comm, f"Remeshing is tried again with larger cells: {reason}.", logging.INFO)
        return self._remeshed_start(self.last_state, workspace)

    def _remeshed_start(self, state: MeshState, workspace: Workspace) -> MeshState | None:
        problem = state.problem
        mesh = whole_mesh_of(problem.domain)
        metric = self._affordable_metric(mesh, state)
        if metric is None:
            return None
        try:
            domain = _remeshed_domain(problem, mesh, metric)
        except RemeshingError as error:
            return self.after_failure(str(error), workspace)
        if domain.cell_count > self._options.max_cells:
            return None
        new = problem_on_same_shape(problem, domain)
        solution = discretisation_of(new).adopted(discretisation_of(problem), solution_of(state))
        return state_of(new, replace(solution, residual=min(self.error, 1.0)), workspace)

    def _affordable_metric(self, mesh: WholeMesh, state: MeshState) -> Metric | None:
        """The metric for the wanted reduction of the gap, or a milder one if that is too large."""
        metrics = FluxMetric(mesh, self._metric_data(state))
        limit = min(self._options.max_cells, MAX_REMESHED_CELLS[mesh.dimension])
        budget = max(MAX_CELL_GROWTH * len(mesh.cells), MIN_CELL_BUDGET)
        budget = min(budget, CELL_BUDGET_MARGIN * limit)
        efficiency = 1.0
        if self._reduction < 1:
            efficiency = math.log(self.error / self._previous_error) / math.log(self._reduction)
        efficiency = min(max(efficiency, MIN_MODEL_EFFICIENCY), 1.0)
        needed = ACCURACY_MARGIN * self._accuracy / self.error
        reduction = max(needed ** (1 / efficiency**2), MIN_GAP_REDUCTION)
        reduction **= 0.7**self._level_failures
        while reduction < 0.9:
            metric = metrics.for_reduction(reduction)
            if metric.expected_cells(mesh) <= budget:
                self._reduction = reduction
                return metric
            reduction **= 0.8
        return None

    def _metric_data(self, state: MeshState) -> MetricData:
        discretisation = discretisation_of(state.problem)
        location = discretisation.source_term.points.location
        at_dirac = location.coordinates > 1 - ZERO_COORDINATE
        assert state.problem.mu is not None
        return MetricData(
            state.problem.mu,
            discretisation.delta.means,
            discretisation.space.to_space(solution_of(state).flux),
            self.gap,
            location.nearest,
            np.unique(state.problem.domain.vertices[location.cells][at_dirac]),
        )


def _remeshed_domain(problem: Problem, mesh: WholeMesh, metric: Metric) -> Domain:
    """A mesh that fits the metric, has vertices at the Dirac sources, and follows all jumps."""
    discretisation = discretisation_of(problem)
    space = discretisation.space
    points = discretisation.source_term.points
    location = points.location
    is_periodic = np.zeros(mesh.cells.shape, dtype=bool)
    if space.periods is not None:
        is_periodic = space.periods.is_on_periodic_face.T
        image_numbers, _ = space.points
        metric = metric.shared(image_numbers)
    rows = ~np.isin(location.points, points.on_facets(is_periodic.T))
    diracs = PointsInCells(location.points[rows], location.cells[rows], location.coordinates[rows])
    new = remeshed(mesh, metric, diracs, _cell_classes(problem), is_periodic)
    halvings = math.log2(np.ptp(new.points, axis=0).max() / geometry.diameters(new.corners).min())
    refinements = max(problem.domain.refinements + 1, math.ceil(halvings))
    return domain_of(problem.comm, new, replace(problem.domain, refinements=refinements))


def _cell_classes(problem: Problem) -> IntArray:
    """A number for each cell, which differs between regions and across each jump of the data."""
    discretisation = discretisation_of(problem)
    anisotropy = discretisation.space.anisotropy
    data = [discretisation.delta, *(each.values(0.0) for each in discretisation.source_term.distributed if isinstance(each.source, DensitySource))]
    if anisotropy is not None:
        data += anisotropy.cell_means
    columns = [row_numbers(values.means[:, None]) for values in data if values.exact]
    return row_numbers(np.column_stack([problem.domain.cell_labels, *columns]))
