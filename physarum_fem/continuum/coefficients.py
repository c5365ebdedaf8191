"""The projection of a coefficient onto DG0, which is its mean on each cell.

A coefficient may be a number, an expression, a Python function, a mapping from regions to values,
a picture, a DOLFINx Function, a UFL expression or an array over the cells. `as_coefficient`
converts an argument to one of these forms, and `cell_values` computes the means.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from PIL import Image

import dolfinx

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray, in_space
from physarum_fem.base.file_order import FileOrder, in_file_order, order_of
from physarum_fem.base.geometry import diameters
from physarum_fem.base.parallel import anywhere, together, total
from physarum_fem.continuum import expressions
from physarum_fem.continuum.location import CONTAINMENT_TOLERANCE, locate
from physarum_fem.errors import InputError, counted, located, log_once, point_text, warn_about_input
from physarum_fem.inputs import converters
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.functions import function_of_points, parse_expression, varies_in_time
from physarum_fem.inputs.geo.systems import is_same_system, system_name
from physarum_fem.inputs.rasters.images import ImageField, Overlay
from physarum_fem.inputs.rasters.pixels import name_of
from physarum_fem.meshing.domain import Domain, file_order_of
from physarum_fem.meshing.means import Means, VaryingPart
from physarum_fem.meshing.quadrature import DEFAULT_QUADRATURE_BUDGET, Quadrature
from physarum_fem.meshing.refinement import Refinement

type Coefficient = (
    float
    | str
    | Callable[..., Any]
    | Mapping[Any, float | str]
    | ImageField
    | dolfinx.fem.Function[Any]
    | FloatArray
)

# A picture is averaged with about this many samples over the whole mesh. It is a round value that
# bounds the time. Pixels that are finer than the spacing of the samples are averaged first.
IMAGE_SAMPLE_BUDGET = 1e7
# Whatever that budget says, the edges of a cell may be bisected this often to sample a picture,
# and one cell has at most two to the power of the second number of pieces. Both are round values.
MIN_IMAGE_SUBDIVISIONS = 3
MAX_LOG2_IMAGE_PIECES_PER_CELL = 18
# A formula in t is averaged again at each stage of each time step, so its search for small features
# gets this many times less effort. It is a round value that trades those features against time.
TIME_DEPENDENT_EFFORT_DIVISOR = 16

FILE_ORDER_HINT = (
    "For an array in the order of this mesh's file, as those of to_numpy are, give "
    "array[domain.rows[1]]."
)

# The coordinate system of the first raster that was laid on each mesh without a chart.
_first_raster_systems: WeakKeyDictionary[object, str] = WeakKeyDictionary()


class CellFormula(NamedTuple):
    """A coefficient that computes its own means on some cells, which is collective."""

    means_on: Callable[[IntArray], Means]


def as_coefficient(name: str, value: Any) -> Any:
    """Convert an argument to a `Coefficient`. An array with two or three axes is a picture."""
    if converters.is_series(value) and set(value.index) == set(range(len(value))):
        value = value.sort_index()
    elif isinstance(value, Mapping) or converters.is_series(value):
        return converters.mapped(as_coefficient)(name, value)
    if isinstance(value, Image.Image) or (converters.is_path(value) and not isinstance(value, str)):
        return ImageField(value)
    if converters.is_list(value) or converters.is_frame(value):
        return _as_cell_array_or_picture(name, value)
    if isinstance(value, ImageField):
        return value
    return converters.formula(name, value)


def is_tied_to_mesh(coefficient: object) -> bool:
    """Whether a coefficient has a meaning only on the mesh for which it was made."""
    if isinstance(coefficient, Mapping):
        coefficient = tuple(coefficient.values())
    if isinstance(coefficient, tuple):
        return any(map(is_tied_to_mesh, coefficient))
    is_field = converters.is_ufl(coefficient) and converters.as_number(coefficient) is None
    return is_field or isinstance(coefficient, np.ndarray)


def refined_coefficient(domain: Domain, coefficient: Any, refinement: Refinement) -> Any:
    """The same function of position on a refinement of the mesh. Collective."""
    if not is_tied_to_mesh(coefficient):
        return coefficient
    if isinstance(coefficient, Mapping):
        return {
            region: refined_coefficient(domain, value, refinement)
            for region, value in coefficient.items()
        }
    if isinstance(coefficient, tuple):
        return tuple(refined_coefficient(domain, value, refinement) for value in coefficient)
    if isinstance(coefficient, np.ndarray):
        # A masked cell can only lie outside the region of the array, or in a density.
        return refinement.inherit(cell_values(domain, coefficient, 0.0).means)
    return expressions.refined_field(domain, coefficient, refinement)


def cell_values(
    domain: Domain, coefficient: Any, time: float | None = None, within: BoolArray | None = None
) -> Means:
    """The mean of a coefficient on each owned cell. Collective.

    Args:
        time: if it is given, the coefficient is a source density. A density may depend on t, and
            is zero where it has no data.
        within: the cells on which to evaluate, with shape (cells,). The other means are zero.
    """
    count = len(domain.cell_labels)
    cells = np.arange(count) if within is None else np.flatnonzero(within)
    is_density = time is not None
    if (number := converters.as_number(coefficient)) is not None:
        values = Means(np.full(len(cells), float(number)), exact=True)
    elif isinstance(coefficient, CellFormula):
        values = coefficient.means_on(cells)
    elif isinstance(coefficient, np.ndarray):
        values = _from_array(domain, coefficient, cells, is_density)
    elif isinstance(coefficient, Mapping):
        values = _from_regions(domain, coefficient, cells, time)
    elif converters.is_ufl(coefficient):
        values = expressions.cell_means(domain, coefficient, cells)
    elif isinstance(coefficient, ImageField):
        with located(name_of(coefficient.path)):
            values = _from_image(domain, coefficient, cells, is_density)
    else:
        values = _from_formula(domain, coefficient, cells, time)
    means = np.zeros(count)
    means[cells] = values.means
    require_on_cells(domain, np.isfinite(means), means, "a finite number")
    if not (values.exact or values.varying):
        values = values._replace(varying=(VaryingPart(cells, coefficient),))
    return values._replace(means=means)


def enclosable_expression(coefficient: object) -> Expression | None:
    """The coefficient as an expression that interval arithmetic can enclose, if it is one."""
    if not isinstance(coefficient, str):
        return None
    expression = parse_expression(coefficient, 0.0)
    return None if expression.variables & {"lon", "lat"} else expression


def cell_samples(
    domain: Domain, part: VaryingPart, points: FloatArray, *, is_density: bool
) -> FloatArray:
    """A coefficient at the same barycentric points in each of its cells, at t = 0. Collective.

    The points have the shape (points, d + 1), and the result has the shape (cells, points).
    """
    cells, coefficient = part
    if converters.is_ufl(coefficient):
        return expressions.cell_samples(domain, coefficient, cells, points)
    with together(domain.comm):
        if isinstance(coefficient, ImageField):
            overlay = Overlay(
                coefficient, domain.extent, domain.frame, domain.chart, domain.dimension
            )
            function = overlay.sampler(overlay.detail, is_density)
        else:
            function = function_of_points(coefficient, 0.0 if is_density else None, domain.chart)
        x = (domain.corners[cells].transpose(2, 0, 1) @ points.T).reshape(3, -1)
        values = function(x) if len(cells) else np.empty(0)
    return values.reshape(len(cells), len(points))


def require_on_cells(
    domain: Domain, is_valid: BoolArray, values: FloatArray, requirement: str
) -> None:
    """Refuse values that are not valid on every cell, and name one such place. Collective."""
    with together(domain.comm):
        if not is_valid.all():
            cell = int(np.argmin(is_valid))
            where = domain.corners[cell].mean(axis=0)[: domain.mesh.geometry.dim]
            raise InputError(
                f"it is {values[cell]:g} near {point_text(where)}, but must be {requirement}."
            )


def unresolved_warning(name: str, values: Means) -> str:
    """The warning for a coefficient that has features finer than the cells."""
    if values.is_unreliable:
        return (
            f"{name} has features finer than the cells, and too fine to integrate, so the result "
            "may be inaccurate. Widen them at the same integral, or mesh them as regions."
        )
    return (
        f"{name} has features finer than the cells, which act only through each cell's mean. "
        "Use smaller cells there."
    )


def _as_cell_array_or_picture(name: str, value: Any) -> Any:
    values = converters.masked_array(name, value)
    order = order_of(value)
    if values.ndim == 1 or (values.ndim == 2 and 1 in values.shape):
        values = in_file_order(values.ravel(), order)
        values.flags.writeable = False
        return values
    if order is not None and order.cells in values.shape:
        raise InputError(
            f"{name} takes one value for each cell, but this array has the shape "
            f"{values.shape}. Choose one of its components."
        )
    with located(name):
        return ImageField(value if converters.is_frame(value) else values)


def _from_array(domain: Domain, array: Any, cells: IntArray, is_density: bool) -> Means:
    """An array from `to_numpy` has the order of the mesh's file. Any other has the rank's order."""
    order = order_of(array)
    is_overwritten = order is not None and order.is_overwritten
    if anywhere(domain.comm, order is not None and not is_overwritten):
        _require_file_order(domain, order)
        return Means(np.asarray(array, dtype=float)[domain.rows[1][cells]], exact=True)

    # The array of a DG0 Function goes on with the ghost cells. But if each rank holds all cells,
    # such an array cannot be told from one in the order of the file.
    owned = len(domain.cell_labels)
    held = owned + domain.mesh.topology.index_map(domain.dimension).num_ghosts
    if anywhere(domain.comm, held < domain.cell_count) and array.shape == (held,):
        array = array[:owned]
    with together(domain.comm):
        if array.shape != domain.cell_labels.shape:
            hint = f" {FILE_ORDER_HINT}" if array.shape == (domain.cell_count,) else ""
            raise InputError(f"an array needs one value for each cell that the rank owns.{hint}")
    if not is_density:
        masked = int(total(domain.comm, np.ma.getmaskarray(array)[cells]))
        if masked:
            raise InputError(f"it has {counted(masked, 'masked cell')}, but needs a value in each.")
    values = np.array(np.ma.filled(array, 0.0), dtype=float)
    if is_overwritten:
        log_once(
            domain.comm,
            "An array comes from to_numpy, but plain values have replaced all of its own. So it is "
            f"read in the order of the DOLFINx mesh's cells. {FILE_ORDER_HINT}",
        )
    elif domain.comm.size == 1 and _seems_in_file_order(domain, values):
        log_once(
            domain.comm,
            "An array is read in the order of the DOLFINx mesh's cells, but this one seems to "
            f"follow the input. {FILE_ORDER_HINT}",
        )
    return Means(values[cells], exact=True)


def _seems_in_file_order(domain: Domain, values: FloatArray) -> bool:
    """Whether the values are less than half as rough if they are read in the order of the file."""
    vertices = domain.vertices
    cells_at_vertex = np.bincount(vertices.ravel())[vertices]

    def roughness(field: FloatArray) -> float:
        sums = np.bincount(vertices.ravel(), np.repeat(field, vertices.shape[1]))
        return np.abs(sums[vertices] / cells_at_vertex - field[:, None]).sum()

    with np.errstate(invalid="ignore"):
        return 2 * roughness(values[domain.rows[1]]) < roughness(values)


def _require_file_order(domain: Domain, order: FileOrder | None) -> None:
    """Refuse an array unless it is in the order of this mesh's file on every rank. Collective."""
    expected = file_order_of(domain)
    with together(domain.comm):
        if order is None or order.is_overwritten:
            raise InputError(
                "the array comes from to_numpy on some ranks, but is a plain array on others. "
                "Give the same kind of array on every rank."
            )
        if order.checksum is None:
            raise InputError(
                "the array comes from to_numpy, but its order of cells is no longer known, because "
                "it was masked, reshaped, or combined with an array of another mesh. If it still "
                "has the order of this mesh's file, give np.ma.filled(array, 0)[domain.rows[1]]. "
                "If it has the order of this rank's cells, give np.asarray(array)."
            )
        if order != expected:
            raise InputError(
                f"the array belongs to another mesh: its {order.cells} cells are not the "
                f"{expected.cells} cells of this one, in the same places and the same order. Use "
                "the mesh of its state, or interpolate it to this mesh."
            )


