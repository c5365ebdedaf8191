# Simplices in space, and the part of one that lies in another.

cdef struct Coordinates:
    # The d + 1 barycentric coordinates of a point in a simplex of dimension d. They are followed by
    # the signed distances of the point along the 3 - d normals of the simplex.
    double of[4]


cdef struct Simplex:
    # The last corner is repeated to fill the array, so that the loops have a fixed length.
    Vector corners[4]
    # The derivatives of the `Coordinates`. In this layout the compiler vectorises their loops.
    double by_x[4]
    double by_y[4]
    double by_z[4]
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


cdef inline Vector without_part_along(Vector a, Vector b) noexcept nogil:
    return minus(a, scaled(b, dot(a, b) / dot(b, b)))


cdef inline void set_simplex(Simplex* simplex, const double* corners, int count) noexcept nogil:
    """Set the corners, the gradients and the volume.

    The gradients come from the Gram-Schmidt process on the edges. With cross products, their
    rounding error in a needle would grow with the square of the aspect ratio.
    """
    cdef Vector edges[3]
    cdef Vector heights[3]
    cdef Vector gradients[4]
    cdef Vector other_axis
    cdef int i, k
    set_corners(simplex, corners, count)
    simplex.volume = 1
    for k in range(count - 1):
        heights[k] = edges[k] = minus(simplex.corners[k + 1], simplex.corners[0])
        # A second pass makes the heights orthogonal to rounding.
        for i in range(2 * k):
            heights[k] = without_part_along(heights[k], heights[i % k])
        simplex.volume *= norm(heights[k]) / (k + 1)

    gradients[0] = Vector(0, 0, 0)
    for k in range(count - 2, -1, -1):
        gradients[k + 1] = scaled(heights[k], 1 / dot(heights[k], heights[k]))
        for i in range(count - 2, k, -1):
            gradients[k + 1] = minus(
                gradients[k + 1], scaled(gradients[i + 1], dot(gradients[k + 1], edges[i]))
            )
        gradients[0] = minus(gradients[0], gradients[k + 1])

    if count == 2:
        other_axis = Vector(0, 0, 1) if fabs(unit(edges[0]).z) < 0.5 else Vector(1, 0, 0)
        gradients[2] = heights[1] = unit(cross(edges[0], other_axis))
    if count < 4:
        gradients[3] = unit(cross(heights[0], heights[1]))
    for k in range(4):
        simplex.by_x[k] = gradients[k].x
        simplex.by_y[k] = gradients[k].y
        simplex.by_z[k] = gradients[k].z


cdef inline Vector gradient(const Simplex* simplex, int k) noexcept nogil:
    return Vector(simplex.by_x[k], simplex.by_y[k], simplex.by_z[k])


cdef inline double slope(const Simplex* simplex, int k, Vector step) noexcept nogil:
    """The change of coordinate k along a step."""
    return simplex.by_x[k] * step.x + simplex.by_y[k] * step.y + simplex.by_z[k] * step.z


cdef inline Coordinates coordinates_in(const Simplex* simplex, Vector point) noexcept nogil:
    cdef Vector offset = minus(point, simplex.corners[0])
    cdef Coordinates result
    cdef int k
    for k in range(4):
        result.of[k] = slope(simplex, k, offset)
    result.of[0] += 1
    return result


cdef inline bint is_beyond_a_facet(
    const Simplex* simplex, const Simplex* other, int count, Coordinates* corners
) noexcept nogil:
    """Whether a facet of a simplex separates another from it.

    This also sets `corners` to the coordinates of the corners of the other simplex.
    """
    cdef double highest
    cdef bint is_beyond = False
    cdef int i, k
    for i in range(4):
        corners[i] = coordinates_in(simplex, other.corners[i])
    for k in range(4):
        highest = max(corners[0].of[k], corners[1].of[k], corners[2].of[k], corners[3].of[k])
        is_beyond |= (highest <= 0) & (k < count)
    return is_beyond


cdef inline double cosine_between(const Simplex* a, const Simplex* b, int count) noexcept nogil:
    """The cosine of the angle between two intervals or two triangles."""
    if count == 3:
        return fabs(dot(gradient(a, 3), gradient(b, 3)))
    return fabs(dot(unit(gradient(a, 1)), unit(gradient(b, 1))))


