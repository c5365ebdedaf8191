"""The call of MMG. This file runs in a child process, and imports nothing from the package.

MMG has one program for triangles in the plane, one for surfaces and one for tetrahedra. Each
entity has an integer *reference*, which its successors in the new mesh inherit.
"""

from typing import Any

import mmgpy
import numpy as np

type Entities = tuple[np.ndarray, np.ndarray]


def remeshed(
    points: np.ndarray,
    cells: Entities,
    facets: Entities,
    ridges: Entities,
    corners: np.ndarray,
    frozen_facets: np.ndarray,
    metric: np.ndarray,
    options: dict[str, float],
) -> tuple[np.ndarray, Entities, Entities]:
    """The points, the cells and the constrained facets of a mesh that fits a metric.

    Args:
        cells, facets, ridges: the vertices and the reference of each entity. Only a mesh of
            tetrahedra has ridges.
        corners: the points that must stay.
        frozen_facets: the indices of the facets that must stay undivided.
        metric: the upper triangle of the tensor at each point, row by row.
    """
    is_solid = cells[0].shape[1] == 4
    if is_solid:
        mesh = _solid_mesh(points, cells, facets, ridges, frozen_facets)
    else:
        mesh = _triangle_mesh(points, cells, facets, frozen_facets)
    on_facets = corners[np.isin(corners, facets[0])]
    mesh.set_corners(_indices(on_facets))
    mesh.set_required_vertices(_indices(corners))
    mesh.set_field("tensor", np.ascontiguousarray(metric))
    mesh.remesh(**options)
    if is_solid:
        return mesh.get_vertices(), mesh.get_tetrahedra_with_refs(), mesh.get_triangles_with_refs()
    return mesh.get_vertices(), mesh.get_triangles_with_refs(), mesh.get_edges_with_refs()


def _solid_mesh(
    points: np.ndarray, cells: Entities, facets: Entities, ridges: Entities, frozen: np.ndarray
) -> Any:
    mesh = mmgpy.MmgMesh3D()
    mesh.set_mesh_size(
        vertices=len(points),
        tetrahedra=len(cells[0]),
        triangles=len(facets[0]),
        edges=len(ridges[0]),
    )
    mesh.set_vertices(points)
    mesh.set_tetrahedra(_indices(cells[0]), cells[1])
    mesh.set_triangles(_indices(facets[0]), facets[1])
    mesh.set_required_triangles(_indices(frozen))
    mesh.set_edges(_indices(ridges[0]), ridges[1])
    mesh.set_ridge_edges(_indices(np.arange(len(ridges[0]))))
    return mesh


def _triangle_mesh(points: np.ndarray, cells: Entities, facets: Entities, frozen: np.ndarray) -> Any:
    is_surface = points.shape[1] == 3
    mesh = mmgpy.MmgMeshS() if is_surface else mmgpy.MmgMesh2D()
    mesh.set_mesh_size(vertices=len(points), triangles=len(cells[0]), edges=len(facets[0]))
    mesh.set_vertices(points)
    mesh.set_triangles(_indices(cells[0]), cells[1])
    mesh.set_edges(_indices(facets[0]), facets[1])
    mesh.set_required_edges(_indices(frozen))
    if is_surface:
        mesh.set_ridge_edges(_indices(np.arange(len(facets[0]))))
    return mesh


def _indices(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.int32)
