"""meshio's work on a user's file, in plain data. It imports nothing from the package.

On a damaged file its readers may print, exit, loop for ever or ask for any amount of memory.
"""

import io
from typing import Any

PARTS = ("cell_data", "point_data", "field_data", "cell_sets", "point_sets", "cell_tags")


def read(path: str, kind: str) -> Any:
    """The points, the cells and the other parts; or False if the file ends early; or an error."""
    from meshio._helpers import reader_map

    try:
        if kind in ("ansys", "mdpa", "tecplot"):
            with open(path, "rb") as raw, (_Text if kind == "tecplot" else _Bytes)(raw) as file:
                mesh = reader_map[kind](file)
        else:
            mesh = reader_map[kind](path)
    except (MemoryError, ImportError):
        raise
    except _EndedError:
        return False
    except (Exception, SystemExit) as error:
        return str(error)
    parts = {name: dict(getattr(mesh, name, {})) for name in PARTS}
    return mesh.points, [(cells.type, cells.data) for cells in mesh.cells], parts


class _EndedError(Exception):
    pass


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
            raise _EndedError
        return data


class _Bytes(_Finite, io.BufferedReader):
    pass


class _Text(_Finite, io.TextIOWrapper):
    pass
