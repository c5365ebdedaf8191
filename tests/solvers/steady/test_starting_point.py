"""The state of any problem can serve as the start of any other problem on the same mesh."""

import functools

import pytest

import physarum_fem as pf
from support import final, l1_error, owned

SITES = [(0.13, 0.21), (0.83, 0.64), (0.37, 0.88)]
PAIR = [pf.PointSource(SITES[0], 1.0), pf.PointSource(SITES[1], -1.0)]
OTHER_SOURCES = [pf.PointSource(SITES[2], 1e3), pf.DensitySource("1 + x", -1e3)]
PRESSURE_DROP = [pf.FixedPressure(0.6, boundary="left"), pf.FixedPressure(0.0, boundary="right")]

# Each of these problems has one steady state.
UNIQUE = {
    "mu = 1": {"sources": PAIR},
    "mu = 0.6": {"sources": OTHER_SOURCES, "mu": 0.6, "delta": "1 + 100 * y"},
    "loads": {"loads": [pf.Load(pairs=SITES)]},
    "loads, mu = 0.5": {"loads": [pf.Load(PAIR), pf.Load(OTHER_SOURCES, 1e-6)], "mu": 0.5},
    "a leak": {"sources": PAIR[:1], "leak": 0.3},
    "a pressure drop": {"pressures": PRESSURE_DROP, "mu": 0.5},
    "a growth": {"sources": PAIR, "growth": "q^0.8 / (1 + 0.1 * q)"},
    "dying out": {"pressures": PRESSURE_DROP},
}
PROBLEMS = UNIQUE | {
    "branched": {"sources": OTHER_SOURCES, "mu": 1.5},
    "branched loads": {"loads": [pf.Load(pairs=SITES)], "mu": 1.3, "average": "growth"},
    "a width": {"sources": PAIR, "mu": 1.3, "width": 0.5},
}
STARTS = [*PROBLEMS, "in time"]


@functools.cache
def domain():
    return pf.box_mesh((0, 0), (1, 1), 1 / 6)


@functools.cache
def cold(name):
    """The result of the named problem from a cold start."""
    if name == "in time":
        return final(cold("mu = 1").problem, 2.0)
    return pf.steady_state(pf.Problem(domain(), **PROBLEMS[name]))


@pytest.mark.parametrize("solver", [None, "multigrid"])
@pytest.mark.parametrize("name", UNIQUE)
def test_any_start_leads_to_the_unique_steady_state(name, solver):
    for start in STARTS:
        warm = pf.steady_state(cold(name).problem, start=cold(start), linear_solver=solver)
        assert warm.power == pytest.approx(cold(name).power, rel=1e-4), start


@pytest.mark.ranks
@pytest.mark.many_solves
@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in UNIQUE])
def test_any_start_leads_to_a_stable_branched_state(name):
    for start in STARTS:
        warm = pf.steady_state(cold(name).problem, start=cold(start))
        assert pf.stability(warm).stable, start
        assert 0.5 < warm.power / cold(name).power < 2, start


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "a leak"])
def test_any_start_can_be_continued_in_time(name):
    for start in map(cold, STARTS):
        until = (start.time or 0.0) + 0.01
        state = final(cold(name).problem, until, start=start, tolerance=1e-3)
        assert (state.status, state.time) == ("reached_time", until)


@pytest.mark.ranks
def test_a_conductance_that_was_edited_in_place_is_the_start():
    problem = cold("mu = 1").problem
    state = final(problem, 1.0)
    thicker = problem.replace(initial=5 * owned(state.conductance))
    state.conductance.x.array[:] *= 5
    assert l1_error(final(problem, 2.0, start=state), final(thicker, 1.0)) < 1e-3
