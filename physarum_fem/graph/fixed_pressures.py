"""The fixed pressures at the nodes of a graph: Dirichlet and Robin conditions, perhaps in time."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.identity import Identity
from physarum_fem.discrete.pressure_conditions import (
    PressureConditions,
    require_resistances,
    transfer_coefficients,
)
from physarum_fem.errors import InputError, located, log_once
from physarum_fem.graph.graph import Graph
from physarum_fem.graph.node_values import by_node, node_values
from physarum_fem.inputs.conditions import FixedPressure, places_of, value_text
from physarum_fem.inputs.converters import as_number, finite, is_list, is_ufl, refusal
from physarum_fem.inputs.functions import (
    is_formula,
    parsed,
    values_of,
    variables_of,
    varies_in_time,
)
from physarum_fem.inputs.jumps import jumps_of

# A plain number stands for a steady Dirichlet condition, of which a large graph may have many.
type NodePressure = float | FixedPressure


def as_pressures(name: str, value: Any) -> Any:
    """The converter of `pressures`: `FixedPressure` objects as a list, or else values by node."""
    if isinstance(value, FixedPressure):
        return [value]
    if isinstance(value, list | tuple) and any(isinstance(each, FixedPressure) for each in value):
        for each in value:
            if not isinstance(each, FixedPressure):
                raise refusal(f"each of {name}", "a FixedPressure, as the others are", each)
        return list(value)
    return node_values(name, value)


def pressures_by_node(graph: Graph, pressures: Any) -> dict[Hashable, NodePressure]:
    """A result of `as_pressures` as a dict by the names of the nodes."""
    is_listed = is_list(pressures) and any(isinstance(each, FixedPressure) for each in pressures)
    if isinstance(pressures, list) and is_listed:
        return _of_list(graph, pressures)
    return by_node("pressures", pressures, graph, "pressure", _node_pressure)


def pressure_text(pressure: NodePressure) -> str:
    """A text that is the same for two conditions if they are stated in the same way."""
    return value_text(pressure) if isinstance(pressure, FixedPressure) else f"{pressure:.15g}"


def _node_pressure(name: str, value: Any) -> NodePressure:
    if isinstance(value, FixedPressure):
        if places := places_of(value):
            raise InputError(f"{name} has its node already, so leave out `{places[0]}`.")
        return value
    return FixedPressure(value) if is_formula(value) else finite(name, value)


def _of_list(graph: Graph, pressures: Sequence[FixedPressure]) -> dict[Hashable, NodePressure]:
    """Of two conditions at one node the later holds, with a warning if they differ."""
    by_name: dict[Hashable, NodePressure] = {}
    # The number of the latest condition at each node, and the name by which it is listed.
    latest: dict[str, tuple[int, Hashable]] = {}
    for number, pressure in enumerate(pressures, 1):
        with located(f"pressure {number}"):
            if places_of(pressure) not in (["node"], ["at"]):
                raise InputError("on a graph it needs exactly one of node and at.")
            node = pressure.node if pressure.at is None else graph.nearest(pressure.at)
            # This call refuses an unknown node.
            graph.index(node)
        if str(node) in latest:
            earlier_number, earlier_name = latest[str(node)]
            earlier = pressure_text(by_name.pop(earlier_name))
            if earlier != value_text(pressure):
                log_once(
                    MPI.COMM_WORLD,
                    f"The pressure {earlier_number} and the pressure {number} give different "
                    f"values to the node '{node}': {earlier} and {value_text(pressure)}. The later "
                    "one holds there. Keep only one of them.",
                )
        by_name[node] = pressure
        latest[str(node)] = (number, node)
    return by_name


def pressure_conditions(graph: Graph, pressures: Mapping[Any, NodePressure]) -> PressureConditions:
    """The conditions as arrays over the nodes of this graph."""
    is_open = np.zeros(len(graph.nodes), dtype=bool)
    steady = np.zeros(len(graph.nodes))
    transfer = np.zeros(len(graph.nodes))
    # Each distinct formula, with the nodes that share it.
    formulas: dict[object, tuple[Any, list[int]]] = {}
    first_names: dict[int, Any] = {}
    for node, pressure in pressures.items():
        with located("pressures"):
            index = graph.index(node)
        first_name = first_names.setdefault(index, node)
        _require_same(node, pressure, first_name, pressures[first_name])
        is_open[index] = True
        if not isinstance(pressure, FixedPressure):
            steady[index] = pressure
            continue
        with located(f"the pressure at '{node}'"):
            transfer[index] += _transfer(graph, index, pressure.resistance)
            if varies_in_time(value := pressure.value):
                key = value if isinstance(value, str) else Identity(value)
                formulas.setdefault(key, (value, []))[1].append(index)
            else:
                steady[index] = finite("its value", _evaluated(graph, value, [index], None)[0])

    def values_at(time: float) -> FloatArray:
        values = steady.copy()
        for formula, indices in formulas.values():
            values[indices] = _at_time(graph, formula, indices, time)
        return values

    jumps = [
        jumps_of(MPI.COMM_SELF, parsed(formula), partial(_at_time, graph, formula, indices))
        for formula, indices in formulas.values()
    ]
    return PressureConditions(
        is_open & (transfer == 0),
        values_at(0.0),
        transfer if transfer.any() else None,
        values_at if formulas else None,
        tuple(search for searches in jumps for search in searches),
    )


def _require_same(node: Any, pressure: NodePressure, other_node: Any, other: NodePressure) -> None:
    """Refuse different conditions at two names of one node. Equal resistances act in parallel."""
    if pressure is other:
        return
    are_numbers = not (isinstance(pressure, FixedPressure) or isinstance(other, FixedPressure))
    if pressure != other if are_numbers else pressure_text(pressure) != pressure_text(other):
        raise InputError(
            f"'{node}' is one node with another, '{other_node}', but their fixed pressures differ: "
            f"{pressure_text(pressure)} and {pressure_text(other)}. Keep only one of them."
        )


def _transfer(graph: Graph, index: int, resistance: Any) -> float:
    if resistance is None:
        return 0.0
    with located("resistance"):
        resistances = _evaluated(graph, resistance, [index], None)
        require_resistances(resistances)
    return float(transfer_coefficients(np.ones(1), resistances)[0])


def _at_time(graph: Graph, formula: Any, indices: Sequence[int], time: float) -> FloatArray:
    with located(f"the pressure at '{graph.nodes[indices[0]]}'"):
        values = _evaluated(graph, formula, indices, time)
        if not np.isfinite(values).all():
            raise InputError(f"its value must be a finite number. It is not at t = {time:.6g}.")
    return values


def _evaluated(
    graph: Graph, value: Any, indices: Sequence[int] | IntArray, time: float | None
) -> FloatArray:
    """A number or a formula at some nodes."""
    if (number := as_number(value)) is not None:
        return np.full(len(indices), float(number))
    if is_ufl(value):
        raise refusal("on a graph it", "a number, an expression or a function", value)
    points = np.zeros((3, len(indices)))
    if set(variables_of(value)) - {"t"}:
        if graph.positions is None:
            raise InputError(
                "it depends on the position, but the nodes have no positions. A function of the "
                "time must call its argument t."
            )
        points = graph.positions[indices].T
    return values_of(value, points, graph.chart, {}, time)
