"""Meshes that Gmsh reads or makes. Everything here runs on one rank."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from physarum_fem.base import limits
from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.geometry import CELLS_PER_UNIT, diameters
from physarum_fem.errors import InputError
from physarum_fem.machine.isolation import call_isolated
from physarum_fem.machine.libraries import loading
from physarum_fem.meshing.blocks import Block, to_simplices
from physarum_fem.meshing.formats import gmsh_worker
from physarum_fem.meshing.simplices import Group, Simplices

KINDS = {"Point": "vertex", "Prism": "wedge"}
# Cells this much larger than the size that was asked for have not heeded it.
IGNORED_SIZE = 2.0


@contextmanager
def gmsh_model(**options: float) -> Iterator[Any]:
    """Gmsh with an empty model and some `Mesh` options. A user's own model is left as it was."""
    with loading():
        import gmsh

    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    settings = {"General.Terminal": 0, **{f"Mesh.{key}": value for key, value in options.items()}}
    current, before = gmsh.model.getCurrent(), {key: gmsh.option.getNumber(key) for key in settings}
    for key, value in settings.items():
        gmsh.option.setNumber(key, value)
    gmsh.model.add("physarum")
    try:
        yield gmsh
    except Exception as error:
        # Gmsh reports every fault as a plain Exception.
        if type(error) is not Exception:
            raise
        raise InputError(f"Gmsh failed: {str(error).rstrip('.')}.") from None
    finally:
        if borrowed:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for key, value in before.items():
                gmsh.option.setNumber(key, value)
        else:
            gmsh.finalize()


def mesh_script(path: Path, size: float | None) -> Simplices:
    """The mesh of a .geo script, with its physical groups. A `size` replaces the script's."""
    most = limits.CELLS.ceiling() / CELLS_PER_UNIT[2]
    answer = call_isolated("gmsh", gmsh_worker.__file__, "run_script", str(path), size, most)
    if isinstance(answer, dict):
        limits.CELLS.check("its cell size", answer["cubes"] * CELLS_PER_UNIT[answer["dimension"]])
    if not isinstance(answer, tuple):
        cause = str(answer or "it crashed, ran out of memory, or the script ended it")
        raise InputError(f"Gmsh failed: {cause.replace(f"'{path}', ", '').rstrip('.')}.")
    raw = to_simplices(*_blocks(*answer))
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
        answer = call_isolated("gmsh", gmsh_worker.__file__, "read", str(link))
    if not isinstance(answer, tuple):
        raise ValueError(str(answer or "it crashes Gmsh").replace(str(link), path.name))
    return _blocks(*answer)


def simplices_of(gmsh: Any) -> Simplices:
    """The mesh of Gmsh's current model."""
    return to_simplices(*_blocks(*gmsh_worker.entities(gmsh)))


def _blocks(points: FloatArray, blocks: gmsh_worker.Blocks) -> tuple[FloatArray, list[Block]]:
    made = [Block(KINDS.get(kind, kind), nodes) for kind, nodes, _ in blocks]
    for block, (*_, groups) in zip(made, blocks, strict=True):
        block.groups = [(Group(*group), slice(None)) for group in groups]
    return points, made
