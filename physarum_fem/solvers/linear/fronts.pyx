"""A multifrontal Cholesky factorisation, assembled straight from the elements.

A front is a dense symmetric block over its own nodes, the pivots, and the later nodes that they
are coupled to, its border. Eliminating the pivots gives a panel of the factor, (pivots + border)
x pivots, and an update, border x border, which is added to the parent's front. Both are stored by
columns, and only their lower triangles are used.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.limits cimport INT_MAX
from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk


cdef extern from "dense.h" nogil:
    void small_square(double*, int height, int width, int stride, const double*, int terms, int step)
    void small_panel(double*, int height, int width, int stride)
    void solve_one(const double*, int height, int width, double* x, bint forward)
    void solve_many(const double*, int height, int width, double** rows, int loads, bint forward)


cdef enum:
    MOST_CORNERS = 4
    # BLAS takes the products of more terms than this.
    FEW_TERMS = 48
    # Up to this border, clearing an update as a square is quicker than sparing its upper half.
    SMALL_BORDER = 40
    # Large products are made in strips of so many columns and terms.
    STRIP = 768

# Signals are heeded after every so many operations.
cdef double BETWEEN_SIGNALS = 1e9

# A few units of rounding on the diagonal keep the pivots of weakly joined islands positive.
cdef double SHIFT = 4e-16
DIAGONAL_SHIFT = SHIFT

cdef double ONE = 1, MINUS_ONE = -1


cdef struct Front:
    int first, pivots, border
    double* panel
    const int* rows


cdef struct Values:
    const double* conductance
    const double* stiffening
    const double* direction
    Py_ssize_t count


cdef struct Progress:
    double operations
    void* heed


cdef inline int note(Progress* progress, double operations) except -1 nogil:
    progress.operations += operations
    if progress.operations > BETWEEN_SIGNALS:
        progress.operations = 0
        with gil:
            PyErr_CheckSignals()
            (<object>progress.heed)()
    return 0


cdef int subtract_square(
    double* target, int height, int width, int stride, double* factor, int terms, int step,
    Progress* progress,
) except -1 nogil:
    """Take F F^T from the first columns of a lower triangle, for a `factor` F (height, terms)."""
    cdef int column = 0, term, columns, some, below
    cdef double* corner
    cdef double* rows
    if terms <= FEW_TERMS:
        small_square(target, height, width, stride, factor, terms, step)
        return note(progress, 2.0 * height * width * terms)
    while column < width:
        columns, term = min(STRIP, width - column), 0
        corner, below = target + <Py_ssize_t>column * (stride + 1), height - column - columns
        while term < terms:
            some, rows = min(STRIP, terms - term), factor + <Py_ssize_t>term * step + column
            dsyrk(b"L", b"N", &columns, &some, &MINUS_ONE, rows, &step, &ONE, corner, &stride)
            if below:
                dgemm(b"N", b"T", &below, &columns, &some, &MINUS_ONE, rows + columns, &step,
                      rows, &step, &ONE, corner + columns, &stride)
            note(progress, (2.0 * below + columns) * columns * some)
            term += some
        column += columns
    return 0


cdef int factor_panel(
    double* panel, int height, int width, int stride, Progress* progress
) except -1 nogil:
    cdef int half = width // 2, rest = width - half, lower = height - half
    cdef double* other = panel + <Py_ssize_t>half * stride + half
    if width <= FEW_TERMS:
        small_panel(panel, height, width, stride)
        return 0
    factor_panel(panel, height, half, stride, progress)
    subtract_square(other, lower, rest, stride, panel + half, half, stride, progress)
    return factor_panel(other, lower, rest, stride, progress)


cdef inline double* column_of(Front front, double* update, Py_ssize_t j) noexcept nogil:
    """Column j of a front, to be indexed by the rows from j on."""
    cdef double* in_panel = front.panel + j * (front.pivots + front.border)
    cdef double* in_update = update + (j - front.pivots) * front.border - front.pivots
    return in_panel if j < front.pivots else in_update


cdef void substitute_one(Front front, double* x, double* work, bint forward) noexcept nogil:
    cdef int i, k = front.pivots
    for i in range(k):
        work[i] = x[front.first + i]
    for i in range(front.border):
        work[k + i] = x[front.rows[i]]
    work[k + front.border] = work[k + front.border + 1] = work[k + front.border + 2] = 0
    solve_one(front.panel, k + front.border, k, work, forward)
    for i in range(k):
        x[front.first + i] = work[i]
    for i in range(front.border * forward):
        x[front.rows[i]] = work[k + i]


cdef void substitute_many(
    Front front, double* x, Py_ssize_t width, double** rows, bint forward
) noexcept nogil:
    cdef int i, k = front.pivots
    for i in range(k):
        rows[i] = x + (front.first + i) * width
    for i in range(front.border):
        rows[k + i] = x + front.rows[i] * width
    solve_many(front.panel, k + front.border, k, rows, width, forward)


cdef inline void substitute_front(
    Front front, double* x, Py_ssize_t width, double* work, bint forward
) noexcept nogil:
    if front.pivots and width == 1:
        substitute_one(front, x, work, forward)
    elif front.pivots:
        substitute_many(front, x, width, <double**>work, forward)


cdef class Fronts:
    cdef int[::1] starts, first_child, rows, places, elements, element_starts
    cdef int[:, ::1] slots
    cdef unsigned char[:, ::1] corner_slots
    cdef Py_ssize_t[::1] row_starts, panel_starts, update_starts
    cdef double[:, :, ::1] basis
    cdef double[::1] factor, stack
    cdef readonly int count, tallest
    cdef readonly double bytes
    cdef Py_ssize_t stack_size

    def __init__(self, nodes, int size, ends, first_child, borders):
        self.count, self.first_child = len(ends), first_child
        self.starts = np.concatenate([[0], ends], dtype=np.intc)
        self.sort_elements(nodes, size, self.count - 1 - 2 * len(borders))
        self.find_borders(size, borders)
        self.lay_out()

    cdef sort_elements(self, const int[:, ::1] nodes, int size, int last):
        """Give each element to the front of its first node, or to the `last` that takes any."""
        cdef Py_ssize_t e, a, c, place, slot, total = nodes.shape[1], corners = nodes.shape[0]
        cdef int f
        if corners > MOST_CORNERS:
            raise ValueError(f"an element has at most {MOST_CORNERS} nodes")
        cdef int[::1] front_of = np.repeat(
            np.arange(last + 2, dtype=np.intc), np.diff(self.starts[: last + 2], append=size)
        )
        fronts = np.empty(total, dtype=np.intc)
        cdef int[::1] home = fronts
        for e in range(total):
            f = last
            for a in range(corners):
                if nodes[a, e] >= 0:
                    f = min(f, front_of[nodes[a, e]])
            home[e] = f
        self.element_starts = np.bincount(fronts + 1, minlength=self.count + 1).cumsum(dtype=np.intc)
        cdef int[::1] filled = self.element_starts.copy()
        self.elements = np.empty(total, dtype=np.intc)
        self.slots = np.empty((total, corners), dtype=np.intc)
        self.corner_slots = np.empty((total, corners), dtype=np.uint8)
        for e in range(total):
            place = filled[home[e]]
            filled[home[e]] += 1
            self.elements[place] = e
            for a in range(corners):
                # In the order of their nodes, its corners fill the lower triangle.
                slot = 0
                for c in range(corners):
                    slot += nodes[c, e] < nodes[a, e] + (c < a)
                self.slots[place, slot], self.corner_slots[place, a] = nodes[a, e], slot

    cdef find_borders(self, int size, dict given):
        """List each border in order, and the `places` of its nodes in the parent's front."""
        cdef int[::1] seen = np.full(size, -1, dtype=np.intc), place = np.empty(size, np.intc)
        cdef int[::1] border = np.empty(size, dtype=np.intc)
        cdef int f, child, side, node, found, first, end
        cdef Py_ssize_t i, e, a, used = 0
        self.row_starts = np.zeros(self.count + 1, dtype=np.intp)
        self.rows, self.places = np.empty((2, 4 * size + 1), dtype=np.intc)
        for f in range(self.count):
            first, end, found = self.starts[f], self.starts[f + 1], 0
            if self.first_child[f] >= 0:
                found = self.merge_borders(self.first_child[f], f - 1, end, &border[0])
                for i in range(found):
                    seen[border[i]] = f
            for e in range(self.element_starts[f], self.element_starts[f + 1]):
                for a in range(self.slots.shape[1]):
                    found = insert(&border[0], found, self.slots[e, a], end, &seen[0], f)
            if first == end and f in given:
                for node in given[f]:
                    found = insert(&border[0], found, node, end, &seen[0], f)

            if used + found > self.rows.shape[0]:
                self.rows = np.resize(self.rows, 2 * (used + found))
                self.places = np.resize(self.places, 2 * (used + found))
            for node in range(first, end):
                place[node] = node - first
            for i in range(found):
                self.rows[used + i], place[border[i]] = border[i], end - first + i
            used += found
            self.row_starts[f + 1] = used
            for side in range(2 * (self.first_child[f] >= 0)):
                child = f - 1 if side else self.first_child[f]
                for i in range(self.row_starts[child], self.row_starts[child + 1]):
                    self.places[i] = place[self.rows[i]]
            for e in range(self.element_starts[f], self.element_starts[f + 1]):
                for a in range(self.slots.shape[1]):
                    if self.slots[e, a] >= 0:
                        self.slots[e, a] = place[self.slots[e, a]]

    cdef int merge_borders(self, int first, int second, int least, int* border) noexcept nogil:
        """List the nodes from `least` on in the borders of two fronts. Returns their number."""
        cdef Py_ssize_t i = self.row_starts[first], j = self.row_starts[second]
        cdef int one, other, node, found = 0
        while True:
            one = self.rows[i] if i < self.row_starts[first + 1] else INT_MAX
            other = self.rows[j] if j < self.row_starts[second + 1] else INT_MAX
            node = min(one, other)
            if node == INT_MAX:
                return found
            i, j = i + (one == node), j + (other == node)
            if node >= least:
                border[found], found = node, found + 1

    def sizes(self):
        return np.diff(self.starts).astype(np.intp), np.diff(self.row_starts)

    cdef lay_out(self):
        """Updates lie on two stacks, by the parity of their depth, clear of their children's."""
        pivots, border = self.sizes()
        self.panel_starts = np.concatenate([[0], np.cumsum(pivots * (pivots + border))])
        self.tallest = np.max(pivots + border)
        odd_depth, starts = np.zeros(self.count, dtype=np.intc), np.empty(self.count, np.intp)
        cdef int[::1] odd = odd_depth
        cdef Py_ssize_t[::1] sizes = border**2
        cdef Py_ssize_t[2] top = [0, 0], peak = [0, 0]
        cdef int f
        self.update_starts = starts
        for f in range(self.count - 1, -1, -1):
            if self.first_child[f] >= 0:
                odd[f - 1] = odd[self.first_child[f]] = 1 - odd[f]
        for f in range(self.count):
            self.update_starts[f] = top[odd[f]]
            top[odd[f]] += sizes[f]
            peak[odd[f]] = max(peak[odd[f]], top[odd[f]])
            if self.first_child[f] >= 0:
                top[1 - odd[f]] = self.update_starts[self.first_child[f]]
        starts[odd_depth == 1] += peak[0]
        self.stack_size = peak[0] + peak[1]
        self.bytes = 8.0 * (self.stack_size + self.panel_starts[self.count])

    def allocate(self, const double[:, :, ::1] basis, const double[::1] weights):
        cdef Py_ssize_t place, e, a, c
        cdef double root
        self.stack = np.empty(self.stack_size + 1)
        self.factor = np.empty(self.panel_starts[self.count] + 3)
        self.factor[self.panel_starts[self.count] :] = 0
        self.basis = np.empty((basis.shape[2], basis.shape[1], basis.shape[0]))
        for place in range(basis.shape[2]):
            e = self.elements[place]
            root = sqrt(weights[e])
            for a in range(basis.shape[1]):
                for c in range(basis.shape[0]):
                    self.basis[place, self.corner_slots[place, a], c] = root * basis[c, a, e]

    cdef inline Front front(self, int f) noexcept nogil:
        return Front(
            self.starts[f],
            self.starts[f + 1] - self.starts[f],
            self.row_starts[f + 1] - self.row_starts[f],
            &self.factor[self.panel_starts[f]],
            &self.rows[0] + self.row_starts[f],
        )

    def border(self, int f):
        return np.asarray(self.rows[self.row_starts[f] : self.row_starts[f + 1]])

    def update(self, int f):
        start, size = self.update_starts[f], self.row_starts[f + 1] - self.row_starts[f]
        return np.asarray(self.stack[start : start + size * size])

    def factorise(
        self, fronts, heed, double[:, ::1] x, const double[::1] conductance,
        const double[::1] stiffening, const double[:, ::1] direction, const double[::1] diagonal,
    ):
        cdef int f, height, start = fronts.start, stop = fronts.stop
        cdef Py_ssize_t j
        cdef int corners = self.basis.shape[1], size = self.basis.shape[2]
        cdef Values values = Values(&conductance[0], NULL, NULL, conductance.shape[0])
        if stiffening is not None:
            values.stiffening, values.direction = &stiffening[0], &direction[0, 0]
        cdef Front front
        cdef double* update
        cdef double[::1] work = self.work_for(x)
        cdef Progress progress = Progress(0, <void*>heed)
        with nogil:
            for f in range(start, stop):
                front, update = self.front(f), &self.stack[self.update_starts[f]]
                height = front.pivots + front.border
                memset(front.panel, 0, sizeof(double) * height * front.pivots)
                if front.border <= SMALL_BORDER:
                    memset(update, 0, sizeof(double) * front.border * front.border)
                else:
                    for j in range(front.border):
                        memset(update + j * front.border + j, 0, sizeof(double) * (front.border - j))
                # Constant sizes let the compiler unroll the loops.
                if corners == 3 and size == 2:
                    self.add_elements(f, front, update, values, 3, 2)
                else:
                    self.add_elements(f, front, update, values, corners, size)
                if self.first_child[f] >= 0:
                    self.add_update(self.first_child[f], front, update)
                    self.add_update(f - 1, front, update)
                if diagonal is not None:
                    for j in range(front.pivots):
                        front.panel[j * height + j] += diagonal[front.first + j]
                factor_panel(front.panel, height, front.pivots, height, &progress)
                if front.pivots and front.border:
                    subtract_square(update, front.border, front.border, front.border,
                                    front.panel + front.pivots, front.pivots, height, &progress)
                substitute_front(front, &x[0, 0], x.shape[1], &work[0], True)

    cdef inline void add_elements(
        self, int f, Front front, double* update, Values values, int corners, int size
    ) noexcept nogil:
        cdef Py_ssize_t t, e, a, b, c
        cdef double along[MOST_CORNERS]
        cdef double* columns[MOST_CORNERS]
        cdef double value, conductance, stiffening = 0
        cdef const double* basis
        cdef const int* slot
        for t in range(self.element_starts[f], self.element_starts[f + 1]):
            e, basis, slot = self.elements[t], &self.basis[t, 0, 0], &self.slots[t, 0]
            conductance = values.conductance[e]
            for a in range(corners):
                along[a], columns[a] = 0, column_of(front, update, slot[a])
            if values.stiffening:
                stiffening = values.stiffening[e]
                for a in range(corners):
                    for c in range(size):
                        along[a] += basis[a * size + c] * values.direction[c * values.count + e]
            for a in range(corners):
                if slot[a] < 0:
                    continue
                for b in range(a, corners):
                    value = 0
                    for c in range(size):
                        value += basis[a * size + c] * basis[b * size + c]
                    value *= conductance * (1 + SHIFT if a == b else 1)
                    columns[a][slot[b]] += value + stiffening * along[a] * along[b]

    cdef inline void add_update(self, int child, Front front, double* update) noexcept nogil:
        cdef Py_ssize_t i, j, size = self.row_starts[child + 1] - self.row_starts[child]
        cdef const int* places = &self.places[0] + self.row_starts[child]
        cdef const double* source = &self.stack[self.update_starts[child]]
        cdef double* column
        for j in range(size):
            column = column_of(front, update, places[j])
            for i in range(j, size):
                column[places[i]] += source[i]
            source += size

    cdef work_for(self, double[:, ::1] x):
        if x.shape[1] > 1 and x.shape[1] % 4:
            raise ValueError("the loads are one, or a multiple of four")
        return np.empty(self.tallest + 3)

    def substitute(self, fronts, double[:, ::1] x):
        cdef int f = fronts.start, step = fronts.step, left = len(fronts)
        cdef double[::1] work = self.work_for(x)
        with nogil:
            while left:
                substitute_front(self.front(f), &x[0, 0], x.shape[1], &work[0], step > 0)
                f, left = f + step, left - 1


