"""A graph of short pieces of tubes, reduced to its sources, sinks and junctions.

Nodes have a `position`, a `reach` and, at a Dirac source, a `rate`. Edges have a `path` and a
signed `flux`, both from the node `tail`. On ridges that is an array: the mean over the loads, and
then each mode's. An edge that closes a loop may have its `depth`, a persistence. In a graph that
`is_dense`, flow enters all along the tubes. Each step goes by lengths and fluxes, never by how the
nodes are numbered.
"""

import itertools
import math
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from physarum_fem.base.arrays import FloatArray
from physarum_fem.network.persistence import KEPT, apart, carried, only_just_lost

if TYPE_CHECKING:
    from physarum_fem.network.axes import Axes

type Tubes = nx.MultiGraph[Any]
type Edge = dict[str, Any]

# A strand of a braid is faint at this share of the flow beside it.
FAINT_STRAND = 0.03
# Loads leave a site beside a loop in both directions, so a strong one reaches so many times as far.
SITE_REACH = 5


def simplified(graph: Tubes, reach: float, twig: float | None, axes: "Axes | None" = None) -> Tubes:
    """The graph less all that does not persist. Its `marginal` counts what only just went.

    A tube halves over the `reach` from its axis. A loose end is faint at the flux of a `twig`, or
    at any if there is none. The graph is one of ridges if it has `axes`, and else of slices.
    """
    graph.graph.setdefault("marginal", 0)
    while True:
        join_chains(graph)
        for *_, edge in graph.edges(data=True):
            edge["persistence"] = edge.get("depth", 1.0)
        if _prune_twigs(graph, reach, twig, axes):
            continue
        if axes or not (_close_false_loops(graph, reach) or _merge_near_nodes(graph, reach)):
            break
    if axes and graph.number_of_edges():
        axes.sort_junctions(graph)
        axes.draw(graph)
        while _merge_near_nodes(graph, reach) and graph.number_of_edges():
            axes.draw(graph)
    return graph


def _stays(graph: Tubes, edge: Edge, persistence: float) -> bool:
    edge["persistence"] = min(edge["persistence"], persistence)
    graph.graph["marginal"] += only_just_lost(persistence)
    return persistence >= KEPT


def path_length(path: FloatArray) -> float:
    return float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())


def strength(edge: Edge) -> float:
    """The size of an edge's flux, or its rms over several loads."""
    return float(edge.get("flux_rms", np.linalg.norm(edge["flux"])))


def rank(*edges: Edge) -> tuple[float, float]:
    """A key that orders by flux, and by length where only rounding parts the fluxes."""
    flux = sum(map(strength, edges))
    return round(math.log(flux or 1e-300), 3), sum(path_length(edge["path"]) for edge in edges)


def _node_rank(graph: Tubes, node: int) -> tuple[float, float]:
    return rank(*(edge for *_, edge in graph.edges(node, data=True)))


def path_from(node: int, edge: Edge) -> FloatArray:
    """An edge's path, as seen from one of its ends."""
    return edge["path"][:: 1 if edge["tail"] == node else -1]


def flux_from(node: int, edge: Edge) -> Any:
    return edge["flux"] if edge["tail"] == node else -edge["flux"]


def move_end(graph: Tubes, arm: tuple[int, int, int, Edge], node: int) -> None:
    """Have an edge, as NetworkX lists it from one of its ends, start at another node instead."""
    old, other, key, edge = arm
    path = edge["path"].copy()
    path[0 if edge["tail"] == old else -1] = graph.nodes[node]["position"]
    graph.remove_edge(old, other, key)
    graph.add_edge(
        node, other, **edge | {"tail": node if edge["tail"] == old else other, "path": path}
    )


def is_free(graph: Tubes, node: int) -> bool:
    """Whether a node is no Dirac source."""
    return graph.nodes[node]["rate"] is None


def in_loops(graph: Tubes) -> set[int]:
    """The nodes that lie on a loop."""
    bridges = {frozenset(edge) for edge in nx.bridges(graph)}
    return {node for edge in graph.edges() if frozenset(edge) not in bridges for node in edge}


def join_chains(graph: Tubes) -> None:
    """Make one edge of each two that meet at a node where nothing else happens."""
    graph.remove_edges_from(list(nx.selfloop_edges(graph, keys=True)))
    for node in list(graph):
        if graph.degree(node) != 2 or not is_free(graph, node):
            continue
        (_, tail, first), (_, head, second) = graph.edges(node, data=True)
        against, along = flux_from(node, first), flux_from(node, second)
        # Where two tubes both leave or both enter, a spread source or sink lies between them.
        if np.size(along) == 1 and against * along > 0:
            continue
        back, on = path_from(node, first), path_from(node, second)
        share = path_length(on) / (path_length(back) + path_length(on) or 1.0)
        if not graph.graph.get("is_dense"):
            # What a funnel gathers from a boundary counts as entering at its end.
            share = float(strength(second) > strength(first))
        edge = {"tail": tail, "flux": share * along - (1 - share) * against}
        edge["path"] = np.concatenate([back[::-1], on[1:]])
        edge["depth"] = min(first.get("depth", 1.0), second.get("depth", 1.0))
        graph.remove_node(node)
        if tail != head:
            graph.add_edge(tail, head, **edge)


