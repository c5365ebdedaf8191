"""Faint tubes and small perturbations must grow at their true rates, whatever the output times."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynamics_trials
import physarum_fem as pf
from physarum_fem import graph
from support import final, l1_error


def ring(lengths, rate=1.0, **model):
    return graph.GraphProblem(graph.ring(lengths), {"source": rate, "sink": -rate}, **model)


def ring_reference(lengths, start, until):
    """The conductances of the ring at mu = 1, from SciPy's integrator in ln D."""

    def rate(time, logarithm):
        return 1 / np.array(lengths) / (np.exp(logarithm) / lengths).sum() - 1

    return np.exp(solve_ivp(rate, (0, until), np.log(start), rtol=1e-11, atol=1e-11).y[:, -1])


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6, 7, 8, 9, 10, 11, 12])
def test_random_dynamics_agree_with_scipy(seed):
    trial = dynamics_trials.random_trial(seed)
    reference = trial.reference()
    for options in {}, {"every": 1.0}:
        assert trial.error(dynamics_trials.end_of(trial, **options)[0], reference) < 5e-3


@pytest.mark.parametrize("options", [{}, {"every": 1.0}, {"tolerance": 1e-6}])
@pytest.mark.parametrize(
    ("long", "faint", "until"), [(1.25, 1e-7, 66), (3, 1e-10, 12), (1.5, 1e-40, 186)]
)
def test_a_faint_short_tube_takes_over_on_time(long, faint, until, options):
    expected = ring_reference([long, 1.0], [1, faint], until)
    assert 0.1 < expected[0] < 0.9
    *_, state = pf.evolve(ring((long, 1.0), initial=[1, faint]), until, **options)
    assert state.conductance == pytest.approx(expected, abs=2e-3)


@pytest.mark.ranks
@pytest.mark.many_solves
def test_a_perturbation_grows_into_tubes_whatever_the_steps():
    sides = [pf.BoundarySource("bottom", 1), pf.BoundarySource("top", -1)]
    sheet = pf.box_mesh((0, 0), (1, 1), 1 / 8)
    problem = pf.Problem(sheet, sides, mu=1.7, initial="1 + 1e-4 * cos(pi * x)")
    state = final(problem, 40.0)
    reference = final(problem, 40.0, max_step=0.1, tolerance=1e-6)
    assert state.power < 0.9
    assert l1_error(state, reference) < 5e-3


@pytest.mark.parametrize("mu", [1.01, 1.05, 1.5])
@pytest.mark.parametrize("size", [1e-5, 1e-8])
def test_a_perturbation_grows_at_the_rate_mu_minus_one(mu, size):
    problem = ring((1.0, 1.0), mu=mu, initial=[0.5**mu * (1 + size), 0.5**mu])
    first, second = final(problem, np.log(1e-3 / size) / (mu - 1)).conductance
    assert np.log(first / second) == pytest.approx(1e-3, rel=0.01)


def test_a_tube_near_the_lowest_floor_grows_at_its_true_rate():
    state = final(ring((1.0, 2.0), initial=[1e-100, 1]), 20.0)
    assert state.conductance[0] / 1e-100 == pytest.approx(np.exp(20), rel=0.01)


def test_evolve_adds_no_noise_to_an_unstable_equilibrium():
    state = final(ring((1.0, 1.0), mu=2.0), 200.0)
    assert state.conductance[0] == state.conductance[1] == pytest.approx(0.25)


@pytest.mark.ranks
@pytest.mark.parametrize("law", [{"mu": 1.5}, {"growth": "3 * q^2 / (4 + q^2)"}])
def test_the_steps_do_not_amplify_rounding(law):
    sides = [pf.BoundarySource("bottom", 1), pf.BoundarySource("top", -1)]
    state = final(pf.Problem(pf.box_mesh((0, 0), (2, 1), 1 / 8), sides, **law), 3.0)
    assert np.ptp(state.to_numpy()["conductance"]) < 1e-11


def test_a_steady_solve_lets_a_faint_short_tube_take_over():
    state = pf.steady_state(ring((1.7, 1.0), growth="q / (1 + 0.2 * q)", initial=[1, 1e-10]))
    assert state.conductance == pytest.approx([0, 1 / 1.2], abs=1e-4)


def test_a_warm_start_shows_no_hysteresis_that_the_model_lacks():
    """In a steady state, L (1 + Q) is the same in both tubes, once the rate passes 1 / 2."""
    before = pf.steady_state(ring((1.5, 1.0), 0.2, growth="q / (1 + q)"))
    assert before.conductance[0] < 1e-5
    after = pf.steady_state(ring((1.5, 1.0), 1.0, growth="q / (1 + q)"), start=before)
    assert after.flux == pytest.approx([0.2, 0.8], abs=1e-4)


@pytest.mark.parametrize("mu", [0.7, 1.0])
def test_a_zero_initial_conductance_does_not_cut_a_tube_and_is_reported(mu, caplog):
    state = pf.steady_state(ring((3.0, 1.0), mu=mu, initial=[1, 0]))
    assert state.conductance[1] > 0.9
    assert len(caplog.messages) == 1
    assert "zero" in caplog.text


def test_steps_that_collapse_end_with_their_cause():
    problem = ring((1.0, 2.0), growth="q + where(D < 0.3, 1, 0) * (t > 1)")
    with pytest.raises(pf.ConvergenceError, match="fell to nothing.*growth jumps") as failure:
        final(problem, 50.0, tolerance=1e-8)
    assert failure.value.state.linear_solves < 20_000
