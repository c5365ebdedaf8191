"""What the two methods for mu <= 1 share: their beginning, their flows, and one refusal.

All is collective.
"""

from typing import NamedTuple

from physarum_fem.base.arrays import FloatArray, dot, magnitude
from physarum_fem.base.parallel import anywhere, total
from physarum_fem.errors import NoSteadyStateError
from physarum_fem.model.power_law import PowerLaw
from physarum_fem.solvers.integrator import UNBOUNDED
from physarum_fem.solvers.linear.solver import LinearSolver
from physarum_fem.solvers.system import Flow, System


class Beginning(NamedTuple):
    """The flux of the sources, the pressure of the fixed nodes, and the size of flux to expect."""

    flux: FloatArray
    pressure: FloatArray
    typical: float


def beginning(system: System[PowerLaw], linear: LinearSolver, tolerance: float = 0.0) -> Beginning:
    """From the flow through the conductance 1 / delta. Collective."""
    medium, law = system.medium, system.law
    linear.assemble(1 / law.delta)
    flux = -medium.gradient(linear.solve(system.load(0.0), None, tolerance)) / law.delta
    pressure, volume = system.values, total(medium.comm, medium.weights)
    if anywhere(medium.comm, pressure):
        load = medium.outflow(medium.gradient(pressure) / law.delta)
        pressure = pressure + linear.solve(load, None, tolerance**3)
    typical = medium.integral(magnitude(flux)) / volume
    if system.driven:
        slope = magnitude(medium.gradient(pressure))
        if law.is_linear:
            typical = typical or medium.integral(system.initial * slope) / volume
        else:
            typical += law.speed_at(medium.integral(slope**2 / law.delta) / medium.integral(slope))
    return Beginning(flux, pressure, typical)


def refuse_unbounded(
    system: System[PowerLaw], circulation: FloatArray, gradient: FloatArray
) -> None:
    """A flow without sources that earns more from the fixed pressures than it costs can grow."""
    earned = -system.medium.integral(dot(circulation, gradient))
    if earned > (1 + 1e-7) * system.medium.integral(system.law.delta * magnitude(circulation)) > 0:
        raise NoSteadyStateError(
            f"there is no steady state: {UNBOUNDED}, since at mu = 1 they may differ by at most "
            "delta times their distance. Lower the difference, raise delta, or give an end time."
        )


def steady_flow(system: System[PowerLaw], pressure: FloatArray, flux: FloatArray) -> Flow:
    """The flow whose conductance is at rest under this flux. Its residual is yet to be set."""
    medium, law, speed = system.medium, system.law, magnitude(flux)
    conductance, power = law.equilibrium(speed), medium.integral(speed * law.slope(speed))
    work = total(medium.comm, system.load(0.0) * pressure)
    energy = system.free_energy(conductance, power, work)
    return Flow(conductance, pressure, flux, power, energy, medium.integral(conductance), 1.0)
