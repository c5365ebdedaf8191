"""Readers for ordinary files that meshio refuses or misreads. Each returns a meshio mesh."""

import re
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from physarum_fem.errors import InputError
from physarum_fem.inputs.text import read_text

MEDIT = {
    "edges": ("line", 2), "edgesp2": ("line", 3), "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6), "quadrilaterals": ("quad", 4), "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4), "tetrahedrap2": ("tetra", 10), "pyramids": ("pyramid", 5),
    "prisms": ("wedge", 6), "hexahedra": ("hexahedron", 8), "hexahedraq2": ("hexahedron", 27),
}  # fmt: skip
SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge", 18: "wedge"}
SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
VTK_KINDS = {
    1: "vertex", 3: "line", 21: "line", 68: "line", 5: "triangle", 22: "triangle", 34: "triangle",
    69: "triangle", 7: "polygon", 8: "quad", 9: "quad", 23: "quad", 28: "quad", 70: "quad",
    10: "tetra", 24: "tetra", 71: "tetra", 11: "hexahedron", 12: "hexahedron", 25: "hexahedron",
    29: "hexahedron", 72: "hexahedron", 13: "wedge", 26: "wedge", 32: "wedge", 73: "wedge",
    14: "pyramid", 27: "pyramid",
}  # fmt: skip
VTK_PIXEL, VTK_VOXEL, VTK_STRIP, VTK_CHAINS = 8, 11, 6, (2, 4)


class _Cells:
    """What meshio calls a cell block, without its check on the number of nodes."""

    def __init__(self, kind: str, data: np.ndarray) -> None:
        self.type, self.data = kind, data


def _mesh(points: np.ndarray, cells: list[_Cells], **extras: Any) -> Any:
    mesh = meshio.Mesh(points, [])
    mesh.cells = cells
    vars(mesh).update(extras)
    return mesh


def _numbers(text: str, kind: type = float) -> np.ndarray:
    return np.array(text.replace(",", " ").split(), dtype=kind)


def read_medit(path: Path) -> Any:
    """A Medit .mesh file, with higher-order cells too."""
    text = re.sub(r"#.*", "", read_text(path))
    parts = re.split(r"(?:^|(?<=\s))([A-Za-z]{3}\w*)", text)
    sections = [(word.lower(), body) for word, body in zip(parts[1::2], parts[2::2], strict=True)]
    if any(word in ("nan", "inf") for word, _ in sections):
        raise InputError("a coordinate is not a finite number.")
    if sections[-1][0] != "end":
        raise InputError("the file is cut short: it lacks the final End. Save it again.")
    dimension, vertices = int(dict(sections)["dimension"]), _numbers(dict(sections)["vertices"])
    points = vertices[1:].reshape(int(vertices[0]), dimension + 1)[:, :-1]
    cells, references = [], []
    for word, body in sections:
        if word in MEDIT and (values := _numbers(body, int))[0]:
            # Gmsh writes higher-order cells under the plain keyword, so the count tells the width.
            table = values[1:].reshape(values[0], -1)
            if table.shape[1] <= MEDIT[word][1]:
                raise ValueError(f"too few {word}")
            cells.append(_Cells(MEDIT[word][0], table[:, :-1] - 1))
            references.append(table[:, -1])
    return _mesh(points, cells, cell_data={"medit:ref": references})


def read_obj(path: Path) -> Any:
    """A Wavefront .obj file, with relative indices, vertex colours and named groups."""
    text = re.sub(r"#.*|\\\n", "", read_text(path))
    vertex = re.compile(r"^[ \t]*v[ \t]+(\S+[ \t]+\S+[ \t]+\S+)", re.MULTILINE)
    points = _numbers(" ".join(vertex.findall(text))).reshape(-1, 3)
    parts = re.split(r"^[ \t]*[go](?:[ \t]+(.*?))?[ \t]*$", text, flags=re.MULTILINE)
    cells, names, seen = [], [], 0
    for name, body in zip([None, *parts[1::2]], parts[::2], strict=True):
        # Relative indices count back from the vertices so far, so each run of faces stands alone.
        for run in (
            re.split(r"(?<=\n)(?=v )", body) if re.search(r"^f.* -", body, re.MULTILINE) else [body]
        ):
            seen += len(vertex.findall(run))
            faces = re.findall(r"^[ \t]*f[ \t]+(.*)", run, re.MULTILINE)
            flat = _numbers(re.sub(r"/\S*", "", " 0 ".join([*faces, ""])), int)
            ends = np.flatnonzero(flat == 0)
            sizes = np.diff(ends, prepend=-1) - 1
            for size in np.unique(sizes):
                if size < 3:
                    raise ValueError("a face has under three corners")
                nodes = flat[ends[sizes == size, None] - size + np.arange(size)]
                kind = {3: "triangle", 4: "quad"}.get(size, "polygon")
                cells.append(_Cells(kind, np.where(nodes < 0, seen + nodes, nodes - 1)))
                names.append(name)
    sets = {
        name: [np.arange(len(c.data) * (own == name)) for c, own in zip(cells, names, strict=True)]
        for name in dict.fromkeys(filter(None, names))
    }
    return _mesh(points, cells, cell_sets=sets)


