"""From edges as people give them to the arrays of a sound graph, with a word on each doubt."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import networkx as nx
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, in_space, joined
from physarum_fem.errors import InputError, counted, tell

# Columns and attributes of edges that a problem may use beside `length`.
EDGE_DATA = ("cross_section", "delta", "initial")
# An edge below this share of the median length is taken to have none. A median above its inverse
# is taken for a number that forbids a route, beside which nothing is tiny.
TINY_LENGTH = 1e-9
# However many they are, edges this far below both one and the longest have no length either.
NO_LENGTH = 1e-30
# Opposite edges are one street if their lengths differ by less than this share.
SAME_LENGTH = 1e-3


@dataclass(frozen=True)
class Draft:
    """Pairs of names, with their `length` and other `data`. Without a length, positions give it."""

    edges: list[tuple[Hashable, Hashable]]
    data: Mapping[str, ArrayLike]
    positions: Mapping[Any, Any] | None = None
    nodes: list[Hashable] = field(default_factory=list)
    rates: Mapping[Any, float] = field(default_factory=dict)
    aliases: Mapping[Any, Hashable] = field(default_factory=dict)
    directed: bool = False


def drafted(graph: "nx.Graph[Any]", length: str) -> Draft:
    """The draft of a NetworkX graph."""
    edges, usual = list(graph.edges(data=True)), graph.graph.get("node_default", {})
    nodes = {node: usual | data for node, data in graph.nodes(data=True)}
    defaults, places = graph.graph.get("edge_default", {}), _positions(nodes)

    def column(key: str, fallback: Any = None) -> FloatArray:
        values = []
        for tail, head, data in edges:
            value = data.get(key, defaults.get(key, fallback))
            if value is None and key == length and places and "weight" not in data:
                value = np.linalg.norm(np.subtract(places[tail], places[head]))
            try:
                values.append(float(value))
            except (TypeError, ValueError):
                has = f" It has: {', '.join(map(str, data))}." if data else ""
                raise InputError(f"the edge {tail} - {head} has no number '{key}'.{has}") from None
        return np.array(values)

    keys = [k for k in EDGE_DATA[1:] if k in defaults or any(k in data for *_, data in edges)]
    data = {"length": column(length), "cross_section": column("cross_section", 1.0)}
    data |= {key: column(key) for key in keys}
    rates = {node: own["rate"] for node, own in nodes.items() if own.get("rate")}
    # igraph and Gephi keep a node's name apart from its id.
    bearers = defaultdict(set)
    for node, own in nodes.items():
        for key in own.keys() & {"name", "label"}:
            bearers[str(own[key])].add(node)
    aliases = {name: found.pop() for name, found in bearers.items() if len(found) == 1}
    return Draft(
        [e[:2] for e in edges], data, places, list(nodes), rates, aliases, graph.is_directed()
    )


def tidied(
    draft: Draft, merge_pairs: bool = False, spoken: bool = False
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of a `Graph`, and of one in which only edges of length zero are joined.

    If `spoken`, doubts about directions and names are told too.
    """
    ends = [end for edge in draft.edges for end in edge]
    names = list(dict.fromkeys([*draft.nodes, *ends]))
    index = {name: place for place, name in enumerate(names)}
    tails, heads = np.array([index[end] for end in ends], dtype=np.int64).reshape(-1, 2).T
    data = {"cross_section": np.ones(len(tails))}
    data |= {key: per_edge(f"the {key}", values, len(tails)) for key, values in draft.data.items()}
    places = None
    if draft.positions is not None:
        if missing := [name for name in names if name not in draft.positions]:
            raise InputError(f"the node '{missing[0]}' has no position.")
        places = in_space(np.array([draft.positions[name] for name in names], dtype=float))
        data.setdefault("length", np.linalg.norm(places[heads] - places[tails], axis=1))

    lengths, notices = data["length"], []
    least = np.median(TINY_LENGTH * lengths[lengths > 0] if (lengths > 0).any() else -1)
    nothing = NO_LENGTH * min(lengths.max(initial=0.0), 1.0)
    tiny = (lengths >= 0) & (lengths <= max(least if least < 1 else 0.0, nothing))
    if tiny.any():
        notices.append(f"The ends of {counted(int(tiny.sum()), 'edge')} of no length were joined.")
    twins = _twins(tails, heads, lengths) if spoken else np.zeros_like(tiny)
    if spoken:
        notices += _on_direction(draft.directed, int(twins.sum()), len(tails), merge_pairs)
        notices += _on_names(names)
    for notice in notices:
        tell(MPI.COMM_WORLD, notice)

    def arguments(joins: BoolArray) -> dict[str, Any]:
        homes, kept = (
            joined(len(names), tails[joins], heads[joins]),
            ~joins & ~(twins & merge_pairs),
        )
        stay, numbers = np.unique(homes, return_inverse=True)
        moved = {names[n]: names[homes[n]] for n in np.flatnonzero(homes != np.arange(len(names)))}
        rates: dict[Any, Any] = {}
        for node, rate in draft.rates.items():
            home = moved.get(node, node)
            rates[home] = float(rates[home]) + float(rate) if home in rates else rate
        columns = {key: values[kept] for key, values in data.items()}
        return {
            "nodes": [names[node] for node in stay.tolist()],
            "tails": numbers[tails[kept]],
            "heads": numbers[heads[kept]],
            "lengths": columns.pop("length"),
            "cross_sections": columns.pop("cross_section"),
            "positions": None if places is None else places[stay],
            "edge_data": columns,
            "rates": rates,
            "aliases": {name: moved.get(node, node) for name, node in draft.aliases.items()}
            | moved,
        }

    given = arguments(tiny)
    return given, arguments(lengths == 0) if (lengths[tiny] > 0).any() else given


