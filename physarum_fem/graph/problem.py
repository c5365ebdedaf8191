"""The graph problem and its states."""

from collections.abc import Callable, Mapping
from typing import Any

import networkx as nx
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from physarum_fem.arrays import FloatArray
from physarum_fem.errors import InputError, located, positive
from physarum_fem.graph.discretisation import GraphDiscretisation, GraphSupply, edge_medium
from physarum_fem.graph.draft import per_edge
from physarum_fem.graph.graph import Graph
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.rates import Rate
from physarum_fem.model.power_law import PowerLaw
from physarum_fem.solvers.balance import Balance
from physarum_fem.solvers.linear.solver import Workspace
from physarum_fem.solvers.system import Flow
from physarum_fem.state import Model, State, inside

type EdgeValues = ArrayLike | str | Callable[[FloatArray], Any]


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
    """

    def __init__(
        self,
        graph: "Graph | nx.Graph[Any]",
        sources: Mapping[Any, Rate] | None = None,
        *,
        density: str | Callable[[FloatArray], Any] | None = None,
        mu: float = 1.0,
        delta: EdgeValues | None = None,
        initial: EdgeValues | None = None,
        pressures: Mapping[Any, float] | None = None,
    ) -> None:
        self.graph = graph = graph if isinstance(graph, Graph) else Graph.from_networkx(graph)
        self.comm, self.mu = MPI.COMM_SELF, positive("mu", mu)
        self.delta = self._on_edges("delta", delta)
        graph.require_positive("delta", self.delta)
        self.initial = self._on_edges("initial", initial)
        # A saved steady state, whose dead edges are zero, is a valid start.
        graph.require_positive(
            "initial", np.where(self.initial == 0, self.initial.max(), self.initial)
        )

        sources = graph.rates if sources is None else sources
        spread = np.zeros(len(graph.nodes)) if density is None else nodal_inflow(graph, density)
        supply = GraphSupply(graph, sources, spread)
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
        system = balance.system(PowerLaw(self.mu, self.delta, medium.weights), self.initial, values)
        self._inside = GraphDiscretisation(graph, supply, balance, system)

    def inflow(self, time: float = 0.0) -> FloatArray:
        """The balanced source S at each node."""
        return self._inside.system.load(time).copy()

    def _on_edges(self, name: str, values: EdgeValues | None) -> FloatArray:
        graph = self.graph
        if values is None:
            values = graph.edge_data.get(name, 1.0)
        if isinstance(values, str):
            with located(name):
                formula = Expression(values)
            values = formula if formula.variables else formula.at_time(0.0)
        if callable(values):
            if graph.positions is None:
                raise InputError(f"{name} depends on the position, but the nodes have none.")
            values = values((graph.positions[graph.tails] + graph.positions[graph.heads]).T / 2)
        return per_edge(name, values, len(graph.tails))

    def _state(self, flow: Flow, workspace: Workspace) -> "GraphState":
        return GraphState(self, flow, workspace)


def nodal_inflow(graph: Graph, density: str | Callable[[FloatArray], Any]) -> FloatArray:
    """A source density, gathered at the nodes of a lattice."""
    if graph.positions is None or graph.volumes is None:
        raise InputError("a density needs a lattice or a mesh's edges. Name nodes instead.")
    function = Expression(density) if isinstance(density, str) else density
    inflow = function(graph.positions.T) * graph.volumes
    if not np.isfinite(inflow).all():
        raise InputError("the density must be a finite number at every node.")
    return np.asarray(inflow)


class GraphState(State[GraphProblem]):
    """A state of a `GraphProblem`. Its arrays follow the order of the graph's edges and nodes."""

    @property
    def conductance(self) -> FloatArray:
        """D on each edge."""
        return self._flow.conductance.copy()

    @property
    def flux(self) -> FloatArray:
        """Q on each edge, positive from tail to head."""
        return self._flow.flux[0] * self.problem.graph.cross_sections + 0.0

    @property
    def pressure(self) -> FloatArray:
        """p at each node. Where none is fixed, its mean weighted by D is zero."""
        return inside(self.problem).pressure(self._flow)

    def to_networkx(self) -> "nx.MultiGraph[Any]":
        """The graph with `conductance` and `flux` on its edges, and `pressure` on its nodes."""
        graph = self.problem.graph
        result = graph.to_networkx(conductance=self.conductance, flux=self.flux)
        pressures = dict(zip(graph.nodes, self.pressure.tolist(), strict=True))
        nx.set_node_attributes(result, pressures, "pressure")
        return result
