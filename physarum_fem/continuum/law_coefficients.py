"""The cell means of delta and of the user's fields, which may depend on the time.

A formula for delta sees the mean of each field on the cell, and so does the growth. A formula in t
is averaged at each stage of each time step, which the first row that applies makes cheap:

===========================================  ===================================================
Formula                                      Method
===========================================  ===================================================
It changes only by jumps in t.               Its means are computed once after each jump.
It is a sum of products a(t, fields) g(x).   The means of each g are computed once.
Any other                                    It is integrated again each time.
===========================================  ===================================================

Everything here is collective.
"""

from collections.abc import Collection, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.base.parallel import together
from physarum_fem.continuum.coefficients import (
    TIME_DEPENDENT_EFFORT_DIVISOR,
    CellFormula,
    cell_values,
    require_on_cells,
)
from physarum_fem.discrete.schedule import JumpSearch
from physarum_fem.errors import located, quiet
from physarum_fem.inputs.expressions import Expression
from physarum_fem.inputs.fields import formulas_in, variables_in
from physarum_fem.inputs.functions import is_formula, parsed, values_of, variables_of
from physarum_fem.inputs.jumps import jumps_of
from physarum_fem.inputs.time_expressions import at_time, separated, switches_of
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.means import Means
from physarum_fem.meshing.quadrature import DEFAULT_QUADRATURE_BUDGET, Quadrature
from physarum_fem.model.law import LawCoefficients

type CellFields = Mapping[str, FloatArray]


class CellCoefficient:
    """One coefficient, whose formulas may use the time and some fields.

    Args:
        name: what messages call it.
        field_names: the fields that it may use.

    Attributes:
        variables: the time and the fields, as far as it uses them.
    """

    def __init__(
        self, domain: Domain, name: str, value: Any, field_names: Collection[str] = ()
    ) -> None:
        self._domain = domain
        self._name = name
        self._value = value
        self._field_names = tuple(field_names)
        self.variables = variables_in(name, value, field_names) & {"t", *field_names}
        self._formulas = self._as_formulas(value)

    def means(self, time: float, fields: CellFields) -> Means:
        """The means on the cells."""
        if not self.variables:
            return self._steady_means
        with located(self.place(time)):
            return cell_values(self._domain, _bound(self._formulas, time, fields))

    def place(self, time: float) -> str:
        """The name with the time, if that matters, for a message."""
        return f"{self._name} at t = {time:.6g}" if "t" in self.variables else self._name

    def jumps(self, fields: CellFields) -> list[JumpSearch]:
        """The searches for its jumps in time. Any samples see the fields at these values."""
        domain = self._domain
        searches: list[JumpSearch] = []
        for formula in formulas_in(self._value):
            if "t" in variables_of(formula, self._field_names):
                samples = partial(self._samples, formula, fields)
                searches += jumps_of(domain.comm, parsed(formula, self._field_names), samples)
        return searches

    def _samples(self, formula: Any, fields: CellFields, time: float) -> FloatArray:
        with located(self.place(time)):
            return values_of(formula, self._centroids, self._domain.chart, fields, time)

    @cached_property
    def _centroids(self) -> FloatArray:
        return self._domain.corners.mean(axis=1).T

    @cached_property
    def _steady_means(self) -> Means:
        with located(self._name):
            return cell_values(self._domain, self._value)

    def _as_formulas(self, value: Any) -> Any:
        """The value with a `_Formula` in place of each formula in the time or the fields."""
        if isinstance(value, Mapping):
            return {region: self._as_formulas(entry) for region, entry in value.items()}
        if is_formula(value) and self.variables & set(variables_of(value, self._field_names)):
            return _Formula(self._domain, value, self._field_names)
        return value


def _bound(value: Any, time: float, fields: CellFields) -> Any:
    """A coefficient that `cell_values` takes, from a result of `_as_formulas`."""
    if isinstance(value, Mapping):
        return {region: _bound(entry, time, fields) for region, entry in value.items()}
    return CellFormula(partial(value.means, time, fields)) if isinstance(value, _Formula) else value


