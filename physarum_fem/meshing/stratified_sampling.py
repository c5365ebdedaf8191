"""Stratified random sampling of simplices. Nothing here is collective.

Each simplex has a key, and its random numbers are a hash of that key. So they do not depend on the
order of the simplices, nor on the rank that holds them.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.geometry import child_corners

type HashArray = NDArray[np.uint64]


@cache
def paired_strata(dimension: int, levels: int) -> FloatArray:
    """The barycentric corners of the pieces after `levels` subdivisions, each listed twice."""
    pieces = np.eye(dimension + 1)[None]
    for _ in range(levels):
        pieces = subdivided(pieces)
    return np.repeat(pieces, 2, axis=0)


def subdivided(simplices: FloatArray) -> FloatArray:
    """The corners of the children of each simplex, after one halving of all its edges."""
    children = child_corners(simplices.shape[1] - 1)
    return (children @ simplices[:, None]).reshape(-1, *simplices.shape[1:])


def random_points(keys: HashArray, strata: FloatArray) -> FloatArray:
    """For each key, a uniform random point in each stratum, with shape (keys, strata, vertices).

    The points are barycentric, as are the corners of the strata.
    """
    count, vertex_count, _ = strata.shape
    bits = np.ascontiguousarray(derived_keys(keys, count).T).view(np.uint16)
    # Independent exponential numbers that are scaled to sum to one are uniform on a simplex.
    numbers = _exponential_quantiles()[bits.reshape(count, -1, 4)[:, :, :vertex_count]]
    points = numbers @ strata / (numbers @ np.ones((vertex_count, 1)))
    return np.asarray(points.transpose(1, 0, 2))


def mean_and_variance(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean of each row of samples from `paired_strata`, and the variance of that mean."""
    differences = values[:, ::2] - values[:, 1::2]
    return values.mean(axis=1), (differences**2).sum(axis=1) / values.shape[1] ** 2


def derived_keys(keys: HashArray, count: int) -> HashArray:
    """`count` further keys from each key, with shape (keys, count)."""
    counters: HashArray = np.add.outer(hashed(keys), np.arange(count, dtype=np.uint64))
    return hashed(counters)


def hashed(words: HashArray) -> HashArray:
    """The output function of the random number generator SplitMix64."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


@cache
def _exponential_quantiles() -> FloatArray:
    """An exponentially distributed number for each value of 16 random bits."""
    return np.asarray(-np.log((np.arange(2**16) + 0.5) / 2**16))
