"""The table of mesh formats, and the choice of a reader for a file. Nothing here is collective.

A format has one or more readers, which are tried in turn. A reader raises an InputError for a fault
in the file that it can explain. After any other exception, the next reader is tried.
"""

import re
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.errors import InputError
from physarum_fem.inputs.foreign import refuse_foreign
from physarum_fem.inputs.text import check_readable, read_bytes
from physarum_fem.machine.libraries import failed_load
from physarum_fem.meshing.blocks import CellBlock
from physarum_fem.meshing.formats import checks, vtk_reader
from physarum_fem.meshing.formats.abaqus import read_abaqus
from physarum_fem.meshing.formats.dolfin_xml import (
    DOLFIN_XML_SUFFIXES,
    read_dolfin_facets,
    read_dolfin_xml,
)
from physarum_fem.meshing.formats.exodus import read_exodus
from physarum_fem.meshing.formats.gmsh_model import read_with_gmsh, run_script
from physarum_fem.meshing.formats.line_cells import LineMesh, to_line_mesh
from physarum_fem.meshing.formats.medit import read_binary_medit, read_medit
from physarum_fem.meshing.formats.meshio_reader import read_with_meshio
from physarum_fem.meshing.formats.plane_tables import read_freefem, read_triangle
from physarum_fem.meshing.formats.polygon_lists import read_off, read_text_ply
from physarum_fem.meshing.formats.raw import (
    FileBlocks,
    MeshioMesh,
    TruncatedFileError,
    blocks_of,
    tag_arrays_of,
)
from physarum_fem.meshing.formats.universal import read_universal
from physarum_fem.meshing.formats.wavefront import read_obj
from physarum_fem.meshing.formats.xdmf import XDMF_SUFFIXES, XdmfMesh
from physarum_fem.meshing.simplices import RawSimplices
from physarum_fem.meshing.subdivision import to_simplices

# A reader returns a mesh in meshio's form, or the points and the blocks with their groups.
type FileContents = MeshioMesh | tuple[FloatArray, list[CellBlock]]
type MeshReader = Callable[[Path], FileContents]
# Turns the contents of a file into simplices, lines or blocks.
type Conversion[T] = Callable[[Path, MeshFormat, FileContents], T]

# Several programs write files with these suffixes, so the contents decide the format.
MSH_SUFFIXES = (".msh", ".msh2", ".msh4")
# This number of bytes at each end of such a file is inspected. It is a round value, long enough for
# the first and the last lines.
MSH_INSPECTED_BYTES = 4096
# A reader's own error is quoted up to this number of characters, so that the message stays short.
MAX_QUOTED_ERROR_LENGTH = 100


class MeshFormat(NamedTuple):
    """A format of mesh files.

    Attributes:
        name: the name of the format in messages.
        readers: the readers, in the order in which they are tried.
        merge_nodes: whether the format repeats nodes along seams and creases, as the formats for
            computer graphics do.
        check: refuses a file that the readers would misread.
    """

    name: str
    readers: Sequence[MeshReader]
    merge_nodes: bool = False
    check: Callable[[Path], None] | None = None


def _meshio(format_name: str) -> MeshReader:
    return partial(read_with_meshio, format_name)


def _gmsh(suffix: str) -> MeshReader:
    return partial(read_with_gmsh, suffix=suffix)


def _read_vtk(path: Path) -> MeshioMesh:
    """Read a file of VTK. In a .vtk file, meshio gives small integers a type that VTK refuses."""
    is_legacy = path.suffix.lower() == ".vtk"
    if is_legacy and re.search(rb" vtktypeu?int(8|16|32)\r?\n", path.read_bytes()):
        return read_with_meshio("vtk", path)
    return vtk_reader.read_vtk(path)


