"""First-order Taylor models, which enclose an expression on simplices to second order.

On each simplex, a model of a function f is an affine function a and a radius, with

    |f - a| <= radius   almost everywhere.

It also holds the range of f, which interval arithmetic gives, and an enclosure of the mean of f.
The mean of the quadratic term of a Taylor series is known in closed form, so the mean of a smooth
function is enclosed to third order. At a jump, the volume on each side of the affine part is known,
so the mean is still enclosed to first order on the simplices that it cuts.

A `TaylorModel` takes the place of an array in NumPy's functions. Wherever the affine part would
enclose f less tightly than its range does, as at a pole, it is replaced by a constant. Like an
`Interval`, a model holds wherever the expression is defined, and is not rounded outwards.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.inputs.intervals import Interval

# The range of an affine part is widened by this fraction of its values, a few rounding errors.
# Without that, rounding could hide a pole that lies on a facet.
AFFINE_RANGE_ROUNDING = 4 * np.finfo(float).eps
# A jump counts as lying on a facet if the two sides of its comparison differ there by at most this
# fraction of their size. It is a round value, well above the widening of the range.
JUMP_ON_FACET_ROUNDING = 64 * np.finfo(float).eps


class Expansion(NamedTuple):
    """An affine part and the enclosures that belong to it. The last axis runs over the simplices.

    Attributes:
        centre: the value of the affine part at the centroid.
        offsets: its values at the corners minus the `centre`, with shape (corners, simplices).
        radius: a bound on the distance of the function from the affine part.
        mean, mean_radius: the mean of the function lies within `mean_radius` of `mean`.
    """

    centre: FloatArray
    offsets: FloatArray
    radius: FloatArray
    mean: FloatArray
    mean_radius: FloatArray


@dataclass(frozen=True, eq=False)
class TaylorModel(NDArrayOperatorsMixin):
    """The enclosure of a function on each of many simplices.

    Attributes:
        expansion: the affine part. Its radii are infinite where the function may be unbounded.
        low, high: the range of the function.
        is_truth: whether the function takes only the values 0 and 1.
    """

    expansion: Expansion
    low: FloatArray
    high: FloatArray
    is_truth: bool = False

    @classmethod
    def affine(cls, values: FloatArray) -> "TaylorModel":
        """The affine function with these values at the corners, of shape (corners, simplices)."""
        centre = values.mean(axis=0)
        zero = np.zeros_like(centre)
        expansion = Expansion(centre, values - centre, zero, centre, zero)
        return cls(expansion, values.min(axis=0), values.max(axis=0))

    def __array_ufunc__(self, function: np.ufunc, method: str, *values: Any, **_: Any) -> Any:
        if function in _MODEL_RULES:
            return _MODEL_RULES[function](*values)
        if function in _DERIVATIVES:
            return _composed(function, *_DERIVATIVES[function], self)
        return _from_range(function(*map(_range_of, values)), self)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Enclose `np.where`, which is the only function of an expression that is not a ufunc."""
        condition, if_true, if_false = _as_models(*args)
        truth = _truth(condition)
        mixed = truth * if_true + (1.0 - truth) * if_false
        expansion = _chosen(truth.high == 0, if_false.expansion, mixed.expansion)
        expansion = _chosen(truth.low == 1, if_true.expansion, expansion)
        return _tightened(expansion, function(*map(_range_of, (truth, if_true, if_false))))

    @cached_property
    def reach(self) -> FloatArray:
        """A bound on the distance of the function from the centre of its affine part."""
        centre = self.expansion.centre
        return np.maximum(self.high - centre, centre - self.low)

    @cached_property
    def deviation(self) -> FloatArray:
        """The standard deviation of the affine part."""
        offsets = self.expansion.offsets
        return np.sqrt(affine_covariance(offsets, offsets))


def affine_covariance(first: FloatArray, second: FloatArray) -> FloatArray:
    """The mean over a simplex of the product of two affine functions, of which one has mean zero.

    The first axis of each argument holds the values at the corners.
    """
    count = len(first)
    return np.einsum("v...,v...->...", first, second) / (count * (count + 1))


def as_model(value: Any, like: TaylorModel) -> TaylorModel:
    """A number as a model on the simplices of another model. A model is returned unchanged."""
    if isinstance(value, TaylorModel):
        return value
    number = np.full_like(like.low, value)
    zero = np.zeros_like(number)
    expansion = Expansion(number, np.zeros_like(like.expansion.offsets), zero, number, zero)
    return TaylorModel(expansion, number, number)


