"""`Supermesh`, which projects and interpolates fields from one mesh onto another."""

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from physarum_fem.base import geometry
from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.parallel import Scatter, exchange_rows, offset, require_same_ranks, total
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.supermesh import comparison, intersections
from physarum_fem.meshing.supermesh.extension import Extension

# On a curved surface or a curve, two cells meet if they are at most this fraction of the larger
# diameter apart. A cell as large as the radius of a sphere lies 0.18 of it below the sphere.
SURFACE_MARGIN_FRACTION = 0.25
# A cell of a surface is fully covered if at most this fraction of it is left. It is a round value,
# well above the rounding error of the intersections.
FULL_COVER_TOLERANCE = 1e-8
# Each rank describes its target cells to the others by about this many boxes. It is a round value.
# With fewer boxes, a rank receives more source cells that it does not need.
COVERING_BOXES_PER_RANK = 128


class Supermesh:
    """The intersections of the cells of two meshes of one domain. All methods are collective.

    The arguments of the methods have a row for each source cell that this rank owns, and their
    results have a row for each target cell that it owns.

    Attributes:
        domain: the target.

    Raises:
        InputError: the meshes are of different domains, or lie on different ranks. The message
            speaks of the source as "its mesh", so the caller should name the argument.
    """

    def __init__(self, source: Domain, target: Domain) -> None:
        require_same_ranks(source.comm, target.comm)
        comparison.require_same_dimension(source, target)
        comm = target.comm
        self.domain = target
        source_volumes = geometry.volumes(source.corners)
        target_volumes = geometry.volumes(target.corners)
        sources, self._targets, is_flat = _comparable_corners(source, target)

        # From here on, the source cells are those that this rank has fetched.
        self._fetch = _nearby_cells(comm, sources, self._targets, is_flat)
        self._sources = self._fetch.fetch(sources)
        volumes = _intersection_volumes(self._sources, self._targets, is_flat)
        covered = volumes @ np.ones(len(self._sources))
        common = total(comm, covered)
        lost = 1 - common / total(comm, source_volumes)
        comparison.check_coverage(source, target, lost, 1 - common / total(comm, target_volumes))

        # Each row of this matrix takes the mean over the covered part of a target cell.
        volumes.data /= covered.repeat(np.diff(volumes.indptr))
        self._means = volumes
        self._target_extension = Extension(target, target_volumes, covered > 0)

        # Each source cell fills some volume of the target. Where the meshes cover different sets,
        # that is not its own volume, and the ratio of the two keeps the integral.
        shares = self._target_extension.collected(np.ones((len(covered), 1)))[:, 0]
        filled = self._fetch.accumulate((shares * target_volumes) @ self._means)
        self._source_extension = Extension(source, source_volumes, filled > 0)
        self._volume_ratios = source_volumes / np.where(filled > 0, filled, np.inf)

    def project(self, rows: FloatArray) -> FloatArray:
        """The L2 projection of fields that are constant on each cell, with shape (cells, ...).

        It keeps the sign and the integral of each field.
        """
        columns = rows.reshape(len(rows), int(np.prod(rows.shape[1:]))).astype(float)
        columns = self._source_extension.collected(columns) * self._volume_ratios[:, None]
        means = self._target_extension.extended(self._means @ self._fetch.fetch(columns))
        return means.reshape(len(means), *rows.shape[1:])

    def interpolate(self, at_vertices: FloatArray) -> FloatArray:
        """Evaluate a continuous function that is linear on each source cell on the target cells.

        The argument and the result hold the values at the vertices, with shape (cells, vertices).
        A vertex outside the source mesh takes a value from nearby, which may differ between the
        cells at that vertex. No value lies outside the range of the function.
        """
        values = intersections.values_at_corners(
            self._sources,
            self._fetch.fetch(np.ascontiguousarray(at_vertices, dtype=float)),
            self._targets,
            self._means.indptr.astype(np.int64, copy=False),
            self._means.indices.astype(np.int32, copy=False),
        )
        is_covered = np.diff(self._means.indptr) > 0
        nearby = self._target_extension.extended(values.mean(axis=1, keepdims=True))
        return np.where(is_covered[:, None], values, nearby)


def _comparable_corners(source: Domain, target: Domain) -> tuple[FloatArray, FloatArray, bool]:
    """The corners of both meshes in the same coordinates, and whether both are flat. Collective."""
    sources = comparison.corners_on_chart_of(source, target)
    targets = target.corners
    extents = np.array([comparison.extent_of(target.comm, each) for each in (sources, targets)])
    comparison.require_same_extent(source, target, extents)
    is_flat = not np.ptp(extents[:, :, target.dimension :], axis=1).any()
    if is_flat:
        sources[:, :, target.dimension :] = 0.0
        targets[:, :, target.dimension :] = 0.0
    return sources, targets, is_flat


def _margins(corners: FloatArray, is_flat: bool) -> FloatArray:
    if is_flat:
        return np.zeros(len(corners))
    return SURFACE_MARGIN_FRACTION * geometry.diameters(corners)


def _nearby_cells(
    comm: MPI.Comm, sources: FloatArray, targets: FloatArray, is_flat: bool
) -> Scatter:
    """The scatter that fetches the source cells which may meet this rank's targets. Collective."""
    if comm.size == 1:
        return Scatter(comm, np.arange(len(sources)), len(sources))
    leaf_size = 1 + len(targets) // COVERING_BOXES_PER_RANK
    own_boxes = intersections.covering_boxes(targets, _margins(targets, is_flat), leaf_size)
    margins = _margins(sources, is_flat)
    wanted = [
        intersections.cells_in_boxes(boxes, sources, margins) for boxes in comm.allgather(own_boxes)
    ]
    numbers = offset(comm, len(sources)) + np.concatenate(wanted)
    ranks = np.repeat(np.arange(comm.size), list(map(len, wanted)))
    return Scatter(comm, exchange_rows(comm, numbers, ranks), len(sources))


def _intersection_volumes(sources: FloatArray, targets: FloatArray, is_flat: bool) -> csr_array:
    """The volume that each pair of cells has in common, with shape (targets, sources)."""
    starts, indices, volumes, gaps = intersections.intersections(
        sources, _margins(sources, is_flat), targets, _margins(targets, is_flat)
    )
    if not is_flat:
        volumes = _on_nearest_sheet(starts, volumes, gaps, geometry.volumes(targets))
    # SciPy would widen the indices to the type of the starts.
    starts = starts.astype(np.promote_types(np.int32, np.min_scalar_type(-len(indices))))
    matrix = csr_array((volumes, indices, starts), shape=(len(targets), len(sources)))
    matrix.eliminate_zeros()
    return matrix


def _on_nearest_sheet(
    starts: IntArray, volumes: FloatArray, gaps: FloatArray, target_volumes: FloatArray
) -> FloatArray:
    """The volumes of the intersections, with zero for those that lie on a second sheet.

    A surface may pass close to itself, so that several sheets of the source lie over a target cell.
    The cell takes its intersections in the order of their distance, until it is covered once.
    """
    cells = np.repeat(np.arange(len(target_volumes)), np.diff(starts))
    order = np.lexsort((gaps, cells))
    fractions = (volumes / target_volumes[cells])[order]
    sums = np.cumsum(fractions) - fractions
    covered_before = np.empty_like(sums)
    covered_before[order] = sums - sums[starts[cells]]
    is_covered_once = np.bincount(cells, fractions)[cells] < 1 + FULL_COVER_TOLERANCE
    return volumes * (is_covered_once | (covered_before < 1 - FULL_COVER_TOLERANCE))
