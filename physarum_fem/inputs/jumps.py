"""The searches for the jumps of data in time, on which the time steps land.

=================  =====================================  ========================================
Search             Data                                   Method
=================  =====================================  ========================================
`ExpressionJumps`  An expression with a part such as      Interval arithmetic, which finds every
                   t > 5                                  jump, however short a pulse is
`SampledJumps`     A Python function, or an expression    Bisection towards the largest change
                   with a part such as t > x
`LabelJumps`       The cell or the node that holds a      Subdivision towards the first change
                   moving source
=================  =====================================  ========================================
"""

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import together, total
from physarum_fem.discrete.schedule import Jump, JumpSearch
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.intervals import Interval, as_interval
from physarum_fem.inputs.time_expressions import switches_of

# Each subdivision of an interval has this number of pieces. It is a round value, at which one
# evaluation for all the pieces takes about as long as one for a single time.
JUMP_SEARCH_PIECES = 64
# An interval that is this fraction of the searched one is not divided further. That matters only
# at t = 0, since elsewhere two neighbouring floating-point numbers are further apart.
MIN_JUMP_INTERVAL_FRACTION = 1e-25
# After this many subdivisions in one search, pieces are tested only at their ends. It is a round
# value. Interval arithmetic overestimates, and could otherwise keep the search going for ever.
MAX_JUMP_SUBDIVISIONS = 100
# A bisection has found no jump once its interval holds less than this fraction of the change in the
# whole step. It is a round value. A smaller one costs more samples of smooth data.
MIN_JUMP_FRACTION = 0.2
# A change below this fraction of the data is taken for rounding. It is a round value.
NEGLIGIBLE_JUMP_FRACTION = 1e-12
# A change of a label is located by this number of subdivisions, and so to about 1e-9 of the step.
LABEL_SUBDIVISIONS = 5
# The new label is taken this fraction of the step later. It is a round value. A source on a facet
# belongs to both cells, and this passes that short phase in the same jump.
LABEL_CHANGE_MARGIN = 1e-5

# Gives some values of a datum on this rank at a time. It is not collective.
type Samples = Callable[[float], FloatArray]


def jumps_of(
    comm: MPI.Comm, value: object, samples: Samples, *, waits_for_rejection: bool = False
) -> tuple[JumpSearch, ...]:
    """The searches for a datum that depends on time.

    Args:
        value: the datum, as an `Expression` or in any other form.
        waits_for_rejection: whether to sample the datum only after a step has been rejected.
    """
    sampled = SampledJumps(comm, samples, waits_for_rejection=waits_for_rejection)
    if not isinstance(value, Expression):
        return (sampled,)
    exact = ExpressionJumps(value)
    return (exact,) if exact.finds_all else (exact, sampled)


def in_search_order(searches: Iterable[JumpSearch]) -> tuple[JumpSearch, ...]:
    """The searches with the most exact ones first, since the first decides the time of a jump."""
    order = [ExpressionJumps, SampledJumps, LabelJumps]
    return tuple(sorted(searches, key=lambda search: order.index(type(search))))


class ExpressionJumps:
    """The jumps of the parts of an expression that depend on t alone. It is not collective.

    Attributes:
        finds_all: whether the expression has no other jumps in time.
    """

    waits_for_rejection = False

    def __init__(self, expression: Expression) -> None:
        switches = switches_of(expression)
        self._switches = switches.expressions
        self.finds_all = switches.are_all

    def first(self, begin: float, end: float) -> Jump | None:
        jump = None
        for switch in self._switches:
            if (found := _first_change(switch, begin, end)) is not None:
                jump = found
                end = found.before
        return jump


