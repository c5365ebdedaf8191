"""Several load cases on a mesh, each as a linear combination of distinct sources.

A source that occurs in many load cases is discretised only once. Everything here is collective.
`physarum_fem.discrete.load_cases` computes the mean and the modes of the combinations.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csc_array, hstack

from physarum_fem.base import limits
from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.identity import Identity
from physarum_fem.base.parallel import largest, on_root, together, total
from physarum_fem.continuum.load_vector import MeshSourceTerm
from physarum_fem.continuum.point_sources import PointSourceTerm
from physarum_fem.continuum.sources import BoundarySource, DensitySource, PointSource, Source
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace
from physarum_fem.discrete.imbalance import QuadratureErrors
from physarum_fem.discrete.load_cases import Deviations, Patterns
from physarum_fem.errors import InputError, not_negative
from physarum_fem.inputs.converters import instance, is_path, listed, point
from physarum_fem.inputs.geo.maps import in_range
from physarum_fem.inputs.loads import Load, SourceCatalogue, combinations_of, single_load
from physarum_fem.inputs.paths import present_position
from physarum_fem.inputs.rates import Rate
from physarum_fem.inputs.tables.sites import Site, SiteFrame, sites_of
from physarum_fem.meshing.domain import Domain
from physarum_fem.model.load_combinations import LoadCombinations

# The load vector of a smoothed Dirac source is cut off below this fraction of its peak, to keep it
# sparse. It is a round value, far below the default tolerance of a solve.
SMOOTHED_SOURCE_CUTOFF = 1e-10

MESH_SOURCE_TYPES = (PointSource, DensitySource, BoundarySource)
as_sources = listed(instance(*MESH_SOURCE_TYPES), lone=MESH_SOURCE_TYPES)


def site_frame_of(domain: Domain) -> SiteFrame:
    """The coordinates in which the rows of a table of sites are placed on a domain."""
    lower, upper = domain.extent
    nearest_to_origin = np.clip(0, lower, upper)
    is_solid = bool(upper[2] > lower[2])
    return SiteFrame(domain.chart, is_solid=is_solid, could_be_degrees=in_range(nearest_to_origin))


def sources_and_combinations(
    domain: Domain, sources: Sequence[Source], loads: Sequence[Load]
) -> tuple[list[Source], LoadCombinations | Deviations | None]:
    """The distinct sources of a problem, with names, and how its load cases combine them.

    The second result is None for a single load case. It numbers the point sources first.
    """
    if (only_load := single_load(loads)) is not None:
        return _sources_of_load(only_load, "load 1"), None
    if loads:
        return combinations_of(loads, _MeshSourceCatalogue(domain), PointSource)
    named = _named(sources, "")
    return named, _deviations(named)


def transfer_load(domain: Domain, load: Load, transfer: Callable[[Source], Source]) -> Load:
    """A load on this domain, with each of its sources or sites transferred to another mesh."""
    if load.pairs is None:
        return replace(load, sources=[transfer(source) for source in load.sources])
    sites = []
    for site in _MeshSourceCatalogue(domain).sites(load.pairs):
        source = transfer(PointSource(site.place, 1.0))
        assert isinstance(source, PointSource)
        place: Any = source.at
        sites.append(site._replace(place=place))
    return replace(load, pairs=sites)


class MeshPatterns:
    """A `SeparableSourceTerm`: the load vector of each source, with the point sources first."""

    def __init__(self, space: CrouzeixRaviartSpace, source_term: MeshSourceTerm) -> None:
        self._space = space
        self._source_term = source_term
        # The point sources at their last location, and their columns.
        self._kept: tuple[PointSourceTerm, csc_array] | None = None
        self.varies = source_term.varies
        self.density_varies = source_term.density_varies
        self.is_inexact = source_term.is_inexact

    def quadrature_errors(self, time: float, components: IntArray) -> dict[int, QuadratureErrors]:
        return self._source_term.quadrature_errors(time, components)

    def patterns(self, time: float) -> Patterns:
        space = self._space
        with together(space.domain.comm):
            amounts = self._source_term.points.rates(time).tolist()
        point_count = len(amounts)
        points = self._source_term.points.at(time)
        if self._kept is None or self._kept[0] is not points:
            self._kept = points, self._point_columns(time)
        columns = [self._kept[1]]
        source_numbers = list(range(point_count))
        for number, term in enumerate(self._source_term.distributed, point_count):
            loads = term.loads(time)
            # A density may have both signs, so its two parts get a column each.
            for sign in (1.0, -1.0):
                columns.append(_column(space.at_facets(np.maximum(sign * loads, 0.0))))
                source_numbers.append(number)
                amounts.append(sign)
        return Patterns(hstack(columns, format="csc"), np.array(source_numbers), np.array(amounts))

    def _point_columns(self, time: float) -> csc_array:
        """The load vector of each point source at unit rate, with shape (facets, sources)."""
        element_data = self._space.element_data
        location = self._source_term.points.at(time).location
        count = len(self._source_term.points.names)
        if self._source_term.width is not None and count > 0:
            smoothed = [self._smoothed_column(index, time) for index in range(count)]
            return hstack(smoothed, format="csc")
        values = location.fractions * location.shape_values.T
        dofs = element_data.nodes[:, location.cells].ravel()
        columns = np.tile(location.points, len(values))
        return element_data.sparse_columns(dofs, columns, values.ravel(), count)

    def _smoothed_column(self, index: int, time: float) -> csc_array:
        comm = self._space.domain.comm
        location = self._source_term.points.at(time).location
        strengths = location.fractions * (location.points == index)
        inflow = self._space.at_facets(self._source_term.dirac_loads(strengths, time))
        inflow *= inflow > SMOOTHED_SOURCE_CUTOFF * largest(comm, inflow)
        return _column(inflow / total(comm, inflow))


class _MeshSourceCatalogue(SourceCatalogue):
    """The distinct sources of some load cases on a mesh."""

    def __init__(self, domain: Domain) -> None:
        super().__init__(site_frame_of(domain))
        self._domain = domain

    def terms(self, load: Load, name: str) -> list[tuple[int, float]]:
        return [self._term(source) for source in _sources_of_load(load, name)]

    def site(self, site: Site, rate: Rate) -> tuple[int, float]:
        return self._term(PointSource(point(site.name, site.place), rate, name=site.name))

    def sites(self, pairs: Any) -> list[Site]:
        if not is_path(pairs):
            return sites_of(pairs, self.frame)
        return on_root(self._domain.comm, lambda: sites_of(pairs, self.frame))

    def _term(self, source: Source) -> tuple[int, float]:
        return self.term(source_key(source), source.rate, lambda rate: replace(source, rate=rate))


def source_key(source: Source) -> Hashable:
    """A key that is the same for two sources if only their rates and names differ."""
    if isinstance(source, PointSource):
        at = present_position(source.at)
        return Identity(at) if callable(at) else tuple(at)
    is_plain = source.density is None or isinstance(source.density, str | int | float)
    density: Any = source.density if is_plain else Identity(source.density)
    if isinstance(source, BoundarySource):
        return ("boundary", density, source.boundary)
    return ("density", density, source.region)


def _named(sources: Sequence[Source], prefix: str) -> list[Source]:
    """The sources with a prefix before each name. A source without a name gets its number.

    Any DOLFINx Constant in a position is read.
    """
    named: list[Source] = []
    for number, source in enumerate(sources, 1):
        changes: dict[str, Any] = {"name": prefix + (source.name or f"source {number}")}
        if isinstance(source, PointSource):
            changes["at"] = present_position(source.at)
        named.append(replace(source, **changes))
    return named


def _deviations(sources: Sequence[Source]) -> Deviations | None:
    """The standard deviations of the point sources' rates, or None if none of them fluctuates."""
    points = [source for source in sources if isinstance(source, PointSource)]
    values = np.full(len(sources), np.nan)
    for index, source in enumerate(points):
        if source.deviation is not None:
            values[index] = not_negative(f"the deviation of {source.name}", source.deviation)
    fluctuating = int(np.sum(values > 0))
    limits.LOADS.check("the problem", fluctuating)
    if fluctuating == 0:
        return None
    return Deviations(values, lambda index: str(points[index].name))


def _sources_of_load(load: Load, name: str) -> list[Source]:
    if load.density is not None:
        raise InputError("on a mesh, a load's density is a DensitySource among its sources.")
    sources = _named(as_sources("its sources on a mesh", load.sources), f"{name}, ")
    if any(getattr(source, "deviation", None) is not None for source in sources):
        raise InputError("the source of a load takes no deviation. Use sources in place of loads.")
    return sources


def _column(values: FloatArray) -> csc_array:
    return csc_array(values[:, None])
