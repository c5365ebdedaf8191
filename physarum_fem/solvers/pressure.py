"""The fast half of the model: from a conductance to its pressure, flux and rate of change."""

from typing import Any

import numpy as np

from physarum_fem.arrays import FloatArray, magnitude
from physarum_fem.model.law import Hydraulics
from physarum_fem.parallel import largest, total
from physarum_fem.solvers.linear.solver import LinearSolver, Method, Workspace
from physarum_fem.solvers.system import Flow, System

# The pressure equation sees at least this share of the largest conductance. Much less, and
# rounding would swamp the coupling between networks that only dead elements join.
FLOOR = 1e-12
# Below this share of the largest flux, what passes a dead element is the floor's doing.
FLOOR_FLUX = 1e-8
# Under a steeper law than this, tubes too weak to show in D still show in the power, so the square
# of its relative drift counts in the residual too.
STEEP = 1.5
# Differences of pressure below this share of the largest pressure are rounding. They must not
# feed a dead end: at mu = 0.2, a flux of 1e-15 would keep a conductance of 1e-3.
PRESSURE_NOISE = 4e-15


class PressureSolver:
    """Solves -div(D grad p) = S for one conductance after another. All methods are collective."""

    def __init__(
        self,
        system: System[Any],
        workspace: Workspace,
        tolerance: float,
        method: Method | None = None,
    ) -> None:
        self.system, self.tolerance = system, tolerance
        self._linear = LinearSolver(system.medium, system.fixed, workspace, method)
        self._lift = system.medium.gradient(system.values)
        # The weakest flux that counts must be able to keep its tube above the floor. Multigrid
        # could not follow so wide a range.
        weakest = FLOOR_FLUX**system.law.traits.steepness
        self._floor = min(FLOOR, weakest) if self._linear.factorises else FLOOR
        self._guess: FloatArray | None = None
        # Where nothing sustains a flow, the decay is measured against the start.
        self._least_turnover = 0.0
        if not system.has_sources():
            self._least_turnover = system.medium.integral(system.law.delta * system.initial)

    @property
    def is_iterative(self) -> bool:
        """Whether solves may stop at the tolerance, short of rounding."""
        return self._linear.is_iterative

    def solve(self, tissue: FloatArray, time: float = 0.0) -> Hydraulics:
        """The pressure and flux through this tissue."""
        system, medium, comm = self.system, self.system.medium, self.system.medium.comm
        conductance = system.law.conductance(tissue)
        floor = max(self._floor * largest(comm, conductance), np.finfo(float).tiny ** 0.5)
        floored = np.maximum(conductance, floor)
        load = system.load(time)
        self._linear.assemble(floored)
        lifted = load + medium.outflow(floored * self._lift)
        self._guess = self._linear.solve(lifted, self._guess, self.tolerance)
        pressure = self._guess + system.values
        gradient = medium.gradient(pressure)
        if system.law.traits.fragile and not self.is_iterative:
            # A second solve removes the rounding that adds up along a dead end.
            pressure += self._linear.solve(load + medium.outflow(floored * gradient))
            gradient = medium.gradient(pressure)
        felt = slope = magnitude(gradient)
        if system.law.traits.amplifies:
            noise = PRESSURE_NOISE * largest(comm, np.abs(pressure)) * medium.steepest
            felt = slope * (slope > noise)
        speed = floored * felt
        speed = np.where(speed > FLOOR_FLUX * largest(comm, speed), speed, conductance * felt)
        work = total(comm, load * pressure)
        return Hydraulics(time, conductance, pressure, gradient, speed, slope, work)

    def flow(self, tissue: FloatArray, solved: Hydraulics, residual: float | None = None) -> Flow:
        """The flow. By default its residual is |dD/dt| / |delta D| in the L1 norm."""
        system, law, slope = self.system, self.system.law, solved.slope
        power = system.medium.integral(solved.speed * slope)
        if residual is None:
            decay = law.decay(tissue)
            loss = decay * tissue
            change = np.abs(law.growth(tissue, solved, decay) - loss)
            turnover = max(system.integral(loss), self._least_turnover)
            residual = system.integral(change) / (turnover or 1.0)
            if law.traits.steepness > STEEP and not self._least_turnover and power > 0:
                drift = system.integral(change / np.maximum(loss, 1e-300) * solved.speed * slope)
                residual = max(residual, min(drift / power, 1.0) ** 2)
        return Flow(
            conductance=solved.conductance,
            pressure=solved.pressure,
            flux=solved.gradient * (-solved.speed / np.where(slope > 0, slope, 1.0)),
            power=power,
            free_energy=system.free_energy(tissue, power, solved.work),
            total_conductance=system.medium.integral(solved.conductance),
            residual=residual,
            tissue=None if tissue is solved.conductance else tissue,
        )
