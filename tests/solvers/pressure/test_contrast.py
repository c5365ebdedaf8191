"""Problems whose delta, or whose conductance, spans many powers of ten."""

import numpy as np
import pytest

import physarum_fem as pf
from physarum_fem.graph import Graph, GraphProblem
from support import final, integral, owned

SOURCE_AND_SINK = [pf.PointSource((0.12, 0.33), 1.0), pf.PointSource((0.88, 0.41), -1.0)]


def square(size=1 / 8):
    return pf.box_mesh((0, 0), (1, 1), size)


def barrier(height, top=1.0):
    """A delta with a high-contrast barrier: a vertical strip from the bottom up to y = top."""
    return f"1 + {height} * (abs(x - 0.5) < 0.125) * (y < {top})"


def cost(state, delta):
    """The power that the flux would take in a steady state."""
    flux_norm = np.linalg.norm(owned(state.flux), axis=1)
    return integral(state.problem.domain, delta * flux_norm ** (2 - state.problem.mu))


@pytest.mark.ranks
@pytest.mark.many_solves
@pytest.mark.parametrize("solver", [None, "multigrid"])
@pytest.mark.parametrize(("mu", "height"), [(1.2, 1e6), (1.5, 1e4), (1.7, 1e8)])
def test_a_branched_tube_crosses_a_barrier(mu, height, solver):
    problem = pf.Problem(square(), SOURCE_AND_SINK, mu=mu, delta=barrier(height))
    state = pf.steady_state(problem, linear_solver=solver)
    x = problem.domain.corners.mean(axis=1)[:, 0]
    delta = 1 + height * (abs(x - 0.5) < 0.125)
    assert state.power == pytest.approx(cost(state, delta), rel=1e-3)
    # The steps resolve the barrier only while its tubes form. Otherwise there would be millions.
    assert final(problem, 5.0, linear_solver=solver).linear_solves < 2500


@pytest.mark.ranks
@pytest.mark.parametrize("loads", [False, True])
@pytest.mark.parametrize(("mu", "rate"), [(1.0, 1e-10), (1.8, 1e-8), (2.5, 1e-6)])
def test_a_barrier_may_shrink_long_before_the_parts_beside_it(mu, rate, loads):
    """The flux across the strip is prescribed, so each D relaxes by itself."""
    sides = [pf.BoundarySource("left", rate), pf.BoundarySource("right", -rate)]
    opposite = [pf.BoundarySource("left", -rate), pf.BoundarySource("right", rate)]
    forcing = {"loads": [pf.Load(sides), pf.Load(opposite)]} if loads else {"sources": sides}
    strip = pf.box_mesh((0, 0), (1, 1 / 8), 1 / 8)
    state = final(pf.Problem(strip, mu=mu, delta=barrier(1e6), **forcing), 0.5)
    delta = 1 + 1e6 * (abs(strip.corners.mean(axis=1)[:, 0] - 0.5) < 0.125)
    steady = (8 * rate) ** mu / delta
    expected = steady + (1 - steady) * np.exp(-0.5 * delta)
    assert owned(state.conductance) == pytest.approx(expected, rel=1e-3, abs=0)
    assert state.power == pytest.approx(integral(strip, (8 * rate) ** 2 / expected), rel=1e-3)


@pytest.mark.parametrize("height", [1e3, 1e6])
def test_a_weak_load_crosses_a_barrier(height):
    """Two loads whose tubes do not meet take the sum of their own powers, over sqrt(2)."""
    near = [pf.PointSource((0.1, 0.9), 1.0), pf.PointSource((0.3, 0.85), -1.0)]
    far = [pf.PointSource(end.at, 1e-3 * end.rate) for end in SOURCE_AND_SINK]
    domain = square()
    alone = [
        pf.steady_state(pf.Problem(domain, s, delta=barrier(height))).power for s in (near, far)
    ]
    problem = pf.Problem(domain, loads=[pf.Load(near), pf.Load(far)], delta=barrier(height))
    assert pf.steady_state(problem).power == pytest.approx(sum(alone) / 2**0.5, rel=1e-4)