GMSH_2_FORMAT = MeshFormat("Gmsh", [_meshio("gmsh")])
GMSH_4_FORMAT = MeshFormat("Gmsh", [_gmsh(".msh")])
FLUENT_FORMAT = MeshFormat("Fluent", [vtk_reader.read_fluent])
ANSYS_FORMAT = MeshFormat("ANSYS", [_meshio("ansys")])
FREEFEM_FORMAT = MeshFormat("FreeFEM", [read_freefem])
NASTRAN_FORMAT = MeshFormat(
    "Nastran", [_meshio("nastran"), _gmsh(".bdf")], check=checks.check_nastran
)
# The formats by their suffixes. Messages name the first suffix of each format.
MESH_FORMATS = {
    (".vtk", ".vtu", ".vtp"): MeshFormat("VTK", [_read_vtk]),
    (".stl",): MeshFormat(
        "STL", [_meshio("stl"), _gmsh(".stl")], merge_nodes=True, check=checks.check_stl
    ),
    (".obj",): MeshFormat("OBJ", [read_obj], merge_nodes=True),
    (".ply",): MeshFormat(
        "PLY",
        [_meshio("ply"), read_text_ply, vtk_reader.read_ply],
        merge_nodes=True,
        check=checks.check_ply,
    ),
    (".off",): MeshFormat("OFF", [read_off], merge_nodes=True),
    (".wkt",): MeshFormat("WKT", [_meshio("wkt")], merge_nodes=True, check=checks.check_wkt),
    (".mesh",): MeshFormat("Medit", [read_medit]),
    (".meshb",): MeshFormat("Medit", [read_binary_medit]),
    (".inp",): MeshFormat("Abaqus", [read_abaqus]),
    (".bdf", ".nas", ".fem"): NASTRAN_FORMAT,
    (".unv",): MeshFormat("I-DEAS universal", [read_universal]),
    (".cgns",): MeshFormat("CGNS", [_meshio("cgns"), _gmsh(".cgns")]),
    (".exo", ".e", ".ex2", ".g", ".gen", ".exii", ".exoii", ".exodus"): MeshFormat(
        "Exodus", [read_exodus]
    ),
    (".cas",): FLUENT_FORMAT,
    (".ele", ".node"): MeshFormat("Triangle or TetGen", [read_triangle]),
    (".med",): MeshFormat("MED", [_meshio("med")]),
    DOLFIN_XML_SUFFIXES: MeshFormat("DOLFIN", [read_dolfin_xml]),
    (".vol", ".vol.gz"): MeshFormat("Netgen", [_meshio("netgen")]),
    (".dato", ".post", ".dato.gz", ".post.gz"): MeshFormat("PERMAS", [_meshio("permas")]),
    (".dat", ".tec"): MeshFormat("Tecplot", [_meshio("tecplot")]),
    (".avs",): MeshFormat("AVS-UCD", [_meshio("avsucd")]),
    (".mdpa",): MeshFormat("Kratos", [_meshio("mdpa")]),
    (".su2",): MeshFormat("SU2", [_meshio("su2")], check=checks.check_su2),
    (".ugrid",): MeshFormat("UGRID", [_meshio("ugrid")]),
    (".f3grid",): MeshFormat("FLAC3D", [_meshio("flac3d")]),
    (".h5m",): MeshFormat("MOAB", [_meshio("h5m")]),
    (".hmf",): MeshFormat("HMF", [_meshio("hmf")]),
}


def is_known(path: Path) -> bool:
    """Whether the name of a file ends like that of a mesh file or a Gmsh script."""
    suffixes = [suffix for own_suffixes in MESH_FORMATS for suffix in own_suffixes]
    return path.name.lower().endswith((*MSH_SUFFIXES, ".geo", *XDMF_SUFFIXES, *suffixes))


def read_file(path: Path) -> RawSimplices:
    """The simplices in a mesh file of any format, apart from XDMF and Gmsh's scripts."""
    return _read_by_suffix(path, _convert_to_simplices)


