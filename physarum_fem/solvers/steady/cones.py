"""Arithmetic on one second-order cone {(head, tail): head >= |tail|} for each element."""

from typing import NamedTuple

import numpy as np

from physarum_fem.arrays import BoolArray, FloatArray, dot, magnitude


class Cone(NamedTuple):
    """A scalar and a vector on each element: (elements,) and (components, elements)."""

    head: FloatArray
    tail: FloatArray

    def determinant(self) -> FloatArray:
        """head^2 - |tail|^2, which is positive inside the cone."""
        length = magnitude(self.tail)
        return (self.head - length) * (self.head + length)

    def inner(self, other: "Cone") -> FloatArray:
        """The Euclidean inner product."""
        return self.head * other.head + dot(self.tail, other.tail)

    def moved(self, step: float, change: "Cone") -> "Cone":
        """self + step change."""
        return Cone(self.head + step * change.head, self.tail + step * change.tail)

    def restricted(self, elements: BoolArray) -> "Cone":
        """The values on some of the elements."""
        return Cone(self.head[elements], self.tail[:, elements])

    def exit_rate(self, change: "Cone", determinant: FloatArray) -> FloatArray:
        """One over the step along `change` that reaches the boundary; not positive if none does."""
        slope = self.head * change.head - dot(self.tail, change.tail)
        curvature = change.head**2 - dot(change.tail, change.tail)
        return (np.sqrt(np.abs(slope**2 - curvature * determinant)) - slope) / determinant


class Scaling:
    """The Nesterov-Todd scaling W of a primal point x and a dual point z: W z = W^-1 x.

    W^2 = ratio (2 w w^T - J), where w is `point` and J = diag(1, -1, ..., -1).
    """

    def __init__(self, primal: Cone, dual: Cone) -> None:
        self.primal_determinant, self.dual_determinant = primal.determinant(), dual.determinant()
        self.ratio = np.sqrt(self.primal_determinant / self.dual_determinant)
        self.product = self.ratio * self.dual_determinant
        self.gap = primal.inner(dual)
        norm = 1 / np.sqrt(2 * self.ratio * (self.product + self.gap))
        self.point = Cone(
            (primal.head + self.ratio * dual.head) * norm,
            (primal.tail - self.ratio * dual.tail) * norm,
        )
        self._dual = dual

    def second_order(self, dual_change: Cone) -> Cone:
        """Mehrotra's term W (v \\ (W^-1 dx o W dz)), v = W z, for a predictor's dz.

        The predictor satisfies W^-1 dx + W dz = -v, so the term is W (-W dz - v \\ (W dz)^2).
        """
        scaled, change = self._boost(self._dual), self._boost(dual_change)
        square_head, square_tail = change.inner(change), 2 * change.head * change.tail
        head = (scaled.head * square_head - dot(scaled.tail, square_tail)) / self.dual_determinant
        tail = (square_tail - head * scaled.tail) / scaled.head
        term = self._boost(Cone(head + change.head, tail + change.tail))
        return Cone(-self.ratio * term.head, -self.ratio * term.tail)

    def _boost(self, vector: Cone) -> Cone:
        """W / sqrt(ratio), applied to a vector."""
        head = self.point.inner(vector)
        along = (vector.head + head) / (1 + self.point.head)
        return Cone(head, vector.tail + along * self.point.tail)
