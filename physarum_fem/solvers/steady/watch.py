"""Telling when the dynamics will never come to rest, and why."""

import math
from typing import Any

import numpy as np

from physarum_fem.arrays import magnitude
from physarum_fem.errors import ConvergenceError, NoSteadyStateError
from physarum_fem.parallel import largest, smallest, total
from physarum_fem.solvers.integrator import UNBOUNDED
from physarum_fem.solvers.pressure import FLOOR_FLUX
from physarum_fem.solvers.system import Flow, System

# Fixed pressures that multiply the conductance by this will not stop.
RUNAWAY = 1e10
# A run has stalled after so many steps that gained nothing, where a step gains if it brings the
# residual or the free energy to a new low, by these shares of the residual and of the power.
PATIENCE, RESIDUAL_GAIN, ENERGY_GAIN = 60, 1e-2, 1e-10
# Rounding is to blame if the tubes that carry flow differ by more than this.
WIDEST_RANGE = 1e9
# Such a state counts as steady only if it loses less than this share of the flow.
MOST_LOST = 1e-5


class Watch:
    """Takes the steps of one run, and raises a `ConvergenceError` once they are in vain."""

    def __init__(self, system: System[Any]) -> None:
        self._system, self._idle = system, 0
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
        if flow.residual < (1 - RESIDUAL_GAIN) * self._residual:
            self._residual, self._idle = flow.residual, 0
        if flow.free_energy < self._energy - ENERGY_GAIN * flow.power:
            self._energy, self._idle = flow.free_energy, 0
        if flow.status == "converged":
            self._require_conservative(flow)
        elif self._idle > PATIENCE:
            stalled = f"the solver stalled at a residual of {self._residual:.2g}"
            otherwise = ", which is all that rounding allows. Loosen the tolerance."
            raise ConvergenceError(stalled + (self._too_wide(flow) or otherwise))

    def _require_conservative(self, flow: Flow) -> None:
        system, comm = self._system, self._system.medium.comm
        if cause := self._too_wide(flow):
            outflow = system.medium.outflow(flow.flux)
            lost = total(comm, np.abs(system.load(0.0) - outflow)[~system.given])
            if (share := lost / total(comm, np.abs(outflow))) > MOST_LOST:
                raise ConvergenceError(f"the flux misses Kirchhoff's law by {share:.1g}{cause}")

    def _too_wide(self, flow: Flow) -> str | None:
        comm, speed = self._system.medium.comm, magnitude(flow.flux)
        live = flow.conductance[speed > FLOOR_FLUX * largest(comm, speed)]
        if not (spread := largest(comm, live) / smallest(comm, live)) > WIDEST_RANGE:
            return None
        return (
            f", because the tubes that carry flow differ in conductance by a factor of {spread:.0e}"
            ", which rounding cannot resolve. Lower mu, or drop the weakest sources."
        )
