"""Interval arithmetic, which bounds an expression on whole simplices, as no sampling could.

An `Interval` takes the place of an array in NumPy's functions, and each function has a rule that
bounds its result. The bounds hold wherever every part of the expression is defined. They are not
rounded outwards. A truth value is 0 or 1.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Interval(NDArrayOperatorsMixin):
    """The range of a quantity on each of many simplices.

    Attributes:
        ends: a list of numbers, or of arrays with shape (simplices,). The quantity lies between
            the smallest and the largest of them.
        is_linear: whether the quantity is affine, and the `ends` are its values at the corners.
            The bounds of an affine quantity are exact. So a jump along a facet of any direction
            is seen to cut no cell.
        low: the lower bound.
        high: the upper bound.
    """

    def __init__(self, ends: Any, is_linear: bool = False) -> None:
        self.ends = ends
        self.is_linear = is_linear
        self.low = reduce(np.fmin, ends)
        self.high = reduce(np.fmax, ends)

    def __array_ufunc__(
        self, function: np.ufunc, method: str, *values: Any, **_: Any
    ) -> "Interval":
        return _INTERVAL_RULES[function](*map(as_interval, values))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> "Interval":
        """Bound `np.where`, which is the only function of an expression that is not a ufunc."""
        condition, if_true, if_false = map(as_interval, args)
        ends = []
        for truth in _truth(condition).ends:
            ends.append(np.where(truth, if_true.low, if_false.low))
            ends.append(np.where(truth, if_true.high, if_false.high))
        return Interval(ends)

    @property
    def is_number(self) -> bool:
        """Whether the quantity is the same number on all simplices."""
        return np.ndim(self.low) == 0


def as_interval(value: Any) -> Interval:
    """The interval that holds only a given number. An `Interval` is returned unchanged."""
    if isinstance(value, Interval):
        return value
    return Interval([np.float64(value)], is_linear=True)


def _sum(a: Interval, b: Interval) -> Interval:
    if not (a.is_linear and b.is_linear):
        return Interval([a.low + b.low, a.high + b.high])
    # Affine quantities are added corner by corner. The single end of a number is repeated.
    a_ends = a.ends * len(b.ends) if a.is_number else a.ends
    b_ends = b.ends * len(a.ends)
    return Interval([x + y for x, y in zip(a_ends, b_ends, strict=False)], is_linear=True)


def _product(a: Interval, b: Interval) -> Interval:
    if a.is_number or b.is_number:
        return Interval([x * y for x in a.ends for y in b.ends], a.is_linear and b.is_linear)
    return Interval([x * y for x in (a.low, a.high) for y in (b.low, b.high)])


def _reciprocal(a: Interval) -> Interval:
    if a.is_number:
        return as_interval(1 / a.low)
    has_pole = (a.low <= 0) & (a.high >= 0)
    # A pole at one end of the interval leaves the bound from the other end.
    low = np.where(has_pole & ((a.low < 0) | (a.high == 0)), -np.inf, 1 / a.high)
    high = np.where(has_pole & ((a.high > 0) | (a.low == 0)), np.inf, 1 / a.low)
    return Interval([low, high])


def _monotone(
    function: Any, a: Interval, lowest: float = -np.inf, highest: float = np.inf
) -> Interval:
    """The rule for a monotone function that is defined from `lowest` to `highest`."""
    return Interval([function(np.clip(end, lowest, highest)) for end in (a.low, a.high)])


def _increasing_in_both(function: np.ufunc, a: Interval, b: Interval) -> Interval:
    """The rule for a function that does not decrease in either of its two arguments."""
    return Interval([function(a.low, b.low), function(a.high, b.high)])


def _absolute(a: Interval) -> Interval:
    low = np.maximum(np.maximum(a.low, -a.high), 0.0)
    high = np.maximum(-a.low, a.high)
    return Interval([low, high])


def _power(base: Interval, exponent: Interval) -> Interval:
    if not exponent.is_number:
        logarithm = _monotone(np.log, base, lowest=0.0)
        return _monotone(np.exp, _product(exponent, logarithm))
    power = exponent.low
    if power < 0:
        return _reciprocal(_power(base, as_interval(-power)))
    if power % 2 == 0:
        base = _absolute(base)
    lowest = -np.inf if power % 1 == 0 else 0.0
    return _monotone(lambda x: x**power, base, lowest)


def _contains_phase(a: Interval, phase: float, period: float) -> Any:
    """Whether (low, high] contains phase + k period for some integer k, on each simplex."""
    return np.floor((a.high - phase) / period) > np.floor((a.low - phase) / period)


def _cosine(a: Interval) -> Interval:
    at_ends = _monotone(np.cos, a)
    low = np.where(_contains_phase(a, np.pi, 2 * np.pi), -1.0, at_ends.low)
    high = np.where(_contains_phase(a, 0.0, 2 * np.pi), 1.0, at_ends.high)
    return Interval([low, high])


def _widen_at_jumps(has_jump: Any, full_range: tuple[Any, Any], continuous: Interval) -> Interval:
    """The `full_range` of a function where it has a jump, and the `continuous` bounds elsewhere."""
    low = np.where(has_jump, full_range[0], continuous.low)
    high = np.where(has_jump, full_range[1], continuous.high)
    return Interval([low, high])


def _tangent(a: Interval) -> Interval:
    has_pole = _contains_phase(a, np.pi / 2, np.pi)
    return _widen_at_jumps(has_pole, (-np.inf, np.inf), _monotone(np.tan, a))


def _remainder(a: Interval, b: Interval) -> Interval:
    quotient = _monotone(np.floor, a / b)
    full_range = (np.minimum(b.low, 0.0), np.maximum(b.high, 0.0))
    return _widen_at_jumps(quotient.low != quotient.high, full_range, a - b * quotient)


def _atan2(y: Interval, x: Interval) -> Interval:
    at_corners = Interval([np.atan2(v, u) for v in (y.low, y.high) for u in (x.low, x.high)])
    meets_branch_cut = (y.low <= 0) & (y.high >= 0) & (x.low <= 0)
    return _widen_at_jumps(meets_branch_cut, (-np.pi, np.pi), at_corners)


def _truth(a: Interval) -> Interval:
    """The truth value of a != 0."""
    is_never_zero = (a.low > 0) | (a.high < 0)
    may_be_nonzero = (a.low != 0) | (a.high != 0)
    return Interval([1.0 * is_never_zero, 1.0 * may_be_nonzero])


def _inequality(comparison: np.ufunc, a: Interval, b: Interval) -> Interval:
    """The truth value of <, <=, > or >=, which is a monotone function of a - b."""
    return _monotone(lambda difference: 1.0 * comparison(difference, 0), a - b)


_INCREASING_FUNCTIONS = (np.exp, np.sinh, np.tanh, np.atan, np.sign, np.floor, np.ceil)
_INEQUALITIES = (np.less, np.less_equal, np.greater, np.greater_equal)
_INTERVAL_RULES: dict[np.ufunc, Callable[..., Interval]] = {
    np.add: _sum,
    np.subtract: lambda a, b: a + -b,
    np.negative: lambda a: -1.0 * a,
    np.positive: lambda a: a,
    np.multiply: _product,
    np.divide: lambda a, b: a * _reciprocal(b),
    np.power: _power,
    np.mod: _remainder,
    np.abs: _absolute,
    np.hypot: lambda a, b: _increasing_in_both(np.hypot, _absolute(a), _absolute(b)),
    np.cos: _cosine,
    np.sin: lambda a: _cosine(a - np.pi / 2),
    np.tan: _tangent,
    np.cosh: lambda a: _monotone(np.cosh, _absolute(a)),
    np.atan2: _atan2,
    np.not_equal: lambda a, b: _truth(a - b),
    np.equal: lambda a, b: 1.0 - _truth(a - b),
    np.logical_not: lambda a: 1.0 - _truth(a),
    np.logical_and: lambda a, b: _increasing_in_both(np.minimum, _truth(a), _truth(b)),
    np.logical_or: lambda a, b: _increasing_in_both(np.maximum, _truth(a), _truth(b)),
    **{f: partial(_monotone, f) for f in _INCREASING_FUNCTIONS},
    **{f: partial(_monotone, f, lowest=0.0) for f in (np.log, np.log10, np.sqrt)},
    **{f: partial(_monotone, f, lowest=-1.0, highest=1.0) for f in (np.asin, np.acos)},
    **{f: partial(_inequality, f) for f in _INEQUALITIES},
    **{f: partial(_increasing_in_both, f) for f in (np.minimum, np.maximum)},
}
