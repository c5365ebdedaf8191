"""Steps towards rest: along the dynamics, and by sweeps once the steps are as long as is useful."""

import math
from typing import Any

from physarum_fem.base.parallel import largest
from physarum_fem.solvers.integrator import Integrator
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.steady.sweeps import Sweeps
from physarum_fem.solvers.system import Flow, System

# Longer steps, in decay times, gain nothing: each is then a fixed-point iteration.
LONGEST_STEP = 8.0
# Ties are decided at a rate of mu - 1. Below this mu, sweeps take over at the first step of the
# longest kind, and otherwise after so many. A law that allows such steps is not stiff, so that
# sweeps are stable too.
CRAWLS_BELOW, LONG_STEPS = 1.25, 30
# Without a free energy, sweeps take over only below this residual, and hand back if theirs rises by
# the factor RELAPSE.
CALM, RELAPSE = 0.02, 30


class Stepper:
    """Hands over between an `Integrator` and `Sweeps`. All methods are collective."""

    def __init__(self, system: System[Any], workspace: Workspace, step_tolerance: float) -> None:
        traits = system.law.traits
        self._workspace, self._tolerance = workspace, step_tolerance
        self._longest = LONGEST_STEP * largest(system.medium.comm, 1 / system.law.delta)
        self._long_steps, self._wanted, self._is_wary = 0, math.inf, traits.arbitrary
        if traits.arbitrary or (traits.dead_stay_dead and not system.driven):
            self._wanted = 1 if traits.steepness < CRAWLS_BELOW else LONG_STEPS

    def integrator(self, system: System[Any], start: Flow | None) -> Integrator:
        """One whose steps are no longer than is useful."""
        return Integrator(system, self._workspace, start, self._tolerance, self._longest)

    def begin(self, system: System[Any], start: Flow | None) -> Flow:
        """Carry on from a flow or from the initial conductance, on the system or a part of it."""
        self._system, self._least = system, math.inf
        self._inner: Integrator | Sweeps
        if start is not None and self._may_sweep(start):
            self._inner = Sweeps(system, self._workspace, start, self._longest)
        else:
            self._inner = self.integrator(system, start)
        return self._inner.flow

    def advance(self) -> Flow:
        """Take one step or sweep."""
        flow = self._inner.flow
        if isinstance(self._inner, Integrator):
            if self._may_sweep(flow):
                self.begin(self._system, flow)
        elif self._is_wary and flow.residual > RELAPSE * self._least:
            self._long_steps, self._wanted = 0, 2 * self._wanted
            self.begin(self._system, flow)
        flow = self._inner.advance()
        self._long_steps += (flow.step or 0.0) >= self._longest
        if isinstance(self._inner, Sweeps):
            self._least = min(self._least, flow.residual)
        return flow

    def _may_sweep(self, flow: Flow) -> bool:
        return self._long_steps >= self._wanted and not (self._is_wary and flow.residual > CALM)
