"""A density on the cells or an inflow through a boundary, as element loads. All is collective."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import anywhere, summed, together, total
from physarum_fem.continuum.boundary_inflow import boundary_inflow
from physarum_fem.continuum.coefficients import cell_values, unresolved_warning
from physarum_fem.continuum.sources import BoundarySource, DensitySource
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace
from physarum_fem.discrete import crouzeix_raviart
from physarum_fem.discrete.balance import lost_inflow_warning
from physarum_fem.discrete.imbalance import QuadratureErrors
from physarum_fem.discrete.schedule import JumpSearch
from physarum_fem.errors import InputError, located, log_once
from physarum_fem.inputs.converters import as_number
from physarum_fem.inputs.functions import (
    function_of_points,
    is_formula,
    parsed,
    variables_of,
    varies_in_time,
)
from physarum_fem.inputs.jumps import jumps_of
from physarum_fem.inputs.rasters.images import ImageField
from physarum_fem.inputs.rates import Rates
from physarum_fem.meshing.densities import CellDensity, component_errors
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.integrals import CellIntegrals
from physarum_fem.meshing.means import Means

# A density counts as having both signs if the integral of its magnitude exceeds the magnitude of
# its integral by this fraction. It is a round value, so that slight noise gives no warning.
MIXED_SIGN_TOLERANCE = 1e-3
# A density cannot be scaled to a rate if its integral is at most this fraction of the integral of
# its magnitude. It is a round value. Such an integral may be nothing but quadrature error.
MIN_NET_DENSITY_FRACTION = 1e-6


@dataclass(frozen=True, eq=False)
class InheritedDensitySource(DensitySource):
    """A density whose cells have inherited inexact means from a coarser mesh.

    Attributes:
        integrals: the accurate means and their errors, which the cells have inherited too.
    """

    integrals: CellIntegrals = field(kw_only=True, repr=False)


def cell_density(domain: Domain, source: DensitySource, time: float) -> CellDensity:
    """The density of a source at a time, before it is scaled to any rate."""
    within = None if source.region is None else domain.region(source.region)
    first = cell_values(domain, source.density, time, within)
    # A density that varies is averaged at each stage of each time step, which must be quick.
    improves = not varies_in_time(source.density)
    density = CellDensity(domain.comm, lambda: domain.corners, first, improves=improves)
    if isinstance(source, InheritedDensitySource):
        density.values = density.values._replace(exact=False)
        density.integrals = source.integrals
    return density


class DistributedSourceTerm:
    """One density on the cells, or one inflow through a boundary.

    It is a profile in space. If the source states a rate, the profile is scaled to that integral.

    Args:
        earlier: a term on the same space whose profile is known to be the same, if there is one.

    Attributes:
        varies, profile_varies: whether the source depends on time, and whether its profile does.
        is_inexact: whether its integral on some component may have an error of quadrature.
    """

    def __init__(
        self,
        space: CrouzeixRaviartSpace,
        source: DensitySource | BoundarySource,
        earlier: "DistributedSourceTerm | None" = None,
    ) -> None:
        self._space = space
        self.source = source
        self.name = str(source.name)
        self._rate = None if source.rate is None else Rates([source.rate], [self.name])
        with located(self.name):
            self.profile_varies = varies_in_time(source.density)
        self.varies = self.profile_varies or (self._rate is not None and self._rate.varies)
        self._has_warned_of_resolution = False
        self._has_warned_of_signs = False
        self._time = 0.0
        self._facet_errors = np.empty(0)
        if earlier is None or isinstance(source, BoundarySource):
            self._profile = self._profile_at(0.0)
        else:
            self._profile = earlier.current_profile(0.0)
        self._errors: QuadratureErrors | None = None
        has_exact_total = self._rate is not None and space.element_data.components[0] == 1
        has_exact_means = self._profile.values.exact and not self.profile_varies
        if isinstance(source, BoundarySource):
            has_exact_means = source.density is None or as_number(source.density) is not None
        self.is_inexact = not (has_exact_total or has_exact_means)
        if not self.varies:
            self._warn_if_zero()

    def jumps(self) -> list[JumpSearch]:
        """The searches for the jumps in time of the rate and of the profile."""
        comm = self._space.domain.comm
        searches = [] if self._rate is None else list(self._rate.jumps(comm))
        if self.profile_varies:
            density = parsed(self.source.density)
            searches += jumps_of(comm, density, self._samples, waits_for_rejection=True)
        return searches

    def _samples(self, time: float) -> FloatArray:
        """The profile at the centres of its cells or facets. Not collective."""
        with located(self.name):
            function = function_of_points(self.source.density, time, self._space.domain.chart)
            return function(self._centres)

    @cached_property
    def _centres(self) -> FloatArray:
        domain = self._space.domain
        source = self.source
        if isinstance(source, BoundarySource):
            corners = self._space.facet_corners(domain.boundary(source.boundary).T)
        elif source.region is not None:
            corners = domain.corners[domain.region(source.region)]
        else:
            corners = domain.corners
        return corners.mean(axis=1).T

    def profile(self, time: float) -> Means:
        """Like `values`, but before the scaling to any rate."""
        return self.current_profile(time).values

    def rate_at(self, time: float) -> float | None:
        """The rate to which the profile is scaled, if the source states one."""
        if self._rate is None:
            return None
        with together(self._space.domain.comm):
            return float(self._rate(time)[0])

    def values(self, time: float) -> Means:
        """The density with shape (cells,), or a boundary's inflow with shape (d + 1, cells)."""
        profile = self.profile(time)
        rate = self.rate_at(time)
        if rate is None:
            return profile
        comm = self._space.domain.comm
        inflows = profile.means * self._space.volumes if profile.means.ndim == 1 else profile.means
        net = total(comm, inflows)
        gross = total(comm, np.abs(inflows))
        if not abs(net) > MIN_NET_DENSITY_FRACTION * gross:
            cause = "sums to zero" if gross else f"is zero on {self._support}"
            raise InputError(f"{self.name} {cause}, so it cannot be scaled to a rate.")
        self._warn_of_mixed_signs(rate, net, gross)
        return profile._replace(means=profile.means * (rate / net))

    def loads(self, time: float) -> FloatArray:
        """The element loads, with shape (d + 1, cells)."""
        space = self._space
        values = self.values(time).means
        if isinstance(self.source, BoundarySource):
            # The load of a facet's own dof is the inflow through that facet.
            return values
        return crouzeix_raviart.constant_loads(values * space.volumes, space.domain.dimension)

    def quadrature_errors(self, time: float, components: IntArray) -> QuadratureErrors | None:
        """The errors in each component, or None if there are none. `components` is by cell."""
        if not self.is_inexact:
            return None
        space = self._space
        comm = space.domain.comm
        count, _ = space.element_data.components
        profile = self.current_profile(time)
        rate = self.rate_at(time)
        inflows = profile.values.means
        if isinstance(self.source, BoundarySource):
            components = np.broadcast_to(components, inflows.shape).ravel()
            inflows = inflows.ravel()
            margins = np.bincount(components, self._facet_errors.ravel(), count).astype(float)
            self._errors = QuadratureErrors(np.zeros((2, count)), summed(comm, margins))
        else:
            inflows = inflows * space.volumes
        local = [np.bincount(components, np.maximum(s * inflows, 0.0), count) for s in (1, -1)]
        flows = summed(comm, np.array(local, dtype=float))
        if self._errors is None:
            with located(self.name):
                integrals = profile.integrals
            self._errors = component_errors(comm, integrals, space.volumes, components, flows)
        return self._errors if rate is None else self._errors.scaled_to(rate, flows)

    def warn_if_on(self, dirichlet_facets: BoolArray) -> None:
        """Warn if this is an inflow through some of these facets, with shape (d + 1, cells)."""
        source = self.source
        comm = self._space.domain.comm
        if not isinstance(source, BoundarySource) or as_number(source.rate) == 0:
            return
        areas = np.abs(self._profile.values.means)
        if not anywhere(comm, areas[dirichlet_facets]):
            return
        subject = f"{self.name} on '{source.boundary}'"
        if anywhere(comm, areas[~dirichlet_facets]):
            fraction = total(comm, areas[dirichlet_facets]) / total(comm, areas)
            subject = f"{100 * fraction:.3g}% of {subject}"
        log_once(comm, lost_inflow_warning(subject))

    def current_profile(self, time: float) -> CellDensity:
        """The profile at a time, with its integrals. It is kept until the time changes."""
        if self.profile_varies and time != self._time:
            self._profile = self._profile_at(time)
            self._time = time
            self._errors = None
        return self._profile

    def _profile_at(self, time: float) -> CellDensity:
        space = self._space
        domain = space.domain
        source = self.source
        with located(self.name):
            if isinstance(source, BoundarySource):
                inflows, self._facet_errors = boundary_inflow(space, source, time)
                profile = Means(inflows, exact=False)
                return CellDensity(domain.comm, lambda: domain.corners, profile, improves=False)
            density = cell_density(domain, source, time)
        values = density.values
        if values.is_unresolved and not self._has_warned_of_resolution:
            self._has_warned_of_resolution = True
            log_once(domain.comm, unresolved_warning(f"The density of {self.name}", values))
        return density

    @property
    def _support(self) -> str:
        return "its whole boundary" if isinstance(self.source, BoundarySource) else "the whole mesh"

    def _warn_if_zero(self) -> None:
        """Warn of a formula or a picture that gives no inflow. With a rate, it is refused."""
        density = self.source.density
        comm = self._space.domain.comm
        depends_on_place = is_formula(density) and variables_of(density)
        may_miss_mesh = isinstance(density, ImageField) or depends_on_place
        values = self._profile.values
        is_zero = not values.is_unresolved and not anywhere(comm, values.means)
        if self._rate is None and may_miss_mesh and is_zero:
            log_once(comm, f"The density of {self.name} is zero on {self._support}.")

    def _warn_of_mixed_signs(self, rate: float, net: float, gross: float) -> None:
        """Warn once of a density with both signs, if it is a picture or the rate flips its sign."""
        has_both_signs = gross > (1 + MIXED_SIGN_TOLERANCE) * abs(net)
        is_picture = isinstance(self.source.density, ImageField)
        if has_both_signs and (is_picture or rate * net < 0) and not self._has_warned_of_signs:
            self._has_warned_of_signs = True
            log_once(
                self._space.domain.comm,
                f"The density of {self.name} has negative values beside positive ones. Its sum, "
                f"{net:.6g}, is scaled to the rate, so it is a source in part and a sink in part.",
            )
