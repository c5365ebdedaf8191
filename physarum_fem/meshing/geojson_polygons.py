"""The triangulation of the polygons in a GeoJSON file, on one rank.

1. Longitudes and latitudes are projected to a plane in metres.
2. Invalid polygons are repaired, and all corners are snapped to a fine grid.
3. The union of the polygons is meshed. The polygons that have the same name form a region.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, counted, warn_about_input
from physarum_fem.inputs.geo import maps
from physarum_fem.inputs.geo.geojson import read_features
from physarum_fem.inputs.geo.systems import mercator_warning
from physarum_fem.meshing.shapes import triangulate
from physarum_fem.meshing.simplices import RawSimplices

# The spacing of the grid for the corners is this fraction of the extent, rounded down to a power
# of ten. Snapping closes the slivers between neighbouring polygons. The fraction is a round value:
# a much smaller one would leave slivers, and a much larger one would move the outline.
SNAP_GRID_FRACTION = 1e-7
# Before the projection, edges are cut into segments of two cells, but not shorter than this many
# degrees. It is a round value, which limits the number of corners that are added.
MIN_SEGMENT_DEGREES = 0.1
# The properties of a feature that can give its name, in order of preference.
REGION_NAME_KEYS = ("name", "NAME", "Name", "id")


def mesh_polygons(
    path: Path, size: float, degrees: bool | None
) -> tuple[RawSimplices, maps.Chart | None]:
    """The mesh of the union of all polygons in a file, and its place on the Earth if that is known.

    The boundaries are "outer", "hole1", "hole2" and so on.
    """
    features = read_features(path).only(2)
    system = features.system(degrees)
    corners = features.places
    shapes = shapely.force_2d(features.shapes)
    invalid_count = int(np.sum(~shapely.is_valid(shapes)))

    chart = None if system is None else maps.Chart(system)
    if system == maps.DEGREES:
        shapes, size, chart = _project(shapes, corners, size)
    elif (warning := mercator_warning(system, corners)) is not None:
        warn_about_input(warning)

    union, regions = _union_and_regions(shapes, features.properties)
    raw = triangulate(union, size, regions, _boundaries(union))
    if invalid_count:
        polygons = counted(invalid_count, "polygon")
        raw.changes.append(f"repaired {polygons} whose outline crosses itself")
    return raw, chart


def _project(shapes: Any, corners: FloatArray, size: float) -> tuple[Any, float, maps.Chart]:
    """For shapes in degrees: the shapes in metres, the cell size in metres, and the projection."""
    chart = maps.chart_around(corners)
    size, size_warning = maps.size_in_metres(size, corners)
    warn_about_input(maps.projection_warning(chart, corners, is_area=True) + size_warning)
    # An edge is straight in degrees, so it is curved on the plane.
    segment_length = max(2 * size / maps.METRES_PER_DEGREE, MIN_SEGMENT_DEGREES)
    segmented = shapely.segmentize(shapes, segment_length)
    return shapely.transform(segmented, chart.to_plane), size, chart


def _union_and_regions(shapes: Any, properties: Any) -> tuple[Any, dict[str, Any]]:
    """The union of all shapes, and the union of the shapes of each name, repaired and snapped."""
    extent = np.ptp(shapely.get_coordinates(shapes), axis=0).max()
    grid_size = 1.0
    if extent != 0:
        grid_size = 10.0 ** np.floor(np.log10(SNAP_GRID_FRACTION * extent))

    polygons_by_name: dict[str | None, list[Any]] = defaultdict(list)
    for shape, feature in zip(shapes, properties, strict=True):
        names = (str(feature[key]) for key in REGION_NAME_KEYS if feature.get(key) is not None)
        repaired = shapely.MultiPolygon(_polygons_in(shapely.make_valid(shape)))
        snapped = shapely.set_precision(repaired, grid_size)
        polygons_by_name[next(names, None)] += _polygons_in(snapped)

    regions = {name: _union(polygons, grid_size) for name, polygons in polygons_by_name.items()}
    all_polygons = [polygon for polygons in polygons_by_name.values() for polygon in polygons]
    union = _union(all_polygons, grid_size)
    if union.is_empty:
        raise InputError("its polygons have no area.")
    return union, {name: region for name, region in regions.items() if name and not region.is_empty}


def _boundaries(union: Any) -> dict[str, Any]:
    """The lines of each named boundary of a multipolygon."""
    polygons = shapely.get_parts(union)
    boundaries = {"outer": shapely.multilinestrings([polygon.exterior for polygon in polygons])}
    holes = [ring for polygon in polygons for ring in polygon.interiors]
    for number, ring in enumerate(holes, 1):
        boundaries[f"hole{number}"] = ring
    return boundaries


def _polygons_in(geometry: Any) -> list[Any]:
    """The polygons in a Shapely geometry, which may be a collection with lines and points too."""
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return list(parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)])


def _union(polygons: list[Any], grid_size: float) -> Any:
    """The union on a grid, as a multipolygon."""
    union = shapely.union_all(polygons, grid_size=grid_size)
    # The result must not keep its grid, because later steps scale the shape.
    return shapely.MultiPolygon(_polygons_in(shapely.set_precision(union, 0)))
