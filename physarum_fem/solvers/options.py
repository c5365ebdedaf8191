"""The options of one solve, and their defaults. Nothing here is collective."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from physarum_fem.base import limits
from physarum_fem.errors import InputError, not_negative, positive
from physarum_fem.solvers.linear.workspace import Method, Workspace

# The default tolerance on the residual of a steady solve. A round value. For mu <= 1 it gives about
# six digits of the power and three digits of the conductance.
STEADY_TOLERANCE = 1e-6
# The default tolerance on the relative error of one time step. A round value. The number of steps
# grows as the tolerance falls.
STEP_TOLERANCE = 1e-4
# The default step tolerance of a steady solve that returns no states on the way. It is loose,
# because the steps need only stay in the right basin of attraction.
PSEUDO_TRANSIENT_STEP_TOLERANCE = 2e-2
# The default step tolerance of such a solve under a law without a free energy. It is tight, because
# only the dynamics can then decide between several steady states.
GENERAL_LAW_STEP_TOLERANCE = 3e-4
# The default limit on the number of cells in an adaptive solve. A round value, which bounds the
# time and the memory that an unreachable accuracy can take.
MAX_CELLS = 1_000_000
# By default, each level of an adaptive solve has a tolerance of this fraction of the accuracy. A
# round value, for which the algebraic error is small beside the discretisation error.
SOLVER_TOLERANCE_FRACTION = 0.1
# A multiple of `every` counts as the end time if it is within this fraction of `every` of it. A
# round value, which keeps rounding from giving two states at almost the same time.
END_TIME_TOLERANCE = 1e-9


def default_tolerance(accuracy: float | None) -> float:
    """The default tolerance of a steady solve, which is adaptive if it has an accuracy to reach."""
    return STEADY_TOLERANCE if accuracy is None else SOLVER_TOLERANCE_FRACTION * accuracy


@dataclass(frozen=True, kw_only=True)
class Options:
    """The validated arguments of `steady_state`, `evolve` and `adapt`, which document them."""

    tolerance: float
    until: float | None = None
    every: float | None = None
    times: Sequence[float] | None = None
    step_tolerance: float | None = None
    max_step: float | None = None
    max_iterations: int | None = None
    accuracy: float | None = None
    resolution: float | None = None
    remesh: bool = True
    max_cells: int = MAX_CELLS
    modes: int | None = None
    linear_solver: Method | None = None
    petsc_options: Mapping[str, object] | None = None
    checks_stability: bool = True

    def __post_init__(self) -> None:
        positive("tolerance", self.tolerance)
        for name in ("until", "every", "step_tolerance", "max_step", "accuracy", "resolution"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))
        if self.max_iterations is not None:
            not_negative("max_iterations", self.max_iterations)
        if self.every is not None and self.times is not None:
            raise InputError("give `every` or `times`, not both.")

    @property
    def adapts(self) -> bool:
        """Whether the solve refines the mesh."""
        return bool(self.accuracy or self.resolution)

    @property
    def end(self) -> float:
        """The end time, which is infinite for a steady solve."""
        return math.inf if self.until is None else float(self.until)

    @property
    def longest_step(self) -> float:
        """The upper limit on a time step, which may be infinite."""
        return math.inf if self.max_step is None else float(self.max_step)

    def steady_step_tolerance(self, *, follows_dynamics: bool) -> float:
        """The tolerance on the error of a time step in a steady solve.

        Args:
            follows_dynamics: whether the steps must follow the true dynamics closely, because the
                law has no free energy.
        """
        if self.step_tolerance is not None:
            return self.step_tolerance
        if self.every is not None:
            return STEP_TOLERANCE
        return GENERAL_LAW_STEP_TOLERANCE if follows_dynamics else PSEUDO_TRANSIENT_STEP_TOLERANCE

    def workspace(self) -> Workspace:
        """A new workspace with the user's choices for the linear solves."""
        return Workspace(self.linear_solver, self.petsc_options or {})

    def requested_times(self, begin: float) -> list[float]:
        """The times from `begin` to the end time at which the user wants a state, in order."""
        end = self.end
        every = self.every
        if end < begin:
            raise InputError(f"until = {end:g} lies before the start, at t = {begin:g}.")
        if every is not None:
            limits.STATES.check(f"every = {every:g}", (end - begin) / every)
            cutoff = end - END_TIME_TOLERANCE * every
            earlier = itertools.takewhile(lambda time: time < cutoff, regular_times(every, begin))
            return [*earlier, end]
        times = sorted({float(time) for time in self.times or ()})
        if not all(begin <= time <= end for time in times):
            raise InputError(f"times must lie between {begin:g} and until = {end:g}.")
        return times


def regular_times(every: float, begin: float) -> Iterator[float]:
    """The endless sequence of the multiples of `every` that are not less than `begin`."""
    # Rounding to 15 digits makes the third multiple of 0.1 the 0.3 that the user expects.
    times = (float(f"{count * every:.15g}") for count in itertools.count(int(begin / every)))
    return (time for time in times if time >= begin)
