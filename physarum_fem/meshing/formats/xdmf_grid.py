"""The points and the cells of one grid of an XDMF file.

The topology of a grid lists the nodes of cells of one type, or of cells of mixed types. A
structured topology states only the number of nodes along each axis, with the x axis last.
"""

import math
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.base import limits
from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.parallel import block_range
from physarum_fem.errors import InputError
from physarum_fem.meshing.blocks import CellBlock
from physarum_fem.meshing.formats.xdmf_data import data_item, read_rows, shape_of
from physarum_fem.meshing.formats.xdmf_elements import XdmfElement

# The names of topologies in XDMF, in lower case, that are translated for `CellBlock`.
XDMF_SHAPE_NAMES = {
    "polyvertex": "vertex",
    "edge": "line",
    "tet": "tetra",
    "hex": "hexahedron",
    "tri": "triangle",
}
# The cell types that have as many corners as nodes, however many those are.
XDMF_VARIABLE_CELL_TYPES = ("vertex", "polyline", "polygon")
# The cell type and the number of nodes for each code in a mixed topology. None means that the
# number of nodes follows the code.
XDMF_MIXED_CELL_TYPES = {
    1: ("vertex", None), 2: ("polyline", None), 3: ("polygon", None), 4: ("triangle", 3),
    5: ("quad", 4), 6: ("tetra", 4), 7: ("pyramid", 5), 8: ("wedge", 6), 9: ("hexahedron", 8),
    34: ("line", 3), 35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8), 38: ("tetra", 10),
    39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18), 48: ("hexahedron", 20),
    49: ("hexahedron", 24), 50: ("hexahedron", 27), 51: ("hexahedron", 64),
    52: ("hexahedron", 125), 53: ("hexahedron", 216), 54: ("hexahedron", 343),
    55: ("hexahedron", 512), 56: ("hexahedron", 729), 57: ("hexahedron", 1000),
    64: ("hexahedron", 1331),
}  # fmt: skip
# The steps along x and y from the first corner of a structured cell to each corner of its base.
STRUCTURED_BASE_CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]

# A type of cells, the nodes of each such cell, and the rows of those cells in their grid.
type TypedCells = tuple[str, IntArray, Any]


