"""From a flux field to a graph of tubes.

The cells that carry flow are cut into slices by their distance from the sources. Each connected
slice is a node, and the flow between slices is summed over their facets, so Kirchhoff's law holds
from the start. `simplifying` then reduces that graph to its junctions.
"""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra

from physarum_fem.arrays import FloatArray, IntArray, magnitude, unique_rows
from physarum_fem.continuum.problem import MeshState
from physarum_fem.errors import InputError, NoNetworkError
from physarum_fem.meshing.geometry import diameters
from physarum_fem.network.simplifying import WEAK_TWIG, simplified
from physarum_fem.parallel import on_root, total

# A cell carries flow if this share of the weakest source passes through it.
LIVE_SHARE = 1e-3
# Layers of idle cells that are added, to close the gaps in a braided tube for mu <= 1.
LAYERS = 2
SLICE_CELLS = 2.5
# A field is diffuse if its tubes are wider than this share of the way that the flow travels, and
# wider than this many cells.
DIFFUSE_SHARE, DIFFUSE_CELLS = 0.2, 6


class _Cells(NamedTuple):
    """The live cells. `outflows` and `supplies` are by facet; `terminals` name Dirac sources."""

    facets: IntArray
    outflows: FloatArray
    supplies: FloatArray
    centres: FloatArray
    sizes: FloatArray
    volumes: FloatArray
    speeds: FloatArray
    terminals: IntArray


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
    problem, comm = state.problem, state.problem.comm
    outflow = problem._system.medium.outflow(state._flow.flux)
    points = problem._loading.points
    # Sources at one place are one terminal.
    first, site = unique_rows(points.location.nearest.view(np.int64))
    places, rates = (
        points.location.nearest[first],
        np.bincount(site, points.rates(state.time or 0.0)).astype(float),
    )
    system = problem._system
    spread = bool(problem._loading.spread) or total(comm, system.fixed & ~system.grounds) > 0
    inflow = total(comm, np.abs(outflow)) / 2 if spread else np.abs(rates).sum() / 2
    if not (state.power > 0 and inflow > 0):
        raise NoNetworkError("nothing flows.")
    least = LIVE_SHARE * min(inflow, np.abs(rates[rates != 0]).min(initial=np.inf))
    if spread:
        # For mu > 1 a spread sink grows twigs into every cell, and only the larger ones count.
        least = WEAK_TWIG * inflow if problem.mu > 1 else least / 10
    parts = comm.gather(_live_cells(state, outflow, least, site, rates))

    def build() -> "nx.MultiGraph[Any]":
        assert parts is not None
        cells = _Cells(*map(np.concatenate, zip(*parts, strict=True)))
        masses = cells.speeds * cells.volumes
        size = float(np.quantile(cells.sizes, 0.9, weights=masses, method="inverted_cdf"))
        slices = _slice_graph(cells, SLICE_CELLS * size, places, rates, problem.domain.dimension)
        network = simplified(slices, SLICE_CELLS * size, least, inflow if spread else None)
        _measure(network, problem.mu)
        _refuse_diffuse(cells, network.graph["length"], size, inflow, problem.domain.dimension)
        return network

    return on_root(comm, build)


def _live_cells(
    state: MeshState, outflow: FloatArray, least: float, site: IntArray, rates: FloatArray
) -> _Cells:
    problem, flux = state.problem, state._flow.flux
    space, medium, found = problem._space, problem._system.medium, problem._loading.points.location
    count = len(space.volumes)
    outflows = np.einsum("kvn,kn->vn", medium.basis, flux * medium.weights)
    outflows = outflows.reshape(len(outflows), space.copies, count).sum(axis=1)
    terminals = np.full(count, -1)
    active = rates[site[found.points]] != 0
    terminals[found.cells[active]] = site[found.points[active]]
    live = (np.abs(outflows).sum(axis=0) > 2 * least) | (terminals >= 0)
    for _ in range(LAYERS if problem.mu <= 1 else 0):
        live = space.at_cells(space.at_facets(live) > 0).any(axis=0)
    corners = problem.domain.corners[live]
    return _Cells(
        facets=medium.nodes[:, :count].T[live],
        outflows=outflows.T[live],
        supplies=space.at_cells(outflow).T[live],
        centres=corners.mean(axis=1),
        sizes=diameters(corners),
        volumes=space.volumes[live],
        speeds=magnitude(space.to_space(flux).T)[live],
        terminals=terminals[live],
    )


