"""The formats that meshio reads best, and a way round each of its gaps."""

import re
from pathlib import Path
from typing import Any

from physarum_fem.meshing.formats import meshio_worker
from physarum_fem.meshing.formats.guard import read_guarded
from physarum_fem.meshing.formats.raw import Cells, CutShortError, raw_mesh


def read_with_meshio(kind: str, path: Path) -> Any:
    """The mesh in a file of the format that meshio knows by this name."""
    answer = read_guarded("meshio", meshio_worker, "read", path, kind)
    if answer is False:
        raise CutShortError
    if not isinstance(answer, tuple):
        raise ValueError("it crashes meshio" if answer is None else answer)
    mesh = raw_mesh(answer[0], [Cells(*cells) for cells in answer[1]], **answer[2])
    faces = kind == "ply" and re.search(rb"element face (\d+)", path.read_bytes())
    if faces and int(faces[1]) != sum(len(cells.data) for cells in mesh.cells):
        raise CutShortError
    return mesh
