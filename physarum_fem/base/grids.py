"""Points and cells with fields on them: each rank's share, and the whole."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.file_order import FileOrder, cell_checksum, in_file_order


@dataclass(frozen=True)
class Grid:
    """This rank's points and cells, with the rows that they take in a file.

    Attributes:
        points: (points, 3), each on one rank only.
        cells: (cells, corners), as the rows of their corners.
        markers: the point sources, as rows of x, y, z and rate. The same on every rank.
        labels, notes: rows for each cell, and plain data, from which the domain can be rebuilt.
        is_mesh: whether a rank's order of the cells may differ from the file's, unlike a graph's.
    """

    points: FloatArray
    point_rows: IntArray
    cells: IntArray
    cell_rows: IntArray
    markers: FloatArray
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    is_mesh: bool = False


class Fields(NamedTuple):
    """A state on the cells and the points of a `Grid`."""

    on_cells: dict[str, np.ndarray]
    on_points: dict[str, np.ndarray]


def gathered(comm: MPI.Comm, grid: Grid, fields: Fields, *, everywhere: bool) -> Fields:
    """The fields, the `cells` and the `points` in the order of a file. Collective.

    Unless they are wanted `everywhere`, only rank 0 gets any. Otherwise they are for users, and
    each field on the cells of a mesh is a `FileOrderArray`, which remembers its order.
    """

    def whole(rows: IntArray, arrays: Mapping[str, Any]) -> dict[str, Any]:
        parts = (comm.allgather if everywhere else comm.gather)((rows, arrays))
        if parts is None:
            return {}
        order = np.argsort(np.concatenate([part[0] for part in parts]))
        return {name: np.concatenate([part[1][name] for part in parts])[order] for name in arrays}

    on_cells = whole(grid.cell_rows, {"cells": grid.cells, **fields.on_cells})
    on_points = whole(grid.point_rows, {"points": grid.points, **fields.on_points})
    if everywhere and grid.is_mesh:
        cells = on_cells["cells"]
        checksum = cell_checksum(on_points["points"], cells, np.arange(len(cells)))
        file_order = FileOrder(len(cells), checksum)
        for name in fields.on_cells:
            on_cells[name] = in_file_order(on_cells[name], file_order)
    return Fields(on_cells, on_points)
