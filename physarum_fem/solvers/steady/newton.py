"""One iteration of the interior-point method for the steady state with mu <= 1.

The flux minimises the integral of delta t^(2 - mu) / (2 - mu) subject to |q| <= t and to
Kirchhoff's law. Its dual variables are the pressure and z = delta t^(1 - mu) >= |grad p|. Both
(t, q) and (z, grad p) lie in second-order cones. The iteration is primal-dual, with the scaling
of Nesterov and Todd and Mehrotra's corrector, and takes one factorisation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from physarum_fem.arrays import FloatArray, dot
from physarum_fem.errors import ConvergenceError
from physarum_fem.model.power_law import PowerLaw
from physarum_fem.parallel import largest, smallest
from physarum_fem.solvers.linear.solver import LinearSolver
from physarum_fem.solvers.steady.cones import Cone, Scaling
from physarum_fem.solvers.system import System

# The share of the way to the boundary of the cones that a step takes.
STEP_SHARE = 0.95


@dataclass(frozen=True)
class Point:
    """An iterate: (t, q), (z, grad p) and p. `step` is the share of a full step that led here."""

    primal: Cone
    dual: Cone
    pressure: FloatArray
    step: float = 1.0

    @cached_property
    def scaling(self) -> Scaling:
        """The scaling that maps the two cones onto one another here."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return Scaling(self.primal, self.dual)


class NewtonStep:
    """The linearised optimality conditions at a point, reduced to the pressure. Collective."""

    def __init__(self, system: System[PowerLaw], linear: LinearSolver, point: Point) -> None:
        self._system, self._linear, self._point = system, linear, point
        scaling, law, comm = point.scaling, system.law, system.medium.comm
        ratio = scaling.ratio
        if not (smallest(comm, ratio) > 0 and largest(comm, ratio) < np.inf):
            raise ConvergenceError(
                "rounding stopped the solver short of its tolerance. Loosen that."
            )
        marginal = law.slope(point.primal.head)
        self._mismatch = point.dual.head - marginal
        self._linear_law = law.is_linear and not self._mismatch.any()
        self._coupling = 2 * ratio * scaling.point.head
        self._diagonal = self._coupling * scaling.point.head - ratio
        self._curvature: FloatArray | float = 0.0
        self._damping: FloatArray | float = 1.0
        self._stiffening = 2 * ratio
        if not law.is_linear:
            self._curvature = law.curvature(point.primal.head, marginal)
            self._damping = 1 / (1 + self._diagonal * self._curvature)
            self._stiffening *= (1 - ratio * self._curvature) * self._damping
        linear.assemble(ratio, self._stiffening, scaling.point.tail)

    def take(self) -> Point:
        """The next iterate."""
        point, medium = self._point, self._system.medium
        primal, dual, scaling = point.primal, point.dual, point.scaling

        primal_change, dual_change, _ = self._direction(Cone(-primal.head, -primal.tail))
        primal_step, dual_step = self._lengths(primal_change, dual_change, 1.0)
        gap = medium.integral(scaling.gap)
        predicted = medium.integral(
            primal.moved(primal_step, primal_change).inner(dual.moved(dual_step, dual_change))
        )
        barrier = min(predicted / gap, 1.0) ** 2 * gap / medium.element_count
        # Equal shares of the gap for all elements, not all volumes, keep graded meshes centred.
        centring = barrier / (medium.weights * scaling.dual_determinant)
        correction = scaling.second_order(dual_change)
        target = Cone(
            centring * dual.head - primal.head - correction.head,
            -centring * dual.tail - primal.tail - correction.tail,
        )

        primal_change, dual_change, pressure_change = self._direction(target)
        primal_step, dual_step = self._lengths(primal_change, dual_change, STEP_SHARE)
        return Point(
            primal.moved(primal_step, primal_change),
            dual.moved(dual_step, dual_change),
            point.pressure + dual_step * pressure_change,
            primal_step,
        )

    def _direction(self, target: Cone) -> tuple[Cone, Cone, FloatArray]:
        """The changes dx, dz and dp for which dx + W^2 dz is the target, which is used up."""
        medium, scaling = self._system.medium, self._point.scaling
        axis = scaling.point.tail
        head, flux = target
        if not self._linear_law:
            head = self._damping * (head + self._diagonal * self._mismatch)
            flux += self._coupling * (self._mismatch - self._curvature * head) * axis
        unbalanced = self._system.load(0.0) - medium.outflow(self._point.primal.tail + flux)
        pressure = self._linear.solve(unbalanced)
        gradient = medium.gradient(pressure)
        along = dot(axis, gradient)
        head -= self._damping * self._coupling * along
        flux -= scaling.ratio * gradient + self._stiffening * along * axis
        return Cone(head, flux), Cone(self._curvature * head - self._mismatch, gradient), pressure

    def _lengths(self, primal: Cone, dual: Cone, share: float) -> tuple[float, float]:
        point, scaling, comm = self._point, self._point.scaling, self._system.medium.comm
        primal_rate = largest(comm, point.primal.exit_rate(primal, scaling.primal_determinant))
        dual_rate = largest(comm, point.dual.exit_rate(dual, scaling.dual_determinant))
        if not self._system.law.is_linear:
            # The adaptation law ties z to t, so the two must move together.
            primal_rate = dual_rate = max(primal_rate, dual_rate)
        return share / max(primal_rate, share), share / max(dual_rate, share)
