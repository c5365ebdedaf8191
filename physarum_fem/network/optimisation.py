"""The optimisation of a network between fixed sources and sinks, as a Gilbert-Steiner problem.

1. The loops are opened, by taking the spanning forest with the largest fluxes.
2. Trees that can reach each other are joined by edges without flux, so that the search can merge
   them as well as split them.
3. `regrafting` searches for a cheaper tree (`trees`), within the `admissible_region`.
4. Nodes that have met are merged, edges without flux are dropped, and `naming` gives the result.
"""

import itertools
from typing import Any

import networkx as nx
import numpy as np

from physarum_fem import capabilities
from physarum_fem.base.arrays import FloatArray, in_space
from physarum_fem.capabilities import Feature
from physarum_fem.continuum.problem import Problem
from physarum_fem.errors import InputError, not_negative, positive
from physarum_fem.inputs.converters import instance
from physarum_fem.inputs.validation import validated
from physarum_fem.network.admissible_region import (
    AdmissibleRegion,
    admissible_region_of,
    store_region,
    stored_region,
    visibility_graph_of,
)
from physarum_fem.network.balancing import scale_sinks
from physarum_fem.network.naming import add_totals, named_network
from physarum_fem.network.regrafting import cheapest_tree
from physarum_fem.network.trees import (
    JUNCTION_LABEL,
    ZERO_FLUX_FRACTION,
    GilbertProblem,
    GilbertTree,
)
from physarum_fem.network.tubes import TubeGraph, all_edges, join_chains
from physarum_fem.network.visibility_graph import VisibilityGraph

# The sinks of a component are scaled to match its sources, if the two differ by at most this
# fraction of the inflow. It is a round value. A larger imbalance is taken for a mistake in the
# rates, and not for an error of the extraction.
MAX_COMPONENT_IMBALANCE = 0.25
# A rate at a junction is dropped if it is at most this fraction of the flux of one of its edges. It
# is then an error of the extraction, which would keep the junction from moving. It is a round
# value.
SPURIOUS_RATE_FRACTION = 0.02
# Two nodes are merged if they are closer than this fraction of the mean length of an edge. It is a
# round value. Weiszfeld's iteration brings nodes together only in the limit, so it cannot be zero.
JUNCTION_MERGE_FRACTION = 1e-4


@validated(network=instance(nx.Graph, wanted="a NetworkX graph"))
def optimise_network(
    network: "nx.MultiGraph[Any]",
    *,
    problem: Problem | None = None,
    mu: float | None = None,
    seed: int = 0,
) -> "nx.MultiGraph[Any]":
    """A cheaper network between the same sources and sinks.

    The cost is the sum of length x flux^(2 - mu) over the edges, for mu from 1 to 2. Simulated
    annealing reconnects the branches and moves the junctions, and every node with a rate stays in
    place. It is a heuristic, so the result need not be the global optimum.

    Args:
        network: a result of `extract_network`, which stores the mu and the boundary of its problem.
            Any other NetworkX graph needs `x`, `y` and perhaps `z` on every node, a `rate` on the
            sources and sinks, and one of the next two arguments.
        problem: the problem in whose domain the network lies. With it the call is collective.
        mu: the exponent, for a network in a space without a boundary.
        seed: the seed of the random search. The same seed gives the same result.

    Returns:
        A network without loops, with the attributes and units of `extract_network` except for
        `persistence` and `marginal`. Its edges are straight, or bend at corners of the boundary.
        The entry `extracted_cost` of its dictionary `graph` is the cost before the optimisation.

    Raises:
        InputError: the network lacks some data, or its rates do not balance, or the cheapest
            network of the problem is not a tree of straight edges. The message gives the reason.

    Example:
        At mu = 2 the cost is the length. The Steiner tree of a unit square is 1 + sqrt(3) long.

        >>> import networkx as nx
        >>> import physarum_fem as pf
        >>> star = nx.star_graph(3)
        >>> for node, (x, y) in enumerate([(0, 0), (1, 0), (1, 1), (0, 1)]):
        ...     star.add_node(node, x=x, y=y, rate=3 if node == 0 else -1)
        >>> best = pf.optimise_network(star, mu=2)
        >>> round(best.graph["length"], 3), best.graph["junctions"]
        (2.732, 2)
    """
    if problem is not None and mu is not None:
        raise InputError("give `problem` or `mu`, not both.")
    not_negative("seed", seed)
    region = _region(network, problem, mu)
    if any("flux_rms" in edge for edge in all_edges(network)):
        capabilities.OPTIMISATION.require({Feature.LOADS})
    boundary = visibility_graph_of(region)
    assert region.mu is not None
    exponent = 2 - region.mu

    positions, rates, links = _read_network(network)
    start_positions = _start_positions(positions, boundary)
    forest = nx.maximum_spanning_tree(links, weight="flux")
    straight_cost = _straight_cost(forest, rates, start_positions, exponent)
    _remove_trees_without_rates(forest, rates)

    tubes: TubeGraph = nx.MultiGraph()
    for nodes in _join_reachable_trees(forest, start_positions, boundary):
        terminals = [node for node in nodes if rates[node]]
        inflow = np.abs(rates[terminals]).sum() / 2
        gilbert_problem = GilbertProblem(rates[terminals] / inflow, exponent, boundary)
        tree = _initial_tree(gilbert_problem, forest, nodes, rates, start_positions)
        tree = cheapest_tree(tree, np.random.default_rng(seed))
        first_node = max(tubes, default=-1) + 1
        tubes.update(_tube_graph(tree, positions[terminals], inflow, first_node))

    result = named_network(tubes)
    add_totals(result, region.mu)
    cost_before = network.graph.get("cost", straight_cost)
    result.graph["extracted_cost"] = network.graph.get("extracted_cost", cost_before)
    store_region(result, region)
    return result