def read_lines(path: Path) -> LineMesh:
    """The lines in a mesh file of any format."""
    check_readable(path)
    suffix = path.suffix.lower()
    if suffix == ".geo":
        points, blocks, _ = run_script(path, None)
        return to_line_mesh(points, blocks, {}, {})
    if suffix in XDMF_SUFFIXES:
        return XdmfMesh(path).read_lines()
    return _read_by_suffix(path, _convert_to_lines)


def read_facet_blocks(path: Path, mesh_path: Path) -> FileBlocks:
    """The cells in a file of the facets of a mesh. It may have any format apart from XDMF."""
    if path.name.lower().endswith(DOLFIN_XML_SUFFIXES):
        reader = partial(read_dolfin_facets, mesh_path=mesh_path)
        return _try_readers(path, MeshFormat("DOLFIN", [reader]), _convert_to_blocks)
    return _read_by_suffix(path, _convert_to_blocks)


def _read_by_suffix[T](path: Path, convert: Conversion[T]) -> T:
    suffix = path.suffix.lower()
    # MFEM's collections have files of Gmsh under Medit's suffix.
    is_gmsh = suffix == ".mesh" and read_bytes(path, MSH_INSPECTED_BYTES).startswith(b"$MeshFormat")
    if suffix in MSH_SUFFIXES or is_gmsh:
        return _read_msh(path, convert)
    for suffixes, mesh_format in MESH_FORMATS.items():
        if path.name.lower().endswith(suffixes):
            return _try_readers(path, mesh_format, convert)
    first_suffixes = [suffixes[0] for suffixes in MESH_FORMATS]
    known = ", ".join([".msh", ".geo", ".xdmf", ".geojson", *first_suffixes])
    refuse_foreign(path, f"one of {known}")
    raise InputError(
        f"'{path.suffix}' is not a known mesh format. Use one of {known}. "
        "For a picture or a raster, use `image`."
    )


def _read_msh[T](path: Path, convert: Conversion[T]) -> T:
    """Read a .msh file. Its format is found first, as Gmsh would run any other file as a script."""
    with path.open("rb") as file:
        head = file.read(MSH_INSPECTED_BYTES)
        file.seek(max(path.stat().st_size - MSH_INSPECTED_BYTES, 0))
        tail = file.read()
    if b"$MeshFormat" not in head.split()[:-1]:
        return _try_readers(path, _other_msh_format(path, head), convert)

    mesh_format = _gmsh_format(head, tail)
    is_indented_text = re.search(rb"^[ \t]+\$", head, re.MULTILINE) and b"\0" not in head
    if not is_indented_text:
        return _try_readers(path, mesh_format, convert)
    # The readers expect the name of each section at the start of its line.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "unindented.msh")
        copy.write_bytes(re.sub(rb"(?m)^[ \t]+", b"", path.read_bytes()))
        return _try_readers(copy, mesh_format, convert)


def _gmsh_format(head: bytes, tail: bytes) -> MeshFormat:
    """The format of a file of Gmsh, from its first and its last bytes."""
    last_words = tail.split()
    last_word = last_words[-1] if last_words else b""
    if b"$End" not in last_word or last_word.endswith((b"$EndNodes", b"$EndEntities")):
        raise TruncatedFileError
    # meshio fails on some files of version 4, and Gmsh merges some groups in version 2.
    first_word, second_word, *_ = head.split()
    is_version_4 = first_word == b"$MeshFormat" and second_word.startswith(b"4")
    return GMSH_4_FORMAT if is_version_4 else GMSH_2_FORMAT


def _other_msh_format(path: Path, head: bytes) -> MeshFormat:
    """The format of a .msh file that does not have Gmsh's header."""
    if head.lstrip().startswith(b"("):
        # Fluent's own files define the cells by their faces. The files of meshio list the corners.
        lists_corners = re.search(
            rb"\((?:[23]0)?12 *\([1-9a-f]\w* \w+ \w+ \w+ [1-6]\) *\n?\(", path.read_bytes()
        )
        return ANSYS_FORMAT if lists_corners else FLUENT_FORMAT
    if re.match(rb"\s*\d+[ \t]+\d+[ \t]+\d+\s*\n", head):
        return FREEFEM_FORMAT
    if b"$MeshFormat".startswith(head.strip()):
        raise TruncatedFileError
    raise InputError(
        "it begins like no .msh file of Gmsh 2 or later, Fluent or FreeFEM. Save it from Gmsh."
    )


