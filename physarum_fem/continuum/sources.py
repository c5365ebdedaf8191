"""The sources and the fixed pressures that a user states for a problem on a mesh.

These classes only hold the statement. `load_vector` and `dirichlet` discretise it.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from physarum_fem.continuum.coefficients import Coefficient, as_coefficient
from physarum_fem.inputs.converters import formula, label, point
from physarum_fem.inputs.rates import Rate, rate
from physarum_fem.inputs.validation import validated


@validated(at=point, rate=rate)
@dataclass(frozen=True)
class PointSource:
    """A Dirac source anywhere in the domain or on its boundary.

    The point need not be a vertex. If several cells contain it, they share the rate equally. Each
    argument is an attribute of the same name.

    Args:
        at: the coordinates, in the unit of the mesh. On a mesh in degrees, they are the longitude
            and the latitude.
        rate: the inflow in volume per time, which is negative for a sink. It is a number, an
            expression in t or a function of t.
        name: the name of the source in messages.
        deviation: the standard deviation of an independent fluctuation of the rate.

    Example:
        At mu = 1 the power is the rate times the distance, up to the error of the mesh.

        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=0.05)
        >>> ends = [pf.PointSource((0.1, 0.1), 1.0), pf.PointSource((0.9, 0.7), -1.0)]
        >>> round(pf.steady_state(pf.Problem(square, ends)).power, 1)
        1.0
    """

    at: Sequence[float]
    rate: Rate
    _: KW_ONLY
    name: str | None = None
    deviation: float | None = None


@validated(density=as_coefficient, rate=rate, region=label)
@dataclass(frozen=True, eq=False)
class DensitySource:
    """A source that is distributed over the domain, or over one of its regions.

    Each argument is an attribute of the same name.

    Args:
        density: the rate per unit of area or volume, which is negative for a sink. It takes any
            form that a problem's `delta` does. An expression may also use t, and a function may
            take (x, t).
        rate: if it is given, the density is scaled so that its integral is this volume per time.
            It is a number, an expression in t or a function of t.
        region: the name or number of a region, outside which the density is zero.
        name: the name of the source in messages.

    Example:
        A uniform source drains through the right side, so |q| = x and the power is 1/2.

        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=0.1)
        >>> outlet = pf.FixedPressure(boundary="right")
        >>> problem = pf.Problem(square, [pf.DensitySource(1.0)], pressures=[outlet])
        >>> round(pf.steady_state(problem).power, 2)
        0.5
    """

    density: Coefficient = 1.0
    rate: Rate | None = None
    _: KW_ONLY
    region: str | int | None = None
    name: str | None = None


@validated(boundary=label, rate=rate)
@dataclass(frozen=True)
class BoundarySource:
    """A uniform inflow through a named boundary, which is a Neumann condition.

    Each argument is an attribute of the same name.

    Args:
        boundary: the name or number of the boundary.
        rate: the total inflow in volume per time, which is negative for an outflow. It is a number,
            an expression in t or a function of t.
        name: the name of the source in messages.

    Example:
        A flow of rate 2 crosses a unit square, so at mu = 1 the power is 2.

        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=0.25)
        >>> ends = [pf.BoundarySource("left", 2.0), pf.BoundarySource("right", -2.0)]
        >>> round(pf.steady_state(pf.Problem(square, ends)).power, 3)
        2.0
    """

    boundary: str | int
    rate: Rate
    _: KW_ONLY
    name: str | None = None


@validated(value=formula, boundary=label, where=formula)
@dataclass(frozen=True)
class FixedPressure:
    """A Dirichlet condition: the pressure on a part of the boundary, which flow may then cross.

    Give exactly one of `boundary` and `where`. If two conditions give one facet different values,
    the later one holds there, with a warning. Each argument is an attribute of the same name.

    Args:
        value: the pressure, as a number, an expression in x, y and z, a function of points with
            shape (3, points), a Function or UFL. It is evaluated at the midpoint of each facet.
        boundary: the name or number of the boundary.
        where: a condition that selects exterior facets, as an expression or a function. It must
            hold at the midpoint of a facet, or at all its vertices.

    Example:
        The outlet takes whatever flows in, so the sources need not balance.

        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=0.25)
        >>> outlet = pf.FixedPressure(0.0, where="x > 0.999")
        >>> problem = pf.Problem(square, [pf.BoundarySource("left", 1.0)], pressures=[outlet])
        >>> round(pf.steady_state(problem).power, 3)
        1.0
    """

    value: float | str | Callable[..., Any] = 0.0
    _: KW_ONLY
    boundary: str | int | None = None
    where: str | Callable[..., Any] | None = None


type Source = PointSource | DensitySource | BoundarySource
