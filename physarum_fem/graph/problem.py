"""The graph problem and its states."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from physarum_fem.base.arrays import FloatArray, joined
from physarum_fem.errors import InputError, located, tell
from physarum_fem.graph.discretisation import GraphDiscretisation, edge_medium
from physarum_fem.graph.draft import per_edge
from physarum_fem.graph.graph import Graph, unjoined
from physarum_fem.graph.sampling import check_delta
from physarum_fem.graph.supply import GraphSupply, supply_of
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.growth import Average, GivenGrowth, stated_growth
from physarum_fem.inputs.loads import Load, checked
from physarum_fem.inputs.rates import Rate
from physarum_fem.model.growth_law import element_law
from physarum_fem.solvers.balance import Balance
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.system import Flow
from physarum_fem.state import Model, State, inside

type EdgeValues = ArrayLike | str | Callable[[FloatArray], Any]

# Joined edges are of no account if this share of the flow crosses an edge FAR times as long.
CROSSING, FAR = 0.1, 1e6


class GraphProblem(Model["GraphState", GraphDiscretisation]):
    """Q = w D (p_tail - p_head) / L, Kirchhoff's law, and dD/dt = |Q / w|^mu - delta D.

    It is serial: under MPI each rank that builds it solves all of it.

    Args:
        graph: a `Graph` or a NetworkX graph.
        sources: the inflow at named nodes: a number, an expression in t or a function of t.
            By default the graph's own `rates`.
        density: for a lattice, a further inflow for each unit of area, as a function of points.
        delta, initial: a number, one for each edge, or an expression or function of the edges'
            middles (3, edges). By default the graph's own, or one.
        pressures: the pressure at named nodes.
        mu, growth, loads, average: as for a `Problem`. In a growth, q is |Q / w|.
        deviation: for some of the `sources`, the standard deviation of an independent fluctuation.
    """

    def __init__(
        self,
        graph: "Graph | nx.Graph[Any]",
        sources: Mapping[Any, Rate] | None = None,
        *,
        density: str | Callable[[FloatArray], Any] | None = None,
        mu: float | None = None,
        delta: EdgeValues | None = None,
        initial: EdgeValues | None = None,
        pressures: Mapping[Any, float] | None = None,
        growth: GivenGrowth | None = None,
        loads: Sequence[Load] = (),
        average: Average = "rms",
        deviation: Mapping[Any, float] | None = None,
    ) -> None:
        stated = stated_growth(mu, growth, average)
        self.growth, self.average = growth, average
        self.loads = checked(loads, bool(sources) or density is not None)
        graph = graph if isinstance(graph, Graph) else Graph.from_networkx(graph)
        if (whole := unjoined(graph)) is not graph:
            given = whole.rates if sources is None else sources
            supply, mixture = supply_of(whole, given, density, deviation or {}, self.loads)
            outlets = {whole.index(node): value for node, value in (pressures or {}).items()}
            if _stays_on_tiny_edges(whole, graph, supply, mixture is None, outlets):
                tell(
                    MPI.COMM_WORLD,
                    "But the flow goes no further than such edges, so they are kept.",
                )
                graph = whole
        self.graph = graph
        self.comm, self.mu = MPI.COMM_SELF, stated.mu
        self.delta = self._on_edges("delta", delta)
        graph.require_positive("delta", self.delta)
        self.initial = self._on_edges("initial", initial)
        # A saved steady state, whose dead edges are zero, is a valid start.
        graph.require_positive(
            "initial", np.where(self.initial == 0, self.initial.max(), self.initial)
        )

        sources = graph.rates if sources is None else sources
        supply, mixture = supply_of(graph, sources, density, deviation or {}, self.loads)
        fixed, values = np.zeros(len(graph.nodes), dtype=bool), np.zeros(len(graph.nodes))
        for node, value in (pressures or {}).items():
            if not np.isfinite(value):
                raise InputError(f"the pressure at '{node}' is {value}, but it must be finite.")
            if fixed[place := graph.index(node)] and values[place] != value:
                raise InputError(
                    f"'{node}' is one node with another, which has a different pressure."
                )
            fixed[place], values[place] = True, value

        medium = edge_medium(graph)
        balance = Balance(medium, supply, fixed)
        ensemble = balance.ensemble(supply, mixture, values)
        each_load = average == "growth" and ensemble is not None
        law = element_law(
            self.comm,
            stated,
            self.delta,
            medium.weights,
            lambda: self._middles("growth"),
            each_load,
        )
        with located("load 1" if self.loads and mixture is None else None):
            system = balance.system(law, self.initial, values, ensemble)
        shows_rms = bool(self.loads or deviation)
        self._inside = GraphDiscretisation(graph, supply, balance, system, ensemble, shows_rms)

    def inflow(self, time: float = 0.0) -> FloatArray:
        """The balanced source S at each node, or its mean over the loads.

        Args:
            time: when, for sources that vary.
        """
        return self._inside.inflow(time).copy()

    def _on_edges(self, name: str, values: EdgeValues | None) -> FloatArray:
        graph = self.graph
        if values is None:
            values = graph.edge_data.get(name, 1.0)
        if isinstance(values, str):
            with located(name):
                formula = Expression(values)
            values = formula if formula.variables else formula.at_time(0.0)
        if callable(values):
            field, values = values, values(self._middles(name))
            if name == "delta":
                check_delta(graph.layout[np.column_stack([graph.tails, graph.heads])], field)
        return per_edge(name, values, len(graph.tails))

    def _middles(self, name: str) -> FloatArray:
        graph = self.graph
        if graph.positions is None:
            raise InputError(f"{name} depends on the position, but the nodes have none.")
        return (graph.positions[graph.tails] + graph.positions[graph.heads]).T / 2

    def _state(self, flow: Flow, workspace: Workspace) -> "GraphState":
        return GraphState(self, flow, workspace)


class GraphState(State[GraphProblem]):
    """A `State` of a `GraphProblem`, as the solvers return it.

    Its arrays follow the order of the graph's edges and nodes.
    """

    @property
    def conductance(self) -> FloatArray:
        """D on each edge."""
        return self._flow.conductance.copy()

    @property
    def flux(self) -> FloatArray:
        """Q on each edge, positive from tail to head. Under several loads it is their mean."""
        return self._flow.flux[0] * self.problem.graph.cross_sections + 0.0

    @property
    def flux_rms(self) -> FloatArray:
        """The rms of Q over the loads."""
        return self._flow.speed * self.problem.graph.cross_sections

    @property
    def pressure(self) -> FloatArray:
        """p at each node. Where none is fixed, its mean weighted by D is zero."""
        return inside(self.problem).pressure(self._flow)

    def to_networkx(self) -> "nx.MultiGraph[Any]":
        """The graph with `conductance` and `flux` on its edges, and `pressure` on its nodes.

        Under several loads the edges have `flux_rms` too. Where flow enters or leaves, a node's
        `site` is true.
        """
        graph, inner = self.problem.graph, inside(self.problem)
        result = graph.to_networkx(**inner.fields(self._flow).on_cells)
        nx.set_node_attributes(result, {graph.nodes[n]: True for n in inner.sites.tolist()}, "site")
        pressures = dict(zip(graph.nodes, self.pressure.tolist(), strict=True))
        nx.set_node_attributes(result, pressures, "pressure")
        return result


def _stays_on_tiny_edges(
    whole: Graph, graph: Graph, supply: GraphSupply, is_single: bool, levels: dict[int, float]
) -> bool:
    """Whether the edges of `whole` that `graph` has joined may show in the power."""
    near = whole.lengths < FAR * whole.lengths[whole.lengths < graph.lengths.min()].max()
    clusters = joined(len(whole.nodes), whole.tails[near], whole.heads[near])
    outlets = list(levels)
    if len({(clusters[n], levels[n]) for n in outlets}) > len(set(clusters[outlets])):
        return True
    if supply.varies or not is_single:
        sites = np.union1d(supply.sites, outlets).astype(int)
        return bool(np.bincount(clusters[sites], minlength=1).max() > 1)
    load = supply.loads(0.0).sum(axis=0)
    net = np.bincount(clusters, load)
    net[clusters[outlets]] = 0.0
    return bool(np.abs(net).sum() < CROSSING * np.abs(load).sum())
