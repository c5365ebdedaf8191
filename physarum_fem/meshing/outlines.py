"""The light part of a picture as a domain.

The outline of the light pixels is traced and simplified without letting any two of its rings
cross, so walls stay closed and passages open however thin they are and however large the cells.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import contourpy
import numpy as np
import shapely
from mpi4py import MPI
from scipy import ndimage

from physarum_fem.base.arrays import BoolArray
from physarum_fem.errors import InputError, counted, located, positive
from physarum_fem.inputs.pixels import read_brightness
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.shapes import triangulate
from physarum_fem.meshing.simplices import Simplices, build_domain, from_root

# The threshold lies this far from the walls' shade to the floor's, so that a thin wall that
# blurring has paled still counts.
THRESHOLD_SHARE = 0.62
# Without a size: this many cells across a typical passage, and across the picture at least.
CELLS_ACROSS_PASSAGE, CELLS_ACROSS_PICTURE, MOST_CELLS = 4, 80, 150_000
# A blot is a speck if it is below both shares: of a passage's width, and of the picture's.
SPECK_OF_PASSAGE, SPECK_OF_PICTURE = 0.25, 0.01
MOST_CORNERS = 400_000


def image_mesh(
    path: str | os.PathLike[str],
    *,
    width: float = 1.0,
    size: float | None = None,
    threshold: float | None = None,
    invert: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Triangles in the light part of a picture, with the origin at its lower left. Collective.

    Args:
        path: a picture, or a grid of numbers.
        width: the picture's width in mesh units.
        size: the size of the cells. By default about four span a passage.
        threshold: the brightness, from 0 to 1, above which a pixel is open. By default it is
            found from the picture, allowing for uneven light.
        invert: take the dark part.
        comm: the ranks that share the mesh.
    """
    path, frame = Path(path), [[0.0, 0.0], [positive("width", width), 0.0]]

    def trace() -> Simplices:
        brightness = read_brightness(path, invert=invert)
        if brightness.ndim > 2:
            raise InputError(
                f"it is a stack of {len(brightness)} pictures, but a domain is traced from one. "
                "Save one alone, or use it as a density or a delta on a 3D box."
            )
        # A grid of numbers may have any scale.
        brightness = np.maximum(brightness, 0) / max(brightness.max(), 1)
        pitch = width / brightness.shape[1]
        frame[1][1] = pitch * brightness.shape[0]
        light = _light(brightness) if threshold is None else brightness > threshold
        raw = _mesh_pixels(light, None if size is None else positive("size", size) / pitch)
        return replace(raw, points=raw.points * pitch)

    with located(path.name):
        domain = build_domain(comm, from_root(comm, trace), path.name)
    return replace(domain, frame=comm.bcast(frame))


def _light(brightness: np.ndarray) -> BoolArray:
    """The pixels nearer in shade to the floor than to the walls, once the light is evened out."""
    if np.ptp(brightness) <= 0.05 * brightness.max():
        return np.full(brightness.shape, brightness.mean() > 0.25)
    height, width = brightness.shape
    rows, columns = np.random.default_rng(0).integers(0, [[height], [width]], (2, 100_000))
    across, up = np.linspace(-1, 1, width), np.linspace(-1, 1, height)
    samples = brightness[rows, columns].astype(float)
    terms = np.polynomial.polynomial.polyvander2d(up[rows], across[columns], [2, 2])
    floor = samples >= _shades(samples).mean() - 1e-9
    for _ in range(4):
        fit = np.linalg.lstsq(terms[floor], samples[floor], rcond=1e-3)[0]
        # The floor may fill only a corner, beyond which the fit means nothing.
        dimmest = 0.4 * np.median(samples[floor])
        evened = samples / np.clip(terms @ fit, dimmest, 1.0)
        dark, pale = _shades(evened)
        if pale - dark < 0.15:
            return np.asarray(brightness > (brightness.min() + brightness.max()) / 2)
        level = dark + THRESHOLD_SHARE * (pale - dark)
        floor = evened > level
    lighting = np.polynomial.polynomial.polygrid2d(up, across, fit.reshape(3, 3))
    return np.asarray(brightness > level * np.clip(lighting, dimmest, 1.0))


