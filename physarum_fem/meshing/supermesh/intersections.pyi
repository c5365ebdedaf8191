import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray

def covering_boxes(corners: FloatArray, margins: FloatArray, leaf_size: int) -> np.ndarray:
    """The bytes of a tree of boxes round some cells, with at most `leaf_size` cells in a leaf."""

def cells_in_boxes(boxes: np.ndarray, corners: FloatArray, margins: FloatArray) -> IntArray:
    """The indices of the cells that may meet a leaf of a tree from `covering_boxes`."""

def intersections(
    sources: FloatArray, source_margins: FloatArray, targets: FloatArray, target_margins: FloatArray
) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
    """The pairs of a source cell and a target cell that intersect.

    Args:
        sources, targets: the corners of the cells, with shape (cells, vertices, 3).
        source_margins, target_margins: for each cell of a curved surface or a curve, the distance
            within which it meets another cell. For flat meshes they are zero.

    Returns:
        The first pair of each target cell, followed by the number of pairs. Then, for each pair,
        the source cell, the volume of the intersection, and the largest distance between the two
        cells in it, relative to the margin of the target cell.
    """

def values_at_corners(
    sources: FloatArray,
    values: FloatArray,
    targets: FloatArray,
    starts: IntArray,
    indices: IntArray,
) -> FloatArray:
    """A function that is linear on each source cell, at the corners of each target cell.

    Of the source cells that intersect the target cell, the one that contains the corner best is
    used. A target cell without intersections gets zeros.

    Args:
        values: the function at the corners of the source cells, with shape (cells, vertices).
        starts, indices: the first two results of `intersections`.
    """
