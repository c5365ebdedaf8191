"""The two ways to solve a problem: follow it in time, or go to its steady state."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from physarum_fem.errors import ConvergenceError, InputError, positive
from physarum_fem.law import Law
from physarum_fem.parallel import anywhere
from physarum_fem.solvers import routes
from physarum_fem.solvers.linear import Method, Workspace
from physarum_fem.solvers.system import Flow
from physarum_fem.state import Model, State

# How far the steady state of a similar problem is taken to be from that of this one.
UNKNOWN_START_ERROR = 0.05


def steady_state[S: State[Any]](
    problem: Model[S],
    *,
    tolerance: float = routes.STEADY_TOLERANCE,
    step_tolerance: float | None = None,
    start: S | None = None,
    max_iterations: int | None = None,
    linear_solver: Method | None = None,
    petsc_options: Mapping[str, object] | None = None,
    monitor: Callable[[S], object] | None = None,
) -> S:
    """The steady state: by Newton's method for mu <= 1, along the dynamics for mu > 1. Collective.

    Args:
        tolerance: the relative residual to reach. The default gives D within 0.1% in L1.
        step_tolerance: for mu > 1, the relative error of each time step. The default is 0.02.
        start: a state on the same mesh or graph, from which to begin.
        linear_solver: "direct" or "multigrid". By default the solver chooses.
        petsc_options: for the linear solves, such as {"ksp_monitor": None}.
        monitor: called with the state after each iteration.

    Raises:
        NoSteadyStateError: fixed pressures drive the conductance without bound.
        ConvergenceError: the tolerance was not reached. Its `state` is the last one.
    """
    workspace = Workspace(linear_solver, petsc_options or {})
    flows = routes.to_rest(
        problem._system,
        workspace,
        tolerance=positive("tolerance", tolerance),
        step_tolerance=None
        if step_tolerance is None
        else positive("step_tolerance", step_tolerance),
        start=_starting_flow(problem, start),
        max_iterations=max_iterations,
    )
    for state in states_of(problem, flows, workspace):
        if monitor is not None:
            monitor(state)
    return state


def evolve[S: State[Any]](
    problem: Model[S],
    until: float,
    *,
    every: float | None = None,
    times: Iterable[float] | None = None,
    tolerance: float = routes.STEP_TOLERANCE,
    max_step: float | None = None,
    start: S | None = None,
    linear_solver: Method | None = None,
    petsc_options: Mapping[str, object] | None = None,
) -> Iterator[S]:
    """The states along the dynamics. Collective.

    With `every`, they come at its multiples, from the start, and at the end. With `times`, they
    come at just those times. With neither, the first state and every step are given.

    Args:
        tolerance: the relative L1 error in the conductance of each step.
        max_step: the longest step, for sources that change faster than the conductance decays.
        start: a state on the same mesh or graph, whose conductance and time to carry on from.
        linear_solver, petsc_options: as for `steady_state`.
    """
    workspace = Workspace(linear_solver, petsc_options or {})
    return follow(problem, workspace, until, every, times, tolerance, max_step, start)


def follow[S: State[Any]](
    problem: Model[S],
    workspace: Workspace,
    until: float,
    every: float | None,
    times: Iterable[float] | None,
    tolerance: float,
    max_step: float | None = None,
    start: S | None = None,
    law: Law | None = None,
) -> Iterator[S]:
    """`evolve`, under the problem's own law or another. Collective."""
    begin, until = (start.time or 0.0) if start else 0.0, positive("until", until)
    if until < begin:
        raise InputError(f"until = {until:g} lies before the start, at t = {begin:g}.")
    if every is not None and times is not None:
        raise InputError("give `every` or `times`, not both.")
    wanted = routes.multiples(every, begin, until) if every is not None else None
    if times is not None:
        wanted = sorted({float(time) for time in times})
        if not all(begin <= time <= until for time in wanted):
            raise InputError(f"times must lie between {begin:g} and until = {until:g}.")
    flows = routes.to_time(
        problem._system,
        workspace,
        until,
        times=wanted or (),
        tolerance=positive("tolerance", tolerance),
        start=_starting_flow(problem, start),
        max_step=math.inf if max_step is None else positive("max_step", max_step),
        law=law,
    )
    states = states_of(problem, flows, workspace)
    return (state for state in states if wanted is None or state._flow.requested)


def states_of[S: State[Any]](
    problem: Model[S], flows: Iterable[Flow], workspace: Workspace
) -> Iterator[S]:
    """Flows as states. If they end unconverged, the error holds the last state. Collective."""
    flow = None
    try:
        for count, flow in enumerate(flows):
            yield problem._state(flow, workspace)
            if flow.status == "not_converged":
                raise ConvergenceError(
                    f"no convergence in {count} iterations: the residual is {flow.residual:.2g}. "
                    "Raise max_iterations, or loosen the tolerance."
                )
    except ConvergenceError as error:
        if flow is not None:
            error.state = problem._state(replace(flow, status="not_converged"), workspace)
        raise


def _starting_flow(problem: Model[Any], start: State[Any] | None) -> Flow | None:
    if start is None:
        return None
    flow, medium, other = start._flow, problem._system.medium, start.problem._system.medium
    if anywhere(
        medium.comm, medium.nodes.shape != other.nodes.shape or (medium.nodes != other.nodes).any()
    ):
        raise InputError("start is a state on another mesh or graph.")
    if start.problem is problem:
        return flow
    return replace(flow, residual=max(flow.residual, UNKNOWN_START_ERROR), step=None)
