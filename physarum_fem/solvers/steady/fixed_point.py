"""The steady state for mu <= 1 from plain pressure solves, which multigrid can do."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import largest
from physarum_fem.model.power_law import PowerLaw
from physarum_fem.solvers.linear.workspace import Method, Workspace
from physarum_fem.solvers.pressure import PressureSolver
from physarum_fem.solvers.steady.momentum import MOST_PUSH
from physarum_fem.solvers.system import Flow, System

# Near mu = 1 no element may fall below this share of the largest conductance, or one that was
# cut too early could not grow back. Walls and huge edges get less, so that all the seeds together
# cost no more than the second share of the tolerance.
SEED, SEED_SHARE = 1e-10, 0.1
# The residual is weighted by D, and cannot see such an element grow. So at mu = 1 no slope may pass
# delta by more than this many times the root of the tolerance, which takes closer solves to tell.
MOST_BEYOND, CLOSER = 10, 1e-4


def fixed_point(
    system: System[PowerLaw],
    workspace: Workspace,
    conductance: FloatArray,
    tolerance: float,
    method: Method,
) -> Iterator[Flow]:
    """Iterate D <- |q|^mu / delta until |dD/dt| / |delta D| meets the tolerance. Collective.

    For mu above 1/2, where that is slow, Nesterov's momentum in ln D speeds it up. The momentum
    is dropped whenever the free energy rises.
    """
    law, medium, comm = system.law, system.medium, system.medium.comm
    upkeep = medium.element_count * law.delta * medium.weights
    solver = PressureSolver(system, workspace, min(1e-3 * tolerance**0.5, 1e-6), method)
    before, energy, run, close = conductance, np.inf, 0, CLOSER * solver.tolerance
    while True:
        solved = solver.solve(conductance)
        flow = solver.flow(conductance, solved)
        if flow.residual <= tolerance:
            beyond = largest(comm, solved.slope / law.delta) - 1 if law.is_linear else 0.0
            if beyond <= MOST_BEYOND * tolerance**0.5:
                yield replace(flow, status="converged")
                return
            solver.tolerance = close
        yield flow
        run = run + 1 if flow.free_energy <= energy else 1
        energy, conductance = flow.free_energy, law.equilibrium(solved.speed)
        if law.contraction > 0.5:
            most = SEED_SHARE * tolerance * medium.integral(law.delta * conductance) / upkeep
            plain = np.maximum(conductance, np.minimum(SEED * largest(comm, conductance), most))
            conductance = plain
            if run > 1:
                push = (run - 1) / (run + 2) * np.log(plain / before)
                conductance = plain * np.exp(np.clip(push, -MOST_PUSH, MOST_PUSH))
            before = plain
