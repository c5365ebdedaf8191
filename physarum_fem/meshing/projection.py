"""The map projection of meshes whose nodes are in degrees to a plane in metres.

All functions are collective.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import positive, warn_about_input, warnings_from
from physarum_fem.inputs.geo import maps
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.gluing import glued


def chart_for_size(comm: MPI.Comm, corners: FloatArray, size: float) -> tuple[float, maps.Chart]:
    """The cell size in degrees and the projection, for a shape in degrees.

    Args:
        comm: the ranks that make the mesh.
        corners: the lower and the upper corner of the bounding box, with shape (2, 2).
        size: the cell size as the user gave it, in metres or in degrees.
    """
    metres, size_warning = maps.size_in_metres(positive("size", size), corners)
    with warnings_from(comm):
        return metres / maps.METRES_PER_DEGREE, maps.chart_of_box(corners, size_warning)


def projected(domain: Domain, chart: maps.Chart | None = None) -> Domain:
    """Project the nodes of a domain in degrees, and return the domain to use in its place.

    A mesh that meets itself on the globe is joined. By default the projection suits the domain.
    """
    extent = domain.extent
    is_wide = extent[1, 0] - extent[0, 0] > 180
    with warnings_from(domain.comm):
        if chart is None and is_wide:
            # The mesh may be a small one on both sides of the antimeridian.
            places = np.concatenate(domain.comm.allgather(domain.mesh.geometry.x))
            chart = maps.chart_around(places)
            warn_about_input(maps.projection_warning(chart, places, is_area=True))
        chart = chart or maps.chart_of_box(extent)
        if is_wide or maps.is_polar(extent):
            domain = glued(domain)
    nodes = domain.mesh.geometry.x
    nodes[:] = chart.to_plane(nodes)
    return replace(domain, frame=domain.frame or extent[:, :2].tolist(), chart=chart)
