"""Where a raster says that it lies, and which of its cells it has no data for."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.base import limits
from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError
from physarum_fem.inputs.arguments import is_path
from physarum_fem.inputs.maps import DEGREES, named_system
from physarum_fem.inputs.text import read_bytes, read_text

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
ESRI_KEYS = "ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|dx|dy|nodata_value"
# GeoTIFF's codes for a geographic and a geocentric model, for a system without a number, for
# positions that mean a cell's middle, and for degrees.
GEOGRAPHIC, GEOCENTRIC, OWN_SYSTEM, AT_POINTS, IN_DEGREES = 2, 3, 32767, 2, (9102, 9122)
UNIT_SQUARE = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


class Placement(NamedTuple):
    """The lower left corner of a raster, its bottom and its left side as rows, and its system."""

    origin: FloatArray
    sides: FloatArray
    system: str | None

    @property
    def corners(self) -> FloatArray:
        """All four."""
        return self.origin + UNIT_SQUARE @ self.sides


def placement_of(picture: Any) -> Placement | None:
    """The position that a GeoTIFF or an ESRI grid states. Only the header is read."""
    if not is_path(picture):
        return None
    head = read_bytes(path := Path(picture), 1000)
    if head.startswith(TIFF_MARKS):
        try:
            with open_tiff(path) as file:
                tags, page = file.geotiff_metadata or {}, file.pages[0]
                # Some programs write the position without any keys.
                for tag in ("ModelPixelScale", "ModelTiepoint", "ModelTransformation"):
                    tags |= {tag: page.tags[f"{tag}Tag"].value} if f"{tag}Tag" in page.tags else {}
        except Exception:
            # The reader of its pixels says what is wrong with it.
            return None
        return _of_geotiff(tags, page.imagelength, page.imagewidth)
    return _of_esri(path, esri_header(head.decode("latin-1"))[0]) if is_esri(head) else None


@contextmanager
def open_tiff(path: Path) -> Iterator[Any]:
    """The file, without tifffile's own remarks on its tags."""
    import tifffile

    def drop(record: logging.LogRecord) -> bool:
        return False

    (logger := logging.getLogger("tifffile")).addFilter(drop)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(drop)


def _of_geotiff(tags: dict[str, Any], rows: int, columns: int) -> Placement | None:
    ties = np.reshape(tags.get("ModelTiepoint", []), (-1, 6))
    if "ModelTransformation" in tags:
        matrix = np.reshape(tags["ModelTransformation"], (4, 4))
        steps, top_left = matrix[:2, :2].T, matrix[:2, 3]
    elif "ModelPixelScale" in tags and len(ties):
        steps = np.diag(np.multiply(tags["ModelPixelScale"][:2], [1, -1]))
        top_left = ties[0, 3:5] - ties[0, :2] @ steps
    elif len(ties) > 1:
        raise InputError("it is placed by control points. Warp it onto a grid, or give an extent.")
    else:
        return None
    if tags.get("GTRasterTypeGeoKey") == AT_POINTS:
        top_left = top_left - steps.sum(axis=0) / 2
    placement = _sound(top_left + rows * steps[1], steps * [[columns], [-rows]])
    model, code = tags.get("GTModelTypeGeoKey"), int(tags.get("ProjectedCSTypeGeoKey", 0))
    if model == GEOCENTRIC:
        raise InputError("its coordinate system is geocentric. Convert it.")
    if model == GEOGRAPHIC or (model is None and not code and "GeographicTypeGeoKey" in tags):
        if (unit := tags.get("GeogAngularUnitsGeoKey", IN_DEGREES[0])) not in IN_DEGREES:
            name = getattr(unit, "name", unit)
            raise InputError(
                f"its coordinate system counts angles in {name}. Convert it to degrees."
            )
        return placement._replace(system=DEGREES)
    if 0 < code < OWN_SYSTEM:
        return placement._replace(system=f"EPSG:{code}")
    return placement._replace(system=model and tags.get("GTCitationGeoKey", "a plane of its own"))