def _slice_graph(
    cells: _Cells, thickness: float, places: FloatArray, rates: FloatArray, dimension: int
) -> "nx.MultiGraph[int]":
    count, corners = cells.facets.shape
    # Each facet is counted with the first cell that has it, its keeper.
    _, first, facet = np.unique(cells.facets.ravel(), return_index=True, return_inverse=True)
    cell, keeper = np.repeat(np.arange(count), corners), first[facet] // corners
    supply = np.bincount(first // corners, cells.supplies.ravel()[first], count)
    at_terminal = cells.terminals >= 0

    gaps = np.linalg.norm(cells.centres[cell] - cells.centres[keeper], axis=1)
    starts = np.where(
        at_terminal, np.append(rates, 0)[cells.terminals] > 0, supply > 0.1 * supply.max()
    )
    links = coo_array((gaps, (cell, keeper)), shape=(count, count)).tocsr()
    distance = dijkstra(links, directed=False, indices=np.flatnonzero(starts), min_only=True)
    level = np.where(
        at_terminal,
        -2 - cells.terminals,
        np.nan_to_num(distance / thickness, posinf=-1).astype(int),
    )
    same = level[cell] == level[keeper]
    bonds = coo_array((np.ones(same.sum()), (cell[same], keeper[same])), shape=(count, count))
    pieces = np.where(
        at_terminal, -1 - cells.terminals, connected_components(bonds, directed=False)[1]
    )
    kinds, slice_of = np.unique(pieces, return_inverse=True)
    # A Dirac loads the facets of its cells, so those go with its slice.
    home = slice_of[first // corners]
    loaded = at_terminal[cell]
    home[facet[loaded]] = slice_of[cell[loaded]]

    masses = (cells.speeds + 1e-12 * cells.speeds.max()) * cells.volumes
    mass = np.bincount(slice_of, masses)
    centres = np.column_stack([np.bincount(slice_of, masses * x) / mass for x in cells.centres.T])
    spread = np.bincount(
        slice_of, masses * np.sum((cells.centres - centres[slice_of]) ** 2, axis=1)
    )
    graph: nx.MultiGraph[int] = nx.MultiGraph()
    for node, kind in enumerate(kinds.tolist()):
        graph.add_node(
            node,
            position=places[-1 - kind] if kind < 0 else centres[node],
            rate=float(rates[-1 - kind]) if kind < 0 else None,
            width=np.sqrt(12 * spread[node] / mass[node] / max(dimension - 1, 1)),
        )
    ends = np.column_stack([slice_of[cell], home[facet]])
    flows = cells.outflows.ravel() * np.sign(ends[:, 1] - ends[:, 0])
    first_pair, pair = unique_rows(np.sort(ends, axis=1))
    for (tail, head), flow in zip(
        np.sort(ends[first_pair]).tolist(), np.bincount(pair, flows), strict=True
    ):
        if tail != head:
            path = np.array([graph.nodes[tail]["position"], graph.nodes[head]["position"]])
            graph.add_edge(tail, head, tail=tail, flux=float(flow), path=path)
    return graph


def _measure(network: "nx.MultiGraph[Any]", mu: float) -> None:
    edges = [data for *_, data in network.edges(data=True)]
    network.graph.update(
        length=sum(edge["length"] for edge in edges),
        junctions=sum(kind == "junction" for _, kind in network.nodes(data="kind")),
        loops=len(edges) - len(network) + nx.number_connected_components(network),
        cost=sum(edge["length"] * edge["flux"] ** (2 - mu) for edge in edges),
    )


def _refuse_diffuse(
    cells: _Cells, length: float, size: float, inflow: float, dimension: int
) -> None:
    order = np.argsort(-cells.speeds)
    carried = np.cumsum((cells.speeds * cells.volumes)[order])
    bulk = cells.volumes[order][: np.searchsorted(carried, 0.9 * carried[-1]) + 1].sum()
    widest = max(DIFFUSE_SHARE * carried[-1] / inflow, DIFFUSE_CELLS * size)
    if bulk > length * widest ** (dimension - 1):
        raise NoNetworkError(
            "the flux is diffuse, not gathered in tubes. Tubes form for mu > 1, between point "
            "sources at mu = 1, or in narrow channels."
        )
