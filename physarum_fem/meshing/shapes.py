"""Triangle meshes of polygons, made by Gmsh on one rank.

1. The polygon is scaled to the unit square, and cut into faces along the edges of its regions.
2. If the mesh is large, a regular core fills the interior of the faces. See `meshing.core`.
3. Gmsh meshes the rest, with a physical group for each region and each boundary.
4. The points are scaled back.

A polygon in degrees is meshed and then projected. But near a pole that would give needles, and
across the antimeridian the polygon may meet itself. There it is projected first.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from mpi4py import MPI
from numpy.typing import ArrayLike

from physarum_fem.base import limits
from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.geometry import CELLS_PER_UNIT
from physarum_fem.errors import InputError, positive, warnings_from
from physarum_fem.inputs.converters import listed, mapped, points
from physarum_fem.inputs.geo import maps, topology
from physarum_fem.inputs.validation import validated
from physarum_fem.meshing.core import RegularCore, is_core_worthwhile
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.formats.gmsh_model import mesh_faces
from physarum_fem.meshing.projection import chart_for_size, projected
from physarum_fem.meshing.simplices import RawSimplices, build_domain, from_root

# The scaled coordinates are rounded to this number of decimals, so that the unit of length does not
# change the mesh. It is a round value, a few digits above the rounding error of the scaling.
SCALED_OUTLINE_DECIMALS = 12
# An edge belongs to a named boundary if its midpoint lies within this distance of the boundary, in
# scaled coordinates. It is a hundred times the step to which the coordinates are rounded.
BOUNDARY_MATCH_DISTANCE = 1e-10
# A mesh of more triangles than this gets a regular core. It is a round value. In a much smaller
# mesh the boundary strip holds most of the cells, so a core would save little time.
MIN_CELLS_FOR_CORE = 25_000


@validated(outline=points, holes=listed(points), regions=mapped(points))
def polygon_mesh(
    outline: ArrayLike,
    size: float,
    *,
    holes: Sequence[ArrayLike] = (),
    regions: Mapping[str, ArrayLike] | None = None,
    degrees: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh a polygon with triangles. Collective.

    Args:
        outline: the corners (x, y) in order around the polygon, with shape (corners, 2).
        size: the typical length of the edge of a cell, in the unit of the corners. With `degrees`,
            a size larger than the extent of the polygon in degrees is taken in metres.
        holes: polygons to cut out, each given like the outline. They may touch or cross it.
        regions: named polygons, whose edges the mesh follows.
        degrees: whether the corners are longitudes and latitudes, to be projected to metres.
        comm: the ranks over which the mesh is distributed.

    Returns:
        A domain with the given regions. Its boundaries are "outer" for the whole outline, "side1",
        "side2" and so on for the sides of the outline, and "hole1", "hole2" and so on.

    Raises:
        InputError: if a polygon crosses itself, if a hole or a region lies outside the outline, or
            if the cells would exceed their limit.

    Example:
        >>> import physarum_fem as pf
        >>> triangle = [(0, 0), (4, 0), (0, 3)]
        >>> hole = [(0.5, 0.5), (1.5, 0.5), (0.5, 1.5)]
        >>> domain = pf.polygon_mesh(triangle, size=0.5, holes=[hole])
        >>> sorted(domain.names.boundaries)
        ['hole1', 'outer', 'side1', 'side2', 'side3']
    """
    regions = regions or {}
    descriptions = ["the outline"]
    descriptions += [f"hole {number}" for number in range(1, len(holes) + 1)]
    descriptions += [f"region '{name}'" for name in regions]
    rings = list(map(_ring, descriptions, [outline, *holes, *regions.values()]))
    wraps = degrees and _wraps(rings[0])
    if wraps:
        maps.require_in_range(np.vstack(rings))
        with warnings_from(comm):
            rings = topology.unwrapped_rings(rings)
    outer, *inner = map(_polygon, descriptions, rings)
    if wraps:
        inner = [topology.repeated_over(outer, polygon) for polygon in inner]
    hole_polygons = inner[: len(holes)]
    region_polygons = dict(zip(regions, inner[len(holes) :], strict=True))
    for name, polygon in zip([*descriptions[1 : len(holes) + 1], *regions], inner, strict=True):
        if not shapely.intersection(outer, polygon).area > 0:
            raise InputError(f"{name} lies outside the polygon.")
    shape = shapely.difference(outer, shapely.union_all(hole_polygons)) if hole_polygons else outer
    if shape.is_empty:
        raise InputError("the holes cover the whole polygon.")

    boundaries = _named_boundaries(rings[0], hole_polygons)
    if wraps:
        return mesh_on_globe(comm, shape, size, region_polygons, boundaries)
    if not degrees:
        return _mesh(comm, shape, size, region_polygons, boundaries)
    size, chart = chart_for_size(comm, np.reshape(shape.bounds, (2, 2)), size)
    return projected(_mesh(comm, shape, size, region_polygons, boundaries), chart)


