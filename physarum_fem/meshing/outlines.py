"""`image_mesh`: the light part of a picture or a raster as a domain.

1. The picture is placed in the plane, by its `width` or by the position that a raster states.
2. `meshing.thresholding` decides which pixels are open. The other pixels are masked.
3. `meshing.pixel_outline` traces the outline of the open pixels, and meshes it.
4. The mesh is moved from pixel units to the plane, and is projected if it is in degrees.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import shapely
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, located, not_negative, positive, warn_about_input
from physarum_fem.inputs.geo import maps, topology
from physarum_fem.inputs.geo.systems import stated_chart, warn_about_distortion
from physarum_fem.inputs.rasters.pixels import Picture, name_of, picture, read_brightness
from physarum_fem.inputs.rasters.placement import Placement, placement_of
from physarum_fem.inputs.validation import validated
from physarum_fem.meshing.domain import Domain, as_domain
from physarum_fem.meshing.gluing import MAX_SEAM_GAP_DEGREES
from physarum_fem.meshing.pixel_outline import mesh_open_pixels
from physarum_fem.meshing.projection import projected
from physarum_fem.meshing.simplices import RawSimplices, build_domain, from_root
from physarum_fem.meshing.thresholding import open_pixels


@validated(path=picture)
def image_mesh(
    path: Picture,
    *,
    width: float | None = None,
    size: float | None = None,
    threshold: float | None = None,
    invert: bool = False,
    degrees: bool | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh the light part of a picture or a raster with triangles. Collective.

    The mesh follows the outline of the light pixels, which are called open. So a dark line that is
    one pixel wide stays closed, and a light passage of that width stays open, at any cell size.

    Args:
        path: a picture, a raster, or a grid of numbers as a file or an array. An array has the
            shape (rows, columns), with the top row first.
        width: the width of the picture in the unit of the mesh, with the origin at its lower left
            corner. By default a raster lies at the position that it states, and any other picture
            has the width one.
        size: the size of the cells, in the unit of the mesh. By default about four cells span a
            typical passage.
        threshold: the brightness, from 0 to 1, above which a pixel is open. A threshold of one or
            more is compared with the raster's own values. By default the threshold is found from
            the picture, with a correction for uneven light.
        invert: whether to mesh the dark part instead.
        degrees: whether the position of a raster is in longitude and latitude. By default the
            coordinate system of the raster decides.
        comm: the ranks over which the mesh is distributed.

    Returns:
        A domain without named regions or boundaries. Its `frame` holds the corners of the picture.

    Raises:
        InputError: if the picture cannot be read, has no open pixels, or is too noisy to outline.

    Example:
        >>> import numpy as np
        >>> import physarum_fem as pf
        >>> pixels = np.ones((20, 40))
        >>> pixels[:, 30:] = 0  # The right quarter is dark.
        >>> domain = pf.image_mesh(pixels, width=2, size=0.25)
        >>> domain.extent[:, :2].round(6).tolist()
        [[0.0, 0.0], [1.5, 1.0]]
    """
    picture_width = 1.0 if width is None else positive("width", width)
    if threshold is not None:
        not_negative("threshold", threshold)
    # Rank 0 fills this list while it makes the mesh.
    frame_and_chart: list[Any] = []

    def trace() -> RawSimplices:
        placement = placement_of(path) if width is None else None
        brightness = _read_one_picture(path, invert)
        if placement is None and degrees:
            raise InputError("degrees applies to a raster that states its position, without width.")
        origin, pixel_sides, frame = _pixel_grid(brightness.shape, placement, picture_width)
        cell_size, chart = _cell_size_and_chart(placement, degrees, frame, size)
        frame_and_chart.extend([frame.tolist(), chart])

        pixel_size = np.linalg.norm(pixel_sides, axis=1).max()
        size_in_pixels = None if cell_size is None else cell_size / pixel_size
        # No cell may reach into a pixel without data.
        is_exact = bool(np.isnan(brightness).any())
        is_open = open_pixels(brightness, threshold, invert)
        if chart is not None and _is_near_pole(frame, chart):
            place = partial(_projected_outline, origin, pixel_sides, frame, chart)
            return mesh_open_pixels(is_open, size_in_pixels, is_exact, place)
        raw = mesh_open_pixels(is_open, size_in_pixels, is_exact)
        return replace(raw, points=origin + raw.points @ pixel_sides)

    with located(name_of(path)):
        domain = build_domain(comm, from_root(comm, trace), name_of(path) or "The picture")
    frame, chart = comm.bcast(frame_and_chart)
    domain = replace(domain, frame=frame, chart=chart)
    if chart is not None and chart.centre and not _is_near_pole(np.array(frame), chart):
        return projected(domain, chart)
    # This records the extent, so that the frame can follow the nodes if the user moves them.
    return as_domain("domain", domain)


