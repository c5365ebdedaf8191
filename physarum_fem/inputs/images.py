"""Pictures as fields over a mesh."""

import os
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import uniform_filter

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError, located
from physarum_fem.inputs.pixels import read_brightness

# An image may be stretched by this much to fit the mesh without being asked to.
MOST_STRETCH = 0.02


@dataclass(frozen=True)
class ImageField:
    """A picture as a source density, a delta or an initial conductance.

    A stack of pictures fills a volume, from the bottom up.

    Args:
        path: a picture, or a grid of numbers.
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
    image: ImageField, frame: FloatArray, spacing: float, dimension: int
) -> tuple[Callable[[FloatArray], FloatArray], float]:
    """A function of points (3, points), for samples about `spacing` apart, and a pixel's size.

    Pixels finer than that are averaged, so that no speck falls between the samples.
    """
    path = Path(image.path)
    with located(path.name):
        pixels = read_brightness(path, invert=image.invert, backdrop=0.0)
        if (axes := pixels.ndim) > dimension:
            raise InputError(
                f"it is a stack of {len(pixels)} pictures, which needs a 3D mesh. Save one alone."
            )
        corners = [
            list(corner)[:axes] for corner in (frame if image.extent is None else image.extent)
        ]
        if list(map(len, corners)) != [axes] * 2 or not np.less(corners[0], corners[1]).all():
            raise InputError(
                f"its extent needs a lower and then an upper corner, each of {axes} numbers."
            )
        lower, upper = np.array(corners, dtype=float)
        pitch = (upper - lower) / pixels.shape[::-1]
        if image.extent is None and abs(pitch[0] / pitch[1] - 1) > MOST_STRETCH:
            raise InputError(
                f"it is {pixels.shape[-1]} x {pixels.shape[-2]} pixels, but the mesh is "
                f"{upper[0] - lower[0]:.4g} x {upper[1] - lower[1]:.4g}. Place it with "
                "extent = [[x0, y0], [x1, y1]]."
            )
    if axes == 3 and spacing > 2 * pitch.min():
        pixels = uniform_filter(pixels, np.ceil(spacing / pitch).astype(int)[::-1].tolist())
    elif spacing > 2 * pitch.max():
        width, height = np.ceil((upper - lower) / spacing).astype(int).tolist()
        pixels = np.asarray(Image.fromarray(pixels).resize((width, height), Image.Resampling.BOX))
    size, (black, white) = np.array(pixels.shape[::-1])[:, None], image.values

    def sample(x: FloatArray) -> FloatArray:
        place = (x[:axes] - lower[:, None]) / (upper - lower)[:, None]
        index = tuple(np.clip((place * size).astype(int), 0, size - 1)[::-1])
        covered = (np.abs(place - 0.5) <= 0.5).all(axis=0)
        return black + (white - black) * (pixels[index] * covered).astype(float)

    return sample, float(pitch.max())
