# A bounding volume hierarchy of oriented boxes.
#
# Each box lies along the principal axes of its cells. Boxes along the coordinate axes would not do:
# those of the long thin cells in a diagonal tube all overlap, and the search would be quadratic.

cdef enum:
    # The axes of a box are found from about this many of its cells. It affects only the time.
    AXES_SAMPLE_SIZE = 16
    # Jacobi's method converges quadratically, so this many sweeps are enough for three axes.
    JACOBI_SWEEPS = 4


cdef struct OrientedBox:
    Vector centre
    Vector axes[3]
    double half_sides[3]
    # The largest margin of its cells.
    double margin
    # The range of its cells.
    Py_ssize_t start, stop
    # Its first child, which the second child follows. A leaf has zero here.
    Py_ssize_t child


cdef struct Cell:
    Vector corners[4]
    double margin
    Py_ssize_t index


cdef inline Vector corner_sum(const Cell* cell) noexcept nogil:
    return plus(plus(cell.corners[0], cell.corners[1]), plus(cell.corners[2], cell.corners[3]))


cdef void diagonalise(double[3][3] moments, Vector* axes) noexcept nogil:
    """Find the eigenvectors of a symmetric matrix, by Jacobi's method."""
    cdef double off, difference, tangent, cosine, sine, first
    cdef Vector axis
    cdef int sweep, p, q, r
    axes[0] = Vector(1, 0, 0)
    axes[1] = Vector(0, 1, 0)
    axes[2] = Vector(0, 0, 1)
    for sweep in range(3 * JACOBI_SWEEPS):
        p = sweep % 3
        q = (p + 1) % 3
        r = (p + 2) % 3
        off = moments[p][q]
        # A rotation that would hardly change the thinner side of the box is left out.
        if 1e4 * off * off <= abs(moments[p][p] * moments[q][q]):
            continue
        difference = (moments[q][q] - moments[p][p]) / 2
        tangent = off / (difference + copysign(sqrt(difference**2 + off**2), difference))
        cosine = 1 / sqrt(1 + tangent**2)
        sine = tangent * cosine
        moments[p][p] -= tangent * off
        moments[q][q] += tangent * off
        moments[p][q] = moments[q][p] = 0
        first = moments[r][p]
        moments[r][p] = moments[p][r] = cosine * first - sine * moments[r][q]
        moments[r][q] = moments[q][r] = sine * first + cosine * moments[r][q]
        axis = axes[p]
        axes[p] = minus(scaled(axis, cosine), scaled(axes[q], sine))
        axes[q] = plus(scaled(axis, sine), scaled(axes[q], cosine))


cdef void set_axes(OrientedBox* box, const Cell* cells) noexcept nogil:
    """Set the axes of a box to the principal axes of a sample of its corners."""
    cdef Py_ssize_t step = 1 + (box.stop - box.start) // AXES_SAMPLE_SIZE
    cdef Py_ssize_t i = box.start
    cdef double moments[3][3]
    cdef double sums[3]
    cdef double count = 0
    cdef Vector offset
    cdef const double* x = <const double*> &offset
    cdef int k, p, q
    memset(moments, 0, sizeof(moments))
    memset(sums, 0, sizeof(sums))
    while i < box.stop:
        for k in range(4):
            offset = minus(cells[i].corners[k], cells[box.start].corners[0])
            for p in range(3):
                sums[p] += x[p]
                for q in range(3):
                    moments[p][q] += x[p] * x[q]
        count += 4
        i += step
    for p in range(3):
        for q in range(3):
            moments[p][q] -= sums[p] * sums[q] / count
    diagonalise(moments, box.axes)


