"""Coordinate systems as PROJ knows them, and the conversion of points between them.

A *system* is a text: a code such as "EPSG:32632", the WKT of a system without a code, or any name
that PROJ does not know. DEGREES stands for longitudes and latitudes on a datum that nobody stated.
None stands for no statement at all. The first coordinate is always the easting or the longitude.
"""

import re
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, warn_about_input
from physarum_fem.inputs.geo.ellipsoid import EQUATORIAL_RADIUS
from physarum_fem.inputs.geo.maps import DEGREES, Chart, in_range, sample_box

WGS84 = "EPSG:4326"
# A system gets a code if PROJ is this many percent sure of it. At PROJ's next lower level of
# confidence, the two systems may have different datums.
MIN_CODE_CONFIDENCE = 90
# Coordinates beyond this round value of two turns cannot be degrees, in either order.
MAX_ANGLE_DEGREES = 720
# A projection gets a warning if it changes lengths by this round fraction. National grids and UTM
# stay well below it within their areas of use.
MIN_REPORTED_DISTORTION = 0.01
# An ellipsoid belongs to the Earth if its radius differs from that of WGS 84 by less than this
# round fraction. That of Venus differs by 0.05.
EARTH_RADIUS_TOLERANCE = 0.01
# This round coordinate takes the place of infinity. It lies far beyond any map, in any unit.
FAR_AWAY = 1e12
# A raster may pass the edge of its projection by this round fraction of its size, for rounding.
EDGE_MARGIN_FRACTION = 1e-3


@cache
def _crs(system: str) -> Any:
    """The horizontal part of a system as a CRS of pyproj, or None if PROJ does not know it."""
    import pyproj

    spellings = [WGS84 if re.fullmatch(rf"(?i){DEGREES}|CRS:?84|WGS.?84", system) else system]
    # A code may stand in a link or in a dict. Many files also call the codes of ESRI "EPSG".
    if (code := re.fullmatch(r"(?i)[^[]*EPSG.*\D(\d{4,6})(\W*|/.*)", system)) is not None:
        spellings += [f"EPSG:{code[1]}", f"ESRI:{code[1]}"]
    for spelling in spellings:
        with suppress(pyproj.exceptions.CRSError), warnings.catch_warnings(action="ignore"):
            crs = pyproj.CRS(spelling)
            # For a mere word, PROJ returns any system with a similar name.
            if re.search(r"[:=[]|^\d+$", spelling) or crs.name == spelling:
                return crs.to_2d()
    return None


def named_system(name: str, places: FloatArray) -> str | None:
    """The system that a file states by a code, a URN, a PROJ string or WKT, given its points."""
    name = name.strip()
    crs = _crs(name)
    if crs is None:
        # WKT that is incomplete may still say that its unit is the degree.
        if re.match(r'(?is)GEOGCS.*UNIT\["degree', name):
            return DEGREES
        if in_range(places):
            raise InputError(
                f"its coordinate system {system_name(name)} is not known to be in degrees or a "
                "plane. Say which with `degrees`, or convert it to EPSG:4326."
            )
        return name
    if crs.is_engineering:
        # Such a system only says that the coordinates are a plane with no place on the Earth.
        return None
    if crs.is_geocentric:
        raise InputError(f"its coordinate system {system_name(name)} is geocentric. Convert it.")
    if crs.is_geographic and np.abs(places[:, :2]).max() > MAX_ANGLE_DEGREES:
        warn_about_input(
            f"it states the geographic system {system_name(name)}, but its coordinates cannot be "
            "degrees. So they are taken as they are."
        )
        return None
    code = crs.to_authority(min_confidence=MIN_CODE_CONFIDENCE)
    return crs.to_wkt() if code is None else ":".join(code)


def system_name(system: str) -> str:
    """What messages and charts call a system: its code, its title, or else its projection."""
    titles = re.findall(r'\b(?:PROJCRS|PROJCS|^GEOGCRS|CONVERSION|METHOD)\["([^"]*)', system)
    telling = (title for title in titles if title not in ("unknown", "unnamed"))
    return next(telling, system.partition("\n")[0].partition(",")[0])


def is_same_system(first: str, second: str) -> bool:
    """Whether two systems are known to be the same, whatever their names."""
    if first == second or _crs(first) is None or _crs(second) is None:
        return first == second
    return _crs(first).equals(_crs(second), ignore_axis_order=True)


def is_in_degrees(system: str | None) -> bool:
    """Whether the coordinates of a system are longitudes and latitudes in degrees."""
    if system is None or system == DEGREES:
        return system == DEGREES
    crs = _crs(system)
    if crs is None or not crs.is_geographic:
        return False
    return bool(np.isclose(crs.axis_info[0].unit_conversion_factor, np.radians(1)))


