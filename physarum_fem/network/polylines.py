"""Paths whose segments may be far longer than their tube is wide. A path has shape (points, 3)."""

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray


def project_onto_segment(
    points: FloatArray, start: FloatArray, end: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The nearest place to each point on a segment, from 0 to 1, and the distance to that place."""
    direction = end - start
    offsets = points - start
    places = np.clip(offsets @ direction / (direction @ direction + 1e-300), 0, 1)
    return places, np.linalg.norm(offsets - places[:, None] * direction, axis=1)


def douglas_peucker(path: FloatArray, tolerances: FloatArray) -> BoolArray:
    """Whether the Douglas-Peucker algorithm keeps each point of a path.

    No point of the path is farther from the result than its own positive tolerance.
    """
    is_kept = np.zeros(len(path), dtype=bool)
    is_kept[[0, -1]] = True
    spans = [(0, len(path) - 1)]
    while spans:
        first, last = spans.pop()
        _, distances = project_onto_segment(path[first:last], path[first], path[last])
        ratios = distances / tolerances[first:last]
        if ratios.max() > 1:
            farthest = first + int(ratios.argmax())
            is_kept[farthest] = True
            spans += [(first, farthest), (farthest, last)]
    return is_kept
