"""Extraction by slices, for one load case and tubes without a width.

Such tubes may touch without joining, so the graph is built from the flows through the facets
(`cell_graph`, `slices`). At mu = 1 each source-sink pair is traced alone (`flow_decomposition`).
If the tubes lie in stretched cells, the slices cut through the cells (`level_slices`), and the
width of a cell takes the place of its diameter in every tolerance.
"""

from collections.abc import Callable

import networkx as nx
import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray, weighted_quantile
from physarum_fem.continuum.problem import MeshState
from physarum_fem.network.cell_graph import (
    ACTIVE_FLOW_FRACTION,
    ACTIVE_HALO_LAYERS,
    MIN_STRETCHED_TUBE_ASPECT,
    CellGraph,
    gather_cell_graph,
    representative_sites,
)
from physarum_fem.network.diffuse import TUBE_FLUX_FRACTION, refuse_wide_tubes
from physarum_fem.network.flow_decomposition import (
    MIN_THROUGHFLOW_FRACTION,
    pair_flows,
    superpose,
    superpose_polylines,
)
from physarum_fem.network.inflows import StateInflows
from physarum_fem.network.level_slices import LevelSlices
from physarum_fem.network.simplification import simplified
from physarum_fem.network.slices import SLICE_THICKNESS_CELLS, slice_graph
from physarum_fem.network.tubes import TubeGraph, attach_source, flux_magnitude
from physarum_fem.state import discretisation_of, solution_of

# With more sites than this round number, the flow is not decomposed into pairs. The decomposition
# stores a field for each site, and the number of pairs may grow with the square of their number.
MAX_DECOMPOSED_SITES = 100
# For mu <= 1, distributed inflow is spread thinly over many cells. The least rate of a cell is then
# divided by this round number, so that less of that flow is lost.
DISTRIBUTED_RATE_DIVISOR = 10


def prepare_slice_extraction(
    state: MeshState, inflows: StateInflows, mu: float
) -> Callable[[], TubeGraph]:
    """Gather the cells that carry flow. Collective.

    Returns:
        A function that gives the simplified tube graph, and that only rank 0 may call.
    """
    problem = state.problem
    discretisation = discretisation_of(problem).at(state.time)
    dimension = problem.domain.dimension
    min_rate = _min_rate(inflows, mu)
    # Sites that share a cell are traced as one, and are separated afterwards.
    rates = inflows.site_rates
    representatives = representative_sites(discretisation, inflows.site_of_source, rates)
    merged_rates = np.bincount(representatives, rates, len(rates)).astype(float)
    cells = gather_cell_graph(
        discretisation,
        solution_of(state).flux,
        source_rates=inflows.source_rates,
        site_of_source=representatives[inflows.site_of_source],
        site_positions=inflows.site_positions,
        site_rates=merged_rates,
        min_rate=min_rate,
        layers=0 if mu > 1 else ACTIVE_HALO_LAYERS,
    )
    decomposes = bool(
        problem.mu == 1
        and not inflows.is_distributed
        and 2 < np.count_nonzero(merged_rates) <= MAX_DECOMPOSED_SITES
    )

    def extract_tubes() -> TubeGraph:
        assert cells is not None
        if not len(cells.rates):
            # All the flow stays within single cells.
            tubes: TubeGraph = nx.MultiGraph(marginal=0)
            _separate_sites(tubes, representatives, inflows)
            return tubes
        if _typical(cells.sizes / cells.widths, cells) > MIN_STRETCHED_TUBE_ASPECT:
            cell_size = _typical(cells.widths, cells)
            tubes = _trace_stretched_cells(cells, inflows, min_rate, decomposes=decomposes)
        else:
            cell_size = _typical(cells.sizes, cells)
            tubes = _trace_whole_cells(cells, inflows, min_rate, dimension, decomposes=decomposes)
        _separate_sites(tubes, representatives, inflows)
        refuse_wide_tubes(
            tubes,
            cells.flux_integrals,
            cells.volumes,
            cell_size=cell_size,
            total_rate=inflows.total_rate,
            dimension=dimension,
        )
        return tubes

    return extract_tubes


