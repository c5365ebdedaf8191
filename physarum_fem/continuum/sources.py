"""The sources that a user states for a problem on a mesh.

These classes only hold the statement, and `load_vector` discretises it. Dirac sources and fixed
pressures serve graphs too, and are defined in `physarum_fem.inputs.conditions`.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from physarum_fem.continuum.coefficients import Coefficient, as_coefficient
from physarum_fem.errors import InputError
from physarum_fem.inputs.conditions import FixedPressure, PointSource
from physarum_fem.inputs.converters import formula, label
from physarum_fem.inputs.rates import Rate, rate
from physarum_fem.inputs.validation import validated

__all__ = ["BoundarySource", "DensitySource", "FixedPressure", "PointSource", "Source"]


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


@validated(boundary=label, rate=rate, density=formula)
@dataclass(frozen=True)
class BoundarySource:
    """An inflow through a named boundary, which is a Neumann condition.

    Give a rate, a density, or both. Each argument is an attribute of the same name.

    Args:
        boundary: the name or number of the boundary.
        rate: the total inflow in volume per time, which is negative for an outflow. It is a number,
            an expression in t or a function of t. A density is scaled to this integral.
        name: the name of the source in messages.
        density: the inflow per unit of length or area, which is uniform by default. It is a number,
            an expression in x, y, z and t, a function of points and perhaps t, a Function or UFL.
            Each facet takes its integral.

    Example:
        A flow of rate 2 crosses a unit square, so at mu = 1 the power is 2.

        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=0.25)
        >>> ends = [pf.BoundarySource("left", 2.0), pf.BoundarySource("right", -2.0)]
        >>> round(pf.steady_state(pf.Problem(square, ends)).power, 3)
        2.0
    """

    boundary: str | int
    rate: Rate | None = None
    _: KW_ONLY
    name: str | None = None
    density: float | str | Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.rate is None and self.density is None:
            raise InputError("a BoundarySource needs a rate, a density, or both.")


type Source = PointSource | DensitySource | BoundarySource