class SampledJumps:
    """The jumps that make up much of a datum's change in a step. It is collective."""

    def __init__(self, comm: MPI.Comm, samples: Samples, *, waits_for_rejection: bool) -> None:
        self._comm = comm
        self._samples = samples
        self.waits_for_rejection = waits_for_rejection

    def first(self, begin: float, end: float) -> Jump | None:
        # These are the times of the stages, so any jump that the step has seen lies between them.
        times = np.linspace(begin, end, 4).tolist()
        samples = [self._at(time) for time in times]
        changes = [self._distance(*pair) for pair in itertools.pairwise(samples)]
        size = total(self._comm, np.abs(samples[0]))
        threshold = max(MIN_JUMP_FRACTION * sum(changes), NEGLIGIBLE_JUMP_FRACTION * size)
        for (low, high), change in zip(itertools.pairwise(times), changes, strict=True):
            if change > threshold and (jump := self._bisect(low, high, threshold)) is not None:
                return jump
        return None

    def _bisect(self, low: float, high: float, threshold: float) -> Jump | None:
        """A jump above the threshold, which is sought in the half with the larger change."""
        min_length = MIN_JUMP_INTERVAL_FRACTION * (high - low)
        at_low = self._at(low)
        at_high = self._at(high)
        while low < (middle := (low + high) / 2) < high and high - low > min_length:
            at_middle = self._at(middle)
            first_change = self._distance(at_low, at_middle)
            second_change = self._distance(at_middle, at_high)
            if not max(first_change, second_change) > threshold:
                return None
            if first_change >= second_change:
                high = middle
                at_high = at_middle
            else:
                low = middle
                at_low = at_middle
        # A function that draws random numbers seems to jump everywhere.
        is_repeatable = self._distance(at_low, self._at(low)) == 0
        return _jump_between(low, high) if is_repeatable else None

    def _at(self, time: float) -> FloatArray:
        with together(self._comm):
            return self._samples(time)

    def _distance(self, first: FloatArray, second: FloatArray) -> float:
        with np.errstate(invalid="ignore"):
            return total(self._comm, np.abs(first - second))


class LabelJumps:
    """The changes of some whole numbers.

    Args:
        labels: maps times to the labels, with shape (times, labels). It may be collective, and its
            result must be the same on all ranks.
    """

    waits_for_rejection = False

    def __init__(self, labels: Callable[[FloatArray], np.ndarray]) -> None:
        self._labels = labels

    def first(self, begin: float, end: float) -> Jump | None:
        margin = LABEL_CHANGE_MARGIN * (end - begin)
        low = begin
        high = end
        for _ in range(LABEL_SUBDIVISIONS):
            times = np.linspace(low, high, JUMP_SEARCH_PIECES + 1)
            labels = self._labels(times)
            has_changed = (labels != labels[0]).any(axis=1)
            if not has_changed.any():
                return None
            piece = int(has_changed.argmax())
            low = float(times[piece - 1])
            high = float(times[piece])
        after = min(high + margin, end)
        return Jump(low, after, after)


def _first_change(switch: Expression, begin: float, end: float) -> Jump | None:
    """The first change of an expression with whole values, by a depth-first subdivision."""
    min_length = MIN_JUMP_INTERVAL_FRACTION * (end - begin)
    pending = [(begin, end)]
    for subdivisions in itertools.count():
        if not pending:
            return None
        low, high = pending.pop()
        times = np.unique(np.linspace(low, high, JUMP_SEARCH_PIECES + 1))
        values = switch.evaluate(t=times)
        # An undefined value has no jump, and is refused when the datum is evaluated.
        differs = np.abs(np.diff(values)) > 0
        if math.nextafter(low, high) >= high or high - low <= min_length:
            if differs.any():
                return _jump_between(low, high)
            continue
        may_change = differs
        if subdivisions < MAX_JUMP_SUBDIVISIONS:
            bounds = as_interval(switch.evaluate(t=Interval([times[:-1], times[1:]], True)))
            may_change = differs | (bounds.low < bounds.high)
        if differs.any():
            may_change[differs.argmax() + 1 :] = False
        pieces = np.flatnonzero(may_change)[::-1]
        pending += zip(times[pieces].tolist(), times[pieces + 1].tolist(), strict=True)
    return None


def _jump_between(before: float, after: float) -> Jump:
    """The jump between two neighbouring times, of which the rounder is the one that was meant."""
    return Jump(before, after, min(before, after, key=lambda time: len(repr(time))))
