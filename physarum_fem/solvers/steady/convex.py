"""The steady state for mu <= 1 under one load: which method takes it. All is collective."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import largest, total
from physarum_fem.errors import ConvergenceError, NoMemoryError, NoSteadyStateError
from physarum_fem.model.power_law import PowerLaw
from physarum_fem.solvers.audit import field_slack, lost_flow
from physarum_fem.solvers.linear.costs import Work
from physarum_fem.solvers.linear.solver import STALLED, LinearSolver
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.pressure import PressureSolver
from physarum_fem.solvers.steady.interior_point import LEAST_GAP, interior_point
from physarum_fem.solvers.steady.rest import UNSETTLED
from physarum_fem.solvers.steady.splitting import rough, split
from physarum_fem.solvers.system import Flow, System, capped

NEWTON_ITERATIONS = 200
# A source below this share of the strongest tightens the tolerance in proportion, for at most so
# many further iterations.
UNEVEN, MOST_FURTHER = 1e-2, 25
TOO_LOOSE = "The tubes of the weakest sources have not settled. That takes a tighter tolerance."
# Sources are spread if no node has this share of them all.
MOST_AT_A_NODE = 1e-3
# Where a sweep contracts this well, fluxes too small for either method to resolve still matter
# in D.
POLISH_BELOW = 0.75
# The splitting, or the sweeps, have stalled once the residual has not halved in so many iterations.
MOST_IDLE, MOST_IDLE_SWEEPS = 100, 12
NO_WAY_OUT = "No factorisation would fit in memory, so loosen the tolerance."
# With its share of the set-ups and of the other steps, a cycle takes this many times as long.
CYCLE_WITH_THE_REST = 2.5
# The splitting gives way once it has taken this many times as long as the other method would, or
# twice that if it is within the factor NEAR of the tolerance.
OVERRUN, NEAR = 1.3, 30


def convex(
    system: System[PowerLaw], workspace: Workspace, tolerance: float, start: Flow | None
) -> Iterator[Flow]:
    """Flows until one has converged."""
    contraction = system.law.contraction
    for flow in _unpolished(system, workspace, tolerance, start):
        if flow.status == "converged" and contraction < POLISH_BELOW and flow.power > 0:
            break
        yield flow
    else:
        return
    # This bounds the error in D by sqrt(tolerance) / 10.
    change = (1 - contraction) * tolerance**0.5 / 10
    for polished in _sweeps(system, workspace, flow.conductance, change):
        yield replace(polished, residual=max(flow.residual, polished.residual**2))
        if polished.status == "converged":
            return
    # The sweeps cannot follow so wide a range of conductance, but the tolerance is met without.
    yield flow


def feasible(
    system: System[PowerLaw], workspace: Workspace, tolerance: float, start: Flow | None
) -> Iterator[Flow]:
    """The same where only the pressure matters, and should nowhere be too steep.

    The splitting meets that limit only slowly, so it is left to what no factorisation fits, and its
    flows may end short of the tolerance.
    """
    work = _work(system, tolerance)._replace(cycles=math.inf)
    linear = LinearSolver(system.medium, system.fixed, workspace, work)
    if linear.method == "direct":
        flows = interior_point(system, linear, workspace, tolerance, start, patience=0)
    else:
        flows = split(system, linear, workspace, tolerance, start, strict=True)
    return capped(flows, NEWTON_ITERATIONS)


def _work(system: System[PowerLaw], tolerance: float) -> Work:
    """What the two methods usually take. Newton's other steps count as one more substitution."""
    medium, mu = system.medium, system.law.contraction
    factorisations, cycles = 6 + 9 * mu**2, 45 + 35 * mu**8
    if total(medium.comm, system.load(0.0) != 0) < medium.node_count / 10 and mu > 0.9:
        # A tube is harder to split the more cells long it is, while most cells fall idle.
        cycles *= (medium.element_count ** (1 / medium.dimension) / 30) ** 0.3
        factorisations *= 0.5 if system.law.is_linear else 1.0
    # That is for six digits. Each method gains alike from fewer, but the splitting is slow at more.
    digits = max(-math.log10(tolerance), 0.0) / 6
    factorisations *= 0.4 + 0.6 * digits
    cycles *= max(0.6 + 0.4 * digits, digits**2)
    return Work(factorisations, 3 * factorisations, CYCLE_WITH_THE_REST * cycles)


