"""The position and the coordinate system that a raster states, as GDAL reads them."""

import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError
from physarum_fem.inputs.converters import is_path
from physarum_fem.inputs.geo.systems import named_system
from physarum_fem.inputs.rasters.gdal import holds_raster, is_placed, open_raster, sidecars
from physarum_fem.inputs.text import read_text

# A raster goes round the globe if it spans 360 degrees, to within this round fraction of a pixel.
# That allows for a file that gives the width of its pixels as 0.083333 degrees.
FULL_CIRCLE_TOLERANCE = 0.25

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

    def is_full_circle(self, columns: int) -> bool:
        """Whether a raster in degrees with this number of columns goes once round the globe."""
        return bool(abs(abs(self.sides[0, 0]) - 360) < FULL_CIRCLE_TOLERANCE * 360 / columns)


def placement_of(picture: Any) -> Placement | None:
    """The placement that a file or its sidecar files state, or None. No pixels are read."""
    if not is_path(picture):
        return None
    files = sidecars(Path(picture))
    with open_raster(Path(picture)) as dataset:
        if dataset is None:
            return None
        if not is_placed(dataset):
            if "the.wld" in files:
                raise InputError(f"its world file {files['the.wld'].name} gives no position.")
            return None
        if dataset.transform.is_identity:
            raise InputError(
                "it is placed by control points. Warp it onto a grid, or give an extent."
            )
        # The columns are the steps to the next column and the next row, and the top left corner.
        across, down, top_left = np.reshape(dataset.transform[:6], (2, 3)).T
        sides = np.array([dataset.width * across, -dataset.height * down])
        name = dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else None
    if not (np.isfinite([top_left, *sides]).all() and np.linalg.det(sides) != 0):
        raise InputError(
            "the position that it states is incomplete or has no area. Correct it, or give an "
            "extent."
        )
    if name is None and "the.prj" in files:
        # GDAL reads this file only beside an ESRI grid, and passes over one that it cannot parse.
        name = read_text(files["the.prj"])
    placement = Placement(top_left - sides[1], sides, None)
    return placement._replace(system=named_system(name, placement.corners) if name else None)


def stated_facts(path: Path) -> str:
    """A text that changes with whatever a sidecar file can say about a raster."""
    with open_raster(path) as dataset:
        if dataset is None or not holds_raster(dataset):
            return "not a raster"
        mask = sidecars(path).get("the.raster.msk")
        facts = [dataset.transform[:6], dataset.scales, dataset.offsets, dataset.nodata]
        facts += [dataset.crs and dataset.crs.to_epsg(), mask and zlib.crc32(mask.read_bytes())]
    return f"a raster with the hash {zlib.crc32(repr(facts).encode()):08x}"
