"""Between simplices and the pixels that they cover, by bisecting each down to the pixels."""

import numpy as np

from libc.math cimport fabs, ldexp, sqrt
from libc.string cimport memset


cdef struct Point:
    int x, y, z

cdef struct Simplex:
    Point[4] at

# The mass, and the square of the L2 norm, and a bound on that norm, of the flux that evens it out.
cdef struct Held:
    double mass, square, bound

cdef struct Pixels:
    int dimension, depth
    Point shape, shifts, origin
    double[3] moments, slope, flux
    double pressure, gross
    double* values
    double* fluxes
    const double* reaches


cdef inline Simplex halved(Simplex* simplex, int last) noexcept nogil:
    """The second half. The simplex itself becomes the first."""
    cdef Simplex other = simplex[0]
    cdef Point a = simplex.at[0], b = simplex.at[last]
    other.at[0] = simplex.at[1]
    if last > 1:
        other.at[1] = simplex.at[2]
    if last > 2:
        other.at[2] = simplex.at[3]
    simplex.at[last] = other.at[last] = Point((a.x + b.x) >> 1, (a.y + b.y) >> 1, (a.z + b.z) >> 1)
    return other


cdef inline Point pixel_of(Pixels* grid, Simplex* s, Point* arm) noexcept nogil:
    """The pixel that holds a small simplex. `arm` becomes the way to its centre."""
    cdef Point a = s.at[0], b = s.at[1], c = s.at[2], d = s.at[3], shifts = grid.shifts
    arm.x = a.x + b.x + c.x + d.x - grid.origin.x
    arm.y = a.y + b.y + c.y + d.y - grid.origin.y
    arm.z = a.z + b.z + c.z + d.z - grid.origin.z
    # The last corner is the centre of the cube, or else lies opposite the first.
    b = s.at[grid.dimension]
    return Point(min(a.x, b.x) >> shifts.x, min(a.y, b.y) >> shifts.y, min(a.z, b.z) >> shifts.z)


cdef inline Py_ssize_t place_of(Pixels* grid, Point pixel) noexcept nogil:
    """Its place in the array, or -1 if it lies beyond."""
    if pixel.x >= grid.shape.x or pixel.y >= grid.shape.y or pixel.z >= grid.shape.z:
        return -1
    return (<Py_ssize_t>pixel.x * grid.shape.y + pixel.y) * grid.shape.z + pixel.z


cdef inline Held piece(Pixels* grid, Simplex* simplex) noexcept nogil:
    cdef Point arm
    cdef Py_ssize_t pixel = place_of(grid, pixel_of(grid, simplex, &arm))
    if pixel < 0:
        return Held(0, 0, 0)
    cdef double mass = grid.values[pixel]
    grid.moments[0] += mass * arm.x
    grid.moments[1] += mass * arm.y
    grid.moments[2] += mass * arm.z
    grid.gross += fabs(mass)
    return Held(mass, 0, 0)


cdef Held gather(Pixels* grid, Simplex* simplex, int depth, int last) noexcept nogil:
    cdef Simplex other = halved(simplex, last)
    cdef Held a, b
    if depth + 1 == grid.depth:
        a, b = piece(grid, simplex), piece(grid, &other)
    else:
        last = last - 1 if last > 1 else grid.dimension
        a, b = gather(grid, simplex, depth + 1, last), gather(grid, &other, depth + 1, last)
    cdef double even = fabs(a.mass - b.mass) * grid.reaches[depth]
    return Held(
        a.mass + b.mass,
        even * even + a.square + b.square,
        even + sqrt(a.bound * a.bound + b.bound * b.bound),
    )


cdef void spread(Pixels* grid, Simplex* simplex, int depth, double share) noexcept nogil:
    cdef Simplex other
    if depth < grid.depth:
        other = halved(simplex, grid.dimension - depth % grid.dimension)
        spread(grid, simplex, depth + 1, share)
        spread(grid, &other, depth + 1, share)
        return
    cdef Point arm, shape = grid.shape, at = pixel_of(grid, simplex, &arm)
    cdef Py_ssize_t k, pixel = place_of(grid, at)
    if pixel >= 0:
        grid.values[pixel] += share * (
            grid.pressure + grid.slope[0] * arm.x + grid.slope[1] * arm.y + grid.slope[2] * arm.z
        )
    # What flows beyond the array is pressed flat onto its edge, and so is conserved.
    cdef bint[3] is_within = [at.x < shape.x, at.y < shape.y, at.z < shape.z]
    at = Point(min(at.x, shape.x - 1), min(at.y, shape.y - 1), min(at.z, shape.z - 1))
    pixel = place_of(grid, at)
    for k in range(grid.dimension):
        grid.fluxes[pixel * grid.dimension + k] += share * grid.flux[k] * is_within[k]


