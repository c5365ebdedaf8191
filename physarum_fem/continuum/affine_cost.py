"""A bound on the cost of an affine flux that stays tight on stretched cells. Not collective.

Jensen's inequality bounds the mean of |q|^r by the mean of |q|^2, for 1 <= r <= 2. But it charges
for a variation of q along itself, which at r = 1 costs nothing. On a long cell that charge is the
whole error. So the bound here is the smaller of two others.

1. Split q into the component a along its mean m, and the rest b. Let a >= a_0 > 0 on the cell. The
   power r/2 is concave, and the second derivative of a^r falls with a. Therefore

       mean |q|^r  <=  |m|^r + (r / 2) a_0^(r - 2) (mean |b|^2 + (r - 1) mean (a - |m|)^2).

2. The function |q|^r is convex, so its mean is at most the mean of its values at the vertices. This
   serves where the flux begins or ends, and a_0 is about zero.
"""

import numpy as np

from physarum_fem.base.arrays import FloatArray, magnitude


def affine_cost(means: FloatArray, variations: FloatArray, exponent: float) -> FloatArray:
    """An upper bound on the mean of |q|^r on each simplex.

    Args:
        means: the mean m of q, with shape (cells, 3).
        variations: q - m at the vertices, with shape (cells, d + 1, 3).
        exponent: r.
    """
    vertex_count = variations.shape[1]
    at_vertices = means[:, None] + variations
    vertex_norms = np.sqrt(np.einsum("nvx,nvx->vn", at_vertices, at_vertices))
    costs = np.einsum("vn->n", vertex_norms**exponent) / vertex_count
    norms = magnitude(means.T)
    directions = means / np.where(norms > 0, norms, 1.0)[:, None]
    along = np.einsum("nvx,nx->nv", variations, directions)
    across = variations - along[:, :, None] * directions[:, None]
    # An affine function with the mean zero has this multiple of the sum of its squares at the
    # vertices as its mean square.
    weight = 1 / (vertex_count * (vertex_count + 1))
    squares = np.einsum("nvx,nvx->n", across, across)
    squares += (exponent - 1) * np.einsum("nv,nv->n", along, along)

    lowest = norms + along.min(axis=1)
    cells = np.flatnonzero(lowest > 0)
    excess = exponent / 2 * weight * squares[cells] / lowest[cells] ** (2 - exponent)
    costs[cells] = np.minimum(costs[cells], norms[cells] ** exponent + excess)
    return costs
