"""Extraction by ridges, for tubes with a width or under several load cases.

`ridges` finds the ridges of the conductance, and `ridge_flux` the fluxes along them. While the
graph is simplified, `centre_lines` smooths its paths and `junctions` places its junctions.
"""

from collections.abc import Callable

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.geometry import diameters, widths
from physarum_fem.base.parallel import threshold, total
from physarum_fem.continuum.discretisation import MeshDiscretisation
from physarum_fem.continuum.problem import MeshState
from physarum_fem.errors import NoNetworkError, log_once
from physarum_fem.network.cell_graph import (
    ACTIVE_FLOW_FRACTION,
    ACTIVE_HALO_LAYERS,
    MIN_STRETCHED_TUBE_ASPECT,
)
from physarum_fem.network.centre_lines import CentreLines
from physarum_fem.network.diffuse import DIFFUSE_MESSAGE, TUBE_FLUX_FRACTION, refuse_wide_tubes
from physarum_fem.network.inflows import StateInflows
from physarum_fem.network.junctions import JunctionPlacer
from physarum_fem.network.ridge_flux import RidgeGraph, gather_ridge_graph
from physarum_fem.network.simplification import simplified
from physarum_fem.network.slices import SLICE_THICKNESS_CELLS
from physarum_fem.network.tubes import TubeGraph, all_edges, flux_magnitude, path_length
from physarum_fem.state import discretisation_of, solution_of

# The next three round values set the flux at which a loop has the persistence 0.5.
# Under several load cases weak loops are real, so the threshold is this small fraction of the
# weakest site's rate.
LOOP_FRACTION_SEVERAL_LOADS = 0.02
# Under one load case only the overlap of tubes can sustain a loop, so the fraction is much larger.
LOOP_FRACTION_ONE_LOAD = 0.4
# In a steady state under one load case, the threshold is also at least this fraction of the total
# inflow. That leaves only the loops in which two routes have the same cost.
LOOP_FRACTION_STEADY_STATE = 0.15
# Without a width, a flux is diffuse if the sum of length x flux over its ridges exceeds the
# integral of |q| by this factor, since the flow then takes shorter ways than the ridges. It is a
# round value. Nearer to 1, the discretisation error of a true network would exceed it.
MAX_RIDGE_DETOUR = 1.05
# With a width, tubes have merged into a sheet if more than this fraction of the integral of |q|
# lies over a width from every edge. It is a round value. A much smaller one would count a tube's
# flanks.
SHEET_FLUX_FRACTION = 0.1
# The junctions are placed with the exponent 2 - mu, but at least this round value and at most 1.
# With an exponent below zero, weak edges would cost more than strong edges.
MIN_JUNCTION_EXPONENT = 0.05


def prepare_ridge_extraction(
    state: MeshState, inflows: StateInflows, mu: float
) -> Callable[[], TubeGraph]:
    """Gather the ridges and their fluxes. Collective.

    Returns:
        A function that gives the simplified tube graph, and that only rank 0 may call.
    """
    problem = state.problem
    discretisation = discretisation_of(problem).at(state.time)
    solution = solution_of(state)
    domain = problem.domain
    comm = domain.comm
    volumes = discretisation.space.volumes
    flux_norms = discretisation.flux_rms(solution)
    flux_integrals = flux_norms * volumes
    # Cells above this diameter hold only the part of the flux that does not count as tubes.
    outside_tubes = (1 - TUBE_FLUX_FRACTION) * total(comm, flux_integrals)
    sizes = diameters(domain.corners)
    cell_size = threshold(comm, sizes, flux_integrals, outside_tubes)
    is_stretched = sizes > MIN_STRETCHED_TUBE_ASPECT * widths(domain.corners)
    if not problem.width and total(comm, flux_integrals[is_stretched]) > outside_tubes:
        log_once(
            comm,
            "The tubes lie in stretched cells. Under several loads, the network may then miss its "
            f"tubes by the length of a cell, which is {cell_size:.2g}. Use regular cells.",
        )
    width = max(problem.width, cell_size) if problem.width else SLICE_THICKNESS_CELLS * cell_size

    cross_section = width ** (domain.dimension - 1)
    carries_flow = flux_norms > ACTIVE_FLOW_FRACTION * inflows.weakest_rate / cross_section
    cell_parts = None
    if not problem.width:
        cell_parts = comm.gather(np.stack([flux_integrals, volumes])[:, carries_flow])
    min_flux, loop_threshold = _flux_thresholds(state, inflows)
    ridge_graph = gather_ridge_graph(
        discretisation,
        solution,
        inflows,
        _active_cells(discretisation, carries_flow, inflows),
        min_flux=min_flux,
        loop_threshold=loop_threshold,
        cross_section=cross_section,
    )

    def extract_tubes() -> TubeGraph:
        assert ridge_graph is not None
        tubes = _simplified_ridges(ridge_graph, inflows, width, mu, has_width=bool(problem.width))
        if cell_parts is not None:
            _refuse_diffuse(tubes, np.hstack(cell_parts), cell_size, inflows, domain.dimension)
        return tubes

    return extract_tubes


