"""The mean and the rms of several loads' fluxes along the ridges of a conductance."""

from collections.abc import Iterator

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from physarum_fem.base.arrays import BoolArray, FloatArray, unique_rows
from physarum_fem.base.parallel import together, total
from physarum_fem.continuum.discretisation import MeshDiscretisation
from physarum_fem.network.ridges import Landscape, Ridges
from physarum_fem.network.tubes import Tubes, attach
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.pressure import PressureSolver
from physarum_fem.solvers.system import Flow

# The accuracy of pressure solves that are iterative.
TOLERANCE = 1e-8
# A ridge cuts the corner at a site by about a width, so a site takes a junction this many away.
SITE_REACH = 1.5


class MixedFlows:
    """The flows of a state under several loads. All methods are collective.

    Attributes:
        inflow: about the rms over the loads of all that flows in.
        weakest: the least rms rate of a Dirac source, or else the inflow.
    """

    def __init__(self, inner: MeshDiscretisation, flow: Flow, time: float) -> None:
        assert inner.ensemble is not None
        self._inner, self._flow, self._ensemble = inner, flow, inner.ensemble
        self._moment = moment = inner.ensemble.at(time)
        nearest, medium = inner.supply.points.location.nearest, inner.system.medium
        # Sources at one place count as one.
        first, self._sites = unique_rows(nearest.view(np.int64))
        self._places, self._is_dirac = nearest[first], moment.sources < len(nearest)
        diracs = np.flatnonzero(self._is_dirac)
        self._rates = csr_array(
            (np.ones(len(diracs)), (self._sites[moment.sources[diracs]], diracs)),
            (len(first), len(moment.sources)),
        )
        sizes, mean = self._rates @ moment.sizes, total(medium.comm, abs(medium.outflow(flow.flux)))
        varied = np.sqrt(moment.modes.weights @ abs(moment.modes.loads).sum(axis=0) ** 2)
        self.inflow = float(max(mean, varied)) / 2
        self.weakest = float(sizes[sizes > 0].min(initial=self.inflow))

    def traced(
        self, live: BoolArray, layers: int, least: float, twig: float, width: float
    ) -> Tubes | None:
        """On rank 0, the ridges through the `live` cells, in the form that `simplified` takes.

        An edge must carry the `least` flux, and that of a `twig` unless it lies on a loop or leads
        to a Dirac source. Twigs and links within the tubes' `width` will not count.
        """
        inner, space = self._inner, self._inner.space
        live[inner.supply.points.location.cells] = True
        live = space.medium.widened(np.tile(live, space.copies), layers)[: len(live)]
        landscape = Landscape(inner, inner.by_axis(self._flow).mean(axis=1), live, self._sites)
        relief, means, squares = landscape.relief, None, np.zeros(1)
        with together(space.domain.comm):
            ridges = None if relief is None else Ridges(relief)
        for rates, others in self._inflows():
            inflow: FloatArray | float | None = 0.0 if others is None else landscape.inflow(others)
            if relief is not None and ridges is not None and inflow is not None:
                whole = inflow + np.bincount(relief.sites, rates, len(relief.points))
                values = np.concatenate([ridges.fluxes(whole), rates])
                means, squares = values if means is None else means, squares + values**2
        if relief is None or ridges is None or means is None:
            return None
        (fluxes, rates), (rms, sizes) = (
            np.split(values, [len(ridges.ends)]) for values in (means, np.sqrt(squares))
        )
        graph: Tubes = nx.MultiGraph()
        kept = rms >= least
        kept &= (rms >= twig) | _core(
            ridges.ends, kept, relief.sites[sizes > 0], len(relief.points)
        )
        for node in np.union1d(ridges.ends[kept], relief.sites[sizes > 0]).tolist():
            graph.add_node(node, position=relief.points[node], rate=None, width=width)
        for site in np.flatnonzero(sizes).tolist():
            own = float(sizes[site])
            attach(
                graph,
                int(relief.sites[site]),
                self._places[site],
                rates[site],
                SITE_REACH * width,
                flux_rms=own,
            )
        columns = (values[kept].tolist() for values in (ridges.ends, fluxes, rms))
        for ends, flux, size in zip(*columns, strict=True):
            graph.add_edge(*ends, tail=ends[0], flux=flux, flux_rms=size, path=relief.points[ends])
        return graph

    def _inflows(self) -> Iterator[tuple[FloatArray, FloatArray | None]]:
        """For the mean and then each mode, the rates at the sites and any other nodal inflow."""
        moment, system = self._moment, self._inner.system
        spread, solver = not self._is_dirac.all(), None
        if total(system.medium.comm, system.given):
            solver = PressureSolver(system, Workspace(), TOLERANCE)
            solver.assemble(self._flow.conductance)

        def parted(amounts: FloatArray, whole: FloatArray) -> tuple[FloatArray, FloatArray | None]:
            # The Dirac sources go back to their points, from which a width spread them.
            others = whole - moment.inflows @ (amounts * self._is_dirac)
            return self._rates @ amounts, others if spread or solver else None

        yield parted(moment.mean, system.medium.outflow(self._flow.flux))
        for block in self._ensemble.blocks(moment.modes.rank):
            amounts = moment.spans @ moment.modes.shapes(block)
            loads = moment.inflows @ amounts
            if solver is not None:
                loads = solver.outflows(solver.solve_block(loads))
            yield from map(parted, amounts.T, loads.T)


def _core(ends: np.ndarray, edges: BoolArray, sites: np.ndarray, count: int) -> BoolArray:
    """What is left of some edges when loose ends are dropped, other than those at the sites."""
    left = np.flatnonzero(edges)
    while True:
        degrees = np.bincount(ends[left].ravel(), minlength=count)
        degrees[sites] = 2
        if (firm := (degrees[ends[left]] > 1).all(axis=1)).all():
            return np.isin(np.arange(len(ends)), left)
        left = left[firm]
