"""The kernels that find facets which touch, and cells which overlap.

Both take candidates from a tree of boxes. Two convex sets are apart if their projections on some
axis are apart, so both then look for such a separating axis.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t

include "vectors.pxi"
include "box_tree.pxi"

cdef enum:
    # This many consecutive cells share a first test, which is enough for most of them, since
    # DOLFINx gives close numbers to close cells. It was measured, and affects only the time.
    CELL_BLOCK_SIZE = 16
    # If a block's box meets more probes than this round number, each cell searches the tree itself.
    MAX_BLOCK_CANDIDATES = 64
    # These stand in place of the neighbour of a facet.
    NO_NEIGHBOUR = -1
    MANY_NEIGHBOURS = -2
    # A triangle has at most this many corners after three cuts, even if rounding makes it concave.
    POLYGON_CAPACITY = 9

# A sine or a cosine below this has no certain sign. It is a round value, far above rounding. A
# larger one would only pass more pairs of facets on to the exact tests.
cdef double SIGN_TOLERANCE = 1e-3


def close_facets(nodes, corners, normals, margins, cosine):
    cdef FacetSearch search = FacetSearch(nodes, corners, normals, margins, cosine)
    search.within(search.tree.branches)
    return np.array(search.pairs, dtype=np.int64).reshape(-1, 2), search.one_of_each_patch()


@cython.final
cdef class FacetSearch:
    cdef const int64_t[:, ::1] nodes
    cdef const double[::1] margins
    cdef const Vector* corners
    cdef const Vector* normals
    cdef double cosine
    cdef int size
    cdef BoxTree tree
    cdef list pairs
    # For each corner of each facet, the facet that shares all the other corners.
    cdef int64_t[:, ::1] neighbours

    def __init__(
        self, nodes, const double[:, :, ::1] corners, const double[:, ::1] normals, margins, cosine
    ):
        self.nodes = nodes
        self.margins = margins
        self.corners = <const Vector*> &corners[0, 0, 0]
        self.normals = <const Vector*> &normals[0, 0]
        self.cosine = cosine
        self.size = corners.shape[1]
        self.tree = BoxTree(corners, margins)
        self.pairs = []
        self.neighbours = np.full(nodes.shape, NO_NEIGHBOUR, dtype=np.int64)

    cdef int within(self, const Branch* branch) except -1:
        """Examine the pairs of facets within one branch."""
        cdef const Branch* children = self.tree.branches + branch.child
        cdef Py_ssize_t i
        if branch.child:
            self.within(children)
            self.within(children + 1)
            return self.between(children, children + 1)
        for i in range(branch.start, branch.stop):
            self.against(self.tree.items + i, i + 1, branch.stop)
        return 0

    cdef int between(self, const Branch* a, const Branch* b) except -1:
        """Examine the pairs that have one facet in each of two branches."""
        cdef Py_ssize_t i
        if not boxes_meet(&a.box, &b.box):
            return 0
        if b.stop - b.start > a.stop - a.start:
            return self.between(b, a)
        if a.child:
            self.between(self.tree.branches + a.child, b)
            return self.between(self.tree.branches + a.child + 1, b)
        for i in range(a.start, a.stop):
            if boxes_meet(&self.tree.items[i].box, &b.box):
                self.against(self.tree.items + i, b.start, b.stop)
        return 0

    cdef inline int against(self, const Item* item, Py_ssize_t start, Py_ssize_t stop) except -1:
        """Examine the pairs of one facet with some items of one leaf."""
        cdef const Item* other
        cdef Py_ssize_t[LEAF_SIZE] near
        cdef Py_ssize_t i, count = 0
        for i in range(start, stop):
            other = self.tree.items + i
            near[count] = other.index
            count += boxes_meet(&item.box, &other.box)
        for i in range(count):
            if self.may_touch(item.index, near[i]):
                self.pairs.append((item.index, near[i]))
        return 0

    cdef inline bint may_touch(self, Py_ssize_t f, Py_ssize_t g) noexcept:
        cdef int size = self.size
        cdef const Vector* a = self.corners + size * f
        cdef const Vector* b = self.corners + size * g
        # `in_a` and `in_b` are the sums of the local numbers of the corners that are shared.
        cdef int i, j, in_a = 0, in_b = 0, shared = 0
        cdef bint is_same, are_facing
        for i in range(size):
            for j in range(size):
                is_same = self.nodes[f, i] == self.nodes[g, j]
                shared += is_same
                in_a += is_same * i
                in_b += is_same * j
        if shared == 0:
            return not are_apart(
                a, b, size, self.normals[f], self.normals[g], min(self.margins[f], self.margins[g])
            )
        if size == 2:
            self.join(f, 1 - in_a, g, 1 - in_b)
            return are_aligned(
                minus(a[1 - in_a], a[in_a]), minus(b[1 - in_b], b[in_b]), self.cosine
            )
        are_facing = dot(self.normals[f], self.normals[g]) < -self.cosine
        if shared == 2:
            self.join(f, 3 - in_a, g, 3 - in_b)
            return are_facing
        return are_facing or not meet_only_at_corner(a, in_a, b, in_b)

    cdef inline void join(self, Py_ssize_t f, int i, Py_ssize_t g, int j) noexcept:
        self.neighbours[f, i] = g if self.neighbours[f, i] == NO_NEIGHBOUR else MANY_NEIGHBOURS
        self.neighbours[g, j] = f if self.neighbours[g, j] == NO_NEIGHBOUR else MANY_NEIGHBOURS

    cdef one_of_each_patch(self):
        """The first facet of each connected patch. A patch ends where the boundary branches."""
        cdef Py_ssize_t first, facet, other, depth, count = self.nodes.shape[0]
        cdef unsigned char[::1] is_seen = np.zeros(count, dtype=np.uint8)
        cdef int64_t[::1] stack = np.empty(count, dtype=np.int64)
        cdef int k
        firsts = []
        for first in range(count):
            if is_seen[first]:
                continue
            firsts.append(first)
            is_seen[first] = True
            stack[0] = first
            depth = 1
            while depth:
                depth -= 1
                facet = stack[depth]
                for k in range(self.size):
                    other = self.neighbours[facet, k]
                    if other >= 0 and not is_seen[other]:
                        is_seen[other] = True
                        stack[depth] = other
                        depth += 1
        return np.array(firsts, dtype=np.int64)


cdef inline bint are_aligned(Vector a, Vector b, double cosine) noexcept nogil:
    return dot(a, b) > 0 and dot(a, b) * dot(a, b) > cosine * cosine * dot(a, a) * dot(b, b)


cdef inline bint separates(
    Vector axis, const Vector* a, const Vector* b, int size, double distance
) noexcept nogil:
    """Whether two simplices are further apart along an axis than a distance, which may be < 0."""
    cdef double height, gap
    cdef double low_a = 0, high_a = 0, low_b = INFINITY, high_b = -INFINITY
    cdef int k
    for k in range(size):
        height = dot(axis, minus(a[k], a[0]))
        low_a = min(low_a, height)
        high_a = max(high_a, height)
        height = dot(axis, minus(b[k], a[0]))
        low_b = min(low_b, height)
        high_b = max(high_b, height)
    gap = max(low_b - high_a, low_a - high_b)
    # Signed squares are compared, which saves a square root.
    return gap * abs(gap) > distance * abs(distance) * dot(axis, axis)


cdef inline bint are_apart(
    const Vector* a, const Vector* b, int size, Vector normal_a, Vector normal_b, double margin
) noexcept nogil:
    """Whether one of the likeliest axes separates two facets by a margin."""
    cdef Vector between = Vector(0, 0, 0)
    cdef int k
    for k in range(size):
        between = plus(between, minus(b[k], a[k]))
    if separates(between, a, b, size, margin):
        return True
    if separates(normal_a, a, b, size, margin) or separates(normal_b, a, b, size, margin):
        return True
    for k in range(size):
        if separates(cross(normal_a, minus(a[k], a[(k + 1) % size])), a, b, size, margin):
            return True
        if separates(cross(normal_b, minus(b[k], b[(k + 1) % size])), a, b, size, margin):
            return True
    return False


cdef inline bint meet_only_at_corner(const Vector* a, int i, const Vector* b, int j) noexcept nogil:
    """Whether a plane through the common corner a[i] = b[j] is found to part two triangles."""
    cdef Vector[4] sides
    cdef Vector axis
    cdef int k, m
    # The plane must have all four of these vectors on one side.
    sides[0] = minus(a[(i + 1) % 3], a[i])
    sides[1] = minus(a[(i + 2) % 3], a[i])
    sides[2] = minus(a[i], b[(j + 1) % 3])
    sides[3] = minus(a[i], b[(j + 2) % 3])
    axis = plus(plus(sides[0], sides[1]), plus(sides[2], sides[3]))
    if is_ahead_of_all(axis, sides):
        return True
    for k in range(4):
        sides[k] = unit(sides[k])
    # If the triangles lie in one plane, the axis halves the widest angle between the vectors.
    for k in range(4):
        for m in range(k):
            if is_ahead_of_all(plus(sides[k], sides[m]), sides):
                return True
    # Otherwise one triangle may lie on one side of the other.
    return is_beside(cross(sides[0], sides[1]), sides + 2) or is_beside(
        cross(sides[2], sides[3]), sides
    )


cdef inline bint is_ahead_of_all(Vector axis, const Vector* vectors) noexcept nogil:
    cdef double lowest = dot(axis, vectors[0])
    cdef double highest = lowest
    cdef int k
    for k in range(1, 4):
        lowest = min(lowest, dot(axis, vectors[k]))
        highest = max(highest, dot(axis, vectors[k]))
    return lowest > SIGN_TOLERANCE * highest and lowest > 0


cdef inline bint is_beside(Vector normal, const Vector* vectors) noexcept nogil:
    cdef double first = dot(normal, vectors[0])
    cdef double second = dot(normal, vectors[1])
    return min(first, second) > SIGN_TOLERANCE or max(first, second) < -SIGN_TOLERANCE


def overlapping_cells(
    const double[:, ::1] points, const int32_t[:, :] cells, Py_ssize_t first_number,
    probes, probe_numbers, depth_fraction, rounding, cosine,
):
    cdef Py_ssize_t i, block, start, length, count = cells.shape[0], probe_count = len(probes)
    cdef bint is_listed
    cdef unsigned char[::1] overlaps = np.zeros(count, dtype=np.uint8)
    if probe_count == 0:
        return np.asarray(overlaps).view(bool)
    cdef ProbeSearch search = ProbeSearch(probes, probe_numbers, depth_fraction, rounding, cosine)
    cdef const Vector* x = <const Vector*> &points[0, 0]
    cdef int k, size = cells.shape[1]
    cdef Vector[CELL_BLOCK_SIZE][4] corners
    cdef Box[CELL_BLOCK_SIZE] boxes
    cdef Box box
    for block in range((count + CELL_BLOCK_SIZE - 1) // CELL_BLOCK_SIZE):
        start = block * CELL_BLOCK_SIZE
        length = min(CELL_BLOCK_SIZE, count - start)
        box = box_at(x[cells[start, 0]])
        for i in range(length):
            for k in range(size):
                corners[i][k] = x[cells[start + i, k]]
            boxes[i] = box_around(corners[i], size, 0)
            box = box_of_both(box, boxes[i])
        is_listed = search.list_candidates(&box, MAX_BLOCK_CANDIDATES)
        if search.candidate_count == 0:
            continue
        for i in range(length):
            if not is_listed:
                search.list_candidates(&boxes[i], probe_count)
            overlaps[start + i] = search.overlaps(corners[i], &boxes[i], first_number + start + i)
    return np.asarray(overlaps).view(bool)


@cython.final
cdef class ProbeSearch:
    cdef const Vector* probes
    cdef const int64_t[::1] numbers
    cdef double[::1] depths
    cdef double depth_fraction, rounding, cosine
    cdef int size
    cdef BoxTree tree
    # The items of the tree that `list_candidates` has found.
    cdef int64_t[::1] candidates
    cdef Py_ssize_t candidate_count

    def __init__(self, const double[:, :, ::1] probes, numbers, depth_fraction, rounding, cosine):
        cdef Py_ssize_t i
        self.probes = <const Vector*> &probes[0, 0, 0]
        self.numbers = numbers
        self.depth_fraction = depth_fraction
        self.rounding = rounding
        self.cosine = cosine
        self.size = probes.shape[1]
        self.depths = np.empty(probes.shape[0])
        for i in range(probes.shape[0]):
            self.depths[i] = self.depth_of(self.probes + self.size * i)
        self.tree = BoxTree(probes, self.depths)
        self.candidates = np.empty(probes.shape[0], dtype=np.int64)

    cdef inline double depth_of(self, const Vector* corners) noexcept nogil:
        return self.depth_fraction * thickness_of(corners, self.size) + self.rounding

    cdef inline bint list_candidates(self, const Box* box, Py_ssize_t limit) noexcept nogil:
        """List the probes whose boxes meet a box. Return False if they are more than a limit."""
        self.candidate_count = 0
        self.add_candidates(self.tree.branches, box, limit)
        return self.candidate_count <= limit

    cdef void add_candidates(
        self, const Branch* branch, const Box* box, Py_ssize_t limit
    ) noexcept nogil:
        cdef Py_ssize_t i
        if self.candidate_count > limit or not boxes_meet(&branch.box, box):
            return
        if branch.child:
            self.add_candidates(self.tree.branches + branch.child, box, limit)
            self.add_candidates(self.tree.branches + branch.child + 1, box, limit)
            return
        for i in range(branch.start, branch.stop):
            self.candidates[self.candidate_count] = i
            self.candidate_count += boxes_meet(&self.tree.items[i].box, box)

    cdef inline bint overlaps(
        self, const Vector* cell, const Box* box, int64_t number
    ) noexcept nogil:
        """Whether a cell, which has this box and this global number, overlaps a candidate."""
        cdef const Item* item
        cdef Py_ssize_t i
        for i in range(self.candidate_count):
            item = self.tree.items + self.candidates[i]
            if boxes_meet(&item.box, box) and self.numbers[item.index] != number:
                if self.overlaps_probe(cell, item.index):
                    return True
        return False

    cdef inline bint overlaps_probe(self, const Vector* cell, Py_ssize_t index) noexcept nogil:
        cdef const Vector* probe = self.probes + self.size * index
        cdef double depth = min(self.depths[index], self.depth_of(cell))
        # A flat cell has no interior.
        if not depth > self.rounding:
            return False
        if self.size == 3:
            return triangles_overlap(cell, probe, depth, self.cosine)
        return tetrahedra_overlap(cell, probe, depth)


cdef bint tetrahedra_overlap(const Vector* a, const Vector* b, double depth) noexcept nogil:
    """Whether two tetrahedra overlap by a depth along all axes that could separate them."""
    cdef int i, j, k, m
    for k in range(4):
        if separates(normal_of(a[k], a[(k + 1) % 4], a[(k + 2) % 4]), a, b, 4, -depth):
            return False
        if separates(normal_of(b[k], b[(k + 1) % 4], b[(k + 2) % 4]), a, b, 4, -depth):
            return False
    for i in range(4):
        for j in range(i):
            for k in range(4):
                for m in range(k):
                    if separates(cross(minus(a[i], a[j]), minus(b[k], b[m])), a, b, 4, -depth):
                        return False
    return True


cdef bint triangles_overlap(
    const Vector* a, const Vector* b, double depth, double cosine
) noexcept nogil:
    """Whether two triangles are nearly parallel, and lie in each other or pass through each other.

    The second is clipped to the part that lies over the first, further than `depth` from its sides.
    """
    cdef Vector normal = normal_of(a[0], a[1], a[2])
    cdef Vector other = normal_of(b[0], b[1], b[2])
    cdef Vector[POLYGON_CAPACITY] polygon
    cdef Vector inward
    cdef double height, low = INFINITY, high = -INFINITY
    cdef int k, count = 3
    if not dot(normal, other) ** 2 > cosine * cosine * dot(normal, normal) * dot(other, other):
        return False
    for k in range(3):
        polygon[k] = minus(b[k], a[0])
    for k in range(3):
        inward = cross(normal, minus(a[(k + 1) % 3], a[k]))
        count = clip(polygon, count, inward, dot(inward, minus(a[k], a[0])) + depth * norm(inward))
        if count == 0:
            return False
    normal = unit(normal)
    for k in range(count):
        height = dot(normal, polygon[k])
        low = min(low, height)
        high = max(high, height)
    return max(high, -low) <= depth or min(high, -low) > depth


cdef inline int clip(Vector* polygon, int count, Vector axis, double level) noexcept nogil:
    """Cut away the part of a convex polygon below a level, and return its new number of corners."""
    cdef Vector[POLYGON_CAPACITY] kept
    cdef Vector step, previous = polygon[count - 1]
    cdef double part, after, before = dot(axis, previous) - level
    cdef int k, kept_count = 0
    for k in range(count):
        after = dot(axis, polygon[k]) - level
        if (before > 0) != (after > 0):
            part = before / (before - after)
            step = minus(polygon[k], previous)
            kept[kept_count] = plus(previous, Vector(part * step.x, part * step.y, part * step.z))
            kept_count += 1
        if after > 0:
            kept[kept_count] = polygon[k]
            kept_count += 1
        previous = polygon[k]
        before = after
    for k in range(kept_count):
        polygon[k] = kept[k]
    return kept_count
