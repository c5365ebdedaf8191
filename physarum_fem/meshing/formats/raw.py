"""A mesh as a reader finds it, in meshio's form, and the way from there to simplices."""

import os
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.errors import InputError
from physarum_fem.meshing.blocks import SHAPES, Block, outer_facets
from physarum_fem.meshing.simplices import Group

# An array with more values than this is data, not a set of tags.
MOST_TAGS = 10_000
# No packing of real data does better than this.
MOST_PACKED = 2000
NOT_TAGS = ("gmsh:geometrical", "gmsh:dim_tags")
PREFERRED_TAGS = ("gmsh:physical", "medit:ref", "cell_tags", "CellEntityIds")


class CutShortError(InputError):
    """A file ends too early."""

    def __init__(self, message: str = "the file is cut short. Save it again.") -> None:
        super().__init__(message)


class Cells(NamedTuple):
    """What meshio calls a cell block, without its check on the number of nodes."""

    type: str
    data: np.ndarray


def raw_mesh(points: np.ndarray, cells: list[Cells], **extras: Any) -> Any:
    """What meshio calls a mesh."""
    empty: dict[str, Any] = {"cell_data": {}, "field_data": {}, "cell_sets": {}, "point_sets": {}}
    empty |= {"point_data": {}}
    return SimpleNamespace(points=points, cells=cells, **(empty | extras))


def sets_by_name(cells: list[Cells], names: list[Any]) -> dict[str, list[np.ndarray]]:
    """The `cell_sets` in which each block belongs to its name, if it has one."""
    return {
        name: [np.arange(len(c.data) * (own == name)) for c, own in zip(cells, names, strict=True)]
        for name in dict.fromkeys(filter(None, names))
    }


def require_stored(dataset: Any) -> None:
    """Refuse an HDF5 dataset that claims far more than its file could hold, even packed."""
    if (
        dataset.nbytes > MOST_PACKED * os.path.getsize(dataset.file.filename)
        and not dataset.is_virtual
    ):
        raise InputError(
            f"it is damaged: it claims {dataset.size} numbers, and does not hold them."
        )


def numbers(text: str, kind: type = float) -> np.ndarray:
    """The numbers in a text, parted by spaces or commas."""
    return np.array(text.replace(",", " ").split(), dtype=kind)


def blocks_of(mesh: Any) -> list[Block]:
    """The cells, with their tags and sets as groups."""
    blocks = [Block(cells.type, np.asarray(cells.data, dtype=np.int64)) for cells in mesh.cells]
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,)
    }
    med_names = getattr(mesh, "cell_tags", {})
    arrays = sorted(mesh.cell_data, key=lambda name: name not in PREFERRED_TAGS)
    arrays = [name for name in arrays if name not in NOT_TAGS and _are_tags(mesh.cell_data[name])]
    for array in arrays:
        for block, values in zip(blocks, mesh.cell_data[array], strict=True):
            values = np.ravel(values).astype(np.int64)
            order = np.argsort(values, kind="stable")
            numbers, starts = np.unique(values[order], return_index=True)
            for number, rows in zip(numbers.tolist(), np.split(order, starts[1:]), strict=False):
                if array != arrays[0]:
                    block.groups.append((Group(f"{array}:{number}"), rows))
                elif number in med_names:
                    block.groups += [(Group(name), rows) for name in med_names[number]]
                elif number != 0 or array != "gmsh:physical":
                    name = names.get((SHAPES[block.shape][0], number), str(number))
                    block.groups.append((Group(name, number), rows))
    for name, members in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            for block, rows in zip(blocks, members, strict=False):
                if rows is not None and len(rows):
                    block.groups.append((Group(name), np.asarray(rows, dtype=np.int64)))
    for name, nodes in mesh.point_sets.items():
        blocks += _facets_on(blocks, name, np.asarray(nodes))
    return blocks


def _are_tags(arrays: list[np.ndarray]) -> bool:
    if not arrays or any(np.size(array) != len(array) for array in arrays):
        return False
    values = np.unique(np.concatenate([np.ravel(array) for array in arrays]))
    # An array with a value for each cell numbers the cells; it does not group them.
    most = min(MOST_TAGS, max(sum(map(len, arrays)) - 1, 50))
    numeric = values.dtype.kind in "iuf" and len(values) <= most
    return bool(numeric and np.isfinite(values).all() and (values == np.round(values)).all())


def _facets_on(blocks: list[Block], name: str, nodes: np.ndarray) -> list[Block]:
    """A set of nodes as a boundary: the outer facets that have all their corners in it."""
    if any(group.name == name for block in blocks for group, _ in block.groups):
        return []
    found = outer_facets(blocks, nodes) or [Block("vertex", nodes[:, None])]
    return [Block(block.kind, block.nodes, [(Group(name), slice(None))]) for block in found]
