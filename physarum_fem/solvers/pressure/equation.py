"""The pressure equation, which gives the pressure p and the flux q for a conductance D.

Strong form
-----------
With the source term S and the outer normal n,

    -div(D grad p) = S     in the domain,           q = -D grad p,
                 p = p_D   on the Dirichlet boundary (a fixed pressure),
       p - r q . n = p_D   on the Robin boundary (a fixed pressure behind a resistance r),
      D grad p . n = f_N   on the rest of the boundary.

The Neumann data f_N are an inflow per unit of area. They are inhomogeneous where a `BoundarySource`
lies. Everywhere else f_N = 0, which is a no-flux boundary.

Weak form
---------
Find p, equal to p_D on the Dirichlet boundary, such that

    (D grad p, grad v) + ((p - p_D) / r, v) over the Robin boundary
        = (S, v) + (f_N, v) over the Neumann boundary

for each v that vanishes on the Dirichlet boundary. So both kinds of Neumann condition are natural:
f_N only adds to the load vector b, which `System.load_vector` gives.

Matrix
------
D and grad p are constant on each element e. Let w_e be the weight of the element, and G_ei the
gradient on e of the shape function of the degree of freedom (dof) i. Then A p = b, with

    A_ij = sum over the elements e of  w_e D_e G_ei . G_ej.

On a mesh, an element is a cell, and w_e is its volume. The dofs are the values at the midpoints of
the facets. `physarum_fem.discrete.crouzeix_raviart` has the shape functions.

On a graph, an element is an edge of length L and cross-section a, and the dofs are the values at
the nodes. With w_e = a L, and G_ei = -1/L at the tail and 1/L at the head, A is the graph Laplacian
with the edge weights a D / L. Then A p = b is Kirchhoff's current law.

`ElementData` holds w and G, so the code is the same for both. In its terms, A p is the `outflow` of
the flux -D grad p. In A, each D_e is raised to a lower bound, which `floor` describes. The
Robin conditions add a diagonal matrix C: see `physarum_fem.discrete.pressure_conditions`.

Constrained dofs
----------------
Dirichlet data are imposed by lifting. The lifting p_D has the given values at the Dirichlet dofs
and the Robin dofs, and is zero at all others. With p = p_0 + p_D, the linear solver finds p_0,
which is zero at the constrained dofs, from (A + C) p_0 = b - A p_D at the free dofs. All pressures
are measured from `System.pressure_offset`.

A connected component without a fixed pressure is a pure Neumann problem. Its sources must sum to
zero, which `physarum_fem.discrete.balance` ensures, and its pressure is determined only up to a
constant. One pinned dof in the component is therefore constrained to p = 0. If the sources vary in
time, the pinned dof follows the thickest tubes: see `physarum_fem.discrete.pinned_dofs`.

With these constraints, A + C is symmetric and positive definite on the free dofs.
`physarum_fem.solvers.linear` solves the linear system.
"""

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, dot, magnitude
from physarum_fem.base.parallel import anywhere, total
from physarum_fem.discrete.classification import has_gradient_energy
from physarum_fem.discrete.pinned_dofs import moved_pinned_dofs
from physarum_fem.discrete.system import Solution, System
from physarum_fem.model.law import Law, PressureSolution
from physarum_fem.solvers.linear.costs import Work
from physarum_fem.solvers.linear.solver import LinearSolver
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.pressure import accuracy
from physarum_fem.solvers.pressure.floor import Floor
from physarum_fem.solvers.pressure.flux import driving_flux_norm, gradient_noise
from physarum_fem.solvers.pressure.initial_guess import InitialGuess
from physarum_fem.solvers.pressure.iterative_refinement import IterativeRefinement
from physarum_fem.solvers.pressure.load_averages import LoadAverages, PressureBlock
from physarum_fem.solvers.pressure.mean_response import mean_response
from physarum_fem.solvers.pressure.residual import steady_state_residual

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

MULTIGRID_RANGE_WARNING = (
    "The tubes differ in conductance by more than multigrid can resolve, so a direct solver takes "
    "over."
)


