"""A new mesh of the same domain that fits a metric. Nothing here is collective.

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
    geometric_model,
    is_surface,
    rounding_distance,
    sides_of,
)
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh, row_numbers
from physarum_fem.meshing.remeshing.metric import Metric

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


def remeshed(
    mesh: WholeMesh,
    metric: Metric,
    required_points: IntArray,
) -> WholeMesh:
    """A mesh whose edges have about unit length in a metric.

    Args:
        required_points: the points that must stay where they are.

    Raises:
        RemeshingError: if MMG fails.
    """
    model = geometric_model(mesh)
    model = model._replace(corners=np.union1d(model.corners, required_points))
    points, (cells, subdomains), (facets, patches) = _call_mmg(
        mesh, model, metric
    )
    cells = cells.astype(np.int64)
    subdomains = subdomains.astype(np.int64) - 1
    # MMG lists some facets twice, and some that lie in no patch.
    listed = np.flatnonzero(patches > 0)
    _, distinct = np.unique(row_numbers(np.sort(facets[listed], axis=1)), return_index=True)
    facets = facets[listed[distinct]].astype(np.int64)
    patches = patches[listed[distinct]].astype(np.int64) - 1

    _snap(mesh, model, points, facets, patches)
    _require_same_parts(
        "subdomain", mesh.points, mesh.cells, model.subdomains, points, cells, subdomains
    )
    _require_same_parts("boundary", mesh.points, model.facets, model.patches, points, facets, patches)

    subdomain_labels = np.zeros(model.subdomains.max() + 1, dtype=np.int64)
    subdomain_labels[model.subdomains] = mesh.cell_labels
    facet_labels = _facet_labels(cells, facets, model.patch_labels[patches])
    return WholeMesh(points, cells, subdomain_labels[subdomains], facet_labels)


def _call_mmg(
    mesh: WholeMesh,
    model: GeometricModel,
    metric: Metric,
) -> tuple[FloatArray, tuple[IntArray, IntArray], tuple[IntArray, IntArray]]:
    """The points, cells and facets from MMG. Its references count from one."""
    axes = 3 if is_surface(mesh) else mesh.dimension
    # MMG has absolute thresholds, so it gets a mesh of about unit size.
    origin = mesh.points.min(axis=0)
    scale = 2.0 ** np.ceil(np.log2(np.ptp(mesh.points, axis=0).max()))
    cells = mesh.cells if is_surface(mesh) else _positively_oriented(mesh)
    options = {"hgrad": -1, "hmin": 1e-10, "hmax": 2.0, "hausd": 1.0, "verbose": -1}
    options |= {"nosizreq": 1, "hgradreq": -1, "ar": 1e-3}
    if not is_surface(mesh):
        options["opnbdy"] = 1
    seconds = BASE_MMG_SECONDS + MMG_SECONDS_PER_CELL * (len(cells) + metric.expected_cells(mesh))
    try:
        result = call_isolated(
            MMG_LIBRARY,
            MMG_WORKER_FILE,
            "remeshed",
            np.ascontiguousarray((mesh.points - origin)[:, :axes] / scale),
            (cells, model.subdomains + 1),
            (model.facets, model.patches + 1),
            (model.ridges, np.ones(len(model.ridges), dtype=np.int64)),
            model.corners,
            np.empty(0, dtype=np.int64),
            scale**2 * metric.tensors()[:, *np.triu_indices(axes)],
            options,
            limits=(seconds, np.inf),
        )
    except OverrunError as error:
        raise RemeshingError(f"MMG needed too much {error}") from None
    except StackError as error:
        raise RemeshingError(str(error).rstrip(".")) from None
    if result is None:
        raise RemeshingError("MMG failed")
    points, new_cells, new_facets = result
    return origin + scale * in_space(points), new_cells, new_facets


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


def _require_same_parts(
    kind: str,
    old_points: FloatArray,
    old_simplices: IntArray,
    old_parts: IntArray,
    points: FloatArray,
    simplices: IntArray,
    parts: IntArray,
) -> None:
    """Require that each subdomain or patch keeps its measure, and its line or plane."""
    count = old_parts.max(initial=-1) + 1
    measures = geometry.volumes(points[simplices])
    if not (np.isin(parts, np.arange(count)).all() and (measures > 0).all()):
        raise RemeshingError("MMG made an invalid cell")
    old_corners = old_points[old_simplices]
    old_measures = geometry.volumes(old_corners)
    dimension = simplices.shape[1] - 1
    rounding = PATCH_DISTANCE_FACTOR * rounding_distance(old_points)
    before = np.bincount(old_parts, old_measures, count)
    after = np.bincount(parts, measures, count)
    perimeters = np.bincount(old_parts, geometry.diameters(old_corners) ** (dimension - 1), count)
    allowed = REMESHED_MEASURE_TOLERANCE * before + rounding * perimeters
    if not (np.abs(after - before) <= allowed).all():
        raise RemeshingError(f"MMG changed the size of a {kind}")
    if dimension < 3 and count:
        distances = _distances_from_parts(old_corners, old_parts, points[simplices], parts)
        if not distances.max() <= rounding:
            raise RemeshingError(f"MMG moved a {kind} by {distances.max():.2g}")


def _distances_from_parts(
    old_corners: FloatArray, old_parts: IntArray, corners: FloatArray, parts: IntArray
) -> FloatArray:
    """The distance of each new corner from the line or the plane of its old, flat part."""
    count = old_parts.max() + 1
    edges = old_corners[:, 1:] - old_corners[:, :1]
    is_line = edges.shape[1] == 1
    vectors = edges[:, 0] if is_line else np.cross(edges[:, 0], edges[:, 1])
    # The tangents or the normals are summed with one sign, so that their rounding errors cancel.
    example = np.zeros(count, dtype=np.int64)
    example[old_parts] = np.arange(len(old_parts))
    signs = np.sign(np.einsum("nx,nx->n", vectors, vectors[example[old_parts]]))
    directions = np.zeros((count, 3))
    np.add.at(directions, old_parts, signs[:, None] * vectors)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = corners - old_corners[example[parts], :1]
    if is_line:
        return np.linalg.norm(np.cross(offsets, directions[parts, None]), axis=2)
    return np.abs(np.einsum("nvx,nx->nv", offsets, directions[parts]))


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
