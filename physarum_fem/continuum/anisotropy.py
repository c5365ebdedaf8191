"""A cost that depends on the direction.

Let n be a unit direction and a the anisotropy on a cell, and let A = n n^T + a (I - n n^T). A step
d then costs the length of A d. This is the isotropic model after a change of variables, in which
the gradient on each cell is multiplied by A^-1 and the flux by A. `CrouzeixRaviartSpace` makes
that change, so the solvers never see the anisotropy.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

import dolfinx

from physarum_fem.base import geometry
from physarum_fem.base.arrays import BoolArray, FloatArray, in_space
from physarum_fem.base.file_order import in_file_order, order_of
from physarum_fem.base.parallel import anywhere, together, total
from physarum_fem.continuum.coefficients import (
    Coefficient,
    as_coefficient,
    cell_samples,
    cell_values,
    require_on_cells,
    unresolved_warning,
)
from physarum_fem.errors import InputError, counted, located, log_once, point_text
from physarum_fem.inputs import converters
from physarum_fem.inputs.functions import function_of_points, vector_function_of_points
from physarum_fem.meshing.domain import Domain, required_coordinate_count
from physarum_fem.meshing.means import Means

# A direction counts as normal to a cell if its tangential part is at most this fraction of it.
# Vertices in single precision tilt a cell by a tenth of this.
MIN_TANGENTIAL_FRACTION = 1e-4
# A direction may vanish on two cells plus this fraction of all cells, as at a pole or at the centre
# of a vortex. It is a round value. A much larger one would let a wrong direction pass.
MAX_DIRECTIONLESS_CELL_FRACTION = 1e-3
# The largest anisotropy, and the inverse of the smallest. The matrix contains its square, which
# leaves about six digits at this value.
MAX_ANISOTROPY = 1e5
# The step in degrees of latitude, about 11 m, by which north is found as a finite difference. It is
# a round value, far above rounding and far below the scale on which a projection turns.
LATITUDE_STEP = 1e-4

DIRECTION_FORMS = (
    "one number, expression or array for each axis, or a function or a Function of vectors"
)


def as_direction(name: str, value: Any) -> Any:
    """Convert a vector field to a tuple of its components, or keep one object that has them all."""
    if isinstance(value, Mapping):
        return _components_by_region(name, value)
    if converters.is_ufl(value):
        if len(value.ufl_shape) != 1:
            raise converters.refusal(name, DIRECTION_FORMS, value)
        return value
    if callable(value):
        return value
    if not (converters.is_list(value) or converters.is_frame(value)):
        raise converters.refusal(name, DIRECTION_FORMS, value)

    value = converters.in_axis_order(value)
    has_row_per_cell = getattr(value, "ndim", 1) > 1 and value.shape[-1] <= 3
    if has_row_per_cell:
        columns = np.moveaxis(converters.masked_array(name, value), -1, 0)
        components = [in_file_order(column, order_of(value)) for column in columns]
    else:
        components = list(value)
    if len(components) > 3:
        raise InputError(
            f"{name} has {len(components)} components, but takes one for each axis. For a vector "
            "on each cell, give an array (cells, axes)."
        )
    return converters.listed(as_coefficient)(name, components)


class Anisotropy:
    """The tensor A on each cell. Construction is collective.

    Attributes:
        stated_direction: the direction as the user stated it, with shape (cells, 3).
        along: the unit vectors n, which are tangent to their cells, with shape (cells, 3). They
            are zero where the direction vanishes, and A is the identity there.
        across: the anisotropy a, which is the cost of a step across n.
    """

    def __init__(self, domain: Domain, direction: Any, anisotropy: Coefficient) -> None:
        self._domain = domain
        with located("anisotropy"):
            self.across = _checked_anisotropy(domain, anisotropy)
        if self.across.is_unresolved:
            log_once(domain.comm, unresolved_warning("The anisotropy", self.across))
        with located("direction"):
            self._components = _components(domain, direction)
            columns = [self._sampled(component) for component in self._components]
            self.stated_direction = in_space(np.column_stack(columns))
            sizes = np.abs(self.stated_direction).max(axis=1, initial=0.0)
            require_on_cells(domain, np.isfinite(sizes), sizes, "finite")
            self.along = self._unit_tangents(self.stated_direction)
            _report_missing_direction(domain, ~self.along.any(axis=1) & (self.across.means != 1))
        self._ratios = np.where(self.along.any(axis=1), self.across.means, 1.0)

    def stretched(self, vectors: FloatArray, power: int = 1) -> FloatArray:
        """The product of a power of A and vectors with shape (cells, ..., 3)."""
        shape = (len(vectors),) + (1,) * (vectors.ndim - 2)
        along = self.along.reshape(*shape, 3)
        ratios = self._ratios.reshape(*shape, 1) ** power
        parallel = along * np.einsum("...x,...x->...", along, vectors)[..., None]
        return parallel + ratios * (vectors - parallel)

    @cached_property
    def cell_means(self) -> list[Means]:
        """The means of the anisotropy and of each component of the direction.

        Their flags say whether A is constant on each cell. The first use is collective.
        """
        with located("direction"):
            components = [cell_values(self._domain, component) for component in self._components]
        return [self.across, *components]

    @property
    def is_constant_on_cells(self) -> bool:
        """Whether A is constant on each cell. The first use is collective."""
        return all(values.exact for values in self.cell_means)

    def at_points(self, points: FloatArray) -> Iterator["Anisotropy"]:
        """The tensor at each of some barycentric points, in place of that of the cell. Collective.

        Where the direction has no value at a point, the tensor of the cell is kept.
        """
        columns = [self.across.means, *self.stated_direction.T]
        samples = np.repeat(np.array(columns)[:, :, None], len(points), axis=2)
        for row, values in zip(samples, self.cell_means, strict=False):
            for part in values.varying:
                row[part.cells] = cell_samples(self._domain, part, points, is_density=False)
        for ratios, *components in np.nan_to_num(samples, posinf=0, neginf=0).transpose(2, 0, 1):
            along = self._unit_tangents(np.column_stack(components))
            is_valid = along.any(axis=1) & (ratios > 0)
            yield self._with_tensor(
                np.where(is_valid[:, None], along, self.along),
                np.where(is_valid, ratios, self._ratios),
            )

    def _with_tensor(self, along: FloatArray, ratios: FloatArray) -> "Anisotropy":
        other = copy.copy(self)
        other.along = along
        other._ratios = ratios  # noqa: SLF001
        return other

    def _sampled(self, component: Any) -> FloatArray:
        """One component of the direction on each cell."""
        domain = self._domain
        is_python_function = callable(component) and not converters.is_ufl(component)
        if not (isinstance(component, str) or is_python_function):
            return cell_values(domain, component).means
        # A formula is evaluated at the centroids, since its mean would cancel where its sign flips.
        with together(domain.comm):
            function = function_of_points(component, None, domain.chart)
            return function(domain.corners.mean(axis=1).T)

    def _unit_tangents(self, vectors: FloatArray) -> FloatArray:
        """The vectors, projected onto their cells and normalised. Negligible ones become zero."""
        # Scaling by the largest component keeps the norm from overflow and underflow.
        sizes = np.abs(vectors).max(axis=1, initial=0.0)
        vectors = vectors / np.where(sizes > 0, sizes, 1.0)[:, None]
        vectors = _from_east_and_north(self._domain, vectors)
        if self._domain.dimension < 3:
            frames = geometry.tangent_frames(self._domain.corners)
            tangential = np.einsum("nx,nkx->nk", vectors, frames)
            vectors = np.einsum("nk,nkx->nx", tangential, frames)
        lengths = np.linalg.norm(vectors, axis=1)
        return vectors / np.where(lengths > MIN_TANGENTIAL_FRACTION, lengths, np.inf)[:, None]


def anisotropy_of(
    domain: Domain, direction: Any, anisotropy: Coefficient | None
) -> Anisotropy | None:
    """The tensor that a problem's arguments state, or None if it is isotropic. Collective."""
    if direction is None:
        if anisotropy is None or converters.as_number(anisotropy) == 1:
            return None
        raise InputError("an anisotropy needs a direction, along which a step costs one.")
    if anisotropy is None:
        raise InputError("a direction needs an anisotropy, which is the cost of a step across it.")
    return Anisotropy(domain, direction, anisotropy)


