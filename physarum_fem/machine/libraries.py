"""Recognising a library that cannot load, as opposed to an error in the input or the package."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from physarum_fem.errors import PhysarumError, StackError

# Modules whose names begin like this are not libraries: the package, and `__main__`.
NON_LIBRARY_PREFIXES = ("physarum_fem", "__")
# The end of every message on a library that cannot load.
INSTALLATION_ADVICE = (
    " Install what is missing, or create the environment again. `physarum doctor` tests all the "
    "libraries."
)
# The package is written for this release of DOLFINx, with any patch number.
DOLFINX_RELEASE = "0.11"
# The modules that come with DOLFINx. pip installs them only where the community's wheel exists.
DOLFINX_MODULES = ("dolfinx", "basix", "ufl", "petsc4py", "mpi4py")
# The end of every message on a DOLFINx that is missing or cannot be used.
DOLFINX_ADVICE = (
    f"physarum-fem needs DOLFINx {DOLFINX_RELEASE}, with mpi4py and petsc4py, built for real "
    "numbers in double precision. pip installs it only on Linux on x86-64 with glibc 2.34 or "
    "later. You can also load your cluster's module, or install it with "
    f"`conda install -c conda-forge fenics-dolfinx={DOLFINX_RELEASE} 'petsc=*=real*'`."
)


def cannot_load(library: str, cause: str) -> StackError:
    """The error for a library that cannot load. `cause` is the loader's message."""
    lines = (line.strip() for line in cause.splitlines())
    one_line = "; ".join(line for line in lines if line).rstrip(".")
    return StackError(f"{library} cannot be loaded: {one_line}.{INSTALLATION_ADVICE}")


def failed_load(error: BaseException) -> StackError | None:
    """The error to raise in place of one that came from loading a library, and otherwise None.

    An error came from loading a library if it is an ImportError, or if its traceback passes through
    the top level of a library's module. The outermost such library is named.
    """
    if isinstance(error, StackError):
        return error
    if isinstance(error, PhysarumError | MemoryError) or not isinstance(error, Exception):
        return None
    if isinstance(error, ModuleNotFoundError) and error.name in DOLFINX_MODULES:
        return StackError(f"{error.name} is not installed. {DOLFINX_ADVICE}")
    modules = [
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_tb(error.__traceback__)
        if frame.f_code.co_name == "<module>"
    ]
    libraries = [
        name.partition(".")[0] for name in modules if not name.startswith(NON_LIBRARY_PREFIXES)
    ]
    if isinstance(error, ImportError):
        libraries.append(error.name or "a library")
    if not libraries:
        return None
    return cannot_load(libraries[0], str(error) or repr(error))


@contextmanager
def loading() -> Iterator[None]:
    """Turn a failed import in the block into a StackError that names the library."""
    try:
        yield
    except Exception as error:
        if (failure := failed_load(error)) is not None:
            raise failure from None
        raise
