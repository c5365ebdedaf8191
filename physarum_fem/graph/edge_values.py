"""Arguments that give a value for each edge, such as `delta` and `initial`.

Such an argument is a number, an array, a mapping from pairs of nodes, or a formula. A formula may
use the midpoint of the edge and its radius.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, lacking_count_text, located, warn_about_input
from physarum_fem.graph.graph import Graph
from physarum_fem.graph.sampling import check_delta
from physarum_fem.inputs.converters import (
    array,
    as_number,
    formula,
    is_series,
    mapped,
    number,
    one_each,
)
from physarum_fem.inputs.functions import field_of, parse_expression, values_of, variables_of

type EdgeValues = ArrayLike | str | Callable[..., Any]


def edge_values(name: str, value: Any) -> Any:
    """The converter for `EdgeValues`. It returns a formula, a dict or an array."""
    if isinstance(value, str) or callable(value):
        return formula(name, value)
    if isinstance(value, Mapping) or (is_series(value) and value.index.nlevels == 2):
        return mapped(number)(name, value)
    has_integer_index = is_series(value) and value.index.dtype.kind in "iu"
    if has_integer_index and not value.index.is_monotonic_increasing:
        warn_about_input(
            f"{name} is a Series, which is taken in the order of its rows and not of its index."
        )
    return array(name, value)


def on_edges(graph: Graph, name: str, values: EdgeValues | None) -> FloatArray:
    """The result of `edge_values` as an array with shape (edges,).

    If `values` is None, the graph's own edge data of this name are used, or else the value 1.
    """
    if values is None:
        values = graph.edge_data.get(name, 1.0)
    if isinstance(values, dict):
        values = _looked_up(graph, name, values)
    if _is_formula(values):
        values = _evaluated(graph, name, values)
    return one_each(name, values, len(graph.tails), "edges")


def uses_radius(values: EdgeValues | None, fields: Iterable[str]) -> bool:
    """Whether the result of `edge_values` is a formula in the radius. It may also use `fields`."""
    return _is_formula(values) and "radius" in variables_of(values, ["radius", *fields])


def _is_formula(values: object) -> bool:
    return isinstance(values, str) or (callable(values) and as_number(values) is None)


def edge_midpoints(graph: Graph, name: str) -> FloatArray:
    """The midpoints of the edges, with shape (3, edges). The argument `name` needs them."""
    if graph.positions is None:
        raise InputError(f"{name} depends on the position, but the nodes have no positions.")
    return (graph.positions[graph.tails] + graph.positions[graph.heads]).T / 2


def _looked_up(graph: Graph, name: str, values: dict[Any, Any]) -> list[Any]:
    """The value of each edge, from a dict whose keys name the two ends in either order."""
    reverse = {ends[::-1]: value for ends, value in values.items() if isinstance(ends, tuple)}
    by_ends = reverse | values
    edges = graph.edges
    for edge in edges:
        if edge not in by_ends:
            raise InputError(f"{name} has no value for the edge {edge}.")
    return [by_ends[edge] for edge in edges]


def _evaluated(graph: Graph, name: str, value: Any) -> ArrayLike:
    """The values of an expression or a function on the edges."""
    with located(name):
        variables = set(variables_of(value, ["radius"]))
    uses_position = bool(variables - {"radius", "t"})
    points = edge_midpoints(graph, name) if uses_position else np.zeros((3, len(graph.tails)))
    with located(name):
        if "radius" in variables:
            return values_of(value, points, graph.chart, {"radius": radii_of(graph)})
        if not variables:
            return parse_expression(value).at_time(0.0)
        field = field_of(value, graph.chart)
        values = field(points)
    if name == "delta":
        check_delta(graph.layout[np.column_stack([graph.tails, graph.heads])], field)
    return values


def radii_of(graph: Graph) -> FloatArray:
    """A copy of the radii of the edges, which must all be present and positive."""
    radii = graph.edge_data.get("radius")
    if radii is None:
        raise InputError(
            "it uses the radius, but the edges have no numbers of that name. "
            "If they have diameters, halve them and call the result 'radius'."
        )
    radii = one_each("the radii", radii, len(graph.tails), "edges")
    is_missing = np.isnan(radii)
    if is_missing.any():
        tail, head = graph.edges[is_missing.argmax()]
        raise InputError(
            f"it uses the radius, but the edge {tail} - {head} has no number for it."
            f"{lacking_count_text(int(is_missing.sum()), len(radii), 'edge')}"
        )
    graph.require_positive("radius", radii)
    return radii.copy()
