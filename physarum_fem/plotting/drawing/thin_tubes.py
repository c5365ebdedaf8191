"""Tubes that are too thin to be seen, as lines of a fixed width W.

In such a tube the conductance and the flux depend on the cells: half the width gives twice the
value. Only their integral across the tube has a limit. So the picture shows a local mean instead.

1. A cell is *narrow* if its width is below W. Its *background* is the field on the nearest cells
   that are not narrow, and its *excess* is what it has above that background.
2. The excess is sampled at quasi-random points, which are summed in the boxes of a fine grid.
3. The sums are convolved with the Gaussian exp(-pi r^2 / W^2) / W^d, where d is the dimension of
   the cells. On a straight tube, this gives the integral across the tube divided by W^(d - 1).
4. Each box in a tube becomes a *dot* of diameter W. The dots overlap and form a line. The narrow
   cells beneath them keep only their background.

A scene without a thin tube is left as it is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, component_labels
from physarum_fem.base.geometry import diameters, volumes, widths
from physarum_fem.plotting.drawing.scene import MAX_CELLS_DRAWN_AS_SHAPES, Scene, ThinTubes

# All the numbers below are round values, which affect only the look and the cost of a picture.

# W is this fraction of the longest side of the scene, rounded to one digit. That is about six
# pixels in a file, so a line can still be seen in a picture that is shown at a third of its size. A
# scene in space fills about half of its picture, so it has the second fraction.
LINE_WIDTH_FRACTION = 0.008
RENDERED_LINE_WIDTH_FRACTION = 0.02
# A tube is thin where its cells have more than this multiple of their local mean. In a plane it is
# then about two pixels wide. At a boundary, the mean of an even field is only half of its value.
MIN_THIN_TUBE_CONCENTRATION = 3
# A thin tube is at least this number of line widths long. The peak at a Dirac source is shorter.
MIN_THIN_TUBE_LINE_WIDTHS = 3
# A tube is left out if it is fainter than this fraction of a tube that crosses the scene and holds
# the whole integral of the field. Much lower, the error of the solver in idle cells would show.
MIN_THIN_TUBE_STRENGTH = 5e-5
# A box becomes a dot only if its mean excess is above this fraction of its background. Otherwise
# narrow cells in a spread flow would be covered by dots.
MIN_DOT_CONTRAST = 0.5
# The number of boxes along one line width. With fewer, the edge of a line would be wavy.
BOXES_PER_LINE_WIDTH = 3
# A cell has this number of samples for each line width of its length, which makes a tube of one
# cell even to a few percent. A tube of many cells needs fewer, so their total is limited.
SAMPLES_PER_LINE_WIDTH = 64
MAX_TUBE_SAMPLES = 400_000
# The Gaussian is cut off at this number of line widths, where it is below 1% of its peak.
GAUSSIAN_CUTOFF_LINE_WIDTHS = 1.25
# The convolution visits this number of boxes at a time, which bounds its memory.
CONVOLUTION_CHUNK_BOXES = 10_000
# At most about this number of cells are examined to decide whether a scene can have thin tubes.
MAX_EXAMINED_CELLS = 200_000

# The steps of the additive recurrence that fills a square most evenly: the reciprocals of the
# plastic number and of its square.
LOW_DISCREPANCY_STEPS = (0.7548776662466927, 0.5698402909980532)


class _Boxes(NamedTuple):
    """The boxes that hold some excess. The means are weighted by the excess.

    Attributes:
        integrals: the integral of the excess over each box, (boxes,).
        centres: the mean position, (boxes, 3).
        excesses, backgrounds: the means of these fields, (boxes,).
    """

    integrals: FloatArray
    centres: FloatArray
    excesses: FloatArray
    backgrounds: FloatArray


def with_thin_tubes(scene: Scene, field: str) -> Scene:
    """The scene with the thin tubes of a field moved from its cells to `thin_tubes`, if any."""
    side = float(np.ptp(scene.extent, axis=0).max())
    if scene.has_lines or not _has_thin_cells(scene, field, LINE_WIDTH_FRACTION * side):
        return scene
    fraction = LINE_WIDTH_FRACTION if scene.is_flat else RENDERED_LINE_WIDTH_FRACTION
    line_width = float(f"{fraction * side:.1g}")
    dimension = scene.cells.shape[1] - 1
    corners = scene.points[scene.cells]
    values = scene.values(field)
    cell_volumes = volumes(corners)
    is_narrow = widths(corners) < line_width
    backgrounds = _backgrounds(scene, values, cell_volumes * ~is_narrow)
    has_excess = is_narrow & (values > backgrounds)
    if not has_excess.any():
        return scene

    boxes = _sum_in_boxes(
        corners[has_excess], (values - backgrounds)[has_excess], backgrounds[has_excess], line_width
    )
    means = _convolved(boxes, line_width) / line_width**dimension
    integral = float(values @ cell_volumes)
    least_mean = MIN_THIN_TUBE_STRENGTH * integral / (side * line_width ** (dimension - 1))
    is_visible = means > np.maximum(least_mean, MIN_DOT_CONTRAST * boxes.backgrounds)
    is_thin = is_visible & (boxes.excesses > MIN_THIN_TUBE_CONCENTRATION * means)
    is_thin[is_thin] = _is_in_long_chain(boxes.centres[is_thin], line_width)
    if not is_thin.any():
        return scene

    # A box beside a tube has a larger mean than excess. As a dot it would only widen the line.
    is_dot = is_visible & (boxes.excesses > means / 2)
    tubes = ThinTubes(
        centres=boxes.centres[is_dot],
        values=(means + boxes.backgrounds)[is_dot],
        integrals=boxes.integrals[is_dot],
        is_thin=is_thin[is_dot],
        width=line_width,
    )
    ceilings = np.where(is_narrow, (1 + MIN_DOT_CONTRAST) * backgrounds, np.inf)
    return replace(_capped(scene, field, ceilings), thin_tubes=tubes)


def _capped(scene: Scene, field: str, ceilings: FloatArray) -> Scene:
    """The scene with a field scaled down on each cell where it is above a ceiling."""
    values = scene.values(field)
    factors = np.divide(ceilings, values, out=np.ones(len(values)), where=values > ceilings)
    scaled = {
        name: (scene.on_cells[name].T * factors).T
        for name in (field, f"{field}_rms")
        if name in scene.on_cells
    }
    return replace(scene, on_cells={**scene.on_cells, **scaled})


def _has_thin_cells(scene: Scene, field: str, line_width: float) -> bool:
    """A quick test of whether any cell could be part of a thin tube.

    On a large mesh only long cells count, since its binned image shows any tube of small cells.
    """
    rows = slice(None, None, len(scene.cells) // MAX_EXAMINED_CELLS + 1)
    corners = scene.points[scene.cells[rows]]
    is_thin = widths(corners) < line_width / MIN_THIN_TUBE_CONCENTRATION
    if len(scene.cells) > MAX_CELLS_DRAWN_AS_SHAPES:
        is_thin &= diameters(corners) > line_width
    return bool(scene.values(field, rows)[is_thin].any())


def _backgrounds(scene: Scene, values: FloatArray, weights: FloatArray) -> FloatArray:
    """For each cell, the weighted mean of a field round the nearest vertices with any weight."""
    vertices = scene.cells.ravel()
    corner_count = scene.cells.shape[1]
    vertex_weights = np.bincount(vertices, np.repeat(weights, corner_count))
    sums = np.bincount(vertices, np.repeat(weights * values, corner_count))
    known = np.flatnonzero(vertex_weights)
    if not len(known):
        return np.zeros(len(values))
    nearest = known[scipy.spatial.KDTree(scene.points[known]).query(scene.points)[1]]
    return (sums[nearest] / vertex_weights[nearest])[scene.cells].mean(axis=1)


def _sum_in_boxes(
    corners: FloatArray, excesses: FloatArray, backgrounds: FloatArray, line_width: float
) -> _Boxes:
    """Distribute the excess of some cells among the boxes that they pass through."""
    lengths = diameters(corners) / line_width
    density = min(SAMPLES_PER_LINE_WIDTH, MAX_TUBE_SAMPLES / lengths.sum())
    counts = np.ceil(density * lengths).astype(int)
    cells, samples = _sample_points(corners, counts)
    indices = ((samples - samples.min(axis=0)) * BOXES_PER_LINE_WIDTH / line_width).astype(int)
    keys = np.ravel_multi_index(tuple(indices.T), indices.max(axis=0) + 1)
    _, boxes = np.unique(keys, return_inverse=True)
    # The small constant keeps the integral over a box from underflowing to zero.
    weights = (excesses * volumes(corners) / counts)[cells] + 1e-300
    integrals = np.bincount(boxes, weights)
    weights /= integrals[boxes]
    return _Boxes(
        integrals=integrals,
        centres=np.column_stack([np.bincount(boxes, weights * x) for x in samples.T]),
        excesses=np.bincount(boxes, weights * excesses[cells]),
        backgrounds=np.bincount(boxes, weights * backgrounds[cells]),
    )


def _sample_points(corners: FloatArray, counts: IntArray) -> tuple[IntArray, FloatArray]:
    """Evenly spread points, in a given number for each cell. Returns their cells, and the points.

    The gaps between the sorted coordinates of a uniform point in a cube are the barycentric
    coordinates of a uniform point in a simplex.
    """
    cells = np.repeat(np.arange(len(counts)), counts)
    numbers = np.arange(len(cells))
    stratified = (numbers - (np.cumsum(counts) - counts)[cells] + 0.5) / counts[cells]
    steps = LOW_DISCREPANCY_STEPS[: corners.shape[1] - 2]
    in_cube = np.column_stack([stratified, np.outer(numbers, steps) % 1])
    coordinates = np.diff(np.sort(in_cube, axis=1), axis=1, prepend=0, append=1)
    return cells, np.einsum("nv,nvx->nx", coordinates, corners[cells])


def _convolved(boxes: _Boxes, line_width: float) -> FloatArray:
    """At each box, the sum of the integrals of all the boxes, weighted by the Gaussian."""
    centres = boxes.centres / line_width
    tree = scipy.spatial.KDTree(centres)
    sums = []
    for chunk in np.array_split(centres, len(centres) // CONVOLUTION_CHUNK_BOXES + 1):
        pairs = scipy.spatial.KDTree(chunk).sparse_distance_matrix(
            tree, GAUSSIAN_CUTOFF_LINE_WIDTHS, output_type="ndarray"
        )
        terms = boxes.integrals[pairs["j"]] * np.exp(-np.pi * pairs["v"] ** 2)
        sums.append(np.bincount(pairs["i"], terms, len(chunk)))
    return np.concatenate(sums)


def _is_in_long_chain(points: FloatArray, line_width: float) -> BoolArray:
    """Whether steps of one line width lead from each point over the least length of a tube."""
    pairs = scipy.spatial.KDTree(points).query_pairs(line_width, output_type="ndarray")
    count, chains = component_labels(len(points), *pairs.T)
    lower = np.full((count, 3), np.inf)
    upper = -lower
    np.minimum.at(lower, chains, points)
    np.maximum.at(upper, chains, points)
    return np.linalg.norm(upper - lower, axis=1)[chains] > MIN_THIN_TUBE_LINE_WIDTHS * line_width
