"""Averages over several load cases, for one conductance.

The load vector of each load case is the mean load vector plus a linear combination of modes, whose
coefficients are uncorrelated and have unit variance. The pressure equation is linear, so one solve
for each mode gives the variance of the pressure gradient as a sum of squares.

The mean of a nonlinear response needs more than the variance. It is found in one of three ways:

=========================================  =====================================================
Load cases                                 Method
=========================================  =====================================================
Normally distributed                       Quadrature, from the covariance of the gradient
Listed, with the modes' gradients stored   Each load case is recombined from the modes.
Listed, with too many gradients to store   The pressure equation is solved for each load case.
=========================================  =====================================================
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.parallel import together, total
from physarum_fem.discrete.element_data import ElementData
from physarum_fem.discrete.gradients import add_squared_gradients
from physarum_fem.discrete.load_cases import LoadCases
from physarum_fem.model.law import Traits
from physarum_fem.solvers.pressure.normal_quadrature import normal_rule, normal_rule_size

# The gradients of all modes are stored if they are at most this number of values on an average
# rank. It is a round value, which takes 240 MB.
MAX_STORED_GRADIENT_VALUES = 3e7
# A response is evaluated for about this number of fluxes at once. It is a round value, at which an
# array takes 0.5 MB and stays in the processor's cache.
FLUXES_PER_CHUNK = 60_000
# A chunk has at least this round number of elements, to limit the overhead of each call.
MIN_ELEMENTS_PER_CHUNK = 16
# At most this number of load cases are recombined from the modes at once. It is a round value, at
# which the smallest chunk still fits in the cache.
MAX_RECOMBINED_LOAD_CASES = 2048

# Takes gradient norms of shape (load cases, some elements), and the indices of those elements.
type Response = Callable[[FloatArray, IntArray], FloatArray]
# Takes fluctuations of the gradient of shape (components, some elements, load cases), the weights
# of the load cases, and the indices of the elements. Returns the weighted sum of the responses on
# each element, or NaN where it cannot compute that sum.
type FastMean = Callable[[FloatArray, FloatArray, IntArray], FloatArray]


class PressureBlock(NamedTuple):
    """The solutions for a block of load vectors.

    Attributes:
        pressures: with shape (owned dofs, columns).
        refined_gradients: their gradients, if iterative refinement has given those more digits than
            the pressures have.
    """

    pressures: FloatArray
    refined_gradients: FloatArray | None = None

    def gradients(self, element_data: ElementData, count: int | None = None) -> FloatArray:
        """The gradients of the first `count` columns, or of all columns. Collective.

        Their shape is (components, elements, columns).
        """
        if self.refined_gradients is not None:
            return self.refined_gradients[:, :, :count]
        return element_data.gradient(self.pressures[:, :count])


class LoadAverages:
    """The fluctuation of the pressure gradient about its mean. All methods are collective.

    Creating it solves the pressure equation for each mode.

    Args:
        solve: solves for a block of load vectors.
        traits: the traits of the law. `mean_of` may be called only under `each_load`.
        mean_load: the mean load vector, if it may be solved for in a block with the modes.
        robin: the transfer coefficients of the Robin conditions, if there are any.

    Attributes:
        mean_pressure: the pressure for the `mean_load`, if it was solved for.
        variance: the mean square of the gradient's fluctuation, with shape (elements,).
        work: the mean of the load's fluctuation times the pressure's fluctuation.
        robin_power: the mean power of that fluctuation in the Robin conditions.
        pressure_size: a bound on the rms fluctuation of the pressure, as
            `ElementData.pressure_norm` measures it. It is zero unless the law is sublinear.
        evaluation_count: the number of responses in a mean over listed load cases, on all elements
            of this rank. It is zero for normally distributed loads.
    """

    def __init__(
        self,
        element_data: ElementData,
        load_cases: LoadCases,
        time: float,
        solve: Callable[[FloatArray], PressureBlock],
        traits: Traits,
        mean_load: FloatArray | None,
        robin: FloatArray | None = None,
    ) -> None:
        self._element_data = element_data
        self._robin = robin
        self._load_cases = load_cases
        self._solve = solve
        self._statistics = load_cases.at(time)
        modes = self._statistics.modes
        components, _, element_count = element_data.basis.shape

        self._covariance: FloatArray | None = None
        self._mode_gradients: FloatArray | None = None
        if traits.each_load and load_cases.is_normal:
            self._covariance = np.zeros((element_count, components, components))
        elif traits.each_load and self._should_store_gradients():
            self._mode_gradients = np.empty((components, element_count, modes.rank))

        self.variance = np.zeros(element_count)
        self.mean_pressure: FloatArray | None = None
        self.evaluation_count = 0 if load_cases.is_normal else element_count * len(modes.weights)
        self._local_work = 0.0
        self.robin_power = 0.0
        self._squared_size = 0.0
        for block, loads in load_cases.mode_loads(time, mean_load):
            self._add_modes(block, loads, mean_load, measures_size=traits.is_sublinear)
        self.work = total(element_data.comm, self._local_work)
        self.pressure_size = self._squared_size**0.5

    def mean_of(
        self,
        response: Response,
        mean_gradient: FloatArray,
        elements: IntArray,
        fast_mean: FastMean | None,
    ) -> FloatArray:
        """The mean of a response over the load cases, on some elements.

        Args:
            mean_gradient: the gradient for the mean load, with shape (components, all elements).
            elements: the indices of the elements.
            fast_mean: a faster way to the same mean, which is tried first for listed load cases.
        """
        comm = self._element_data.comm
        if self._covariance is not None:
            with together(comm):
                return _normal_mean(response, mean_gradient, self._covariance, elements)
        result = np.zeros(len(elements))
        for weights, columns, coefficients in self._fluctuations():
            with together(comm):
                for chunk in chunks(len(elements), len(weights)):
                    indices = elements[chunk]
                    fluctuations = columns[:, indices]
                    if coefficients is not None:
                        fluctuations = fluctuations @ coefficients
                    result[chunk] += _weighted_sum(
                        response, fast_mean, mean_gradient, fluctuations, weights, indices
                    )
        return result

    def _should_store_gradients(self) -> bool:
        """Whether the modes' gradients fit in memory, or storing them saves half of the solves."""
        element_data = self._element_data
        modes = self._statistics.modes
        value_count = modes.rank * len(element_data.basis) * element_data.element_count
        fits = value_count <= MAX_STORED_GRADIENT_VALUES * element_data.comm.size
        return fits or 2 * modes.rank <= len(modes.weights)

    def _add_modes(
        self, block: slice, loads: FloatArray, mean_load: FloatArray | None, *, measures_size: bool
    ) -> None:
        """Solve for one block of modes, and add their terms to the averages.

        Args:
            block: the numbers of the modes.
            loads: their load vectors as columns. One more column, if present, is the mean load.
        """
        element_data = self._element_data
        solved = self._solve(loads)
        count = block.stop - block.start
        with_ghosts = np.ascontiguousarray(element_data.with_ghosts(solved.pressures))
        if solved.refined_gradients is None:
            add_squared_gradients(
                self.variance, element_data.local, element_data.basis, with_ghosts, count
            )
        else:
            self.variance += (solved.gradients(element_data, count) ** 2).sum(axis=(0, 2))

        self._local_work += float(np.vdot(loads, with_ghosts[: element_data.owned]))
        if self._robin is not None:
            self.robin_power += total(
                element_data.comm, self._robin @ solved.pressures[:, :count] ** 2
            )
        if mean_load is not None and loads.shape[1] > count:
            self.mean_pressure = solved.pressures[:, count].copy()
            self._local_work -= float(mean_load @ self.mean_pressure)
        if measures_size:
            self._squared_size += (
                count * element_data.pressure_norm(solved.pressures[:, :count]) ** 2
            )

        if self._mode_gradients is not None:
            self._mode_gradients[:, :, block] = solved.gradients(element_data, count)
        if self._covariance is not None:
            gradients = solved.gradients(element_data, count)
            self._covariance += np.einsum("knm,lnm->nkl", gradients, gradients)

    def _fluctuations(self) -> Iterator[tuple[FloatArray, FloatArray, FloatArray | None]]:
        """The fluctuations of the gradient, for one block of load cases after another.

        Yields:
            The weights of the load cases; gradients of shape (components, elements, columns); and
            coefficients of shape (columns, load cases) that combine those gradients into the
            fluctuations. If the coefficients are None, each column is itself a fluctuation.
        """
        modes = self._statistics.modes
        if self._mode_gradients is None:
            for block in self._load_cases.blocks(len(modes.weights)):
                solved = self._solve(self._statistics.nodal(modes.departures(block)))
                yield modes.weights[block], solved.gradients(self._element_data), None
            return
        for first in range(0, len(modes.weights), MAX_RECOMBINED_LOAD_CASES):
            block = slice(first, first + MAX_RECOMBINED_LOAD_CASES)
            yield modes.weights[block], self._mode_gradients, modes.coordinates(block)


