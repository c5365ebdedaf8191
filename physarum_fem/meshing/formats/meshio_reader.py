"""The formats that meshio reads best, and a way round each of its gaps."""

import io
import re
from pathlib import Path
from typing import Any

from meshio._helpers import reader_map

from physarum_fem.meshing.formats.raw import CutShortError


def read_with_meshio(kind: str, path: Path) -> Any:
    """The mesh in a file of the format that meshio knows by this name."""
    if kind in ("ansys", "mdpa", "tecplot"):
        with (_Text if kind == "tecplot" else _Bytes)(path.open("rb")) as file:
            return reader_map[kind](file)
    mesh = reader_map[kind](str(path))
    faces = kind == "ply" and re.search(rb"element face (\d+)", path.read_bytes())
    if faces and int(faces[1]) != sum(len(cells.data) for cells in mesh.cells):
        raise CutShortError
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
            raise CutShortError
        return data


class _Bytes(_Finite, io.BufferedReader):
    pass


class _Text(_Finite, io.TextIOWrapper):
    pass