def _sound(origin: FloatArray, sides: FloatArray) -> Placement:
    if not (np.isfinite([origin, *sides]).all() and np.linalg.det(sides) != 0):
        raise InputError("the position that it states has no area. Mend it, or give an extent.")
    return Placement(origin.astype(float), sides.astype(float), None)


def is_esri(head: bytes) -> bool:
    """Whether a file begins as an ESRI ASCII grid."""
    return bool(re.match(rb"(?i)(\xef\xbb\xbf)?\s*(%s)\s" % ESRI_KEYS.encode(), head))


def esri_header(text: str) -> tuple[dict[str, float], int]:
    """The keys of an ESRI ASCII grid in lower case, and where its numbers begin."""
    header, end = {}, 0
    entry = re.compile(rf"(?i)[\s\xef\xbb\xbf]*({ESRI_KEYS})[ \t]+(\S+)")
    while found := entry.match(text, end):
        try:
            header[found[1].lower()], end = float(found[2].replace(",", ".")), found.end()
        except ValueError:
            raise InputError(f"its {found[1]} is '{found[2]}', not a number.") from None
    header = dict.fromkeys(("dx", "dy"), header.get("cellsize", np.nan)) | header
    for key, name in {"ncols": "ncols", "nrows": "nrows", "dx": "cellsize", "dy": "dy"}.items():
        if not 0 < header.get(key, np.nan) < np.inf:
            raise InputError(f"as an ESRI grid, it needs a positive {name} in its header.")
    limits.PIXELS.check("the grid", header["ncols"] * header["nrows"])
    return header, end


def _of_esri(path: Path, header: dict[str, float]) -> Placement:
    origin = []
    for axis in "xy":
        if not header.keys() & {f"{axis}llcorner", f"{axis}llcenter"}:
            raise InputError(f"as an ESRI grid, it needs {axis}llcorner in its header.")
        middle = header.get(f"{axis}llcenter", 0.0)
        origin.append(header.get(f"{axis}llcorner", middle - header[f"d{axis}"] / 2))
    sides = np.diag([header["ncols"] * header["dx"], header["nrows"] * header["dy"]])
    placement = _sound(np.array(origin), sides)
    stem = path.with_name(path.name.removesuffix(".gz"))
    for beside in filter(Path.is_file, (stem.with_suffix(".prj"), stem.with_suffix(".PRJ"))):
        text = read_text(beside).strip()
        # ArcInfo's own form is a list of keys.
        if own := re.match(r"(?i)projection\s+(\S+)", text):
            return placement._replace(system=DEGREES if own[1].upper() == "GEOGRAPHIC" else own[1])
        return placement._replace(system=named_system(text, placement.corners))
    return placement


def read_esri(path: Path) -> FloatArray:
    """The numbers of an ESRI ASCII grid, top row first, with NaN where it has no data."""
    header, end = esri_header(text := read_text(path))
    rows, columns = int(header["nrows"]), int(header["ncols"])
    try:
        lines = text[end:].replace(",", ".").split("\n")
        values = np.concatenate([np.array(line.split(), dtype=float) for line in lines])
    except ValueError as error:
        raise InputError(f"its cells must be numbers, but it {error}.") from None
    if values.size != rows * columns:
        raise InputError(f"it states {rows} rows of {columns}, but has {values.size} numbers.")
    # The format's own default is -9999.
    return without(values, header.get("nodata_value", -9999.0)).reshape(rows, columns)


def without(values: np.ndarray, no_data: float) -> FloatArray:
    """Floats, with NaN for a value that marks no data, which may have been rounded in writing."""
    is_missing = values == no_data
    if values.dtype.kind == "f" and abs(no_data) > 1e30:
        is_missing |= values * np.sign(no_data) > 0.99 * min(abs(no_data), 3.4e38)
    return np.where(is_missing, np.nan, values)
