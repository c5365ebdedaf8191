"""The floor: a lower bound on the conductance in the matrix of the pressure equation.

Without a floor, rounding would decide the pressure in a part of the network that only dead elements
join to the rest. The floor is a small fraction of the conductance that an element would have if it
carried the strongest flux, so it is lower where delta is higher. It changes only the matrix: an
element below the floor keeps its true conductance.

A run in time needs the true pressure gradient in faint elements too. It therefore lowers the floor
for as long as the condition number of the matrix allows.
"""

import math
from collections.abc import Callable

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.base.parallel import largest, smallest
from physarum_fem.discrete.classification import (
    has_concave_cost,
    has_convex_cost,
    has_general_law,
    has_gradient_energy,
    has_implicit_law,
)
from physarum_fem.discrete.system import System
from physarum_fem.model.law import DiscreteLaw, PressureSolution

# The default ratio of the floor to the reference conductance. Of the 16 digits of a double, it
# leaves four to the coupling between two live networks that only dead elements join.
DEFAULT_FLOOR_FRACTION = 1e-12
# A flux through a dead element is an artefact of the floor if it is below this fraction of the
# largest flux. It is a round value, well above the default fraction of the floor.
FLOOR_FLUX_FRACTION = 1e-8
# That threshold is lowered to this fraction of the weakest source over the strongest, so that the
# flux of each source stays far above it. It is a round value.
FLOOR_WEAKEST_SOURCE_FRACTION = 1e-4
# Within this factor of the floor, the pressure gradient of an element is not the true one. It is a
# round value: above it, a neighbour at the floor has under 1% of the element's conductance.
NEAR_FLOOR_FACTOR = 100

# A run in time lowers the floor while the condition number stays below this round value, which
# leaves about six digits to the pressure.
MAX_FLOOR_CONDITION_NUMBER = 1e10
# The condition number is estimated again once the ratios between conductances have changed by this
# factor. It is a round value. Each estimate costs a solve, and a much larger factor could use up
# those six digits between two estimates.
MAX_FLOOR_DRIFT = 1e3
# Lower bounds on the fraction and on the floor itself. The square of the pressure that drives a
# flow through the lowest floor must not overflow.
MIN_FLOOR_FRACTION = 1e-100
MIN_FLOOR_VALUE = 1e-130
# A law that states its whole rate may divide that square by the least conductance.
MIN_RATE_LAW_FLOOR_VALUE = 1e-70
# About the widest range of conductance that a solve with iterative refinement can resolve.
MAX_REFINED_RANGE = 1e26

# However faint an element is, it keeps this fraction of the growth from the flux through the floor.
MIN_REGROWTH_FRACTION = 1e-12
# It also keeps enough growth to reach the floor within this fraction of its decay time. Both are
# round values. Larger growth would blur the order in which tubes grow back, and smaller growth
# would delay a flow that has no other route.
MAX_REGROWTH_DELAY = 1e-4


def reference_conductance(system: System[DiscreteLaw], conductance: FloatArray) -> FloatArray:
    """The conductance that each element would have under the strongest growth. Collective.

    That is max(delta D) / delta, but no more than the largest D.
    """
    comm = system.element_data.comm
    delta = system.law.delta
    strongest_growth = largest(comm, delta * conductance)
    return np.minimum(strongest_growth / delta, largest(comm, conductance))


def growth_below_floor(
    law: DiscreteLaw, pressure_solution: PressureSolution, growth: FloatArray, decay: FloatArray
) -> FloatArray:
    """The growth, reduced where a flux passes through the floor. Not collective.

    In the matrix, all elements below the floor are equal. If they grew on the flux through the
    floor, they would forget which of them is the thickest, and the thickest decides the route of a
    new flow. So each grows on about the flux that its true conductance would carry.
    """
    conductance = pressure_solution.conductance
    flux_norm = pressure_solution.flux_norm
    gradient_norm = pressure_solution.gradient_norm
    is_floored = flux_norm > conductance * gradient_norm
    floored = np.divide(flux_norm, gradient_norm, out=conductance.copy(), where=is_floored)
    fraction = (conductance / floored) ** law.traits.lowest_exponent
    fraction = np.maximum(fraction, MIN_REGROWTH_FRACTION)
    growth_to_reach_floor = decay * floored / MAX_REGROWTH_DELAY
    return np.minimum(growth, np.maximum(fraction * growth, growth_to_reach_floor))


