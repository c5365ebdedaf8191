"""An accurate pressure gradient where thin tubes join thick ones. Everything is collective.

A part of the network that only thin tubes join to the rest has a high pressure, with small
differences of pressure within it. Rounding then spoils both the Cholesky factor and those
differences. So the factor serves as the preconditioner of conjugate gradients, which need about one
step for each such part. Each step does the following:

1. It solves with the factor for the residual b - A p.
2. It makes the result A-orthogonal to all earlier search directions.
3. It minimises the energy along that direction.

The gradient is accumulated separately from the pressure, and the residual is computed from the
gradient. The gradient thus keeps digits that the pressure loses.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, dot, magnitude
from physarum_fem.base.parallel import inner_product, largest
from physarum_fem.discrete.element_data import ElementData
from physarum_fem.solvers.linear.solver import LinearSolver

# A round limit on the steps. Each step stores a pressure and a gradient.
MAX_ITERATIVE_REFINEMENT_STEPS = 30
# The iteration ends once a step changes both the pressure and the flux by less than this fraction.
# It is a round value, below the default tolerance of a steady solve.
ITERATIVE_REFINEMENT_TOLERANCE = 1e-7
# The shape gradients of an element sum to zero if their sum is below this fraction of the largest.
# The sum is either a rounding error or of order one, so any value far from both would do.
GRADIENT_SUM_TOLERANCE = 1e-10


class _SearchDirection(NamedTuple):
    """A search direction d, with its gradient and its energy d . A d."""

    pressure: FloatArray
    gradient: FloatArray
    energy: float


class IterativeRefinement:
    """Improves the solutions of a linear solver that has a factorisation.

    Args:
        robin: the transfer coefficients on the diagonal of its matrix, if there are any.
    """

    def __init__(
        self, element_data: ElementData, linear: LinearSolver, robin: FloatArray | None
    ) -> None:
        self._element_data = element_data
        self._linear = linear
        self._robin = robin

    def __call__(
        self,
        conductance: FloatArray,
        load: FloatArray,
        pressure: FloatArray,
        outer_pressure: FloatArray | float = 0.0,
    ) -> tuple[FloatArray, FloatArray]:
        """The refined pressure and its gradient, which has the shape (components, elements).

        Args:
            conductance: the conductance in the matrix of the linear solver.
            pressure: an approximate solution that satisfies the Dirichlet conditions.
            outer_pressure: the pressure beyond the resistance of each Robin condition.
        """
        element_data = self._element_data
        gradient = self._gradient(pressure)
        directions: list[_SearchDirection] = []
        for _ in range(MAX_ITERATIVE_REFINEMENT_STEPS):
            # This is minus the flux.
            scaled_gradient = conductance * gradient
            net_load = load
            if self._robin is not None:
                net_load = load - self._robin * (pressure - outer_pressure)
            correction = self._linear.solve(net_load + element_data.outflow(scaled_gradient))
            direction = self._conjugate_direction(conductance, correction, directions)
            del correction
            if not direction.energy > 0:
                break
            load_term = inner_product(element_data.comm, net_load, direction.pressure)
            matrix_term = element_data.integral(dot(scaled_gradient, direction.gradient))
            length = (load_term - matrix_term) / direction.energy
            pressure = pressure + length * direction.pressure
            gradient = gradient + length * direction.gradient
            if self._has_converged(conductance, direction, length, pressure, gradient):
                break
            directions.append(direction)
        return pressure, gradient

    def _conjugate_direction(
        self, conductance: FloatArray, step: FloatArray, directions: list[_SearchDirection]
    ) -> _SearchDirection:
        """A step, made A-orthogonal to the earlier directions by classical Gram-Schmidt."""
        element_data = self._element_data
        original = step
        scaled_gradient = conductance * self._gradient(step)
        for earlier in directions:
            product = element_data.integral(dot(scaled_gradient, earlier.gradient))
            product += self._robin_product(original, earlier.pressure)
            step = step - product / earlier.energy * earlier.pressure
        # With the gradient of the step as it was rounded, the line search cannot diverge.
        gradient = self._gradient(step)
        energy = element_data.integral(conductance * dot(gradient, gradient))
        return _SearchDirection(step, gradient, energy + self._robin_product(step, step))

    def _robin_product(self, first: FloatArray, second: FloatArray) -> float:
        """The part of first . A second that comes from the Robin conditions."""
        if self._robin is None:
            return 0.0
        return inner_product(self._element_data.comm, self._robin * first, second)

    def _has_converged(
        self,
        conductance: FloatArray,
        direction: _SearchDirection,
        length: float,
        pressure: FloatArray,
        gradient: FloatArray,
    ) -> bool:
        """Whether a step was small: in the maximum norm of the pressure, and in L1 of the flux."""
        element_data = self._element_data
        comm = element_data.comm
        pressure_change = largest(comm, np.abs(length * direction.pressure))
        if pressure_change > ITERATIVE_REFINEMENT_TOLERANCE * largest(comm, np.abs(pressure)):
            return False
        total_flux = element_data.integral(conductance * magnitude(gradient))
        flux_change = element_data.integral(conductance * magnitude(length * direction.gradient))
        return flux_change <= ITERATIVE_REFINEMENT_TOLERANCE * total_flux

    def _gradient(self, pressure: FloatArray) -> FloatArray:
        """The gradient from differences within each element, in which a large constant cancels."""
        values = self._element_data.at_elements(pressure)
        differences = values - self._annihilates_constants * values[0]
        return np.einsum("kvn,vn->kn", self._element_data.basis, differences)

    @cached_property
    def _annihilates_constants(self) -> BoolArray:
        """Where a constant pressure has no gradient: everywhere but in the outlets of a leak."""
        basis = self._element_data.basis
        cancels = np.abs(basis.sum(axis=1)) <= GRADIENT_SUM_TOLERANCE * np.abs(basis).max(axis=1)
        return np.asarray(cancels.all(axis=0))
