"""One predictor-corrector step of the interior point method. `interior_point` states the method.

The primal variable is x = (t, q), and the dual variable is (z, grad p). With the Nesterov-Todd
scaling W, the linearised optimality conditions are

    dx + W^2 (dz, grad dp) = target        complementarity, on each element,
    z + dz = m(t) + m'(t) dt               the adaptation law, with m(t) = delta t^(1 - mu),
    div(q + dq) = S                        Kirchhoff's law.

The first two equations are local, so dt, dq and dz are eliminated on each element. What remains is
the Schur complement -div(T grad dp) = residual, with T = ratio I + rank_one a a^T, where a is the
tail of the scaling point. Its matrix has the sparsity of the pressure equation. The predictor and
the corrector have different targets, and share one factorisation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import anywhere, largest, smallest
from physarum_fem.discrete.system import System
from physarum_fem.errors import ConvergenceError, StalledError
from physarum_fem.model.protocols import PowerCostLaw
from physarum_fem.solvers.linear.solver import LinearSolver
from physarum_fem.solvers.steady.cones import NesterovToddScaling

# A step goes at most this fraction of the way to the boundary of the cones. A round value. Closer
# to one, the iterates lose their centrality, and the next steps are short.
FRACTION_TO_BOUNDARY = 0.95
# The centring raises no t above this multiple of the largest flux component. A round value. Beside
# a much larger t, the flux would be lost in rounding.
MAX_FLUX_BOUND_FACTOR = 1e4
# A breakdown with a larger t than this is blamed on the size of the flux. The cold start assumes at
# most exp(100) = 2.7e43 (see `PowerLaw.steady_flux_norm`), and the method cannot climb far from it.
MAX_REACHABLE_FLUX = 1e43


def cone_field(head: FloatArray, tail: FloatArray) -> FloatArray:
    """A scalar and a vector on each element, as one array of shape (1 + components, elements)."""
    return np.concatenate([head[None], tail], out=np.empty((1 + len(tail), len(head))))


@dataclass(frozen=True)
class PrimalDualPoint:
    """An iterate of the interior point method.

    Attributes:
        primal: (t, q), with shape (1 + components, elements).
        dual: (z, grad p), with the same shape.
        pressure: p, with shape (nodes,).
        step: the length of the primal step that led here. A full Newton step has length one.
    """

    primal: FloatArray
    dual: FloatArray
    pressure: FloatArray
    step: float = 1.0

    @cached_property
    def scaling(self) -> NesterovToddScaling:
        """The Nesterov-Todd scaling at this point."""
        return NesterovToddScaling(self.primal, self.dual)


class NewtonSystem:
    """The linearised optimality conditions at one point. All methods are collective.

    The constructor eliminates the local unknowns, and assembles the Schur complement.
    """

    def __init__(
        self, system: System[PowerCostLaw], linear: LinearSolver, point: PrimalDualPoint
    ) -> None:
        _require_interior(system, point)
        self._system = system
        self._linear = linear
        self._point = point
        law = system.law
        ratio = point.scaling.ratio
        w = point.scaling.scaling_point
        flux_bound = point.primal[0]
        marginal_cost = law.steady_gradient_norm(flux_bound)
        self._law_residual = point.dual[0] - marginal_cost
        # At mu = 1, z stays at delta once it has got there. Then dz = 0 needs no elimination.
        self._is_z_constant = law.has_linear_cost and not anywhere(
            system.element_data.comm, self._law_residual
        )
        # W^2 has the blocks [[head_entry, coupling a^T], [coupling a, ratio I + rank_one a a^T]].
        self._rank_one = 2 * ratio
        self._coupling = self._rank_one * w[0]
        self._reduced_coupling = self._coupling
        if not self._is_z_constant:
            self._head_entry = self._coupling * w[0] - ratio
            self._curvature = law.curvature(flux_bound, marginal_cost)
            self._inverse_pivot = 1 / (1 + self._head_entry * self._curvature)
            self._reduced_coupling = self._inverse_pivot * self._coupling
            self._rank_one *= (1 - ratio * self._curvature) * self._inverse_pivot
        linear.assemble(ratio, self._rank_one, w[1:], system.robin)

    def predictor_corrector_step(self, *, is_far: bool) -> PrimalDualPoint:
        """The next iterate, by Mehrotra's predictor-corrector method.

        Args:
            is_far: whether the point is far from the optimum, where less centring is needed.
        """
        point = self._point
        scaling = point.scaling
        element_data = self._system.element_data

        # To save memory, these two arrays hold first the targets, then the changes, and at last the
        # new point. The predictor is the affine scaling direction, whose target is -x.
        primal = -point.primal
        dual = np.empty_like(point.dual)
        self._solve(primal, dual, cancels_flux=self._is_z_constant)
        primal_step, dual_step = self._step_lengths(primal, dual, 1.0)

        gap = element_data.integral(scaling.gap)
        predicted_gap = element_data.integral(
            scaling.gap_after(primal_step, primal, dual_step, dual)
        )
        centring = min(predicted_gap / gap, 1.0) ** (3 if is_far else 2)
        # An equal gap for each element, and not for each unit of volume, keeps the iterates well
        # centred on graded meshes.
        barrier_parameter = centring * gap / element_data.element_count

        scaling.set_corrector_target(
            primal, dual, barrier_parameter, self._centring_weights(barrier_parameter)
        )
        pressure_change = self._solve(primal, dual, cancels_flux=False)
        primal_step, dual_step = self._step_lengths(primal, dual, FRACTION_TO_BOUNDARY)
        scaling.take_steps(primal_step, primal, dual_step, dual)
        pressure = point.pressure + dual_step * pressure_change
        return PrimalDualPoint(primal, dual, pressure, primal_step)

    def _centring_weights(self, barrier_parameter: float) -> FloatArray:
        """The weights of the elements, raised where the centring would make t too large."""
        element_data = self._system.element_data
        max_flux = largest(element_data.comm, np.abs(self._point.primal[1:]))
        if max_flux == 0:
            max_flux = np.inf
        max_gap = MAX_FLUX_BOUND_FACTOR * max_flux * self._point.dual[0]
        return np.maximum(element_data.weights, barrier_parameter / max_gap)

    def _solve(self, target: FloatArray, dual: FloatArray, *, cancels_flux: bool) -> FloatArray:
        """Solve the Newton system for one target, and return the pressure change dp.

        Args:
            target: on entry, the target. On exit, the primal change (dt, dq).
            dual: on exit, the dual change (dz, grad dp).
            cancels_flux: whether the tail of the target is -q after the elimination. The right-hand
                side of the Schur complement is then just the load vector.
        """
        element_data = self._system.element_data
        scaling = self._point.scaling
        if not self._is_z_constant:
            target[0] = self._inverse_pivot * (target[0] + self._head_entry * self._law_residual)
            tail_factor = self._coupling * (self._law_residual - self._curvature * target[0])
            target[1:] += tail_factor * scaling.scaling_point[1:]
        residual = self._system.net_load(self._point.pressure)
        if not cancels_flux:
            residual = residual - element_data.outflow(self._point.primal[1:] + target[1:])
        pressure_change = self._linear.solve(residual)
        gradient = element_data.gradient(pressure_change)
        scaling.back_substitute(target, dual, gradient, self._reduced_coupling, self._rank_one)
        if not self._is_z_constant:
            dual[0] = self._curvature * target[0] - self._law_residual
        return pressure_change

    def _step_lengths(
        self, primal_change: FloatArray, dual_change: FloatArray, fraction: float
    ) -> tuple[float, float]:
        """The primal and the dual step: a fraction of the way to the boundary, but at most one."""
        comm = self._system.element_data.comm
        local_inverses = self._point.scaling.inverse_max_steps(primal_change, dual_change)
        primal_inverse, dual_inverse = (largest(comm, inverse) for inverse in local_inverses)
        if not self._system.law.has_linear_cost or self._system.robin is not None:
            # The adaptation law ties z to t, and a Robin condition ties p to q. So the two steps
            # must have the same length.
            primal_inverse = max(primal_inverse, dual_inverse)
            dual_inverse = primal_inverse
        return fraction / max(primal_inverse, fraction), fraction / max(dual_inverse, fraction)


def _require_interior(system: System[PowerCostLaw], point: PrimalDualPoint) -> None:
    """Raise a `ConvergenceError` if rounding has put a point on the boundary of its cones."""
    comm = system.element_data.comm
    ratio = point.scaling.ratio
    if smallest(comm, ratio) > 0 and largest(comm, ratio) < np.inf:
        return
    if system.inhomogeneous_dirichlet and largest(comm, point.primal[0]) > MAX_REACHABLE_FLUX:
        raise ConvergenceError(
            f"the fixed pressures drive the flux beyond {MAX_REACHABLE_FLUX:g}, where the solver "
            "cannot follow. Lower their difference or mu, or raise delta."
        )
    raise StalledError("the interior point method has reached the boundary of its cones.")
