"""What drives the flow on a graph: sources, load cases and fixed pressures.

Users name the nodes. The indices of the nodes depend on which tiny edges have been contracted, so
the forcing is kept by name, and is looked up anew on each variant of the graph.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.base.arrays import IntArray
from physarum_fem.discrete.load_cases import Deviations
from physarum_fem.discrete.pressure_conditions import PressureConditions
from physarum_fem.errors import located
from physarum_fem.graph.densities import Density
from physarum_fem.graph.fixed_pressures import NodePressure, pressure_conditions
from physarum_fem.graph.graph import Graph
from physarum_fem.graph.load_vector import GraphSourceTerm, source_term_of
from physarum_fem.inputs.loads import Load
from physarum_fem.inputs.rates import Rate
from physarum_fem.model.load_combinations import LoadCombinations


class IndexedForcing(NamedTuple):
    """The forcing on one graph, by the indices of its nodes."""

    source_term: GraphSourceTerm
    has_one_load_case: bool
    pressures: dict[int, NodePressure]

    @property
    def sites(self) -> IntArray:
        """The indices of the nodes that have a point source or a fixed pressure."""
        return np.union1d(self.source_term.sites, list(self.pressures)).astype(int)


class DiscreteForcing(NamedTuple):
    """The forcing in the form from which a problem is discretised.

    Attributes:
        source_term: the sources.
        combinations: the loads or the deviations, if there are several load cases.
        conditions: the fixed pressures.
        shows_rms: whether loads or deviations were stated.
    """

    source_term: GraphSourceTerm
    combinations: LoadCombinations | Deviations | None
    conditions: PressureConditions
    shows_rms: bool


class NamedForcing(NamedTuple):
    """The forcing by the names of the nodes.

    Attributes:
        rates: the rate at each source, or None for the graph's own `rates`.
        density: a source density on a lattice.
        deviations: the standard deviation of the rate at some nodes.
        loads: the load cases, which take the place of the three attributes above.
        pressures: the fixed pressures.
    """

    rates: Mapping[Any, Rate] | None
    density: Density | None
    deviations: Mapping[Any, float]
    loads: Sequence[Load]
    pressures: Mapping[Any, NodePressure]

    def source_term(
        self, graph: Graph
    ) -> tuple[GraphSourceTerm, LoadCombinations | Deviations | None]:
        """The result of `source_term_of` on this graph."""
        return source_term_of(graph, self.rates, self.density, self.deviations, self.loads)

    def indexed(self, graph: Graph) -> IndexedForcing:
        """The same forcing by the indices of this graph's nodes."""
        source_term, combinations = self.source_term(graph)
        with located("pressures"):
            pressures = {graph.index(node): value for node, value in self.pressures.items()}
        return IndexedForcing(source_term, combinations is None, pressures)

    def discretised(self, graph: Graph) -> DiscreteForcing:
        """The same forcing as arrays over this graph's nodes."""
        shows_rms = bool(self.loads or self.deviations)
        conditions = pressure_conditions(graph, self.pressures)
        return DiscreteForcing(*self.source_term(graph), conditions, shows_rms)