def _min_rate(inflows: StateInflows, mu: float) -> float:
    """The least rate that a cell or an edge must carry to be part of the graph."""
    min_rate = ACTIVE_FLOW_FRACTION * inflows.weakest_rate
    if inflows.branch_threshold is None:
        return min_rate
    if mu > 1:
        # A distributed sink grows a branch into every cell, and only the larger branches count.
        return inflows.min_branch_flux()
    return min_rate / DISTRIBUTED_RATE_DIVISOR


def _typical(sizes: FloatArray, cells: CellGraph) -> float:
    """The size such that cells up to it hold TUBE_FLUX_FRACTION of the integral of |q|."""
    return weighted_quantile(sizes, cells.flux_integrals, TUBE_FLUX_FRACTION)


def _trace_whole_cells(
    cells: CellGraph, inflows: StateInflows, min_rate: float, dimension: int, *, decomposes: bool
) -> TubeGraph:
    """The simplified tube graph, from slices that are a few cells thick."""
    thickness = SLICE_THICKNESS_CELLS * _typical(cells.sizes, cells)

    def trace(flow: CellGraph) -> TubeGraph:
        return _reduced(slice_graph(flow, thickness, dimension), inflows, min_rate, thickness)

    if not decomposes:
        return trace(cells)
    graph = superpose([(flow, trace(flow)) for flow in pair_flows(cells)], thickness)
    return _reduced(graph, inflows, min_rate, thickness)


def _trace_stretched_cells(
    cells: CellGraph, inflows: StateInflows, min_rate: float, *, decomposes: bool
) -> TubeGraph:
    """The simplified tube graph, from slices that cut through the cells."""

    def trace(flow: CellGraph) -> TubeGraph:
        slices = LevelSlices(flow)
        half_width = SLICE_THICKNESS_CELLS * _typical(flow.widths, flow)
        graph = _reduced(slices.graph(), inflows, min_rate, half_width)
        slices.straighten(graph)
        return graph

    if not decomposes:
        # An idle cell beside a thin tube may be wide enough to join it to another tube.
        link_ends = np.concatenate([cells.tails, cells.heads])
        throughflows = np.bincount(link_ends, np.tile(cells.link_rates, 2), len(cells.rates)) / 2
        is_used = throughflows > MIN_THROUGHFLOW_FRACTION * inflows.weakest_rate
        return trace(cells.subgraph(is_used | (cells.rates != 0)))
    thickness = SLICE_THICKNESS_CELLS * _typical(cells.widths, cells)
    graph = superpose_polylines([trace(flow) for flow in pair_flows(cells)])
    return _reduced(graph, inflows, min_rate, thickness)


def _reduced(
    graph: TubeGraph, inflows: StateInflows, min_rate: float, thickness: float
) -> TubeGraph:
    """The graph without its edges below `min_rate`, and simplified. It is changed in place."""
    graph.graph["has_density"] = inflows.has_density
    weak_edges = [
        (tail, head, key)
        for tail, head, key, edge in graph.edges(keys=True, data=True)
        if flux_magnitude(edge) < min_rate
    ]
    graph.remove_edges_from(weak_edges)
    return simplified(graph, thickness, inflows.branch_threshold)


def _separate_sites(tubes: TubeGraph, representatives: IntArray, inflows: StateInflows) -> None:
    """Give each site that was traced as part of another its own node, joined to that site."""
    positions = inflows.site_positions
    rates = inflows.site_rates
    node_at = {tuple(position): node for node, position in tubes.nodes(data="position")}
    for site in np.flatnonzero(representatives != np.arange(len(representatives))).tolist():
        representative = representatives[site]
        # If the rates of a group cancel, the graph has no node for it yet.
        node = node_at.setdefault(tuple(positions[representative]), max(tubes, default=0) + 1)
        tubes.add_node(
            node, position=positions[representative], rate=rates[representative], extent=0.0
        )
        attach_source(tubes, node, positions[site], rates[site])
