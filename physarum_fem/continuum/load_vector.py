"""The load vector b_i = (S, phi_i) of the pressure equation. Everything here is collective.

The source term S is a sum of Dirac sources, densities and inflows through boundaries. Each gives
element loads, with shape (d + 1, cells), which are then summed at the facets. The sources and the
sinks are assembled apart, so that the sinks can be scaled to balance the sources.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import anywhere, smallest, together, total
from physarum_fem.continuum.distributed_sources import DistributedSourceTerm
from physarum_fem.continuum.point_sources import PointSourceTerm
from physarum_fem.continuum.sources import BoundarySource, PointSource, Source
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace
from physarum_fem.continuum.width import TubeWidth
from physarum_fem.discrete import crouzeix_raviart
from physarum_fem.discrete.imbalance import QuadratureErrors
from physarum_fem.discrete.schedule import JumpSearch


class ElementLoads(NamedTuple):
    """The loads of the sources and of the sinks. Each array has the shape (2, d + 1, cells).

    Attributes:
        in_cells: those of the Dirac sources and the densities.
        on_boundaries: those of the boundary sources.
    """

    in_cells: FloatArray
    on_boundaries: FloatArray

    @property
    def cell_inflows(self) -> FloatArray:
        """The inflow of all the sources and of all the sinks into each cell, (2, cells)."""
        return np.asarray((self.in_cells + self.on_boundaries).sum(axis=1))


class MeshSourceTerm:
    """All the sources of a problem, as a `SourceTerm`.

    Args:
        earlier: gives a term whose profile is known to be that of a source, if there is one.

    Attributes:
        width: the width of the tubes, if there is one. The Dirac sources are then smoothed.
        points: the Dirac sources.
        distributed: the densities and the boundary sources.
        varies: whether any source depends on time.
        density_varies: whether the profile of any density does.
        is_inexact: whether the integral of any density is not known exactly.
    """

    def __init__(
        self,
        space: CrouzeixRaviartSpace,
        sources: Sequence[Source],
        width: TubeWidth | None,
        earlier: Callable[[Source], DistributedSourceTerm | None] = lambda source: None,
    ) -> None:
        self._space = space
        self.width = width
        point_sources = [source for source in sources if isinstance(source, PointSource)]
        others = [source for source in sources if not isinstance(source, PointSource)]
        self.points = PointSourceTerm(space, point_sources)
        self.distributed = [DistributedSourceTerm(space, each, earlier(each)) for each in others]
        points_vary = self.points.rates.varies or self.points.moves
        self.varies = points_vary or any(term.varies for term in self.distributed)
        self.density_varies = any(term.profile_varies for term in self.distributed)
        self.is_inexact = any(term.is_inexact for term in self.distributed)

    def at(self, time: float) -> "MeshSourceTerm":
        """The same sources, whose `points` have their location at a time."""
        source_term = copy.copy(self)
        source_term.points = self.points.at(time)
        return source_term

    def jumps(self) -> list[JumpSearch]:
        """The searches for the jumps of the load vector in time."""
        of_points = self.points.jumps(is_smoothed=self.width is not None)
        return of_points + [search for term in self.distributed for search in term.jumps()]

    def loads(self, time: float) -> FloatArray:
        """The load vectors of the sources and of the sinks, with shape (2, facets)."""
        return self._assemble(time, self.distributed)

    def point_loads(self, time: float) -> FloatArray:
        """The load vectors of the point sources and of the point sinks, with shape (2, facets)."""
        return self._assemble(time, [])

    def dirac_loads(self, strengths: FloatArray, time: float = 0.0) -> FloatArray:
        """The element loads of Dirac sources of one sign, with shape (d + 1, cells)."""
        points = self.points.at(time)
        if self.width is None or not points.names:
            return points.element_loads(strengths, points.location.shape_values)
        p1_loads = points.element_loads(strengths, points.location.coordinates)
        inflow = self.width.smoothed_inflow(p1_loads)
        return crouzeix_raviart.constant_loads(inflow, self._space.domain.dimension)

    def element_loads(self, time: float, multiples: FloatArray | None) -> ElementLoads:
        """The loads that each cell gives to its facets.

        Args:
            multiples: a factor for each source, with the point sources first. None means ones.
        """
        points = self.points.at(time)
        point_count = len(points.names)
        if multiples is None:
            multiples = np.ones(point_count + len(self.distributed))
        strengths = points.strengths(time) * multiples[points.location.points]
        signed_parts = (np.maximum, np.minimum)
        in_cells = np.stack([self.dirac_loads(part(strengths, 0.0), time) for part in signed_parts])
        on_boundaries = np.zeros_like(in_cells)
        for multiple, term in zip(multiples[point_count:], self.distributed, strict=True):
            loads = multiple * term.loads(time)
            sums = on_boundaries if isinstance(term.source, BoundarySource) else in_cells
            sums += [part(loads, 0.0) for part in signed_parts]
        return ElementLoads(in_cells, on_boundaries)

    def boundary_source_facets(self) -> BoolArray:
        """The facets of the boundary sources, with shape (d + 1, cells). Not collective."""
        domain = self._space.domain
        facets = np.zeros(domain.facet_labels.shape, dtype=bool)
        for term in self.distributed:
            if isinstance(term.source, BoundarySource):
                facets |= domain.boundary(term.source.boundary)
        return facets.T

    def absolute_vertex_loads(self) -> FloatArray:
        """The P1 element loads of the sources' magnitudes at t = 0, with shape (d + 1, cells)."""
        loads = self.dirac_loads(np.abs(self.points.strengths(0.0)))
        for term in self.distributed:
            loads = loads + np.abs(term.loads(0.0))
        return crouzeix_raviart.loads_at_vertices(loads)

    def sizes(self) -> FloatArray:
        comm = self._space.domain.comm
        with together(comm):
            rates = np.abs(self.points.rates(0.0))
        return np.append(rates, [total(comm, np.abs(term.loads(0.0))) for term in self.distributed])

    def quadrature_errors(self, time: float, components: IntArray) -> dict[int, QuadratureErrors]:
        of_cells = self._space.at_cells(components)[0]
        return {
            number: errors
            for number, term in enumerate(self.distributed, len(self.points.names))
            if (errors := term.quadrature_errors(time, of_cells)) is not None
        }

    def describe(self, nodes: BoolArray, sign: int) -> str:
        comm = self._space.domain.comm
        cells = self._space.at_cells(nodes)[0]
        location = self.points.location
        is_match = cells[location.cells] & (sign * self.points.strengths(0.0) > 0)
        first = smallest(comm, location.points[is_match])
        if np.isfinite(first):
            return self.points.placement.describe(int(first))
        for term in self.distributed:
            if anywhere(comm, sign * term.loads(0.0)[:, cells] > 0):
                return term.name
        return "a source"

    def drop_sources_on(self, dirichlet: BoolArray) -> None:
        """Drop the point sources on these Dirichlet facets, and warn of any inflow there.

        Such a source has no effect on the exact solution. But the shape functions of its cell's
        other facets do not vanish there, so it would drive a flow through that cell.
        """
        comm = self._space.domain.comm
        if not anywhere(comm, dirichlet):
            return
        facets = self._space.at_cells(dirichlet)
        self.points.drop_on(facets)
        for term in self.distributed:
            term.warn_if_on(facets)

    def _assemble(self, time: float, distributed: list[DistributedSourceTerm]) -> FloatArray:
        strengths = self.points.at(time).strengths(time)
        sources = self.dirac_loads(np.maximum(strengths, 0.0), time)
        sinks = self.dirac_loads(np.minimum(strengths, 0.0), time)
        for term in distributed:
            loads = term.loads(time)
            sources += np.maximum(loads, 0.0)
            sinks += np.minimum(loads, 0.0)
        return np.stack([self._space.at_facets(sources), self._space.at_facets(sinks)])
