"""The checks of a user's DOLFINx mesh and its MeshTags, and the labels that the tags give."""

from typing import Any

import numpy as np

import dolfinx

from physarum_fem.base.arrays import IntArray
from physarum_fem.errors import InputError
from physarum_fem.inputs.converters import refusal
from physarum_fem.meshing.partition import DOLFINX_CELL_NAMES


def check_mesh_and_tags(
    mesh: Any,
    cell_tags: "dolfinx.mesh.MeshTags | None",
    facet_tags: "dolfinx.mesh.MeshTags | None",
) -> None:
    """Raise an InputError unless the mesh has simplices and the tags have the right dimensions."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise refusal("mesh", "a DOLFINx mesh or a Domain", mesh)
    topology = mesh.topology
    if topology.cell_name() not in DOLFINX_CELL_NAMES.values():
        raise InputError(
            f"the mesh has {topology.cell_name()} cells, but simplices are needed. "
            "read_mesh splits the cells of a file."
        )
    for name, tags, dimension in (
        ("cell_tags", cell_tags, topology.dim),
        ("facet_tags", facet_tags, topology.dim - 1),
    ):
        if tags is not None and tags.dim != dimension:
            raise InputError(f"{name} must have the dimension {dimension}, not {tags.dim}.")


def labels_from_tags(
    mesh: "dolfinx.mesh.Mesh[Any]", tags: "dolfinx.mesh.MeshTags"
) -> tuple[IntArray, dict[str, list[int]]]:
    """The label of each local entity (0 if untagged), and the label of each value. Collective."""
    values = np.unique(np.concatenate(mesh.comm.allgather(np.unique(tags.values))))
    labels = dolfinx.la.vector(mesh.topology.index_map(tags.dim), dtype=np.int64)
    labels.array[tags.indices] = 1 + np.searchsorted(values, tags.values)
    labels.scatter_forward()
    return labels.array.copy(), {str(value): [1 + index] for index, value in enumerate(values)}
