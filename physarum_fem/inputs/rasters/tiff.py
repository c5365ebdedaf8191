"""Reading TIFF files with tifffile, as pictures or stacks of pictures.

In tifffile's terms, a series is a group of pages, and the samples of a pixel are its colours and
its opacity.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from physarum_fem.base import limits
from physarum_fem.errors import InputError

# The first bytes of TIFF and of BigTIFF, in both byte orders.
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
GDAL_NODATA_TAG = 42113
# The tags that mark a raster: GeoTIFF's tie points and matrix, and GDAL's metadata and no-data
# value.
RASTER_TAGS = (33922, 34264, 42112, GDAL_NODATA_TAG)
# The value of the tag ExtraSamples for colours that are already multiplied by the opacity.
PREMULTIPLIED_ALPHA = 1
# The smallest opacity by which such colours are divided. It only prevents a division by zero.
MIN_OPACITY_DIVISOR = 1e-30


@contextmanager
def open_tiff(path: Path) -> Iterator[Any]:
    """Open a TIFF file, and suppress the warnings that tifffile logs about its tags."""
    import tifffile

    def drop(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(drop)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(drop)


def has_raster_tags(path: Path) -> bool:
    """Whether a file has any of the RASTER_TAGS, or a mask."""
    with open_tiff(path) as file:
        has_tags = any(tag in file.pages[0].tags for tag in RASTER_TAGS)
        return has_tags or any(series.keyframe.is_mask for series in file.series)


def suits_pillow(path: Path) -> bool:
    """Whether a file is one picture of 1 or 8 unsigned bits without a no-data value.

    Pillow knows more of the colour spaces of such pictures.
    """
    with open_tiff(path) as file:
        series = _image_series(file)
        page = series[0].keyframe
        is_one_picture = len(series) == 1 and series[0].axes in ("YX", "YXS", "SYX")
        is_unsigned = page.bitspersample in (1, 8) and page.dtype.kind != "i"
        return is_one_picture and is_unsigned and _no_data_value(page) is None


def read_shades(path: Path) -> np.ndarray:
    """Read a picture or a stack, upright, with values from 0 to 1 and NaN for no data.

    The shape is (rows, columns, samples), or (pages, rows, columns, samples) for a stack.
    """
    with open_tiff(path) as file:
        series = _image_series(file)
        page = series[0].keyframe
        photometric = page.photometric.name
        limits.PIXELS.check("the image", len(series) * series[0].size / page.samplesperpixel)
        values = _read_samples(series)
        is_missing = (values == _no_data_value(page)).all(axis=-1)
        if photometric == "PALETTE":
            values = page.colormap.T[values[..., 0]] / np.float32(65535)
        elif photometric in ("MINISBLACK", "MINISWHITE", "RGB") or "JPEG" in page.compression.name:
            white = white_level(page.dtype, page.bitspersample)
            values = scale_to_white(np.where(is_missing[..., None], 0, values), white)
        else:
            raise InputError(f"its colours are {photometric}. Save it in grey or RGB.")
        colour_count = 1 if photometric.startswith("MINIS") else 3
        orientation = int(page.tags.valueof("Orientation", 1))
        # The first value of the tag ExtraSamples is zero if the page has no opacity.
        alpha_type = next((int(extra) for extra in page.extrasamples), 0)
    known_samples = colour_count + 1 if alpha_type > 0 else colour_count
    if values.shape[-1] > known_samples:
        raise InputError(f"it has {values.shape[-1]} channels of no known meaning. Save one.")
    if alpha_type == PREMULTIPLIED_ALPHA:
        opacity = np.maximum(values[..., -1:], MIN_OPACITY_DIVISOR)
        values[..., :-1] = np.minimum(values[..., :-1] / opacity, 1)
    if photometric == "MINISWHITE":
        values[..., 0] = 1 - values[..., 0]
    values[is_missing, :colour_count] = np.nan
    values = upright(values, orientation)
    return values[0] if len(values) == 1 else values


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """A view of (..., rows, columns, samples) that is turned as the tag Orientation says."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(-3, -2)
    if orientation in (3, 4, 7, 8):
        values = np.flip(values, -3)
    if orientation in (2, 3, 6, 7):
        values = np.flip(values, -2)
    return values


def read_floats(path: Path) -> np.ndarray | None:
    """Read a grey picture or stack of floats, or of more than 16 bits, upright and without scaling.

    Such a file has no natural white level. For any other file the result is None.
    """
    with open_tiff(path) as file:
        series = _image_series(file)
        page = series[0].keyframe
        if (page.bitspersample <= 16 and page.dtype.kind != "f") or page.samplesperpixel > 1:
            return None
        limits.PIXELS.check("the image", len(series) * series[0].size)
        values = _read_samples(series)
        values = np.where(values == _no_data_value(page), np.nan, values.astype(float))
        values = upright(values, page.tags.valueof("Orientation", 1))[..., 0]
    return values[0] if len(values) == 1 else values


def scale_to_white(values: np.ndarray, white: float) -> np.ndarray:
    """The values divided by the white level, or by their maximum if that is larger, as float32."""
    if not (np.isfinite(values).all() and values.min() >= 0):
        raise InputError(
            "it has pixels that are negative or not finite, and no value that marks no data. "
            "State one, or save its numbers as .npy."
        )
    return (values / max(white, float(values.max()))).astype(np.float32)


def _image_series(file: Any) -> list[Any]:
    """The series of a file, without its previews and its masks."""
    return [each for each in file.series if not (each.keyframe.is_reduced or each.keyframe.is_mask)]


def _read_samples(series: list[Any]) -> np.ndarray:
    """The raw values of all series, with shape (pages, rows, columns, samples)."""
    axes = series[0].axes
    page = series[0].keyframe
    stack_axes = "".join(
        axis
        for axis, length in zip(axes, series[0].shape, strict=True)
        if length > 1 and axis not in "YXS"
    )
    shapes = {each.shape for each in series}
    if len(shapes) > 1 or len(stack_axes) > 1 or stack_axes in ("C", "T"):
        raise InputError("it holds several channels, times or sizes. Save one picture or stack.")
    values = np.stack([each.asarray() for each in series])
    values = np.moveaxis(values, 1 + axes.index("S"), -1) if "S" in axes else values[..., None]
    return values.reshape(-1, page.imagelength, page.imagewidth, values.shape[-1])


def _no_data_value(page: Any) -> float | None:
    text = str(page.tags.valueof(GDAL_NODATA_TAG, "")).strip("\0 ")
    return float(text.replace(",", ".")) if text else None


def white_level(dtype: np.dtype[Any], bits: int) -> float:
    """The value of white: 1 for floats, and otherwise the largest integer, up to 65,535."""
    if dtype.kind == "f":
        return 1.0
    return 2.0 ** min(bits - 1 if dtype.kind == "i" else bits, 16) - 1
