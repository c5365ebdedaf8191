"""The inside of a problem, as the solvers and the writers need it, on a mesh or on a graph."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.arrays import FloatArray, IntArray
from physarum_fem.solvers.balance import Balance
from physarum_fem.solvers.ensemble import Ensemble
from physarum_fem.solvers.system import Flow, System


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


class Discretisation(ABC):
    """A system, and the way between its arrays and rows of cells. All methods are collective.

    Attributes:
        ensemble: the loads, if the supply's rates alone do not tell them.
        shows_rms: whether the fields have `flux_rms`, as loads or deviations were stated.
    """

    cell_count: int
    balance: Balance
    system: System[Any]
    ensemble: Ensemble | None
    shows_rms: bool

    def mean_rates(self, rates: FloatArray) -> FloatArray:
        """The mean over the loads of the rates of the supply's first sources."""
        if self.ensemble is None:
            return rates
        moment = self.ensemble.at(0.0)
        return np.bincount(moment.sources, moment.mean, len(rates))[: len(rates)].astype(float)

    @abstractmethod
    def grid(self) -> Grid:
        """The points and cells on which states are saved."""

    @abstractmethod
    def fields(self, flow: Flow) -> Fields:
        """The fields to save."""

    @abstractmethod
    def pack(self, flow: Flow) -> dict[str, FloatArray]:
        """The arrays of a flow with one row for each cell, whatever the partition."""

    @abstractmethod
    def unpack(self, rows: dict[str, FloatArray]) -> dict[str, Any]:
        """The arrays of a flow, from `pack`."""

    def pressure(self, flow: Flow) -> FloatArray:
        """The pressure, whose mean weighted by D is zero wherever none is fixed."""
        return self.balance.gauged(flow.pressure, flow.conductance)

    def caveat(self, flow: Flow | None) -> str | None:
        """Why the cells may be too coarse for a last flow, or else for any."""
        return None