cdef inline double cut_edge(
    const Coordinates* inner, const Coordinates* outer, int facet, Coordinates* crossing
) noexcept nogil:
    """Find where an edge crosses the plane of a facet, and return the fraction of it inside."""
    cdef double ratio = inner.of[facet] / (inner.of[facet] - outer.of[facet])
    cdef int k
    for k in range(4):
        crossing.of[k] = inner.of[k] + ratio * (outer.of[k] - inner.of[k])
    return ratio


cdef inline double fraction_inside(
    const Coordinates* corners, int count, int facets, double* gap
) noexcept nogil:
    """The fraction of a simplex that lies inside some facets of another.

    Args:
        corners: the corners of the simplex, in the coordinates of the other. Any entries after the
            last corner repeat it.
        facets: a bit for each facet of the other simplex.
        gap: if it is not null, it is raised to the largest distance along a normal in that part.
    """
    cdef int inner[4]
    cdef int i, k, first = 0, fewest = 4
    # These have a bit for each facet that some corner lies beyond, and that all corners lie beyond.
    cdef int crossing = 0, separating = 0
    cdef double lowest
    for k in range(4):
        inner[k] = 0
        lowest = 0
        for i in range(4):
            inner[k] += (corners[i].of[k] > 0) & (i < count)
            lowest = min(lowest, corners[i].of[k])
        separating |= (inner[k] == 0) << k
        crossing |= (lowest < 0) << k
    if separating & facets:
        return 0
    crossing &= facets
    if crossing == 0:
        for k in range(count if gap else 4, 4):
            for i in range(count):
                gap[0] = max(gap[0], fabs(corners[i].of[k]))
        return 1
    # The facet with the fewest corners inside it leaves the fewest pieces, so it cuts first.
    for k in range(4):
        if (crossing >> k) & (inner[k] < fewest):
            fewest = inner[k]
            first = k
    return fraction_after_cut(corners, count, first, crossing ^ (1 << first), gap)


cdef double fraction_after_cut(
    const Coordinates* corners, int count, int facet, int later_facets, double* gap
) noexcept nogil:
    """Cut a simplex by one facet, and return the sum of `fraction_inside` over the inner pieces.

    Cutting an edge divides a simplex in the same ratio as the edge. So the result is a sum of
    products of such ratios, and is never negative.
    """
    cdef Coordinates ordered[4]
    cdef Coordinates piece[4]
    cdef double ratio, weight = 1, result = 0
    cdef int i, is_inner, inner = 0, last = count - 1
    # The corners inside the facet come first.
    for i in range(4):
        ordered[i] = corners[i]
    for i in range(count):
        is_inner = corners[i].of[facet] > 0
        ordered[inner if is_inner else last - (i - inner)] = corners[i]
        inner += is_inner

    if inner == 1:
        piece[0] = ordered[0]
        for i in range(1, 4):
            ratio = cut_edge(&ordered[0], &ordered[min(i, last)], facet, &piece[i])
            weight *= ratio if i < count else 1
        return weight * fraction_of_piece(piece, count, later_facets, gap)

    if inner == last:
        # Each piece has one more corner in the facet than the piece before.
        for i in range(4):
            piece[i] = ordered[i]
        for i in range(inner):
            ratio = cut_edge(&ordered[i], &ordered[last], facet, &piece[last])
            piece[3] = piece[last]
            result += weight * ratio * fraction_of_piece(piece, count, later_facets, gap)
            piece[i] = piece[last]
            weight *= 1 - ratio
        return result

    # Two corners of a tetrahedron are inside. They leave a prism, which is three tetrahedra.
    piece[0] = ordered[0]
    piece[1] = ordered[1]
    cdef double ratio_02 = cut_edge(&ordered[0], &ordered[2], facet, &piece[2])
    cdef double ratio_03 = cut_edge(&ordered[0], &ordered[3], facet, &piece[3])
    result = ratio_02 * ratio_03 * fraction_of_piece(piece, 4, later_facets, gap)
    cdef double ratio_13 = cut_edge(&ordered[1], &ordered[3], facet, &piece[0])
    result += ratio_02 * (1 - ratio_03) * ratio_13 * fraction_of_piece(piece, 4, later_facets, gap)
    cdef double ratio_12 = cut_edge(&ordered[1], &ordered[2], facet, &piece[3])
    result += (1 - ratio_02) * ratio_12 * ratio_13 * fraction_of_piece(piece, 4, later_facets, gap)
    return result


cdef inline double fraction_of_piece(
    const Coordinates* piece, int count, int facets, double* gap
) noexcept nogil:
    return fraction_inside(piece, count, facets, gap) if facets or gap else 1
