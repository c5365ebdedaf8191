"""The Dirac sources and the fixed pressures that a user states, for a mesh or for a graph.

These classes only hold the statement. Nothing here is collective.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from physarum_fem.inputs.converters import as_number, formula, label, node_name, point
from physarum_fem.inputs.paths import Position, position
from physarum_fem.inputs.rates import Rate, rate
from physarum_fem.inputs.validation import validated


@validated(at=position, rate=rate)
@dataclass(frozen=True)
class PointSource:
    """A Dirac source anywhere in the domain or on its boundary.

    The point need not be a vertex. If several cells contain it, they share the rate equally. On a
    graph, the nearest node takes the rate. Each argument is an attribute of the same name.

    Args:
        at: the coordinates, in the unit of the mesh. On a mesh in degrees, they are the longitude
            and the latitude. For a source that moves, give an expression in t for any coordinate,
            or one function of t that returns them all.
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

    at: Position
    rate: Rate
    _: KW_ONLY
    name: str | None = None
    deviation: float | None = None


@validated(
    value=formula,
    boundary=label,
    where=formula,
    region=label,
    node=node_name,
    at=point,
    resistance=formula,
)
@dataclass(frozen=True)
class FixedPressure:
    """A pressure at a place where flow may then leave or enter: a Dirichlet or a Robin condition.

    On a mesh, give exactly one of `boundary`, `where` and `region`. On a graph, give `node` or
    `at`. If two conditions give one facet or node different values, the later one holds there, with
    a warning. Each argument is an attribute of the same name.

    Args:
        value: the pressure, as a number, an expression in x, y, z and t, a function of points with
            shape (3, points) and perhaps of t, a function of t alone, a Function or UFL. It is
            evaluated at the midpoint of each facet.
        boundary: the name or number of the boundary.
        where: a condition that selects exterior facets, as an expression or a function. It must
            hold at the midpoint of a facet, or at all its vertices.
        region: the name or number of a region, on all of whose facets the pressure is fixed.
        node: the name of a node of a graph.
        at: a point, which stands for the nearest node of a graph.
        resistance: if it is positive, the outflow is (p - value) / resistance. That is per unit of
            length or area on a boundary, per unit of area or volume in a region, and in total at a
            node. It takes the forms of `value`, but may not depend on t.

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
    region: str | int | None = None
    node: Hashable | None = None
    at: Sequence[float] | None = None
    resistance: float | str | Callable[..., Any] | None = None


def places_of(pressure: FixedPressure) -> list[str]:
    """The names of the arguments by which a fixed pressure states its place."""
    names = ("boundary", "where", "region", "node", "at")
    return [name for name in names if getattr(pressure, name) is not None]


def value_text(pressure: FixedPressure) -> str:
    """The value of a fixed pressure, with any resistance, for a message."""

    def text(value: object) -> str:
        if (number := as_number(value)) is not None:
            return f"{number:.15g}"
        return repr(value) if isinstance(value, str) else "a function"

    if pressure.resistance is None:
        return text(pressure.value)
    return f"{text(pressure.value)} with the resistance {text(pressure.resistance)}"
