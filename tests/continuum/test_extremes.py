"""Long pauses of the flow, high-contrast barriers, and features that are finer than the cells."""

import numpy as np
import pytest

import exact_cases as exact
import physarum_fem as pf
from support import final, owned

PLACES = (0.31, 0.643), (0.737, 0.181)
PATCHES = " + ".join(f"(hypot(x - {x}, y - {y}) < 0.004)" for x, y in PLACES)


def square(size):
    return pf.box_mesh((0, 0), (1, 1), size)


def channel(rate, **model):
    """A uniform flow across the unit square, so that |q| equals the rate in each cell."""
    outlet = pf.FixedPressure(boundary="right")
    return pf.Problem(square(0.5), [pf.BoundarySource("left", rate)], pressures=[outlet], **model)


@pytest.mark.parametrize(
    "rate, start, model",
    [
        ("t > 30", 30, {}),
        ("t >= 45", 45, {"mu": 1.7}),
        ("(t < 1) + (t > 60)", 60, {"mu": 0.5}),
        ("t > 40", 40, {"growth": "2 * q^2 / (1 + q^2)"}),
        ("t > 400", 400, {}),
    ],
)
def test_flow_that_returns_after_a_long_pause_regrows_the_conductance(rate, start, model):
    state = final(channel(rate, **model), start + 1)
    assert owned(state.conductance) == pytest.approx(1 - 1 / np.e, rel=1e-4)
    assert state.power == pytest.approx(1 / (1 - 1 / np.e), rel=1e-4)


def with_barrier(height, **model):
    delta = f"1 + {height} * (abs(x - 0.5) < 0.125) * (y < 0.75)"
    return pf.Problem(square(0.125), exact.pair((0.1, 0.1), (0.9, 0.1)), delta=delta, **model)


@pytest.mark.parametrize("mu", [0.6, 1.0])
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_the_power_does_not_depend_on_the_height_of_a_barrier(mu, solver):
    expected = pf.steady_state(with_barrier(1e6, mu=mu)).power
    for height in 1e12, 1e30:
        state = pf.steady_state(with_barrier(height, mu=mu), linear_solver=solver)
        assert state.power == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("mu", [0.5, 1.0, 1.5])
def test_a_delta_beyond_rounding_is_named(mu):
    with pytest.raises(pf.ConvergenceError, match=r"delta runs from 1 to 1e\+100"):
        pf.steady_state(with_barrier(1e100, mu=mu))


@pytest.mark.ranks
@pytest.mark.parametrize(
    "density",
    [PATCHES, lambda x: sum(np.hypot(x[0] - a, x[1] - b) < 0.004 for a, b in PLACES)],
    ids=["formula", "function"],
)
def test_patches_between_the_samples_are_found(density, caplog):
    outlet = pf.FixedPressure(boundary="right")
    for size in 0.1, 0.02:
        problem = pf.Problem(square(size), [pf.DensitySource(density, 1.0)], pressures=[outlet])
        # Each patch sends half of the flow to the right, from somewhere in its cell.
        assert pf.steady_state(problem).power == pytest.approx((0.69 + 0.263) / 2, abs=size / 2)
    if problem.comm.rank == 0:
        assert "features finer than the cells" in caplog.text


def test_a_thin_barrier_gets_a_warning_and_wide_bounds(caplog):
    delta = "1 + 1000 * (abs(x - 0.537) < 0.001)"
    state = pf.steady_state(pf.Problem(square(0.1), exact.pair((0, 0.5), (1, 0.5)), delta=delta))
    assert "Delta has features finer than the cells" in caplog.text
    assert state.power > 1.5
    lower, upper = pf.power_bounds(state)
    assert lower <= 3 <= upper


@pytest.mark.parametrize("place, width", [(0.43, 1e-5), (0.43, 1e-9), (0.5, 1e-6), (0.5, 1e-9)])
def test_a_barrier_too_thin_to_integrate_gets_a_warning_even_if_it_lies_on_facets(
    place, width, caplog
):
    delta = f"1 + {1 / width} * (abs(x - {place}) < {width / 2})"
    state = pf.steady_state(pf.Problem(square(0.125), exact.pair((0, 0), (1, 0)), delta=delta))
    assert "too fine to integrate" in caplog.text
    lower, upper = pf.power_bounds(state)
    assert lower <= 2 <= upper


def test_bounds_say_that_they_trust_the_samples_of_a_function(caplog):
    problem = pf.Problem(square(0.25), exact.pair((0, 0), (1, 0)), delta=lambda x: 1 + (x[0] > 0.5))
    lower, upper = pf.power_bounds(pf.steady_state(problem))
    assert lower <= 1.5 <= upper
    assert "can only be sampled" in caplog.text


def test_features_that_the_cells_resolve_give_no_warning(caplog):
    density = pf.DensitySource("(hypot(x - 0.3, y - 0.3) < 0.2) - (hypot(x - 0.7, y - 0.7) < 0.2)")
    pf.Problem(square(0.05), [density], delta="2 + sin(9 * x) + (y > 0.43)")
    assert "finer" not in caplog.text
