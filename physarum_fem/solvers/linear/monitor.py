"""PETSc's viewers and monitors for the solvers that are not PETSc's own.

After each solve, the matrix, the load vector and the pressure are handed to a KSP of the type
preonly, whose preconditioner only returns that pressure. PETSc then prints what the user's options
ask for, such as the residual, and the solve itself is the same as without the options.
"""

import numpy as np

from petsc4py import PETSc

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.discrete.element_data import ElementData
from physarum_fem.machine.locales import plain_numbers
from physarum_fem.solvers.linear.assembly import AssembledMatrix
from physarum_fem.solvers.linear.petsc_options import (
    PETSC_PREFIX,
    REPLACEMENT_PETSC_PREFIX,
    report_unused_options,
    temporary_options,
    user_options,
    viewing_options,
)
from physarum_fem.solvers.linear.presets import KRYLOV_OPTIONS
from physarum_fem.solvers.linear.protocol import MatrixCoefficients
from physarum_fem.solvers.linear.workspace import Workspace


class FinishedSolve:
    """The context of a PETSc preconditioner of the type python, which returns a known pressure."""

    pressure: FloatArray

    def __init__(self, description: str) -> None:
        self._description = description

    def apply(self, _: PETSc.PC, load: PETSc.Vec, pressure: PETSc.Vec) -> None:
        """Give PETSc the pressure."""
        pressure.array_w[:] = self.pressure

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Name the solver in the output of the option ksp_view."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"{self._description}\n")


class SolveMonitor:
    """Applies the user's PETSc options to the solves of one solver. All methods are collective.

    Args:
        description: the name of the solver, as the user reads it.
        applies_user_options: false for a replacement, which takes only the viewing options.
    """

    def __init__(
        self,
        element_data: ElementData,
        constrained: BoolArray,
        workspace: Workspace,
        description: str,
        *,
        applies_user_options: bool,
    ) -> None:
        self._free = ~constrained
        self._finished = FinishedSolve(description)
        self._assembled = None
        viewing = viewing_options(user_options(workspace))
        prefix = PETSC_PREFIX if applies_user_options else REPLACEMENT_PETSC_PREFIX
        options = workspace.petsc_options if applies_user_options else viewing
        self._ksp = PETSc.KSP().create(element_data.comm)
        self._ksp.setOptionsPrefix(prefix)
        if viewing:
            self._assembled = AssembledMatrix(element_data, constrained)
            self._ksp.setOperators(self._assembled.matrix)
        # The type preonly would not read the tolerances, which would then seem misspelt.
        with temporary_options(prefix, KRYLOV_OPTIONS | {"pc_type": "none"}, options):
            self._ksp.setFromOptions()
            if applies_user_options:
                report_unused_options(element_data.comm, workspace)
        self._ksp.setType("preonly")
        self._ksp.setNormType(PETSc.KSP.NormType.NONE)
        self._ksp.setInitialGuessNonzero(False)
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(self._finished)

    def show(self, matrix: MatrixCoefficients, loads: FloatArray, pressures: FloatArray) -> None:
        """Print what the options ask for. The arrays are vectors, or have one column per load."""
        assembled = self._assembled
        if assembled is None:
            return
        assembled.fill(matrix)
        solution, right_side = assembled.matrix.createVecs()
        for load, pressure in zip(np.atleast_2d(loads.T), np.atleast_2d(pressures.T), strict=True):
            right_side.array_w[:] = load * self._free / assembled.scale
            self._finished.pressure = pressure
            with plain_numbers():
                self._ksp.solve(right_side, solution)
        solution.destroy()
        right_side.destroy()