class _Formula:
    """An expression or a function in the position, the time and some fields."""

    def __init__(self, domain: Domain, formula: Any, field_names: Collection[str]) -> None:
        self._domain = domain
        self._formula = formula
        variables = set(variables_of(formula, field_names))
        self._used_fields = [name for name in field_names if name in variables]
        outer = ["t", *self._used_fields]
        self._is_constant_on_cells = variables <= set(outer)
        self._switches = None
        self._products = None
        if isinstance(expression := parsed(formula, field_names), Expression):
            switches = switches_of(expression)
            if switches.are_only_change and not self._used_fields:
                self._switches = switches.expressions
            elif (products := separated(expression, outer)) is not None:
                self._products = [(Expression(first, outer), second) for first, second in products]
        # The means of some texts in x, y and z, on the cells that the formula always gets.
        self._kept: dict[str, Means] = {}
        self._last_switch_values: list[float] | None = None
        self._last_text = ""

    def means(self, time: float, fields: CellFields, cells: IntArray) -> Means:
        """The means on some cells, which are the same at each call."""
        own = {name: fields[name][cells] for name in self._used_fields}
        domain = self._domain
        if self._is_constant_on_cells:
            with together(domain.comm):
                values = values_of(self._formula, np.zeros((3, len(cells))), None, own, time)
            return Means(values, exact=True)
        if self._switches is not None:
            return self._between_jumps(time, cells)
        if self._products is not None:
            return self._sum_of_products(time, own, cells)

        def sample(points: FloatArray, rows: IntArray) -> FloatArray:
            at_points = {name: values[rows] for name, values in own.items()}
            return values_of(self._formula, points, domain.chart, at_points, time)

        enclose = None
        if isinstance(expression := parsed(self._formula, own), Expression):
            is_enclosable = expression.variables <= set("xyzt")
            enclose = partial(expression.bounds, t=time) if is_enclosable else None
        quadrature = Quadrature(domain.comm, domain.corners[cells], sample, enclose)
        means = quadrature.adaptive_means(
            DEFAULT_QUADRATURE_BUDGET // TIME_DEPENDENT_EFFORT_DIVISOR
        )
        return means._replace(sampled=True)

    def _between_jumps(self, time: float, cells: IntArray) -> Means:
        assert self._switches is not None
        switch_values = [switch.at_time(time) for switch in self._switches]
        if switch_values != self._last_switch_values:
            expression = parsed(self._formula)
            assert isinstance(expression, Expression)
            self._last_switch_values = switch_values
            self._last_text = at_time(expression, time)
            # A light that is switched on and off needs only the last two means.
            self._kept = dict(list(self._kept.items())[-2:])
        return self._means_of_text(self._last_text, cells)

    def _sum_of_products(self, time: float, fields: CellFields, cells: IntArray) -> Means:
        assert self._products is not None
        parts = []
        for factor, text in self._products:
            part = self._means_of_text(text, cells)
            means = factor.evaluate(t=np.float64(time), **fields) * part.means
            parts.append(part._replace(means=means))
        return Means.summed(parts, len(cells))

    def _means_of_text(self, text: str, cells: IntArray) -> Means:
        if text not in self._kept:
            within = np.isin(np.arange(len(self._domain.cell_labels)), cells)
            values = cell_values(self._domain, text, within=within)
            self._kept[text] = values._replace(means=values.means[cells])
        return self._kept[text]


class MeshLawCoefficients:
    """The coefficients of the law on the elements of a mesh.

    Args:
        copies: the number of elements for each cell.
        unchanged: coefficients of an earlier problem on this mesh that still hold, by their key,
            which is "delta", or "fields." and the name of a field.

    Attributes:
        parts: all the coefficients, under such keys.
        varies: whether any of them depends on the time.
    """

    def __init__(
        self,
        domain: Domain,
        delta: Any,
        fields: Mapping[str, Any],
        copies: int,
        unchanged: Mapping[str, CellCoefficient] = {},
    ) -> None:
        self._domain = domain
        self._copies = copies
        self._fields = {
            name: unchanged.get(f"fields.{name}")
            or CellCoefficient(domain, f"the field '{name}'", value)
            for name, value in fields.items()
        }
        self.delta = unchanged.get("delta") or CellCoefficient(domain, "delta", delta, fields)
        self.parts = {"delta": self.delta} | {f"fields.{k}": v for k, v in self._fields.items()}
        self.varies = any("t" in part.variables for part in self.parts.values())

    def delta_means(self, time: float) -> Means:
        """The checked means of delta on the cells."""
        return self._checked_delta(time, self._field_means(time))

    def on_elements(self, time: float, delta: Means | None = None) -> LawCoefficients:
        """The coefficients at a time. `delta` is the result of `delta_means`, if it is known."""
        fields = self._field_means(time)
        if delta is None:
            # The warnings about these data were given when the problem was made.
            with quiet():
                delta = self._checked_delta(time, fields)
        tiled = {name: np.tile(values, self._copies) for name, values in fields.items()}
        return LawCoefficients(np.tile(delta.means, self._copies), tiled)

    def jumps(self) -> list[JumpSearch]:
        """The searches for the jumps of all the coefficients."""
        fields = self._field_means(0.0)
        return [search for part in self.parts.values() for search in part.jumps(fields)]

    def _field_means(self, time: float) -> dict[str, FloatArray]:
        return {name: field.means(time, {}).means for name, field in self._fields.items()}

    def _checked_delta(self, time: float, fields: CellFields) -> Means:
        delta = self.delta.means(time, fields)
        with located(self.delta.place(time)):
            require_on_cells(self._domain, delta.means > 0, delta.means, "positive")
        return delta
