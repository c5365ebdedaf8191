"""Graphs of lines, from GeoJSON and from mesh files. Each straight piece is an edge."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from physarum_fem.base.arrays import FloatArray, IntArray, in_space, joined
from physarum_fem.errors import InputError, counted, remark
from physarum_fem.graph.draft import EDGE_DATA, Draft, spans
from physarum_fem.graph.edge_tables import EDGES, NODE_ALIASES, Nodes, edge_numbers
from physarum_fem.inputs.columns import Table, tell_unused
from physarum_fem.inputs.geojson import Features, read_features
from physarum_fem.inputs.maps import Chart, require_same_system, stretch_notice
from physarum_fem.inputs.tables import Layout, of_features

# Points within this share of the whole drawing's size are one.
SAME_PLACE = 1e-9
# Tables and GraphML also go by these suffixes of meshes.
SHARED_SUFFIXES = (".dat", ".xml", ".node", ".e", ".g", ".post")


def is_mesh_file(path: Path) -> bool:
    """Whether it is named as a mesh, and not as a table might be."""
    suffix = path.suffix.lower()
    if suffix in ("", ".csv", ".tsv", ".txt", ".tntp", ".geojson", ".json", ".graphml"):
        return False
    # The libraries behind the formats take a while to load.
    from physarum_fem.meshing.formats.table import is_known

    if suffix in SHARED_SUFFIXES and path.is_file():
        with path.open("rb") as file:
            return file.read(4)[:3] in (b"CDF", b"\x89HD")
    return is_known(path)


def of_mesh_file(path: Path) -> Draft:
    """The lines of a mesh file. Its nodes are numbered from zero, in the file's order."""
    from physarum_fem.meshing.formats.table import read_lines

    points, ends, data, named = read_lines(path)
    homes = _welded(points := in_space(points))
    given = {key.lower(): values for key, values in data.items()}
    idle = [key for key in data if key.lower() not in ("length", *EDGE_DATA)]
    tell_unused("array", idle, {k: aim for k, aim in EDGE_DATA.items() if k not in given})
    used = np.unique(homes[ends])
    if count := len(np.unique(ends)) - len(used):
        remark(f"joined {counted(count, 'coincident node')}.")
    aliases = {node: int(homes[node]) for node in np.unique(ends).tolist() if homes[node] != node}
    aliases |= {name: int(homes[node]) for name, node in named.items() if homes[node] in used}
    return Draft(
        list(map(tuple, homes[ends].tolist())),
        {key: given[key] for key in ("length", *EDGE_DATA) if key in given},
        dict(zip(used.tolist(), points[used].tolist(), strict=True)),
        used.tolist(),
        aliases=aliases,
    )


def of_geojson(path: Path, nodes: Nodes | None, degrees: bool | None) -> Draft:
    """The lines of GeoJSON. Its own points, and those of `nodes`, name the nearest vertices."""
    features = read_features(path)
    lines = features.only(1, beside=0)
    system, table = lines.system(degrees), of_features(lines, EDGES)
    data, is_named = edge_numbers(table), table.has("source", "target")
    shapes = lines.shapes if is_named else _with_junctions(lines.shapes)
    has_z = bool(shapely.has_z(shapes).all())
    points, line = shapely.get_coordinates(shapes, include_z=has_z, return_index=True)
    starts = np.flatnonzero(line[:-1] == line[1:])
    lengths = spans(points[starts], points[starts + 1], system)
    # The parts of one feature share its length.
    feature = np.array(lines.numbers)[line[starts]]
    if "length" in data:
        whole = np.bincount(feature, lengths)[feature]
        lengths = data["length"][line[starts]] * lengths / np.where(whole > 0, whole, 1)
    elif notice := stretch_notice(system, points):
        remark(notice)
    if is_named:
        draft = _between_names(table, points, line, data, np.bincount(feature, lengths))
    else:
        homes = np.unique(_welded(points), return_inverse=True)[1]
        real = homes[starts] != homes[starts + 1]
        if (
            parts := len(np.unique(joined(int(homes.max()) + 1, homes[starts], homes[starts + 1])))
        ) > 1:
            remark(f"its lines form {parts} parts. Lines that cross join only at a shared vertex.")
        data = {key: values[line[starts]] for key, values in data.items()} | {"length": lengths}
        draft = Draft(
            list(zip(homes[starts][real].tolist(), homes[starts + 1][real].tolist(), strict=True)),
            {key: values[real] for key, values in data.items()},
            dict(zip(homes.tolist(), points.tolist(), strict=True)),
        )
    table.tell_unused(EDGE_DATA)
    if nodes is not None and is_named:
        return replace(draft, system=system, aliases=nodes.placing(draft).aliases)
    if nodes is not None:
        require_same_system(nodes.system, None if system is None else Chart(system))
    marks = _marks(features.some(0)) + _marks_of(nodes)
    return _marked(replace(draft, system=system), marks)


