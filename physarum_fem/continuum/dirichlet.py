"""The Dirichlet dofs and their values, from the fixed pressures. Everything here is collective.

A dof of the Crouzeix-Raviart space is the value at the midpoint of a facet, so the boundary data
are interpolated at those midpoints.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import anywhere, largest, together
from physarum_fem.continuum.coefficients import is_tied_to_mesh
from physarum_fem.continuum.expressions import facet_values
from physarum_fem.continuum.sources import FixedPressure
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace
from physarum_fem.errors import InputError, located, log_once, point_text
from physarum_fem.inputs.converters import as_number
from physarum_fem.inputs.functions import function_of_points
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


class _Condition(NamedTuple):
    """One fixed pressure on the owned facets.

    Attributes:
        name, value_text: what messages call it, and how they show its value.
        dofs: whether it selects each facet.
        values: its value on each facet that it selects, and zero on the others.
        is_formula: whether the value was not given as a number.
    """

    name: str
    value_text: str
    dofs: BoolArray
    values: FloatArray
    is_formula: bool


def dirichlet_data(
    space: CrouzeixRaviartSpace, pressures: Sequence[FixedPressure]
) -> tuple[BoolArray, FloatArray]:
    """Which owned facets are Dirichlet dofs, and their values. Both have the shape (facets,).

    If two conditions give one facet different values, the later one holds, with a warning.
    """
    conditions = [
        _condition(space, pressure, number) for number, pressure in enumerate(pressures, 1)
    ]
    values = np.zeros(space.element_data.owned)
    # The index of the condition that holds on each facet, or -1.
    holders = np.full(space.element_data.owned, -1)
    for index, condition in enumerate(conditions):
        values[condition.dofs] = condition.values[condition.dofs]
        holders[condition.dofs] = index
    if len(conditions) > 1:
        _warn_of_contradictions(space, conditions, holders, values)
    return holders >= 0, values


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


def _condition(space: CrouzeixRaviartSpace, pressure: FixedPressure, number: int) -> _Condition:
    name = f"pressure {number}"
    with located(name):
        selected = _selected_facets(space, pressure)
        by_cell = np.zeros(selected.shape)
        by_cell[selected] = _at_midpoints(space, pressure.value, selected)
        with together(space.domain.comm):
            if not np.isfinite(by_cell).all():
                raise InputError("its value must be a finite number on all its facets.")
    if pressure.boundary is not None:
        name += f" on '{pressure.boundary}'"
    dofs = space.at_facets(selected) > 0
    values = space.facet_mean(by_cell, selected)
    is_formula = as_number(pressure.value) is None
    return _Condition(name, _value_text(pressure.value), dofs, values, is_formula)


def _warn_of_contradictions(
    space: CrouzeixRaviartSpace, conditions: list[_Condition], holders: IntArray, values: FloatArray
) -> None:
    """Warn of each condition whose values a later one has replaced by others."""
    comm = space.domain.comm
    tolerance = SAME_PRESSURE_TOLERANCE * largest(comm, np.abs(values))
    for earlier in conditions:
        is_replaced = earlier.dofs & (np.abs(earlier.values - values) > tolerance)
        if not anywhere(comm, is_replaced):
            continue
        later = conditions[int(largest(comm, holders[is_replaced]))]
        difference = largest(comm, np.abs(earlier.values - values)[is_replaced])
        if difference < FORMULA_ROUNDING and (earlier.is_formula or later.is_formula):
            continue
        # The message does not depend on the mesh, so that a refinement does not repeat it.
        log_once(
            comm,
            f"The {earlier.name} and the {later.name} give different values to the same facets: "
            f"{earlier.value_text} and {later.value_text}. The later one holds there. Keep only "
            "one of them on those facets.",
        )


def _value_text(value: object) -> str:
    if (number := as_number(value)) is not None:
        return f"{number:.15g}"
    return repr(value) if isinstance(value, str) else "a function"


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
    if (pressure.boundary is None) == (pressure.where is None):
        raise InputError("give exactly one of boundary and where.")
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
