"""The fast half of the model: from a conductance to its pressure, flux and rate of change."""

from typing import NamedTuple

import numpy as np

from physarum_fem.arrays import FloatArray, magnitude
from physarum_fem.law import Law
from physarum_fem.parallel import largest
from physarum_fem.solvers.linear import LinearSolver, Method, Workspace
from physarum_fem.solvers.system import Flow, System

# The pressure equation sees at least this share of the largest conductance. Much less, and
# rounding would swamp the coupling between networks that only dead elements join.
FLOOR = 1e-12
# Below this share of the largest flux, what passes a dead element is the floor's doing.
FLOOR_FLUX = 1e-8
# Differences of pressure below this share of the largest pressure are rounding. They must not
# feed a dead end: at mu = 0.2, a flux of 1e-15 would keep a conductance of 1e-3.
PRESSURE_NOISE = 4e-15
# Rounding adds up along a long dead end. Below this mu that matters, and a second solve removes it.
REFINE_BELOW = 0.5


class Hydraulics(NamedTuple):
    """A pressure, its gradient, the magnitude of the flux, and the load that drives them."""

    pressure: FloatArray
    gradient: FloatArray
    speed: FloatArray
    load: FloatArray


class PressureSolver:
    """Solves -div(D grad p) = S for one conductance after another. All methods are collective."""

    def __init__(
        self, system: System, workspace: Workspace, tolerance: float, method: Method | None = None
    ) -> None:
        self.system, self.tolerance = system, tolerance
        self._linear = LinearSolver(system.medium, system.fixed, workspace, method)
        self._lift = system.medium.gradient(system.values)
        self._guess: FloatArray | None = None
        # Where nothing sustains a flow, the decay is measured against the start.
        self._least_turnover = 0.0
        if not system.has_sources():
            self._least_turnover = system.medium.integral(system.law.delta * system.initial)

    @property
    def is_iterative(self) -> bool:
        """Whether solves may stop at the tolerance, short of rounding."""
        return self._linear.is_iterative

    def solve(self, conductance: FloatArray, time: float = 0.0) -> Hydraulics:
        """The pressure and flux of this conductance."""
        system, medium, comm = self.system, self.system.medium, self.system.medium.comm
        floor = max(FLOOR * largest(comm, conductance), np.finfo(float).tiny ** 0.5)
        floored = np.maximum(conductance, floor)
        load = system.load(time)
        self._linear.assemble(floored)
        lifted = load + medium.outflow(floored * self._lift)
        self._guess = self._linear.solve(lifted, self._guess, self.tolerance)
        pressure = self._guess + system.values
        gradient = medium.gradient(pressure)
        if system.law.mu < REFINE_BELOW and not self.is_iterative:
            pressure += self._linear.solve(load + medium.outflow(floored * gradient))
            gradient = medium.gradient(pressure)
        slope = magnitude(gradient)
        if system.law.mu < 1:
            slope *= slope > PRESSURE_NOISE * largest(comm, np.abs(pressure)) * medium.steepest
        speed = floored * slope
        speed = np.where(speed > FLOOR_FLUX * largest(comm, speed), speed, conductance * slope)
        return Hydraulics(pressure, gradient, speed, load)

    def flow(self, conductance: FloatArray, solved: Hydraulics, law: Law) -> Flow:
        """The flow, with the residual |dD/dt| / |delta D| in the L1 norm."""
        system, medium = self.system, self.system.medium
        slope = magnitude(solved.gradient)
        power = medium.integral(solved.speed * slope)
        decay = law.decay(conductance)
        loss = decay * conductance
        change = medium.integral(np.abs(law.growth(conductance, solved.speed, decay) - loss))
        maintenance = law.maintenance(conductance)
        return Flow(
            conductance=conductance,
            pressure=solved.pressure,
            flux=solved.gradient * (-solved.speed / np.where(slope > 0, slope, 1.0)),
            power=power,
            free_energy=system.free_energy(maintenance, power, solved.load, solved.pressure),
            total_conductance=medium.integral(conductance),
            residual=change / (max(medium.integral(loss), self._least_turnover) or 1.0),
        )
