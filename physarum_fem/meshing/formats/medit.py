"""A reader of Medit's text and binary formats, of which meshio reads only the first-order cells.

A file is a sequence of sections, each under a keyword. A section of vertices or cells holds their
count, and then one row for each of them. The last number of a row is a tag, which Medit calls the
reference. The last keyword should be End, but many programs leave it out. Such a file is read
unless its contents show that it was cut short.
"""

import io
import math
import re
from pathlib import Path
from typing import Literal

import numpy as np

from physarum_fem.errors import InputError, warn_about_input
from physarum_fem.inputs.text import read_bytes, read_text
from physarum_fem.meshing.blocks import CELL_SHAPES
from physarum_fem.meshing.formats.raw import (
    MeshioBlock,
    MeshioMesh,
    TruncatedFileError,
    parse_numbers,
)

# The shape of the cells under each keyword. A keyword may end with an order, such as P2 or Q3.
MEDIT_CELL_KEYWORDS = {
    "edges": "line",
    "triangles": "triangle",
    "quadrilaterals": "quad",
    "tetrahedra": "tetra",
    "pyramids": "pyramid",
    "prisms": "wedge",
    "pentahedra": "wedge",
    "hexahedra": "hexahedron",
}
# The codes that stand for three of the keywords in a binary file.
MEDIT_DIMENSION_CODE = 3
MEDIT_VERTICES_CODE = 4
MEDIT_END_CODE = 54
# The shape and the number of nodes of the cells under each code in a binary file.
MEDIT_CELL_CODES = {
    5: ("line", 2), 25: ("line", 3), 92: ("line", 4), 93: ("line", 5),
    6: ("triangle", 3), 24: ("triangle", 6), 90: ("triangle", 10), 91: ("triangle", 15),
    7: ("quad", 4), 27: ("quad", 9), 88: ("quad", 16), 89: ("quad", 25),
    8: ("tetra", 4), 30: ("tetra", 10), 96: ("tetra", 20), 97: ("tetra", 35),
    49: ("pyramid", 5), 87: ("pyramid", 14), 100: ("pyramid", 30), 101: ("pyramid", 55),
    9: ("wedge", 6), 86: ("wedge", 18), 102: ("wedge", 40), 103: ("wedge", 75),
    10: ("hexahedron", 8), 33: ("hexahedron", 27), 98: ("hexahedron", 64), 99: ("hexahedron", 125),
}  # fmt: skip
# For each version of the binary format, the types of an integer, a real and a position in the file.
MEDIT_BINARY_TYPES = {
    1: ("i4", "f4", "i4"),
    2: ("i4", "f8", "i4"),
    3: ("i4", "f8", "i8"),
    4: ("i8", "f8", "i8"),
}
# A file without End has lost some cells if more than this fraction of its vertices, rounded up, is
# in no cell. It is a round value, which allows for a few points such as the centres of arcs.
MAX_UNUSED_MEDIT_FRACTION = 0.01

# A keyword in lower case, with the text that follows it.
type Section = tuple[str, str]


def read_medit(path: Path) -> MeshioMesh:
    """Read a text file, whose cells may have a higher order."""
    sections, has_end = _sections(path)
    bodies = dict(sections)
    if not has_end:
        _check_last_section(sections)
    if "vertices" not in bodies:
        raise ValueError("it has no section Vertices")
    vertices = parse_numbers(bodies["vertices"])
    points = vertices[1:].reshape(int(vertices[0]), -1)[:, :-1]
    if bodies.get("dimension") and int(bodies["dimension"]) != points.shape[1]:
        raise ValueError("its vertices do not match its dimension")

    tables = []
    for keyword, body in sections:
        if (shape := _shape_under(keyword)) is None:
            continue
        values = parse_numbers(body, int)
        cell_count = values[0]
        if not cell_count:
            continue
        # Gmsh writes higher-order cells under the first-order keyword, so a row may be wider.
        table = values[1:].reshape(cell_count, -1)
        if table.shape[1] < _least_row_width(keyword):
            raise ValueError(f"too few {keyword}")
        tables.append((shape, table))
    return _mesh_of(points, tables, has_end)


def _sections(path: Path) -> tuple[list[Section], bool]:
    """The sections before End, and whether the file has an End."""
    text = re.sub(r"#.*", "", read_text(path))
    parts = re.split(r"(?:^|(?<=\s))([A-Za-z]{3}\w*)", text)
    keywords = [keyword.lower() for keyword in parts[1::2]]
    if keywords[:1] == ["mfem"]:
        raise InputError("it is in MFEM's own format, which is not read. Save it as .vtk or .vtu.")
    if not {"meshversionformatted", "dimension", "vertices"} & set(keywords):
        raise ValueError("it has none of Medit's keywords")
    has_end = "end" in keywords
    if has_end:
        keywords = keywords[: keywords.index("end")]
    if "nan" in keywords or "inf" in keywords:
        raise InputError("a coordinate is not a finite number.")
    return list(zip(keywords, parts[2::2], strict=False)), has_end


def _shape_under(keyword: str) -> str | None:
    """The shape of the cells in a section, or None if the section holds no cells."""
    return MEDIT_CELL_KEYWORDS.get(re.sub(r"[pq]\d$", "", keyword))


def _least_row_width(keyword: str) -> int:
    """The corners and the reference in a row of cells, or one number in any other row."""
    shape = _shape_under(keyword)
    corner_count = None if shape is None else CELL_SHAPES[shape][1]
    return (corner_count or 0) + 1


