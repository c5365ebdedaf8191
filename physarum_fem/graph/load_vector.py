"""The source term of a problem on a graph, under one load case or several."""

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import csc_array, csr_array, diags_array, hstack

from physarum_fem.base import limits
from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.identity import Identity
from physarum_fem.discrete.balance import Balance, lost_inflow_warning
from physarum_fem.discrete.imbalance import TOLERATED_IMBALANCE, QuadratureErrors
from physarum_fem.discrete.load_cases import Deviations, Patterns
from physarum_fem.discrete.schedule import JumpSearch
from physarum_fem.errors import InputError, located, log_once, not_negative
from physarum_fem.graph.densities import (
    Density,
    SampledDensity,
    integrated,
    nodal_inflow,
    sampling_errors,
)
from physarum_fem.graph.graph import Graph
from physarum_fem.graph.node_values import site_frame_of
from physarum_fem.graph.placed_sources import MovingSites, SourcePoint, moving_point, source_index
from physarum_fem.inputs.converters import as_number, is_list
from physarum_fem.inputs.loads import Load, SourceCatalogue, combinations_of, single_load
from physarum_fem.inputs.rates import Rate, Rates
from physarum_fem.inputs.tables.sites import Site
from physarum_fem.inputs.tables.trips import Trips, read_trips
from physarum_fem.model.load_combinations import LoadCombinations

# Rates that vary must balance at these times too, or a rate at a fixed pressure counts as unmet.
# They are arbitrary, of three sizes, and not round, so that a periodic rate does not vanish there.
BALANCE_PROBE_TIMES = (0.0137, 1.37, 137.0)


class NodeSource(NamedTuple):
    """A point source: the index of a node, and the rate that enters there.

    If the source moves, it has a `point`, and the node is that of t = 0.
    """

    node: int
    rate: Rate
    point: SourcePoint | None = None

    @property
    def place(self) -> int | SourcePoint:
        """What two sources have in common if they are always at the same node."""
        return self.node if self.point is None else self.point


def _node_source(graph: Graph, key: Hashable, rate: Rate) -> NodeSource:
    """The source for one entry of a mapping of rates."""
    return NodeSource(source_index(graph, key), rate, moving_point(key))


