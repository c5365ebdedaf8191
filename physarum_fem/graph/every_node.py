"""The argument `every_node`: one rate, divided equally among many nodes."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from itertools import compress

import numpy as np

from physarum_fem.errors import InputError
from physarum_fem.graph.densities import Density, nodal_inflow
from physarum_fem.graph.discretisation import edge_element_data
from physarum_fem.graph.graph import Graph
from physarum_fem.graph.placed_sources import moving_point, source_index
from physarum_fem.inputs.converters import as_number
from physarum_fem.inputs.rates import Rate, Rates


def equal_rates(
    graph: Graph, rate: Rate, sites: Iterable[Hashable], density: Density | None
) -> dict[Hashable, Rate]:
    """An equal fraction of `rate` for each node that is connected to a site, and is no site itself.

    If there is no site at all, a rate of zero goes to every node that has an edge. Those nodes can
    then fluctuate about zero.

    Args:
        graph: the graph.
        rate: the total rate, which may vary in time.
        sites: the nodes that have a source or a fixed pressure of their own. A source that moves
            leaves its node free.
        density: a source density. The nodes at which it is not zero count as sites too.
    """
    is_site = np.zeros(len(graph.nodes), dtype=bool)
    is_reached = np.zeros_like(is_site)
    for key in sites:
        (is_site if moving_point(key) is None else is_reached)[source_index(graph, key)] = True
    if density is not None:
        is_site |= nodal_inflow(graph, density) != 0
    is_reached |= is_site
    if not is_reached.any():
        if as_number(rate) != 0:
            raise InputError(
                "it needs another source or a fixed pressure, because only the nodes that are "
                "connected to one get a part of the rate. For nodes that only fluctuate, give the "
                "rate 0 and a deviation."
            )
        is_reached[graph.tails[graph.tails != graph.heads]] = True
    # A zone opens once it has a rate, so closed zones must count as connected. A copy of the graph
    # has no closed zones.
    _, component = edge_element_data(replace(graph)).components
    is_connected = np.isin(component, component[is_reached])
    nodes = list(compress(graph.nodes, is_connected & ~is_site))
    if not nodes:
        raise InputError(
            "no node is left for it. Each node either has a source or a fixed pressure, or is not "
            "connected to one."
        )
    return dict.fromkeys(nodes, _divided(rate, len(nodes)))


def _divided(rate: Rate, count: int) -> Rate:
    """A rate divided by `count`, as a number, an expression or a function of time."""
    total = Rates([rate], ["it"])
    if not total.varies:
        return float(total(0.0)[0]) / count
    if isinstance(rate, str):
        return f"({rate}) / {count}"
    return lambda t: total(t)[0] / count
