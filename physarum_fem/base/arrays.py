"""Array types, and arithmetic on vector fields stored as (components, elements)."""

import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]


def beta(first: float, second: float) -> float:
    """Euler's function, which spares loading scipy.special."""
    return math.exp(math.lgamma(first) + math.lgamma(second) - math.lgamma(first + second))


def dot(first: FloatArray, second: FloatArray) -> FloatArray:
    """The inner product on each element of two fields of shape (components, elements)."""
    return np.einsum("kn,kn->n", first, second)


def magnitude(field: FloatArray) -> FloatArray:
    """The length on each element of a field of shape (components, elements)."""
    return np.sqrt(dot(field, field))


def in_space(points: FloatArray) -> FloatArray:
    """Rows of up to three coordinates, padded with zeros to three."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def unique_rows(rows: IntArray) -> tuple[IntArray, IntArray]:
    """The first occurrence of each distinct row, in order, and each row's place among those."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    starts = np.ones(len(rows), dtype=bool)
    starts[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    first_of_row = np.empty(len(rows), dtype=np.int64)
    first_of_row[order] = order[starts][np.cumsum(starts) - 1]
    is_first = first_of_row == np.arange(len(rows))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first_of_row]


def places_in(ordered: np.ndarray, wanted: np.ndarray) -> IntArray:
    """The place of each wanted value in a sorted array, or -1."""
    places = np.searchsorted(ordered, wanted)
    found = (places < len(ordered)) & (np.append(ordered, 0)[places] == wanted)
    return np.where(found, places, -1)


def labelled(count: int, first: IntArray, second: IntArray) -> tuple[int, IntArray]:
    """How many parts some pairs join so many nodes into, and the part of each node."""
    links = scipy.sparse.coo_array(
        (np.ones(len(first), dtype=bool), (first, second)), shape=(count, count)
    )
    parts, labels = scipy.sparse.csgraph.connected_components(links, directed=False)
    return parts, labels.astype(np.int64)


def joined(count: int, first: IntArray, second: IntArray) -> IntArray:
    """For each of so many nodes, the lowest that some pairs join it to."""
    labels = labelled(count, first, second)[1]
    return np.unique(labels, return_index=True)[1][labels]


def incidence(ends: IntArray, count: int) -> "scipy.sparse.csr_array":
    """The matrix (edges, `count` nodes) with 1 at each edge's first end, and -1 at its second."""
    starts = np.arange(0, ends.size + 1, 2)
    signs = np.tile([1.0, -1.0], len(ends))
    return scipy.sparse.csr_array((signs, ends.ravel(), starts), (len(ends), count))
