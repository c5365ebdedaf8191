"""A mesh as the readers return it, in meshio's form, and its conversion to blocks with groups."""

import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.errors import InputError
from physarum_fem.inputs.tables.columns import FORTRAN_EXPONENT_MARK
from physarum_fem.meshing.blocks import CellBlock, outer_facets
from physarum_fem.meshing.simplices import Group

# An array with more distinct values than this is data, and not a set of tags. It is a round value.
# A much larger one would turn a field of whole numbers into a great number of regions.
MAX_DISTINCT_TAGS = 10_000
# An array with another value for each cell numbers the cells, and does not group them. But up to
# this round number of values are always tags, since each cell of a tiny mesh may be a region.
ALWAYS_ACCEPTED_TAG_COUNT = 50
# A dataset that claims more than this multiple of the size of its file is damaged. It is a round
# value, above the ratio to which real data can be compressed.
MAX_HDF5_COMPRESSION_RATIO = 2000
# These arrays number Gmsh's geometric entities, which are not groups.
IGNORED_TAG_ARRAYS = ("gmsh:geometrical", "gmsh:dim_tags")
# If a file has several arrays of tags, one of these gives the groups with the plain numbers.
PREFERRED_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "cell_tags", "CellEntityIds")


class TruncatedFileError(InputError):
    """A file ends too early."""

    def __init__(self, message: str = "the file is cut short. Save it again.") -> None:
        super().__init__(message)


class MeshioBlock(NamedTuple):
    """A block of cells as in meshio, but without meshio's check on the number of nodes.

    Attributes:
        type: the name of the cell type.
        data: the nodes of each cell, with shape (cells, nodes).
    """

    type: str
    data: np.ndarray


@dataclass
class MeshioMesh:
    """A mesh with the attributes that it has in meshio.

    Attributes:
        points: the coordinates, with one row for each node.
        cells: the blocks of cells.
        cell_data: for each name, one array of values for each block.
        point_data: for each name, the values at the nodes.
        field_data: for the name of each physical group of Gmsh, its number and its dimension.
        cell_sets: for each name, the rows of the members in each block.
        point_sets: for each name, the nodes that are members.
        cell_tags: in a MED file, the names of the groups that each tag stands for.
    """

    points: np.ndarray
    cells: list[MeshioBlock]
    cell_data: dict[str, list[np.ndarray]] = field(default_factory=dict)
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    field_data: dict[str, Any] = field(default_factory=dict)
    cell_sets: dict[str, list[np.ndarray]] = field(default_factory=dict)
    point_sets: dict[str, np.ndarray] = field(default_factory=dict)
    cell_tags: dict[int, list[str]] = field(default_factory=dict)


class FileBlocks(NamedTuple):
    """The cells of all dimensions in a file, as the file has them.

    Attributes:
        points: the coordinates, or None if the file refers to the nodes of another file.
        blocks: the cells, with their groups.
        tag_arrays: the names of the arrays from which groups were made. The plain numbers come
            from the first.
        changes: phrases that tell the user what the reader has skipped.
    """

    points: np.ndarray | None
    blocks: list[CellBlock]
    tag_arrays: list[str]
    changes: list[str]


def with_signed_unset_tags(values: np.ndarray) -> np.ndarray:
    """Tags as floats, with -1 for the largest size_t, which legacy DOLFIN gives to unset values."""
    values = values.astype(float)
    return np.where(values == 2.0**64, -1.0, values)


def tag_arrays_of(mesh: MeshioMesh) -> list[str]:
    """The names of the arrays that hold tags. The one that gives the plain numbers is the first."""
    preferred_first = sorted(mesh.cell_data, key=lambda name: name not in PREFERRED_TAG_ARRAYS)
    return [
        name
        for name in preferred_first
        if name not in IGNORED_TAG_ARRAYS and _are_tags(mesh.cell_data[name])
    ]


def sets_by_name(blocks: list[MeshioBlock], names: list[Any]) -> dict[str, list[np.ndarray]]:
    """The `cell_sets` in which each whole block belongs to the set of its name, if it has one."""
    return {
        name: [
            np.arange(len(block.data) if block_name == name else 0)
            for block, block_name in zip(blocks, names, strict=True)
        ]
        for name in dict.fromkeys(filter(None, names))
    }