def _prune_twigs(graph: Tubes, reach: float, twig: float | None, axes: "Axes | None") -> bool:
    """Drop the loose ends that do not persist, and say if any went. If none does, trim them."""
    graph.remove_nodes_from([node for node in nx.isolates(graph) if is_free(graph, node)])
    tips = [node for node, degree in graph.degree if degree == 1 and is_free(graph, node)]
    runs = axes.twigs(graph, tips) if axes and twig is not None and tips else {}

    def persistence(tip: int) -> float:
        ((_, stem, edge),) = graph.edges(tip, data=True)
        if axes or twig is None:
            return apart(runs[tip][0], reach) if runs else 0.0
        own = apart(path_length(edge["path"]), reach + graph.nodes[stem]["reach"] / 2)
        return min(carried(strength(edge), twig), own if graph.degree(stem) > 2 else 1.0)

    thinned = set()
    for own, _, tip in sorted((round(persistence(t), 6), _node_rank(graph, t), t) for t in tips):
        for _, stem, edge in list(graph.edges(tip, data=True)):
            # What is left of a fork is judged again, with the edge that leads to it.
            is_left = stem in thinned and graph.degree(stem) == 2 and is_free(graph, stem)
            if not ((is_left and twig is not None) or _stays(graph, edge, own)):
                thinned.add(stem)
                graph.remove_node(tip)
    for tip, (_, path) in () if thinned else runs.items():
        ((_, stem, edge),) = graph.edges(tip, data=True)
        graph.nodes[tip]["position"] = path[-1]
        edge["path"] = path if edge["tail"] == stem else path[::-1]
    return bool(thinned)


def _close_false_loops(graph: Tubes, reach: float) -> bool:
    """Send the flow of a faint strand, or of one that hugs another, along the other. Say if any."""
    before, bridges = graph.number_of_edges(), {frozenset(edge) for edge in nx.bridges(graph)}
    edges = [e for e in graph.edges(keys=True, data=True) if frozenset(e[:2]) not in bridges]
    for *_, edge in graph.edges(data=True):
        edge["length"] = path_length(edge["path"])
    for tail, head, key, edge in sorted(edges, key=lambda edge: rank(edge[3])):
        graph.remove_edge(tail, head, key)
        try:
            route = nx.bidirectional_dijkstra(graph, tail, head, weight="length")[1]
        except nx.NetworkXNoPath:
            route = []
        steps = [
            (a, min(graph[a][b].values(), key=lambda e: e["length"]))
            for a, b in itertools.pairwise(route)
        ]
        flux = flux_from(tail, edge)
        if steps:
            faint = FAINT_STRAND * min(abs(step["flux"]) for _, step in steps) + 1e-300
            beside = KDTree(np.concatenate([step["path"] for _, step in steps]))
            own = KDTree(edge["path"])
            gap = max(beside.query(own.data)[0].max(), own.query(beside.data)[0].max())
            if not _stays(graph, edge, min(carried(abs(flux), faint), apart(gap, 1.5 * reach))):
                for start, step in steps:
                    step["flux"] += flux if step["tail"] == start else -flux
                continue
        graph.add_edge(tail, head, key, **edge)
    return graph.number_of_edges() < before


def _merge_near_nodes(graph: Tubes, reach: float) -> bool:
    """Merge each junction into a node from which it does not stand apart, and say if any was."""
    edges = sorted(graph.edges(keys=True, data=True), key=lambda e: path_length(e[3]["path"]))
    before, looped = len(graph), in_loops(graph)
    for tail, head, key, link in edges:
        if not graph.has_edge(tail, head, key) or graph[tail][head][key] is not link:
            continue
        junctions = [n for n in (tail, head) if is_free(graph, n) and graph.degree(n) > 1]
        if not junctions:
            continue
        own = max(reach, graph.nodes[tail]["reach"], graph.nodes[head]["reach"])
        is_stub = min(graph.degree(tail), graph.degree(head)) == 1
        if np.size(link["flux"]) > 1 and is_stub and junctions[0] in looped:
            most = max(strength(edge) for *_, edge in graph.edges(junctions, data=True))
            own *= max(SITE_REACH * (strength(link) / most) ** 2, 1)
        gone = min(junctions, key=lambda node: _node_rank(graph, node))
        # Merges must not add up, and drag an edge far from its tube.
        distance = path_length(link["path"]) + graph.nodes[gone].get("dragged", 0.0)
        persistence = apart(distance, own)
        # An edge that is yet to be drawn anew is judged then.
        if (persistence >= KEPT and len(graph) < before) or _stays(graph, link, persistence):
            continue
        kept = head if gone == tail else tail
        graph.nodes[kept]["dragged"] = max(distance, graph.nodes[kept].get("dragged", 0.0))
        for arm in list(graph.edges(gone, keys=True, data=True)):
            if arm[1] != kept:
                move_end(graph, arm, kept)
        graph.remove_node(gone)
    return len(graph) < before


def attach(graph: Tubes, node: int, place: FloatArray, rate: Any) -> None:
    """Add a Dirac source, with a straight edge to a node."""
    new, path = min(min(graph), 0) - 1, np.array([place, graph.nodes[node]["position"]])
    graph.add_node(new, position=place, rate=float(np.ravel(rate)[0]), reach=0.0)
    graph.add_edge(new, node, tail=new, flux=rate, path=path, persistence=1.0)
