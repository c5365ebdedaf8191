"""The inside of a problem on a graph."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.arrays import BoolArray, FloatArray
from physarum_fem.discretisation import Discretisation, Fields, Grid
from physarum_fem.graph.graph import Graph
from physarum_fem.inputs.rates import Rate, Rates
from physarum_fem.solvers.balance import Balance
from physarum_fem.solvers.medium import Medium
from physarum_fem.solvers.system import Flow, System

# Pictures mark no more sources than this; more stand for a density.
MOST_MARKERS = 200


def edge_medium(graph: Graph) -> Medium:
    """The edges as elements, on this rank alone."""
    slope = (graph.tails != graph.heads) / graph.lengths
    nodes, basis = np.stack([graph.tails, graph.heads]), np.stack([-slope, slope])[None]
    weights = graph.lengths * graph.cross_sections
    return Medium(MPI.COMM_SELF, nodes, basis, weights, len(graph.nodes), dimension=2)


class GraphSupply:
    """Rates at named nodes and a steady inflow at all, as a `Supply`."""

    def __init__(self, graph: Graph, sources: Mapping[Any, Rate], spread: FloatArray) -> None:
        self._graph, self._spread = graph, spread
        self.sites = np.array([graph.index(node) for node in sources], dtype=np.int64)
        self.rates = Rates(list(sources.values()), [f"the node '{node}'" for node in sources])
        self.varies = self.rates.varies

    def loads(self, time: float) -> FloatArray:
        net = self._spread + np.bincount(self.sites, self.rates(time), len(self._spread))
        return np.stack([np.maximum(net, 0.0), np.minimum(net, 0.0)])

    def describe(self, nodes: BoolArray, sign: int) -> str:
        node = np.argmax(nodes * (1 + (sign * self.loads(0.0).sum(axis=0) > 0)))
        return f"the {'source' if sign > 0 else 'sink'} at '{self._graph.nodes[int(node)]}'"


@dataclass(eq=False)
class GraphDiscretisation(Discretisation):
    """A system on the edges of a graph."""

    graph: Graph
    supply: GraphSupply
    balance: Balance
    system: System[Any]

    def __post_init__(self) -> None:
        self.cell_count = len(self.graph.tails)

    def grid(self) -> Grid:
        graph, points = self.graph, self.graph.layout
        markers = np.column_stack([points[self.supply.sites], self.supply.rates(0.0)])
        names = None if isinstance(graph.nodes, range) else list(map(str, graph.nodes))
        return Grid(
            points=points,
            point_rows=np.arange(len(points)),
            cells=np.column_stack([graph.tails, graph.heads]),
            cell_rows=np.arange(len(graph.tails)),
            markers=markers if len(markers) <= MOST_MARKERS else markers[:0],
            labels={"length": graph.lengths, "cross_section": graph.cross_sections},
            notes={"nodes": names},
        )

    def fields(self, flow: Flow) -> Fields:
        flux = flow.flux[0] * self.graph.cross_sections + 0.0
        on_edges = {"conductance": flow.conductance, "flux": flux}
        return Fields(on_edges, {"pressure": self.pressure(flow)})

    def pack(self, flow: Flow) -> dict[str, FloatArray]:
        at_ends = self.system.medium.at_elements(flow.pressure).T
        return {"conductance": flow.conductance, "flux": flow.flux[0], "pressure": at_ends}

    def unpack(self, rows: dict[str, FloatArray]) -> dict[str, Any]:
        pressure = self.system.values.copy()
        pressure[self.system.medium.nodes] = rows["pressure"].T
        return rows | {"flux": rows["flux"][None], "pressure": pressure}