def _between_names(
    table: Table, points: FloatArray, line: IntArray, data: dict[str, Any], lengths: FloatArray
) -> Draft:
    """One edge for each feature, between the nodes that it names."""
    numbers, first = np.unique(table.lines, return_index=True)
    last = np.searchsorted(table.lines, numbers, side="right") - 1
    tails, heads = ([names[n] for n in first] for names in map(table.names, ("source", "target")))
    ends = np.searchsorted(line, last, side="right") - 1, np.searchsorted(line, first)
    positions = dict(zip([*heads, *tails], points[np.concatenate(ends)].tolist(), strict=True))
    data = {key: values[first] for key, values in data.items()} | {"length": lengths[numbers]}
    return Draft(list(zip(tails, heads, strict=True)), data, positions)


def _welded(points: FloatArray) -> IntArray:
    """For each point, the first at its place."""
    if not np.isfinite(points).all():
        raise InputError("it has coordinates that are not finite.")
    _, first, same = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    reach = SAME_PLACE * np.ptp(points, axis=0).max()
    pairs = first[KDTree(points[first]).query_pairs(reach, output_type="ndarray")]
    return joined(len(points), *pairs.T)[first[same.ravel()]]


def _with_junctions(lines: np.ndarray) -> np.ndarray:
    """The lines, with a vertex wherever another one ends on them. Those that cross stay apart."""
    reach = SAME_PLACE * np.ptp(shapely.get_coordinates(lines), axis=0).max()
    ends = np.concatenate([shapely.get_point(lines, end) for end in (0, -1)])
    vertices = KDTree(shapely.get_coordinates(lines))
    end, line = shapely.STRtree(lines).query(ends, predicate="dwithin", distance=reach)
    sharers = vertices.query_ball_point(shapely.get_coordinates(ends), reach, return_length=True)
    lacking = (np.bincount(end, minlength=len(ends)) > sharers)[end]
    lines = lines.copy()
    for point, touched in zip(ends[end[lacking]], line[lacking], strict=True):
        lines[touched] = shapely.snap(lines[touched], point, reach)
    return lines


def _marks(points: Features) -> list[tuple[Any, Any, float]]:
    """The place, the name and the rate of each point."""
    if not points.numbers:
        return []
    table = of_features(points, Layout([], {}, {"name": "node"} | NODE_ALIASES))
    names = table.cells("node") if table.has("node") else [""] * len(points.numbers)
    rates = table.numbers((), gaps=["rate"]).get("rate", np.zeros(len(names)))
    return list(zip(points.places.tolist(), names, np.nan_to_num(rates).tolist(), strict=True))


def _marks_of(nodes: Nodes | None) -> list[tuple[Any, Any, float]]:
    names = {} if nodes is None else {**nodes.aliases, **{n: n for n in nodes.positions}}
    return [(nodes.positions[node][:2], name, 0.0) for name, node in names.items() if nodes]


def _marked(draft: Draft, marks: list[tuple[Any, Any, float]]) -> Draft:
    """The draft with these names and rates at the nearest nodes."""
    if not marks:
        return draft
    assert draft.positions is not None
    nodes, places = list(draft.positions), np.array(list(draft.positions.values()))[:, :2]
    nearest = KDTree(places).query([mark[0] for mark in marks])[1]
    gaps = spans(places[nearest], np.array([mark[0] for mark in marks]), draft.system)
    if (far := gaps > 1e-6 * np.array(draft.data["length"]).max()).any():
        remark(f"moved {counted(int(far.sum()), 'point')} to a vertex, by up to {gaps.max():.3g}.")
    rates: dict[Any, float] = {}
    aliases: dict[str, Any] = {}
    for place, (_, name, rate) in zip(nearest.tolist(), marks, strict=True):
        aliases |= {str(name): nodes[place]} if name != "" else {}
        rates |= {nodes[place]: rates.get(nodes[place], 0.0) + rate} if rate else {}
    # A name must not find the vertex that happens to have it as its number.
    clash = {
        node: f"vertex {node}"
        for node in nodes
        if str(node) in aliases and aliases[str(node)] != node
    }

    def own(node: Any) -> Any:
        return clash.get(node, node)

    return replace(
        draft,
        edges=[(own(tail), own(head)) for tail, head in draft.edges],
        positions={own(node): place for node, place in draft.positions.items()},
        rates={own(node): rate for node, rate in rates.items()},
        aliases={name: own(node) for name, node in aliases.items()},
    )
