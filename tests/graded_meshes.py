"""Tensor grids that are graded towards some lines, along which the tubes are then very thin."""

import itertools

import numpy as np

import physarum_fem as pf
from physarum_fem.meshing.domain import distribute
from support import WORLD

# A concave floor, as its corners (x, y). The shortest path between its ends runs along it.
FLOOR = np.array([(0, 0), (0.25, 0.4), (0.5, 0.55), (0.75, 0.5), (1, 0.1)])
FLOOR_LENGTH = np.linalg.norm(np.diff(FLOOR, axis=0), axis=1).sum()


def graded(*places, finest=1e-6, ratio=3.0):
    """Coordinates from 0 to 1 whose steps grow away from each place, from `finest` up to 1/8."""
    offsets = np.append(0, finest * ratio ** np.arange(np.log(0.06 / finest) / np.log(ratio)))
    near = np.add.outer(places, np.concatenate([-offsets, offsets])).ravel()
    return np.unique(np.concatenate([near[(near > 0) & (near < 1)], np.linspace(0, 1, 9)]))


def grid_mesh(axes, move=lambda points: points):
    """Kuhn's triangulation of the tensor grid of some axes, whose points are then moved."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    origins = numbers[(slice(-1),) * len(axes)].ravel()
    steps = np.array(numbers.strides) // numbers.itemsize
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(steps)]
    cells = np.concatenate([origins[:, None] + path for path in paths])
    points = move(points.reshape(-1, len(axes)))
    rows = slice(None if WORLD.rank == 0 else 0)
    return distribute(WORLD, points[rows], cells[rows])[0]


def above_floor(points):
    """Map the unit square or cube to the region between FLOOR and y = 1."""
    moved = points.copy()
    moved[:, 1] += (1 - points[:, 1]) * np.interp(points[:, 0], *FLOOR.T)
    return moved


def folded(points):
    """Map the unit square to a roof in space whose section is FLOOR."""
    x, y = points.T
    return np.column_stack([x, y, np.interp(x, *FLOOR.T)])


def bent_tube(shape, scale=1.0, offset=0.0, rate=1.0):
    """A problem whose tube has the length `scale` x FLOOR_LENGTH, and the corners of that tube."""
    # Short cells at the Dirac sources keep the loads of those sources close to them.
    along = np.union1d(np.linspace(0, 1, 5), [1e-3, 0.1, 0.9, 1 - 1e-3])
    if shape == "plane":
        axes = [along, graded(0)]
    elif shape == "surface":
        axes = [along, graded(0.5)]
    else:
        axes = [along, graded(0, finest=1e-4, ratio=6), graded(0.5, finest=1e-4, ratio=6)]

    def move(points):
        return offset + scale * (folded if shape == "surface" else above_floor)(points)

    across = {"plane": [0], "surface": [0.5], "volume": [0, 0.5]}[shape]
    corners = move(np.array([(x, *across) for x in FLOOR[:, 0]]))
    sources = [pf.PointSource(corners[0], rate), pf.PointSource(corners[-1], -rate)]
    return pf.Problem(grid_mesh(axes, move), sources), corners


def two_lines(sources, **model):
    """A problem in the unit square, whose cells are thin along y = 1/4 and y = 3/4."""
    along = np.union1d(np.linspace(0, 1, 9), np.add.outer([0.125, 0.875], [-1e-3, 1e-3]))
    mesh = grid_mesh([along, graded(0.25, 0.75)])
    return pf.Problem(mesh, sources, **model)


def along_line(y, rate, start=0.125, end=0.875):
    """A source and a sink on a horizontal line."""
    return [pf.PointSource((start, y), rate), pf.PointSource((end, y), -rate)]