class Floor:
    """The floor of one pressure solver. All methods are collective.

    Args:
        is_robust: whether the linear solver resolves any range of conductance that rounding allows.

    Attributes:
        fraction: the floor over the `reference_conductance`.
        flux_fraction: the smallest flux that may pass through the floor, over the largest flux.
        system: the system. It must be replaced when delta changes.
    """

    def __init__(self, system: System[DiscreteLaw], *, is_robust: bool) -> None:
        self.is_robust = is_robust
        self.fraction = DEFAULT_FLOOR_FRACTION
        self.flux_fraction = FLOOR_FLUX_FRACTION
        # The weakest significant flux must be able to keep its tube above the floor. Multigrid
        # could not resolve so wide a range.
        if is_robust and not has_convex_cost(system):
            self.flux_fraction = min(
                FLOOR_FLUX_FRACTION, FLOOR_WEAKEST_SOURCE_FRACTION * system.rate_ratio
            )
            self.fraction = min(
                DEFAULT_FLOOR_FRACTION, self.flux_fraction**system.law.traits.highest_exponent
            )
            if has_general_law(system):
                # A tube that is too thin for its flux must show in the power before the floor
                # stops its decay.
                self.fraction = min(
                    self.fraction, FLOOR_WEAKEST_SOURCE_FRACTION * system.rate_ratio**2
                )
        if has_gradient_energy(system):
            # Such a law has a background conductance, and a floor would put a kink in its energy.
            self.fraction = 0.0
        self.system = system
        self._max_fraction = self.fraction
        min_value = MIN_RATE_LAW_FLOOR_VALUE if has_implicit_law(system) else MIN_FLOOR_VALUE
        self._min_value = min_value if system.has_sources() else 0.0
        # The floored conductance over the reference, at the last estimate of the condition number.
        self._at_last_estimate: FloatArray | None = None
        self._max_growth = _max_growth(system) if is_robust else math.inf

    def for_system(self, system: System[DiscreteLaw]) -> "Floor":
        """The floor for other data, which stays as low as `adjust` has moved this one."""
        floor = Floor(system, is_robust=self.is_robust)
        floor.fraction = min(floor.fraction, self.fraction)
        floor._at_last_estimate = self._at_last_estimate
        return floor

    def values(self, conductance: FloatArray) -> FloatArray:
        """The floor on each element."""
        system = self.system
        floor = self.fraction * reference_conductance(system, conductance)
        if self._max_growth < math.inf:
            # The initial conductance may be far larger than the flow can sustain. Barriers shrink
            # first, and the floor must not hold them up.
            sustainable_floor = self.fraction * self._max_growth / system.law.delta
            resolvable_floor = largest(system.element_data.comm, conductance) / MAX_REFINED_RANGE
            floor = np.minimum(floor, np.maximum(sustainable_floor, resolvable_floor))
        return np.maximum(floor, self._min_value)

    def floored_permeability(self, conductance: FloatArray) -> FloatArray:
        """The coefficient of the pressure equation: the permeability, or the floor if higher."""
        permeability = self.system.permeability(conductance)
        return np.maximum(permeability, self.values(permeability))

    def default_values(self, conductance: FloatArray) -> FloatArray:
        """The floor that each element would have at the default fraction."""
        return DEFAULT_FLOOR_FRACTION * reference_conductance(self.system, conductance)

    def is_well_above(self, conductance: FloatArray) -> BoolArray:
        """Where the conductance is so high that the floor does not change the flux."""
        # Beside a background, a far lower conductance does not matter either.
        floor = self.values(self.system.permeability(conductance))
        return conductance > NEAR_FLOOR_FACTOR * floor

    def adjust(self, conductance: FloatArray, condition_numbers: Callable[[], FloatArray]) -> bool:
        """Move the floor as low as rounding allows, and return whether that changes the matrix.

        Args:
            condition_numbers: estimates the condition number of the pressure on each element.
        """
        comm = self.system.element_data.comm
        relative = conductance / reference_conductance(self.system, conductance)
        min_relative = smallest(comm, relative)
        if min_relative > MAX_FLOOR_DRIFT * NEAR_FLOOR_FACTOR * self._max_fraction:
            return False
        floored_relative = np.maximum(relative, self.fraction)
        if self._is_estimate_current(floored_relative):
            return False

        old_fraction = self.fraction
        fraction = self._lowest_safe_fraction(condition_numbers(), floored_relative, min_relative)
        self.fraction = min(max(fraction, MIN_FLOOR_FRACTION), self._max_fraction)
        self._at_last_estimate = floored_relative
        if self.fraction > old_fraction:
            self._at_last_estimate = np.maximum(relative, self.fraction)
        return self.fraction != old_fraction and min_relative < max(self.fraction, old_fraction)

    def _is_estimate_current(self, floored_relative: FloatArray) -> bool:
        """Whether the matrix is still near the one whose condition number was last estimated."""
        if self._at_last_estimate is None:
            return False
        comm = self.system.element_data.comm
        drift = floored_relative / self._at_last_estimate
        return largest(comm, drift) < MAX_FLOOR_DRIFT * smallest(comm, drift)

    def _lowest_safe_fraction(
        self, condition_numbers: FloatArray, floored_relative: FloatArray, min_relative: float
    ) -> float:
        """The fraction at which the condition number is expected to be acceptable."""
        comm = self.system.element_data.comm
        worst = largest(comm, condition_numbers)
        if worst > MAX_FLOOR_CONDITION_NUMBER:
            # Some part is almost cut off, so the conductance of that part sets the floor.
            is_cut_off = condition_numbers > MAX_FLOOR_CONDITION_NUMBER
            return max(
                self.fraction, DEFAULT_FLOOR_FRACTION * largest(comm, floored_relative[is_cut_off])
            )
        # The condition number grows no faster than the smallest conductance falls.
        return max(min_relative, self.fraction) * worst / MAX_FLOOR_CONDITION_NUMBER


def _max_growth(system: System[DiscreteLaw]) -> float:
    """The growth if the strongest source passed through the narrowest element. Collective.

    This bound is used only for a concave cost with steady data and homogeneous Dirichlet
    conditions. Otherwise the result is infinite.
    """
    if not has_concave_cost(system) or system.inhomogeneous_dirichlet or system.depends_on_time:
        return math.inf
    element_data = system.element_data
    cross_sections = element_data.flow_through(np.ones_like(system.law.delta))
    flux_norm = system.max_rate / smallest(element_data.comm, cross_sections[cross_sections > 0])
    with np.errstate(over="ignore"):
        growth = float(np.power(flux_norm, system.law.traits.highest_exponent))
    return math.inf if growth == 0 else growth
