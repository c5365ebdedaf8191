"""Flow decomposition into source-sink pairs, for networks at mu = 1.

At mu = 1 the tubes between different Dirac sources overlap, so slices of the whole flow would give
paths that lie between the true tubes. Instead:

1. `pair_flows` decomposes the flow on the assumption that it mixes completely at each node. A
   particle then follows an absorbing Markov chain. The part of a link's flow that belongs to a pair
   is the probability that it comes from the source, times the probability that it ends in the sink.
2. The caller extracts a tube graph from the flow of each pair.
3. `superpose` adds those graphs, and merges the paths that run close together. On stretched cells,
   where the points of a path lie far apart, `superpose_polylines` does so.
"""

import itertools
from collections.abc import Iterator

import networkx as nx
import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from physarum_fem.base.arrays import FloatArray
from physarum_fem.network.cell_graph import CellGraph
from physarum_fem.network.polylines import project_onto_segment
from physarum_fem.network.tubes import TubeGraph, all_edges, tail_and_head

# A pair is traced if it exchanges at least this fraction of the smaller of its two rates. It is a
# round value. Near zero, the slight mixing of neighbouring tubes would add paths of its own.
MIN_PAIR_FRACTION = 0.005
# A node belongs to a pair if more than this fraction of the pair's flow enters it. It is a round
# value. A much larger one could cut a wide tube into pieces, and a smaller one only adds work.
MIN_THROUGHFLOW_FRACTION = 1e-5
# Paths are merged where they are closer than this fraction of a slice's thickness, which is a cell
# and a half. A much smaller value leaves parallel copies of a tube; a larger one joins two tubes.
PATH_MERGE_FRACTION = 0.6
# The flow of a pair covers a point that is within this number of diameters of the centre of one of
# its cells. It is about the distance from the centre of a regular cell to a corner.
COVERED_CELL_DIAMETERS = 0.6
# In stretched cells, paths are merged where they are closer than this number of cell widths. It is
# a round value, with the same effects as PATH_MERGE_FRACTION.
POINT_REACH_WIDTHS = 2.5


def pair_flows(cells: CellGraph) -> Iterator[CellGraph]:
    """The flow from each source to each sink, in order of decreasing rate."""
    adjacency = cells.adjacency(cells.link_rates)
    rates = cells.rates
    sources = np.flatnonzero(rates > 0)
    sinks = np.flatnonzero(rates < 0)
    from_source = _absorption_probabilities(adjacency.T.tocsr(), np.maximum(rates, 0))
    to_sink = _absorption_probabilities(adjacency, np.maximum(-rates, 0))
    transport_plan = rates[sources, None] * to_sink[sources]
    for pair in np.argsort(-transport_plan, axis=None):
        source, sink = divmod(pair, len(sinks))
        pair_rate = float(transport_plan[source, sink])
        terminals = [sources[source], sinks[sink]]
        if pair_rate < MIN_PAIR_FRACTION * np.abs(rates[terminals]).min():
            continue
        node_rates = np.zeros_like(rates)
        node_rates[terminals] = [pair_rate, -pair_rate]
        link_rates = (
            cells.link_rates * from_source[cells.tails, source] * to_sink[cells.heads, sink]
        )
        flux_integrals = cells.flux_integrals * from_source[:, source] * to_sink[:, sink]
        pair_flow = cells._replace(
            flux_integrals=flux_integrals,
            rates=node_rates,
            inflows=node_rates,
            link_rates=link_rates,
        )
        throughflows = np.bincount(cells.heads, link_rates, len(rates))
        is_used = throughflows > MIN_THROUGHFLOW_FRACTION * pair_rate
        is_used[terminals] = True
        yield pair_flow.subgraph(is_used)


def _absorption_probabilities(adjacency: csr_array, exit_rates: FloatArray) -> FloatArray:
    """The fraction of the flow through each node that ends at each exit, (nodes, exits).

    `adjacency` holds the rate along each link. An exit is a node with a positive exit rate.
    """
    # Each row is scaled to a sum just below one. The rates span many orders of magnitude, and the
    # small loss keeps the matrix regular if some flow circulates without reaching an exit.
    outflows = np.maximum(adjacency.sum(axis=1) + exit_rates, 1e-100 * exit_rates.max())
    scales = (1 - 1e-9) / outflows
    matrix = eye_array(len(exit_rates)) - diags_array(scales) @ adjacency
    is_exit = exit_rates > 0
    right_hand_sides = np.zeros((len(exit_rates), np.count_nonzero(exit_rates)))
    right_hand_sides[is_exit] = np.diag((scales * exit_rates)[is_exit])
    return splu(matrix.tocsc()).solve(right_hand_sides)


def superpose(pairs: list[tuple[CellGraph, TubeGraph]], thickness: float) -> TubeGraph:
    """The sum of the tube graphs of all pairs, as one graph of short, straight edges.

    Args:
        pairs: the flow and the tube graph of each pair.
        thickness: the thickness of a slice.
    """
    graph: TubeGraph = nx.MultiGraph()
    terminal_at: dict[tuple[float, ...], int] = {}
    for cells, pair_graph in pairs:
        snapper = _NodeSnapper(graph, cells, PATH_MERGE_FRACTION * thickness)
        new_node_of = {}
        for node, data in pair_graph.nodes(data=True):
            if data["rate"] is None:
                new_node_of[node] = snapper.nodes_at(data["position"][None])[0]
            else:
                new_node_of[node] = _add_rate(graph, terminal_at, data["position"], data["rate"])
        for first, second, edge in pair_graph.edges(data=True):
            tail, head = tail_and_head(first, second, edge)
            inner_nodes = snapper.nodes_at(edge["path"][1:-1])
            chain = [new_node_of[tail], *inner_nodes, new_node_of[head]]
            for start, end in itertools.pairwise(chain):
                _add_flux(graph, start, end, edge["flux"])
    return graph


