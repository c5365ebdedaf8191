"""A source density on cells: the means that a problem uses, and how wrong their sums may be.

Everything here is collective.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import anywhere, summed, total
from physarum_fem.discrete.imbalance import QuadratureErrors
from physarum_fem.meshing.integrals import (
    AdaptiveIntegration,
    CellIntegrals,
)
from physarum_fem.meshing.means import Integrand, Means, UniformIntegrand
from physarum_fem.meshing.quadrature import COMPOSITE_RULE_LEVELS
from physarum_fem.meshing.stratified_sampling import mean_and_variance, paired_strata, random_points

# The means of the rough cells are replaced only if there are at most this many. It is a round
# value. With more, each would get far fewer samples than the first quadrature gave it.
MAX_IMPROVED_CELLS = 2**13
# A sampled integral is trusted to within this many standard deviations. A normal error exceeds five
# once in two million times, and the sixth allows for the error of the estimated variance.
TRUSTED_STANDARD_DEVIATIONS = 6
# A `UniformIntegrand` is sampled at about this many points in all. It is a round value that bounds
# the time and the memory.
UNIFORM_SAMPLE_BUDGET = 2**22


class CellDensity:
    """A density on the cells of this rank.

    Args:
        corners: gives the corners of the cells, with shape (cells, vertices, 3).
        first: the result of the first quadrature.
        improves: whether the rough cells are integrated again at once, for better `values`.

    Attributes:
        values: the means that a problem uses.
    """

    def __init__(
        self, comm: MPI.Comm, corners: Callable[[], FloatArray], first: Means, *, improves: bool
    ) -> None:
        self._comm = comm
        self._corners = corners
        self._first = first
        self.values = first._replace(integrands=())
        # The rough cells of each integrand and their integrals, by the number of the integrand.
        self._improved: dict[int, tuple[BoolArray, CellIntegrals]] = {}
        if improves and first.integrands:
            self.values = self.values._replace(means=self._improved_means())

    @cached_property
    def integrals(self) -> CellIntegrals:
        """The most accurate means, with their errors."""
        means = self._first.means.copy()
        errors, variances = np.zeros((2, len(means)))
        for number, integrand in enumerate(self._first.integrands):
            is_rough, part = self._improved.get(number) or self._on_rough_cells(integrand)
            if isinstance(integrand, Integrand):
                smooth = self._integration(integrand).on_smooth_cells(~is_rough)
                part = CellIntegrals(*np.where(is_rough, part, smooth))
            cells = integrand.cells
            means[cells], errors[cells], variances[cells] = part
        return CellIntegrals(means, errors, variances)

    def _improved_means(self) -> FloatArray:
        means = self._first.means.copy()
        for number, integrand in enumerate(self._first.integrands):
            if self._is_worth_improving(integrand):
                is_rough, integrals = self._on_rough_cells(integrand)
                self._improved[number] = is_rough, integrals
                means[integrand.cells[is_rough]] = integrals.means[is_rough]
        return means

    def _is_worth_improving(self, integrand: Integrand | UniformIntegrand) -> bool:
        if isinstance(integrand, UniformIntegrand):
            return integrand.may_jump
        if not anywhere(self._comm, integrand.is_suspect):
            return False
        integration = self._integration(integrand)
        rough_count = total(self._comm, integration.rough_cells())
        return 0 < rough_count <= MAX_IMPROVED_CELLS and integration.stays_rough()

    def _on_rough_cells(
        self, integrand: Integrand | UniformIntegrand
    ) -> tuple[BoolArray, CellIntegrals]:
        """Whether each cell of an integrand is rough, and integrals that hold at least there."""
        if isinstance(integrand, Integrand):
            integration = self._integration(integrand)
            is_rough = integration.rough_cells()
            return is_rough, integration.on_rough_cells(is_rough)
        integrals = _sampled_uniformly(self._comm, integrand, self._corners().shape[1] - 1)
        first_errors = np.abs(self._first.means[integrand.cells] - integrals.means)
        return first_errors > integrals.errors, integrals

    def _integration(self, integrand: Integrand) -> AdaptiveIntegration:
        cells = integrand.cells
        corners = self._corners()[cells]
        return AdaptiveIntegration(self._comm, integrand, corners, self._first.means[cells])


def component_errors(
    comm: MPI.Comm,
    integrals: CellIntegrals,
    volumes: FloatArray,
    components: IntArray,
    used: FloatArray,
) -> QuadratureErrors:
    """The errors of the quadrature of one density in each connected component.

    Args:
        volumes, components: the volume and the component of each cell of the `integrals`.
        used: the inflow and the outflow that the problem uses, with shape (2, components).
    """

    def sums(densities: FloatArray) -> FloatArray:
        local = np.bincount(components, densities * volumes, used.shape[1]).astype(float)
        return summed(comm, local)

    flows = np.stack([sums(np.maximum(sign * integrals.means, 0.0)) for sign in (1, -1)])
    deviations = np.sqrt(sums(integrals.variances))
    margins = sums(integrals.errors) + TRUSTED_STANDARD_DEVIATIONS * deviations
    return QuadratureErrors(flows - used, margins)


def _sampled_uniformly(
    comm: MPI.Comm, integrand: UniformIntegrand, dimension: int
) -> CellIntegrals:
    """The means by stratified sampling, with the same random points in every cell.

    The errors of similar cells are then alike, so they do not count as random.
    """
    samples_per_cell = UNIFORM_SAMPLE_BUDGET / max(total(comm, len(integrand.cells)), 1)
    affordable_levels = int(np.log2(samples_per_cell / 2) / dimension)
    levels = min(max(affordable_levels, 1), COMPOSITE_RULE_LEVELS[dimension] + 1)
    strata = paired_strata(dimension, levels)
    points = random_points(np.zeros(1, dtype=np.uint64), strata)[0]
    means, variances = mean_and_variance(integrand.sample(points))
    # The errors of all cells are added with one sign, so half of the usual margin is enough.
    errors = TRUSTED_STANDARD_DEVIATIONS / 2 * np.sqrt(variances)
    return CellIntegrals(means, errors, np.zeros_like(means))