cdef Pixels pixels_of(lattice):
    cdef Pixels grid
    memset(&grid, 0, sizeof(grid))
    grid.dimension, grid.depth = lattice.dimension, lattice.pixel_depth
    grid.shape.x, grid.shape.y, grid.shape.z = (*lattice.shape, 1, 1)[:3]
    grid.shifts.x, grid.shifts.y, grid.shifts.z = (*lattice.shifts, 0, 0)[:3]
    return grid


cdef inline Simplex entered(Pixels* grid, const int[:, :, ::1] corners, Py_ssize_t e) noexcept nogil:
    """A simplex, whose centre becomes the origin. Both count in sums of its corners."""
    cdef Simplex simplex
    cdef int k, vertex, size = grid.dimension
    cdef int[3] point
    cdef int[3] origin = [0, 0, 0]
    grid.moments[0] = grid.moments[1] = grid.moments[2] = grid.gross = 0
    for vertex in range(4):
        for k in range(3):
            point[k] = corners[e, vertex, k] if vertex <= size and k < size else 0
            origin[k] += point[k]
        simplex.at[vertex] = Point(point[0], point[1], point[2])
    grid.origin = Point(origin[0], origin[1], origin[2])
    return simplex


cdef inline double share_of(Pixels* grid, int depth, double first) noexcept nogil:
    """The share of a pixel that a simplex of this depth has, or else each of its pieces."""
    return ldexp(first, -max(depth, grid.depth))


def _first_share(lattice):
    return float(lattice.volumes(np.zeros(1, int))[0] / np.prod(lattice.steps * 2.0**lattice.shifts))


def _reaches(lattice):
    """At each depth, the L2 norm of a flux that evens out two halves whose masses differ by one.

    It runs along the cut edge, and falls to zero at the facets opposite that edge's ends.
    """
    size, depths = lattice.dimension, np.arange(lattice.pixel_depth + 1)
    squares = np.cumsum(np.sort(lattice.steps**2)[::-1])[size - 1 - depths % size]
    edges = np.ldexp(np.sqrt(squares), lattice.bits - depths // size)
    return edges / np.sqrt(2 * (size + 1) * (size + 2) * lattice.volumes(depths))


class Sums:
    def __init__(self, lattice, simplices, masses):
        rows = _sums(lattice, simplices, masses)
        self.mass, self.gross, self.texture, self.texture_bound = rows[:4]
        self.moments = rows[4:] * lattice.steps[:, None]


def _sums(lattice, simplices, const double[::1] masses):
    cdef const double[::1] reaches = _reaches(lattice)
    cdef const int[:, :, ::1] corners = simplices.corners
    cdef const int[::1] depths = simplices.depths
    cdef Pixels grid = pixels_of(lattice)
    cdef Py_ssize_t e, k, size = grid.dimension
    cdef double share, first = _first_share(lattice)
    cdef Simplex simplex
    cdef Held found
    result = np.empty((4 + size, depths.shape[0]))
    cdef double[:, ::1] rows = result
    grid.values, grid.reaches = <double*>&masses[0], &reaches[0]
    with nogil:
        for e in range(depths.shape[0]):
            simplex, share = entered(&grid, corners, e), share_of(&grid, depths[e], first)
            if depths[e] < grid.depth:
                found = gather(&grid, &simplex, depths[e], size - depths[e] % size)
            else:
                found = piece(&grid, &simplex)
            rows[0, e], rows[1, e] = share * found.mass, share * grid.gross
            rows[2, e], rows[3, e] = share * sqrt(found.square), share * found.bound
            for k in range(size):
                rows[4 + k, e] = share * grid.moments[k] / (size + 1)
    return result


def means(lattice, simplices, const double[:] pressure, gradient, const double[:, :] flux):
    cdef const int[:, :, ::1] corners = simplices.corners
    cdef const int[::1] depths = simplices.depths
    cdef Pixels grid = pixels_of(lattice)
    cdef Py_ssize_t e, k, size = grid.dimension
    cdef const double[:, :] slope = gradient * (lattice.steps[:, None] / (size + 1))
    cdef double first = _first_share(lattice)
    cdef Simplex simplex
    pressures, fluxes = np.zeros(lattice.shape), np.zeros((*lattice.shape, size))
    cdef double[::1] flat_pressures = pressures.ravel(), flat_fluxes = fluxes.ravel()
    grid.values, grid.fluxes = &flat_pressures[0], &flat_fluxes[0]
    with nogil:
        for e in range(depths.shape[0]):
            simplex, grid.pressure = entered(&grid, corners, e), pressure[e]
            for k in range(size):
                grid.slope[k], grid.flux[k] = slope[k, e], flux[k, e]
            spread(&grid, &simplex, depths[e], share_of(&grid, depths[e], first))
    return pressures, fluxes
