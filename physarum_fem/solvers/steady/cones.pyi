from physarum_fem.base.arrays import FloatArray

class Scaling:
    """The Nesterov-Todd scaling W of a primal point x and a dual point z: W z = W^-1 x.

    W^2 = ratio (2 w w^T - J), where w is the `axis` and J = diag(1, -1, ..., -1). The `gap` is
    x . z on each element. No method is collective.
    """

    axis: FloatArray
    ratio: FloatArray
    gap: FloatArray

    def __init__(self, primal: FloatArray, dual: FloatArray) -> None: ...
    def respond(
        self,
        change: FloatArray,
        dual_change: FloatArray,
        gradient: FloatArray,
        coupling: FloatArray,
        stiffening: FloatArray,
    ) -> None:
        """Set the dual change to (0, g) for a gradient g, and take its effect from `change`.

        With a for the tail of the axis, that is (coupling a . g, ratio g + stiffening (a . g) a).
        """

    def exit_rates(self, primal_change: FloatArray, dual_change: FloatArray) -> tuple[float, float]:
        """For x and for z, one over the step that first reaches the boundary of a cone, or zero."""

    def gap_after(
        self,
        primal_step: float,
        primal_change: FloatArray,
        dual_step: float,
        dual_change: FloatArray,
    ) -> FloatArray:
        """The gap on each element after these steps."""

    def advance(
        self, primal_step: float, primal: FloatArray, dual_step: float, dual: FloatArray
    ) -> None:
        """Replace two changes by the points that these steps along them lead to."""

    def correct(
        self, target: FloatArray, dual_change: FloatArray, barrier: float, weights: FloatArray
    ) -> None:
        """Set the target for dx + W^2 dz that leaves each element the weighted gap `barrier`.

        It includes Mehrotra's second-order term, for the predictor's dz.
        """
