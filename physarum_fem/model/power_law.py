"""dD/dt = |q|^mu - delta D."""

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.model.law import Hydraulics, Law, Traits

# Rounding adds up along a long dead end. Below this mu that shows in the conductance.
FRAGILE_BELOW = 0.5


class PowerLaw(Law):
    """Growth as a power of the flux, on each element by itself.

    Attributes:
        is_linear: whether mu is one, where the cost of a flux is its magnitude.
        contraction: the most that a sweep of D <- |q|^mu / delta leaves of an error in ln D.
    """

    def __init__(self, mu: float, delta: FloatArray, volumes: FloatArray) -> None:
        self._mu, self.delta, self.volumes = mu, delta, volumes
        self.is_linear, self.contraction = mu == 1, mu
        self.traits = Traits(
            convex=mu <= 1,
            descends=True,
            dead_stay_dead=mu > 1,
            bounded=mu < 1,
            amplifies=mu < 1,
            fragile=mu < FRAGILE_BELOW,
            onset=mu,
            steepness=mu,
        )

    def growth(self, tissue: FloatArray, hydraulics: Hydraulics, decay: FloatArray) -> FloatArray:
        """|q|^mu."""
        return hydraulics.speed**self._mu

    def elasticity(self, tissue: FloatArray, hydraulics: Hydraulics) -> float:
        """mu - 1."""
        return self._mu - 1

    def maintenance(self, tissue: FloatArray) -> FloatArray:
        """delta^(2/mu) D^g / (2 g) with g = (2 - mu)/mu, and ln D for D^g / g at mu = 2."""
        exponent = (2 - self._mu) / self._mu
        with np.errstate(divide="ignore", over="ignore"):
            if exponent == 0:
                return self.delta * np.log(tissue) / 2
            return self.delta * (self.delta * tissue) ** exponent / (2 * exponent)

    def maintenance_at_rest(self, tissue: FloatArray, hydraulics: Hydraulics) -> FloatArray:
        """The power over 2 g, which a dying element lacks however much D^g it has left."""
        if self._mu >= 2:
            # A dead element then counts without bound, so there is no value at rest.
            return self.maintenance(tissue)
        return hydraulics.speed * hydraulics.slope * (self._mu / (4 - 2 * self._mu))

    def equilibrium(self, speed: FloatArray) -> FloatArray:
        """The conductance at which a steady flux of this magnitude balances decay."""
        return speed**self._mu / self.delta

    def slope(self, speed: FloatArray) -> FloatArray:
        """|grad p| where a steady flux of this magnitude balances decay, for mu <= 1."""
        return self.delta if self.is_linear else self.delta * speed ** (1 - self._mu)

    def curvature(self, speed: FloatArray, slope: FloatArray) -> FloatArray:
        """The derivative of `slope`, given its value."""
        return (1 - self._mu) * slope / speed

    def speed_at(self, excess: float) -> float:
        """The steady flux, within range, where |grad p| is `excess` times delta, for mu < 1."""
        return float(np.exp(np.clip(np.log(excess) / (1 - self._mu), -100, 100)))

    def restricted(self, elements: BoolArray) -> "PowerLaw":
        """The law on some of the elements."""
        return PowerLaw(self._mu, self.delta[elements], self.volumes[elements])
