"""A Newton-Cotes rule on a simplex, with null rules that estimate its error."""

import itertools
from functools import cache

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.meshing.quadrature import VERTEX_SAMPLE_FRACTION

# The degree of the Newton-Cotes rule. Its points are the vertices after two subdivisions.
NEWTON_COTES_DEGREE = 4
NEWTON_COTES_LEVELS = 2


@cache
def newton_cotes_rule(dimension: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The barycentric points, the weights, and the null rules that give the residual of a cubic.

    The norm of the results of the null rules is the root mean square of that residual.
    """
    from scipy.linalg import null_space
    from scipy.special import factorial

    degree = NEWTON_COTES_DEGREE
    powers = _multi_indices(dimension, degree)
    points = shrunk(powers / degree)

    def monomials(exponents: IntArray) -> FloatArray:
        return np.asarray((points ** exponents[:, None]).prod(axis=2))

    moments = factorial(powers).prod(axis=1) * factorial(dimension) / factorial(dimension + degree)
    weights = np.linalg.solve(monomials(powers), moments)
    null_rules = null_space(monomials(_multi_indices(dimension, degree - 1))).T
    return points, weights, null_rules / np.sqrt(len(points))


def shrunk(points: FloatArray) -> FloatArray:
    """Barycentric points, moved slightly inwards so that a jump along a facet is not seen."""
    centroid = 1 / points.shape[1]
    return centroid + VERTEX_SAMPLE_FRACTION * (points - centroid)


def _multi_indices(dimension: int, degree: int) -> IntArray:
    """The exponents of the barycentric monomials of a degree, with shape (monomials, vertices)."""
    candidates = np.array(list(itertools.product(range(degree + 1), repeat=dimension + 1)))
    return candidates[candidates.sum(axis=1) == degree]
