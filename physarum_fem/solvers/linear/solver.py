"""The one choice of a linear solver, and what takes over if it stalls."""

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.parallel import anywhere
from physarum_fem.errors import ConvergenceError, tell
from physarum_fem.solvers.linear import presets
from physarum_fem.solvers.linear.costs import factorisation_fits
from physarum_fem.solvers.linear.direct import DirectSolver
from physarum_fem.solvers.linear.petsc import PetscSolver
from physarum_fem.solvers.linear.petsc_options import user_options
from physarum_fem.solvers.linear.protocol import Coefficients, Solver
from physarum_fem.solvers.linear.spanning_tree import TreeSolver, fills_in
from physarum_fem.solvers.linear.workspace import ILL_CONDITIONED, Method, Workspace
from physarum_fem.solvers.medium import Medium

# Above this many nodes in 3D, multigrid is faster than a factorisation for a pressure solve.
MULTIGRID_FROM = 170_000
TIGHTEST = 1e-12
FILLS_IN = "No small set of nodes cuts this graph in two, so each factorisation will be slow."


class LinearSolver:
    """Solves -div(T grad p) = load with p = 0 on the fixed nodes. All methods are collective.

    The analysis of the matrix is done once. A factorisation or a multigrid hierarchy preconditions
    later matrices for as long as that is cheaper than renewing it.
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
        self._medium, self._fixed, self._workspace, self._blocks = medium, fixed, workspace, blocks
        large = medium.dimension == 3 and medium.node_count > MULTIGRID_FROM
        obedient = bool(user_options(workspace))
        self._solver: Solver
        if (method or workspace.method or ("multigrid" if large else "direct")) == "multigrid":
            self._solver = PetscSolver(medium, fixed, workspace, presets.MULTIGRID)
        elif not fills_in(medium):
            self._solver = self._direct(obedient=obedient)
        elif obedient or blocks or workspace.method:
            self._workspace.tell_once(medium.comm, FILLS_IN)
            self._solver = self._direct(obedient=obedient)
        else:
            self._solver = TreeSolver(medium, fixed, workspace)
        self._has_fallen_back = False

    @property
    def is_robust(self) -> bool:
        """Whether it follows any range of conductance that rounding allows."""
        return self._solver.is_robust

    @property
    def stops_early(self) -> bool:
        """Whether solves may stop at their tolerance, short of rounding."""
        return self._solver.stops_early

    def assemble(
        self,
        conductance: FloatArray,
        stiffening: FloatArray | None = None,
        direction: FloatArray | None = None,
        diagonal: FloatArray | None = None,
    ) -> None:
        """Set the matrix, from `Coefficients` that must not change while it is in use."""
        self._matrix = Coefficients(conductance, stiffening, direction, diagonal)

    def solve(
        self, load: FloatArray, guess: FloatArray | None = None, tolerance: float = 0.0
    ) -> FloatArray:
        """The pressure. Iterative solves start from the guess and stop at the tolerance."""
        self._workspace.linear_solves += 1
        load, tolerance = np.where(self._fixed, 0.0, load), max(tolerance, TIGHTEST)
        if not anywhere(self._medium.comm, load):
            return load
        while (pressure := self._solver.solve(self._matrix, load, guess, tolerance)) is None:
            self._fall_back()
        return pressure

    def solve_block(self, loads: FloatArray, tolerance: float = 0.0) -> FloatArray:
        """The pressures for loads (owned nodes, columns), at once if it factorises."""
        self._workspace.linear_solves += loads.shape[1]
        tolerance = max(tolerance, TIGHTEST)
        while (pressures := self._solver.solve_block(self._matrix, loads, tolerance)) is None:
            self._fall_back()
        return pressures

    def _direct(self, *, obedient: bool) -> Solver:
        medium = self._medium
        if medium.places is not None and not obedient:
            return DirectSolver(medium, self._fixed, self._workspace)
        defaults = presets.cholesky(medium, blocks=self._blocks)
        return PetscSolver(medium, self._fixed, self._workspace, defaults, obedient=obedient)

    def _fall_back(self) -> None:
        medium = self._medium
        if isinstance(self._solver, TreeSolver):
            self._workspace.tell_once(medium.comm, FILLS_IN)
            self._solver = self._direct(obedient=False)
            return
        if self._solver.is_robust or self._has_fallen_back:
            raise ConvergenceError(ILL_CONDITIONED)
        self._has_fallen_back = True
        if factorisation_fits(medium):
            self._solver, successor = self._direct(obedient=False), "direct"
        else:
            careful, successor = presets.CAREFUL_MULTIGRID, "more careful"
            self._solver = PetscSolver(
                medium, self._fixed, self._workspace, careful, obedient=False
            )
        tell(medium.comm, f"The iterative solver stalled; a {successor} one takes over.")
