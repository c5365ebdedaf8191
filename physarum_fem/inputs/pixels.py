"""Pictures, stacks of them and grids of numbers, as arrays of brightness."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

from physarum_fem.base import limits
from physarum_fem.errors import InputError
from physarum_fem.inputs.tables import read_grid
from physarum_fem.inputs.text import check_readable
from physarum_fem.machine.libraries import failed_load

# The brightness and the opacity, if any, with the top row first.
type Channels = tuple[np.ndarray, np.ndarray | None]

# The shares of red, green and blue in brightness, as in Pillow.
LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_brightness(
    path: Path, *, invert: bool = False, backdrop: float = 1.0
) -> NDArray[np.float32]:
    """Brightness, upright, indexed [y, x] or [z, y, x] from the lower left.

    A picture's runs from 0 to 1, and a grid of numbers keeps its values. Transparent pixels show
    the `backdrop`, after any inversion. If they alone draw the picture, since all the paint is of
    the backdrop's shade, the opposite backdrop is used.
    """
    check_readable(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            brightness, opacity = _read(path)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = "" if isinstance(error, UnidentifiedImageError) else f" ({error})"
        raise failed_load(error) or InputError(
            f"it is not a whole PNG, JPEG or TIFF image, .npy or .csv{cause}."
        ) from None
    if not np.isfinite(brightness).all():
        raise InputError("it has pixels that are not finite.")
    if invert:
        brightness = max(brightness.max(), np.float32(1)) - brightness
    if opacity is not None and opacity.min() < 1:
        if np.abs(opacity * (brightness - backdrop)).max() < 0.05:
            backdrop = 1 - backdrop
        brightness = opacity * brightness + (1 - opacity) * np.float32(backdrop)
    return brightness[..., ::-1, :]


def _read(path: Path) -> Channels:
    with path.open("rb") as file:
        head = file.read(26)
    if head.startswith(b"\x93NUMPY") or path.suffix.lower() in (".csv", ".tsv", ".txt"):
        grid = np.load(path, "r") if head.startswith(b"\x93") else read_grid(path)
        if grid.ndim not in (2, 3) or grid.dtype.kind not in "biuf":
            raise InputError(
                f"it must hold real numbers in 2 or 3 axes, not {grid.dtype} in {grid.ndim}."
            )
        limits.PIXELS.check("the array", grid.size)
        return np.array(grid, dtype=np.float32), None
    if head.startswith(TIFF_MARKS) and (channels := _tiff(path)):
        return channels
    guard, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        # Given a path, Pillow maps a TIFF file and then garbles its rotation.
        with path.open("rb") as file, Image.open(file) as image:
            limits.PIXELS.check("the image", image.width * image.height)
            if image.format in ("GIF", "PNG", "WEBP") and getattr(image, "n_frames", 1) > 1:
                raise InputError("it is an animation. Save one frame alone.")
            if image.format == "PNG" and head[24] == 16 and head[25]:
                # Pillow would keep only the top byte of each colour.
                from imagecodecs import png_decode

                return _shades(png_decode(path.read_bytes()) / np.float32(65535))
            return _pillow(ImageOps.exif_transpose(image))
    finally:
        Image.MAX_IMAGE_PIXELS = guard


def _pillow(image: Image.Image) -> Channels:
    if image.mode.startswith(("I", "F")):
        return _scaled(np.asarray(image), 65535 if image.mode.startswith("I") else 1), None
    opacity = None
    if image.has_transparency_data:
        image = image.convert("RGBA")
        opacity = np.asarray(image.getchannel("A"), dtype=np.float32) / 255
    return np.asarray(image.convert("L"), dtype=np.float32) / 255, opacity


def _tiff(path: Path) -> Channels | None:
    """A TIFF file, or None for one picture of 8 bits, whose colour spaces Pillow knows better."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        series: Any = [each for each in file.series if not each.keyframe.is_reduced]
        page, axes = series[0].keyframe, series[0].axes
        if len(series) == 1 and axes in ("YX", "YXS", "SYX") and page.bitspersample in (1, 8):
            return None
        others = axes.replace("Y", "").replace("X", "").replace("S", "")
        if len({each.shape for each in series}) > 1 or len(others) > 1 or others in ("C", "T"):
            raise InputError(
                "it holds several channels, times or sizes. Save one picture or stack."
            )
        limits.PIXELS.check("the image", len(series) * series[0].size / page.samplesperpixel)
        values = np.stack([each.asarray() for each in series])
        values = np.moveaxis(values, 1 + axes.index("S"), -1) if "S" in axes else values[..., None]
        values, kind = values.reshape(-1, *values.shape[-3:]), page.photometric.name
        if kind == "PALETTE":
            values = page.colormap.T[values[..., 0]] / np.float32(65535)
        elif kind in ("MINISBLACK", "MINISWHITE", "RGB"):
            bits = min(page.bitspersample, 16)
            values = _scaled(values, 1 if values.dtype.kind == "f" else 2**bits - 1)
        else:
            raise InputError(f"its colours are {kind}. Save it in grey or RGB.")
        colours, turn = 1 if "MIN" in kind else 3, int(page.tags.valueof("Orientation", 1))
        if kind == "MINISWHITE":
            values[..., 0] = 1 - values[..., 0]
        has_alpha = any(int(extra) for extra in page.extrasamples[:1])
        if values.shape[-1] > colours + has_alpha:
            raise InputError(f"it has {values.shape[-1]} channels of no known meaning. Save one.")
    values = values.swapaxes(1, 2) if turn > 4 else values
    values = values[:, :: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1]
    return _shades(values[0] if len(values) == 1 else values)


def _scaled(values: np.ndarray, white: float) -> np.ndarray:
    """Values over that of white, or over their largest if that is more."""
    if not (np.isfinite(values).all() and values.min() >= 0):
        raise InputError("it has pixels that are negative or not finite.")
    return (values / max(white, float(values.max()))).astype(np.float32)


def _shades(samples: np.ndarray) -> Channels:
    """From a last axis of grey or of red, green and blue, and then perhaps of opacity."""
    count = samples.shape[-1]
    brightness = samples[..., :3] @ LUMA if count > 2 else samples[..., 0]
    return brightness, None if count % 2 else samples[..., -1]
