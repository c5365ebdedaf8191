"""The keys of a mesh or graph that are inferred from the files of a case.

There are two. A picture without a position of its own gets `width = 1`. A box or a polygon gets
`degrees = true` if it overlaps a raster or a table whose coordinates are in degrees.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.case.schema import Settings
from physarum_fem.case.settings import flattened, is_file_entry
from physarum_fem.errors import InputError, quiet
from physarum_fem.inputs.geo.maps import DEGREES, in_range, look_like_degrees
from physarum_fem.inputs.geo.systems import is_in_degrees
from physarum_fem.inputs.rasters.placement import placement_of
from physarum_fem.inputs.tables.reader import (
    UNSTATED,
    Layout,
    coordinate_columns,
    coordinates,
    open_table,
)


def with_inferred_keys(settings: Settings) -> Settings:
    """The settings, completed by the keys that the files imply. Not collective.

    A file that cannot be read is ignored here. Its error is raised when the problem is built.
    """
    data = settings.model_dump(exclude_none=True)
    geometry = geometry_table(data)
    mesh = settings.mesh
    if mesh is not None and mesh.given(("image", "width", "degrees")) == ["image"]:
        with suppress(InputError):
            if placement_of(geometry["image"]) is None:
                geometry["width"] = 1.0
    corners = geometry.get("box") or geometry.get("polygon")
    is_planar = corners is not None and {len(corner) for corner in corners} == {2}
    if is_planar and "degrees" not in geometry and _shape_is_in_degrees(np.array(corners), data):
        geometry["degrees"] = True
    return Settings.model_validate(data)


def geometry_table(data: dict[str, Any]) -> dict[str, Any]:
    """The table in a case's plain data that defines its geometry: mesh, graph.mesh or graph."""
    return data.get("mesh") or data["graph"].get("mesh") or data["graph"]


def _shape_is_in_degrees(corners: FloatArray, data: dict[str, Any]) -> bool:
    """Whether a file of the case shows that the corners, of shape (corners, 2), are in degrees."""
    if not in_range(corners):
        return False
    entries = dict(flattened(data))
    # The key `extent` moves a raster, so the position in the raster's file no longer holds.
    moved_rasters = {
        key.removesuffix("extent") + "image" for key in entries if key.endswith("extent")
    }
    return any(
        _overlaps_in_degrees(key, Path(value), corners)
        for key, value in entries.items()
        if is_file_entry(key, value) and key not in moved_rasters
    )


def _overlaps_in_degrees(key: str, path: Path, corners: FloatArray) -> bool:
    """Whether the file at a dotted key is in degrees, and its bounding box meets the corners'."""
    system: Any = None
    with suppress(InputError), quiet():
        if key.endswith("image"):
            if (placement := placement_of(path)) is not None:
                points = placement.corners
                system = placement.system
        elif key.endswith(("table", "pairs", "nodes")):
            with open_table(path, Layout(coordinate_columns())) as table:
                points, system, _ = coordinates(table)
    if system == UNSTATED:
        system = DEGREES if look_like_degrees(np.vstack([points[:, :2], corners])) else None
    if not is_in_degrees(system):
        return False
    lower = points[:, :2].min(axis=0)
    upper = points[:, :2].max(axis=0)
    return bool((lower <= corners.max(axis=0)).all() and (upper >= corners.min(axis=0)).all())
