"""The evaluation of DOLFINx Functions and UFL expressions on the cells and facets of a mesh.

A Function is evaluated directly. Only a UFL expression is compiled, which needs a C compiler.
"""

import math
from typing import Any

import basix
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

import dolfinx

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.geometry import facet_vertices
from physarum_fem.base.parallel import anywhere, largest
from physarum_fem.errors import InputError, StackError
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.functions import new_function
from physarum_fem.meshing.means import Means, UniformIntegrand
from physarum_fem.meshing.quadrature import Quadrature
from physarum_fem.meshing.refinement import Refinement

# The degree of the Gauss-Jacobi rule that averages a UFL expression, with three points along each
# axis. Its weights are positive, so a positive expression has a positive mean.
UFL_QUADRATURE_DEGREE = 5
# A UFL expression counts as constant on a cell if its samples there differ by at most this fraction
# of its largest value. It is a round value, some thousands of times the rounding error.
UFL_CONSTANT_TOLERANCE = 1e-12


def cell_means(domain: Domain, field: Any, cells: IntArray) -> Means:
    """The mean of a Function or a UFL expression on each of some cells. Collective."""
    _require_scalar_on_mesh(domain, field)
    if not isinstance(field, dolfinx.fem.Function):
        _require_values_in_cells(field)
        return _expression_means(domain, field, cells)
    dofs = field.function_space.dofmap.list
    if dofs.shape[1] == 1:
        # The Function is in DG0 already.
        return Means(field.x.array[dofs[cells, 0]].astype(float), exact=True)

    def sample(points: FloatArray, rows: IntArray) -> FloatArray:
        return _evaluate_function(field, points.T, cells[rows])

    return Quadrature(domain.comm, domain.corners[cells], sample, cells=cells).nonadaptive_means()


def _require_values_in_cells(expression: Any) -> None:
    on_facets = (ufl.classes.Restricted, ufl.classes.GeometricFacetQuantity, ufl.classes.FacetAvg)
    if any(isinstance(part, on_facets) for part in unique_pre_traversal(expression)):
        raise InputError(
            "the UFL expression has values only on facets, as jump, avg and FacetNormal do. It "
            "needs a value inside each cell."
        )


def cell_samples(domain: Domain, field: Any, cells: IntArray, points: FloatArray) -> FloatArray:
    """The values at barycentric points in some cells, with shape (cells, points). Collective."""
    if not isinstance(field, dolfinx.fem.Function):
        return _evaluate_expression(domain, field, points[:, 1:], cells)
    x = (points @ domain.corners[cells]).reshape(-1, 3)
    values = _evaluate_function(field, x, cells.repeat(len(points)))
    return values.reshape(len(cells), len(points)).astype(float)


def refined_field(domain: Domain, field: Any, refinement: Refinement) -> Any:
    """The same Function or UFL expression on a refinement of its mesh. Collective."""
    if isinstance(field, dolfinx.fem.Function):
        return _refined_function(domain, field, refinement)
    fine_mesh = refinement.domain.mesh
    replacements = {ufl.SpatialCoordinate(domain.mesh): ufl.SpatialCoordinate(fine_mesh)}
    for function in ufl.algorithms.extract_coefficients(field):
        replacements[function] = _refined_function(domain, function, refinement)
    for constant in ufl.algorithms.analysis.extract_constants(field):
        replacements[constant] = dolfinx.fem.Constant(fine_mesh, constant.value)
    refined = ufl.replace(field, replacements)
    if domain.mesh.ufl_domain() in ufl.domain.extract_domains(refined):
        raise InputError(
            "a UFL expression that uses the geometry of its cells has no meaning on a finer mesh."
        )
    return refined


def facet_values(domain: Domain, field: Any, selected: BoolArray) -> FloatArray:
    """The values at the midpoints of the facets that a mask (d + 1, cells) selects. Collective."""
    midpoint = np.full((1, domain.dimension), 1 / domain.dimension)
    return _facet_samples(domain, field, selected, midpoint)[:, 0]


def facet_means(domain: Domain, field: Any, selected: BoolArray) -> FloatArray:
    """The means on the facets that a mask (d + 1, cells) selects. Collective."""
    if domain.dimension == 1:
        return facet_values(domain, field, selected)
    facet_type = basix.CellType.interval if domain.dimension == 2 else basix.CellType.triangle
    points, weights = map(np.array, basix.make_quadrature(facet_type, UFL_QUADRATURE_DEGREE))
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    return _facet_samples(domain, field, selected, barycentric) @ (weights / weights.sum())


