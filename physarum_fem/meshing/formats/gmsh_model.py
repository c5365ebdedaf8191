"""Meshes that Gmsh reads or makes. Everything here runs on one rank."""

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
from physarum_fem.meshing.blocks import Block, to_simplices
from physarum_fem.meshing.formats import gmsh_worker
from physarum_fem.meshing.formats.guard import read_guarded
from physarum_fem.meshing.simplices import Group, Simplices

KINDS = {"Point": "vertex", "Prism": "wedge"}
# Cells this much larger than the size that was asked for have not heeded it.
IGNORED_SIZE = 2.0


# Gmsh has one model for the whole process.
_meshing = threading.Lock()


def mesh_faces(*arguments: Any) -> Simplices:
    """What the worker's function of this name makes. A user's own Gmsh session is not touched."""
    with loading():
        import gmsh

    with _meshing, plain_numbers():
        if gmsh.isInitialized():
            answer = call_isolated("gmsh", gmsh_worker.__file__, "mesh_faces", *arguments)
        else:
            answer = gmsh_worker.mesh_faces(*arguments)
    if not isinstance(answer, tuple):
        raise InputError(f"Gmsh failed: {str(answer or 'it crashed').rstrip('.')}.")
    return to_simplices(*_blocks(*answer))


def run_script(path: Path, size: float | None) -> tuple[FloatArray, list[Block], bool]:
    """The points and the cells of a .geo script, and whether it has periodic boundaries."""
    most = limits.CELLS.ceiling() / CELLS_PER_UNIT[2]
    # Meshing may rightly take any time, so a script has limits only if the user sets them.
    answer = read_guarded("gmsh", gmsh_worker, "run_script", path, size, most, scale=math.inf)
    if isinstance(answer, dict):
        limits.CELLS.check("its cell size", answer["cubes"] * CELLS_PER_UNIT[answer["dimension"]])
    if not isinstance(answer, tuple):
        cause = str(answer or "it crashed, ran out of memory, or the script ended it")
        raise InputError(f"Gmsh failed: {cause.replace(f"'{path}', ", '').rstrip('.')}.")
    return *_blocks(*answer[:2]), answer[2]


def mesh_script(path: Path, size: float | None) -> Simplices:
    """The mesh of a .geo script, with its physical groups. A `size` replaces the script's."""
    points, blocks, is_periodic = run_script(path, size)
    raw = to_simplices(points, blocks)
    raw.is_periodic = is_periodic
    if size and (typical := np.median(diameters(raw.points[raw.cells]))) > IGNORED_SIZE * size:
        raw.changes.append(
            f"its own rules, such as Transfinite, gave cells of size {typical:.2g}, not {size:g}"
        )
    return raw


def read_with_gmsh(path: Path, suffix: str) -> tuple[FloatArray, list[Block]]:
    """The points and cells of a mesh file, in the format that Gmsh knows by this suffix."""
    with tempfile.TemporaryDirectory() as folder:
        # Beside the file itself there may be a script, FILE.opt, which Gmsh would run.
        (link := Path(folder, "mesh" + suffix)).symlink_to(path.absolute())
        answer = read_guarded("gmsh", gmsh_worker, "read", link)
    if not isinstance(answer, tuple):
        raise ValueError(str(answer or "it crashes Gmsh").replace(str(link), path.name))
    return _blocks(*answer)


def _blocks(points: FloatArray, blocks: gmsh_worker.Blocks) -> tuple[FloatArray, list[Block]]:
    made = [Block(KINDS.get(kind, kind), nodes) for kind, nodes, _ in blocks]
    for block, (*_, groups) in zip(made, blocks, strict=True):
        block.groups = [(Group(*group), slice(None)) for group in groups]
    return points, made
