"""The raw edge list of the lines in a GeoJSON file.

If the features name their ends, each feature is one edge. Otherwise each straight segment is an
edge, and the nodes are the vertices. Two lines then join where they have a vertex in common, or
where one ends on the other. Points, from the same file or from a table of nodes, are moved onto the
nearest line, where they give a node a name or a rate.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
import shapely

from physarum_fem.base.arrays import FloatArray, IntArray, component_labels
from physarum_fem.errors import InputError, counted, located, point_text, warn_about_input
from physarum_fem.graph.io.edge_tables import (
    EDGE_TABLE_LAYOUT,
    NODE_COLUMN_ALIASES,
    NodeTable,
    edge_numbers,
)
from physarum_fem.graph.io.mesh_lines import (
    COINCIDENT_VERTEX_TOLERANCE,
    first_coincident_points,
    with_aliases,
)
from physarum_fem.graph.io.raw_edges import RawEdges, point_distances
from physarum_fem.inputs.geo.geojson import Features, read_features
from physarum_fem.inputs.geo.maps import (
    MAX_CENTRE_LATITUDE,
    chart_around,
    require_in_range,
)
from physarum_fem.inputs.geo.systems import (
    is_in_degrees,
    points_on_chart,
    stated_chart,
    warn_about_distortion,
)
from physarum_fem.inputs.geo.topology import full_turns, unwrapped
from physarum_fem.inputs.tables.columns import Table
from physarum_fem.inputs.tables.reader import Layout, of_features

# A warning counts the points that were moved by more than this fraction of the longest segment. It
# is a round value. A much smaller one would report the rounding of the coordinates.
MIN_REPORTED_MOVE_FRACTION = 1e-6


class _MapPoint(NamedTuple):
    """A point that becomes a node. Its name is "" if it has none, and its rate may be zero."""

    position: list[float]
    name: Any
    rate: float


class _RoadSegments(NamedTuple):
    """The straight segments of some lines. A feature with several parts gives several lines.

    Attributes:
        points: the vertices of all lines, one line after another, with shape (points, 2 or 3).
        line: the line of each point.
        starts: the first point of each segment. The next point is the segment's other end.
        feature: the number of the feature that each segment belongs to.
        lengths: the length of each segment.
    """

    points: FloatArray
    line: IntArray
    starts: IntArray
    feature: IntArray
    lengths: FloatArray


def raw_edges_of_geojson(path: Path, nodes: NodeTable | None, degrees: bool | None) -> RawEdges:
    """The lines of a GeoJSON file. Its own points, and the points of `nodes`, become nodes."""
    features = read_features(path)
    lines = features.only(1, beside=0)
    system = lines.system(degrees)
    table = of_features(lines, EDGE_TABLE_LAYOUT)
    data = edge_numbers(table)
    names_ends = table.has("source", "target")
    if nodes is not None:
        nodes = _converted_nodes(nodes, system)

    if names_ends:
        segments = _segments(lines.shapes, lines.numbers, data.get("length"), system)
        raw_edges = replace(_edges_of_features(table, segments, data), system=system)
        table.warn_about_unused(EDGE_TABLE_LAYOUT.purposes)
        if nodes is None:
            return raw_edges
        return replace(raw_edges, aliases=nodes.added_to(raw_edges).aliases)

    map_points = _points_of_features(features.some(0)) + _points_of_table(nodes)
    shapes = _unwrapped(lines) if is_in_degrees(system) else lines.shapes
    projections = _projections(shapes, map_points, system)
    shapes = _with_junctions(shapes, projections, system)
    segments = _segments(shapes, lines.numbers, data.get("length"), system)
    raw_edges = _edges_of_segments(segments, data, system)
    table.warn_about_unused(EDGE_TABLE_LAYOUT.purposes)
    return _with_map_points(raw_edges, map_points, projections)


def _converted_nodes(nodes: NodeTable, system: str | None) -> NodeTable:
    """A table of nodes in the coordinate system of the lines."""
    points = np.array(list(nodes.positions.values()))
    if not len(points):
        return nodes
    with located("nodes"):
        points = points_on_chart(points, nodes.system, stated_chart(system))
    return nodes._replace(positions=dict(zip(nodes.positions, points.tolist(), strict=True)))


def _unwrapped(lines: Features) -> np.ndarray:
    """Lines in degrees, with longitudes such that each segment goes the short way round."""
    require_in_range(lines.places)
    shapes = lines.shapes.copy()
    west, _, east, _ = shapely.bounds(shapes).T
    for row in np.flatnonzero(east - west > 180):
        shapes[row] = shapely.transform(shapes[row], unwrapped)
    return shapes


def _copies(points: FloatArray, vertices: FloatArray, system: str | None) -> FloatArray:
    """The ways to write points that may lie among the vertices, with shape (ways, points, 2)."""
    if not is_in_degrees(system):
        return points[None]
    return points + full_turns(points, vertices)[:, None]


def _segments(
    shapes: np.ndarray,
    feature_numbers: list[int],
    stated_lengths: FloatArray | None,
    system: str | None,
) -> _RoadSegments:
    """The segments of some Shapely lines, given the feature and any stated length of each line."""
    has_z = bool(shapely.has_z(shapes).all()) and not is_in_degrees(system)
    points, line = shapely.get_coordinates(shapes, include_z=has_z, return_index=True)
    if is_in_degrees(system):
        # A line that has been unwrapped may have gone past 360.
        points[points[:, 0] > 360, 0] %= 360
    starts = np.flatnonzero(line[:-1] == line[1:])
    lengths = point_distances(points[starts], points[starts + 1], system)
    feature = np.array(feature_numbers)[line[starts]]
    if stated_lengths is None:
        warn_about_distortion(system, points)
    else:
        # The stated length of a feature is divided among its segments in proportion.
        totals = np.bincount(feature, lengths)[feature]
        lengths = stated_lengths[line[starts]] * lengths / np.where(totals > 0, totals, 1)
    return _RoadSegments(points, line, starts, feature, lengths)


def _edges_of_features(
    table: Table, segments: _RoadSegments, data: dict[str, FloatArray]
) -> RawEdges:
    """One edge for each feature, between the nodes that it names."""
    feature_numbers, first_lines = np.unique(table.lines, return_index=True)
    last_lines = np.searchsorted(table.lines, feature_numbers, side="right") - 1
    sources = table.names("source")
    targets = table.names("target")
    tails = [sources[line] for line in first_lines]
    heads = [targets[line] for line in first_lines]

    first_points = np.searchsorted(segments.line, first_lines)
    last_points = np.searchsorted(segments.line, last_lines, side="right") - 1
    positions = dict(zip(heads, segments.points[last_points].tolist(), strict=True))
    positions.update(zip(tails, segments.points[first_points].tolist(), strict=True))

    edge_data = {key: values[first_lines] for key, values in data.items()}
    edge_data["length"] = np.bincount(segments.feature, segments.lengths)[feature_numbers]
    return RawEdges(list(zip(tails, heads, strict=True)), edge_data, positions)


def _edges_of_segments(
    segments: _RoadSegments, data: dict[str, FloatArray], system: str | None
) -> RawEdges:
    """One edge for each segment whose ends do not coincide. The nodes are numbered from 0."""
    first_points = first_coincident_points(segments.points, system)
    _, node_of_point = np.unique(first_points, return_inverse=True)
    tails = node_of_point[segments.starts]
    heads = node_of_point[segments.starts + 1]
    component_count, _ = component_labels(int(node_of_point.max()) + 1, tails, heads)
    if component_count > 1:
        warn_about_input(
            f"its lines form {component_count} parts. Lines that cross join only at a shared "
            "vertex."
        )
    is_edge = tails != heads
    line_of_edge = segments.line[segments.starts[is_edge]]
    edge_data = {key: values[line_of_edge] for key, values in data.items()}
    edge_data["length"] = segments.lengths[is_edge]
    edges = list(zip(tails[is_edge].tolist(), heads[is_edge].tolist(), strict=True))
    positions = dict(zip(node_of_point.tolist(), segments.points.tolist(), strict=True))
    return RawEdges(edges, edge_data, positions, system=system)


def _with_junctions(lines: np.ndarray, extra_points: FloatArray, system: str | None) -> np.ndarray:
    """The lines, with a vertex wherever another line ends on them, and at each extra point."""
    vertices = shapely.get_coordinates(lines)
    tolerance = COINCIDENT_VERTEX_TOLERANCE * np.ptp(vertices, axis=0).max()
    junctions = np.concatenate(
        [shapely.get_point(lines, 0), shapely.get_point(lines, -1), shapely.points(extra_points)]
    )
    if is_in_degrees(system):
        copies = _copies(shapely.get_coordinates(junctions), vertices, system)
        junctions = shapely.points(copies.reshape(-1, 2))
    # These two arrays list the pairs of a junction and a line that passes through it.
    junction, line = shapely.STRtree(lines).query(
        junctions, predicate="dwithin", distance=tolerance
    )
    line_counts = np.bincount(junction, minlength=len(junctions))
    vertex_counts = scipy.spatial.KDTree(vertices).query_ball_point(
        shapely.get_coordinates(junctions), tolerance, return_length=True
    )
    lacks_vertex = (line_counts > vertex_counts)[junction]
    lines = lines.copy()
    for point, index in zip(junctions[junction[lacks_vertex]], line[lacks_vertex], strict=True):
        lines[index] = shapely.snap(lines[index], point, tolerance)
    return lines


def _points_of_features(points: Features) -> list[_MapPoint]:
    if not points.numbers:
        return []
    table = of_features(points, Layout([], {}, {"name": "node"} | NODE_COLUMN_ALIASES))
    names = table.cells("node") if table.has("node") else ["" for _ in points.numbers]
    rates = table.numbers((), gaps=["rate"]).get("rate", np.zeros(len(names)))
    rows = zip(points.places.tolist(), names, np.nan_to_num(rates).tolist(), strict=True)
    return [_MapPoint(*row) for row in rows]


def _points_of_table(nodes: NodeTable | None) -> list[_MapPoint]:
    """A point without a rate for each name and each alias in a table of nodes."""
    if nodes is None:
        return []
    node_of_name = nodes.aliases | {node: node for node in nodes.positions}
    return [_MapPoint(nodes.positions[node][:2], name, 0.0) for name, node in node_of_name.items()]


def _projections(lines: np.ndarray, map_points: list[_MapPoint], system: str | None) -> FloatArray:
    """The nearest point of the lines to each map point, with shape (points, 2).

    A point is refused if it lies further from the lines than the longest segment is long.
    """
    if not map_points:
        return np.empty((0, 2))
    positions = np.array([point.position for point in map_points])
    projections = _nearest_points(lines, positions, system)
    moves = point_distances(positions, projections, system)

    vertices, line = shapely.get_coordinates(lines, return_index=True)
    is_segment = line[:-1] == line[1:]
    longest = point_distances(vertices[:-1], vertices[1:], system)[is_segment].max()
    unit = " m" if is_in_degrees(system) else ""
    if moves.max() > longest:
        farthest = map_points[int(moves.argmax())]
        subject = "the point" if farthest.name == "" else f"the point '{farthest.name}'"
        raise InputError(
            f"{subject} at {point_text(farthest.position)} lies {moves.max():.3g}{unit} from the "
            "nearest line. Are its coordinates swapped?"
        )
    count = int(np.sum(moves > MIN_REPORTED_MOVE_FRACTION * longest))
    if count > 0:
        warn_about_input(
            f"moved {counted(count, 'point')} onto the lines, by up to {moves.max():.3g}{unit}."
        )
    return projections


def _nearest_points(lines: np.ndarray, positions: FloatArray, system: str | None) -> FloatArray:
    """The point of the lines that is nearest to each position, with shape (positions, 2)."""
    vertices = shapely.get_coordinates(lines)
    # At the latitude of the points, these factors make lengths in degrees proportional to metres.
    scales = np.ones(2)
    if is_in_degrees(system):
        scales[0] = np.cos(np.radians(min(np.median(np.abs(positions[:, 1])), MAX_CENTRE_LATITUDE)))
        lines = shapely.transform(lines, lambda points: points * scales)
    copies = shapely.points(_copies(positions, vertices, system) * scales)
    nearest_lines = lines[shapely.STRtree(lines).nearest(copies.ravel())].reshape(copies.shape)
    links = shapely.shortest_line(nearest_lines, copies)
    shortest = links[shapely.length(links).argmin(axis=0), np.arange(len(positions))]
    nearest = shapely.get_coordinates(shortest)[::2] / scales
    if is_in_degrees(system):
        # Close to a pole, a vertex at a very different longitude may be nearer.
        for row in np.flatnonzero(np.abs(positions[:, 1]) > MAX_CENTRE_LATITUDE):
            candidates = np.vstack([nearest[row], vertices])
            nearest[row] = candidates[point_distances(candidates, positions[row], system).argmin()]
    return nearest


def _with_map_points(
    raw_edges: RawEdges, map_points: list[_MapPoint], projections: FloatArray
) -> RawEdges:
    """A raw edge list with the name and the rate of each point at the node of its projection."""
    if not map_points:
        return raw_edges
    assert raw_edges.positions is not None
    nodes = list(raw_edges.positions)
    positions = np.array(list(raw_edges.positions.values()))[:, :2]
    if is_in_degrees(raw_edges.system):
        chart = chart_around(positions)
        positions = chart.to_plane(positions)
        projections = chart.to_plane(projections)
    _, nearest = scipy.spatial.KDTree(positions).query(projections)
    rates: dict[Any, float] = {}
    aliases: dict[str, Any] = {}
    for index, point in zip(nearest.tolist(), map_points, strict=True):
        node = nodes[index]
        if point.name != "" and aliases.setdefault(str(point.name), node) != node:
            warn_about_input(f"several points are called '{point.name}', which finds the first.")
        if point.rate != 0:
            rates[node] = rates.get(node, 0.0) + point.rate
    return with_aliases(replace(raw_edges, rates=rates), aliases)
