"""The flat faces of a surface, laid side by side in the plane. Nothing here is collective.

MMG's program for surfaces takes a mesh for the approximation of a smooth shape, and moves it. But
the bounds are for the polyhedron itself. So each face of that polyhedron is remeshed in the plane,
and the folds between the faces are seams.
"""

import math

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray, in_space
from physarum_fem.meshing.remeshing.geometric_model import flat_directions
from physarum_fem.meshing.remeshing.whole_mesh import WholeMesh, row_numbers

# The faces lie on a grid whose spacing is this multiple of the size of the largest face. Any value
# above one keeps them apart.
FACE_SPACING_FACTOR = 1.25


class Unfolding:
    """The map between a surface and the plane.

    Args:
        mesh: the surface. All cells with one label must lie in one face.
        label_faces: the face of each cell label, numbered from zero.

    Attributes:
        flat: the mesh in the plane, in which each face has its own copies of its points.
    """

    def __init__(self, mesh: WholeMesh, label_faces: IntArray) -> None:
        self._points = mesh.points
        self._label_faces = label_faces
        faces = label_faces[mesh.cell_labels]
        keys, cells = np.unique(faces[:, None] * len(mesh.points) + mesh.cells, return_inverse=True)
        self._faces, self._originals = np.divmod(keys, len(mesh.points))

        normals, self._origins = flat_directions(mesh.corners, faces)
        helpers = np.eye(3)[np.abs(normals).argmin(axis=1)]
        first_axes = np.cross(normals, helpers)
        first_axes /= np.linalg.norm(first_axes, axis=1, keepdims=True)
        self._frames = np.stack([first_axes, np.cross(normals, first_axes)], axis=1)
        offsets = mesh.points[self._originals] - self._origins[self._faces]
        local = np.einsum("nkx,nx->nk", self._frames[self._faces], offsets)

        spacing = FACE_SPACING_FACTOR * 2 * np.abs(local).max()
        columns = math.ceil(math.sqrt(len(normals)))
        self._shifts = spacing * np.column_stack(np.divmod(np.arange(len(normals)), columns))
        points = in_space(local + self._shifts[self._faces])
        self.flat = mesh._replace(points=points, cells=cells.reshape(mesh.cells.shape))

    def copies_and_joints(self, points: IntArray) -> IntArray:
        """The copies in the plane of some points, and of all points at which faces are joined."""
        is_joint = np.bincount(self._originals)[self._originals] > 1
        return np.flatnonzero(is_joint | np.isin(self._originals, points))

    def flat_tensors(self, tensors: FloatArray) -> FloatArray:
        """A metric on the surface as a metric in the plane, with shape (points, 2, 2)."""
        frames = self._frames[self._faces]
        return frames @ tensors[self._originals] @ frames.swapaxes(1, 2)

    def folded(self, new: WholeMesh) -> WholeMesh:
        """Another mesh of the same faces, as a surface. It must have the same points on the
        seams."""
        faces = np.zeros(len(new.points), dtype=np.int64)
        faces[new.cells] = self._label_faces[new.cell_labels][:, None]
        local = new.points[:, :2] - self._shifts[faces]
        points = self._origins[faces] + np.einsum("nk,nkx->nx", local, self._frames[faces])

        # A point that has stayed becomes its original again, which joins the faces.
        count = len(self.flat.points)
        places = row_numbers(np.vstack([self.flat.points, new.points]))
        originals = np.full(places.max() + 1, -1)
        originals[places[:count]] = self._originals
        numbers = originals[places[count:]]
        is_new = numbers < 0
        numbers[is_new] = len(self._points) + np.flatnonzero(is_new)
        used, cells = np.unique(numbers[new.cells], return_inverse=True)
        points = np.vstack([self._points, points])[used]
        return new._replace(points=points, cells=cells.reshape(new.cells.shape))
