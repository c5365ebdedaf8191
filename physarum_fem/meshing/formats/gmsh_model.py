"""Meshes that Gmsh reads or makes. Everything here runs on one rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from physarum_fem import limits
from physarum_fem.arrays import FloatArray
from physarum_fem.errors import InputError
from physarum_fem.isolation import call_isolated
from physarum_fem.meshing.blocks import Block, to_simplices
from physarum_fem.meshing.formats import gmsh_worker
from physarum_fem.meshing.geometry import CELLS_PER_UNIT
from physarum_fem.meshing.simplices import Group, Simplices

KINDS = {"Point": "vertex", "Prism": "wedge"}


@contextmanager
def gmsh_model(**options: float) -> Iterator[Any]:
    """Gmsh with an empty model and some `Mesh` options. A user's own model is left as it was."""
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


def read_with_gmsh(path: Path, size: float | None = None) -> Simplices:
    """A mesh file or a .geo script, with its physical groups. A `size` replaces the script's."""
    is_script, most = path.suffix.lower() == ".geo", limits.CELLS.ceiling() / CELLS_PER_UNIT[2]
    answer = call_isolated(gmsh_worker.__file__, "read", str(path), is_script, size, most)
    if isinstance(answer, dict):
        limits.CELLS.check("its cell size", answer["cubes"] * CELLS_PER_UNIT[answer["dimension"]])
    if not isinstance(answer, tuple):
        cause = str(answer or "it crashed, or the script ended it").replace(f"'{path}', ", "")
        raise InputError(f"Gmsh failed: {cause.rstrip('.')}.")
    return _simplices(*answer)


def simplices_of(gmsh: Any) -> Simplices:
    """The mesh of Gmsh's current model."""
    return _simplices(*gmsh_worker.entities(gmsh))


def _simplices(points: FloatArray, blocks: gmsh_worker.Blocks) -> Simplices:
    made = [Block(KINDS.get(kind, kind), nodes) for kind, nodes, _ in blocks]
    for block, (*_, groups) in zip(made, blocks, strict=True):
        block.groups = [(Group(*group), slice(None)) for group in groups]
    return to_simplices(points, made)
