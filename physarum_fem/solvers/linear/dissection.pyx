"""Nested dissection by planes: an order of elimination whose factor stays sparse."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

cdef enum:
    # A part of at most this many nodes is eliminated as one dense block.
    LEAF = 16
    # How many parallel planes are tried, and how many nodes are looked at to place them.
    MOST_PLANES = 63
    SAMPLE = 200


cdef struct Plane:
    # A coordinate x lies below it if slab(x, origin, scale) <= number.
    int axis, number
    double origin, scale, cost


cdef inline int slab(double x, double origin, double scale) noexcept nogil:
    return <int>min(max((x - origin) * scale, 0.0), <double>MOST_PLANES)


cdef class _Dissection:
    cdef const double[:, :, ::1] spans
    cdef int[::1] order, spare, ends, first_child
    cdef int fronts

    cdef void try_planes(self, int start, int end, int axis, Plane* best) noexcept nogil:
        """Improve on the best plane with those across an axis, near the middle of the part."""
        cdef int count = end - start, planes = min(count // 4, MOST_PLANES), taken = 0
        cdef int i = start, node, below = 0, begun = 0
        cdef int lows[MOST_PLANES + 1]
        cdef int highs[MOST_PLANES + 1]
        cdef double x, mean = 0, variance = 0, origin, scale, cost
        cdef double anchor = self.spans[self.order[start], axis, 0]
        while i < end:
            node = self.order[i]
            x = (self.spans[node, axis, 0] + self.spans[node, axis, 1]) / 2 - anchor
            mean, variance, taken = mean + x, variance + x * x, taken + 1
            i += 1 + count // SAMPLE
        mean /= taken
        variance = variance / taken - mean * mean
        if not variance > 0:
            return
        origin, scale = anchor + mean - sqrt(variance), (planes + 1) / (2 * sqrt(variance))
        for i in range(MOST_PLANES + 1):
            lows[i] = highs[i] = 0
        for i in range(start, end):
            node = self.order[i]
            lows[slab(self.spans[node, axis, 0], origin, scale)] += 1
            highs[slab(self.spans[node, axis, 1], origin, scale)] += 1
        for i in range(planes):
            below, begun = below + highs[i], begun + lows[i]
            if below and begun < count:
                # The ratio cut: few nodes in the plane, and many on both sides of it.
                cost = (begun - below + 1.0) / (<double>below * (count - begun))
                if cost < best.cost:
                    best[0] = Plane(axis, i, origin, scale, cost)

    cdef void split(self, int start, int end) noexcept nogil:
        """Arrange a part as one side, the other side and the nodes between them."""
        cdef Plane best = Plane(0, 0, 0, 0, INFINITY)
        cdef int i, node, child = -1, below = start, above = start, between = end
        cdef bint is_below, is_above
        if end - start > LEAF:
            for i in range(self.spans.shape[1]):
                self.try_planes(start, end, i, &best)
        if best.cost < INFINITY:
            for i in range(start, end):
                node = self.order[i]
                is_below = slab(self.spans[node, best.axis, 1], best.origin, best.scale) <= best.number
                is_above = slab(self.spans[node, best.axis, 0], best.origin, best.scale) > best.number
                # Written to all three places and kept in one, as a branch could not be predicted.
                self.order[below] = self.spare[above] = self.spare[between - 1] = node
                below, above = below + is_below, above + is_above
                between -= not (is_below or is_above)
            memcpy(&self.order[below], &self.spare[start], (above - start) * sizeof(int))
            memcpy(&self.order[0] + between, &self.spare[0] + between, (end - between) * sizeof(int))
            self.split(start, below)
            child = self.fronts - 1
            self.split(below, between)
        self.ends[self.fronts], self.first_child[self.fronts] = end, child
        self.fronts += 1


def dissect(const double[:, :, ::1] spans):
    cdef _Dissection work = _Dissection()
    count = spans.shape[0]
    order = np.arange(count, dtype=np.intc)
    ends, first_child = np.empty((2, 2 * count + 1), dtype=np.intc)
    work.spans, work.order, work.spare = spans, order, np.empty_like(order)
    work.ends, work.first_child = ends, first_child
    work.split(0, count)
    return order, ends[: work.fronts].copy(), first_child[: work.fronts].copy()


def spans_of(const int[:, ::1] nodes, const double[:, ::1] places, int count):
    spans = np.empty((count, places.shape[0], 2))
    spans[..., 0], spans[..., 1] = np.inf, -np.inf
    cdef double[:, :, ::1] span = spans
    cdef Py_ssize_t element, corner, axis, node
    for element in range(nodes.shape[1]):
        for corner in range(nodes.shape[0]):
            node = nodes[corner, element]
            if node >= 0:
                for axis in range(places.shape[0]):
                    span[node, axis, 0] = min(span[node, axis, 0], places[axis, element])
                    span[node, axis, 1] = max(span[node, axis, 1], places[axis, element])
    return spans
