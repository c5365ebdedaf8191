"""Saved states, loaded again on any number of ranks."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import dolfinx

from physarum_fem.arrays import FloatArray
from physarum_fem.continuum.spaces import cell_function
from physarum_fem.errors import InputError
from physarum_fem.graph.network import Graph
from physarum_fem.meshing.domain import Domain, Names, distribute
from physarum_fem.output.series import open_fields
from physarum_fem.output.storage import Stored
from physarum_fem.parallel import Route, on_root, together


@dataclass(frozen=True)
class SavedState:
    """A state from an output folder, with the `domain` or the `graph` that it lies on.

    On a mesh the fields are Functions: DG0, and P1 for the pressure. On a graph they are arrays.
    The conductance serves as the `initial` of a new problem.
    """

    time: float | None
    power: float
    free_energy: float
    total_conductance: float
    conductance: Any
    flux: Any
    pressure: Any
    domain: Domain | None = None
    graph: Graph | None = None


def saved_times(folder: str | os.PathLike[str]) -> list[float | None]:
    """The time of each saved state; None for a steady state found without following the dynamics."""
    return [
        None if math.isnan(time) else time for time in open_fields(Path(folder))[1][:, 1].tolist()
    ]


def load_state(
    folder: str | os.PathLike[str],
    index: int = -1,
    *,
    time: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> SavedState:
    """A saved state of a finished or running run, by its index or its time. Collective."""
    number, row = on_root(comm, lambda: choose_state(Path(folder), index, time))
    with together(comm):
        stored, _ = open_fields(Path(folder))
    moment = None if math.isnan(row[1]) else row[1]
    notes, prefix = stored.header["notes"], f"states/{number}/"
    if "nodes" in notes:
        conductance, flux, pressure = (
            np.array(stored[prefix + n]) for n in ("conductance", "flux", "pressure")
        )
        graph = Graph(
            notes["nodes"] or range(len(pressure)),
            *np.array(stored["mesh/cells"]).T,
            np.array(stored["mesh/length"]),
            np.array(stored["mesh/cross_section"]),
            positions=np.array(stored["mesh/points"]),
        )
        return SavedState(moment, *row[2:], conductance, flux, pressure, graph=graph)
    domain, carry = restore_domain(comm, stored, notes)

    def on_cells(name: str, stored_as: str, width: int | None) -> Any:
        rows = carry(stored.block(comm, prefix + stored_as))
        return cell_function(domain, name, rows[:, :width] if width else rows)

    by_axis = prefix + "conductance_axes" in stored.places
    conductance = on_cells(
        "conductance",
        *(("conductance_axes", domain.dimension) if by_axis else ("conductance", None)),
    )
    flux = on_cells("flux", "flux", domain.mesh.geometry.dim)
    pressure = _point_function(domain, stored.block(comm, prefix + "pressure"))
    return SavedState(moment, *row[2:], conductance, flux, pressure, domain=domain)


def choose_state(folder: Path, index: int, time: float | None) -> tuple[int, list[float]]:
    """The number of the state at a time, or else at an index, and its row of the file's index."""
    rows = open_fields(folder)[1]
    if not len(rows):
        raise InputError(f"{folder} has no saved state yet.")
    if time is not None:
        index = int(np.argmin(np.abs(rows[:, 1] - time)))
        if not math.isclose(rows[index, 1], time, rel_tol=1e-6):
            raise InputError(
                f"no state was saved at t = {time:g}. The nearest is at {rows[index, 1]:.10g}."
            )
    if not -len(rows) <= index < len(rows):
        raise InputError(f"there is no state {index}: {folder} has {len(rows)}, counted from 0.")
    return index % len(rows), rows[index].tolist()


def restore_domain(
    comm: MPI.Comm, stored: Stored, notes: dict[str, Any]
) -> tuple[Domain, Callable[[np.ndarray], np.ndarray]]:
    """The domain in a file, and the way from the file's blocks to its cells. Collective."""
    points = stored.block(comm, "mesh/points")[:, : notes["coordinates"]]
    mesh, carry = distribute(comm, points, stored.block(comm, "mesh/cells"))
    cell_labels, facet_labels = (
        carry(stored.block(comm, f"mesh/{n}_labels")) for n in ("cell", "facet")
    )
    names = Names(**notes["names"])
    return Domain(
        mesh, cell_labels, facet_labels, names, notes["refinements"], notes["frame"]
    ), carry


def _point_function(domain: Domain, block: FloatArray) -> "dolfinx.fem.Function[Any]":
    space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1))
    function = dolfinx.fem.Function(space, name="pressure")
    rows = np.asarray(domain.mesh.geometry.input_global_indices)
    values = Route(domain.comm, rows, len(block)).fetch(block)
    function.x.array[space.dofmap.list[: len(domain.vertices)]] = values[domain.vertices]
    function.x.scatter_forward()
    return function
