"""The choice of a route to the end time or to the steady state. All functions are collective."""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from physarum_fem import limits
from physarum_fem.errors import InputError, positive, tell
from physarum_fem.law import Law
from physarum_fem.solvers.interior_point import interior_point
from physarum_fem.solvers.linear import Workspace
from physarum_fem.solvers.preconditioners import factorisation_fits
from physarum_fem.solvers.relaxation import relax
from physarum_fem.solvers.settling import Settling
from physarum_fem.solvers.stepping import Integrator
from physarum_fem.solvers.system import Flow, System

STEADY_TOLERANCE, STEP_TOLERANCE = 1e-6, 1e-4
# On the way to a steady state that nobody watches, steps need only stay in the right basin.
UNWATCHED_STEP_TOLERANCE = 2e-2
# For mu <= 1 the last digits come slowly, so Newton's method takes over at this residual.
HANDOVER = 1e-3
# Below this mu, fluxes too small for the interior-point method to resolve still matter in D.
POLISH_BELOW = 0.75
NEWTON_ITERATIONS, STEPS = 200, 20_000


def to_time(
    system: System,
    workspace: Workspace,
    until: float,
    *,
    times: Sequence[float] = (),
    tolerance: float = STEP_TOLERANCE,
    start: Flow | None = None,
    max_step: float = math.inf,
    law: Law | None = None,
) -> Iterator[Flow]:
    """The first flow and every step to the end, which lands on each of the sorted times."""
    integrator = Integrator(
        system, workspace, start, tolerance=tolerance, max_step=max_step, law=law
    )
    first = replace(integrator.flow, requested=integrator.flow.time in times)
    for flow in itertools.chain([first], integrator.through([*times, until])):
        if flow.time == until:
            flow = replace(flow, status="reached_time", requested=until in times)
        yield flow


def multiples(every: float, begin: float, until: float) -> list[float]:
    """The multiples of `every` from `begin` up to `until`, and `until` itself."""
    limits.STATES.check(f"every = {positive('every', every):g}", (until - begin) / every)
    times = itertools.takewhile(lambda time: time < until - 1e-9 * every, _multiples(every, begin))
    return [*times, until]


def _multiples(every: float, begin: float) -> Iterator[float]:
    # Rounding makes the third multiple of 0.1 the 0.3 that the user expects.
    times = (float(f"{count * every:.15g}") for count in itertools.count(int(begin / every)))
    return (time for time in times if time >= begin)


def to_rest(
    system: System,
    workspace: Workspace,
    *,
    tolerance: float = STEADY_TOLERANCE,
    step_tolerance: float | None = None,
    every: float | None = None,
    start: Flow | None = None,
    max_iterations: int | None = None,
) -> Iterator[Flow]:
    """Flows towards the steady state. The last is `converged` or `not_converged`."""
    if system.varies:
        raise InputError("sources that depend on t have no steady state. Give an end time.")
    settling = Settling(system, workspace, step_tolerance or default_step_tolerance(every))
    if every is not None:
        flows = _watched(system, workspace, settling, tolerance, every, start)
    elif system.law.mu > 1:
        flows = settling.follow(start, tolerance)
    else:
        flows = _convex(system, workspace, tolerance, start)
    return capped(flows, max_iterations or (STEPS if every is None else 10 * STEPS))


def default_step_tolerance(every: float | None) -> float:
    """The error of a step towards a steady state, with or without states saved on the way."""
    return UNWATCHED_STEP_TOLERANCE if every is None else STEP_TOLERANCE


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
    system: System, workspace: Workspace, tolerance: float, start: Flow | None
) -> Iterator[Flow]:
    affordable = workspace.method == "direct" or factorisation_fits(system.medium)
    if workspace.method == "multigrid" or not affordable:
        if not affordable:
            message = "A factorisation would not fit in memory; taking the slower multigrid route."
            tell(system.medium.comm, message)
        conductance = start.conductance if start and start.power > 0 else system.initial
        yield from relax(system, workspace, conductance, tolerance, "multigrid")
        return
    for flow in capped(interior_point(system, workspace, tolerance, start), NEWTON_ITERATIONS):
        if flow.status == "converged" and system.law.mu < POLISH_BELOW and flow.power > 0:
            # The fixed point contracts by mu, so this bounds the error in D by sqrt(tolerance)/10.
            change = (1 - system.law.mu) * tolerance**0.5 / 10
            for polished in relax(system, workspace, flow.conductance, change, "direct"):
                squared = max(flow.residual, polished.residual**2)
                yield replace(polished, residual=squared)
        else:
            yield flow


def _watched(
    system: System,
    workspace: Workspace,
    settling: Settling,
    tolerance: float,
    every: float,
    start: Flow | None,
) -> Iterator[Flow]:
    integrator = settling.integrator(start)
    first, convex = integrator.flow, system.law.mu <= 1
    begin = first.time or 0.0
    first = replace(first, requested=begin == next(_multiples(every, begin)))
    steps = itertools.chain([first], integrator.through(_multiples(every, begin)))
    for flow in settling.watched(steps, first):
        if flow.requested and flow.residual <= (max(tolerance, HANDOVER) if convex else tolerance):
            break
        yield flow
    if convex and flow.residual > tolerance:
        final = last(capped(_convex(system, workspace, tolerance, None), STEPS))
        yield replace(final, time=flow.time, requested=True)
    else:
        yield replace(flow, status="converged")
