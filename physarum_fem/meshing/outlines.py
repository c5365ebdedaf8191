"""`image_mesh`: the light part of a picture or a raster as a domain.

1. The picture is placed in the plane, by its `width` or by the position that a raster states.
2. `meshing.thresholding` decides which pixels are open. The other pixels are masked.
3. `meshing.pixel_outline` traces the outline of the open pixels, and meshes it.
4. The mesh is moved from pixel units to the plane, and is projected if it is in degrees.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from mpi4py import MPI

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.errors import InputError, located, not_negative, positive, quiet, warn_about_input
from physarum_fem.inputs.geo import maps, topology
from physarum_fem.inputs.geo.systems import is_in_degrees, stated_chart, warn_about_distortion
from physarum_fem.inputs.rasters.pixels import Picture, name_of, picture, read_brightness
from physarum_fem.inputs.rasters.placement import Placement, placement_of
from physarum_fem.inputs.validation import validated
from physarum_fem.meshing.domain import Domain, as_domain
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
    cell_size = None if size is None else positive("size", size)
    # Rank 0 puts the `_PixelGrid` in this list while it makes the mesh.
    grids = []

    def trace() -> RawSimplices:
        placement = placement_of(path) if width is None else None
        brightness = _read_one_picture(path, invert)
        if placement is None and degrees:
            raise InputError("degrees applies to a raster that states its position, without width.")
        is_open = open_pixels(brightness, threshold, invert)
        grid = _PixelGrid(is_open, placement, picture_width, degrees, cell_size)
        grids.append(grid)
        # No cell may reach into a pixel without data.
        is_exact = bool(np.isnan(brightness).any())
        if grid.is_polar:
            return mesh_open_pixels(is_open, grid.size_in_pixels, is_exact, grid.projected_outline)
        raw = mesh_open_pixels(is_open, grid.size_in_pixels, is_exact)
        return replace(raw, points=grid.positions(raw.points))

    with located(name_of(path)):
        domain = build_domain(comm, from_root(comm, trace), name_of(path) or "The picture")
    (grid,) = comm.bcast(grids)
    domain = replace(domain, frame=grid.frame.tolist(), chart=grid.chart)
    if grid.chart is not None and grid.chart.centre and not grid.is_polar:
        return projected(domain, grid.chart)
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


class _PixelGrid:
    """Where the pixels of a picture lie. The arguments after `is_open` are those of `image_mesh`.

    Attributes:
        frame: the lower and the upper corner of the picture's bounding box.
        chart: its place on the Earth, if that is known.
        size_in_pixels: the size of the cells, or None for the default.
        is_polar: whether cells that are made in pixels would be needles after the projection.
    """

    def __init__(
        self,
        is_open: BoolArray,
        placement: Placement | None,
        width: float,
        degrees: bool | None,
        size: float | None,
    ) -> None:
        rows, columns = is_open.shape
        system = None if placement is None else placement.system
        self.chart = stated_chart(system) if degrees is None else None
        self.is_polar = False
        if placement is None:
            self._origin = np.zeros(2)
            self._sides = np.eye(2) * (width / columns)
            self.frame = np.array([[0.0, 0.0], [width, width / columns * rows]])
        else:
            self._origin = placement.origin
            self._sides = placement.sides / [[columns], [rows]]
            self.frame = _bounding_box(placement.corners)
            if degrees or (degrees is None and is_in_degrees(system)):
                if placement.is_full_circle(columns):
                    self._sides[0, 0] = np.copysign(360 / columns, self._sides[0, 0])
                size = self._choose_projection(is_open, size)
            else:
                _warn_about_plane(system, self.frame, degrees)
        self._pixel_size = np.linalg.norm(self._sides, axis=1).max()
        self.size_in_pixels = None if size is None else size / self._pixel_size

    def positions(self, pixels: FloatArray) -> FloatArray:
        """The coordinates of points that are given in pixels from the lower left corner."""
        return self._origin + pixels @ self._sides

    def projected_outline(self, outline: Any, size: float) -> tuple[Any, float]:
        """An outline and a cell size in metres, given both in pixels."""
        assert self.chart is not None
        outline = shapely.transform(outline, self.positions) & shapely.box(-720, -90, 720, 90)
        outline = shapely.MultiPolygon(topology.polygons_in(outline))
        metres = size * self._pixel_size * maps.METRES_PER_DEGREE
        pieces = topology.polygons_in(topology.on_plane([outline], self.chart, metres))
        return shapely.union_all(pieces), metres

    def _choose_projection(self, is_open: BoolArray, size: float | None) -> float | None:
        """Give the chart its centre, and return the size of the cells in degrees.

        The centre is that of the raster, or that of its open pixels if the raster is too large.
        """
        box = self._within_poles(self.frame)
        try:
            with quiet():
                maps.chart_of_box(box)
        except InputError:
            occupied = [np.flatnonzero(is_open.any(axis)) for axis in (0, 1)]
            ends = [(each[0], each[-1] + 1) for each in occupied]
            corners = self.positions(np.array(list(itertools.product(*ends))))
            box = self._within_poles(_bounding_box(corners))
        size_warning = ""
        if size is not None:
            metres, size_warning = maps.size_in_metres(size, box)
            size = metres / maps.METRES_PER_DEGREE
        centre = maps.chart_of_box(box, size_warning).centre
        self.chart = replace(self.chart or maps.Chart(maps.DEGREES), centre=centre)
        self.is_polar = bool(np.abs(box[:, 1]).max() > maps.MAX_CENTRE_LATITUDE)
        return size

    def _within_poles(self, box: FloatArray) -> FloatArray:
        """A box without the outer half of a row of pixels whose centres lie at a pole."""
        if np.abs(box[:, 1]).max() > 90 + abs(self._sides[1, 1]):
            return box
        return box.clip([-np.inf, -90], [np.inf, 90])


def _bounding_box(points: FloatArray) -> FloatArray:
    return np.array([points.min(axis=0), points.max(axis=0)])


def _warn_about_plane(system: str | None, frame: FloatArray, degrees: bool | None) -> None:
    """Warn if the coordinates of a raster may be degrees, or if they distort lengths."""
    if degrees is None and system is None and maps.look_like_degrees(frame) and (frame % 1).any():
        warn_about_input(
            "it states no coordinate system. If its position is in degrees, set `degrees`."
        )
    warn_about_distortion(system, frame)
