"""The continuum problem and its states."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

import dolfinx

from physarum_fem.arrays import FloatArray, in_space
from physarum_fem.continuum.coefficients import CellValues, Coefficient, cell_values, require
from physarum_fem.continuum.loading import Loading, fixed_pressures
from physarum_fem.continuum.sources import DensitySource, FixedPressure, Source
from physarum_fem.continuum.spaces import Space, cell_function
from physarum_fem.errors import InputError, located, positive, tell
from physarum_fem.law import AdaptationLaw
from physarum_fem.meshing.domain import Domain
from physarum_fem.parallel import anywhere, largest
from physarum_fem.solvers.balance import Balance
from physarum_fem.solvers.linear import Workspace
from physarum_fem.solvers.system import Flow
from physarum_fem.state import Fields, Grid, Model, State


class Problem(Model["MeshState"]):
    """-div(D grad p) = S and dD/dt = |D grad p|^mu - delta D on a mesh. Collective.

    Args:
        mesh: any simplex DOLFINx mesh, on any communicator, or a `Domain`, which adds names.
        delta, initial: the decay rate and the first conductance. Each is a number, an expression
            in x, y and z, a function of points (3, points), a Function, an `ImageField`, or a
            mapping from regions to values.
        pressures: where the pressure is given. No flux crosses the rest of the boundary.
        orthotropic: adapt one conductance for each axis, as a square lattice does.
    """

    def __init__(
        self,
        mesh: "dolfinx.mesh.Mesh[Any] | Domain",
        sources: Sequence[Source] = (),
        *,
        mu: float = 1.0,
        delta: Coefficient = 1.0,
        initial: Coefficient = 1.0,
        pressures: Sequence[FixedPressure] = (),
        orthotropic: bool = False,
    ) -> None:
        self.domain = domain = mesh if isinstance(mesh, Domain) else Domain.from_mesh(mesh)
        self.mesh, self.comm, self._cell_count = domain.mesh, domain.comm, domain.cell_count
        self.mu, self.delta, self.initial = positive("mu", mu), delta, initial
        self.sources, self.pressures = tuple(sources), tuple(pressures)
        self.orthotropic = orthotropic
        self._space = space = Space(domain, orthotropic=orthotropic)
        with located("delta"):
            self._delta = cell_values(domain, delta)
            require(domain, self._delta.means > 0, self._delta.means, "positive")
        with located("initial"):
            first = self._first_conductance()
        self._loading = Loading(space, self.sources)
        fixed, values = fixed_pressures(space, self.pressures)
        self._balance = Balance(space.medium, self._loading.supply(), fixed)
        law = AdaptationLaw(self.mu, np.tile(self._delta.means, space.copies))
        self._system = self._balance.system(law, first, values)
        if domain.dimension == 3 and self.mu <= 0.5 and self._loading.points.names:
            message = "In 3D with mu <= 1/2, a point source's power grows without bound as h falls."
            tell(self.comm, message)

    def _first_conductance(self) -> FloatArray:
        domain, initial, copies = self.domain, self.initial, self._space.copies
        parts: Sequence[Coefficient] = [initial] * copies
        if self.orthotropic and isinstance(initial, dolfinx.fem.Function) and initial.ufl_shape:
            parts = [initial.sub(axis).collapse() for axis in range(copies)]
        values = [cell_values(domain, part).means for part in parts]
        for value in values:
            require(domain, value >= 0, value, "positive")
        if not anywhere(self.comm, values):
            raise InputError("it is zero everywhere, but must be positive.")
        return np.concatenate(values)

    def _on(
        self,
        domain: Domain,
        inherit: Callable[[FloatArray], FloatArray] | None = None,
        *,
        resample: bool = True,
    ) -> "Problem":
        """The same problem on a finer domain, to which `inherit` carries cell values. Collective.

        Formulas and pictures are sampled anew, unless `resample` is false.
        """

        def carried(coefficient: Coefficient, time: float | None = None) -> Coefficient:
            tied = isinstance(coefficient, np.ndarray | dolfinx.fem.Function)
            if inherit is None or (resample and not tied):
                return coefficient
            return inherit(cell_values(self.domain, coefficient, time).means)

        spread = [load.source for load in self._loading.spread]
        sources = [
            replace(s, density=carried(s.density, 0.0)) if isinstance(s, DensitySource) else s
            for s in spread
        ]
        return Problem(
            domain,
            [*self._loading.points.placed(), *sources],
            mu=self.mu,
            delta=carried(self.delta),
            initial=carried(self.initial),
            pressures=self.pressures,
            orthotropic=self.orthotropic,
        )

    def _state(self, flow: Flow, workspace: Workspace) -> "MeshState":
        return MeshState(self, flow, workspace)

    def _grid(self) -> Grid:
        domain, points = self.domain, self._loading.points
        point_rows, cell_rows = domain.rows
        owned = self.mesh.geometry.index_map().size_local
        return Grid(
            points=self.mesh.geometry.x[:owned].astype(float),
            point_rows=point_rows[:owned],
            cells=point_rows[domain.vertices],
            cell_rows=cell_rows,
            markers=np.column_stack([points.location.nearest, points.rates(0.0)]),
            labels={"cell_labels": domain.cell_labels, "facet_labels": domain.facet_labels},
            notes=domain.notes(),
        )

    def _pack(self, flow: Flow) -> dict[str, FloatArray]:
        space = self._space
        return {
            "conductance": flow.conductance.reshape(space.copies, len(space.volumes)).T,
            "flux": space.to_space(flow.flux),
            "pressure": space.at_cells(flow.pressure).T,
        }

    def _unpack(self, rows: dict[str, FloatArray]) -> dict[str, FloatArray]:
        return {
            "conductance": rows["conductance"].T.ravel(),
            "flux": self._space.from_space(rows["flux"]),
            "pressure": self._space.facet_mean(rows["pressure"].T),
        }

    def _density(self, time: float = 0.0) -> CellValues:
        """The sum of the source densities as given. Collective."""
        parts = [
            s.values(time) for s in self._loading.spread if isinstance(s.source, DensitySource)
        ]
        means = sum((part.means for part in parts), np.zeros(len(self._space.volumes)))
        return CellValues(means, all(part.exact for part in parts))


class MeshState(State[Problem]):
    """A state of a `Problem`. Its fields are DOLFINx Functions, made collectively on first use."""

    @cached_property
    def conductance(self) -> "dolfinx.fem.Function[Any]":
        """D in DG0. In the orthotropic model it is a vector, of D along each axis."""
        rows = self._by_axis if self.problem.orthotropic else self._flow.conductance
        return cell_function(self.problem.domain, "conductance", rows)

    @cached_property
    def flux(self) -> "dolfinx.fem.Function[Any]":
        """q = -D grad p, a vector in DG0."""
        rows = self.problem._space.to_space(self._flow.flux)[:, : self.problem.mesh.geometry.dim]
        return cell_function(self.problem.domain, "flux", rows)

    @cached_property
    def pressure(self) -> "dolfinx.fem.Function[Any]":
        """p in the Crouzeix-Raviart space. Where none is fixed, its mean weighted by D is zero."""
        kind = self.problem.mesh.geometry.x.dtype
        function = dolfinx.fem.Function(self.problem._space.functions, name="pressure", dtype=kind)
        function.x.array[: len(self._pressure)] = self._pressure
        function.x.scatter_forward()
        return function

    @property
    def _by_axis(self) -> FloatArray:
        space = self.problem._space
        return self._flow.conductance.reshape(space.copies, len(space.volumes)).T

    def _fields(self) -> Fields:
        space, conductance = self.problem._space, self._by_axis.mean(axis=1)
        on_cells = {"conductance": conductance, "flux": space.to_space(self._flow.flux)}
        if self.problem.orthotropic:
            on_cells["conductance_axes"] = in_space(self._by_axis)
        return Fields(on_cells, {"pressure": self._point_pressure(conductance)})

    def _point_pressure(self, conductance: FloatArray) -> FloatArray:
        """The mean over the cells at each point, weighted so that dead cells do not blur a tube."""
        space, domain = self.problem._space, self.problem.domain
        strongest = largest(domain.comm, conductance) or 1.0
        weights = (space.volumes * (conductance / strongest + 1e-9))[:, None]
        index_map = domain.mesh.geometry.index_map()
        sums = dolfinx.la.vector(index_map, 2)
        columns = sums.array.reshape(-1, 2)
        for column, values in enumerate((space.vertex_values(self._pressure), np.ones(1))):
            flat = np.broadcast_to(weights * values, domain.vertices.shape).ravel()
            columns[:, column] = np.bincount(domain.vertices.ravel(), flat, len(columns))
        sums.scatter_reverse(dolfinx.la.InsertMode.add)
        weighted, weight = columns[: index_map.size_local].T
        return weighted / np.where(weight > 0, weight, 1.0)
