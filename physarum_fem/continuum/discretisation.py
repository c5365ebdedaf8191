"""The inside of a problem on a mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import dolfinx

from physarum_fem.base.arrays import FloatArray, in_space, magnitude
from physarum_fem.base.grids import Fields, Grid
from physarum_fem.base.parallel import largest
from physarum_fem.continuum.sources import DensitySource
from physarum_fem.continuum.spaces import Space
from physarum_fem.continuum.supply import MeshSupply
from physarum_fem.continuum.width import Width
from physarum_fem.meshing.domain import grid_of
from physarum_fem.meshing.quadrature import Means
from physarum_fem.solvers.balance import Balance
from physarum_fem.solvers.discretisation import Discretisation
from physarum_fem.solvers.ensemble import Ensemble
from physarum_fem.solvers.system import Flow, System


@dataclass(eq=False)
class MeshDiscretisation(Discretisation):
    """A system on the Crouzeix-Raviart space, with the data that it was made from."""

    unit = "cells"
    space: Space
    supply: MeshSupply
    delta: Means
    width: Width | None
    balance: Balance
    system: System[Any]
    ensemble: Ensemble | None
    shows_rms: bool

    def __post_init__(self) -> None:
        self.cell_count = self.space.domain.cell_count

    def grid(self) -> Grid:
        points = self.supply.points
        markers = np.column_stack([points.location.nearest, self.mean_rates(points.rates(0.0))])
        return grid_of(self.space.domain, markers)

    def pack(self, flow: Flow) -> dict[str, FloatArray]:
        space = self.space
        rows = {"conductance": self.by_axis(flow), "flux": space.to_space(flow.flux)}
        rows["pressure"] = space.at_cells(flow.pressure).T
        if flow.tissue is not None:
            rows["tissue"] = space.vertex_medium.at_elements(flow.tissue).T
        if flow.flux_rms is not None:
            rows["flux_rms"] = flow.flux_rms.reshape(space.copies, len(space.volumes)).T
        return rows

    def unpack(self, rows: dict[str, FloatArray]) -> dict[str, Any]:
        space = self.space
        arrays = {
            "conductance": rows["conductance"].T.ravel(),
            "flux": space.from_space(rows["flux"]),
        }
        arrays["pressure"] = space.facet_mean(rows["pressure"].T)
        if "tissue" in rows:
            arrays["tissue"] = space.vertex_medium.mean_at_nodes(rows["tissue"].T)
        if "flux_rms" in rows:
            arrays["flux_rms"] = rows["flux_rms"].T.ravel()
        return arrays

    def caveat(self, flow: Flow | None) -> str | None:
        if self.width is None or (flow is not None and not flow.total_conductance):
            return None
        return self.width.caveat(None if flow is None else self.cell_powers(flow))

    def cell_powers(self, flow: Flow) -> FloatArray:
        """What each cell dissipates, where the conductance is nowhere zero."""
        return flow.speed**2 / flow.conductance * self.space.volumes

    def density(self, time: float = 0.0) -> Means:
        """The sum of the source densities as given."""
        parts = [s.values(time) for s in self.supply.spread if isinstance(s.source, DensitySource)]
        return Means.summed(parts, len(self.space.volumes))

    def mean_density(self) -> FloatArray:
        return self.density().means

    def by_axis(self, flow: Flow) -> FloatArray:
        """The conductance, (cells, 1), or (cells, axes) in the orthotropic model."""
        space = self.space
        return flow.conductance.reshape(space.copies, len(space.volumes)).T

    def flux_rms(self, flow: Flow) -> FloatArray:
        """The rms over the loads of |q| on each cell."""
        return magnitude(flow.speed.reshape(self.space.copies, len(self.space.volumes)))

    def fields(self, flow: Flow) -> Fields:
        space, conductance = self.space, self.by_axis(flow).mean(axis=1)
        on_cells = {"conductance": conductance, "flux": space.to_space(flow.flux)}
        if self.shows_rms:
            on_cells["flux_rms"] = self.flux_rms(flow)
        if space.copies > 1:
            on_cells["conductance_axes"] = in_space(self.by_axis(flow))
        return Fields(on_cells, {"pressure": self._at_points(self.pressure(flow), conductance)})

    def _at_points(self, pressure: FloatArray, conductance: FloatArray) -> FloatArray:
        """The mean over the cells at each point, weighted so that dead cells do not blur a tube."""
        space, domain = self.space, self.space.domain
        strongest = largest(domain.comm, conductance) or 1.0
        weights = (space.volumes * (conductance / strongest + 1e-9))[:, None]
        index_map = domain.mesh.geometry.index_map()
        sums = dolfinx.la.vector(index_map, 2)
        columns = sums.array.reshape(-1, 2)
        for column, values in enumerate((space.vertex_values(pressure), np.ones(1))):
            flat = np.broadcast_to(weights * values, domain.vertices.shape).ravel()
            columns[:, column] = np.bincount(domain.vertices.ravel(), flat, len(columns))
        sums.scatter_reverse(dolfinx.la.InsertMode.add)
        weighted, weight = columns[: index_map.size_local].T
        return weighted / np.where(weight > 0, weight, 1.0)
