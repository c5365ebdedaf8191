"""The law dD/dt = f, where the rate f has either sign and is local to each element.

The rate may depend on all of a `LocalState`. The flux passes through r + D, where r is the
background. D never falls below zero: an element that reaches zero stays there for as long as its
rate is negative.

`rate_derivatives` splits f into a growth and a decay for the explicit scheme, and `rate_jacobian`
prepares it for the linearly implicit scheme.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.parallel import anywhere, together
from physarum_fem.errors import InputError
from physarum_fem.model.law import (
    CENTRAL_DIFFERENCE_STEP,
    MIN_COUPLING_FRACTION,
    MIN_STATE_VARIABLE,
    DiscreteLaw,
    LawCoefficients,
    Linearised,
    MeanResponse,
    PressureSolution,
    Traits,
)
from physarum_fem.model.local_state import ElementGeometry, LocalState
from physarum_fem.model.protocols import MIN_GROWING_FRACTION, NEGLIGIBLE_BACKGROUND_FRACTION
from physarum_fem.model.rate_derivatives import (
    GROWTH_NOISE_FRACTION,
    MIN_ADDITIVE_FRACTION,
    RateDerivatives,
    RateElements,
    projected,
    steeper,
)
from physarum_fem.model.rate_jacobian import RateJacobian

type LocalFunction = Callable[[LocalState], FloatArray]


class Rate(NamedTuple):
    """A rate of change that a user has stated. Its functions are not collective.

    Attributes:
        name: what messages call it.
        function: gives f, with shape (elements,).
        uses_pressure: whether f may depend on the pressure itself.
        maintenance: gives the density of the metabolic cost, if there is a free energy.
        uses_delta: whether f contains the problem's delta.
    """

    name: str
    function: LocalFunction
    uses_pressure: bool
    maintenance: LocalFunction | None = None
    uses_delta: bool = False


class _LastState(NamedTuple):
    """The arguments of the last call that needed the derivatives, and those derivatives."""

    coefficients: LawCoefficients
    values: FloatArray
    solved: PressureSolution
    derivatives: RateDerivatives


@dataclass
class _Memory:
    """What the copies of one law for different times have in common.

    Attributes:
        last: the derivatives at the last state.
        reads_time: whether the rate has read the time.
    """

    last: _LastState | None = None
    reads_time: bool = False


class RateLaw(DiscreteLaw):
    """The law of this module. Its methods are collective, unless they say otherwise.

    A user's class does not declare whether its rate depends on time. So the trait `varies` is set
    as soon as the rate has read the time.

    Args:
        background: r, with shape (elements,), if there is one.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rate: Rate,
        geometry: ElementGeometry,
        coefficients: LawCoefficients,
        background: FloatArray | None,
    ) -> None:
        self._comm = comm
        self._rate = rate
        self._geometry = geometry
        self._coefficients = coefficients
        self._background = 0.0 if background is None else background
        self._elements = RateElements(comm, geometry.volumes, self._background)
        self.delta = coefficients.delta
        self.volumes = geometry.volumes
        self.traits = Traits(
            is_sublinear=True, uses_pressure=rate.uses_pressure, uses_delta=rate.uses_delta
        )
        self._memory = _Memory()

    def with_coefficients(self, coefficients: LawCoefficients) -> Self:
        law = super().with_coefficients(coefficients)
        law._coefficients = coefficients  # noqa: SLF001
        return law

    def for_steady_solve(self, conductance: FloatArray) -> Self:
        law = copy.copy(self)
        law.traits = replace(self.traits, in_steady_solve=True, varies=False)
        law._memory = _Memory()  # noqa: SLF001
        return law

    def decay(self, state_variable: FloatArray, pressure_solution: PressureSolution) -> FloatArray:
        return self._differentiated(state_variable, pressure_solution).decay

    def growth(
        self, state_variable: FloatArray, pressure_solution: PressureSolution, decay: FloatArray
    ) -> FloatArray:
        """The sum f + decay D. At the stage of a step it may be NaN, which rejects that step."""
        known = self._known(state_variable, pressure_solution)
        state = pressure_solution._replace(conductance=state_variable)
        rate = self._evaluated(state) if known is None else known.rate
        return projected(rate, state_variable) + decay * state_variable

    def imbalance(
        self, state_variable: FloatArray, pressure_solution: PressureSolution
    ) -> tuple[FloatArray, FloatArray]:
        """The distance |f| / decay from a balance, and D, both with the same weights.

        So slow elements count as much as fast ones, and the unit of time does not matter. The
        weights are delta plus its mean, so that the thin tubes in a barrier count too.
        """
        known = self._differentiated(state_variable, pressure_solution)
        distance = np.abs(known.rate) / known.decay
        size = state_variable + NEGLIGIBLE_BACKGROUND_FRACTION * self._background
        mean = self._elements.mean
        weights = (self.delta + mean(self.delta * size) / (mean(size) or 1.0)) / 2
        return weights * distance, weights * size

    def regrowth(self, state_variable: FloatArray, pressure_solution: PressureSolution) -> float:
        known = self._differentiated(state_variable, pressure_solution)
        is_rising = (known.rate > 0) & known.is_additive & ~self._is_significant(state_variable)
        # A faint element need not hold its flux, so only its own decay is sure to end its rise.
        decay = np.maximum(-known.by_conductance, known.rebuilding_rate)
        distance = np.divide(known.rate, decay, out=np.zeros_like(decay), where=is_rising)
        mean = self._elements.mean
        return mean(distance) / (mean(state_variable + self._background) or 1.0)

    def elasticity(
        self, state_variable: FloatArray, pressure_solution: PressureSolution
    ) -> FloatArray:
        known = self._differentiated(state_variable, pressure_solution)
        relative_rate = known.rate / state_variable
        renewal_rate = relative_rate + known.decay
        is_renewed = renewal_rate > GROWTH_NOISE_FRACTION * known.decay
        renewal_rate = np.where(is_renewed, renewal_rate, np.inf)
        amplification = known.by_conductance - relative_rate
        relative = amplification / renewal_rate
        # A loss that falls more slowly than D takes an element to zero, whatever its size was.
        relative[~is_renewed & (amplification > MIN_ADDITIVE_FRACTION * known.decay)] = -1.0
        # An additive rate does not remember the size of a faint element. Only a perturbation that
        # grows in absolute terms matters, and only in an element that is rising or is not faint.
        absolute = (known.by_conductance + np.minimum(relative_rate, 0.0)) / renewal_rate
        matters = self._is_significant(state_variable) | (known.rate > 0)
        additive = np.where(matters & (absolute > GROWTH_NOISE_FRACTION), absolute, -1.0)
        return np.where(known.is_additive, additive, relative)

    def maintenance(self, state_variable: FloatArray) -> FloatArray:
        if self._rate.maintenance is None:
            return super().maintenance(state_variable)
        local = LocalState(self._geometry, self._coefficients, state_variable, None)
        with together(self._comm):
            density = self._rate.maintenance(local)
            if (is_nan := np.isnan(density)).any():
                place = local.describe(int(is_nan.argmax()))
                raise InputError(f"the law's maintenance is nan at {place}, but must be a number.")
        return density

    def local_jacobian(
        self, state_variable: FloatArray, pressure_solution: PressureSolution, shift: float
    ) -> RateJacobian:
        """The derivatives of the law for one linearly implicit step."""
        return RateJacobian(
            self._differentiated(state_variable, pressure_solution), self.volumes, shift
        )

    def linearised(
        self,
        state_variable: FloatArray,
        pressure_solution: PressureSolution,
        mean: MeanResponse | None,
        *,
        is_steady: bool,
    ) -> Linearised:
        """The law, linearised in the change of D relative to r + D, by central differences."""
        known = self._differentiated(state_variable, pressure_solution)
        # An element that a negative rate holds at zero forgets any perturbation at once.
        is_at_zero = state_variable < self._elements.negligible_value(state_variable)
        is_free = ~(is_at_zero & known.reaches_zero)

        def derivative(changed: Callable[[float], PressureSolution]) -> FloatArray:
            step = CENTRAL_DIFFERENCE_STEP
            up, down = (self._evaluated(each) for each in map(changed, (step, -step)))
            # A steady state may lie at the end of the range in which the rate is defined.
            return np.where(is_free & np.isfinite(up - down), (up - down) / (2 * step), 0.0)

        solved = pressure_solution._replace(conductance=state_variable)
        own = derivative(lambda step: self._elements.scaled(solved, 1 + step)) / state_variable
        # At zero only the secant of an additive rate is of use.
        own = np.where(is_at_zero & known.is_additive, known.by_conductance, own)
        own = np.where(is_free, own, -known.decay)
        permeability = state_variable + self._background
        factor = derivative(lambda step: steeper(solved, step)) / permeability
        coupling = np.abs(factor)
        powers = self.volumes * state_variable * solved.gradient_norm**2
        by_gradient = [
            derivative(lambda step, axis=axis: _turned(solved, axis, step))  # type: ignore[misc]
            for axis in range(len(solved.gradient))
        ]
        by_pressure = None
        if solved.element_pressure is not None:
            scale = np.abs(solved.element_pressure).max(initial=0.0) or 1.0
            by_pressure = derivative(lambda step: _raised(solved, step * scale)) / scale
        gradient_norm = np.where(solved.gradient_norm > 0, solved.gradient_norm, np.inf)
        return Linearised(
            conductance=lambda relative: relative,
            rate=lambda relative, stimulus: own * relative + factor * stimulus,
            coupling=coupling,
            weights=powers / np.maximum(coupling, MIN_COUPLING_FRACTION * known.decay),
            by_direction=np.array(by_gradient) / (gradient_norm * permeability),
            by_pressure=None if by_pressure is None else by_pressure / permeability,
        )

    def at_last_state(self, time: float) -> FloatArray:
        """The rate at the last state but another time, to show its jumps. Not collective."""
        known = self._memory.last
        if known is None or not self._memory.reads_time:
            return np.zeros(0)
        solved = known.solved._replace(time=time)
        local = LocalState(self._geometry, known.coefficients, known.values, solved)
        return self._rate.function(local)

    def _evaluated(self, solved: PressureSolution, *, is_checked: bool = False) -> FloatArray:
        local = LocalState(self._geometry, self._coefficients, solved.conductance, solved)
        with together(self._comm):
            rate = self._rate.function(local)
            if is_checked and not (is_finite := np.isfinite(rate)).all():
                element = int(is_finite.argmin())
                raise InputError(
                    f"{self._rate.name} is {rate[element]} at {local.describe(element)}, but must "
                    "be a finite number."
                )
        if is_checked and not self.traits.varies and anywhere(self._comm, "t" in local.used):
            if self.traits.in_steady_solve:
                raise InputError(
                    f"there is no steady state, because {self._rate.name} depends on t. Give an "
                    "end time."
                )
            self.traits = replace(self.traits, varies=True)
            self._memory.reads_time = True
        return rate

    def _known(self, values: FloatArray, solved: PressureSolution) -> RateDerivatives | None:
        """The derivatives at the last state, if this is that state. Not collective."""
        last = self._memory.last
        if last is None or last.coefficients is not self._coefficients:
            return None
        return last.derivatives if last.values is values and last.solved is solved else None

    def _differentiated(self, values: FloatArray, solved: PressureSolution) -> RateDerivatives:
        known = self._known(values, solved)
        if known is None:
            state = solved._replace(conductance=np.maximum(values, MIN_STATE_VARIABLE))
            known = RateDerivatives(
                self._elements, self._evaluated, state, is_steady=self.traits.in_steady_solve
            )
            self._memory.last = _LastState(self._coefficients, values, solved, known)
        return known

    def _is_significant(self, values: FloatArray) -> BoolArray:
        return values > MIN_GROWING_FRACTION * self._elements.mean(values)


def _turned(solved: PressureSolution, axis: int, step: float) -> PressureSolution:
    """The state after the gradient has turned towards an axis, to first order in the step."""
    gradient_norm = np.where(solved.gradient_norm > 0, solved.gradient_norm, 1.0)
    change = -solved.gradient * solved.gradient[axis] / gradient_norm
    change[axis] += solved.gradient_norm
    return solved._replace(gradient=solved.gradient + step * change)


def _raised(solved: PressureSolution, change: float) -> PressureSolution:
    """The state after a change of the pressure that leaves its gradient as it is."""
    assert solved.element_pressure is not None
    return solved._replace(element_pressure=solved.element_pressure + change)