class GraphSourceTerm:
    """The sources on a graph. It implements `SourceTerm` and `SeparableSourceTerm`.

    The point sources are numbered first, and the densities after them.

    Args:
        graph: the graph.
        sources: the point sources, whose rates may vary in time.
        density_inflows: for each source density, its steady inflow with shape (nodes,).
        formulas: those densities as they were stated, if that is known.

    Attributes:
        sites: the index of the node of each point source, at the `time`.
        time: zero, or the argument of `at`.
        moves: whether any point source moves.
        names: what messages call each point source.
        rates: the rates of the point sources, as a function of time.
        varies: whether any source depends on time.
    """

    density_varies = False
    # Older pickles lack these attributes.
    is_inexact = False
    _formulas: Sequence[Density] = ()
    _errors: dict[int, QuadratureErrors] | None = None

    def __init__(
        self,
        graph: Graph,
        sources: Sequence[NodeSource],
        density_inflows: Sequence[FloatArray],
        formulas: Sequence[Density] = (),
    ) -> None:
        self._formulas = formulas
        self.is_inexact = bool(formulas)
        self._sources = sources
        self._stated_rates = [source.rate for source in sources]
        self._graph = graph
        self._density_inflows = density_inflows
        self.sites: IntArray = np.array([source.node for source in sources], dtype=np.int64)
        self.time = 0.0
        self.names = [
            f"the node '{graph.nodes[node]}'" if point is None else point.name
            for node, _, point in sources
        ]
        self.rates = Rates(self._stated_rates, self.names)
        points = {index: each.point for index, each in enumerate(sources) if each.point is not None}
        self._moving = list(points)
        self._moving_sites = MovingSites(graph, list(points.values())) if points else None
        self.moves = bool(points)
        self.sites = self._sites_at(0.0)
        self.varies = self.rates.varies or self.moves

    def at(self, time: float) -> "GraphSourceTerm":
        """The same sources, with their `sites` at a time."""
        source_term = copy.copy(self)
        source_term.sites = self._sites_at(time)
        source_term.time = time
        return source_term

    def jumps(self) -> list[JumpSearch]:
        """The searches for the jumps of the load vector in time."""
        of_sites = [] if self._moving_sites is None else self._moving_sites.jumps()
        return [*self.rates.jumps(MPI.COMM_SELF), *of_sites]

    def _sites_at(self, time: float) -> IntArray:
        if self._moving_sites is None:
            return self.sites
        sites = self.sites.copy()
        sites[self._moving] = self._moving_sites.at(time)
        return sites

    def loads(self, time: float) -> FloatArray:
        point_inflow = np.bincount(self._sites_at(time), self.rates(time), len(self._graph.nodes))
        net = sum(self._density_inflows) + point_inflow
        return np.stack([np.maximum(net, 0.0), np.minimum(net, 0.0)])

    def sizes(self) -> FloatArray:
        density_sizes = [np.abs(inflow).sum() for inflow in self._density_inflows]
        return np.append(np.abs(self.rates(0.0)), density_sizes)

    def quadrature_errors(self, time: float, components: IntArray) -> dict[int, QuadratureErrors]:
        if self._errors is None:
            densities = map(SampledDensity, self._formulas, self._density_inflows)
            self._errors = {
                number: sampling_errors(self._graph, density, components)
                for number, density in enumerate(densities, len(self.sites))
            }
        return self._errors

    def with_integrated_densities(self) -> "GraphSourceTerm":
        """The same sources, with the integrals of the densities in place of their nodal values."""
        sampled = map(SampledDensity, self._formulas, self._density_inflows)
        densities = [integrated(self._graph, density) for density in sampled]
        return _source_term(self._graph, self._sources, densities)

    def needs_integrals(
        self, combinations: LoadCombinations | Deviations | None, balance: Balance
    ) -> bool:
        """Whether there is a density, and a floating component is far from balanced at t = 0."""
        if not self._formulas:
            return False
        return bool((self._unbalanced(combinations, balance, 0.0) & balance.floating).any())

    def warn_of_sources_on(
        self,
        is_dirichlet: BoolArray,
        combinations: LoadCombinations | Deviations | None,
        balance: Balance,
    ) -> None:
        """Warn of the point sources at fixed pressures, unless their rates are met all the same.

        They are met if the sources of a component balance, and it has only one fixed pressure.
        """
        if not (is_dirichlet.any() if self.moves else is_dirichlet[self.sites].any()):
            return
        count, labels = balance.element_data.components
        has_several_outlets = np.bincount(labels, is_dirichlet, count) > 1
        is_unmet = has_several_outlets | self._unbalanced(combinations, balance, 0.0)
        for time in BALANCE_PROBE_TIMES if self.varies else ():
            # A rate need not be defined at a time that its run never reaches.
            with suppress(InputError):
                is_unmet |= self._unbalanced(combinations, balance, time)
        loses_inflow = is_dirichlet & is_unmet[labels]
        is_lost = loses_inflow[self.sites]
        may_flow = np.array([as_number(rate) != 0 for rate in self._stated_rates])
        if isinstance(combinations, Deviations):
            may_flow |= combinations.values[: len(self.sites)] > 0
        elif combinations is not None:
            may_flow &= (abs(combinations.multiples) @ combinations.weights)[: len(self.sites)] > 0
        lost = np.unique(self.sites[is_lost & may_flow])
        if len(lost):
            subject = f"the source at '{self._graph.nodes[lost[0]]}'"
            log_once(MPI.COMM_WORLD, lost_inflow_warning(subject, len(lost) - 1))
        if self._moving_sites is not None:
            self._moving_sites.warn_on(loses_inflow, (may_flow & ~is_lost)[self._moving])

    def _unbalanced(
        self, combinations: LoadCombinations | Deviations | None, balance: Balance, time: float
    ) -> BoolArray:
        """Whether each component is far from balanced at a time, in any load case."""
        if not isinstance(combinations, LoadCombinations):
            inflow, outflow = balance.totals(time)
            return np.asarray(np.abs(inflow - outflow) > TOLERATED_IMBALANCE * inflow)
        patterns = self.patterns(time)
        count, labels = balance.element_data.components
        nodes = np.arange(len(labels))
        members = csr_array((np.ones(len(labels)), (labels, nodes)), (count, len(labels)))
        sizes = members @ patterns.inflows
        rates = diags_array(patterns.amounts) @ csr_array(combinations.multiples)[patterns.sources]
        is_large = abs(sizes @ rates) > TOLERATED_IMBALANCE * (sizes @ rates.maximum(0))
        return np.asarray(is_large.sum(axis=1) > 0)

    def describe(self, nodes: BoolArray, sign: int) -> str:
        # A node whose load has this sign is preferred to the other `nodes`.
        has_sign = sign * self.loads(0.0).sum(axis=0) > 0
        node = int(np.argmax(nodes * (1 + has_sign)))
        noun = "source" if sign > 0 else "sink"
        return f"the {noun} at '{self._graph.nodes[node]}'"

    def patterns(self, time: float) -> Patterns:
        point_count = len(self.sites)
        density_count = len(self._density_inflows)
        point_numbers = np.arange(point_count)
        point_columns = csc_array(
            (np.ones(point_count), (self._sites_at(time), point_numbers)),
            (len(self._graph.nodes), point_count),
        )
        # A density has two patterns: its positive part, and its negative part with the amount -1.
        density_columns = [
            csc_array(np.maximum(np.outer(inflow, [1, -1]), 0)) for inflow in self._density_inflows
        ]
        density_numbers = point_count + np.repeat(np.arange(density_count), 2)
        return Patterns(
            hstack([point_columns, *density_columns], format="csc"),
            np.concatenate([point_numbers, density_numbers]),
            np.concatenate([self.rates(time), np.tile([1.0, -1.0], density_count)]),
        )


