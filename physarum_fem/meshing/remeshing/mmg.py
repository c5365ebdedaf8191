"""The call of MMG, and the check of its mesh. Nothing here is collective.

MMG runs in a child process, so that its crash or its endless loop loses nothing. Its mesh is used
only if it has the same subdomains and patches as the old mesh, to the rounding error.
"""

from pathlib import Path

import numpy as np
import scipy

from physarum_fem.base import geometry
from physarum_fem.base.arrays import FloatArray, IntArray, in_space
from physarum_fem.errors import StackError
from physarum_fem.machine.isolation import OverrunError, call_isolated, has_server, preload
from physarum_fem.meshing.remeshing.geometric_model import (
    GeometricModel,
    flat_directions,
    geometric_model,
    rounding_distance,
    sides_of,
)
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh, row_numbers

MMG_LIBRARY = "mmgpy"
MMG_WORKER_FILE = str(Path(__file__).with_name("mmg_worker.py"))
# MMG may use this many seconds of processor time, and these further seconds for each old or new
# cell. They are round values, about twenty times what it needs.
BASE_MMG_SECONDS = 20.0
MMG_SECONDS_PER_CELL = 5e-3
# The measure of a subdomain or a patch may change by this fraction, and by the effect of rounding
# its points. It is a round value, far below any accuracy that can be asked for.
REMESHED_MEASURE_TOLERANCE = 1e-11
# A new point may lie this multiple of the rounding distance from the plane of its patch. It is a
# round value, which covers the error of that plane itself.
PATCH_DISTANCE_FACTOR = 10


class RemeshingError(Exception):
    """MMG gave no mesh, or a mesh of another domain. The argument is a clause that says which."""


def start_remesher() -> None:
    """Have a child process load MMG while this process goes on."""
    if not has_server(MMG_LIBRARY):
        preload(MMG_LIBRARY)


def call_mmg(
    mesh: WholeMesh,
    tensors: FloatArray,
    required: IntArray,
    frozen_labels: IntArray,
    expected_cells: float,
) -> WholeMesh:
    """A mesh of plane triangles or of tetrahedra whose edges have about unit length in a metric.

    Args:
        tensors: the metric at each point, with shape (points, d, d) or (points, 3, 3).
        required: the points that must stay where they are.
        frozen_labels: the labels of the edges that must stay undivided, in a mesh of triangles.
        expected_cells: about how many cells the metric asks for.

    Raises:
        RemeshingError: if MMG fails.
    """
    model = geometric_model(mesh)
    frozen = np.flatnonzero(np.isin(model.patch_labels[model.patches], frozen_labels))
    model = model._replace(
        corners=np.union1d(model.corners, np.append(required, model.facets[frozen]))
    )
    seconds = BASE_MMG_SECONDS + MMG_SECONDS_PER_CELL * (len(mesh.cells) + expected_cells)
    points, cell_entities, facet_entities = _run_worker(mesh, model, tensors, frozen, seconds)
    cells, subdomains = _numbered_from_zero(*cell_entities)
    facets, patches = _numbered_from_zero(*facet_entities)
    if patches.max() >= len(model.patch_labels) or not np.isfinite(points).all():
        raise RemeshingError("MMG made an invalid mesh")

    _snap(mesh, model, points, facets, patches)
    old_corners = mesh.points[model.facets]
    _require_same_measures("region", mesh.corners, model.subdomains, points[cells], subdomains)
    _require_same_measures("boundary", old_corners, model.patches, points[facets], patches)
    _require_same_planes(old_corners, model.patches, points[facets], patches)
    if np.isin(model.patch_labels[patches], frozen_labels).sum() != len(frozen):
        raise RemeshingError("MMG divided an edge that had to stay")

    subdomain_labels = np.unique(mesh.cell_labels)
    facet_labels = _facet_labels(cells, facets, model.patch_labels[patches])
    return WholeMesh(points, cells, subdomain_labels[subdomains], facet_labels)


def _run_worker(
    mesh: WholeMesh, model: GeometricModel, tensors: FloatArray, frozen: IntArray, seconds: float
) -> tuple[FloatArray, tuple[IntArray, IntArray], tuple[IntArray, IntArray]]:
    """The points, the cells and the facets from MMG. Its references count from one."""
    dimension = mesh.dimension
    # MMG has absolute thresholds, so it gets a mesh of about unit size.
    origin = mesh.points.min(axis=0)
    scale = 2.0 ** np.ceil(np.log2(np.ptp(mesh.points, axis=0).max()))
    last_arguments = [frozen] if dimension == 2 else [model.ridges, model.has_inner_patch]
    try:
        result = call_isolated(
            MMG_LIBRARY,
            MMG_WORKER_FILE,
            "remeshed_triangles" if dimension == 2 else "remeshed_tetrahedra",
            np.ascontiguousarray((mesh.points - origin)[:, :dimension] / scale),
            (_positively_oriented(mesh), model.subdomains + 1),
            (model.facets, model.patches + 1),
            model.corners,
            scale**2 * tensors[:, *np.triu_indices(dimension)],
            *last_arguments,
            limits=(seconds, np.inf),
        )
    except OverrunError as error:
        raise RemeshingError(f"MMG needed too much {error}") from None
    except StackError as error:
        raise RemeshingError(str(error).rstrip(".")) from None
    if result is None:
        raise RemeshingError("MMG failed")
    points, cells, facets = result
    return origin + scale * in_space(points), cells, facets


