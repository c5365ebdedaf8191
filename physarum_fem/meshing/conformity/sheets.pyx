"""The kernel that finds where the edge of a sheet rests on another sheet."""

import numpy as np

cimport cython
from libc.stdint cimport int32_t

include "vectors.pxi"
include "box_tree.pxi"

cdef enum:
    # This many consecutive cells share a first test, as in `collisions`.
    TRIANGLE_BLOCK_SIZE = 16
    SAMPLES_PER_EDGE = 2

# The samples lie this fraction of an edge from its two ends. It is the golden section, so that no
# regular mesh crosses the edge just there.
cdef double SAMPLE_FRACTION = 0.381966


def touched_samples(
    const double[:, ::1] points, const int32_t[:, :] cells, edges, tolerances, match_distances
):
    cdef EdgeSearch search = EdgeSearch(edges, tolerances, match_distances)
    cdef const Vector* x = <const Vector*> &points[0, 0]
    cdef Vector[TRIANGLE_BLOCK_SIZE * 3] corners
    cdef Py_ssize_t i, block, start, length, count = cells.shape[0]
    cdef Box box
    for block in range((count + TRIANGLE_BLOCK_SIZE - 1) // TRIANGLE_BLOCK_SIZE):
        start = block * TRIANGLE_BLOCK_SIZE
        length = min(TRIANGLE_BLOCK_SIZE, count - start)
        for i in range(3 * length):
            corners[i] = x[cells[start + i // 3, i % 3]]
        box = box_around(corners, 3 * length, 0)
        if not search.meets(search.tree.branches, &box, NULL):
            continue
        for i in range(length):
            box = box_around(corners + 3 * i, 3, 0)
            search.meets(search.tree.branches, &box, corners + 3 * i)
    return np.asarray(search.is_touched).view(bool)


@cython.final
cdef class EdgeSearch:
    cdef const Vector* ends
    cdef const double[::1] tolerances
    cdef const double[::1] match_distances
    cdef unsigned char[:, ::1] is_touched
    cdef BoxTree tree

    def __init__(self, const double[:, :, ::1] edges, tolerances, match_distances):
        self.ends = <const Vector*> &edges[0, 0, 0]
        self.tolerances = tolerances
        self.match_distances = match_distances
        self.is_touched = np.zeros((edges.shape[0], SAMPLES_PER_EDGE), dtype=np.uint8)
        self.tree = BoxTree(edges, tolerances)

    cdef bint meets(self, const Branch* branch, const Box* box, const Vector* cell) noexcept nogil:
        """Without a cell, whether a box meets any edge's box. With one, test those edges on it."""
        cdef const Branch* children = self.tree.branches + branch.child
        cdef Py_ssize_t i
        if not boxes_meet(&branch.box, box):
            return False
        if branch.child:
            return self.meets(children, box, cell) or self.meets(children + 1, box, cell)
        for i in range(branch.start, branch.stop):
            if boxes_meet(&self.tree.items[i].box, box):
                if cell == NULL:
                    return True
                self.test(self.tree.items[i].index, cell)
        return False

    cdef inline void test(self, Py_ssize_t edge, const Vector* cell) noexcept nogil:
        cdef const Vector* ends = self.ends + 2 * edge
        cdef double distance = self.match_distances[edge]
        cdef Vector step, sample
        cdef int k
        if is_corner(ends[0], cell, distance) and is_corner(ends[1], cell, distance):
            return
        for k in range(SAMPLES_PER_EDGE):
            step = minus(ends[1 - k], ends[k])
            sample = plus(ends[k], scaled(SAMPLE_FRACTION, step))
            if lies_on(sample, cell, self.tolerances[edge]):
                self.is_touched[edge, k] = True


cdef inline Vector scaled(double factor, Vector a) noexcept nogil:
    return Vector(factor * a.x, factor * a.y, factor * a.z)


cdef inline bint is_corner(Vector point, const Vector* cell, double distance) noexcept nogil:
    cdef Vector step
    cdef int k
    for k in range(3):
        step = minus(point, cell[k])
        if dot(step, step) <= distance * distance:
            return True
    return False


cdef inline bint lies_on(Vector point, const Vector* cell, double distance) noexcept nogil:
    """Whether a point is within a distance of a triangle's plane, and of the inside of its sides."""
    cdef Vector inward, normal = normal_of(cell[0], cell[1], cell[2])
    cdef int k
    if not abs(dot(normal, minus(point, cell[0]))) < distance * norm(normal):
        return False
    for k in range(3):
        inward = cross(normal, minus(cell[(k + 1) % 3], cell[k]))
        if dot(inward, minus(point, cell[k])) < -distance * norm(inward):
            return False
    return True
