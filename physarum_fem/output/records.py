"""The files history.csv and summary.json of a run. Only rank 0 writes them."""

import csv
import importlib.metadata
import json
import math
import platform
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from physarum_fem.errors import InputError
from physarum_fem.output.storage import write_text, writing
from physarum_fem.version import __version__

# The entry "format" of summary.json.
SUMMARY_FORMAT = 1
# The columns of history.csv that are attributes of a state, and all its columns.
HISTORY_STATE_COLUMNS = ("time", "power", "free_energy", "residual", "total_conductance")
HISTORY_COLUMNS = ("iteration", *HISTORY_STATE_COLUMNS, "cells")


class History:
    """The writer of history.csv, which has one row for each time step or iteration.

    The first `keep` rows of an existing file are kept, so that a resumed run continues them.
    """

    def __init__(self, folder: Path, keep: int) -> None:
        self._path = folder / "history.csv"
        kept_rows = []
        if keep and self._path.exists():
            lines = self._path.read_text().splitlines(keepends=True)
            # A killed run may have left its last row incomplete.
            kept_rows = [line for line in lines[1 : keep + 1] if line.endswith("\n")]
        heading = ",".join(HISTORY_COLUMNS) + "\n"
        write_text(self._path, heading + "".join(kept_rows))

    def append(self, iteration: int, state: Any, cells: int) -> None:
        """Add the row of a state. The time is empty for the iterates of a steady solver."""
        values = [iteration, *(getattr(state, name) for name in HISTORY_STATE_COLUMNS), cells]
        row = ",".join("" if value is None else str(value) for value in values)
        with writing(self._path), self._path.open("a") as file:
            file.write(row + "\n")


def read_history(folder: Path) -> dict[str, list[float]]:
    """The columns of history.csv, with NaN for an empty entry.

    A last row that is still being written is left out.
    """
    try:
        text = (folder / "history.csv").read_text()
        complete_lines = text[: text.rfind("\n")].splitlines()
        rows = list(csv.DictReader(complete_lines))
        return {name: [float(row[name] or "nan") for row in rows] for name in HISTORY_COLUMNS}
    except (OSError, ValueError, KeyError):
        raise InputError(f"{folder} has no readable history.csv.") from None


def write_summary(folder: Path, entries: Mapping[str, Any]) -> dict[str, Any]:
    """Write summary.json, with its format and the software's versions, and return its contents."""
    contents = {"format": SUMMARY_FORMAT, **entries, "versions": _versions()}
    summary: dict[str, Any] = json_compatible(contents)
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    return summary


def _versions() -> dict[str, str]:
    from mpi4py import MPI

    from petsc4py import PETSc

    mpi_version = MPI.Get_library_version().splitlines()[0].replace("\0", "")
    return {
        "physarum_fem": __version__,
        "dolfinx": _dolfinx_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(mpi_version.split()),
        "python": platform.python_version(),
    }


def _dolfinx_version() -> str:
    """The version of DOLFINx, found without importing it where possible.

    A run on a graph does not need DOLFINx, and the import would take longer than many solves.
    """
    if "dolfinx" not in sys.modules:
        for distribution in ("fenics-dolfinx", "dolfinx-solver-real"):
            with suppress(importlib.metadata.PackageNotFoundError):
                return importlib.metadata.version(distribution)
    try:
        return str(importlib.import_module("dolfinx").__version__)
    except ImportError:
        return "not installed"


def json_compatible(value: Any) -> Any:
    """A copy of nested data that JSON can hold. Numbers that are not finite become None."""
    if isinstance(value, Mapping):
        return {key: json_compatible(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [json_compatible(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
