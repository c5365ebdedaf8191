"""Where the flow chooses among tubes with a high delta, long steps must not freeze that choice."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynamics_trials
import physarum_fem as pf
from physarum_fem import graph
from support import final, l1_error

LENGTHS = np.array([1.0, 1.0, 2.0, 1.0])


def two_routes(contrast):
    """Two routes, each with an edge of delta = 1 and then an edge through a barrier."""
    routes = graph.Graph.from_edges(["ab", "bd", "ac", "cd"], lengths=LENGTHS)
    delta = np.array([1, contrast, 1, contrast])
    return graph.GraphProblem(routes, {"a": 1, "d": -1}, delta=delta, initial=0.5 / delta)


def two_routes_reference(contrast, until):
    """The conductances of `two_routes`, from SciPy's implicit integrator in ln D."""
    delta = np.array([1, contrast, 1, contrast])

    def rate(time, logarithm):
        conductances = 1 / (LENGTHS * np.exp(-logarithm)).reshape(2, 2).sum(axis=1)
        return np.repeat(conductances / conductances.sum(), 2) * np.exp(-logarithm) - delta

    found = solve_ivp(rate, (0, until), np.log(0.5 / delta), "Radau", rtol=1e-9, atol=1e-9)
    return np.exp(found.y[:, -1])


@pytest.mark.parametrize(("contrast", "options"), [(100, {}), (100, {"every": 0.3}), (900, {})])
def test_the_shorter_route_through_a_barrier_wins_on_time(contrast, options, caplog):
    *_, state = pf.evolve(two_routes(contrast), 3.0, **options)
    assert state.conductance == pytest.approx(two_routes_reference(contrast, 3.0), rel=1e-3)
    assert not caplog.messages


@pytest.mark.parametrize(("contrast", "mu"), [(100, 1.05), (1e4, 1.0)])
def test_thin_barriers_that_hold_half_of_the_cost_do_not_slow_the_choice(contrast, mu):
    lengths = np.array([1, 1 / contrast, 1, 0.95 / contrast])
    delta = np.array([1, contrast, 1, contrast])
    routes = graph.Graph.from_edges(["ab", "bd", "ac", "cd"], lengths=lengths)
    problem = graph.GraphProblem(routes, {"a": 1, "d": -1}, mu=mu, delta=delta, initial=1 / delta)

    def rate(time, logarithm):
        conductances = 1 / (lengths * np.exp(-logarithm)).reshape(2, 2).sum(axis=1)
        return np.repeat(conductances / conductances.sum(), 2) ** mu * np.exp(-logarithm) - delta

    found = solve_ivp(rate, (0, 15), -np.log(delta), "Radau", rtol=1e-9, atol=1e-9)
    exact = np.exp(found.y[:, -1])
    assert lengths @ abs(final(problem, 15.0).conductance - exact) < 3e-3 * lengths @ exact


@pytest.mark.parametrize("contrast", [1e6, 1e8])
def test_an_idle_barrier_keeps_its_own_faint_tube_below_mu_one(contrast):
    tubes = graph.Graph.from_edges(["ab", "ab"], lengths=1.0)
    model = {"mu": 0.6, "delta": [1, contrast], "initial": [0.5, 1 / contrast]}
    state = final(graph.GraphProblem(tubes, {"a": 1, "b": -1}, **model), 0.1)
    # The barrier is in a steady state under the pressure gradient of the other tube.
    gradient = 1 / (1 - 0.5 * np.exp(-0.1))
    assert state.conductance[1] / (gradient**0.6 / contrast) ** 2.5 == pytest.approx(1, rel=0.1)
    assert pf.stability(state).eigenvalues == pytest.approx([-1])


def test_steps_that_follow_rounding_errors_end_with_that_cause():
    sources = [pf.PointSource((0.12, 0.33), 1e-8), pf.DensitySource(1, -1e-8)]
    square = pf.box_mesh((0, 0), (1, 1), 1 / 4)
    problem = pf.Problem(square, sources, mu=3, delta="1 + 1e5 * (abs(x - 0.5) < 0.25)")
    with pytest.raises(pf.ConvergenceError, match="fell to nothing.*rounding") as failure:
        final(problem, 2.0)
    assert failure.value.state.linear_solves < 40_000


