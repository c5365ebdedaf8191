"""Pictures, stacks of pictures, rasters and grids of numbers, as arrays of brightness or colour.

`channels.py` decodes the formats. The functions here treat transparency, inversion and missing
data in the ways that fields, domains, distances and traced networks need.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image, ImageOps

from physarum_fem.errors import InputError
from physarum_fem.inputs import converters
from physarum_fem.inputs.rasters import tiff
from physarum_fem.inputs.rasters.channels import NUMPY_SIGNATURE, read_channels
from physarum_fem.inputs.rasters.gdal import is_raster
from physarum_fem.inputs.text import read_bytes

type Picture = converters.FilePath | ArrayLike | Image.Image

# If less than this fraction of a picture is opaque, the opaque pixels are the lines of a drawing,
# and not a photograph that was cut out. It is a round value. A much larger one would discard the
# shades of photographs.
MAX_DRAWING_OPAQUE_FRACTION = 0.25
# A transparent picture is invisible on a backdrop if no pixel differs from the backdrop by this
# much. It is a round value. A much larger one would change the backdrop of faint pictures.
MIN_BACKDROP_CONTRAST = 0.05


def picture(name: str, value: Any) -> Any:
    """The converter of a picture: a path, an image of Pillow, or an array of two or three axes."""
    if converters.is_path(value):
        return converters.file_path(name, value)
    if isinstance(value, Image.Image):
        return value.copy()
    if converters.is_frame(value):
        value = _upright_frame(value)
    elif not converters.is_list(value):
        raise converters.refusal(name, "the path of a picture, or an array", value)
    values = converters.masked_array(name, value)
    if values.ndim not in (2, 3) or not values.size:
        raise converters.refusal(name, "the path of a picture, or an array of 2 or 3 axes", value)
    return values


def _upright_frame(frame: Any) -> Any:
    """A DataFrame that is a pivot over x and y, with x to the right and the largest y on top."""
    if converters.axis_of(frame.index.name) == 0:
        frame = frame.T
    if converters.axis_of(frame.index.name) == 1:
        frame = frame.sort_index(ascending=False).sort_index(axis=1)
    return frame


def name_of(picture: Picture) -> str | None:
    """The name of a picture's file for messages, or None if the picture is in memory."""
    return Path(picture).name if converters.is_path(picture) else None  # type: ignore[arg-type]


def read_brightness(
    picture: Picture,
    *,
    invert: bool = False,
    backdrop: float = 1.0,
    as_shades: bool = False,
    is_flat: bool = False,
) -> NDArray[np.float32]:
    """Read the brightness of a picture or a stack, with the bottom row first.

    The brightness of a picture runs from 0 to 1. A grid of numbers keeps its values. So does a
    raster of one band.

    Args:
        picture: the picture.
        invert: subtract each value from 1, or from the largest value if that is larger.
        backdrop: the brightness behind transparent pixels, after any inversion. If the picture
            would be invisible on this backdrop, the opposite backdrop is used.
        as_shades: scale a raster like a picture, so that white is 1. An ESRI grid is not scaled.
        is_flat: whether a third axis of an array may be one band or the colours.

    Returns:
        An array indexed [y, x] or [z, y, x] from the lower left corner, with NaN for no data.
    """
    brightness, opacity, _ = read_channels(picture, as_shades=as_shades, is_flat=is_flat)
    with np.errstate(over="ignore"):
        brightness = brightness.astype(np.float32, copy=False)
    if np.isinf(brightness).any():
        raise InputError("it has pixels that are not finite.")
    if np.isnan(brightness).all():
        raise InputError("it has no data in any cell.")
    if invert:
        brightness = max(np.nanmax(brightness), np.float32(1)) - brightness
    return _on_backdrop(brightness, opacity, backdrop)[..., ::-1, :]


def read_array(picture: Picture) -> np.ndarray:
    """Read the brightness on a black backdrop, with the top row first.

    The shades of a picture are float32, and numbers are float64.
    """
    if isinstance(picture, Image.Image) and picture.mode == "F":
        return np.asarray(ImageOps.exif_transpose(picture), dtype=float)
    if converters.is_path(picture):
        numbers = _read_unscaled(Path(str(picture)))
        if numbers is not None:
            return numbers
    brightness, opacity, _ = read_channels(picture)
    return _on_backdrop(brightness, opacity, 0.0)


def _read_unscaled(path: Path) -> np.ndarray | None:
    """The numbers in a NumPy file, or in a TIFF file of floats that is no raster."""
    head = read_bytes(path, len(NUMPY_SIGNATURE))
    # If this fails, `read_channels` reads the file again and reports the cause.
    with suppress(Exception):
        if head == NUMPY_SIGNATURE:
            return converters.array("it", np.load(path))
        if head.startswith(tiff.TIFF_SIGNATURES) and not is_raster(path):
            return tiff.read_floats(path)
    return None


def read_colours(picture: Picture, *, as_brightness: bool = False) -> NDArray[np.float32]:
    """Read one picture with values from 0 to 1, and with the top row first.

    Pixels that are transparent or have no data are NaN. But a drawing on a transparent background
    is returned as dark lines on white.

    Returns:
        An array of shape (rows, columns, 3) for a picture in colour. The shape is (rows, columns)
        for a grey picture, for such a drawing, and with `as_brightness`.
    """
    brightness, opacity, colours = read_channels(picture, is_flat=True)
    if brightness.ndim > 2:
        raise InputError(f"it is a stack of {len(brightness)} pictures. Save one alone.")
    shades = brightness if as_brightness or colours is None else colours()
    is_visible = _visible_pixels(brightness, opacity)
    if not is_visible.all():
        is_sparse = is_visible.mean() < MAX_DRAWING_OPAQUE_FRACTION
        if is_sparse or np.ptp(brightness[is_visible]) == 0:
            darkness = is_visible if opacity is None else opacity
            return 1 - darkness.astype(np.float32)
        shades = shades.copy()
        shades[~is_visible] = np.nan
    return _within_unit_interval(shades).astype(np.float32, copy=False)


def _visible_pixels(brightness: np.ndarray, opacity: np.ndarray | None) -> np.ndarray:
    """Which pixels have data and are more than half opaque. There must be at least one."""
    if np.isinf(brightness).any():
        raise InputError("it has pixels that are not finite.")
    is_visible = ~np.isnan(brightness)
    if opacity is not None:
        is_visible &= opacity > 0.5
    if not is_visible.any():
        raise InputError("it has no data in any cell.")
    return is_visible


def _within_unit_interval(shades: np.ndarray) -> np.ndarray:
    """The shades, mapped affinely onto [0, 1] if any of them lies outside that interval."""
    lowest = min(np.nanmin(shades), 0)
    highest = np.nanmax(shades)
    if lowest < 0 or highest > 1:
        span = highest - lowest
        return (shades - lowest) / (span if span != 0 else 1)
    return shades


def _on_backdrop(brightness: np.ndarray, opacity: np.ndarray | None, backdrop: float) -> np.ndarray:
    """Blend a picture with the backdrop, or with the opposite backdrop if it would be invisible."""
    if opacity is None or opacity.min() >= 1:
        return brightness
    if np.nanmax(np.abs(opacity * (brightness - backdrop))) < MIN_BACKDROP_CONTRAST:
        backdrop = 1 - backdrop
    return opacity * brightness + (1 - opacity) * np.float32(backdrop)
