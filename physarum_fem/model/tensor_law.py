"""The tensor model of Hu and Cai, in the form of Haskovec, Markowich, Portaro and Zampini.

The conductance is a symmetric, positive semidefinite tensor C. With the background r, the Frobenius
norm |C| and natural boundary conditions for C,

    -div((r I + C) grad p) = S,
    dC/dt = s^2 Lap C + g g^T - d C,    g = grad p,    d = alpha (|C|^2 + eps)^(gamma/2 - 1).

This is the gradient flow in L2 of the energy

    E = integral of  s^2 |grad C|^2 / 2 + g . (r I + C) g + alpha (|C|^2 + eps)^(gamma/2) / gamma,

and the free energy is E / 2. The state variable is C on each cell, with the shape (components,
components, cells). The conductance that users see is |C|.

Diffusion
---------
The discrete s^2 Lap C is b (m - C), where m is a smooth approximation of C and b is a rate of the
order of s^2 / h^2: see `CellDiffusion`. On a general mesh no linear scheme of second order keeps C
semidefinite. So a multiplier is added to the rate, which turns the gain g g^T + b m into its
semidefinite part. The equation is then a projected gradient flow, which keeps C semidefinite and
still lowers E. The multiplier is zero where the mesh resolves C.

The Jacobian
------------
Without diffusion, and with N = C / |C|, the rate changes by

    -d dC - e (N : dC) N + g dg^T + dg g^T,    e = (gamma - 2) d |C|^2 / (|C|^2 + eps).

The part in dC is a multiple of the identity plus a term of rank one, so the formula of Sherman and
Morrison inverts it on each cell. With diffusion the term of rank one is left out, which a W-method
allows. All entries of the tensor then have the same Helmholtz equation.
"""

import copy
from typing import Any, NamedTuple, Self

import numpy as np
from mpi4py import MPI

from physarum_fem.base import tensors
from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import largest
from physarum_fem.model.law import DiscreteLaw, PressureSolution, Traits
from physarum_fem.model.protocols import (
    NEGLIGIBLE_BACKGROUND_FRACTION,
    CellDiffusion,
    LocalResolvent,
    unresolved_fraction,
)
from physarum_fem.model.tensor_maps import ConvexCost, TensorMap, stiffening

# The background is at least this fraction of the largest |C|, since C tends to rank one. It is a
# round value, which leaves about five digits to the pressure gradient across the flux.
MIN_TENSOR_BACKGROUND_FRACTION = 1e-11
# It is also at least this round value, so that a flow which returns to a dead network cannot make
# the rate overflow.
MIN_TENSOR_BACKGROUND = 1e-50
# The square root of eps is at least this value, so that the decay stays finite at C = 0.
MIN_REGULARISATION = 1e-100
# For 1 <= gamma < 2 a dead cell may grow again, which from so small a value would take many steps.
# The root is then also at least this fraction of the largest |C|. It is a round value, whose effect
# on the energy is that of rounding.
MIN_REGULARISATION_FRACTION = 1e-14


class TensorParameters(NamedTuple):
    """The constants of the model. `physarum_fem.TensorLaw` describes them."""

    gamma: float
    alpha: float
    eps: float