def _from_regions(
    domain: Domain, table: Mapping[Any, Any], cells: IntArray, time: float | None
) -> Means:
    """Where regions overlap, the later one holds. The key "default" covers all other cells."""
    unassigned = np.isin(np.arange(len(domain.cell_labels)), cells)
    default_first = sorted(table, key=lambda name: name != "default")
    parts = []
    for name in reversed(default_first):
        if name == "default" and name not in domain.names.regions:
            assigned = unassigned
        else:
            assigned = unassigned & domain.region(name)
        if anywhere(domain.comm, assigned):
            if varies_in_time(table[name]):
                raise InputError(f"its value in '{name}' may not depend on time.")
            parts.append(cell_values(domain, table[name], time, assigned))
        unassigned = unassigned & ~assigned
    missing = int(total(domain.comm, unassigned))
    if missing:
        raise InputError(
            f"{missing} cells lie in none of its regions. Add `default`, or the other regions: "
            f"{domain.names.listing('region')}."
        )
    values = Means.summed(parts, len(unassigned))
    return values._replace(means=values.means[cells])


def _from_image(domain: Domain, image: ImageField, cells: IntArray, is_density: bool) -> Means:
    comm = domain.comm
    dimension = domain.dimension
    corners = domain.corners
    cell_size = total(comm, diameters(corners)) / domain.cell_count
    affordable = int(np.log2(IMAGE_SAMPLE_BUDGET / domain.cell_count) / dimension)
    max_subdivisions = min(
        max(affordable, MIN_IMAGE_SUBDIVISIONS), MAX_LOG2_IMAGE_PIECES_PER_CELL // dimension
    )
    with together(comm):
        overlay = Overlay(image, domain.extent, domain.frame, domain.chart, dimension)
        sample = overlay.sampler(cell_size / 2**max_subdivisions, is_density)
        pixel_size = overlay.detail
    if domain.chart is None and overlay.system is not None:
        _warn_about_two_systems(domain, overlay.system)

    subdivisions = None
    if cell_size > 2 * pixel_size:
        # The few points of the usual quadrature could miss whole pixels.
        needed = int(np.ceil(np.log2(cell_size / pixel_size))) + 1
        subdivisions = min(needed, max_subdivisions)
    quadrature = Quadrature(
        comm, corners[cells], lambda x, _: sample(x), cells=cells if is_density else None
    )
    values = quadrature.nonadaptive_means(subdivisions)
    if is_density:
        return values
    _require_data(domain, overlay, cells)
    hides_features = overlay.hides_features(corners[cells].mean(axis=1).T, cell_size)
    return values._replace(is_unresolved=anywhere(comm, hides_features) and not values.exact)


