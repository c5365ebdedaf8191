"""What was read from a case, for the user to look over before solving."""

from pathlib import Path

import numpy as np

from physarum_fem.case.loading import Case
from physarum_fem.continuum.bounds import obstacle, require_guarantee
from physarum_fem.continuum.problem import Problem
from physarum_fem.errors import located, point_text
from physarum_fem.meshing.geometry import diameters
from physarum_fem.parallel import largest, smallest, total
from physarum_fem.pictures.plots import plot_problem

MOST_COMPONENTS = 8


def check(case: Case, picture: Path | None = None) -> str:
    """Build the problem, describe it, and draw it with its sources. Collective."""
    problem, solve = case.problem, case._settings.solve
    with located(case.path.name):
        case._flows(problem, case._workspace())
        if solve.accuracy:
            require_guarantee(problem)
    if isinstance(problem, Problem):
        rows = _mesh_rows(problem)
    else:
        graph = problem.graph
        lengths = f"{graph.lengths.min():.4g} to {graph.lengths.max():.4g}"
        rows = {
            "edges": f"{len(graph.tails)}, of lengths {lengths}",
            "nodes": str(len(graph.nodes)),
        }
    inflow, outflow = problem._balance.totals()
    active = np.flatnonzero(inflow + outflow)
    rows["components"] = f"{len(inflow)}, {len(active)} with sources"
    balances = [f"{inflow[n]:.6g} in, {outflow[n]:.6g} out" for n in active[:MOST_COMPONENTS]]
    rows["balance"] = (
        "; ".join(balances + ["..."] * (len(active) > MOST_COMPONENTS)) or "no sources"
    )
    system = problem._system
    if fixed := int(total(system.medium.comm, system.given)):
        rows["pressure"] = (
            f"fixed on {fixed} {'facets' if isinstance(problem, Problem) else 'nodes'}"
        )
    if solve.bounds and (reason := obstacle(problem)):
        rows["bounds"] = f"none, because {reason}"
    if picture is not None:
        plot_problem(problem, picture, case.comm)
        rows["picture"] = str(picture)
    return "\n".join(
        [f"{case.path.name} is valid.", *(f"  {key:<12}{text}" for key, text in rows.items())]
    )


def _mesh_rows(problem: Problem) -> dict[str, str]:
    domain, comm = problem.domain, problem.comm
    sizes, coordinates = diameters(domain.corners), domain.mesh.geometry.dim
    kind = (
        "tetrahedra"
        if domain.dimension == 3
        else "triangles" + " on a surface" * (coordinates == 3)
    )
    span = f"{smallest(comm, sizes):.3g} to {largest(comm, sizes):.3g}"
    rows = {
        "cells": f"{domain.cell_count} {kind}, of sizes {span}",
        "extent": " to ".join(point_text(corner[:coordinates]) for corner in domain.extent),
        "regions": domain.names.listing("region") or "none",
        "boundaries": domain.names.listing("boundary") or "none",
    }
    if domain.names.points:
        rows["points"] = ", ".join(domain.names.points)
    loading = problem._loading
    return rows | {
        "sources": f"{len(loading.points.names)} at points, {len(loading.spread)} spread"
    }
