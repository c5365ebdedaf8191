"""The adaptation law and its free energy: arrays in, arrays out."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from physarum_fem.arrays import BoolArray, FloatArray


class Law(Protocol):
    """A rate dD/dt = growth - decay D, split so that the integrator can treat decay exactly."""

    def decay(self, conductance: FloatArray) -> FloatArray:
        """The rate of decay to hold fixed over a step that starts from this conductance."""

    def growth(self, conductance: FloatArray, flux: FloatArray, decay: FloatArray) -> FloatArray:
        """dD/dt + decay D, given the magnitude of the flux."""

    def maintenance(self, conductance: FloatArray) -> FloatArray:
        """The free energy beyond half the power, for each unit of volume."""


@dataclass(frozen=True)
class AdaptationLaw:
    """dD/dt = |q|^mu - delta D."""

    mu: float
    delta: FloatArray

    def decay(self, conductance: FloatArray) -> FloatArray:
        """delta, whatever the conductance."""
        return self.delta

    def growth(self, conductance: FloatArray, flux: FloatArray, decay: FloatArray) -> FloatArray:
        """|q|^mu."""
        return flux**self.mu

    def equilibrium(self, flux: FloatArray) -> FloatArray:
        """The conductance at which a steady flux of this magnitude balances decay."""
        return flux**self.mu / self.delta

    def slope(self, flux: FloatArray) -> FloatArray:
        """|grad p| where a steady flux of this magnitude balances decay, for mu <= 1."""
        return self.delta if self.mu == 1 else self.delta * flux ** (1 - self.mu)

    def maintenance(self, conductance: FloatArray) -> FloatArray:
        """delta^(2/mu) D^g / (2 g) with g = (2 - mu)/mu, and ln D for D^g / g at mu = 2."""
        exponent = (2 - self.mu) / self.mu
        with np.errstate(divide="ignore", over="ignore"):
            if exponent == 0:
                return self.delta * np.log(conductance) / 2
            return self.delta * (self.delta * conductance) ** exponent / (2 * exponent)

    def restricted(self, elements: BoolArray) -> "AdaptationLaw":
        """The law on some of the elements."""
        return AdaptationLaw(self.mu, self.delta[elements])
