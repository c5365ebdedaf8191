"""The variational form of the graph model, after Sole and Pla-Mauri.

Arrays follow the order of the graph's edges and nodes. Each length L is weighted by its edge's
cross-section w, which is one in the paper.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import simpson

from physarum_fem.arrays import FloatArray
from physarum_fem.errors import InputError, positive
from physarum_fem.graph.network import per_edge
from physarum_fem.graph.problem import GraphProblem, GraphState
from physarum_fem.solve import follow
from physarum_fem.solvers import routes
from physarum_fem.solvers.linear import Workspace
from physarum_fem.solvers.pressure import PressureSolver

type EdgeFunction = Callable[[FloatArray], FloatArray]

# The relative step of a central difference that balances truncation and rounding.
DIFFERENCE_STEP = 6e-6


@dataclass(frozen=True)
class Maintenance:
    """The cost beta Phi(D) of keeping a unit length of tube.

    By default Phi = delta D. Without a `derivative`, Phi' is found by central differences.
    """

    cost: EdgeFunction | None = None
    derivative: EdgeFunction | None = None
    beta: float = 1.0

    def _value(self, problem: GraphProblem, conductance: FloatArray) -> FloatArray:
        cost = problem.delta * conductance if self.cost is None else self.cost(conductance)
        return positive("beta", self.beta) * cost

    def _slope(self, problem: GraphProblem, conductance: FloatArray) -> FloatArray:
        if self.cost is None:
            return self.beta * problem.delta
        if self.derivative is not None:
            return self.beta * self.derivative(conductance)
        step = DIFFERENCE_STEP * conductance
        return (
            self.beta * (self.cost(conductance + step) - self.cost(conductance - step)) / (2 * step)
        )


LINEAR = Maintenance()


def kirchhoff(problem: GraphProblem, conductance: ArrayLike, time: float = 0.0) -> GraphState:
    """The state with this conductance, whose pressure and flux obey Ohm's and Kirchhoff's laws."""
    workspace, values = Workspace(), _conductance(problem, conductance)
    solver = PressureSolver(problem._system, workspace, tolerance=0.0)
    flow = solver.flow(values, solver.solve(values, time), problem._system.law)
    return GraphState(problem, replace(flow, time=time), workspace)


def lagrangian(
    problem: GraphProblem,
    conductance: ArrayLike,
    flux: ArrayLike,
    pressure: ArrayLike,
    time: float = 0.0,
) -> float:
    """(1/2) sum of L Q^2 / (w D), plus the sum of p (S - outflow). Its stationary value is P/2."""
    outflow = problem._system.medium.outflow(
        (np.asarray(flux) / problem.graph.cross_sections)[None]
    )
    return power(problem, conductance, flux) / 2 + float(
        np.dot(pressure, problem.inflow(time) - outflow)
    )


def dirichlet_functional(
    problem: GraphProblem, conductance: ArrayLike, pressure: ArrayLike, time: float = 0.0
) -> float:
    """(1/2) sum of (w D / L) (p_tail - p_head)^2, less the sum of S p. Its minimum is -P/2."""
    medium, pressure = problem._system.medium, np.asarray(pressure, dtype=float)
    energy = medium.integral(_conductance(problem, conductance) * medium.gradient(pressure)[0] ** 2)
    return energy / 2 - float(problem.inflow(time) @ pressure)


def power(problem: GraphProblem, conductance: ArrayLike, flux: ArrayLike | None = None) -> float:
    """P, the sum of L Q^2 / (w D), for the given flux or else for that of `kirchhoff`."""
    if flux is None:
        return kirchhoff(problem, conductance).power
    density = np.asarray(flux) / problem.graph.cross_sections
    resistance = 1 / np.where(density == 0, 1.0, _conductance(problem, conductance))
    return problem._system.medium.integral(density**2 * resistance)


def action(states: Iterable[GraphState]) -> float:
    """The integral over time of the Lagrangian along a trajectory, by Simpson's rule."""
    samples = [
        (s.time, lagrangian(s.problem, s.conductance, s.flux, s.pressure, s.time))
        for s in states
        if s.time is not None
    ]
    if len(samples) < 2:
        raise InputError("the action needs states at two or more times.")
    times, values = np.transpose(samples)
    return float(simpson(values, x=times))


def free_energy(
    problem: GraphProblem, conductance: ArrayLike, maintenance: Maintenance = LINEAR
) -> float:
    """F = P + beta sum of w L Phi(D). With fixed pressures, -2 min of Dirichlet stands for P."""
    state = kirchhoff(problem, conductance)
    upkeep = problem._system.medium.integral(maintenance._value(problem, state.conductance))
    return upkeep - 2 * dirichlet_functional(problem, conductance, state.pressure)


def free_energy_gradient(
    problem: GraphProblem, conductance: ArrayLike, maintenance: Maintenance = LINEAR
) -> FloatArray:
    """dF/dD = w L (beta Phi'(D) - Q^2 / (w D)^2) on each edge."""
    state, medium = kirchhoff(problem, conductance), problem._system.medium
    slope = medium.gradient(state._flow.pressure)[0]
    return medium.weights * (maintenance._slope(problem, state.conductance) - slope**2)


def gradient_flow(
    problem: GraphProblem,
    until: float,
    *,
    maintenance: Maintenance = LINEAR,
    mobility: EdgeFunction | None = None,
    every: float | None = None,
    times: Iterable[float] | None = None,
    tolerance: float = routes.STEP_TOLERANCE,
) -> Iterator[GraphState]:
    """The states of dD/dt = -M(D) dF/dD, delivered as `evolve` does. Their `free_energy` is F.

    The default mobility is M = 2 D^2 / (w L). The problem's mu plays no part.
    """
    law = _GradientFlow(problem, maintenance, mobility)
    for state in follow(problem, Workspace(), until, every, times, tolerance, law=law):
        # The solvers count half of each term.
        state.free_energy *= 2
        yield state


@dataclass(frozen=True)
class _GradientFlow:
    problem: GraphProblem
    upkeep: Maintenance
    mobility: EdgeFunction | None

    def decay(self, conductance: FloatArray) -> FloatArray:
        slope = np.maximum(self.upkeep._slope(self.problem, conductance), 0.0)
        return self._speed(conductance) * slope / conductance

    def growth(self, conductance: FloatArray, flux: FloatArray, decay: FloatArray) -> FloatArray:
        force = (flux / conductance) ** 2 - self.upkeep._slope(self.problem, conductance)
        return self._speed(conductance) * force + decay * conductance

    def maintenance(self, conductance: FloatArray) -> FloatArray:
        return self.upkeep._value(self.problem, conductance) / 2

    def _speed(self, conductance: FloatArray) -> FloatArray:
        if self.mobility is None:
            return 2 * conductance**2
        mobility = per_edge("the mobility", self.mobility(conductance), len(conductance))
        if not (mobility >= 0).all():
            raise InputError("the mobility must not be negative.")
        return mobility * self.problem._system.medium.weights


def _conductance(problem: GraphProblem, values: ArrayLike) -> FloatArray:
    conductance = per_edge("the conductance", values, len(problem.graph.tails))
    problem.graph.require_positive("conductance", np.where(conductance == 0, 1.0, conductance))
    return conductance
