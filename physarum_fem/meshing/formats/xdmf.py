"""A reader of XDMF meshes. If the cells are simplices, each rank reads only its own block of rows.

An XDMF file is a tree of grids in XML. A grid has a topology, a geometry and attributes. The mesh
is the first grid, together with the other grids of its spatial collection. A tag grid is a further
grid on the same points. It adds cells, or its attributes tag some cells or facets, as DOLFINx
writes them.
"""

import itertools
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray, IntArray, in_space, unique_rows
from physarum_fem.errors import InputError, counted, warn_about_input
from physarum_fem.machine.job import on_this_host
from physarum_fem.meshing.blocks import CellBlock, check_node_indices
from physarum_fem.meshing.formats.line_cells import LineMesh, to_line_mesh
from physarum_fem.meshing.formats.raw import (
    IGNORED_TAG_ARRAYS,
    MAX_DISTINCT_TAGS,
    FileBlocks,
    with_signed_unset_tags,
)
from physarum_fem.meshing.formats.xdmf_data import data_item, open_data, read_rows
from physarum_fem.meshing.formats.xdmf_elements import XdmfElement
from physarum_fem.meshing.formats.xdmf_grid import XdmfGrid
from physarum_fem.meshing.simplices import Group, RawSimplices
from physarum_fem.meshing.subdivision import to_simplices

XDMF_SUFFIXES = (".xdmf", ".xmf")
# An attribute is searched for tags in chunks of this number of rows. It is a round value, which
# keeps a rank from holding the whole attribute of a large mesh.
XDMF_ROWS_PER_CHUNK = 2**20
# The errors that a malformed file causes. An InputError is one of them, since it is a ValueError.
XDMF_FAULTS = (
    ElementTree.ParseError, OSError, EOFError, zlib.error, LookupError, TypeError, ValueError,
)  # fmt: skip


class _TagAttribute(NamedTuple):
    """An attribute that holds tags: its name, its data item, and its sorted distinct values."""

    name: str
    item: XdmfElement
    values: IntArray


class _GridTags(NamedTuple):
    """The groups of one attribute, and the index among them of each entity that was read."""

    groups: list[Group]
    group_indices: IntArray


