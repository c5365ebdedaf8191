"""The means of a function on the cells, and what is kept to integrate or to enclose it again."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray

# Takes points of shape (3, points) and the cell of each point, and returns the values there.
type Sampler = Callable[[FloatArray, IntArray], FloatArray]
# Takes corners of shape (3, vertices, simplices), and returns a lower and an upper bound of the
# function on each simplex.
type Encloser = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


class Integrand(NamedTuple):
    """A function that `physarum_fem.meshing.integrals` can integrate again, more accurately.

    Attributes:
        cells: the cells of the mesh on which it was averaged. The other arrays follow their order.
        sample, enclose: as for `physarum_fem.meshing.quadrature.Quadrature`.
        errors: an estimate of the error of each mean by the two rules.
        ranges: the width of the range of the function on each cell.
        is_suspect: whether the two rules disagreed on each cell.
        search_levels: the levels of the composite rule that then sampled the cell.
        largest_range: the width of the range of all the samples on all ranks.
    """

    cells: IntArray
    sample: Sampler
    enclose: Encloser | None
    errors: FloatArray
    ranges: FloatArray
    is_suspect: BoolArray
    search_levels: int
    largest_range: float


class UniformIntegrand(NamedTuple):
    """A function that can be sampled only at the same barycentric points in each of some cells.

    Attributes:
        cells: those cells.
        sample: takes the points, and returns the values with shape (cells, points).
        may_jump: whether the function may be discontinuous within a cell.
    """

    cells: IntArray
    sample: Callable[[FloatArray], FloatArray]
    may_jump: bool


class VaryingPart(NamedTuple):
    """Some cells of the mesh, and a coefficient that is not constant on each of them."""

    cells: IntArray
    coefficient: object


class Means(NamedTuple):
    """The mean of a function on each cell, and how well the means represent the function.

    Attributes:
        means: the means, with shape (cells,).
        exact: whether the function is constant on each cell, so that it equals its means.
        is_unresolved: whether the function has features that are finer than the cells.
        is_unreliable: whether some of these features were too fine to integrate, so that the means
            may be wrong.
        sampled: whether `exact` was decided from samples alone, without an enclosure.
        integrands: for a source density, the parts of it whose means are not exact.
        varying: for a coefficient of a problem, the parts of it that vary within their cells.
    """

    means: FloatArray
    exact: bool
    is_unresolved: bool = False
    is_unreliable: bool = False
    sampled: bool = False
    integrands: tuple[Integrand | UniformIntegrand, ...] = ()
    varying: tuple[VaryingPart, ...] = ()

    @staticmethod
    def summed(parts: "list[Means]", count: int) -> "Means":
        """The means of the sum of some functions, on `count` cells."""
        return Means(
            means=sum((part.means for part in parts), np.zeros(count)),
            exact=all(part.exact for part in parts),
            is_unresolved=any(part.is_unresolved for part in parts),
            is_unreliable=any(part.is_unreliable for part in parts),
            sampled=any(part.sampled for part in parts),
            integrands=tuple(each for part in parts for each in part.integrands),
            varying=tuple(each for part in parts for each in part.varying),
        )
