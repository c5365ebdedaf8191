"""The Jacobian of a scalar rate f for the linearly implicit scheme. Nothing here is collective.

That scheme steps each element in the variable z = ((D / D_0)^k - 1) / k, where D_0 is the value at
the start of the step. Where the rate is additive (see `rate_derivatives`), k is one. Elsewhere,
with f' = df/dD at a constant pressure gradient,

    k = |f - D f'| / (|f - D f'| + |D f'|).

If f is proportional to a power of D from 0 to 1, then dz/dt is constant, and the step is exact. In
particular, a faint tube that grows or decays exponentially has k = 0, and is stepped in ln D.

If such an element relaxes to its balance within the step, it has another k. Near the balance it is
stepped in ln D, so that it cannot overshoot to zero. Far below the balance it is stepped in D, with
the decay as its Jacobian, so that a stage is a Picard iteration.
"""

import numpy as np

from physarum_fem.base import tensors
from physarum_fem.base.arrays import FloatArray, dot
from physarum_fem.model.law import MIN_COUPLING_FRACTION, MIN_STATE_VARIABLE
from physarum_fem.model.protocols import LocalResolvent, unresolved_fraction
from physarum_fem.model.rate_derivatives import RateDerivatives

# The least k. For so small a k, the variable z is ln(D / D_0) to rounding.
MIN_VARIABLE_EXPONENT = 1e-30
# An element is far below its balance if f / D is this round multiple of its decay.
FAR_BELOW_BALANCE_RATIO = 10.0


class RateJacobian:
    """The `LocalJacobian` of a `RateLaw`, in the variable z.

    It leaves out any dependence on the pressure itself or on the direction of its gradient, and a
    rate that falls with the gradient. The matrix of a stage is then symmetric and definite.
    """

    def __init__(self, known: RateDerivatives, volumes: FloatArray, shift: float) -> None:
        solved = known.state
        values = solved.conductance
        self._values = values
        self._gradient = solved.gradient
        relative_rate = known.rate / values
        by_conductance = known.by_conductance
        deviation = np.abs(relative_rate - by_conductance)
        scale = deviation + np.abs(by_conductance)
        exponents = np.divide(deviation, scale, out=np.ones_like(scale), where=scale > 0)
        exponents[known.is_additive] = 1.0
        own = by_conductance - (1 - exponents) * relative_rate
        self.growth_rates = own + np.minimum(relative_rate, 0.0)

        relaxation = np.minimum(relative_rate - by_conductance, known.decay)
        forgets = unresolved_fraction(relaxation / 4, shift) * ~known.is_additive
        far_below = np.clip(relative_rate / (FAR_BELOW_BALANCE_RATIO * known.decay), 0.0, 1.0)
        exponents += forgets * (far_below - exponents)
        self._exponents = np.maximum(exponents, MIN_VARIABLE_EXPONENT)
        own = by_conductance - (1 - exponents) * relative_rate
        self._own = own + forgets * far_below * (-known.decay - own)
        # A stage must not take an element far below zero, since the pressure would respond to that.
        dies = unresolved_fraction(-relative_rate, shift) * known.reaches_zero
        self._own += dies * np.minimum(relative_rate - self._own, 0.0)
        self._own = np.where(known.is_held, -known.decay, self._own)
        self._shift = shift
        self.remembers = 1 - forgets * (far_below < 1)

        squares = solved.gradient_norm**2
        by_gradient_norm = np.maximum(known.by_gradient_norm, 0.0)
        # The rate f changes by this factor times grad p . grad dp.
        self._coupling = by_gradient_norm / np.where(squares > 0, squares, np.inf)
        self.modes = np.ones_like(values)
        least_coupling = MIN_COUPLING_FRACTION * known.decay * values
        self.weights = volumes * values**2 * squares
        self.weights /= np.maximum(by_gradient_norm, least_coupling)

    def state_variable(self, increment: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            logarithm = np.log1p(np.maximum(self._exponents * increment, -1.0)) / self._exponents
            return np.maximum(self._values * np.exp(logarithm), MIN_STATE_VARIABLE)

    def rate_of_increment(self, state_variable: FloatArray, rate: FloatArray) -> FloatArray:
        return rate / self._values * (state_variable / self._values) ** (self._exponents - 1)

    def response(self, gradient_change: FloatArray) -> FloatArray:
        return self._coupling * dot(self._gradient, gradient_change) / self._values

    def flux_change(self, increment: FloatArray) -> FloatArray:
        return self._values * increment * self._gradient

    def resolvent(self) -> LocalResolvent:
        shift = self._shift
        implicit = self._own * (1 - 2 * unresolved_fraction(self._own, shift))
        inverse = 1 / (shift - implicit)
        return LocalResolvent(
            apply=lambda rate: inverse * rate,
            stiffening=inverse * self._coupling * tensors.outer(self._gradient, self._gradient),
            explicit_rates=self._own - implicit,
        )