def _as_models(*values: Any) -> list[TaylorModel]:
    like = next(value for value in values if isinstance(value, TaylorModel))
    return [as_model(value, like) for value in values]


def _range_of(value: Any) -> Any:
    return Interval([value.low, value.high]) if isinstance(value, TaylorModel) else value


def _chosen(condition: BoolArray, if_true: Expansion, if_false: Expansion) -> Expansion:
    return Expansion(*(np.where(condition, a, b) for a, b in zip(if_true, if_false, strict=True)))


def _middle_and_radius(low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
    """An interval as a finite point and a radius, which is infinite if the interval is."""
    radius = np.abs(high - low) / 2
    is_bounded = np.isfinite(radius)
    return np.where(is_bounded, low + radius, 0.0), np.where(is_bounded, radius, np.inf)


def _tightened(expansion: Expansion, bounds: Interval) -> TaylorModel:
    """The model from an expansion and a range, each of which is narrowed by the other.

    A NaN in either of them means that it says nothing.
    """
    centre, offsets, radius, mean, mean_radius = expansion
    least = offsets.min(axis=0)
    greatest = offsets.max(axis=0)
    margin = radius + AFFINE_RANGE_ROUNDING * (np.abs(centre) + greatest - least)
    low = np.fmax(np.fmax(bounds.low, centre + least - margin), -np.inf)
    high = np.fmin(np.fmin(bounds.high, centre + greatest + margin), np.inf)
    middle, half_width = _middle_and_radius(low, high)
    keeps_slope = margin < half_width
    narrowed = Expansion(
        np.where(keeps_slope, centre, middle),
        np.where(keeps_slope, offsets, 0.0),
        np.where(keeps_slope, radius, half_width),
        *_middle_and_radius(np.fmax(mean - mean_radius, low), np.fmin(mean + mean_radius, high)),
    )
    return TaylorModel(narrowed, low, high)


def _from_range(bounds: Interval, like: TaylorModel) -> TaylorModel:
    """The model of a function of which only the range is known."""
    return _tightened(as_model(np.nan, like).expansion, bounds)


def _sum(a: Any, b: Any) -> TaylorModel:
    if not isinstance(a, TaylorModel):
        return _sum(b, a)
    if isinstance(b, TaylorModel):
        return _tightened(
            Expansion(*map(np.add, a.expansion, b.expansion)), _range_of(a) + _range_of(b)
        )
    shifted = a.expansion._replace(centre=a.expansion.centre + b, mean=a.expansion.mean + b)
    return TaylorModel(shifted, a.low + b, a.high + b)


def _scaled(a: Expansion, factor: Any) -> Expansion:
    size = np.abs(factor)
    return Expansion(
        factor * a.centre,
        factor * a.offsets,
        size * a.radius,
        factor * a.mean,
        size * a.mean_radius,
    )


def _multiple(a: TaylorModel, factor: float) -> TaylorModel:
    if factor == 1:
        return a
    if factor == 0:
        return as_model(0.0, a)
    ends = (factor * a.low, factor * a.high)
    return TaylorModel(_scaled(a.expansion, factor), np.minimum(*ends), np.maximum(*ends))


def _product(a: Any, b: Any) -> TaylorModel:
    """With u = a - a0 and v = b - b0 for the centres, a b = a0 b + b0 a - a0 b0 + u v."""
    if not isinstance(a, TaylorModel):
        return _multiple(b, a)
    if not isinstance(b, TaylorModel):
        return _multiple(a, b)
    first = a.expansion
    second = b.expansion
    linear = Expansion(*map(np.add, _scaled(first, second.centre), _scaled(second, first.centre)))
    centre = first.centre * second.centre
    mean = linear.mean - centre + affine_covariance(first.offsets, second.offsets)
    cross_terms = a.deviation * second.radius + (b.deviation + second.radius) * first.radius
    radius = linear.radius + a.reach * b.reach
    expansion = Expansion(centre, linear.offsets, radius, mean, linear.mean_radius + cross_terms)
    return _tightened(expansion, _range_of(a) * _range_of(b))


def _quotient(a: Any, b: Any) -> TaylorModel:
    return a * (_power(b, -1.0) if isinstance(b, TaylorModel) else np.divide(1.0, b))


def _composed(function: Any, first: Any, second: Any, a: TaylorModel) -> TaylorModel:
    """A smooth function of a model, by Taylor's theorem with its first and second derivatives."""
    centre, offsets, radius, mean, mean_radius = a.expansion
    value = function(centre)
    slope = first(centre)
    curvature = 0.5 * second(Interval([np.minimum(a.low, centre), np.maximum(a.high, centre)]))
    # The quadratic term is the curvature times the square of the distance from the centre.
    remainder_middle, remainder_radius = _middle_and_radius(
        np.minimum(curvature.low, 0.0) * a.reach**2, np.maximum(curvature.high, 0.0) * a.reach**2
    )
    mean_square = Interval([np.maximum(a.deviation - radius, 0.0), a.deviation + radius]) ** 2
    of_mean = curvature * mean_square
    mean_shift, shift_radius = _middle_and_radius(of_mean.low, of_mean.high)
    expansion = Expansion(
        value + remainder_middle,
        slope * offsets,
        np.abs(slope) * radius + remainder_radius,
        value + slope * (mean - centre) + mean_shift,
        np.abs(slope) * mean_radius + shift_radius + np.where(remainder_radius < np.inf, 0, np.inf),
    )
    return _tightened(expansion, function(_range_of(a)))


def _power(base: Any, exponent: Any) -> TaylorModel:
    if isinstance(exponent, TaylorModel):
        base = as_model(base, exponent)
        size: Any = np.exp(exponent * np.log(_absolute(base)))
        # A negative base has a power wherever the exponent is whole, and that may have any sign.
        expansion = _chosen(base.low < 0, as_model(np.nan, base).expansion, size.expansion)
        low = np.where(base.low < 0, -size.high, size.low)
        return _tightened(expansion, Interval([low, size.high]))
    if exponent == 1:
        return base
    return _composed(
        lambda u: u**exponent,
        lambda u: exponent * u ** (exponent - 1),
        lambda u: exponent * (exponent - 1) * u ** (exponent - 2),
        base,
    )


def _maximum(*values: Any) -> TaylorModel:
    """The argument that is mostly the larger, widened by as much as the other may exceed it."""
    a, b = _as_models(*values)
    difference = a - b
    is_first = difference.high >= -difference.low
    excess = np.maximum(np.minimum(difference.high, -difference.low), 0.0) / 2
    centre, offsets, radius, mean, mean_radius = _chosen(is_first, a.expansion, b.expansion)
    widened = Expansion(
        centre + excess, offsets, radius + excess, mean + excess, mean_radius + excess
    )
    return _tightened(widened, np.maximum(_range_of(a), _range_of(b)))


def _absolute(a: TaylorModel) -> Any:
    return _tightened(_maximum(a, -a).expansion, np.abs(_range_of(a)))


def _hypot(a: Any, b: Any) -> TaylorModel:
    return _tightened(np.sqrt(a**2 + b**2).expansion, np.hypot(_range_of(a), _range_of(b)))


def _atan2(*values: Any) -> TaylorModel:
    y, x = _as_models(*values)
    angle = np.atan(x / y)
    expansion = _chosen(y.low > 0, (np.pi / 2 - angle).expansion, as_model(np.nan, x).expansion)
    expansion = _chosen(y.high < 0, (-np.pi / 2 - angle).expansion, expansion)
    expansion = _chosen(x.low > 0, np.atan(y / x).expansion, expansion)
    return _tightened(expansion, np.atan2(_range_of(y), _range_of(x)))


def _remainder(a: Any, b: Any) -> TaylorModel:
    smooth = a - b * np.floor(a / b)
    return _tightened(smooth.expansion, np.mod(_range_of(a), _range_of(b)))


def _inner_range(a: TaylorModel, *operands: TaylorModel) -> Interval:
    """The range of a model, without its ends if it is affine and so takes them on no volume.

    A jump that follows a facet then cuts no simplex. The `operands` set the size of the rounding.
    """
    sizes = [np.maximum(-operand.low, operand.high) for operand in operands]
    rounding = JUMP_ON_FACET_ROUNDING * np.max(sizes, axis=0)
    is_affine = (a.expansion.radius <= rounding) & (a.high - a.low > 8 * rounding)
    margin = np.where(is_affine, rounding, 0.0)
    return Interval([a.low + margin, a.high - margin])


def _positive_fraction(values: FloatArray) -> FloatArray:
    """The fraction of each simplex on which an affine function is positive.

    `values` are those at the corners, in increasing order. The recurrence is that of B-splines.
    """
    least = values[0]
    greatest = values[-1]
    if len(values) == 1:
        return 1.0 * (least > 0)
    mixed = greatest * _positive_fraction(values[1:]) - least * _positive_fraction(values[:-1])
    return np.where(greatest <= 0, 0.0, np.where(least >= 0, 1.0, mixed / (greatest - least)))


def _exceeds(comparison: np.ufunc, *values: Any) -> TaylorModel:
    """The truth value of a > b or a >= b."""
    a, b = _as_models(*values)
    difference = a - b
    centre, offsets, radius, _, _ = difference.expansion
    at_corners = centre + np.sort(offsets, axis=0)
    surely = _positive_fraction(at_corners - radius)
    possibly = 1 - _positive_fraction(-at_corners[::-1] - radius)
    mean, mean_radius = _middle_and_radius(surely, possibly)
    expansion = as_model(np.nan, a).expansion._replace(mean=mean, mean_radius=mean_radius)
    bounds: Any = comparison(_inner_range(difference, a, b), 0.0)
    return replace(_tightened(expansion, bounds), is_truth=True)


def _truth(a: TaylorModel) -> TaylorModel:
    """The truth value of a != 0."""
    if a.is_truth:
        return a
    return replace(_from_range(np.not_equal(_range_of(a), 0.0), a), is_truth=True)


def _not(a: TaylorModel) -> TaylorModel:
    return replace(1.0 - _truth(a), is_truth=True)


def _and(*values: Any) -> TaylorModel:
    a, b = _as_models(*values)
    return replace(_truth(a) * _truth(b), is_truth=True)


def _rounded(function: Any, a: TaylorModel) -> TaylorModel:
    return _from_range(function(_inner_range(a, a)), a)


# The first and the second derivative of each smooth function. They also take an `Interval`.
_DERIVATIVES: dict[np.ufunc, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    np.exp: (np.exp, np.exp),
    np.log: (lambda u: 1 / u, lambda u: -(u**-2.0)),
    np.log10: (lambda u: 1 / (u * np.log(10)), lambda u: -(u**-2.0) / np.log(10)),
    np.sqrt: (lambda u: 0.5 * u**-0.5, lambda u: -0.25 * u**-1.5),
    np.sin: (np.cos, lambda u: -np.sin(u)),
    np.cos: (lambda u: -np.sin(u), lambda u: -np.cos(u)),
    np.tan: (lambda u: 1 + np.tan(u) ** 2, lambda u: 2 * (np.tan(u) + np.tan(u) ** 3)),
    np.sinh: (np.cosh, np.sinh),
    np.cosh: (np.sinh, np.cosh),
    np.tanh: (lambda u: np.cosh(u) ** -2.0, lambda u: -2 * np.tanh(u) * np.cosh(u) ** -2.0),
    np.asin: (lambda u: (1 - u**2) ** -0.5, lambda u: u * (1 - u**2) ** -1.5),
    np.acos: (lambda u: -((1 - u**2) ** -0.5), lambda u: -u * (1 - u**2) ** -1.5),
    np.atan: (lambda u: 1 / (1 + u**2), lambda u: -2 * u * (1 + u**2) ** -2.0),
}
# Any function that is in neither table is enclosed by its range alone.
_MODEL_RULES: dict[np.ufunc, Callable[..., TaylorModel]] = {
    np.add: _sum,
    np.subtract: lambda a, b: a + -b,
    np.negative: lambda a: _multiple(a, -1.0),
    np.positive: lambda a: a,
    np.multiply: _product,
    np.divide: _quotient,
    np.power: _power,
    np.mod: _remainder,
    np.abs: _absolute,
    np.maximum: _maximum,
    np.minimum: lambda a, b: -_maximum(-a, -b),
    np.hypot: _hypot,
    np.atan2: _atan2,
    np.greater: partial(_exceeds, np.greater),
    np.greater_equal: partial(_exceeds, np.greater_equal),
    np.less: lambda a, b: _exceeds(np.greater, b, a),
    np.less_equal: lambda a, b: _exceeds(np.greater_equal, b, a),
    np.sign: lambda a: (a > 0.0) - (a < 0.0),
    np.floor: partial(_rounded, np.floor),
    np.ceil: partial(_rounded, np.ceil),
    np.logical_not: _not,
    np.logical_and: _and,
    np.logical_or: lambda a, b: _not(_and(np.logical_not(a), np.logical_not(b))),
}
