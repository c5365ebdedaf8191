"""A new mesh of the same domain that fits a metric. Nothing here is collective.

The steps between the old and the new mesh keep only the labels of cells and facets. So whatever
else must pass through them is coded in those labels, and is decoded at the end.
"""

from typing import NamedTuple

import numpy as np

from physarum_fem.base.arrays import BoolArray, IntArray
from physarum_fem.meshing.remeshing.geometric_model import flat_components, sides_of
from physarum_fem.meshing.remeshing.insertion import PointsInCells, with_points_inserted
from physarum_fem.meshing.remeshing.metric import Metric
from physarum_fem.meshing.remeshing.mmg import call_mmg
from physarum_fem.meshing.remeshing.seams import with_seams_divided
from physarum_fem.meshing.remeshing.unfolding import Unfolding
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh, row_numbers


class Constraints(NamedTuple):
    """What a new mesh must keep, beside the domain with its regions and its named boundaries.

    Attributes:
        points: the points that should be vertices. None may lie on a periodic boundary.
        cell_classes: a number for each cell. No new cell crosses from one class to another.
        is_marked: some sides of the cells, with shape (cells, d + 1), whose union is kept.
        is_periodic: the sides that lie on a periodic boundary. Only triangles may have such sides,
            and the metric must be the same at a point and at its images.
    """

    points: PointsInCells
    cell_classes: IntArray
    is_marked: BoolArray
    is_periodic: BoolArray


def remeshed(mesh: WholeMesh, metric: Metric, constraints: Constraints) -> WholeMesh:
    """A mesh whose edges have about unit length in a metric.

    Raises:
        RemeshingError: if MMG fails.
    """
    expected_cells = metric.expected_cells(mesh)
    is_surface = mesh.dimension == 2 and np.ptp(mesh.points[:, 2]) > 0
    faces: IntArray = np.zeros(len(mesh.cells), dtype=np.int64)
    if is_surface:
        faces, _ = flat_components(mesh.points, mesh.cells, faces)

    cell_codes = row_numbers(np.column_stack([mesh.cell_labels, constraints.cell_classes, faces]))
    _, cell_examples = np.unique(cell_codes, return_index=True)
    is_seam = constraints.is_periodic
    if mesh.dimension == 2:
        is_seam = is_seam | _inner_seams(mesh, constraints.is_marked, faces, cell_codes)
    facet_codes, facet_labels, seam_codes = _coded_facets(mesh, constraints.is_marked, is_seam)
    coded = mesh._replace(cell_labels=cell_codes, facet_labels=facet_codes)
    coded, metric, required = with_points_inserted(coded, metric, constraints.points)
    if len(seam_codes):
        coded, metric = with_seams_divided(coded, metric, np.isin(coded.facet_labels, seam_codes))

    if is_surface:
        unfolding = Unfolding(coded, faces[cell_examples])
        tensors = unfolding.flat_tensors(metric.tensors())
        flat_required = unfolding.copies_and_joints(required)
        flat = call_mmg(unfolding.flat, tensors, flat_required, seam_codes, expected_cells)
        new = unfolding.folded(flat)
    else:
        new = call_mmg(coded, metric.tensors(), required, seam_codes, expected_cells)
    return new._replace(
        cell_labels=mesh.cell_labels[cell_examples][new.cell_labels],
        facet_labels=facet_labels[new.facet_labels],
    )


def _inner_seams(
    mesh: WholeMesh, is_marked: BoolArray, faces: IntArray, cell_codes: IntArray
) -> BoolArray:
    """Whether each side of each triangle is a fold, or is a boundary within one subdomain.

    MMG would drop such a boundary, unless it is told to leave its edges as they are.
    """
    sides = sides_of(mesh.cells)
    first = sides.first // 3
    last = sides.last // 3
    is_fold = (sides.counts > 2) | (faces[first] != faces[last])
    is_kept = np.zeros(len(first), dtype=bool)
    is_kept[sides.numbers[is_marked | (mesh.facet_labels != 0)]] = True
    is_inner = (sides.counts == 2) & (cell_codes[first] == cell_codes[last])
    return (is_fold | (is_kept & is_inner))[sides.numbers]


def _coded_facets(
    mesh: WholeMesh, is_marked: BoolArray, is_seam: BoolArray
) -> tuple[IntArray, IntArray, IntArray]:
    """The code of each side, the label of each code, and the codes of the seams.

    A side that has no label, and is neither marked nor a seam, has the code zero.
    """
    is_coded = (mesh.facet_labels != 0) | is_marked | is_seam
    labels = mesh.facet_labels[is_coded]
    codes = np.zeros(is_coded.shape, dtype=np.int64)
    codes[is_coded] = 1 + row_numbers(
        np.column_stack([labels, is_marked[is_coded], is_seam[is_coded]])
    )
    code_labels = np.zeros(codes.max() + 1, dtype=np.int64)
    code_labels[codes[is_coded]] = labels
    return codes, code_labels, np.unique(codes[is_seam])
