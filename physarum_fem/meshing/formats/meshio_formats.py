"""The mesh formats that meshio reads, and a way round each of its gaps."""

import io
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio._helpers import reader_map

from physarum_fem.errors import InputError
from physarum_fem.inputs.text import read_text
from physarum_fem.meshing.blocks import SHAPES, Block, outer_facets, to_simplices
from physarum_fem.meshing.formats.dialects import read_abaqus, read_medit, read_obj, read_with_vtk
from physarum_fem.meshing.formats.xdmf import MOST_TAGS, NOT_TAGS
from physarum_fem.meshing.simplices import Group, Simplices

# Formats for graphics repeat a node along seams and creases.
WELDED = ("stl", "obj", "ply", "off", "wkt")
PREFERRED_TAGS = ("gmsh:physical", "medit:ref", "cell_tags", "CellEntityIds")


def read_other(path: Path, kind: str | None = None) -> Simplices:
    """The mesh in a file whose format its name tells, unless meshio's name for it is given."""
    suffixes = ["".join(path.suffixes[-2:]).lower(), path.suffix.lower()]
    kinds = (
        [kind] if kind else [k for s in suffixes for k in meshio.extension_to_filetypes.get(s, [])]
    )
    kind = next((kind for kind in kinds if kind in reader_map), None)
    if path.suffix.lower() == ".vtp":
        kind = "vtk"
    if kind is None:
        raise InputError(
            f"'{path.suffix}' is not a known mesh format. Use .msh, .geo, .xdmf, .vtu, .vtk, .stl, "
            ".obj, .ply, .mesh, .inp or another that meshio reads. For a picture, use `image`."
        )
    # Readers print, warn and even exit when a file is broken.
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            mesh = _read(path, kind)
            raw = to_simplices(mesh.points, _blocks(mesh), weld=kind in WELDED)
        except InputError:
            raise
        except ImportError as error:
            raise InputError(f"reading {kind} files needs the package {error.name}.") from None
        except (Exception, SystemExit) as error:
            cause = f" ({str(error).splitlines()[0][:100]})" if str(error).strip() else ""
            name = "Gmsh or ANSYS" if kind == "ansys" else kind
            raise InputError(f"it is not a whole {name} mesh{cause}. Save it again.") from None
    # These formats have no closing mark, but a cut leaves half a line and nodes without cells.
    if kind in ("obj", "abaqus", "permas") and not read_text(path).endswith("\n"):  # noqa: SIM102
        if len(np.unique(raw.cells)) + raw.spent < len(raw.points):
            raise InputError("it seems cut short: it ends within a line, and has unused nodes.")
    if kind == "gmsh" and mesh.field_data and not raw.groups:
        raw.changes.append("found no cells in its groups (version 2 loses them under SaveAll)")
    return raw


def _read(path: Path, kind: str) -> Any:
    if kind == "abaqus":
        return read_abaqus(path)
    if kind == "obj":
        return read_obj(path)
    if kind == "medit" and path.suffix.lower() == ".mesh":
        return read_medit(path)
    if kind in ("vtk", "vtu"):
        return read_with_vtk(path)
    _check_complete(path, kind)
    if kind in ("ansys", "mdpa", "tecplot"):
        with (_Text if kind == "tecplot" else _Bytes)(path.open("rb")) as file:
            return reader_map[kind](file)
    mesh = reader_map[kind](str(path))
    faces = kind == "ply" and re.search(rb"element face (\d+)", path.read_bytes())
    if faces and int(faces[1]) != sum(len(cells.data) for cells in mesh.cells):
        raise EOFError
    return mesh


class _Finite:
    """A file for the readers that would ask for more at its end for ever."""

    _refusals = 0

    def read(self, *size: Any) -> Any:
        return self._counted(super().read(*size))  # type: ignore[misc]

    def readline(self, *size: Any) -> Any:
        return self._counted(super().readline(*size))  # type: ignore[misc]

    def _counted(self, data: Any) -> Any:
        self._refusals += not data
        if self._refusals > 100:
            raise EOFError
        return data


class _Bytes(_Finite, io.BufferedReader):
    pass


class _Text(_Finite, io.TextIOWrapper):
    pass


def _check_complete(path: Path, kind: str) -> None:
    """Refuse cut files that meshio would read in part."""
    if kind not in ("stl", "ply", "off"):
        return
    data, complete = path.read_bytes(), True
    if kind == "stl":
        binary = len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")
        complete = binary or b"endsolid" in data[-1024:].lower()
    elif kind == "ply":
        header, marker, body = data.partition(b"end_header")
        rows = sum(map(int, re.findall(rb"element \S+ (\d+)", header)))
        complete = bool(marker) and (b"ascii" not in header or body.count(b"\n") >= rows)
    elif kind == "off":
        complete = data.count(b"\n") > 3
    if not complete:
        raise InputError(f"it is not a whole {kind} mesh. Save it again.")


def _blocks(mesh: Any) -> list[Block]:
    blocks = [Block(cells.type, np.asarray(cells.data, dtype=np.int64)) for cells in mesh.cells]
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,)
    }
    med_names = getattr(mesh, "cell_tags", {})
    arrays = sorted(mesh.cell_data, key=lambda name: name not in PREFERRED_TAGS)
    arrays = [name for name in arrays if name not in NOT_TAGS and _are_tags(mesh.cell_data[name])]
    for array in arrays:
        for block, values in zip(blocks, mesh.cell_data[array], strict=True):
            values = np.ravel(values).astype(np.int64)
            order = np.argsort(values, kind="stable")
            numbers, starts = np.unique(values[order], return_index=True)
            for number, rows in zip(numbers.tolist(), np.split(order, starts[1:]), strict=False):
                if array != arrays[0]:
                    block.groups.append((Group(f"{array}:{number}"), rows))
                elif number in med_names:
                    block.groups += [(Group(name), rows) for name in med_names[number]]
                elif number != 0 or array != "gmsh:physical":
                    name = names.get((SHAPES[block.shape][0], number), str(number))
                    block.groups.append((Group(name, number), rows))
    for name, members in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            for block, rows in zip(blocks, members, strict=False):
                if rows is not None and len(rows):
                    block.groups.append((Group(name), np.asarray(rows, dtype=np.int64)))
    for name, nodes in mesh.point_sets.items():
        blocks += _facets_on(blocks, name, np.asarray(nodes))
    return blocks


def _are_tags(arrays: list[np.ndarray]) -> bool:
    if not arrays or any(np.size(array) != len(array) for array in arrays):
        return False
    values = np.unique(np.concatenate([np.ravel(array) for array in arrays]))
    # An array with a value for each cell numbers the cells; it does not group them.
    most = min(MOST_TAGS, max(sum(map(len, arrays)) - 1, 50))
    numeric = values.dtype.kind in "iuf" and len(values) <= most
    return bool(numeric and np.isfinite(values).all() and (values == np.round(values)).all())


def _facets_on(blocks: list[Block], name: str, nodes: np.ndarray) -> list[Block]:
    """A set of nodes as a boundary: the outer facets that have all their corners in it."""
    if any(group.name == name for block in blocks for group, _ in block.groups):
        return []
    found = outer_facets(blocks, nodes) or [Block("vertex", nodes[:, None])]
    return [Block(block.kind, block.nodes, [(Group(name), slice(None))]) for block in found]
