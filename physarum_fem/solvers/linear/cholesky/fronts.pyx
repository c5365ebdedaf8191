"""The numerical phase of the multifrontal Cholesky factorisation, on one rank.

For each front in postorder:

1. Assemble: add the matrices of its elements, and the update matrices of its children (extend-add).
2. Factorise its panel, which becomes columns of the factor L.
3. Subtract the product of the panel's border rows with themselves from its update matrix.

The docstring of the package defines these terms and the data layout. fronts.pyi has the interface.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

include "panels.pxi"
include "tree.pxi"


cdef enum:
    # Up to about this border size, clearing all of an update matrix in one call is faster than
    # clearing only its lower triangle, column by column.
    MAX_SMALL_BORDER = 40

# The diagonal of each element matrix is raised by this fraction, which is about two units in the
# last place. That keeps the pivots positive in a part that is only weakly joined to the rest.
cdef double RELATIVE_SHIFT = 4e-16
DIAGONAL_SHIFT = RELATIVE_SHIFT


cdef struct ElementCoefficients:
    # The stiffening and the direction may be NULL. The direction is (components, element_count).
    const double* conductance
    const double* stiffening
    const double* direction
    Py_ssize_t element_count


cdef class Fronts(_AssemblyTree):
    # The shape gradients times the square root of the weight, with shape (elements, dofs of an
    # element, components). The elements and their dofs are in the order of element_rows.
    cdef double[:, :, ::1] basis
    # All panels, and the two stacks of update matrices.
    cdef double[::1] factor, stack

    def allocate(self, const double[:, :, ::1] basis, const double[::1] weights):
        cdef Py_ssize_t index, element, a, c
        cdef double root_weight
        self.stack = np.empty(self.stack_size + 1)
        # The kernels read up to three entries past the last panel, and those must be finite.
        self.factor = np.empty(self.panel_starts[self.count] + 3)
        self.factor[self.panel_starts[self.count] :] = 0
        self.basis = np.empty((basis.shape[2], basis.shape[1], basis.shape[0]))
        for index in range(basis.shape[2]):
            element = self.elements[index]
            root_weight = sqrt(weights[element])
            for a in range(basis.shape[1]):
                for c in range(basis.shape[0]):
                    self.basis[index, self.sorted_positions[index, a], c] = (
                        root_weight * basis[c, a, element]
                    )

    cdef inline Front front(self, int f) noexcept nogil:
        return Front(
            self.pivot_starts[f],
            self.pivot_starts[f + 1] - self.pivot_starts[f],
            self.border_starts[f + 1] - self.border_starts[f],
            &self.factor[self.panel_starts[f]],
            &self.border_dofs[0] + self.border_starts[f],
        )

    def update(self, int f):
        start = self.update_starts[f]
        size = self.border_starts[f + 1] - self.border_starts[f]
        return np.asarray(self.stack[start : start + size * size])

    def factorise(
        self,
        fronts,
        check_stop,
        double[:, ::1] x,
        const double[::1] conductance,
        const double[::1] stiffening,
        const double[:, ::1] direction,
        const double[::1] diagonal,
        const double[:, :, ::1] tensor,
    ):
        cdef int f, height
        cdef int start = fronts.start
        cdef int stop = fronts.stop
        cdef Py_ssize_t j
        cdef int dof_count = self.basis.shape[1]
        cdef int components = self.basis.shape[2]
        cdef ElementCoefficients coefficients = ElementCoefficients(
            &conductance[0], NULL, NULL, conductance.shape[0]
        )
        if stiffening is not None:
            coefficients.stiffening = &stiffening[0]
            coefficients.direction = &direction[0, 0]
        cdef Front front
        cdef double* update
        cdef double[::1] work = self.work_array(x)
        cdef SignalCheck check = SignalCheck(0, <void*>check_stop)
        with nogil:
            for f in range(start, stop):
                front = self.front(f)
                update = &self.stack[self.update_starts[f]]
                height = front.pivot_count + front.border_size
                clear_front(front, update)

                # For triangles, constant sizes let the compiler unroll the loops.
                if dof_count == 3 and components == 2:
                    self.add_elements(f, front, update, coefficients, 3, 2)
                else:
                    self.add_elements(f, front, update, coefficients, dof_count, components)
                if tensor is not None:
                    self.add_tensors(f, front, update, &tensor[0, 0, 0], tensor.shape[2])
                if self.first_child[f] >= 0:
                    self.extend_add(self.first_child[f], front, update)
                    self.extend_add(f - 1, front, update)
                if diagonal is not None:
                    for j in range(front.pivot_count):
                        front.panel[j * height + j] += diagonal[front.first_pivot + j]

                factorise_panel(front.panel, height, front.pivot_count, height, &check)
                if front.pivot_count and front.border_size:
                    rank_update(
                        update, front.border_size, front.border_size, front.border_size,
                        front.panel + front.pivot_count, front.pivot_count, height,
                        &check,
                    )
                substitute_front(front, &x[0, 0], x.shape[1], &work[0], True)

    cdef inline void add_elements(
        self,
        int f,
        Front front,
        double* update,
        ElementCoefficients coefficients,
        int dof_count,
        int components,
    ) noexcept nogil:
        """Compute the lower triangles of the element matrices of front f, and add them to it."""
        cdef Py_ssize_t index, element, a, b, c
        # The derivative of each shape function along the element's direction.
        cdef double derivatives[MAX_ELEMENT_DOFS]
        cdef double* columns[MAX_ELEMENT_DOFS]
        cdef double value, conductance
        cdef double stiffening = 0
        cdef const double* basis
        cdef const int* rows
        for index in range(self.element_starts[f], self.element_starts[f + 1]):
            element = self.elements[index]
            basis = &self.basis[index, 0, 0]
            rows = &self.element_rows[index, 0]
            conductance = coefficients.conductance[element]
            for a in range(dof_count):
                derivatives[a] = 0
                columns[a] = column_of(front, update, rows[a])
            if coefficients.stiffening:
                stiffening = coefficients.stiffening[element]
                for a in range(dof_count):
                    for c in range(components):
                        derivatives[a] += (
                            basis[a * components + c]
                            * coefficients.direction[c * coefficients.element_count + element]
                        )
            for a in range(dof_count):
                # The rows are sorted, so the constrained dofs come first.
                if rows[a] < 0:
                    continue
                for b in range(a, dof_count):
                    value = 0
                    for c in range(components):
                        value += basis[a * components + c] * basis[b * components + c]
                    value *= conductance * (1 + RELATIVE_SHIFT if a == b else 1)
                    columns[a][rows[b]] += value + stiffening * derivatives[a] * derivatives[b]

    cdef void add_tensors(
        self, int f, Front front, double* update, const double* tensors, Py_ssize_t element_count
    ) noexcept nogil:
        """The same for a full tensor, with shape (components, components, element_count).

        As a part of `add_elements`, it would slow the factorisations without a tensor by a seventh.
        """
        cdef Py_ssize_t index, a, b, c, k
        cdef int dof_count = self.basis.shape[1]
        cdef int components = self.basis.shape[2]
        cdef double flux[3]
        cdef double value
        cdef double* column
        cdef const double* tensor
        cdef const int* rows
        for index in range(self.element_starts[f], self.element_starts[f + 1]):
            tensor = tensors + self.elements[index]
            rows = &self.element_rows[index, 0]
            for a in range(dof_count):
                if rows[a] < 0:
                    continue
                column = column_of(front, update, rows[a])
                for c in range(components):
                    flux[c] = 0
                    for k in range(components):
                        value = tensor[(c * components + k) * element_count]
                        flux[c] += value * self.basis[index, a, k]
                for b in range(a, dof_count):
                    value = 0
                    for c in range(components):
                        value += flux[c] * self.basis[index, b, c]
                    column[rows[b]] += value * (1 + RELATIVE_SHIFT if a == b else 1)

    cdef inline void extend_add(self, int child, Front front, double* update) noexcept nogil:
        """Add the update matrix of a child to the rows and columns of its parent front."""
        cdef Py_ssize_t i, j
        cdef Py_ssize_t size = self.border_starts[child + 1] - self.border_starts[child]
        cdef const int* rows = &self.parent_rows[0] + self.border_starts[child]
        cdef const double* source = &self.stack[self.update_starts[child]]
        cdef double* column
        for j in range(size):
            column = column_of(front, update, rows[j])
            for i in range(j, size):
                column[rows[i]] += source[i]
            source += size

    cdef work_array(self, double[:, ::1] x):
        """The work array of a substitution, with an entry for each row of any front."""
        if x.shape[1] > 1 and x.shape[1] % 4 != 0:
            raise ValueError(
                f"x must have one column or a multiple of four columns, not {x.shape[1]}"
            )
        return np.empty(self.max_front_size + 3)

    def substitute(self, fronts, double[:, ::1] x):
        cdef int f = fronts.start
        cdef int step = fronts.step
        cdef int remaining = len(fronts)
        cdef double[::1] work = self.work_array(x)
        with nogil:
            while remaining > 0:
                substitute_front(self.front(f), &x[0, 0], x.shape[1], &work[0], step > 0)
                f += step
                remaining -= 1


cdef inline void clear_front(Front front, double* update) noexcept nogil:
    """Set the panel, and at least the lower triangle of the update matrix, to zero."""
    cdef Py_ssize_t j
    cdef int size = front.border_size
    memset(front.panel, 0, sizeof(double) * (front.pivot_count + size) * front.pivot_count)
    if size <= MAX_SMALL_BORDER:
        memset(update, 0, sizeof(double) * size * size)
    else:
        for j in range(size):
            memset(update + j * size + j, 0, sizeof(double) * (size - j))


def permute_and_pad(const double[:, ::1] rows, const Py_ssize_t[::1] order, Py_ssize_t size):
    cdef Py_ssize_t i, j
    cdef Py_ssize_t load_count = rows.shape[1]
    cdef Py_ssize_t width = (load_count + 3) // 4 * 4 if load_count > 1 else 1
    result = np.empty((size, width))
    result[order.shape[0] :] = 0
    cdef double[:, ::1] x = result
    if width == 1:
        for i in range(order.shape[0]):
            x[i, 0] = rows[order[i], 0]
        return result
    for i in range(order.shape[0]):
        # The padding lies within the last four columns.
        for j in range(width - 4, width):
            x[i, j] = 0
        memcpy(&x[i, 0], &rows[order[i], 0], load_count * sizeof(double))
    return result


def unpermute(const double[:, ::1] x, const Py_ssize_t[::1] positions, double[:, ::1] rows):
    cdef Py_ssize_t i
    cdef Py_ssize_t width = rows.shape[1]
    if width == 1:
        for i in range(rows.shape[0]):
            rows[i, 0] = x[positions[i], 0] if positions[i] >= 0 else 0
    elif width > 1:
        for i in range(rows.shape[0]):
            if positions[i] >= 0:
                memcpy(&rows[i, 0], &x[positions[i], 0], width * sizeof(double))
            else:
                memset(&rows[i, 0], 0, width * sizeof(double))
