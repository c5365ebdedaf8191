from physarum_fem.base.arrays import FloatArray, IntArray

DIAGONAL_SHIFT: float

class Fronts:
    """The factor of a sum over elements of w B^T (c I + s a a^T) B, for given B and w.

    Args:
        nodes: (corners, elements), numbered below `size` in their order of elimination, or -1
            where the pressure is fixed. Those beyond the last front are not eliminated.
        basis, weights: B and w, as a medium has them.
        ends, first_child: the tree, as `dissect` gives it.
        borders: the nodes of some leaves without pivots, whose updates are made elsewhere. Each
            is followed by its parent, and these pairs end the tree.
    """

    count: int
    operations: float

    def __init__(
        self,
        nodes: IntArray,
        basis: FloatArray,
        weights: FloatArray,
        size: int,
        ends: IntArray,
        first_child: IntArray,
        borders: dict[int, IntArray],
    ) -> None: ...
    def border(self, f: int) -> IntArray:
        """The nodes, in order, that a front passes on."""

    def update(self, f: int) -> FloatArray:
        """A view of the matrix that a front passes on. It lasts until its parent is factorised."""

    def factorise(
        self,
        fronts: range,
        conductance: FloatArray | None,
        stiffening: FloatArray | None,
        direction: FloatArray | None,
        diagonal: FloatArray | None,
    ) -> None:
        """Factorise some fronts, for c, s and a on the elements and a diagonal on the pivots."""

    def substitute(self, fronts: range, x: FloatArray) -> None:
        """Solve in place for x (nodes, columns): with L if the fronts ascend, and else with L^T."""
