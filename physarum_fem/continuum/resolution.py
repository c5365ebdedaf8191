"""Adaptive refinement until the cells resolve the width of the tubes. Everything is collective.

On a mesh that is too coarse for the width, the tubes stay where the cells happen to favour them.
So the method is a continuation in the width. Each level takes these steps:

1. Take a width that the present mesh resolves, but no less than the problem's own width.
2. Solve for the steady state. The tolerance is loose unless this can be the last level.
3. Mark the coarse cells in the tubes, and in one layer of cells around them.

`physarum_fem.continuum.levels` runs the loop.
"""

from dataclasses import replace

import numpy as np

from physarum_fem import capabilities
from physarum_fem.base.arrays import BoolArray
from physarum_fem.base.parallel import anywhere, threshold, total
from physarum_fem.continuum.levels import LevelEstimate, refined_start, refinement_within_limit
from physarum_fem.continuum.problem import MeshState, Problem
from physarum_fem.continuum.transfer import transfer_problem
from physarum_fem.continuum.width import MIN_CELLS_ACROSS_WIDTH, TubeWidth
from physarum_fem.errors import InputError
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.options import Options
from physarum_fem.state import discretisation_of, features_of, solution_of

# The tubes are the cells of the highest power density that hold this fraction of the power. It is
# a round value. A fraction nearer to one would refine the far tails of each tube too.
TUBE_POWER_FRACTION = 0.99
# The tubes are resolved once the coarse cells hold at most this fraction of the power. It is three
# times the fraction that the marking leaves out, so the tubes may move a little on the new mesh.
MAX_UNRESOLVED_POWER_FRACTION = 0.03
# A cell may be too large by this factor, because the sizes from a mesh generator scatter. It is a
# round value. With a factor of one, a mesh that was made at the wanted size would be refined.
CELL_SIZE_MARGIN = 1.1
# The tightest tolerance on a level whose tubes will narrow or move again. It is a round value. Such
# a solution is only the start of the next level, so more digits would be wasted.
INTERMEDIATE_LEVEL_TOLERANCE = 1e-4


class ResolutionGoal:
    """A `Goal` of `options.resolution` cells across the width of each tube."""

    def __init__(self, problem: Problem, options: Options) -> None:
        capabilities.RESOLUTION.require(features_of(problem))
        assert options.resolution is not None
        if options.resolution < 2:
            raise InputError(f"resolution must be 2 or more, not {options.resolution:g}.")
        self._options = options
        self._final_width = float(problem.width or 0.0)
        self._max_cell_size = CELL_SIZE_MARGIN * (self._final_width / options.resolution)
        self._max_next_width = np.inf
        self._marked: BoolArray = np.empty(0, dtype=bool)

    def prepare_level(
        self, problem: Problem, start: MeshState | None, width: float | None
    ) -> tuple[Problem, Options]:
        """The problem and the options for this level. Only a resumed level gives its `width`."""
        discretisation = discretisation_of(problem)
        if start is None:
            weights = discretisation.space.volumes
        else:
            weights = discretisation.cell_powers(solution_of(start))
        cell_size = _tube_width_of(problem).cell_size_in_tubes(weights)
        if width is None:
            width = self._next_width(cell_size)
        # The width must fall on each level, or else the continuation might not end.
        self._max_next_width = width / CELL_SIZE_MARGIN**2

        options = self._options
        if cell_size > self._max_cell_size or width > self._final_width:
            tolerance = max(options.tolerance, INTERMEDIATE_LEVEL_TOLERANCE)
            options = replace(options, tolerance=tolerance, checks_stability=False)
        if width != problem.width:
            problem = transfer_problem(problem, width=width)
        return problem, options

    def estimate(self, state: MeshState, workspace: Workspace) -> LevelEstimate:
        """Test whether a steady state meets the goal, and mark cells if it does not."""
        problem = state.problem
        discretisation = discretisation_of(problem)
        comm = problem.comm
        power = discretisation.cell_powers(solution_of(state))
        is_coarse = _tube_width_of(problem).cell_sizes > self._max_cell_size
        if total(comm, power[is_coarse]) <= MAX_UNRESOLVED_POWER_FRACTION * total(comm, power):
            self._marked = np.zeros_like(is_coarse)
            is_accurate = state.residual <= self._options.tolerance
            return LevelEstimate(is_final=problem.width == self._final_width and is_accurate)

        density = power / discretisation.space.volumes
        power_in_tubes = TUBE_POWER_FRACTION * total(comm, power)
        in_tubes = density >= threshold(comm, density, power, power_in_tubes)
        near_tubes = discretisation.space.element_data.widened(in_tubes, 1)
        self._marked = is_coarse & near_tubes
        return LevelEstimate(is_final=False)

    def next_start(self, state: MeshState, workspace: Workspace) -> MeshState:
        """The state on a mesh whose marked cells are refined."""
        if not anywhere(state.problem.comm, self._marked):
            # The same mesh is solved again, with narrower tubes or a tighter tolerance.
            return state
        options = self._options
        shortfall = f"the tubes are not yet spanned by {options.resolution:g} cells"
        refinement = refinement_within_limit(
            state, self._marked, options.max_cells, shortfall, workspace
        )
        fine = transfer_problem(state.problem, refinement)
        return refined_start(state, refinement, fine, 1.0, workspace)

    def _next_width(self, cell_size: float) -> float:
        """The width for a mesh whose tubes lie in cells of this size."""
        width = min(MIN_CELLS_ACROSS_WIDTH * cell_size, self._max_next_width)
        if width < CELL_SIZE_MARGIN * self._final_width or cell_size < self._max_cell_size:
            return self._final_width
        return width


def _tube_width_of(problem: Problem) -> TubeWidth:
    tube_width = discretisation_of(problem).width
    assert tube_width is not None
    return tube_width
