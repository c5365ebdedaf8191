"""The data of a system that depend on time, other than its load vector, and their jumps.

Everything here is collective, unless it says otherwise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import anywhere
from physarum_fem.model.law import LawCoefficients

# The coefficients at this number of times are kept, which are those of the start and the three
# stages of a time step.
KEPT_COEFFICIENT_TIMES = 4


class Jump(NamedTuple):
    """A discontinuity in time, enclosed in a very short interval.

    Attributes:
        before, after: a time at which the data still have their old values, and a time at which
            they have their new values.
        time: the one of those two on which a time step lands.
    """

    before: float
    after: float
    time: float


class JumpSearch(Protocol):
    """The search for the discontinuities in time of one datum.

    Attributes:
        waits_for_rejection: whether the search is made only after a time step has been rejected.
    """

    waits_for_rejection: bool

    def first(self, begin: float, end: float) -> Jump | None:
        """The first jump that is found between two times. It is the same on all ranks."""


def first_jump(searches: Sequence[JumpSearch], begin: float, end: float) -> Jump | None:
    """The first jump that any of some searches finds. Earlier searches decide a common jump."""
    jump = None
    for search in searches:
        if begin < end and (found := search.first(begin, end)) is not None:
            jump = found
            end = found.before
    return jump


class CoefficientSchedule:
    """The coefficients of a law as a function of time.

    While their values stay the same, the result is the same object. So a caller can skip its own
    work by a test of identity.

    Args:
        evaluate: computes the coefficients at a time.
        first: the coefficients at t = 0.
    """

    def __init__(
        self, comm: MPI.Comm, evaluate: Callable[[float], LawCoefficients], first: LawCoefficients
    ) -> None:
        self._comm = comm
        self._evaluate = evaluate
        self._kept = {0.0: first}

    def __call__(self, time: float) -> LawCoefficients:
        if time in self._kept:
            coefficients = self._kept.pop(time)
        else:
            coefficients = self._evaluate(time)
            latest = next(reversed(self._kept.values()))
            if not anywhere(self._comm, not _are_equal(coefficients, latest)):
                coefficients = latest
        self._kept[time] = coefficients
        if len(self._kept) > KEPT_COEFFICIENT_TIMES:
            del self._kept[next(iter(self._kept))]
        return coefficients


class Schedule(NamedTuple):
    """How the law and the fixed pressures of a system change. None stands for constant data.

    Attributes:
        coefficients: gives the coefficients of the law at a time.
        pressures: gives the `pressure_offset` and the `dirichlet_values` at a time.
    """

    coefficients: Callable[[float], LawCoefficients] | None = None
    pressures: Callable[[float], tuple[FloatArray, FloatArray]] | None = None


def _are_equal(first: LawCoefficients, second: LawCoefficients) -> bool:
    """Whether two sets of coefficients have the same values on this rank. Not collective."""
    pairs = zip(
        (first.delta, *first.fields.values()), (second.delta, *second.fields.values()), strict=True
    )
    return all(one is other or np.array_equal(one, other) for one, other in pairs)
