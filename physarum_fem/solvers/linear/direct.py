"""Linear solves on a mesh by its Cholesky factor, which in 3D also serves later matrices."""

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.parallel import anywhere
from physarum_fem.solvers.linear.cholesky import Cholesky
from physarum_fem.solvers.linear.conjugate_gradients import conjugate_gradients
from physarum_fem.solvers.linear.protocol import Coefficients, Solver
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.medium import Medium

# In 3D a factorisation costs about this many steps of CG, times the root of the nodes. In 2D it
# costs only three in all, and is exact.
COST = 0.02


class DirectSolver(Solver):
    """The package's own factorisation."""

    is_robust = True

    def __init__(self, medium: Medium, fixed: BoolArray, workspace: Workspace) -> None:
        super().__init__(medium, fixed, workspace)
        self.stops_early = medium.dimension == 3
        self._factor = Cholesky(medium, fixed)
        self._factorised: Coefficients | None = None
        self._cost = int(COST * medium.node_count**0.5) if medium.dimension == 3 else 0

    def solve(
        self, matrix: Coefficients, load: FloatArray, guess: FloatArray | None, tolerance: float
    ) -> FloatArray | None:
        medium = self._medium
        if matrix is not self._factorised and self._cost:
            root = matrix.spread(medium.comm, self._factorised) ** 0.5
            if (1 - 2 / (root + 1)) ** self._cost < tolerance:
                pressure, steps = conjugate_gradients(
                    medium.comm,
                    lambda p: -medium.outflow(matrix.conductance * medium.gradient(p)),
                    self._factor.solve,
                    load,
                    guess,
                    tolerance,
                    2 * self._cost,
                )
                self._workspace.krylov_iterations += steps
                if pressure is not None:
                    return pressure
        return self.solve_block(matrix, load, tolerance)

    def solve_block(
        self, matrix: Coefficients, loads: FloatArray, tolerance: float
    ) -> FloatArray | None:
        if matrix is not self._factorised:
            self._factor.factorise(matrix)
            self._factorised = matrix
            self._workspace.factorisations += 1
        pressures = self._factor.solve(loads)
        return None if anywhere(self._medium.comm, not np.isfinite(pressures.sum())) else pressures
