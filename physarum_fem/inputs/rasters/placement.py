"""The position and the coordinate system that a raster states, as GDAL reads them."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError
from physarum_fem.inputs.converters import is_path
from physarum_fem.inputs.geo.systems import named_system
from physarum_fem.inputs.rasters.gdal import is_placed, open_raster, sidecars
from physarum_fem.inputs.text import read_text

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