def mesh_on_globe(
    comm: MPI.Comm, shape: Any, size: float, regions: dict[str, Any], boundaries: dict[str, Any]
) -> Domain:
    """Project a shape in degrees, and then mesh it. The arguments are as for `triangulate`.

    The shape may meet itself on the globe. It has no boundary there, nor at a pole. Collective.
    """
    with warnings_from(comm):
        size, chart = topology.chart_of_area(shape, positive("size", size))
    frame = np.reshape(shape.bounds, (2, 2)).tolist()
    # What lies outside the shape may be too far away to be projected.
    areas = [topology.polygons_in(shape & region) for region in [shape, *regions.values()]]
    flat = topology.on_plane([*map(shapely.MultiPolygon, areas), *boundaries.values()], chart, size)
    shape, *areas = (shapely.union_all(topology.polygons_in(each)) for each in flat[: len(areas)])
    lines = [line & shape.boundary for line in flat[len(regions) + 1 :]]
    regions = dict(zip(regions, areas, strict=True))
    boundaries = dict(zip(boundaries, lines, strict=True))
    return replace(_mesh(comm, shape, size, regions, boundaries), frame=frame, chart=chart)


def _mesh(
    comm: MPI.Comm, shape: Any, size: float, regions: dict[str, Any], boundaries: dict[str, Any]
) -> Domain:
    """The domain that `triangulate` gives, with its regions in the given order. Collective."""
    raw = from_root(comm, lambda: triangulate(shape, size, regions, boundaries))
    domain = build_domain(comm, raw)
    labels = domain.names.regions
    ordered = {name: labels[name] for name in map(str, regions) if name in labels}
    return replace(domain, names=replace(domain.names, regions=ordered))


def triangulate(
    shape: Any,
    size: float,
    regions: Mapping[str, Any] | None = None,
    boundaries: Mapping[str, Any] | None = None,
    *,
    graded: bool = True,
) -> RawSimplices:
    """Mesh a Shapely polygon or multipolygon with triangles, on this rank alone.

    Args:
        shape: the area to mesh.
        size: the typical length of the edge of a cell.
        regions: named Shapely polygons, whose edges the mesh follows.
        boundaries: named Shapely lines. The edges of the faces that lie on a line get its name.
        graded: whether a short edge of the shape also makes the cells near it smaller.
    """
    estimated_cells = CELLS_PER_UNIT[2] * shape.area / positive("size", size) / size
    limits.CELLS.check("this size", estimated_cells)
    origin, upper_corner = np.reshape(shape.bounds, (2, 2))
    scale = float(np.max(upper_corner - origin))

    def scale_points(coordinates: FloatArray) -> FloatArray:
        return np.round((coordinates - origin) / scale, SCALED_OUTLINE_DECIMALS)

    def scale_all(named: Mapping[str, Any] | None) -> dict[str, Any]:
        return {name: shapely.transform(each, scale_points) for name, each in (named or {}).items()}

    shape = shapely.transform(shape, scale_points)
    regions = scale_all(regions)
    boundaries = scale_all(boundaries)
    size = round(size / scale, SCALED_OUTLINE_DECIMALS)

    faces = _faces(shape, regions)
    core = None
    if estimated_cells > MIN_CELLS_FOR_CORE and is_core_worthwhile(shape, size):
        core = RegularCore(faces, size)
        faces = core.strips
    corners, curves, loops = _boundary_representation(faces)
    groups = _region_groups(faces, regions) + _boundary_groups(corners, curves, boundaries)
    # Gmsh must not divide the edges of the core, or the two meshes would not be conforming.
    undivided_curves = []
    if core is not None:
        starts_on_core = core.has_vertices(corners[curves[:, 0] - 1])
        undivided_curves = (1 + np.flatnonzero(starts_on_core)).tolist()

    options = {"MeshSizeMax": size, "MeshSizeExtendFromBoundary": graded, "MeshSizeFromPoints": 0}
    raw = mesh_faces(corners, curves, loops, groups, undivided_curves, options)
    if core is not None:
        core.add_to(raw, regions)
    raw.points = origin + scale * raw.points[:, :2]
    # The numbers that Gmsh gave to the groups mean nothing to the user.
    raw.groups = [group._replace(number=None) for group in raw.groups]
    return raw


