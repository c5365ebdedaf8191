"""The last of the way to rest for mu > 1, where the dynamics crawl from one tie to the next."""

from dataclasses import replace

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.model.power_law import PowerLaw
from physarum_fem.solvers.integrator import LINEAR_SHARE, TINY
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.pressure import PressureSolver
from physarum_fem.solvers.steady.momentum import MOST_PUSH, OVERSHOOT
from physarum_fem.solvers.system import Flow, System


class Sweeps:
    """D <- |q|^mu / delta, with Nesterov's momentum in ln D. It stands in for an `Integrator`.

    A plain sweep is an endless time step with the flux held, and never raises the free energy. One
    with momentum that does is taken back. Each counts as a `step` of time. Methods are collective.
    """

    def __init__(
        self, system: System[PowerLaw], workspace: Workspace, start: Flow, step: float
    ) -> None:
        self._law, self._step, self._run = system.law, step, 0
        self._pressure = PressureSolver(system, workspace, LINEAR_SHARE * start.residual)
        self.flow, self._plain = self._trial(np.maximum(start.conductance, TINY), start.time or 0.0)
        self._before = np.log(self.flow.conductance)

    def advance(self) -> Flow:
        """Take one sweep."""
        time, now = (self.flow.time or 0.0) + self._step, np.log(self.flow.conductance)
        self._pressure.tolerance = LINEAR_SHARE * self.flow.residual
        aim = self._plain + np.clip(OVERSHOOT * (self._plain - now), -MOST_PUSH, MOST_PUSH)
        push = np.clip(self._run / (self._run + 3) * (aim - self._before), -MOST_PUSH, MOST_PUSH)
        flow, plain = self._trial(np.exp(aim + push), time)
        self._before, self._run = aim, self._run + 1
        if flow.free_energy > self.flow.free_energy:
            self._before, self._run = self._plain, 1
            flow, plain = self._trial(np.exp(self._plain), time)
        self.flow, self._plain = flow, plain
        return flow

    def _trial(self, conductance: FloatArray, time: float) -> tuple[Flow, FloatArray]:
        """The flow, and ln D after a plain sweep from it."""
        solved = self._pressure.solve(conductance)
        flow = replace(self._pressure.flow(conductance, solved), time=time, step=self._step)
        return flow, np.log(np.maximum(self._law.equilibrium(solved.speed), TINY))
