"""The raw edge list of the lines in a mesh file. Each straight segment is an edge."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from physarum_fem.base.arrays import (
    FloatArray,
    IntArray,
    first_close_points,
    in_space,
    unique_rows,
)
from physarum_fem.errors import InputError, counted, warn_about_input
from physarum_fem.graph.io.raw_edges import EDGE_DATA_PURPOSES, RawEdges
from physarum_fem.inputs.geo.maps import first_at_same_place
from physarum_fem.inputs.geo.systems import is_in_degrees
from physarum_fem.inputs.tables.columns import warn_about_unused

# Points are one node if their distance is below this fraction of the extent of all points. It is a
# round value: well above rounding error, and far below the length of any real edge.
COINCIDENT_VERTEX_TOLERANCE = 1e-9
# A file with one of these suffixes is never read as a mesh.
NON_MESH_SUFFIXES = ("", ".csv", ".tsv", ".txt", ".tntp", ".geojson", ".json", ".graphml")
# These suffixes of mesh formats are also used for tables and for GraphML.
AMBIGUOUS_MESH_SUFFIXES = (".dat", ".xml", ".node", ".e", ".g", ".post")


def is_mesh_file(path: Path) -> bool:
    """Whether a file is a mesh, by its suffix. If that is ambiguous, it must be NetCDF or HDF5."""
    suffix = path.suffix.lower()
    if suffix in NON_MESH_SUFFIXES:
        return False
    # The libraries behind the formats are slow to load.
    from physarum_fem.meshing.formats.table import is_known

    if suffix in AMBIGUOUS_MESH_SUFFIXES and path.is_file():
        with path.open("rb") as file:
            return file.read(3) in (b"CDF", b"\x89HD")
    return is_known(path)


def raw_edges_of_mesh_file(path: Path, system: str | None = None) -> RawEdges:
    """The lines of a mesh file. The nodes are numbered from 0, in the order of the file."""
    from physarum_fem.meshing.formats.table import read_lines

    lines = read_lines(path)
    points = in_space(lines.points)
    node_of_point = first_coincident_points(points, system)
    ends = node_of_point[lines.ends]
    used_points = np.unique(lines.ends)
    nodes = np.unique(ends)
    data = _edge_data(lines.data, lines.arrays, has_rates=lines.rates is not None)

    # Lines between the same nodes are parallel tubes only if their data differ.
    rows = np.column_stack([np.sort(ends, axis=1), *data.values()]).astype(float)
    distinct, _ = unique_rows(rows.view(np.int64))
    _warn_of_changes(len(used_points) - len(nodes), len(ends) - len(distinct))

    rates = {}
    if lines.rates is not None:
        totals = np.bincount(node_of_point, lines.rates, len(points))
        rates = {node: float(totals[node]) for node in nodes[totals[nodes] != 0].tolist()}
    raw_edges = RawEdges(
        edges=[(tail, head) for tail, head in ends[distinct].tolist()],
        data={key: values[distinct] for key, values in data.items()},
        positions=dict(zip(nodes.tolist(), points[nodes].tolist(), strict=True)),
        nodes=nodes.tolist(),
        rates=rates,
        system=system,
        noun="array",
    )

    merged_points = used_points[node_of_point[used_points] != used_points]
    aliases = {str(point): int(node_of_point[point]) for point in merged_points.tolist()}
    for name, point in lines.named.items():
        if node_of_point[point] in nodes:
            aliases[name] = int(node_of_point[point])
    return with_aliases(raw_edges, aliases)


def _edge_data(
    on_lines: dict[str, FloatArray], all_names: list[str], *, has_rates: bool
) -> dict[str, FloatArray]:
    """The arrays on the lines that a graph uses. A warning names the file's other arrays."""
    known = ("length", *EDGE_DATA_PURPOSES)
    data = {name.lower(): values for name, values in on_lines.items() if name.lower() in known}
    used = {name for name in on_lines if name.lower() in known}
    if has_rates:
        used.add("rate")
    unused = [name for name in all_names if name not in used]
    # Renaming helps only an array that lies on the lines, and not one that lies on the points.
    purposes = {}
    if any(name in on_lines for name in unused):
        purposes = {key: text for key, text in EDGE_DATA_PURPOSES.items() if key not in data}
    warn_about_unused("array", unused, purposes)
    return data


def _warn_of_changes(merged_count: int, dropped_count: int) -> None:
    changes = []
    if merged_count > 0:
        changes.append(f"joined {counted(merged_count, 'coincident node')}")
    if dropped_count > 0:
        changes.append(f"dropped {counted(dropped_count, 'repeated line')}")
    if changes:
        warn_about_input(f"{', '.join(changes)}.")


def first_coincident_points(points: FloatArray, system: str | None) -> IntArray:
    """For each row of `points`, the index of the first row that coincides with it."""
    if not np.isfinite(points).all():
        raise InputError("it has coordinates that are not finite.")
    tolerance = COINCIDENT_VERTEX_TOLERANCE * np.ptp(points, axis=0).max()
    if is_in_degrees(system):
        return first_at_same_place(points, tolerance)
    return first_close_points(points, tolerance)


def with_aliases(raw_edges: RawEdges, aliases: dict[str, Any]) -> RawEdges:
    """A raw edge list of numbered nodes, with a mapping from other names to some of the nodes.

    If the number n of one node is an alias of another node, the first is renamed "vertex n".
    """

    def renamed(node: Any) -> Any:
        return node if aliases.get(str(node), node) == node else f"vertex {node}"

    assert raw_edges.positions is not None
    return replace(
        raw_edges,
        edges=[(renamed(tail), renamed(head)) for tail, head in raw_edges.edges],
        positions={renamed(node): point for node, point in raw_edges.positions.items()},
        nodes=[renamed(node) for node in raw_edges.nodes],
        rates={renamed(node): rate for node, rate in raw_edges.rates.items()},
        aliases={alias: renamed(node) for alias, node in aliases.items()},
    )
