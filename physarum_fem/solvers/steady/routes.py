"""The one choice of a route to the steady state, from the law's traits. All is collective."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from physarum_fem.errors import InputError, tell
from physarum_fem.model.power_law import PowerLaw
from physarum_fem.solvers.linear.costs import factorisation_fits
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.options import Options
from physarum_fem.solvers.steady.duality import close_gap
from physarum_fem.solvers.steady.dynamics import Dynamics
from physarum_fem.solvers.steady.fixed_point import fixed_point
from physarum_fem.solvers.steady.interior_point import interior_point
from physarum_fem.solvers.steady.minimisation import minimise
from physarum_fem.solvers.system import Flow, System

# The dynamics give the last digits slowly, so a direct method takes over at this residual.
HANDOVER = 1e-3
# Where the fixed point contracts this well, fluxes too small for the interior-point method to
# resolve still matter in D.
POLISH_BELOW = 0.75
NEWTON_ITERATIONS, STEPS = 200, 20_000

type Method = Callable[[System[Any], Workspace, float, Flow | None], Iterator[Flow]]


def to_rest(
    system: System[Any], options: Options, workspace: Workspace, start: Flow | None = None
) -> Iterator[Flow]:
    """Flows towards the steady state. The last is `converged` or `not_converged`."""
    if system.varies:
        raise InputError("sources that depend on t have no steady state. Give an end time.")
    system = replace(system, law=system.law.towards_rest(system.initial))
    dynamics = Dynamics(system, workspace, options.step_error)
    method, tolerance = _method(system), options.tolerance
    # Fixed pressures that differ may have no steady state, which only the dynamics can tell.
    unsure = system.driven and not system.law.traits.convex
    if options.every is None and not (method and unsure):
        route = partial(method, system, workspace) if method else dynamics.follow
        return capped(route(tolerance, start), options.max_iterations or STEPS)

    def handed_over() -> Iterator[Flow]:
        enough = max(tolerance, HANDOVER) if method else tolerance
        for flow in dynamics.follow(enough, start, options.every):
            # A convex law has one steady state, from which dead elements may keep the dynamics.
            near = None if system.law.traits.convex else flow
            if flow.status == "converged" and method and (not near or flow.residual > tolerance):
                final = last(capped(method(system, workspace, tolerance, near), STEPS))
                flow = replace(final, time=flow.time, requested=flow.requested)
            yield flow

    return capped(handed_over(), options.max_iterations or 10 * STEPS)


def _method(system: System[Any]) -> Method | None:
    """What reaches the steady state sooner than the dynamics do, if anything."""
    if system.law.traits.convex:
        return _convex if system.ensemble is None else close_gap
    if system.law.traits.smooth and system.has_sources():
        return minimise
    return None


def last[T](flows: Iterable[T]) -> T:
    """The last flow or state, keeping no other."""
    return deque(flows, maxlen=1)[0]


def capped(flows: Iterable[Flow], iterations: int) -> Iterator[Flow]:
    """The flows, cut off as `not_converged` after so many iterations."""
    for iteration, flow in enumerate(flows):
        if flow.status == "running" and iteration >= iterations:
            flow = replace(flow, status="not_converged")
        yield flow
        if flow.status != "running":
            return


def _convex(
    system: System[PowerLaw], workspace: Workspace, tolerance: float, start: Flow | None
) -> Iterator[Flow]:
    affordable = workspace.method == "direct" or factorisation_fits(system.medium)
    if workspace.method == "multigrid" or not affordable:
        if not affordable:
            message = "A factorisation would not fit in memory; taking the slower multigrid route."
            tell(system.medium.comm, message)
        yield from fixed_point(system, workspace, system.first_guess(start), tolerance, "multigrid")
        return
    contraction = system.law.contraction
    for flow in capped(interior_point(system, workspace, tolerance, start), NEWTON_ITERATIONS):
        if flow.status == "converged" and contraction < POLISH_BELOW and flow.power > 0:
            # This bounds the error in D by sqrt(tolerance) / 10.
            change = (1 - contraction) * tolerance**0.5 / 10
            for polished in fixed_point(system, workspace, flow.conductance, change, "direct"):
                yield replace(polished, residual=max(flow.residual, polished.residual**2))
        else:
            yield flow
