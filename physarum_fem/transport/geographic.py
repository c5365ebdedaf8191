"""Distances in metres between rasters whose pixels are equal steps of longitude and latitude.

The solver needs pixels of one size, whereas such pixels narrow towards the poles.

1. The problem is solved on a plane, with the size that a pixel has at the latitude of the masses.
2. The cost of the resulting flux is measured with the true size of the pixels in each row. The flux
   is a minimiser, so this corrects the distance to first order in the variation of that size.
3. An estimate of the remaining error is added to the error of the solver.
"""

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, magnitude
from physarum_fem.errors import InputError, warn_about_input
from physarum_fem.inputs.geo.maps import distances
from physarum_fem.inputs.geo.systems import is_in_degrees, stated_chart, warn_about_distortion
from physarum_fem.inputs.rasters.placement import Placement
from physarum_fem.transport.level import LevelSolution

# A distance is refused if the curvature of the Earth may put it out by more than this round
# fraction. Beyond it, an estimate from an expansion to second order cannot be trusted.
MAX_CURVATURE_ERROR = 0.05
# A spacing is the size of the pixels in degrees if the two agree to this round fraction, which
# allows for a size that was typed with three digits.
SPACING_MATCH_TOLERANCE = 0.01


def needs_metres(spacing: FloatArray, placement: Placement, shape: tuple[int, ...]) -> bool:
    """Whether the distance is to be measured on the Earth. A warning states the unit otherwise.

    It is, if the raster is in degrees, and the spacing is the default or is the size of its pixels
    in degrees.
    """
    sides = np.linalg.norm(placement.sides[::-1], axis=1) / shape
    is_default = (spacing == 1).all()
    if not is_in_degrees(placement.system):
        warn_about_distortion(placement.system, placement.corners)
        if is_default and not np.allclose(sides, 1):
            warn_about_input(
                f"its pixels are {sides[0]:.6g} by {sides[1]:.6g}. The distance is in pixels, "
                "unless those sizes are given as the spacing."
            )
        return False
    if is_default or np.allclose(spacing, sides, rtol=SPACING_MATCH_TOLERANCE, atol=0):
        # This refuses degrees on another planet.
        stated_chart(placement.system)
        return True
    height, width = _pixel_sizes(placement.corners[:, 1].mean(keepdims=True), *sides)[:, 0]
    warn_about_input(
        f"it is in degrees, and its middle pixel is {height:.6g} m high and {width:.6g} m wide. "
        "The spacing is used in place of those sizes. Without it, the distance is in metres."
    )
    return False


class GeographicGrid:
    """The true sizes of the pixels of some rasters in degrees.

    Args:
        placement: where the rasters lie.
        masses: the sum of all arrays of masses, with the top row first.
        is_open: the pixels where mass may travel, or None for all.
        has_routes: whether a mask or a varying cost may divert the flux.

    Attributes:
        spacing: the height and the width in metres of a pixel at the mean latitude of the masses.
        shift: the number of columns by which to roll the arrays. On a raster that goes round the
            globe, this moves the widest gap between the masses to the edges.
    """

    def __init__(
        self, placement: Placement, masses: FloatArray, is_open: BoolArray | None, has_routes: bool
    ) -> None:
        if placement.sides[0, 1] != 0 or placement.sides[1, 0] != 0:
            raise InputError("it is in degrees and is rotated. Project it, or give a spacing.")
        rows, columns = masses.shape
        width, height = np.diag(placement.sides) / [columns, rows]
        latitudes = placement.origin[1] + height * (np.arange(rows, 0, -1) - 0.5)
        self._latitudes = np.radians(latitudes)
        self._column_angle = np.radians(abs(width))
        sizes = _pixel_sizes(latitudes, height, width)
        row_masses = masses.sum(axis=1)
        self.spacing = np.average(sizes, axis=1, weights=row_masses if row_masses.any() else None)
        # The true height and width of the pixels in each row, over `spacing`.
        self._stretches = sizes / self.spacing[:, None]
        self._open_stretches = self._stretches[
            :, slice(None) if is_open is None else is_open.any(1)
        ]
        self._has_routes = has_routes
        self.shift = 0
        if placement.is_full_circle(columns) and masses.any():
            occupied = np.flatnonzero(masses.any(axis=0))
            gaps = np.diff(occupied, append=occupied[0] + columns)
            self.shift = -int(occupied[gaps.argmax()] + (gaps.max() + 1) // 2)

    @property
    def stretch_range(self) -> tuple[float, float]:
        """The least and the largest ratio of a path's true length to its length on the plane."""
        return min(self._open_stretches.min(), 1.0), max(self._open_stretches.max(), 1.0)

    def curvature_error(self, is_moved: BoolArray) -> float:
        """An estimate of the relative error that is left after the `correction`.

        Args:
            is_moved: the pixels in which two arrays differ, after the `shift`.
        """
        first, last = np.flatnonzero(is_moved.any(axis=1))[[0, -1]]
        rows = slice(first, last + 1)
        span = self._column_angle * np.ptp(np.flatnonzero(is_moved.any(axis=0)))
        # Between the masses the meridians converge by this angle, and a geodesic turns by as much.
        # It is shorter than a parallel by the fraction angle^2 / 24, which is doubled for safety.
        angle = span * np.abs(np.sin(self._latitudes[rows])).max()
        error = angle**2 / 12 + np.abs(self._stretches[:, rows] - 1).max() ** 2 / 4
        if self._has_routes:
            # Of two routes of nearly the same cost, the solver may have taken the wrong one.
            error += np.ptp(self.stretch_range)
        if span > np.pi or error > MAX_CURVATURE_ERROR:
            raise InputError(
                "the rasters are in degrees, and the masses or their routes cover too much of the "
                "globe for a plane. Crop or project them, or solve the problem on a sphere. Mass "
                "crosses the antimeridian only on a raster that spans just 360 degrees."
            )
        return float(error)

    def correction(self, level: LevelSolution, axes: list[int], row_height: float) -> float:
        """The true cost of a level's flux less its cost on the plane, in the solver's units.

        Args:
            level: the solution on the plane.
            axes: the axes of the arrays that the solver keeps.
            row_height: the height of a row in the solver's unit.
        """
        cells = level.cells
        row_numbers = np.arange(len(self._latitudes))
        rows = cells.centres[0] / row_height - 0.5
        stretches = [np.interp(rows, row_numbers, self._stretches[axis]) for axis in axes]
        excess = magnitude(level.flux * stretches) - magnitude(level.flux)
        return float(np.sum(level.system.law.delta[: cells.count] * cells.volumes * excess))


def _pixel_sizes(latitudes: FloatArray, height: float, width: float) -> FloatArray:
    """The height and the width in metres of a pixel at each latitude, with shape (2, rows)."""

    def at(longitude: float, shift: float) -> FloatArray:
        return np.column_stack([0 * latitudes + longitude, np.clip(latitudes + shift, -90, 90)])

    heights = distances(at(0, -height / 2), at(0, height / 2))
    return np.array([heights, distances(at(0, 0), at(width, 0))])
