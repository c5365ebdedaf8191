"""The user's PETSc options, and how they are combined with the package's defaults.

The options of a run override the options in PETSc's global database, such as those from the
environment. Both override the defaults.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI

from petsc4py import PETSc

from physarum_fem.errors import InputError
from physarum_fem.machine.locales import plain_numbers
from physarum_fem.solvers.linear.workspace import Workspace

type PetscOptions = dict[str, object]

# The prefix of this package's options in PETSc's global database.
PETSC_PREFIX = "physarum_"
# Under this prefix, the user's options in the environment do not reach a solver's replacement.
REPLACEMENT_PETSC_PREFIX = "physarum_fallback_"
# The values of pc_type that mean a complete factorisation.
FACTORISATION_PC_TYPES = ("cholesky", "lu")
# The options that only print or draw, such as ksp_view, ksp_monitor and ksp_converged_reason.
VIEWING_OPTION_PATTERN = "monitor|view|converged_reason|converged_rate"


def user_options(workspace: Workspace) -> PetscOptions:
    """The options that the user has set, in the environment or for the run."""
    return {**PETSc.Options(PETSC_PREFIX).getAll(), **workspace.petsc_options}


def viewing_options(options: PetscOptions) -> PetscOptions:
    """Those of some options that only show a solve."""
    return {name: options[name] for name in options if re.search(VIEWING_OPTION_PATTERN, name)}


def tuning_options(options: PetscOptions) -> PetscOptions:
    """Those of some options that can change a solve."""
    viewing = viewing_options(options)
    return {name: value for name, value in options.items() if name not in viewing}


def needs_petsc(options: PetscOptions) -> bool:
    """Whether some options choose a method of PETSc's, or tune one of its factorisations."""
    return "ksp_type" in options or "pc_type" in options or wants_factorisation(options)


def wants_factorisation(options: PetscOptions) -> bool:
    """Whether some options choose a factorisation, or tune one without choosing anything else."""
    if "pc_type" in options:
        return options["pc_type"] in FACTORISATION_PC_TYPES
    return any(name.startswith(("pc_factor_", "mat_mumps_")) for name in options)


def report_unused_options(comm: MPI.Comm, workspace: Workspace) -> None:
    """Warn of the run's options that PETSc has not read. They must still be in its database."""
    database = PETSc.Options()
    # Multigrid reads the options of its levels only at the first solve.
    names = [name for name in workspace.petsc_options if not name.startswith("mg_")]
    unused = [name for name in names if not database.used(PETSC_PREFIX + name)]
    if unused:
        workspace.warn_once(comm, f"PETSc did not use {', '.join(unused)}. Check the spelling.")


@contextmanager
def temporary_options(
    prefix: str, defaults: PetscOptions, overrides: Mapping[str, object]
) -> Iterator[None]:
    """Put options in PETSc's global database for the duration of a `with` block.

    Args:
        defaults: options that are set only if the database does not have them.
        overrides: options that are set in any case.

    Raises:
        InputError: if PETSc fails in the block while options other than the defaults are set.
    """
    database = PETSc.Options(prefix)
    existing = database.getAll()
    missing_defaults = {key: value for key, value in defaults.items() if key not in existing}
    options = missing_defaults | dict(overrides)
    try:
        for key, value in options.items():
            database[key] = value
        with plain_numbers():
            yield
    except PETSc.Error as error:
        names = sorted({*overrides, *existing})
        if not names:
            raise
        raise InputError(f"PETSc refused its options {names}: {_cause(error)}") from None
    finally:
        for key in options:
            del database[key]
            if key in existing:
                database[key] = existing[key]


def _cause(error: Exception) -> str:
    """The text of a PETSc error, without its error code, its traceback and its rank numbers."""
    lines = [line for line in str(error).splitlines()[1:] if " at /" not in line]
    return " ".join(line.partition("] ")[2] for line in lines)
