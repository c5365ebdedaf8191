"""Pictures and rasters as fields on a mesh.

An `ImageField` is what the user states. An `Overlay` reads its pixels, places them on a mesh, and
samples them. The overlay uses relative coordinates, which run from 0 to 1 along each side of the
picture and have the shape (axes, points).
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy
from PIL import Image

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.errors import InputError, point_text, warn_about_input
from physarum_fem.inputs import converters
from physarum_fem.inputs.geo.maps import METRES_PER_DEGREE, Chart, longitudes_near, sample_box
from physarum_fem.inputs.geo.systems import (
    conversion,
    converted,
    is_in_degrees,
    system_name,
    warn_if_beyond_projection,
)
from physarum_fem.inputs.rasters.pixels import Picture, picture, read_brightness
from physarum_fem.inputs.rasters.placement import Placement, placement_of
from physarum_fem.inputs.validation import validated

# Without an `extent`, the aspect ratios of the picture and the mesh may differ by this fraction. It
# is a round value. A much larger one would distort pictures without the user's knowledge.
IMAGE_ASPECT_RATIO_TOLERANCE = 0.02
# A mesh may reach this fraction of a pixel into a pixel without data, because its straight edges
# cut across curved outlines. It is a round value. A much larger one would hide real gaps.
MAX_PIXEL_OVERHANG = 0.05
# A pixel is a hidden feature if it differs by this factor from all the means around it. It is a
# round value. With a value near one, every noisy picture would cause a warning.
MIN_HIDDEN_FEATURE_CONTRAST = 1.5
# A raster misses the mesh if the two overlap by less than this fraction of the raster's side. It
# is a round value that only allows for rounding where the two touch.
RASTER_OVERLAP_TOLERANCE = 1e-9
# Pixels in degrees need finer samples if their width is below this fraction of their height. It is
# a round value, reached at the latitude 70. With a much smaller one the samples would miss pixels.
MIN_PIXEL_ASPECT_RATIO = 1 / 3


def _convert_values(name: str, value: Any) -> tuple[float, ...]:
    values = converters.array(name, value)
    if values.shape != (2,) or not np.isfinite(values).all():
        raise converters.refusal(name, "two finite numbers, for black and for white", value)
    return tuple(values.tolist())


def _convert_extent(name: str, value: Any) -> list[list[float]]:
    return converters.points(name, value).tolist()


@validated(path=picture, values=_convert_values, extent=_convert_extent)
@dataclass(frozen=True)
class ImageField:
    """A picture or a raster as a source density, a delta or an initial conductance.

    Each cell of the mesh takes the mean of the pixels over it. A stack of pictures fills a volume,
    with the first picture at the bottom.

    Args:
        path: a picture, a raster, or a grid of numbers, as a file or in memory. An array has the
            shape (rows, columns) or (pictures, rows, columns), with the top row first.
        values: the two values of the field for black and for white, in the unit of that field.
            In a grid of numbers, 0 is black and 1 is white. Transparent pixels count as black.
        invert: whether to swap black and white.
        extent: the lower left and the upper right corner of the picture, in the unit of the mesh.
            On a mesh in degrees they are longitudes and latitudes. By default, a raster that
            states its position lies there, and any other picture covers the mesh.

    Attributes:
        path, values, invert, extent: the arguments, which cannot be changed.

    Raises:
        InputError: if an argument has the wrong type or shape. A file is read only when a problem
            is made.

    Example:
        One unit flows along a strip with delta = 1 in its black half and delta = 3 in its white
        half. Each half has length one, so the power is 1 + 3.

        >>> import physarum_fem as pf
        >>> strip = pf.box_mesh((0, 0), (2, 1), 0.25)
        >>> ends = [pf.BoundarySource("left", 1.0), pf.BoundarySource("right", -1.0)]
        >>> delta = pf.ImageField([[0, 1]], values=(1, 3))
        >>> round(pf.steady_state(pf.Problem(strip, ends, delta=delta)).power, 2)
        4.0
    """

    path: Picture
    _: KW_ONLY
    values: Sequence[float] = (0.0, 1.0)
    invert: bool = False
    extent: Sequence[Sequence[float]] | None = None


class Overlay:
    """An `ImageField` that has been read and placed on a mesh. No method is collective.

    Points are in the coordinates of the mesh, and have the shape (3, points).

    Args:
        image: the field.
        bounds: the lowest and the highest coordinates of the mesh.
        frame: the corners that a picture covers by default, in the user's coordinates. If it is
            None, the picture covers the `bounds`.
        chart: where the mesh lies on the Earth, if that is known.
        dimension: the largest number of axes that the picture may have.

    Attributes:
        pixels: the brightness as from `read_brightness`, with NaN for no data.
        pitch: the size of a pixel along each axis, in the unit of the mesh.
        detail: the length that samples must resolve. It is the longer side of a pixel, or near a
            pole the width of the narrowest pixels.
        is_placed: whether the raster lies at the position that its file states. It then has no
            data outside its edges, where any other picture is black.
        system: the coordinate system of a raster that is so placed, if it states one.
    """

    def __init__(
        self,
        image: ImageField,
        bounds: FloatArray,
        frame: Sequence[Sequence[float]] | None,
        chart: Chart | None,
        dimension: int,
    ) -> None:
        stated = placement_of(image.path) if image.extent is None else None
        self.pixels = _read_pixels(image, dimension)
        self._black, white = image.values
        self._range = white - self._black
        # Points of the mesh reach the picture through this chart and then this conversion, where
        # these are not None.
        self._chart = chart if chart is not None and chart.centre else None
        self._conversion = None
        self._has_longitudes = self._chart is not None
        self.is_placed = stated is not None and self._place_as_stated(stated, bounds, chart)
        self.system = stated.system if stated is not None and self.is_placed else None
        if not self.is_placed:
            self._place_in_box(image.extent, frame, bounds)
        self._measure_pixels(bounds)
        if image.extent is None and not self.is_placed:
            self._check_aspect_ratio()

    def sampler(self, spacing: float, is_mass: bool) -> Callable[[FloatArray], FloatArray]:
        """A function that gives the field at points which are about `spacing` apart.

        Pixels that are finer than the spacing are averaged, so that no small feature falls between
        the samples. If the field `is_mass`, it is a density, and is zero where there are no data.
        For any other field, a point without data is refused.
        """
        has_data = ~np.isnan(self.pixels)
        is_complete = bool(has_data.all())
        if is_complete:
            pixels = self._averaged(self.pixels, spacing)
            data_fractions = None
        else:
            pixels = self._averaged(np.nan_to_num(self.pixels), spacing)
            data_fractions = self._averaged(has_data.astype(np.float32), spacing)

        def sample(x: FloatArray) -> FloatArray:
            relative = self._to_relative(x)
            if not is_mass and (self.is_placed or not is_complete):
                relative = self._moved_onto_data(relative, has_data, x)
            is_inside = _is_inside(relative)
            index = _pixel_index(relative, pixels.shape)
            fraction: FloatArray | float = 1.0
            if data_fractions is not None:
                fraction = np.where(is_inside, data_fractions[index], 1.0)
            brightness = (pixels[index] * is_inside).astype(float)
            values = self._black * fraction + self._range * brightness
            if is_mass:
                return values * is_inside if self.is_placed else values
            return values / fraction

        return sample

    def no_data_border(self) -> FloatArray:
        """The centres of the pixels without data that touch a pixel with data, (pixels, axes)."""
        is_missing = np.isnan(self.pixels)
        if not is_missing.any():
            return np.empty((0, self.pixels.ndim))
        indices = np.argwhere(is_missing & scipy.ndimage.binary_dilation(~is_missing))
        return self._from_relative(((indices + 0.5) / is_missing.shape)[:, ::-1])

    def hides_features(self, centres: FloatArray, size: float) -> bool:
        """Whether the means over cells of this size hide a feature near any of these cell centres.

        The picture is divided into blocks of about that size. A block hides a feature if one of its
        pixels is far above, or far below, the means of that block and all its neighbours.
        """
        block_shape = np.round(size / self.pitch[::-1]).astype(int).clip(1)
        if block_shape.max() < 2:
            return False
        values = self._black + self._range * self.pixels

        def reduce_blocks(operation: np.ufunc, array: np.ndarray) -> np.ndarray:
            for axis, length in enumerate(block_shape):
                array = operation.reduceat(array, np.arange(0, array.shape[axis], length), axis)
            return array

        counts = reduce_blocks(np.add, np.isfinite(values).astype(np.float32))
        means = reduce_blocks(np.add, np.nan_to_num(values)) / np.maximum(counts, 1)
        lowest_mean = scipy.ndimage.minimum_filter(np.where(counts > 0, means, np.inf), 3)
        highest_mean = scipy.ndimage.maximum_filter(means, 3)
        hides = MIN_HIDDEN_FEATURE_CONTRAST * reduce_blocks(np.fmin, values) < lowest_mean
        hides |= reduce_blocks(np.fmax, values) > MIN_HIDDEN_FEATURE_CONTRAST * highest_mean
        relative = self._to_relative(centres)
        pixel_index = _pixel_index(relative[:, _is_inside(relative)], values.shape)
        block_index = tuple(row // n for row, n in zip(pixel_index, block_shape, strict=True))
        return bool(hides[block_index].any())

    def no_data_at(self, point: FloatArray) -> InputError:
        """The error for a point of the mesh that needs a value where the picture has none."""
        if self._chart is None:
            user_point = point[: self.pixels.ndim]
        else:
            user_point = self._chart.to_degrees(point[:2])
        is_inside = _is_inside(self._to_relative(point[:, None]))[0]
        cause = "has a masked or no-data cell at" if is_inside else "does not reach"
        return InputError(
            f"it {cause} {point_text(user_point)}, where the mesh needs a value. Fill it in, or "
            "leave that part out of the mesh."
        )

    def _place_as_stated(self, stated: Placement, bounds: FloatArray, chart: Chart | None) -> bool:
        """Put a raster at the position in its file, and return whether it meets the mesh there."""
        self._conversion = conversion(stated.system, chart)
        if self._conversion is not None:
            self._has_longitudes = is_in_degrees(stated.system)
        self._origin = stated.origin
        self._sides = stated.sides
        mesh = self._to_relative(sample_box(bounds).T)
        is_before = (mesh.max(axis=1) < RASTER_OVERLAP_TOLERANCE).any()
        is_beyond = (mesh.min(axis=1) > 1 - RASTER_OVERLAP_TOLERANCE).any()
        if is_before or is_beyond:
            lower = point_text(stated.corners.min(axis=0))
            upper = point_text(stated.corners.max(axis=0))
            if chart is not None and self._conversion is not None:
                raise InputError(
                    f"it lies from {lower} to {upper} in {system_name(str(stated.system))}, which "
                    f"misses the mesh in {chart.system}. If it states the wrong system, give an "
                    "extent."
                )
            warn_about_input(
                f"it says that it lies from {lower} to {upper}, which misses the mesh. So it "
                "covers the mesh as a picture does."
            )
            return False
        if self._conversion is not None:
            warn_if_beyond_projection(stated.system, stated.corners)
        if chart is None and is_in_degrees(stated.system):
            warn_about_input(
                "it is in degrees, and the mesh takes them for a plane. Set `degrees` on the mesh."
            )
        return True

    def _place_in_box(
        self,
        extent: Sequence[Sequence[float]] | None,
        frame: Sequence[Sequence[float]] | None,
        bounds: FloatArray,
    ) -> None:
        """Put the picture in the first of these three boxes that is given and is not empty."""
        if extent is None and frame is None:
            # Unlike the other two boxes, the bounds are in the coordinates of the mesh.
            self._chart = None
            self._has_longitudes = False
        box = next(box for box in (extent, frame, bounds.tolist()) if box)
        lower, upper = _checked_box(box, self.pixels.ndim)
        self._origin = lower
        self._sides = np.diag(upper - lower)

    def _pixel_sizes(self, relative: FloatArray) -> FloatArray:
        """The size of a pixel along each axis at some points. Both have shape (points, axes)."""
        starts = self._from_relative(relative)
        steps = np.diag(1 / np.array(self.pixels.shape[::-1]))
        sides = [self._from_relative(relative + step) - starts for step in steps]
        return np.linalg.norm(sides, axis=2).T

    def _measure_pixels(self, bounds: FloatArray) -> None:
        """Set `pitch` and `detail`."""
        self.pitch = self._pixel_sizes(np.full((1, self.pixels.ndim), 0.5))[0]
        self.detail = self.pitch.max()
        if self.pixels.ndim == 3 or not (self._has_longitudes or self._conversion):
            return
        sizes = self._pixel_sizes(self._to_relative(sample_box(bounds).T).T.clip(0, 1))
        if self._conversion is not None:
            # The middle of a large raster may be far outside the range of the mesh's system.
            self.pitch = np.median(sizes[(sizes > 0).all(axis=1)], axis=0)
            self.detail = self.pitch.max()
        if (narrowest := sizes[sizes > 0].min()) < MIN_PIXEL_ASPECT_RATIO * self.detail:
            self.detail = narrowest

    def _check_aspect_ratio(self) -> None:
        """Refuse a picture that would have to be distorted to cover the mesh."""
        width, height = np.diag(self._sides)[:2]
        rows, columns = self.pixels.shape[-2:]
        stretch = width * rows / (height * columns)
        if abs(stretch - 1) > IMAGE_ASPECT_RATIO_TOLERANCE:
            raise InputError(
                f"it is {columns} x {rows} pixels, but the mesh is {width:.4g} x {height:.4g}. "
                "Place it with extent = [[x0, y0], [x1, y1]]."
            )

    def _to_relative(self, x: FloatArray) -> FloatArray:
        """The relative coordinates of points of the mesh, with shape (axes, points)."""
        x = x[: len(self._origin)]
        if self._chart is not None:
            x = self._chart.to_degrees(x.T).T
        x = converted(x.T, self._conversion, "INVERSE").T
        if self._has_longitudes:
            middle_longitude = self._origin[0] + self._sides[:, 0].sum() / 2
            x[0] = longitudes_near(x[0], middle_longitude)
        diagonal = np.diag(self._sides)
        is_axis_aligned = np.count_nonzero(self._sides) == np.count_nonzero(diagonal)
        if is_axis_aligned:
            return (x - self._origin[:, None]) / diagonal[:, None]
        return np.linalg.solve(self._sides.T, x - self._origin[:, None])

    def _from_relative(self, relative: FloatArray) -> FloatArray:
        """The points of the mesh at relative coordinates. Here both have shape (points, axes)."""
        points = converted(self._origin + relative @ self._sides, self._conversion)
        return points if self._chart is None else self._chart.to_plane(points)

    def _averaged(self, pixels: np.ndarray, spacing: float) -> np.ndarray:
        """The pixels after a box filter of width `spacing`, if that spans over two pixels.

        A stack keeps its shape. A single picture is reduced to pixels of about that width.
        """
        if pixels.ndim == 3 and spacing > 2 * self.pitch.min():
            window = np.ceil(spacing / self.pitch).astype(int)[::-1]
            return scipy.ndimage.uniform_filter(pixels, window)
        if spacing > 2 * self.pitch.max():
            size = np.ceil(self.pitch * pixels.shape[::-1] / spacing).astype(int).tolist()
            pixels = np.asarray(Image.fromarray(pixels).resize(tuple(size), Image.Resampling.BOX))
        if self.detail < self.pitch.max() and self._has_longitudes:
            return self._averaged_along_parallels(pixels, spacing)
        return pixels

    def _averaged_along_parallels(self, pixels: np.ndarray, spacing: float) -> np.ndarray:
        """The pixels after a box filter of width `spacing` in each row that is finer than that."""
        rows, columns = pixels.shape
        latitudes = self._origin[1] + self._sides[1, 1] * (np.arange(rows) + 0.5) / rows
        lengths = METRES_PER_DEGREE * abs(self._sides[0, 0]) * np.cos(np.radians(latitudes))
        windows = np.ceil(columns * spacing / np.maximum(lengths, spacing)).astype(int)
        pixels = pixels.copy()
        for row in np.flatnonzero(windows > 1):
            pixels[row] = scipy.ndimage.uniform_filter1d(pixels[row], windows[row])
        return pixels

    def _moved_onto_data(
        self, relative: FloatArray, has_data: BoolArray, x: FloatArray
    ) -> FloatArray:
        """Move the points that lie just outside the data onto the data, in place.

        `relative` and `x` are the same points. A point that is further outside is refused.
        """

        def lacks_data(points: FloatArray) -> BoolArray:
            is_missing = ~has_data[_pixel_index(points, has_data.shape)]
            return np.where(_is_inside(points), is_missing, self.is_placed)

        remaining = np.flatnonzero(lacks_data(relative))
        shifts = (0, -MAX_PIXEL_OVERHANG, MAX_PIXEL_OVERHANG)
        for shift in itertools.product(shifts, repeat=len(relative)):
            moved = relative[:, remaining] + (np.array(shift) / has_data.shape[::-1])[:, None]
            still_lacks = lacks_data(moved)
            relative[:, remaining[~still_lacks]] = moved[:, ~still_lacks]
            remaining = remaining[still_lacks]
        if len(remaining):
            raise self.no_data_at(x[:, remaining[0]])
        return relative


def _read_pixels(image: ImageField, dimension: int) -> np.ndarray:
    black, white = image.values
    brightness = read_brightness(
        image.path,
        invert=image.invert,
        backdrop=0.0,
        as_shades=image.invert or (black, white) != (0, 1),
        is_flat=dimension < 3,
    )
    if brightness.ndim > dimension:
        raise InputError(
            f"it is a stack of {len(brightness)} pictures, which needs a 3D mesh. Save one alone."
        )
    return brightness


def _checked_box(box: Sequence[Sequence[float]], axes: int) -> FloatArray:
    """The lower and the upper corner of a box, with shape (2, axes)."""
    corners = [list(corner)[:axes] for corner in box]
    if list(map(len, corners)) != [axes, axes] or not np.less(corners[0], corners[1]).all():
        raise InputError(
            f"its extent needs a lower and then an upper corner, each of {axes} numbers."
        )
    return np.array(corners, dtype=float)


def _is_inside(relative: FloatArray) -> BoolArray:
    """Which points lie on the picture, given their relative coordinates."""
    return (np.abs(relative - 0.5) <= 0.5).all(axis=0)


def _pixel_index(relative: FloatArray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The index of the pixel nearest to each point, in an array of this shape."""
    counts = np.array(shape[::-1])[:, None]
    return tuple(np.clip((relative * counts).astype(int), 0, counts - 1)[::-1])