def _active_cells(
    discretisation: MeshDiscretisation, carries_flow: BoolArray, inflows: StateInflows
) -> BoolArray:
    """The cells through which ridges may run. Collective."""
    space = discretisation.space
    # Distributed flow may enter anywhere, and all of it must reach the ridges.
    is_active = carries_flow | inflows.is_distributed
    is_active[discretisation.source_term.points.location.cells] = True
    widened = space.element_data.widened(
        np.tile(is_active, space.elements_per_cell), ACTIVE_HALO_LAYERS
    )
    return widened[: len(is_active)]


def _flux_thresholds(state: MeshState, inflows: StateInflows) -> tuple[float, float]:
    """The least flux of an edge, and the flux at which a loop has the persistence 0.5."""
    if inflows.branch_threshold is None:
        # Here the leaves are pruned anyway, and this only has to remove edges without flow.
        min_flux = ACTIVE_FLOW_FRACTION * inflows.weakest_rate * ACTIVE_FLOW_FRACTION
    else:
        min_flux = inflows.min_branch_flux()

    if discretisation_of(state.problem).load_cases is None:
        loop_threshold = LOOP_FRACTION_ONE_LOAD * inflows.weakest_rate
        if state.status == "converged":
            loop_threshold = max(loop_threshold, LOOP_FRACTION_STEADY_STATE * inflows.total_rate)
    elif inflows.is_distributed:
        loop_threshold = min_flux
    else:
        loop_threshold = LOOP_FRACTION_SEVERAL_LOADS * inflows.weakest_rate
    return min_flux, loop_threshold


def _simplified_ridges(
    ridge_graph: RidgeGraph, inflows: StateInflows, width: float, mu: float, *, has_width: bool
) -> TubeGraph:
    """The simplified graph. `width` is an estimate unless the problem `has_width`."""
    centre_lines = CentreLines(ridge_graph.surface, ridge_graph.vertex_inflows, width)
    exponent = float(np.clip(2 - mu, MIN_JUNCTION_EXPONENT, 1))
    placer = JunctionPlacer(centre_lines, exponent)
    tubes = simplified(ridge_graph.graph, width / 2, inflows.branch_threshold, placer)
    edges = all_edges(tubes)
    may_have_sheet = has_width and bool(edges) and not inflows.is_distributed
    if may_have_sheet and centre_lines.flux_fraction_outside(edges) > SHEET_FLUX_FRACTION:
        # A sheet has no centre line, so the way in which the graph joins its sites is marginal.
        tubes.graph["marginal"] += 1
    return tubes


def _refuse_diffuse(
    tubes: TubeGraph, cell_data: FloatArray, cell_size: float, inflows: StateInflows, dimension: int
) -> None:
    """Raise NoNetworkError if the tubes are too wide, or the flow does not follow the ridges.

    `cell_data` has two rows: the integral of |q| over each cell that carries flow, and its volume.
    """
    flux_integrals, volumes = cell_data
    refuse_wide_tubes(
        tubes,
        flux_integrals,
        volumes,
        cell_size=cell_size,
        total_rate=inflows.total_rate,
        dimension=dimension,
    )
    along_ridges = sum(
        path_length(edge["path"]) * flux_magnitude(edge) for edge in all_edges(tubes)
    )
    if along_ridges > MAX_RIDGE_DETOUR * flux_integrals.sum():
        raise NoNetworkError(DIFFUSE_MESSAGE)