cdef inline int insert(int* border, int size, int node, int least, int* seen, int f) noexcept nogil:
    """Add a node from `least` on to a sorted list, unless front f has `seen` it. The new size."""
    cdef int i = size
    if node < least or seen[node] == f:
        return size
    seen[node] = f
    while i and border[i - 1] > node:
        border[i], i = border[i - 1], i - 1
    border[i] = node
    return size + 1


def arranged(const double[:, ::1] rows, const Py_ssize_t[::1] order, Py_ssize_t size):
    cdef Py_ssize_t i, j, given = rows.shape[1], width = (given + 3) // 4 * 4 if given > 1 else 1
    result = np.empty((size, width))
    result[order.shape[0] :] = 0
    cdef double[:, ::1] x = result
    for i in range(order.shape[0] * (width == 1)):
        x[i, 0] = rows[order[i], 0]
    for i in range(order.shape[0] * (width > 1)):
        for j in range(width - 4, width):
            x[i, j] = 0
        memcpy(&x[i, 0], &rows[order[i], 0], given * sizeof(double))
    return result


def restore(const double[:, ::1] x, const Py_ssize_t[::1] places, double[:, ::1] rows):
    cdef Py_ssize_t i, width = rows.shape[1]
    for i in range(rows.shape[0] * (width == 1)):
        rows[i, 0] = x[places[i], 0] if places[i] >= 0 else 0
    for i in range(rows.shape[0] * (width > 1)):
        if places[i] >= 0:
            memcpy(&rows[i, 0], &x[places[i], 0], width * sizeof(double))
        else:
            memset(&rows[i, 0], 0, width * sizeof(double))
