"""The report of `physarum check`: what was read from a case. Everything here is collective.

The report is a table. Each `_..._rows` function gives some of its rows, as texts by heading.
"""

from pathlib import Path
from typing import Any

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.geometry import diameters
from physarum_fem.base.parallel import largest, on_root, smallest, total
from physarum_fem.base.printable import NOT_IN_LINE, with_codes
from physarum_fem.case.beginning import check_request
from physarum_fem.case.case import Case, settings_of, traced_graph_of
from physarum_fem.continuum.error_bounds import reason_for_sampling, reason_without_bounds
from physarum_fem.continuum.problem import Problem
from physarum_fem.discrete.discretisation import Discretisation
from physarum_fem.errors import InputError, counted, located, point_text
from physarum_fem.meshing.conformity.defects import defects_of, defects_text
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.seams import facets_along_slits
from physarum_fem.plotting.states.plots import plot, plot_problem
from physarum_fem.state import discretisation_of

# The report gives the inflow and outflow of at most this many connected components. It is a round
# value that keeps the row readable.
MAX_REPORTED_BALANCES = 8


def check(case: Case, picture: Path | None = None) -> str:
    """Build the problem of a case and describe it, without solving. Collective.

    If `picture` is given, the problem and its sources are drawn to that file.
    """
    problem = _build_problem(case, picture)
    check_request(case, problem)
    if isinstance(problem, Problem):
        rows = _mesh_rows(problem)
        chart = problem.domain.chart
        node_noun = "facets"
    else:
        rows = _graph_rows(problem.graph, traced_graph_of(case))
        chart = problem.graph.chart
        node_noun = "nodes"
    if chart is not None:
        rows["system"] = chart.system
        if chart.centre:
            rows["system"] += f" projected to metres about {point_text(chart.centre)}"
    discretisation = discretisation_of(problem)
    rows |= _balance_rows(discretisation)
    system = discretisation.system
    dirichlet_count = int(total(system.element_data.comm, system.dirichlet))
    if dirichlet_count:
        rows["pressure"] = f"fixed on {dirichlet_count} {node_noun}"
    if system.robin is not None:
        robin_count = int(total(system.element_data.comm, system.robin > 0))
        rows["resistance"] = f"on {robin_count} {node_noun}"
    if problem.leak is not None:
        rows["leak"] = f"at the cost of a path {problem.leak:.6g} long"
    if settings_of(case).solve.bounds:
        rows |= _bounds_rows(problem)
    if settings_of(case).solve.accuracy and isinstance(problem, Problem):
        rows |= _estimate_rows(problem)
    if picture is not None:
        plot_problem(problem, picture, case.comm, traced_graph_of(case))
        rows["picture"] = str(picture)
    lines = [f"  {heading:<12}{with_codes(text, NOT_IN_LINE)}" for heading, text in rows.items()]
    verdict = "can be run, but its mesh is not conforming" if "defects" in rows else "is valid"
    return "\n".join([f"{case.path.name} {verdict}.", *lines])


def _build_problem(case: Case, picture: Path | None) -> Any:
    """The problem of a case.

    If the problem is refused and its graph was traced in a picture, that graph is drawn. The user
    can then see why a source found no node.
    """
    with located(case.path.name):
        traced_graph = traced_graph_of(case)
    try:
        return case.problem
    except InputError as error:
        if traced_graph is None or picture is None:
            raise
        # `on_root` broadcasts the result, which should not be the whole figure.
        on_root(case.comm, lambda: bool(plot(traced_graph, path=picture)))
        raise InputError(f"{error} The graph is drawn in {picture}.") from None


def _graph_rows(graph: Any, traced_graph: Any) -> dict[str, str]:
    lengths = f"{graph.lengths.min():.4g} to {graph.lengths.max():.4g}"
    rows = {"edges": f"{len(graph.tails)}, of lengths {lengths}", "nodes": str(len(graph.nodes))}
    radii = graph.edge_data.get("radius", np.nan)
    if np.isfinite(radii).any():
        rows["radii"] = f"{np.nanmin(radii):.4g} to {np.nanmax(radii):.4g}"
    if traced_graph is not None:
        template = "length {length:.6g}, {junctions} junctions, {loops} loops"
        rows["traced"] = template.format(**traced_graph.graph)
    return rows