def _read_one_picture(path: Picture, invert: bool) -> np.ndarray:
    """The brightness, with shape (rows, columns) and the bottom row first."""
    brightness = read_brightness(path, invert=invert, is_flat=True)
    if brightness.ndim > 2:
        raise InputError(
            f"it is a stack of {len(brightness)} pictures, but a domain is traced from one. "
            "Save one alone, or use it as a density or a delta on a 3D box."
        )
    return brightness


def _is_near_pole(frame: FloatArray, chart: maps.Chart) -> bool:
    """Whether cells that are made in pixels would be needles after the projection."""
    return bool(chart.centre and np.abs(frame[:, 1]).max() > maps.MAX_CENTRE_LATITUDE)


def _projected_outline(
    origin: FloatArray,
    pixel_sides: FloatArray,
    frame: FloatArray,
    chart: maps.Chart,
    outline: Any,
    size: float,
) -> tuple[Any, float]:
    """An outline and a cell size in metres, given both in the pixels of a raster in degrees."""
    width = np.ptp(frame[:, 0])
    # A raster of all longitudes may state the width of its pixels with too few digits.
    stretch = 360 / width if abs(width - 360) < MAX_SEAM_GAP_DEGREES else 1
    outline = shapely.transform(outline, lambda xy: origin + xy @ pixel_sides * [stretch, 1])
    metres = size * np.linalg.norm(pixel_sides, axis=1).max() * maps.METRES_PER_DEGREE
    pieces = topology.polygons_in(topology.on_plane([outline], chart, metres))
    return shapely.union_all(pieces), metres


def _pixel_grid(
    shape: tuple[int, ...], placement: Placement | None, width: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Where the pixels lie in the plane.

    Returns:
        The lower left corner of the picture; the bottom side and the left side of one pixel, as the
        rows of a matrix; and the lower and the upper corner of the picture's bounding box.
    """
    rows, columns = shape
    if placement is None:
        pixel_size = width / columns
        frame = np.array([[0.0, 0.0], [width, pixel_size * rows]])
        return np.zeros(2), np.eye(2) * pixel_size, frame
    frame = np.array([placement.corners.min(axis=0), placement.corners.max(axis=0)])
    return placement.origin, placement.sides / [[columns], [rows]], frame


def _cell_size_and_chart(
    placement: Placement | None, degrees: bool | None, frame: FloatArray, size: float | None
) -> tuple[float | None, maps.Chart | None]:
    """The size of the cells in the picture's own coordinates, and its place on the Earth."""
    if size is not None:
        size = positive("size", size)
    system = None if placement is None else placement.system
    chart = stated_chart(system) if degrees is None else None

    if degrees or (chart is not None and chart.system == maps.DEGREES):
        size_warning = ""
        if size is not None:
            metres, size_warning = maps.size_in_metres(size, frame)
            size = metres / maps.METRES_PER_DEGREE
        centre = maps.chart_of_box(frame, size_warning).centre
        return size, replace(chart or maps.Chart(maps.DEGREES), centre=centre)

    is_undecided = placement is not None and degrees is None and system is None
    if is_undecided and maps.look_like_degrees(frame) and (frame % 1).any():
        warn_about_input(
            "it states no coordinate system. If its position is in degrees, set `degrees`."
        )
    warn_about_distortion(system, frame)
    return size, chart
