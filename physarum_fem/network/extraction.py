"""From a flux field to a graph of tubes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray, magnitude, unique_rows
from physarum_fem.base.geometry import diameters
from physarum_fem.base.parallel import on_root, summed, threshold, total
from physarum_fem.continuum.problem import MeshState
from physarum_fem.errors import InputError, NoNetworkError
from physarum_fem.inputs.door import door
from physarum_fem.network.cell_graph import CellGraph, gather_cells, shared_sites
from physarum_fem.network.mixed_flows import MixedFlows
from physarum_fem.network.pairs import laid_together, pair_flows
from physarum_fem.network.ridges import Landscape, Ridges, smoothed
from physarum_fem.network.slices import slice_graph
from physarum_fem.network.terrain import with_terrain
from physarum_fem.network.tubes import (
    WEAK_TWIG,
    Tubes,
    add_totals,
    attach,
    named,
    path_length,
    simplified,
)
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
# So is one whose ridges would carry the loads this much further than it does.
DETOUR = 1.15

DIFFUSE = (
    "the flux is diffuse, not gathered in tubes. Tubes form for mu > 1, between point sources "
    "under one load at mu = 1, or in narrow channels."
)


@door()
def extract_network(state: MeshState) -> "nx.MultiGraph[Any]":
    """The tubes of a state as a NetworkX multigraph, on every rank. Collective.

    Its nodes are sources, sinks and junctions, and its edges have `length`, `flux` and `path`.
    The manual's page on networks lists every attribute.

    Args:
        state: a state on a mesh.

    Raises:
        NoNetworkError: the flux is diffuse, or there is none.
    """
    if not isinstance(state, MeshState):
        raise InputError("a network is extracted from a state on a mesh.")
    problem, inner = state.problem, inside(state.problem)
    spread = bool(inner.supply.spread) or total(problem.comm, inner.system.given) > 0
    if not state.power > 0:
        raise NoNetworkError("nothing flows.")
    if inner.ensemble is None:
        trace = (_from_slices if inner.width is None else _from_ridges)(
            state, _sources(state, spread)
        )
    else:
        trace = _from_loads(state, spread)

    def build() -> Tubes:
        network = named(trace(), from_flows=spread)
        add_totals(network, problem.mu)
        return network

    return with_terrain(on_root(problem.comm, build), problem)


def _sources(state: MeshState, spread: bool) -> "_Sources":
    problem, inner, flux = state.problem, inside(state.problem), flow_of(state).flux
    comm, system, points = problem.comm, inner.system, inner.supply.points
    # Sources at one place count as one.
    first, sites = unique_rows(points.location.nearest.view(np.int64))
    rates = np.bincount(sites, points.rates(state.time or 0.0)).astype(float)
    inflow = np.abs(rates).sum() / 2
    if spread:
        inflow = total(comm, np.abs(system.medium.outflow(flux))) / 2
    if not inflow > 0:
        raise NoNetworkError("nothing flows.")
    least = LIVE_SHARE * np.abs(rates[rates != 0]).min(initial=inflow)
    if spread:
        # For mu > 1 a spread sink grows twigs into every cell, and only the larger ones count.
        least = WEAK_TWIG * inflow if _branches(state) else least / 10
    return _Sources(sites, points.location.nearest[first], rates, inflow, spread, least)


def _strengths(state: MeshState) -> FloatArray:
    """The balanced rate in each row of the Dirac sources' location."""
    inner, time = inside(state.problem), state.time or 0.0
    points, scales = inner.supply.points, inner.space.at_cells(inner.balance.sink_scales(time))
    strengths = points.strengths(time)
    return strengths * np.where(strengths < 0, scales[0, points.location.cells], 1.0)


def _branches(state: MeshState) -> bool:
    """Whether the law gathers the flux in tubes, as mu > 1 does."""
    return (state.problem.mu or inside(state.problem).system.law.traits.steepness) > 1


class _Sources(NamedTuple):
    """Each Dirac's row in `places` and `rates`, the whole inflow, and the least flux of an edge."""

    sites: IntArray
    places: FloatArray
    rates: FloatArray
    inflow: float
    spread: bool
    least: float

    @property
    def spread_inflow(self) -> float | None:
        return self.inflow if self.spread else None


def _from_slices(state: MeshState, sources: _Sources) -> Callable[[], Tubes]:
    """Gather what is needed, collectively, and return the rest of the work, for rank 0."""
    problem, (sites, places, rates, inflow, spread, least) = state.problem, sources
    inner, dimension = inside(problem), problem.domain.dimension
    layers = 0 if _branches(state) else LAYERS
    # Sources that share a cell are traced as one, and parted afterwards.
    homes = shared_sites(inner, sites, rates)
    pooled = np.bincount(homes, rates, len(rates)).astype(float)
    flux, strengths = flow_of(state).flux, _strengths(state)
    flows = gather_cells(inner, flux, strengths, least, layers, homes[sites], places, pooled)

    def trace() -> Tubes:
        assert flows is not None
        size = float(np.quantile(flows.sizes, 0.9, weights=flows.masses, method="inverted_cdf"))
        thickness = SLICE_CELLS * size

        def traced(part: CellGraph) -> Tubes:
            slices = slice_graph(part, thickness, dimension)
            return simplified(slices, thickness, least, sources.spread_inflow)

        if problem.mu == 1 and not spread and 2 < np.count_nonzero(pooled) <= MOST_TRACED:
            pairs = [(part, traced(part)) for part in pair_flows(flows)]
            tubes = simplified(laid_together(pairs, thickness), thickness, least, None)
        else:
            tubes = traced(flows)
        _part_sites(tubes, homes, places, rates)
        length = sum(path_length(path) for *_, path in tubes.edges(data="path"))
        _refuse_diffuse(flows.masses, flows.volumes, length, size, inflow, dimension)
        return tubes

    return trace


