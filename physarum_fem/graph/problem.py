"""The graph problem and its states."""

from collections.abc import Callable, Mapping
from typing import Any

import networkx as nx
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from physarum_fem.arrays import BoolArray, FloatArray
from physarum_fem.errors import InputError, located, positive
from physarum_fem.graph.network import Graph, per_edge
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.rates import Rate, Rates
from physarum_fem.law import AdaptationLaw
from physarum_fem.solvers.balance import Balance, Supply
from physarum_fem.solvers.linear import Workspace
from physarum_fem.solvers.medium import Medium
from physarum_fem.solvers.system import Flow
from physarum_fem.state import Fields, Grid, Model, State

type EdgeValues = ArrayLike | str | Callable[[FloatArray], Any]

# Pictures mark no more sources than this; more stand for a density.
MOST_MARKERS = 200


class GraphProblem(Model["GraphState"]):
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
        self.comm, self.mu, self._cell_count = MPI.COMM_SELF, positive("mu", mu), len(graph.tails)
        self.delta = self._on_edges("delta", delta)
        graph.require_positive("delta", self.delta)
        self.initial = self._on_edges("initial", initial)
        # A saved steady state, whose dead edges are zero, is a valid start.
        graph.require_positive(
            "initial", np.where(self.initial == 0, self.initial.max(), self.initial)
        )

        sources = graph.rates if sources is None else sources
        self._sites = np.array([graph.index(node) for node in sources], dtype=np.int64)
        self._rates = Rates(list(sources.values()), [f"the node '{node}'" for node in sources])
        self._spread = (
            np.zeros(len(graph.nodes)) if density is None else nodal_inflow(graph, density)
        )
        fixed, values = np.zeros(len(graph.nodes), dtype=bool), np.zeros(len(graph.nodes))
        for node, value in (pressures or {}).items():
            if not np.isfinite(value):
                raise InputError(f"the pressure at '{node}' is {value}, but it must be finite.")
            fixed[graph.index(node)], values[graph.index(node)] = True, value

        slope = (graph.tails != graph.heads) / graph.lengths
        medium = Medium(
            self.comm,
            nodes=np.stack([graph.tails, graph.heads]),
            basis=np.stack([-slope, slope])[None],
            weights=graph.lengths * graph.cross_sections,
            owned=len(graph.nodes),
            dimension=2,
        )
        loads = _Loads(graph, self._sites, self._rates, self._spread)
        self._balance = Balance(medium, Supply(loads.at, loads.describe, self._rates.varies), fixed)
        self._system = self._balance.system(
            AdaptationLaw(self.mu, self.delta), self.initial, values
        )

    def inflow(self, time: float = 0.0) -> FloatArray:
        """The balanced source S at each node."""
        return self._system.load(time).copy()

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

    def _grid(self) -> Grid:
        graph, points = self.graph, self.graph.layout
        markers = np.column_stack([points[self._sites], self._rates(0.0)])
        return Grid(
            points=points,
            point_rows=np.arange(len(points)),
            cells=np.column_stack([graph.tails, graph.heads]),
            cell_rows=np.arange(len(graph.tails)),
            markers=markers if len(markers) <= MOST_MARKERS else markers[:0],
            labels={"length": graph.lengths, "cross_section": graph.cross_sections},
            notes={
                "nodes": None if isinstance(graph.nodes, range) else list(map(str, graph.nodes))
            },
        )

    def _pack(self, flow: Flow) -> dict[str, FloatArray]:
        at_ends = self._system.medium.at_elements(flow.pressure).T
        return {"conductance": flow.conductance, "flux": flow.flux[0], "pressure": at_ends}

    def _unpack(self, rows: dict[str, FloatArray]) -> dict[str, FloatArray]:
        pressure = self._system.values.copy()
        pressure[self._system.medium.nodes] = rows["pressure"].T
        return {
            "conductance": rows["conductance"],
            "flux": rows["flux"][None],
            "pressure": pressure,
        }


def nodal_inflow(graph: Graph, density: str | Callable[[FloatArray], Any]) -> FloatArray:
    """A source density, gathered at the nodes of a lattice."""
    if graph.positions is None or graph.volumes is None:
        raise InputError("a density needs a lattice or a mesh's edges. Name nodes instead.")
    function = Expression(density) if isinstance(density, str) else density
    inflow = function(graph.positions.T) * graph.volumes
    if not np.isfinite(inflow).all():
        raise InputError("the density must be a finite number at every node.")
    return np.asarray(inflow)


class _Loads:
    def __init__(self, graph: Graph, sites: np.ndarray, rates: Rates, spread: FloatArray) -> None:
        self._graph, self._sites, self._rates, self._spread = graph, sites, rates, spread

    def at(self, time: float) -> FloatArray:
        net = self._spread + np.bincount(self._sites, self._rates(time), len(self._spread))
        return np.stack([np.maximum(net, 0.0), np.minimum(net, 0.0)])

    def describe(self, nodes: BoolArray, sign: int) -> str:
        node = self._graph.nodes[
            int(np.argmax(nodes * (1 + (sign * self.at(0.0).sum(axis=0) > 0))))
        ]
        return f"the {'source' if sign > 0 else 'sink'} at '{node}'"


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
        return self._pressure.copy()

    def to_networkx(self) -> "nx.MultiGraph[Any]":
        """The graph with `conductance` and `flux` on its edges, and `pressure` on its nodes."""
        graph = self.problem.graph
        result = graph.to_networkx(conductance=self.conductance, flux=self.flux)
        pressures = dict(zip(graph.nodes, self._pressure.tolist(), strict=True))
        nx.set_node_attributes(result, pressures, "pressure")
        return result

    def _fields(self) -> Fields:
        on_edges = {"conductance": self.conductance, "flux": self.flux}
        return Fields(on_edges, {"pressure": self._pressure})
