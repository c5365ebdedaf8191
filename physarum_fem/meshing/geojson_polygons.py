"""The triangulation of the polygons in a GeoJSON file, on one rank.

1. Invalid polygons are repaired, and polygons that touch get the same vertices there.
2. Degrees are projected to a plane in metres, and all corners are snapped to a fine grid.
3. The union of the polygons is meshed. The polygons that have the same name form a region.
"""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from physarum_fem.errors import InputError, counted
from physarum_fem.inputs.geo import maps, topology
from physarum_fem.inputs.geo.geojson import read_features
from physarum_fem.inputs.geo.systems import is_in_degrees, stated_chart, warn_about_distortion
from physarum_fem.meshing.shapes import triangulate
from physarum_fem.meshing.simplices import RawSimplices

# The spacing of the grid for the corners is this fraction of the extent, rounded down to a power
# of ten. Snapping closes the slivers between neighbouring polygons. The fraction is a round value:
# a much smaller one would leave slivers, and a much larger one would move the outline.
SNAP_GRID_FRACTION = 1e-7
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
    chart = stated_chart(system)
    warn_about_distortion(system, corners)
    if is_in_degrees(system):
        maps.require_in_range(corners)
        shapes = _unwrapped(shapes)
    invalid_count = int(np.sum(~shapely.is_valid(shapes)))
    shapes = np.array([shapely.MultiPolygon(topology.polygons_in(shape)) for shape in shapes])
    if shapely.is_empty(shapes).all():
        raise InputError("its polygons have no area.")

    if chart is not None and chart.system == maps.DEGREES:
        size, projection = topology.chart_of_area(shapes, size)
        chart = replace(chart, centre=projection.centre)
        # The grid of the next step removes rounding errors.
        is_polar = maps.is_polar(shapely.total_bounds(shapes).reshape(2, 2))
        shapes = topology.on_plane(shapes, chart, size, is_exact=is_polar)
    else:
        tolerance = SNAP_GRID_FRACTION * np.ptp(corners, axis=0).max()
        shapes = topology.noded(shapes, tolerance, degrees=False)

    union, regions = _union_and_regions(shapes, features.properties)
    raw = triangulate(union, size, regions, _boundaries(union))
    if invalid_count:
        polygons = counted(invalid_count, "polygon")
        raw.changes.append(f"repaired {polygons} whose outline crosses itself")
    return raw, chart


def _unwrapped(polygons: Any) -> Any:
    """Polygons in degrees, with continuous longitudes."""
    west, _, east, _ = shapely.bounds(polygons).T
    wide = np.flatnonzero(east - west > 180)
    rings, owners = shapely.get_rings(polygons[wide], return_index=True)
    rings = topology.unwrapped_rings([shapely.get_coordinates(ring) for ring in rings])
    areas = np.array([topology.enclosed(ring) for ring in rings])
    polygons = polygons.copy()
    for number, row in enumerate(wide):
        shell, *holes = areas[owners == number]
        for hole in topology.polygons_in(holes):
            shell = shapely.make_valid(shell).difference(topology.repeated_over(shell, hole))
        polygons[row] = shell
    return polygons


def _union_and_regions(shapes: Any, properties: Any) -> tuple[Any, dict[str, Any]]:
    """The union of all shapes, and the union of the shapes of each name, repaired and snapped."""
    extent = np.ptp(shapely.get_coordinates(shapes), axis=0).max()
    grid_size = 1.0
    if extent != 0:
        grid_size = 10.0 ** np.floor(np.log10(SNAP_GRID_FRACTION * extent))

    polygons_by_name: dict[str | None, list[Any]] = defaultdict(list)
    for shape, feature in zip(shapes, properties, strict=True):
        names = (str(feature[key]) for key in REGION_NAME_KEYS if feature.get(key) is not None)
        snapped = shapely.set_precision(topology.polygons_in(shape), grid_size)
        polygons_by_name[next(names, None)] += topology.polygons_in(snapped)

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


def _union(polygons: list[Any], grid_size: float) -> Any:
    """The union on a grid, as a multipolygon."""
    union = shapely.union_all(polygons, grid_size=grid_size)
    # The result must not keep its grid, because later steps scale the shape.
    return shapely.MultiPolygon(topology.polygons_in(shapely.set_precision(union, 0)))
