"""The triangles of Triangle and of FreeFEM, which none of our libraries reads."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from physarum_fem.base.arrays import places_in
from physarum_fem.errors import InputError
from physarum_fem.inputs.text import read_text
from physarum_fem.meshing.formats.raw import Cells, CutShortError, numbers, raw_mesh


def read_triangle(path: Path) -> Any:
    """A .node and an .ele file, of Triangle or of TetGen. The first attribute is the region."""
    nodes, (_, axes, *_) = _table(path.with_suffix(".node"))
    cells, (_, corners, *_) = _table(path.with_suffix(".ele"))
    order = np.argsort(nodes[:, 0])
    places = places_in(nodes[order, 0], cells[:, 1 : 1 + corners])
    rows = np.where(places < 0, -1, order[places])
    block = Cells("triangle" if corners in (3, 6) else "tetra", rows)
    tags = {
        f"tetgen:ref{n + 1 if n else ''}": [column]
        for n, column in enumerate(cells[:, 1 + corners :].T)
    }
    return raw_mesh(nodes[:, 1 : 1 + axes], [block], cell_data=tags)


def _table(path: Path) -> tuple[np.ndarray, list[int]]:
    first, *lines = (
        line for line in re.sub(r"#.*", "", read_text(path)).splitlines() if line.strip()
    )
    header = numbers(first, int).tolist()
    if len(lines) < header[0] or len(lines[header[0] - 1].split()) < len(lines[0].split()):
        raise CutShortError(f"{path.name} is cut short. Save it again.")
    return np.loadtxt(lines[: header[0]], ndmin=2), header


def read_freefem(path: Path) -> Any:
    """A flat .msh file of FreeFEM, with its regions and boundary labels."""
    values = numbers(read_text(path))
    sizes = values[:3].astype(int) * [3, 4, 3]
    if len(values) < 3 + sizes.sum():
        raise CutShortError
    if len(values) > 3 + sizes.sum():
        raise InputError("it looks like a FreeFEM mesh, but not a flat one. Save it as .mesh.")
    points, triangles, edges = np.split(values[3:], np.cumsum(sizes)[:2])
    tables = {"triangle": triangles.reshape(-1, 4), "line": edges.reshape(-1, 3)}
    cells = [Cells(kind, table[:, :-1].astype(int) - 1) for kind, table in tables.items()]
    labels = {"labels": [table[:, -1] for table in tables.values()]}
    return raw_mesh(points.reshape(-1, 3)[:, :2], cells, cell_data=labels)
