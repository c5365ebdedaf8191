"""Meshes that Gmsh reads or makes, through `gmsh_worker`. Everything here runs on one rank."""

import math
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np

from physarum_fem.base import limits
from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.geometry import CELLS_PER_UNIT, diameters
from physarum_fem.errors import InputError
from physarum_fem.machine.isolation import call_isolated
from physarum_fem.machine.libraries import loading
from physarum_fem.machine.locales import plain_numbers
from physarum_fem.meshing.blocks import CellBlock
from physarum_fem.meshing.formats import gmsh_worker
from physarum_fem.meshing.formats.guard import read_guarded
from physarum_fem.meshing.formats.script_copies import with_line_ends
from physarum_fem.meshing.simplices import Group, RawSimplices
from physarum_fem.meshing.subdivision import to_simplices

# The names of Gmsh's cell types that `CellBlock` would not recognise.
GMSH_SHAPE_NAMES = {"Point": "vertex", "Prism": "wedge"}
# If the median diameter of the cells is more than this multiple of the requested size, the user is
# told that the script has overridden the size. It is a round value. It must be well above one,
# because the diameter of a cell is its longest edge.
MAX_CELL_TO_REQUESTED_SIZE = 2.0

# Gmsh has one model for the whole process, so only one thread may use it at a time.
_gmsh_lock = threading.Lock()


def mesh_faces(*arguments: Any) -> RawSimplices:
    """Mesh plane faces, with the arguments of `gmsh_worker.mesh_faces`.

    If the user has a Gmsh session open, a child process does the work, to leave that session alone.
    """
    with loading():
        import gmsh

    with _gmsh_lock, plain_numbers():
        if gmsh.isInitialized():
            answer = call_isolated("gmsh", gmsh_worker.__file__, "mesh_faces", *arguments)
        else:
            answer = gmsh_worker.mesh_faces(*arguments)
    if not isinstance(answer, tuple):
        cause = str(answer) if answer else "it crashed"
        raise InputError(f"Gmsh failed: {cause.rstrip('.')}.")
    points, blocks = answer
    return to_simplices(points, _cell_blocks(blocks))


def run_script(path: Path, size: float | None) -> tuple[FloatArray, list[CellBlock], bool]:
    """The points and the cells of a .geo script, and whether it has periodic boundaries."""
    max_cubes = limits.CELLS.ceiling() / CELLS_PER_UNIT[2]
    # Meshing may rightly take any time, so a script has limits only if the user sets them.
    with with_line_ends(path) as (script, prefix):
        answer = read_guarded(
            "gmsh", gmsh_worker, "run_script", script, size, max_cubes, scale=math.inf
        )
    if isinstance(answer, dict):
        limits.CELLS.check("its cell size", answer["cubes"] * CELLS_PER_UNIT[answer["dimension"]])
    if not isinstance(answer, tuple):
        cause = str(answer) if answer else "it crashed, ran out of memory, or the script ended it"
        cause = cause.replace(f"'{script}', ", "").replace(prefix, "")
        raise InputError(f"Gmsh failed: {cause.rstrip('.')}.")
    points, blocks, is_periodic = answer
    return points, _cell_blocks(blocks), is_periodic


def mesh_script(path: Path, size: float | None) -> RawSimplices:
    """The mesh of a .geo script, with its physical groups. A `size` replaces the script's sizes."""
    points, blocks, is_periodic = run_script(path, size)
    raw = to_simplices(points, blocks)
    raw.is_periodic = is_periodic
    if size is not None:
        median = np.median(diameters(raw.points[raw.cells]))
        if median > MAX_CELL_TO_REQUESTED_SIZE * size:
            raw.changes.append(
                f"its own rules, such as Transfinite, gave cells of size {median:.2g}, not {size:g}"
            )
    return raw


def read_with_gmsh(path: Path, suffix: str) -> tuple[FloatArray, list[CellBlock]]:
    """The points and the cells of a mesh file, in the format that Gmsh knows by this suffix."""
    with tempfile.TemporaryDirectory() as folder:
        # Gmsh would run a script FILE.opt that lies beside the file, so it gets a link instead.
        link = Path(folder, "mesh" + suffix)
        link.symlink_to(path.absolute())
        answer = read_guarded("gmsh", gmsh_worker, "read", link)
    if not isinstance(answer, tuple):
        cause = str(answer) if answer else "it crashes Gmsh"
        raise ValueError(cause.replace(str(link), path.name))
    points, blocks = answer
    return points, _cell_blocks(blocks)


def _cell_blocks(blocks: gmsh_worker.GmshBlocks) -> list[CellBlock]:
    """The worker's plain data as cell blocks. A group of Gmsh always contains a whole block."""
    return [
        CellBlock(
            GMSH_SHAPE_NAMES.get(cell_type, cell_type),
            nodes,
            [(Group(name, number), slice(None)) for name, number in groups],
        )
        for cell_type, nodes, groups in blocks
    ]