def source_term_of(
    graph: Graph,
    sources: Mapping[Any, Rate] | None,
    density: Density | None,
    deviation: Mapping[Any, float],
    loads: Sequence[Load],
) -> tuple[GraphSourceTerm, LoadCombinations | Deviations | None]:
    """The source term for these arguments of a `GraphProblem`.

    Returns:
        The source term, and how the load cases are formed from its sources. The second value is
        None if there is only one load case.
    """
    if loads and deviation:
        raise InputError("a deviation belongs to sources, and loads take none.")
    if (only_load := single_load(loads)) is not None:
        with located("load 1"):
            return source_term_of(graph, dict(only_load.sources), only_load.density, {}, ())
    if loads:
        distinct, combinations = combinations_of(loads, _GraphCatalogue(graph), NodeSource)
        point_count = sum(isinstance(source, NodeSource) for source in distinct)
        return _source_term(graph, distinct[:point_count], distinct[point_count:]), combinations

    node_deviations = _deviations_by_place(graph, deviation)
    rates = graph.rates if sources is None else sources
    with located("sources"):
        point_sources = [_node_source(graph, key, rate) for key, rate in rates.items()]
    nodes_without_rate = node_deviations.keys() - {source.place for source in point_sources}
    point_sources += [NodeSource(node, 0.0) for node in sorted(nodes_without_rate)]
    densities = [] if density is None else [_sampled(graph, density)]
    source_term = _source_term(graph, point_sources, densities)
    if not any(node_deviations.values()):
        return source_term, None
    limits.LOADS.check("the problem", len(node_deviations))
    values = _deviations_of_sources(point_sources, node_deviations)
    return source_term, Deviations(values, source_term.names.__getitem__)


def _source_term(
    graph: Graph, sources: Sequence[NodeSource], densities: Sequence[SampledDensity]
) -> GraphSourceTerm:
    inflows = [density.inflow for density in densities]
    return GraphSourceTerm(graph, sources, inflows, [density.formula for density in densities])


def _sampled(graph: Graph, density: Density) -> SampledDensity:
    return SampledDensity(density, nodal_inflow(graph, density))


def _deviations_by_place(graph: Graph, deviation: Mapping[Any, float]) -> dict[Any, float]:
    """The standard deviation at each `place`. Where two names find one node, the variances add."""
    by_place: dict[Any, float] = {}
    for node, value in deviation.items():
        checked = not_negative(f"the deviation at '{node}'", value)
        with located("deviation"):
            place = _node_source(graph, node, 0.0).place
        by_place[place] = math.hypot(by_place.get(place, 0.0), checked)
    return by_place


def _deviations_of_sources(
    sources: Sequence[NodeSource], node_deviations: Mapping[Any, float]
) -> FloatArray:
    """The standard deviation of each point source, or NaN, followed by NaN for the density.

    If several sources lie at one node, the first gets the node's deviation, and the others get
    zero. They must not get NaN, because the sources with NaN balance the fluctuations of the rest.
    """
    values = np.full(len(sources) + 1, np.nan)
    unassigned = dict(node_deviations)
    for number, source in enumerate(sources):
        if source.place in node_deviations:
            values[number] = unassigned.pop(source.place, 0.0)
    return values


class _GraphCatalogue(SourceCatalogue):
    """The distinct sources of some loads on a graph: `NodeSource`s and `SampledDensity`s."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(site_frame_of(graph))
        self._graph = graph

    def terms(self, load: Load, name: str) -> list[tuple[int, float]]:
        graph = self._graph
        rates = dict(load.sources)
        terms = [self._node_term(node, rate) for node, rate in rates.items()]
        density = load.density
        if density is not None:
            key = density if isinstance(density, str) else Identity(density)
            terms.append(self.term(("density", key), 1, lambda _: _sampled(graph, density)))
        return terms

    def site(self, site: Site, rate: Rate) -> tuple[int, float]:
        graph = self._graph
        place = site.place
        with located(site.name):
            # A tuple may be the name of a node, as in NetworkX's grids. If not, it is a point.
            is_node_name = isinstance(place, tuple) and place in graph.nodes
            if is_list(place) and not is_node_name:
                place = graph.nearest(place)
            return self._node_term(place, rate)

    def trips(self, trips: Any) -> Trips:
        return read_trips(trips, self._graph.index)

    def _node_term(self, key: Hashable, rate: Rate) -> tuple[int, float]:
        source = _node_source(self._graph, key, rate)
        return self.term(source.place, rate, lambda rate: source._replace(rate=rate))
