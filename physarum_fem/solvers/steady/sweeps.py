"""The last of the way to rest, where the dynamics crawl from one tie to the next."""

from dataclasses import replace
from typing import Any

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.solvers.integrator import LINEAR_SHARE, TINY
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.pressure import PressureSolver
from physarum_fem.solvers.steady.momentum import OVERSHOOT, Momentum
from physarum_fem.solvers.system import Flow, System

# A sweep moves a law in t on by at least this share of the time, as that may settle like 1 / t.
LEAP = 0.02


class Sweeps:
    """D <- growth / delta, with momentum. It stands in for an `Integrator`. Methods are collective.

    A plain sweep is an endless time step with the flux held, and never raises the free energy. One
    with momentum that does is taken back. Each counts as a `step` of time.
    """

    def __init__(self, system: System[Any], workspace: Workspace, start: Flow, step: float) -> None:
        self._law, self._step, comm = system.law, step, system.medium.comm
        self._pressure = PressureSolver(system, workspace, LINEAR_SHARE * start.residual)
        self._move(np.maximum(start.conductance, TINY), start.time or 0.0)
        if self._law.traits.descends:
            self._momentum = Momentum(comm, OVERSHOOT)
            self._momentum.restart(self.flow.conductance, 0)
        else:
            self._momentum = Momentum(comm, 0.0, self._law.volumes)

    def advance(self) -> Flow:
        """Take one sweep."""
        law, before, time = self._law, self.flow, self.flow.time or 0.0
        swept = law.growth(before.conductance, self._solved, law.delta) / law.delta
        swept = np.maximum(swept, TINY)
        time += max(self._step, LEAP * time * law.traits.varies)
        self._pressure.tolerance = LINEAR_SHARE * before.residual
        self._move(self._momentum.pushed(before.conductance, swept), time)
        if self.flow.free_energy > before.free_energy:
            self._momentum.restart(swept, 1)
            self._move(swept, time)
        return self.flow

    def _move(self, conductance: FloatArray, time: float) -> None:
        self._solved = self._pressure.solve(conductance, time)
        flow = self._pressure.flow(conductance, self._solved)
        self.flow = replace(flow, time=time, step=self._step)
