"""The conductance at the start, from the argument `initial`. Everything here is collective."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl

import dolfinx

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import anywhere, require_same_ranks
from physarum_fem.continuum.coefficients import Coefficient, cell_values, require_on_cells
from physarum_fem.continuum.spaces import CrouzeixRaviartSpace, cell_function
from physarum_fem.errors import InputError
from physarum_fem.inputs.converters import is_ufl
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.supermesh.transfer import Supermesh


def initial_on_own_mesh(domain: Domain, initial: Any) -> Any:
    """The argument, or its projection if it is a Function or a UFL expression on another mesh."""
    if not isinstance(initial, tuple):
        return _projected(domain, initial, _conductance_means)
    return tuple(tuple(_projected(domain, entry, _entry_means) for entry in row) for row in initial)


def initial_conductance(
    space: CrouzeixRaviartSpace, initial: Coefficient, *, has_background: bool
) -> FloatArray:
    """The checked conductance at the start, with shape (elements,)."""
    by_axis = [initial] * space.elements_per_cell
    if space.elements_per_cell > 1 and _is_vector_function(initial):
        by_axis = _components(initial, space.elements_per_cell)
    means = _checked_means(space.domain, by_axis)
    if not has_background and not anywhere(space.domain.comm, means):
        raise InputError("it is zero everywhere, but must be positive.")
    return np.concatenate(means)


def _projected(
    domain: Domain, value: Coefficient, means_of: Callable[[Domain, Coefficient], FloatArray]
) -> Coefficient:
    """The value itself, or the projection of its cell means if it lies on another mesh."""
    mesh = _mesh_of(value)
    if mesh is None or mesh.ufl_domain() == domain.mesh.ufl_domain():
        return value
    require_same_ranks(mesh.comm, domain.comm)
    source = Domain.from_mesh(mesh)
    means = means_of(source, value)
    return cell_function(domain, "initial", Supermesh(source, domain).project(means))


def _conductance_means(domain: Domain, initial: Coefficient) -> FloatArray:
    if _is_vector_function(initial):
        return np.column_stack(_checked_means(domain, _components(initial, domain.dimension)))
    return _checked_means(domain, [initial])[0]


def _entry_means(domain: Domain, entry: Coefficient) -> FloatArray:
    """The cell means of one entry of a tensor, which may be negative."""
    return cell_values(domain, entry).means


def _mesh_of(initial: Coefficient) -> "dolfinx.mesh.Mesh[Any] | None":
    """The mesh of a Function, or of the first Function in a UFL expression."""
    if not is_ufl(initial):
        return None
    for function in ufl.algorithms.extract_coefficients(initial):
        if isinstance(function, dolfinx.fem.Function):
            return function.function_space.mesh
    return None


def _is_vector_function(initial: Coefficient) -> bool:
    return isinstance(initial, dolfinx.fem.Function) and bool(initial.ufl_shape)


def _components(function: Any, count: int) -> list[Coefficient]:
    if function.ufl_shape[0] < count:
        raise InputError(f"a vector needs {count} components, not {function.ufl_shape[0]}.")
    return [function.sub(axis).collapse() for axis in range(count)]


def _checked_means(domain: Domain, conductances: Sequence[Coefficient]) -> list[FloatArray]:
    means = [cell_values(domain, coefficient).means for coefficient in conductances]
    for values in means:
        require_on_cells(domain, values >= 0, values, "positive")
    return means