class DiscreteTensorLaw(DiscreteLaw):
    """The law of this module. It is a `CoupledLaw`, and its methods are collective.

    Args:
        dimension: the number of components of a gradient.
        background: r, with shape (cells,).
        diffusion: the operator s^2 Lap, or None if s is zero.
    """

    traits = Traits(is_gradient_flow=True, uses_delta=False)

    def __init__(
        self,
        comm: MPI.Comm,
        parameters: TensorParameters,
        volumes: FloatArray,
        dimension: int,
        background: FloatArray,
        diffusion: CellDiffusion | None,
    ) -> None:
        self._comm = comm
        self._gamma, self._alpha, eps = parameters
        self._eps = max(eps, MIN_REGULARISATION**2)
        self.volumes = volumes
        self.delta = np.ones_like(volumes)
        self._dimension = dimension
        self._background = background
        self.diffusion = diffusion

    def in_workspace(self, workspace: Any) -> Self:
        law = copy.copy(self)
        law.diffusion = None if self.diffusion is None else self.diffusion.in_workspace(workspace)
        return law

    def state_variable(self, conductance: FloatArray) -> FloatArray:
        """The tensor that conducts like a scalar conductance, which is D times the identity."""
        return tensors.isotropic(conductance, self._dimension)

    def has_state_variable_like(self, values: FloatArray) -> bool:
        return values.ndim == 3

    def conductance(self, state_variable: FloatArray) -> FloatArray:
        return tensors.frobenius_norm(state_variable)

    def background(self, state_variable: FloatArray) -> FloatArray:
        size = largest(self._comm, self.conductance(state_variable))
        least = max(MIN_TENSOR_BACKGROUND_FRACTION * size, MIN_TENSOR_BACKGROUND)
        return np.maximum(self._background, least)

    def rate(
        self,
        state_variable: FloatArray,
        gradient: FloatArray,
        max_relaxation: FloatArray | None = None,
    ) -> FloatArray:
        rates = self.relaxation_rates(state_variable)
        if max_relaxation is not None:
            rates = np.minimum(rates, max_relaxation)
        return self._gain(state_variable, gradient) - rates * state_variable

    def relaxation_rates(self, state_variable: FloatArray) -> FloatArray:
        decay = self._decay(state_variable)
        return decay if self.diffusion is None else decay + self.diffusion.rates

    def multiplier(self, state_variable: FloatArray, gradient: FloatArray) -> FloatArray | float:
        if self.diffusion is None:
            return 0.0
        gain = self._gain(state_variable, gradient)
        return tensors.semidefinite_part(gain) - gain

    def decay(self, state_variable: FloatArray, pressure_solution: PressureSolution) -> FloatArray:
        return self._decay(state_variable)

    def growth(
        self, state_variable: FloatArray, pressure_solution: PressureSolution, decay: FloatArray
    ) -> FloatArray:
        rate = self._projected_rate(state_variable, pressure_solution.gradient)
        return rate + decay * state_variable

    def imbalance(
        self, state_variable: FloatArray, pressure_solution: PressureSolution
    ) -> tuple[FloatArray, FloatArray]:
        """The distance |dC/dt| / d from a balance, and |C|."""
        rate = self._projected_rate(state_variable, pressure_solution.gradient)
        distance = tensors.frobenius_norm(rate) / self._decay(state_variable)
        size = self.conductance(state_variable) + NEGLIGIBLE_BACKGROUND_FRACTION * self._background
        return distance, size

    def maintenance(self, state_variable: FloatArray) -> FloatArray:
        squares, eps = self._squares(state_variable)
        density = self._alpha * (squares + eps) ** (self._gamma / 2) / (2 * self._gamma)
        if self.diffusion is not None:
            density += self.diffusion.energy_density(state_variable) / 4
        return density

    def local_jacobian(
        self, state_variable: FloatArray, pressure_solution: PressureSolution, shift: float
    ) -> "TensorJacobian":
        squares, eps = self._squares(state_variable)
        decay = self._decay(state_variable)
        radial_decay = decay * (1 + (self._gamma - 2) * squares / (squares + eps))
        gradient = pressure_solution.gradient
        return TensorJacobian(self, state_variable, gradient, decay, radial_decay, shift)

    def proximal_map(self, state_variable: FloatArray, length: float) -> TensorMap:
        """For gamma < 1, the cost is replaced by its tangent in the variable (|C|^2 + eps)^(k/2).

        Any k >= 1 makes it convex. A k near gamma needs the fewest steps, and a greater k makes
        each step smoother. The choice k = 2 - gamma was measured to be a good balance.
        """
        inertia = np.full_like(self.volumes, 1 / length)
        base = state_variable / length
        if self.diffusion is not None:
            inertia += self.diffusion.rates
            base += self.diffusion.rates * self.diffusion.smoothed(state_variable)
        squares, eps = self._squares(state_variable)
        exponent = max(self._gamma, 2 - self._gamma)
        weights = self._alpha * (squares + eps) ** ((self._gamma - exponent) / 2)
        return TensorMap(base / inertia, 1 / inertia, ConvexCost(weights, exponent, eps))

    def _projected_rate(self, state_variable: FloatArray, gradient: FloatArray) -> FloatArray:
        return self.rate(state_variable, gradient) + self.multiplier(state_variable, gradient)

    def _gain(self, state_variable: FloatArray, gradient: FloatArray) -> FloatArray:
        gain = tensors.outer(gradient, gradient)
        if self.diffusion is not None:
            gain += self.diffusion.rates * self.diffusion.smoothed(state_variable)
        return gain

    def _decay(self, state_variable: FloatArray) -> FloatArray:
        squares, eps = self._squares(state_variable)
        return self._alpha * (squares + eps) ** (self._gamma / 2 - 1)

    def _squares(self, state_variable: FloatArray) -> tuple[FloatArray, float]:
        """|C|^2, and the eps that is added to it."""
        squares = tensors.contraction(state_variable, state_variable)
        eps = self._eps
        if 1 <= self._gamma < 2:
            eps = max(eps, MIN_REGULARISATION_FRACTION**2 * largest(self._comm, squares))
        return squares, eps


