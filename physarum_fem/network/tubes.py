"""A graph of slices of tubes, reduced to its sources, sinks and junctions.

Nodes have a `position`, a `width` and, at a Dirac source, a `rate`. Edges have a `path` and a
signed `flux`, both from the node `tail`. Under several loads that is the mean, and edges have a
`flux_rms` too. Each step goes by lengths and fluxes, never by how the nodes are numbered.
"""

import itertools
import math
from typing import Any

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from physarum_fem.base.arrays import FloatArray

type Tubes = nx.MultiGraph[Any]
type Edge = dict[str, Any]

# A strand with less than this share of the flow beside it does not make a loop.
WEAK_STRAND = 0.03
# With spread sources, a twig must carry this share of the inflow to count as a branch.
WEAK_TWIG = 0.01
# Where the end of a path moves, so does the path within this many times that distance.
DRAWN = 5
# A site is where flow enters under some loads, but none on average.
KINDS = ("source", "sink", "site", "junction")


def simplified(
    graph: Tubes, thickness: float, least: float, spread_inflow: float | None, braided: bool = True
) -> Tubes:
    """The network, given the slices' thickness, the least flux, and the inflow if it is spread.

    Only a `braided` graph may have loops that are no part of the network.
    """
    graph.remove_edges_from(
        [e[:3] for e in graph.edges(keys=True, data=True) if strength(e[3]) < least]
    )
    before = None
    while before != (len(graph), graph.number_of_edges()):
        before = (len(graph), graph.number_of_edges())
        join_chains(graph)
        _prune_twigs(graph, thickness, spread_inflow)
        join_chains(graph)
        if braided:
            _close_false_loops(graph, thickness)
            join_chains(graph)
        _merge_near_nodes(graph, thickness)
    return graph


def path_length(path: FloatArray) -> float:
    return float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())


def strength(edge: Edge) -> float:
    """The size of an edge's flux, or its rms over several loads."""
    return float(edge.get("flux_rms", abs(edge["flux"])))


def _rank(*edges: Edge) -> tuple[float, float]:
    """A key that orders by flux, and by length where only rounding parts the fluxes."""
    flux = sum(map(strength, edges))
    return round(math.log(flux or 1e-300), 3), sum(path_length(edge["path"]) for edge in edges)


def _node_rank(graph: Tubes, node: int) -> tuple[float, float]:
    return _rank(*(edge for *_, edge in graph.edges(node, data=True)))


def _rms(edge: Edge) -> Edge:
    return {"flux_rms": edge["flux_rms"]} if "flux_rms" in edge else {}


def _from(node: int, edge: Edge) -> tuple[FloatArray, float]:
    """An edge's path and flux, as seen from one of its ends."""
    sign = 1 if edge["tail"] == node else -1
    return edge["path"][::sign], sign * edge["flux"]


def _is_free(graph: Tubes, node: int) -> bool:
    return graph.nodes[node]["rate"] is None


def join_chains(graph: Tubes) -> None:
    """Make one edge of each two that meet at a node where nothing else happens."""
    graph.remove_edges_from(list(nx.selfloop_edges(graph, keys=True)))
    for node in list(graph):
        if graph.degree(node) != 2 or not _is_free(graph, node):
            continue
        (_, tail, first), (_, head, second) = graph.edges(node, data=True)
        (back, against), (on, along) = _from(node, first), _from(node, second)
        # Where two tubes both leave or both enter, a spread source or sink lies between them.
        if against * along > 0 and not _rms(first):
            continue
        weights = [path_length(back) + 1e-300, path_length(on) + 1e-300]
        flux = np.average([-against, along], weights=weights)
        rms = {k: float(np.average([first[k], second[k]], weights=weights)) for k in _rms(first)}
        graph.remove_node(node)
        if tail != head:
            path = np.concatenate([back[::-1], on[1:]])
            graph.add_edge(tail, head, tail=tail, flux=flux, path=path, **rms)


def _prune_twigs(graph: Tubes, thickness: float, spread_inflow: float | None) -> None:
    """Drop loose ends, unless a spread source or sink makes them real."""
    ends = [node for node, degree in graph.degree if degree <= 1 and _is_free(graph, node)]
    for node in sorted(ends, key=lambda node: _node_rank(graph, node)):
        if graph.degree(node) == 1 and spread_inflow is not None:
            ((_, stem, edge),) = graph.edges(node, data=True)
            short = path_length(edge["path"]) < thickness + graph.nodes[stem]["width"] / 2
            if strength(edge) >= WEAK_TWIG * spread_inflow and not (
                short and graph.degree(stem) > 2
            ):
                continue
        graph.remove_node(node)


