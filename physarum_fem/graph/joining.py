"""Which edges of a graph a problem contracts, and which it closes.

Both choices depend on where the flow enters and leaves, so they cannot be final when a graph is
read. A graph therefore keeps its origin, from which this module builds the right variant.

- A zone is a node of a road network that flow may not pass through. Its edges are closed, unless
  flow enters or leaves at the zone.
- A tiny edge is contracted: its ends become one node. But if the flow stays on the tiny edges, they
  decide the power, and they are kept.
"""

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import BoolArray, lowest_connected_nodes
from physarum_fem.errors import counted, log_once
from physarum_fem.graph.fixed_pressures import pressure_text
from physarum_fem.graph.forcing import IndexedForcing, NamedForcing
from physarum_fem.graph.graph import Graph, graph_of_checked_edges, origin_of
from physarum_fem.graph.io.raw_edges import CheckedEdges

# Tiny edges may be contracted if at least MIN_LONG_EDGE_FLOW_FRACTION of the flow must cross an
# edge that is LONG_EDGE_LENGTH_RATIO times as long as any of them. Both are round values. For
# mu = 1, a unit of flow on one tiny edge then costs at most 1e-5 of what the long edges cost.
MIN_LONG_EDGE_FLOW_FRACTION = 0.1
LONG_EDGE_LENGTH_RATIO = 1e6


def with_all_nodes(graph: Graph) -> Graph:
    """The variant of a graph with the most nodes, in which names can be looked up safely.

    Two nodes are one in this variant only if they are one in every variant. So only the edges of
    length zero are contracted, and only if they do not end at a zone.
    """
    origin = origin_of(graph)
    if origin is None:
        return graph
    edges = origin.tidied
    return graph_of_checked_edges(edges, keeps_tiny=True, closed_zones=edges.zones)


def closed_edges(graph: Graph) -> BoolArray:
    """Whether each edge ends at a zone that is closed to the flow, with shape (edges,)."""
    origin = origin_of(graph)
    if origin is None:
        return np.zeros(len(graph.tails), dtype=bool)
    return origin.closed


def variant_for_forcing(graph: Graph, forcing: NamedForcing) -> Graph:
    """The variant of a graph on which a problem with this forcing is solved."""
    origin = origin_of(graph)
    if origin is None:
        return graph
    edges = origin.tidied
    closed_zones = origin.shut
    if edges.zones.any():
        closed_zones = _zones_to_close(edges, with_all_nodes(graph), forcing)
        if not np.array_equal(closed_zones, origin.shut):
            graph = graph_of_checked_edges(edges, closed_zones=closed_zones)

    longest_tiny = edges.lengths[edges.tiny].max(initial=0)
    if 0 < longest_tiny < graph.lengths.min():
        uncontracted = graph_of_checked_edges(edges, keeps_tiny=True, closed_zones=closed_zones)
        if _tiny_edges_affect_power(uncontracted, graph, forcing.indexed(uncontracted)):
            log_once(
                MPI.COMM_WORLD,
                "The tiny edges are kept after all, as they may hold part of the power.",
            )
            return uncontracted
    return graph


def _zones_to_close(edges: CheckedEdges, graph: Graph, forcing: NamedForcing) -> BoolArray:
    """Whether each node is a zone that must be closed. `graph` comes from `with_all_nodes`."""
    sites = forcing.indexed(graph).sites
    site_names = {graph.nodes[site] for site in sites}
    is_site = np.array([name in site_names for name in edges.names])
    # No flow can pass through a zone that has only one neighbour.
    neighbour_pairs = np.unique(np.sort([edges.tails, edges.heads], axis=0), axis=1)
    neighbour_counts = np.bincount(neighbour_pairs.ravel(), minlength=len(is_site))
    is_passable_zone = edges.zones & (neighbour_counts > 1)
    open_count = int((is_passable_zone & is_site).sum())
    # With only two sites, the flow starts at one and ends at the other, and passes through neither.
    if len(sites) > 2 and open_count > 0:
        log_once(
            MPI.COMM_WORLD,
            f"Flow may pass through {counted(open_count, 'zone')} where it also enters or leaves, "
            "though FIRST THRU NODE forbids that. All other zones are closed to it.",
        )
    return is_passable_zone & ~is_site


def _tiny_edges_affect_power(
    uncontracted: Graph, contracted: Graph, forcing: IndexedForcing
) -> bool:
    """Whether the edges that `contracted` lacks may carry a visible part of the power.

    A cluster is a set of nodes that no long edge separates. The tiny edges matter if the flow can
    stay within the clusters. The indices of `forcing` refer to `uncontracted`.
    """
    lengths = uncontracted.lengths
    longest_tiny = lengths[lengths < contracted.lengths.min()].max()
    is_short = lengths < LONG_EDGE_LENGTH_RATIO * longest_tiny
    cluster = lowest_connected_nodes(
        len(uncontracted.nodes), uncontracted.tails[is_short], uncontracted.heads[is_short]
    )
    dirichlet_clusters = cluster[list(forcing.pressures)]
    cluster_pressures = {
        (cluster[node], pressure_text(pressure)) for node, pressure in forcing.pressures.items()
    }
    if len(cluster_pressures) > len(set(dirichlet_clusters)):
        # Two different pressures are fixed within one cluster.
        return True
    if forcing.source_term.moves:
        return True
    if forcing.source_term.varies or not forcing.has_one_load_case:
        # At some time, or under some load, two sites of one cluster may balance each other.
        return bool(np.bincount(cluster[forcing.sites], minlength=1).max() > 1)
    load = forcing.source_term.loads(0.0).sum(axis=0)
    net_load = np.bincount(cluster, load)
    net_load[dirichlet_clusters] = 0.0
    return bool(np.abs(net_load).sum() < MIN_LONG_EDGE_FLOW_FRACTION * np.abs(load).sum())
