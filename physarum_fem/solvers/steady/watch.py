"""Telling when the dynamics will never come to rest, and why."""

import math
from typing import Any

import numpy as np

from physarum_fem.errors import NoSteadyStateError, StalledError
from physarum_fem.solvers.audit import TOO_WIDE, lost_flow
from physarum_fem.solvers.integrator import UNBOUNDED, UNBOUNDED_GROWTH
from physarum_fem.solvers.pressure import STEEP
from physarum_fem.solvers.system import Flow, System

# Fixed pressures that multiply the conductance by this will not stop.
RUNAWAY = 1e10
# A run has stalled after so many steps that gained nothing, where a step gains if it brings the
# residual or the free energy to a new low, by these shares of the residual and of the power.
PATIENCE, RESIDUAL_GAIN, ENERGY_GAIN = 60, 1e-2, 1e-10
# Without a free energy, it also gains while D moves this share of its whole way in one direction,
# or waits for its law to change.
DIRECTED = 0.2
# If more of the flow than this is lost, that explains a stall.
ROUNDING = 1e-9
# A residual or a movement above this is the law's doing, and not rounding's.
REAL = 1e-6

TOO_TIGHT = ", which is all that rounding allows. Loosen the tolerance."
RESTLESS = ": under this growth the conductance goes to and fro. Give an end time, to watch it."


class Watch:
    """Takes the steps of one run, and raises a `ConvergenceError` once they are in vain."""

    def __init__(self, system: System[Any], patience: int = PATIENCE) -> None:
        self._system, self._patience, self._idle = system, patience, 0
        self._anchor = self._last = system.initial
        self._way = 0.0
        self._ceiling = self._residual = self._energy = math.inf

    def check(self, flow: Flow) -> None:
        """Judge the next step. Collective."""
        system = self._system
        if self._ceiling == math.inf:
            # The residual tells by what factor the sources alone would have it grow.
            self._ceiling = RUNAWAY * flow.total_conductance * max(flow.residual, 1.0)
        if (
            system.driven
            and not system.law.traits.bounded
            and flow.total_conductance > self._ceiling
        ):
            raise NoSteadyStateError(
                f"there is no steady state: {UNBOUNDED}. Lower their difference, raise "
                "delta, or give an end time."
            )
        self._idle += 1
        if system.law.traits.arbitrary:
            self._check_arbitrary(flow)
        if flow.residual < (1 - RESIDUAL_GAIN) * self._residual:
            self._residual, self._idle = flow.residual, 0
        if flow.free_energy < self._energy - ENERGY_GAIN * flow.power:
            self._energy, self._idle = flow.free_energy, 0
        if self._idle > self._patience:
            is_steep = system.law.traits.steepness > STEEP
            cause = TOO_WIDE if is_steep and lost_flow(system, flow) > ROUNDING else TOO_TIGHT
            if system.law.traits.arbitrary and self._residual > REAL:
                cause = RESTLESS
            raise StalledError(f"the solver stalled at a residual of {self._residual:.2g}{cause}")

    def _check_arbitrary(self, flow: Flow) -> None:
        integral, conductance = self._system.medium.integral, flow.conductance
        if flow.total_conductance > self._ceiling and flow.residual > REAL:
            raise NoSteadyStateError(f"there is no steady state: {UNBOUNDED_GROWTH}.")
        if flow.total_conductance < self._ceiling / RUNAWAY**4 and flow.residual > REAL:
            raise NoSteadyStateError(
                "there is no steady state: the growth cannot keep up with the decay, so the tubes "
                "die out although they carry flow."
            )
        self._way += integral(np.abs(conductance - self._last))
        if self._idle > self._patience:
            moved = integral(np.abs(conductance - self._anchor))
            is_still = self._way <= REAL * flow.total_conductance
            if self._system.law.traits.varies if is_still else moved > DIRECTED * self._way:
                self._idle = 1
        if self._idle == 1:
            self._anchor, self._way = conductance, 0.0
        self._last = conductance
