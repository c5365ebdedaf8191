"""What the solvers ask of an adaptation law."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from physarum_fem.arrays import FloatArray


class Hydraulics(NamedTuple):
    """What a conductance makes of the sources at one moment, and so what a law responds to.

    Attributes:
        speed, slope: the magnitudes of the flux and of the pressure's gradient on each element.
        work: the sum over the nodes of load times pressure.
    """

    time: float
    conductance: FloatArray
    pressure: FloatArray
    gradient: FloatArray
    speed: FloatArray
    slope: FloatArray
    work: float


@dataclass(frozen=True)
class Traits:
    """What a law lets the solvers assume. The defaults assume nothing.

    Attributes:
        convex: it is a `PowerLaw` whose one steady state solves a cone programme.
        descends: under steady sources its free energy never rises.
        dead_stay_dead: it is a `PowerLaw` under which an element that has all but decayed goes on
            decaying, and so may be left out.
        smooth: it is a `WidthLaw`, whose free energy can be minimised with its gradient.
        bounded: fixed pressures cannot make the conductance grow without bound.
        amplifies: the weaker a flux, the more it grows for its size, so noise must be cut off.
        fragile: it amplifies so strongly that the rounding of one pressure solve shows.
        steepness: the highest power of the flux that a steady conductance grows as.
    """

    convex: bool = False
    descends: bool = False
    dead_stay_dead: bool = False
    smooth: bool = False
    bounded: bool = False
    amplifies: bool = False
    fragile: bool = False
    steepness: float = 1.0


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

    @abstractmethod
    def maintenance(self, tissue: FloatArray) -> FloatArray:
        """The free energy beyond half the power, for each unit of volume."""
