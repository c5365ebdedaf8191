"""What the solvers ask of an adaptation law."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray


class Hydraulics(NamedTuple):
    """What a conductance makes of the sources at one moment, and so what a law responds to.

    Attributes:
        pressure, gradient: their means over the loads.
        speed, slope: the rms over the loads of the flux and of the gradient on each element.
        work: the mean of the sum over the nodes of load times pressure.
        response: the mean of the law's `response`, if it responds to each of several loads.
    """

    time: float
    conductance: FloatArray
    pressure: FloatArray
    gradient: FloatArray
    speed: FloatArray
    slope: FloatArray
    work: float
    response: FloatArray | None = None


@dataclass(frozen=True)
class Traits:
    """What a law lets the solvers assume. The defaults assume nothing.

    Attributes:
        convex: it is a `PowerLaw` whose one steady state solves a cone programme.
        descends: under steady sources its free energy never rises.
        dead_stay_dead: it is a `PowerLaw` under which an element that has all but decayed goes on
            decaying, and so may be left out.
        smooth: it is a `WidthLaw`, whose rate of change is, or resembles, a gradient.
        bounded: fixed pressures cannot make the conductance grow without bound.
        amplifies: the weaker a flux, the more it grows for its size, so noise must be cut off.
        fragile: it amplifies so strongly that the rounding of one pressure solve shows.
        steepness: the highest power of the flux that a steady conductance grows as.
        each_load: it takes the mean of its `response` to each load.
        varies: it depends on time.
        arbitrary: it is a `GrowthLaw`, which may be stiff, run away, die out or never rest.
        settling: it is such a law on its way to rest.
    """

    convex: bool = False
    descends: bool = False
    dead_stay_dead: bool = False
    smooth: bool = False
    bounded: bool = False
    amplifies: bool = False
    fragile: bool = False
    steepness: float = 1.0
    each_load: bool = False
    varies: bool = False
    arbitrary: bool = False
    settling: bool = False


class Law(ABC):
    """A rate of change growth - decay x tissue, split so that decay can be integrated exactly.

    The tissue is what the law evolves. Unless the law says otherwise, it is the conductance of
    each element. Any method may be collective.

    Attributes:
        delta: the rate of decay on each element.
        volumes: the weight of each value of the tissue in an integral.
    """

    traits: Traits
    delta: FloatArray
    volumes: FloatArray

    def tissue(self, conductance: FloatArray) -> FloatArray:
        """The tissue that stands for a conductance."""
        return conductance

    def conductance(self, tissue: FloatArray) -> FloatArray:
        """The conductance of each element."""
        return tissue

    def decay(self, tissue: FloatArray) -> FloatArray:
        """The rate of decay to hold fixed over a step that starts from this tissue."""
        return self.delta

    @abstractmethod
    def growth(self, tissue: FloatArray, hydraulics: Hydraulics, decay: FloatArray) -> FloatArray:
        """The tissue's rate of change, plus decay x tissue."""

    def maintenance(self, tissue: FloatArray) -> FloatArray:
        """The free energy beyond half the power, for each unit of volume. NaN if there is none."""
        return np.full_like(tissue, np.nan)

    def maintenance_at_rest(self, tissue: FloatArray, hydraulics: Hydraulics) -> FloatArray:
        """The same once all that is dying is gone."""
        return self.maintenance(tissue)

    def response(
        self, speed: FloatArray, elements: IntArray | slice, conductance: FloatArray, time: float
    ) -> FloatArray:
        """What `each_load` averages, for fluxes (loads, some elements). Not collective."""
        return speed

    def curve(self, time: float) -> Callable[[FloatArray], FloatArray] | None:
        """The `response`, unchecked, if it is a formula in the flux alone. Not collective."""
        return None

    def for_sources(self, evenness: float) -> Self:
        """The law for sources of which the weakest has this share of the strongest."""
        return self

    def towards_rest(self, conductance: FloatArray) -> Self:
        """The law for a steady solve, which heeds its `drift`. Refuses one that never settles."""
        return self

    def drift(self, hydraulics: Hydraulics) -> FloatArray | float:
        """How far the growth is yet to change by itself."""
        return 0.0
