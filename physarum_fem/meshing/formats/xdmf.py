"""XDMF meshes, of which each rank reads its own block."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from mpi4py import MPI

from physarum_fem.errors import InputError
from physarum_fem.meshing.blocks import SHAPES, Block, to_simplices
from physarum_fem.meshing.simplices import Group, Simplices
from physarum_fem.parallel import block_range

KINDS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "tet": "tetra",
    "hex": "hexahedron",
    "tri": "triangle",
}
# An attribute with more values than this is data, not a set of tags.
MOST_TAGS = 10_000
NOT_TAGS = ("gmsh:geometrical", "gmsh:dim_tags")


@dataclass(frozen=True)
class XdmfMesh:
    """The grids of a file. The first is the mesh; later ones may tag its cells or facets."""

    path: Path
    grids: list[Element]

    @classmethod
    def open(cls, path: Path) -> "XdmfMesh | None":
        """The file, or None if it has a mixed topology, which is left to meshio."""
        with _faults(path):
            root = ElementTree.parse(path).getroot()
            grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
            if not grids or grids[0].find("Geometry") is None:
                raise InputError("it holds no mesh.")
            grids = [grids[0], *(grid for grid in grids[1:] if grid.find("Time") is None)]
            return None if any(_kind(grid) == "mixed" for grid in grids) else cls(path, grids)

    @property
    def is_simplicial(self) -> bool:
        """Whether the mesh is of first-order triangles or tetrahedra."""
        return _kind(self.grids[0]) in ("triangle", "tetrahedron")

    def whole(self) -> Simplices:
        """The whole mesh, split into simplices."""
        with _faults(self.path):
            blocks: list[Block] = []
            for grid in self.grids:
                nodes, tags = self._entities(grid, MPI.COMM_SELF)
                members = [
                    (g, np.flatnonzero(index == n))
                    for groups, index in tags
                    for n, g in enumerate(groups)
                ]
                if members or not blocks:
                    blocks.append(Block(_kind(grid), nodes, list(members)))
            return to_simplices(self._points(MPI.COMM_SELF), blocks)

    def block(self, comm: MPI.Comm) -> Simplices:
        """This rank's block of a simplicial mesh. Not collective."""
        with _faults(self.path):
            dimension = 2 if _kind(self.grids[0]) == "triangle" else 3
            cells: list[np.ndarray] = []
            members, facets = [np.empty((0, 2), int)], [np.empty((0, dimension + 1), int)]
            groups: list[Group] = []
            for grid in self.grids:
                nodes, tags = self._entities(grid, comm)
                for own_groups, index in tags:
                    if nodes.shape[1] == dimension + 1:
                        rows = sum(map(len, cells)) + np.arange(len(nodes))
                        members.append(np.column_stack([rows, len(groups) + index]))
                    elif nodes.shape[1] == dimension:
                        facets.append(np.column_stack([nodes, len(groups) + index]))
                    groups += own_groups
                if nodes.shape[1] == dimension + 1 and (tags or not cells):
                    cells.append(nodes)
            arrays = np.concatenate(cells), np.concatenate(members), np.concatenate(facets)
            return Simplices(self._points(comm), *arrays, groups, echoes=sum(map(len, cells[1:])))

    def _points(self, comm: MPI.Comm) -> np.ndarray:
        geometry = self.grids[0].findall("Geometry")[0]
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout not in ("XY", "XYZ"):
            raise InputError(f"the geometry type {layout} is not supported; save it as XYZ.")
        return self._read(geometry, len(layout), comm).astype(float)

    def _entities(
        self, grid: Element, comm: MPI.Comm
    ) -> tuple[np.ndarray, list[tuple[list[Group], np.ndarray]]]:
        """A block of a grid's entities, and for each set of tags its groups and each entity's."""
        topology = grid.findall("Topology")[0]
        shape = topology.findall("DataItem")[0].attrib["Dimensions"].split()
        corners = SHAPES[Block(_kind(grid), np.empty(0, int)).shape][1]
        width = (
            int(shape[1]) if len(shape) > 1 else int(topology.get("NodesPerElement", corners or 1))
        )
        nodes = self._read(topology, width, comm).astype(np.int64)
        tags: list[tuple[list[Group], np.ndarray]] = []
        for attribute in grid.findall("Attribute"):
            name, item = attribute.get("Name", ""), attribute.findall("DataItem")[0]
            scalar = item.attrib["Dimensions"].split()[1:] in ([], ["1"])
            if attribute.get("Center") != "Cell" or not scalar or name in NOT_TAGS:
                continue
            values = self._distinct(attribute)
            if values is not None:
                groups = [
                    Group(f"{name}:{v}") if tags else Group(str(v), v) for v in values.tolist()
                ]
                tags.append((groups, np.searchsorted(values, self._read(attribute, 1, comm)[:, 0])))
        return nodes, tags

    def _distinct(self, attribute: Element) -> np.ndarray | None:
        """The values of an attribute if they are a few integers, read a piece at a time."""
        values = np.empty(0, dtype=np.int64)
        with self._data(attribute) as data:
            for start in range(0, len(data), 2**20):
                piece = np.unique(data[start : start + 2**20])
                if not (np.abs(piece) < 2**53).all() or (piece != np.round(piece)).any():
                    return None
                values = np.union1d(values, piece.astype(np.int64))
        return values if len(values) <= MOST_TAGS else None

    def _read(self, element: Element, width: int, comm: MPI.Comm) -> np.ndarray:
        with self._data(element) as data:
            rows = block_range(comm, data.size // width)
            stride = width if data.ndim == 1 else 1
            return np.asarray(data[rows.start * stride : rows.stop * stride]).reshape(-1, width)

    @contextmanager
    def _data(self, element: Element) -> Iterator[np.ndarray]:
        item = element.findall("DataItem")[0]
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        shape = tuple(map(int, item.attrib["Dimensions"].split()))
        if storage == "HDF":
            name, _, inner = text.rpartition(":")
            if not (self.path.parent / name).is_file():
                raise InputError(f"its data file {name} is missing. Keep the two together.")
            with h5py.File(self.path.parent / name, "r") as file:
                yield file[inner]
        elif storage == "BINARY":
            kind = item.get("DataType", item.get("NumberType", "Float"))[0].lower()
            order = ">" if item.get("Endian") == "Big" else "<"
            dtype, start = f"{order}{kind}{item.get('Precision', '4')}", int(item.get("Seek", 0))
            yield np.memmap(self.path.parent / text, dtype, "r", start, shape)
        else:
            yield np.array(text.split(), dtype=float).reshape(shape)


def _kind(grid: Element) -> str:
    """The topology in meshio's words: "triangle6" for "Triangle_6" or "Tri_6"."""
    topology = grid.findall("Topology")[0]
    name, _, nodes = topology.get("TopologyType", topology.get("Type", "")).lower().partition("_")
    return KINDS.get(name, name) + nodes


@contextmanager
def _faults(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ElementTree.ParseError, OSError, LookupError, ValueError) as error:
        raise InputError(f"it is not a whole XDMF mesh ({error}).") from None
