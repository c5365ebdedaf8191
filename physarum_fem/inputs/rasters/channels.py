"""Decoding a picture of any supported format into its brightness, opacity and colours.

Pillow reads the usual pictures, and GDAL reads rasters. TIFF files of more than 8 bits, NumPy files
and grids of numbers in text have readers of their own.
"""

import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from physarum_fem.base import limits
from physarum_fem.errors import InputError, counted, warn_about_input
from physarum_fem.inputs import converters
from physarum_fem.inputs.foreign import refuse_foreign
from physarum_fem.inputs.rasters import tiff
from physarum_fem.inputs.rasters.gdal import (
    RASTER_HEAD_BYTES,
    read_raster,
    replace_conventional_no_data,
)
from physarum_fem.inputs.tables.delimited import read_grid
from physarum_fem.inputs.text import read_bytes
from physarum_fem.machine.libraries import failed_load

# The weights of red, green and blue in the brightness, as in Pillow.
LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], dtype=np.float32)
NUMPY_SIGNATURE = b"\x93NUMPY"
TEXT_GRID_SUFFIXES = (".csv", ".tsv", ".txt", ".asc")
READABLE_PICTURE_FORMATS = "PNG, JPEG, TIFF, an ESRI ASCII grid, .npy or .csv"

# Reading changes Pillow's limit on pixels and Python's warning filters, which all threads share.
_reading_lock = threading.Lock()


class Channels(NamedTuple):
    """A decoded picture or stack, with the top row first.

    Attributes:
        brightness: the shape is (rows, columns) or (pages, rows, columns). No data is NaN.
        opacity: values from 0 to 1 with the same shape, or None if the picture has no opacity.
        colours: a function that returns red, green and blue along a further axis, so that they are
            made only if they are needed. It is None for a grey picture.
    """

    brightness: np.ndarray
    opacity: np.ndarray | None = None
    colours: Callable[[], np.ndarray] | None = None


def read_channels(picture: Any, *, as_shades: bool = False, is_flat: bool = False) -> Channels:
    """Decode a file, an image of Pillow or an array. `read_brightness` describes the options."""
    if isinstance(picture, Image.Image):
        return _from_pillow(picture)
    if converters.is_path(picture):
        return _from_file(Path(str(picture)), as_shades, is_flat)
    return _from_array(picture, is_flat)


def _from_file(path: Path, as_shades: bool, is_flat: bool) -> Channels:
    head = read_bytes(path, RASTER_HEAD_BYTES)
    try:
        with _reading_lock, warnings.catch_warnings(action="ignore"):
            if (raster := read_raster(path)) is not None:
                return _from_raster(*raster, as_shades)
            if head.startswith(NUMPY_SIGNATURE):
                return _from_array(np.load(path, mmap_mode="r"), is_flat)
            if path.name.lower().removesuffix(".gz").endswith(TEXT_GRID_SUFFIXES):
                return _from_array(read_grid(path), is_flat)
            if head.startswith(tiff.TIFF_SIGNATURES):
                return _from_tiff(path)
            return _from_image_file(path, head)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if (failure := failed_load(error)) is not None:
            raise failure from None
        refuse_foreign(path, READABLE_PICTURE_FORMATS)
        cause = "" if isinstance(error, UnidentifiedImageError) else f" ({error})"
        raise InputError(f"it is not a whole {READABLE_PICTURE_FORMATS}{cause}.") from None


def _from_array(array: Any, is_flat: bool) -> Channels:
    """The channels of an array. If it `is_flat`, a third axis may be one band or the colours."""
    if array.ndim not in (2, 3) or array.dtype.kind not in "biuf":
        raise InputError(
            f"it must hold real numbers in 2 or 3 axes, not {array.dtype} in {array.ndim}."
        )
    limits.PIXELS.check("the array", array.size)
    if is_flat:
        array = _without_band_axis(array)
    values = np.ma.filled(array.astype(float), np.nan)
    # If the first axis is as short as an axis of colours, it is not clear which axis holds them.
    if is_flat and array.ndim == 3 and array.shape[2] in (3, 4) and len(array) > 4:
        white = 255 if np.nanmax(values) > 1 else 1
        return _from_samples((values / white).astype(np.float32))
    replace_conventional_no_data(values)
    nan_count = np.isnan(np.ma.filled(array, 0)).sum()
    if nan_count:
        warn_about_input(f"the NaN in {counted(nan_count, 'cell')} is taken for no data.")
    return Channels(values)


