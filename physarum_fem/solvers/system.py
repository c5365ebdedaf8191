"""A problem as the solvers see it, and the flows that they return."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from physarum_fem.arrays import BoolArray, FloatArray
from physarum_fem.law import AdaptationLaw
from physarum_fem.parallel import anywhere, total
from physarum_fem.solvers.medium import Medium

# A restriction repays its set-up if it keeps at most this share of at least so many elements.
BUSY_SHARE, WORTH_RESTRICTING = 0.5, 3000

Status = Literal["running", "converged", "reached_time", "not_converged"]


@dataclass(frozen=True)
class Flow:
    """A conductance with its pressure and flux, as arrays over a medium.

    `time` is None if the flow was not reached by following the dynamics. `step` is the time step
    that the integrator would try next. `requested` marks a time that the caller asked for.
    """

    conductance: FloatArray
    pressure: FloatArray
    flux: FloatArray
    power: float
    free_energy: float
    total_conductance: float
    residual: float
    status: Status = "running"
    time: float | None = None
    step: float | None = None
    requested: bool = False


@dataclass(frozen=True)
class System:
    """A medium with its law and its data.

    Attributes:
        load: the inflow at each node as a function of time. Calling it is collective.
        varies: whether the load depends on time.
        fixed: the nodes whose pressure is given, and the `grounds`.
        grounds: one node, held at zero, in each component that has no given pressure.
        values: the pressure at those nodes, and zero elsewhere.
        driven: whether the given pressures differ within a component, and so drive a flow.
    """

    medium: Medium
    law: AdaptationLaw
    initial: FloatArray
    load: Callable[[float], FloatArray]
    varies: bool
    fixed: BoolArray
    grounds: BoolArray
    values: FloatArray
    driven: bool

    def has_sources(self) -> bool:
        """Whether any free node has a load at any time. Collective."""
        return self.varies or anywhere(self.medium.comm, self.load(0.0)[~self.fixed])

    def free_energy(
        self, maintenance: FloatArray, power: float, load: FloatArray, pressure: FloatArray
    ) -> float:
        """Maintenance less the minimum of the Dirichlet functional, P/2 - f.p. Collective."""
        work = total(self.medium.comm, load * pressure)
        return work - power / 2 + self.medium.integral(maintenance)

    def at_rest(self, pressure: FloatArray) -> Flow:
        """The steady state in which everything has decayed. Collective."""
        zero = np.zeros_like(self.initial)
        energy = self.medium.integral(self.law.maintenance(zero))
        flux = np.zeros(self.medium.basis.shape[::2])
        return Flow(zero, pressure, flux, 0.0, energy, 0.0, residual=0.0, status="converged")


class Restriction:
    """The part of a system with steady sources where the flow is. Collective.

    Nodes that it shares with the rest keep the given pressure, so whatever flows through this
    rim is an error, which `leak` measures.
    """

    def __init__(self, whole: System, elements: BoolArray, pressure: FloatArray) -> None:
        medium, load = whole.medium, whole.load(0.0)
        self.elements = elements
        part, self.nodes = medium.restricted(self.elements)
        self._pressure = pressure
        self._rim = ((medium.at_nodes(~self.elements) > 0) & ~whole.fixed)[self.nodes]
        fixed = whole.fixed[self.nodes] | self._rim
        self.rim_elements: BoolArray = part.at_elements(self._rim).any(axis=0)
        part_load = load[self.nodes]
        self.system = replace(
            whole,
            medium=part,
            law=whole.law.restricted(self.elements),
            initial=whole.initial[self.elements],
            load=lambda time: part_load,
            fixed=fixed,
            grounds=whole.grounds[self.nodes],
            values=np.where(fixed, pressure[self.nodes], 0.0),
        )

    @classmethod
    def if_worthwhile(
        cls, whole: System, busy: BoolArray, pressure: FloatArray, layers: int
    ) -> "Restriction | None":
        """The busy and the loaded elements with some layers around them, if they are few."""
        medium = whole.medium
        most = BUSY_SHARE * medium.element_count
        if medium.element_count < WORTH_RESTRICTING or total(medium.comm, busy) > most:
            return None
        elements = busy | medium.at_elements(whole.load(0.0) != 0).any(axis=0)
        for _ in range(layers):
            elements = medium.at_elements(medium.at_nodes(elements) > 0).any(axis=0)
        return cls(whole, elements, pressure) if 0 < total(medium.comm, elements) <= most else None

    def leak(self, outflow: FloatArray) -> float:
        """The flow through the rim, given the outflow at the nodes of the part."""
        return total(self.system.medium.comm, np.abs(outflow[self._rim]))

    def extended(self, flow: Flow, idle: FloatArray | float) -> Flow:
        """A flow of the part, on the whole system. The rest has the conductance `idle`."""
        conductance = np.empty(len(self.elements))
        conductance[:] = idle
        conductance[self.elements] = flow.conductance
        flux = np.zeros((len(flow.flux), len(self.elements)))
        flux[:, self.elements] = flow.flux
        pressure = self._pressure.copy()
        pressure[self.nodes] = flow.pressure
        return replace(flow, conductance=conductance, flux=flux, pressure=pressure)
