"""Telling a library that cannot load from a fault in the input or in the package."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from physarum_fem.errors import PhysarumError, StackError

OWN = "physarum_fem"
REMEDY = " Install what it lacks, or set up anew. `physarum doctor` tries all the libraries."


def cannot_load(library: str, cause: str) -> StackError:
    """The error for a library, from the loader's own words."""
    cause = "; ".join(filter(None, map(str.strip, cause.splitlines()))).rstrip(".")
    return StackError(f"{library} cannot be loaded: {cause}.{REMEDY}")


def failed_load(error: BaseException) -> StackError | None:
    """What to raise in place of an error, if it came from loading a library."""
    if isinstance(error, PhysarumError | MemoryError) or not isinstance(error, Exception):
        return error if isinstance(error, StackError) else None
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    modules = [f.f_globals.get("__name__", "") for f in frames if f.f_code.co_name == "<module>"]
    libraries = [name.partition(".")[0] for name in modules if not name.startswith((OWN, "__"))]
    if isinstance(error, ImportError):
        libraries.append(error.name or "a library")
    return cannot_load(libraries[0], str(error) or repr(error)) if libraries else None


@contextmanager
def loading() -> Iterator[None]:
    """Name the library that an import in the block fails on."""
    try:
        yield
    except Exception as error:
        if failure := failed_load(error):
            raise failure from None
        raise
