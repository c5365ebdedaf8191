"""Rates of inflow, which may depend on time."""

from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, located
from physarum_fem.inputs.expressions import Expression

type Rate = float | str | Callable[[float], float]


class Rates:
    """The rates of several sources: numbers, expressions in t, or functions of t."""

    def __init__(self, rates: Sequence[Rate], names: Sequence[str]) -> None:
        self._names, self._steady = names, np.zeros(len(rates))
        self._functions: dict[int, Callable[[float], float]] = {}
        for index, rate in enumerate(rates):
            if isinstance(rate, str):
                with located(names[index]):
                    formula = Expression(rate, "t")
                rate = formula.at_time if formula.variables else formula.at_time(0.0)
            if callable(rate):
                self._functions[index] = rate
            elif isinstance(rate, Real):
                self._steady[index] = rate
            else:
                raise InputError(f"{names[index]} has the rate {rate!r}, which is not a number.")
        self.varies = bool(self._functions)

    def __call__(self, time: float) -> FloatArray:
        """All the rates at a time."""
        rates = self._steady.copy()
        for index, function in self._functions.items():
            rates[index] = function(time)
        if len(bad := np.flatnonzero(~np.isfinite(rates))):
            when = f" at t = {time:g}" * (bad[0] in self._functions)
            raise InputError(
                f"{self._names[bad[0]]} has the rate {rates[bad[0]]}{when}, but it must be finite."
            )
        return rates
