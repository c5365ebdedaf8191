"""The load vector b_i = (S, phi_i) of the pressure equation. Everything here is collective.

The source term S is a sum of Dirac sources, densities and inflows through boundaries. Each gives
element loads, with shape (d + 1, cells), which are then summed at the facets. The sources and the
sinks are assembled apart, so that the sinks can be scaled to balance the sources.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import anywhere, smallest, summed, together, total
from physarum_fem.continuum.distributed_sources import DistributedSourceTerm
from physarum_fem.continuum.location import CONTAINMENT_TOLERANCE, locate, locate_periodic
from physarum_fem.continuum.sources import PointSource, Source
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace
from physarum_fem.continuum.width import TubeWidth
from physarum_fem.discrete import crouzeix_raviart
from physarum_fem.discrete.balance import lost_inflow_warning
from physarum_fem.discrete.imbalance import QuadratureErrors
from physarum_fem.errors import InputError, log_once, point_text
from physarum_fem.inputs.converters import OnPlane, as_number
from physarum_fem.inputs.geo.maps import in_range
from physarum_fem.inputs.rates import Rates
from physarum_fem.meshing.domain import required_coordinate_count

# A point source up to this fraction of a cell's diameter outside the mesh is moved onto it, since
# it was meant for the curve or surface that the mesh approximates. A sphere lies about this far
# from facets that are as long as its radius. The limit doubles with each refinement.
MAX_SOURCE_PROJECTION_DISTANCE = 0.17
# A move by more than this fraction of a cell's diameter gets a warning. The factor is a round
# value, so that rounding in the coordinates gives no warning.
MIN_REPORTED_PROJECTION_DISTANCE = 100 * CONTAINMENT_TOLERANCE
# The coordinates of a source must be below this, so that a squared distance cannot overflow.
MAX_SOURCE_COORDINATE = 1e150


class PointSourceTerm:
    """The Dirac sources. Each is shared equally by all the cells that contain it.

    The load vector therefore does not depend on the partition.

    Attributes:
        names: the name of each source.
        rates: a function of time that gives the rate of each source.
        location: the cells that contain the sources. It has a row for each source and cell.
    """

    def __init__(self, space: CrouzeixRaviartSpace, sources: Sequence[PointSource]) -> None:
        self._space = space
        self._sources = sources
        self.names = [str(source.name) for source in sources]
        self.rates = Rates([source.rate for source in sources], self.names)
        self._positions = self._stated_positions()
        if space.periods is None:
            self.location = locate(space.domain, self._positions)
        else:
            self.location = locate_periodic(space.domain, space.periods, self._positions)
            is_wrapped = (space.periods.wrapped(self._positions) != self._positions).any(axis=1)
            self._warn_of_moves(np.flatnonzero(is_wrapped), "by whole periods")
        self._require_near_mesh()
        is_projected = self.location.distance > MIN_REPORTED_PROJECTION_DISTANCE
        self._warn_of_moves(np.flatnonzero(is_projected), "onto the mesh")

    def describe(self, index: int) -> str:
        """The name and the position of a source, for a message."""
        return f"{self.names[index]} at {self._position_text(self._positions[index])}"

    def position_on_mesh(self, at: Sequence[float]) -> OnPlane:
        """The point of the mesh at which the source with these stated coordinates was placed."""
        return OnPlane(self._positions_on_mesh[tuple(at)])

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

    @cached_property
    def _positions_on_mesh(self) -> dict[tuple[float, ...], list[float]]:
        stated = (tuple(source.at) for source in self._sources)
        return dict(zip(stated, self.location.nearest.tolist(), strict=True))

    def _stated_positions(self) -> FloatArray:
        """The checked positions in the coordinates of the mesh, with shape (sources, 3)."""
        domain = self._space.domain
        needed = required_coordinate_count(domain)
        positions = np.tile(domain.extent[0], (len(self._sources), 1))
        for index, source in enumerate(self._sources):
            if len(source.at) < needed:
                raise InputError(f"{source.name} needs {needed} coordinates, not {source.at}.")
            positions[index, : len(source.at)] = source.at

        is_finite = (np.abs(positions) < MAX_SOURCE_COORDINATE).all(axis=1)
        if not is_finite.all():
            index = int(np.argmin(is_finite))
            where = self._position_text(positions[index])
            raise InputError(f"{self.names[index]} lies at {where}; coordinates must be finite.")

        if domain.chart is not None and domain.chart.centre is not None:
            # Coordinates that cannot be degrees are taken to be in the plane of the projection.
            in_degrees = [
                not isinstance(source.at, OnPlane) and in_range(position)
                for source, position in zip(self._sources, positions, strict=True)
            ]
            positions[in_degrees] = domain.chart.to_plane(positions[in_degrees])
        return positions

    def _require_near_mesh(self) -> None:
        limit = MAX_SOURCE_PROJECTION_DISTANCE * 2.0**self._space.domain.refinements
        outside = np.flatnonzero(self.location.distance > limit)
        if len(outside) == 0:
            return
        first = outside[0]
        nearest = self._position_text(self.location.nearest[first])
        others = f" In all, {len(outside)} sources lie outside." if len(outside) > 1 else ""
        raise InputError(
            f"{self.describe(first)} lies outside the mesh. The nearest point inside is "
            f"{nearest}.{others}{self._map_hint(first)}"
        )

    def _warn_of_moves(self, moved: IntArray, how: str) -> None:
        if len(moved) == 0:
            return
        others = f", and {len(moved) - 1} more likewise" if len(moved) > 1 else ""
        where = self._position_text(self.location.nearest[moved[0]])
        log_once(
            self._space.domain.comm, f"Moved {self.describe(moved[0])} {how}, to {where}{others}."
        )

    def _map_hint(self, index: int) -> str:
        """A sentence on the mistake that may have put a source outside a map, or else nothing."""
        domain = self._space.domain
        at = np.array(self._sources[index].at[:2])
        larger_first = np.sort(np.abs(at))[::-1]
        if domain.chart is None or not in_range(larger_first):
            return ""
        if domain.chart.centre is None:
            return f" The mesh is in {domain.chart.system}, not in degrees."
        swapped = domain.chart.to_plane(at[::-1])
        is_inside = ((swapped >= domain.extent[0, :2]) & (swapped <= domain.extent[1, :2])).all()
        return " The longitude comes first." if is_inside else ""

    def _position_text(self, point: FloatArray) -> str:
        """A point as the user would write it, without coordinates that are only rounding."""
        domain = self._space.domain
        if domain.chart is not None and domain.chart.centre and np.isfinite(point).all():
            return point_text(domain.chart.to_degrees(point[:2]).round(6))
        # Multiplying by zero keeps a NaN, which the message must show.
        rounded = np.where(np.abs(point) > 1e-12 * np.ptp(domain.extent), point, point * 0)
        axes = 3 if point[2] else domain.mesh.geometry.dim
        return point_text(rounded[:axes])


class MeshSourceTerm:
    """All the sources of a problem, as a `SourceTerm`.

    Attributes:
        width: the width of the tubes, if there is one. The Dirac sources are then smoothed.
        points: the Dirac sources.
        distributed: the densities and the boundary sources.
        varies: whether any source depends on time.
        density_varies: whether the profile of any density does.
        is_inexact: whether the integral of any density is not known exactly.
    """

    def __init__(
        self, space: CrouzeixRaviartSpace, sources: Sequence[Source], width: TubeWidth | None
    ) -> None:
        self._space = space
        self.width = width
        point_sources = [source for source in sources if isinstance(source, PointSource)]
        others = [source for source in sources if not isinstance(source, PointSource)]
        self.points = PointSourceTerm(space, point_sources)
        self.distributed = [DistributedSourceTerm(space, source) for source in others]
        self.varies = self.points.rates.varies or any(term.varies for term in self.distributed)
        self.density_varies = any(term.profile_varies for term in self.distributed)
        self.is_inexact = any(term.is_inexact for term in self.distributed)

    def loads(self, time: float) -> FloatArray:
        """The load vectors of the sources and of the sinks, with shape (2, facets)."""
        return self._assemble(time, self.distributed)

    def point_loads(self, time: float) -> FloatArray:
        """The load vectors of the point sources and of the point sinks, with shape (2, facets)."""
        return self._assemble(time, [])

    def dirac_loads(self, strengths: FloatArray) -> FloatArray:
        """The element loads of Dirac sources of one sign, with shape (d + 1, cells)."""
        points = self.points
        if self.width is None or not points.names:
            return points.element_loads(strengths, points.location.shape_values)
        p1_loads = points.element_loads(strengths, points.location.coordinates)
        inflow = self.width.smoothed_inflow(p1_loads)
        return crouzeix_raviart.constant_loads(inflow, self._space.domain.dimension)

    def cell_inflows(self, time: float, multiples: FloatArray | None) -> FloatArray:
        """The inflow of the sources and of the sinks into each cell, with shape (2, cells).

        Args:
            multiples: a factor for each source, with the point sources first. None means ones.
        """
        point_count = len(self.points.names)
        if multiples is None:
            multiples = np.ones(point_count + len(self.distributed))
        strengths = self.points.strengths(time) * multiples[self.points.location.points]
        distributed = [
            multiple * term.loads(time)
            for multiple, term in zip(multiples[point_count:], self.distributed, strict=True)
        ]
        inflows = []
        for signed_part in (np.maximum, np.minimum):
            loads = self.dirac_loads(signed_part(strengths, 0.0))
            for term_loads in distributed:
                loads = loads + signed_part(term_loads, 0.0)
            inflows.append(loads.sum(axis=0))
        return np.stack(inflows)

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
            return self.points.describe(int(first))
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
        points = self.points
        on_facets = points.on_facets(facets)
        points.location.fractions[np.isin(points.location.points, on_facets)] = 0
        lost = [index for index in on_facets.tolist() if points.may_flow(index)]
        if lost:
            log_once(comm, lost_inflow_warning(points.describe(lost[0]), len(lost) - 1))
        for term in self.distributed:
            term.warn_if_on(facets)

    def _assemble(self, time: float, distributed: list[DistributedSourceTerm]) -> FloatArray:
        strengths = self.points.strengths(time)
        sources = self.dirac_loads(np.maximum(strengths, 0.0))
        sinks = self.dirac_loads(np.minimum(strengths, 0.0))
        for term in distributed:
            loads = term.loads(time)
            sources += np.maximum(loads, 0.0)
            sinks += np.minimum(loads, 0.0)
        return np.stack([self._space.at_facets(sources), self._space.at_facets(sinks)])