def _numbered_from_zero(simplices: IntArray, references: IntArray) -> tuple[IntArray, IntArray]:
    """The distinct simplices that have a reference, and that reference minus one.

    MMG lists some facets twice, and some that lie in no patch.
    """
    listed = np.flatnonzero(references > 0)
    _, distinct = np.unique(row_numbers(np.sort(simplices[listed], axis=1)), return_index=True)
    rows = listed[np.sort(distinct)]
    return simplices[rows].astype(np.int64), references[rows].astype(np.int64) - 1


def _positively_oriented(mesh: WholeMesh) -> IntArray:
    """The cells, with two vertices exchanged wherever the determinant would be negative."""
    corners = mesh.corners[:, :, : mesh.dimension]
    is_negative = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells = mesh.cells.copy()
    cells[is_negative, :2] = cells[is_negative, 1::-1]
    return cells


def _snap(
    mesh: WholeMesh, model: GeometricModel, points: FloatArray, facets: IntArray, patches: IntArray
) -> None:
    """Undo the rounding errors of MMG's scaling, in place.

    The corners get their old coordinates, and so does each coordinate that is constant on a patch.
    A condition such as x == 1 then holds on the new mesh wherever it did on the old mesh.
    """
    tolerance = PATCH_DISTANCE_FACTOR * rounding_distance(mesh.points)
    lowest = np.full((len(model.patch_labels), 3), np.inf)
    highest = np.full_like(lowest, -np.inf)
    np.minimum.at(lowest, model.patches, mesh.points[model.facets].min(axis=1))
    np.maximum.at(highest, model.patches, mesh.points[model.facets].max(axis=1))
    constants = np.where(lowest == highest, lowest, np.nan)[patches]
    for vertices in facets.T:
        facet, axis = np.nonzero(np.abs(points[vertices] - constants) <= tolerance)
        points[vertices[facet], axis] = constants[facet, axis]

    corners = mesh.points[model.corners]
    if len(corners):
        distances, nearest = scipy.spatial.KDTree(corners).query(
            points, distance_upper_bound=tolerance
        )
        is_corner = np.isfinite(distances)
        points[is_corner] = corners[nearest[is_corner]]


def _require_same_measures(
    kind: str, old_corners: FloatArray, old_parts: IntArray, corners: FloatArray, parts: IntArray
) -> None:
    """Require that each subdomain or each patch keeps its measure."""
    count = old_parts.max() + 1
    measures = geometry.volumes(corners)
    if not (parts.max() < count and (measures > 0).all()):
        raise RemeshingError("MMG made an invalid mesh")
    before = np.bincount(old_parts, geometry.volumes(old_corners), count)
    after = np.bincount(parts, measures, count)
    perimeters = geometry.diameters(old_corners) ** (corners.shape[1] - 2)
    rounding = rounding_distance(old_corners) * np.bincount(old_parts, perimeters, count)
    if not (np.abs(after - before) <= REMESHED_MEASURE_TOLERANCE * before + rounding).all():
        raise RemeshingError(f"MMG changed the size of a {kind}")


def _require_same_planes(
    old_corners: FloatArray, old_patches: IntArray, corners: FloatArray, patches: IntArray
) -> None:
    """Require that each new facet lies on the line or in the plane of its patch."""
    directions, origins = flat_directions(old_corners, old_patches)
    offsets = corners - origins[patches, None]
    if corners.shape[1] == 2:
        distances = np.linalg.norm(np.cross(offsets, directions[patches, None]), axis=2)
    else:
        distances = np.abs(np.einsum("nvx,nx->nv", offsets, directions[patches]))
    if not distances.max() <= PATCH_DISTANCE_FACTOR * rounding_distance(old_corners):
        raise RemeshingError(f"MMG moved a boundary by {distances.max():.2g}")


def _facet_labels(cells: IntArray, facets: IntArray, labels: IntArray) -> IntArray:
    """The labels of the given facets on the sides of the cells, with shape (cells, d + 1)."""
    sides = sides_of(cells)
    count = len(sides.vertices)
    numbers = row_numbers(np.vstack([sides.vertices, np.sort(facets, axis=1)]))
    is_kept = np.isin(numbers[:count], numbers[count:])
    if numbers.max() >= count or not (is_kept | (sides.counts == 2)).all():
        raise RemeshingError("MMG made a mesh that is not conforming")
    by_facet = np.zeros(count, dtype=np.int64)
    by_facet[numbers[count:]] = labels
    return by_facet[sides.numbers]
