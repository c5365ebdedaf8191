"""The Dirichlet and the Robin conditions, from the fixed pressures. Everything here is collective.

A dof of the Crouzeix-Raviart space is the value at the midpoint of a facet, so the boundary data
are interpolated at those midpoints.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import anywhere, largest, together
from physarum_fem.continuum.coefficients import is_tied_to_mesh
from physarum_fem.continuum.expressions import facet_values
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace
from physarum_fem.discrete import crouzeix_raviart
from physarum_fem.discrete.pressure_conditions import (
    PressureConditions,
    require_resistances,
    transfer_coefficients,
)
from physarum_fem.discrete.schedule import JumpSearch
from physarum_fem.errors import InputError, located, log_once, point_text
from physarum_fem.inputs.conditions import FixedPressure, places_of, value_text
from physarum_fem.inputs.converters import as_number
from physarum_fem.inputs.functions import function_of_points, parsed, values_of, varies_in_time
from physarum_fem.inputs.jumps import jumps_of
from physarum_fem.meshing.enclosures import gauss_points

# Two pressures on one facet are equal if they differ by at most this fraction of the largest fixed
# pressure. It is a round value, which leaves a margin for the rounding errors of two expressions.
SAME_PRESSURE_TOLERANCE = 1e-12
# A formula that should vanish, such as sin(pi * x) at x = 1, gives less than this round value.
FORMULA_ROUNDING = 1e-14
# A `where` divides a facet if the choice of the facet is wrong for more than this fraction of it.
# It is a round value, which lets "x > 0.999" stand for the side of a square with cells above 0.01.
MIN_DIVIDED_FACET_FRACTION = 0.1
# That fraction is sampled after this round number of uniform subdivisions.
WHERE_SAMPLE_LEVELS = 3


class _Condition:
    """One fixed pressure.

    Attributes:
        name, value_text: what messages call it, and how they show its value.
        selected: the facets on which it holds, with shape (d + 1, cells).
        dofs: the same, with shape (facets,).
        transfer: the transfer coefficient that each cell gives to each of those facets. It is zero
            where the resistance is zero, and so the condition is of the Dirichlet type.
        is_drain: whether it is a Robin condition on a region.
        varies: whether its value depends on the time.
        is_formula: whether the value was not given as a number.
        is_on_region: whether its place is a region.
        is_plain: whether it is steady and has no resistance.
    """

    def __init__(self, space: CrouzeixRaviartSpace, pressure: FixedPressure, number: int) -> None:
        self._space = space
        self._value = pressure.value
        self._place = f"pressure {number}"
        label = pressure.region if pressure.boundary is None else pressure.boundary
        self.name = self._place if label is None else f"{self._place} on '{label}'"
        self.value_text = value_text(pressure)
        self.is_formula = as_number(pressure.value) is None
        self.is_on_region = pressure.region is not None
        with located(self._place):
            self.selected = _selected_facets(space, pressure)
            self.varies = varies_in_time(pressure.value)
            self.transfer = self._transfer(pressure.resistance)
        self.is_plain = not self.varies and pressure.resistance is None
        self.dofs = space.at_facets(self.selected) > 0
        self.is_drain = self.is_on_region and anywhere(space.domain.comm, self.transfer)
        self._first_values = self._evaluate(0.0)

    def values(self, time: float) -> FloatArray:
        """Its value on each owned facet that it selects, and zero on the others."""
        return self._evaluate(time) if self.varies and time != 0 else self._first_values

    def jumps(self) -> tuple[JumpSearch, ...]:
        """The searches for the jumps of its value."""
        if not self.varies:
            return ()
        return jumps_of(self._space.domain.comm, parsed(self._value), self._samples)

    @cached_property
    def _midpoints(self) -> FloatArray:
        return self._space.facet_corners(self.selected).mean(axis=1).T

    def _samples(self, time: float) -> FloatArray:
        with located(self._place):
            return values_of(self._value, self._midpoints, self._space.domain.chart, {}, time)

    def _evaluate(self, time: float) -> FloatArray:
        space = self._space
        by_cell = np.zeros(self.selected.shape)
        if self.varies:
            with together(space.domain.comm):
                by_cell[self.selected] = self._samples(time)
        else:
            with located(self._place):
                by_cell[self.selected] = _at_midpoints(space, self._value, self.selected)
        with located(self._place), together(space.domain.comm):
            if not np.isfinite(by_cell).all():
                when = f" It is not at t = {time:.6g}." if self.varies else ""
                raise InputError(f"its value must be a finite number on all its facets.{when}")
        return space.facet_mean(by_cell, self.selected)

    def _transfer(self, resistance: object) -> FloatArray:
        space = self._space
        transfer = np.zeros(self.selected.shape)
        if resistance is None:
            return transfer
        with located("resistance"):
            resistances = _at_midpoints(space, resistance, self.selected)
            with together(space.domain.comm):
                require_resistances(resistances)
        if self.is_on_region:
            # This is the mass matrix, which is diagonal on triangles, and is otherwise lumped.
            sizes = crouzeix_raviart.constant_loads(space.volumes, space.domain.dimension)
            comm = space.domain.comm
            if anywhere(comm, resistances == 0) and anywhere(comm, resistances > 0):
                raise InputError("its resistance must be positive in all the region, or zero.")
        else:
            sizes = space.facet_areas(self.selected) / space.at_cells(space.cells_at_facet)
        transfer[self.selected] = transfer_coefficients(sizes[self.selected], resistances)
        return transfer


class MeshPressures:
    """All the fixed pressures of a problem.

    If two conditions select one facet, the later one holds, with a warning if their values differ.
    But a Robin condition on a region acts in its cells, and so is added to any other condition.

    Attributes:
        conditions: the same at the owned facets, as the solvers need them.
    """

    def __init__(self, space: CrouzeixRaviartSpace, pressures: Sequence[FixedPressure]) -> None:
        self._space = space
        stated = [_Condition(space, each, number) for number, each in enumerate(pressures, 1)]
        self._drains = [each for each in stated if each.is_drain]
        self._on_facets = [each for each in stated if not each.is_drain]
        # The index of the condition that holds on each facet, or -1.
        self._holders = np.full(space.element_data.owned, -1)
        self._facet_transfer = np.zeros(space.element_data.owned)
        for index, condition in enumerate(self._on_facets):
            self._holders[condition.dofs] = index
            transfer = space.at_facets(condition.transfer)
            self._facet_transfer[condition.dofs] = transfer[condition.dofs]
        if len(self._on_facets) > 1:
            _warn_of_contradictions(space, self._on_facets, self._holders, self._facet_values(0.0))

        self._dirichlet = (self._holders >= 0) & (self._facet_transfer == 0)
        drains = sum(space.at_facets(drain.transfer) for drain in self._drains)
        self._robin = (self._facet_transfer + drains) * ~self._dirichlet
        self.conditions = PressureConditions(
            self._dirichlet,
            self._values(0.0),
            self._robin if anywhere(space.domain.comm, self._robin) else None,
            self._values if any(each.varies for each in stated) else None,
            tuple(search for each in stated for search in each.jumps()),
        )

    def drained(self, pressure: FloatArray, time: float) -> FloatArray:
        """The flow that the Robin conditions on regions take at each facet of each cell.

        The pressure has the shape (facets,), and the result has the shape (d + 1, cells).
        """
        space = self._space
        flows = np.zeros((space.domain.dimension + 1, len(space.volumes)))
        for drain in self._drains:
            flows += drain.transfer * space.at_cells(pressure - drain.values(time))
        return flows

    def has_region(self, name: str | int) -> bool:
        """Whether a name is that of a region with a fixed pressure, and not that of a boundary."""
        domain = self._space.domain
        if domain.names.has("boundary", name) or not domain.names.has("region", name):
            return False
        cells = domain.region(name)
        on_regions = [each for each in (*self._on_facets, *self._drains) if each.is_on_region]
        return anywhere(domain.comm, [each.selected[:, cells].any() for each in on_regions])

    def region_facets(self) -> BoolArray:
        """The facets (d + 1, cells) at which a flow leaves in a region, and not on a boundary."""
        space = self._space
        in_region = np.zeros((space.domain.dimension + 1, len(space.volumes)), dtype=bool)
        for index, condition in enumerate(self._on_facets):
            if condition.is_on_region:
                in_region |= condition.selected & space.at_cells(self._holders == index)
        for drain in self._drains:
            in_region |= drain.selected & space.at_cells(self._holders < 0)
        return in_region

    def _facet_values(self, time: float) -> FloatArray:
        values = np.zeros(len(self._holders))
        for index, condition in enumerate(self._on_facets):
            holds = self._holders == index
            values[holds] = condition.values(time)[holds]
        return values

    def _values(self, time: float) -> FloatArray:
        """The value at each facet. Robin conditions that are added have their weighted mean."""
        values = self._facet_values(time)
        transfer = self._facet_transfer
        for drain in self._drains:
            added = self._space.at_facets(drain.transfer) * ~self._dirichlet
            transfer = transfer + added
            values += (drain.values(time) - values) * (added / np.where(added > 0, transfer, 1.0))
        return values


def warn_of_divided_facets(space: CrouzeixRaviartSpace, pressures: Sequence[FixedPressure]) -> None:
    """Warn of each `where` that would select another part of the boundary on a finer mesh."""
    domain = space.domain
    if domain.dimension == 1:
        return
    exterior = space.at_cells(space.cells_at_facet == 1)
    corners = space.facet_corners(exterior)
    coordinates = gauss_points(domain.dimension - 1, WHERE_SAMPLE_LEVELS)
    for number, pressure in enumerate(pressures, 1):
        if pressure.where is None or is_tied_to_mesh(pressure.where):
            continue
        is_selected = _condition_holds(space, pressure.where, exterior)
        with together(domain.comm):
            # With differences, a coordinate that is constant on a facet stays exactly so.
            points = corners[:, :1] + coordinates @ (corners - corners[:, :1])
            function = function_of_points(pressure.where, None, domain.chart)
            holds = function(points.reshape(-1, 3).T).reshape(points.shape[:2]) > 0
        is_divided = (holds != is_selected[:, None]).mean(axis=1) > MIN_DIVIDED_FACET_FRACTION
        centres = np.vstack(domain.comm.allgather(corners[is_divided].mean(axis=1)))
        if len(centres):
            place = point_text(min(centres.tolist())[: domain.mesh.geometry.dim])
            log_once(
                domain.comm,
                f"The `where` of pressure {number} holds on only a part of the facet at {place}. "
                "Each level fixes the pressure on whole facets, and its bounds hold only for that "
                "choice. Use a named boundary, or give the mesh a vertex where the condition ends.",
            )


def _warn_of_contradictions(
    space: CrouzeixRaviartSpace, conditions: list[_Condition], holders: IntArray, values: FloatArray
) -> None:
    """Warn of each condition whose values a later one has replaced by others."""
    comm = space.domain.comm
    tolerance = SAME_PRESSURE_TOLERANCE * largest(comm, np.abs(values))
    for earlier in conditions:
        differences = np.abs(earlier.values(0.0) - values)
        is_replaced = earlier.dofs & (differences > tolerance)
        for index, other in enumerate(conditions):
            # Values that agree at the start may differ later, and so may the resistances.
            if not (earlier.is_plain and other.is_plain) and earlier.value_text != other.value_text:
                differences[holders == index] = np.inf
                is_replaced |= earlier.dofs & (holders == index)
        if not anywhere(comm, is_replaced):
            continue
        later = conditions[int(largest(comm, holders[is_replaced]))]
        difference = largest(comm, differences[is_replaced])
        if difference < FORMULA_ROUNDING and (earlier.is_formula or later.is_formula):
            continue
        # The message does not depend on the mesh, so that a refinement does not repeat it.
        log_once(
            comm,
            f"The {earlier.name} and the {later.name} give different values to the same facets: "
            f"{earlier.value_text} and {later.value_text}. The later one holds there. Keep only "
            "one of them on those facets.",
        )


def boundary_facets(space: CrouzeixRaviartSpace, name: str | int) -> BoolArray:
    """The facets of a named boundary, with shape (d + 1, cells). A periodic face is refused."""
    selected = space.domain.boundary(name).T
    if space.periods is not None and anywhere(
        space.domain.comm, selected & space.periods.is_on_periodic_face
    ):
        raise InputError(
            f"'{name}' lies on periodic faces, at least in part. They are joined and are no "
            "boundary, so name only the others."
        )
    return selected


def _selected_facets(space: CrouzeixRaviartSpace, pressure: FixedPressure) -> BoolArray:
    """The facets on which a condition holds, with shape (d + 1, cells)."""
    domain = space.domain
    places = places_of(pressure)
    if {"node", "at"} & set(places):
        raise InputError(
            f"`{places[-1]}` is for a graph. On a mesh, a point can hold no pressure, so use "
            "boundary, where or a small region."
        )
    if len(places) != 1:
        raise InputError("give exactly one of boundary, where and region.")
    if pressure.region is not None:
        if domain.names.has("boundary", pressure.region) and not domain.names.has(
            "region", pressure.region
        ):
            raise InputError(f"'{pressure.region}' is a boundary, so give it as boundary.")
        return np.tile(domain.region(pressure.region), (domain.dimension + 1, 1))
    if pressure.boundary is not None:
        return boundary_facets(space, pressure.boundary)

    exterior = space.at_cells(space.cells_at_facet == 1)
    selected = np.zeros_like(exterior)
    with located("where"):
        selected[exterior] = _condition_holds(space, pressure.where, exterior)
    if not anywhere(domain.comm, selected):
        lower, upper = (point_text(end[: domain.mesh.geometry.dim]) for end in domain.extent)
        periodic = "" if space.periods is None else ", and its periodic faces are no boundary"
        raise InputError(
            f"`where` holds on no boundary facet. The mesh spans {lower} to {upper}{periodic}."
        )
    return selected


def _condition_holds(
    space: CrouzeixRaviartSpace, condition: object, facets: BoolArray
) -> BoolArray:
    """For each of some facets, whether a condition holds at its midpoint or at all its vertices."""
    holds = _at_midpoints(space, condition, facets) > 0
    if is_tied_to_mesh(condition):
        return holds
    with together(space.domain.comm):
        # The midpoint of a facet on a curved boundary lies off the curve, but its vertices do not.
        corners = space.facet_corners(facets)
        function = function_of_points(condition, None, space.domain.chart)
        at_corners = function(corners.reshape(-1, 3).T) > 0
        return holds | at_corners.reshape(corners.shape[:2]).all(axis=1)


def _at_midpoints(space: CrouzeixRaviartSpace, value: object, facets: BoolArray) -> FloatArray:
    if is_tied_to_mesh(value):
        return facet_values(space.domain, value, facets)
    with together(space.domain.comm):
        function = function_of_points(value, None, space.domain.chart)
        return function(space.facet_corners(facets).mean(axis=1).T)
