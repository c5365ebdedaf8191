"""A problem on a new mesh that fits a metric. The problem must have only one rank.

The new mesh has a vertex at each Dirac source. It keeps every facet across which a datum jumps, if
that datum is constant on each cell, and every point at which a fixed pressure ends.
"""

import math
from dataclasses import replace

import numpy as np

from physarum_fem.base import geometry
from physarum_fem.base.arrays import IntArray
from physarum_fem.continuum.problem import Problem
from physarum_fem.continuum.sources import DensitySource
from physarum_fem.continuum.transfer import problem_on_same_shape
from physarum_fem.errors import InputError
from physarum_fem.meshing.remeshing.insertion import PointsInCells
from physarum_fem.meshing.remeshing.metric import Metric
from physarum_fem.meshing.remeshing.mmg import RemeshingError
from physarum_fem.meshing.remeshing.remesh import Constraints, remeshed
from physarum_fem.meshing.remeshing.whole_mesh import (
    WholeMesh,
    domain_of,
    row_numbers,
    whole_mesh_of,
)
from physarum_fem.state import discretisation_of


def remeshed_problem(problem: Problem, metric: Metric, max_cells: int) -> Problem:
    """The same problem on a new mesh.

    Raises:
        RemeshingError: MMG failed, or its mesh has too many cells or does not suit the problem.
    """
    space = discretisation_of(problem).space
    if space.periods is not None:
        image_numbers, _ = space.points
        metric = metric.shared(image_numbers)
    mesh = remeshed(whole_mesh_of(problem.domain), metric, _constraints(problem))
    if len(mesh.cells) > max_cells:
        raise RemeshingError(f"the new mesh has more than max_cells = {max_cells} cells")
    refinements = max(problem.domain.refinements + 1, _halvings(mesh))
    domain = domain_of(problem.comm, mesh, replace(problem.domain, refinements=refinements))
    try:
        return problem_on_same_shape(problem, domain)
    except InputError as error:
        raise RemeshingError(f"on the new mesh, {str(error).rstrip('.')}") from None


def _constraints(problem: Problem) -> Constraints:
    discretisation = discretisation_of(problem)
    space = discretisation.space
    is_dirichlet = space.at_cells(discretisation.system.dirichlet).T
    is_periodic = np.zeros_like(is_dirichlet)
    if space.periods is not None:
        is_periodic = space.periods.is_on_periodic_face.T
    points = discretisation.source_term.points
    location = points.location
    rows = ~np.isin(location.points, points.on_facets(is_periodic.T))
    diracs = PointsInCells(location.points[rows], location.cells[rows], location.coordinates[rows])
    return Constraints(diracs, _cell_classes(problem), is_dirichlet, is_periodic)


def _cell_classes(problem: Problem) -> IntArray:
    """A number for each cell, which differs across each jump of the data that the mesh follows."""
    discretisation = discretisation_of(problem)
    data = [discretisation.delta]
    for term in discretisation.source_term.distributed:
        if isinstance(term.source, DensitySource):
            data.append(term.profile(0.0))
    if (anisotropy := discretisation.space.anisotropy) is not None:
        data += anisotropy.cell_means
    columns = [values.means for values in data if values.exact]
    return row_numbers(np.column_stack([np.zeros(problem.domain.cell_count), *columns]))


def _halvings(mesh: WholeMesh) -> int:
    """How often the whole domain must be halved to give the smallest cell.

    A source may lie outside a mesh by a part of a cell that doubles with each refinement. With this
    number of refinements, a source that the first mesh accepted is accepted when a run resumes.
    """
    extent = np.linalg.norm(np.ptp(mesh.points, axis=0))
    return math.ceil(math.log2(extent / geometry.diameters(mesh.corners).min()))
