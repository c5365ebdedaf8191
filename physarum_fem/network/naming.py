"""A reduced graph as the network that users get: balanced, named and summed."""

import itertools

import networkx as nx
import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

from physarum_fem.base.arrays import incidence
from physarum_fem.network.persistence import KEPT, MARGIN
from physarum_fem.network.tubes import (
    Edge,
    Tubes,
    flux_from,
    is_free,
    path_from,
    path_length,
    strength,
)

# A site is where flow enters under some loads, but none on average.
KINDS = ("source", "sink", "site", "junction")


def balance(graph: Tubes, *, spread: bool) -> None:
    """Change the fluxes as little as makes Kirchhoff's law hold for the rates of the Dirac sources.

    If flow is `spread`, loose ends take that up. Otherwise the sinks of each part are scaled, as
    the problem's were.
    """
    numbers, edges = {node: n for n, node in enumerate(graph)}, list(graph.edges(data=True))
    rates = np.array([rate or 0.0 for _, rate in graph.nodes(data="rate")])
    is_open = np.array([spread and is_free(graph, n) and _is_terminal(graph, n) for n in graph])
    for part in ([numbers[node] for node in part] for part in nx.connected_components(graph)):
        gives, takes = np.maximum(rates[part], 0).sum(), -np.minimum(rates[part], 0).sum()
        if not is_open[part].any():
            rates[part] *= np.where(rates[part] < 0, gives / (takes or 1.0) or 1.0, 1.0)
            is_open[part if spread else part[np.abs(rates[part]).argmax()]] = True
    ways = incidence(np.array([[numbers[a], numbers[b]] for a, b, _ in edges]), len(rates))
    fluxes = np.array([_mean(a, edge) for a, _, edge in edges])
    weights = np.array([strength(edge) for *_, edge in edges])
    ohm = diags_array(weights / weights.max() + 1e-9) @ ways[:, ~is_open]
    if not is_open.all():
        factor = splu((ways[:, ~is_open].T @ ohm).tocsc())
        for _ in range(3):
            fluxes += ohm @ factor.solve((rates - ways.T @ fluxes)[~is_open])
    for (first, _, edge), flux in zip(edges, fluxes.tolist(), strict=True):
        edge["flux"] = np.append(
            flux if edge["tail"] == first else -flux, np.ravel(edge["flux"])[1:]
        )
    for node, number in numbers.items():
        if not (spread and is_open[number]):
            graph.nodes[node]["inflow"] = float(rates[number])


def _mean(node: int, edge: Edge) -> float:
    return float(np.ravel(flux_from(node, edge))[0])


def _net(graph: Tubes, node: int) -> float:
    return sum(_mean(node, edge) for *_, edge in graph.edges(node, data=True))


def _is_terminal(graph: Tubes, node: int) -> bool:
    flows = [_mean(node, edge) for *_, edge in graph.edges(node, data=True)]
    return bool(graph.nodes[node]["rate"]) or min(flows, default=0) > 0 or max(flows, default=0) < 0


def named(graph: Tubes, *, is_mixed: bool = False) -> Tubes:
    """The network as users get it. A node without an `inflow` has the rate that its edges leave."""
    network: Tubes = nx.MultiGraph()
    names, counts = {}, {kind: itertools.count(1) for kind in KINDS}
    for node in sorted(graph, key=lambda node: tuple(graph.nodes[node]["position"])):
        own = graph.nodes[node]
        rate, (x, y, z) = own.get("inflow", _net(graph, node)), own["position"].tolist()
        kind = "source" if rate > 0 else "sink"
        if own["rate"] == 0 and is_mixed:
            kind = "site"
        elif not (rate and _is_terminal(graph, node)):
            kind = "junction"
        names[node] = f"{kind}{next(counts[kind])}"
        network.add_node(names[node], kind=kind, rate=rate, x=x, y=y, z=z)
    for first, second, edge in graph.edges(data=True):
        tail, head = (first, second) if _mean(first, edge) >= 0 else (second, first)
        path = path_from(tail, edge)
        own = {"tail": names[tail], "length": path_length(path), "flux": _mean(tail, edge)}
        own |= {"flux_rms": strength(edge)} if is_mixed else {}
        own |= {"persistence": float(edge["persistence"])} if "persistence" in edge else {}
        network.add_edge(names[tail], names[head], **own, path=path)
    return network


def add_totals(network: Tubes, mu: float | None, dropped: int | None = None) -> None:
    """Give a named network its totals. `dropped` counts the marginal features that it lacks."""
    edges = [data for *_, data in network.edges(data=True)]
    network.graph.update(
        length=sum(edge["length"] for edge in edges),
        junctions=sum(kind == "junction" for _, kind in network.nodes(data="kind")),
        loops=len(edges) - len(network) + nx.number_connected_components(network),
    )
    if dropped is not None:
        network.graph["marginal"] = dropped + sum(e["persistence"] < KEPT + MARGIN for e in edges)
    if mu is not None:
        network.graph["cost"] = sum(edge["length"] * strength(edge) ** (2 - mu) for edge in edges)
