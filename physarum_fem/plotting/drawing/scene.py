"""What a picture shows: whole arrays on one rank, from an output folder or from a state."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray

# The arrays of an output folder are memory-mapped, and are visited this number of cells at a time.
# It is a round value: larger chunks need larger temporary arrays, and smaller ones more calls.
SCENE_CHUNK_CELLS = 2**17
# With more cells than this round number, a flat picture bins the cells into pixels, because drawing
# each one is slow.
MAX_CELLS_DRAWN_AS_SHAPES = 120_000


class ThinTubes(NamedTuple):
    """The tubes of one field that are too thin to be seen, as overlapping dots.

    Attributes:
        centres: the centre of each dot, with shape (dots, 3).
        values: the mean of the field round each dot, with shape (dots,).
        integrals: the integral of the field that each dot stands for, with shape (dots,).
        is_thin: whether the tube at each dot is much thinner than the dot, with shape (dots,).
        width: the diameter of a dot, which is also the width over which that mean is taken.
    """

    centres: FloatArray
    values: FloatArray
    integrals: FloatArray
    is_thin: BoolArray
    width: float

    def largest_near(self, points: FloatArray, distance: float) -> FloatArray:
        """The largest value of the dots within a distance of each point, or else zero."""
        neighbourhoods = scipy.spatial.KDTree(self.centres).query_ball_point(points, distance)
        return np.array([self.values[dots].max(initial=0) for dots in neighbourhoods])


@dataclass(frozen=True)
class Scene:
    """A whole mesh or graph with its fields. On a graph, the cells are the edges.

    Attributes:
        points: the coordinates, with shape (points, 3).
        cells: the rows of `points` that are the corners of each cell, with shape (cells, corners).
        on_cells: fields with a row for each cell.
        on_points: fields with a row for each point.
        markers: x, y, z and the rate of each point source, with shape (sources, 4).
        title: the title of the picture.
        node_names: for a graph, the name of each node.
        paths: for each edge of an extracted network, its points, with shape (n, 3), and the
            magnitude of its flux.
        thin_tubes: the tubes that have been taken out of the field to be drawn, if there are any.
    """

    points: FloatArray
    cells: IntArray
    on_cells: Mapping[str, FloatArray]
    on_points: Mapping[str, FloatArray]
    markers: FloatArray
    title: str
    node_names: list[str] | None = None
    paths: list[tuple[FloatArray, float]] = field(default_factory=list)
    thin_tubes: ThinTubes | None = None

    @cached_property
    def extent(self) -> FloatArray:
        """The lower and the upper corner of the bounding box, with shape (2, 3)."""
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    @property
    def is_flat(self) -> bool:
        """Whether the scene lies in a plane z = constant."""
        return bool(self.extent[0, 2] == self.extent[1, 2])

    @property
    def has_lines(self) -> bool:
        """Whether the cells are line segments, as on a graph."""
        return bool(self.cells.shape[1] == 2)

    @property
    def has_triangles(self) -> bool:
        """Whether the cells are triangles."""
        return bool(self.cells.shape[1] == 3)

    def values(self, name: str, rows: slice = slice(None)) -> FloatArray:
        """A field as one number for each of the cells in `rows`.

        A field on the points gives its mean over the corners of each cell. A vector or a
        tensor gives its norm. The flux gives its norm, or under several loads its root mean square.
        """
        if name == "flux" and "flux_rms" in self.on_cells:
            name = "flux_rms"
        if name in self.on_points:
            # The corners of a cell may have infinite values of both signs.
            with np.errstate(invalid="ignore"):
                values = self.on_points[name][self.cells[rows]].mean(axis=1)
        else:
            values = np.asarray(self.on_cells[name][rows])
        if values.ndim > 1:
            return np.linalg.norm(values, axis=1)
        return np.abs(values) if name == "flux" else values

    def chunks(self) -> list[slice]:
        """Consecutive slices that cover all the cells."""
        starts = range(0, len(self.cells), SCENE_CHUNK_CELLS)
        return [slice(start, start + SCENE_CHUNK_CELLS) for start in starts]
