"""Sums over many loads on each element, in one pass."""

import numpy as np

from libc.math cimport NAN, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

cdef enum:
    # A double's exponent and so many of its first bits number a piece of a curve.
    BITS = 7
    REST = 52 - BITS

PIECES_AN_OCTAVE = 1 << BITS


cdef inline int64_t bits_of(double x) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, &x, sizeof(bits))
    return bits


def mean_of_curve(
    const double[:, ::1] cubics,
    double lowest,
    double at_zero,
    const double[:, :, ::1] variations,
    const double[:, :] mean,
    const double[::1] factors,
    const double[::1] noise,
    const double[::1] weights,
):
    cdef Py_ssize_t e, k, load, loads = variations.shape[2]
    cdef int64_t piece, bits, first = bits_of(lowest) >> REST, below = (<int64_t>1 << REST) - 1
    cdef double x, centre, factor, least, value, total, unit = 1.0 / (below + 1)
    cdef const double* row
    result = np.empty(variations.shape[1])
    cdef double[::1] found = result, work = np.empty(loads)
    cdef double* speeds = &work[0]
    with nogil:
        for e in range(found.shape[0]):
            memset(speeds, 0, loads * sizeof(double))
            for k in range(variations.shape[0]):
                row, centre = &variations[k, e, 0], mean[k, e]
                for load in range(loads):
                    speeds[load] += (row[load] + centre) * (row[load] + centre)
            factor, least, total = factors[e], factors[e] * noise[e], 0
            for load in range(loads):
                speeds[load] = factor * sqrt(speeds[load])
            for load in range(loads):
                bits = bits_of(speeds[load])
                piece, x = (bits >> REST) - first, (bits & below) * unit
                if speeds[load] > least and 0 <= piece < cubics.shape[0]:
                    row = &cubics[piece, 0]
                    value = row[0] + x * (row[1] + x * (row[2] + x * row[3]))
                else:
                    value = at_zero if speeds[load] <= least else NAN
                total += weights[load] * value
            found[e] = total
    return result


def add_squared_gradients(
    double[::1] sums, const Py_ssize_t[:, ::1] nodes, const double[:, :, ::1] basis,
    const double[:, ::1] pressures, Py_ssize_t columns,
):
    cdef Py_ssize_t e, k, a, column
    cdef double slope, total
    cdef const double* row
    cdef const double* second
    cdef const double* third
    cdef double[::1] work = np.empty(columns)
    cdef double* gradient = &work[0]
    with nogil:
        for e in range(sums.shape[0]):
            total = 0
            for k in range(basis.shape[0]):
                row, slope = &pressures[nodes[0, e], 0], basis[k, 0, e]
                if nodes.shape[0] == 3:
                    second, third = &pressures[nodes[1, e], 0], &pressures[nodes[2, e], 0]
                    total += squares(row, second, third, slope, basis[k, 1, e], basis[k, 2, e], columns)
                    continue
                for column in range(columns):
                    gradient[column] = slope * row[column]
                for a in range(1, nodes.shape[0]):
                    row, slope = &pressures[nodes[a, e], 0], basis[k, a, e]
                    for column in range(columns):
                        gradient[column] += slope * row[column]
                for column in range(columns):
                    total += gradient[column] * gradient[column]
            sums[e] += total


cdef inline double squares(
    const double* u, const double* v, const double* w, double a, double b, double c, Py_ssize_t count
) noexcept nogil:
    cdef double x, total = 0
    for i in range(count):
        x = a * u[i] + b * v[i] + c * w[i]
        total += x * x
    return total