@pytest.mark.parametrize("seed", [7, 9, 12, 38])
def test_random_dynamics_through_a_barrier_agree_with_scipy(seed):
    trial = dynamics_trials.with_barrier(dynamics_trials.random_trial(seed), 200)
    assert trial.error(dynamics_trials.end_of(trial)[0], trial.reference()) < 5e-3


@pytest.mark.ranks
@pytest.mark.many_solves
def test_a_tube_moves_along_a_barrier_whatever_the_steps():
    sources = [pf.PointSource((0.1, 0.2), 1), pf.PointSource((0.9, 0.3), -1)]
    square = pf.box_mesh((0, 0), (1, 1), 1 / 8)
    problem = pf.Problem(square, sources, delta="1 + 150 * (abs(x - 0.5) < 0.125)")
    assert l1_error(final(problem, 3.0), final(problem, 3.0, max_step=1 / 150)) < 1e-3


@pytest.mark.parametrize("contrast", [100, 1e4, 1e7])
def test_a_perturbation_in_a_barrier_grows_at_its_true_rate(contrast, caplog):
    tubes = graph.Graph.from_edges(["ab", "ab", "bc"], lengths=1.0)
    initial = [0.5**1.5 / contrast * (1 + 1e-6), 0.5**1.5 / contrast, 1]
    delta = [contrast, contrast, 1]
    problem = graph.GraphProblem(tubes, {"a": 1, "c": -1}, mu=1.5, delta=delta, initial=initial)
    first, second, _ = final(problem, 16 / contrast).conductance
    assert np.log(first / second) == pytest.approx(1e-6 * np.exp(8), rel=0.01)
    assert not caplog.messages


def test_a_faint_tube_with_a_high_delta_grows_at_its_true_rate():
    """The pressure gradient of the faint tube is 101, and its delta is 100."""
    ring = graph.ring((1.0, 101.0))
    sources = {"source": 1, "sink": -1}
    state = final(graph.GraphProblem(ring, sources, delta=[100, 1], initial=[1e-14, 1]), 10.0)
    assert state.conductance[0] == pytest.approx(1e-14 * np.exp(10), rel=1e-3)


def test_a_barrier_that_leaves_the_flow_no_choice_does_not_shorten_the_steps(caplog):
    tubes = graph.Graph.from_edges(["ab", "ab", "bc"], lengths=[1.0, 2.0, 1.0])
    solves = []
    for contrast in 1, 900:
        delta = np.array([1, 1, contrast])
        problem = graph.GraphProblem(
            tubes, {"a": "1 + t", "c": "-1 - t"}, delta=delta, initial=1 / delta
        )
        solves.append(final(problem, 10.0).linear_solves)
    assert solves[1] < 2 * solves[0]
    assert not caplog.messages


def test_a_barrier_that_is_too_stiff_to_resolve_is_reported_with_a_remedy_that_works(caplog):
    final(two_routes(1e4), 0.15)
    assert len(caplog.messages) == 1
    assert "do not resolve the tubes whose delta is about 1e+04" in caplog.text
    state = final(two_routes(1e4), 0.15, max_step=1e-4)
    assert state.conductance == pytest.approx(two_routes_reference(1e4, 0.15), rel=1e-5)
    assert len(caplog.messages) == 1


def test_steps_that_collapse_in_a_barrier_name_it():
    with pytest.raises(pf.ConvergenceError, match="fell to nothing.*delta is about 1e.06"):
        final(two_routes(1e6), 10.0, tolerance=1e-8)


@pytest.mark.ranks
def test_thick_tubes_beside_a_source_in_a_barrier_keep_their_flux():
    """The pressure differences in those tubes are far below the rounding error at the source."""
    square = pf.box_mesh((0, 0), (1, 1), 1 / 8)
    sources = [pf.PointSource((0.1, 0.45), 1e-13), pf.PointSource((0.9, 0.55), -1e-13)]
    state = final(pf.Problem(square, sources, mu=0.9, delta="1 + 1e4 * (x < 0.25)"), 0.5)
    fields = state.to_numpy()
    x = fields["points"][fields["cells"]].mean(axis=1)[:, 0]
    between = (x > 0.25) & (x < 0.75)
    assert fields["flux"][between, 0].mean() / 1e-13 == pytest.approx(1, rel=1e-5)
