"""The equations of a linearly implicit step, if the pressure is solved for at each stage.

Kirchhoff's law then holds at each stage, so the method sees an ordinary differential equation. Its
rate is the one that the explicit scheme sees, with the same floor. A step takes four pressure
solves, and one more factorisation for the matrix of its stages. All methods are collective.
"""

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import largest
from physarum_fem.discrete.classification import has_implicit_law
from physarum_fem.discrete.solution import Solution
from physarum_fem.discrete.system import System
from physarum_fem.model.law import DiscreteLaw
from physarum_fem.model.protocols import LocalJacobian
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.time_stepping.implicit.stage_solver import StageSolver, Unknowns
from physarum_fem.solvers.time_stepping.runge_kutta import MAX_STAGE_VALUE
from physarum_fem.solvers.time_stepping.step_control import (
    ELEMENT_ERROR_ALLOWANCE,
    MAX_IMPLICIT_ERROR_FRACTION,
    MAX_SETTLING_SHIFT,
    POWER_ERROR_ALLOWANCE,
    StepOptions,
    resting_size,
    settling_error,
)
from physarum_fem.solvers.time_stepping.trajectory import ConductanceTrajectory

# The relative error of an element is not controlled in a step in which it falls below this fraction
# of its value. It is a round value. Such an element is dying, and may be about to reach zero.
MIN_CONTROLLED_FRACTION = 0.5


class ReducedForm:
    """An `ImplicitForm` for a trajectory of the conductance."""

    def __init__(
        self, trajectory: ConductanceTrajectory, workspace: Workspace, options: StepOptions
    ) -> None:
        self._trajectory = trajectory
        self._options = options
        self.stage_solver = StageSolver(trajectory.system, workspace, options.tolerance)
        self._no_residual = np.zeros(trajectory.system.element_data.owned)

    @property
    def system(self) -> System[DiscreteLaw]:
        return self._trajectory.system

    @property
    def solution(self) -> Solution:
        return self._trajectory.solution

    @property
    def time(self) -> float:
        return self._trajectory.start.pressure_solution.time

    def assemble(self, shift: float) -> None:
        floor = self._trajectory.pressure_solver.floor
        permeability = floor.floored_permeability(self._trajectory.start.values)
        self.stage_solver.system = self.system.at(self.time)
        self.stage_solver.assemble(self._jacobian_for(shift), permeability, shift)

    def growth_rates(self) -> FloatArray:
        return self._jacobian_for(np.inf).growth_rates * self._trajectory.is_above_floor

    def at_start(self) -> Unknowns:
        start = self._trajectory.start
        return self._equations(start.values, start.growth)

    def evaluate(self, change: Unknowns, time: float) -> Unknowns | None:
        trajectory = self._trajectory
        comm = self.system.element_data.comm
        values = self.stage_solver.jacobian.state_variable(change.state)
        if not largest(comm, values) < MAX_STAGE_VALUE:
            return None
        pressure_solution = trajectory.pressure_solver.solve(values, time)
        growth = trajectory.growth(values, pressure_solution, trajectory.start.decay)
        equations = self._equations(values, growth)
        return equations if largest(comm, np.abs(equations.state)) < np.inf else None

    def error(self, change: Unknowns, error: Unknowns) -> float:
        """The largest of the three norms that `step_control` describes."""
        trajectory = self._trajectory
        system = self.system
        values = self.stage_solver.jacobian.state_variable(change.state)
        if not largest(system.element_data.comm, values) < MAX_STAGE_VALUE:
            return np.inf
        errors = np.abs(
            values - self.stage_solver.jacobian.state_variable(change.state - error.state)
        )
        size = max(system.size(values), resting_size(system, has_flow=self.solution.power > 0))
        norms = [system.integral(errors) / size]
        is_long = self.stage_solver.shift * trajectory.decay_time < MAX_SETTLING_SHIFT
        if system.law.traits.in_steady_solve and is_long:
            l1_change = system.integral(np.abs(values - trajectory.start.values)) / size
            norms.append(
                settling_error(
                    norms[0], l1_change, self._options.tolerance, MAX_IMPLICIT_ERROR_FRACTION
                )
            )

        solved = trajectory.start.pressure_solution
        if (power := trajectory.solution.power) > 0:
            relative = errors / system.permeability(np.maximum(values, trajectory.start.values))
            power_error = system.integral(relative * solved.flux_norm * solved.gradient_norm)
            norms.append(power_error / power / POWER_ERROR_ALLOWANCE)
        if trajectory.control.tracks_faint_elements and not self._options.is_settling(
            self.solution
        ):
            norms.append(self._worst_element_error(values, errors) / ELEMENT_ERROR_ALLOWANCE)
        return float(np.max(norms))

    def accept(self, change: Unknowns, time: float, shift: float) -> bool:
        trajectory = self._trajectory
        values = self.stage_solver.jacobian.state_variable(change.state)
        trajectory.move_to(values, trajectory.pressure_solver.solve(values, time))
        return True

    def _jacobian_for(self, shift: float) -> LocalJacobian:
        start = self._trajectory.start
        system = self.system.at(self.time)
        assert has_implicit_law(system)
        return system.law.local_jacobian(start.values, start.pressure_solution, shift)

    def _equations(self, values: FloatArray, growth: FloatArray) -> Unknowns:
        rate = growth - self._trajectory.start.decay * values
        return Unknowns(
            self.stage_solver.jacobian.rate_of_increment(values, rate), self._no_residual
        )

    def _worst_element_error(self, values: FloatArray, errors: FloatArray) -> float:
        """The largest relative error of any element whose own error counts."""
        trajectory = self._trajectory
        start = trajectory.start
        counts = trajectory.is_above_floor & trajectory.control.remembers_size(start)
        counts &= values > MIN_CONTROLLED_FRACTION * start.values
        weights = counts * self.stage_solver.jacobian.remembers
        return largest(self.system.element_data.comm, weights * errors / values)
