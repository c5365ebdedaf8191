"""Checks for faults in a mesh file that its reader would ignore, or would not explain."""

import re
from pathlib import Path

import numpy as np

from physarum_fem.errors import InputError
from physarum_fem.inputs.text import read_text
from physarum_fem.meshing.formats.raw import TruncatedFileError
from physarum_fem.meshing.simplices import RawSimplices

# The sizes in bytes of the PLY types whose names do not state their bits.
PLY_TYPE_BYTES = {"char": 1, "short": 2, "int": 4, "float": 4, "double": 8}
# The beginning of a Nastran card that defines a surface or volume element.
NASTRAN_ELEMENT_CARD = re.compile(
    r"^(CTRI|CQUAD|CSHEAR|CTETRA|CPYRA|CPENTA|CHEXA)\w*", re.MULTILINE | re.IGNORECASE
)


def check_stl(path: Path) -> None:
    """Refuse a truncated STL file."""
    data = path.read_bytes()
    # A binary file has a header of 80 bytes, the number of triangles, and 50 bytes for each.
    is_whole_binary = len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")
    is_whole_text = re.search(rb"end ?solid", data[-1024:], re.IGNORECASE)
    if is_whole_binary or is_whole_text:
        return
    if b"\0" in data or data.lstrip()[:5].lower() == b"solid":
        raise TruncatedFileError


def check_ply(path: Path) -> None:
    """Refuse a PLY file that is shorter than its header requires."""
    data = path.read_bytes()
    header, end_marker, body = data.partition(b"end_header")
    is_whole = False
    if end_marker:
        row_count, min_bytes = _ply_body_size(header.decode("latin-1"))
        is_whole = body.count(b"\n") >= row_count if b"ascii" in header else len(body) > min_bytes
    if data.startswith(b"ply") and not is_whole:
        raise TruncatedFileError


def _ply_body_size(header: str) -> tuple[int, int]:
    """The number of rows that a PLY header announces, and the fewest bytes that they take.

    A list of vertices is taken to hold three of them, and any other list to be empty.
    """
    row_count = 0
    min_bytes = 0
    element_count = 0
    for keyword, *words in filter(None, map(str.split, header.splitlines())):
        if keyword == "element":
            element_count = int(words[1])
            row_count += element_count
        elif keyword == "property":
            # A list has two types: one for its length, and one for its entries.
            sizes = [_ply_type_bytes(name) for name in words[:-1] if name != "list"]
            entry_count = 3 if words[-1].startswith("vertex") else 0
            min_bytes += element_count * (sizes[0] + entry_count * sum(sizes[1:]))
    return row_count, min_bytes


def _ply_type_bytes(name: str) -> int:
    bits = re.search(r"\d+", name)
    return int(bits[0]) // 8 if bits else PLY_TYPE_BYTES.get(name.removeprefix("u"), 1)


def check_wkt(path: Path) -> None:
    """Refuse a truncated WKT file, on which meshio would never return."""
    data = path.read_bytes()
    if data.count(b"(") != data.count(b")"):
        raise TruncatedFileError


def check_su2(path: Path) -> None:
    """Refuse an SU2 file of several zones. meshio would give all their cells the last nodes."""
    zones = re.search(rb"(?m)^\s*NZONE\s*=\s*(\d+)", path.read_bytes())
    if zones is not None and int(zones[1]) > 1:
        raise InputError(f"it has {int(zones[1])} zones, each with its own mesh. Save one alone.")


def check_nastran(path: Path) -> None:
    """Refuse Nastran bulk data that both meshio and Gmsh would misread."""
    text = path.read_text("latin-1").upper()
    if re.search(r"^INCLUDE", text, re.MULTILINE):
        raise InputError("it INCLUDEs other files, which are not read. Export it as one file.")
    for card in re.findall(r"^GR(?:ID|DSET)\b.*", text, re.MULTILINE):
        system = _nastran_coordinate_system(card)
        if system:
            raise InputError(
                f"its GRID points are in the local coordinate system {system}, which is not read. "
                "Export it with all nodes in the basic system."
            )
    if "GRID" in text and "ENDDATA" not in text:
        raise TruncatedFileError("the file is cut short: it lacks ENDDATA. Save it again.")


def _nastran_coordinate_system(card: str) -> str:
    """The third field of a GRID or GRDSET card. The result is empty for the basic system."""
    if "," in card:
        fields = card.split(",")
        field = fields[2] if len(fields) > 2 else ""
    else:
        # The name takes eight columns. A star after it marks fields of sixteen columns.
        width = 16 if "*" in card[:8] else 8
        field = card.expandtabs()[8 + width : 8 + 2 * width]
    return field.strip().lstrip("0")


def check_nastran_cells(path: Path, cell_count: int) -> None:
    """Raise a ValueError if a reader has skipped elements, so that the next reader is tried."""
    cards = NASTRAN_ELEMENT_CARD.findall(path.read_text("latin-1"))
    if cell_count != len(cards):
        raise ValueError(f"only {cell_count} of its {len(cards)} elements are of known types")


def check_open_ended(path: Path, raw: RawSimplices) -> None:
    """Refuse a file that seems truncated, in a format that has no closing mark.

    A truncated file ends in the middle of a line, and has nodes whose cells are missing.
    """
    has_unused_nodes = len(np.unique(raw.cells)) + raw.dropped_node_count < len(raw.points)
    if has_unused_nodes and not read_text(path).endswith("\n"):
        raise TruncatedFileError("it seems cut short: it ends within a line, and has unused nodes.")