def _shades(samples: np.ndarray) -> np.ndarray:
    """The typical dark and pale shade: the means of the two classes that differ most (Otsu)."""
    ordered = np.sort(samples)
    below = np.arange(1, len(ordered))
    sums = np.cumsum(ordered)
    means = np.stack([sums[:-1] / below, (sums[-1] - sums[:-1]) / below[::-1]])
    return means[:, np.argmax(below * below[::-1] * (means[1] - means[0]) ** 2)]


def _mesh_pixels(light: BoolArray, size: float | None) -> Simplices:
    """Triangles in the open pixels, in pixel units."""
    longest, specks = max(light.shape), 0
    # Grain shortens the first estimate of a passage's width, so the second one follows a cleaning.
    for _ in range(2):
        if not light.any():
            raise InputError("it has no light pixels to mesh. Set threshold, or invert = true.")
        speck = min(SPECK_OF_PASSAGE * _passage(light), SPECK_OF_PICTURE * longest)
        light, count = _without_specks(light, speck)
        specks += count
        if not count:
            break
    passage = _passage(light)
    if size is None:
        size = min(passage / CELLS_ACROSS_PASSAGE, longest / CELLS_ACROSS_PICTURE)
        size = max(size, float(np.sqrt(2.31 * light.sum() / MOST_CELLS)))
    slack = min(passage / 8, max(1.5, longest / 1000))
    shape = shapely.simplify(_outline(light), slack, preserve_topology=True)
    if shapely.get_num_coordinates(shape) > MOST_CORNERS:
        raise InputError("it is too grainy to outline. Blur it, or set threshold.")
    raw = triangulate(shape, size, graded=False)
    raw.changes = [f"ignored {counted(specks, 'speck')}"] * (specks > 0)
    return raw


def _passage(light: BoolArray) -> float:
    """The typical width of a passage: twice the open area over the length of its outline."""
    padded = np.pad(light, 1)
    outline = sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in (0, 1))
    return 2 * float(np.count_nonzero(light)) / max(int(outline), 1)


def _without_specks(light: BoolArray, speck: float) -> tuple[BoolArray, int]:
    """Flip blots of at most this extent. Walls hold together at corners; passages do not."""
    count = 0
    for shade, neighbours in ((False, np.ones((3, 3))), (True, None)) if speck >= 1 else ():
        labels, _ = ndimage.label(light == shade, neighbours)
        boxes = ndimage.find_objects(labels)
        small = np.array([False] + [max(s.stop - s.start for s in box) <= speck for box in boxes])
        light, count = light ^ small[labels], count + int(small.sum())
    return light, count


def _outline(light: BoolArray) -> Any:
    """The open pixels as polygons, parted by a sliver of wall where they touch at a corner."""
    padded = np.pad(light, 1)
    # Above a half, the contour keeps diagonal pixels apart.
    generator = contourpy.contour_generator(z=padded, fill_type="OuterOffset", corner_mask=False)
    polygons = []
    for points, offsets in zip(*generator.filled(0.75, 2.0), strict=True):
        rings = []
        for ring in np.split(points, offsets[1:-1]):
            # Each piece of the contour rounds one corner of a pixel.
            middles = (ring[:-1] + ring[1:]) / 2
            corners = np.floor(middles) + 0.5
            x, y = np.floor(middles).astype(int).T
            crossed = padded[y, x] == padded[y + 1, x + 1]
            crossed &= padded[y + 1, x] == padded[y, x + 1]
            corners[crossed] += 0.1 * np.sign(middles - corners)[crossed]
            rings.append(corners - 0.5)
        polygons.append(shapely.Polygon(rings[0], rings[1:]))
    return shapely.MultiPolygon(polygons)
