"""The sources and fixed pressures that a user states."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from physarum_fem.continuum.coefficients import Coefficient
from physarum_fem.inputs.rates import Rate


@dataclass(frozen=True)
class PointSource:
    """A Dirac source anywhere in the domain or on its boundary. A negative rate makes a sink.

    The rate is a number, an expression in t or a function of t. Messages use the `name`.
    A `deviation` is the standard deviation of an independent fluctuation of the rate.
    """

    at: Sequence[float]
    rate: Rate
    _: KW_ONLY
    name: str | None = None
    deviation: float | None = None


@dataclass(frozen=True, eq=False)
class DensitySource:
    """An inflow for each unit of area or volume, within a `region` if one is named.

    The density is any coefficient; an expression may use t, and a function may take (x, t).
    A `rate` scales it to that total.
    """

    density: Coefficient = 1.0
    rate: Rate | None = None
    _: KW_ONLY
    region: str | int | None = None
    name: str | None = None


@dataclass(frozen=True)
class BoundarySource:
    """A total inflow, spread evenly over a named boundary."""

    boundary: str | int
    rate: Rate
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class FixedPressure:
    """A pressure on a named `boundary`, or on the outer facets `where` a condition holds.

    The value and the condition are expressions, or functions of points of shape (3, points).
    """

    value: float | str | Callable[..., Any] = 0.0
    _: KW_ONLY
    boundary: str | int | None = None
    where: str | Callable[..., Any] | None = None


type Source = PointSource | DensitySource | BoundarySource
