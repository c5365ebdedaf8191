"""The kernels that intersect the cells of two meshes.

A tree of oriented boxes round the source cells gives the candidates for each target cell. Most of
them lie beyond a facet of the other cell. Each remaining pair is clipped.

The cells of two meshes of a curved surface or a curve lie in different planes. There the source
cell is first projected onto the target cell, along the normals of the target cell.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

include "../conformity/vectors.pxi"
include "simplex.pxi"
include "oriented_boxes.pxi"

cdef enum:
    # The largest number of source cells in a leaf. It was measured, and affects only the time.
    SOURCE_LEAF_SIZE = 6

# An intersection below this fraction of the smaller cell is left out, since the cells may only
# touch. It is the rounding error of the barycentric coordinates at an aspect ratio of 1e5.
cdef double MIN_INTERSECTION_FRACTION = 1e-11
# Cells of a surface or a curve at an angle of more than 60 degrees belong to different faces of it.
cdef double MIN_SAME_FACE_COSINE = 0.5
# Two cells contain a point equally well if their least barycentric coordinates differ by at most
# this. It is a round value, some thousands of times the rounding error.
cdef double EQUAL_DEPTH_TOLERANCE = 1e-12


cdef tuple tree_and_cells(const double[:, :, ::1] corners, const double[::1] margins, leaf_size):
    """The memory of the boxes of a tree, and of the cells in the order of its leaves."""
    cdef Py_ssize_t i, used, count = corners.shape[0]
    cdef char[::1] cell_memory = np.empty(count * sizeof(Cell), dtype=np.int8)
    cdef char[::1] box_memory = np.empty(2 * count * sizeof(OrientedBox), dtype=np.int8)
    cdef Cell* cells = <Cell*> &cell_memory[0]
    cdef OrientedBox* boxes = <OrientedBox*> &box_memory[0]
    cdef int k
    if count == 0:
        return box_memory.base, cell_memory.base
    for i in range(count):
        for k in range(4):
            cells[i].corners[k] = (<const Vector*> &corners[i, 0, 0])[min(k, corners.shape[1] - 1)]
        cells[i].margin = margins[i]
        cells[i].index = i
    boxes[0].start = 0
    boxes[0].stop = count
    used = build_tree(boxes, 0, 1, cells, leaf_size)
    return box_memory.base[: used * sizeof(OrientedBox)], cell_memory.base


def covering_boxes(corners, margins, leaf_size):
    return tree_and_cells(corners, margins, leaf_size)[0].copy()


cdef bint meets_a_leaf(
    const OrientedBox* boxes, Py_ssize_t number, const Simplex* simplex
) noexcept nogil:
    cdef Py_ssize_t child = boxes[number].child
    if is_beyond_a_side(&boxes[number], simplex):
        return False
    if child == 0:
        return True
    return meets_a_leaf(boxes, child, simplex) or meets_a_leaf(boxes, child + 1, simplex)


def cells_in_boxes(const char[::1] boxes, const double[:, :, ::1] corners, const double[::1] margins):
    cdef char[::1] meets = np.zeros(corners.shape[0], dtype=np.int8)
    cdef Simplex simplex
    cdef Py_ssize_t i
    for i in range(corners.shape[0] if boxes.shape[0] else 0):
        set_corners(&simplex, &corners[i, 0, 0], corners.shape[1])
        simplex.margin = margins[i]
        meets[i] = meets_a_leaf(<const OrientedBox*> &boxes[0], 0, &simplex)
    return np.flatnonzero(meets)


@cython.final
cdef class PairSearch:
    """The tree of the source cells, and the intersections that have been found so far."""

    cdef const OrientedBox* boxes
    cdef Simplex* sources
    cdef object memory
    cdef int count
    cdef Py_ssize_t found
    cdef int32_t[::1] indices
    cdef double[::1] volumes
    cdef float[::1] gaps

    def __init__(self, const double[:, :, ::1] corners, const double[::1] margins):
        cdef char[::1] boxes, cell_memory
        boxes, cell_memory = tree_and_cells(corners, margins, SOURCE_LEAF_SIZE)
        cdef const Cell* cells = <const Cell*> &cell_memory[0]
        cdef char[::1] sources = np.empty(corners.shape[0] * sizeof(Simplex), dtype=np.int8)
        cdef Py_ssize_t i
        self.memory = boxes, sources
        self.boxes = <const OrientedBox*> &boxes[0]
        self.sources = <Simplex*> &sources[0]
        self.count = corners.shape[1]
        for i in range(corners.shape[0]):
            set_simplex(&self.sources[i], <const double*> cells[i].corners, self.count)
            self.sources[i].margin = cells[i].margin
            self.sources[i].index = cells[i].index
        self.indices = np.empty(0, dtype=np.int32)
        self.volumes = np.empty(0)
        self.gaps = np.empty(0, dtype=np.float32)

    cdef reserve(self, Py_ssize_t more):
        """Make room for this many more intersections."""
        if self.found + more > self.indices.shape[0]:
            size = 2 * (self.found + more)
            self.indices = enlarged(self.indices.base[: self.found], size)
            self.volumes = enlarged(self.volumes.base[: self.found], size)
            self.gaps = enlarged(self.gaps.base[: self.found], size)

    cdef void search(self, Py_ssize_t number, const Simplex* target) noexcept nogil:
        cdef const OrientedBox* box = &self.boxes[number]
        cdef Py_ssize_t i
        if is_beyond_a_side(box, target) or is_box_beyond_a_facet(target, box, self.count):
            return
        if box.child:
            self.search(box.child, target)
            self.search(box.child + 1, target)
            return
        for i in range(box.start, box.stop):
            self.intersect(&self.sources[i], target)

    cdef inline void intersect(self, const Simplex* source, const Simplex* target) noexcept nogil:
        cdef Coordinates in_target[4]
        cdef Coordinates in_source[4]
        cdef double margin = max(source.margin, target.margin)
        cdef double volume, cosine, gap = 0
        cdef int count = self.count
        if is_beyond_a_facet(target, source, count, in_target):
            return
        if margin > 0:
            cosine = cosine_between(source, target, count)
            volume = cosine * source.volume * fraction_inside(in_target, count, 0, &gap)
            if cosine < MIN_SAME_FACE_COSINE or gap > margin:
                return
        elif is_beyond_a_facet(source, target, count, in_source):
            return
        # It is more accurate, and quicker, to clip the smaller cell.
        elif source.volume <= target.volume:
            volume = source.volume * fraction_inside(in_target, count, 0, &gap)
        else:
            volume = target.volume * fraction_inside(in_source, count, 0, &gap)
        if volume > MIN_INTERSECTION_FRACTION * min(source.volume, target.volume):
            self.indices[self.found] = source.index
            self.volumes[self.found] = volume
            self.gaps[self.found] = gap / target.margin if margin > 0 else 0
            self.found += 1


cdef enlarged(array, size):
    result = np.empty(size, dtype=array.dtype)
    result[: len(array)] = array
    return result


def intersections(
    const double[:, :, ::1] sources,
    const double[::1] source_margins,
    const double[:, :, ::1] targets,
    const double[::1] target_margins,
):
    cdef PairSearch pairs = PairSearch(sources, source_margins)
    cdef int64_t[::1] starts = np.zeros(targets.shape[0] + 1, dtype=np.int64)
    cdef Simplex target
    cdef Py_ssize_t j
    for j in range(targets.shape[0] if sources.shape[0] else 0):
        set_simplex(&target, &targets[j, 0, 0], pairs.count)
        target.margin = target_margins[j]
        pairs.reserve(sources.shape[0])
        pairs.search(0, &target)
        starts[j + 1] = pairs.found
    found = slice(pairs.found)
    return starts.base, pairs.indices.base[found], pairs.volumes.base[found], pairs.gaps.base[found]


cdef inline double clamped_value(
    const Coordinates* point, const double* at_corners, int count
) noexcept nogil:
    """A linear function at a point. A point outside the simplex is first moved onto it."""
    cdef double value = 0, weight = 0
    cdef int k
    for k in range(count):
        value += max(point.of[k], 0.0) * at_corners[k]
        weight += max(point.of[k], 0.0)
    return value / weight


def values_at_corners(
    const double[:, :, ::1] sources,
    const double[:, ::1] values,
    const double[:, :, ::1] targets,
    const int64_t[::1] starts,
    const int32_t[::1] indices,
):
    cdef int i, k, count = targets.shape[1]
    cdef double[:, ::1] result = np.zeros((targets.shape[0], count))
    cdef char[::1] memory = np.empty(sources.shape[0] * sizeof(Simplex), dtype=np.int8)
    cdef Simplex* simplices = <Simplex*> &memory[0]
    cdef Coordinates point
    cdef double depth, best_depth, total, ties
    cdef Py_ssize_t j, pair
    for j in range(sources.shape[0]):
        set_simplex(&simplices[j], &sources[j, 0, 0], count)
    for j in range(targets.shape[0]):
        for i in range(count):
            best_depth = -INFINITY
            total = ties = 0
            for pair in range(starts[j], starts[j + 1]):
                point = coordinates_in(
                    &simplices[indices[pair]], (<const Vector*> &targets[j, i, 0])[0]
                )
                depth = point.of[0]
                for k in range(1, count):
                    depth = min(depth, point.of[k])
                if depth > best_depth + EQUAL_DEPTH_TOLERANCE:
                    best_depth = depth
                    total = ties = 0
                if depth >= best_depth - EQUAL_DEPTH_TOLERANCE:
                    total += clamped_value(&point, &values[indices[pair], 0], count)
                    ties += 1
            result[j, i] = total / max(ties, 1.0)
    return result.base
