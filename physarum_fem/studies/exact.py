"""The exact solution of a study: the forms in which users give it, and its values at points.

A scalar field is a number, an expression, a function, a UFL expression of position, a picture, or
a mapping from regions to those. A vector field is a tuple of scalar fields, or one function.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.parallel import together, total
from physarum_fem.continuum.coefficients import as_coefficient
from physarum_fem.continuum.problem import Problem
from physarum_fem.errors import InputError, counted, located
from physarum_fem.inputs import converters
from physarum_fem.inputs.functions import (
    PointFunction,
    function_of_points,
    varies_in_time,
    vector_function_of_points,
)
from physarum_fem.inputs.rasters.images import ImageField, Overlay
from physarum_fem.meshing.domain import Domain, required_coordinate_count
from physarum_fem.meshing.means import Sampler
from physarum_fem.state import Model, State
from physarum_fem.studies.ufl_formulas import function_of_ufl

# A field is tried on this many cells before a solve. It is a round number above three, so that an
# array of points cannot be mistaken for its transpose.
TRIAL_CELLS = 5

EXACT_FLUX_FORMS = "a list with one number, expression or function for each axis, or one function"


class ExactSolution(NamedTuple):
    """The exact solution of a study. What is unknown is None."""

    power: float | None
    conductance: Any
    pressure: Any
    flux: Any


def as_exact_field(name: str, value: Any) -> Any:
    """Convert a scalar field, which must have a meaning on every level."""
    field = as_coefficient(name, value)
    if isinstance(field, Mapping):
        return converters.mapped(as_exact_field)(name, field)
    if isinstance(field, np.ndarray):
        raise InputError(
            f"{name} is a list of values, which cannot fit the cells of every level. Give one "
            "expression or function."
        )
    return function_of_ufl(name, field) if converters.is_ufl(field) else field


def as_exact_conductance(name: str, value: Any) -> Any:
    """Convert a scalar field, or a list with one for each axis of the orthotropic model."""
    is_by_axis = isinstance(value, list | tuple) and 1 <= len(value) <= 3
    if is_by_axis and not any(map(converters.is_list, value)):
        return converters.listed(as_exact_field)(name, value)
    return as_exact_field(name, value)


def as_exact_flux(name: str, value: Any) -> Any:
    """Convert a vector field. One number or expression is a vector with one component."""
    if converters.is_ufl(value) and len(value.ufl_shape) == 1:
        value = [value[axis] for axis in range(value.ufl_shape[0])]
    elif isinstance(value, str) or converters.is_ufl(value):
        value = [value]
    elif callable(value):
        return value
    elif converters.as_number(value) is not None:
        value = [value]
    if not converters.is_list(value) or isinstance(value, set | frozenset):
        raise converters.refusal(name, EXACT_FLUX_FORMS, value)
    return converters.listed(as_exact_field)(name, converters.in_axis_order(value))


def exact_time(state: State[Any]) -> float:
    """The time at which the exact solution is compared with a state. A steady state has t = inf."""
    return math.inf if state.status == "converged" or state.time is None else state.time


def uses_time(field: object) -> bool:
    """Whether a field, or any of a list of fields, depends on t."""
    return any(map(varies_in_time, field if isinstance(field, list | tuple) else [field]))


def check_exact(exact: ExactSolution, problem: Model[Any, Any], time: float) -> None:
    """Refuse an exact solution that does not suit a problem, before it is solved. Collective."""
    if exact.flux is not None and not isinstance(problem, Problem):
        raise InputError(
            "an exact flux needs a mesh. An edge of a graph carries only a flow along itself, "
            "which depends on its cross-section. Give the exact pressure or conductance."
        )
    for name in ("conductance", "pressure", "flux"):
        field = getattr(exact, name)
        if field is None:
            continue
        with located(f"the exact {name}"):
            if name == "conductance" and isinstance(field, tuple):
                _check_axes(problem, len(field))
            build = vector_sampler if name == "flux" else field_sampler
            sample = build(problem, field, time)
            with together(problem.comm), np.errstate(all="ignore"):
                values = _trial_values(problem, sample)
                is_defined = np.isfinite(values).any(axis=-1).all()
                if math.isinf(time) and uses_time(field) and not is_defined:
                    raise InputError(
                        "it uses t, and has no limit. A steady state has t = inf, so give an end "
                        "time, or leave out t."
                    )


def field_sampler(problem: Any, field: Any, time: float) -> Sampler:
    """A scalar field as a function of points and of their cells. Collective.

    A tuple of fields gives values with shape (fields, points).
    """
    if isinstance(field, tuple):
        samplers = [field_sampler(problem, each, time) for each in field]
        return lambda x, cells: np.array([sample(x, cells) for sample in samplers])
    if not isinstance(problem, Problem):
        return _in_any_cell(function_of_points(field, time, problem.graph.chart))
    if isinstance(field, Mapping):
        return _sampler_by_region(problem, field, time)
    if isinstance(field, ImageField):
        return _in_any_cell(_picture_function(problem.domain, field))
    return _in_any_cell(function_of_points(field, time, problem.domain.chart))


def vector_sampler(problem: Any, field: Any, time: float) -> Sampler:
    """A vector field on a mesh, as a function whose values have shape (3, points). Collective."""
    required = required_coordinate_count(problem.domain)
    if isinstance(field, tuple):
        components = field_sampler(problem, field, time)
    else:
        components = _in_any_cell(vector_function_of_points(field, problem.domain.chart, time))

    def sample(x: FloatArray, cells: IntArray) -> FloatArray:
        values = components(x, cells)
        if not required <= len(values) <= 3:
            raise InputError(
                f"it has {counted(len(values), 'component')}, but needs one for each of the "
                f"{required} coordinates of the mesh."
            )
        return np.vstack([values, np.zeros((3 - len(values), x.shape[1]))])

    return sample


def _in_any_cell(function: PointFunction) -> Sampler:
    return lambda x, _: function(x)


def _trial_values(problem: Any, sample: Sampler) -> FloatArray:
    """A field at some points. On a graph without positions, it must be the same everywhere."""
    if isinstance(problem, Problem):
        centroids = problem.domain.corners[:TRIAL_CELLS].mean(axis=1)
        return sample(centroids.T, np.arange(len(centroids))) if len(centroids) else np.zeros(1)
    graph = problem.graph
    values = sample(graph.layout.T, np.zeros(len(graph.nodes), dtype=int))
    if graph.positions is None and np.ptp(values) > 0:
        raise InputError("it depends on the position, but the graph's nodes have no positions.")
    return values


def _check_axes(problem: Model[Any, Any], count: int) -> None:
    if not (isinstance(problem, Problem) and problem.orthotropic):
        raise InputError("it is a list, but only the orthotropic model has one for each axis.")
    if count != problem.domain.dimension:
        raise InputError(
            f"it has {counted(count, 'component')}, but needs one for each of the "
            f"{problem.domain.dimension} axes."
        )


def _picture_function(domain: Domain, image: ImageField) -> PointFunction:
    extent = domain.extent
    with together(domain.comm):
        overlay = Overlay(image, extent, domain.frame, domain.chart, domain.dimension)
        return overlay.sampler(overlay.detail, is_mass=True)


def _sampler_by_region(problem: Problem, table: Mapping[Any, Any], time: float) -> Sampler:
    """Where regions overlap, the later one holds. The key "default" covers all other cells."""
    domain = problem.domain
    names = sorted(table, key=lambda name: name != "default")
    entries = np.full(len(domain.cell_labels), -1)
    for entry, name in enumerate(names):
        is_default = name == "default" and name not in domain.names.regions
        entries[slice(None) if is_default else domain.region(name)] = entry
    missing = int(total(domain.comm, entries < 0))
    if missing:
        raise InputError(f"{missing} cells lie in none of its regions. Add `default`.")
    samplers = [field_sampler(problem, table[name], time) for name in names]

    def sample(x: FloatArray, cells: IntArray) -> FloatArray:
        values = np.empty(len(cells))
        for entry, sample_region in enumerate(samplers):
            is_inside = entries[cells] == entry
            if is_inside.any():
                values[is_inside] = sample_region(x[:, is_inside], cells[is_inside])
        return values

    return sample
