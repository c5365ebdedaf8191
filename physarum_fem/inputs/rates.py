"""Rates of inflow, in volume per time, which may depend on the time."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.identity import Identity
from physarum_fem.discrete.schedule import JumpSearch
from physarum_fem.errors import InputError, located
from physarum_fem.inputs.converters import as_number, is_ufl, number, refusal
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.functions import usage_on_failure
from physarum_fem.inputs.jumps import ExpressionJumps, SampledJumps

type Rate = float | str | Callable[[float], float]

RATE_DESCRIPTION = "a number, an expression in t or a function of t"


def rate(name: str, value: Any) -> Any:
    """The converter of a rate. A DOLFINx Constant is kept, and is read when a problem is made."""
    if (plain := as_number(value)) is not None:
        return value if is_ufl(value) else plain
    is_function = callable(value) and not is_ufl(value)
    if not (isinstance(value, str) or is_function):
        raise refusal(name, RATE_DESCRIPTION, value)
    if inspect.isfunction(value) and (coordinate := _coordinate_parameter(value)) is not None:
        raise InputError(
            f"{name} is a function of '{coordinate}', but a rate can depend only on the time t. "
            'An inflow that varies in space is a `density`, such as density="1 + sin(pi * y)".'
        )
    return value


def _coordinate_parameter(function: Callable[..., Any]) -> str | None:
    """The name of the first parameter, if it is that of a coordinate."""
    first = next(iter(inspect.signature(function).parameters), None)
    return first if first in ("x", "y", "z", "lon", "lat") else None


class Rates:
    """The rates of several sources, as one function of time.

    Args:
        rates: for each source a number, an expression in t, or a function of t.
        names: what messages call each source.

    Attributes:
        varies: whether any rate depends on the time.
    """

    def __init__(self, rates: Sequence[Rate], names: Sequence[str]) -> None:
        self._names = names
        self._steady = np.zeros(len(rates))
        # Each distinct function of time, with the indices of the sources that share it. It is
        # evaluated only once for all of them.
        self._functions: dict[object, tuple[Callable[[float], float], list[int]]] = {}
        for index, rate in enumerate(rates):
            key = rate if isinstance(rate, str) else Identity(rate)
            if key in self._functions:
                _, indices = self._functions[key]
                indices.append(index)
                continue
            if isinstance(rate, str):
                with located(names[index]):
                    expression = Expression(rate, "t")
                rate = expression.at_time if expression.variables else expression.at_time(0.0)
            if (plain := as_number(rate)) is not None:
                self._steady[index] = plain
            elif callable(rate) and not is_ufl(rate):
                self._functions[key] = (rate, [index])
            else:
                raise refusal(f"the rate of {names[index]}", RATE_DESCRIPTION, rate)
        self.varies = bool(self._functions)

    def jumps(self, comm: MPI.Comm) -> tuple[JumpSearch, ...]:
        """The searches for the jumps of the rates."""
        texts = [key for key in self._functions if isinstance(key, str)]
        searches: list[JumpSearch] = [ExpressionJumps(Expression(text, "t")) for text in texts]
        if len(texts) < len(self._functions):
            searches.append(SampledJumps(comm, self, waits_for_rejection=True))
        return tuple(searches)

    def __call__(self, time: float) -> FloatArray:
        """The rates at a time, with shape (sources,). A rate that is not finite is refused."""
        rates = self._steady.copy()
        for function, indices in self._functions.values():
            name = self._names[indices[0]]
            with located(f"the rate of {name}"), usage_on_failure("It takes the time alone."):
                rates[indices] = number("what the function returns", np.squeeze(function(time)))
        not_finite = np.flatnonzero(~np.isfinite(rates))
        if len(not_finite):
            index = not_finite[0]
            comes_from_function = np.isfinite(self._steady[index])
            when = f" at t = {time:g}" if comes_from_function else ""
            raise InputError(
                f"{self._names[index]} has the rate {rates[index]}{when}, but it must be finite."
            )
        return rates
