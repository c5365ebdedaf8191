"""Linear solves on a mesh by the in-house Cholesky factorisation.

In 3D a factorisation costs as much as many substitutions. The factor of an earlier matrix then
preconditions conjugate gradients (CG) for later matrices, for as long as the error bound of CG
shows that to be cheaper than a new factorisation.
"""

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.parallel import anywhere
from physarum_fem.solvers.linear.cholesky.analysis import SymbolicFactorisation
from physarum_fem.solvers.linear.cholesky.factorisation import CholeskyFactor
from physarum_fem.solvers.linear.conjugate_gradients import conjugate_gradients
from physarum_fem.solvers.linear.protocol import MatrixCoefficients, Solver
from physarum_fem.solvers.linear.workspace import Workspace

# An old factor is reused only in 3D, and only if a new one costs more than this number of steps of
# CG. In 2D a factorisation costs three or four steps, and is exact.
MIN_COST_FOR_FACTOR_REUSE = 6


class DirectSolver(Solver):
    """The solver that uses the in-house factorisation.

    Args:
        cost_in_steps: the time for a factorisation, over the time for one step of CG.
    """

    is_robust = True

    def __init__(
        self,
        symbolic: SymbolicFactorisation,
        constrained: BoolArray,
        workspace: Workspace,
        cost_in_steps: float,
    ) -> None:
        element_data = symbolic.element_data
        super().__init__(element_data, constrained, workspace)
        self.stops_early = element_data.dimension == 3 and cost_in_steps > MIN_COST_FOR_FACTOR_REUSE
        self._factor = CholeskyFactor(symbolic)
        self._cost_in_steps = int(cost_in_steps)
        self._factorised: MatrixCoefficients | None = None

    def solve(
        self,
        matrix: MatrixCoefficients,
        load: FloatArray,
        guess: FloatArray | None,
        tolerance: float,
    ) -> FloatArray | None:
        if self._should_reuse_factor(matrix, tolerance):
            pressure = self._solve_with_old_factor(matrix, load, guess, tolerance)
            if pressure is not None:
                return pressure
        return self.solve_block(matrix, load, tolerance)

    def solve_block(
        self, matrix: MatrixCoefficients, loads: FloatArray, tolerance: float
    ) -> FloatArray | None:
        is_new = matrix is not self._factorised
        # If the factorisation is interrupted, the factor belongs to no matrix.
        self._factorised = None
        pressures = self._factor.solve(loads, matrix if is_new else None)
        self._factorised = matrix
        if is_new:
            self._workspace.factorisations += 1
        if anywhere(self._element_data.comm, not np.isfinite(pressures.sum())):
            return None
        return pressures

    def _should_reuse_factor(self, matrix: MatrixCoefficients, tolerance: float) -> bool:
        """Whether CG with the old factor is expected to be faster than a new factorisation."""
        if matrix is self._factorised or not self.stops_early:
            return False
        condition_number = matrix.condition_bound(self._element_data.comm, self._factorised)
        convergence_factor = 1 - 2 / (condition_number**0.5 + 1)
        return convergence_factor**self._cost_in_steps < tolerance

    def _solve_with_old_factor(
        self,
        matrix: MatrixCoefficients,
        load: FloatArray,
        guess: FloatArray | None,
        tolerance: float,
    ) -> FloatArray | None:
        """The solution by CG, or None once that has cost as much as two factorisations."""
        element_data = self._element_data

        def product(pressure: FloatArray) -> FloatArray:
            result = -element_data.outflow(matrix.conductance * element_data.gradient(pressure))
            return result if matrix.diagonal is None else result + matrix.diagonal * pressure

        max_steps = 2 * self._cost_in_steps
        pressure, steps = conjugate_gradients(
            element_data.comm, product, self._factor.solve, load, guess, tolerance, max_steps
        )
        self._workspace.krylov_iterations += steps
        return pressure
