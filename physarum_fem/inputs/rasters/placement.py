"""The position and the coordinate system that a GeoTIFF file or an ESRI grid states."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError
from physarum_fem.inputs.converters import is_path
from physarum_fem.inputs.geo.maps import DEGREES
from physarum_fem.inputs.geo.systems import named_system
from physarum_fem.inputs.rasters.esri import RASTER_HEAD_BYTES, esri_header, is_esri
from physarum_fem.inputs.rasters.tiff import TIFF_SIGNATURES, open_tiff
from physarum_fem.inputs.text import read_bytes, read_text

# Codes from the GeoTIFF standard. These two are values of GTModelTypeGeoKey.
GEOTIFF_GEOGRAPHIC_MODEL = 2
GEOTIFF_GEOCENTRIC_MODEL = 3
# The code of a coordinate system that has no EPSG code.
GEOTIFF_USER_DEFINED = 32767
# The value of GTRasterTypeGeoKey for which a position means the centre of a pixel.
GEOTIFF_PIXEL_IS_POINT = 2
# The values of GeogAngularUnitsGeoKey that mean degrees.
GEOTIFF_DEGREE_UNITS = (9102, 9122)

UNIT_SQUARE = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


class Placement(NamedTuple):
    """The parallelogram that a raster covers, or the box that a stack of pictures covers.

    Attributes:
        origin: the lower left corner.
        sides: the vectors from the origin along each side, as rows. The bottom side is first.
        system: the coordinate system, or None if the file states none.
    """

    origin: FloatArray
    sides: FloatArray
    system: str | None

    @property
    def corners(self) -> FloatArray:
        """The corners of a parallelogram, with shape (4, 2)."""
        return self.origin + UNIT_SQUARE @ self.sides


def placement_of(picture: Any) -> Placement | None:
    """The placement that a GeoTIFF file or an ESRI grid states, or None. No pixels are read."""
    if not is_path(picture):
        return None
    path = Path(picture)
    head = read_bytes(path, RASTER_HEAD_BYTES)
    if head.startswith(TIFF_SIGNATURES):
        return _geotiff_placement(path)
    if is_esri(head):
        header, _ = esri_header(head.decode("latin-1"))
        return _esri_placement(path, header)
    return None


def _geotiff_placement(path: Path) -> Placement | None:
    try:
        with open_tiff(path) as file:
            tags = file.geotiff_metadata or {}
            page = file.pages[0]
            # Some programs write the position without any GeoTIFF keys.
            for tag in ("ModelPixelScale", "ModelTiepoint", "ModelTransformation"):
                if f"{tag}Tag" in page.tags:
                    tags[tag] = page.tags[f"{tag}Tag"].value
    except Exception:
        # The reader of the pixels reports what is wrong with the file.
        return None
    transformation = _pixel_transformation(tags)
    if transformation is None:
        return None
    top_left, steps = transformation
    rows = page.imagelength
    columns = page.imagewidth
    placement = _checked_placement(top_left + rows * steps[1], steps * [[columns], [-rows]])
    return placement._replace(system=_geotiff_system(tags))


def _pixel_transformation(tags: dict[str, Any]) -> tuple[FloatArray, FloatArray] | None:
    """The top left corner of a GeoTIFF raster, and the steps to the next column and the next row.

    The two steps are the rows of a matrix. The result is None if the tags state no position.
    """
    tie_points = np.reshape(tags.get("ModelTiepoint", []), (-1, 6))
    if "ModelTransformation" in tags:
        matrix = np.reshape(tags["ModelTransformation"], (4, 4))
        steps = matrix[:2, :2].T
        top_left = matrix[:2, 3]
    elif "ModelPixelScale" in tags and len(tie_points):
        steps = np.diag(np.multiply(tags["ModelPixelScale"][:2], [1, -1]))
        top_left = tie_points[0, 3:5] - tie_points[0, :2] @ steps
    elif len(tie_points) > 1:
        raise InputError("it is placed by control points. Warp it onto a grid, or give an extent.")
    else:
        return None
    if tags.get("GTRasterTypeGeoKey") == GEOTIFF_PIXEL_IS_POINT:
        top_left = top_left - steps.sum(axis=0) / 2
    return top_left, steps


def _geotiff_system(tags: dict[str, Any]) -> str | None:
    """The coordinate system that the keys of a GeoTIFF file state."""
    model = tags.get("GTModelTypeGeoKey")
    code = int(tags.get("ProjectedCSTypeGeoKey", 0))
    if model == GEOTIFF_GEOCENTRIC_MODEL:
        raise InputError("its coordinate system is geocentric. Convert it.")
    has_only_geographic_key = model is None and not code and "GeographicTypeGeoKey" in tags
    if model == GEOTIFF_GEOGRAPHIC_MODEL or has_only_geographic_key:
        unit = tags.get("GeogAngularUnitsGeoKey", GEOTIFF_DEGREE_UNITS[0])
        if unit not in GEOTIFF_DEGREE_UNITS:
            name = getattr(unit, "name", unit)
            raise InputError(
                f"its coordinate system counts angles in {name}. Convert it to degrees."
            )
        return DEGREES
    if 0 < code < GEOTIFF_USER_DEFINED:
        return f"EPSG:{code}"
    if not model:
        return model
    return tags.get("GTCitationGeoKey", "a plane of its own")


def _checked_placement(origin: FloatArray, sides: FloatArray) -> Placement:
    """A placement without a coordinate system, which must be finite and have an area."""
    if not (np.isfinite([origin, *sides]).all() and np.linalg.det(sides) != 0):
        raise InputError("the position that it states has no area. Correct it, or give an extent.")
    return Placement(origin.astype(float), sides.astype(float), None)


def _esri_placement(path: Path, header: dict[str, float]) -> Placement:
    origin = []
    for axis in "xy":
        if f"{axis}llcorner" in header:
            origin.append(header[f"{axis}llcorner"])
        elif f"{axis}llcenter" in header:
            origin.append(header[f"{axis}llcenter"] - header[f"d{axis}"] / 2)
        else:
            raise InputError(f"as an ESRI grid, it needs {axis}llcorner in its header.")
    sides = np.diag([header["ncols"] * header["dx"], header["nrows"] * header["dy"]])
    placement = _checked_placement(np.array(origin), sides)
    return placement._replace(system=_system_in_prj_file(path, placement.corners))


def _system_in_prj_file(grid_path: Path, corners: FloatArray) -> str | None:
    """The coordinate system in the .prj file beside an ESRI grid, or None without such a file."""
    unpacked = grid_path.with_name(grid_path.name.removesuffix(".gz"))
    candidates = (unpacked.with_suffix(".prj"), unpacked.with_suffix(".PRJ"))
    path = next(filter(Path.is_file, candidates), None)
    if path is None:
        return None
    text = read_text(path).strip()
    # ArcInfo writes a list of keys and values in place of WKT.
    if (arcinfo := re.match(r"(?i)projection\s+(\S+)", text)) is not None:
        projection = arcinfo[1]
        return DEGREES if projection.upper() == "GEOGRAPHIC" else projection
    return named_system(text, corners)
