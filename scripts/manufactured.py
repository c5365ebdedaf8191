"""A manufactured solution with a delta that depends on time, and with four kinds of boundary.

On the unit square, p = a(t) exp(x) cos(y) and D = 1 + b(t) x y. The source, delta and the boundary
data follow from the equations. The left side has a Dirichlet condition, the right side a Robin
condition, the top an inflow, and the bottom no flux. Running this file prints the orders.
"""

import numpy as np

import physarum_fem as pf

AMPLITUDE = "(2 + sin(2 * t))"
SLOPE = "(t / (2 + t))"
SLOPE_RATE = "(2 / (2 + t)^2)"
RESISTANCE = 0.5

PRESSURE = f"{AMPLITUDE} * exp(x) * cos(y)"
CONDUCTANCE = f"(1 + {SLOPE} * x * y)"
FLUX = [f"-{CONDUCTANCE} * {PRESSURE}", f"{CONDUCTANCE} * {AMPLITUDE} * exp(x) * sin(y)"]


def problem(domain, mu):
    """The problem on a mesh of the unit square."""
    growth = f"({CONDUCTANCE} * {AMPLITUDE} * exp(x))^{mu}"
    source = f"-{SLOPE} * {AMPLITUDE} * exp(x) * (y * cos(y) - x * sin(y))"
    beyond = f"{PRESSURE} - {RESISTANCE} * ({FLUX[0]})"
    return pf.Problem(
        domain,
        [pf.DensitySource(source), pf.BoundarySource("top", density=f"-({FLUX[1]})")],
        mu=mu,
        delta=f"({growth} - {SLOPE_RATE} * x * y) / {CONDUCTANCE}",
        pressures=[
            pf.FixedPressure(PRESSURE, boundary="left"),
            pf.FixedPressure(beyond, boundary="right", resistance=RESISTANCE),
        ],
    )


def study_in_space(mu, sizes, until):
    """The refinement study at an end time."""
    problems = [problem(pf.box_mesh((0, 0), (1, 1), size), mu) for size in sizes]
    return pf.converge(
        problems,
        until=until,
        exact_conductance=CONDUCTANCE,
        exact_pressure=PRESSURE,
        exact_flux=FLUX,
    )


def errors_in_time(mu, size, until, counts):
    """The relative L1 errors of D after some numbers of equal steps, on one mesh.

    The reference has four times the largest number of steps, so the error of the mesh cancels.
    """
    on_mesh = problem(pf.box_mesh((0, 0), (1, 1), size), mu)

    def conductance(count):
        # With this tolerance only `max_step` and the requested times limit the steps.
        times = np.linspace(0, until, count + 1)
        *_, state = pf.evolve(on_mesh, until, times=times, tolerance=0.9)
        return np.asarray(state.to_numpy()["conductance"])

    reference = conductance(4 * max(counts))
    return [np.abs(conductance(count) - reference).sum() / reference.sum() for count in counts]


if __name__ == "__main__":
    for exponent in (0.5, 1.0):
        print(f"mu = {exponent}")
        print(study_in_space(exponent, [1 / 8, 1 / 16, 1 / 32, 1 / 64], 1.0))
        errors = errors_in_time(exponent, 1 / 8, 1.0, [16, 32, 64, 128])
        orders = np.log2(np.divide(errors[:-1], errors[1:]))
        print("in time:", *(f"{error:.1e}" for error in errors), "orders", *orders.round(2))