def _check_last_section(sections: list[Section]) -> None:
    """Refuse a text without End that stops before its cells, or within a section."""
    keyword, body = sections[-1]
    if not any(_shape_under(earlier) for earlier, _ in sections):
        raise TruncatedFileError("the file is cut short: it ends before any cells. Save it again.")
    if not _has_all_rows(body, _least_row_width(keyword)):
        raise TruncatedFileError("the file is cut short within its last section. Save it again.")
    if _shape_under(keyword) is None or body[-1].isspace():
        return
    # The last number may have lost digits. Only a longer reference gives a sign of that.
    references = [line.split()[-1] for line in body.strip().split("\n")[1:] if line.strip()]
    if any(len(reference) > len(references[-1]) for reference in references):
        raise TruncatedFileError(
            "it seems cut short within its last number. If it is whole, add the line End."
        )


def _has_all_rows(body: str, least_width: int) -> bool:
    """Whether the text of a section has as many whole rows as its count states."""
    count, *rows = body.split(maxsplit=1) or [""]
    if not count.isdecimal():
        return False
    widths = [len(line.split()) for line in "".join(rows).split("\n") if line.strip()]
    if len(widths) == int(count) and len(set(widths)) == 1:
        return widths[0] >= least_width
    # The format does not require a line for each row.
    return sum(widths) == int(count) * least_width


class _BinaryMedit:
    """The numbers of a binary file, which are read in turn."""

    def __init__(self, data: bytes) -> None:
        self._file = io.BytesIO(data)
        self._size = len(data)
        # The file begins with the number one, which shows the order of its bytes.
        self._byte_order: Literal["<", ">"] = "<" if data[:1] == b"\1" else ">"
        if self.number("i4") != 1 or (version := self.number("i4")) not in MEDIT_BINARY_TYPES:
            raise ValueError("it does not begin like a binary file of Medit")
        self.integer, self.real, self.position = MEDIT_BINARY_TYPES[version]

    @property
    def is_at_end(self) -> bool:
        """Whether all the bytes have been read."""
        return self._file.tell() == self._size

    def number(self, type_code: str) -> int:
        """The next integer of this type."""
        return int(self._array(np.dtype(type_code), 1)[0])

    def rows(self, type_code: str, width: int) -> np.ndarray:
        """The rows of a section after their count, with the fields `numbers` and `reference`."""
        row_type = np.dtype([("numbers", type_code, (width,)), ("reference", self.integer)])
        return self._array(row_type, self.number(self.integer))

    def skip_to(self, position: int) -> None:
        """Move forward to a position. Zero stands for the end of the file."""
        if position > self._size:
            raise TruncatedFileError
        if position != 0 and position < self._file.tell():
            raise ValueError("a section ends before it begins")
        self._file.seek(position or self._size)

    def _array(self, dtype: np.dtype, count: int) -> np.ndarray:
        size = count * dtype.itemsize
        if not 0 <= size <= self._size - self._file.tell():
            raise TruncatedFileError
        return np.frombuffer(self._file.read(size), dtype.newbyteorder(self._byte_order))


def read_binary_medit(path: Path) -> MeshioMesh:
    """Read a binary file. Each section begins with its code and the position of the next one."""
    file = _BinaryMedit(read_bytes(path))
    dimension = 3
    points = np.empty((0, dimension))
    tables = []
    code = None
    while not file.is_at_end and (code := file.number("i4")) != MEDIT_END_CODE:
        next_position = file.number(file.position)
        if code == MEDIT_DIMENSION_CODE:
            dimension = file.number("i4")
        elif code == MEDIT_VERTICES_CODE:
            points = file.rows(file.real, dimension)["numbers"].astype(float)
        elif code in MEDIT_CELL_CODES:
            shape, node_count = MEDIT_CELL_CODES[code]
            rows = file.rows(file.integer, node_count)
            tables.append((shape, np.column_stack([rows["numbers"], rows["reference"]])))
        else:
            file.skip_to(next_position)
    return _mesh_of(points, tables, has_end=code == MEDIT_END_CODE)


def _mesh_of(points: np.ndarray, tables: list[tuple[str, np.ndarray]], has_end: bool) -> MeshioMesh:
    """The mesh of some tables of cells, each with its shape. Medit counts the nodes from one."""
    tables = [(shape, table) for shape, table in tables if len(table)]
    blocks = [MeshioBlock(shape, table[:, :-1] - 1) for shape, table in tables]
    if not has_end:
        _check_no_section_is_lost(points, blocks)
    return MeshioMesh(
        points, blocks, cell_data={"medit:ref": [table[:, -1] for _, table in tables]}
    )


def _check_no_section_is_lost(points: np.ndarray, blocks: list[MeshioBlock]) -> None:
    """Refuse a mesh without End if its vertices call for more cells, and otherwise warn of it."""
    if not blocks:
        raise TruncatedFileError
    dimension = max(CELL_SHAPES[block.type][0] for block in blocks)
    nodes = [block.data.ravel() for block in blocks if CELL_SHAPES[block.type][0] == dimension]
    unused_count = len(points) - len(np.unique(np.concatenate(nodes)))
    # Cells that do not fill their space may be only the boundary of the cells that were lost.
    fills_space = dimension >= np.count_nonzero(np.ptp(points, axis=0))
    if unused_count > (math.ceil(MAX_UNUSED_MEDIT_FRACTION * len(points)) if fills_space else 0):
        raise TruncatedFileError(
            f"it seems cut short: it lacks the final End, and its cells leave out {unused_count} "
            f"of its {len(points)} vertices. If it is whole, add End."
        )
    warn_about_input("it lacks the final End. Its sections are complete, so it is taken as whole.")
