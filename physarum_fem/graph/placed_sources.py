"""Sources that are placed by a point, which may move. The nearest node takes the rate."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy
from mpi4py import MPI

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, in_space
from physarum_fem.discrete.balance import lost_inflow_warning
from physarum_fem.discrete.schedule import JumpSearch
from physarum_fem.errors import InputError, located, log_once
from physarum_fem.graph.graph import Graph
from physarum_fem.inputs.geo.maps import in_range
from physarum_fem.inputs.jumps import LabelJumps
from physarum_fem.inputs.paths import SourcePath, moves, present_position

# Of this round number of nearest nodes, those whose distances agree to the fraction below count as
# equally near, and the first of them takes the rate. Otherwise rounding would move a source to and
# fro while it passes midway between two rows of a lattice.
NEAREST_NODE_CANDIDATES = 8
EQUAL_NODE_DISTANCE_TOLERANCE = 1e-12


class SourcePoint:
    """The point of a source. It stands for the name of a node in a mapping of rates.

    Args:
        at: a result of `physarum_fem.inputs.paths.position`.
        name: what messages call the source.

    Attributes:
        path: the position in time, or None if it does not move.
    """

    def __init__(self, at: Any, name: str) -> None:
        self.name = name
        self._at = present_position(at)
        self.path = SourcePath(at, name) if moves(at) else None

    def first_node(self, graph: Graph) -> int:
        """The index of the node that takes the rate at t = 0."""
        with located(self.name):
            return graph.index(graph.nearest(self._at if self.path is None else self.path(0.0)))

    def __str__(self) -> str:
        return self.name


def source_index(graph: Graph, key: Hashable) -> int:
    """The index of the node for a key of a mapping of rates, at t = 0."""
    return key.first_node(graph) if isinstance(key, SourcePoint) else graph.index(key)


def moving_point(key: Hashable) -> SourcePoint | None:
    """The key of a mapping of rates if it is a point that moves, and otherwise None."""
    return key if isinstance(key, SourcePoint) and key.path is not None else None


def in_graph_coordinates(graph: Graph, points: Sequence[Sequence[float]]) -> FloatArray:
    """Points as a user states them, in the coordinates of `positions`, with shape (points, 3)."""
    coordinates = in_space(np.array(points, dtype=float))
    if graph.chart is not None and in_range(coordinates):
        return graph.chart.to_plane(coordinates)
    return coordinates


class MovingSites:
    """The nodes of some sources that move."""

    def __init__(self, graph: Graph, points: Sequence[SourcePoint]) -> None:
        assert graph.positions is not None
        self._graph = graph
        self._names = [point.name for point in points]
        self._paths = [point.path for point in points if point.path is not None]
        self._tree = scipy.spatial.KDTree(graph.positions)
        spans = graph.positions[graph.heads] - graph.positions[graph.tails]
        self._longest_span = np.linalg.norm(spans, axis=1).max()
        self._loses_inflow = np.zeros(len(graph.positions), dtype=bool)
        self._needs_warning = np.zeros(len(points), dtype=bool)

    def warn_on(self, nodes: BoolArray, sources: BoolArray) -> None:
        """Warn once for each of these sources, when it reaches one of these fixed pressures."""
        self._loses_inflow = nodes
        self._needs_warning = sources.copy()

    def at(self, time: float) -> IntArray:
        """The index of the node of each source at a time."""
        nodes, distances = self._nearest(np.array([time]))
        for index in np.flatnonzero(distances[0] > self._longest_span):
            with located(f"{self._names[index]} at t = {time:.6g}"):
                # This call refuses the point, and says where the nodes are.
                self._graph.nearest(self._paths[index](time))
        for index in np.flatnonzero(self._needs_warning & self._loses_inflow[nodes[0]]):
            self._needs_warning[index] = False
            log_once(
                MPI.COMM_WORLD, lost_inflow_warning(f"at t = {time:.6g}, {self._names[index]}")
            )
        return np.asarray(nodes[0])

    def jumps(self) -> list[JumpSearch]:
        """The searches for the times at which a source passes to another node."""
        of_paths = [search for path in self._paths for search in path.jumps]
        return [*of_paths, LabelJumps(lambda times: self._nearest(times)[0])]

    def _nearest(self, times: FloatArray) -> tuple[IntArray, FloatArray]:
        """The nearest nodes and their distances, each with shape (times, sources)."""
        by_source = [
            in_graph_coordinates(self._graph, [path(time) for time in times.tolist()])
            for path in self._paths
        ]
        points = np.stack(by_source, axis=1)
        if not np.isfinite(points).all():
            time, source, _ = np.argwhere(~np.isfinite(points))[0]
            raise InputError(
                f"the position of {self._names[source]} is not finite at t = {times[time]:.6g}."
            )
        distances, nodes = self._tree.query(points, NEAREST_NODE_CANDIDATES)
        margin = EQUAL_NODE_DISTANCE_TOLERANCE * self._longest_span
        is_tied = distances <= distances[..., :1] + margin
        return np.where(is_tied, nodes, len(self._graph.nodes)).min(axis=-1), distances[..., 0]
