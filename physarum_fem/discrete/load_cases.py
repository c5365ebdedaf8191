"""Several load cases, as a mean load vector and the modes of their variation.

The load cases come from a list of loads with probabilities, or from sources whose rates have
independent normal deviations. `physarum_fem.model.load_combinations` explains the modes.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array, diags_array, eye_array, hstack, vstack

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import summed
from physarum_fem.discrete.element_data import ElementData
from physarum_fem.discrete.imbalance import (
    TOLERATED_IMBALANCE,
    Imbalance,
    ImbalanceTest,
    InexactSources,
    QuadratureErrors,
    imbalance_text,
    scaling_of_sinks,
)
from physarum_fem.errors import InputError, log_once
from physarum_fem.model.load_combinations import LoadCombinations, LoadModes

# Loads that cancel leave rounding errors, which must not count as a flow. A sum below this fraction
# of its terms is set to zero. It is some hundreds of times the machine epsilon.
LOAD_CANCELLATION_TOLERANCE = 1e-13
# The modes are solved for in blocks. The width of a block keeps one of its arrays to about this
# many values on a rank, which is 64 MB.
LOAD_BLOCK_VALUES = 8e6
# The limits of that width are round values. Narrower blocks lose the speed of matrix products, and
# wider ones only take more memory.
MIN_LOAD_BLOCK_WIDTH = 4
MAX_LOAD_BLOCK_WIDTH = 512


class Patterns(NamedTuple):
    """The sources as sums of patterns, which are load vectors without negative entries.

    Attributes:
        inflows: the patterns, with shape (owned nodes, patterns).
        sources: the index of the source to which each pattern belongs.
        amounts: the factor on each pattern. It is negative for a sink.
    """

    inflows: csc_array
    sources: IntArray
    amounts: FloatArray


class SeparableSourceTerm(InexactSources, Protocol):
    """A source term that can give the load vector of each source separately."""

    def patterns(self, time: float) -> Patterns:
        """The sources at a time. Collective."""


class Deviations(NamedTuple):
    """The standard deviation of each source's rate, or NaN if it has none, and their names."""

    values: FloatArray
    name: Callable[[int], str]


@dataclass(frozen=True)
class LoadStatistics:
    """The mean and the modes of the loads at one time.

    Both are expressed in unit inflows. A unit inflow is the part of one pattern that lies in one
    connected component, scaled so that it sums to one.

    Attributes:
        inflows: the unit inflows, with shape (owned nodes, inflows).
        sources: the index of the source to which each inflow belongs.
        mean: the mean rate of each inflow.
        spans: the inflows that make up each terminal of the modes, with shape (inflows, terminals).
        modes: the modes, as rates at the terminals.
        regroup: maps load vectors on the nodes to load vectors on the solver's unknowns.
    """

    inflows: csr_array
    sources: IntArray
    mean: FloatArray
    spans: csr_array
    modes: LoadModes
    regroup: Callable[[FloatArray], FloatArray] = np.asarray

    def nodal(self, shapes: FloatArray) -> FloatArray:
        """Rates at the terminals as load vectors, with shape (owned nodes, columns)."""
        return self.regroup(self.inflows @ (self.spans @ shapes))

    @property
    def sizes(self) -> FloatArray:
        """An estimate of the rms rate of each inflow."""
        return np.maximum(np.abs(self.mean), abs(self.spans) @ self.modes.sizes)

    @property
    def strength(self) -> FloatArray:
        """An estimate of the rms load on each node."""
        return np.abs(self.inflows @ self.sizes)


