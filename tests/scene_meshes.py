"""The random meshes and graphs of `scenes`. The order of the random draws must not change."""

import itertools

import numpy as np
from scipy.spatial import Delaunay

from physarum_fem.meshing.domain import distribute


def lattice(random, counts, shake=0.2, periodic=False):
    """The points and the simplices of a perturbed grid in the unit square or cube.

    Each box of the grid is split by Kuhn's triangulation, which is mirrored in every second box.

    Args:
        random: a NumPy generator.
        counts: the number of boxes along each axis.
        shake: the largest random move of a coordinate, as a fraction of a step of the grid. A point
            on the boundary stays on the boundary.
        periodic: whether the points on opposite faces move alike.
    """
    counts = np.array(counts)
    dimension = len(counts)
    indices = np.indices(counts + 1).reshape(dimension, -1).T
    is_inner = (indices > 0) & (indices < counts)
    representatives = np.ravel_multi_index(
        (indices % counts if periodic else indices).T, counts + 1
    )
    moves = random.uniform(-shake, shake, indices.shape)[representatives]
    points = (indices + is_inner * moves) / counts

    # Each simplex of a box is a path along its edges, from one corner to the opposite corner.
    unit_steps = np.eye(dimension, dtype=int)
    origin = np.zeros(dimension, dtype=int)
    paths = [np.cumsum([origin, *steps], axis=0) for steps in itertools.permutations(unit_steps)]
    boxes = indices[(indices < counts).all(axis=1)]
    corners = boxes[:, None, None] + (np.array(paths) ^ (boxes % 2)[:, None, None])
    cells = np.ravel_multi_index(corners.reshape(-1, dimension).T, counts + 1)
    return points, cells.reshape(-1, dimension + 1)


def welded(points, cells):
    """The points and the cells, after merging equal points and removing unused points."""
    # Adding zero turns -0.0 into 0.0.
    corners = points[cells.ravel()].round(12) + 0.0
    distinct_points, numbers = np.unique(corners, axis=0, return_inverse=True)
    return distinct_points, numbers.reshape(cells.shape)


def book(random, pages, count):
    """A branching surface: unit squares that share the edge from the origin to (0, 1, 0).

    Returns:
        The points, the triangles, and the angle of each square about the common edge. Each of the
        `pages` squares has `count` steps along a side.
    """
    angles = (np.arange(pages) + random.uniform(-0.2, 0.2, pages)) * 2 * np.pi / pages
    angles -= angles[0]
    common_edge = (np.arange(count + 1) + np.pad(random.uniform(-0.2, 0.2, count - 1), 1)) / count
    all_points = []
    all_cells = []
    for page, angle in enumerate(angles):
        points, cells = lattice(random, [count, count])
        points[: count + 1, 1] = common_edge
        x, y = points.T
        all_points.append(np.column_stack([x * np.cos(angle), y, x * np.sin(angle)]))
        all_cells.append(cells + page * len(points))
    return *welded(np.concatenate(all_points), np.concatenate(all_cells)), angles


def geometry(random, shape, fineness, periodic=False):
    """The points and the cells of a shape of `scenes`. Each has a side or a node at x = 1."""
    count = round(fineness * {"solid": 3, "branching": 5}.get(shape, 8))
    if shape == "graph":
        points = np.vstack([[1, 0.5], random.uniform(0, 0.95, (count**2, 2))])
        sides = Delaunay(points).simplices[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
        return points, np.unique(np.sort(sides), axis=0)
    if shape == "branching":
        return book(random, 3, count)[:2]
    dimension = 3 if shape == "solid" else 2
    points, cells = lattice(random, [count] * dimension, periodic=periodic)
    if shape == "flat":
        hole_centre = random.uniform(0.4, 0.6, 2)
        in_hole = np.abs(points[cells].mean(axis=1) - hole_centre).max(axis=1) < 0.15
        return welded(points, cells[~in_hole])
    if shape == "solid" and not periodic:
        # Without this distortion, rounding would choose which of two equal edges is refined.
        points[:, 1:] += 0.03 * np.sin(points @ random.uniform(1, 3, (3, 2)))
    if shape == "surface":
        wave_numbers = random.uniform(2, 5, 2)
        points = np.column_stack([points, 0.2 * np.sin(points * wave_numbers).sum(axis=1)])
    return points, cells


def distributed_mesh(comm, points, cells):
    """Distribute a mesh that every rank holds whole. Collective.

    Returns:
        The mesh, and a collective function that gives each rank its part of an array on the cells.
    """
    rows = slice(None) if comm.rank == 0 else slice(0)
    mesh, fetch = distribute(comm, points[rows], cells[rows])
    return mesh, lambda values: fetch(values[rows])