def _facet_samples(
    domain: Domain, field: Any, selected: BoolArray, points: FloatArray
) -> FloatArray:
    """The values at barycentric points (points, d) of some facets, with shape (facets, points)."""
    _require_scalar_on_mesh(domain, field)
    facets, cells = np.nonzero(selected)
    dimension = domain.dimension
    # These are the barycentric coordinates in the cell, with shape (d + 1, points, d + 1).
    in_cell = points @ np.eye(dimension + 1)[facet_vertices(dimension)]
    if isinstance(field, dolfinx.fem.Function):
        x = (in_cell[facets] @ domain.corners[cells]).reshape(-1, 3)
        values = _evaluate_function(field, x, cells.repeat(len(points)))
        return values.reshape(len(cells), len(points))
    # The coordinates on the reference cell are the barycentric coordinates but the first.
    reference = in_cell.reshape(-1, dimension + 1)[:, 1:]
    values = _evaluate_expression(domain, field, reference, cells)
    return values.reshape(len(cells), *in_cell.shape[:2])[np.arange(len(cells)), facets]


def _require_scalar_on_mesh(domain: Domain, field: Any) -> None:
    meshes = ufl.domain.extract_domains(field)
    if field.ufl_shape or any(mesh != domain.mesh.ufl_domain() for mesh in meshes):
        noun = "Function" if isinstance(field, dolfinx.fem.Function) else "UFL expression"
        raise InputError(f"a {noun} must be a scalar on the problem's own mesh.")
    if ufl.algorithms.extract_arguments(field) or field.ufl_free_indices:
        raise InputError("a UFL expression may have no test or trial function, and no free index.")


def _expression_means(domain: Domain, expression: Any, cells: IntArray) -> Means:
    rule = basix.make_quadrature(
        domain.mesh.basix_cell(), UFL_QUADRATURE_DEGREE, basix.QuadratureType.gauss_jacobi
    )
    points, weights = map(np.array, rule)
    values = _evaluate_expression(domain, expression, points, cells)
    scale = largest(domain.comm, np.abs(values))
    varies = np.ptp(values, axis=1) > UFL_CONSTANT_TOLERANCE * scale
    means = values @ (weights / weights.sum())
    if not anywhere(domain.comm, varies):
        return Means(means, exact=True, sampled=True)

    def sample(barycentric: FloatArray) -> FloatArray:
        return _evaluate_expression(domain, expression, barycentric[:, 1:], cells)

    may_jump = ufl.algorithms.analysis.has_type(expression, ufl.classes.Condition)
    integrand = UniformIntegrand(cells, sample, may_jump)
    return Means(means, exact=False, sampled=True, integrands=(integrand,))


def _refined_function(domain: Domain, function: Any, refinement: Refinement) -> Any:
    """A Function on the finer mesh, in the discontinuous space that holds it exactly."""
    degree = function.function_space.ufl_element().embedded_superdegree
    fine = new_function(refinement.domain, "DG", degree, function.ufl_shape)
    nodes = fine.function_space.element.interpolation_points
    barycentric = np.column_stack([1 - nodes.sum(axis=1), nodes])
    x = barycentric @ refinement.coordinates @ domain.corners[refinement.parents]
    values = _evaluate_function(function, x.reshape(-1, 3), refinement.parents.repeat(len(nodes)))
    size = math.prod(function.ufl_shape)
    rows = refinement.redistribute(values.reshape(len(x), len(nodes) * size))
    dofs = fine.function_space.dofmap.list[: len(rows)]
    fine.x.array.reshape(-1, size)[dofs] = rows.reshape(*dofs.shape, size)
    fine.x.scatter_forward()
    return fine


def _evaluate_function(function: Any, points: FloatArray, cells: IntArray) -> FloatArray:
    """The values at points with shape (points, 3), each of which lies in the given cell."""
    dtype = function.function_space.mesh.geometry.x.dtype
    return function.eval(points.astype(dtype), cells.astype(np.int32)).ravel()


def _evaluate_expression(
    domain: Domain, expression: Any, points: FloatArray, cells: IntArray
) -> FloatArray:
    """The values at points of the reference cell, with shape (cells, points)."""
    if isinstance(expression, ufl.classes.Condition):
        expression = ufl.conditional(expression, 1.0, 0.0)
    dtype = domain.mesh.geometry.x.dtype
    try:
        compiled = dolfinx.fem.Expression(
            expression, points.astype(dtype), domain.comm, dtype=dtype
        )
    except Exception as error:
        error_class = StackError if "compil" in repr(error).lower() else InputError
        raise error_class(
            f"DOLFINx cannot compile the UFL expression, which takes a C compiler: {error!r}"
        ) from error
    values = compiled.eval(domain.mesh, cells.astype(np.int32))
    return values.reshape(len(cells), len(points)).astype(float)