def _unpolished(
    system: System[PowerLaw], workspace: Workspace, tolerance: float, start: Flow | None
) -> Iterator[Flow]:
    linear = LinearSolver(system.medium, system.fixed, workspace, _work(system, tolerance))
    if linear.method == "multigrid":
        try:
            for flow in _splitting(system, linear, workspace, tolerance, start):
                if flow.status == "converged":
                    _doubt_the_weakest(system, workspace, flow, TOO_LOOSE)
                    yield flow
                    return
                yield flow
        except (NoSteadyStateError, NoMemoryError):
            raise
        except ConvergenceError as error:
            if linear.method == "multigrid" and not linear.factorise_instead():
                raise ConvergenceError(f"{error} {NO_WAY_OUT}") from None
            workspace.tell_once(system.medium.comm, STALLED.format("direct"))
    if start is None and system.law.is_linear and not system.driven and _is_spread(system):
        # Its few solves with one factor save two or three of Newton's steps.
        start = rough(system, linear, workspace)
    yield from _newton(system, linear, workspace, tolerance, start)


def _newton(
    system: System[PowerLaw],
    linear: LinearSolver,
    workspace: Workspace,
    tolerance: float,
    start: Flow | None,
) -> Iterator[Flow]:
    """Its flows, which go on beyond the tolerance for a weak source, as far as rounding allows."""
    wanted = min(tolerance, max(tolerance * system.evenness / UNEVEN, LEAST_GAP))
    met, budget = None, NEWTON_ITERATIONS
    try:
        for flow in interior_point(system, linear, workspace, wanted, start):
            yield flow
            if flow.residual <= (met.residual if met else tolerance):
                met, budget = flow, min(budget, MOST_FURTHER)
            if (budget := budget - 1) < 0 and flow.status == "running":
                raise ConvergenceError(f"the solver stalled at a residual of {flow.residual:.2g}.")
    except ConvergenceError as error:
        if met is None or isinstance(error, NoSteadyStateError | NoMemoryError):
            raise
        _doubt_the_weakest(system, workspace, met, UNSETTLED)
        yield replace(met, status="converged")


def _doubt_the_weakest(
    system: System[PowerLaw], workspace: Workspace, flow: Flow, why: str
) -> None:
    if system.evenness < min(UNEVEN, flow.residual / UNEVEN):
        workspace.tell_once(system.medium.comm, why)


def _is_spread(system: System[PowerLaw]) -> bool:
    comm, load = system.medium.comm, np.abs(system.load(0.0))
    return largest(comm, load) < MOST_AT_A_NODE * total(comm, load)


def _splitting(
    system: System[PowerLaw],
    linear: LinearSolver,
    workspace: Workspace,
    tolerance: float,
    start: Flow | None,
) -> Iterator[Flow]:
    """Its flows, which end early once a factorisation has taken over."""
    budget = workspace.krylov_iterations + OVERRUN * linear.leave_the_budget() / CYCLE_WITH_THE_REST
    least, idle = math.inf, 0
    for flow in split(system, linear, workspace, tolerance, start):
        yield flow
        idle, least = (0, flow.residual) if flow.residual < least / 2 else (idle + 1, least)
        if idle > MOST_IDLE:
            raise ConvergenceError(f"the solver stalled at a residual of {least:.2g}.")
        if workspace.krylov_iterations > budget * (2 if least < NEAR * tolerance else 1):
            budget = math.inf
            linear.factorise_instead()
        if linear.method == "direct":
            return


def _sweeps(
    system: System[PowerLaw], workspace: Workspace, conductance: FloatArray, tolerance: float
) -> Iterator[Flow]:
    """D <- |q|^mu / delta until |dD/dt| / |delta D| meets the tolerance, or stops falling."""
    solver = PressureSolver(system, workspace, min(1e-3 * tolerance**0.5, 1e-6))
    least, idle = math.inf, 0
    while idle < MOST_IDLE_SWEEPS:
        solved = solver.solve(conductance)
        flow = solver.flow(conductance, solved)
        if flow.residual <= tolerance:
            if lost_flow(system, flow) <= max(10 * tolerance, field_slack(0.0)):
                yield replace(flow, status="converged")
                return
            # On stretched cells, a small error in energy is a large one in Kirchhoff's law.
            solver.tolerance /= 30
        yield flow
        idle, least = (0, flow.residual) if flow.residual < least / 2 else (idle + 1, least)
        conductance = system.law.equilibrium(solved.speed)
