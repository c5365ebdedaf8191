"""The public classes for the model on a graph: `GraphProblem` and `GraphState`."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.capabilities import Feature, present, require_consistent
from physarum_fem.discrete.balance import Balance
from physarum_fem.discrete.classification import forcing_features
from physarum_fem.discrete.solution import Solution
from physarum_fem.errors import each_once, located, log_once
from physarum_fem.graph import probes
from physarum_fem.graph.arguments import edge_background, initial_on_edges, point_sources
from physarum_fem.graph.discretisation import GraphDiscretisation, edge_element_data, leak_of
from physarum_fem.graph.edge_values import EdgeValues, edge_midpoints, edge_values
from physarum_fem.graph.fixed_pressures import as_pressures, pressures_by_node
from physarum_fem.graph.forcing import DiscreteForcing, NamedForcing
from physarum_fem.graph.graph import Graph
from physarum_fem.graph.io.edge_lists import graph_of_table, read_graph
from physarum_fem.graph.joining import variant_for_forcing
from physarum_fem.graph.law_coefficients import GraphLawCoefficients
from physarum_fem.graph.node_values import as_node_sources, node_values, with_sources_by_node
from physarum_fem.graph.released_pickles import read_released
from physarum_fem.inputs.conditions import FixedPressure, PointSource
from physarum_fem.inputs.converters import (
    FilePath,
    anything,
    formula,
    is_networkx,
    is_path,
    refusal,
)
from physarum_fem.inputs.fields import as_fields, unused_fields_warning
from physarum_fem.inputs.growth import Average, GivenGrowth, stated_growth
from physarum_fem.inputs.jumps import in_search_order
from physarum_fem.inputs.laws import StatedLaw, as_law, element_law, law_jumps, stated_law
from physarum_fem.inputs.live_data import live_number
from physarum_fem.inputs.loads import Load, as_loads, check_loads
from physarum_fem.inputs.rates import Rate, rate
from physarum_fem.inputs.tables.reader import is_table
from physarum_fem.inputs.user_law import Law
from physarum_fem.inputs.validation import validated
from physarum_fem.model.local_state import ElementGeometry
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.state import Model, State, discretisation_of

if TYPE_CHECKING:
    import networkx as nx

UNUSED_DELTA_WARNING = (
    "The graph's own delta is not used, because the law states the whole rate of change. To use "
    'those values, give them a name, as in fields={"decay": graph.edge_data["delta"]}.'
)


def _as_graph(name: str, value: Any) -> Graph:
    """The converter for the argument `graph`."""
    if is_networkx(value):
        return Graph.from_networkx(value)
    if is_path(value):
        return read_graph(value)
    if is_table(value):
        return graph_of_table(value, name)
    if not isinstance(value, Graph):
        raise refusal(name, "a Graph, a NetworkX graph, a table of edges or a file", value)
    return value


class GraphProblem(Model["GraphState", GraphDiscretisation]):
    """The model of Tero, Kobayashi and Nakagaki on a graph.

    An edge of length L, cross-section w and conductance D carries the rate
    Q = w D (p_tail - p_head) / L. Kirchhoff's law holds at each node, and the conductance adapts by
    dD/dt = |Q / w|^mu - delta D. Lengths are in the unit of the graph, times are in the time unit
    in which delta is given, and a rate is a volume per time.

    A problem on a graph is serial: under MPI, each rank that builds it solves all of it. A problem
    does not change. Its method `replace` gives a new one.

    Args:
        graph: a `Graph`, a NetworkX graph, or a file or table that `read_graph` takes.
        sources: the rate that enters at each named node, which is negative for a sink. A rate is a
            number, an expression in t or a function of t. A table with the columns `node` and
            `rate` serves too, and so does an array with shape (nodes,). So does a list of
            `PointSource`s, each of which feeds its nearest node and may move. Such a list may also
            hold pairs of a node and a rate. The default is the graph's own `rates`.
        density: for a lattice, a further inflow per unit of area. It is an expression, or a
            function of points with shape (3, n).
        delta, initial: the rate of decay, and the conductance at the start. Each is one number, an
            array with shape (edges,), or a mapping from the pair of ends of each edge. It may also
            be an expression or a function of the midpoints of the edges, with shape (3, edges), or
            of their `radius`, such as "radius^4". A formula for `delta` may also use t and the
            `fields`. The default is the graph's own `edge_data`, or else 1.
        pressures: the fixed pressure at each of some named nodes, as a number, an expression in t,
            a function of t, or a `FixedPressure` with a resistance. Or a list of `FixedPressure`s,
            each with its `node` or its point `at`.
        mu, growth, adaptation, law, loads, average, leak: as for a `Problem`. In a formula, q is
            |Q / w|, p is the mean of the pressures at the two ends, and `length` is L.
        background: a conductance r that does not adapt, so that r + D takes the place of D in Q.
            It takes any form that `initial` does.
        deviation: for some of the `sources`, the standard deviation of an independent fluctuation
            of the rate. One number applies to each source. If `every_node` is given, one number
            applies to each of its nodes instead.
        every_node: a rate that is divided equally among all nodes that are connected to a source or
            a fixed pressure, and have neither of their own. If there is no source and no fixed
            pressure, the rate must be zero, and all nodes fluctuate by the `deviation`.
        fields: further coefficients by name, which `growth` and `delta` may use as variables. Each
            takes any form that `delta` does.

    Attributes:
        graph: the `Graph` that is solved on. The arrays of a state follow its order. It differs
            from the argument if zones have been closed, or if tiny edges have been kept.
        delta, initial: their values on the edges at t = 0, as read-only arrays with shape (edges,).
        mu: the exponent, or None if a `growth` takes its place.

    Raises:
        InputError: a node is unknown, a value is out of range, or the sources cannot be balanced.

    Example:
        For mu = 1, the steady flow takes the shorter of two arcs, and the power is its length.

        >>> import physarum_fem as pf
        >>> ring = pf.graph.ring(lengths=(42, 13))
        >>> problem = pf.graph.GraphProblem(ring, {"source": 1.0, "sink": -1.0}, mu=1.0)
        >>> round(pf.steady_state(problem).power, 3)
        13.0
    """

    delta: FloatArray

    @validated(
        graph=_as_graph,
        sources=as_node_sources,
        density=formula,
        delta=edge_values,
        initial=edge_values,
        pressures=as_pressures,
        growth=anything,
        loads=as_loads,
        deviation=node_values,
        every_node=rate,
        mu=live_number,
        fields=as_fields(edge_values),
        background=edge_values,
        adaptation=anything,
        law=as_law,
    )
    def __init__(
        self,
        graph: "Graph | nx.Graph[Any] | FilePath",
        sources: Mapping[Any, Rate] | Sequence[PointSource] | None = None,
        *,
        density: str | Callable[[FloatArray], Any] | None = None,
        mu: float | None = None,
        delta: EdgeValues | None = None,
        initial: EdgeValues | None = None,
        pressures: Mapping[Any, Rate | FixedPressure] | Sequence[FixedPressure] | None = None,
        growth: GivenGrowth | None = None,
        loads: Sequence[Load] = (),
        average: Average = "rms",
        deviation: Mapping[Any, float] | float | None = None,
        leak: float | None = None,
        every_node: Rate | None = None,
        fields: Mapping[str, EdgeValues] | None = None,
        background: EdgeValues | None = None,
        adaptation: GivenGrowth | None = None,
        law: Law | None = None,
    ) -> None:
        graph = cast(Graph, graph)
        self.fields = {} if fields is None else fields
        self.growth = growth
        self.adaptation = adaptation
        self.law = law
        has_delta = delta is not None
        stated = stated_law(mu, growth, adaptation, law, average, self.fields, has_delta=has_delta)
        require_consistent({Feature.GRAPH} | stated.features(has_background=False))
        self.comm = MPI.COMM_SELF
        self.mu = stated.mu
        self.leak = leak

        fixed_pressures = pressures_by_node(graph, pressures)
        rates, deviations = point_sources(
            graph, sources, deviation, every_node, density, fixed_pressures
        )
        self.loads = check_loads(loads, bool(rates) or density is not None)
        node_loads = [with_sources_by_node(load, graph) for load in self.loads]
        forcing = NamedForcing(rates, density, deviations, node_loads, fixed_pressures)

        self.graph = variant_for_forcing(graph, forcing)
        if stated.growth is None and "delta" in self.graph.edge_data:
            log_once(MPI.COMM_WORLD, UNUSED_DELTA_WARNING)
        own_delta = 1.0 if stated.growth is None else delta
        coefficients = GraphLawCoefficients(self.graph, own_delta, self.fields)
        permeability = edge_background(self.graph, background)
        others = [delta, background, *self.fields.values()]
        self.initial = initial_on_edges(
            self.graph, initial, others, self.fields, permeability is not None
        )
        warning = unused_fields_warning(self.fields, stated.uses, coefficients.used_by_delta)
        if warning is not None:
            log_once(MPI.COMM_WORLD, warning)
        self._discretise(
            forcing.discretised(self.graph), coefficients, stated, average, permeability
        )
        self._freeze(
            graph=graph,
            sources=sources,
            density=density,
            mu=mu,
            delta=delta,
            initial=initial,
            pressures=pressures,
            growth=growth,
            loads=loads,
            average=average,
            deviation=deviation,
            leak=leak,
            every_node=every_node,
            fields=self.fields,
            background=background,
            adaptation=adaptation,
            law=law,
        )

    def _discretise(
        self,
        forcing: DiscreteForcing,
        coefficients: GraphLawCoefficients,
        stated: StatedLaw,
        average: Average,
        background: FloatArray | None,
    ) -> None:
        """Build the discretisation, and record the features of the problem."""
        graph = self.graph
        first = coefficients.at(0.0)
        vars(self)["delta"] = first.delta.copy()
        self.delta.flags.writeable = False
        source_term, combinations, conditions, shows_rms = forcing
        element_data = edge_element_data(graph)
        has_leak = self.leak is not None
        balance = Balance(element_data, source_term, conditions, leaks=has_leak)
        if source_term.needs_integrals(combinations, balance):
            source_term = source_term.with_integrated_densities()
            balance = Balance(element_data, source_term, conditions, leaks=has_leak)
        source_term.warn_of_sources_on(conditions.dirichlet, combinations, balance)
        load_cases = balance.load_cases(source_term, combinations)

        averages_growth = average == "growth" and load_cases is not None
        centres = partial(edge_midpoints, graph, "the law" if stated.growth is None else "growth")
        geometry = ElementGeometry(element_data.weights, centres, lengths=graph.lengths)
        law = element_law(self.comm, stated, geometry, first, background, each_load=averages_growth)
        has_single_load = bool(self.loads) and combinations is None
        with located("load 1" if has_single_load else None):
            system = balance.system(law, self.initial.copy(), load_cases)
        jumps = [*source_term.jumps(), *conditions.jumps, *coefficients.jumps()]
        jumps += law_jumps(self.comm, stated, law)
        coefficients_at = coefficients.at if coefficients.varies else None
        system = balance.with_schedule(system, first, coefficients_at, in_search_order(jumps))
        system = replace(system, background=background)

        self._features = forcing_features(system, load_cases) | present(
            {
                Feature.GRAPH: True,
                Feature.LEAK: has_leak,
                Feature.FIELDS: self.fields,
                Feature.MOVING_SOURCES: source_term.moves,
                Feature.MEAN_GROWTH: averages_growth,
            }
        )
        self._features |= stated.features(has_background=background is not None)
        require_consistent(self._features)
        leak = None if self.leak is None else leak_of(system, self.leak)
        self._discretisation = GraphDiscretisation(
            graph, source_term, balance, system, load_cases, shows_rms, leak
        )

    def __getstate__(self) -> tuple[bytes, dict[str, Any]]:
        # The standard pickle cannot store the user's functions or the solvers' closures.
        import cloudpickle

        names = {*self._frozen, "_discretisation", "_arguments"}
        own = {k: v for k, v in vars(self).items() if k in names}
        others = {k: v for k, v in vars(self).items() if k not in names}
        return cloudpickle.dumps(own), others

    def __setstate__(self, state: tuple[bytes, dict[str, Any]]) -> None:
        own, others = state
        if "_features" in others:
            vars(self).update(pickle.loads(own) | others)
        else:
            # Only the pickles of the release a46a928 lack the features.
            attributes, forcing = read_released(own)
            later: dict[str, Any] = {
                "fields": {},
                "background": None,
                "adaptation": None,
                "law": None,
            }
            vars(self).update(attributes | others | later)
            self._arguments.update(later)
            average = attributes["average"]
            growth = stated_growth(self._arguments["mu"], self.growth, average)
            with each_once(self._heard):
                coefficients = GraphLawCoefficients(self.graph, self.delta, {})
                self._discretise(forcing, coefficients, StatedLaw(growth), average, None)
        self.delta.flags.writeable = False
        self.initial.flags.writeable = False

    @validated()
    def inflow(self, time: float = 0.0) -> FloatArray:
        """The source term S at each node, after the sources and the sinks have been balanced.

        Args:
            time: the time at which sources that vary are evaluated.

        Returns:
            The rate that enters at each node, with shape (nodes,), as a volume per time. Under
            several loads it is the mean over the loads.
        """
        return self._discretisation.inflow(time).copy()

    def _state(self, solution: Solution, workspace: Workspace) -> "GraphState":
        return GraphState(self, solution, workspace)


class GraphState(State[GraphProblem]):
    """A `State` of a `GraphProblem`, as the solvers return it.

    Its arrays follow the order of the edges and the nodes of `problem.graph`. It also has all the
    attributes of a `State`, such as `power` and `time`.

    Example:
        No flow enters the dead end of the T, which is its third edge.

        >>> import physarum_fem as pf
        >>> problem = pf.graph.GraphProblem(pf.graph.tee(), {"source": 2.0, "sink": -2.0})
        >>> state = pf.steady_state(problem)
        >>> abs(state.flux).round(3).tolist()
        [2.0, 2.0, 0.0]
    """

    @property
    def conductance(self) -> FloatArray:
        """The conductance D of each edge, with shape (edges,)."""
        return self._solution.conductance.copy()

    @property
    def flux(self) -> FloatArray:
        """The rate Q through each edge, with shape (edges,), as a volume per time.

        It is positive from the tail to the head. Under several loads it is the mean over the loads.
        """
        # Adding zero turns -0.0 into 0.0.
        return self._solution.flux[0] * self.problem.graph.cross_sections + 0.0

    @property
    def flux_rms(self) -> FloatArray:
        """The root mean square of Q over the loads, with shape (edges,). For one load it is |Q|."""
        return self._solution.flux_norm * self.problem.graph.cross_sections

    @property
    def pressure(self) -> FloatArray:
        """The pressure p at each node, with shape (nodes,).

        In a component without a fixed pressure, the mean of p, weighted by D, is zero.
        """
        return discretisation_of(self.problem).pressure(self._solution)

    def _at(self, points: FloatArray, names: Sequence[str]) -> dict[str, FloatArray]:
        return probes.values_at(discretisation_of(self.problem), self._solution, points, names)

    def _outflow(self, name: Any) -> float:
        return probes.outflow(discretisation_of(self.problem), self._solution, name)

    def _integral(self, field: str, region: str | int | None) -> float:
        return probes.integral(discretisation_of(self.problem), self._solution, field, region)

    def to_networkx(self) -> "nx.MultiGraph[Any]":
        """The graph with the fields of this state, as a NetworkX multigraph.

        Returns:
            The result of `Graph.to_networkx`, with `conductance` and `flux` on its edges and
            `pressure` on its nodes. Under several loads the edges have `flux_rms` too, and with a
            leak the nodes have `leak`. A node at which flow enters or leaves has `site` set to
            true.
        """
        graph = self.problem.graph
        discretisation = discretisation_of(self.problem).at(self.time)
        fields = discretisation.fields(self._solution)
        result = graph.to_networkx(**fields.on_cells)
        for site in discretisation.sites.tolist():
            result.nodes[graph.nodes[site]]["site"] = True
        for name, values in fields.on_points.items():
            for node, value in zip(graph.nodes, values.tolist(), strict=True):
                result.nodes[node][name] = value
        return result
