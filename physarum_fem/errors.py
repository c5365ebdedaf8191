"""What can go wrong, and how the user is told."""

import difflib
import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI

logger = logging.getLogger("physarum_fem")


class PhysarumError(Exception):
    """An error with a message for the user. It is raised on every rank together."""


class InputError(PhysarumError, ValueError):
    """The input is wrong. The message names the place and the remedy."""


class ConvergenceError(PhysarumError, RuntimeError):
    """The solver did not reach its tolerance. `state` is the last state, if there was one."""

    state: object = None


class NoSteadyStateError(ConvergenceError):
    """The conductance grows without bound, or a `growth` lets it die out."""


class NoNetworkError(PhysarumError):
    """The flux is diffuse, or there is none, so no network can be drawn from it."""


class OutputError(PhysarumError, OSError):
    """A result could not be written, or read back. What was saved before is intact."""


class StackError(PhysarumError):
    """A library cannot load, or the libraries and the launcher do not fit together."""


def tell(comm: "MPI.Comm", message: str, level: int = logging.WARNING) -> None:
    """Log a message once, however many ranks there are."""
    if comm.rank == 0:
        logger.log(level, message)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file name or a key in front of the message of an InputError from the block."""
    try:
        yield
    except InputError as error:
        if place is None:
            raise
        raise InputError(f"{place}: {error}") from None


def positive(name: str, value: object) -> float:
    """The value, if it is a positive, finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def not_negative(name: str, value: object) -> float:
    """The value, if it is a finite number of zero or more."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number and not negative, but is {value!r}.")
    return float(value)


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known word, or nothing if none is near."""
    by_folded = {str(name).casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(word).casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def counted(count: int, noun: str) -> str:
    """A count with its noun, which takes an s unless there is one."""
    return f"{count} {noun}{'s' * (count != 1)}"


def point_text(point: Iterable[float]) -> str:
    """A point as messages show it. Large coordinates, as on a map, keep five decimals."""
    digits = [(x + 0.0, 5 + len(f"{abs(x):.0f}")) for x in point]
    return "(" + ", ".join(f"{x:.{min(count, 15)}g}" for x, count in digits) + ")"