def _region(network: TubeGraph, problem: Problem | None, mu: float | None) -> AdmissibleRegion:
    """The region that the arguments give. Collective if there is a problem."""
    if problem is not None:
        return admissible_region_of(problem)
    if mu is not None:
        return AdmissibleRegion.unbounded(positive("mu", mu))
    region = stored_region(network)
    if region is None:
        raise InputError(
            "this network does not store the boundary of its domain, because it is a copy or does "
            "not come from `extract_network`. Give its `problem`, or give `mu` if there is no "
            "boundary."
        )
    return region


def _read_network(network: "nx.Graph[Any]") -> tuple[FloatArray, FloatArray, "nx.Graph[int]"]:
    """The positions (nodes, 3), the balanced rates, and a simple graph on the nodes' indices."""
    positions, rates = _read_nodes(network)
    index_of = {node: index for index, node in enumerate(network)}
    links: nx.Graph[int] = nx.empty_graph(len(index_of))
    for tail, head, edge in network.edges(data=True):
        flux = abs(edge.get("flux", 0.0))
        ends = (index_of[tail], index_of[head])
        # Of parallel edges, the strongest one counts.
        earlier_flux = links.edges[ends]["flux"] if links.has_edge(*ends) else 0.0
        links.add_edge(*ends, flux=max(flux, earlier_flux))
        for node in (tail, head):
            is_junction = network.nodes[node].get("kind") == "junction"
            if is_junction and not abs(rates[index_of[node]]) > SPURIOUS_RATE_FRACTION * flux:
                rates[index_of[node]] = 0.0

    for component in map(list, nx.connected_components(links)):
        inflow = np.maximum(rates[component], 0).sum()
        outflow = -np.minimum(rates[component], 0).sum()
        if abs(inflow - outflow) > MAX_COMPONENT_IMBALANCE * inflow:
            raise InputError(
                f"in a connected component of the network, {inflow:.6g} flows in and "
                f"{abs(outflow):.6g} out. Give each component rates that sum to zero."
            )
        scale_sinks(rates, np.array(component))
    return positions, rates, links


def _read_nodes(network: "nx.Graph[Any]") -> tuple[FloatArray, FloatArray]:
    """The position (nodes, 3) and the rate (nodes,) that each node has in its attributes."""
    try:
        rows = [
            (data["x"], data["y"], data.get("z", 0), data.get("rate", 0))
            for data in network.nodes.values()
        ]
        table = np.array(rows, dtype=float).reshape(-1, 4)
    except (KeyError, TypeError, ValueError):
        table = None
    if table is None or not np.isfinite(table).all() or not table[:, 3].any():
        raise InputError(
            "a network needs finite numbers `x` and `y` on each node, and a nonzero `rate` on some."
        )
    return table[:, :3], table[:, 3]


def _start_positions(positions: FloatArray, boundary: VisibilityGraph | None) -> FloatArray:
    """The positions for the search: inside the boundary, and without z if the network is flat."""
    if boundary is not None:
        return boundary.moved_inside(positions[:, :2])
    is_flat = np.ptp(positions[:, 2]) == 0
    return positions[:, :2] if is_flat else positions


