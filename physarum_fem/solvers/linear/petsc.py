"""Linear solves by PETSc: multigrid, MUMPS, PETSc's own factorisations, and what a user asks for.

A factorisation is applied directly. Any other preconditioner is used with conjugate gradients in
the natural norm, and serves later matrices for as long as it stays effective. If a solve fails with
an old preconditioner, it is repeated with a new one.
"""

import numpy as np

from petsc4py import PETSc

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.parallel import anywhere
from physarum_fem.discrete.element_data import ElementData
from physarum_fem.errors import NoMemoryError
from physarum_fem.solvers.linear.assembly import AssembledMatrix
from physarum_fem.solvers.linear.petsc_options import (
    FACTORISATION_PC_TYPES,
    PETSC_PREFIX,
    REPLACEMENT_PETSC_PREFIX,
    PetscOptions,
    report_unused_options,
    temporary_options,
    user_options,
    viewing_options,
)
from physarum_fem.solvers.linear.protocol import MatrixCoefficients, Solver
from physarum_fem.solvers.linear.workspace import FACTORISATION_MEMORY_MESSAGE, Workspace

# The values of MUMPS's INFOG(1) for an allocation that failed, for a workspace or a buffer that
# MUMPS itself made too small, and for a user's limit on memory, ICNTL(23), that is too low.
MUMPS_ALLOCATION_ERRORS = (-5, -7, -13)
MUMPS_WORKSPACE_ERRORS = (-8, -9, -11, -14, -15, -17, -20)
MUMPS_MEMORY_LIMIT_ERRORS = (-9, -11, -19)
# ICNTL(14) is the percentage that MUMPS adds to its estimate of the workspace. After a failure it
# is doubled within this range, so at most six more factorisations are tried.
MUMPS_MARGIN_OPTION = "mat_mumps_icntl_14"
MIN_MUMPS_MARGIN = 50
MAX_MUMPS_MARGIN = 1600

# A preconditioner is reused while the last solve took at most MAX_REUSE_SLOWDOWN times the steps
# that it took when new, plus MAX_REUSE_EXTRA_STEPS. The change of the matrix may also raise the
# condition number by less than MAX_REUSE_CONDITION_FACTOR, which at most doubles the steps. All
# three are round values that trade steps against set-ups.
MAX_REUSE_SLOWDOWN = 1.5
MAX_REUSE_EXTRA_STEPS = 2
MAX_REUSE_CONDITION_FACTOR = 4


