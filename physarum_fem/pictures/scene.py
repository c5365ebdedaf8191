"""What a picture shows: whole arrays on one rank, from a folder or from a state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from mpi4py import MPI

from physarum_fem.arrays import FloatArray, IntArray
from physarum_fem.grids import Fields, Grid, gathered
from physarum_fem.output.series import open_fields
from physarum_fem.state import caption

# Arrays from a folder are mapped, and are visited this many rows at a time.
CHUNK = 2**17


@dataclass(frozen=True)
class Scene:
    """A grid with fields. `markers` has rows of x, y, z and rate; `paths` are a network's."""

    points: FloatArray
    cells: IntArray
    on_cells: Mapping[str, FloatArray]
    on_points: Mapping[str, FloatArray]
    markers: FloatArray
    title: str
    node_names: list[str] | None = None
    paths: list[tuple[FloatArray, float]] = field(default_factory=list)

    @cached_property
    def extent(self) -> FloatArray:
        """The lowest and the highest coordinates."""
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    @property
    def is_flat(self) -> bool:
        """Whether it lies in a plane z = constant."""
        return bool(self.extent[0, 2] == self.extent[1, 2])

    def values(self, name: str, rows: slice = slice(None)) -> FloatArray:
        """A field as one number for each of some cells. The flux gives its magnitude or rms."""
        if name == "flux" and "flux_rms" in self.on_cells:
            name = "flux_rms"
        if name in self.on_points:
            return self.on_points[name][self.cells[rows]].mean(axis=1)
        values = self.on_cells[name][rows]
        if name != "flux":
            return np.asarray(values)
        return np.linalg.norm(values, axis=1) if values.ndim > 1 else np.abs(values)

    def chunks(self) -> list[slice]:
        """The cells, a part at a time."""
        return [slice(start, start + CHUNK) for start in range(0, len(self.cells), CHUNK)]


class SavedScenes:
    """A scene for each saved state. Nothing is looked up or loaded until it is asked for."""

    def __init__(self, folder: Path) -> None:
        self._stored, self._index = open_fields(folder)

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, number: int) -> Scene:
        stored, header, (_, time, power, *_) = (
            self._stored,
            self._stored.header,
            self._index[number],
        )
        arrays = {name: stored[f"states/{number % len(self)}/{name}"] for name in header["fields"]}
        on_points = {name: arrays.pop(name) for name in header["on_points"]}
        label = header.get("label") or f"\N{GREEK SMALL LETTER MU} = {header['mu']:g}"
        title = caption(label, None if math.isnan(time) else time, power)
        grid, markers = (
            (stored["mesh/points"], stored["mesh/cells"]),
            np.reshape(header["markers"], (-1, 4)),
        )
        return Scene(*grid, arrays, on_points, markers, title, header["notes"].get("nodes"))


def gathered_scene(comm: MPI.Comm, grid: Grid, fields: Fields, title: str) -> Scene | None:
    """The scene on rank 0, and None on the others. Collective."""
    on_cells, on_points = gathered(comm, grid, fields, everywhere=False)
    if comm.rank > 0:
        return None
    points, cells = on_points.pop("points"), on_cells.pop("cells")
    return Scene(points, cells, on_cells, on_points, grid.markers, title, grid.notes.get("nodes"))