def per_edge(name: str, values: ArrayLike, count: int) -> FloatArray:
    """A number or an array, as one number for each edge."""
    try:
        return np.broadcast_to(np.asarray(values, dtype=float), count).copy()
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number, or one for each of the {count} edges."
        ) from None


def _twins(tails: IntArray, heads: IntArray, lengths: FloatArray) -> BoolArray:
    """The edges that each run against an earlier one of their length."""
    size, twins = (
        max(tails.max(initial=0), heads.max(initial=0)) + 1,
        np.zeros(len(tails), dtype=bool),
    )
    opposed = np.flatnonzero(np.isin(tails * size + heads, heads * size + tails) & (tails != heads))
    waiting: dict[tuple[int, int], list[float]] = defaultdict(list)
    for edge, tail, head, length in zip(
        *(a.tolist() for a in (opposed, tails[opposed], heads[opposed], lengths[opposed])),
        strict=True,
    ):
        others = waiting[head, tail]
        if alike := [other for other in others if abs(other - length) <= SAME_LENGTH * length]:
            others.remove(alike[0])
            twins[edge] = True
        else:
            waiting[tail, head].append(length)
    return twins


def _on_direction(directed: bool, pairs: int, edges: int, merged: bool) -> list[str]:
    notices = []
    if pairs and not merged:
        notices.append(
            f"The graph has {counted(pairs, 'pair')} of opposite edges, as for two-way streets. "
            "Each pair counts as two tubes; set merge_pairs to make it one."
        )
    if directed and edges > 2 * pairs:
        count = counted(edges - 2 * pairs, "one-way edge")
        notices.append(f"Directions are ignored: flow may pass {count} either way.")
    return notices


def _on_names(names: Iterable[Hashable]) -> list[str]:
    alike = defaultdict(list)
    for name in names:
        if isinstance(name, str):
            alike[_essence(name)].append(name)
    if not (doubles := [found for key, found in alike.items() if len(found) > 1 and key != ""]):
        return []
    first, second, *_ = doubles[0]
    more = f", and so for {counted(len(doubles) - 1, 'more pair')}" * (len(doubles) > 1)
    return [
        f"'{first}' and '{second}' are taken as different nodes{more}. "
        "If they are one, spell them alike."
    ]


def _essence(name: str) -> object:
    """A name without its case, spacing, punctuation and Unicode form; a number by its value."""
    if re.fullmatch(r"\s*[+-]?\d+(\.\d*)?\s*", name):
        return Decimal(name)
    # What parts two numbers, or signs one, carries meaning, as in the names of a grid's nodes.
    text = re.sub(r"(?<![^\W_])-(?=\d)", "minus", unicodedata.normalize("NFKC", name).casefold())
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\d)[\W_]+(?=\d)", "and", text))


def _positions(nodes: Mapping[Any, Mapping[str, Any]]) -> dict[Any, list[float]] | None:
    def place(data: Mapping[str, Any]) -> list[float]:
        data = data.get("viz", {}).get("position", data) if "x" not in data else data
        return [float(x) for x in data.get("pos", ())] or [
            float(data["x"]),
            float(data["y"]),
            float(data.get("z", 0)),
        ]

    try:
        return {node: place(data) for node, data in nodes.items()}
    except (KeyError, TypeError, ValueError):
        return None
