"""Calls of a user's expressions and Python functions of position and time.

The names of a function's parameters decide what it is passed: one array of points with shape
(3, points), or the coordinates one by one. The values that it returns are checked.
"""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, PhysarumError
from physarum_fem.inputs.converters import array, as_number, is_list, is_ufl, refusal
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.geo.maps import DEGREES, Chart

type PointFunction = Callable[[FloatArray], FloatArray]

# A function whose parameters have one of these sets of names gets its coordinates one by one. The
# names may be in any order, and t may be among them.
COORDINATE_NAME_SETS = ({"x", "y"}, {"x", "y", "z"}, {"lon", "lat"})
FUNCTION_USAGE = "A function takes one array of points (3, n), or arrays named x, y and perhaps z."


def parse_expression(text: str, time: float | None = None, more: Iterable[str] = ()) -> Expression:
    """Parse an expression in x, y and z, or in lon and lat.

    Args:
        text: the expression.
        time: if it is not None, the expression may also use t.
        more: the names of further variables that the expression may use.
    """
    if re.search(r"(?i)\.(tiff?|asc|png|jpe?g|npy|csv)$", text):
        raise InputError(f"'{text}' names a file. Give it as an image, or as an ImageField.")
    allowed = ["x", "y", "z"]
    if time is not None:
        allowed.append("t")
    if re.search(r"\b(lon|lat)\b", text):
        allowed += ["lon", "lat"]
    return _cached_expression(text, (*allowed, *more))


# A formula in t is evaluated at each stage of a time step, and parsing would take most of the time.
_cached_expression = lru_cache(maxsize=256)(Expression)


def is_formula(value: object) -> bool:
    """Whether the value is an expression or a Python function."""
    return isinstance(value, str) or (callable(value) and not is_ufl(value))


def varies_in_time(value: object, more: Iterable[str] = ()) -> bool:
    """Whether the value is an expression that uses t, or a function that needs a time."""
    return is_formula(value) and "t" in variables_of(value, more)


def variables_of(value: object, more: Iterable[str] = ()) -> tuple[str, ...]:
    """The variables that an expression or a function needs. `more` names further variables."""
    if isinstance(value, str):
        return tuple(parse_expression(value, 0.0, more).variables)
    return _argument_names(value, more)


def parsed(value: object, more: Iterable[str] = ()) -> object:
    """A text as an `Expression`, which may use t. Any other value is returned unchanged."""
    return parse_expression(value, 0.0, more) if isinstance(value, str) else value


def field_of(value: object, chart: Chart | None) -> PointFunction:
    """A number, an expression or a callable that is constant in time, as a function of points.

    Unlike `function_of_points`, this returns an expression in x, y and z as an `Expression`, so
    that the caller can use its `bounds`.
    """
    if isinstance(value, str):
        expression = parse_expression(value)
        if not expression.variables & {"lon", "lat"}:
            return expression
    return function_of_points(value, None, chart)


def function_of_points(
    value: object, time: float | None = None, chart: Chart | None = None
) -> PointFunction:
    """A number, an expression or a callable, as a function from (3, points) to (points,).

    Args:
        value: what the user gave.
        time: if it is not None, the value is a source density. It may then depend on t, and
            masked entries in its result are zero.
        chart: if it is in degrees, the value may use lon and lat.
    """
    if (number := as_number(value)) is not None:
        return lambda x: np.full(x.shape[1], float(number))
    call = _bind_arguments(value, time, chart)
    is_density = time is not None

    def real_values(x: FloatArray) -> FloatArray:
        result = call(x)
        if type(result) is np.ndarray and result.dtype.kind in "biuf":
            return result
        if is_density and np.ma.isMaskedArray(result):
            result = result.filled(0)
        return array("what the function returns", result)

    def function(x: FloatArray) -> FloatArray:
        values = real_values(x)
        if values.size == 1:
            # One number is a constant, unless the function has summed over all the points.
            if x.shape[1] < 2 or np.array_equal(values, real_values(x[:, :1]), equal_nan=True):
                return np.full(x.shape[1], float(values.item()))
        elif values.squeeze().shape == x.shape[1:]:
            return values.ravel().astype(float)
        raise _shape_error(values, x)

    return function


