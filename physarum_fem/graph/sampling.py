"""Warnings for formulas whose features are too fine for a graph.

A graph evaluates a source density only at its nodes, and delta only at the midpoints of its edges.
This module compares those samples with means that come from adaptive quadrature.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.errors import counted, log_once
from physarum_fem.inputs.expressions import Expression
from physarum_fem.meshing.means import Means
from physarum_fem.meshing.quadrature import DEFAULT_QUADRATURE_BUDGET, Quadrature

type PointFunction = Callable[[FloatArray], Any]

# A density is undersampled if the means of its nodal values on some boxes differ from its true
# means by more than this fraction of the sum of both, in the L1 norm. It is a round value. A much
# smaller one would warn of every jump that the lattice resolves well enough.
MAX_DENSITY_SAMPLING_ERROR = 0.25
# About the greatest number of those boxes. It is a round value that bounds the cost of the check.
MAX_DENSITY_CHECK_BOXES = 4096
# An edge hides a feature of delta if the mean of delta on it lies by more than this fraction
# outside the range of the values at its ends and its midpoint. It is a round value. A much smaller
# one would warn of smooth extrema between those points.
MAX_DELTA_SAMPLING_ERROR = 0.1


def check_density(
    positions: FloatArray, volumes: FloatArray, values: FloatArray, density: PointFunction
) -> None:
    """Warn if the values of a density at the nodes misrepresent its means on boxes of a few nodes.

    `positions` has the shape (nodes, 3). `volumes` and `values` have the shape (nodes,).
    """
    simplices, box_of_node = _boxes(positions)
    on_simplices = simplex_means(simplices.reshape(-1, *simplices.shape[2:]), density)
    if on_simplices is None:
        return
    true_means = on_simplices.means.reshape(len(simplices), -1).mean(axis=1)
    sampled_means = np.bincount(box_of_node, values * volumes) / np.bincount(box_of_node, volumes)
    error = np.abs(true_means - sampled_means).sum()
    if error > MAX_DENSITY_SAMPLING_ERROR * (np.abs(true_means) + np.abs(sampled_means)).sum():
        log_once(
            MPI.COMM_WORLD,
            "The density has features finer than the lattice, which sees it only at its nodes. "
            "Use more divisions, or sources at nodes.",
        )


def filled_box(positions: FloatArray) -> FloatArray:
    """The corners of simplices that fill the boxes with nodes, with shape (simplices, corners,
    3)."""
    simplices, _ = _boxes(positions)
    return simplices.reshape(-1, *simplices.shape[2:])


def _boxes(positions: FloatArray) -> tuple[FloatArray, IntArray]:
    """The boxes that contain nodes, in a regular grid of about twice the nodes' spacing.

    Returns:
        The simplices that fill each box, with shape (boxes, simplices, corners, 3), and the box of
        each node.
    """
    lower_corner = positions.min(axis=0)
    extent = np.ptp(positions, axis=0)
    axes = np.eye(3)[extent > 0]
    dimension = len(axes)
    box_count = min(len(positions) / 2**dimension, MAX_DENSITY_CHECK_BOXES)
    spacing = (np.prod(extent[extent > 0]) / box_count) ** (1 / dimension)
    counts = np.maximum(extent // spacing, 1)
    sides = np.where(extent > 0, extent / counts, 1.0)
    grid_indices = np.minimum((positions - lower_corner) // sides, counts - 1)
    # Sorting one number for each node is far quicker than sorting the rows.
    numbers = (grid_indices[:, 0] * counts[1] + grid_indices[:, 1]) * counts[2] + grid_indices[:, 2]
    _, first_nodes, box_of_node = np.unique(numbers, return_index=True, return_inverse=True)
    boxes = grid_indices[first_nodes]
    # Kuhn's triangulation of a box has one simplex for each order of the axes.
    unit_simplices = [
        np.cumsum([np.zeros(3), *order], axis=0) for order in itertools.permutations(axes)
    ]
    return lower_corner + sides * (boxes[:, None, None] + unit_simplices), box_of_node


def check_delta(ends: FloatArray, delta: PointFunction) -> None:
    """Warn if delta has features between the ends and the midpoint of any edge.

    `ends` has the positions of the ends, with shape (edges, 2, 3).
    """
    on_edges = simplex_means(ends, delta)
    if on_edges is None:
        return
    means = on_edges.means
    with np.errstate(all="ignore"):
        sample_points = (ends[:, 0], ends[:, 1], ends.mean(axis=1))
        samples = [np.broadcast_to(delta(points.T), len(ends)) for points in sample_points]
        is_above = means > (1 + MAX_DELTA_SAMPLING_ERROR) * np.max(samples, axis=0)
        is_below = means < (1 - MAX_DELTA_SAMPLING_ERROR) * np.min(samples, axis=0)
    count = int((is_above | is_below).sum())
    if count > 0:
        log_once(
            MPI.COMM_WORLD,
            f"Delta has features finer than {counted(count, 'edge')}, and an edge sees "
            "it only at its middle. Use shorter edges, or give each its own delta.",
        )


def simplex_means(corners: FloatArray, function: PointFunction) -> Means | None:
    """The mean of a function on each simplex, given the corners with shape (simplices, corners, 3).

    The result is None if the function has values only at the points that the graph itself needs,
    as when it returns a fixed array.
    """
    bounds = function.bounds if isinstance(function, Expression) else None

    def sample(x: FloatArray, cells: np.ndarray) -> FloatArray:
        return np.broadcast_to(function(x), x.shape[1:]).astype(float)

    with suppress(ValueError, IndexError), np.errstate(all="ignore"):
        # The means only decide on a message, so a part of the usual effort is enough.
        quadrature = Quadrature(MPI.COMM_SELF, corners, sample, bounds, np.arange(len(corners)))
        return quadrature.adaptive_means(DEFAULT_QUADRATURE_BUDGET // 4)
    return None
