"""The choice of a method for the steady state. Everything here is collective.

=================  ===========================  ==========================================
Law                Loads                        Method
=================  ===========================  ==========================================
convex cost        one load case                `convex`: interior point method or ADMM
convex cost        several load cases           `convex_picard`: Picard iteration
gradient energy    any sources                  `lbfgs`: L-BFGS on the free energy
gradient energy    fixed pressures only         `dynamics`: pseudo-transient continuation
concave cost       any                          `dynamics`, on an active set if possible
tensor             one load case                `dynamics`, and then `proximal_point`
any other law      any                          `dynamics`, with small steps
=================  ===========================  ==========================================

The function `_minimiser` implements this table, and `physarum_fem.discrete.classification` defines
the classes of laws. The methods other than `dynamics` are called minimisers here. In two further
cases the dynamics run first, and the minimiser only finishes:

- The caller asks for states at regular times on the way.
- The fixed pressures differ and the cost is not convex. There may then be no steady state, and
  only the dynamics can show that.

Unless the cost is convex, a steady state may be a saddle point. `saddle_points` tests it, perturbs
it if it is unstable, and calls the method again.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Protocol

from physarum_fem.discrete.classification import (
    has_concave_cost,
    has_convex_cost,
    has_coupled_law,
    has_general_law,
    has_gradient_energy,
)
from physarum_fem.discrete.solution import Solution, capped, last
from physarum_fem.discrete.system import System
from physarum_fem.model.law import DiscreteLaw
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.options import Options
from physarum_fem.solvers.steady.convex import solve_convex
from physarum_fem.solvers.steady.convex_finishing import warn_if_pressure_is_inaccurate
from physarum_fem.solvers.steady.convex_picard import convex_picard
from physarum_fem.solvers.steady.coupled_saddles import until_coupled_law_is_stable
from physarum_fem.solvers.steady.dynamics import Dynamics
from physarum_fem.solvers.steady.lbfgs import lbfgs
from physarum_fem.solvers.steady.proximal_point import proximal_point
from physarum_fem.solvers.steady.saddle_points import SteadySolver, until_stable
from physarum_fem.solvers.steady.weak_sources import with_floor_for_weak_sources
from physarum_fem.solvers.time_stepping.step_control import MAX_SETTLING_RESIDUAL

# The dynamics converge only linearly, so a minimiser takes over at this residual. A round value.
HANDOVER_RESIDUAL = 1e-3
# Under a tensor, it takes over after this round number of steps at the latest, unless the user has
# set their tolerance. More steps mean that single cells are dying one after another.
MAX_STEPS_BEFORE_MINIMISER = 100
# The default limit on iterations. It is only a safeguard, since the stagnation tests end a solve
# that makes no progress long before.
DEFAULT_MAX_ITERATIONS = 20_000
# States at regular times need short steps, so such a solve may take this many.
DEFAULT_MAX_TIMED_STEPS = 200_000


class Minimiser(Protocol):
    """A method that finds the steady state of one system without following the dynamics."""

    def __call__(self, tolerance: float, start: Solution | None) -> Iterator[Solution]:
        """The iterates. The last has a residual below the tolerance, and is `converged`."""


def solve_steady(
    system: System[DiscreteLaw],
    options: Options,
    workspace: Workspace,
    start: Solution | None = None,
) -> Iterator[Solution]:
    """The iterates towards the steady state. The last is `converged` or `not_converged`."""
    if has_general_law(system):
        system = replace(system, law=system.law.for_steady_solve(system.initial))
    step_tolerance = options.steady_step_tolerance(follows_dynamics=has_general_law(system))
    dynamics = Dynamics(system, workspace, step_tolerance)
    minimiser = _minimiser(system, workspace)
    may_blow_up = system.inhomogeneous_dirichlet and not has_convex_cost(system)

    method: SteadySolver
    if minimiser is None:
        method = partial(dynamics.follow, options.tolerance, every=options.every)
        limit = DEFAULT_MAX_ITERATIONS if options.every is None else DEFAULT_MAX_TIMED_STEPS
    elif options.every is not None or may_blow_up:
        method = partial(_dynamics_then_minimiser, system, dynamics, minimiser, options)
        limit = DEFAULT_MAX_TIMED_STEPS
    elif has_coupled_law(system):
        method = partial(_minimiser_in_basin, dynamics, minimiser, options)
        limit = DEFAULT_MAX_ITERATIONS
    else:
        method = partial(minimiser, options.tolerance)
        limit = DEFAULT_MAX_ITERATIONS

    if not options.checks_stability or has_convex_cost(system):
        iterates = method(start)
    elif has_coupled_law(system):
        iterates = until_coupled_law_is_stable(system, workspace, method, start)
    else:
        iterates = until_stable(system, workspace, method, start)
    finished = (_finished(system, workspace, each, options.tolerance) for each in iterates)
    return capped(finished, options.max_iterations or limit)


def _minimiser(system: System[DiscreteLaw], workspace: Workspace) -> Minimiser | None:
    """The minimiser that the table above gives, if there is one."""
    if has_convex_cost(system) and system.load_cases is None:
        return partial(solve_convex, system, workspace)
    if has_convex_cost(system):
        return partial(convex_picard, system, workspace)
    if has_gradient_energy(system) and system.has_sources():
        return partial(lbfgs, system, workspace)
    if has_coupled_law(system):
        return partial(proximal_point, system, workspace)
    return None


def _minimiser_in_basin(
    dynamics: Dynamics, minimiser: Minimiser, options: Options, start: Solution | None
) -> Iterator[Solution]:
    """The steps of the dynamics until the basin is decided, and then those of the minimiser."""
    max_steps = MAX_STEPS_BEFORE_MINIMISER if options.step_tolerance is None else None
    steps = dynamics.follow(MAX_SETTLING_RESIDUAL, start, is_final=False)
    for solution in itertools.islice(steps, max_steps):
        yield replace(solution, status="running")
        if solution.status == "converged":
            break
    yield from minimiser(options.tolerance, solution)


def _dynamics_then_minimiser(
    system: System[DiscreteLaw],
    dynamics: Dynamics,
    minimiser: Minimiser,
    options: Options,
    start: Solution | None,
) -> Iterator[Solution]:
    """The steps of the dynamics, of which the last is replaced by the minimiser's result."""
    tolerance = options.tolerance
    is_convex = has_convex_cost(system)
    handover = max(tolerance, HANDOVER_RESIDUAL)
    for solution in dynamics.follow(handover, start, options.every, is_final=False):
        if solution.status == "converged" and (is_convex or solution.residual > tolerance):
            # Decayed elements may hold the dynamics away from the minimum of a convex cost. That
            # minimum does not depend on the start, so the minimiser starts cold.
            warm_start = None if is_convex else solution
            final = last(capped(minimiser(tolerance, warm_start), DEFAULT_MAX_ITERATIONS))
            solution = replace(final, time=solution.time, requested=solution.requested)
        yield solution


def _finished(
    system: System[DiscreteLaw], workspace: Workspace, solution: Solution, tolerance: float
) -> Solution:
    """An iterate, after the last corrections that a converged one needs."""
    if solution.status != "converged":
        return solution
    if has_convex_cost(system):
        warn_if_pressure_is_inaccurate(system, workspace, solution, tolerance)
    elif has_concave_cost(system):
        return with_floor_for_weak_sources(system, workspace, solution, tolerance)
    return solution