cdef int fit_box(OrientedBox* box, const Cell* cells) noexcept nogil:
    """Fit a box round its cells, and return the axis along which to divide them.

    That is the axis along which the box is the most cells long.
    """
    cdef Vector origin = cells[box.start].corners[0]
    cdef double lowest[3]
    cdef double highest[3]
    cdef double lengths[3]
    cdef double low, high, height, ratio, best_ratio = 0
    cdef Py_ssize_t i
    cdef int k, axis, best_axis = 0
    set_axes(box, cells)
    for axis in range(3):
        lowest[axis] = highest[axis] = lengths[axis] = 0
    box.margin = 0
    for i in range(box.start, box.stop):
        box.margin = max(box.margin, cells[i].margin)
        for axis in range(3):
            low = INFINITY
            high = -INFINITY
            for k in range(4):
                height = dot(box.axes[axis], minus(cells[i].corners[k], origin))
                low = min(low, height)
                high = max(high, height)
            lowest[axis] = min(lowest[axis], low)
            highest[axis] = max(highest[axis], high)
            lengths[axis] += high - low + cells[i].margin
    box.centre = origin
    for axis in range(3):
        box.half_sides[axis] = (highest[axis] - lowest[axis]) / 2
        box.centre = plus(box.centre, scaled(box.axes[axis], (highest[axis] + lowest[axis]) / 2))
        ratio = box.half_sides[axis] / lengths[axis] if lengths[axis] > 0 else 0
        if ratio > best_ratio:
            best_ratio = ratio
            best_axis = axis
    return best_axis


cdef Py_ssize_t divide(const OrientedBox* box, Cell* cells, Vector axis) noexcept nogil:
    """Divide the cells of a box at their mean along an axis, and return where they part."""
    cdef Vector origin = scaled(box.centre, 4)
    cdef Py_ssize_t i, middle = box.start
    cdef double mean = 0
    cdef Cell moved
    for i in range(box.start, box.stop):
        mean += dot(axis, minus(corner_sum(&cells[i]), origin))
    mean /= box.stop - box.start
    for i in range(box.start, box.stop):
        if dot(axis, minus(corner_sum(&cells[i]), origin)) < mean:
            moved = cells[i]
            cells[i] = cells[middle]
            cells[middle] = moved
            middle += 1
    return middle if box.start < middle < box.stop else (box.start + box.stop) // 2


cdef Py_ssize_t build_tree(
    OrientedBox* boxes, Py_ssize_t number, Py_ssize_t used, Cell* cells, Py_ssize_t leaf_size
) noexcept nogil:
    """Build the tree below a box whose range is set, and return the number of boxes in use."""
    cdef OrientedBox* box = &boxes[number]
    cdef int axis = fit_box(box, cells)
    box.child = 0
    if box.stop - box.start <= leaf_size:
        return used
    box.child = used
    boxes[used].start = box.start
    boxes[used].stop = boxes[used + 1].start = divide(box, cells, box.axes[axis])
    boxes[used + 1].stop = box.stop
    used = build_tree(boxes, box.child, used + 2, cells, leaf_size)
    return build_tree(boxes, box.child + 1, used, cells, leaf_size)


cdef inline bint is_beyond_a_side(const OrientedBox* box, const Simplex* simplex) noexcept nogil:
    """Whether a side of a box separates a simplex from it, by more than their margins."""
    # On a curve, the margin holds along each of two normals.
    cdef double margin = 2 * max(box.margin, simplex.margin)
    cdef double low, high, height
    cdef Vector offsets[4]
    cdef int axis, k
    for k in range(4):
        offsets[k] = minus(simplex.corners[k], box.centre)
    for axis in range(3):
        low = INFINITY
        high = -INFINITY
        for k in range(4):
            height = dot(box.axes[axis], offsets[k])
            low = min(low, height)
            high = max(high, height)
        if max(low, -high) > box.half_sides[axis] + margin:
            return True
    return False


cdef inline bint is_box_beyond_a_facet(
    const Simplex* simplex, const OrientedBox* box, int count
) noexcept nogil:
    """Whether a facet of a simplex separates a box from it."""
    cdef Coordinates centre = coordinates_in(simplex, box.centre)
    cdef double reach
    cdef int axis, k
    for k in range(count):
        if centre.of[k] < 0:
            reach = 0
            for axis in range(3):
                reach += abs(dot(simplex.gradients[k], box.axes[axis])) * box.half_sides[axis]
            if centre.of[k] + reach < 0:
                return True
    return False
