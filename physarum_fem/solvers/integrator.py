"""The time integrator: an adaptive exponential Runge-Kutta method of order three.

Decay is integrated exactly. The stages are those of Heun's third-order method, and the flow at
the end of a step gives both a second-order estimate of the error and the start of the next step.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import largest, smallest
from physarum_fem.errors import ConvergenceError, NoSteadyStateError
from physarum_fem.model.law import Hydraulics, Law
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.solvers.options import Options
from physarum_fem.solvers.pressure import PressureSolver
from physarum_fem.solvers.system import Flow, System

SAFETY, MOST_SHRINKAGE, MOST_GROWTH = 0.85, 0.1, 4.0
# Iterative pressure solves are this much more accurate than a step, or than the last residual.
LINEAR_SHARE = 0.02
# Sources that vary are sampled at least this often, in decay times, so that pulses are seen.
VARYING_STEP = 0.25
# On the way to rest, a step's error is at most this share of its change, or else a stiff law would
# ring for ever within the tolerance.
SETTLING_SHARE = 0.3
# Keeps a dead conductance positive, with room to square it.
TINY = 1e-150
OVERFLOW = 1e100
# Under sources that vary, a network fades no further than this, so that it keeps its shape for the
# flow's return.
FAINTEST = 1e-100
# A step's error, weighted by where the power is, may be this many times the tolerance. In L1 alone,
# a vast idle part would hide it.
POWER_ALLOWANCE = 30
# Steps shorter than so many units in the last place of the time are taken within an instant of
# INSTANT units.
RESOLVED, INSTANT = 16, 1024

# A rise of the free energy, or a change of D, below these shares is rounding.
ENERGY_NOISE, LEAST_MOVE = 1e-11, 1e-8

UNBOUNDED = "the fixed pressures drive the conductance without bound"
UNBOUNDED_GROWTH = "the growth outruns the decay without bound"


class Integrator:
    """Follows dD/dt from a flow, or from the initial conductance. All methods are collective.

    `tolerance` bounds the relative L1 error of each step.
    """

    def __init__(
        self,
        system: System[Law],
        workspace: Workspace,
        start: Flow | None,
        tolerance: float,
        max_step: float,
    ) -> None:
        time, step, residual = 0.0, None, 1.0
        if start is not None:
            time, step, residual = start.time or 0.0, start.step, start.residual
        self._system, self._tolerance = system, tolerance
        self._may_run_away = system.driven or system.law.traits.arbitrary
        self._pressure = PressureSolver(system, workspace, LINEAR_SHARE * min(tolerance, residual))
        tissue = np.maximum(system.tissue(start), TINY)
        self._solved = self._pressure.solve(tissue, time)
        flow = self._pressure.flow(tissue, self._solved)
        turnover = system.integral(system.law.decay(tissue) * tissue)
        decay_time = system.integral(tissue) / (turnover or 1.0)
        # What growth without bound is measured against. A start may be all but dead.
        self._first_total = max(
            flow.total_conductance * max(flow.residual, 1.0), system.medium.integral(system.initial)
        )
        varies = system.varies or (system.law.traits.varies and not system.law.traits.settling)
        self._max_step = min(max_step, VARYING_STEP * decay_time) if varies else max_step
        step = step or tolerance ** (1 / 3) * decay_time / max(flow.residual, 1.0)
        self.flow = replace(flow, time=time, step=step)
        self._time, self._step = time, step

    def through(self, times: Iterable[float]) -> Iterator[Flow]:
        """Every step up to the last of the increasing times, with those marked `requested`."""
        for target in times:
            while self._time < target:
                flow = self.advance(target)
                yield replace(flow, requested=self._time == target)

    def advance(self, target: float = math.inf) -> Flow:
        """Take one step that does not pass the target."""
        self._pressure.tolerance = LINEAR_SHARE * min(self._tolerance, self.flow.residual)
        clock, flow = self._step_on(self._time, target, None)
        if flow is None:
            # After a long rest, or in a dead part, flow that returns multiplies D in less time than
            # the clock can show. The sources then hold still, while a clock of its own runs.
            clock, elapsed = min(self._time + INSTANT * math.ulp(self._time), target), 0.0
            moment, span = math.nextafter(clock, 0.0), clock - self._time
            self._settle_at(moment)
            while elapsed < span:
                elapsed, flow = self._step_on(elapsed, span, moment)
                if flow is None:
                    raise self._breakdown()
            self._settle_at(clock)
        self._time, self.flow = clock, replace(self.flow, time=clock, step=self._step)
        return self.flow

    def _settle_at(self, moment: float) -> None:
        tissue = self._system.tissue(self.flow)
        self._solved = self._pressure.solve(tissue, moment)
        self.flow = self._pressure.flow(tissue, self._solved)

    def _step_on(
        self, clock: float, target: float, moment: float | None
    ) -> tuple[float, Flow | None]:
        """The end of a step on some clock and its flow, or None if that cannot resolve a step.

        The sources and the law are held at the `moment`, if there is one.
        """
        while True:
            wanted = min(self._step, self._max_step)
            remaining = target - clock
            if self.flow.total_conductance > OVERFLOW * self._first_total and self._may_run_away:
                raise self._breakdown()
            if wanted < min(RESOLVED * math.ulp(clock), remaining):
                return clock, None
            # Equal steps to the target, rather than a long one and a sliver.
            count = math.ceil(remaining / wanted - 0.05) if remaining < 4 * wanted else 0
            arrives = remaining < 4 * wanted and count <= 1
            step = remaining if arrives else remaining / count if count else wanted
            end = target if arrives else clock + step
            times = (
                (clock + step / 3, clock + 2 * step / 3, end) if moment is None else (moment,) * 3
            )
            flow, solved, error = self._trial(step, times)
            factor = SAFETY * (self._tolerance / max(error, 1e-300)) ** (1 / 3)
            factor = min(max(factor, MOST_SHRINKAGE), MOST_GROWTH)
            if error > self._tolerance:
                self._step = step * factor
            elif self._energy_rises(flow):
                self._step = step / 2
            else:
                self._step = max(step * factor, wanted) if factor > 1 else step * factor
                self.flow, self._solved = flow, solved
                return end, flow

    def _trial(self, step: float, times: Iterable[float]) -> tuple[Flow, Hydraulics, float]:
        system, law, medium = self._system, self._system.law, self._system.medium
        start = system.tissue(self.flow)
        decay = law.decay(start)
        first = law.growth(start, self._solved, decay)
        uniform = smallest(medium.comm, decay) == largest(medium.comm, decay)
        rate = decay[:1] if uniform else decay

        def stage(span: float, slope: FloatArray | float) -> FloatArray:
            """The exact solution after `span` if the growth were first + slope t."""
            survival, constant, linear = _exponential_weights(rate * span)
            decayed = survival * start
            value = decayed + (span * constant) * first + (span**2 * linear) * slope
            # The true solution lies well above this, so the cut costs no accuracy.
            return np.maximum(value, np.maximum(decayed / 2, TINY))

        slope: FloatArray | float = 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for span, time in zip((step / 3, 2 * step / 3, step), times, strict=True):
                tissue = stage(span, slope)
                if not (top := largest(medium.comm, tissue)) < OVERFLOW**1.5:
                    return self.flow, self._solved, math.inf
                solved = self._pressure.solve(tissue, time)
                slope = (law.growth(tissue, solved, decay) - first) / span
            flow = self._pressure.flow(tissue, solved)
            wrong = np.abs(stage(step, slope) - tissue)
            amount = system.integral(tissue)
            error = system.integral(wrong) / amount
            if not law.traits.smooth and flow.power > 0:
                felt = medium.integral(wrong / tissue * solved.speed * solved.slope) / flow.power
                error = max(error, felt / POWER_ALLOWANCE)
        if system.varies and top < FAINTEST and not flow.power > 0:
            tissue = tissue * (FAINTEST / top)
            flow = self._pressure.flow(tissue, solved := self._pressure.solve(tissue, time))
        if law.traits.settling:
            change = system.integral(np.abs(tissue - start)) / amount
            error *= max(self._tolerance / (SETTLING_SHARE * change + 1e-13), 1.0)
        return flow, solved, error if math.isfinite(error) else math.inf

    def _energy_rises(self, flow: Flow) -> bool:
        before = self.flow
        noise = ENERGY_NOISE * (abs(before.free_energy) + before.power)
        if self._pressure.stops_early:
            noise += 10 * self._pressure.tolerance**2 * before.power
        # Without the second test, noise in a settled energy could shrink the step for ever.
        moved = self._system.medium.integral(np.abs(flow.conductance - before.conductance))
        return (
            self._system.law.traits.descends
            and not self._system.varies
            and flow.free_energy > before.free_energy + noise
            and moved > LEAST_MOVE * before.total_conductance
        )

    def _breakdown(self) -> ConvergenceError:
        system, grown = self._system, self.flow.total_conductance > 100 * self._first_total
        if grown and self._may_run_away:
            cause = UNBOUNDED_GROWTH if system.law.traits.arbitrary else UNBOUNDED
            return NoSteadyStateError(f"{cause}: it blows up at t = {self._time:.6g}.")
        return ConvergenceError(
            f"the time step fell to nothing at t = {self._time:.6g}. Try a looser tolerance."
        )


def to_time(
    system: System[Law], options: Options, workspace: Workspace, start: Flow | None
) -> Iterator[Flow]:
    """The first flow and every step to the end, which lands on each requested time. Collective."""
    until, times = options.end, options.requested((start.time or 0.0) if start else 0.0)

    def steps() -> Iterator[Flow]:
        integrator = Integrator(system, workspace, start, options.tolerance, options.longest_step)
        first = replace(integrator.flow, requested=integrator.flow.time in times)
        for flow in itertools.chain([first], integrator.through([*times, until])):
            if flow.time == until:
                flow = replace(flow, status="reached_time", requested=until in times)
            yield flow

    return steps()


def _exponential_weights(z: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """exp(-z), (1 - exp(-z))/z and (exp(-z) - 1 + z)/z^2."""
    small = np.abs(z) < 1e-4
    safe = np.where(small, 1.0, z)
    constant = np.where(small, 1 - z / 2 + z * z / 6, -np.expm1(-safe) / safe)
    linear = np.where(small, 1 / 2 - z / 6 + z * z / 24, (1 - constant) / safe)
    return np.exp(-z), constant, linear
