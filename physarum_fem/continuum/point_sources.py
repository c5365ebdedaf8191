"""The Dirac sources on a mesh: their cells, their rates and their loads. All is collective."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import summed, together
from physarum_fem.continuum.location import (
    CONTAINMENT_TOLERANCE,
    SearchCells,
    locate_periodic,
)
from physarum_fem.continuum.placement import PlacedPoints, in_mesh_coordinates
from physarum_fem.continuum.sources import PointSource
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace
from physarum_fem.discrete.balance import lost_inflow_warning
from physarum_fem.discrete.schedule import JumpSearch
from physarum_fem.errors import located, log_once, quiet
from physarum_fem.inputs.converters import as_number
from physarum_fem.inputs.jumps import LabelJumps
from physarum_fem.inputs.paths import SourcePath, moves
from physarum_fem.inputs.rates import Rates


class PointSourceTerm:
    """The Dirac sources. Each is shared equally by all the cells that contain it.

    The load vector therefore does not depend on the partition.

    Attributes:
        names: the name of each source.
        rates: a function of time that gives the rate of each source.
        has_deviations: whether any source states a deviation.
        placement: the points of the sources.
        location: the cells that contain those points. It has a row for each source and cell.
        moves: whether any position depends on the time. The location is then that of one time, and
            `at` gives the sources at another.
    """

    def __init__(self, space: CrouzeixRaviartSpace, sources: Sequence[PointSource]) -> None:
        self._space = space
        self._sources = sources
        self.names = [str(source.name) for source in sources]
        self.rates = Rates([source.rate for source in sources], self.names)
        self._paths = {
            index: SourcePath(source.at, self.names[index])
            for index, source in enumerate(sources)
            if moves(source.at)
        }
        self.moves = bool(self._paths)
        self.has_deviations = any(source.deviation is not None for source in sources)
        self._search_cells = SearchCells(space.domain.corners) if self.moves else None
        self._dirichlet_facets: BoolArray | None = None
        # The sources that have had their warning of a fixed pressure. All copies share this set.
        self._reported: set[int] = set()
        self._place(0.0)
        # This holds the last result of `at`, by its time. All copies share it.
        self._latest: dict[float, PointSourceTerm] = {}

    def at(self, time: float) -> "PointSourceTerm":
        """The same sources with their `location` at a time."""
        if not self.moves or time == self._time:
            return self
        if time not in self._latest:
            moved = copy.copy(self)
            # The warnings about the positions were given at t = 0.
            with located(f"at t = {time:.6g}"), quiet():
                moved._place(time)  # noqa: SLF001
            if self._dirichlet_facets is not None:
                moved.drop_on(self._dirichlet_facets)
            self._latest.clear()
            self._latest[time] = moved
        return self._latest[time]

    def jumps(self, *, is_smoothed: bool) -> list[JumpSearch]:
        """The searches for the jumps of the loads in time.

        The shape functions are discontinuous, so the loads jump when a source enters another cell.
        That is not so if a width smooths the sources.
        """
        searches = [*self.rates.jumps(self._space.domain.comm)]
        searches += [search for path in self._paths.values() for search in path.jumps]
        if self.moves and not is_smoothed:
            searches.append(LabelJumps(self._cell_labels))
        return searches

    def drop_on(self, dirichlet_facets: BoolArray) -> None:
        """Drop the sources whenever they lie on these facets, and warn once for each."""
        self._dirichlet_facets = dirichlet_facets
        on_facets = self.on_facets(dirichlet_facets)
        self.location.fractions[np.isin(self.location.points, on_facets)] = 0
        lost = [each for each in on_facets.tolist() if self.may_flow(each)]
        lost = [each for each in lost if each not in self._reported]
        if lost:
            self._reported.update(lost)
            subject = self.placement.describe(lost[0])
            when = f"at t = {self._time:.6g}, " if self._time else ""
            log_once(self._space.domain.comm, lost_inflow_warning(when + subject, len(lost) - 1))

    def _place(self, time: float) -> None:
        """Locate the sources at a time."""
        self._time = time
        stated: list[Any] = [source.at for source in self._sources]
        with together(self._space.domain.comm):
            for index, path in self._paths.items():
                stated[index] = path(time)
        self.placement = PlacedPoints(
            self._space, stated, self.names, "sources", self._search_cells
        )
        self.location = self.placement.location

    def _cell_labels(self, times: FloatArray) -> IntArray:
        """For each time and each moving source, a number that identifies the cells that hold it."""
        space = self._space
        comm = space.domain.comm
        with together(comm):
            stated = [path(time) for time in times.tolist() for path in self._paths.values()]
        names = [self.names[index] for index in self._paths] * len(times)
        positions = in_mesh_coordinates(space.domain, stated, names)
        location = locate_periodic(space.domain, space.periods, positions, self._search_cells)
        cell_numbers = 1.0 + location.cells * comm.size + comm.rank
        sums = np.bincount(location.points, cell_numbers, len(stated)).astype(np.int64)
        return summed(comm, sums).reshape(len(times), -1)

    def strengths(self, time: float) -> FloatArray:
        """The part of its source's rate that each row of the location takes, with shape (rows,)."""
        with together(self._space.domain.comm):
            rates = self.rates(time)
        return rates[self.location.points] * self.location.fractions

    def on_facets(self, facets: BoolArray) -> IntArray:
        """The indices of the sources that lie on some facets, given with shape (d + 1, cells)."""
        location = self.location
        # The barycentric coordinate of a vertex is zero on the opposite facet.
        lies_on = facets[:, location.cells].T & (location.coordinates <= CONTAINMENT_TOLERANCE)
        counts = np.bincount(location.points[lies_on.any(axis=1)], minlength=len(self.names))
        return np.flatnonzero(summed(self._space.domain.comm, counts))

    def may_flow(self, index: int) -> bool:
        """Whether the rate of a source is ever other than zero. Not collective."""
        source = self._sources[index]
        return as_number(source.rate) != 0 or bool(source.deviation)

    def element_loads(self, strengths: FloatArray, shape_values: FloatArray) -> FloatArray:
        """The loads on the dofs of each cell, with shape (d + 1, cells). Not collective.

        Args:
            strengths: the rate in each row of the location, with shape (rows,).
            shape_values: the shape functions of any linear element, with shape (rows, d + 1).
        """
        cells = self.location.cells
        count = len(self._space.volumes)
        loads = [np.bincount(cells, strengths * values, count) for values in shape_values.T]
        return np.array(loads, dtype=float)