def vector_function_of_points(
    function: Callable[..., Any], chart: Chart | None, time: float | None = None
) -> PointFunction:
    """A user's vector-valued function, as a function from (3, points) to (axes, points).

    The user's function may return a constant for any component. With a `time`, it may use t.
    """
    call = _bind_arguments(function, time, chart)

    def vector_function(x: FloatArray) -> FloatArray:
        result = call(x)
        components = [array("what it returns", row) for row in result] if is_list(result) else []
        shapes_fit = all(component.shape in ((), x.shape[1:]) for component in components)
        if not (1 <= len(components) <= 3 and shapes_fit):
            raise InputError("the function must give one row for each axis, as (axes, points).")
        return np.array([np.broadcast_to(component, x.shape[1:]) for component in components])

    return vector_function


def values_of(
    value: object,
    x: FloatArray,
    chart: Chart | None,
    more: Mapping[str, FloatArray],
    time: float | None = None,
) -> FloatArray:
    """Evaluate an expression or a function at the points x, which have shape (3, points).

    Args:
        more: the values of further variables at those points, by name.
        time: if it is not None, the value may use t.

    Returns:
        The values, with shape (points,).
    """
    if callable(value) and "t" in _argument_names(value, more):
        parameters = _required_parameters(value)
        if not {"t", "time"} & {name.lower() for name in parameters}:
            raise InputError(
                f"the function needs ({', '.join(parameters)}). {FUNCTION_USAGE} If it also takes "
                "the time, call that argument t."
            )
    values = array("what the function returns", _bind_arguments(value, time, chart, more)(x))
    if values.size != 1 and values.squeeze().shape != x.shape[1:]:
        raise _shape_error(values, x)
    return np.broadcast_to(values.ravel(), x.shape[1]).copy()


def _shape_error(values: FloatArray, x: FloatArray) -> InputError:
    return InputError(
        f"it must be one number at each point, but for {x.shape[1]} points the function gave "
        f"the shape {values.shape}. The points have the shape (3, n), so x is their row 0."
    )


def _bind_arguments(
    value: object, time: float | None, chart: Chart | None, more: Mapping[str, FloatArray] = {}
) -> Callable[[FloatArray], Any]:
    """A function of points that calls an expression or a function with the arguments it needs."""
    if isinstance(value, str):
        expression = parse_expression(value, time, more)
        names: tuple[str, ...] = tuple(expression.variables)
    elif callable(value) and not is_ufl(value):
        names = _argument_names(value, more)
    else:
        raise refusal("it", "a number, an expression or a function", value)
    if "t" in names and time is None:
        raise InputError(f"it may not depend on time. {FUNCTION_USAGE}")
    uses_degrees = bool({"lon", "lat"} & set(names))
    if uses_degrees and getattr(chart, "system", "") != DEGREES:
        raise InputError("lon and lat need a mesh or a graph in degrees. Use x and y.")

    def call(x: FloatArray) -> Any:
        variables = {"points": x, "x": x[0], "y": x[1], "z": x[2], "t": np.float64(time or 0)}
        variables |= more
        if uses_degrees and chart is not None:
            variables["lon"], variables["lat"] = chart.to_degrees(x[:2].T).T
        if not callable(value):
            return np.asarray(expression.evaluate(**{name: variables[name] for name in names}))
        with usage_on_failure(FUNCTION_USAGE):
            return value(*(variables[name] for name in names))

    return call


@contextmanager
def usage_on_failure(usage: str) -> Iterator[None]:
    """Turn the failure of a user's function in the block into an InputError that adds `usage`.

    This applies only to the errors that are typical of a function that expects other arguments.
    """
    try:
        yield
    except PhysarumError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"the function failed with {error!r}. {usage}") from error


def _argument_names(function: Any, more: Iterable[str] = ()) -> tuple[str, ...]:
    """The variables to pass to a function, in order. "points" is the array (3, points).

    Besides the coordinates and t, the function may ask for the variables in `more` by name.
    """
    required = _required_parameters(function)
    known = {"t", *more}
    names = tuple(name if name in known else name.lower() for name in required)
    others = [name for name in names if name not in known]
    if set(others) in COORDINATE_NAME_SETS or (names and not others):
        return names
    if len(others) == 1:
        return tuple(name if name in known else "points" for name in names)
    if len(required) > 2:
        raise InputError(f"the function needs ({', '.join(required)}). {FUNCTION_USAGE}")
    return ("points", "t") if len(required) == 2 else ("points",)


def _required_parameters(function: Any) -> list[str]:
    """The names of the positional parameters without a default, if Python can find them."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        parameter.name
        for parameter in parameters
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        and parameter.default is parameter.empty
    ]
