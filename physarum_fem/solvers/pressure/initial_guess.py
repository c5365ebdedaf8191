"""The initial guess of an iterative pressure solve, by Galerkin projection.

Successive conductances differ little, so the new pressure lies near the span of the last few
pressures. Let the columns of V be a basis of that span. The guess V c has the least error in the
energy norm of the new matrix A if (V^T A V) c = V^T b. The basis consists of the last pressure and
the differences between successive pressures, which are less nearly parallel than the pressures.
"""

from collections import deque

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import summed
from physarum_fem.discrete.element_data import ElementData

# The number of differences that are stored. It is a round value: each one costs a vector of memory
# and a gradient in every solve.
MAX_PRESSURE_DIFFERENCES = 4
# A combination of the basis is ignored as rounding if its energy is below this fraction of the
# energy of its terms. It is a round value, some digits above the machine epsilon.
GUESS_RANK_TOLERANCE = 1e-12


class InitialGuess:
    """The last few pressures, whose best linear combination starts the next solve."""

    def __init__(self, element_data: ElementData, diagonal: FloatArray | None = None) -> None:
        self._element_data = element_data
        self._diagonal = diagonal
        self._last: FloatArray | None = None
        self._differences: deque[FloatArray] = deque(maxlen=MAX_PRESSURE_DIFFERENCES)

    def add(self, pressure: FloatArray) -> None:
        """Store the result of a solve. Not collective."""
        if self._last is not None:
            self._differences.append(pressure - self._last)
        self._last = pressure

    def best(self, conductance: FloatArray, load: FloatArray) -> FloatArray | None:
        """The combination with the least error in the energy norm, if there is one. Collective."""
        if self._last is None:
            return None
        element_data = self._element_data
        basis = np.column_stack([self._last, *self._differences])
        gradients = element_data.gradient(basis)
        gradients *= np.sqrt(conductance * element_data.weights)[:, None]
        gradients = gradients.reshape(-1, basis.shape[1])
        own_matrix = gradients.T @ gradients
        if self._diagonal is not None:
            own_matrix += basis.T @ (self._diagonal[:, None] * basis)
        # One reduction serves both the projected matrix and the projected load vector.
        products = summed(element_data.comm, np.vstack([own_matrix, load @ basis]))
        if not np.isfinite(products).all():
            return None
        matrix = products[:-1]
        projected_load = products[-1]
        norms = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        coefficients = np.linalg.lstsq(
            matrix / np.outer(norms, norms), projected_load / norms, rcond=GUESS_RANK_TOLERANCE
        )[0]
        guess: FloatArray = basis @ (coefficients / norms)
        return guess