class XdmfMesh:
    """The first mesh in a file, and the grids that tag its entities. No method is collective.

    Args:
        path: the file.
        needs_points: whether to refuse a file that has no points. DOLFINx writes such a file for
            MeshTags without their mesh, and only `read_all_cells` can read it.

    Attributes:
        is_simplicial: whether the mesh is one grid of first-order triangles or tetrahedra, and its
            tag grids hold first-order simplices of no higher dimension.
    """

    def __init__(self, path: Path, *, needs_points: bool = True) -> None:
        with _as_input_errors():
            self._root = XdmfElement.of_file(path)
            self._mesh_grids, self._tag_grids, mesh_count = _classify_grids(
                self._root, needs_points
            )
            dimensions = [grid.simplex_dimension for grid in self._all_grids]
            self._changes = [text for grid in self._all_grids for text in _discrepancies(grid)]
        self.is_simplicial = (
            len(self._mesh_grids) == 1
            and dimensions[0] in (2, 3)
            and all(each is not None and each <= dimensions[0] for each in dimensions)
        )
        if mesh_count > 1:
            self._changes.append(f"read only the first of its {mesh_count} meshes")

    @property
    def _all_grids(self) -> list[XdmfGrid]:
        return [*self._mesh_grids, *self._tag_grids]

    def read_whole(self) -> RawSimplices:
        """The whole mesh, split into simplices."""
        with _as_input_errors():
            points, blocks = self._points_and_blocks()
            segmented = [part for block in blocks for part in with_segments(block)]
            raw = to_simplices(points, segmented, merge_nodes=len(self._mesh_grids) > 1)
        if self._tag_grids:
            # A tag grid repeats cells only to give them tags.
            first_rows, _ = unique_rows(np.sort(raw.cells, axis=1))
            raw.tag_only_cell_count = len(raw.cells) - len(first_rows)
        raw.changes += self._changes
        return raw

    def read_lines(self) -> LineMesh:
        """The lines of the mesh, with their attributes. A time series gives its last values."""
        with _as_input_errors():
            points, blocks = self._points_and_blocks()
            grid = self._mesh_grids[0]
            cell_data = {
                name: [values[rows] for _, _, rows in grid.cells]
                if len(values) == grid.cell_count
                else [values]
                for name, values in self._arrays("cell").items()
            }
            lines = to_line_mesh(points, blocks, cell_data, self._arrays("node"))
        if self._changes:
            warn_about_input(f"{'; '.join(dict.fromkeys(self._changes))}.")
        return lines

    def read_all_cells(self, dimension: int) -> FileBlocks:
        """All the cells as the file has them, and the arrays that tag those of one dimension."""
        with _as_input_errors():
            points = None
            if _points_key(self._mesh_grids[0]) is None:
                blocks = [block for each in self._tags(MPI.COMM_SELF) for block in _blocks(*each)]
            else:
                points, blocks = self._points_and_blocks()
            arrays = [
                attribute.name
                for grid, attributes in self._tag_attributes.items()
                if any(block.dimension == dimension for block in _blocks(grid, []))
                for attribute in attributes
            ]
        return FileBlocks(points, blocks, list(dict.fromkeys(arrays)), list(self._changes))

    def read_block(self, comm: MPI.Comm) -> RawSimplices:
        """This rank's block of a mesh that `is_simplicial`."""
        with _as_input_errors():
            dimension = self._mesh_grids[0].simplex_dimension
            assert dimension is not None
            cells: list[np.ndarray] = []
            cell_tags = [np.empty((0, 2), int)]
            facet_tags = [np.empty((0, dimension + 1), int)]
            groups: list[Group] = []
            for grid, all_tags in self._tags(comm):
                nodes = grid.nodes(comm)
                holds_cells = nodes.shape[1] == dimension + 1
                for tags in all_tags:
                    if holds_cells:
                        rows = sum(map(len, cells)) + np.arange(len(nodes))
                        cell_tags.append(np.column_stack([rows, len(groups) + tags.group_indices]))
                    elif nodes.shape[1] == dimension:
                        facet_tags.append(
                            np.column_stack([nodes, len(groups) + tags.group_indices])
                        )
                    groups += tags.groups
                # The cells of a tag grid are added too. `build_domain` finds those that are
                # repeats, and moves their tags to the first copies.
                if holds_cells:
                    cells.append(nodes)
            return RawSimplices(
                cells=np.concatenate(cells),
                cell_tags=np.concatenate(cell_tags),
                facet_tags=np.concatenate(facet_tags),
                points=self._mesh_grids[0].points(comm),
                groups=groups,
                tag_only_cell_count=sum(map(len, cells[1:])),
                changes=self._changes,
            )

    def _points_and_blocks(self) -> tuple[FloatArray, list[CellBlock]]:
        """All the points, and all the cells as the file has them."""
        points = [in_space(grid.points(MPI.COMM_SELF)) for grid in self._mesh_grids]
        # Each grid of the mesh numbers its own points. A tag grid refers to those of the first.
        point_offsets = np.cumsum([0, *map(len, points)])[:-1]
        offset_of_grid = dict(zip(self._mesh_grids, point_offsets, strict=True))
        point_counts = dict(zip(self._mesh_grids, map(len, points), strict=True))
        blocks = []
        for grid, all_tags in self._tags(MPI.COMM_SELF):
            own_blocks = _blocks(grid, all_tags)
            check_node_indices(own_blocks, point_counts.get(grid, len(points[0])))
            offset = offset_of_grid.get(grid, 0)
            blocks += [replace(block, nodes=offset + block.nodes) for block in own_blocks]
        return np.concatenate(points), blocks

    def _arrays(self, centre: str) -> dict[str, np.ndarray]:
        """The last attribute of each name that lies at each "cell" or "node", flattened.

        A state of a time series does not count if it lies on another mesh than the first.
        """
        attributes = {
            attribute.get("Name"): attribute
            for grid in self._grids_on_first_mesh
            for attribute in grid.children("Attribute")
            if attribute.keyword("Center", default="node") == centre
        }
        arrays = {}
        for name, attribute in attributes.items():
            with self._skipping_if_faulty(name):
                arrays[name] = read_rows(data_item(attribute), 1).ravel()
        return arrays

    @cached_property
    def _grids_on_first_mesh(self) -> list[XdmfElement]:
        grids = self._root.descendants("Grid")
        return [grid for grid in grids if not self._is_state_on_other_mesh(grid)]

    def _is_state_on_other_mesh(self, element: XdmfElement) -> bool:
        topology = element.child("Topology")
        if topology is None or element.child("Time") is None:
            return False
        if _is_same_mesh(XdmfGrid(element, topology), self._mesh_grids[0]):
            return False
        self._changes.append("left out the states that lie on another mesh than the first")
        return True

    def _tags(self, comm: MPI.Comm) -> list[tuple[XdmfGrid, list[_GridTags]]]:
        """Each grid of the mesh and each tag grid, with the tags of this rank's block of its rows.

        The groups of the first attribute of a grid are called by their plain numbers. But if the
        first attributes of two grids with the same cell type have different names and the same
        number, these groups are called `attribute:number`. So are the groups of later attributes.
        """
        attributes = self._tag_attributes
        names_of_number: dict[tuple[str, int], set[str]] = {}
        for grid in self._all_grids:
            for first in attributes[grid][:1]:
                for number in first.values.tolist():
                    names_of_number.setdefault((grid.cell_type, number), set()).add(first.name)

        def group_of(grid: XdmfGrid, position: int, number: int) -> Group:
            if position == 0 and len(names_of_number[grid.cell_type, number]) == 1:
                return Group(str(number), number)
            return Group(f"{attributes[grid][position].name}:{number}")

        result = []
        for grid in self._all_grids:
            all_tags = []
            for position, (_, item, values) in enumerate(attributes[grid]):
                groups = [group_of(grid, position, number) for number in values.tolist()]
                tags = with_signed_unset_tags(read_rows(item, 1, comm)[:, 0])
                group_indices = np.searchsorted(values, tags)
                all_tags.append(_GridTags(groups, group_indices))
            result.append((grid, all_tags))
        return result

    @cached_property
    def _tag_attributes(self) -> dict[XdmfGrid, list[_TagAttribute]]:
        """The attributes of each grid that hold one whole number for each cell, with few values."""
        found: dict[XdmfGrid, list[_TagAttribute]] = {grid: [] for grid in self._all_grids}
        for grid, attributes in found.items():
            for attribute in filter(_may_hold_tags, grid.element.children("Attribute")):
                name = attribute.get("Name")
                with self._skipping_if_faulty(name):
                    item = data_item(attribute)
                    if (values := _distinct_integers(item, grid.cell_count)) is not None:
                        attributes.append(_TagAttribute(name, item, values))
        return found

    @contextmanager
    def _skipping_if_faulty(self, attribute_name: str) -> Iterator[None]:
        """Report a fault in an attribute as a change, since the mesh may not need the attribute."""
        try:
            yield
        except (*XDMF_FAULTS, RecursionError) as error:
            cause = str(error).partition(". ")[0].removesuffix(".")
            self._changes.append(f"skipped the attribute '{attribute_name}' ({cause})")


