"""Meshes that Gmsh reads or makes. Everything here runs on one rank."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from physarum_fem import limits
from physarum_fem.errors import InputError
from physarum_fem.meshing.cleaning import Group, Simplices
from physarum_fem.meshing.splitting import Block, to_simplices

KINDS = {"Point": "vertex", "Prism": "wedge"}
# The cells in a unit square or cube, when their size is one.
CELLS_PER_UNIT = {2: 2.31, 3: 4.6}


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


def read_with_gmsh(path: Path) -> Simplices:
    """A mesh file, with its physical groups."""
    with gmsh_model() as gmsh:
        gmsh.merge(str(path))
        return simplices_of(gmsh)


def mesh_script(path: Path, size: float | None) -> Simplices:
    """The mesh of a .geo script. A `size` replaces the sizes that the script sets."""
    with gmsh_model() as gmsh:
        gmsh.merge(str(path))
        # As when Gmsh saves a mesh, physical groups choose what belongs to it.
        dimension = max((own for own, _ in gmsh.model.getPhysicalGroups()), default=0)
        whole = dimension < 2 or gmsh.option.getNumber("Mesh.SaveAll")
        dimension = max(gmsh.model.getDimension(), 0) if whole else dimension
        if size is not None and dimension >= 2:
            box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
            sides = np.sort(box[1] - box[0])[-dimension:]
            limits.CELLS.check(
                f"size = {size:g}", CELLS_PER_UNIT[dimension] * np.prod(sides / size)
            )
            gmsh.model.mesh.clear()
            gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
            gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        if not len(gmsh.model.mesh.getElementTypes(dimension)):
            gmsh.model.mesh.generate(dimension)
        return simplices_of(gmsh, grouped_only=not whole)


def simplices_of(gmsh: Any, grouped_only: bool = False) -> Simplices:
    """The mesh of Gmsh's current model."""
    model = gmsh.model
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    tags, blocks = tags[order].astype(np.int64), []
    dense = len(tags) > 0 and tags[-1] - tags[0] == len(tags) - 1
    for dimension, entity in model.getEntities():
        numbers = [abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dimension, entity)]
        groups = [Group(model.getPhysicalName(dimension, tag) or str(tag), tag) for tag in numbers]
        if grouped_only and not groups:
            continue
        kinds, _, node_tags = model.mesh.getElements(dimension, entity)
        for kind, nodes in zip(kinds, node_tags, strict=True):
            name, _, _, count, _, _ = model.mesh.getElementProperties(kind)
            shape = re.split(r"\W", name)[0]
            nodes = nodes.astype(np.int64).reshape(-1, count)
            rows = nodes - tags[0] if dense else np.searchsorted(tags, nodes)
            blocks.append(Block(KINDS.get(shape, shape), rows, [(g, slice(None)) for g in groups]))
    return to_simplices(coordinates.reshape(-1, 3)[order], blocks)