def _without_band_axis(array: Any) -> Any:
    """An array of three axes without its first or its last axis, if that has length one."""
    if array.ndim == 3 and array.shape[0] == 1:
        return array[0]
    if array.ndim == 3 and array.shape[2] == 1:
        return array[..., 0]
    return array


def _from_raster(values: np.ndarray, white: float | None, as_shades: bool) -> Channels:
    """The channels of the result of `read_raster`. Numbers are kept unless shades are asked for."""
    if white is not None and values.shape[-1] == 3:
        shades = tiff.scale_to_white(np.nan_to_num(values), white)
        shades[np.isnan(values)] = np.nan
        return _from_samples(shades)
    values = values[..., 0]
    if as_shades and white is not None and (largest := np.nanmax(values)) > 1:
        white = max(white, largest)
        values /= white
        warn_about_input(f"its numbers are mapped as a picture's shades, with {white:g} for white.")
    return Channels(values)


def _from_tiff(path: Path) -> Channels:
    if tiff.suits_pillow(path):
        try:
            return _from_image_file(path, b"")
        except InputError:
            raise
        except (OSError, ValueError, KeyError):
            # Pillow does not know every compression and layout that tifffile knows.
            pass
    return _from_samples(tiff.read_shades(path))


def _from_image_file(path: Path, head: bytes) -> Channels:
    """Read a file with Pillow. `limits.PIXELS` takes the place of Pillow's own limit."""
    pillow_limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        # Given a path, Pillow maps a TIFF file into memory and then rotates it wrongly.
        with path.open("rb") as file, Image.open(file) as image:
            limits.PIXELS.check("the image", image.width * image.height)
            if image.format in ("GIF", "PNG", "WEBP") and getattr(image, "n_frames", 1) > 1:
                raise InputError("it is an animation. Save one frame alone.")
            if image.format == "PNG" and _is_beyond_pillow(image, head):
                from imagecodecs import png_decode

                samples = np.atleast_3d(png_decode(path.read_bytes()))
                samples = tiff.upright(samples, image.getexif().get(ExifTags.Base.Orientation, 1))
                return _from_samples(samples / np.float32(np.iinfo(samples.dtype).max))
            return _from_pillow(image)
    finally:
        Image.MAX_IMAGE_PIXELS = pillow_limit


def _is_beyond_pillow(image: Image.Image, png_head: bytes) -> bool:
    """Whether a PNG file has colours of 16 bits, or a transparent grey of under 8 bits.

    Pillow would keep only the top byte of each colour, and would not scale the transparent grey.
    """
    bit_depth = png_head[24]
    is_grey = png_head[25] == 0
    if is_grey:
        return bit_depth < 8 and image.has_transparency_data
    return bit_depth == 16


def _from_pillow(image: Image.Image) -> Channels:
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        values = np.asarray(image)
        is_opaque = values != image.info.get("transparency", np.nan)
        white = 65535 if image.mode.startswith("I") else 1
        return Channels(tiff.scale_to_white(values, white), is_opaque.astype(np.float32))
    opacity = None
    if image.has_transparency_data:
        image = image.convert("RGBA")
        opacity = np.asarray(image.getchannel("A"), dtype=np.float32) / 255

    def shades(mode: str) -> np.ndarray:
        return np.asarray(image.convert(mode)) / np.float32(255)

    if image.mode in ("1", "L"):
        return Channels(shades("L"), opacity)
    return Channels(shades("L"), opacity, lambda: shades("RGB"))


def _from_samples(samples: np.ndarray) -> Channels:
    """The channels of an array whose last axis is grey or RGB, perhaps followed by the opacity."""
    sample_count = samples.shape[-1]
    opacity = samples[..., -1] if sample_count % 2 == 0 else None
    if sample_count <= 2:
        return Channels(samples[..., 0], opacity)
    return Channels(samples[..., :3] @ LUMA_WEIGHTS, opacity, lambda: samples[..., :3])
