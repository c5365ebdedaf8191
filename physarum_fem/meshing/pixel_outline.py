"""The triangulation of the open pixels of a picture. All lengths are in pixels.

1. Small connected components of open or of masked pixels are removed as noise.
2. The outline of the open pixels is traced by marching squares.
3. The Douglas-Peucker algorithm simplifies the outline, without letting any two rings cross. So
   masked lines stay closed and passages stay open, however thin they are.
4. Gmsh meshes the polygons.
"""

from collections.abc import Callable
from typing import Any

import contourpy
import numpy as np
import shapely
from scipy import ndimage

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.geometry import CELLS_PER_UNIT
from physarum_fem.errors import InputError, counted
from physarum_fem.meshing.shapes import triangulate
from physarum_fem.meshing.simplices import RawSimplices

# The default size puts at least these numbers of cells across a typical passage and along the
# picture. They are round values, which trade the resolution of the flow against the solve's time.
MIN_CELLS_ACROSS_PASSAGE = 4
MIN_CELLS_ACROSS_PICTURE = 80
# But the default size is raised if the open area would hold more cells than this round number.
MAX_DEFAULT_PICTURE_CELLS = 150_000
# A component is noise if its extent is within both of these fractions: of the width of a typical
# passage, and of the longer side of the picture. They are round values. Much larger ones would
# remove real features.
NOISE_EXTENT_PASSAGE_FRACTION = 0.25
NOISE_EXTENT_PICTURE_FRACTION = 0.01
# The simplification may move the outline by this number of pixels. It is a round value above one,
# which removes the staircase of a slanted edge.
STAIRCASE_TOLERANCE_PIXELS = 1.5
# In a large picture, it may move the outline by the longer side divided by this round number.
OUTLINE_TOLERANCES_PER_PICTURE = 1000
# But it never moves the outline by more than the width of a passage divided by this number. It is a
# round value. A much smaller one would change the width of the passages.
OUTLINE_TOLERANCES_PER_PASSAGE = 8
# Thin passages keep the staircase of their pixels, up to this number of corners. It is a round
# value, beyond which the corners and not the size would set the number of cells.
MAX_STAIRCASE_CORNERS = 40_000
# With more corners, the outline runs through the midpoints of the steps, and is simplified within
# this number of pixels. It is a round value below the width of the thinnest possible passage.
BEVELLED_OUTLINE_TOLERANCE = 0.5
# A simplified outline with more corners than this is refused, since each corner becomes a node
# of the mesh. It is a round value.
MAX_OUTLINE_CORNERS = 400_000
# Where two open pixels touch only at a corner, each outline is moved back by this number of pixels
# along both axes. It is a round value, which opens a gap but changes the area very little.
DIAGONAL_GAP_PIXELS = 0.1


def mesh_open_pixels(
    is_open: BoolArray, size: float | None, is_exact: bool, place: Callable[..., Any] | None = None
) -> RawSimplices:
    """Triangles in the open pixels, on this rank alone.

    Args:
        is_open: the pixels to mesh, with shape (rows, columns) and the bottom row first.
        size: the size of the cells. By default it follows from the width of the passages.
        is_exact: whether no triangle may reach into a masked pixel. The noise then stays, and the
            outline is not moved.
        place: a function of the outline and the size, which returns those that are to be meshed.
    """
    longer_side = max(is_open.shape)
    is_open, removed_count = _without_noise(is_open, is_exact)
    passage = _passage_width(is_open)
    if size is None:
        size = min(passage / MIN_CELLS_ACROSS_PASSAGE, longer_side / MIN_CELLS_ACROSS_PICTURE)
        smallest_size = np.sqrt(CELLS_PER_UNIT[2] * is_open.sum() / MAX_DEFAULT_PICTURE_CELLS)
        size = max(size, float(smallest_size))

    tolerance = 0.0
    if not is_exact:
        tolerance = max(STAIRCASE_TOLERANCE_PIXELS, longer_side / OUTLINE_TOLERANCES_PER_PICTURE)
        tolerance = min(passage / OUTLINE_TOLERANCES_PER_PASSAGE, tolerance)
    is_bevelled = 0 < tolerance < 1 and _corner_count(is_open) > MAX_STAIRCASE_CORNERS
    if is_bevelled:
        tolerance = BEVELLED_OUTLINE_TOLERANCE
    shape = shapely.simplify(_outline(is_open, is_bevelled), tolerance, preserve_topology=True)
    corner_count = shapely.get_num_coordinates(shape)
    if corner_count > MAX_OUTLINE_CORNERS:
        raise InputError(
            f"it is too noisy to outline: the outline has {corner_count} corners, over the limit "
            f"of {MAX_OUTLINE_CORNERS}. Blur it, or set threshold."
        )

    if place is not None:
        shape, size = place(shape, size)
    raw = triangulate(shape, size, graded=False)
    raw.changes = [f"ignored {counted(removed_count, 'small spot')}"] if removed_count else []
    return raw


