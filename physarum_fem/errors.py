"""The errors of the package, and the functions that word and log its warnings."""

import difflib
import logging
import math
import pickle
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from importlib import import_module
from numbers import Real
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI

logger = logging.getLogger("physarum_fem")

STOPPED_MESSAGE = "the run was stopped by a signal. Carry on with --resume."

# The warnings that the current public call has given already.
_heard: ContextVar[set[str] | None] = ContextVar("heard", default=None)
# The file or the key that is being read.
_place: ContextVar[object] = ContextVar("place", default=None)
_is_quiet = ContextVar("is_quiet", default=False)
# The communicator whose first rank logs the warnings about input.
_speaker: ContextVar["MPI.Comm | None"] = ContextVar("speaker", default=None)


class PhysarumError(Exception):
    """The base class of the package's errors. Each is raised on every rank together.

    Example:
        >>> import physarum_fem as pf
        >>> try:
        ...     pf.read_mesh("missing.msh")
        ... except pf.PhysarumError as error:
        ...     print(type(error).__name__)
        InputError
    """


class InputError(PhysarumError, ValueError):
    """The input is wrong. The message names the place and the remedy.

    Example:
        >>> import physarum_fem as pf
        >>> pf.graph.GraphProblem(pf.graph.ring(), mu=-1)
        Traceback (most recent call last):
        physarum_fem.errors.InputError: mu must be a positive, finite number, not -1.
    """


class FrozenError(InputError, AttributeError):
    """An argument of a problem was assigned to."""


class ConvergenceError(PhysarumError, RuntimeError):
    """The solver did not reach its tolerance.

    Attributes:
        state: the last state, or None if there was none.

    Example:
        >>> import physarum_fem as pf
        >>> problem = pf.graph.GraphProblem(pf.graph.ring(), {"source": 1, "sink": -1})
        >>> try:
        ...     pf.steady_state(problem, max_iterations=1)
        ... except pf.ConvergenceError as error:
        ...     print(error.state.status)
        not_converged
    """

    state: object = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the error without its state if that state, as on a mesh, cannot be pickled."""
        try:
            pickle.dumps(self.state)
        except (PhysarumError, pickle.PicklingError, TypeError, AttributeError):
            return type(self), self.args, vars(self) | {"state": None}
        return type(self), self.args, vars(self)


class NoSteadyStateError(ConvergenceError):
    """The conductance grows without bound, or a `growth` lets it die out.

    Example:
        At mu = 1, an edge grows for ever if its pressure gradient is held above delta.

        >>> import physarum_fem as pf
        >>> edge = pf.graph.Graph.from_edges([("a", "b")], [1.0])
        >>> problem = pf.graph.GraphProblem(edge, pressures={"a": 2, "b": 0})
        >>> pf.steady_state(problem)
        Traceback (most recent call last):
        physarum_fem.errors.NoSteadyStateError: ...
    """


class StalledError(ConvergenceError):
    """The residual stopped falling, for example because of rounding errors."""


class StoppedError(ConvergenceError):
    """A signal asked the run to stop."""


class NoMemoryError(ConvergenceError, MemoryError):
    """A solver ran out of memory. The last state is kept, as after any other failure."""


# No other method is tried after these, and no other cause is sought.
FINAL_ERRORS = (NoSteadyStateError, NoMemoryError, StoppedError)


class NoNetworkError(PhysarumError):
    """The flux is diffuse, or there is none, so no network can be extracted from it.

    Example:
        >>> import physarum_fem as pf
        >>> without_sources = pf.Problem(pf.box_mesh([0, 0], [1, 1], size=0.25))
        >>> pf.extract_network(pf.steady_state(without_sources))
        Traceback (most recent call last):
        physarum_fem.errors.NoNetworkError: the tubes died out.
    """


class OutputError(PhysarumError, OSError):
    """A result could not be written, or read back. What was saved before is intact.

    Example:
        >>> import physarum_fem as pf
        >>> try:
        ...     result = pf.run("graph", "results", overrides={"output.picture": False})
        ... except pf.OutputError as error:
        ...     print(f"Free some space, and then resume: {error}")
        >>> result.summary["status"]
        'converged'
    """


class StackError(PhysarumError):
    """A library cannot load, or the libraries and the launcher do not fit together."""


def log_once(comm: "MPI.Comm", message: str, level: int = logging.WARNING) -> None:
    """Log a message once, however many ranks there are."""
    if level >= logging.WARNING and _is_quiet.get():
        return
    if level >= logging.WARNING and (heard := _heard.get()) is not None:
        if message in heard:
            return
        heard.add(message)
    if comm.rank == 0:
        logger.log(level, message)


def warn_about_input(message: str) -> None:
    """Warn of something in the input that is being read, after the name that `located` gave it."""
    log_once(_speaker.get() or import_module("mpi4py.MPI").COMM_WORLD, with_place(message))


def with_place(message: str) -> str:
    """A message after the name that `located` gave, or else as a sentence."""
    place = _place.get()
    return message[0].upper() + message[1:] if place is None else f"{place}: {message}"


def warnings_from(comm: "MPI.Comm") -> AbstractContextManager[None]:
    """Within the block, warnings about input come from the first rank of this communicator."""
    return _holding(_speaker, comm)


def quiet() -> AbstractContextManager[None]:
    """Within the block there are no warnings. Use it if the input is read again."""
    return _holding(_is_quiet, True)


@contextmanager
def _holding[T](variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def each_once(before: Iterable[str] = ()) -> Iterator[set[str]]:
    """Within the block, give no warning twice, nor any that was given `before`.

    Yields:
        The set of all those warnings, which grows within the block.
    """
    heard = _heard.get()
    if heard is None:
        heard = set()
    with _holding(_heard, heard):
        heard.update(before)
        yield heard


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file name or a key in front of the message of an InputError from the block."""
    try:
        with _holding(_place, _place.get() if place is None else place):
            yield
    except InputError as error:
        if place is None:
            raise
        raise InputError(f"{place}: {error}") from error.__cause__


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
    return f"{count} {noun}{'' if count == 1 else 's'}"


def lacking_count_text(count: int, total: int, noun: str) -> str:
    """A sentence that counts the items without some value, after one of them has been named."""
    return f" In all, {count} of the {total} {noun}s lack it." if count > 1 else ""


def point_text(point: Iterable[float]) -> str:
    """A point as messages show it. Large coordinates, as on a map, keep five decimals."""
    digits = [(x + 0.0, 5 + len(f"{abs(x):.0f}")) for x in point]
    return "(" + ", ".join(f"{x:.{min(count, 15)}g}" for x, count in digits) + ")"