def require_stored(dataset: Any) -> None:
    """Refuse an HDF5 dataset that claims more data than its file could hold, even compressed."""
    max_bytes = MAX_HDF5_COMPRESSION_RATIO * os.path.getsize(dataset.file.filename)
    if dataset.nbytes > max_bytes and not dataset.is_virtual:
        raise InputError(
            f"it is damaged: it claims {dataset.size} numbers, and does not hold them."
        )


def parse_numbers(text: str, dtype: type = float) -> np.ndarray:
    """The numbers in a text, which are separated by white space or commas."""
    if "D" in text or "d" in text:
        text = FORTRAN_EXPONENT_MARK.sub("e", text)
    return np.array(text.replace(",", " ").split(), dtype=dtype)


def blocks_of(mesh: MeshioMesh) -> list[CellBlock]:
    """The blocks of cells, with groups from the tags, the cell sets and the point sets."""
    blocks = [CellBlock(block.type, np.asarray(block.data, dtype=np.int64)) for block in mesh.cells]
    _add_groups_from_tags(blocks, mesh)
    for name, members in mesh.cell_sets.items():
        if name.startswith("gmsh:"):
            continue
        for block, rows in zip(blocks, members, strict=False):
            if rows is not None and len(rows):
                block.groups.append((Group(name), np.asarray(rows, dtype=np.int64)))
    for name, nodes in mesh.point_sets.items():
        blocks += _blocks_of_point_set(blocks, name, np.asarray(nodes))
    return blocks


def _add_groups_from_tags(blocks: list[CellBlock], mesh: MeshioMesh) -> None:
    """Add a group for each value of each array of tags.

    The groups of the first array are called by their numbers, or by the names that the file gives
    to these numbers. The groups of the other arrays are called `array:number`.
    """
    physical_names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,)
    }
    tag_arrays = tag_arrays_of(mesh)

    def groups_of(array: str, number: int, block: CellBlock) -> list[Group]:
        if array != tag_arrays[0]:
            return [Group(f"{array}:{number}")]
        if number in mesh.cell_tags:
            return [Group(name) for name in mesh.cell_tags[number]]
        if number == 0 and array == "gmsh:physical":
            # Gmsh gives this number to the cells that are in no physical group.
            return []
        return [Group(physical_names.get((block.dimension, number), str(number)), number)]

    for array in tag_arrays:
        for block, values in zip(blocks, mesh.cell_data[array], strict=True):
            for number, rows in _rows_by_value(values):
                block.groups += [(group, rows) for group in groups_of(array, number, block)]


def _rows_by_value(values: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each distinct whole number in an array, with the rows that hold it."""
    values = np.ravel(values).astype(np.int64)
    order = np.argsort(values, kind="stable")
    numbers, starts = np.unique(values[order], return_index=True)
    return list(zip(numbers.tolist(), np.split(order, starts[1:]), strict=False))


def _are_tags(arrays: list[np.ndarray]) -> bool:
    """Whether the arrays of all blocks hold one whole number for each cell, with few values."""
    if not arrays or any(np.size(array) != len(array) for array in arrays):
        return False
    values = np.unique(np.concatenate([np.ravel(array) for array in arrays]))
    cell_count = sum(map(len, arrays))
    max_values = min(MAX_DISTINCT_TAGS, max(cell_count - 1, ALWAYS_ACCEPTED_TAG_COUNT))
    if values.dtype.kind not in "iuf" or len(values) > max_values:
        return False
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())


def _blocks_of_point_set(blocks: list[CellBlock], name: str, nodes: np.ndarray) -> list[CellBlock]:
    """A set of nodes as a boundary: the outer facets that have all their corners in the set.

    If there is no such facet, the set becomes a group of points. A set is ignored if a group
    already has its name.
    """
    if any(group.name == name for block in blocks for group, _ in block.groups):
        return []
    new_blocks = outer_facets(blocks, nodes)
    if not new_blocks:
        new_blocks = [CellBlock("vertex", nodes[:, None])]
    for block in new_blocks:
        block.groups.append((Group(name), slice(None)))
    return new_blocks
