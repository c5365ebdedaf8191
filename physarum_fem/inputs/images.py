"""Pictures as arrays of brightness, and as fields over a mesh."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

from physarum_fem import limits
from physarum_fem.arrays import FloatArray
from physarum_fem.errors import InputError, located
from physarum_fem.inputs.text import check_readable

# An image may be stretched by this much to fit the mesh without being asked to.
MOST_STRETCH = 0.02


def read_brightness(
    path: Path, *, invert: bool = False, backdrop: float = 1.0
) -> NDArray[np.float32]:
    """Brightness from 0 to 1, upright, indexed [y, x] from the lower left.

    Transparent pixels show the `backdrop`, after any inversion. If they alone draw the picture,
    since all the paint is of the backdrop's shade, the opposite backdrop is used.
    """
    check_readable(path)
    guard, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        # Given a path, Pillow maps a TIFF file and then garbles its rotation.
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
            Image.open(file) as image,
        ):
            limits.PIXELS.check("the image", image.width * image.height)
            brightness, opacity = _channels(ImageOps.exif_transpose(image))
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        cause = "" if isinstance(error, UnidentifiedImageError) else f" ({error})"
        raise InputError(f"it is not a whole PNG, JPEG or TIFF image{cause}.") from None
    finally:
        Image.MAX_IMAGE_PIXELS = guard
    if invert:
        brightness = 1 - brightness
    if opacity is not None and opacity.min() < 1:
        if np.abs(opacity * (brightness - backdrop)).max() < 0.05:
            backdrop = 1 - backdrop
        brightness = opacity * brightness + (1 - opacity) * np.float32(backdrop)
    return brightness[::-1]


def _channels(image: Image.Image) -> tuple[np.ndarray, np.ndarray | None]:
    if image.mode.startswith(("I", "F")):
        values = np.asarray(image, dtype=np.float32)
        if not (np.isfinite(values).all() and values.min() >= 0):
            raise InputError("it has pixels that are negative or not finite.")
        return values / max(65535 if image.mode.startswith("I") else 1, values.max()), None
    opacity = None
    if image.has_transparency_data:
        image = image.convert("RGBA")
        opacity = np.asarray(image.getchannel("A"), dtype=np.float32) / 255
    return np.asarray(image.convert("L"), dtype=np.float32) / 255, opacity


@dataclass(frozen=True)
class ImageField:
    """A picture as a source density, a delta or an initial conductance.

    Args:
        values: what black and white stand for. Transparent pixels count as black.
        invert: swap black and white.
        extent: its lower left and upper right corners. By default it covers the mesh.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    values: Sequence[float] = (0.0, 1.0)
    invert: bool = False
    extent: Sequence[Sequence[float]] | None = None


def sampler(
    image: ImageField, frame: FloatArray, spacing: float
) -> tuple[Callable[[FloatArray], FloatArray], float]:
    """A function of points (3, points), for samples about `spacing` apart, and a pixel's size.

    Pixels finer than that are averaged, so that no speck falls between the samples.
    """
    path = Path(image.path)
    with located(path.name):
        pixels = read_brightness(path, invert=image.invert, backdrop=0.0)
        lower, upper = np.array(frame if image.extent is None else image.extent, dtype=float)[:, :2]
        if not (upper > lower).all():
            raise InputError("its extent needs a lower left and then an upper right corner.")
        pitch = (upper - lower) / pixels.shape[::-1]
        if image.extent is None and abs(pitch[0] / pitch[1] - 1) > MOST_STRETCH:
            raise InputError(
                f"it is {pixels.shape[1]} x {pixels.shape[0]} pixels, but the mesh is "
                f"{upper[0] - lower[0]:.4g} x {upper[1] - lower[1]:.4g}. Place it with "
                "extent = [[x0, y0], [x1, y1]]."
            )
    if spacing > 2 * pitch.max():
        width, height = np.ceil((upper - lower) / spacing).astype(int).tolist()
        pixels = np.asarray(Image.fromarray(pixels).resize((width, height), Image.Resampling.BOX))
    size, (black, white) = np.array(pixels.shape[::-1])[:, None], image.values

    def sample(x: FloatArray) -> FloatArray:
        place = (x[:2] - lower[:, None]) / (upper - lower)[:, None]
        column, row = np.clip((place * size).astype(int), 0, size - 1)
        covered = (np.abs(place - 0.5) <= 0.5).all(axis=0)
        return black + (white - black) * (pixels[row, column] * covered).astype(float)

    return sample, float(pitch.max())
