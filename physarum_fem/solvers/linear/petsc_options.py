"""PETSc's options: the package's defaults, under those of the user."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

from physarum_fem.errors import InputError
from physarum_fem.machine.locales import plain_numbers
from physarum_fem.solvers.linear.workspace import Workspace

type Options = dict[str, object]

PREFIX = "physarum_"


def user_options(workspace: Workspace) -> Options:
    """The options that the user has set, in the environment or for the run."""
    return {**PETSc.Options(PREFIX).getAll(), **workspace.petsc_options}


def wants_factorisation(options: Options) -> bool:
    """Whether some options choose a factorisation, or tune one."""
    tunes = any(name.startswith(("pc_factor_", "mat_mumps_")) for name in options)
    return options.get("pc_type", "cholesky" * tunes) in ("cholesky", "lu")


@contextmanager
def in_force(prefix: str, defaults: Options, chosen: Mapping[str, object]) -> Iterator[None]:
    """Put options in PETSc's database for the block. Those already there override the defaults."""
    database = PETSc.Options(prefix)
    before = database.getAll()
    options = {key: value for key, value in defaults.items() if key not in before} | dict(chosen)
    try:
        for key, value in options.items():
            database[key] = value
        with plain_numbers():
            yield
    except PETSc.Error as error:
        if not (chosen or before):
            raise
        causes = [line for line in str(error).splitlines()[1:] if " at /" not in line]
        cause = " ".join(line.partition("] ")[2] for line in causes)
        raise InputError(
            f"PETSc refused its options {sorted({*chosen, *before})}: {cause}"
        ) from None
    finally:
        for key in options:
            del database[key]
            if key in before:
                database[key] = before[key]