def _try_readers[T](path: Path, mesh_format: MeshFormat, convert: Conversion[T]) -> T:
    """The converted result of the first reader that succeeds."""
    cause = ""
    load_error = None
    for reader in mesh_format.readers:
        try:
            with np.errstate(all="ignore"):
                if mesh_format.check is not None and reader is mesh_format.readers[0]:
                    mesh_format.check(path)
                return convert(path, mesh_format, reader(path))
        except (InputError, MemoryError):
            raise
        except Exception as error:
            if load_error is None:
                load_error = failed_load(error)
            lines = str(error).strip().splitlines()
            cause = f" ({lines[0][:MAX_QUOTED_ERROR_LENGTH]})" if lines else ""
    if load_error is not None:
        # A library could not be loaded, so the file may not be at fault.
        raise load_error
    raise InputError(
        f"it cannot be read as {mesh_format.name}{cause}. If it is whole and another program opens "
        "it, save it from there as .msh or .vtu."
    )


def _points_and_blocks(contents: FileContents) -> tuple[FloatArray, list[CellBlock]]:
    if isinstance(contents, MeshioMesh):
        return contents.points, blocks_of(contents)
    return contents


def _convert_to_blocks(path: Path, mesh_format: MeshFormat, contents: FileContents) -> FileBlocks:
    points, blocks = _points_and_blocks(contents)
    if mesh_format is NASTRAN_FORMAT:
        checks.check_nastran_cells(path, _count_faces_and_solids(blocks))
    arrays = tag_arrays_of(contents) if isinstance(contents, MeshioMesh) else []
    return FileBlocks(points, blocks, arrays, [])


def _count_faces_and_solids(blocks: list[CellBlock]) -> int:
    return sum(len(block.nodes) for block in blocks if block.dimension > 1)


def _convert_to_lines(path: Path, mesh_format: MeshFormat, contents: FileContents) -> LineMesh:
    points, blocks = _points_and_blocks(contents)
    if isinstance(contents, MeshioMesh):
        return to_line_mesh(points, blocks, contents.cell_data, contents.point_data)
    return to_line_mesh(points, blocks, {}, {})


def _convert_to_simplices(
    path: Path, mesh_format: MeshFormat, contents: FileContents
) -> RawSimplices:
    """The simplices, after the checks that need both the file and what was read from it."""
    points, blocks = _points_and_blocks(contents)
    if mesh_format is NASTRAN_FORMAT:
        checks.check_nastran_cells(path, _count_faces_and_solids(blocks))
    if mesh_format.merge_nodes and not any(len(block.nodes) for block in blocks):
        raise ValueError("it has no faces")

    raw = to_simplices(points, blocks, merge_nodes=mesh_format.merge_nodes)
    if mesh_format.name in ("OBJ", "Abaqus", "PERMAS") and path.suffix != ".gz":
        checks.check_open_ended(path, raw)
    declares_groups = isinstance(contents, MeshioMesh) and bool(contents.field_data)
    if mesh_format is GMSH_2_FORMAT and declares_groups and not raw.groups:
        raw.changes.append("found no cells in its groups (version 2 loses them under SaveAll)")
    raw.is_periodic = _declares_periodicity(path, mesh_format)
    return raw


def _declares_periodicity(path: Path, mesh_format: MeshFormat) -> bool:
    """Whether a file of Gmsh or of Fluent has a section of periodic boundaries."""
    if mesh_format.name == "Gmsh":
        return bool(re.search(rb"\n\$Periodic\s+[^0]", path.read_bytes()))
    if mesh_format.name == "Fluent":
        return bool(re.search(rb"\n\((?:[23]0)?18 *\(", path.read_bytes()))
    return False
