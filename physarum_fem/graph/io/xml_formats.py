"""The readers of GraphML, GEXF and GML.

NetworkX reads these formats, but it drops or refuses some valid content, such as parallel edges
with one id. So each reader first rewrites the document in a plain form that NetworkX reads fully.
"""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import networkx as nx

from physarum_fem.errors import InputError
from physarum_fem.inputs.text import read_bytes, read_text

# A namespace of GEXF that NetworkX knows.
GEXF_NAMESPACE = "http://www.gexf.net/1.2draft"
# In GML, the digits before an exponent if they have no decimal point. Strings and comments are
# matched too, so that the search passes over them.
GML_WHOLE_MANTISSA = re.compile(r'"[^"]*"|#.*|(?<![\w.])(\d+)(?=[eE][+-]?\d)')


def read_gml(path: Path) -> "nx.Graph[str]":
    """The graph in a file of the Graph Modelling Language. Its edges may be parallel."""
    text = read_text(path)
    if text.lstrip().startswith("<"):
        raise InputError("it is the Geography Markup Language, which is not read. Use GeoJSON.")
    # NetworkX refuses parallel edges unless the file declares a multigraph.
    text = re.sub(r"\bmultigraph\s+\d", "", text)
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    # NetworkX would take 1e-05 for the number 1, followed by a key e with the value -5.
    text = GML_WHOLE_MANTISSA.sub(lambda match: f"{match[1]}.0" if match[1] else match[0], text)
    try:
        return nx.relabel_nodes(nx.parse_gml(text, label=None), str)
    except (nx.NetworkXError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"it cannot be read as GML ({error}).") from None


def read_graphml(path: Path) -> "nx.Graph[str]":
    """The graph in a GraphML file. Defaults are filled in, and nested graphs are flattened."""
    return _read_xml(path, "GraphML", _graph_of_graphml)


def read_gexf(path: Path) -> "nx.Graph[str]":
    """The graph in a GEXF file. A graph that changes in time has all edges that it ever has."""
    return _read_xml(path, "GEXF", _graph_of_gexf)


def _graph_of_graphml(root: Element) -> "nx.Graph[str]":
    graph, nodes, edges = _graph_elements(root)
    _fill_in_defaults(root, nodes, edges)
    _flatten(graph, nodes, edges)
    # NetworkX refuses a mix of directed and undirected edges.
    directions = [edge.attrib.pop("directed", "") for edge in edges]
    if "true" in directions:
        graph.set("edgedefault", "directed")
    return nx.read_graphml(io.BytesIO(ElementTree.tostring(root)), force_multigraph=True)


def _fill_in_defaults(root: Element, nodes: list[Element], edges: list[Element]) -> None:
    """Give each GraphML node and edge the default value of each key for which it has no data."""
    elements_for = {"node": nodes, "edge": edges, "all": nodes + edges}
    for key in root.findall("{*}key"):
        if (default := key.find("{*}default")) is not None:
            for element in elements_for.get(key.get("for", "all"), []):
                _set_default(element, key.attrib["id"], default.text)


def _set_default(element: Element, key: str, text: str | None) -> None:
    if all(data.get("key") != key for data in element.findall("{*}data")):
        namespace = element.tag[: element.tag.find("}") + 1]
        ElementTree.SubElement(element, f"{namespace}data", key=key).text = text


def _flatten(graph: Element, nodes: list[Element], edges: list[Element]) -> None:
    """Move all GraphML nodes and edges into the top graph.

    A group is a node that holds a nested graph. It is dropped unless an edge ends at it.
    """
    groups = [node for node in nodes if node.find("{*}graph") is not None]
    for group in groups:
        group[:] = [child for child in group if not child.tag.endswith("graph")]
    ends = {edge.get(end) for edge in edges for end in ("source", "target")}
    unused_groups = {group for group in groups if group.get("id") not in ends}
    kept_nodes = [node for node in nodes if node not in unused_groups]
    others = [child for child in graph if _local_name(child) not in ("node", "edge")]
    graph[:] = [*others, *kept_nodes, *edges]


def _graph_of_gexf(root: Element) -> "nx.Graph[str]":
    graph, _, edges = _graph_elements(root)
    # NetworkX knows few of the namespaces in use. They differ in nothing that is read here.
    for element in root.iter():
        old_namespace, _, name = element.tag.rpartition("}")
        namespace = f"{GEXF_NAMESPACE}/viz" if old_namespace.endswith("viz") else GEXF_NAMESPACE
        element.tag = f"{{{namespace}}}{name}"
    graph.set("mode", "static")
    for element in graph.iter():
        element[:] = [child for child in element if not child.tag.endswith(("spells", "slices"))]
        element.attrib.pop("start", None)
        element.attrib.pop("end", None)
    # NetworkX refuses a mix of directed and undirected edges.
    directions = [edge.attrib.pop("type", "") for edge in edges]
    if "directed" in directions:
        graph.set("defaultedgetype", "directed")
    return nx.read_gexf(io.BytesIO(ElementTree.tostring(root)))


def _read_xml(path: Path, format_name: str, graph_of: Callable[[Element], Any]) -> Any:
    """The result of `graph_of` for the root of an XML file. Any fault becomes an InputError."""
    try:
        root = ElementTree.fromstring(read_bytes(path))
        root_name = _local_name(root)
        if root_name.lower() != format_name.lower():
            raise InputError(f"it is XML that begins with <{root_name}>, and not {format_name}.")
        return graph_of(root)
    except InputError:
        raise
    except (ElementTree.ParseError, nx.NetworkXError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"it cannot be read as {format_name} ({error}).") from None


def _graph_elements(root: Element) -> tuple[Element, list[Element], list[Element]]:
    """The only graph of a document, and all nodes and edges in it. Each edge gets a distinct id."""
    graphs = root.findall("{*}graph")
    if len(graphs) != 1:
        raise InputError(f"it holds {len(graphs)} graphs, and not one.")
    graph = graphs[0]
    if graph.find(".//{*}hyperedge") is not None:
        raise InputError("it has hyperedges, but a tube has two ends.")
    nodes = graph.findall(".//{*}node")
    ids = set()
    for node in nodes:
        # A repeated node without content is harmless.
        if node.get("id") in ids and len(node) > 0:
            raise InputError(f"two nodes have the id '{node.get('id')}'. Rename one.")
        ids.add(node.get("id"))
    edges = graph.findall(".//{*}edge")
    for number, edge in enumerate(edges):
        edge.set("id", str(number))
    return graph, nodes, edges


def _local_name(element: Element) -> str:
    """The tag of an element without its namespace."""
    return element.tag.rpartition("}")[2]