def _blocks(grid: XdmfGrid, all_tags: list[_GridTags]) -> list[CellBlock]:
    """The cells of a grid by their types, with their groups."""
    blocks = []
    for cell_type, nodes, rows in grid.cells:
        block = CellBlock(cell_type, nodes)
        block.groups = [
            (group, np.flatnonzero(tags.group_indices[rows] == index))
            for tags in all_tags
            for index, group in enumerate(tags.groups)
        ]
        blocks.append(block)
    return blocks


def _may_hold_tags(attribute: XdmfElement) -> bool:
    is_on_cells = attribute.keyword("Center") == "cell"
    is_vector = attribute.keyword("AttributeType", "Type").startswith(("vector", "tensor"))
    return is_on_cells and not is_vector and attribute.get("Name") not in IGNORED_TAG_ARRAYS


def _distinct_integers(item: XdmfElement, cell_count: int) -> IntArray | None:
    """The distinct values of an item, or None unless it has one of a few integers for each cell."""
    values = np.empty(0, dtype=np.int64)
    with open_data(item) as data:
        if cell_count and data.size % cell_count:
            raise ValueError(f"it has {data.size} numbers for {cell_count} cells")
        if data.size != cell_count:
            return None
        for start in range(0, len(data), XDMF_ROWS_PER_CHUNK):
            chunk = with_signed_unset_tags(np.unique(data[start : start + XDMF_ROWS_PER_CHUNK]))
            # From 2**53 on, every floating-point number is a whole number.
            if not (np.abs(chunk) < 2**53).all() or (chunk != np.round(chunk)).any():
                return None
            values = np.union1d(values, chunk.astype(np.int64))
    return values if len(values) <= MAX_DISTINCT_TAGS else None


def _discrepancies(grid: XdmfGrid) -> Iterator[str]:
    """The ways in which the grid that is read differs from what the file states."""
    if grid.stated_cell_count not in (None, grid.cell_count):
        listed = counted(grid.cell_count, "cell")
        yield f"read the {listed} of a topology that states {grid.stated_cell_count}"
    for name in grid.element.missing_includes:
        yield f"skipped the missing file {name}"
    if grid.element.child("Set") is not None:
        yield "skipped its Sets, since only an Attribute gives tags"
    if grid.geometry is not None and any(map(float, grid.geometry.get("Origin").split())):
        yield "did not add the Origin of its geometry to the coordinates"