def _warn_about_two_systems(domain: Domain, system: str) -> None:
    """Warn if rasters in different systems lie on a mesh that states no system of its own."""
    first = _first_raster_systems.setdefault(domain.mesh, system)
    if not is_same_system(first, system):
        warn_about_input(
            f"it is in {system_name(system)}, but another raster on this mesh is in "
            f"{system_name(first)}. The mesh states no system, so neither is converted."
        )


def _require_data(domain: Domain, overlay: Overlay, cells: IntArray) -> None:
    """Refuse a pixel without data in these cells, which their samples may have missed."""
    # It is enough to test the pixels without data that lie beside a pixel with data.
    pixels = in_space(overlay.no_data_border())
    axes = overlay.pixels.ndim
    pixels[:, axes:] = domain.extent.mean(axis=0)[axes:]
    is_in_box = ((pixels >= domain.extent[0]) & (pixels <= domain.extent[1])).all(axis=1)
    pixels = pixels[is_in_box]
    if len(pixels) == 0:
        return
    location = locate(domain, pixels)
    nearby = location.points[np.isin(location.cells, cells)]
    inside = nearby[location.distance[nearby] <= CONTAINMENT_TOLERANCE]
    with together(domain.comm):
        if len(inside):
            raise overlay.no_data_at(pixels[inside[0]])


def _from_formula(domain: Domain, formula: object, cells: IntArray, time: float | None) -> Means:
    function = function_of_points(formula, time, domain.chart)
    # Interval arithmetic can find the small features of an expression in x, y and z.
    expression = enclosable_expression(formula)
    enclose = None if expression is None else partial(expression.bounds, t=time or 0.0)
    density_cells = None if time is None else cells
    quadrature = Quadrature(
        domain.comm, domain.corners[cells], lambda x, _: function(x), enclose, density_cells
    )
    effort = (
        DEFAULT_QUADRATURE_BUDGET // TIME_DEPENDENT_EFFORT_DIVISOR
        if varies_in_time(formula)
        else DEFAULT_QUADRATURE_BUDGET
    )
    return quadrature.adaptive_means(effort)._replace(sampled=enclose is None)
