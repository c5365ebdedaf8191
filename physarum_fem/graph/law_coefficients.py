"""Delta and the user's fields on the edges of a graph. A formula may depend on the time."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.discrete.schedule import JumpSearch
from physarum_fem.errors import InputError, located
from physarum_fem.graph.edge_values import EdgeValues, edge_midpoints, on_edges, radii_of
from physarum_fem.graph.graph import Graph
from physarum_fem.inputs.fields import variables_in
from physarum_fem.inputs.functions import parsed, values_of
from physarum_fem.inputs.jumps import jumps_of
from physarum_fem.model.law import LawCoefficients


class _EdgeCoefficient:
    """One coefficient, whose formula may use the time and some fields.

    Attributes:
        variables: the time and the fields, as far as it uses them.
    """

    def __init__(self, graph: Graph, name: str, value: Any, field_names: list[str]) -> None:
        self._graph = graph
        self._name = name
        self._value = value
        self._more = ["radius", *field_names]
        variables = variables_in(name, value, self._more)
        self.variables = variables & {"t", *field_names}
        if not self.variables:
            self._steady = on_edges(graph, name, value)
            return
        self._points = np.zeros((3, len(graph.tails)))
        if variables - {"t", *self._more}:
            self._points = edge_midpoints(graph, name)
        with located(name):
            self._radii = {"radius": radii_of(graph)} if "radius" in variables else {}

    def values(self, fields: Mapping[str, FloatArray], time: float) -> FloatArray:
        """The values with shape (edges,)."""
        if not self.variables:
            return self._steady
        with located(self.place(time)):
            more = {**self._radii, **fields}
            return values_of(self._value, self._points, self._graph.chart, more, time)

    def place(self, time: float) -> str:
        """The name with the time, if that matters, for a message."""
        return f"{self._name} at t = {time:.6g}" if "t" in self.variables else self._name

    def jumps(self, fields: Mapping[str, FloatArray]) -> tuple[JumpSearch, ...]:
        """The searches for its jumps in time. Any samples see the fields at these values."""
        if "t" not in self.variables:
            return ()
        return jumps_of(
            MPI.COMM_SELF, parsed(self._value, self._more), partial(self.values, fields)
        )


class GraphLawCoefficients:
    """The coefficients of the law on the edges.

    Attributes:
        varies: whether any of them depends on the time.
        used_by_delta: the time and the fields, as far as delta uses them.
    """

    def __init__(
        self, graph: Graph, delta: EdgeValues | None, fields: Mapping[str, EdgeValues]
    ) -> None:
        self._graph = graph
        self._delta = _EdgeCoefficient(graph, "delta", delta, list(fields))
        self._fields = {
            name: _EdgeCoefficient(graph, f"the field '{name}'", value, [])
            for name, value in fields.items()
        }
        self.varies = any("t" in each.variables for each in (self._delta, *self._fields.values()))
        self.used_by_delta = self._delta.variables

    def at(self, time: float) -> LawCoefficients:
        """The checked coefficients at a time."""
        fields = self._field_values(time)
        delta = self._delta.values(fields, time)
        self._graph.require_positive(self._delta.place(time), delta)
        return LawCoefficients(delta, fields)

    def jumps(self) -> list[JumpSearch]:
        """The searches for the jumps of all the coefficients."""
        of_fields = [search for field in self._fields.values() for search in field.jumps({})]
        return [*of_fields, *self._delta.jumps(self._field_values(0.0))]

    def _field_values(self, time: float) -> dict[str, FloatArray]:
        fields = {}
        for name, field in self._fields.items():
            fields[name] = field.values({}, time)
            if not (is_finite := np.isfinite(fields[name])).all():
                tail, head = self._graph.edges[int(is_finite.argmin())]
                raise InputError(
                    f"{field.place(time)} is not a finite number on the edge {tail} - {head}."
                )
        return fields
