"""An extracted network as GraphML, and as lines for ParaView."""

from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from physarum_fem.arrays import FloatArray
from physarum_fem.graph.xml_formats import read_graphml
from physarum_fem.output.storage import atomically

FORMAT = 1


def write_network(folder: Path, network: "nx.MultiGraph[Any] | None") -> None:
    """Write network.graphml and network.vtu, or remove them if there is no network."""
    if network is None:
        for name in ("network.graphml", "network.vtu"):
            (folder / name).unlink(missing_ok=True)
        return
    import meshio

    plain = nx.MultiGraph(**network.graph, format=FORMAT)
    plain.add_nodes_from(network.nodes(data=True))
    edges = list(network.edges(data=True))
    for number, (tail, head, edge) in enumerate(edges):
        path = ", ".join(" ".join(map(repr, point)) for point in edge["path"].tolist())
        plain.add_edge(tail, head, f"edge{number}", **(edge | {"path": path}))
    with atomically(folder / "network.graphml") as scratch:
        nx.write_graphml_xml(plain, scratch)

    counts = np.array([len(edge["path"]) for *_, edge in edges])
    starts = np.delete(np.arange(counts.sum()), np.cumsum(counts) - 1)
    values = {key: [edge[key] for *_, edge in edges] for key in ("flux", "length")}
    values["edge"] = list(range(len(edges)))
    lines = meshio.Mesh(
        np.concatenate([edge["path"] for *_, edge in edges]),
        [("line", np.column_stack([starts, starts + 1]))],
        cell_data={key: [np.repeat(column, counts - 1)] for key, column in values.items()},
    )
    with atomically(folder / "network.vtu") as scratch:
        meshio.vtu.write(scratch, lines)


def read_paths(folder: Path) -> list[tuple[FloatArray, float]]:
    """The path and the flux of each edge of a folder's network."""
    edges = [edge for *_, edge in read_graphml(folder / "network.graphml").edges(data=True)]
    return [
        (np.array([p.split() for p in e["path"].split(",")], dtype=float), e["flux"]) for e in edges
    ]
