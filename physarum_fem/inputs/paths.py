"""The position of a Dirac source, which may depend on the time. Nothing here is collective."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.discrete.schedule import JumpSearch
from physarum_fem.errors import located
from physarum_fem.inputs.converters import is_ufl, number, point
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.functions import usage_on_failure
from physarum_fem.inputs.jumps import jumps_of

type Position = Sequence[float | str] | Callable[[float], Sequence[float]]

POSITION_USAGE = "It takes the time alone, and returns the coordinates of one point."


def position(name: str, value: Any) -> Any:
    """The converter of a position. DOLFINx Constants are kept, and are read when they are used."""
    if callable(value) and not is_ufl(value):
        return value
    is_sequence = isinstance(value, list | tuple) and 1 <= len(value) <= 3
    if not (is_sequence and any(isinstance(each, str) or is_ufl(each) for each in value)):
        coordinates = point(name, value)
        return value if is_ufl(value) else coordinates
    return tuple(_coordinate(name, each) for each in value)


def _coordinate(name: str, value: Any) -> Any:
    if not isinstance(value, str):
        plain = number(f"each coordinate of {name}", value)
        return value if is_ufl(value) else float(plain)
    with located(name):
        expression = Expression(value, "t")
    return value if expression.variables else expression.at_time(0.0)


def moves(at: Any) -> bool:
    """Whether a result of `position` depends on the time."""
    if is_ufl(at):
        return False
    return callable(at) or any(isinstance(each, str) for each in at)


def present_position(at: Any) -> Any:
    """A result of `position`, with the present value in place of each DOLFINx Constant."""
    if is_ufl(at):
        return point("at", at)
    if callable(at) or not any(map(is_ufl, at)):
        return at
    return tuple(number("at", each) if is_ufl(each) else each for each in at)


class SourcePath:
    """A position that `moves`, as a function of time.

    Args:
        name: what messages call its source.

    Attributes:
        jumps: the searches for the times at which the position itself jumps.
    """

    def __init__(self, at: Any, name: str) -> None:
        self._name = name
        self._function = at if callable(at) else None
        parts = [] if callable(at) else present_position(at)
        self._parts = [Expression(part, "t") if isinstance(part, str) else part for part in parts]
        varying = [at] if callable(at) else [p for p in self._parts if isinstance(p, Expression)]
        search = partial(jumps_of, MPI.COMM_SELF, samples=lambda time: np.array(self(time)))
        self.jumps: tuple[JumpSearch, ...] = tuple(
            each for part in varying for each in search(part)
        )

    def __call__(self, time: float) -> Sequence[float]:
        """The coordinates at a time, as the user would state them."""
        if self._function is None:
            return [p.at_time(time) if isinstance(p, Expression) else p for p in self._parts]
        with located(f"the position of {self._name}"), usage_on_failure(POSITION_USAGE):
            return point("what the function returns", self._function(time))
