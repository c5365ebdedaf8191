"""Readers of the tables of numbers that Triangle, TetGen and FreeFEM write.

None of the libraries that the package uses reads the triangles of Triangle or of FreeFEM.
"""

import re
from pathlib import Path

import numpy as np

from physarum_fem.base.arrays import places_in
from physarum_fem.errors import InputError
from physarum_fem.inputs.tables.columns import FORTRAN_EXPONENT_MARK
from physarum_fem.inputs.text import read_text
from physarum_fem.meshing.formats.raw import (
    MeshioBlock,
    MeshioMesh,
    TruncatedFileError,
    parse_numbers,
)


def read_triangle(path: Path) -> MeshioMesh:
    """Read a .node file and an .ele file, of Triangle or of TetGen, given either of them.

    A row holds a number, then the coordinates or the nodes, and then any attributes. The first
    attribute of an element is its region.
    """
    nodes, (_, coordinate_count, *_) = _table_and_header(path.with_suffix(".node"))
    elements, (_, node_count, *_) = _table_and_header(path.with_suffix(".ele"))
    order = np.argsort(nodes[:, 0])
    sorted_rows = places_in(nodes[order, 0], elements[:, 1 : 1 + node_count])
    rows = np.where(sorted_rows < 0, -1, order[sorted_rows])
    block = MeshioBlock("triangle" if node_count in (3, 6) else "tetra", rows)

    attributes = {}
    for number, column in enumerate(elements[:, 1 + node_count :].T, 1):
        name = "tetgen:ref" if number == 1 else f"tetgen:ref{number}"
        attributes[name] = [column]
    return MeshioMesh(nodes[:, 1 : 1 + coordinate_count], [block], cell_data=attributes)


def _table_and_header(path: Path) -> tuple[np.ndarray, list[int]]:
    """The rows of a file, and the numbers of its first line, which begin with the count of rows."""
    text = re.sub(r"#.*", "", read_text(path))
    first_line, *lines = (line for line in text.splitlines() if line.strip())
    header = parse_numbers(first_line, int).tolist()
    row_count = header[0]
    if len(lines) < row_count or len(lines[row_count - 1].split()) < len(lines[0].split()):
        raise TruncatedFileError(f"{path.name} is cut short. Save it again.")
    rows = FORTRAN_EXPONENT_MARK.sub("e", "\n".join(lines[:row_count])).split("\n")
    return np.loadtxt(rows, ndmin=2), header


def read_freefem(path: Path) -> MeshioMesh:
    """Read a plane .msh file of FreeFEM, with its regions and its boundary labels.

    The file holds three counts, and then the rows of the vertices, the triangles and the boundary
    edges. Each row ends with a label.
    """
    values = parse_numbers(read_text(path))
    section_sizes = values[:3].astype(int) * [3, 4, 3]
    if len(values) < 3 + section_sizes.sum():
        raise TruncatedFileError
    if len(values) > 3 + section_sizes.sum():
        raise InputError("it looks like a FreeFEM mesh, but not a flat one. Save it as .mesh.")
    vertices, triangles, edges = np.split(values[3:], np.cumsum(section_sizes)[:2])
    tables = {"triangle": triangles.reshape(-1, 4), "line": edges.reshape(-1, 3)}
    blocks = [MeshioBlock(shape, table[:, :-1].astype(int) - 1) for shape, table in tables.items()]
    labels = {"labels": [table[:, -1] for table in tables.values()]}
    return MeshioMesh(vertices.reshape(-1, 3)[:, :2], blocks, cell_data=labels)