def with_segments(block: CellBlock) -> list[CellBlock]:
    """A block of polylines as one block for each of their segments. Other blocks stay whole."""
    if block.cell_type != "polyline":
        return [block]
    starts = range(block.nodes.shape[1] - 1)
    return [CellBlock("line", block.nodes[:, start : start + 2], block.groups) for start in starts]


def _classify_grids(
    root: XdmfElement, needs_points: bool
) -> tuple[list[XdmfGrid], list[XdmfGrid], int]:
    """The grids of the first mesh in a file, its tag grids, and the number of meshes."""
    grids = list(_grids(root, None))
    if not grids:
        raise InputError("it holds no mesh.")
    first_grid, mesh_collection = grids[0]
    if first_grid.geometry is None:
        first_grid.element.require_includes()
        if needs_points:
            raise InputError("it holds no mesh, since its first grid has no points.")
    mesh_points = _points_key(first_grid)

    mesh_grids = [first_grid]
    tag_grids = []
    other_meshes = set()
    for grid, collection in grids[1:]:
        is_in_collection = collection is not None and collection == mesh_collection
        if (points := _points_key(grid)) in (None, mesh_points):
            if _adds_to_mesh(grid, first_grid, is_in_collection):
                tag_grids.append(grid)
        elif is_in_collection:
            mesh_grids.append(grid)
        else:
            other_meshes.add(points)
    return mesh_grids, tag_grids, len(other_meshes) + 1


def _is_same_mesh(grid: XdmfGrid, first_grid: XdmfGrid) -> bool:
    """Whether a grid has the points and the cells of the first, or a copy of them."""
    has_own_points = _points_key(grid) not in (None, _points_key(first_grid))
    comm = MPI.COMM_SELF
    if has_own_points and not np.array_equal(grid.points(comm), first_grid.points(comm)):
        return False
    if grid.topology.contents == first_grid.topology.contents:
        return True
    ours, theirs = (
        [block.nodes.tolist() for block in _blocks(each, [])] for each in (grid, first_grid)
    )
    return ours == theirs


def _adds_to_mesh(grid: XdmfGrid, first_grid: XdmfGrid, is_in_collection: bool) -> bool:
    """Whether a further grid on the points of the mesh has other cells, or tags."""
    if grid.element.child("Time") is not None and not is_in_collection:
        return False
    has_other_cells = grid.topology.contents != first_grid.topology.contents
    return has_other_cells or any(map(_may_hold_tags, grid.element.children("Attribute")))


def _grids(
    parent: XdmfElement, collection: XdmfElement | None
) -> Iterator[tuple[XdmfGrid, XdmfElement | None]]:
    """The grids that have cells, each with its outermost spatial collection, if it is in one.

    Of a time series, only the first grid is used.
    """
    is_temporal = parent.keyword("CollectionType") == "temporal"
    if parent.xml.tag == "Grid" and not is_temporal and collection is None:
        collection = parent
    if not is_temporal:
        parent.require_includes()
    children = parent.children("Xdmf", "Domain", "Grid")
    for child in itertools.islice(children, 1 if is_temporal else None):
        is_leaf = child.xml.tag == "Grid" and child.keyword("GridType") != "collection"
        if is_leaf and (topology := child.child("Topology")) is not None:
            yield XdmfGrid(child, topology), collection
        # A subset repeats some cells of another grid.
        elif child.keyword("GridType") != "subset":
            yield from _grids(child, collection)


def _points_key(grid: XdmfGrid) -> object:
    """A value that identifies the points of a grid, or None if the file does not say which."""
    if (geometry := grid.geometry) is None:
        return None
    if any(each.is_unresolved for each in (geometry, *geometry.children("DataItem"))):
        return None
    if grid.cell_type == "structured":
        return geometry.contents, grid.topology.integers("Dimensions", "NumberOfElements")
    return geometry.contents


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """Turn the errors that a malformed file causes into an InputError."""
    try:
        yield
    except InputError:
        raise
    except RecursionError:
        raise InputError("its references lead round in a circle.") from None
    except XDMF_FAULTS as error:
        host = on_this_host() if isinstance(error, FileNotFoundError) else ""
        raise InputError(f"it cannot be read as XDMF{host} ({error}).") from None
