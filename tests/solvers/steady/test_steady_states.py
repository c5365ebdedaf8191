"""The steady solvers as a whole: their accuracy, their cost, and their failures."""

import numpy as np
import pytest

import exact_cases as exact
import physarum_fem as pf
from physarum_fem.solvers.steady import active_set, interior_point
from physarum_fem.state import discretisation_of, solution_of
from support import centres, final, integral, l1_error, owned


@pytest.fixture(scope="module")
def large_square():
    return pf.polygon_mesh(exact.SQUARE, 1 / 132)


@pytest.mark.parametrize("mu", [0.2, 0.9, 0.99, 1.0])
def test_forty_thousand_cells_take_few_factorisations(large_square, mu):
    state = pf.steady_state(pf.Problem(large_square, exact.pair((0, 0), (1, 1)), mu=mu))
    assert large_square.cell_count > 40_000
    assert state.factorisations <= 35


@pytest.mark.parametrize("mu", [0.1, 0.2, 0.5, 0.74, 0.76, 0.9, 0.99, 1.0])
def test_the_default_tolerance_gives_the_conductance_to_a_thousandth(mu):
    problem = pf.load_case("tee", {"model.mu": mu, "mesh.size": 0.04}).problem
    assert l1_error(pf.steady_state(problem), pf.steady_state(problem, tolerance=1e-9)) < 1e-3


@pytest.mark.parametrize("mu", [0.3, 0.8, 1.0])
def test_the_steady_state_is_where_the_dynamics_end(mu):
    problem = exact.wall(1 / 8, mu=mu, delta="1 + x")
    steady = pf.steady_state(problem)
    evolved = final(problem, 1500.0 if mu == 1 else 80.0, tolerance=1e-5)
    assert l1_error(steady, evolved) < 1e-3


@pytest.mark.ranks
@pytest.mark.parametrize("max_slack", [interior_point.MAX_ACTIVE_SLACK, 0.01])
def test_the_active_set_does_not_change_the_optimal_transport(monkeypatch, max_slack):
    monkeypatch.setattr(interior_point, "MAX_ACTIVE_SLACK", max_slack)
    problem = pf.Problem(pf.polygon_mesh(exact.SQUARE, 1 / 40), exact.pair((0.2, 0.3), (0.7, 0.6)))
    inactive_counts = []

    def count_inactive(state):
        count = int((solution_of(state).conductance == 0).sum())
        inactive_counts.append(problem.comm.allreduce(count))

    restricted = pf.steady_state(problem, monitor=count_inactive)
    monkeypatch.setattr(active_set, "MIN_ELEMENTS_FOR_ACTIVE_SET", np.inf)
    whole = pf.steady_state(problem)
    assert max(inactive_counts) > 1000
    assert restricted.power == pytest.approx(whole.power, rel=2e-6)
    assert l1_error(restricted, whole) < 1e-3
    element_data = discretisation_of(problem).system.element_data
    gradient = element_data.gradient(solution_of(restricted).pressure)
    assert (np.linalg.norm(gradient, axis=0) <= 1 + 1e-9).all()


@pytest.mark.ranks
def test_the_active_set_does_not_change_a_branched_network(monkeypatch):
    sources = [
        pf.PointSource((0.5, 0.1), 2.0),
        pf.PointSource((0.3, 0.8), -1.0),
        pf.PointSource((0.75, 0.8), -1.0),
    ]
    problem = pf.Problem(pf.polygon_mesh(exact.SQUARE, 1 / 40), sources, mu=1.5)
    restricted = pf.steady_state(problem)
    monkeypatch.setattr(active_set, "MIN_ELEMENTS_FOR_ACTIVE_SET", np.inf)
    assert l1_error(restricted, pf.steady_state(problem)) < 1e-3
    assert restricted.residual <= 1e-6


