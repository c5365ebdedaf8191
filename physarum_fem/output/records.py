"""The history and the summary of a run. Only rank 0 writes them."""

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

SUMMARY_FORMAT = 1
HISTORY = ("iteration", "time", "power", "free_energy", "residual", "total_conductance", "cells")


class History:
    """history.csv, which keeps its first `keep` rows and takes a row a step."""

    def __init__(self, folder: Path, keep: int) -> None:
        self._path = folder / "history.csv"
        lines = (
            self._path.read_text().splitlines(keepends=True) if keep and self._path.exists() else []
        )
        whole = [line for line in lines[1 : keep + 1] if line.endswith("\n")]
        write_text(self._path, "".join([",".join(HISTORY) + "\n", *whole]))

    def append(self, iteration: int, state: Any, cells: int) -> None:
        """Add a state's row. The time is empty for the iterations of a steady solver."""
        values = [iteration, *(getattr(state, name) for name in HISTORY[1:-1]), cells]
        with writing(self._path), self._path.open("a") as file:
            file.write(",".join("" if value is None else str(value) for value in values) + "\n")


def read_history(folder: Path) -> dict[str, list[float]]:
    """The columns of history.csv, without a last row that is still being written."""
    try:
        text = (folder / "history.csv").read_text()
        rows = list(csv.DictReader(text[: text.rfind("\n")].splitlines()))
        return {name: [float(row[name] or "nan") for row in rows] for name in HISTORY}
    except (OSError, ValueError, KeyError):
        raise InputError(f"{folder} has no readable history.csv.") from None


def write_summary(folder: Path, entries: Mapping[str, Any]) -> dict[str, Any]:
    """Write summary.json with its format and the versions. Numbers that are not finite are null."""
    summary: dict[str, Any] = plain({"format": SUMMARY_FORMAT, **entries, "versions": _versions()})
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    return summary


def _versions() -> dict[str, str]:
    from mpi4py import MPI

    from petsc4py import PETSc

    return {
        "physarum_fem": __version__,
        "dolfinx": _dolfinx_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].replace("\0", "").split()),
        "python": platform.python_version(),
    }


def _dolfinx_version() -> str:
    """A run on a graph does not load DOLFINx, which would take longer than many solves."""
    if "dolfinx" not in sys.modules:
        with suppress(importlib.metadata.PackageNotFoundError):
            return importlib.metadata.version("fenics-dolfinx")
    return str(importlib.import_module("dolfinx").__version__)


def plain(value: Any) -> Any:
    """Data that JSON can hold, with None for numbers that are not finite."""
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