def _part_sites(tubes: Tubes, homes: IntArray, places: FloatArray, rates: FloatArray) -> None:
    nodes = {tuple(place): node for node, place in tubes.nodes(data="position")}
    for site in np.flatnonzero(homes != np.arange(len(homes))).tolist():
        home = places[homes[site]]
        node = nodes.setdefault(tuple(home), max(tubes, default=0) + 1)
        tubes.add_node(node, position=home, rate=rates[homes[site]], width=0.0)
        attach(tubes, node, places[site], rates[site])


def _from_ridges(state: MeshState, sources: _Sources) -> Callable[[], Tubes]:
    """As `_from_slices`, for tubes with a width."""
    inner, flow, time = inside(state.problem), flow_of(state), state.time or 0.0
    space, medium, points = inner.space, inner.system.medium, inner.supply.points
    width, dimension = state.problem.width or 0.0, space.domain.dimension
    # A tube that carries the least flux has about this much of it through a unit of its section.
    live = magnitude(flow.flux) > sources.least / width ** (dimension - 1)
    live[points.location.cells] = True
    live = medium.widened(live | sources.spread, LAYERS)
    landscape = Landscape(inner, flow.conductance, live, sources.sites)
    # The Dirac sources go back to their points, from which they were spread.
    gives, takes = inner.supply.point_loads(time)
    scales = inner.balance.sink_scales(time)
    others = landscape.inflow((medium.outflow(flow.flux) - gives - scales * takes) * sources.spread)
    strengths = _strengths(state)
    rates = np.bincount(sources.sites[points.location.points], strengths, len(sources.rates))
    rates = summed(medium.comm, rates.astype(float))

    def trace() -> Tubes:
        relief = landscape.relief
        assert relief is not None and others is not None
        ridges = Ridges(relief)
        fluxes = ridges.fluxes(others + np.bincount(relief.sites, rates, len(others)))
        graph = ridges.tubes(fluxes, sources.least, sources.places, rates)
        tubes = simplified(graph, width / 2, sources.least, sources.spread_inflow, braided=False)
        for *_, edge in tubes.edges(data=True):
            edge["path"] = smoothed(edge["path"], width)
        return tubes

    return trace


def _from_loads(state: MeshState, spread: bool) -> Callable[[], Tubes]:
    """As `_from_ridges`, under several loads, which have no one flux to slice."""
    inner, flow, domain = inside(state.problem), flow_of(state), state.problem.domain
    comm, volumes, speed = domain.comm, inner.space.volumes, inner.flux_rms(flow)
    flows, sizes = MixedFlows(inner, flow, state.time or 0.0), diameters(domain.corners)
    size = threshold(comm, sizes, speed * volumes, 0.1 * total(comm, speed * volumes))
    width, least = state.problem.width or SLICE_CELLS * size, LIVE_SHARE * flows.weakest
    live = speed > least / width ** (domain.dimension - 1)
    graph = flows.traced(live | spread, LAYERS, least, WEAK_TWIG * flows.inflow * spread, width)
    cells = (
        None if state.problem.width else comm.gather(np.stack([speed * volumes, volumes])[:, live])
    )

    def trace() -> Tubes:
        assert graph is not None
        tubes = simplified(graph, width / 2, 0.0, flows.inflow if spread else None, braided=False)
        for *_, edge in tubes.edges(data=True):
            edge["path"] = smoothed(edge["path"], width)
        if cells is not None:
            length = sum(path_length(path) for *_, path in tubes.edges(data="path"))
            masses, own = np.hstack(cells)
            _refuse_diffuse(masses, own, length, size, flows.inflow, domain.dimension)
            edges = [edge for *_, edge in tubes.edges(data=True)]
            if sum(path_length(e["path"]) * e["flux_rms"] for e in edges) > DETOUR * masses.sum():
                raise NoNetworkError(DIFFUSE)
        return tubes

    return trace


def _refuse_diffuse(
    masses: FloatArray,
    volumes: FloatArray,
    length: float,
    size: float,
    inflow: float,
    dimension: int,
) -> None:
    order = np.argsort(-masses / volumes)
    carried = np.cumsum(masses[order])
    bulk = volumes[order][: np.searchsorted(carried, 0.9 * carried[-1]) + 1].sum()
    widest = max(DIFFUSE_SHARE * carried[-1] / inflow, DIFFUSE_CELLS * size)
    if bulk > length * widest ** (dimension - 1):
        raise NoNetworkError(DIFFUSE)
