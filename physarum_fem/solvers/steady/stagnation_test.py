"""The test that ends an iteration which will not reach a steady state, and names the reason.

=======================================================  =====================
Observation                                              Error
=======================================================  =====================
The total conductance has grown by a huge factor         `NoSteadyStateError`
Under a general law, it has decayed by a huge factor     `NoSteadyStateError`
Under a concave cost, the live tubes differ too widely   `StalledError`
Neither the residual nor the free energy is falling      `StalledError`
=======================================================  =====================

A general law has no free energy. Instead, it counts as progress if D moves in a steady direction,
or if D stands still while the law depends on time.
"""

import math

import numpy as np

from physarum_fem.discrete.classification import has_concave_cost, has_general_law
from physarum_fem.discrete.solution import Solution
from physarum_fem.discrete.system import System
from physarum_fem.errors import NoSteadyStateError, StalledError
from physarum_fem.model.law import DiscreteLaw
from physarum_fem.solvers.diagnosis import (
    UNBOUNDED_BY_GROWTH_CAUSE,
    UNBOUNDED_BY_PRESSURES_CAUSE,
    live_conductance_range,
    stall_error,
)
from physarum_fem.solvers.stagnation import Stagnation

# The constants of this module are round values. Stricter ones would end solves that can converge,
# and looser ones would only delay the error.
#
# A total conductance that has grown by this factor is taken to be unbounded. One that has fallen by
# the cube of this factor is taken to vanish.
UNBOUNDED_GROWTH_FACTOR = 1e10
# A conductance that still changes at this time has no limit, although it may change very slowly.
MAX_STEADY_TIME = 1e100
# By default, a solve has stalled after this number of steps without progress.
MAX_STAGNANT_STEPS = 60
# It is progress if the residual rises by this factor, as it does on the way from a saddle point.
SADDLE_ESCAPE_FACTOR = 1.5
# D moves in a steady direction if its net change is more than this fraction of its path length.
MIN_NET_CHANGE_FRACTION = 0.2
# A residual or a relative change of D above this value is due to the law, and not to rounding.
MIN_SIGNIFICANT_CHANGE = 1e-6
# If the conductances of the live tubes span this factor, any progress is rounding noise. The range
# is tested once in the given number of steps.
UNSOLVABLE_CONDUCTANCE_RANGE = 1e33
RANGE_TEST_INTERVAL = 100

OSCILLATION_CAUSE = (
    ": under this growth the conductance moves to and fro. Give an end time to see its dynamics."
)


class StagnationTest:
    """The test for the iterates of one solve. All methods are collective.

    Args:
        max_stagnant_steps: the number of steps that may pass without progress.
    """

    def __init__(
        self, system: System[DiscreteLaw], max_stagnant_steps: int = MAX_STAGNANT_STEPS
    ) -> None:
        self._system = system
        self._stagnation = Stagnation(max_stagnant_steps, rise=SADDLE_ESCAPE_FACTOR)
        self._steps = 0
        self._total_limit = math.inf
        self._max_total = 0.0
        self._last_conductance = system.initial
        # The conductance at the last progress, and the L1 length of its path since then.
        self._reference_conductance = system.initial
        self._path_length = 0.0

    def check(self, solution: Solution) -> None:
        """Record the next iterate, and raise a `ConvergenceError` if the solve cannot converge."""
        system = self._system
        self._raise_if_pressures_drive_blow_up(solution)
        stagnation = self._stagnation
        stagnation.record(solution.residual)
        stagnation.record_energy(solution.free_energy, solution.power)
        if has_general_law(system):
            self._raise_if_growth_is_unbalanced(solution)
            self._record_path(solution)
        self._steps += 1
        if self._steps % RANGE_TEST_INTERVAL == 0 and self._has_unsolvable_range(solution):
            raise stall_error(system, solution, stagnation.min_residual, is_refined=True)
        if not stagnation.has_stalled:
            return
        if has_general_law(system) and stagnation.min_residual > MIN_SIGNIFICANT_CHANGE:
            residual = stagnation.min_residual
            raise StalledError(
                f"the solver stalled at a residual of {residual:.2g}{OSCILLATION_CAUSE}"
            )
        raise stall_error(system, solution, stagnation.min_residual, is_refined=True)

    def _raise_if_pressures_drive_blow_up(self, solution: Solution) -> None:
        system = self._system
        if self._total_limit == math.inf:
            # A first residual above one is about the factor by which the sources alone raise D.
            first = system.element_data.integral(system.permeability(solution.conductance))
            self._total_limit = UNBOUNDED_GROWTH_FACTOR * first * max(solution.residual, 1.0)
        may_blow_up = system.may_drive_unbounded_flow and not system.law.traits.is_bounded
        if may_blow_up and solution.total_conductance > self._total_limit:
            decay = "delta" if system.law.traits.uses_delta else "the decay"
            raise NoSteadyStateError(
                f"there is no steady state: {UNBOUNDED_BY_PRESSURES_CAUSE}. Lower their "
                f"difference, raise {decay}, or give an end time."
            )

    def _raise_if_growth_is_unbalanced(self, solution: Solution) -> None:
        """Raise an error if a general law makes the conductance blow up or vanish."""
        if (solution.time or 0.0) > MAX_STEADY_TIME:
            raise NoSteadyStateError(
                f"there is no steady state: the conductance still changes at t = {MAX_STEADY_TIME}."
            )
        total_conductance = solution.total_conductance
        is_changing = solution.residual > MIN_SIGNIFICANT_CHANGE
        if is_changing and total_conductance > self._total_limit:
            raise NoSteadyStateError(f"there is no steady state: {UNBOUNDED_BY_GROWTH_CAUSE}.")
        self._max_total = max(self._max_total, total_conductance)
        if is_changing and total_conductance < self._max_total / UNBOUNDED_GROWTH_FACTOR**3:
            raise NoSteadyStateError(
                "there is no steady state: the growth cannot keep up with the decay, so the tubes "
                "die out although they carry flow."
            )

    def _record_path(self, solution: Solution) -> None:
        """Follow the path of D under a general law, and report the progress that it shows."""
        integral = self._system.element_data.integral
        conductance = solution.conductance
        self._path_length += integral(np.abs(conductance - self._last_conductance))
        if self._stagnation.has_stalled:
            net_change = integral(np.abs(conductance - self._reference_conductance))
            if self._path_length <= MIN_SIGNIFICANT_CHANGE * solution.total_conductance:
                # D stands still, so only a change of the law can move it.
                has_progress = self._system.law.traits.varies
            else:
                has_progress = net_change > MIN_NET_CHANGE_FRACTION * self._path_length
            if has_progress:
                self._stagnation.restart()
        if self._stagnation.stagnant_duration == 0:
            self._reference_conductance = conductance
            self._path_length = 0.0
        self._last_conductance = conductance

    def _has_unsolvable_range(self, solution: Solution) -> bool:
        if not has_concave_cost(self._system):
            return False
        conductance_range = live_conductance_range(
            self._system, solution.conductance, solution.flux_norm
        )
        return conductance_range > UNSOLVABLE_CONDUCTANCE_RANGE