def _components_by_region(name: str, vectors: Mapping[Any, Any]) -> tuple[dict[Any, Any], ...]:
    """Turn a mapping from regions to vectors into one mapping for each component."""
    table = converters.mapped(converters.listed(converters.formula))(name, vectors)
    lengths = {len(vector) for vector in table.values()}
    if len(lengths) != 1:
        raise InputError(f"{name} needs the same number of components in each region.")
    return tuple(
        {region: vector[axis] for region, vector in table.items()} for axis in range(lengths.pop())
    )


def _checked_anisotropy(domain: Domain, anisotropy: Coefficient) -> Means:
    values = cell_values(domain, anisotropy)
    require_on_cells(domain, values.means > 0, values.means, "positive")
    is_in_range = np.abs(np.log(values.means)) <= np.log(MAX_ANISOTROPY)
    requirement = f"between {1 / MAX_ANISOTROPY:g} and {MAX_ANISOTROPY:g}"
    require_on_cells(domain, is_in_range, values.means, requirement)
    return values


def _report_missing_direction(domain: Domain, is_missing: BoolArray) -> None:
    """Warn if a few cells need a direction and have none, and refuse if many do. Collective."""
    count = int(total(domain.comm, is_missing))
    if count == 0:
        return
    own_example = domain.corners[is_missing][:1].mean(axis=1)
    example = np.vstack(domain.comm.allgather(own_example))[0]
    where = point_text(example[: domain.mesh.geometry.dim])
    finding = f"is zero, or normal to the mesh, on {counted(count, 'cell')}, as near {where}"
    allowed = 2 + MAX_DIRECTIONLESS_CELL_FRACTION * domain.cell_count
    if count > allowed or not anywhere(domain.comm, ~is_missing):
        raise InputError(f"it {finding}. Give one there, or make the anisotropy 1.")
    log_once(domain.comm, f"The direction {finding}. The anisotropy is taken as 1 there.")


