# Vectors in space, as values.

from libc.math cimport sqrt


cdef struct Vector:
    double x, y, z


cdef inline Vector minus(Vector a, Vector b) noexcept nogil:
    return Vector(a.x - b.x, a.y - b.y, a.z - b.z)


cdef inline Vector plus(Vector a, Vector b) noexcept nogil:
    return Vector(a.x + b.x, a.y + b.y, a.z + b.z)


cdef inline double dot(Vector a, Vector b) noexcept nogil:
    return a.x * b.x + a.y * b.y + a.z * b.z


cdef inline Vector cross(Vector a, Vector b) noexcept nogil:
    return Vector(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)


cdef inline double norm(Vector a) noexcept nogil:
    return sqrt(dot(a, a))


cdef inline Vector unit(Vector a) noexcept nogil:
    cdef double factor = 1 / norm(a)
    return Vector(factor * a.x, factor * a.y, factor * a.z)


cdef inline Vector normal_of(Vector a, Vector b, Vector c) noexcept nogil:
    """The normal of a triangle. Its length is twice the area."""
    return cross(minus(b, a), minus(c, a))


cdef inline double thickness_of(const Vector* corners, int count) noexcept nogil:
    """The smallest height of a triangle or a tetrahedron."""
    cdef Vector side
    cdef Vector base = normal_of(corners[0], corners[1], corners[2])
    cdef double largest = 0
    cdef int k
    if count == 3:
        for k in range(3):
            side = minus(corners[k], corners[(k + 1) % 3])
            largest = max(largest, dot(side, side))
        return sqrt(dot(base, base) / largest)
    for k in range(4):
        side = normal_of(corners[k], corners[(k + 1) % 4], corners[(k + 2) % 4])
        largest = max(largest, dot(side, side))
    return abs(dot(base, minus(corners[3], corners[0]))) / sqrt(largest)
