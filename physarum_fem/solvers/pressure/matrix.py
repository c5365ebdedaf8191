"""The matrix A + C of the pressure equation, which `equation` defines, and its linear solver."""

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.parallel import anywhere
from physarum_fem.discrete.classification import has_gradient_energy
from physarum_fem.discrete.pinned_dofs import moved_pinned_dofs
from physarum_fem.discrete.system import System
from physarum_fem.model.law import DiscreteLaw
from physarum_fem.solvers.linear.costs import Work
from physarum_fem.solvers.linear.solver import LinearSolver
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.pressure.floor import Floor
from physarum_fem.solvers.pressure.initial_guess import InitialGuess
from physarum_fem.solvers.pressure.iterative_refinement import IterativeRefinement
from physarum_fem.solvers.pressure.load_averages import PressureBlock

# A law is called steep if its highest exponent is above this round value. Tubes that are too weak
# to show in D then still show in the power, and the conductance spans a very wide range.
STEEP_LAW_EXPONENT = 1.5
# If the largest delta over the smallest is above this round value, each direct solve is refined.
# The rounding errors of a factor would otherwise leak flow from the parts that high-contrast
# barriers almost cut off. A much lower value would slow down solves that are accurate already.
HIGH_DELTA_CONTRAST = 1e5
# Above this contrast in delta, the tolerance of iterative solves is divided by the square root of
# the excess. Their error is relative to the power, and a barrier may take nearly all of the power.
# It is a round value.
MODERATE_DELTA_CONTRAST = 100
# The tolerance of the solve that estimates condition numbers. Only their magnitude matters.
CONDITION_ESTIMATE_TOLERANCE = 0.01

# The next four constants are rough estimates of the work, and serve only to choose a linear solver.
# From this number of load modes on, most of the work lies in solves for blocks of load vectors.
MIN_MODES_FOR_BLOCKS = 4
# The multigrid cycles for one load vector, with an allowance for the set-ups.
CYCLES_PER_PRESSURE_SOLVE = 14
# The factor on those cycles under a law whose conductance spans a wide range.
WIDE_RANGE_CYCLE_FACTOR = 3
# The time of a substitution for one column of a block, over the time for a single load vector.
BLOCK_COLUMN_COST = 0.25


