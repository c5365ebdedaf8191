"""Array types, arithmetic on vector fields, and small operations on arrays of indices.

A vector field is stored with shape (components, elements). No function here is collective.
"""

import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]


def beta(first: float, second: float) -> float:
    """Euler's beta function. It is defined here so that scipy.special need not be imported."""
    return math.exp(math.lgamma(first) + math.lgamma(second) - math.lgamma(first + second))


def dot(first: FloatArray, second: FloatArray) -> FloatArray:
    """The inner product on each element of two fields of shape (components, elements)."""
    return np.einsum("kn,kn->n", first, second)


def magnitude(field: FloatArray) -> FloatArray:
    """The Euclidean norm on each element of a field of shape (components, elements)."""
    return np.sqrt(dot(field, field))


def weighted_quantile(values: FloatArray, weights: FloatArray, fraction: float) -> float:
    """The least of the values that has this fraction of the weights at or below it."""
    return float(np.quantile(values, fraction, weights=weights, method="inverted_cdf"))


def in_space(points: FloatArray) -> FloatArray:
    """Points with up to three coordinates each, padded with zeros to the shape (points, 3)."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def unique_rows(rows: IntArray) -> tuple[IntArray, IntArray]:
    """Number the distinct rows of a matrix in the order in which they first occur.

    Returns:
        The index of the first occurrence of each distinct row, in increasing order, and for each
        row of the matrix the number of its distinct row.
    """
    order = np.lexsort(rows.T[::-1])
    sorted_rows = rows[order]
    starts_group = np.ones(len(rows), dtype=bool)
    starts_group[1:] = (sorted_rows[1:] != sorted_rows[:-1]).any(axis=1)
    first_occurrence = np.empty(len(rows), dtype=np.int64)
    first_occurrence[order] = order[starts_group][np.cumsum(starts_group) - 1]
    is_first = first_occurrence == np.arange(len(rows))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first_occurrence]


def places_in(ordered: np.ndarray, wanted: np.ndarray) -> IntArray:
    """The index of each wanted value in a sorted array, or -1 if the value is not in the array."""
    indices = np.searchsorted(ordered, wanted)
    is_found = (indices < len(ordered)) & (np.append(ordered, 0)[indices] == wanted)
    return np.where(is_found, indices, -1)


def component_labels(count: int, first: IntArray, second: IntArray) -> tuple[int, IntArray]:
    """The connected components of the graph with `count` nodes and the edges (first, second).

    Returns:
        The number of components, and the component of each node, with shape (count,).
    """
    adjacency = scipy.sparse.coo_array(
        (np.ones(len(first), dtype=bool), (first, second)), shape=(count, count)
    )
    component_count, labels = scipy.sparse.csgraph.connected_components(adjacency, directed=False)
    return component_count, labels.astype(np.int64)


def lowest_connected_nodes(count: int, first: IntArray, second: IntArray) -> IntArray:
    """For each of `count` nodes, the lowest node in its connected component.

    The edges of the graph are the pairs (first[i], second[i]).
    """
    _, labels = component_labels(count, first, second)
    _, lowest_nodes = np.unique(labels, return_index=True)
    return lowest_nodes[labels]


def first_close_points(
    points: FloatArray, tolerance: float, periods: FloatArray | None = None
) -> IntArray:
    """For each point, the index of the first point to which steps within a tolerance lead.

    An axis may have a period, from zero to which its coordinates then lie. A period of 0 is none.
    """
    # Exact copies are removed first, so that the tree finds few pairs.
    # Adding zero turns -0.0 into 0.0.
    _, distinct, copy_of = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    tree = scipy.spatial.KDTree(points[distinct], boxsize=periods)
    pairs = distinct[tree.query_pairs(tolerance, output_type="ndarray")]
    return lowest_connected_nodes(len(points), *pairs.T)[distinct[copy_of.ravel()]]


def incidence(ends: IntArray, count: int) -> "scipy.sparse.csr_array":
    """The incidence matrix of a graph with `count` nodes, with shape (edges, nodes).

    `ends` has shape (edges, 2). A row has 1 at the first end of its edge, and -1 at the second.
    """
    row_starts = np.arange(0, ends.size + 1, 2)
    signs = np.tile([1.0, -1.0], len(ends))
    return scipy.sparse.csr_array((signs, ends.ravel(), row_starts), (len(ends), count))