class PetscSolver(Solver):
    """A linear solver that wraps a PETSc KSP.

    Args:
        defaults: the PETSc options that define the method.
        applies_user_options: whether the user's PETSc options override the defaults. Those that
            only show the solve apply in any case.
        prolongation: the matrix from a coarse space to the dofs, for two-level multigrid (PCMG).
    """

    def __init__(
        self,
        element_data: ElementData,
        constrained: BoolArray,
        workspace: Workspace,
        defaults: PetscOptions,
        *,
        applies_user_options: bool = True,
        prolongation: PETSc.Mat | None = None,
    ) -> None:
        super().__init__(element_data, constrained, workspace)
        self._defaults = defaults
        self._prefix = PETSC_PREFIX if applies_user_options else REPLACEMENT_PETSC_PREFIX
        self._user_options = user_options(workspace)
        self._run_options = workspace.petsc_options
        if not applies_user_options:
            self._user_options = viewing_options(self._user_options)
            self._run_options = self._user_options
        self.is_robust = (defaults | self._user_options)["pc_type"] in FACTORISATION_PC_TYPES
        self.stops_early = not self.is_robust
        self._user_sets_ksp_type = "ksp_type" in self._user_options

        self._assembled = AssembledMatrix(element_data, constrained)
        self._prolongation = prolongation
        self._solution, self._load = self._assembled.matrix.createVecs()
        self._ksp: PETSc.KSP | None = None
        self._raised_margin: PetscOptions = {}
        # The matrix for which the preconditioner was set up.
        self._preconditioned: MatrixCoefficients | None = None
        # The steps of the last solve with that matrix, and of the last solve with any matrix.
        self._steps_when_new = 0
        self._last_steps = 0

    def solve(
        self,
        matrix: MatrixCoefficients,
        load: FloatArray,
        guess: FloatArray | None,
        tolerance: float,
    ) -> FloatArray | None:
        is_new = self._assembled.fill(matrix)
        if is_new and not self._may_reuse_preconditioner(matrix):
            self._renew_preconditioner()
        self._load.array_w[:] = load / self._assembled.scale
        while not self._attempt(guess, tolerance):
            if self._is_preconditioner_current:
                self._raise_if_out_of_memory()
                return None
            self._renew_preconditioner()
        return self._solution.array_r.copy()

    def solve_block(
        self, matrix: MatrixCoefficients, loads: FloatArray, tolerance: float
    ) -> FloatArray | None:
        if not self.is_robust or self._user_sets_ksp_type:
            return super().solve_block(matrix, loads, tolerance)
        if self._assembled.fill(matrix):
            self._renew_preconditioner()
        ksp = self._ksp
        assert ksp is not None
        scaled = np.multiply(loads, (self._free / self._assembled.scale)[:, None], order="F")
        pressures = np.empty_like(scaled)
        dense_loads = self._dense_view(scaled)
        dense_pressures = self._dense_view(pressures)
        ksp.setType("preonly")
        ksp.setNormType(PETSc.KSP.NormType.NONE)
        ksp.setInitialGuessNonzero(False)
        ksp.matSolve(dense_loads, dense_pressures)
        dense_loads.destroy()
        dense_pressures.destroy()
        is_solved = ksp.getConvergedReason() > 0 and np.isfinite(pressures.sum())
        if anywhere(self._element_data.comm, not is_solved):
            self._raise_if_out_of_memory()
            return None
        return pressures

    def cycle(self, matrix: MatrixCoefficients, load: FloatArray) -> FloatArray | None:
        is_new = self._assembled.fill(matrix)
        if is_new or not self._is_preconditioner_current:
            self._renew_preconditioner()
        assert self._ksp is not None
        np.divide(load, self._assembled.scale, out=self._load.array_w)
        self._ksp.pc.apply(self._load, self._solution)
        self._workspace.krylov_iterations += 1
        return self._solution.array_r.copy()

    def _dense_view(self, columns: FloatArray) -> PETSc.Mat:
        """A dense PETSc matrix that uses the memory of an array in Fortran order."""
        element_data = self._element_data
        sizes = (element_data.owned, element_data.node_count), (None, columns.shape[1])
        return PETSc.Mat().createDense(sizes, array=columns.ravel("F"), comm=element_data.comm)

    def _attempt(self, guess: FloatArray | None, tolerance: float) -> bool:
        """Solve with the present preconditioner, and return whether that has succeeded."""
        ksp = self._ksp
        assert ksp is not None
        is_direct = self.is_robust
        if not self._user_sets_ksp_type:
            ksp.setType("preonly" if is_direct else "cg")
            ksp.setNormType(PETSc.KSP.NormType.NONE if is_direct else PETSc.KSP.NormType.NATURAL)
        ksp.setInitialGuessNonzero(guess is not None and ksp.getType() != "preonly")
        if guess is not None:
            self._solution.array_w[:] = guess
        if "ksp_rtol" not in self._user_options:
            ksp.setTolerances(rtol=tolerance)
        ksp.solve(self._load, self._solution)

        self._last_steps = 0 if is_direct else ksp.getIterationNumber()
        self._workspace.krylov_iterations += self._last_steps
        if self._is_preconditioner_current:
            self._steps_when_new = self._last_steps
        is_solved = ksp.getConvergedReason() > 0 and np.isfinite(self._solution.norm())
        return not anywhere(self._element_data.comm, not is_solved)

    def _raise_if_out_of_memory(self) -> None:
        if anywhere(self._element_data.comm, _ran_out_of_memory(self._ksp)):
            raise NoMemoryError(FACTORISATION_MEMORY_MESSAGE)

    @property
    def _is_preconditioner_current(self) -> bool:
        return self._preconditioned is self._assembled.coefficients

    def _may_reuse_preconditioner(self, matrix: MatrixCoefficients) -> bool:
        if self.is_robust or self._user_sets_ksp_type:
            return False
        if self._last_steps > MAX_REUSE_SLOWDOWN * self._steps_when_new + MAX_REUSE_EXTRA_STEPS:
            return False
        condition_factor = matrix.condition_bound(self._element_data.comm, self._preconditioned)
        return condition_factor < MAX_REUSE_CONDITION_FACTOR

    def _renew_preconditioner(self) -> None:
        self._set_up()
        while _mumps_status(self._ksp) in MUMPS_WORKSPACE_ERRORS + MUMPS_MEMORY_LIMIT_ERRORS:
            self._enlarge_mumps_workspace()
            self._set_up()
        self._preconditioned = self._assembled.coefficients

    def _enlarge_mumps_workspace(self) -> None:
        """Discard a factorisation that outgrew MUMPS's workspace, and allow the next one more."""
        assert self._ksp is not None
        status = _mumps_status(self._ksp)
        factor = self._ksp.getPC().getFactorMatrix()
        margin = factor.getMumpsIcntl(14)
        memory_limit = factor.getMumpsIcntl(23)
        if memory_limit > 0 and status in MUMPS_MEMORY_LIMIT_ERRORS:
            raise NoMemoryError(
                f"the factorisation ran out of memory, because mat_mumps_icntl_23 allows only "
                f"{memory_limit} MB for each rank. Raise that PETSc option, or leave it out."
            )
        if margin >= MAX_MUMPS_MARGIN:
            raise NoMemoryError(
                f"the workspace of MUMPS is too small (its error {status}), even with {margin}% "
                f"more than it estimated. Set the PETSc option {MUMPS_MARGIN_OPTION} above "
                f"{margin}."
            )
        if MUMPS_MARGIN_OPTION in self._user_options:
            self._workspace.warn_once(
                self._element_data.comm,
                f"MUMPS needs more workspace than {MUMPS_MARGIN_OPTION} allows, so that option is "
                "raised.",
            )
        raised = min(max(2 * margin, MIN_MUMPS_MARGIN), MAX_MUMPS_MARGIN)
        self._raised_margin = {MUMPS_MARGIN_OPTION: raised}
        # PETSc does not call MUMPS again for a factor that has failed.
        factor.destroy()
        self._ksp.destroy()
        self._ksp = None

    def _set_up(self) -> None:
        """Factorise the assembled matrix, or build its multigrid hierarchy."""
        overrides = {**self._run_options, **self._raised_margin}
        # MUMPS and the multigrid levels read their options during a set-up.
        with temporary_options(self._prefix, self._defaults, overrides):
            is_first = self._ksp is None
            if self._ksp is None:
                self._ksp = self._create_ksp()
            preconditioner = self._ksp.getPC()
            preconditioner.setReusePreconditioner(False)
            preconditioner.setUp()
            if self._prolongation is not None:
                # Left to its first use, the coarse level would be rebuilt without its options.
                preconditioner.getMGCoarseSolve().getPC().setUp()
            preconditioner.setReusePreconditioner(True)
            if is_first and self._prefix == PETSC_PREFIX:
                report_unused_options(self._element_data.comm, self._workspace)
        if self._raised_margin:
            # The user's own margin is back in the database. If nothing read it, PETSc would report
            # it as misspelt.
            PETSc.Options(self._prefix).hasName(MUMPS_MARGIN_OPTION)
        self._workspace.factorisations += 1

    def _create_ksp(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._element_data.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self._assembled.matrix)
        if self._prolongation is not None:
            ksp.pc.setType("mg")
            ksp.pc.setMGLevels(2)
            ksp.pc.setMGInterpolation(1, self._prolongation)
        ksp.setFromOptions()
        return ksp


def _mumps_status(ksp: PETSc.KSP) -> int | None:
    """INFOG(1), which is the same on all ranks, or None if MUMPS is not the preconditioner."""
    preconditioner = ksp.getPC()
    if preconditioner.getType() not in FACTORISATION_PC_TYPES:
        return None
    if preconditioner.getFactorSolverType() != "mumps":
        return None
    return preconditioner.getFactorMatrix().getMumpsInfog(1)


def _ran_out_of_memory(ksp: PETSc.KSP) -> bool:
    """Whether a solver failed because its factorisation could not allocate memory."""
    if (status := _mumps_status(ksp)) is not None:
        return status in MUMPS_ALLOCATION_ERRORS
    return ksp.getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
