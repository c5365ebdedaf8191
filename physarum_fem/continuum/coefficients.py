"""Numbers, formulas, tables by region, pictures and Functions, as a value on each cell."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

import dolfinx

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.geometry import diameters
from physarum_fem.base.parallel import anywhere, together, total
from physarum_fem.errors import InputError, point_text, tell
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.images import ImageField, sampler
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.quadrature import EFFORT, Means, Quadrature

type Coefficient = (
    float
    | str
    | Callable[..., Any]
    | Mapping[Any, float | str]
    | ImageField
    | dolfinx.fem.Function[Any]
    | FloatArray
)

IMAGE_SAMPLES = 1e7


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


def cell_values(domain: Domain, coefficient: Coefficient, time: float | None = None) -> Means:
    """The coefficient on each cell. It may depend on the time only if one is given. Collective."""
    count = len(domain.cell_labels)
    if isinstance(coefficient, Real):
        values = Means(np.full(count, float(coefficient)), exact=True)
    elif isinstance(coefficient, np.ndarray):
        if anywhere(domain.comm, coefficient.shape != (count,)):
            raise InputError("an array needs one value for each cell that the rank owns.")
        values = Means(coefficient.astype(float), exact=True)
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
        values = _from_formula(domain, coefficient, time)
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


def _by_region(domain: Domain, table: Mapping[Any, float | str]) -> Means:
    """Where regions overlap, the later one wins. "default" covers the rest."""
    means, exact, blurred, lost = np.full(len(domain.cell_labels), np.nan), True, False, False
    for name in sorted(table, key=lambda name: name != "default"):
        everywhere = name == "default" and name not in domain.names.regions
        cells = np.full(len(means), True) if everywhere else domain.region(name)
        values = cell_values(domain, table[name])
        means[cells], exact = values.means[cells], exact and values.exact
        blurred, lost = blurred or values.blurred, lost or values.lost
    if missing := int(total(domain.comm, np.isnan(means))):
        raise InputError(
            f"{missing} cells lie in none of its regions. Add `default`, or the other regions: "
            f"{domain.names.listing('region')}."
        )
    return Means(means, exact, blurred, lost)


def _from_function(domain: Domain, function: "dolfinx.fem.Function[Any]") -> Means:
    space = function.function_space
    if space.mesh is not domain.mesh or function.ufl_shape:
        raise InputError("a Function must be a scalar on the problem's own mesh.")
    if space.dofmap.list.shape[1] == 1:
        values = function.x.array[space.dofmap.list[: len(domain.cell_labels), 0]]
        return Means(values.astype(float), exact=True)
    kind = domain.mesh.geometry.x.dtype

    def sample(x: FloatArray, cells: IntArray) -> FloatArray:
        return function.eval(x.T.astype(kind), cells.astype(np.int32)).ravel()

    return Quadrature(domain.comm, domain.corners, sample).plain()


def _from_image(domain: Domain, image: ImageField) -> Means:
    size = total(domain.comm, diameters(domain.corners)) / domain.cell_count
    frame = domain.extent if domain.frame is None else np.array(domain.frame)
    dimension = domain.dimension
    affordable = int(np.log2(IMAGE_SAMPLES / domain.cell_count) / dimension)
    halvings = min(max(affordable, 3), 18 // dimension)
    with together(domain.comm):
        sample, pitch = sampler(image, frame, size / 2**halvings, dimension)
    # A few samples could miss whole pixels, unless those are about as large as the cells.
    needed = int(np.ceil(np.log2(size / pitch))) + 1 if size > 2 * pitch else None
    quadrature = Quadrature(domain.comm, domain.corners, lambda x, cells: sample(x))
    return quadrature.plain(needed and min(needed, halvings))


def _from_formula(domain: Domain, formula: object, time: float | None) -> Means:
    if isinstance(formula, str):
        formula = Expression(formula, "xyz" if time is None else "xyzt")
    function, enclose = function_of_points(formula, time), None
    if isinstance(formula, Expression):
        enclose = partial(formula.bounds, t=time or 0.0)
    quadrature = Quadrature(domain.comm, domain.corners, lambda x, cells: function(x), enclose)
    # What varies is sampled at each stage of each step.
    return quadrature.searched(EFFORT // 16 if varies_in_time(formula) else EFFORT)


def blur_notice(name: str, values: Means) -> str:
    """What the user is told of a coefficient whose means are `blurred`."""
    if values.lost:
        return (
            f"{name} has features finer than the cells, and too fine to weigh, so the result may "
            "be far off. Widen them at the same integral, or mesh them as regions."
        )
    return (
        f"{name} has features finer than the cells, which act only through each cell's mean. "
        "Use smaller cells there."
    )
