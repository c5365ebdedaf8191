"""The cost of coupled steps, and of data that depend on time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dolfinx import fem

import physarum_fem as pf
from benchmarks.common import PAIR, SOLID_PAIR, cube, final, square, timed


def _coupled(domain: pf.Domain, sources: list[pf.PointSource], model: dict, step: float) -> str:
    """Ten steps with a field that changes before each, against one run with a constant field."""
    field = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    field.x.array[:] = 1.0
    problem = pf.Problem(domain, sources, fields={"c": field}, **model)
    times = step * np.arange(1, 11)

    def coupled() -> int:
        field.x.array[:] = 1.0
        stepper = pf.TimeStepper(problem)
        for time in times:
            state = stepper.advance(time)
            field.x.array[:] /= 1 + 0.1 * step * np.tanh(state.conductance.x.array)
        return state.linear_solves

    def uncoupled() -> int:
        return list(pf.evolve(problem, times[-1], times=times))[-1].linear_solves

    plain_solves, plain = timed(uncoupled, 3)
    solves, seconds = timed(coupled, 3)
    return f"{seconds / plain:.2f} times {plain:.2f} s, in {solves} solves against {plain_solves}"


def coupling(scale: float) -> Iterator[str]:
    """Ten coupled steps of a TimeStepper, against one evolve through the same times."""
    flat = square(2e4 * scale)
    for step in (0.01, 0.1, 0.5):
        for model in ({"growth": "c * q"}, {"delta": "1 / c"}):
            yield f"triangles, {model}, steps of {step}: {_coupled(flat, PAIR, model, step)}"
    solid = _coupled(cube(2e4 * scale), SOLID_PAIR, {"growth": "c * q"}, 0.1)
    yield f"tetrahedra, steps of 0.1: {solid}"


def data_in_time(scale: float) -> Iterator[str]:
    """The time for each pressure solve under data that depend on t, against constant data."""
    flat = square(2e4 * scale)
    moving = [pf.PointSource(("0.2 + 0.1 * t", 0.3), 1.0), PAIR[1]]
    problems = {
        "constant data": pf.Problem(flat, PAIR),
        "a jump of delta": pf.Problem(flat, PAIR, delta="1 + 4 * (t > 0.5) * (y < 0.5)"),
        "a separable delta": pf.Problem(flat, PAIR, delta="2 + sin(t) * exp(-x^2)"),
        "any other delta": pf.Problem(flat, PAIR, delta="2 + sin(t - 3 * x)"),
        "a moving Dirac source": pf.Problem(flat, moving),
    }
    constant = None
    for name, problem in problems.items():
        state, seconds = timed(partial(final, problem, 1.0), 2)
        each = seconds / state.linear_solves
        constant = constant or each
        yield f"{name}: {each / constant:.2f} times, in {state.linear_solves} solves"


BENCHMARKS = {"coupling": coupling, "data-in-time": data_in_time}
