"""Parsing an ESRI ASCII grid, which has a header of keys and values, and then numbers.

GDAL reads any word in such a grid as zero, ignores surplus numbers, and puts the grid at the origin
if its header is irregular. So it gets only a regular header, and the numbers are parsed here.
"""

import re
from pathlib import Path

import numpy as np

from physarum_fem.base import limits
from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError
from physarum_fem.inputs.text import read_text

ESRI_ENTRY = re.compile(
    r"(?i)\s*(ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|dx|dy|nodata_value)[ \t]+(\S+)"
)
# The no-data value that the format prescribes if the header states none.
ESRI_DEFAULT_NO_DATA = -9999.0


def is_esri(head: bytes) -> bool:
    """Whether the first bytes of a file are those of an ESRI ASCII grid."""
    return bool(ESRI_ENTRY.match(head.decode("utf-8-sig", "replace")))


def regular_header(head: bytes) -> str:
    """A complete header, and one cell. A coordinate that the file does not state is NaN."""
    header, _ = _header_and_cells(head.decode("utf-8-sig", "replace"))
    regular = {key: header[key] for key in ("ncols", "nrows", "dx", "dy")}
    for axis in "xy":
        from_centre = header.get(f"{axis}llcenter", np.nan) - header[f"d{axis}"] / 2
        regular[f"{axis}llcorner"] = header.get(f"{axis}llcorner", from_centre)
    return "".join(f"{key} {value:.17g}\n" for key, value in regular.items()) + "0\n"


def read_numbers(path: Path) -> tuple[FloatArray, float]:
    """The numbers, with shape (1, rows, columns) and NaN for no data, and the no-data value."""
    header, cells = _header_and_cells(read_text(path))
    rows = int(header["nrows"])
    columns = int(header["ncols"])
    try:
        values = np.concatenate([np.array(line.split(), dtype=float) for line in cells.split("\n")])
    except ValueError as error:
        raise InputError(f"its cells must be numbers, but it {error}.") from None
    if values.size != rows * columns:
        raise InputError(f"it states {rows} rows of {columns}, but has {values.size} numbers.")
    no_data = header.get("nodata_value", ESRI_DEFAULT_NO_DATA)
    # As in GDAL, the comparison is in single precision, to which the cells may have been rounded.
    with np.errstate(over="ignore"):
        values[values.astype(np.float32) == np.float32(no_data)] = np.nan
    return values.reshape(1, rows, columns), no_data


def _header_and_cells(text: str) -> tuple[dict[str, float], str]:
    """The values of the header by their keys in lower case, and the text after the header."""
    text = text.replace(",", ".")
    header = {}
    end = 0
    while (entry := ESRI_ENTRY.match(text, end)) is not None:
        key, value = entry.groups()
        try:
            header[key.lower()] = float(value)
        except ValueError:
            raise InputError(f"its {key} is '{value}', not a number.") from None
        end = entry.end()
    header = dict.fromkeys(("dx", "dy"), header.get("cellsize", np.nan)) | header
    for key in ("ncols", "nrows", "dx", "dy"):
        if not 0 < header.get(key, np.nan) < np.inf:
            name = "cellsize" if key == "dx" else key
            raise InputError(f"as an ESRI grid, it needs a positive {name} in its header.")
    limits.PIXELS.check("the grid", header["ncols"] * header["nrows"])
    return header, text[end:]