def chunks(element_count: int, fluxes_per_element: int) -> Iterator[slice]:
    """Slices of the elements, so short that all their fluxes stay in the cache. Not collective."""
    size = max(FLUXES_PER_CHUNK // fluxes_per_element, MIN_ELEMENTS_PER_CHUNK)
    bounds = [*range(0, element_count, size), element_count]
    return itertools.starmap(slice, itertools.pairwise(bounds))


def _normal_mean(
    response: Response, mean_gradient: FloatArray, covariance: FloatArray, elements: IntArray
) -> FloatArray:
    """The expected response to a normally distributed gradient, on some elements."""
    result = np.zeros(len(elements))
    for chunk in chunks(len(elements), normal_rule_size(len(mean_gradient))):
        indices = elements[chunk]
        gradient_norms, weights = normal_rule(mean_gradient[:, indices], covariance[indices])
        result[chunk] = np.einsum("mn,mn->n", weights, response(gradient_norms, indices))
    return result


def _weighted_sum(
    response: Response,
    fast_mean: FastMean | None,
    mean_gradient: FloatArray,
    fluctuations: FloatArray,
    weights: FloatArray,
    elements: IntArray,
) -> FloatArray:
    """The weighted sum of the responses to a block of load cases, on some elements."""
    if fast_mean is None:
        sums = np.full(len(elements), np.nan)
    else:
        sums = fast_mean(np.ascontiguousarray(fluctuations), weights, elements)
    missing = np.flatnonzero(np.isnan(sums))
    if len(missing) > 0:
        gradients = fluctuations[:, missing] + mean_gradient[:, elements[missing], None]
        gradient_norms = np.sqrt(np.einsum("knm,knm->mn", gradients, gradients))
        sums[missing] = weights @ response(gradient_norms, elements[missing])
    return sums
