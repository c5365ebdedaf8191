"""The linear solves: assembly, and the choice between a factorisation and multigrid."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from petsc4py import PETSc

from physarum_fem.arrays import BoolArray, FloatArray
from physarum_fem.errors import ConvergenceError, InputError, tell
from physarum_fem.parallel import anywhere, largest, smallest
from physarum_fem.solvers.linear import preconditioners
from physarum_fem.solvers.medium import Medium

Method = Literal["direct", "multigrid"]

PREFIX = "physarum_"
# Above this many nodes in 3D, multigrid is faster than a factorisation for a pressure solve.
MULTIGRID_FROM = 60_000
# A few units of rounding on the diagonal keep the pivots of weakly joined islands positive.
DIAGONAL_SHIFT = 4e-16


@dataclass
class Workspace:
    """The user's choices for the linear solves of one run, and a count of their work."""

    method: Method | None = None
    petsc_options: Mapping[str, object] = field(default_factory=dict)
    linear_solves: int = 0
    factorisations: int = 0
    krylov_iterations: int = 0
    warned: bool = False

    def __post_init__(self) -> None:
        if self.method not in (None, "direct", "multigrid"):
            raise InputError(f"linear_solver is 'direct' or 'multigrid', not {self.method!r}.")


class LinearSolver:
    """Solves -div(T grad p) = load with p = 0 on the fixed nodes. All methods are collective.

    On each element T = conductance I + stiffening a a^T for a direction a. The analysis of the
    matrix is done once. A factorisation or a multigrid hierarchy preconditions later matrices
    for as long as that is cheaper than renewing it.
    """

    def __init__(
        self,
        medium: Medium,
        fixed: BoolArray,
        workspace: Workspace,
        method: Method | None = None,
        *,
        blocks: bool = False,
    ) -> None:
        self._medium, self._fixed, self._workspace = medium, fixed, workspace
        large = medium.dimension == 3 and medium.node_count > MULTIGRID_FROM
        self._defaults = preconditioners.MULTIGRID
        if (method or workspace.method or ("multigrid" if large else "direct")) == "direct":
            # Only time stepping leaves the method open, and it factorises many times.
            self._defaults = preconditioners.cholesky(medium, many=method is None, blocks=blocks)
        self._prefix, self._options = PREFIX, workspace.petsc_options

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
        self._conductance: FloatArray | None = None
        self._prepared_for: FloatArray | None = None
        self._fresh = self._prepared = self._exact = False
        self._chosen = {*self._options, *PETSc.Options(PREFIX).getAll()}
        self._fresh_iterations = self._iterations = 0

    @property
    def factorises(self) -> bool:
        """Whether its own choice is a factorisation."""
        return self._defaults["pc_type"] in ("cholesky", "lu")

    @property
    def is_iterative(self) -> bool:
        """Whether solves may stop at their tolerance, short of rounding."""
        return self._medium.dimension == 3 or not self._exact

    def assemble(
        self,
        conductance: FloatArray,
        stiffening: FloatArray | None = None,
        direction: FloatArray | None = None,
        diagonal: FloatArray | None = None,
    ) -> None:
        """Set the matrix, to which a `diagonal` is added."""
        medium = self._medium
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
        self._conductance = conductance if stiffening is None else None
        self._fresh = self._prepared = False

    def solve(
        self, load: FloatArray, guess: FloatArray | None = None, tolerance: float = 0.0
    ) -> FloatArray:
        """The pressure. Iterative solves start from the guess and stop at the tolerance."""
        self._workspace.linear_solves += 1
        self._load.array_w[:] = np.where(self._fixed, 0.0, load / self._scale)
        if not anywhere(self._medium.comm, self._load.array_r):
            return np.zeros_like(load)
        tolerance = max(tolerance, 1e-12)
        if not self._prepared and not self._reusable(tolerance):
            self._renew()
        self._prepared = True
        while not self._attempt(guess, tolerance):
            self._fall_back()
        return self._solution.array_r.copy()

    def solve_block(self, loads: FloatArray, tolerance: float = 0.0) -> FloatArray:
        """The pressures for loads (owned nodes, columns), at once if it factorises."""
        if not self._fresh and (self._exact or not self._prepared):
            self._renew()
        self._prepared, medium = True, self._medium
        if self._exact and "ksp_type" not in self._chosen:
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
            if not anywhere(medium.comm, not solved):
                self._workspace.linear_solves += loads.shape[1]
                return pressures
        return np.column_stack([self.solve(load, None, tolerance) for load in loads.T])

    def _reusable(self, tolerance: float) -> bool:
        if self._conductance is None or self._prepared_for is None or "ksp_type" in self._chosen:
            return False
        comm = self._medium.comm
        ratio = self._conductance / self._prepared_for
        # This bounds the factor by which the old preconditioner's condition number has grown.
        spread = largest(comm, ratio) / smallest(comm, ratio)
        if not self._exact:
            return spread < 4 and self._iterations <= 1.5 * self._fresh_iterations + 2
        if self._medium.dimension < 3:
            # A factorisation costs only about four solves here, and is exact.
            return False
        solves_per_factorisation = 3 + self._medium.node_count**0.5 / 25
        contraction = (np.sqrt(spread) - 1) / (np.sqrt(spread) + 1)
        return bool(contraction**solves_per_factorisation < tolerance)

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
        self._exact = preconditioner.getType() in ("cholesky", "lu")
        self._prepared_for, self._fresh = self._conductance, True
        self._workspace.factorisations += 1

    def _report_unused(self) -> None:
        workspace, database = self._workspace, PETSc.Options()
        # Multigrid reads the options of its levels only at the first solve.
        names = [name for name in self._options if not name.startswith("mg_")]
        if (
            unused := [name for name in names if not database.used(self._prefix + name)]
        ) and not workspace.warned:
            workspace.warned = True
            tell(
                self._medium.comm, f"PETSc had no use for {', '.join(unused)}. Is that spelt right?"
            )

    def _attempt(self, guess: FloatArray | None, tolerance: float) -> bool:
        ksp = self._ksp
        assert ksp is not None
        direct = self._fresh and self._exact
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

    def _fall_back(self) -> None:
        medium = self._medium
        if self._fresh:
            if anywhere(medium.comm, preconditioners.lacked_memory(self._ksp)):
                raise ConvergenceError(
                    "the factorisation ran out of memory. Use fewer cells or more machines, or set "
                    'linear_solver = "multigrid".'
                )
            if self._exact or self._prefix != PREFIX:
                raise ConvergenceError(
                    "the linear solver failed: the pressure equation is too ill-conditioned."
                )
            if preconditioners.factorisation_fits(medium):
                self._defaults, successor = preconditioners.cholesky(medium, many=True), "direct"
            else:
                self._defaults, successor = preconditioners.CAREFUL_MULTIGRID, "more careful"
            tell(medium.comm, f"The iterative solver stalled; a {successor} one takes over.")
            self._ksp, self._prefix = None, PREFIX + "fallback_"
            self._options, self._chosen = {}, set()
        self._renew()