class TensorJacobian:
    """The `LocalJacobian` of the tensor model. Its increment is the change of C.

    Args:
        decay: d, which is the rate at which a change across N decays.
        radial_decay: d + e, which is the rate at which a change along N decays.
    """

    def __init__(
        self,
        law: DiscreteTensorLaw,
        values: FloatArray,
        gradient: FloatArray,
        decay: FloatArray,
        radial_decay: FloatArray,
        shift: float,
    ) -> None:
        self._shift = shift
        self.remembers = 1.0
        self._diffusion = law.diffusion
        self._values = values
        self._gradient = gradient
        self._decay = decay
        self._radial_decay = radial_decay
        norms = np.maximum(law.conductance(values), MIN_REGULARISATION)
        self.modes = values / norms
        self.weights = law.volumes
        relative_rate = tensors.contraction(self.modes, law.rate(values, gradient)) / norms
        self._shrinking = np.maximum(-relative_rate, 0.0)
        self.growth_rates = -self._shrinking - radial_decay

    def state_variable(self, increment: FloatArray) -> FloatArray:
        return self._values + increment

    def rate_of_increment(self, state_variable: FloatArray, rate: FloatArray) -> FloatArray:
        return rate

    def response(self, gradient_change: FloatArray) -> FloatArray:
        half = tensors.outer(self._gradient, gradient_change)
        return half + half.transpose(1, 0, 2)

    def flux_change(self, increment: FloatArray) -> FloatArray:
        return tensors.product(increment, self._gradient)

    def resolvent(self) -> LocalResolvent:
        shift = self._shift
        if self._diffusion is None:
            radial_decay = self._radial_decay
            weight = unresolved_fraction(np.maximum(-radial_decay, self._shrinking), shift)
            radial_decay = radial_decay + weight * np.maximum(self._decay - radial_decay, 0.0)
            return self._local_resolvent(shift, self._decay, radial_decay)
        decay = np.maximum(self._decay, self._radial_decay)
        local = self._local_resolvent(shift + self._diffusion.rates, decay, decay)
        return local._replace(nonlocal_part=self._diffusion.nonlocal_resolvent(shift + decay))

    def _local_resolvent(
        self, shift: FloatArray | float, decay: FloatArray, radial_decay: FloatArray
    ) -> LocalResolvent:
        """The resolvent that treats these two rates of decay implicitly."""
        gradient = self._gradient
        modes = self.modes
        across = 1 / (shift + decay)
        along = 1 / (shift + radial_decay) - across

        def apply(rate: FloatArray) -> FloatArray:
            return across * rate + (along * tensors.contraction(modes, rate)) * modes

        tensor = stiffening(gradient, modes, across, along)
        return LocalResolvent(apply, tensor, radial_decay - self._radial_decay)