def _straight_cost(
    forest: "nx.Graph[int]", rates: FloatArray, positions: FloatArray, exponent: float
) -> float:
    """The cost of a forest if all its edges are straight. Each edge gets its own as `cost`."""
    subtree_rates = rates.copy()
    for parent, node in reversed(list(nx.dfs_edges(forest))):
        subtree_rates[parent] += subtree_rates[node]
        flux = abs(subtree_rates[node])
        length = float(np.linalg.norm(positions[node] - positions[parent]))
        has_flux = flux > ZERO_FLUX_FRACTION * np.abs(rates).max()
        forest[parent][node]["cost"] = length * flux**exponent if has_flux else 0.0
    return sum(edge["cost"] for *_, edge in forest.edges(data=True))


def _remove_trees_without_rates(forest: "nx.Graph[int]", rates: FloatArray) -> None:
    unused = [nodes for nodes in nx.connected_components(forest) if not rates[list(nodes)].any()]
    forest.remove_nodes_from(itertools.chain.from_iterable(unused))


def _join_reachable_trees(
    forest: "nx.Graph[int]", positions: FloatArray, boundary: VisibilityGraph | None
) -> list[list[int]]:
    """Join the trees that a path in the domain connects, and return the nodes of each new tree.

    A new edge joins the two closest nodes. It has no flux, since the rates of each tree balance.
    """
    groups: list[list[int]] = []
    for component in list(map(sorted, nx.connected_components(forest))):
        for group in groups:
            distances = np.linalg.norm(positions[group][:, None] - positions[component], axis=2)
            row, column = divmod(int(distances.argmin()), len(component))
            if _has_path(boundary, positions[group[row]], positions[component[column]]):
                forest.add_edge(group[row], component[column])
                group.extend(component)
                break
        else:
            groups.append(component)
    return groups


def _has_path(boundary: VisibilityGraph | None, start: FloatArray, end: FloatArray) -> bool:
    if boundary is None or not boundary.is_blocked(start, end[None])[0]:
        return True
    return boundary.shortest_path(start, end) is not None


def _initial_tree(
    problem: GilbertProblem,
    forest: "nx.Graph[int]",
    nodes: list[int],
    rates: FloatArray,
    positions: FloatArray,
) -> GilbertTree:
    """The tree of the forest that has these nodes. The nodes with a rate are its terminals."""
    index_of = {node: index for index, node in enumerate(nodes)}
    is_terminal = rates[nodes] != 0
    labels = np.where(is_terminal, np.cumsum(is_terminal) - 1, JUNCTION_LABEL)
    ends = np.array([[index_of[tail], index_of[head]] for tail, head in forest.edges(nodes)])
    tree = GilbertTree.from_edges(problem, positions[nodes], labels, ends)
    if tree is None:
        raise InputError(
            "the network has an edge between two parts of the domain that are not connected. "
            "Check that the network belongs to this domain."
        )
    return tree


def _tube_graph(
    tree: GilbertTree, terminal_positions: FloatArray, inflow: float, first_node: int
) -> TubeGraph:
    """A tree as a tube graph, in the original units and with its nodes numbered from `first_node`.

    The terminals return to their exact positions (terminals, 3), which may be on the boundary.
    """
    labels = tree.labels
    positions = in_space(tree.positions)
    if tree.positions.shape[1] == 2:
        positions[:, 2] += terminal_positions[0, 2]
    positions[labels >= 0] = terminal_positions[labels[labels >= 0]]

    graph: TubeGraph = nx.MultiGraph()
    representatives = _merged_nodes(tree)
    for node in sorted(set(representatives)):
        if labels[node] >= 0:
            rate = inflow * tree.problem.rates[labels[node]]
            graph.add_node(first_node + node, position=positions[node], rate=rate, inflow=rate)
        else:
            graph.add_node(first_node + node, position=positions[node], rate=None, inflow=0.0)
    for node, parent in tree.ends[np.abs(tree.flux) > ZERO_FLUX_FRACTION].tolist():
        ends = [representatives[node], representatives[parent]]
        tail, head = (first_node + end for end in ends)
        if tail != head:
            flux = inflow * tree.flux[node]
            graph.add_edge(tail, head, tail=tail, flux=flux, path=positions[ends])
    join_chains(graph)
    graph.remove_nodes_from(list(nx.isolates(graph)))
    return graph


def _merged_nodes(tree: GilbertTree) -> list[int]:
    """The node that stands for each node, once the very short edges are contracted.

    A terminal stands for the nodes that have met it, and two terminals are never merged.
    """
    is_terminal = tree.labels >= 0
    representatives = list(range(len(is_terminal)))
    is_short = tree.lengths < JUNCTION_MERGE_FRACTION * tree.lengths.mean()
    for node, parent in tree.ends[is_short].tolist():
        above = representatives[parent]
        if is_terminal[node] and is_terminal[above]:
            continue
        removed, kept = (above, node) if is_terminal[node] else (node, above)
        representatives = [kept if each == removed else each for each in representatives]
    return representatives
