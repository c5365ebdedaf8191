# Simplices in space, and the part of one that lies in another.

cdef struct Coordinates:
    # The d + 1 barycentric coordinates of a point in a simplex of dimension d. They are followed by
    # the signed distances of the point along the 3 - d normals of the simplex.
    double of[4]


cdef struct Simplex:
    # The last corner is repeated to fill the array, so that the loops have a fixed length.
    Vector corners[4]
    # The gradient of each of the `Coordinates`.
    Vector gradients[4]
    double volume
    # The distance along its normals within which a cell of a surface or a curve meets another.
    double margin
    Py_ssize_t index


cdef inline Vector scaled(Vector a, double factor) noexcept nogil:
    return Vector(factor * a.x, factor * a.y, factor * a.z)


cdef inline void set_corners(Simplex* simplex, const double* corners, int count) noexcept nogil:
    cdef int k
    for k in range(4):
        simplex.corners[k] = (<const Vector*> corners)[min(k, count - 1)]


cdef inline void set_simplex(Simplex* simplex, const double* corners, int count) noexcept nogil:
    """Set the corners, the gradients and the volume."""
    cdef Vector edges[3]
    cdef Vector other_axis
    cdef double determinant
    cdef int k
    set_corners(simplex, corners, count)
    for k in range(3):
        edges[k] = minus(simplex.corners[k + 1], simplex.corners[0])
    # Unit normals complete the edges to a basis.
    if count == 2:
        other_axis = Vector(0, 0, 1) if abs(unit(edges[0]).z) < 0.5 else Vector(1, 0, 0)
        edges[1] = unit(cross(edges[0], other_axis))
    if count < 4:
        edges[2] = unit(cross(edges[0], edges[1]))
    determinant = dot(cross(edges[0], edges[1]), edges[2])
    simplex.gradients[0] = Vector(0, 0, 0)
    for k in range(3):
        simplex.gradients[k + 1] = scaled(
            cross(edges[(k + 1) % 3], edges[(k + 2) % 3]), 1 / determinant
        )
        if k + 1 < count:
            simplex.gradients[0] = minus(simplex.gradients[0], simplex.gradients[k + 1])
    simplex.volume = abs(determinant) / (6 if count == 4 else count - 1)


cdef inline Coordinates coordinates_in(const Simplex* simplex, Vector point) noexcept nogil:
    cdef Vector offset = minus(point, simplex.corners[0])
    cdef Coordinates result
    cdef int k
    for k in range(4):
        result.of[k] = dot(simplex.gradients[k], offset)
    result.of[0] += 1
    return result


cdef inline bint is_beyond_a_facet(
    const Simplex* simplex, const Simplex* other, int count, Coordinates* corners
) noexcept nogil:
    """Whether a facet of a simplex separates another from it. If not, this sets the coordinates."""
    cdef Vector offsets[4]
    cdef double highest
    cdef int i, k
    for i in range(4):
        offsets[i] = minus(other.corners[i], simplex.corners[0])
    for k in range(4):
        highest = -INFINITY
        for i in range(4):
            corners[i].of[k] = dot(simplex.gradients[k], offsets[i]) + (k == 0)
            highest = max(highest, corners[i].of[k])
        if highest <= 0 and k < count:
            return True
    return False


cdef inline double cosine_between(const Simplex* a, const Simplex* b, int count) noexcept nogil:
    """The cosine of the angle between two intervals or two triangles."""
    if count == 3:
        return abs(dot(a.gradients[3], b.gradients[3]))
    return abs(dot(unit(a.gradients[1]), unit(b.gradients[1])))


cdef double fraction_inside(
    const Coordinates* corners, int count, int facet, double* gap
) noexcept nogil:
    """The fraction of a simplex in which the barycentric coordinates from `facet` on are positive.

    An edge that crosses the plane of a facet is cut there, which divides the simplex into two in
    the same ratio as the edge. So the result is a sum of products of ratios, and never negative.

    Args:
        corners: the corners of the simplex, in the coordinates of the simplex that clips it.
        gap: it is raised to the largest distance along a normal within that fraction.
    """
    cdef Coordinates piece[4]
    cdef Coordinates crossing, replaced
    cdef double ratio, inside = 0, remaining = 1
    cdef int i, k, high, low
    for i in range(4):
        piece[i] = corners[i]
    while facet < count:
        high = 0
        low = 0
        for i in range(1, count):
            high = i if piece[i].of[facet] > piece[high].of[facet] else high
            low = i if piece[i].of[facet] < piece[low].of[facet] else low
        if piece[high].of[facet] <= 0:
            return inside
        if piece[low].of[facet] >= 0:
            facet += 1
            continue
        ratio = piece[high].of[facet] / (piece[high].of[facet] - piece[low].of[facet])
        for k in range(4):
            crossing.of[k] = piece[high].of[k] + ratio * (piece[low].of[k] - piece[high].of[k])
        crossing.of[facet] = 0
        replaced = piece[high]
        piece[high] = crossing
        if has_positive_corner(piece, count, facet):
            inside += remaining * (1 - ratio) * fraction_inside(piece, count, facet, gap)
        piece[high] = replaced
        piece[low] = crossing
        remaining *= ratio
    for k in range(count, 4):
        for i in range(count):
            gap[0] = max(gap[0], abs(piece[i].of[k]))
    return inside + remaining


cdef inline bint has_positive_corner(const Coordinates* piece, int count, int facet) noexcept nogil:
    """Whether each barycentric coordinate from `facet` on is positive at some corner."""
    cdef double highest
    cdef int i, k
    for k in range(facet, count):
        highest = piece[0].of[k]
        for i in range(1, count):
            highest = max(highest, piece[i].of[k])
        if highest <= 0:
            return False
    return True
