"""The integral of a source density on each cell, with an estimate of its own error.

The means of `physarum_fem.meshing.quadrature` are too coarse to tell whether sources balance. This
module integrates again, on the cells where those means are least accurate.

1. A Newton-Cotes rule of degree four is applied to each piece. The residual of a cubic fit to its
   samples estimates the error. A piece is rough if that residual is a large part of the range of
   the samples, as at a jump, a kink or a singularity.
2. The pieces with the largest errors are subdivided, until a budget is spent. So are the neighbours
   of the rough pieces, because a corner of a jump may reach into them between their samples.
3. The pieces that are still inaccurate are integrated by stratified random sampling. A fixed rule
   would make the same error all along a jump that is parallel to the facets. Random errors cancel,
   and their variance can be estimated.

The key of the random numbers follows from the place of a piece, and not from the partition.
All public functions and methods are collective.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.geometry import volumes
from physarum_fem.base.parallel import anywhere, largest, smallest, together, total
from physarum_fem.meshing.means import Integrand
from physarum_fem.meshing.newton_cotes import NEWTON_COTES_LEVELS, newton_cotes_rule, shrunk
from physarum_fem.meshing.quadrature import (
    COMPOSITE_RULE_LEVELS,
    MAX_ADAPTIVE_LEVELS,
    MISSED_FEATURE_RANGE_RATIO,
    SAMPLES_PER_BATCH,
)
from physarum_fem.meshing.stratified_sampling import (
    HashArray,
    derived_keys,
    hashed,
    mean_and_variance,
    paired_strata,
    random_points,
    subdivided,
)

# A piece is rough if the rms residual of the cubic fit exceeds this fraction of the range of its
# samples. A jump that cuts off only one vertex gives about 0.02. A sine gives this value if the
# piece spans a third of its period.
ROUGH_RESIDUAL_FRACTION = 0.005
# The residual of a smooth function falls 16 times with each level, but not that of a jump.
# A piece has converged if its residual is below this fraction of its parent's, which lies between.
CONVERGED_RESIDUAL_FRACTION = 1 / 8
# The error of a piece that is not rough is taken as its residual times the first factor if it has
# converged, and times the second if it may hold a small jump. Both were chosen in random trials
# with known integrals, in which the true error of the sum was at most about half of the estimate.
CONVERGED_ERROR_FACTOR = 1.0
UNCONVERGED_ERROR_FACTOR = 8.0
# A piece is left to random sampling if its error exceeds this fraction of the range of its samples.
# It is a round value, about the margin that the sampling leaves on smooth pieces.
SAMPLED_ERROR_FRACTION = 2e-3
# The difference of the two first rules is multiplied by this, since it can be a few times smaller
# than the error at a small jump. It is a round value.
FIRST_ERROR_FACTOR = 4
# A piece is not subdivided if its error is below this fraction of the integral of the magnitude.
# It is a round value. With a much larger one, a singularity would not be followed far enough.
NEGLIGIBLE_PIECE_ERROR = 1e-10
# The cells whose errors sum to at most this fraction of that integral keep their first means. It is
# a round value, which spares a smooth density on a fine mesh a second integration.
NEGLIGIBLE_TOTAL_ERROR = 1e-6
# A function is truly rough if it is so after this many subdivisions. It is a round value, after
# which a smooth function that the mesh nearly resolves is resolved well.
ROUGHNESS_TEST_LEVELS = 2
# The budgets of pieces for the rough cells and for the smooth cells. They are round values, which
# take a fraction of a second. The neighbours of the last level may exceed a budget a few times.
ROUGH_PIECE_BUDGET = 2**13
SMOOTH_PIECE_BUDGET = 2**11
# Whatever is left of the budget, each level may make this many pieces. It is a round value, which
# is enough to follow a few singular points.
MIN_PIECES_PER_LEVEL = 512
# The number of random samples for each piece of the budget. It is a round value, at which the
# sampling takes about as long as the subdivision.
RANDOM_SAMPLES_PER_PIECE = 128
# This fraction of the samples is spread evenly over the pieces, and the others in proportion to
# the errors. It is a round value, which leaves some samples for features that the rule has missed.
EVEN_SAMPLE_FRACTION = 0.25
# An enclosure that is far wider than the samples shows a hidden feature only if it keeps this
# fraction of its parent's width. A mere overestimate of a smooth function halves with each level.
HIDDEN_FEATURE_WIDTH_FRACTION = 0.75
# The pieces that are left at the last level lie at a singularity. Their error is taken as this
# multiple of their integral, which sums the geometric series for a pole like r^(0.1 - d).
SINGULAR_REMAINDER_FACTOR = 15


class CellIntegrals(NamedTuple):
    """The mean of a function on each cell, and its error. Each array has the shape (cells,).

    The product of any array with the volumes of the cells may be summed over the cells.

    Attributes:
        means: the means.
        errors: an estimate of the error that does not come from random sampling.
        variances: the variance of the sampled integral, divided by the volume of the cell.
    """

    means: FloatArray
    errors: FloatArray
    variances: FloatArray


class _Pieces(NamedTuple):
    """Simplices within the cells. Each array has one row for each piece.

    Attributes:
        corners: the corners, with shape (pieces, vertices, 3).
        rows: the cell of the piece, as an index into the cells of the integrand.
        fractions: the volume of the piece, divided by that of its cell.
        keys: the seed of the piece's random numbers.
        parent_widths: the width of the enclosure of the function on the parent.
        parent_residuals: the residual of the cubic fit on the parent.
    """

    corners: FloatArray
    rows: IntArray
    fractions: FloatArray
    keys: HashArray
    parent_widths: FloatArray
    parent_residuals: FloatArray

    def only(self, selected: BoolArray) -> "_Pieces":
        """The pieces that a mask selects."""
        return _Pieces(*(array[selected] for array in self))  # type: ignore[arg-type]

    def children(self, selected: BoolArray, estimate: "_PieceEstimate") -> "_Pieces":
        """The pieces into which one subdivision cuts the selected pieces."""
        count = 2 ** (self.corners.shape[1] - 1)
        return _Pieces(
            corners=subdivided(self.corners[selected]),
            rows=np.repeat(self.rows[selected], count),
            fractions=np.repeat(self.fractions[selected] / count, count),
            keys=derived_keys(self.keys[selected], count).ravel(),
            parent_widths=np.repeat(estimate.widths[selected], count),
            parent_residuals=np.repeat(estimate.residuals[selected], count),
        )


class _PieceEstimate(NamedTuple):
    """The result of the Newton-Cotes rule. Each array has one value for each piece.

    Attributes:
        means, errors: the mean, and an estimate of its error.
        is_rough: whether the function is rough on the piece, or has a hidden feature there.
        ranges: the width of the range of the samples.
        residuals: the root mean square of the residual of a cubic fit to the samples.
        widths: the width of the enclosure, or zero if there is none.
    """

    means: FloatArray
    errors: FloatArray
    is_rough: BoolArray
    ranges: FloatArray
    residuals: FloatArray
    widths: FloatArray


class AdaptiveIntegration:
    """The integration of one function on the cells of its integrand, in two parts.

    Args:
        corners: the corners of those cells, with shape (cells, vertices, 3).
        means: the means that the first quadrature found on them.
    """

    def __init__(
        self, comm: MPI.Comm, integrand: Integrand, corners: FloatArray, means: FloatArray
    ) -> None:
        self._comm = comm
        self._integrand = integrand
        self._corners = corners
        self._dimension = corners.shape[1] - 1
        self._volumes = volumes(corners)
        self._first_means = means
        self._magnitude = total(comm, np.abs(means) * self._volumes)

    def rough_cells(self) -> BoolArray:
        """Whether the function is rough on each cell, or on a neighbour of that cell."""
        cells, estimate = self._suspect_cells
        is_rough = np.zeros(len(self._corners), dtype=bool)
        is_rough[cells.rows] = estimate.is_rough | self._missed_features()
        return self._with_neighbours(self._corners, is_rough)

    def stays_rough(self) -> bool:
        """Whether the roughest cells hold pieces that are rough too, unlike a smooth function."""
        if anywhere(self._comm, self._missed_features()):
            return True
        pieces, estimate = self._suspect_cells
        for _ in range(ROUGHNESS_TEST_LEVELS):
            errors = np.where(estimate.is_rough, estimate.errors, 0.0) * self._volumes[pieces.rows]
            is_followed = errors > largest(self._comm, errors) / 2
            pieces = pieces.children(is_followed, estimate)
            estimate = self._estimate(pieces)
        return anywhere(self._comm, estimate.is_rough)

    @cached_property
    def _suspect_cells(self) -> tuple[_Pieces, _PieceEstimate]:
        """The cells on which the first rules disagreed by an amount that matters."""
        integrand = self._integrand
        is_significant = integrand.ranges * self._volumes > NEGLIGIBLE_TOTAL_ERROR * self._magnitude
        cells = self._whole_cells(integrand.is_suspect & is_significant)
        return cells, self._estimate(cells)

    def _missed_features(self) -> BoolArray:
        """Whether the rule misses what the first samples found, on each of the suspect cells."""
        cells, estimate = self._suspect_cells
        first_ranges = self._integrand.ranges[cells.rows]
        is_missed = first_ranges > MISSED_FEATURE_RANGE_RATIO * estimate.ranges
        return is_missed & (self._integrand.enclose is None)

    def on_rough_cells(self, selected: BoolArray) -> CellIntegrals:
        """The integrals on the `rough_cells`. The other cells keep their first means."""
        # Without an enclosure, coarser pieces could miss what the first samples have found.
        is_searched = self._integrand.is_suspect & (self._integrand.enclose is None)
        min_levels = is_searched * (self._integrand.search_levels - NEWTON_COTES_LEVELS)
        return self._integrate(selected, min_levels, ROUGH_PIECE_BUDGET)

    def on_smooth_cells(self, selected: BoolArray) -> CellIntegrals:
        """The integrals on some smooth cells. Those whose first means are accurate keep them."""
        first_errors = np.where(selected, FIRST_ERROR_FACTOR * self._integrand.errors, 0.0)
        count = total(self._comm, len(first_errors))
        allowed = NEGLIGIBLE_TOTAL_ERROR * self._magnitude / max(count, 1)
        is_inaccurate = ~(first_errors * self._volumes <= allowed)
        min_levels = np.zeros(len(selected), dtype=np.int64)
        integrals = self._integrate(is_inaccurate, min_levels, SMOOTH_PIECE_BUDGET)
        return integrals._replace(errors=np.where(is_inaccurate, integrals.errors, first_errors))

    def _integrate(self, selected: BoolArray, min_levels: IntArray, budget: int) -> CellIntegrals:
        """The integrals on the selected cells. The others keep their means, without an error.

        Args:
            min_levels: how often each cell is subdivided at least.
            budget: about the number of pieces that may be made.
        """
        count = len(selected)
        means = np.where(selected, 0.0, self._first_means)
        sums = CellIntegrals(means, np.zeros(count), np.zeros(count))
        if not anywhere(self._comm, selected):
            return sums
        with np.errstate(all="ignore"):
            pieces, errors = self._subdivide(self._whole_cells(selected), min_levels, budget, sums)
            levels = self._sampling_levels(errors, RANDOM_SAMPLES_PER_PIECE * budget)
            with together(self._comm):
                for level in np.unique(levels).tolist():
                    self._sample(pieces.only(levels == level), level, sums)
        return sums

    def _subdivide(
        self, pieces: _Pieces, min_levels: IntArray, budget: int, sums: CellIntegrals
    ) -> tuple[_Pieces, FloatArray]:
        """Add the accurate pieces to the sums, in place. Return the others, with their errors."""
        count = len(sums.means)
        negligible = NEGLIGIBLE_PIECE_ERROR * self._magnitude
        threshold = negligible
        left_over = []
        for level in range(MAX_ADAPTIVE_LEVELS + 1):
            estimate = self._estimate(pieces)
            means = estimate.means * pieces.fractions
            mean_errors = estimate.errors * pieces.fractions
            errors = mean_errors * self._volumes[pieces.rows]
            threshold = self._affordable_threshold(errors, threshold, budget)
            is_split = errors > threshold
            is_split |= self._with_neighbours(pieces.corners, is_split & estimate.is_rough)
            is_split |= level < min_levels[pieces.rows]
            if level == MAX_ADAPTIVE_LEVELS:
                remainders = SINGULAR_REMAINDER_FACTOR * np.abs(means) * is_split
                sums.errors[:] += np.bincount(pieces.rows, remainders, count)
                is_split[:] = False

            is_sampled = (errors > negligible) & ~is_split
            is_sampled &= estimate.errors > SAMPLED_ERROR_FRACTION * estimate.ranges
            is_sampled |= self._with_neighbours(pieces.corners, is_sampled & estimate.is_rough)
            is_sampled &= ~is_split
            left_over.append((*pieces.only(is_sampled), errors[is_sampled]))
            is_done = ~(is_split | is_sampled)
            sums.means[:] += np.bincount(pieces.rows[is_done], means[is_done], count)
            sums.errors[:] += np.bincount(pieces.rows[is_done], mean_errors[is_done], count)

            pieces = pieces.children(is_split, estimate)
            new_count = int(total(self._comm, len(pieces.rows)))
            if not new_count:
                break
            budget -= new_count
        *arrays, errors = map(np.concatenate, zip(*left_over, strict=True))
        return _Pieces(*arrays), errors

    def _affordable_threshold(self, errors: FloatArray, threshold: float, budget: int) -> float:
        """The threshold, doubled until the budget can subdivide all pieces with larger errors."""
        affordable = max(budget, MIN_PIECES_PER_LEVEL) / 2**self._dimension
        while total(self._comm, errors > threshold) > affordable:
            threshold = 2 * threshold if threshold else np.inf
        return threshold

    @np.errstate(all="ignore")
    def _estimate(self, pieces: _Pieces) -> _PieceEstimate:
        """Apply the Newton-Cotes rule to each piece, and enclose the function if possible."""
        points, weights, null_rules = newton_cotes_rule(self._dimension)
        enclose = self._integrand.enclose
        means, residuals, ranges, widths = np.zeros((4, len(pieces.rows)))
        with together(self._comm):
            for batch in _batches(len(pieces.rows), len(points)):
                corners = pieces.corners[batch]
                values = self._values(corners.transpose(2, 0, 1) @ points.T, pieces.rows[batch])
                values = np.ascontiguousarray(values.T)
                low = values.min(axis=0)
                high = values.max(axis=0)
                ranges[batch] = high - low
                # Some weights are negative, but the mean of a positive function must be positive.
                means[batch] = np.clip(weights @ values, low, high)
                relative = (values - low) / np.where(high > low, high - low, 1.0)
                residuals[batch] = np.linalg.norm(null_rules @ relative, axis=0) * (high - low)
                if enclose is not None:
                    inner_vertices = shrunk(np.eye(self._dimension + 1))
                    lower, upper = enclose(inner_vertices @ corners.transpose(2, 1, 0))
                    widths[batch] = np.fmin(upper - lower, self._integrand.largest_range)

        is_rough = residuals > ROUGH_RESIDUAL_FRACTION * ranges
        has_converged = residuals < CONVERGED_RESIDUAL_FRACTION * pieces.parent_residuals
        factors = np.where(has_converged, CONVERGED_ERROR_FACTOR, UNCONVERGED_ERROR_FACTOR)
        errors = np.where(is_rough, ranges, factors * residuals)
        is_hidden = widths > MISSED_FEATURE_RANGE_RATIO * ranges
        is_hidden &= widths > HIDDEN_FEATURE_WIDTH_FRACTION * pieces.parent_widths
        errors = np.where(is_hidden, widths, errors)
        return _PieceEstimate(means, errors, is_rough | is_hidden, ranges, residuals, widths)

    def _sampling_levels(self, errors: FloatArray, budget: int) -> IntArray:
        """How often to subdivide each piece into strata, for about `budget` samples in all."""
        comm = self._comm
        errors = np.where(np.isfinite(errors), errors, 0.0)
        by_error = errors / (total(comm, errors) or 1.0)
        evenly = 1 / max(total(comm, len(errors)), 1)
        fractions = (1 - EVEN_SAMPLE_FRACTION) * by_error + EVEN_SAMPLE_FRACTION * evenly
        levels = np.round(np.log2(fractions * budget / 2) / self._dimension).astype(np.int64)
        return np.clip(levels, 1, COMPOSITE_RULE_LEVELS[self._dimension] + 1)

    def _sample(self, pieces: _Pieces, levels: int, sums: CellIntegrals) -> None:
        """Add some pieces to the sums, in place, by two samples in each stratum. Not collective."""
        strata = paired_strata(self._dimension, levels)
        means, variances = np.zeros((2, len(pieces.rows)))
        for batch in _batches(len(pieces.rows), len(strata)):
            points = random_points(pieces.keys[batch], strata) @ pieces.corners[batch]
            values = self._values(np.moveaxis(points, 2, 0), pieces.rows[batch])
            means[batch], variances[batch] = mean_and_variance(values)
        count = len(sums.means)
        sums.means[:] += np.bincount(pieces.rows, pieces.fractions * means, count)
        of_means = np.bincount(pieces.rows, pieces.fractions**2 * variances, count)
        sums.variances[:] += of_means * self._volumes

    def _values(self, points: FloatArray, rows: IntArray) -> FloatArray:
        """The function at points with shape (3, pieces, samples). Not collective.

        A sample on a singularity counts as zero.
        """
        values = self._integrand.sample(points.reshape(3, -1), np.repeat(rows, points.shape[2]))
        return np.where(np.isfinite(values), values, 0.0).reshape(points.shape[1:])

    def _whole_cells(self, selected: BoolArray) -> _Pieces:
        """The selected cells as pieces, with keys that do not depend on the unit of length."""
        corners = self._corners[selected]
        places = corners.mean(axis=1) @ np.sqrt([2.0, 3.0, 5.0])
        first = smallest(self._comm, places)
        span = largest(self._comm, places) - first
        # The places are rounded to 24 bits, so that rounding errors seldom change a key.
        keys = np.round(2**24 * (places - first) / (span or 1.0)).astype(np.uint64)
        zeros = np.zeros(len(corners))
        return _Pieces(corners, np.flatnonzero(selected), zeros + 1, keys, zeros, zeros)

    def _with_neighbours(self, corners: FloatArray, selected: BoolArray) -> BoolArray:
        """Whether each simplex shares a vertex with a selected one on any rank."""
        if not anywhere(self._comm, selected):
            return selected
        # Adding zero turns -0.0 into 0.0, which has other bits.
        bits: HashArray = np.asarray(corners + 0.0).view(np.uint64)
        x, y, z = bits.transpose(2, 0, 1)
        vertices = hashed(hashed(hashed(x) + y) + z)
        marked = np.sort(np.concatenate(self._comm.allgather(vertices[selected].ravel())))
        nearest = marked.take(np.searchsorted(marked, vertices), mode="clip")
        return np.asarray((nearest == vertices).any(axis=1))


def _batches(count: int, samples_each: int) -> list[slice]:
    size = max(SAMPLES_PER_BATCH // samples_each, 1)
    return [slice(start, start + size) for start in range(0, count, size)]