def _wraps(ring: FloatArray) -> bool:
    """Whether an outline in degrees crosses the antimeridian, is very wide, or is near a pole."""
    is_past_180 = np.abs(ring[:, 0]) > 180
    crosses = is_past_180.any() and not is_past_180.all()
    return bool(crosses or np.ptp(ring[:, 0]) > 180 or maps.is_polar(ring))


def _named_boundaries(outline: FloatArray, holes: list[Any]) -> dict[str, Any]:
    """The lines of the outline, of each of its sides, and of each hole."""
    boundaries = {"outer": shapely.LineString(outline)}
    for number, ends in enumerate(itertools.pairwise(outline), 1):
        boundaries[f"side{number}"] = shapely.LineString(ends)
    for number, hole in enumerate(holes, 1):
        boundaries[f"hole{number}"] = hole.boundary
    return boundaries


def _faces(shape: Any, regions: Mapping[str, Any]) -> Any:
    """The array of polygons into which the edges of the regions cut the shape."""
    if not regions:
        return shapely.get_parts(shape)
    lines = shapely.union_all([shape.boundary, *(region.boundary for region in regions.values())])
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    return faces[shapely.contains(shape, shapely.point_on_surface(faces))]


def _region_groups(faces: Any, regions: Mapping[str, Any]) -> list[tuple[int, list[int], str]]:
    """Gmsh's physical group of each region: the dimension, the tags of the faces, and the name."""
    inner_points = shapely.point_on_surface(faces)
    groups = []
    for name, region in regions.items():
        tags = 1 + np.flatnonzero(shapely.contains(region, inner_points))
        groups.append((2, tags.tolist(), str(name)))
    return groups


def _boundary_groups(
    corners: FloatArray, curves: IntArray, boundaries: Mapping[str, Any]
) -> list[tuple[int, list[int], str]]:
    """Gmsh's physical group of each boundary: the dimension, the curves' tags, and the name."""
    if not boundaries:
        return []
    midpoints = shapely.STRtree(shapely.points(corners[curves - 1].mean(axis=1)))
    groups = []
    for name, line in boundaries.items():
        tags = 1 + midpoints.query(line, predicate="dwithin", distance=BOUNDARY_MATCH_DISTANCE)
        groups.append((1, tags.tolist(), name))
    return groups


def _boundary_representation(
    faces: Sequence[Any],
) -> tuple[FloatArray, IntArray, list[list[list[int]]]]:
    """The faces in Gmsh's form, in which neighbours share their points and straight curves.

    Returns:
        The points, with shape (points, 2); the tags of the two ends of each curve; and for each
        face, its loops as lists of the tags of curves. Tags count from one. A negative tag means
        that the loop runs against the direction of the curve.
    """
    point_tags: dict[Any, int] = {}
    curve_tags: dict[tuple[int, int], int] = {}

    def signed_curve_tag(start: Any, end: Any) -> int:
        start_tag = point_tags.setdefault(start, len(point_tags) + 1)
        end_tag = point_tags.setdefault(end, len(point_tags) + 1)
        if (end_tag, start_tag) in curve_tags:
            return -curve_tags[end_tag, start_tag]
        return curve_tags.setdefault((start_tag, end_tag), len(curve_tags) + 1)

    def loop(ring: Any) -> list[int]:
        edges = itertools.pairwise(ring.coords)
        return [signed_curve_tag(start, end) for start, end in edges if start != end]

    loops = [[loop(ring) for ring in (face.exterior, *face.interiors)] for face in faces]
    return np.array(list(point_tags)), np.array(list(curve_tags)), loops


def _ring(name: str, corners: ArrayLike) -> FloatArray:
    """The corners of a polygon, with the first one last too. `name` describes it in an error."""
    ring = np.asarray(corners)
    if ring.shape[1:] != (2,) or len(np.unique(ring, axis=0)) < 3:
        raise InputError(f"{name} needs at least three distinct corners, each [x, y].")
    return shapely.get_coordinates(shapely.LinearRing(ring))


def _polygon(name: str, ring: FloatArray) -> Any:
    """The valid Shapely polygon inside a ring. `name` describes it in an error."""
    polygon = topology.enclosed(ring)
    if not polygon.is_valid:
        raise InputError(
            f"{name} crosses itself or has no area ({shapely.is_valid_reason(polygon)}). "
            "List its corners in order around it."
        )
    return polygon
