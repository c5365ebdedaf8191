"""Adaptive quadrature for the norms of an error, whose exact solution may be singular.

Two Gauss rules are applied to each cell. The better one gives the integrals, and the difference
between the two estimates their error. A piece with a large estimate is replaced by its 2^d
children, and so on. This follows a point singularity to about 1e-9 of its cell. It follows a jump
or a kink as far as a budget of pieces allows. A feature that both rules miss is not found.

A piece is given by the barycentric coordinates of its corners in its cell. Every decision depends
only on sums over all ranks, so the result does not depend on the partition.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.geometry import child_corners, diameters
from physarum_fem.base.parallel import summed, together, total
from physarum_fem.errors import InputError, point_text

# For each dimension, the cell, and the family and the degree of the better rule and of the other.
# The square of the error of a linear function has degree four, to leading order. The better rules
# have no symmetric points, so they do not sample a singularity at a centroid or on a median.
ERROR_RULES = {
    1: ("interval", ("gauss_jacobi", 11), ("gauss_jacobi", 7)),
    2: ("triangle", ("gauss_jacobi", 7), ("xiao_gimbutas", 4)),
    3: ("tetrahedron", ("xiao_gimbutas", 6), ("xiao_gimbutas", 4)),
}
# The target for the sum of the estimates, relative to each integral. It is a round value, for the
# three digits that a table shows. The estimates are those of the worse rule, so it is cautious.
ERROR_INTEGRAL_TOLERANCE = 1e-3
# The subdivision may make this many pieces, or as many as there are cells. It is a round value,
# which bounds the time for a jump across the cells.
ERROR_PIECE_BUDGET = 2**16
# A small mesh is first subdivided uniformly into at most this many pieces, so that narrow features
# are found. It is a round value, at which that takes a few milliseconds.
MAX_UNIFORM_PIECES = 2**11
# A piece is subdivided only if its diameter is above this fraction of the largest coordinate of its
# cell. It is a round value, which keeps the points of a difference quotient apart in rounding.
MIN_PIECE_DIAMETER = 1e-10
# The integrals have not converged if the estimates of the smallest pieces sum to more than the
# first fraction, or if all estimates sum to more than the second. They are round values. The first
# detects an integral that diverges like a logarithm. The second is large because the errors along a
# jump have both signs, and mostly cancel.
MAX_SINGULAR_ESTIMATE = 2e-3
MAX_TOTAL_ESTIMATE = 0.25
# The pieces are sampled in batches of this size, a round value that bounds the memory.
ERROR_PIECES_PER_BATCH = 2**10


class Rule(NamedTuple):
    """A quadrature rule on a simplex.

    Attributes:
        points: barycentric coordinates, with shape (points, vertices).
        weights: positive weights, whose sum is one.
    """

    points: FloatArray
    weights: FloatArray


class CellPieces(NamedTuple):
    """Some pieces of cells, which have all been subdivided equally often.

    Attributes:
        cells: the cell of each piece.
        corners: barycentric coordinates in that cell, with shape (pieces, corners, vertices).
        scale: the length of an edge of a piece, as a fraction of that of its cell.
    """

    cells: IntArray
    corners: np.ndarray
    scale: float

    def some(self, selection: BoolArray | slice) -> "CellPieces":
        """Those pieces that a mask or a slice selects."""
        return CellPieces(self.cells[selection], self.corners[selection], self.scale)

    def children(self) -> "CellPieces":
        """The 2^d children of each piece."""
        children = child_corners(self.corners.shape[1] - 1)
        corners = (children @ self.corners[:, None]).reshape(-1, *children.shape[1:])
        return CellPieces(np.repeat(self.cells, len(children)), corners, self.scale / 2)


class ErrorIntegrals(NamedTuple):
    """The result of `integrate`.

    Attributes:
        values: the integral of each quantity over each cell, with shape (quantities, cells).
        has_converged: whether the sums over the cells can be trusted.
    """

    values: FloatArray
    has_converged: bool


# Gives the means of some quantities on some pieces by a rule, with shape (quantities, pieces).
type PieceMeans = Callable[[CellPieces, Rule], FloatArray]


def integrate(
    comm: MPI.Comm,
    corners: FloatArray,
    volumes: FloatArray,
    means: PieceMeans,
    scales: Callable[[FloatArray], FloatArray] | None,
) -> ErrorIntegrals:
    """Integrate some quantities over each cell. Collective.

    Args:
        corners: the corners of this rank's cells, with shape (cells, vertices, 3).
        volumes: the weight of each cell in an integral.
        scales: takes the first estimates of the integrals over all cells, and gives the sizes to
            which their errors are relative. If it is None, no piece is subdivided adaptively.
    """
    dimension = corners.shape[1] - 1
    cell_count = len(corners)
    pieces = _whole_cells(corners)
    while total(comm, len(pieces.cells)) * 2**dimension <= MAX_UNIFORM_PIECES:
        pieces = pieces.children()
    better, other = _rules(dimension)

    def apply(pieces: CellPieces, rule: Rule) -> FloatArray:
        with together(comm), np.errstate(all="ignore"):
            starts = range(0, max(len(pieces.cells), 1), ERROR_PIECES_PER_BATCH)
            batches = (
                pieces.some(slice(start, start + ERROR_PIECES_PER_BATCH)) for start in starts
            )
            found = np.hstack([means(batch, rule) for batch in batches])
            if rule is better:
                _require_finite(corners, pieces, found)
        return found * (volumes[pieces.cells] * pieces.scale**dimension)

    def by_cell(pieces: CellPieces, values: FloatArray) -> FloatArray:
        return np.array([np.bincount(pieces.cells, row, cell_count) for row in values], dtype=float)

    values = apply(pieces, better)
    if scales is None:
        return ErrorIntegrals(by_cell(pieces, values), has_converged=True)

    sizes = scales(summed(comm, values.sum(axis=1)))[:, None]
    sizes = np.where(sizes > 0, sizes, np.inf)
    piece_count = total(comm, len(pieces.cells))
    budget = max(ERROR_PIECE_BUDGET, piece_count)
    allowed = ERROR_INTEGRAL_TOLERANCE / piece_count
    resolutions = diameters(corners) / np.abs(corners).max(axis=(1, 2), initial=1e-300)
    integrals = np.zeros((len(values), cell_count))
    accepted_estimate = 0.0
    singular_estimate = 0.0
    while True:
        checks = apply(pieces, other)
        # The other rule may sample a singularity. Its piece is then subdivided.
        differences = np.abs(values - np.where(np.isfinite(checks), checks, 0.0))
        estimates = (differences / sizes).max(axis=0)
        is_divisible = pieces.scale * resolutions[pieces.cells] > MIN_PIECE_DIAMETER
        singular_estimate += total(comm, estimates[~is_divisible])
        is_marked = is_divisible & (estimates > allowed)
        if accepted_estimate + total(comm, estimates) <= ERROR_INTEGRAL_TOLERANCE:
            is_marked[:] = False
        # A round may use half of the budget, so that some is left for a point singularity.
        while (child_count := total(comm, is_marked) * 2**dimension) > budget / 2:
            allowed *= 2
            is_marked &= estimates > allowed
        budget -= child_count

        accepted_estimate += total(comm, estimates[~is_marked])
        integrals += by_cell(pieces, values * ~is_marked)
        if not child_count:
            break
        pieces = pieces.some(is_marked).children()
        values = apply(pieces, better)
    is_singular = singular_estimate > MAX_SINGULAR_ESTIMATE
    return ErrorIntegrals(integrals, not is_singular and accepted_estimate <= MAX_TOTAL_ESTIMATE)


def mean_magnitude(values: FloatArray, rule: Rule) -> FloatArray:
    """The mean of |f| on each piece, from the values of f with shape (pieces, points).

    The error of a constant changes its sign within almost every cell, and a Gauss rule misses the
    integral of that kink by several per cent. So the rule is corrected by its own error for the
    linear least-squares fit of f, whose magnitude can be integrated exactly.
    """
    weighted = rule.points.T * rule.weights
    at_corners = np.linalg.solve(weighted @ rule.points, weighted) @ values.T
    fit = (rule.points @ at_corners).T
    positive_mean = _positive_part(np.sort(at_corners, axis=0)) / len(at_corners)
    exact_for_fit = 2 * positive_mean - at_corners.mean(axis=0)
    return (np.abs(values) - np.abs(fit)) @ rule.weights + exact_for_fit


def _positive_part(values: FloatArray) -> FloatArray:
    """d + 1 times the mean of max(f, 0) for a linear f, from its sorted values at the vertices.

    This is the divided difference of max(t, 0)^(d + 1) at those values. De Boor's recurrence finds
    it by convex combinations, so equal values do no harm.
    """
    low = values[0]
    high = values[-1]
    if len(values) == 1:
        return np.maximum(low, 0.0)
    changes_sign = (low < 0) & (high > 0)
    combined = high * _positive_part(values[1:]) - low * _positive_part(values[:-1])
    combined /= np.where(changes_sign, high - low, 1.0)
    return np.where(changes_sign, combined, np.maximum(values.sum(axis=0), 0.0))


def _whole_cells(corners: FloatArray) -> CellPieces:
    """Each cell as one piece, whose corners are sorted by position and not by their numbers."""
    # Irrational weights keep the vertices of a lattice apart.
    order = np.argsort(corners @ np.sqrt([2, 3, 5]), axis=1)
    return CellPieces(np.arange(len(corners)), np.eye(corners.shape[1], dtype=bool)[order], 1.0)


def _require_finite(corners: FloatArray, pieces: CellPieces, means: FloatArray) -> None:
    is_finite = np.isfinite(means).all(axis=0)
    if not is_finite.all():
        piece = int(np.argmin(is_finite))
        centroid = pieces.corners[piece].mean(axis=0) @ corners[pieces.cells[piece]]
        raise InputError(f"it is not a finite number near {point_text(centroid)}.")


@cache
def _rules(dimension: int) -> tuple[Rule, Rule]:
    """The better rule and the other rule on a simplex."""
    cell, better, other = ERROR_RULES[dimension]

    def rule(family: str, degree: int) -> Rule:
        found = basix.make_quadrature(basix.CellType[cell], degree, basix.QuadratureType[family])
        points, weights = map(np.array, found)
        return Rule(np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum())

    return rule(*better), rule(*other)