def superpose_polylines(pair_graphs: list[TubeGraph]) -> TubeGraph:
    """The sum of the straightened tube graphs of all pairs, as one graph of straight edges.

    Every point of a path becomes a node, unless an earlier pair has a node within its reach. Each
    segment is then led through the nodes of other pairs that reach it. The reach of a point is a
    few times the width of the cells there.
    """
    graph: TubeGraph = nx.MultiGraph()
    node_at: dict[tuple[float, ...], int] = {}
    for pair_graph in pair_graphs:
        for _, data in pair_graph.nodes(data=True):
            if data["rate"] is not None:
                _add_rate(graph, node_at, data["position"], data["rate"])
    chains_by_pair = [_add_points(graph, pair_graph, node_at) for pair_graph in pair_graphs]
    positions = _node_positions(graph)
    reaches = np.array([reach for _, reach in graph.nodes(data="reach", default=0.0)])
    for chains in chains_by_pair:
        own_nodes = [node for chain, _ in chains for node in chain]
        others = np.setdiff1d(np.arange(len(positions)), own_nodes)
        for chain, flux in chains:
            for start, end in itertools.pairwise(chain):
                places, distances = project_onto_segment(
                    positions[others], *positions[[start, end]]
                )
                is_passed = (distances < reaches[others]) & (places > 0) & (places < 1)
                passed = others[is_passed][np.argsort(places[is_passed])]
                for tail, head in itertools.pairwise([start, *passed.tolist(), end]):
                    _add_flux(graph, tail, head, flux)
    return graph


def _add_points(
    graph: TubeGraph, pair_graph: TubeGraph, node_at: dict[tuple[float, ...], int]
) -> list[tuple[list[int], float]]:
    """Give a node to each point of a pair's paths. Return the nodes and the flux of each path.

    `node_at` holds the node of each point that already has one, and is updated.
    """
    earlier_nodes = KDTree(_node_positions(graph))
    chains = []
    for edge in all_edges(pair_graph):
        path = edge["path"]
        reaches = POINT_REACH_WIDTHS * edge["cell_widths"]
        chain = []
        for point, reach, distance, nearest in zip(
            path, reaches, *earlier_nodes.query(path), strict=True
        ):
            key = tuple(point)
            if key not in node_at:
                node_at[key] = int(nearest) if distance < reach else _add_node(graph, point)
            graph.nodes[node_at[key]].setdefault("reach", reach)
            chain.append(node_at[key])
        chains.append((chain, edge["flux"]))
    return chains


def _node_positions(graph: TubeGraph) -> FloatArray:
    return np.reshape([position for _, position in graph.nodes(data="position")], (-1, 3))


class _NodeSnapper:
    """Maps the points of one pair's paths to the nodes that earlier pairs have put in a graph.

    Only the nodes that the pair's own flow covers are candidates. A path therefore does not join a
    tube on the other side of a thin hole in the domain.
    """

    def __init__(self, graph: TubeGraph, cells: CellGraph, max_distance: float) -> None:
        self._graph = graph
        self._max_distance = max_distance
        positions = _node_positions(graph)
        distances, nearest_cells = KDTree(cells.centres).query(positions)
        is_covered = distances < COVERED_CELL_DIAMETERS * cells.sizes[nearest_cells]
        self._candidates = np.flatnonzero(is_covered)
        self._tree = KDTree(positions[self._candidates])

    def nodes_at(self, points: FloatArray) -> list[int]:
        """For each point, the nearest candidate if it is close enough, and otherwise a new node."""
        distances, nearest = self._tree.query(points)
        nodes = []
        for point, distance, candidate in zip(points, distances, nearest, strict=True):
            if distance < self._max_distance:
                nodes.append(int(self._candidates[candidate]))
            else:
                nodes.append(_add_node(self._graph, point))
        return nodes


def _add_node(graph: TubeGraph, position: FloatArray) -> int:
    node = len(graph)
    graph.add_node(node, position=position, rate=None, extent=0.0)
    return node


def _add_rate(
    graph: TubeGraph, terminal_at: dict[tuple[float, ...], int], position: FloatArray, rate: float
) -> int:
    """Add a rate to the terminal at a position, which is created if need be. Return its node."""
    key = tuple(position)
    if key not in terminal_at:
        terminal_at[key] = _add_node(graph, position)
        graph.nodes[terminal_at[key]]["rate"] = 0.0
    graph.nodes[terminal_at[key]]["rate"] += rate
    return terminal_at[key]


def _add_flux(graph: TubeGraph, tail: int, head: int, flux: float) -> None:
    """Add a flux from `tail` to `head`, on an edge that is created if need be."""
    if tail == head:
        return
    if not graph.has_edge(tail, head):
        path = np.array([graph.nodes[node]["position"] for node in (tail, head)])
        graph.add_edge(tail, head, tail=tail, flux=0.0, path=path)
    edge = graph[tail][head][0]
    edge["flux"] += flux if edge["tail"] == tail else -flux