def test_separate_networks_stay_separate_for_mu_above_one():
    sources = [*exact.pair((0.1, 0.1), (0.2, 0.4)), *exact.pair((0.9, 0.9), (0.8, 0.6))]
    state = pf.steady_state(pf.Problem(pf.polygon_mesh(exact.SQUARE, 1 / 48), sources, mu=2.0))
    between = np.abs(centres(state.problem.domain)[0] - 0.5) < 0.1
    assert owned(state.conductance)[between].max() < 1e-6 * owned(state.conductance).max()


def inhomogeneous_dirichlet(drop, mu):
    pressures = [
        pf.FixedPressure(10 + drop, boundary="left"),
        pf.FixedPressure(10.0, where="x > 0.999"),
    ]
    return pf.Problem(pf.box_mesh((0, 0), (1, 1), 0.25), mu=mu, pressures=pressures)


@pytest.mark.parametrize("drop, mu", [(1.5, 0.5), (0.5, 0.2), (1.5, 0.9), (2.0, 0.99)])
def test_fixed_pressures_below_mu_one_have_a_steady_state(drop, mu):
    np.testing.assert_allclose(
        owned(pf.steady_state(inhomogeneous_dirichlet(drop, mu)).conductance),
        drop ** (mu / (1 - mu)),
        rtol=1e-3,
    )


@pytest.mark.parametrize("mu", [pytest.param(1.0, marks=pytest.mark.ranks), 1.5])
def test_fixed_pressures_from_mu_one_on_give_extinction_or_blow_up(mu):
    assert pf.steady_state(inhomogeneous_dirichlet(0.9, mu)).total_conductance < 1e-5
    with pytest.raises(pf.NoSteadyStateError, match="without bound"):
        pf.steady_state(inhomogeneous_dirichlet(1.1, mu))


def test_a_source_between_unequal_pressures_gives_the_exact_conductance():
    pressures = [pf.FixedPressure(0.5, boundary="left"), pf.FixedPressure(0.0, boundary="right")]
    problem = pf.Problem(
        pf.box_mesh((0, 0), (1, 1), 1 / 16), [pf.DensitySource(1.0)], pressures=pressures
    )
    # The watershed lies where 0.5 + x = 1 - x.
    assert l1_error(pf.steady_state(problem), np.abs(centres(problem.domain)[0] - 0.25)) < 0.05


@pytest.mark.parametrize("mu", [1.0, 1.5])
def test_an_iteration_cap_is_never_taken_for_convergence(mu):
    with pytest.raises(pf.ConvergenceError, match="no convergence in 3 iterations") as failure:
        pf.steady_state(exact.wall(0.2, mu=mu), max_iterations=3)
    assert failure.value.state.status == "not_converged"


def test_a_tolerance_below_rounding_is_reported():
    with pytest.raises(pf.ConvergenceError):
        pf.steady_state(exact.wall(0.2), tolerance=1e-18)


def test_a_start_from_a_similar_problem_gives_the_same_answer():
    first = exact.wall(1 / 16, mu=0.9)
    second = pf.Problem(first.domain, first.sources, mu=0.95)
    warm = pf.steady_state(second, start=pf.steady_state(first))
    assert l1_error(warm, pf.steady_state(second)) < 1e-3
    coarse = exact.wall(0.2)
    assert l1_error(pf.steady_state(coarse, start=warm), pf.steady_state(coarse)) < 1e-2


def uniform_sink(size, mu):
    sources = [pf.PointSource((0.5, 0), 1.0), pf.DensitySource(rate=-1.0)]
    return pf.Problem(pf.polygon_mesh(exact.SQUARE, size), sources, mu=mu)


@pytest.mark.parametrize("size", [0.04, pytest.param(0.01, marks=pytest.mark.slow)])
def test_a_uniform_sink_near_mu_one_converges_quickly_and_near_the_dynamics(size):
    energies = []
    state = pf.steady_state(
        uniform_sink(size, 1.1), monitor=lambda s: energies.append(s.free_energy)
    )
    assert state.factorisations <= 300
    assert (np.diff(energies) <= 1e-9).all()
    followed = final(state.problem, 4000.0, tolerance=0.02, max_step=16)
    assert state.free_energy == pytest.approx(followed.free_energy, rel=0.005)


