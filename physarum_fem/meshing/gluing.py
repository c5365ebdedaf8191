"""The joining of a mesh in degrees where it meets itself on the globe.

1. Nodes that lie a full turn apart become one node, and so do all nodes at a pole.
2. The cells that then have a node twice are dropped.
3. A triangle on the seam is split at the nodes that only the other side of the seam has.
4. The facets that are no longer on the boundary lose their names.
"""

import itertools
from dataclasses import replace

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, unique_rows
from physarum_fem.base.geometry import facet_vertices
from physarum_fem.base.grids import Fields, gathered
from physarum_fem.base.parallel import block_range
from physarum_fem.errors import warn_about_input
from physarum_fem.inputs.geo import maps
from physarum_fem.meshing.domain import Domain, distribute, grid_of

# Nodes are joined across at most this many degrees. It is a round value, above the error in a
# longitude that a file states with six digits.
MAX_SEAM_GAP_DEGREES = 1e-3
# And they are joined across at most this round fraction of a typical cell, so that fine cells stay.
MAX_SEAM_GAP_CELLS = 0.01


def glued(domain: Domain) -> Domain:
    """The domain, still in degrees, joined across its seam and at the poles. Collective.

    Each rank holds the whole mesh for this.
    """
    comm = domain.comm
    grid = grid_of(domain)
    whole = gathered(comm, replace(grid, is_mesh=False), Fields(grid.labels, {}), everywhere=True)
    points = whole.on_points["points"]
    old_cells = whole.on_cells["cells"]
    cells, parents = _joined_cells(points, old_cells)
    if np.array_equal(cells, old_cells):
        return domain

    facet_labels = whole.on_cells["facet_labels"][parents]
    facet_labels[_are_interior(cells) & ~_are_interior(old_cells)[parents]] = 0
    remaining = set(np.unique(facet_labels).tolist())
    boundaries = {name: own for name, own in domain.names.boundaries.items() if remaining & {*own}}
    numbers = dict(domain.names.numbers)
    numbers["boundary"] = {
        number: name for number, name in numbers.get("boundary", {}).items() if name in boundaries
    }

    used, renumbered = np.unique(cells, return_inverse=True)
    own_points = points[used[block_range(comm, len(used))], : domain.mesh.geometry.dim]
    own = block_range(comm, len(cells))
    mesh, to_owners = distribute(comm, own_points, renumbered.reshape(cells.shape)[own])
    return replace(
        domain,
        mesh=mesh,
        cell_labels=to_owners(whole.on_cells["cell_labels"][parents[own]]),
        facet_labels=to_owners(facet_labels[own]),
        names=replace(domain.names, boundaries=boundaries, numbers=numbers),
    )


def _joined_cells(points: FloatArray, cells: IntArray) -> tuple[IntArray, IntArray]:
    """The cells after the joining, and the row of `cells` from which each comes."""
    cell_height = np.median(np.ptp(points[cells, 1], axis=1))
    tolerance = min(MAX_SEAM_GAP_DEGREES, MAX_SEAM_GAP_CELLS * cell_height)
    longitudes = points[:, 0]
    reach = np.maximum(longitudes - longitudes.min(), longitudes.max() - longitudes)
    seam = np.flatnonzero((reach > 360 - tolerance) | maps.is_at_pole(points))
    if not len(seam):
        return cells, np.arange(len(cells))
    nodes = np.arange(len(points))
    nodes[seam] = seam[maps.first_at_same_place(points[seam], tolerance)]
    parents = np.flatnonzero(np.diff(np.sort(nodes[cells])).all(axis=1))
    cells = nodes[cells[parents]]
    if reach.max() < 360 - tolerance:
        return cells, parents
    if cells.shape[1] != 3 or reach.max() > 360 + tolerance:
        warn_about_input(
            f"it spans {reach.max():g} degrees of longitude. Its two sides are joined only where "
            "they have the same nodes."
        )
        return cells, parents
    seam = np.unique(nodes[seam])
    cells, rows = _split_at(seam[np.argsort(points[seam, 1])], cells)
    return cells, parents[rows]


def _split_at(seam: IntArray, cells: IntArray) -> tuple[IntArray, IntArray]:
    """Split the triangles whose edge passes over nodes of a seam, which are given in their order.

    Returns:
        The triangles, and the row of `cells` from which each comes.
    """
    place = np.full(max(cells.max(), seam.max()) + 1, -1)
    place[seam] = np.arange(len(seam))
    _, first, last = np.sort(place[cells]).T
    counts = np.where(first >= 0, last - first, 1)
    rows = np.repeat(np.arange(len(cells)), counts)
    pieces = cells[rows]
    for row in np.flatnonzero(counts > 1):
        edges = np.array(list(itertools.pairwise(seam[first[row] : last[row] + 1])))
        block = slice(*np.searchsorted(rows, [row, row + 1]))
        pieces[block, np.argsort(place[cells[row]])[1:]] = edges
    return pieces, rows


def _are_interior(cells: IntArray) -> BoolArray:
    """Whether the facet opposite each vertex of each cell belongs to another cell too."""
    facets = np.sort(cells[:, facet_vertices(cells.shape[1] - 1)])
    _, numbers = unique_rows(facets.reshape(cells.size, -1))
    return (np.bincount(numbers) > 1)[numbers].reshape(cells.shape)
