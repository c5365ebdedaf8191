"""Enclosures of a function that varies within the cells, for the bounds on the power.

Each cell is divided into pieces, with a Taylor model of the function on each piece. The models are
then combined into one affine function on the cell, and bounds on the distance from it.

An expression has true Taylor models, and its pieces are subdivided where the models are too wide.
Any other function can only be sampled. Each sample then counts as a piece on which the function is
constant, and the same formulae give an estimate in place of an enclosure.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI

from physarum_fem.base import geometry
from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import threshold, total
from physarum_fem.inputs.taylor_models import AFFINE_RANGE_ROUNDING, TaylorModel, affine_covariance

# Takes corners of shape (3, vertices, simplices), and returns the model on each simplex.
type Modeller = Callable[[FloatArray], TaylorModel]

# The subdivision may make this number of pieces, and the second number more for each cell. Both are
# round values that bound the time.
ENCLOSURE_PIECE_BUDGET = 2**18
ENCLOSURE_PIECES_PER_CELL = 8
# The subdivision ends after this number of rounds, where a piece may be 1e-9 of its cell across.
MAX_ENCLOSURE_ROUNDS = 30
# Pieces and samples are processed in batches of this size, a round value that stays in the cache.
PIECES_PER_BATCH = 2**13
# The errors of the means of a density must be carried across the domain, and its oscillation only
# across a cell. The first may cost this fraction of the second. It is a round value, at which those
# errors make up 2% of the duality gap for a Gaussian source.
MEAN_ERROR_COST_FRACTION = 0.005
# The means of a density need no more than this relative accuracy. It is a round value.
MIN_RELATIVE_MEAN_ERROR = 1e-9
# A piece of a positive coefficient is divided if its relative radius, times its fraction of the
# cell, exceeds this. It is a round value, at which a jump is followed for five levels in 2D.
MAX_RELATIVE_MODEL_RADIUS = 1e-3
# The slope of a minorant is the best of these multiples of the slope of the function. They are
# round values. The smaller ones serve at jumps and poles, where the full slope would reach zero.
MINORANT_SLOPE_FACTORS = (1.0, 0.5, 0.1, 0.0)
# A function is rough on a cell if its distance from its affine part exceeds this multiple of that
# part's deviation. It is a round value. At a jump the multiple is 0.5 or more, on any cell.
ROUGH_RESIDUAL_RATIO = 0.3
# A function without models is sampled at about this number of points, or else on one level of
# pieces in each cell. It is a round value that bounds the time.
ESTIMATE_SAMPLE_BUDGET = 2**18


class Enclosure(NamedTuple):
    """What is known of a function f on each cell. The last axis of each array runs over the cells.

    Attributes:
        affine: the values at the vertices of an affine function that is close to f.
        mean_error: a bound on the difference of the means of f and of the affine function.
        residual: bounds on the mean magnitude and on the root mean square of their difference, with
            shape (2, cells).
        low, high: the range of f.
        magnitude: a lower and an upper bound on the mean of |f|, with shape (2, cells).
        minorant: the values at the vertices of an affine function that is nowhere above f.
    """

    affine: FloatArray
    mean_error: FloatArray
    residual: FloatArray
    low: FloatArray
    high: FloatArray
    magnitude: FloatArray
    minorant: FloatArray

    @classmethod
    def constant(cls, values: FloatArray, dimension: int) -> Self:
        """The enclosure of a function that has these values on the cells."""
        return cls(
            affine=np.tile(values, (dimension + 1, 1)),
            mean_error=np.zeros_like(values),
            residual=np.zeros((2, len(values))),
            low=values.copy(),
            high=values.copy(),
            magnitude=np.tile(np.abs(values), (2, 1)),
            minorant=np.tile(values, (dimension + 1, 1)),
        )

    @property
    def mean(self) -> FloatArray:
        """The mean of the affine function."""
        return self.affine.mean(axis=0)

    @property
    def oscillation(self) -> FloatArray:
        """Bounds on the mean absolute deviation and on the standard deviation of f, (2, cells)."""
        return affine_deviation(self.affine) + self.residual

    @property
    def is_rough(self) -> BoolArray:
        """Whether f is far from affine on each cell, as it is at a jump, a ridge or a valley."""
        return ~(self.residual[1] <= ROUGH_RESIDUAL_RATIO * affine_deviation(self.affine))


class ModelledPieces(NamedTuple):
    """Simplices within cells, with a Taylor model on each. The last axis runs over the pieces.

    Attributes:
        cells: the cell of each piece.
        fractions: the fraction of the volume of that cell.
        coordinates: the barycentric coordinates of the corners, (corners, vertices, pieces).
        values: the affine part of the model at the corners, with shape (corners, pieces).
        radius, mean, mean_radius, low, high: as in the model.
    """

    cells: IntArray
    fractions: FloatArray
    coordinates: FloatArray
    values: FloatArray
    radius: FloatArray
    mean: FloatArray
    mean_radius: FloatArray
    low: FloatArray
    high: FloatArray

    def cell_means(self, values: FloatArray, count: int) -> FloatArray:
        """The mean over each of `count` cells of one value for each piece."""
        return np.bincount(self.cells, self.fractions * values, count).astype(float)

    def cell_minima(self, values: FloatArray, count: int) -> FloatArray:
        """The least value of the pieces of each cell."""
        minima = np.full(count, np.inf)
        np.minimum.at(minima, self.cells, values)
        return minima

    def at_corners(self, affine: FloatArray) -> FloatArray:
        """A function that is affine on each cell, at the corners of the pieces."""
        return np.einsum("cvn,vn->cn", self.coordinates, affine.take(self.cells, axis=1))


def affine_deviation(values: FloatArray) -> FloatArray:
    """The standard deviation of affine functions, from their values (corners, simplices)."""
    offsets = values - values.mean(axis=0)
    return np.sqrt(affine_covariance(offsets, offsets))


def affine_rms(values: FloatArray) -> FloatArray:
    """The root mean square of affine functions, from their values (corners, simplices)."""
    return np.hypot(values.mean(axis=0), affine_deviation(values))


def enclose_density(
    comm: MPI.Comm, corners: FloatArray, model: Modeller, domain_size: float
) -> Enclosure:
    """Enclose a source density, whose means must be accurate. Collective.

    Args:
        corners: the cells, with shape (cells, vertices, 3).
        domain_size: the distance over which an error of a mean may have to be carried.
    """
    count = len(corners)
    volumes = geometry.volumes(corners)
    weights = MEAN_ERROR_COST_FRACTION * geometry.diameters(corners) / domain_size

    def excess(pieces: ModelledPieces) -> FloatArray:
        means = pieces.cell_means(pieces.mean, count)
        deviations = np.abs(pieces.mean - means[pieces.cells]) + affine_deviation(pieces.values)
        oscillations = pieces.cell_means(deviations, count)
        densities = weights * oscillations + MIN_RELATIVE_MEAN_ERROR * np.abs(means)
        allowed = max(total(comm, volumes * densities), np.finfo(float).tiny)
        errors = pieces.mean_radius * pieces.fractions * volumes[pieces.cells] / allowed
        if total(comm, errors) <= 1:
            return np.zeros_like(errors)
        return errors * total(comm, len(errors))

    return _combined(_subdivided(comm, corners, model, excess), count)


def enclose_positive(comm: MPI.Comm, corners: FloatArray, model: Modeller) -> Enclosure:
    """Enclose a positive coefficient, whose relative error must be small everywhere. Collective."""

    def excess(pieces: ModelledPieces) -> FloatArray:
        relative_radius = np.where(pieces.low > 0, np.fmin(pieces.radius / pieces.low, 1.0), 1.0)
        return relative_radius * pieces.fractions / MAX_RELATIVE_MODEL_RADIUS

    return _combined(_subdivided(comm, corners, model, excess), len(corners))


def sample_points(dimension: int, cell_count: int) -> FloatArray:
    """The barycentric points at which `estimate_from_samples` needs a function, (points, d + 1)."""
    pieces_per_cell = ESTIMATE_SAMPLE_BUDGET / (max(cell_count, 1) * (dimension + 1))
    return gauss_points(dimension, max(int(np.log2(pieces_per_cell) / dimension), 1))


def estimate_from_samples(points: FloatArray, samples: FloatArray, means: FloatArray) -> Enclosure:
    """An estimate of an enclosure. Not collective.

    Args:
        points: the result of `sample_points`.
        samples: the function at those points, with shape (cells, points).
        means: the means that the problem uses. They are taken to be exact.
    """
    batch_count = 1 + samples.size // (8 * PIECES_PER_BATCH)
    parts = [_from_samples(points, batch) for batch in np.array_split(samples, batch_count)]
    sampled = Enclosure(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
    # The quadrature of the means may have found a feature that these samples have missed.
    shift = means - sampled.mean
    return sampled._replace(
        affine=sampled.affine + shift,
        residual=sampled.residual + np.abs(shift),
        low=np.minimum(sampled.low, means),
        high=np.maximum(sampled.high, means),
        magnitude=np.maximum(sampled.magnitude, np.abs(means)),
    )


@cache
def gauss_points(dimension: int, levels: int) -> FloatArray:
    """The points of the Gauss rule of degree two on each piece of a uniform subdivision."""
    pieces = np.eye(dimension + 1)[None]
    for _ in range(levels):
        pieces = (geometry.child_corners(dimension) @ pieces[:, None]).reshape(
            -1, *pieces.shape[1:]
        )
    centroids = pieces.mean(axis=1, keepdims=True)
    return (centroids + (pieces - centroids) / np.sqrt(dimension + 2)).reshape(-1, dimension + 1)


def _from_samples(points: FloatArray, samples: FloatArray) -> Enclosure:
    values = samples.ravel()
    zero = np.zeros_like(values)
    pieces = ModelledPieces(
        cells=np.arange(len(samples)).repeat(len(points)),
        fractions=np.full_like(values, 1 / len(points)),
        coordinates=np.tile(points.T, len(samples))[None],
        values=values[None],
        radius=zero,
        mean=values,
        mean_radius=zero,
        low=values,
        high=values,
    )
    return _combined(pieces, len(samples))


def _subdivided(
    comm: MPI.Comm,
    corners: FloatArray,
    model: Modeller,
    excess: Callable[[ModelledPieces], FloatArray],
) -> ModelledPieces:
    """Divide the pieces whose `excess` is above one, until none is left or the budget is spent."""
    count, vertex_count, _ = corners.shape
    children = geometry.child_corners(vertex_count - 1)
    whole_cells = np.repeat(np.eye(vertex_count)[:, :, None], count, axis=2)
    # The positions are halved like the coordinates, which keeps a facet along an axis exactly
    # there.
    positions = corners.transpose(1, 2, 0)
    pieces = _modelled(model, positions, np.arange(count), np.ones(count), whole_cells)
    budget = ENCLOSURE_PIECE_BUDGET + ENCLOSURE_PIECES_PER_CELL * total(comm, count)
    for _ in range(MAX_ENCLOSURE_ROUNDS):
        with np.errstate(all="ignore"):
            priorities = np.fmin(excess(pieces), 1 / np.finfo(float).eps)
        is_divided = priorities > 1
        # A round takes half of the budget at most, so that the worst pieces get further rounds.
        affordable = budget / (2 * len(children))
        if total(comm, is_divided) > affordable:
            is_divided &= priorities >= threshold(comm, priorities, 1.0 * is_divided, affordable)
        new_count = len(children) * total(comm, is_divided)
        if not 0 < new_count <= budget:
            break
        budget -= new_count
        new_positions = _of_children(positions, is_divided, children)
        new = _modelled(
            model,
            new_positions,
            np.tile(pieces.cells[is_divided], len(children)),
            np.tile(pieces.fractions[is_divided], len(children)) / len(children),
            _of_children(pieces.coordinates, is_divided, children),
        )
        positions = np.concatenate([positions.compress(~is_divided, axis=2), new_positions], axis=2)
        kept = [array.compress(~is_divided, axis=-1) for array in pieces]
        pairs = zip(kept, new, strict=True)
        joined: list[np.ndarray] = [np.concatenate(pair, axis=-1) for pair in pairs]
        pieces = ModelledPieces(*joined)
    return pieces


def _of_children(values: FloatArray, is_divided: BoolArray, children: FloatArray) -> FloatArray:
    """Affine functions at the corners of the children of some pieces, (corners, rows, pieces)."""
    parents = values.compress(is_divided, axis=2)
    by_child = np.einsum("kcp,prn->crkn", children, parents, order="C")
    return by_child.reshape(*values.shape[:2], -1)


def _modelled(
    model: Modeller,
    positions: FloatArray,
    cells: IntArray,
    fractions: FloatArray,
    coordinates: FloatArray,
) -> ModelledPieces:
    """The pieces whose corners have these positions, of shape (corners, 3, pieces)."""
    values = np.empty(coordinates.shape[::2])
    rows = np.empty((5, len(cells)))
    for start in range(0, len(cells), PIECES_PER_BATCH):
        batch = slice(start, start + PIECES_PER_BATCH)
        part = model(np.ascontiguousarray(positions[:, :, batch].swapaxes(0, 1)))
        centre, offsets, radius, mean, mean_radius = part.expansion
        values[:, batch] = centre + offsets
        rows[:, batch] = radius, mean, mean_radius, part.low, part.high
    return ModelledPieces(cells, fractions, coordinates, values, *rows)


def _combined(pieces: ModelledPieces, count: int) -> Enclosure:
    """The enclosure on each cell. Its affine function is about the L2 projection of f."""
    vertex_count = pieces.coordinates.shape[1]
    offsets = pieces.values - pieces.values.mean(axis=0)
    products = pieces.mean * pieces.coordinates.mean(axis=0)
    products += affine_covariance(pieces.coordinates, offsets[:, None])
    moments = np.array([pieces.cell_means(row, count) for row in products])
    # This applies the inverse of the mass matrix of the barycentric coordinates.
    affine = vertex_count * ((vertex_count + 1) * moments - moments.sum(axis=0))
    at_corners = pieces.at_corners(affine)
    distances = affine_rms(pieces.values - at_corners) + pieces.radius

    least_magnitude = np.maximum(np.abs(pieces.mean) - pieces.mean_radius, 0.0)
    greatest_magnitude = np.where(
        (pieces.low >= 0) | (pieces.high <= 0),
        np.abs(pieces.mean) + pieces.mean_radius,
        affine_rms(pieces.values) + pieces.radius,
    )
    magnitude = [pieces.cell_means(bound, count) for bound in (least_magnitude, greatest_magnitude)]
    low = pieces.cell_minima(pieces.low, count)
    enclosure = Enclosure(
        affine=affine,
        mean_error=pieces.cell_means(pieces.mean_radius, count),
        residual=np.array([pieces.cell_means(distances**n, count) ** (1 / n) for n in (1, 2)]),
        low=low,
        high=-pieces.cell_minima(-pieces.high, count),
        magnitude=np.array(magnitude),
        minorant=_minorant(pieces, affine, low),
    )
    # Beside a jump, a sloping minorant would lie below the lower side however small the cell is.
    return enclosure._replace(minorant=np.where(enclosure.is_rough, low, enclosure.minorant))


def _minorant(pieces: ModelledPieces, affine: FloatArray, low: FloatArray) -> FloatArray:
    """The affine minorant with the largest geometric mean at the vertices, among a few slopes.

    It is the constant `low` unless a positive one is found.
    """
    slope = affine - affine.mean(axis=0)
    at_corners = pieces.at_corners(slope)
    highest_corner = at_corners.max(axis=0)
    rounding = AFFINE_RANGE_ROUNDING * np.ptp(slope, axis=0)
    best = np.tile(low, (len(affine), 1))
    for factor in MINORANT_SLOPE_FACTORS:
        by_model = (pieces.values - factor * at_corners).min(axis=0) - pieces.radius
        by_range = pieces.low - factor * highest_corner
        candidate = factor * slope + pieces.cell_minima(np.maximum(by_model, by_range), len(low))
        # Beside a high barrier, the rounding error of the slope may be as large as the low values.
        candidate -= factor * rounding
        with np.errstate(all="ignore"):
            is_better = np.log(candidate).sum(axis=0) > np.log(np.maximum(best, 0.0)).sum(axis=0)
        best = np.where(is_better, candidate, best)
    return best