@pytest.mark.parametrize("mu", [2.5, 3.0, 5.0])
def test_a_uniform_sink_converges_for_a_large_mu(mu):
    energies = []
    state = pf.steady_state(
        uniform_sink(0.02, mu), monitor=lambda s: energies.append(s.free_energy)
    )
    assert state.factorisations <= 200
    assert (np.diff(energies) <= 0).all()
    # The power of the same fluxes in tubes that have exactly their steady conductance.
    flux_norm = np.linalg.norm(owned(state.flux), axis=1)
    live = flux_norm > 1e-8 * flux_norm.max()
    power_density = np.where(live, flux_norm, np.inf) ** (2 - mu)
    steady_power = integral(state.problem.domain, power_density)
    assert state.power == pytest.approx(steady_power, rel=2e-3)


def weakly_joined(mu):
    """Two strong tubes, which only a weak tube joins."""
    chain = pf.graph.Graph.from_edges([(0, 1), (1, 2), (2, 3)], [1.0, 2.0, 0.7])
    return pf.graph.GraphProblem(chain, {0: 1.0, 1: -0.9999, 2: 0.7, 3: -0.7001}, mu=mu)


@pytest.mark.parametrize("mu", [5.0, 6.0])
def test_tubes_may_differ_by_more_than_the_digits_of_a_pressure(mu):
    expected = np.array([1, 1e-4, 0.7001]) ** mu
    assert pf.steady_state(weakly_joined(mu)).conductance == pytest.approx(expected, 1e-3, 0)


@pytest.mark.parametrize("mu", [10.0, 14.0])
def test_tubes_too_unequal_for_rounding_end_soon_with_the_reason(mu):
    with pytest.raises(pf.ConvergenceError, match="differ in conductance by more than") as failure:
        pf.steady_state(weakly_joined(mu))
    assert failure.value.state.factorisations < 600


THROUGH_FLOW = [pf.BoundarySource("left", 1.0), pf.BoundarySource("right", -1.0)]


@pytest.mark.parametrize("mu", [0.3, 0.6, 0.8, 1.0])
@pytest.mark.parametrize(("delta", "thickness"), [(1e9, 0.125), (1e11, 0.125), (1e-9, 0.5)])
def test_layers_in_series_add_their_costs_at_any_contrast(mu, delta, thickness):
    layer = f"where(x > 0.5 and x < {0.5 + thickness}, {delta}, 1)"
    problem = pf.Problem(pf.box_mesh((0, 0), (1, 1), 1 / 8), THROUGH_FLOW, mu=mu, delta=layer)
    assert pf.steady_state(problem).power == pytest.approx(
        1 - thickness + thickness * delta, rel=1e-6
    )


def test_multigrid_keeps_kirchhoffs_law_in_a_thin_plate():
    problem = pf.Problem(pf.box_mesh((0, 0, 0), (1, 1, 1e-4), 0.05), THROUGH_FLOW, mu=0.6)
    state = pf.steady_state(problem, linear_solver="multigrid")
    assert state.power == pytest.approx(1e4**0.4, rel=1e-6)


def test_a_solve_that_fails_on_extreme_values_names_the_cause():
    domain = pf.box_mesh((0, 0, 0), (1, 1, 1), 1 / 4)
    pair = [pf.PointSource((0.21, 0.23, 0.27), 1.0), pf.PointSource((0.83, 0.71, 0.77), -1.0)]
    with pytest.raises(pf.ConvergenceError, match="closer together"):
        pf.steady_state(pf.Problem(domain, pair, delta="where(x > 0.25 and x < 0.75, 1e-16, 1)"))
    ends = [pf.FixedPressure(1.5, boundary="left"), pf.FixedPressure(0.0, boundary="right")]
    with pytest.raises(pf.ConvergenceError, match="drive the flux beyond"):
        pf.steady_state(pf.Problem(domain, mu=0.999, pressures=ends))
