"""From a flux field to a graph of tubes."""

from typing import Any

import networkx as nx
import numpy as np

from physarum_fem.arrays import unique_rows
from physarum_fem.continuum.problem import MeshState
from physarum_fem.errors import InputError, NoNetworkError
from physarum_fem.network.cell_graph import CellGraph, gather_cells
from physarum_fem.network.pairs import laid_together, pair_flows
from physarum_fem.network.slices import slice_graph
from physarum_fem.network.tubes import WEAK_TWIG, Tubes, named, simplified
from physarum_fem.parallel import on_root, total
from physarum_fem.state import flow_of, inside

# A cell carries flow if this share of the weakest source passes through it.
LIVE_SHARE = 1e-3
# Layers of idle cells that are added, to close the gaps in a braided tube for mu <= 1.
LAYERS = 2
SLICE_CELLS = 2.5
# With more Dirac sources than this, their pairs are not traced one by one.
MOST_TRACED = 100
# A field is diffuse if its tubes are wider than this share of the way that the flow travels, and
# wider than this many cells.
DIFFUSE_SHARE, DIFFUSE_CELLS = 0.2, 6


def extract_network(state: MeshState) -> "nx.MultiGraph[Any]":
    """The tubes of a state as a graph, on every rank. Collective.

    Nodes have `kind` ("source", "sink" or "junction"), `rate`, `x`, `y` and `z`. Edges have
    `length`, `flux`, the node `tail` that the flow leaves, and a `path` (points, 3) from there.
    The graph's own attributes are `length`, `junctions`, `loops` and `cost`, the sum of
    length x flux^(2 - mu).

    Raises:
        NoNetworkError: the flux is diffuse, or there is none.
    """
    if not isinstance(state, MeshState):
        raise InputError("a network is extracted from a state on a mesh.")
    problem, inner, flux = state.problem, inside(state.problem), flow_of(state).flux
    comm, system = problem.comm, inner.system
    points, dimension = inner.supply.points, problem.domain.dimension
    # Sources at one place count as one.
    first, sites = unique_rows(points.location.nearest.view(np.int64))
    places = points.location.nearest[first]
    rates = np.bincount(sites, points.rates(state.time or 0.0)).astype(float)
    spread = bool(inner.supply.spread) or total(comm, system.given) > 0
    inflow = np.abs(rates).sum() / 2
    if spread:
        inflow = total(comm, np.abs(system.medium.outflow(flux))) / 2
    if not (state.power > 0 and inflow > 0):
        raise NoNetworkError("nothing flows.")
    least = LIVE_SHARE * np.abs(rates[rates != 0]).min(initial=inflow)
    if spread:
        # For mu > 1 a spread sink grows twigs into every cell, and only the larger ones count.
        least = WEAK_TWIG * inflow if problem.mu > 1 else least / 10
    flows = gather_cells(inner, flux, least, LAYERS if problem.mu <= 1 else 0, sites, places, rates)

    def build() -> Tubes:
        assert flows is not None
        size = float(np.quantile(flows.sizes, 0.9, weights=flows.masses, method="inverted_cdf"))
        thickness, spread_inflow = SLICE_CELLS * size, inflow if spread else None

        def traced(part: CellGraph) -> Tubes:
            return simplified(
                slice_graph(part, thickness, dimension), thickness, least, spread_inflow
            )

        if problem.mu == 1 and not spread and 2 < np.count_nonzero(rates) <= MOST_TRACED:
            pairs = [(part, traced(part)) for part in pair_flows(flows)]
            tubes = simplified(laid_together(pairs, thickness), thickness, least, None)
        else:
            tubes = traced(flows)
        network = named(tubes, from_flows=spread)
        _measure(network, problem.mu)
        _refuse_diffuse(flows, network.graph["length"], size, inflow, dimension)
        return network

    return on_root(comm, build)


def _measure(network: "nx.MultiGraph[Any]", mu: float) -> None:
    edges = [data for *_, data in network.edges(data=True)]
    network.graph.update(
        length=sum(edge["length"] for edge in edges),
        junctions=sum(kind == "junction" for _, kind in network.nodes(data="kind")),
        loops=len(edges) - len(network) + nx.number_connected_components(network),
        cost=sum(edge["length"] * edge["flux"] ** (2 - mu) for edge in edges),
    )


def _refuse_diffuse(
    flows: CellGraph, length: float, size: float, inflow: float, dimension: int
) -> None:
    order = np.argsort(-flows.masses / flows.volumes)
    carried = np.cumsum(flows.masses[order])
    bulk = flows.volumes[order][: np.searchsorted(carried, 0.9 * carried[-1]) + 1].sum()
    widest = max(DIFFUSE_SHARE * carried[-1] / inflow, DIFFUSE_CELLS * size)
    if bulk > length * widest ** (dimension - 1):
        raise NoNetworkError(
            "the flux is diffuse, not gathered in tubes. Tubes form for mu > 1, between point "
            "sources at mu = 1, or in narrow channels."
        )
