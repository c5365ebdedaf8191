"""The call of MMG. This file runs in a child process, and imports nothing from the package.

Each entity of a mesh has an integer *reference*, which its successors in the new mesh inherit.
"""

from typing import Any

import mmgpy
import numpy as np

# The vertices of some cells or facets, and the reference of each.
type Entities = tuple[np.ndarray, np.ndarray]

# MMG gets a mesh of about unit size, and a metric that is complete. These options keep it from
# limiting the sizes, from grading them, and from refining for the sake of a curved boundary.
MMG_OPTIONS: dict[str, Any] = {
    "hmin": 1e-14,
    "hmax": 2.0,
    "hgrad": -1,
    "hgradreq": -1,
    "nosizreq": 1,
    "hausd": 1.0,
}
# With these it takes a bend of 0.001 degrees for a corner, and prints nothing.
MMG_OPTIONS |= {"ar": 1e-3, "verbose": -1}


def remeshed_triangles(
    points: np.ndarray,
    cells: Entities,
    facets: Entities,
    required: np.ndarray,
    metric: np.ndarray,
    frozen: np.ndarray,
) -> tuple[np.ndarray, Entities, Entities]:
    """The points, the cells and the kept facets of a plane mesh that fits a metric.

    Args:
        facets: the facets that lie on a boundary or an interface.
        required: the points that must stay.
        metric: the upper triangle of the tensor at each point, row by row.
        frozen: the indices of the facets that must stay undivided.
    """
    mesh = mmgpy.MmgMesh2D()
    mesh.set_mesh_size(vertices=len(points), triangles=len(cells[0]), edges=len(facets[0]))
    mesh.set_vertices(points)
    mesh.set_triangles(_indices(cells[0]), cells[1])
    mesh.set_edges(_indices(facets[0]), facets[1])
    mesh.set_required_edges(_indices(frozen))
    _remesh(mesh, facets, required, metric)
    return mesh.get_vertices(), mesh.get_triangles_with_refs(), mesh.get_edges_with_refs()


def remeshed_tetrahedra(
    points: np.ndarray,
    cells: Entities,
    facets: Entities,
    required: np.ndarray,
    metric: np.ndarray,
    ridges: np.ndarray,
    has_inner_facets: bool,
) -> tuple[np.ndarray, Entities, Entities]:
    """The same for tetrahedra.

    Args:
        ridges: the edges at which the kept facets bend.
        has_inner_facets: whether some of the facets lie between cells with one reference. MMG keeps
            these only in a mode in which it may lose the references of other interior facets.
    """
    mesh = mmgpy.MmgMesh3D()
    mesh.set_mesh_size(
        vertices=len(points), tetrahedra=len(cells[0]), triangles=len(facets[0]), edges=len(ridges)
    )
    mesh.set_vertices(points)
    mesh.set_tetrahedra(_indices(cells[0]), cells[1])
    mesh.set_triangles(_indices(facets[0]), facets[1])
    mesh.set_edges(_indices(ridges), np.ones(len(ridges), dtype=np.int64))
    mesh.set_ridge_edges(_indices(np.arange(len(ridges))))
    _remesh(mesh, facets, required, metric, opnbdy=int(has_inner_facets))
    return mesh.get_vertices(), mesh.get_tetrahedra_with_refs(), mesh.get_triangles_with_refs()


def _remesh(
    mesh: mmgpy.MmgMesh2D | mmgpy.MmgMesh3D,
    facets: Entities,
    required: np.ndarray,
    metric: np.ndarray,
    **options: Any,
) -> None:
    mesh.set_corners(_indices(required[np.isin(required, facets[0])]))
    mesh.set_required_vertices(_indices(required))
    mesh.set_field("tensor", np.ascontiguousarray(metric))
    mesh.remesh(**(MMG_OPTIONS | options))


def _indices(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.int32)