class PressureSolver:
    """Solves the pressure equation for one conductance after another. All methods are collective.

    Attributes:
        system: the discrete problem, with the data of the time of the last solve.
        tolerance: the relative tolerance of iterative solves. It may be changed between solves.
        floor: the lower bound on the conductance in the matrix.
    """

    def __init__(self, system: System[Law], workspace: Workspace, tolerance: float) -> None:
        self.system = system
        self.tolerance = tolerance
        self._workspace = workspace
        self._is_steep = system.law.traits.highest_exponent > STEEP_LAW_EXPONENT
        self._create_linear_solver(system.pinned)
        self.floor = Floor(system, is_robust=self._linear.is_robust)
        self._floored_conductance = system.initial
        self._robin_power = 0.0
        self._read_sources()
        self._read_dirichlet_values()
        self._read_delta()

    def change_system(self, system: System[Law]) -> bool:
        """Take other data and keep the linear solver, if the matrix has the same structure.

        Returns:
            Whether it has. If not, nothing is changed.
        """
        old = self.system
        has_same_structure = (
            system.element_data is old.element_data
            and (system.robin is None) == (old.robin is None)
            and not anywhere(system.element_data.comm, system.dirichlet != old.dirichlet)
            and not anywhere(system.element_data.comm, system.open_nodes != old.open_nodes)
        )
        if not has_same_structure:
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

    def solve(self, state_variable: FloatArray, time: float = 0.0) -> PressureSolution:
        """The pressure and the flux for a state variable, with the data of the given time.

        If the result is not accurate enough, it is computed again by a more accurate method. That
        method then serves all later solves too.
        """
        self._move_to(time)
        pressure_solution = self._solve_once(state_variable, time)
        while self._increase_accuracy(pressure_solution):
            pressure_solution = self._solve_once(state_variable, time)
        return pressure_solution

    def assemble(self, conductance: FloatArray) -> FloatArray:
        """Set the matrix, and return the conductance in it, which is no lower than the floor."""
        self._floored_conductance = np.maximum(conductance, self.floor.values(conductance))
        if self._pinned_dofs_may_move:
            self._move_pinned_dofs()
        self._linear.assemble(self._floored_conductance, diagonal=self.system.robin)
        return self._floored_conductance

    def solve_block(self, loads: FloatArray) -> PressureBlock:
        """Solve with the last matrix and homogeneous Dirichlet data, for several load vectors.

        Args:
            loads: the load vectors, with shape (owned dofs, columns).
        """
        pressures = self._linear.solve_block(loads, self._tolerance_factor * self.tolerance)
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

    def floor_power(self, pressure_solution: PressureSolution) -> float:
        """The power of the last solve in the elements that were raised to the floor."""
        floored = self._floored_conductance
        is_floored = floored > pressure_solution.conductance
        return self.system.element_data.integral(
            is_floored * floored * pressure_solution.gradient_norm**2
        )

    def power_error(self, pressure_solution: PressureSolution) -> float:
        """The absolute error of the last solve in the energy identity.

        The weak form with v = p - p_D gives that identity. With the power R in the Robin
        conditions, it is p . A p + R = b . p + p_D . A p - b . p_D.
        """
        element_data = self.system.element_data
        floored = self._floored_conductance
        work = pressure_solution.work
        if self._lifting_gradient is not None:
            work += element_data.integral(
                floored * dot(pressure_solution.gradient, self._lifting_gradient)
            )
            load = self.system.load_vector(pressure_solution.time)
            work -= total(element_data.comm, load * self.system.dirichlet_values)
        power = element_data.integral(floored * pressure_solution.gradient_norm**2)
        return abs(power + self._robin_power / 2 - work)

    def solution(
        self,
        state_variable: FloatArray,
        pressure_solution: PressureSolution,
        residual: float | None = None,
    ) -> Solution:
        """A state variable and its pressure as a `Solution`, with the flux, power and free energy.

        Args:
            residual: the residual to report. The default is the `steady_state_residual`.
        """
        system = self.system
        conductance = pressure_solution.conductance
        flux_norm = pressure_solution.flux_norm
        gradient_norm = pressure_solution.gradient_norm
        power = system.element_data.integral(flux_norm * gradient_norm)
        if residual is None:
            residual = steady_state_residual(
                system,
                state_variable,
                pressure_solution,
                power,
                self._min_turnover,
                is_steep=self._is_steep,
            )
        effective_conductance = flux_norm / np.where(gradient_norm > 0, gradient_norm, 1.0)
        has_load_cases = system.load_cases is not None
        return Solution(
            conductance=conductance,
            pressure=pressure_solution.pressure,
            flux=pressure_solution.gradient * -effective_conductance,
            power=power,
            free_energy=system.free_energy(state_variable, power, pressure_solution.work),
            total_conductance=system.element_data.integral(conductance),
            residual=residual,
            state_variable=None if state_variable is conductance else state_variable,
            flux_rms=flux_norm if has_load_cases else None,
            work=pressure_solution.work if has_load_cases else None,
            response=pressure_solution.response,
        )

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

    # The steps of one solve.

    def _solve_once(self, state_variable: FloatArray, time: float) -> PressureSolution:
        """Assemble the matrix, solve for the pressure, and derive what the law responds to."""
        system = self.system
        element_data = system.element_data
        conductance = system.law.conductance(state_variable)
        floored = self.assemble(conductance)
        load = system.load_vector(time)

        pressure, averages = self._solve_lifted(load, time)
        pressure, gradient = self._corrected(load, pressure + system.dirichlet_values)
        gradient_norm = magnitude(gradient)
        work = total(element_data.comm, load * pressure)
        self._robin_power = system.robin_power(pressure)
        if averages is not None:
            gradient_norm = np.sqrt(gradient_norm**2 + averages.variance)
            work = work + averages.work
            self._robin_power += averages.robin_power
        work = work - self._robin_power / 2

        noise = None
        if system.law.traits.is_sublinear:
            noise = gradient_noise(
                element_data, pressure, averages, floored, gradient_norm, is_refined=self.refines
            )
        flux_norm = driving_flux_norm(
            element_data.comm, conductance, floored, gradient_norm, noise, self.floor.flux_fraction
        )
        pressure_solution = PressureSolution(
            time, conductance, pressure, gradient, flux_norm, gradient_norm, work
        )
        if averages is None or not system.law.traits.each_load:
            return pressure_solution
        response = mean_response(
            system, pressure_solution, averages, noise, self.floor.flux_fraction
        )
        return pressure_solution._replace(response=response)

    def _solve_lifted(
        self, load: FloatArray, time: float
    ) -> tuple[FloatArray, LoadAverages | None]:
        """Solve (A + C) p_0 = b - A p_D for the mean load vector b, and for any load modes."""
        element_data = self.system.element_data
        floored = self._floored_conductance
        lifted_load = load
        if self._lifting_gradient is not None:
            lifted_load = load + element_data.outflow(floored * self._lifting_gradient)

        averages = self._solve_load_modes(load, time)
        if averages is not None and averages.mean_pressure is not None:
            pressure = averages.mean_pressure
        else:
            guess = self._initial_guess.best(floored, lifted_load)
            tolerance = self._tolerance_factor * self.tolerance
            pressure = self._linear.solve(lifted_load, guess, tolerance)
        if self.stops_early:
            self._initial_guess.add(pressure)
        return pressure, averages

    def _solve_load_modes(self, load: FloatArray, time: float) -> LoadAverages | None:
        """The averages over the load cases, if there are several."""
        system = self.system
        element_data = system.element_data
        if system.load_cases is None:
            return None
        # The mean load can join a block of modes if it needs neither a lifting nor a guess.
        joins_block = (
            self._lifting_gradient is None
            and not self.stops_early
            and anywhere(element_data.comm, load)
        )
        mean_load = load if joins_block else None
        traits = system.law.traits
        return LoadAverages(
            element_data, system.load_cases, time, self.solve_block, traits, mean_load, system.robin
        )

    @property
    def _needs_residual_correction(self) -> bool:
        """Whether the law would amplify the rounding errors of a direct solve, as in dead ends."""
        return self.system.law.traits.is_sensitive_to_rounding and not self.stops_early

    def _corrected(self, load: FloatArray, pressure: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The pressure and its gradient, after any correction of rounding errors that is needed."""
        element_data = self.system.element_data
        floored = self._floored_conductance
        if self.refines:
            return self._refinement(floored, load, pressure, self.system.dirichlet_values)
        gradient = element_data.gradient(pressure)
        if self._needs_residual_correction:
            residual = load + element_data.outflow(floored * gradient)
            residual -= self.system.robin_outflow(pressure)
            pressure = pressure + self._linear.solve(residual)
            gradient = element_data.gradient(pressure)
        return pressure, gradient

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

    def _increase_accuracy(self, pressure_solution: PressureSolution) -> bool:
        """Change to a more accurate method if the last solve needs one, and return whether it did.

        In order of accuracy, the methods are multigrid, a factorisation, and a factorisation with
        iterative refinement.
        """
        if not self._checks_accuracy:
            return False
        if self._linear.is_robust != self.floor.is_robust:
            # The linear solver has changed, and the floor depends on the range that it resolves.
            self.floor = Floor(self.system, is_robust=self._linear.is_robust)
            return True
        if self._linear.is_robust:
            return self._start_refining_if_needed(pressure_solution)
        return self._start_factorising_if_needed(pressure_solution)

    def _start_refining_if_needed(self, pressure_solution: PressureSolution) -> bool:
        if self.refines:
            return False
        is_needed = accuracy.needs_refinement(
            self.system,
            pressure_solution,
            self._floored_conductance,
            power_error=self.power_error(pressure_solution),
            solve_tolerance=self.tolerance if self.stops_early else 0.0,
        )
        if is_needed:
            self._workspace.is_ill_conditioned = True
        return is_needed

    def _start_factorising_if_needed(self, pressure_solution: PressureSolution) -> bool:
        is_needed = accuracy.needs_factorisation(
            self.system,
            pressure_solution,
            floor_power=self.floor_power(pressure_solution),
            checks_rounding=self._has_barriers and self._is_steep,
        )
        if not is_needed:
            return False
        if not self._linear.factorise_instead():
            # No factorisation fits in memory, so there is no more accurate method.
            self._checks_accuracy = False
            return False
        if self._workspace.method == "multigrid":
            self._workspace.warn_once(self.system.element_data.comm, MULTIGRID_RANGE_WARNING)
        self._workspace.method = "direct"
        return True

    def _condition_numbers(self) -> FloatArray:
        """An estimate, on each element, of the factor by which the last matrix amplifies rounding.

        This is Skeel's condition number, which for an M-matrix A is about A^-1 diag(A).
        """
        element_data = self.system.element_data
        diagonal = element_data.diagonal(self._floored_conductance)
        at_dofs = np.abs(self._linear.solve(diagonal, None, CONDITION_ESTIMATE_TOLERANCE))
        return element_data.at_elements(at_dofs).max(axis=0)
