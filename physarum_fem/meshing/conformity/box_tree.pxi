# A bounding volume hierarchy: a binary tree of boxes that are parallel to the axes.

cdef enum:
    # The largest number of items in a leaf. It was measured, and affects only the time.
    LEAF_SIZE = 16


cdef struct Box:
    Vector low, high


cdef struct Item:
    Box box
    Py_ssize_t index


cdef struct Branch:
    Box box
    # The range of its items.
    Py_ssize_t start, stop
    # Its first child, which the second child follows. A leaf has zero here.
    Py_ssize_t child


cdef inline Box box_at(Vector point) noexcept nogil:
    return Box(point, point)


cdef inline Box box_of_both(Box a, Box b) noexcept nogil:
    return Box(
        Vector(min(a.low.x, b.low.x), min(a.low.y, b.low.y), min(a.low.z, b.low.z)),
        Vector(max(a.high.x, b.high.x), max(a.high.y, b.high.y), max(a.high.z, b.high.z)),
    )


cdef inline Box box_around(const Vector* corners, int count, double margin) noexcept nogil:
    cdef Box box = box_at(corners[0])
    cdef Vector step = Vector(margin, margin, margin)
    cdef int k
    for k in range(1, count):
        box = box_of_both(box, box_at(corners[k]))
    return Box(minus(box.low, step), plus(box.high, step))


cdef inline bint boxes_meet(const Box* a, const Box* b) noexcept nogil:
    # The operator & has no branches, which would be hard to predict here.
    return (
        (a.low.x <= b.high.x) & (b.low.x <= a.high.x)
        & (a.low.y <= b.high.y) & (b.low.y <= a.high.y)
        & (a.low.z <= b.high.z) & (b.low.z <= a.high.z)
    )


cdef inline double twice_centre(const Box* box, int axis) noexcept nogil:
    return (<const double*> &box.low)[axis] + (<const double*> &box.high)[axis]


@cython.final
cdef class BoxTree:
    """The tree of some simplices, each in a box with a margin. Branch 0 is the root."""

    cdef Item* items
    cdef Branch* branches
    cdef Py_ssize_t branch_count
    cdef object memory

    def __init__(self, const double[:, :, ::1] corners, const double[::1] margins):
        cdef Py_ssize_t i, count = corners.shape[0]
        cdef char[::1] items = np.empty(count * sizeof(Item), dtype=np.int8)
        cdef char[::1] branches = np.empty(2 * count * sizeof(Branch), dtype=np.int8)
        self.memory = items, branches
        self.items = <Item*> &items[0]
        self.branches = <Branch*> &branches[0]
        for i in range(count):
            self.items[i].box = box_around(
                <const Vector*> &corners[i, 0, 0], corners.shape[1], margins[i]
            )
            self.items[i].index = i
        self.branch_count = 1
        self.build(0, 0, count)

    cdef void build(self, Py_ssize_t number, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Branch* branch = &self.branches[number]
        cdef Box box = self.items[start].box
        cdef Py_ssize_t i, middle
        for i in range(start + 1, stop):
            box = box_of_both(box, self.items[i].box)
        branch.box = box
        branch.start = start
        branch.stop = stop
        branch.child = 0
        if stop - start <= LEAF_SIZE:
            return
        middle = self.bisect(&box, start, stop)
        branch.child = self.branch_count
        self.branch_count += 2
        self.build(branch.child, start, middle)
        self.build(branch.child + 1, middle, stop)

    cdef Py_ssize_t bisect(self, const Box* box, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """Divide items at their mean along the box's longest axis, and return where they part."""
        cdef Item* items = self.items
        cdef Item moved
        cdef Py_ssize_t i, middle = start
        cdef Vector sides = minus(box.high, box.low)
        cdef int axis = 0 if sides.x >= max(sides.y, sides.z) else 1 + (sides.z > sides.y)
        cdef double mean = 0
        for i in range(start, stop):
            mean += twice_centre(&items[i].box, axis)
        mean /= stop - start
        for i in range(start, stop):
            # Swapping every item is faster than a branch, and gives the same two sets.
            moved = items[i]
            items[i] = items[middle]
            items[middle] = moved
            middle += twice_centre(&moved.box, axis) < mean
        return middle if start < middle < stop else (start + stop) // 2
