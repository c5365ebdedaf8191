"""Coordinate systems, as files state them."""

import math
import re

from numpy.typing import ArrayLike

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError
from physarum_fem.inputs.converters import points
from physarum_fem.inputs.geo.ellipsoid import EQUATORIAL_RADIUS
from physarum_fem.inputs.geo.maps import DEGREES, Chart, in_range

# The EPSG codes of geographic systems: a block that mostly holds such systems, without two that
# are projected, and newer codes in wide use.
GEOGRAPHIC_EPSG_CODES = {
    *(code for code in range(4001, 4327) if code not in (4087, 4088)),
    *(4490, 4612, 4617, 4619, 4674, 4686, 4737, 4755, 4759, 4979),
    *(6318, 6668, 6706, 7844),
}
# Mercator's projections for maps of the world, whose metres are not metres on the Earth.
WEB_MERCATOR = "EPSG:3857"
MERCATOR_SYSTEMS = (WEB_MERCATOR, "EPSG:3395", "EPSG:3785", "EPSG:900913", "EPSG:102100")
# The systems that are neither in degrees nor on a plane, with the reason that messages give.
UNSUPPORTED_SYSTEMS = {"EPSG:4978": "geocentric", "EPSG:4807": "in grads"}


def named_system(name: str, places: ArrayLike) -> str:
    """The coordinate system that an EPSG code, a URN, a PROJ string or WKT names.

    `places` are the points of the file. If they cannot be degrees, a code is a projected system.
    """
    if re.search(r"^\s*GEO(GCS|GCRS|DCRS)|proj=(longlat|latlong)|CRS:?84|^WGS.?84$", name, re.I):
        if re.search(r'UNIT\["grad', name, re.IGNORECASE):
            raise InputError("its coordinate system is in grads. Convert it to EPSG:4326.")
        return DEGREES
    if (wkt_title := re.match(r'\s*\w+\["([^"]*)', name)) is not None:
        is_mercator = re.search(r"Pseudo.Mercator|Web.Mercator", name, re.IGNORECASE)
        return WEB_MERCATOR if is_mercator else wkt_title[1]
    if "+proj=" in name:
        return name
    return _system_of_code(name, places)


def _system_of_code(name: str, places: ArrayLike) -> str:
    """The coordinate system of a name that may end in an EPSG code."""
    code = 0
    system = name
    if (found := re.search(r"(?:EPSG.*\D|^)(\d{4,6})\s*$", name, re.IGNORECASE)) is not None:
        code = int(found[1])
        system = f"EPSG:{found[1]}"
    if system in UNSUPPORTED_SYSTEMS:
        reason = UNSUPPORTED_SYSTEMS[system]
        raise InputError(f"its coordinate system {system} is {reason}. Convert it.")
    has_projected_code = code >= 20_000 or 2000 <= code < 4000
    if not in_range(points("its coordinates", places)) or has_projected_code:
        return system
    if code not in GEOGRAPHIC_EPSG_CODES:
        raise InputError(
            f"its coordinate system {system} is not known to be in degrees or a plane. "
            "Say which with `degrees`, or convert it to EPSG:4326."
        )
    return DEGREES


def mercator_warning(system: str | None, places: FloatArray) -> str | None:
    """The text of a warning that Mercator's projection stretches lengths, or None for others."""
    if system not in MERCATOR_SYSTEMS:
        return None
    factor = math.cosh(float(places[:, 1].mean()) / EQUATORIAL_RADIUS)
    return (
        f"its coordinate system {system} is Mercator's, whose lengths here are {factor:.3g} times "
        "the true ones. Convert it to EPSG:4326 or a local system."
    )


def require_same_system(system: str | None, chart: Chart | None) -> None:
    """Refuse a file whose coordinate system is known to differ from that of the mesh or graph."""
    if chart is None:
        if system == DEGREES:
            raise InputError(
                "its lat and lon are degrees, but the mesh or graph is not known to be. If it is, "
                "set `degrees` on it. Otherwise project them to its coordinates, as columns x and "
                "y."
            )
        return
    if not system or not chart.system or system == chart.system:
        return
    # Two names that are not both EPSG codes may still mean the same projected system.
    both = (system, chart.system)
    if DEGREES in both or all(str(name).startswith("EPSG:") for name in both):
        raise InputError(
            f"it is in {system}, but the mesh or graph is in {chart.system}. "
            "Convert one to the other."
        )
