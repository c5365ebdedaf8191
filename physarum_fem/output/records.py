"""The files history.csv and summary.json of a run. Only rank 0 writes them."""

import csv
import importlib.metadata
import io
import json
import math
import platform
import sys
from collections.abc import Mapping, Sequence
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

    Args:
        keep: the number of rows of an existing file that a resumed run continues.
        probes: the names of the probes, whose columns follow the others. A probe that a resumed run
            has added is empty in the earlier rows, and one that it has dropped keeps its column.
    """

    def __init__(self, folder: Path, keep: int, probes: Sequence[str] = ()) -> None:
        self._path = folder / "history.csv"
        rows: list[list[str]] = []
        if keep and self._path.exists():
            text = self._path.read_text(encoding="utf-8")
            # A killed run may have left its last row incomplete.
            rows = list(csv.reader(text[: text.rfind("\n") + 1].splitlines()))[: keep + 1]
        earlier_probes = rows[0][len(HISTORY_COLUMNS) :] if rows else []
        self._probes = list(dict.fromkeys([*earlier_probes, *probes]))
        padding = [""] * (len(self._probes) - len(earlier_probes))
        table = [[*HISTORY_COLUMNS, *self._probes], *(row + padding for row in rows[1:])]
        write_text(self._path, _csv_text(table))

    def append(self, iteration: int, state: Any, cells: int, probes: Mapping[str, float]) -> None:
        """Add the row of a state. The time is empty for the iterates of a steady solver."""
        values = [iteration, *(getattr(state, name) for name in HISTORY_STATE_COLUMNS), cells]
        values += [probes.get(name) for name in self._probes]
        row = ["" if value is None else str(value) for value in values]
        with writing(self._path), self._path.open("a") as file:
            file.write(_csv_text([row]))


def _csv_text(rows: Sequence[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def read_history(folder: Path) -> dict[str, list[float]]:
    """The columns of history.csv, with NaN for an empty entry.

    A last row that is still being written is left out.
    """
    try:
        text = (folder / "history.csv").read_text(encoding="utf-8")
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