def _from_east_and_north(domain: Domain, vectors: FloatArray) -> FloatArray:
    """On a map in degrees, turn components towards east and north into those of its projection."""
    chart = domain.chart
    if chart is None or chart.centre is None:
        return vectors
    degrees = chart.to_degrees(domain.corners.mean(axis=1)[:, :2])
    north = chart.to_plane(np.add(degrees, (0, LATITUDE_STEP))) - chart.to_plane(degrees)
    north /= np.linalg.norm(north, axis=1, keepdims=True)
    east = north[:, ::-1] * [1, -1]
    return in_space(vectors[:, :1] * east + vectors[:, 1:2] * north)


def _components(domain: Domain, direction: Any) -> list[Any]:
    """The components of a direction, each as a scalar coefficient. Collective."""
    components: list[Any]
    if isinstance(direction, tuple):
        components = list(direction)
    elif isinstance(direction, dolfinx.fem.Function) and direction.function_space.num_sub_spaces:
        components = [direction.sub(axis).collapse() for axis in range(direction.ufl_shape[0])]
    elif isinstance(direction, dolfinx.fem.Constant):
        components = direction.value.tolist()
    elif converters.is_ufl(direction):
        components = list(direction)
    else:
        function = vector_function_of_points(direction, domain.chart)
        with together(domain.comm):
            # More than three trial points tell the axis of the points from that of the components.
            count = len(function(domain.extent.mean(axis=0)[:, None] * np.ones(5)))
        components = [_component_function(function, axis) for axis in range(count)]
    needed = required_coordinate_count(domain)
    if not needed <= len(components) <= 3:
        raise InputError(f"it needs {needed} components, one for each axis, not {len(components)}.")
    return components


def _component_function(
    function: Callable[[FloatArray], FloatArray], axis: int
) -> Callable[[FloatArray], Any]:
    return lambda points: function(points)[axis]