class XdmfGrid:
    """A grid that has a topology. No method is collective.

    Attributes:
        element: the XML element of the grid.
        topology: the XML element of its cells.
        geometry: the XML element of its points, or None if the file does not hold them.
    """

    def __init__(self, element: XdmfElement, topology: XdmfElement) -> None:
        self.element = element
        self.topology = topology
        self.geometry = element.child("Geometry")
        self._type_name = topology.keyword("TopologyType", "Type")

    @cached_property
    def cell_type(self) -> str:
        """The type of the cells without their order, or "mixed" or "structured"."""
        if re.fullmatch(r"[23]d(s|rect|corect)mesh", self._type_name):
            return "structured"
        name = self._type_name.partition("_")[0]
        return XDMF_SHAPE_NAMES.get(name, name)

    @cached_property
    def simplex_dimension(self) -> int | None:
        """The dimension of the cells if all are first-order simplices, and otherwise None."""
        if self.cell_type in ("mixed", "structured", "polygon"):
            return None
        dimension = CellBlock(self.cell_type, np.empty(0, int)).dimension
        return dimension if self._node_count == dimension + 1 else None

    @cached_property
    def cell_count(self) -> int:
        """The number of cells that the grid holds."""
        if self.cell_type == "mixed":
            return sum(len(nodes) for _, nodes, _ in self.cells)
        if self.cell_type == "structured":
            return math.prod(count - 1 for count in self._lattice_shape if count > 1)
        return math.prod(self._list_shape) // self._node_count

    @property
    def stated_cell_count(self) -> int | None:
        """The number of cells that a topology with a list of cells states, if it states one."""
        counts = self.topology.integers("NumberOfElements", "Dimensions")
        return counts[0] if len(counts) == 1 and self.cell_type != "structured" else None

    @cached_property
    def cells(self) -> list[TypedCells]:
        """All the cells, by their types."""
        if self.cell_type == "mixed":
            stream = read_rows(data_item(self.topology), 1).astype(np.int64).ravel()
            return list(_mixed_cells(stream, self._base_offset))
        if self.cell_type == "structured":
            return [_structured_cells(self._lattice_shape)]
        return [(self.cell_type, self.nodes(MPI.COMM_SELF), slice(None))]

    def nodes(self, comm: MPI.Comm) -> IntArray:
        """This rank's block of the cells of a topology that lists cells of one type."""
        if self._has_list:
            listed = read_rows(data_item(self.topology), self._node_count, comm)
            return self._in_standard_order(listed.astype(np.int64) - self._base_offset)
        # Without a list, the cells take the nodes in their order.
        limits.CELLS.check("its topology", self.cell_count)
        rows = np.arange(self.cell_count)[block_range(comm, self.cell_count)]
        return self._node_count * rows[:, None] + np.arange(self._node_count)

    def points(self, comm: MPI.Comm) -> FloatArray:
        """This rank's block of the coordinates, with shape (points, 2 or 3)."""
        assert self.geometry is not None
        layout = self.geometry.keyword("GeometryType", "Type", default="xyz")
        if layout in ("xy", "xyz"):
            item = data_item(self.geometry)
            return read_rows(item, _coordinate_count(shape_of(item), len(layout)), comm).astype(
                float
            )
        items = list(self.geometry.children("DataItem"))
        if layout in ("x_y", "x_y_z"):
            return np.hstack([read_rows(item, 1, comm) for item in items]).astype(float)
        vectors = [read_rows(item, 1).ravel().astype(float) for item in items]
        if layout in ("origin_dxdy", "origin_dxdydz"):
            # The origin and the spacing have the x axis last, as the topology has.
            axes = zip(*vectors, self._lattice_shape, strict=True)
            vectors = [origin + step * np.arange(count) for origin, step, count in axes][::-1]
        elif layout not in ("vxvy", "vxvyvz"):
            raise InputError(f"the geometry type {layout.upper()} is not read. Save it as XYZ.")
        point_count = math.prod(map(len, vectors))
        limits.CELLS.check("its geometry", point_count)
        lattice = np.meshgrid(*vectors[::-1], indexing="ij")
        points = np.stack(lattice[::-1], axis=-1).reshape(point_count, -1)
        return points[block_range(comm, point_count)]

    def _in_standard_order(self, nodes: IntArray) -> IntArray:
        """The nodes of the cells, with the columns that the topology's `Order` names."""
        order = list(self.topology.integers("Order"))
        if not order:
            return nodes
        if sorted(order) != list(range(self._node_count)):
            raise ValueError("the Order of a topology must name each node of a cell once")
        return nodes[:, order]

    @property
    def _base_offset(self) -> int:
        """The number that the first node has in the topology."""
        return int(self.topology.get("BaseOffset", default="0"))

    @property
    def _has_list(self) -> bool:
        is_empty = len(self.topology.xml) == 0 and not self.topology.text
        return not is_empty or self.stated_cell_count is None

    @cached_property
    def _list_shape(self) -> tuple[int, ...]:
        """The shape of the list of nodes. Without a list, the shape that the list would have."""
        if self._has_list:
            return shape_of(data_item(self.topology))
        return self.stated_cell_count or 0, self._node_count

    @cached_property
    def _lattice_shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis of a structured topology."""
        shape = self.topology.integers("Dimensions", "NumberOfElements")
        if not 2 <= len(shape) <= 3 or min(shape) < 1:
            raise ValueError("a structured topology needs two or three Dimensions")
        limits.CELLS.check("its topology", math.prod(shape))
        return shape

    @cached_property
    def _node_count(self) -> int:
        """The number of nodes of each cell, from the first part of the topology that tells it."""
        if (suffix := re.search(r"_(\d+)$", self._type_name)) is not None:
            return max(int(suffix[1]), 1)
        least = CellBlock(self.cell_type, np.empty(0, int)).corner_count or 3
        counts = list(self.topology.integers("NodesPerElement"))
        if self._has_list:
            shape = self._list_shape
            size = math.prod(shape)
            if self.stated_cell_count and size == self.stated_cell_count * least:
                return least
            counts += shape[1:][-1:]
            is_variable = self.cell_type in XDMF_VARIABLE_CELL_TYPES
            if is_variable and self.stated_cell_count and size % self.stated_cell_count == 0:
                counts.append(size // self.stated_cell_count)
        count = next((count for count in counts if count >= least), None)
        if count is None and self.cell_type == "polygon":
            raise ValueError("its polygons need NodesPerElement")
        return count or least


def _coordinate_count(shape: tuple[int, ...], stated: int) -> int:
    """The number of coordinates of a point. A table of two or three columns overrules the type."""
    is_table_of_points = len(shape) == 2 and shape[0] != stated and shape[1] in (2, 3)
    return shape[1] if is_table_of_points else stated


def _structured_cells(shape: tuple[int, ...]) -> TypedCells:
    """The cells between the nodes of a lattice, whose numbers run fastest along x."""
    numbers = np.arange(math.prod(shape)).reshape(shape).squeeze()
    if numbers.ndim < 2:
        line = numbers.ravel()
        return "line", np.column_stack([line[:-1], line[1:]]), slice(None)
    *_, rows, columns = numbers.shape
    first_corners = numbers[(slice(-1),) * numbers.ndim].reshape(-1, 1)
    base = first_corners + [x + columns * y for x, y in STRUCTURED_BASE_CORNERS]
    if numbers.ndim == 2:
        return "quad", base, slice(None)
    return "hexahedron", np.hstack([base, base + rows * columns]), slice(None)


def _mixed_cells(topology: IntArray, base_offset: int) -> Iterator[TypedCells]:
    """The cells of a mixed topology, in which each has the code of its type and then its nodes."""
    values = topology.tolist()
    # For each cell type and number of nodes: where the nodes of each cell begin, and its row.
    cells: dict[tuple[str, int], list[tuple[int, int]]] = {}
    position = 0
    row = 0
    while position < len(values):
        code = values[position]
        position += 1
        if code not in XDMF_MIXED_CELL_TYPES:
            raise InputError(f"cells of XDMF's type {code} cannot be split. Export simplices.")
        cell_type, node_count = XDMF_MIXED_CELL_TYPES[code]
        if node_count is None:
            node_count = values[position]
            position += 1
        if not 0 < node_count <= len(values) - position:
            raise ValueError(f"a cell claims {node_count} nodes")
        cells.setdefault((cell_type, node_count), []).append((position, row))
        position += node_count
        row += 1
    for (cell_type, node_count), starts_and_rows in cells.items():
        starts, rows = np.transpose(starts_and_rows)
        yield cell_type, topology[starts[:, None] + np.arange(node_count)] - base_offset, rows