def _passage_width(is_open: BoolArray) -> float:
    """The typical width of a passage: twice the open area divided by the length of its outline."""
    padded = np.pad(is_open, 1)
    perimeter = sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in (0, 1))
    return 2 * float(np.count_nonzero(is_open)) / max(int(perimeter), 1)


def _without_noise(is_open: BoolArray, is_exact: bool) -> tuple[BoolArray, int]:
    """The pixels without their small components, and the number of components that were removed."""
    removed_count = 0
    # Noise lengthens the outline, so the first estimate of the width of a passage is too small. A
    # second pass uses the estimate from the cleaned picture.
    for _ in range(2):
        if not is_open.any():
            raise InputError("it has no light pixels to mesh. Set threshold, or invert = true.")
        max_extent = min(
            NOISE_EXTENT_PASSAGE_FRACTION * _passage_width(is_open),
            NOISE_EXTENT_PICTURE_FRACTION * max(is_open.shape),
        )
        if is_exact or max_extent < 1:
            break
        is_open, count = _flip_small_components(is_open, max_extent)
        removed_count += count
        if not count:
            break
    return is_open, removed_count


def _flip_small_components(is_open: BoolArray, max_extent: float) -> tuple[BoolArray, int]:
    """Open the small masked components, then mask the small open ones, and count both.

    Masked pixels are connected through their corners too, but open pixels only through their sides.
    """
    count = 0
    for state, connectivity in ((False, np.ones((3, 3))), (True, None)):
        labels, _ = ndimage.label(is_open == state, connectivity)
        extents = [
            max(span.stop - span.start for span in box) for box in ndimage.find_objects(labels)
        ]
        # Label 0 marks the pixels of the other state.
        is_small = np.array([False, *(extent <= max_extent for extent in extents)])
        is_open = is_open ^ is_small[labels]
        count += int(is_small.sum())
    return is_open, count


def _corner_count(is_open: BoolArray) -> int:
    """The number of corners of the outline of the open pixels, inside the picture."""
    return int(np.count_nonzero(np.diff(np.diff(is_open, axis=0), axis=1)))


def _outline(is_open: BoolArray, is_bevelled: bool) -> Any:
    """The open pixels as a Shapely multipolygon, with a small gap where they touch at a corner.

    A bevelled outline joins the midpoints of the sides of the pixels, and not their corners.
    """
    padded = np.pad(is_open, 1)
    generator = contourpy.contour_generator(z=padded, fill_type="OuterOffset", corner_mask=False)
    polygons = []
    # At a level above one half, the contour keeps diagonal neighbours apart.
    for points, ring_offsets in zip(*generator.filled(0.75, 2.0), strict=True):
        rings = []
        for contour in np.split(points, ring_offsets[1:-1]):
            corners = _pixel_corners(contour, padded)
            if is_bevelled:
                corners = (corners + np.roll(corners, 1, axis=0)) / 2
            # In the contour's coordinates, the picture's lower left corner is at (0.5, 0.5).
            rings.append(corners - 0.5)
        polygons.append(shapely.Polygon(rings[0], rings[1:]))
    return shapely.MultiPolygon(polygons)


def _pixel_corners(contour: FloatArray, padded: BoolArray) -> FloatArray:
    """The pixel corner that each segment of a closed contour passes, with shape (segments, 2)."""
    midpoints = (contour[:-1] + contour[1:]) / 2
    corners = np.floor(midpoints) + 0.5
    x, y = np.floor(midpoints).astype(int).T
    is_saddle = (padded[y, x] == padded[y + 1, x + 1]) & (padded[y + 1, x] == padded[y, x + 1])
    corners[is_saddle] += DIAGONAL_GAP_PIXELS * np.sign(midpoints - corners)[is_saddle]
    return corners
