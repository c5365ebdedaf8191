"""Reading the pickles of graph problems that the release a46a928 wrote.

Such a pickle holds the whole discretisation, in classes that no longer exist. Those are loaded as
plain records. The discretisation is then built again from the arrays in the records. The problem's
arguments would not do for that: a file among them may be gone, and a function may give other values
when it is called again.
"""

import io
import pickle
from collections.abc import Callable
from typing import Any, Self

from physarum_fem.discrete.load_cases import Deviations
from physarum_fem.discrete.pressure_conditions import PressureConditions
from physarum_fem.graph.forcing import DiscreteForcing
from physarum_fem.graph.graph import Graph
from physarum_fem.graph.load_vector import GraphSourceTerm, NodeSource
from physarum_fem.inputs.rates import Rate
from physarum_fem.model.load_combinations import LoadCombinations

# The paths, within the package, of the classes and packages that make up such a discretisation.
RELEASED_INTERNALS = (
    "base.parallel.",
    "graph.discretisation.",
    "graph.nesting.",
    "graph.supply.",
    "inputs.expressions.",
    "inputs.loads._Family",
    "inputs.rates.",
    "model.",
    "solvers.balance.",
    "solvers.ensemble.",
    "solvers.leak.",
    "solvers.medium.",
    "solvers.system.System",
)


class _Record:
    """Stands in for an instance of a released class. A named tuple keeps its `items`."""

    items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> Self:
        record = super().__new__(cls)
        record.items = items
        return record


class _RecordUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package, _, path = f"{module}.{name}".partition(".")
        if package == "physarum_fem" and path.startswith(RELEASED_INTERNALS):
            return _Record
        return super().find_class(module, name)


def read_released(data: bytes) -> tuple[dict[str, Any], DiscreteForcing]:
    """The attributes of a released problem without its discretisation, and its forcing."""
    attributes = _RecordUnpickler(io.BytesIO(data)).load()
    old = vars(attributes.pop("_inside"))
    source_term = _source_term(attributes["graph"], vars(old["supply"]))
    is_dirichlet = vars(old["balance"])["_fixed"]
    system = vars(old["system"])
    values = (system["datum"] + system["values"]) * is_dirichlet
    combinations = None
    if old["ensemble"] is not None:
        combinations = _combinations(vars(old["ensemble"]), source_term.names.__getitem__)
    conditions = PressureConditions(is_dirichlet, values)
    forcing = DiscreteForcing(source_term, combinations, conditions, old["shows_rms"])
    return attributes, forcing


def _source_term(graph: Graph, old: dict[str, Any]) -> GraphSourceTerm:
    old_rates = vars(old["rates"])
    rates: list[Rate] = old_rates["_steady"].tolist()
    for key, (function, indices) in old_rates["_functions"].items():
        for index in indices:
            # The key of an expression is its text.
            rates[index] = key if isinstance(key, str) else function
    sources = list(map(NodeSource, old["sites"].tolist(), rates))
    return GraphSourceTerm(graph, sources, old["_spread"])


def _combinations(
    old: dict[str, Any], source_name: Callable[[int], str]
) -> LoadCombinations | Deviations:
    items = old["_loads"].items
    if old["is_normal"]:
        return Deviations(items[0], source_name)
    multiples, weights, reversible, _ = items
    return LoadCombinations(multiples, weights, reversible, lambda index: f"load case {index + 1}")
