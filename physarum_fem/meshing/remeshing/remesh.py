"""A new mesh of the same domain that fits a metric. Nothing here is collective.

The steps between the old and the new mesh keep only the labels of cells and facets. So whatever
else must pass through them is coded in those labels, and is decoded at the end.
"""

import numpy as np

from physarum_fem.base.arrays import BoolArray, IntArray
from physarum_fem.meshing.remeshing.geometric_model import flat_components, sides_of
from physarum_fem.meshing.remeshing.insertion import PointsInCells, with_points_inserted
from physarum_fem.meshing.remeshing.metric import Metric
from physarum_fem.meshing.remeshing.mmg import call_mmg
from physarum_fem.meshing.remeshing.seams import with_seams_divided
from physarum_fem.meshing.remeshing.unfolding import Unfolding
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh, row_numbers


def remeshed(
    mesh: WholeMesh,
    metric: Metric,
    points: PointsInCells,
    classes: IntArray,
    is_periodic: BoolArray,
) -> WholeMesh:
    """A mesh whose edges have about unit length in a metric.

    Args:
        points: the points that should be vertices. None may lie on a periodic boundary.
        classes: a number for each cell. No new cell crosses from one class to another.
        is_periodic: which sides of the cells lie on a periodic boundary. Only triangles may have
            such sides, and the metric must be the same at a point and at its images.

    Raises:
        RemeshingError: if MMG fails.
    """
    expected_cells = metric.expected_cells(mesh)
    is_surface = mesh.dimension == 2 and np.ptp(mesh.points[:, 2]) > 0
    faces = np.zeros(len(mesh.cells), dtype=np.int64)
    is_seam = is_periodic
    if is_surface:
        faces, _ = flat_components(mesh.points, mesh.cells, faces)
        is_seam = is_seam | _is_fold(mesh, faces)

    cell_codes = row_numbers(np.column_stack([mesh.cell_labels, classes, faces]))
    _, examples = np.unique(cell_codes, return_index=True)
    # A seam has an odd code. Any other facet without a label keeps the code zero.
    facet_labels = np.append(0, np.setdiff1d(mesh.facet_labels, 0))
    order = np.argsort(facet_labels)
    facet_codes = 2 * order[np.searchsorted(facet_labels, mesh.facet_labels, sorter=order)] + is_seam
    coded = mesh._replace(cell_labels=cell_codes, facet_labels=facet_codes)
    coded, metric, required = with_points_inserted(coded, metric, points)
    if is_seam.any():
        coded, metric = with_seams_divided(coded, metric, coded.facet_labels % 2 == 1)

    seam_codes = np.unique(facet_codes[is_seam])
    if is_surface:
        unfolding = Unfolding(coded, faces[examples])
        originals = unfolding.originals
        is_required = np.isin(originals, required) | (np.bincount(originals)[originals] > 1)
        tensors = unfolding.flat_tensors(metric.tensors())
        flat = call_mmg(
            unfolding.flat, tensors, np.flatnonzero(is_required), seam_codes, expected_cells
        )
        new = unfolding.folded(flat)
    else:
        new = call_mmg(coded, metric.tensors(), required, seam_codes, expected_cells)
    return new._replace(
        cell_labels=mesh.cell_labels[examples][new.cell_labels],
        facet_labels=facet_labels[new.facet_labels // 2],
    )


def _is_fold(mesh: WholeMesh, faces: IntArray) -> BoolArray:
    """Whether each side of each triangle joins two faces, or more than two triangles."""
    sides = sides_of(mesh.cells)
    is_fold = (sides.counts > 2) | (faces[sides.first // 3] != faces[sides.last // 3])
    return is_fold[sides.numbers]
