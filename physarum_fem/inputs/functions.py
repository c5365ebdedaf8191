"""A user's Python functions of place or time: how to call them, and what they may return."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, PhysarumError
from physarum_fem.inputs.arguments import array, as_number, is_ufl, refusal
from physarum_fem.inputs.expressions import Expression

type PointFunction = Callable[[FloatArray], FloatArray]

# The names by which a function asks for its coordinates one by one.
APART = (("x", "y"), ("x", "y", "z"), ("x", "y", "t"), ("x", "y", "z", "t"))
USAGE = "A function takes one array of points (3, n), or arrays named x, y and perhaps z."


def varies_in_time(value: object) -> bool:
    """Whether it is an expression that uses t, or a function that needs a time."""
    if isinstance(value, str):
        value = Expression(value, "xyzt")
    if isinstance(value, Expression):
        return "t" in value.variables
    return callable(value) and not is_ufl(value) and _form(value)[-1] == "t"


def function_of_points(value: object, time: float | None = None) -> PointFunction:
    """A number, an expression or a callable, as a function of points (3, points).

    It may depend on the time only if one is given.
    """
    if (number := as_number(value)) is not None:
        return lambda x: np.full(x.shape[1], float(number))
    if isinstance(value, str):
        value = Expression(value, "xyz" if time is None else "xyzt")
    if isinstance(value, Expression):
        return lambda x: value(x, time or 0.0)
    if not callable(value) or is_ufl(value):
        raise refusal("it", "a number, an expression or a function", value)
    form = _form(value)
    if form[-1] == "t" and time is None:
        raise InputError(f"it may not depend on time. {USAGE}")

    def function(x: FloatArray) -> FloatArray:
        known = {"points": x, "x": x[0], "y": x[1], "z": x[2], "t": time}
        with blamed(USAGE):
            result = value(*(known[name] for name in form))
        is_plain = type(result) is np.ndarray and result.dtype.kind in "biuf"
        values = result if is_plain else array("what the function returns", result)
        if values.size != 1 and values.squeeze().shape != x.shape[1:]:
            raise InputError(
                f"it is one number at each point, but for {x.shape[1]} points the function gave "
                f"the shape {values.shape}. The points are (3, n), so their x is the row [0]."
            )
        return np.broadcast_to(values.ravel(), x.shape[1:]).astype(float)

    return function


@contextmanager
def blamed(usage: str) -> Iterator[None]:
    """Say how a function is called, if it fails in the block as one does that expects otherwise."""
    try:
        yield
    except PhysarumError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"the function failed with {error!r}. {usage}") from error


def _form(function: Callable[..., Any]) -> tuple[str, ...]:
    """What to pass to a function, in order."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ("points",)
    ordered = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    needed = tuple(p.name for p in ordered if p.default is p.empty)
    if (folded := tuple(name.lower() for name in needed)) in APART:
        return folded
    if len(needed) > 2:
        raise InputError(f"the function needs ({', '.join(needed)}). {USAGE}")
    return ("points", "t") if len(needed) == 2 else ("points",)
