"""The kernels that find the boundary of a mesh, without listing all its facets.

Each node gets a pseudo-random position, with integer coordinates and one dimension less than the
cells. Each cell adds to each of its nodes the oriented measure that the opposite facet has in
these positions. Around an inner node those facets form a closed surface, so the sum is exactly
zero. At the boundary and at a fold it is not zero, except by a chance of about 2^-40.

A triangle in space is oriented as it is seen from one fixed direction. The outline of a surface
in that view then counts as a fold too.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t

include "vectors.pxi"

# The sums are taken modulo this number, so that double precision adds those of all ranks exactly.
SUM_MODULUS = 2**40


cdef struct Position:
    uint64_t x, y


cdef inline uint64_t scrambled(uint64_t number) noexcept nogil:
    """The output function of the generator SplitMix64."""
    number = (number + 1) * 0x9E3779B97F4A7C15ULL
    number = (number ^ (number >> 30)) * 0xBF58476D1CE4E5B9ULL
    number = (number ^ (number >> 27)) * 0x94D049BB133111EBULL
    return number ^ (number >> 31)


cdef inline uint64_t area(Position a, Position b, Position c) noexcept nogil:
    return (b.x - a.x) * (c.y - a.y) - (b.y - a.y) * (c.x - a.x)


def node_sums(const double[:, ::1] points, const int32_t[:, :] cells, const int64_t[::1] numbers):
    cdef const Vector* x = <const Vector*> &points[0, 0]
    cdef uint64_t[:, ::1] coordinates = np.empty((len(numbers), 2), dtype=np.uint64)
    cdef Position* at = <Position*> &coordinates[0, 0]
    cdef int64_t[::1] sums = np.zeros(len(numbers), dtype=np.int64)
    cdef uint64_t* total = <uint64_t*> &sums[0]
    # No usual mesh has faces that are parallel to this direction.
    cdef Vector normal, view = Vector(0.1234567, 0.2718281, 0.9543219)
    cdef Py_ssize_t i, a, b, c, d
    cdef uint64_t sign
    for i in range(numbers.shape[0]):
        at[i].x = scrambled(numbers[i])
        at[i].y = scrambled(at[i].x)
    for i in range(cells.shape[0]):
        a = cells[i, 0]
        b = cells[i, 1]
        c = cells[i, 2]
        normal = normal_of(x[a], x[b], x[c])
        if cells.shape[1] == 3:
            sign = 2 * (dot(normal, view) > 0) - 1
            total[a] += sign * (at[b].x - at[c].x)
            total[b] += sign * (at[c].x - at[a].x)
            total[c] += sign * (at[a].x - at[b].x)
        else:
            d = cells[i, 3]
            sign = 2 * (dot(normal, minus(x[d], x[a])) > 0) - 1
            total[a] += sign * area(at[b], at[c], at[d])
            total[b] += sign * area(at[a], at[d], at[c])
            total[c] += sign * area(at[a], at[b], at[d])
            total[d] += sign * area(at[a], at[c], at[b])
    return np.asarray(sums) & (SUM_MODULUS - 1)


def facets_among(const int32_t[:, :] cells, const unsigned char[::1] is_chosen):
    cdef Py_ssize_t i, count = 0
    cdef int k, chosen, vertex_count = cells.shape[1]
    cdef int64_t[:, ::1] found = np.empty((cells.shape[0] * vertex_count, 2), dtype=np.int64)
    for i in range(cells.shape[0]):
        chosen = is_chosen[cells[i, 0]] + is_chosen[cells[i, 1]] + is_chosen[cells[i, 2]]
        if vertex_count == 4:
            chosen += is_chosen[cells[i, 3]]
        if chosen < vertex_count - 1:
            continue
        for k in range(vertex_count):
            if chosen - is_chosen[cells[i, k]] == vertex_count - 1:
                found[count, 0] = i
                found[count, 1] = k
                count += 1
    return np.array(found[:count])


def describe_facets(
    const double[:, ::1] points, const int32_t[:, :] cells, const int64_t[::1] numbers,
    const int64_t[:, ::1] facets,
):
    cdef Py_ssize_t i, node, count = facets.shape[0]
    cdef int k, dimension = cells.shape[1] - 1
    cdef uint64_t[::1] keys = np.zeros(count, dtype=np.uint64)
    cdef int64_t[:, ::1] nodes = np.empty((count, dimension), dtype=np.int64)
    cdef double[:, :, ::1] corners = np.empty((count, dimension, 3))
    cdef double[:, ::1] normals = np.empty((count, 3))
    cdef double[::1] thickness = np.empty(count)
    cdef Vector[4] x
    cdef Vector normal
    for i in range(count):
        x[dimension] = (<const Vector*> &points[cells[facets[i, 0], facets[i, 1]], 0])[0]
        for k in range(dimension):
            node = cells[facets[i, 0], k + (k >= facets[i, 1])]
            x[k] = (<const Vector*> &points[node, 0])[0]
            (<Vector*> &corners[i, k, 0])[0] = x[k]
            nodes[i, k] = numbers[node]
            keys[i] += scrambled(numbers[node])
        normal = normal_of(x[0], x[1], x[2])
        if dimension == 2:
            normal = cross(minus(x[1], x[0]), normal)
        elif dot(normal, minus(x[3], x[0])) > 0:
            normal = minus(Vector(0, 0, 0), normal)
        (<Vector*> &normals[i, 0])[0] = unit(normal)
        thickness[i] = thickness_of(x, dimension + 1)
    return tuple(map(np.asarray, (keys, nodes, corners, normals, thickness)))
