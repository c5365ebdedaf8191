"""Adaptive quadrature: the mean of a function on each of many simplices.

The function may have features that are much finer than the cells, such as a thin high-contrast
barrier or a small patch. They are found in three stages.

1. Two rules of degree two are applied to each cell. Their difference estimates the error. If
   interval arithmetic is available, it also shows where the samples may have missed a feature.
2. Where the estimate is large, a composite midpoint rule on a uniform subdivision replaces them.
3. The cells that could still miss much of the integral are subdivided adaptively. Each round halves
   the edges of the pieces that have not converged.

A "level" is one halving of all the edges of a simplex. All methods of `Quadrature` are collective.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.geometry import child_corners, volumes
from physarum_fem.base.parallel import anywhere, largest, smallest, together, total
from physarum_fem.meshing.means import Encloser, Integrand, Means, Sampler

# The second rule samples at this fraction of the way from the centroid to each vertex. It is a
# round value just below one. The samples then detect a jump that cuts off a corner of the cell, but
# not a jump that follows a facet.
VERTEX_SAMPLE_FRACTION = 1 - 1e-6
# Further samples, within this fraction of a cell from its vertices, detect a thin barrier that lies
# along a facet. It is a round value. A much smaller one would be lost in rounding.
FACET_PROBE_FRACTION = 1e-10
# Those samples are used only if their distance from the vertices exceeds this number of rounding
# errors of a coordinate, so that they stay inside their cell. It is a round safety factor.
FACET_PROBE_ROUNDING_FACTOR = 100
# Such a sample counts if it lies outside the range of the means by this relative amount. It is a
# round value well above rounding error.
FACET_PROBE_TOLERANCE = 1e-9
# A function counts as constant on a cell if its range there is within this fraction of its mean
# there, or of the largest mean if it is only sampled and not positive. It is a round value, some
# thousands of times the rounding error.
CONSTANT_ON_CELL_TOLERANCE = 1e-12
# The two rules agree if they differ by at most this fraction of the size of the function. It is a
# round value. A much smaller one would send smooth functions to the expensive composite rule.
RULE_AGREEMENT_TOLERANCE = 1e-3
# The samples may have missed a feature if the enclosure is this many times as wide as their range.
# It is a round value. Interval arithmetic overestimates, so a value near one would flag most cells.
MISSED_FEATURE_RANGE_RATIO = 4
# The levels of the composite rule in each dimension, which give 256, 256 and 512 samples in a cell.
# The counts are round values. More samples would see finer features, at a proportional cost.
COMPOSITE_RULE_LEVELS = {1: 8, 2: 4, 3: 3}
# The targets for the worst-case error: of all cells together, relative to the whole integral, and
# of each cell, relative to its own mean if the function is positive. They are round values, and can
# be loose because the true errors are mostly a hundred times smaller.
INTEGRAL_ERROR_TOLERANCE = 0.02
CELL_MEAN_ERROR_TOLERANCE = 0.1
# If the worst-case error stays above the first fraction of the integral, the function has features
# finer than the cells. If it has such features and the error stays above the second fraction, they
# could not be integrated. Both are round values. Smaller ones would give more warnings.
UNRESOLVED_ERROR_FRACTION = 0.5
UNRELIABLE_ERROR_FRACTION = 0.1
# A peak or a trough counts as unresolved only beyond this fraction of the mean magnitude of the
# function. It is a round value, which keeps small ripples from giving a warning.
MIN_UNRESOLVED_PEAK_FRACTION = 0.1
# A cell is subdivided adaptively if the composite rule leaves this many times the allowed error.
# It is a round value. A value of one would start the expensive stage for a small gain.
ADAPTIVE_STAGE_ERROR_RATIO = 3
# The adaptive subdivision stops at this level, where a piece is about 1e-9 of its cell across. It
# is a round value, which ends the subdivision at a singularity.
MAX_ADAPTIVE_LEVELS = 30
# The default budget of pieces for the adaptive subdivision. Without an enclosure, up to four times
# this number of samples is also spread evenly over the cells. It is a round value, which trades
# time for the thinnest feature that is found.
DEFAULT_QUADRATURE_BUDGET = 2**18
# The samples are taken in batches of this size, a round value at which a batch stays in the cache.
SAMPLES_PER_BATCH = 2**16


class _TwoRuleEstimate(NamedTuple):
    """The result of the two rules of degree two. Each array has one value for each simplex.

    Attributes:
        means: the mean by the Gauss rule.
        check_means: the mean by the rule at the vertices and the centroid.
        low, high: the smallest and the largest sample.
        oscillation: the width of the range of the function: of its samples, or of its enclosure if
            that is wider.
    """

    means: FloatArray
    check_means: FloatArray
    low: FloatArray
    high: FloatArray
    oscillation: FloatArray

    @property
    def error(self) -> FloatArray:
        """An estimate of the error of each mean."""
        may_miss_feature = self.oscillation > MISSED_FEATURE_RANGE_RATIO * (self.high - self.low)
        return np.where(may_miss_feature, self.oscillation, np.abs(self.means - self.check_means))


class Quadrature:
    """The means of one function on simplices.

    Args:
        comm: the ranks that hold the simplices.
        corners: the corners of this rank's simplices, with shape (cells, vertices, 3).
        sample: evaluates the function.
        enclose: bounds the function on simplices, if that is possible.
        cells: the numbers of the simplices in the mesh. With them, the means get their `Integrand`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        corners: FloatArray,
        sample: Sampler,
        enclose: Encloser | None = None,
        cells: IntArray | None = None,
    ) -> None:
        self._cells = cells
        self._integrand: Integrand | None = None
        self._comm = comm
        self._corners = corners
        self._sample = sample
        self._enclose = enclose
        self._dimension = corners.shape[1] - 1
        self._composite_levels = COMPOSITE_RULE_LEVELS[self._dimension]
        # The range of all the samples that this rank has taken.
        self._lowest_sample = np.inf
        self._highest_sample = -np.inf
        # Whether all the first samples on all ranks are positive. Errors are then measured relative
        # to the local values, because the small values of a coefficient matter too.
        self._is_positive = False

    def nonadaptive_means(self, levels: int | None = None) -> Means:
        """The means without the adaptive subdivision.

        With `levels`, the composite rule with that number of levels is used on every cell.
        """
        with np.errstate(invalid="ignore"):
            estimate, _, scale = self._first_stages(levels or 0, composite_everywhere=True)
            exact = self._is_constant_on_cells(estimate, scale)
        return self._with_integrand(Means(estimate.means, exact))

    def adaptive_means(self, budget: int = DEFAULT_QUADRATURE_BUDGET) -> Means:
        """The means with an adaptive subdivision into about `budget` pieces at most."""
        return self._with_integrand(self._adaptive_means(budget))

    def _with_integrand(self, means: Means) -> Means:
        if self._integrand is None or means.exact:
            return means
        highest = largest(self._comm, self._highest_sample)
        lowest = smallest(self._comm, self._lowest_sample)
        integrand = self._integrand._replace(largest_range=highest - lowest)
        return means._replace(integrands=(integrand,))

    def _adaptive_means(self, budget: int) -> Means:
        comm = self._comm
        levels = self._affordable_levels(budget) if self._enclose is None else 0
        with np.errstate(invalid="ignore", over="ignore"):
            estimate, rough_cells, scale = self._first_stages(levels, composite_everywhere=False)
            means = estimate.means
            exact = self._is_constant_on_cells(estimate, scale)
            if exact and self._has_feature_on_facets(means):
                return Means(means, exact=False, is_unresolved=True, is_unreliable=True)
            if not anywhere(comm, len(rough_cells)) or anywhere(comm, ~np.isfinite(means)):
                return Means(means, exact)

            sizes = volumes(self._corners)
            oscillations = estimate.oscillation[rough_cells]
            error = self._adaptive_stage(means, sizes, rough_cells, oscillations, budget)
            is_unresolved = error > UNRESOLVED_ERROR_FRACTION or self._has_hidden_peak(means, sizes)
            is_unreliable = is_unresolved and error > UNRELIABLE_ERROR_FRACTION
            return Means(means, exact, is_unresolved=is_unresolved, is_unreliable=is_unreliable)

    def _affordable_levels(self, budget: int) -> int:
        """The levels of a composite rule that takes up to `4 * budget` samples on all cells.

        A rule with fewer than two levels is not used, and the result is then zero.
        """
        samples_per_cell = 4 * budget / total(self._comm, len(self._corners))
        levels = int(np.log2(samples_per_cell) / self._dimension)
        return min(levels, 2 * self._composite_levels) if levels > 1 else 0

    def _is_constant_on_cells(self, estimate: _TwoRuleEstimate, scale: float) -> bool:
        # Beside a high barrier, the largest mean would hide the variation of the low values.
        is_local = self._is_positive or self._enclose is not None
        reference = np.abs(estimate.means) if is_local else scale
        varies = estimate.oscillation > CONSTANT_ON_CELL_TOLERANCE * reference
        return not anywhere(self._comm, varies)

    def _first_stages(
        self, levels: int, *, composite_everywhere: bool
    ) -> tuple[_TwoRuleEstimate, IntArray, float]:
        """Apply the two rules to all cells, and the composite rule to the rough cells.

        Args:
            levels: if it is not zero, a composite rule with these levels also samples every cell.
            composite_everywhere: whether that rule then gives the means of the smooth cells too.

        Returns:
            The estimate with the improved means; the rough cells, which are the cells where the
            rules disagree; and the largest finite magnitude of a mean.
        """
        comm = self._comm
        cells = np.arange(len(self._corners))
        estimate = self._two_rule_estimate(self._corners, cells)
        errors = estimate.error
        best_means = estimate.means
        if levels:
            best_means, low, high = self._composite_rule(cells, levels)
            np.maximum(
                estimate.oscillation,
                np.maximum(high, estimate.high) - np.minimum(low, estimate.low),
                out=estimate.oscillation,
            )
            errors = np.maximum(estimate.error, np.abs(best_means - estimate.means))

        scale = largest(comm, np.abs(best_means[np.isfinite(best_means)]))
        self._is_positive = smallest(comm, self._lowest_sample) > 0
        reference = best_means if self._is_positive else scale
        rough_cells = np.flatnonzero(errors > RULE_AGREEMENT_TOLERANCE * reference)

        if composite_everywhere and levels:
            estimate.means[:] = best_means
        elif levels >= self._composite_levels:
            estimate.means[rough_cells] = best_means[rough_cells]
            self._composite_levels = levels
        else:
            rough_means, low, high = self._composite_rule(rough_cells, self._composite_levels)
            estimate.means[rough_cells] = rough_means
            oscillations = estimate.oscillation
            oscillations[rough_cells] = np.maximum(oscillations[rough_cells], high - low)
        if self._cells is not None:
            self._integrand = Integrand(
                self._cells,
                self._sample,
                self._enclose,
                errors,
                ranges=estimate.oscillation,
                is_suspect=errors > RULE_AGREEMENT_TOLERANCE * scale,
                search_levels=levels if composite_everywhere else self._composite_levels,
                largest_range=np.inf,
            )
        return estimate, rough_cells, scale

    def _adaptive_stage(
        self,
        means: FloatArray,
        sizes: FloatArray,
        rough_cells: IntArray,
        oscillations: FloatArray,
        budget: int,
    ) -> float:
        """Improve the means of some rough cells, in place, by adaptive subdivision.

        Args:
            means, sizes: the mean and the volume of every cell.
            rough_cells: the cells whose means come from the composite rule.
            oscillations: the width of the range of the function on each rough cell.
            budget: the number of pieces that may be made. It is raised to the number of cells.

        Returns:
            The estimated error that remains, as a fraction of the integral of the magnitude.
        """
        comm = self._comm
        count = len(means)
        children = child_corners(self._dimension)
        volume = total(comm, sizes)
        tolerance_per_cell = INTEGRAL_ERROR_TOLERANCE / total(comm, len(rough_cells))

        # A jump affects only the fraction of the composite rule's pieces that it passes through.
        errors = np.zeros(count)
        errors[rough_cells] = oscillations / 2**self._composite_levels
        allowed_errors, _ = self._allowed_errors(means, sizes, tolerance_per_cell)
        # `owners` holds the cell of each active piece.
        owners = np.flatnonzero(errors > ADAPTIVE_STAGE_ERROR_RATIO * allowed_errors)
        pieces = self._corners[owners]
        accepted_part = np.zeros(count)
        budget = max(budget, int(total(comm, count)))
        if not self._can_follow_jumps(len(owners), budget):
            owners = owners[:0]

        for level in range(1, MAX_ADAPTIVE_LEVELS + 1):
            new_piece_count = int(total(comm, len(owners))) * len(children)
            budget -= new_piece_count
            if not new_piece_count or budget < 0:
                break
            pieces = _children_of(pieces, children)
            owners = np.repeat(owners, len(children))
            weight = float(len(children)) ** -level
            estimate = self._two_rule_estimate(pieces, owners)
            # A piece with a sample on a singularity has no mean, and counts as zero.
            piece_means = np.where(np.isfinite(estimate.means), estimate.means, 0.0)
            piece_errors = estimate.error
            new_means = accepted_part + weight * np.bincount(owners, piece_means, count)
            if level >= self._composite_levels:
                means[owners] = new_means[owners]
                errors[owners] = weight * np.bincount(owners, piece_errors, count)[owners]

            allowed_errors, integral = self._allowed_errors(means, sizes, tolerance_per_cell)
            is_active = self._are_unconverged(piece_means, piece_errors, level, integral / volume)
            is_active &= errors[owners] > allowed_errors[owners]
            accepted_part += weight * np.bincount(owners, piece_means * ~is_active, count)
            finished = np.setdiff1d(owners, owners[is_active])
            means[finished] = new_means[finished]
            errors[finished] = 0.0
            pieces = pieces[is_active]
            owners = owners[is_active]

        remaining_error = total(comm, (errors * sizes)[np.isfinite(errors)])
        integral = total(comm, np.abs(means) * sizes)
        return remaining_error / (integral if integral else 1e-300)

    def _allowed_errors(
        self, means: FloatArray, sizes: FloatArray, tolerance_per_cell: float
    ) -> tuple[FloatArray, float]:
        """The error that the mean of each cell may have, and the integral of the magnitude."""
        integral = total(self._comm, np.abs(means) * sizes)
        own_limit = CELL_MEAN_ERROR_TOLERANCE * means if self._is_positive else np.inf
        return np.minimum(tolerance_per_cell * integral / sizes, own_limit), integral

    def _can_follow_jumps(self, cell_count: int, budget: int) -> bool:
        """Whether the budget can follow a jump in each cell as finely as the composite rule did."""
        pieces_per_jump = 2 ** ((self._dimension - 1) * self._composite_levels + 1)
        return total(self._comm, cell_count) * pieces_per_jump <= budget

    def _are_unconverged(
        self, means: FloatArray, errors: FloatArray, level: int, mean_magnitude: float
    ) -> np.ndarray:
        """Which pieces need another subdivision, by their own error estimates. Not collective."""
        if self._enclose is None and level < self._composite_levels:
            # Without an enclosure, coarser pieces could miss what the composite rule has found.
            return np.ones(len(means), dtype=bool)
        reference = np.maximum(np.abs(means), 0.0 if self._is_positive else mean_magnitude)
        return errors > RULE_AGREEMENT_TOLERANCE * reference

    def _has_feature_on_facets(self, means: FloatArray) -> bool:
        """Whether the function leaves the range of all the means, very close to some vertex."""
        comm = self._comm
        corners = self._corners
        vertex_count = self._dimension + 1
        smallest_size = smallest(comm, volumes(corners)) ** (1 / self._dimension)
        largest_coordinate = largest(comm, np.abs(corners))
        rounding_error = FACET_PROBE_ROUNDING_FACTOR * np.finfo(float).eps * largest_coordinate
        if rounding_error > FACET_PROBE_FRACTION * smallest_size:
            return False

        vertices = np.eye(vertex_count)
        points = FACET_PROBE_FRACTION / vertex_count + (1 - FACET_PROBE_FRACTION) * vertices
        no_weights = np.empty((vertex_count, 0))
        low, high = self._apply_rules(corners, np.arange(len(corners)), points, no_weights)
        lowest_mean = smallest(comm, means)
        highest_mean = largest(comm, means)
        is_below = low < lowest_mean - FACET_PROBE_TOLERANCE * abs(lowest_mean)
        is_above = high > highest_mean + FACET_PROBE_TOLERANCE * abs(highest_mean)
        return anywhere(comm, is_below | is_above)

    def _has_hidden_peak(self, means: FloatArray, sizes: FloatArray) -> bool:
        """Whether the samples have a peak or a trough over twice as large as any mean shows."""
        comm = self._comm
        average = total(comm, means * sizes) / total(comm, sizes)
        integral = total(comm, np.abs(means) * sizes)
        margin = MIN_UNRESOLVED_PEAK_FRACTION * integral / total(comm, sizes)
        sampled_peak = largest(comm, self._highest_sample) - average
        sampled_trough = average - smallest(comm, self._lowest_sample)
        mean_peak = largest(comm, means) - average
        mean_trough = average - smallest(comm, means)
        return sampled_peak > 2 * mean_peak + margin or sampled_trough > 2 * mean_trough + margin

    def _two_rule_estimate(self, corners: FloatArray, cells: IntArray) -> _TwoRuleEstimate:
        """Apply the two rules to simplices, each of which lies in the matching one of `cells`."""
        points, weights = _two_rules(self._dimension)
        means, check_means, low, high = self._apply_rules(corners, cells, points, weights)
        oscillation = high - low
        if self._enclose is not None:
            # The enclosure is for the slightly smaller simplex of the samples near the vertices.
            inner_vertices = points[self._dimension + 1 : -1]
            batch_size = SAMPLES_PER_BATCH // len(points)
            for start in range(0, len(cells), batch_size):
                batch = slice(start, start + batch_size)
                lower, upper = self._enclose(inner_vertices @ corners[batch].transpose(2, 1, 0))
                oscillation[batch] = np.fmax(oscillation[batch], upper - lower)
        return _TwoRuleEstimate(means, check_means, low, high, oscillation)

    def _composite_rule(self, cells: IntArray, levels: int) -> FloatArray:
        """The mean by the composite midpoint rule, and the range of its samples: (3, cells)."""
        points = _piece_centroids(self._dimension, levels)
        weights = np.full((len(points), 1), 1 / len(points))
        return self._apply_rules(self._corners[cells], cells, points, weights)

    def _apply_rules(
        self, corners: FloatArray, cells: IntArray, points: FloatArray, weights: FloatArray
    ) -> FloatArray:
        """Sample the function on simplices, and form weighted sums of the samples.

        Args:
            corners: the simplices, with shape (simplices, vertices, 3).
            cells: the cell in which each simplex lies.
            points: barycentric coordinates, with shape (points, vertices).
            weights: one column for each rule, with shape (points, rules).

        Returns:
            An array of shape (rules + 2, simplices). Its rows are the result of each rule, the
            smallest sample and the largest sample.
        """
        parts = [np.empty((weights.shape[1] + 2, 0))]
        batch_size = max(SAMPLES_PER_BATCH // len(points), 1)
        with together(self._comm):
            for start in range(0, len(cells), batch_size):
                batch = slice(start, start + batch_size)
                x = (corners[batch].transpose(2, 0, 1) @ points.T).reshape(3, -1)
                values = self._sample(x, np.repeat(cells[batch], len(points)))
                values = np.ascontiguousarray(values.reshape(-1, len(points)).T)
                parts.append(
                    np.vstack([weights.T @ values, values.min(axis=0), values.max(axis=0)])
                )
        results = np.hstack(parts)
        self._lowest_sample = np.fmin.reduce(results[-2], initial=self._lowest_sample)
        self._highest_sample = np.fmax.reduce(results[-1], initial=self._highest_sample)
        return results


@cache
def _two_rules(dimension: int) -> tuple[FloatArray, FloatArray]:
    """The barycentric points and the weights of two rules of degree two on a simplex.

    The first rule has one Gauss point for each vertex. The second rule has a point next to each
    vertex, and the centroid. The points are listed in that order, and the weights have the shape
    (points, 2).
    """
    vertex_count = dimension + 1
    centroid = np.full((1, vertex_count), 1 / vertex_count)
    vertices = np.eye(vertex_count)
    gauss_points = centroid + (vertices - centroid) / np.sqrt(dimension + 2)
    near_vertices = centroid + VERTEX_SAMPLE_FRACTION * (vertices - centroid)
    points = np.concatenate([gauss_points, near_vertices, centroid])
    weights = np.zeros((len(points), 2))
    weights[:vertex_count, 0] = 1 / vertex_count
    weights[vertex_count:-1, 1] = 1 / vertex_count / (dimension + 2)
    weights[-1, 1] = 1 - 1 / (dimension + 2)
    return points, weights


@cache
def _piece_centroids(dimension: int, levels: int) -> FloatArray:
    """The barycentric centroids of the pieces of a simplex after `levels` subdivisions."""
    pieces = np.eye(dimension + 1)[None]
    for _ in range(levels):
        pieces = _children_of(pieces, child_corners(dimension))
    return pieces.mean(axis=1)


def _children_of(simplices: FloatArray, children: FloatArray) -> FloatArray:
    """The corners of the children of each simplex, given their barycentric coordinates."""
    return (children @ simplices[:, None]).reshape(-1, *simplices.shape[1:])
