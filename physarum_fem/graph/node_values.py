"""Arguments that give values at nodes, such as `sources` and `pressures`.

Such an argument is a mapping, a Series, a table, or an array over all the nodes of the graph.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from physarum_fem.errors import InputError, located, warn_about_input
from physarum_fem.graph.graph import Graph
from physarum_fem.graph.placed_sources import SourcePoint
from physarum_fem.inputs import converters
from physarum_fem.inputs.conditions import PointSource
from physarum_fem.inputs.converters import Converter
from physarum_fem.inputs.geo.maps import in_range
from physarum_fem.inputs.loads import Load
from physarum_fem.inputs.rates import rate
from physarum_fem.inputs.tables.reader import Layout, is_table, open_table
from physarum_fem.inputs.tables.sites import SiteFrame, read_inflows


def node_values(name: str, value: Any) -> Any:
    """The converter for values at nodes. `by_node` can read its result more than once."""
    if converters.is_frame(value):
        return value.copy()
    if converters.is_list(value) and not (converters.is_series(value) or hasattr(value, "ndim")):
        # An iterator could be read only once.
        value = list(value)
    if converters.is_path(value) or is_table(value):
        return value
    if (number := converters.as_number(value)) is not None:
        return number
    is_pairs = isinstance(value, list) and all(isinstance(item, tuple | list) for item in value)
    if converters.is_list(value) and not (is_pairs or converters.is_series(value)):
        return converters.masked_array(name, value)
    return converters.mapped()(name, value)


def as_node_sources(name: str, value: Any) -> Any:
    """The converter of `sources`, which may also be `PointSource`s, beside any pairs in a list."""
    if isinstance(value, PointSource):
        return [value]
    return list(value) if _has_point_sources(value) else node_values(name, value)


def _has_point_sources(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(each, PointSource) for each in value)


def _placed(sources: Any) -> tuple[dict[Any, Any], dict[Any, float]]:
    """The rates and the deviations of a list of `PointSource`s and pairs of a node and a rate."""
    pairs = []
    deviations = {}
    for number, source in enumerate(sources, 1):
        if not isinstance(source, PointSource):
            pairs.append(source)
            continue
        point = SourcePoint(source.at, source.name or f"source {number}")
        pairs.append((point, source.rate))
        if source.deviation is not None:
            deviations[point] = source.deviation
    return converters.mapped(rate)("sources", pairs), deviations


def by_node(
    name: str, values: Any, graph: Graph, column: str, converter: Converter
) -> dict[Any, Any]:
    """The result of `node_values` as a dict from the names of nodes to values.

    The masked entries of an array are left out. So are its zeros, unless they are pressures.

    Args:
        name: the name of the argument, for messages.
        values: the result of `node_values`, or None.
        graph: the graph, whose nodes give the order of an array.
        column: the column of a table that holds the values.
        converter: the converter for each value.
    """
    if values is None:
        return {}
    if converters.is_path(values) or is_table(values):
        with open_table(values, Layout([["node", column]]), name) as table:
            numbers = table.numbers([column])[column].tolist()
            values = list(zip(table.names("node"), numbers, strict=True))
        if column == "pressure":
            # A row that is repeated contradicts nothing.
            values = list(dict.fromkeys(values))
    elif isinstance(values, np.ndarray):
        count = len(graph.nodes)
        if values.shape != (count,):
            raise converters.refusal(name, f"by node, or one for each of the {count} nodes", values)
        is_stated = ~np.ma.getmaskarray(values)
        if column != "pressure":
            is_stated &= np.asarray(values) != 0
        indices = np.flatnonzero(is_stated).tolist()
        values = [(graph.nodes[index], values[index]) for index in indices]
    return converters.mapped(converter)(name, values)


def rates_and_deviations(
    graph: Graph, sources: Any, deviation: Any
) -> tuple[Any, dict[Any, float]]:
    """The arguments `sources` and `deviation` as dicts by the names of the nodes.

    Returns:
        The rates, or None if the graph's own `rates` apply, and the standard deviations.
    """
    rates: dict[Any, Any] | None = None
    if converters.is_path(sources) or is_table(sources):
        rates, table_deviations = _summed_table(graph, sources)
        if table_deviations:
            if deviation is not None:
                raise InputError(
                    "the table of sources has a column 'deviation', so give no other deviation."
                )
            return rates, table_deviations
    elif _has_point_sources(sources):
        rates, own_deviations = _placed(sources)
        if own_deviations:
            if deviation is not None:
                raise InputError("a PointSource has its own deviation, so give no other deviation.")
            return rates, own_deviations
    elif sources is not None:
        rates = by_node("sources", sources, graph, "rate", rate)
    if (number := converters.as_number(deviation)) is not None:
        nodes = graph.rates if rates is None else rates
        if number and not nodes:
            warn_about_input("the deviation is not used, because there are no sources at nodes.")
        return rates, dict.fromkeys(nodes, number)
    return rates, by_node("deviation", deviation, graph, "deviation", converters.number)


def _summed_table(graph: Graph, table: Any) -> tuple[dict[Any, float], dict[Any, float]]:
    """The rates and the deviations in a table. Rows at one node add their rates and variances."""
    rates: dict[Any, float] = {}
    deviations: dict[Any, float] = {}
    for node, row_rate, row_deviation in table_inflows(graph, table, "sources"):
        rates[node] = rates.get(node, 0.0) + row_rate
        if row_deviation is not None:
            deviations[node] = float(np.hypot(deviations.get(node, 0.0), row_deviation))
    return rates, deviations


def table_inflows(graph: Graph, source: Any, name: str = "") -> list[tuple[Any, float, Any]]:
    """For each row of a table of sources: the node's name, the rate, and the deviation or None."""
    rows = []
    for inflow in read_inflows(source, site_frame_of(graph), name):
        with located(inflow.name):
            node = graph.nearest(inflow.place) if isinstance(inflow.place, list) else inflow.place
            # An unknown node is refused here, where the message can name its row.
            graph.index(node)
        rows.append((node, inflow.rate, inflow.deviation))
    return rows


def site_frame_of(graph: Graph) -> SiteFrame:
    """The ways in which a row of a table may name a place on this graph."""
    positions = graph.positions
    if positions is None:
        return SiteFrame(graph.chart, has_nodes=True, has_points=False)
    nearest_to_origin = np.clip(0, positions.min(axis=0), positions.max(axis=0))
    has_heights = bool(positions[:, 2].any())
    return SiteFrame(graph.chart, True, True, has_heights, in_range(nearest_to_origin))


def with_sources_by_node(load: Load, graph: Graph) -> Load:
    """A load with its sources, if it has any, as a dict from the names of nodes to rates."""
    if len(load.sources) == 0:
        return load
    is_listed = isinstance(load.sources, tuple) and converters.as_number(load.sources[0]) is None
    if is_listed and not all(isinstance(source, PointSource) for source in load.sources):
        raise InputError(
            "on a graph, a load's sources map the names of nodes to rates, or are PointSources."
        )
    sources = as_node_sources("a load's sources", load.sources)
    rates, deviations = rates_and_deviations(graph, sources, None)
    if deviations:
        raise InputError("a deviation belongs to sources, and loads take none.")
    return replace(load, sources=rates)
