"""Sinks that open or close long after the other tubes of the network have decayed."""

from dataclasses import replace

import numpy as np
import pytest

import dynamics_trials
import physarum_fem as pf
from physarum_fem import graph
from support import final, l1_error


def error_of(trial):
    """The error at the end of a trial, against SciPy's integrator."""
    return trial.error(dynamics_trials.end_of(trial)[0], trial.reference())


def switched(at, **model):
    """Two sources feed one sink until the time `at`, and another sink after it."""
    sites = [(0.13, 0.22), (0.31, 0.12), (0.83, 0.31), (0.61, 0.88)]
    rates = [0.5, 0.5, f"-(t < {at})", f"-(t >= {at})"]
    sources = list(map(pf.PointSource, sites, rates))
    return pf.Problem(pf.box_mesh((0, 0), (1, 1), 1 / 6), sources, **model)


def test_faint_tubes_keep_their_size_after_the_strongest_sink_has_closed():
    assert error_of(dynamics_trials.random_trial(4046)) < 1e-3


@pytest.mark.ranks
@pytest.mark.many_solves
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_closed_sink_leaves_no_trace(solver):
    """For mu < 1 there is one steady state, whatever came before."""
    state = final(switched(1, mu=0.7), 60.0, linear_solver=solver)
    expected = final(switched(0, mu=0.7), 60.0, linear_solver=solver)
    assert state.power == pytest.approx(expected.power, rel=1e-5)
    assert l1_error(state, expected) < 1e-3


@pytest.mark.parametrize("seed", [5783, 6107, 11021])
def test_tubes_below_the_floor_grow_back_in_the_order_of_their_size(seed):
    assert error_of(dynamics_trials.random_trial(seed)) < 1e-3


@pytest.mark.parametrize(("seed", "factor"), [(8264, 2), (8090, 8)])
def test_a_sink_that_opens_after_a_long_time_agrees_with_scipy(seed, factor):
    trial = dynamics_trials.random_trial(seed)
    times = [factor * time for time in trial.times]
    assert error_of(replace(trial, law=1.5, times=times)) < 1e-3


@pytest.mark.ranks
@pytest.mark.many_solves
@pytest.mark.parametrize("mu", [1.0, 2.0])
def test_a_sink_that_opens_after_a_long_time_is_reached(mu):
    state = final(switched(100, mu=mu), 101.0)
    assert state.status == "reached_time"
    assert state.power < 10


def test_a_barrier_that_the_flow_avoids_does_not_set_the_sampling_of_the_sources():
    """The flow takes the first tube alone, which a pulse of half a decay time thickens."""
    rate = "1 + (t > 20) * (t < 20.5)"
    sources = {"source": rate, "sink": f"-({rate})"}
    state = final(graph.GraphProblem(graph.ring((1.0, 1.0)), sources, delta=[1, 1e5]), 21.0)
    assert state.conductance[0] == pytest.approx(1 + np.exp(-0.5) - np.exp(-1), rel=1e-3)
    assert state.linear_solves < 2000
