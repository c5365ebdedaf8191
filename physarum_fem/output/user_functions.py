"""The user's own fields on a mesh, as values on this rank's cells or points.

A Function with degrees of freedom at the vertices is continuous, and gives its values there. Any
other Function gives its mean on each cell, and so does a UFL expression. A Function is interpolated
into a Lagrange space that holds it, so no code is compiled for it. Everything here is collective.
"""

import math
from typing import Any

import basix
import numpy as np
import ufl

import dolfinx

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.file_order import in_file_order, order_of
from physarum_fem.base.parallel import anywhere, together
from physarum_fem.continuum.coefficients import FILE_ORDER_HINT, as_coefficient, cell_values
from physarum_fem.continuum.expressions import cell_means
from physarum_fem.errors import InputError
from physarum_fem.inputs import converters
from physarum_fem.inputs.functions import varies_in_time
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.functions import new_function
from physarum_fem.output.user_fields import Place, is_array, real_array


def values_on_mesh(
    domain: Domain, value: Any, place: Place | None, time: float | None
) -> tuple[Place, FloatArray]:
    """Where a field lies, and its value on each cell or point that this rank owns.

    Args:
        domain: the mesh of the state.
        value: the field, in any form.
        place: where an array lies, if the user has said so.
        time: the time of the state, for a formula in t.
    """
    cell_count = len(domain.cell_labels)
    if (number := converters.as_number(value)) is not None:
        return "cells", np.full(cell_count, float(number))
    if converters.is_ufl(value):
        _require_real_on_mesh(domain, value)
        if isinstance(value, dolfinx.fem.Function):
            return _function_values(domain, value)
        return "cells", _expression_means(domain, value)
    if anywhere(domain.comm, is_array(value)):
        if place == "points":
            return "points", _point_rows(domain, value)
        return "cells", _cell_rows(domain, value)
    if isinstance(value, ufl.Form):
        raise InputError("it is a form. Give its integrand, without the measure.")
    with together(domain.comm):
        coefficient = as_coefficient("it", value)
    formula_time = (time or 0.0) if varies_in_time(coefficient) else None
    return "cells", cell_values(domain, coefficient, formula_time).means


def _require_real_on_mesh(domain: Domain, field: Any) -> None:
    noun = "Function" if isinstance(field, dolfinx.fem.Function) else "UFL expression"
    meshes = ufl.domain.extract_domains(field)
    is_constant = isinstance(field, dolfinx.fem.Constant)
    if not is_constant and any(mesh != domain.mesh.ufl_domain() for mesh in meshes):
        raise InputError(
            f"the {noun} lies on another mesh than the state. Interpolate it to the mesh of the "
            "state, which is state.problem.mesh."
        )
    arrays = [
        each.x.array for each in ufl.algorithms.extract_coefficients(field) if hasattr(each, "x")
    ]
    arrays += [each.value for each in ufl.algorithms.analysis.extract_constants(field)]
    if any(map(np.iscomplexobj, arrays)):
        raise InputError("its values are complex. Give its real and imaginary parts as two fields.")


def _function_values(domain: Domain, function: Any) -> tuple[Place, FloatArray]:
    space = function.function_space
    element = space.ufl_element()
    if element.is_mixed:
        raise InputError(
            "the Function has a mixed element. Give each part as a field, such as function.sub(0)."
        )
    # The user need not have updated the ghost values, and the user's Function is not changed.
    function = function.copy()
    function.x.scatter_forward()
    if element.is_symmetric:
        # DOLFINx cannot interpolate a tensor that stores only half of its components.
        return "cells", _expression_means(domain, function)
    if element.is_quadrature:
        return "cells", _quadrature_means(domain, function)
    if len(space.dofmap.dof_layout.entity_dofs(0, 0)) > 0:
        return "points", point_values(domain, _interpolated(domain, function, "Lagrange", 1))
    discontinuous = _interpolated(domain, function, "DG", element.embedded_superdegree)
    basis = discontinuous.function_space.element.basix_element
    points, weights = basix.make_quadrature(domain.mesh.basix_cell(), basis.degree)
    basis_means = weights @ basis.tabulate(0, np.asarray(points, basis.dtype))[0, :, :, 0]
    return "cells", _weighted_means(cell_dof_values(discontinuous, domain), basis_means)


