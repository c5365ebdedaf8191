"""Where Shapely polygons and lines touch, and how those in degrees are brought onto a plane.

An edge is straight in degrees, as RFC 7946 defines it, so the projection bends it. Two shapes stay
in contact only if they have the same vertices wherever they touch. So the steps are these:

1. Rings that jump across the antimeridian get continuous longitudes.
2. Wide polygons are cut along meridians, so that no piece meets itself on the globe.
3. Each shape gets the vertices of the others that lie on its edges. This is called noding.
4. The edges are divided into short segments, whose ends are projected.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import shapely

from physarum_fem.base.arrays import FloatArray, first_close_points
from physarum_fem.errors import warn_about_input
from physarum_fem.inputs.geo import maps

# Edges are cut into segments of two cells, but not shorter than this many degrees. It is a
# round value, which limits the number of corners that are added.
MIN_SEGMENT_DEGREES = 0.1
# No segment spans more longitude than this. A circle round a pole then loses 0.13% of its area.
MAX_SEGMENT_LONGITUDE = 5.0
# Shapes in degrees are never joined across more than this fraction of a cell or of a typical edge.
# It is a round value, which keeps the narrow gaps in a small and detailed plan.
MAX_JOINED_GAP_FRACTION = 0.01


def polygons_in(geometry: Any) -> list[Any]:
    """The polygons in a geometry, which may be invalid, or a collection with lines and points."""
    parts = shapely.get_parts(shapely.make_valid(geometry))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    return list(parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)])


def unwrapped_rings(rings: Sequence[FloatArray]) -> list[FloatArray]:
    """Closed rings in degrees, with continuous longitudes. A warning says how long edges are read.

    A ring that goes round a pole then ends 360 degrees from its start.
    """
    results = [ring if _is_meant_as_written(ring) else unwrapped(ring) for ring in rings]
    ways = {
        "long way round the pole. To cross the antimeridian, write 181 for -179"
        if result is ring
        else "short way, across the antimeridian. For the long way, add a corner to it"
        for ring, result in zip(rings, results, strict=True)
        if _has_long_edge(ring)
    }
    for way in sorted(ways):
        warn_about_input(f"an edge spans over 180 degrees of longitude, and is taken the {way}.")
    return results


def unwrapped(line: FloatArray) -> FloatArray:
    """The points of a line in degrees, with longitudes such that each edge goes the short way."""
    longitudes = np.unwrap(line[:, 0], period=360)
    longitudes -= 360 * np.floor((longitudes.min() + 180) / 360)
    return np.column_stack([longitudes, line[:, 1:]])


def _has_long_edge(ring: FloatArray) -> bool:
    """Whether an edge spans between 180 and 360 degrees of longitude, and not along a pole."""
    is_long = np.abs(np.abs(np.diff(ring[:, 0])) - 270) < 90 - maps.DEGREE_TOLERANCE
    is_at_pole = maps.is_at_pole(ring)
    return bool((is_long & ~(is_at_pole[:-1] & is_at_pole[1:])).any())


def _is_meant_as_written(ring: FloatArray) -> bool:
    """Whether the edges of a ring are the straight lines between its coordinates.

    With a long edge, the ring must run anticlockwise, as RFC 7946 asks, and must fit on a plane.
    """
    if np.abs(np.diff(ring[:, 0])).max() <= 180 + maps.DEGREE_TOLERANCE:
        return True
    steps = np.sort(np.abs(np.diff(ring[:, 0])))
    # A ring of short steps round a pole has one jump, which is an ordinary step if read as one.
    if _has_long_edge(ring) and 360 - steps[-1] <= 2 * steps[-2] < 180:
        return False
    polygon = shapely.Polygon(ring)
    fits = np.abs(ring[:, 1]).min() >= 90 - maps.MAX_DEGREES_FROM_CENTRE
    return polygon.is_valid and (not _has_long_edge(ring) or (fits and polygon.exterior.is_ccw))


def enclosed(ring: FloatArray) -> Any:
    """The polygon inside an unwrapped ring. A ring round the globe encloses the nearer pole."""
    turn = np.round((ring[-1] - ring[0]) / 360) * 360
    if not turn.any():
        return shapely.Polygon(ring)
    pole = np.copysign(90, ring[:, 1].mean())
    # The meridian from the corner that is nearest to the pole crosses no edge.
    start = np.argmax(ring[:-1, 1] * pole)
    ring = np.vstack([ring[start:-1], ring[: start + 1] + turn])
    return shapely.Polygon([*ring, (ring[-1, 0], pole), (ring[0, 0], pole)])


def full_turns(points: FloatArray, targets: FloatArray) -> FloatArray:
    """The shifts by full turns that can bring points in degrees near to targets, as (shifts, 2)."""
    lowest = np.round((targets[:, 0].min() - points[:, 0].max()) / 360)
    highest = np.round((targets[:, 0].max() - points[:, 0].min()) / 360)
    return np.outer(np.arange(lowest, highest + 1), [360, 0])


def repeated_over(target: Any, polygon: Any) -> Any:
    """A valid polygon in degrees, at all the longitudes at which it can meet a target."""
    shifts = full_turns(shapely.get_coordinates(polygon), shapely.get_coordinates(target))
    return shapely.union_all([shapely.transform(polygon, shift.__add__) for shift in shifts])


def chart_of_area(shapes: Any, size: float) -> tuple[float, maps.Chart]:
    """The cell size in metres and the projection, for unwrapped polygons. A warning states both."""
    # Two corners do not show where a very long edge runs.
    corners = shapely.get_coordinates(shapely.segmentize(shapes, 90))
    west, south, east, north = shapely.bounds(shapely.get_parts(shapes)).T
    if (east - west).max() >= 360:
        start = 0 if west.min() == 0 else -180
        corners = maps.sample_box(np.array([[start, south.min()], [start + 360, north.max()]]))
    corners[corners[:, 0] > 360, 0] -= 360
    chart = maps.chart_around(corners)
    outline = shapely.get_coordinates(shapely.segmentize(shapes, MAX_SEGMENT_LONGITUDE))
    outline[:, 0] = maps.longitudes_near(outline[:, 0], corners[0, 0])
    size, size_warning = maps.size_in_metres(size, outline)
    warn_about_input(maps.projection_warning(chart, outline, is_area=True) + size_warning)
    return size, chart


def on_plane(shapes: Any, chart: maps.Chart, size: float, *, is_exact: bool = True) -> list[Any]:
    """Project valid polygons and lines that are unwrapped, for cells of a size in metres.

    A wide polygon becomes a collection of pieces, which the caller must unite. If the result
    `is_exact`, shapes that touch have the same vertices to the last bit. Otherwise they may differ
    by rounding, and the shapes must not be polar.
    """
    cell = size / maps.METRES_PER_DEGREE
    edges = np.hypot(*np.diff(shapely.get_coordinates(shapes), axis=0).T)
    tolerance = min(maps.DEGREE_TOLERANCE, MAX_JOINED_GAP_FRACTION * min(cell, np.median(edges)))
    if not is_exact:
        pieces = noded(shapes, tolerance, degrees=True)
        divided = shapely.segmentize(pieces, max(2 * cell, MIN_SEGMENT_DEGREES))
        return list(shapely.transform(divided, chart.to_plane))
    pieces = shapely.transform([_narrow_pieces(shape) for shape in shapes], maps.rounded)
    pieces = noded(pieces, tolerance, degrees=True)
    divided = [_with_lines(shape, lambda line: _divided(line, cell)) for shape in pieces]
    return list(shapely.transform(divided, lambda points: chart.to_plane(maps.canonical(points))))


def noded(shapes: Any, tolerance: float, *, degrees: bool) -> list[Any]:
    """The shapes, with their close vertices merged, and with each vertex on each edge near it."""

    def merged(points: FloatArray) -> FloatArray:
        if not degrees:
            return points[first_close_points(points, tolerance)]
        first = points[maps.first_at_same_place(points, tolerance)]
        first[:, 0] = maps.longitudes_near(first[:, 0], points[:, 0])
        # At a pole, the longitude gives the direction of the edge.
        return np.where(maps.is_at_pole(points)[:, None], points, first)

    def with_junctions(line: FloatArray) -> FloatArray:
        near = vertices[tree.query(shapely.LineString(line), "dwithin", tolerance)]
        lacking = shapely.multipoints(near[~np.isin(near @ [1, 1j], line @ [1, 1j])])
        return shapely.get_coordinates(shapely.snap(shapely.LineString(line), lacking, tolerance))

    shapes = shapely.transform(shapes, merged)
    vertices = np.unique(shapely.get_coordinates(shapes), axis=0)
    if degrees:
        vertices = np.vstack([vertices + shift for shift in full_turns(vertices, vertices)])
    tree = shapely.STRtree(shapely.points(vertices))
    return [_with_lines(shape, with_junctions) for shape in shapes]


def _narrow_pieces(shape: Any) -> Any:
    """A polygon cut into strips of at most 180 degrees of longitude. A line is unchanged."""
    west, _, east, _ = shape.bounds
    if shapely.get_dimensions(shape) < 2 or shape.is_empty or east - west <= 180:
        return shape
    cuts = np.linspace(west, east, 1 + math.ceil((east - west) / 180))
    strips = shapely.box(cuts[:-1], -180, cuts[1:], 180)
    return shapely.GeometryCollection(polygons_in(shapely.intersection(shape, strips)))


def _with_lines(shape: Any, change: Callable[[FloatArray], FloatArray]) -> Any:
    """A shape in which a function has replaced the points of each ring or line."""
    if shape.length == 0:
        return shape
    if hasattr(shape, "geoms"):
        return shapely.GeometryCollection([_with_lines(part, change) for part in shape.geoms])
    if shapely.get_dimensions(shape) < 2:
        return shapely.LineString(change(shapely.get_coordinates(shape)))
    shell, *holes = (change(shapely.get_coordinates(ring)) for ring in shapely.get_rings(shape))
    return shapely.Polygon(shell, holes)


def _divided(line: FloatArray, cell: float) -> FloatArray:
    """The points of a line in degrees, with its edges divided for cells of some degrees of arc."""
    east, north = np.abs(np.diff(line, axis=0)).T
    cosines = np.cos(np.radians(line[:, 1]))
    arcs = np.hypot(east * np.maximum(cosines[:-1], cosines[1:]), north)
    counts = np.minimum(arcs / (2 * cell), np.hypot(east, north) / MIN_SEGMENT_DEGREES)
    # The rounding gives the same count to an edge that is written a full turn further east.
    counts = np.ceil(np.maximum(counts, east / MAX_SEGMENT_LONGITUDE).round(6)).clip(1)
    numbers = np.cumsum([0, *counts])
    return np.column_stack([np.interp(np.arange(numbers[-1] + 1), numbers, x) for x in line.T])
