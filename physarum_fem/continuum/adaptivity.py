"""`adapt`, which finds the steady state on adaptive meshes. Everything here is collective.

`physarum_fem.continuum.levels` has the loop over the meshes. This module chooses its goal:

==============================  ===========================================================
Goal                            Module
==============================  ===========================================================
A `resolution` of the tubes     `resolution`, by nested refinement
An `accuracy` of the power      `remeshing`, by anisotropic remeshing, wherever that is
                                possible and quicker
                                `accuracy`, by nested refinement, elsewhere and after
                                remeshing has failed
==============================  ===========================================================
"""

import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from physarum_fem.base import limits
from physarum_fem.continuum.accuracy import AccuracyGoal
from physarum_fem.continuum.error_bounds import require_estimator
from physarum_fem.continuum.fixed_pressures import warn_of_divided_facets
from physarum_fem.continuum.levels import AdaptiveStep, Level, Resumption, adaptive_loop
from physarum_fem.continuum.problem import MeshState, Problem
from physarum_fem.continuum.remeshing import reason_against_remeshing, remeshing_loop
from physarum_fem.continuum.resolution import ResolutionGoal
from physarum_fem.continuum.root_copy import steps_on_root
from physarum_fem.errors import InputError, log_once, positive
from physarum_fem.inputs.validation import validated
from physarum_fem.solvers.bounds import Bounds
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.options import MAX_CELLS, Options, default_tolerance
from physarum_fem.state import discretisation_of

__all__ = ["AdaptiveResult", "Level", "Resumption", "adapt", "adaptive_states"]

# Shortest paths in 2D reached this accuracy in trials, and stalled at a tenth of it or less.
MIN_RELIABLE_ACCURACY = 1e-7


@dataclass(frozen=True)
class AdaptiveResult:
    """The result of `adapt`.

    Attributes:
        state: the steady state on the last mesh. That mesh is `state.problem.domain`.
        levels: a `Level` for each solve, from the first mesh to the last.

    Example:
        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=0.25)
        >>> ends = [pf.PointSource((0.1, 0.1), 1.0), pf.PointSource((0.9, 0.7), -1.0)]
        >>> result = pf.adapt(pf.Problem(square, ends), accuracy=0.1)
        >>> result.state.status
        'converged'
        >>> result.state.problem.domain.cell_count == result.levels[-1].cells
        True
    """

    state: MeshState
    levels: list[Level]

    @property
    def bounds(self) -> Bounds | None:
        """The bounds of the last level, or None if it has no guaranteed bounds."""
        return self.levels[-1].bounds


@validated()
def adapt(
    problem: Problem,
    accuracy: float | None = None,
    *,
    resolution: float | None = None,
    remesh: bool = True,
    max_cells: int = MAX_CELLS,
    tolerance: float | None = None,
    modes: int | None = None,
    monitor: Callable[[Level], object] | None = None,
) -> AdaptiveResult:
    """Find the steady state on an adaptive mesh. Collective.

    Give exactly one of `accuracy` and `resolution`. For an accuracy, the estimator is the duality
    gap of `power_bounds`. Each level has a new mesh of the same domain, whose cells are long along
    the flux and thin across it. Where that is not possible or not quicker, the cells are refined
    instead. For a resolution, the coarse cells in and beside the tubes are refined.

    Args:
        problem: the problem on its first, coarse mesh.
        accuracy: for mu <= 1, the relative error to which the power must be guaranteed.
        resolution: for tubes with a width, the number of cells that must span the width where the
            tubes lie. It must be 2 or more.
        remesh: whether an accuracy may be reached by remeshing. If not, each mesh is a refinement
            of the mesh before.
        max_cells: the largest number of cells that a mesh may have.
        tolerance: the tolerance of the solves on each level. With an accuracy, the default is a
            tenth of the accuracy.
        modes: as for `steady_state`.
        monitor: a function that is called with each `Level` once it is complete.

    Returns:
        The steady state on the last mesh, and a record of each level.

    Raises:
        InputError: no bounds can be guaranteed for the problem, or it has no width to resolve.
        ConvergenceError: the next mesh would have more than `max_cells` cells. The error's `state`
            is the state on the last mesh.

    Example:
        At mu = 1 the exact power of a unit flow is the distance that it travels, which here is 1.

        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=0.25)
        >>> ends = [pf.PointSource((0.1, 0.1), 1.0), pf.PointSource((0.9, 0.7), -1.0)]
        >>> lower, upper = pf.adapt(pf.Problem(square, ends), accuracy=0.1).bounds
        >>> lower <= 1 <= upper <= 1.1 * lower
        True
    """
    if (accuracy is None) == (resolution is None):
        raise InputError("give exactly one of accuracy and resolution.")
    if tolerance is None:
        tolerance = default_tolerance(None if accuracy is None else positive("accuracy", accuracy))
    options = Options(
        tolerance=tolerance,
        accuracy=accuracy,
        resolution=resolution,
        remesh=remesh,
        max_cells=max_cells,
        modes=modes,
    )
    levels: list[Level] = []
    for state, level in adaptive_states(problem, options, options.workspace()):
        if level is not None:
            levels.append(level)
            result = AdaptiveResult(state, levels)
            if monitor is not None:
                monitor(level)
    return result