@pytest.mark.parametrize("drop", [0.02, 0.5])
def test_loads_beside_a_drop_of_pressure_settle_where_the_dynamics_do(drop):
    sides = [pf.FixedPressure(drop, boundary="top"), pf.FixedPressure(0.0, boundary="bottom")]
    loads = [pf.Load(SOURCE_AND_SINK), pf.Load([pf.PointSource((0.4, 0.7), 1.0)])]
    problem = pf.Problem(square(1 / 6), loads=loads, pressures=sides)
    assert pf.steady_state(problem).power == pytest.approx(final(problem, 300.0).power, rel=1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize("contrast", [1e4, 1e6])
def test_multigrid_finds_a_layer_of_low_delta(contrast):
    ends = [pf.PointSource((0.1, 0.15, 0.2), 1.0), pf.PointSource((0.85, 0.9, 0.7), -1.0)]
    delta = f"where(abs(z - 0.375) < 0.125, 1, {contrast})"
    problem = pf.Problem(pf.box_mesh((0, 0, 0), (1, 1, 1), 0.25), ends, delta=delta)
    found = pf.steady_state(problem, linear_solver="multigrid")
    assert found.power == pytest.approx(pf.steady_state(problem).power, rel=1e-5)


@pytest.mark.ranks
@pytest.mark.parametrize("mu", [0.9, 0.99, 0.999])
def test_the_derivatives_by_delta_meet_eulers_identity_beside_a_barrier(mu):
    state = pf.steady_state(pf.Problem(square(), SOURCE_AND_SINK, mu=mu, delta=barrier(1e7, 0.75)))
    arrays = state.to_numpy()
    x, y, _ = arrays["points"][arrays["cells"]].mean(axis=1).T
    delta = 1 + 1e7 * (abs(x - 0.5) < 0.125) * (y < 0.75)
    assert pf.sensitivity(state).delta @ delta == pytest.approx(state.power, rel=1e-3)


def test_a_source_in_a_barrier_does_not_spoil_the_pressure_outside():
    edges = [(0, 1), (1, 2), (2, 3), (1, 3)]
    streets = Graph.from_edges(edges, [1.0, 1.0, 1.0, 3.0])
    delta = [1e18, 1, 1, 1]
    state = pf.steady_state(GraphProblem(streets, {0: 1, 2: -0.3, 3: -0.7}, mu=1.5, delta=delta))
    assert state.flux == pytest.approx([1, 1, 0.7, 0], abs=1e-4)


@pytest.mark.ranks
@pytest.mark.parametrize(("mu", "warns"), [(1.2, False), (2.0, True)])
def test_tails_that_count_in_the_power_are_reported(mu, warns, caplog):
    sources = [
        SOURCE_AND_SINK[0],
        pf.DensitySource("exp(-100 * ((x - 0.8)^2 + (y - 0.8)^2))", -1.0),
    ]
    problem = pf.Problem(square(), sources, mu=mu)
    assert pf.steady_state(problem).status == "converged"
    assert ("tails of the sources" in caplog.text) == (warns and problem.comm.rank == 0)


@pytest.mark.ranks
def test_a_tighter_tolerance_does_not_change_the_power_of_the_thin_tubes_in_a_barrier():
    spot = pf.DensitySource("exp(-((x - 0.2)^2 + (y - 0.3)^2) / 0.08)", 1.0)
    ring = "where(0.1 < max(abs(x - 0.8), abs(y - 0.7)) < 0.2, 1e8, 1)"
    problem = pf.Problem(square(0.1), [spot, pf.PointSource((0.22, 0.87), -1)], mu=2.5, delta=ring)
    loose = pf.steady_state(problem, tolerance=1e-6).power
    tight = pf.steady_state(problem, tolerance=1e-9).power
    assert tight == pytest.approx(loose, rel=1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize("mu", [1.8, 2.5])
def test_rounding_in_the_load_of_a_dirac_is_no_tail(mu, caplog):
    """One shape function is zero at the sink."""
    ends = [pf.PointSource((0.13, 0.24), 1), pf.PointSource((0.83, 0.72), -1)]
    pf.steady_state(pf.Problem(square(0.1), ends, mu=mu), tolerance=1e-8)
    assert "tails" not in caplog.text


@pytest.mark.ranks
@pytest.mark.many_solves
@pytest.mark.parametrize("mu", [2.0, 2.5])
def test_multigrid_hands_over_where_rounding_behind_a_barrier_loses_flow(mu):
    ends = [pf.PointSource((0.13, 0.24), 1), pf.PointSource((0.83, 0.72), -1)]
    problem = pf.Problem(square(0.1), ends, mu=mu, delta="where(abs(x - 0.5) < 0.1, 1e8, 1)")
    found = pf.steady_state(problem, linear_solver="multigrid")
    exact = pf.steady_state(problem, linear_solver="direct")
    assert found.power == pytest.approx(exact.power, rel=1e-6)


@pytest.mark.parametrize("mu", [1.3, 1.5])
def test_the_returned_conductance_carries_the_tails_at_the_returned_power(mu):
    rates = 10.0 ** (-3.0 * np.arange(9))
    path = Graph.from_edges([(k, k + 1) for k in range(9)], np.ones(9))
    sources = {0: rates.sum(), **dict(enumerate(-rates, 1))}
    state = pf.steady_state(GraphProblem(path, sources, mu=mu))
    flux = np.cumsum(rates[::-1])[::-1]
    assert np.sum(flux**2 / state.conductance) == pytest.approx(state.power, rel=1e-10)
    assert state.power == pytest.approx(np.sum(flux ** (2 - mu)), rel=1e-7)


@pytest.mark.ranks
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize(("mu", "height"), [(1.6, 0), (1.8, 1e3)])
def test_multigrid_keeps_kirchhoffs_law_under_a_steep_law(mu, height, tolerance):
    problem = pf.Problem(square(1 / 9), SOURCE_AND_SINK, mu=mu, delta=barrier(height, 0.75))
    state = pf.steady_state(problem, tolerance=tolerance, linear_solver="multigrid")
    exact = pf.steady_state(problem, start=state, linear_solver="direct")
    assert state.power == pytest.approx(exact.power, rel=tolerance)


@pytest.mark.parametrize(("exponent", "warns"), [(5, False), (25, True), (60, True)])
def test_a_pressure_that_the_tolerance_does_not_settle_is_reported(exponent, warns, caplog):
    boundary_pressure = pf.FixedPressure("x^2 - y^2", boundary="outer")
    domain = pf.polygon_mesh([(-1, -1), (1, -1), (1, 1), (-1, 1)], 1 / 10)
    problem = pf.Problem(domain, mu=(exponent - 2) / (exponent - 1), pressures=[boundary_pressure])
    loose = pf.steady_state(problem).pressure.x.array
    assert ("the pressure is less accurate" in caplog.text) == warns
    tight = pf.steady_state(problem, tolerance=1e-10).pressure.x.array
    assert (np.abs(loose - tight).max() > 1e-3) == warns


@pytest.mark.ranks
def test_multigrid_waits_for_a_slow_change_of_route_beside_a_barrier():
    sinks = {
        (0.71568, 0.72502): 0.96218,
        (0.44576, 0.13379): 0.63299,
        (0.375, 0.125): 0.76536,
        (0.75856, 0.79006): 0.51141,
    }
    sources = [pf.PointSource(at, -rate) for at, rate in sinks.items()]
    sources += [pf.DensitySource("1", -0.5462), pf.PointSource((0.7827, 0.45327), 3.41814)]
    domain = square()
    x, y = domain.corners.mean(axis=1).T[:2]
    delta = np.where((np.abs(x - 0.415) < 0.045) & (np.abs(y - 0.636) > 0.12), 1e4, 1.0)
    problem = pf.Problem(domain, sources, delta=delta)
    found = pf.steady_state(problem, linear_solver="multigrid")
    exact = pf.steady_state(problem, linear_solver="direct")
    assert found.power == pytest.approx(exact.power, rel=3e-6)
