"""The test of whether sources balance, which tells an imbalance from an error of the quadrature.

The discrete sources of a component may fail to balance because the stated sources do not, or
because a density was integrated inexactly. So if they differ, the densities are integrated again,
more accurately and with an estimate of the error. Only an imbalance beyond that error is reported.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray

# An imbalance of the sources up to this fraction of the inflow is attributed to the mesh, or to
# rates that the user has rounded. The sinks are then scaled, with a warning. It is a round value.
TOLERATED_IMBALANCE = 0.01
# An imbalance up to this fraction is the rounding error of a long sum, and gets no warning.
IMBALANCE_ROUNDING = 1e-10
# If some density is inexact, an imbalance up to this fraction is attributed to its quadrature
# without a test. It is a round value, about the least error that the test could detect.
UNTESTED_IMBALANCE = 1e-6
# A density that varies in time is not integrated again while the discrete imbalance stays below
# this multiple of one that proved to be an error of the quadrature. It is a round value, which
# keeps the number of such integrations in a run small.
EXPLAINED_IMBALANCE_GROWTH = 2.0


class QuadratureErrors(NamedTuple):
    """The errors in the flows of some sources, for each of several components or groups.

    Attributes:
        corrections: what a more accurate quadrature adds to the inflow and to the outflow, with
            shape (2, groups).
        margins: the error that may then remain in their difference, with shape (groups,).
    """

    corrections: FloatArray
    margins: FloatArray

    def times(self, factors: FloatArray | float) -> "QuadratureErrors":
        """The errors of a multiple of the sources. A negative factor turns inflow into outflow."""
        corrections = np.where(np.less(factors, 0), self.corrections[::-1], self.corrections)
        return QuadratureErrors(np.abs(factors) * corrections, np.abs(factors) * self.margins)

    def plus(self, other: "QuadratureErrors") -> "QuadratureErrors":
        """The errors of the sum of these sources and others."""
        return QuadratureErrors(self.corrections + other.corrections, self.margins + other.margins)

    def at(self, groups: IntArray) -> "QuadratureErrors":
        """The errors of some of the groups."""
        return QuadratureErrors(self.corrections[:, groups], self.margins[groups])

    def scaled_to(self, rate: float, flows: FloatArray) -> "QuadratureErrors":
        """The errors of a density after it is scaled to a rate, so that its total is exact.

        `flows` are its discrete inflow and outflow before the scaling, with shape (2, components).
        """
        accurate = flows + self.corrections
        nets = accurate[0] - accurate[1]
        used_net = flows[0].sum() - flows[1].sum()
        if not nets.sum() * used_net > 0:
            return self.times(rate / used_net)
        fractions = nets / nets.sum()
        of_others = self.margins.sum() - self.margins
        margins = np.abs(1 - fractions) * self.margins + np.abs(fractions) * of_others
        ratio = used_net / nets.sum()
        return QuadratureErrors(ratio * accurate - flows, ratio * margins).times(rate / used_net)

    @staticmethod
    def none(count: int) -> "QuadratureErrors":
        """The errors of exact sources in `count` groups."""
        return QuadratureErrors(np.zeros((2, count)), np.zeros(count))


class InexactSources(Protocol):
    """Sources, some of which may be densities that were integrated inexactly.

    Attributes:
        varies: whether any source depends on time.
        density_varies: whether a density must be integrated anew at each time.
        is_inexact: whether the integral of some density is not known exactly.
    """

    varies: bool
    density_varies: bool
    is_inexact: bool

    def quadrature_errors(self, time: float, components: IntArray) -> dict[int, QuadratureErrors]:
        """The errors in each component, by the index of each inexact source. Collective.

        `components` is the label of the component of each owned node.
        """


class Imbalance(NamedTuple):
    """The verdict on some groups of sources. Each array has one entry for each group.

    Attributes:
        inflow, outflow: the flows, as accurately as they are known.
        is_refused: whether the flows differ by too much for the sinks to be scaled.
        is_reported: whether they differ by more than the error of the quadrature.
        is_undecided: whether they seem to differ by too much, but the quadrature cannot tell.
    """

    inflow: FloatArray
    outflow: FloatArray
    is_refused: BoolArray
    is_reported: BoolArray
    is_undecided: BoolArray

    def warning(self) -> tuple[int, str] | None:
        """The group that most needs a warning, and a clause that says why. None if none does."""
        needs_warning = self.is_reported | self.is_undecided
        if not needs_warning.any():
            return None
        fractions = _fractions(self.inflow, self.outflow) * needs_warning
        worst = int(np.argmax(fractions))
        difference = f"differ by {100 * fractions[worst]:.2g}%"
        if self.is_undecided[worst]:
            difference = f"seem to {difference}, but a density is too rough to tell"
        return worst, f"sources and sinks {difference}; the sinks were scaled."


class ImbalanceTest:
    """The test for the sources of one problem, at one time after another."""

    def __init__(self, sources: InexactSources) -> None:
        self._sources = sources
        self._explained = 0.0

    def verdict(
        self, flows: FloatArray, floating: BoolArray, errors: Callable[[], QuadratureErrors]
    ) -> Imbalance:
        """Test some groups of sources, such as those of each component. Collective.

        Args:
            flows: the discrete inflow and outflow, with shape (2, groups).
            floating: whether each group must balance.
            errors: computes the errors of the flows. It is called only if they are needed.
        """
        fractions = _fractions(*flows) * floating
        differs = fractions > IMBALANCE_ROUNDING
        if not differs.any() or self._is_explained(fractions.max()):
            nowhere = np.zeros_like(differs)
            return Imbalance(flows[0], flows[1], nowhere, nowhere, nowhere)

        corrections, margins = errors()
        inflow, outflow = np.maximum(flows + corrections, 0.0)
        is_real = differs & (np.abs(inflow - outflow) > margins + IMBALANCE_ROUNDING * inflow)
        smaller = np.minimum(fractions, _fractions(inflow, outflow))
        is_large = smaller > TOLERATED_IMBALANCE + IMBALANCE_ROUNDING
        # Sinks cannot be scaled to the sources if either are missing.
        is_refused = (is_real & is_large) | (differs & (flows.min(axis=0) == 0))
        self._explained = max(self._explained, fractions[~is_refused].max(initial=0.0))
        return Imbalance(inflow, outflow, is_refused, is_real, is_large & ~is_real)

    def _is_explained(self, fraction: float) -> bool:
        """Whether a discrete imbalance counts as an error of the quadrature without a test."""
        if self._sources.is_inexact and fraction <= UNTESTED_IMBALANCE:
            return True
        limit = EXPLAINED_IMBALANCE_GROWTH * self._explained
        if limit > TOLERATED_IMBALANCE:
            limit = max(self._explained + TOLERATED_IMBALANCE / 10, TOLERATED_IMBALANCE)
        return self._sources.density_varies and fraction <= limit


def scaling_of_sinks(flows: FloatArray, floating: BoolArray) -> FloatArray:
    """The factor on the sinks of each group that balances it. `flows` has the shape (2, groups)."""
    inflow, outflow = flows
    differs = floating & (inflow != outflow)
    return np.where(differs, inflow / np.where(outflow > 0, outflow, 1.0), 1.0)


def imbalance_text(inflow: float, outflow: float) -> str:
    """The end of the message that refuses some sources, with the remedy."""
    flows = f"{inflow:.6g} flows in and {outflow:.6g} out"
    if abs(inflow - outflow) <= TOLERATED_IMBALANCE * inflow:
        return (
            f"{flows}, but a density lies wholly between the points at which it is sampled. "
            "Use smaller cells or a finer lattice there."
        )
    return f"{flows}. Make the rates sum to zero, or fix a pressure."


def _fractions(inflow: FloatArray, outflow: FloatArray) -> FloatArray:
    """The difference of the flows as a fraction of the inflow. It is one if there is no inflow."""
    divisor = np.where(inflow > 0, inflow, outflow)
    return np.abs(inflow - outflow) / np.where(divisor > 0, divisor, 1.0)