def stated_chart(system: str | None) -> Chart | None:
    """The chart of a mesh or a graph that is made from a file, before any projection."""
    if system is None:
        return None
    crs = None if system == DEGREES else _crs(system)
    if crs is None or not crs.is_geographic:
        return Chart(system_name(system), definition=None if crs is None else system)
    if not is_in_degrees(system):
        unit = crs.axis_info[0].unit_name
        raise InputError(f"its coordinate system counts angles in {unit}. Convert it to EPSG:4326.")
    if abs(crs.ellipsoid.semi_major_metre / EQUATORIAL_RADIUS - 1) > EARTH_RADIUS_TOLERANCE:
        raise InputError(f"its coordinate system {crs.name} is not on the Earth. Project it.")
    return Chart(DEGREES, definition=system)


def warn_about_distortion(system: str | None, places: FloatArray) -> None:
    """Warn if lengths on the plane of a projected system are not true around some points."""
    crs = None if system is None or system == DEGREES else _crs(system)
    if crs is None or not crs.is_projected or (to_degrees := _transformer(system, WGS84)) is None:
        return
    # Steps of one unit in four directions, from points all over the bounding box.
    starts = sample_box(np.array([places.min(axis=0), places.max(axis=0)]))[:, None].repeat(4, 1)
    angles = np.arange(4) * np.pi / 4
    ends = starts + np.column_stack([np.cos(angles), np.sin(angles)])
    degrees = [*to_degrees.transform(*starts.T), *to_degrees.transform(*ends.T)]
    metres = _crs(WGS84).get_geod().inv(*degrees)[2]
    factors = crs.axis_info[0].unit_conversion_factor / metres[metres > 0]
    worst = max(factors, key=lambda factor: abs(np.log(factor)), default=1.0)
    if abs(worst - 1) > MIN_REPORTED_DISTORTION:
        method = (crs.source_crs if crs.is_bound else crs).coordinate_operation.method_name
        warn_about_input(
            f"its coordinate system {system_name(str(system))} has the projection {method}, whose "
            f"lengths here reach {worst:.3g} times the true ones. Convert it to EPSG:4326 or a "
            "local system."
        )


def warn_if_beyond_projection(system: str | None, corners: FloatArray) -> None:
    """Warn if a raster runs past the edge of its projection, where no converted point can land."""
    if system is None or is_in_degrees(system):
        return
    to_degrees = _transformer(system, WGS84)
    span = np.ptp(corners, axis=0).max()
    inner = corners + EDGE_MARGIN_FRACTION * (corners.mean(axis=0) - corners)
    moves = np.abs(converted(converted(inner, to_degrees), to_degrees, "INVERSE") - inner)
    if ((moves > EDGE_MARGIN_FRACTION * span) & (moves < FAR_AWAY / 2)).any():
        warn_about_input(
            "it runs past the edge of its projection, such as the antimeridian, and that part is "
            "not used. Convert it to degrees."
        )


@cache
def _transformer(source: str, target: str) -> Any:
    """A Transformer of pyproj between two systems, or None if PROJ cannot relate them."""
    import pyproj

    with suppress(pyproj.exceptions.ProjError):
        return pyproj.Transformer.from_crs(_crs(source), _crs(target), always_xy=True)
    return None


def conversion(system: str | None, chart: Chart | None) -> Any:
    """The Transformer from a file's system to that of a mesh or a graph, or None if none is needed.

    For a chart in degrees, it gives degrees. A warning tells of the conversion.
    """
    if system is None or chart is None:
        return None
    target = chart.definition or chart.system
    # Degrees without a datum are taken to share the datum of the other degrees.
    shares_datum = DEGREES in (system, target) and is_in_degrees(system) and is_in_degrees(target)
    if shares_datum or is_same_system(system, target):
        return None
    names = f"it is in {system_name(system)}, but the mesh or graph is in {system_name(target)}."
    transformer = _transformer(system, target)
    if transformer is not None:
        warn_about_input(f"{names} So its coordinates are converted.")
    elif is_in_degrees(system) or is_in_degrees(target):
        raise InputError(f"{names} PROJ cannot convert between the two.")
    else:
        warn_about_input(f"{names} PROJ cannot compare the two, so they are taken to be the same.")
    return transformer


def converted(points: FloatArray, transformer: Any, direction: str = "FORWARD") -> FloatArray:
    """Rows of points after a `conversion`, or its "INVERSE".

    A point that has no image is moved far away, so that it lies outside any mesh or raster.
    """
    if transformer is None:
        return points
    result = points.astype(float)
    result[:, :2] = np.transpose(transformer.transform(*result[:, :2].T, direction=direction))
    return result.clip(-FAR_AWAY, FAR_AWAY)


def points_on_chart(points: FloatArray, system: str | None, chart: Chart | None) -> FloatArray:
    """The points of a table in the system of a mesh or a graph, which degrees need to have."""
    if chart is None and is_in_degrees(system):
        raise InputError(
            "its lat and lon are degrees, but the mesh or graph is not known to be. If it is, set "
            "`degrees` on it. Otherwise project them to its coordinates, as columns x and y."
        )
    return converted(points, conversion(system, chart))