def _balance_rows(discretisation: Discretisation) -> dict[str, str]:
    """The connected components with their inflows and outflows, and the load cases."""
    rows = {"components": str(discretisation.balance.count)}
    load_cases = discretisation.load_cases
    if load_cases is None or load_cases.is_normal:
        inflow, outflow = discretisation.balance.totals()
        with_sources = np.flatnonzero(inflow + outflow)
        rows["components"] += f", {len(with_sources)} with sources"
        balances = [
            f"{inflow[component]:.6g} in, {outflow[component]:.6g} out"
            for component in with_sources[:MAX_REPORTED_BALANCES]
        ]
        if len(with_sources) > MAX_REPORTED_BALANCES:
            balances.append("...")
        rows["balance"] = "; ".join(balances) if balances else "no sources"
    if load_cases is not None:
        heading = "deviations" if load_cases.is_normal else "loads"
        modes = counted(load_cases.at(0.0).modes.rank, "mode")
        rows[heading] = f"{load_cases.count}, in {modes}"
    return rows


def _bounds_rows(problem: Any) -> dict[str, str]:
    reason = reason_without_bounds(problem)
    return {"bounds": f"none, because {reason}"} if reason else {}


def _estimate_rows(problem: Problem) -> dict[str, str]:
    reason = reason_for_sampling(discretisation_of(problem))
    return {"accuracy": f"estimated and not guaranteed, because {reason}"} if reason else {}


def _mesh_rows(problem: Problem) -> dict[str, str]:
    rows = _domain_rows(problem.domain)
    rows |= _anisotropy_rows(problem)
    if problem.periodic:
        rows["periodic"] = f"across {', '.join(problem.periodic)}"
    defects = defects_of(problem.mesh)
    if any(defects):
        rows["defects"] = defects_text(defects)
    else:
        rows |= _slit_rows(problem)
    source_term = discretisation_of(problem).source_term
    point_count = len(source_term.points.names)
    rows["sources"] = f"{point_count} at points, {len(source_term.distributed)} distributed"
    return rows


def _domain_rows(domain: Domain) -> dict[str, str]:
    coordinate_count = domain.mesh.geometry.dim
    if domain.dimension == 3:
        cell_type = "tetrahedra"
    elif coordinate_count == 3:
        cell_type = "triangles on a surface"
    else:
        cell_type = "triangles"
    sizes = diameters(domain.corners)
    size_range = f"{smallest(domain.comm, sizes):.3g} to {largest(domain.comm, sizes):.3g}"
    rows = {
        "cells": f"{domain.cell_count} {cell_type}, of sizes {size_range}",
        "extent": " to ".join(point_text(corner[:coordinate_count]) for corner in domain.extent),
        "regions": domain.names.listing("region") or "none",
        "boundaries": domain.names.listing("boundary") or "none",
    }
    if domain.names.points:
        rows["points"] = ", ".join(domain.names.points)
    return rows


def _anisotropy_rows(problem: Problem) -> dict[str, str]:
    """The range of the anisotropy, and its direction in the cell nearest to the middle."""
    anisotropy = discretisation_of(problem).space.anisotropy
    if anisotropy is None:
        return {}
    comm = problem.comm
    domain = problem.domain
    minimum = smallest(comm, anisotropy.across.means)
    maximum = largest(comm, anisotropy.across.means)
    value_range = f"{minimum:.4g} to {maximum:.4g}" if maximum > minimum else f"{minimum:.4g}"
    distances = np.linalg.norm(domain.corners.mean(axis=1) - domain.extent.mean(axis=0), axis=1)
    is_nearest = distances == smallest(comm, distances)
    directions = np.vstack(comm.allgather(anisotropy.along[is_nearest]))
    direction = directions[0, : domain.mesh.geometry.dim]
    return {
        "anisotropy": value_range,
        "direction": f"{point_text(direction.round(3))} near the middle",
    }


def _slit_rows(problem: Problem) -> dict[str, str]:
    """The slits, where boundary facets lie against each other because the mesh is not joined."""
    comm = problem.comm
    domain = problem.domain
    space = discretisation_of(problem).space
    is_boundary = space.at_cells(space.cells_at_facet == 1)
    facets_by_rank = comm.gather(space.facet_corners(is_boundary))
    if domain.dimension <= 1:
        return {}

    def describe() -> str:
        assert facets_by_rank is not None
        return _slit_text(np.concatenate(facets_by_rank), domain.mesh.geometry.dim)

    text = on_root(comm, describe)
    return {"slits": text} if text else {}


def _slit_text(boundary_facets: FloatArray, coordinate_count: int) -> str:
    """A description of the slits among facets of shape (facets, corners, 3). Not collective."""
    slit_facets = boundary_facets[facets_along_slits(boundary_facets)]
    if len(slit_facets) == 0:
        return ""
    count = counted(len(slit_facets), "facet")
    position = point_text(slit_facets[0].mean(axis=0)[:coordinate_count])
    return f"{count} against others, as at {position}; no flow crosses them"
