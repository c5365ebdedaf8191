"""What every problem and every state offers, whether on a mesh or on a graph."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from physarum_fem.arrays import FloatArray, IntArray
from physarum_fem.solvers.balance import Balance
from physarum_fem.solvers.linear import Workspace
from physarum_fem.solvers.system import Flow, Status, System


@dataclass(frozen=True)
class Grid:
    """This rank's points and cells, with the rows that they take in a file.

    Attributes:
        points: (points, 3), each on one rank only.
        cells: (cells, corners), as the rows of their corners.
        markers: the point sources, as rows of x, y, z and rate. The same on every rank.
        labels, notes: rows for each cell, and plain data, from which the domain can be rebuilt.
    """

    points: FloatArray
    point_rows: IntArray
    cells: IntArray
    cell_rows: IntArray
    markers: FloatArray
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)


class Fields(NamedTuple):
    """A state on the cells and the points of a `Grid`."""

    on_cells: dict[str, FloatArray]
    on_points: dict[str, FloatArray]


class Model[StateType: "State[Any]"](ABC):
    """A problem that the solvers can take."""

    comm: MPI.Comm
    mu: float
    _cell_count: int
    _balance: Balance
    _system: System

    @abstractmethod
    def _state(self, flow: Flow, workspace: Workspace) -> StateType:
        """A flow of this problem, in the terms that users know."""

    @abstractmethod
    def _grid(self) -> Grid:
        """The points and cells on which states are saved. Collective."""

    @abstractmethod
    def _pack(self, flow: Flow) -> dict[str, FloatArray]:
        """The arrays of a flow with one row for each cell, whatever the partition. Collective."""

    @abstractmethod
    def _unpack(self, rows: dict[str, FloatArray]) -> dict[str, FloatArray]:
        """The `conductance`, `pressure` and `flux` of a flow, from `_pack`. Collective."""


class State[ProblemType: Model[Any]](ABC):
    """The conductance of a problem at one moment, with its pressure and flux.

    Attributes:
        time: None for a steady state that was found without following the dynamics.
        status: "running", "converged", "reached_time" or "not_converged".
        residual: the relative distance from a steady state that the solver measures.
        linear_solves, factorisations, krylov_iterations: the work of the run so far. A multigrid
            set-up counts as a factorisation.
    """

    def __init__(self, problem: ProblemType, flow: Flow, workspace: Workspace) -> None:
        self.problem, self._flow = problem, flow
        self.time = flow.time
        self.status: Status = flow.status
        self.power = flow.power
        self.free_energy = flow.free_energy
        self.total_conductance = flow.total_conductance
        self.residual = flow.residual
        self.linear_solves = workspace.linear_solves
        self.factorisations = workspace.factorisations
        self.krylov_iterations = workspace.krylov_iterations

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.status}, time={self.time}, power={self.power:.8g}>"

    @cached_property
    def _pressure(self) -> FloatArray:
        return self.problem._balance.gauged(self._flow.pressure, self._flow.conductance)

    @abstractmethod
    def _fields(self) -> Fields:
        """The fields to save. Collective."""