def _close_false_loops(graph: Tubes, thickness: float) -> None:
    """Send the flow of a weak strand, or of one that hugs another, along the other."""
    bridges = {frozenset(edge) for edge in nx.bridges(graph)}
    edges = [e for e in graph.edges(keys=True, data=True) if frozenset(e[:2]) not in bridges]
    for *_, edge in graph.edges(data=True):
        edge["length"] = path_length(edge["path"])
    for tail, head, key, edge in sorted(edges, key=lambda edge: _rank(edge[3])):
        graph.remove_edge(tail, head, key)
        try:
            route = nx.bidirectional_dijkstra(graph, tail, head, weight="length")[1]
        except nx.NetworkXNoPath:
            route = []
        steps = [
            (a, min(graph[a][b].values(), key=lambda e: e["length"]))
            for a, b in itertools.pairwise(route)
        ]
        flux = _from(tail, edge)[1]
        if steps:
            weak = abs(flux) < WEAK_STRAND * min(abs(step["flux"]) for _, step in steps)
            beside = KDTree(np.concatenate([step["path"] for _, step in steps]))
            own = KDTree(edge["path"])
            gap = max(beside.query(own.data)[0].max(), own.query(beside.data)[0].max())
            if weak or gap < 1.5 * thickness:
                for start, step in steps:
                    step["flux"] += flux if step["tail"] == start else -flux
                continue
        graph.add_edge(tail, head, key, **edge)


def _merge_near_nodes(graph: Tubes, thickness: float) -> None:
    """Merge a junction into a node that is no further away than the tube is wide."""
    edges = sorted(graph.edges(keys=True, data=True), key=lambda e: path_length(e[3]["path"]))
    for tail, head, key, link in edges:
        if not graph.has_edge(tail, head, key) or graph[tail][head][key] is not link:
            continue
        junctions = [n for n in (tail, head) if _is_free(graph, n) and graph.degree(n) > 1]
        reach = max(thickness, graph.nodes[tail]["width"], graph.nodes[head]["width"])
        if not junctions or path_length(link["path"]) > reach:
            continue
        gone = min(junctions, key=lambda node: _node_rank(graph, node))
        kept = head if gone == tail else tail
        for _, other, edge in list(graph.edges(gone, data=True)):
            if other != kept:
                path, flux = _from(gone, edge)
                place = graph.nodes[kept]["position"]
                path = np.concatenate(
                    [[place], (_drawn_to(place, path) if _rms(edge) else path)[1:]]
                )
                graph.add_edge(kept, other, tail=kept, flux=flux, path=path, **_rms(edge))
        graph.remove_node(gone)


def _drawn_to(place: FloatArray, path: FloatArray) -> FloatArray:
    """A path whose start is moved to a place, and the rest less and less, to leave no hook."""
    along = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))])
    reach = min(DRAWN * float(np.linalg.norm(place - path[0])), along[-1]) or 1.0
    return path + np.maximum(1 - along / reach, 0)[:, None] * (place - path[0])


def named(graph: Tubes, *, from_flows: bool) -> Tubes:
    """The network as users get it. With `from_flows`, a node's rate is what its edges leave."""
    network: Tubes = nx.MultiGraph()
    if not from_flows:
        # The sinks are scaled, as the problem's were, so that the network balances exactly.
        for part in nx.connected_components(graph):
            rates = np.array([graph.nodes[node]["rate"] or 0.0 for node in part])
            scale = rates[rates > 0].sum() / (-rates[rates < 0].sum() or 1.0)
            for node in (node for node, rate in zip(part, rates, strict=True) if rate < 0):
                graph.nodes[node]["rate"] *= float(scale or 1.0)
    names, counts = {}, {kind: itertools.count(1) for kind in KINDS}
    for node in sorted(graph, key=lambda node: tuple(graph.nodes[node]["position"])):
        rate = graph.nodes[node]["rate"] or 0.0
        x, y, z = graph.nodes[node]["position"].tolist()
        flows = [_from(node, edge)[1] for *_, edge in graph.edges(node, data=True)]
        terminal = rate != 0 or min(flows, default=0) > 0 or max(flows, default=0) < 0
        if from_flows:
            rate = float(sum(flows))
        kind = "junction" if not (terminal and rate) else "source" if rate > 0 else "sink"
        if graph.nodes[node]["rate"] == 0 and any(
            _rms(e) for *_, e in graph.edges(node, data=True)
        ):
            kind = "site"
        names[node] = f"{kind}{next(counts[kind])}"
        network.add_node(names[node], kind=kind, rate=rate, x=x, y=y, z=z)
    for first, second, edge in graph.edges(data=True):
        tail, head = (first, second) if _from(first, edge)[1] >= 0 else (second, first)
        path, flux = _from(tail, edge)
        own = {"tail": names[tail], "length": path_length(path), "flux": float(flux), "path": path}
        network.add_edge(names[tail], names[head], **own, **_rms(edge))
    return network


def add_totals(network: Tubes, mu: float | None) -> None:
    """Give a named network its length, junctions, loops and, if there is a mu, cost."""
    edges = [data for *_, data in network.edges(data=True)]
    network.graph.update(
        length=sum(edge["length"] for edge in edges),
        junctions=sum(kind == "junction" for _, kind in network.nodes(data="kind")),
        loops=len(edges) - len(network) + nx.number_connected_components(network),
    )
    if mu is not None:
        network.graph["cost"] = sum(edge["length"] * strength(edge) ** (2 - mu) for edge in edges)


def attach(
    graph: Tubes, node: int, place: FloatArray, rate: float, width: float = 0.0, **rms: float
) -> None:
    """Add a Dirac source, with a straight edge to a node."""
    new, path = min(min(graph), 0) - 1, np.array([place, graph.nodes[node]["position"]])
    graph.add_node(new, position=place, rate=rate, width=width)
    graph.add_edge(new, node, tail=new, flux=rate, path=path, **rms)
