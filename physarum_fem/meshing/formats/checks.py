"""Faults in a file that its reader would pass over, or would not name."""

import re
from pathlib import Path

import numpy as np

from physarum_fem.errors import InputError
from physarum_fem.inputs.text import read_text
from physarum_fem.meshing.formats.raw import CutShortError
from physarum_fem.meshing.simplices import Simplices

PLY_SIZES = {"char": 1, "short": 2, "int": 4, "float": 4, "double": 8}
NASTRAN_CELL = re.compile(
    r"^(CTRI|CQUAD|CSHEAR|CTETRA|CPYRA|CPENTA|CHEXA)\w*", re.MULTILINE | re.IGNORECASE
)


def check_stl(path: Path) -> None:
    """Refuse an STL file that is cut short."""
    data = path.read_bytes()
    binary = len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")
    closed = re.search(rb"end ?solid", data[-1024:], re.IGNORECASE)
    if not (binary or closed) and (b"\0" in data or data.lstrip()[:5].lower() == b"solid"):
        raise CutShortError


def check_ply(path: Path) -> None:
    """Refuse a PLY file that is cut short. Lists are taken to be of triangles at the least."""
    header, marker, body = (data := path.read_bytes()).partition(b"end_header")
    rows = least = count = 0
    for word, *rest in filter(None, map(str.split, header.decode("latin-1").splitlines())):
        if word == "element" and marker:
            rows += (count := int(rest[1]))
        elif word == "property" and marker:
            sizes = [_ply_size(name) for name in rest[:-1] if name != "list"]
            least += count * (sizes[0] + 3 * sum(sizes[1:]) * rest[-1].startswith("vertex"))
    enough = body.count(b"\n") >= rows if b"ascii" in header else len(body) > least
    if data.startswith(b"ply") and not (marker and enough):
        raise CutShortError


def _ply_size(name: str) -> int:
    bits = re.search(r"\d+", name)
    return int(bits[0]) // 8 if bits else PLY_SIZES.get(name.removeprefix("u"), 1)


def check_wkt(path: Path) -> None:
    """Refuse a WKT file that is cut short, on which meshio would never return."""
    data = path.read_bytes()
    if data.count(b"(") != data.count(b")"):
        raise CutShortError


def check_nastran(path: Path) -> None:
    """Refuse what neither reader of Nastran's bulk data would get right."""
    text = path.read_text("latin-1").upper()
    if re.search(r"^INCLUDE", text, re.MULTILINE):
        raise InputError("it INCLUDEs other files, which are not read. Export it as one file.")
    for card in re.findall(r"^GR(?:ID|DSET)\b.*", text, re.MULTILINE):
        size = 16 if "*" in card[:8] else 8
        fields = card.split(",") if "," in card else ["", "", card.expandtabs()[8 + size :][:size]]
        if system := [*fields, "", ""][2].strip().lstrip("0"):
            raise InputError(
                f"its GRID points are in the local coordinate system {system}, which is not read. "
                "Export it with all nodes in the basic system."
            )
    if "GRID" in text and "ENDDATA" not in text:
        raise CutShortError("the file is cut short: it lacks ENDDATA. Save it again.")


def check_nastran_cells(path: Path, cells: int) -> None:
    """Refuse a reading that has skipped some of the elements."""
    cards = NASTRAN_CELL.findall(path.read_text("latin-1"))
    if cells != len(cards):
        raise ValueError(f"only {cells} of its {len(cards)} elements are of kinds that are known")


def check_open_ended(path: Path, raw: Simplices) -> None:
    """In a format without a closing mark, a cut leaves half a line and nodes without cells."""
    unused = len(np.unique(raw.cells)) + raw.spent < len(raw.points)
    if unused and not read_text(path).endswith("\n"):
        raise CutShortError("it seems cut short: it ends within a line, and has unused nodes.")
