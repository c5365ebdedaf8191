"""The default tolerance of a study, which must leave the orders to the mesh."""

import pytest

import dolfinx

import physarum_fem as pf
from physarum_fem.studies import measurement
from support import WORLD, write

# At mu = 0.8, a unit density has the flux (x, y) / 2 and this pressure.
PRESSURE = "-2^(-0.2) / 1.2 * hypot(x, y)^1.2"
# Under the sources of `growing`, the flux is (1 + x) exp(t), and the pressure is this.
GROWING_PRESSURE = "(2^1.5 - (1 + x)^1.5) * exp(t / 2)"


def radial(count):
    square = pf.box_mesh((0.2, 0.2), (1.2, 1.2), 1 / count)
    rim = pf.FixedPressure(PRESSURE, where="x > 0")
    return pf.Problem(square, [pf.DensitySource(1.0)], mu=0.8, pressures=[rim])


def growing(count):
    line = dolfinx.mesh.create_unit_interval(WORLD, count)
    sources = [pf.DensitySource("exp(t)"), pf.PointSource((0,), "exp(t)")]
    outlet = pf.FixedPressure(where="x > 1 - 1e-9")
    return pf.Problem(line, sources, mu=0.5, initial="sqrt(1 + x) / 1.5", pressures=[outlet])


@pytest.mark.ranks
@pytest.mark.parametrize(
    "build, until, pressure, stated",
    [(radial, None, PRESSURE, 1e-6), (growing, 1.0, GROWING_PRESSURE, 1e-4)],
    ids=["steady", "in time"],
)
def test_the_default_keeps_the_order_that_a_stated_tolerance_spoils(build, until, pressure, stated):
    levels = [build(40), build(80)]
    study = pf.converge(levels, until=until, exact_pressure=pressure)
    assert study.rows[-1].pressure_L2_order == pytest.approx(2, abs=0.04)
    assert "was tightened" in study.note
    assert "may come from the solver" not in study.note

    loose = pf.converge(levels, until=until, exact_pressure=pressure, tolerance=stated)
    assert [row.tolerance for row in loose.rows] == [stated, stated]
    assert loose.rows[-1].pressure_L2_order < 1.7
    assert "may come from the solver" in loose.note


def test_the_first_level_is_solved_again_if_the_change_of_the_power_needs_it():
    study = pf.converge([growing(count) for count in (32, 64, 128)], until=1.0, keep_states=True)
    assert study.rows[-1].power_order == pytest.approx(2, abs=0.05)
    # The exact power is the integral of 1.5 (1 + x)^1.5 exp(1.5).
    exact = 0.6 * (2**2.5 - 1) * 4.4816890703380645
    assert abs(study.limit - exact) < study.uncertainty < 1e-5 * exact
    assert [state.power for state in study.states] == [row.power for row in study.rows]


def test_large_errors_keep_the_tolerance_of_a_single_solve():
    study = pf.converge(pf.load_case("diagonal", {"mesh.size": 0.25}))
    assert [row.tolerance for row in study.rows] == [1e-6] * 3


def test_levels_that_differ_only_by_rounding_keep_the_tolerance_of_a_single_solve():
    ends = [pf.BoundarySource("left", 2.0), pf.BoundarySource("right", -2.0)]
    problem = pf.Problem(pf.box_mesh((0, 0), (1, 1), 0.5), ends, mu=0.5)
    assert [row.tolerance for row in pf.converge(problem, until=1.0).rows] == [1e-4] * 3


def test_the_tolerance_of_a_case_is_kept(folder):
    case = pf.load_case("lattice", {"graph.divisions": 2, "solve.tolerance": 1e-5})
    assert [row.tolerance for row in pf.converge(case).rows] == [1e-5] * 3


@pytest.mark.parametrize("reachable", [1e-6, 1e-8])
def test_a_tolerance_that_cannot_be_reached_is_loosened(monkeypatch, reachable):
    solve = measurement.states
    failures = []

    def states(problem, options, start):
        if options.tolerance < reachable:
            failures.append(options.tolerance)
            raise pf.ConvergenceError("rounding stopped the solver.")
        return solve(problem, options, start)

    monkeypatch.setattr(measurement, "states", states)
    study = pf.converge([radial(count) for count in (16, 24, 32)], exact_pressure=PRESSURE)
    assert all(reachable <= row.tolerance <= 1e-6 for row in study.rows)
    assert 1 <= len(failures) <= 3
    with pytest.raises(pf.ConvergenceError):
        pf.converge([radial(4), radial(8)], tolerance=reachable / 10)


def test_a_study_that_fails_at_the_default_tolerance_still_fails(folder):
    with pytest.raises(pf.ConvergenceError, match="max_iterations"):
        pf.converge(pf.load_case(write("a.toml"), {"solve.max_iterations": 1}))