def read_abaqus(path: Path) -> Any:
    """An Abaqus .inp file of one part, with its element sets and node sets."""
    nodes, blocks = [], []
    sets: dict[str, dict[str, list[np.ndarray]]] = {"elset": {}, "nset": {}}
    for word, options, body in _abaqus_sections(path):
        if word == "node" and body:
            width = len(_numbers(body.partition("\n")[0]))
            nodes.append(np.pad(_numbers(body).reshape(-1, width), ((0, 0), (0, 4 - width))))
            word, members = "nset", nodes[-1][:, 0].astype(int)
        elif word == "element" and body:
            blocks.append(_abaqus_elements(options["type"].upper(), body))
            word, members = "elset", blocks[-1][1][:, 0]
        elif word in sets and re.search(r"[A-Za-z]", body):
            others = [sets[word][name.strip()] for name in re.split(r"[,\n]", body) if name.strip()]
            members = np.concatenate([part for other in others for part in other])
        elif word in sets and "generate" in options:
            spans = [[*_numbers(line, int), 1] for line in body.splitlines()]
            members = np.concatenate([np.arange(s[0], s[1] + 1, s[2]) for s in spans])
        elif word in sets:
            members = _numbers(body, int)
        elif word == "instance" and body:
            raise InputError(
                "it moves an instance of a part. Write it without parts and assemblies."
            )
        if word in sets and word in options:
            sets[word].setdefault(options[word], []).append(members)
    table = np.concatenate(nodes)
    table = table[np.argsort(table[:, 0])]
    ids = table[:, 0].astype(int)
    if (np.diff(ids) == 0).any():
        raise InputError("it numbers several parts alike. Write it without parts and assemblies.")

    def rows(numbers: np.ndarray) -> np.ndarray:
        found = np.minimum(np.searchsorted(ids, numbers), len(ids) - 1)
        return np.where(ids[found] == numbers, found, -1)

    return _mesh(
        table[:, 1:],
        [_Cells(kind, rows(data[:, 1:])) for kind, data in blocks],
        cell_sets={
            name: [np.flatnonzero(np.isin(data[:, 0], np.concatenate(parts))) for _, data in blocks]
            for name, parts in sets["elset"].items()
        },
        point_sets={name: rows(np.concatenate(parts)) for name, parts in sets["nset"].items()},
    )


def _abaqus_sections(path: Path, depth: int = 0) -> list[tuple[str, dict[str, str], str]]:
    text = re.sub(r"^\*\*.*\n?", "", read_text(path), flags=re.MULTILINE)
    sections = []
    for section in re.split(r"^\*", text, flags=re.MULTILINE)[1:]:
        line, _, body = section.partition("\n")
        word, *settings = line.split(",")
        pairs = (setting.partition("=") for setting in settings)
        options = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
        if word.strip().lower() == "include" and depth < 10:
            sections += _abaqus_sections(path.parent / options["input"], depth + 1)
        else:
            sections.append((word.strip().lower(), options, body.strip()))
    return sections


def _abaqus_elements(name: str, body: str) -> tuple[str, np.ndarray]:
    """The kind, and rows of an element's number and nodes. A comma continues a line."""
    first = re.split(r"(?<![,\s])[ \t]*\n", body, maxsplit=1)[0]
    values = _numbers(body, int)
    solid = re.match(r"[A-Z]*C3D(\d+)", name)
    count = int(solid[1]) if solid else len(_numbers(body.partition("\n")[0])) - 1
    count = min(count, len(_numbers(first)) - 1)
    if solid:
        kind = SOLIDS[count]
    elif count == 1:
        kind = "vertex"
    else:
        kind = "line" if count == 2 or re.match(r"T\dD|B\d", name) else SHEETS[count]
    table = values.reshape(-1, count + 1)
    # A line lists its middle node between its ends.
    return kind, table[:, [0, 1, -1]] if kind == "line" else table


def read_with_vtk(path: Path) -> Any:
    """A .vtk, .vtu or .vtp file, through VTK's own readers."""
    import pyvista

    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as faults:
        data = pyvista.read(path, force_ext=path.suffix.lower())
    if faults.events or not data.n_cells:
        raise ValueError("")
    grid = data.cast_to_unstructured_grid()
    if VTK_STRIP in grid.celltypes:
        grid = data.triangulate().cast_to_unstructured_grid()
    starts, sizes = grid.offset[:-1], np.diff(grid.offset)
    cells, chosen = [], []
    for code in np.unique(grid.celltypes.astype(np.int64) << 32 | sizes).tolist():
        kind, size = divmod(code, 1 << 32)
        if kind in VTK_CHAINS:
            continue
        chosen.append(np.flatnonzero((grid.celltypes == kind) & (sizes == size)))
        nodes = grid.cell_connectivity[starts[chosen[-1], None] + np.arange(size)]
        if kind in (VTK_PIXEL, VTK_VOXEL):
            nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]]
        cells.append(_Cells(VTK_KINDS.get(kind, f"VTK type {kind}."), nodes))
    arrays = {
        name: [np.asarray(values)[rows] for rows in chosen]
        for name, values in grid.cell_data.items()
    }
    names = {name: np.asarray(values) for name, values in grid.field_data.items()}
    return _mesh(np.asarray(grid.points), cells, cell_data=arrays, field_data=names)
