"""Linear solves by PETSc: multigrid, the factorisation of a graph, and what a user asks for."""

import numpy as np

from petsc4py import PETSc

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.parallel import anywhere, largest
from physarum_fem.errors import ConvergenceError
from physarum_fem.solvers.linear import preconditioners
from physarum_fem.solvers.linear.fronts import DIAGONAL_SHIFT
from physarum_fem.solvers.linear.workspace import NO_MEMORY, Coefficients, Workspace
from physarum_fem.solvers.medium import Medium

PREFIX = "physarum_"


def user_options(workspace: Workspace) -> set[str]:
    """The names of the PETSc options that the user has set, for the run or in the environment."""
    return {*workspace.petsc_options, *PETSc.Options(PREFIX).getAll()}


class PetscSolver:
    """The solves of a `LinearSolver`. All methods are collective.

    If it is `obedient`, the user's options override the `defaults`.
    """

    def __init__(
        self,
        medium: Medium,
        fixed: BoolArray,
        workspace: Workspace,
        defaults: preconditioners.Options,
        *,
        obedient: bool = True,
    ) -> None:
        self._medium, self._fixed, self._workspace = medium, fixed, workspace
        self._defaults, self._prefix = defaults, PREFIX if obedient else PREFIX + "fallback_"
        self._options = workspace.petsc_options if obedient else {}
        self._chosen = user_options(workspace) if obedient else set()
        self.factorises, self.is_exact = defaults["pc_type"] in ("cholesky", "lu"), False

        # PETSc skips negative indices, which drops the rows and columns of the fixed nodes.
        free = np.where(medium.at_elements(fixed), -1, medium.nodes.astype(PETSc.IntType))
        held = (medium.first + np.flatnonzero(fixed)).astype(PETSc.IntType)
        corners, elements = free.shape
        rows = np.concatenate([np.repeat(free, corners, axis=0).ravel(), held])
        columns = np.concatenate([np.tile(free, (corners, 1)).ravel(), held])
        self._values = np.ones(len(rows))
        self._blocks = self._values[: corners**2 * elements].reshape(corners, corners, elements)
        self._unit = np.einsum("kin,kjn->ijn", medium.basis, medium.basis * medium.weights)
        self._unit[np.diag_indices(corners)] *= 1 + DIAGONAL_SHIFT

        sizes = (medium.owned, medium.node_count)
        self._matrix = PETSc.Mat().createAIJ((sizes, sizes), comm=medium.comm)
        self._matrix.setPreallocationCOO(rows, columns)
        self._solution, self._load = self._matrix.createVecs()
        self._ksp: PETSc.KSP | None = None
        self._scale = 1.0
        self._assembled: Coefficients | None = None
        self._prepared_for: Coefficients | None = None
        self._fresh_iterations = self._iterations = 0

    def solve(
        self, matrix: Coefficients, load: FloatArray, guess: FloatArray | None, tolerance: float
    ) -> FloatArray | None:
        """The pressure, or None if even a fresh preconditioner does not reach it."""
        if self._assemble(matrix) and not self._reusable(matrix):
            self._renew()
        self._load.array_w[:] = load / self._scale
        while not self._attempt(guess, tolerance):
            if not self._fresh:
                self._renew()
            elif anywhere(self._medium.comm, preconditioners.lacked_memory(self._ksp)):
                raise ConvergenceError(NO_MEMORY)
            else:
                return None
        return self._solution.array_r.copy()

    def solve_block(self, matrix: Coefficients, loads: FloatArray) -> FloatArray | None:
        """The pressures for loads (owned nodes, columns), if it can find them at once."""
        medium = self._medium
        if self._assemble(matrix):
            self._renew()
        if not self.is_exact or "ksp_type" in self._chosen:
            return None
        assert self._ksp is not None
        scaled = np.multiply(loads, (~self._fixed / self._scale)[:, None], order="F")
        pressures = np.empty_like(scaled)
        sizes = (medium.owned, medium.node_count), (None, loads.shape[1])
        given, found = (
            PETSc.Mat().createDense(sizes, array=block.ravel("F"), comm=medium.comm)
            for block in (scaled, pressures)
        )
        self._ksp.setType("preonly")
        self._ksp.setNormType(PETSc.KSP.NormType.NONE)
        self._ksp.setInitialGuessNonzero(False)
        self._ksp.matSolve(given, found)
        given.destroy()
        found.destroy()
        solved = self._ksp.getConvergedReason() > 0 and np.isfinite(pressures.sum())
        return None if anywhere(medium.comm, not solved) else pressures

    @property
    def _fresh(self) -> bool:
        return self._prepared_for is self._assembled

    def _assemble(self, matrix: Coefficients) -> bool:
        """Hand PETSc the matrix, and say whether it is a new one."""
        if matrix is self._assembled:
            return False
        medium, (conductance, stiffening, direction, diagonal) = self._medium, matrix
        # Entries near one keep PETSc's absolute thresholds from depending on the units.
        self._scale = largest(medium.comm, conductance * self._unit[0, 0]) or 1.0
        np.multiply(self._unit, conductance / self._scale, out=self._blocks)
        if stiffening is not None and direction is not None:
            along = np.einsum("kin,kn->in", medium.basis, direction)
            weighted = along * (stiffening * medium.weights / self._scale)
            for row, factor in zip(self._blocks, weighted, strict=True):
                row += factor * along
        self._matrix.setValuesCOO(self._values)
        if diagonal is not None:
            self._load.array_w[:] = diagonal / self._scale
            self._matrix.setDiagonal(self._load, PETSc.InsertMode.ADD)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._assembled = matrix
        return True

    def _reusable(self, matrix: Coefficients) -> bool:
        if self.is_exact or "ksp_type" in self._chosen:
            return False
        is_quick = self._iterations <= 1.5 * self._fresh_iterations + 2
        return is_quick and matrix.spread(self._medium.comm, self._prepared_for) < 4

    def _renew(self) -> None:
        # MUMPS and the multigrid levels read their options during a set-up.
        with preconditioners.in_force(self._prefix, self._defaults, self._options):
            is_new = self._ksp is None
            if self._ksp is None:
                self._ksp = PETSc.KSP().create(self._medium.comm)
                self._ksp.setOptionsPrefix(self._prefix)
                self._ksp.setOperators(self._matrix)
                self._ksp.setFromOptions()
            preconditioner = self._ksp.getPC()
            preconditioner.setReusePreconditioner(False)
            preconditioner.setUp()
            preconditioner.setReusePreconditioner(True)
            if is_new:
                self._report_unused()
        self.is_exact = preconditioner.getType() in ("cholesky", "lu")
        self._prepared_for = self._assembled
        self._workspace.factorisations += 1

    def _report_unused(self) -> None:
        database = PETSc.Options()
        # Multigrid reads the options of its levels only at the first solve.
        names = [name for name in self._options if not name.startswith("mg_")]
        if unused := [name for name in names if not database.used(self._prefix + name)]:
            message = f"PETSc had no use for {', '.join(unused)}. Is that spelt right?"
            self._workspace.tell_once(self._medium.comm, message)

    def _attempt(self, guess: FloatArray | None, tolerance: float) -> bool:
        ksp = self._ksp
        assert ksp is not None
        direct = self.is_exact
        if "ksp_type" not in self._chosen:
            ksp.setType("preonly" if direct else "cg")
            ksp.setNormType(PETSc.KSP.NormType.NONE if direct else PETSc.KSP.NormType.NATURAL)
        ksp.setInitialGuessNonzero(guess is not None and ksp.getType() != "preonly")
        if guess is not None:
            self._solution.array_w[:] = guess
        if "ksp_rtol" not in self._chosen:
            ksp.setTolerances(rtol=tolerance)
        ksp.solve(self._load, self._solution)
        self._iterations = 0 if direct else ksp.getIterationNumber()
        self._workspace.krylov_iterations += self._iterations
        if self._fresh:
            self._fresh_iterations = self._iterations
        solved = ksp.getConvergedReason() > 0
        return not anywhere(self._medium.comm, not (solved and np.isfinite(self._solution.norm())))