class PressureMatrix:
    """The matrix for one conductance after another, with its solver. All methods are collective.

    Attributes:
        system: the discrete problem, with the data of the time of the last solve.
        tolerance: the relative tolerance of iterative solves. It may be changed between solves.
        floor: the lower bound on the conductance in the matrix.
    """

    def __init__(self, system: System[DiscreteLaw], workspace: Workspace, tolerance: float) -> None:
        self.system = system
        self.tolerance = tolerance
        self._workspace = workspace
        self._is_steep = system.law.traits.highest_exponent > STEEP_LAW_EXPONENT
        self._create_linear_solver(system.pinned)
        self.floor = Floor(system, is_robust=self._linear.is_robust)
        self._floored_conductance = system.initial
        # The square root of the power of the last solve, over the energy that its solver saw.
        self._relative_gradient = 1.0
        self._read_sources()
        self._read_dirichlet_values()
        self._read_delta()

    def change_system(self, system: System[DiscreteLaw]) -> bool:
        """Take other data and keep the linear solver, if the matrix has the same structure.

        Returns:
            Whether it has. If not, nothing is changed.
        """
        if not system.has_structure_of(self.system):
            return False
        self.system = system
        self._is_steep = system.law.traits.highest_exponent > STEEP_LAW_EXPONENT
        self._create_accelerators()
        self.floor = self.floor.for_system(system)
        self._read_sources()
        self._pinned_dofs_may_move = anywhere(system.element_data.comm, system.pinned)
        self._read_dirichlet_values()
        self._read_delta()
        return True

    @property
    def stops_early(self) -> bool:
        """Whether solves may stop at the tolerance, before they reach the level of rounding."""
        return self._linear.stops_early

    @property
    def refines(self) -> bool:
        """Whether each solve is followed by iterative refinement."""
        is_ill_conditioned = self._has_barriers or self._workspace.is_ill_conditioned
        return is_ill_conditioned and self._linear.is_robust

    def assemble(self, conductance: FloatArray) -> FloatArray:
        """Set the matrix, and return its coefficient: the permeability, or the floor if higher."""
        self._floored_conductance = self.floor.floored_permeability(conductance)
        if self._pinned_dofs_may_move:
            self._move_pinned_dofs()
        self._linear.assemble(self._floored_conductance, diagonal=self.system.robin)
        return self._floored_conductance

    def solve_block(self, loads: FloatArray) -> PressureBlock:
        """Solve with the last matrix and homogeneous Dirichlet data, for several load vectors.

        Args:
            loads: the load vectors, with shape (owned dofs, columns).
        """
        pressures = self._linear.solve_block(loads, self._linear_tolerance)
        if self.refines:
            return self._refined_block(loads, pressures)
        if self._needs_residual_correction:
            residuals = loads - self.outflows(pressures)
            if self.system.robin is not None:
                residuals -= self.system.robin[:, None] * pressures
            pressures += self._linear.solve_block(residuals)
        return PressureBlock(pressures)

    def outflows(self, pressures: FloatArray) -> FloatArray:
        """The product of the last A with pressures of shape (owned dofs, columns)."""
        element_data = self.system.element_data
        columns = [
            element_data.outflow(self._floored_conductance * element_data.gradient(pressure))
            for pressure in pressures.T
        ]
        return -np.column_stack(columns)

    def adjust_floor(self, conductance: FloatArray) -> bool:
        """Adapt the floor to the conductance of the last solve.

        Returns:
            Whether the matrix has changed, so that the solve must be repeated.
        """
        if not self._linear.is_robust:
            return False
        return self.floor.adjust(conductance, self._condition_numbers)

    # What follows from the data of the system.

    def _read_sources(self) -> None:
        system = self.system
        has_pinned_dofs = anywhere(system.element_data.comm, system.pinned)
        self._pinned_dofs_may_move = system.depends_on_time and has_pinned_dofs
        self._min_turnover = system.min_decay_integral()

    def _read_dirichlet_values(self) -> None:
        system = self.system
        self._lifting_gradient: FloatArray | None = None
        if anywhere(system.element_data.comm, system.dirichlet_values):
            self._lifting_gradient = system.element_data.gradient(system.dirichlet_values)

    def _read_delta(self) -> None:
        system = self.system
        contrast = system.contrast
        self._tolerance_factor = (
            float(np.clip(MODERATE_DELTA_CONTRAST / contrast, 1 / HIGH_DELTA_CONTRAST, 1.0)) ** 0.5
        )
        self._has_barriers = contrast > HIGH_DELTA_CONTRAST
        # The accuracy is checked only if the live tubes may come to differ widely in conductance,
        # or if a high resistance may make the matrix nearly singular.
        self._checks_accuracy = (
            system.law.traits.highest_exponent > 1
            or (contrast > 1 and not has_gradient_energy(system))
            or system.robin is not None
        )

    def _move_to(self, time: float) -> None:
        """Take the law and the fixed pressures of a time."""
        old = self.system
        self.system = old.at(time)
        self.floor.system = self.system
        if self.system.law is not old.law:
            self._read_delta()
        if self.system.dirichlet_values is not old.dirichlet_values:
            self._read_dirichlet_values()

    # The corrections of rounding errors.

    @property
    def _needs_residual_correction(self) -> bool:
        """Whether the law would amplify the rounding errors of a direct solve, as in dead ends."""
        return self.system.law.traits.is_sensitive_to_rounding and not self.stops_early

    @property
    def _linear_tolerance(self) -> float:
        return self._tolerance_factor * self._relative_gradient * self.tolerance

    def _refined_block(self, loads: FloatArray, pressures: FloatArray) -> PressureBlock:
        """A block of pressures after the iterative refinement of each column."""
        refined = [
            self._refinement(self._floored_conductance, load, pressure)
            for load, pressure in zip(loads.T, pressures.T, strict=True)
        ]
        refined_pressures, gradients = zip(*refined, strict=True)
        return PressureBlock(np.stack(refined_pressures, axis=-1), np.stack(gradients, axis=-1))

    # The linear solver, and the changes to it during a run.

    def _create_linear_solver(self, pinned: BoolArray) -> None:
        """Create a linear solver that constrains the Dirichlet dofs and these pinned dofs."""
        system = self.system
        element_data = system.element_data
        modes = system.mode_count
        cycles = CYCLES_PER_PRESSURE_SOLVE * (1 + modes)
        if self._is_steep or system.law.traits.is_sensitive_to_rounding:
            cycles *= WIDE_RANGE_CYCLE_FACTOR
        work = Work(factorisations=1, substitutions=1 + BLOCK_COLUMN_COST * modes, cycles=cycles)
        constrained = system.dirichlet | pinned
        self._pinned = pinned
        self._linear = LinearSolver(
            element_data, constrained, self._workspace, work, blocks=modes >= MIN_MODES_FOR_BLOCKS
        )
        self._create_accelerators()

    def _create_accelerators(self) -> None:
        system = self.system
        self._refinement = IterativeRefinement(system.element_data, self._linear, system.robin)
        self._initial_guess = InitialGuess(system.element_data, system.robin)

    def _move_pinned_dofs(self) -> None:
        """Move the pinned dofs if their tubes have decayed. A direct solver stays direct."""
        element_data = self.system.element_data
        pinned = moved_pinned_dofs(element_data, self._pinned, self._floored_conductance)
        if pinned is None:
            return
        was_robust = self._linear.is_robust
        self._create_linear_solver(pinned)
        if was_robust and not self._linear.is_robust:
            self._linear.factorise_instead()

    def _condition_numbers(self) -> FloatArray:
        """An estimate, on each element, of the factor by which the last matrix amplifies rounding.

        This is Skeel's condition number, which for an M-matrix A is about A^-1 diag(A).
        """
        element_data = self.system.element_data
        diagonal = element_data.diagonal(self._floored_conductance)
        at_dofs = np.abs(self._linear.solve(diagonal, None, CONDITION_ESTIMATE_TOLERANCE))
        return element_data.at_elements(at_dofs).max(axis=0)
