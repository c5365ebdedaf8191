"""The steady problem for a continuous pressure, and the lower bound that any such pressure gives.

Delta is replaced by an affine minorant on each cell, which can only lower the power. The work
(S, p) is computed for the affine part of the densities, and the most that the rest of the sources
could take from it is subtracted. Everything here is collective.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray, magnitude
from physarum_fem.base.parallel import largest, total
from physarum_fem.continuum.conforming_spaces import ConformingSpace
from physarum_fem.continuum.discretisation import MeshDiscretisation
from physarum_fem.continuum.enclosed_data import BalancedSources
from physarum_fem.discrete.balance import Balance, SteadySourceTerm
from physarum_fem.discrete.leak import Leak, at_nodes
from physarum_fem.discrete.pressure_conditions import PressureConditions
from physarum_fem.discrete.system import System
from physarum_fem.model.power_law import PowerLaw
from physarum_fem.model.protocols import PowerCostLaw

# The term |grad p|^s of the indicator is capped at this, since s is huge near mu = 1. It is a round
# value that leaves the sums far from overflow. The bounds do not use the capped term.
MAX_DUAL_COST = 1e100


class DualValue(NamedTuple):
    """The lower bound from one pressure, and its terms on each cell.

    Attributes:
        lower: the bound L, before any margin for rounding.
        costs: the integral of |delta^(-1/r) grad p|^s / s, which counts as zero at mu = 1.
        gradient: the mean of grad p, with shape (components, cells).
        work: the work of the densities and of the Dirac sources.
        work_errors: a bound on the error of the work of all sources.
    """

    lower: float
    costs: FloatArray
    gradient: FloatArray
    work: FloatArray
    work_errors: FloatArray


class DualProblem:
    """The steady problem in a conforming space, with homogeneous Dirichlet data.

    Args:
        minorant: an affine minorant of delta, by its values with shape (d + 1, cells).

    Attributes:
        system: the problem for the solvers. The outlets of any leak follow the other elements.
        delta: the delta of each element of the space.
    """

    def __init__(
        self,
        discretisation: MeshDiscretisation,
        space: ConformingSpace,
        mu: float,
        minorant: FloatArray,
        sources: BalancedSources,
    ) -> None:
        self._space = space
        self._exponent = 2 - mu
        self._variation = sources.variation
        self._volumes = discretisation.space.volumes
        self.delta = space.element_delta(minorant, mu)
        element_data = space.element_data

        location = discretisation.source_term.points.location
        slopes = None if sources.variation is None else sources.variation.slopes * self._volumes
        of_density = space.density_loads(sources.density * self._volumes, slopes)
        # Sources and sinks are kept apart, since their sum may be no more than a rounding error.
        of_sinks = space.density_loads(sources.sink_density * self._volumes, None)
        self._cell_loads = np.zeros_like(of_density)
        load_vectors = []
        for signed_part, of_part in ((np.maximum, of_density - of_sinks), (np.minimum, of_sinks)):
            strengths = signed_part(sources.strengths, 0.0)
            loads = space.point_loads(location.cells, location.coordinates, strengths)
            loads += of_part
            self._cell_loads += loads
            loads += space.facet_loads(signed_part(sources.facet_inflows, 0.0))
            load_vectors.append(element_data.at_nodes(loads))

        dirichlet_facets = discretisation.space.at_cells(discretisation.system.dirichlet)
        dirichlet = element_data.at_nodes(space.on_facets(dirichlet_facets)) > 0
        leak = discretisation.leak
        source_term = SteadySourceTerm(np.stack(load_vectors))
        conditions = PressureConditions.homogeneous(dirichlet)
        balance = Balance(element_data, source_term, conditions, leaks=leak is not None)
        law = PowerLaw(mu, self.delta, element_data.weights)
        initial = np.tile(discretisation.system.initial, space.elements_per_cell)
        self.system: System[PowerCostLaw] = balance.system(law, initial)
        if leak is not None:
            self.system = _with_leak(self.system, leak.outlets.length, space.interpolate(minorant))

    def dofs(self, coefficients: FloatArray) -> FloatArray:
        """The unknowns of the pressure with these coefficients, made continuous and admissible."""
        return self._space.element_data.mean_at_nodes(coefficients) * ~self.system.dirichlet

    def value(self, dofs: FloatArray) -> DualValue:
        """The lower bound from the pressure with these unknowns."""
        space = self._space
        comm = space.element_data.comm
        coefficients = space.element_data.at_elements(dofs)
        gradient = self.system.element_data.gradient(dofs)
        work_errors = self._work_errors(space.by_cell(coefficients))
        work = total(comm, self.system.load_vector(0.0) * dofs) - total(comm, work_errors)
        norm, costs = self._dual_norm(gradient)
        count = len(self.delta)
        return DualValue(
            lower=(max(work, 0.0) / norm) ** self._exponent if norm > 0 else 0.0,
            costs=self._volumes * space.by_cell(costs[:count]).mean(axis=0),
            gradient=space.by_cell(gradient[:, :count]).mean(axis=1),
            work=space.by_cell(self._cell_loads * coefficients).sum(axis=(0, 1)),
            work_errors=work_errors,
        )

    def _work_errors(self, coefficients: FloatArray) -> FloatArray:
        """The errors of the inflows act on p, and the residual on p less a constant."""
        if self._variation is None:
            return np.zeros_like(self._volumes)
        least = coefficients.min(axis=(0, 1))
        greatest = coefficients.max(axis=(0, 1))
        of_inflows = self._variation.inflow_errors * np.maximum(greatest, -least)
        return of_inflows + self._variation.residual[0] * self._volumes * (greatest - least) / 2

    def _dual_norm(self, gradient: FloatArray) -> tuple[float, FloatArray]:
        """The norm ||g||_s of g = delta^(-1/r) grad p, and the cost |g|^s / s on each element."""
        element_data = self.system.element_data
        exponent = self._exponent
        gradient_norm = magnitude(gradient) / self.system.law.delta ** (1 / exponent)
        maximum = largest(element_data.comm, gradient_norm)
        if not (exponent > 1 and maximum > 0):
            return maximum, np.zeros_like(gradient_norm)
        conjugate = exponent / (exponent - 1)
        cap = MAX_DUAL_COST ** (1 / conjugate)
        dual_costs = np.minimum(gradient_norm, cap) ** conjugate / conjugate
        # Dividing by the maximum prevents an overflow.
        integral = element_data.integral((gradient_norm / maximum) ** conjugate)
        return maximum * integral ** (1 / conjugate), dual_costs


def _with_leak(
    plain: System[PowerCostLaw], length: float, node_delta: FloatArray
) -> System[PowerCostLaw]:
    """The system with an outlet at each node, which keeps |p| below the length times delta.

    Args:
        node_delta: the coefficients of the minorant of delta in the space.
    """
    outlets = at_nodes(length, plain.element_data, node_delta)
    system = Leak(plain, outlets).system
    outlet_delta = (outlets.shapes * node_delta[:, outlets.beside]).sum(axis=0)
    delta = np.append(plain.law.delta, outlet_delta)
    return replace(system, law=PowerLaw(1.0, delta, system.element_data.weights))
