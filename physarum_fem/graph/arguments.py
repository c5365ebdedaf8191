"""Some arguments of a `GraphProblem`, as checked values on the nodes and the edges."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import located, log_once
from physarum_fem.graph.densities import Density
from physarum_fem.graph.edge_values import EdgeValues, on_edges, uses_radius
from physarum_fem.graph.every_node import equal_rates
from physarum_fem.graph.fixed_pressures import NodePressure
from physarum_fem.graph.graph import Graph, radii_name
from physarum_fem.graph.joining import with_all_nodes
from physarum_fem.graph.node_values import rates_and_deviations
from physarum_fem.graph.placed_sources import source_index
from physarum_fem.inputs.converters import as_number
from physarum_fem.inputs.rates import Rate


def point_sources(
    graph: Graph,
    sources: Any,
    deviation: Any,
    every_node: Rate | None,
    density: Density | None,
    pressures: Mapping[Any, NodePressure],
) -> tuple[Mapping[Any, Rate] | None, dict[Any, float]]:
    """The result of `rates_and_deviations`, with the sources of `every_node` added."""
    if every_node is None:
        return rates_and_deviations(graph, sources, deviation)
    # A single number is the deviation at the nodes of `every_node`, and not at the other sources.
    common_deviation = as_number(deviation)
    source_deviation = deviation if common_deviation is None else None
    rates, deviations = rates_and_deviations(graph, sources, source_deviation)
    if rates is None:
        rates = graph.rates

    full_graph = with_all_nodes(graph)
    # An unknown node is refused here, so that the message names the right argument.
    for argument, nodes in (("sources", rates), ("pressures", pressures)):
        with located(argument):
            for node in nodes:
                source_index(full_graph, node)
    with located("every_node"):
        added_rates = equal_rates(full_graph, every_node, [*rates, *pressures], density)
    if common_deviation is not None:
        deviations |= dict.fromkeys(added_rates, common_deviation)
    return {**rates, **added_rates}, deviations


def edge_background(graph: Graph, background: EdgeValues | None) -> FloatArray | None:
    """The argument `background` as a checked array with shape (edges,), or None if it is zero."""
    if background is None:
        return None
    values = on_edges(graph, "background", background)
    graph.require_positive("background", np.where(values == 0, 1.0, values))
    return values if values.any() else None


def initial_on_edges(
    graph: Graph,
    initial: EdgeValues | None,
    others: Sequence[Any],
    fields: Collection[str],
    has_background: bool,
) -> FloatArray:
    """The argument `initial` as a checked, read-only array with shape (edges,).

    `others` are the other coefficients, which may use the `fields`.
    """
    initial_values = on_edges(graph, "initial", initial)
    states_initial = initial is not None or "initial" in graph.edge_data
    is_radius_used = states_initial or any(uses_radius(each, fields) for each in others)
    if "radius" in graph.edge_data and not is_radius_used:
        advice = 'For Poiseuille flow, set initial = "radius^4".'
        log_once(MPI.COMM_WORLD, f"{radii_name(graph)} is not used. {advice}")

    # Some zeros are allowed, because a saved steady state with dead edges is a valid start.
    stand_in = 1.0 if has_background else initial_values.max()
    without_zeros = np.where(initial_values == 0, stand_in, initial_values)
    graph.require_positive("initial", without_zeros)
    initial_values.flags.writeable = False
    return initial_values
