"""Tubes cut into slices by their distance from the sources, or from the sinks if one is strongest.

Each connected slice is a node. The flow between slices is summed over their facets, so Kirchhoff's
law holds from the start.
"""

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from physarum_fem.base.arrays import unique_rows
from physarum_fem.network.cell_graph import CellGraph
from physarum_fem.network.tubes import Tubes


def slice_graph(flows: CellGraph, thickness: float, dimension: int) -> Tubes:
    """The graph of slices, in the form that `simplified` takes."""
    terminal = flows.rates != 0
    supplies = np.where(terminal, flows.rates, flows.supplies)
    # So chosen, the slices are the same when the flow is reversed.
    strongest = np.abs(supplies) >= (1 - 1e-3) * np.abs(supplies).max()
    supplies = supplies * np.sign(supplies[np.argmax(strongest * flows.masses)])
    starts = supplies > np.where(terminal, 0, 0.1 * supplies.max())
    gaps = np.linalg.norm(flows.centres[flows.tails] - flows.centres[flows.heads], axis=1)
    origins = np.flatnonzero(starts)
    distance = dijkstra(flows.links(gaps), directed=False, indices=origins, min_only=True)
    level = np.nan_to_num(distance / thickness, posinf=-1).astype(int)
    level[terminal] = -2 - np.flatnonzero(terminal)
    bonds = flows.links(1.0 * (level[flows.tails] == level[flows.heads]))
    bonds.eliminate_zeros()
    _, slice_of = connected_components(bonds, directed=False)

    masses = flows.masses + 1e-12 * flows.masses.max()
    mass = np.bincount(slice_of, masses)
    centres = np.column_stack([np.bincount(slice_of, masses * x) / mass for x in flows.centres.T])
    centres[slice_of[terminal]] = flows.centres[terminal]
    spread = np.bincount(slice_of, masses * ((flows.centres - centres[slice_of]) ** 2).sum(1))
    widths = np.sqrt(12 * spread / mass / max(dimension - 1, 1))
    graph: Tubes = nx.MultiGraph()
    for node, rate in enumerate(np.bincount(slice_of, flows.rates).tolist()):
        graph.add_node(node, position=centres[node], rate=rate or None, reach=widths[node])

    ends = slice_of[np.column_stack([flows.tails, flows.heads])]
    first, pair = unique_rows(np.sort(ends, axis=1))
    amounts = np.bincount(pair, flows.amounts * np.sign(ends[:, 1] - ends[:, 0]))
    for (tail, head), flux in zip(np.sort(ends[first]).tolist(), amounts.tolist(), strict=True):
        if tail != head:
            graph.add_edge(tail, head, tail=tail, flux=flux, path=centres[[tail, head]])
    return graph
