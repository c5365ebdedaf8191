"""An a posteriori duality estimator: guaranteed bounds on the steady power for mu <= 1.

Let r = 2 - mu, and let s be the conjugate exponent, with 1/r + 1/s = 1. The exact steady power is

    P = the minimum of the integral of delta |q|^r, over all fluxes with div q = S.

**Upper bound.** Any equilibrated flux q, which means that div q = S exactly, gives

    P  <=  U  =  the sum over the cells K of U_K,  with  U_K >= the integral over K of delta |q|^r.

`physarum_fem.continuum.flux_reconstruction` builds such a flux from the Crouzeix-Raviart solution.

**Lower bound.** Let p be any continuous pressure that vanishes on the Dirichlet boundary. Then
(S, p) = -(q, grad p), and Hölder's inequality gives

    P  >=  L  =  ( (S, p) / || delta^(-1/r) grad p ||_s )^r.

A Crouzeix-Raviart pressure is not continuous, so p comes from the same steady problem in the
conforming P1 space. Both bounds hold however coarse the mesh is, and however inaccurately either
problem is solved. `reason_without_bounds` gives the conditions on the problem and on its data.
The mesh must be conforming, or else its cells would describe another domain than they cover.

**Error indicator.** The indicator of a cell is its local gap in Young's inequality,

    eta_K  =  U_K / r  +  the integral over K of ( |delta^(-1/r) grad p|^s / s  +  q . grad p ).

The indicators sum to the difference of the primal and the dual functional. That is (U - L) / r if p
has its best scale, and more otherwise.

At mu = 1, s is infinite. The term with the power s then stands for the constraint
|grad p| <= delta, and counts as zero. Any negative eta_K is set to zero. A leak adds its own cost
to U_K, and its inflow times the mean of p to the integrand.

Everything here is collective.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from physarum_fem import capabilities
from physarum_fem.base.arrays import FloatArray, dot, magnitude
from physarum_fem.base.parallel import largest, total
from physarum_fem.continuum.discretisation import MeshDiscretisation
from physarum_fem.continuum.flux_reconstruction import BalancedSources, equilibrated_flux_costs
from physarum_fem.continuum.problem import MeshState, Problem, workspace_of
from physarum_fem.continuum.sources import BoundarySource
from physarum_fem.discrete import crouzeix_raviart
from physarum_fem.discrete.balance import Balance, SteadySourceTerm
from physarum_fem.discrete.classification import has_convex_cost
from physarum_fem.discrete.leak import Leak, at_nodes
from physarum_fem.discrete.system import Solution, System, last
from physarum_fem.errors import log_once, positive
from physarum_fem.inputs.validation import validated
from physarum_fem.meshing.conformity.defects import defects_of, defects_text
from physarum_fem.meshing.quadrature import Means
from physarum_fem.model.protocols import PowerCostLaw
from physarum_fem.solvers.bounds import BOUND_ROUNDING_MARGIN, Bounds, project_flux
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.options import STEADY_TOLERANCE
from physarum_fem.solvers.steady.convex import solve_for_pressure
from physarum_fem.state import Model, discretisation_of, features_of, solution_of

# The term |grad p|^s of the indicator is capped at this, since s is huge near mu = 1. It is a round
# value that leaves the sums far from overflow. The bounds do not use the capped term.
MAX_DUAL_COST = 1e100


class ConformingPressure(NamedTuple):
    """A pressure in the P1 space.

    Attributes:
        values: the values at the vertices of each cell, with shape (cells, d + 1).
        error: an estimate of its relative error, for a solve that starts from it.
    """

    values: FloatArray
    error: float


class DualityGap(NamedTuple):
    """The result of the estimator.

    Attributes:
        bounds: L and U.
        indicator: eta_K, with shape (cells,).
        pressure: the pressure that gave L.
    """

    bounds: Bounds
    indicator: FloatArray
    pressure: ConformingPressure


@validated()
def power_bounds(state: MeshState, *, tolerance: float = STEADY_TOLERANCE) -> Bounds:
    """Compute guaranteed bounds on the exact steady power, for mu <= 1. Collective.

    The upper bound is the cost of an equilibrated flux, which is reconstructed from the state.
    The lower bound follows by duality from a continuous pressure, which takes one more steady
    solve with P1 elements. The bounds hold however coarse the mesh and the tolerance are. The
    solves follow the `linear_solver` and the `petsc_options` of the state's run, except that the P1
    solve is by a factorisation if one fits in memory.

    Args:
        state: any state of the problem. The bounds are closest for the steady state.
        tolerance: the tolerance of the P1 solve.

    Returns:
        The lower and the upper bound on the power of the continuum problem on the meshed domain,
        each as a rate times a pressure.

    Raises:
        InputError: no guarantee applies to the problem. The message says why.

    Example:
        At mu = 1 the exact power of a unit flow is the distance that it travels, which here is 1.

        >>> import physarum_fem as pf
        >>> square = pf.box_mesh((0, 0), (1, 1), size=0.1)
        >>> ends = [pf.PointSource((0.1, 0.1), 1.0), pf.PointSource((0.9, 0.7), -1.0)]
        >>> lower, upper = pf.power_bounds(pf.steady_state(pf.Problem(square, ends)))
        >>> 0.9 < lower <= 1 <= upper < 1.2
        True
    """
    require_guarantee(state.problem)
    estimator = DualityEstimator(state.problem, solution_of(state), workspace_of(state))
    pressure = estimator.solve_p1(positive("tolerance", tolerance))
    return estimator.duality_gap(pressure).bounds


def reason_without_bounds(problem: Model[Any, Any]) -> str | None:
    """The reason why no bounds can be guaranteed for a problem, or None if they can. Collective."""
    if reason := capabilities.BOUNDS.reason_against(features_of(problem)):
        return reason
    assert isinstance(problem, Problem)
    assert problem.mu is not None
    discretisation = discretisation_of(problem)
    source_term = discretisation.source_term
    has_boundary_source = any(isinstance(t.source, BoundarySource) for t in source_term.distributed)
    has_point_source = bool(source_term.points.names)
    anisotropy = _anisotropy_means(discretisation)
    density = discretisation.density()
    # At a distance x from a point source |q| is like x^(1 - d), so |q|^r may not be integrable.
    is_singular = (problem.domain.dimension - 1) * (1 - problem.mu) >= 1

    if any(defects := defects_of(problem.mesh)):
        return f"the mesh is not conforming: {defects_text(defects)}"
    if has_boundary_source:
        return "a source is spread along a boundary, and not over a region"
    if not discretisation.delta.exact:
        return "delta varies within a cell"
    if not anisotropy.exact:
        return "the direction or the anisotropy varies within a cell"
    if not density.exact:
        return "a source density varies within a cell"
    if has_point_source and is_singular:
        return "a point source in 3D has infinite power for mu <= 1/2"
    return None


def require_guarantee(problem: Model[Any, Any]) -> None:
    """Refuse a problem without guaranteed bounds, and warn if the guarantee relies on samples."""
    capabilities.BOUNDS.require(features_of(problem))
    if reason := reason_without_bounds(problem):
        raise capabilities.BOUNDS.refusal(reason)
    assert isinstance(problem, Problem)
    discretisation = discretisation_of(problem)
    if (
        discretisation.delta.sampled
        or discretisation.density().sampled
        or _anisotropy_means(discretisation).sampled
    ):
        log_once(
            problem.comm,
            "A Python function or UFL can only be sampled. The bounds take it to be constant on "
            "each cell, as its samples are; an expression would be checked.",
        )


class DualityEstimator:
    """The estimator for one solution. The upper bound is computed once, on construction.

    `duality_gap` then compares that bound with the lower bound from any P1 pressure.
    """

    def __init__(self, problem: Problem, solution: Solution, workspace: Workspace) -> None:
        assert problem.mu is not None
        discretisation = discretisation_of(problem)
        self._exponent = 2 - problem.mu
        self._solution = solution
        self._workspace = workspace
        self._space = discretisation.space
        # `solve_p1` replaces this by the norm of the P1 flux.
        self._flux_norm = solution.flux_norm

        sources = BalancedSources.of(discretisation)
        flux, residual = project_flux(
            discretisation.system_with_outlets, discretisation.with_outlets(solution), workspace
        )
        # The outlets of a leak are further elements, which follow the cells.
        self._flux, outlet_flux = np.split(flux, [len(solution.conductance)], axis=1)

        self._system_without_leak = _p1_system(discretisation, sources)
        self._system = self._system_without_leak
        self._leak_inflow = np.zeros_like(solution.flux_norm)
        leak_costs = 0.0
        if (leak := discretisation.leak) is not None:
            length = leak.outlets.length
            delta = discretisation.delta.means
            outlets = at_nodes(length, self._system_without_leak.element_data, delta)
            self._system = Leak(self._system_without_leak, outlets).system
            self._leak_inflow = outlet_flux[0] / length
            leak_costs = delta * np.abs(outlet_flux[0]) * self._space.volumes

        flux_costs = equilibrated_flux_costs(
            discretisation, self._exponent, sources, self._flux, self._leak_inflow, residual
        )
        self._primal_costs = flux_costs + leak_costs

    def solve_p1(
        self, tolerance: float, start: ConformingPressure | None = None
    ) -> ConformingPressure:
        """Solve the steady problem in the P1 space. With a leak, `start` is not used."""
        warm_start = None
        if start is not None and self._system is self._system_without_leak:
            # P1 is a subspace of the Crouzeix-Raviart space, so the flux is conservative in P1 too.
            warm_start = replace(
                self._solution, pressure=self._p1_dofs(start), flux=self._flux, residual=start.error
            )
        solution = last(solve_for_pressure(self._system, self._workspace, tolerance, warm_start))
        self._flux_norm = solution.flux_norm[: len(self._flux_norm)]
        self.conforming_flux = self._space.to_space(solution.flux[:, : len(self._flux_norm)])
        values = self._system_without_leak.element_data.at_elements(solution.pressure).T
        return ConformingPressure(values, solution.residual)

    def duality_gap(self, pressure: ConformingPressure) -> DualityGap:
        """The bounds and the indicator. The lower bound comes from this pressure."""
        system = self._system
        comm = system.element_data.comm
        exponent = self._exponent
        dofs = self._p1_dofs(pressure) * ~system.dirichlet
        gradient = system.element_data.gradient(dofs)
        work = max(total(comm, system.load_vector(0.0) * dofs), 0.0)
        norm, dual_costs = self._dual_norm(gradient)
        lower = (work / norm) ** exponent if norm > 0 else 0.0
        upper = total(comm, self._primal_costs)
        bounds = Bounds(lower * (1 - BOUND_ROUNDING_MARGIN), upper * (1 + BOUND_ROUNDING_MARGIN))

        # The reconstruction keeps the mean flux on each cell, so q . grad p needs only that mean.
        count = len(self._primal_costs)
        cells = self._system_without_leak.element_data
        pairing = dot(self._flux, gradient[:, :count])
        pairing += self._leak_inflow * cells.at_elements(dofs).mean(axis=0)
        gaps = self._primal_costs / exponent + cells.weights * (dual_costs[:count] + pairing)
        return DualityGap(bounds, np.maximum(gaps, 0.0), pressure)

    def jump_indicator(self) -> FloatArray:
        """A second indicator, which measures the nonconformity of the pressure on each cell.

        It is the largest jump of the Crouzeix-Raviart pressure from its mean at a vertex, times
        the P1 flow through the cell. It is large where two cells with a low delta touch only at a
        vertex. The P1 flux passes through such a vertex, but the equilibrated flux cannot until
        the cells there are refined. The duality gap does not show that place.
        """
        element_data = self._system_without_leak.element_data
        discontinuous = self._space.vertex_values(self._solution.pressure).T
        averaged = element_data.at_elements(element_data.mean_at_nodes(discontinuous))
        jumps = np.abs(discontinuous - averaged).max(axis=0)
        cross_sections = element_data.weights ** (1 - 1 / self._space.domain.dimension)
        return jumps * self._flux_norm * cross_sections

    def _dual_norm(self, gradient: FloatArray) -> tuple[float, FloatArray]:
        """The norm ||g||_s of g = delta^(-1/r) grad p, and the cost |g|^s / s on each element."""
        element_data = self._system.element_data
        exponent = self._exponent
        gradient_norm = magnitude(gradient) / self._system.law.delta ** (1 / exponent)
        maximum = largest(element_data.comm, gradient_norm)
        if not (exponent > 1 and maximum > 0):
            return maximum, np.zeros_like(gradient_norm)
        conjugate = exponent / (exponent - 1)
        cap = MAX_DUAL_COST ** (1 / conjugate)
        dual_costs = np.minimum(gradient_norm, cap) ** conjugate / conjugate
        # Dividing by the maximum prevents an overflow.
        integral = element_data.integral((gradient_norm / maximum) ** conjugate)
        return maximum * integral ** (1 / conjugate), dual_costs

    def _p1_dofs(self, pressure: ConformingPressure) -> FloatArray:
        return self._system_without_leak.element_data.mean_at_nodes(pressure.values.T)


def _anisotropy_means(discretisation: MeshDiscretisation) -> Means:
    """Means whose flags say whether the anisotropy and the direction are constant on each cell."""
    space = discretisation.space
    parts = [] if space.anisotropy is None else space.anisotropy.cell_means
    return Means.summed(parts, len(space.volumes))


def _p1_system(
    discretisation: MeshDiscretisation, sources: BalancedSources
) -> System[PowerCostLaw]:
    """The same steady problem in the P1 space, with homogeneous Dirichlet data and no outlets."""
    space = discretisation.space
    points = discretisation.source_term.points
    system = discretisation.system
    assert has_convex_cost(system)
    element_data = space.build_p1_element_data(space.anisotropy)
    vertices_per_cell = space.domain.dimension + 1

    def load_vector(signed_part: np.ufunc) -> FloatArray:
        strengths = signed_part(sources.strengths, 0.0)
        of_points = points.element_loads(strengths, points.location.coordinates)
        of_density = signed_part(sources.density, 0.0) * space.volumes / vertices_per_cell
        return element_data.at_nodes(of_points + of_density)

    source_term = SteadySourceTerm(np.stack([load_vector(np.maximum), load_vector(np.minimum)]))
    dirichlet_facets = space.at_cells(system.dirichlet)
    dirichlet = element_data.at_nodes(crouzeix_raviart.sum_at_vertices(dirichlet_facets)) > 0
    balance = Balance(element_data, source_term, dirichlet, leaks=discretisation.leak is not None)
    return balance.system(system.law, system.initial, np.zeros(element_data.owned))
