"""Following the dynamics to rest, on the elements that are still alive."""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from physarum_fem.arrays import magnitude
from physarum_fem.errors import NoSteadyStateError
from physarum_fem.parallel import largest, total
from physarum_fem.solvers.linear import Workspace
from physarum_fem.solvers.stepping import TINY, UNBOUNDED, Integrator
from physarum_fem.solvers.system import Flow, Restriction, System

# Longer steps, in decay times, gain nothing: each is then a fixed-point iteration.
LONGEST_STEP = 8.0
# For mu > 1 an element is dead if its growth is below this share of its decay, and its flux is
# below DEAD_FLUX of the largest. Its growth then falls faster than its conductance.
DEAD_GROWTH, DEAD_FLUX, DEAD_LAYERS = 0.05, 1e-4, 2
# The dead elements must rejoin if the flow through their rim passes this share of the whole.
MOST_LEAK = 0.02
# Fixed pressures that multiply the conductance by this will not stop.
RUNAWAY = 1e10


class Settling:
    """Steps towards a steady state. All methods are collective."""

    def __init__(self, system: System, workspace: Workspace, step_tolerance: float) -> None:
        self._system, self._workspace, self._tolerance = system, workspace, step_tolerance

    def integrator(self, start: Flow | None, system: System | None = None) -> Integrator:
        """An integrator that carries on from a flow, or starts from the initial conductance."""
        system = system or self._system
        return Integrator(
            system,
            self._workspace,
            start.conductance if start else system.initial,
            tolerance=self._tolerance,
            time=(start.time or 0.0) if start else 0.0,
            step=start.step if start else None,
            max_step=LONGEST_STEP * largest(system.medium.comm, 1 / system.law.delta),
        )

    def watched(self, flows: Iterator[Flow], first: Flow) -> Iterator[Flow]:
        """The same flows, unless fixed pressures make them run away."""
        system = self._system
        sustained = system.medium.integral(system.law.equilibrium(magnitude(first.flux)))
        ceiling = RUNAWAY * max(first.total_conductance, sustained)
        for flow in flows:
            yield flow
            if system.driven and system.law.mu >= 1 and flow.total_conductance > ceiling:
                raise NoSteadyStateError(
                    f"there is no steady state: {UNBOUNDED}. Lower their difference, raise "
                    "delta, or give an end time."
                )

    def follow(self, start: Flow | None, tolerance: float) -> Iterator[Flow]:
        """Every step for mu > 1, until the residual on the whole system meets the tolerance."""
        integrator = self.integrator(start)
        yield from self.watched(self._steps(integrator, tolerance), integrator.flow)

    def _steps(self, integrator: Integrator, tolerance: float) -> Iterator[Flow]:
        flow, may_restrict = integrator.flow, not self._system.driven
        while flow.residual > tolerance:
            yield flow
            part = self._living_part(flow) if may_restrict else None
            if part is None:
                flow = integrator.advance()
                continue
            while part is not None:
                flow, part = yield from self._follow_part(part, flow, tolerance)
            # The answer is judged on the whole system, where a dead element could still revive.
            integrator, may_restrict = self.integrator(flow), flow.residual <= tolerance
            flow = integrator.flow
            if flow.residual > tolerance:
                flow = integrator.advance()
        yield replace(flow, status="converged")

    def _living_part(self, flow: Flow, fewer_than: float = np.inf) -> Restriction | None:
        system, comm = self._system, self._system.medium.comm
        speed = magnitude(flow.flux)
        dead = (system.law.equilibrium(speed) <= DEAD_GROWTH * flow.conductance) & (
            speed < DEAD_FLUX * largest(comm, speed)
        )
        if total(comm, ~dead) >= fewer_than:
            return None
        return Restriction.if_worthwhile(system, ~dead, flow.pressure, DEAD_LAYERS)

    def _follow_part(
        self, part: Restriction, start: Flow, tolerance: float
    ) -> Generator[Flow, None, tuple[Flow, Restriction | None]]:
        """Steps on a part until it rests, leaks or shrinks. Returns the flow and the next part."""
        whole, medium, law = self._system, part.system.medium, self._system.law
        inside = replace(start, conductance=start.conductance[part.elements])
        integrator, flow = self.integrator(inside, part.system), start
        throughput = total(medium.comm, np.abs(part.system.load(0.0)))
        while True:
            step = integrator.advance()
            if part.leak(medium.outflow(step.flux)) > MOST_LEAK * throughput:
                return flow, None
            elapsed = (step.time or 0.0) - (start.time or 0.0)
            idle = np.maximum(start.conductance * np.exp(-law.delta * elapsed), TINY)
            outside = ~part.elements
            flow = replace(
                part.extended(step, idle),
                total_conductance=step.total_conductance + whole.medium.integral(idle * outside),
                free_energy=step.free_energy
                + whole.medium.integral(law.maintenance(idle) * outside),
            )
            if flow.residual <= tolerance:
                return flow, None
            smaller = self._living_part(flow, fewer_than=medium.element_count / 6)
            if smaller and 2 * smaller.system.medium.element_count < medium.element_count:
                yield flow
                return flow, smaller
            yield flow
