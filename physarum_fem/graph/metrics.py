"""The cost, efficiency and resilience of a network, as Tero et al. (2010) measure them.

The sites are the nodes that the network must serve. Its length, and its distances between sites,
are compared with those of the minimum spanning tree of the sites. Its fault tolerance comes from
its bridges, which are the edges whose removal disconnects it.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from physarum_fem.base.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    lowest_connected_nodes,
    unique_rows,
)
from physarum_fem.errors import InputError, located
from physarum_fem.graph.graph import Graph
from physarum_fem.graph.problem import GraphState
from physarum_fem.inputs.converters import anything, node_names
from physarum_fem.inputs.validation import validated
from physarum_fem.state import discretisation_of

# An edge is live if it carries more than this fraction of the flux that reaches the weakest site.
# It is a round value. A much smaller one would count edges that have not quite decayed yet.
MIN_LIVE_EDGE_FLUX_FRACTION = 1e-3
# A site with less than this fraction of the largest flux is not served, and so cannot be the
# weakest site. It is a round value, above rounding error.
MIN_SERVED_SITE_FLUX_FRACTION = 1e-9
# The positions are in the unit of the lengths if the median tortuosity of the edges lies in this
# range. The tortuosity of an edge is its length over the distance between its ends. Both are round
# values. The lower one is below 1 to allow for lengths that were rounded.
MIN_MEDIAN_TORTUOSITY = 0.99
MAX_MEDIAN_TORTUOSITY = 2.0
# Dijkstra's search starts from this many sites in one call. It is a round value. Each site needs an
# array over all nodes, so the value bounds the memory.
DIJKSTRA_BATCH_SITES = 64


class _NetworkToMeasure(NamedTuple):
    """A graph, the indices of its default sites, and the rms flux on its edges if that is known."""

    graph: Graph
    sites: IntArray
    flux: FloatArray | None


@validated(network=anything, sites=node_names)
def measures(
    network: "GraphState | nx.Graph[Any]", sites: Iterable[Hashable] | None = None
) -> dict[str, float]:
    """The cost, efficiency and resilience of a network, as Tero et al. (2010) measure them.

    Two of the measures are relative to the minimum spanning tree of the sites. That tree has
    straight edges if the nodes have positions in the unit of the lengths. Otherwise it follows the
    graph.

    Args:
        network: an extracted network, a state on a graph, or any NetworkX graph with lengths. If
            the edges have a conductance and a flux, only the live edges count. An edge is live if
            it carries more than 0.1% of the flux that reaches the weakest site.
        sites: the nodes to be served. The default is the nodes at which flow enters or leaves.

    Returns:
        A dict of four numbers without a dimension.

        - `total_length`: the length of the network, divided by the length of the tree.
        - `mean_distance`: the mean shortest distance between two sites, divided by the same mean in
          the tree. It is infinite if some sites are not connected.
        - `fault_tolerance`: the probability that one cut, placed uniformly along the network,
          separates no site from the others.
        - `loops`: the number of independent cycles.

    Raises:
        InputError: there are fewer than two sites, or nothing flows.

    Example:
        A ring between two opposite sites is twice as long as it need be, and survives any one cut.

        >>> import networkx as nx
        >>> import physarum_fem as pf
        >>> ring = nx.cycle_graph(4)
        >>> nx.set_edge_attributes(ring, 1.0, "length")
        >>> pf.graph.measures(ring, sites=[0, 2])
        {'total_length': 2.0, 'mean_distance': 1.0, 'fault_tolerance': 1.0, 'loops': 1}
    """
    graph, default_sites, flux = _network_to_measure(network)
    with located("sites"):
        indices = default_sites if sites is None else [graph.index(site) for site in sites]
    site_indices = np.unique(indices)
    if len(site_indices) < 2:
        raise InputError(
            f"measures need two sites or more, but the network has {len(site_indices)}."
        )
    is_live = _live_edges(graph, flux, site_indices)
    if not is_live.any():
        raise InputError("nothing flows, so there is no network to measure.")

    length = graph.lengths[is_live].sum()
    distance_sum = _sum_of_distances(_adjacency(graph, is_live), site_indices)
    tree_length, tree_distance_sum = _spanning_tree(
        len(site_indices), _ideal_distances(graph, site_indices)
    )
    critical_fraction = _critical_length(graph, is_live, site_indices) / float(length)
    component = lowest_connected_nodes(len(graph.nodes), graph.tails[is_live], graph.heads[is_live])
    total_length = length / tree_length if tree_length < math.inf else math.nan
    mean_distance = distance_sum / tree_distance_sum if distance_sum < math.inf else math.inf
    return {
        "total_length": float(total_length),
        "mean_distance": float(mean_distance),
        # If every edge is critical, the result must be 0.0, and not a rounding error or -0.0.
        "fault_tolerance": abs(round(1 - critical_fraction, 12)),
        "loops": int(is_live.sum()) - len(graph.nodes) + len(np.unique(component)),
    }


def _network_to_measure(network: "GraphState | nx.Graph[Any]") -> _NetworkToMeasure:
    if isinstance(network, GraphState):
        problem = network.problem
        discretisation = discretisation_of(problem).at(network.time)
        return _NetworkToMeasure(problem.graph, discretisation.sites, network.flux_rms)
    if not isinstance(network, nx.Graph):
        raise InputError("measures take a network or a state on a graph. On a mesh, extract one.")
    graph = Graph.from_networkx(network)
    sites = [graph.index(name) for name, node in network.nodes(data=True) if _is_site(node)]
    edges = [edge for *_, edge in network.edges(data=True)]
    flux = None
    # If tiny edges were contracted, the attributes no longer match the edges of the graph.
    if len(edges) == len(graph.tails) and all({"conductance", "flux"} <= set(e) for e in edges):
        flux = np.array([edge.get("flux_rms", abs(edge["flux"])) for edge in edges])
    return _NetworkToMeasure(graph, np.array(sites, dtype=int), flux)


def _is_site(attributes: Mapping[str, Any]) -> bool:
    """Whether flow enters or leaves at a NetworkX node, perhaps of an extracted network."""
    if "kind" in attributes:
        return bool(attributes["kind"] != "junction")
    return bool(attributes.get("site") or attributes.get("rate"))


def _live_edges(graph: Graph, flux: FloatArray | None, sites: IntArray) -> BoolArray:
    """Whether each edge is live. If the flux is unknown, all edges are."""
    if flux is None:
        return np.ones(len(graph.tails), dtype=bool)
    largest_at_node = np.zeros(len(graph.nodes))
    np.maximum.at(largest_at_node, graph.tails, flux)
    np.maximum.at(largest_at_node, graph.heads, flux)
    at_sites = largest_at_node[sites]
    at_served_sites = at_sites[at_sites > MIN_SERVED_SITE_FLUX_FRACTION * flux.max()]
    return flux > MIN_LIVE_EDGE_FLUX_FRACTION * at_served_sites.min(initial=flux.max())


def _adjacency(graph: Graph, is_used: BoolArray) -> csr_array:
    """The matrix of the lengths of some edges. Of parallel edges, it has the shortest."""
    by_length = np.flatnonzero(is_used)[np.argsort(graph.lengths[is_used])]
    ends = np.column_stack([graph.tails, graph.heads])[by_length]
    ends = np.sort(ends, axis=1).astype(np.int32)
    shortest, _ = unique_rows(ends)
    lengths = graph.lengths[by_length][shortest]
    return csr_array((lengths, tuple(ends[shortest].T)), (len(graph.nodes), len(graph.nodes)))


def _sum_of_distances(adjacency: csr_array, sites: IntArray) -> float:
    """The sum of the shortest distances over all unordered pairs of sites."""
    total = 0.0
    for start in range(0, len(sites), DIJKSTRA_BATCH_SITES):
        batch = sites[start : start + DIJKSTRA_BATCH_SITES]
        total += dijkstra(adjacency, directed=False, indices=batch)[:, sites].sum() / 2
    return total


def _ideal_distances(graph: Graph, sites: IntArray) -> Callable[[int], FloatArray]:
    """A function that gives the least possible distance from the n-th site to each site.

    The distances are straight if the positions are in the unit of the lengths. Otherwise they
    follow the edges of the graph, whether those are live or not.
    """
    positions = graph.positions
    if positions is not None:
        chords = np.linalg.norm(positions[graph.heads] - positions[graph.tails], axis=1)
        straightness = np.median(chords / graph.lengths)
        if 1 / MAX_MEDIAN_TORTUOSITY <= straightness <= 1 / MIN_MEDIAN_TORTUOSITY:
            site_positions = positions[sites]
            return lambda n: np.linalg.norm(site_positions - site_positions[n], axis=1)
    adjacency = _adjacency(graph, np.ones(len(graph.tails), dtype=bool))
    return lambda n: dijkstra(adjacency, directed=False, indices=sites[n])[sites]


def _spanning_tree(count: int, distances_from: Callable[[int], FloatArray]) -> tuple[float, float]:
    """The minimum spanning tree of `count` sites, by Prim's algorithm.

    Returns:
        The length of the tree, and the sum of the distances in it over all pairs of sites.
    """
    parents = np.zeros(count, int)
    parent_distances = np.full(count, np.inf)
    parent_distances[0] = 0.0
    is_outside = np.ones(count, bool)
    order = [0]
    while len(order) < count:
        newest = order[-1]
        is_outside[newest] = False
        distances = distances_from(newest)
        is_nearer = is_outside & (distances < parent_distances)
        parent_distances[is_nearer] = distances[is_nearer]
        parents[is_nearer] = newest
        order.append(int(np.flatnonzero(is_outside)[parent_distances[is_outside].argmin()]))
    subtree_sizes = np.ones(count)
    for site in reversed(order[1:]):
        subtree_sizes[parents[site]] += subtree_sizes[site]
    # The edge to a site's parent lies between each site of its subtree and each other site.
    pair_counts = subtree_sizes * (count - subtree_sizes)
    return float(parent_distances.sum()), float(parent_distances @ pair_counts)


def _critical_length(graph: Graph, is_live: BoolArray, sites: IntArray) -> float:
    """The total length of the live bridges that have sites on both sides."""
    tails = graph.tails[is_live]
    heads = graph.heads[is_live]
    lengths = graph.lengths[is_live]
    edges = list(zip(tails.tolist(), heads.tolist(), strict=True))
    bridges = {frozenset(bridge) for bridge in nx.bridges(nx.MultiGraph(edges))}
    is_bridge = np.array([frozenset(edge) in bridges for edge in edges])

    # The bridges form a forest, whose nodes are the 2-edge-connected components.
    component = lowest_connected_nodes(len(graph.nodes), tails[~is_bridge], heads[~is_bridge])
    forest: nx.Graph[int] = nx.Graph()
    forest.add_weighted_edges_from(
        zip(
            component[tails[is_bridge]].tolist(),
            component[heads[is_bridge]].tolist(),
            lengths[is_bridge].tolist(),
            strict=True,
        )
    )
    # Once all leaves without a site are pruned, each remaining bridge has sites on both sides.
    with_sites = set(component[sites].tolist())
    candidates = list(forest)
    while candidates:
        node = candidates.pop()
        if node in forest and node not in with_sites and forest.degree(node) <= 1:
            candidates += forest[node]
            forest.remove_node(node)
    return float(forest.size("weight"))