def adaptive_states(
    problem: Problem,
    options: Options,
    workspace: Workspace,
    start: MeshState | None = None,
    resumption: Resumption | None = None,
) -> Iterator[AdaptiveStep]:
    """Every iterate on every mesh. The last iterate on a mesh comes with its level.

    The call itself only checks the request. The solves take place as the result is iterated. If
    `start` completed a level, it comes first with that level, and is not solved again.
    """
    limits.CELLS.check("max_cells", positive("max_cells", options.max_cells), problem.comm.size)
    resumption = resumption or Resumption()
    if not options.accuracy:
        goal = ResolutionGoal(problem, options)
        return adaptive_loop(goal, problem, options, workspace, start, resumption)
    require_estimator(problem)
    warn_of_divided_facets(discretisation_of(problem).space, problem.pressures)
    _warn_if_out_of_reach(problem, options.accuracy, options.tolerance)
    return _steps_to_accuracy(problem, options, workspace, start, resumption)


def _warn_if_out_of_reach(problem: Problem, accuracy: float, tolerance: float) -> None:
    if accuracy < MIN_RELIABLE_ACCURACY:
        cause = f"rounding errors may stop the bounds at about {MIN_RELIABLE_ACCURACY:g}"
    elif tolerance > accuracy:
        cause = f"each level is solved only to the tolerance {tolerance:g}"
    else:
        return
    log_once(problem.comm, f"The accuracy {accuracy:g} may not be reached, because {cause}.")


def _steps_to_accuracy(
    problem: Problem,
    options: Options,
    workspace: Workspace,
    start: MeshState | None,
    resumption: Resumption,
) -> Iterator[AdaptiveStep]:
    """Remesh for as long as that works, and then refine if the accuracy is still not reached."""
    reason = reason_against_remeshing(problem, options)
    if reason is None:
        loop = partial(remeshing_loop, options=options, workspace=workspace, resumption=resumption)
        for state, level in steps_on_root(loop, problem, start, workspace):
            yield state, level
            if level is not None:
                start = state
                resumption = Resumption(level)
        assert start is not None
        if start.status == "converged":
            return
        problem = start.problem
    elif options.remesh:
        log_once(problem.comm, f"The mesh is refined, and not remeshed: {reason}.", logging.INFO)

    goal = AccuracyGoal(problem, options, resumption.bounds)
    steps = adaptive_loop(goal, problem, options, workspace, start, resumption)
    if reason is None:
        # The first step repeats the last level. It is news only if it reaches the accuracy.
        steps = itertools.dropwhile(lambda step: step[1] is resumption.level, steps)
    yield from steps