def _interpolated(domain: Domain, function: Any, family: str, degree: int) -> Any:
    result = new_function(domain, family, degree, function.ufl_shape)
    result.interpolate(function)
    return result


def _quadrature_means(domain: Domain, function: Any) -> FloatArray:
    _, weights = function.function_space.ufl_element().custom_quadrature()
    return _weighted_means(cell_dof_values(function, domain), weights)


def _weighted_means(dof_values: FloatArray, weights: FloatArray) -> FloatArray:
    """The weighted mean over the second axis. A single value stays exactly as it is."""
    with np.errstate(invalid="ignore"):
        return np.einsum("cd...,d->c...", dof_values.astype(float), weights / weights.sum())


def cell_dof_values(function: Any, domain: Domain) -> FloatArray:
    """The values of a function on each owned cell, with shape (cells, dofs, *value shape)."""
    dofs = function.function_space.dofmap.list[: len(domain.cell_labels)]
    return function.x.array.reshape(-1, *function.ufl_shape)[dofs]


def point_values(domain: Domain, function: Any) -> FloatArray:
    """The values of a P1 Function at the points that this rank owns. Not collective."""
    geometry = domain.mesh.geometry
    values = np.zeros((len(geometry.x), *function.ufl_shape))
    values[domain.vertices] = cell_dof_values(function, domain)
    return values[: geometry.index_map().size_local]


def _expression_means(domain: Domain, expression: Any) -> FloatArray:
    cells = np.arange(len(domain.cell_labels))
    means = np.empty((len(cells), *expression.ufl_shape))
    if isinstance(expression, dolfinx.fem.Constant):
        means[:] = expression.value
        return means
    for index in np.ndindex(expression.ufl_shape):
        component = expression[index] if index else expression
        number = converters.as_number(component)
        # An expression may be infinite or undefined on some cells, and is saved as it is.
        with np.errstate(invalid="ignore"):
            means[:, *index] = (
                cell_means(domain, component, cells).means if number is None else number
            )
    return means


def _cell_rows(domain: Domain, array: Any) -> FloatArray:
    """The rows of the owned cells, from an array over those cells or from `to_numpy`."""
    order = order_of(array)
    is_in_file_order = order is not None and not order.is_overwritten
    with together(domain.comm):
        values = real_array(array)
        if order is not None and is_in_file_order:
            if len(values) != order.cells:
                raise InputError(
                    f"it has the shape {values.shape}, but needs a row for each cell. Transpose it."
                )
        elif len(values) != len(domain.cell_labels):
            raise InputError(_wrong_length_text(domain, len(values)))
    _require_same_value_shape(domain, values)
    width = math.prod(values.shape[1:])
    if width > 0:
        # A coefficient is checked for the order of its cells, so one component is read as one.
        component = np.nan_to_num(values.reshape(len(values), width)[:, 0], posinf=0, neginf=0)
        cell_values(domain, in_file_order(component, order))
    return values[domain.rows[1]] if is_in_file_order else values


def _wrong_length_text(domain: Domain, row_count: int) -> str:
    text = (
        f"it has {row_count} rows, but needs one for each of the {len(domain.cell_labels)} cells "
        "that the rank owns."
    )
    if row_count == domain.cell_count:
        return f"{text} {FILE_ORDER_HINT}"
    if row_count == domain.mesh.geometry.index_map().size_global:
        return (
            f'{text} For an array over the points of to_numpy, give ("points", array). For the '
            "values of a Function, give the Function itself, since they have another order."
        )
    return text


def _point_rows(domain: Domain, array: Any) -> FloatArray:
    """The rows of the owned points, from an array over all the `points` of `to_numpy`."""
    point_map = domain.mesh.geometry.index_map()
    with together(domain.comm):
        values = real_array(array)
        if len(values) != point_map.size_global:
            raise InputError(
                f"it has {len(values)} rows, but needs one for each of the "
                f"{point_map.size_global} points of to_numpy."
            )
    _require_same_value_shape(domain, values)
    return values[domain.rows[0][: point_map.size_local]]


def _require_same_value_shape(domain: Domain, values: FloatArray) -> None:
    shapes = set(domain.comm.allgather(values.shape[1:]))
    if len(shapes) > 1:
        raise InputError(
            f"its rows have the shape {min(shapes)} on some ranks, but {max(shapes)} on others."
        )