class LoadCases:
    """The load cases of a problem. All methods are collective.

    Args:
        floating: for each connected component, whether it has no fixed pressure.
        inhomogeneous_dirichlet: whether fixed pressures drive a flow. A load and its negative then
            give different flux norms.

    Attributes:
        is_normal: whether the load cases come from deviations, and not from a list. The modes are
            then independent and normally distributed.
    """

    def __init__(
        self,
        element_data: ElementData,
        source_term: SeparableSourceTerm,
        loads: LoadCombinations | Deviations,
        floating: BoolArray,
        inhomogeneous_dirichlet: bool,
    ) -> None:
        self._element_data = element_data
        self._source_term = source_term
        self._loads = loads
        self._floating = floating
        self._inhomogeneous_dirichlet = inhomogeneous_dirichlet
        self._warned = False
        self.is_normal = isinstance(loads, Deviations)
        values = len(element_data.basis) * element_data.element_count + element_data.node_count
        self._width = int(
            np.clip(
                LOAD_BLOCK_VALUES * element_data.comm.size / values,
                MIN_LOAD_BLOCK_WIDTH,
                MAX_LOAD_BLOCK_WIDTH,
            )
        )
        self._time = 0.0
        self._statistics = self._build(0.0)
        self._random_combination_count: int | None = None
        self._kept_block: tuple[LoadStatistics, FloatArray] | None = None

    @property
    def count(self) -> int:
        """The number of loads, or of sources that fluctuate."""
        if isinstance(self._loads, LoadCombinations):
            return len(self._loads.weights)
        return int(np.sum(self._loads.values > 0))

    @property
    def multiples(self) -> FloatArray | None:
        """The mean factor on each source in a list of loads. With deviations it is None."""
        loads = self._loads
        if not isinstance(loads, LoadCombinations):
            return None
        return np.asarray(csr_array(loads.multiples) @ (loads.weights * ~loads.reversible))

    def at(self, time: float) -> LoadStatistics:
        """The loads at a time."""
        if self._source_term.varies and time != self._time:
            statistics = replace(self._build(time), regroup=self._statistics.regroup)
            self._statistics = self._approximated(statistics)
            self._time = time
        return self._statistics

    def with_random_combinations(self, count: int) -> "LoadCases":
        """The same mean, with `count` random combinations of the loads in place of the modes."""
        other = copy.copy(self)
        vars(other).update(_random_combination_count=count, _kept_block=None)
        vars(other).update(_statistics=other._approximated(self._statistics))  # noqa: SLF001
        return other

    def regrouped(self, regroup: Callable[[FloatArray], FloatArray]) -> "LoadCases":
        """The same loads, for element data with other unknowns."""
        other = copy.copy(self)
        vars(other).update(_statistics=replace(self._statistics, regroup=regroup), _kept_block=None)
        return other

    def mean(self, time: float) -> FloatArray:
        """The mean load on each node."""
        statistics = self.at(time)
        return statistics.inflows @ statistics.mean

    def blocks(self, columns: int) -> Iterator[slice]:
        """Slices that cover `columns` modes or loads, each narrow enough to solve at once."""
        return (slice(n, min(n + self._width, columns)) for n in range(0, columns, self._width))

    def mode_loads(
        self, time: float, last: FloatArray | None
    ) -> Iterator[tuple[slice, FloatArray]]:
        """Blocks of modes, each with its load vectors, of shape (owned nodes, modes).

        If one block holds all modes, it is kept for the next call. That block has the load vector
        `last` as one more column, if `last` is given.
        """
        statistics = self.at(time)
        rank = statistics.modes.rank
        if not 0 < rank <= self._width:
            for block in self.blocks(rank):
                yield block, np.ascontiguousarray(statistics.nodal(statistics.modes.shapes(block)))
            return
        width = rank + (last is not None)
        if (
            self._kept_block is None
            or self._kept_block[0] is not statistics
            or self._kept_block[1].shape[1] != width
        ):
            self._kept_block = statistics, np.empty((self._element_data.owned, width))
            self._kept_block[1][:, :rank] = statistics.nodal(
                statistics.modes.shapes(slice(0, rank))
            )
        if last is not None:
            self._kept_block[1][:, rank] = last
        yield slice(0, rank), self._kept_block[1]

    def _approximated(self, statistics: LoadStatistics) -> LoadStatistics:
        count = self._random_combination_count
        if count is None:
            return statistics
        return replace(statistics, modes=statistics.modes.with_random_combinations(count))

    def _build(self, time: float) -> LoadStatistics:
        inflows, sources, amounts, totals, components = self._split(
            self._source_term.patterns(time)
        )
        if isinstance(self._loads, Deviations):
            return self._fluctuating(
                self._loads, inflows, sources, amounts * totals, totals, components
            )
        combinations = self._loads
        loads = diags_array(amounts * totals) @ csr_array(combinations.multiples)[sources]
        loads = self._balanced(loads, components, combinations, time)
        used = np.flatnonzero(combinations.weights)
        loads = loads[:, used]
        weights = combinations.weights[used]
        is_reversible = combinations.reversible[used]
        mean = loads @ (weights * ~is_reversible)
        if is_reversible.any() and (self._inhomogeneous_dirichlet or not is_reversible.all()):
            weights = np.concatenate(
                [np.where(is_reversible, weights / 2, weights), weights[is_reversible] / 2]
            )
            loads = hstack([loads, -loads[:, np.flatnonzero(is_reversible)]], format="csc")
        mean *= np.abs(mean) > LOAD_CANCELLATION_TOLERANCE * (abs(loads) @ weights)
        spans = eye_array(len(mean), format="csr")
        return LoadStatistics(inflows, sources, mean, spans, LoadModes(loads, weights, mean))

    def _split(
        self, patterns: Patterns
    ) -> tuple[csr_array, IntArray, FloatArray, FloatArray, IntArray]:
        """The unit inflows, one for each pattern and connected component that it touches.

        Returns:
            The inflows, and for each its source, its amount, its sum before it was scaled to one,
            and its component.
        """
        element_data = self._element_data
        entries = coo_array(patterns.inflows)
        count, labels = element_data.components
        keys = entries.col.astype(np.int64) * count + labels[entries.row]
        known = np.unique(np.concatenate(element_data.comm.allgather(np.unique(keys))))
        columns = np.searchsorted(known, keys)
        old, components = np.divmod(known, count)
        totals = summed(
            element_data.comm, np.bincount(columns, entries.data, len(known)).astype(float)
        )
        fractions = entries.data / np.where(totals != 0, totals, 1.0)[columns]
        inflows = csr_array((fractions, (entries.row, columns)), (element_data.owned, len(known)))
        return inflows, patterns.sources[old], patterns.amounts[old], totals, components

    def _balanced(
        self, loads: csr_array, components: IntArray, combinations: LoadCombinations, time: float
    ) -> csc_array:
        """Loads whose sinks are scaled to match their sources in each floating component.

        A group is the part of one load case that lies in one component.
        """
        entries = coo_array(loads)
        count = len(self._floating)
        keys = entries.col.astype(np.int64) * count + components[entries.row]
        keys, group = np.unique(keys, return_inverse=True)
        cases, group_components = np.divmod(keys, count)
        flows = np.stack([np.bincount(group, np.maximum(s * entries.data, 0)) for s in (1, -1)])
        floating = self._floating[group_components]

        def errors() -> QuadratureErrors:
            labels = self._element_data.components[1]
            multiples = csr_array(combinations.multiples)
            sums = QuadratureErrors.none(len(keys))
            for source, own in self._source_term.quadrature_errors(time, labels).items():
                factors = multiples[[source]].toarray()[0, cases]
                sums = sums.plus(own.at(group_components).times(factors))
            return sums

        when = f" at t = {time:.6g}" if self._source_term.varies else ""
        imbalance = self._test.verdict(flows, floating, errors)
        self._report(imbalance, cases, lambda case: combinations.name(case) + when)
        scales = scaling_of_sinks(flows, floating)
        entries.data = np.where(entries.data < 0, scales[group], 1.0) * entries.data
        return csc_array(entries)

    def _report(self, imbalance: Imbalance, cases: IntArray, name: Callable[[int], str]) -> None:
        """Refuse a large imbalance, and warn once of a small one. `cases` is by group."""
        if imbalance.is_refused.any():
            first = imbalance.is_refused.argmax()
            case = cases[first]
            gives = imbalance.inflow[cases == case].sum()
            takes = imbalance.outflow[cases == case].sum()
            if imbalance.is_reported[first] and abs(gives - takes) <= TOLERATED_IMBALANCE * gives:
                raise InputError(
                    f"{name(case)}: no path joins some of its sources to its sinks, as they lie "
                    "in separate parts. Move them, or connect the parts."
                )
            raise InputError(
                f"{name(case)}: the sources do not balance: {imbalance_text(gives, takes)}"
            )
        if not self._warned and (warning := imbalance.warning()) is not None:
            self._warned = True
            worst, clause = warning
            log_once(self._element_data.comm, f"In {name(cases[worst])} {clause}")

    @cached_property
    def _test(self) -> ImbalanceTest:
        return ImbalanceTest(self._source_term)

    def _fluctuating(
        self,
        deviations: Deviations,
        inflows: csr_array,
        sources: IntArray,
        amounts: FloatArray,
        totals: FloatArray,
        components: IntArray,
    ) -> LoadStatistics:
        """The statistics under deviations, with one mode for each source that has a deviation.

        In a floating component, the sources without a deviation balance each fluctuation, in
        proportion to their rates. If they have no rates, the fluctuating sources do so themselves,
        in proportion to their variances, which conditions the fluctuations on a sum of zero.
        Together, the sources that balance a component are one more terminal of the modes.
        """
        count = len(self._floating)
        own = deviations.values[sources]
        steady = np.abs(amounts) * np.isnan(own)
        capacity = np.bincount(components, steady, count)
        moving = np.flatnonzero(own > 0)
        is_conditioned = (self._floating & (capacity == 0))[components[moving]]
        is_alone = np.bincount(components[moving], minlength=count)[components[moving]] == 1
        stuck = moving[is_conditioned & is_alone]
        if len(stuck):
            raise InputError(
                f"nothing can balance the fluctuation of {deviations.name(sources[stuck[0]])}. "
                "Fix a pressure, or join it to another source."
            )
        conditioned = moving[is_conditioned]
        steady[conditioned] = (own * totals)[conditioned] ** 2
        capacity = np.bincount(components, steady, count)
        _, column = np.unique(sources[moving], return_inverse=True)
        sizes = (own * totals)[moving]
        shape = (len(amounts), column.max() + 1)
        taken = -sizes * self._floating[components[moving]]
        loads = vstack(
            [
                coo_array((sizes, (moving, column)), shape),
                coo_array((taken, (components[moving], column)), (count, shape[1])),
            ],
            format="csc",
        )
        fractions = steady / np.where(capacity > 0, capacity, 1.0)[components]
        takers = coo_array(
            (fractions, (np.arange(len(amounts)), components)), (len(amounts), count)
        )
        spans = hstack([eye_array(len(amounts)), takers], format="csr")
        # `Balance` reports any imbalance of the mean.
        gives, takes = (np.bincount(components, np.maximum(s * amounts, 0), count) for s in (1, -1))
        scales = np.where(self._floating & (takes > 0), gives / np.where(takes > 0, takes, 1), 1)
        mean = amounts * np.where(amounts < 0, scales[components], 1.0)
        modes = LoadModes(loads, np.ones(shape[1]), np.zeros(loads.shape[0]))
        return LoadStatistics(inflows, sources, mean, spans, modes)
