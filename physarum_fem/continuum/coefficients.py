"""Numbers, formulas, tables by region, pictures and Functions, as a value on each cell."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

import dolfinx

from physarum_fem.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.errors import InputError, point_text, tell
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.images import ImageField, sampler
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.geometry import diameters
from physarum_fem.meshing.refinement import child_corners
from physarum_fem.parallel import anywhere, largest, together, total

type Coefficient = (
    float
    | str
    | Callable[..., Any]
    | Mapping[Any, float | str]
    | ImageField
    | dolfinx.fem.Function[Any]
    | FloatArray
)
type Sampler = Callable[[FloatArray, IntArray], FloatArray]

# Samples this close to the vertices show whether a jump cuts a cell.
NEAR_VERTEX = 1 - 1e-6
# A cell is sampled densely if two rules of degree two differ by this share of the largest value.
ROUGH = 1e-3
# So many samples stay in the cache while they are worked on.
SAMPLES_AT_ONCE = 2**16
IMAGE_SAMPLES = 1e7


class CellValues(NamedTuple):
    """The mean over each owned cell, and whether the coefficient is constant on every cell."""

    means: FloatArray
    exact: bool


def varies_in_time(coefficient: object) -> bool:
    """Whether it is an expression that uses t, or a function that needs (x, t)."""
    if isinstance(coefficient, str):
        coefficient = Expression(coefficient, "xyzt")
    if isinstance(coefficient, Expression):
        return "t" in coefficient.variables
    if not callable(coefficient) or isinstance(coefficient, dolfinx.fem.Function):
        return False
    try:
        inspect.signature(coefficient).bind(None)
    except TypeError:
        return True
    except ValueError:
        pass
    return False


def cell_values(domain: Domain, coefficient: Coefficient, time: float | None = None) -> CellValues:
    """The coefficient on each cell. It may depend on the time only if one is given. Collective."""
    count = len(domain.cell_labels)
    if isinstance(coefficient, Real):
        values = CellValues(np.full(count, float(coefficient)), exact=True)
    elif isinstance(coefficient, np.ndarray):
        if anywhere(domain.comm, coefficient.shape != (count,)):
            raise InputError("an array needs one value for each cell that the rank owns.")
        values = CellValues(coefficient.astype(float), exact=True)
        if domain.comm.size == 1 and _follows_the_input(domain, values.means):
            tell(
                domain.comm,
                "An array is read in the order of the DOLFINx mesh's cells, but this one seems to "
                "follow the input, as those of to_numpy do. Give the state's own field instead.",
            )
    elif isinstance(coefficient, Mapping):
        values = _by_region(domain, coefficient)
    elif isinstance(coefficient, dolfinx.fem.Function):
        values = _from_function(domain, coefficient)
    elif isinstance(coefficient, ImageField):
        values = _from_image(domain, coefficient)
    else:
        function = function_of_points(coefficient, time)
        values = _average(domain, lambda x, cells: function(x))
    require(domain, np.isfinite(values.means), values.means, "a finite number")
    return values


def function_of_points(value: object, time: float | None) -> Callable[[FloatArray], FloatArray]:
    """A number, an expression or a callable, as a function of points (3, points)."""
    if isinstance(value, Real):
        number = float(value)
        return lambda x: np.full(x.shape[1], number)
    if isinstance(value, str):
        value = Expression(value, "xyz" if time is None else "xyzt")
    if not callable(value):
        raise InputError(f"it must be a number, an expression or a function, not {value!r}.")
    arguments = (time,) if varies_in_time(value) else ()
    if arguments and time is None:
        raise InputError("it may not depend on time.")
    return lambda x: np.broadcast_to(value(x, *arguments), x.shape[1:]).astype(float)


def require(domain: Domain, fine: BoolArray, values: FloatArray, what: str) -> None:
    """Refuse values that are not fine on every cell, and name a place. Collective."""
    with together(domain.comm):
        if not fine.all():
            cell = int(np.argmin(fine))
            where = domain.corners[cell].mean(axis=0)[: domain.mesh.geometry.dim]
            raise InputError(
                f"it is {values[cell]:g} near {point_text(where)}, but must be {what}."
            )


def _follows_the_input(domain: Domain, values: FloatArray) -> bool:
    """Whether the values would be under half as rough if they were in the order of the input."""
    vertices = domain.vertices
    cells_at = np.bincount(vertices.ravel())[vertices]

    def roughness(field: FloatArray) -> float:
        sums = np.bincount(vertices.ravel(), np.repeat(field, vertices.shape[1]))
        return np.abs(sums[vertices] / cells_at - field[:, None]).sum()

    with np.errstate(invalid="ignore"):
        return 2 * roughness(values[domain.rows[1]]) < roughness(values)


def _by_region(domain: Domain, table: Mapping[Any, float | str]) -> CellValues:
    """Where regions overlap, the later one wins. "default" covers the rest."""
    means, exact = np.full(len(domain.cell_labels), np.nan), True
    for name in sorted(table, key=lambda name: name != "default"):
        everywhere = name == "default" and name not in domain.names.regions
        cells = np.full(len(means), True) if everywhere else domain.region(name)
        values = cell_values(domain, table[name])
        means[cells], exact = values.means[cells], exact and values.exact
    if missing := int(total(domain.comm, np.isnan(means))):
        raise InputError(
            f"{missing} cells lie in none of its regions. Add `default`, or the other regions: "
            f"{domain.names.listing('region')}."
        )
    return CellValues(means, exact)


def _from_function(domain: Domain, function: "dolfinx.fem.Function[Any]") -> CellValues:
    space = function.function_space
    if space.mesh is not domain.mesh or function.ufl_shape:
        raise InputError("a Function must be a scalar on the problem's own mesh.")
    if space.dofmap.list.shape[1] == 1:
        values = function.x.array[space.dofmap.list[: len(domain.cell_labels), 0]]
        return CellValues(values.astype(float), exact=True)
    kind = domain.mesh.geometry.x.dtype
    return _average(
        domain, lambda x, cells: function.eval(x.T.astype(kind), cells.astype(np.int32)).ravel()
    )


def _from_image(domain: Domain, image: ImageField) -> CellValues:
    size = total(domain.comm, diameters(domain.corners)) / domain.cell_count
    frame = domain.extent if domain.frame is None else np.array(domain.frame)
    dimension = domain.dimension
    affordable = int(np.log2(IMAGE_SAMPLES / domain.cell_count) / dimension)
    halvings = min(max(affordable, 3), 18 // dimension)
    with together(domain.comm):
        sample, pitch = sampler(image, frame, size / 2**halvings, dimension)
    # A few samples could miss whole pixels, unless those are about as large as the cells.
    needed = int(np.ceil(np.log2(size / pitch))) + 1 if size > 2 * pitch else None
    return _average(domain, lambda x, cells: sample(x), needed and min(needed, halvings))


def _average(domain: Domain, sample: Sampler, halvings: int | None = None) -> CellValues:
    """Cell means from samples. With `halvings`, every cell is sampled that densely."""
    corners, dimension = domain.corners, domain.dimension
    centre, vertices = np.full((1, dimension + 1), 1 / (dimension + 1)), np.eye(dimension + 1)
    gauss = centre + (vertices - centre) / np.sqrt(dimension + 2)
    rule = np.concatenate([gauss, centre + NEAR_VERTEX * (vertices - centre), centre])

    def over(cells: IntArray, points: FloatArray, weights: FloatArray) -> FloatArray:
        """Columns of the weighted sums, and the range, of the samples in each cell."""
        parts = [np.empty((0, weights.shape[1] + 1))]
        for start in range(0, len(cells), batch := SAMPLES_AT_ONCE // len(points) or 1):
            some = cells[start : start + batch]
            x = (corners.take(some, axis=0).transpose(2, 0, 1) @ points.T).reshape(3, -1)
            values = sample(x, np.repeat(some, len(points))).reshape(len(some), -1)
            with np.errstate(invalid="ignore"):
                spread = np.ptp(np.ascontiguousarray(values.T), axis=0)
                parts.append(np.column_stack([values @ weights, spread]))
        return np.concatenate(parts).T

    weights = np.zeros((len(rule), 2))
    weights[: dimension + 1, 0] = 1 / (dimension + 1)
    weights[dimension + 1 : -1, 1] = 1 / (dimension + 1) / (dimension + 2)
    weights[-1, 1] = 1 - 1 / (dimension + 2)
    with together(domain.comm):
        means, second_opinion, spread = over(np.arange(len(corners)), rule, weights)
    scale = largest(domain.comm, np.abs(means[np.isfinite(means)]))
    with together(domain.comm), np.errstate(invalid="ignore"):
        rough = np.flatnonzero((np.abs(means - second_opinion) > ROUGH * scale) | bool(halvings))
        dense = _dense_rule(dimension, halvings or (3 if dimension == 3 else 4))
        means[rough], spread[rough] = over(rough, dense, np.full((len(dense), 1), 1 / len(dense)))
        spread[rough] = np.maximum(spread[rough], np.abs(means - second_opinion)[rough])
    return CellValues(means, exact=not anywhere(domain.comm, spread > 1e-12 * scale))


@cache
def _dense_rule(dimension: int, halvings: int) -> FloatArray:
    """The centres of the pieces of a simplex whose edges were halved so often."""
    pieces = np.eye(dimension + 1)[None]
    for _ in range(halvings):
        children = np.einsum("cvw,pwx->pcvx", child_corners(dimension), pieces)
        pieces = children.reshape(-1, dimension + 1, dimension + 1)
    return pieces.mean(axis=1)
