"""Coordinate systems, and the local plane onto which longitudes and latitudes are projected.

A coordinate system is DEGREES, the name of a projected system such as "EPSG:32632", or None if a
file states none. Points in degrees are rows of longitude and latitude, in that order.

The projection has two steps. The ellipsoid is mapped onto Gauss's conformal sphere, and the sphere
is mapped onto the plane by the azimuthal equidistant projection about the centre of the chart.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, first_close_points
from physarum_fem.errors import InputError, point_text, warn_about_input
from physarum_fem.inputs.converters import array
from physarum_fem.inputs.geo.ellipsoid import MEAN_RADIUS, ConformalSphere, unit_vector
from physarum_fem.inputs.validation import validated

DEGREES = "degrees"
METRES_PER_DEGREE = math.radians(MEAN_RADIUS)

# An area may reach this many degrees from its centre. There the plane stretches lengths by a fifth.
MAX_DEGREES_FROM_CENTRE = 60.0
# The warning about the projection mentions a stretch above this percentage. It is a round value.
# A smaller stretch is no larger than the difference between the ellipsoids in use.
MIN_REPORTED_STRETCH_PERCENT = 0.01
# The largest latitude of a chart's centre. It is a round value below 90 degrees, where the
# isometric latitude is infinite.
MAX_CENTRE_LATITUDE = 89.0
# Places this many degrees apart count as one, and a coordinate may pass its bound by as much. It is
# the precision that RFC 7946 suggests for coordinates, about 10 cm.
DEGREE_TOLERANCE = 1e-6
# Rounding to this many degrees, about 0.1 mm, removes the errors of arithmetic. It is a power of
# two, so that a full turn can be added to its multiples exactly.
CANONICAL_DEGREE_STEP = 2.0**-30
# Points about the origin are a drawing if they span no more than this round value. With a much
# larger value, maps of the world would be taken for drawings.
MAX_DRAWING_SPAN = 10
# The number of points along each side of a box by which its projection is examined. It is a small
# odd number, so that the middle of each side is among the points.
BOX_SAMPLES_PER_SIDE = 9


@dataclass(frozen=True)
class Chart:
    """Where a mesh or a graph lies on the Earth. It is the `chart` of a domain or a graph.

    Degrees are projected onto a plane in metres by the azimuthal equidistant projection. That
    projection keeps distances from the centre, and stretches lengths by 0.1% at 500 km from it.

    Attributes:
        system: "degrees", or the name of the projected coordinate system that the file states.
        centre: the longitude and latitude of the origin in degrees, if degrees were projected to
            metres. Otherwise None.
        definition: the code or the WKT of the system that the file states, for PROJ. For degrees it
            gives the datum. It is None if that is not known.

    Example:
        >>> import physarum_fem as pf
        >>> chart = pf.box_mesh((9, -1), (11, 1), 100_000, degrees=True).chart
        >>> chart.centre
        (10.0, 0.0)

        One degree along the equator is 111,319 m.

        >>> metres = chart.to_plane((11, 0))
        >>> round(metres[0])
        111319
        >>> round(float(chart.to_degrees(metres)[0]), 6)
        11.0
    """

    system: str
    centre: tuple[float, float] | None = None
    definition: str | None = field(default=None, compare=False, repr=False)

    @validated(degrees=array)
    def to_plane(self, degrees: ArrayLike) -> FloatArray:
        """Project longitudes and latitudes onto the plane.

        Args:
            degrees: a point or rows of points, with the longitude first. The last axis has 2 or 3
                entries.

        Returns:
            The metres east and north of the centre, in a new array of the same shape. A third
            coordinate is unchanged. If the chart has no centre, all coordinates are unchanged.

        Raises:
            InputError: if the last axis does not have 2 or 3 entries.
        """
        result = _copy_of_points("degrees", degrees)
        if self.centre is None:
            return result
        centre_longitude, centre_latitude = self.centre
        sphere = ConformalSphere(centre_latitude)
        degrees_east = (result[..., 0] - centre_longitude + 180) % 360 - 180
        longitude = np.radians(degrees_east) * sphere.longitude_ratio
        latitude = sphere.from_ellipsoid(result[..., 1])
        east, north, up = sphere.rotate(unit_vector(longitude, latitude), 1)
        angle_from_centre = np.arctan2(np.hypot(east, north), up)
        scale = sphere.radius / np.sinc(angle_from_centre / np.pi)
        result[..., 0] = scale * east
        result[..., 1] = scale * north
        return result

    @validated(metres=array)
    def to_degrees(self, metres: ArrayLike) -> FloatArray:
        """Find the longitudes and latitudes of points of the plane. This inverts `to_plane`.

        Args:
            metres: a point or rows of points, in metres east and north of the centre. The last
                axis has 2 or 3 entries.

        Returns:
            The longitudes and latitudes in degrees, in a new array of the same shape. A third
            coordinate is unchanged. If the chart has no centre, all coordinates are unchanged.

        Raises:
            InputError: if the last axis does not have 2 or 3 entries.
        """
        result = _copy_of_points("metres", metres)
        if self.centre is None:
            return result
        centre_longitude, centre_latitude = self.centre
        sphere = ConformalSphere(centre_latitude)
        east = result[..., 0] / sphere.radius
        north = result[..., 1] / sphere.radius
        angle_from_centre = np.hypot(east, north)
        scale = np.sinc(angle_from_centre / np.pi)
        east, north, up = sphere.rotate(
            [scale * east, scale * north, np.cos(angle_from_centre)], -1
        )
        degrees_east = np.degrees(np.arctan2(east, up)) / sphere.longitude_ratio
        result[..., 0] = centre_longitude + degrees_east
        result[..., 1] = sphere.to_ellipsoid(np.arctan2(north, np.hypot(east, up)))
        return result


def _copy_of_points(name: str, values: ArrayLike) -> FloatArray:
    result = np.array(values, dtype=float)
    if result.ndim == 0 or result.shape[-1] not in (2, 3):
        raise InputError(f"{name} must be a point or rows of points, not of shape {result.shape}.")
    return result


def in_range(places: FloatArray) -> bool:
    """Whether rows of points could be longitudes and latitudes."""
    bounds = [360 + DEGREE_TOLERANCE, 90 + DEGREE_TOLERANCE]
    return bool((np.abs(places[..., :2]) <= bounds).all())


def require_in_range(places: FloatArray) -> None:
    """Refuse rows of points that cannot be longitudes and latitudes."""
    if not in_range(places):
        excess = np.max(np.abs(places[:, :2]) / [360, 90], axis=1)
        worst = places[np.argmax(excess), :2]
        raise InputError(f"{point_text(worst)} is no longitude and latitude, in that order.")


def longitudes_near(longitudes: FloatArray, targets: FloatArray | float) -> FloatArray:
    """The same meridians, each shifted by full turns to lie as near to its target as it can."""
    return longitudes - 360 * np.round((longitudes - targets) / 360)


def is_at_pole(places: FloatArray) -> BoolArray:
    """Which points in degrees lie at a pole."""
    return np.abs(places[:, 1]) >= 90 - DEGREE_TOLERANCE


def is_polar(places: FloatArray) -> bool:
    """Whether points in degrees span all longitudes, or come close to a pole."""
    is_full_turn = np.ptp(places[:, 0]) >= 360 - DEGREE_TOLERANCE
    return bool(is_full_turn or np.abs(places[:, 1]).max() > MAX_CENTRE_LATITUDE)


def rounded(places: FloatArray) -> FloatArray:
    """Points in degrees, rounded to multiples of CANONICAL_DEGREE_STEP."""
    # The middle of an edge may lie halfway between two steps, and must not go either way by chance.
    return np.floor(places / CANONICAL_DEGREE_STEP + 0.499) * CANONICAL_DEGREE_STEP


def canonical(places: FloatArray) -> FloatArray:
    """Points in degrees, rounded so that all ways to write one place give the same numbers."""
    result = rounded(places)
    result[:, 0] %= 360
    polar = is_at_pole(places)
    result[polar, :2] = np.sign(places[polar, :2]) * [0, 90]
    return result


def first_at_same_place(places: FloatArray, tolerance: float) -> IntArray:
    """For each point in degrees, the index of the first one at the same place on the globe."""
    periods = 360 * np.eye(places.shape[1])[0]
    return first_close_points(canonical(places), tolerance + 2 * CANONICAL_DEGREE_STEP, periods)


def look_like_degrees(places: FloatArray) -> bool:
    """Whether points without a stated coordinate system are more likely degrees than a drawing.

    The bounding box of a drawing contains the origin, which on the globe is open sea. A drawing is
    also small, or has coordinates with no more than two decimals.
    """
    xy = places[:, :2]
    contains_origin = (xy.min(axis=0) <= 0).all() and (xy.max(axis=0) >= 0).all()
    is_small_or_round = np.ptp(xy, axis=0).max() <= MAX_DRAWING_SPAN or (xy.round(2) == xy).all()
    return in_range(xy) and not (contains_origin and is_small_or_round)


def chart_around(places: FloatArray) -> Chart:
    """The chart whose centre is the middle of some points in degrees, rounded to two decimals."""
    require_in_range(places)
    # The middle is found in space, so that it is right for points on both sides of longitude 180.
    vectors = np.array(unit_vector(*np.radians(places[:, :2].T)))
    east, north, up = vectors.min(axis=1) + vectors.max(axis=1)
    longitude, latitude = np.degrees([np.arctan2(east, up), np.arctan2(north, np.hypot(east, up))])
    lowest = places[:, 0].min()
    highest = places[:, 0].max()
    if abs(latitude) > 90 - DEGREE_TOLERANCE:
        longitude = (lowest + highest) / 2
    elif 0 <= lowest <= 180 < highest <= lowest + 180:
        # Longitudes that are written past 180 then come back from the plane as they were written.
        longitude %= 360
    latitude = np.clip(latitude, -MAX_CENTRE_LATITUDE, MAX_CENTRE_LATITUDE)
    # Adding zero turns -0.0 into 0.0.
    return Chart(DEGREES, (round(float(longitude), 2) + 0.0, round(float(latitude), 2) + 0.0))


def sample_box(corners: FloatArray) -> FloatArray:
    """A regular grid of points over the x and y of a box, with shape (points, 2).

    The corners alone do not bound a projected box, because the projection bends its sides.
    """
    x, y = np.linspace(corners[0, :2], corners[1, :2], BOX_SAMPLES_PER_SIDE).T
    return np.reshape(np.meshgrid(x, y), (2, -1)).T


def chart_of_box(corners: FloatArray, more: str = "") -> Chart:
    """The chart for a box in degrees. A warning states the projection, and ends with `more`."""
    samples = sample_box(corners)
    chart = chart_around(samples)
    warn_about_input(projection_warning(chart, samples, is_area=True) + more)
    return chart


def projection_warning(chart: Chart, places: FloatArray, *, is_area: bool) -> str:
    """The text of the warning that points in degrees are projected.

    If the points outline an area, the text gives the largest stretch of lengths, and an area that
    is too wide is refused.
    """
    angle = np.hypot(*chart.to_plane(places)[:, :2].T).max() / MEAN_RADIUS
    if is_area and math.degrees(angle) > MAX_DEGREES_FROM_CENTRE:
        raise InputError(
            f"it reaches {math.degrees(angle):.0f} degrees from its middle, too much of the globe "
            "for a plane. Take a part of it, or mesh a sphere."
        )
    stretch_percent = 100 * (1 / np.sinc(angle / np.pi) - 1)
    text = f"degrees are projected to a plane in metres about {point_text(chart.centre or ())}"
    if is_area and stretch_percent > MIN_REPORTED_STRETCH_PERCENT:
        text += f", which stretches lengths by up to {stretch_percent:.2g}%"
    return (
        f"{text}. Points are still given as longitude and latitude; formulas and results are in "
        "metres."
    )


def size_in_metres(size: float, places: FloatArray) -> tuple[float, str]:
    """Convert the cell size for an outline in degrees, if that size is in degrees itself.

    The size is in metres if it exceeds the span of the outline in degrees. The two units cannot be
    confused, since the wrong unit would give either one cell or billions.

    Returns:
        The size in metres, and a sentence for a warning, which is empty if nothing was converted.
    """
    if size > np.ptp(places[:, :2], axis=0).max():
        return size, ""
    metres = size * METRES_PER_DEGREE
    return metres, f" The size {size:g} is taken in degrees, as {metres:.0f} m."


def distances(first: FloatArray, second: FloatArray) -> FloatArray:
    """The lengths in metres of the geodesics of WGS 84 between points in degrees."""
    from pyproj import Geod

    ends = np.concatenate(np.broadcast_arrays(first[..., :2], second[..., :2]), axis=-1)
    ends[..., 1::2] = ends[..., 1::2].clip(-90, 90)
    return np.asarray(Geod(ellps="WGS84").inv(*ends.T)[2])
