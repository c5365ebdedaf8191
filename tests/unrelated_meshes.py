"""Meshes for the tests of the transfer between meshes."""

import itertools

import numpy as np
from scipy.spatial import ConvexHull

import physarum_fem as pf
from physarum_fem.meshing.domain import distribute
from support import WORLD

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def domain_of(points, cells, comm=WORLD):
    """The domain of some points and cells, which every rank gives. Collective."""
    own = slice(None if comm.rank == 0 else 0)
    mesh, _ = distribute(comm, np.array(points[own], dtype=float), cells[own])
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return pf.Domain(mesh, np.zeros(count, dtype=int), np.zeros((count, cells.shape[1]), dtype=int))


def grid(axes):
    """The points and the cells of Kuhn's triangulation of a tensor grid."""
    shape = tuple(map(len, axes))
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    numbers = np.arange(len(points)).reshape(shape)
    lowest = numbers[(slice(-1),) * len(axes)].ravel()
    strides = np.array(numbers.strides) // numbers.itemsize
    paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(strides)]
    return points, np.vstack([lowest[:, None] + path for path in paths])


def random_grid(dimension, count, seed):
    """A mesh of the unit box with `count` points along each axis, which are moved at random."""
    points, cells = grid([np.linspace(0, 1, count)] * dimension)
    noise = np.random.default_rng(seed).uniform(-0.15, 0.15, points.shape) / count
    return domain_of(points + noise * (points % 1 > 0), cells)


def circle(sides):
    """The corners of a regular polygon in the unit circle."""
    angles = 2 * np.pi * np.arange(sides) / sides
    return np.column_stack([np.cos(angles), np.sin(angles)])


def sphere(sides, comm=WORLD):
    """A mesh of the unit sphere on a Fibonacci lattice, with about `sides` cells round it."""
    count = sides**2 // 3
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles = np.pi * (3 - 5**0.5) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    return domain_of(points, ConvexHull(points).simplices, comm)
