"""The search of a whole mesh for its defects."""

from typing import Any, NamedTuple

import numpy as np

import dolfinx

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.parallel import anywhere, on_root, summed
from physarum_fem.meshing.conformity import collisions, sheets
from physarum_fem.meshing.conformity.boundary import (
    CellFacets,
    MeshPart,
    boundary_and_folds,
    gather_outer_facets,
)
from physarum_fem.meshing.conformity.contacts import (
    CLOSED_GAP_FRACTION,
    CONTACT_COSINE,
    FACET_MATCH_FRACTION,
    unmatched_facets,
)
from physarum_fem.meshing.conformity.overlaps import overlapping_cells

# A message names the place that comes first along this direction. Its components have irrational
# ratios, so that no two places in a regular mesh come equally early.
PLACE_ORDER_DIRECTION = np.sqrt([5.0, 3.0, 2.0])


class Defect(NamedTuple):
    """How many facets or cells have one kind of defect, and the centroid of one of them."""

    number: int
    place: list[float]


class Defects(NamedTuple):
    """The defects of a mesh. A kind that the mesh does not have is None."""

    unmatched: Defect | None = None
    overlapping: Defect | None = None


def find_defects(mesh: "dolfinx.mesh.Mesh[Any]") -> Defects:
    """Search a mesh of simplices. A mesh of intervals is not searched. Collective."""
    if mesh.topology.dim < 2:
        return Defects()
    comm = mesh.comm
    part = MeshPart.of(mesh)
    if not np.isfinite(part.rounding):
        # A problem refuses coordinates that are not finite.
        return Defects()
    coordinate_count = mesh.geometry.dim
    is_surface = coordinate_count > mesh.topology.dim
    facets = gather_outer_facets(part)

    def examine() -> tuple[FloatArray, IntArray, CellFacets | None]:
        assert facets is not None
        return _examine_boundary(facets, part.rounding, is_surface)

    corners, suspects, other_edges = on_root(comm, examine)
    overlaps = overlapping_cells(part, suspects)
    has_overlaps = anywhere(comm, overlaps)
    # The edges of sheets that overlap rest on each other too, but are no further defect.
    if other_edges is not None and not has_overlaps:
        corners = np.concatenate([corners, _edges_on_sheets(part, other_edges)])
    unmatched = _defect(corners.mean(axis=1)[:, :coordinate_count])
    if not has_overlaps:
        return Defects(unmatched)
    centroids = part.points[part.cells[overlaps]].mean(axis=1)[:, :coordinate_count]
    by_rank = [each for each in comm.allgather(_defect(centroids)) if each is not None]
    place = _first_place(np.array([each.place for each in by_rank]))
    return Defects(unmatched, Defect(sum(each.number for each in by_rank), place))


def _examine_boundary(
    facets: CellFacets, rounding: float, is_surface: bool
) -> tuple[FloatArray, IntArray, CellFacets | None]:
    """Compare the boundary facets with each other. Not collective.

    Returns:
        The corners of the unmatched facets, the cells that must be tested for overlaps, and on a
        surface its other boundary edges, if it has any.
    """
    boundary, folded = boundary_and_folds(facets)
    suspects = facets.cells if is_surface else folded
    if len(boundary.cells) == 0:
        return boundary.corners, np.unique(suspects), None
    margins = FACET_MATCH_FRACTION * boundary.thickness + rounding
    pairs, one_of_each_patch = collisions.close_facets(
        boundary.nodes, boundary.corners, boundary.normals, margins, CONTACT_COSINE
    )
    suspects = np.append(suspects, boundary.cells[np.append(pairs, one_of_each_patch)])
    unmatched = unmatched_facets(boundary, pairs, rounding)
    other_edges = None
    if is_surface and len(unmatched) < len(boundary.cells):
        other_edges = boundary.take(np.delete(np.arange(len(boundary.cells)), unmatched))
    return boundary.corners[unmatched], np.unique(suspects), other_edges


def _edges_on_sheets(part: MeshPart, edges: CellFacets) -> FloatArray:
    """The corners of the boundary edges that rest on cells which do not have them. Collective.

    An edge that only passes through a sheet touches it at one point. So two points are tested.
    """
    tolerances = CLOSED_GAP_FRACTION * edges.thickness + part.rounding
    match_distances = FACET_MATCH_FRACTION * edges.thickness + part.rounding
    is_touched = sheets.touched_samples(
        part.points, part.cells, edges.corners, tolerances, match_distances
    )
    is_resting = (summed(part.comm, is_touched.astype(float)) > 0).all(axis=1)
    return edges.corners[is_resting & (edges.thickness > part.rounding)]


def _defect(places: FloatArray) -> Defect | None:
    return Defect(len(places), _first_place(places)) if len(places) else None


def _first_place(places: FloatArray) -> list[float]:
    heights = (places - places[0]) @ PLACE_ORDER_DIRECTION[: places.shape[1]]
    return places[heights.argmin()].tolist()
