"""The steady state of a law without a free energy: its dynamics, and then sweeps."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from physarum_fem.base.parallel import largest
from physarum_fem.solvers.integrator import LINEAR_SHARE, TINY, Integrator
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.pressure import PressureSolver
from physarum_fem.solvers.steady.dynamics import CRAWLS_BELOW, LONG_STEPS, LONGEST_STEP
from physarum_fem.solvers.steady.momentum import Momentum
from physarum_fem.solvers.steady.watch import Watch
from physarum_fem.solvers.system import Flow, System

# Sweeps take over only below this residual, and hand back if theirs rises by the factor RELAPSE.
CALM, RELAPSE = 0.02, 30
# A sweep moves a law in t on by at least this share of the time, as that may settle like 1 / t.
LEAP = 0.02


def relax(
    system: System[Any],
    workspace: Workspace,
    step_tolerance: float,
    tolerance: float,
    start: Flow | None,
) -> Iterator[Flow]:
    """Every step until the residual meets the tolerance. Collective."""
    watch = Watch(system)
    for flow in _steps(system, workspace, step_tolerance, start):
        if flow.residual <= tolerance:
            yield replace(flow, status="converged")
            return
        yield flow
        watch.check(flow)


def _steps(
    system: System[Any], workspace: Workspace, step_tolerance: float, flow: Flow | None
) -> Iterator[Flow]:
    """A law that allows the longest steps is not stiff, so that sweeps are stable too."""
    longest = LONGEST_STEP * largest(system.medium.comm, 1 / system.law.delta)
    wanted = 1 if system.law.traits.steepness < CRAWLS_BELOW else LONG_STEPS
    for turn in itertools.count():
        integrator = Integrator(system, workspace, flow, step_tolerance, longest)
        if not turn:
            yield integrator.flow
        long_steps = 0
        while long_steps < wanted or integrator.flow.residual > CALM:
            long_steps += ((flow := integrator.advance()).step or 0.0) >= longest
            yield flow
        least, wanted = math.inf, 2 * wanted
        for flow in _sweeps(system, workspace, integrator.flow, longest):
            yield flow
            if flow.residual > RELAPSE * (least := min(least, flow.residual)):
                break


def _sweeps(system: System[Any], workspace: Workspace, flow: Flow, step: float) -> Iterator[Flow]:
    """D <- growth / delta with momentum. Each counts as a `step` of time."""
    law, momentum = system.law, Momentum(system.medium.comm, system.law.volumes)
    solver = PressureSolver(system, workspace, LINEAR_SHARE * flow.residual)
    conductance, time = flow.conductance, flow.time or 0.0
    solved = solver.solve(conductance, time)
    while True:
        swept = np.maximum(law.growth(conductance, solved, law.delta) / law.delta, TINY)
        time += max(step, LEAP * time * law.traits.varies)
        conductance = momentum.pushed(conductance, swept)
        solved = solver.solve(conductance, time)
        flow = replace(solver.flow(conductance, solved), time=time, step=step)
        solver.tolerance = LINEAR_SHARE * flow.residual
        yield flow
