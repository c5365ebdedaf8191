"""The tagged facets in a file of their own, of any mesh format. Nothing here is collective."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from physarum_fem.base.arrays import in_space
from physarum_fem.errors import InputError, warn_about_input
from physarum_fem.inputs.foreign import is_geojson
from physarum_fem.meshing.blocks import CellBlock, check_node_indices
from physarum_fem.meshing.facet_matching import TaggedFacets
from physarum_fem.meshing.formats.raw import FileBlocks
from physarum_fem.meshing.formats.xdmf import XDMF_SUFFIXES, XdmfMesh, with_segments
from physarum_fem.meshing.simplices import Group

# What messages call the cells of each dimension in a file.
CELL_NOUNS_BY_DIMENSION = ("points", "lines", "faces", "volume cells")


def read_facets(path: Path, mesh_path: Path, dimension: int) -> TaggedFacets:
    """The groups of facets in a file, for the mesh of this dimension in another file."""
    points, all_blocks, arrays, changes = _read_blocks(path, mesh_path, dimension)
    all_blocks = [part for block in all_blocks if len(block.nodes) for part in with_segments(block)]
    blocks = [block for block in all_blocks if block.dimension == dimension - 1]
    if not blocks:
        dimensions = sorted({block.dimension for block in all_blocks})
        held = " and ".join(CELL_NOUNS_BY_DIMENSION[each] for each in dimensions)
        held = f"only {held}" if held else "no cells"
        wanted = CELL_NOUNS_BY_DIMENSION[dimension - 1]
        raise InputError(
            f"it holds no facets. Those of {mesh_path.name} are {wanted}, but it has {held}."
        )
    if points is not None:
        points = in_space(np.asarray(points, dtype=float))
        check_node_indices(blocks, len(points))

    names = _group_names(blocks)
    if not names:
        changes.append(f"found no tags of whole numbers, so all its facets are '{path.stem}'")
        blocks = [replace(block, groups=[(Group(path.stem), slice(None))]) for block in blocks]
    if _group_names([block for block in all_blocks if block.dimension == dimension]):
        changes.append("did not read the tags on its cells, since regions come from the mesh file")
    prefixes = tuple(f"{array}:" for array in arrays)
    if example := next((name for name in names if name.startswith(prefixes)), None):
        listing = ", ".join(f"'{array}'" for array in arrays)
        changes.append(
            f"found the arrays of tags {listing}. A plain number refers to the first array, or to "
            f"the only set of tags that has it. Name the other boundaries as in '{example}'"
        )
    if changes:
        warn_about_input(f"{'; '.join(dict.fromkeys(changes))}.")
    return TaggedFacets(points, [block for block in blocks if block.groups])


def _read_blocks(path: Path, mesh_path: Path, dimension: int) -> FileBlocks:
    suffix = path.suffix.lower()
    if suffix in XDMF_SUFFIXES:
        return XdmfMesh(path, needs_points=False).read_all_cells(dimension - 1)
    if suffix == ".geo" or is_geojson(path):
        raise InputError("boundaries takes a file of a mesh's facets, and no script or map.")
    # The libraries that this module needs take a while to load.
    from physarum_fem.meshing.formats.table import read_facet_blocks

    return read_facet_blocks(path, mesh_path)


def _group_names(blocks: list[CellBlock]) -> list[str]:
    """The names of the groups that have members in the blocks."""
    return [
        group.name for block in blocks for group, rows in block.groups if len(block.nodes[rows])
    ]
