"""A speck of flow through a very high wall is paid for, or the answer is not called converged."""

import numpy as np
import pytest

import physarum_fem as pf
from physarum_fem.graph import Graph, GraphProblem


def channel(mu, speck, height, unit=1.0):
    """A flux of one along the first quarter, and of a speck through a wall."""
    left = pf.BoundarySource("left", unit)
    sinks = [
        pf.DensitySource("abs(x - 0.375) < 0.125", rate=unit * (speck - 1)),
        pf.BoundarySource("right", -unit * speck),
    ]
    delta = f"1 + {height} * (abs(x - 0.75) < 0.125)"
    return pf.Problem(pf.box_mesh((0, 0), (1, 1), 1 / 16), [left, *sinks], mu=mu, delta=delta)


@pytest.mark.ranks
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(("mu", "height"), [(0.7, 1e15), (1.0, 1e14), (1.3, 1e12)])
def test_a_speck_that_is_lost_in_a_wall_is_named(mu, height, unit):
    with pytest.raises(pf.ConvergenceError, match="speck of the flow must cross a wall"):
        pf.steady_state(channel(mu, 1e-11, height, unit))


@pytest.mark.ranks
@pytest.mark.parametrize("mu", [0.7, 1.0])
@pytest.mark.parametrize(("speck", "height"), [(1e-4, 1e6), (1e-13, 1e6), (0, 1e12)])
def test_a_speck_that_is_paid_for_or_costs_nothing_passes(mu, speck, height):
    walled, plain = (pf.steady_state(channel(mu, speck, each)).power for each in (height, 0))
    assert walled == pytest.approx(plain + height * speck ** (2 - mu) / 4, rel=1e-4)


@pytest.mark.parametrize("wall", ["delta", "length"])
@pytest.mark.parametrize("mu", [0.3, 0.7, 1.0, 1.3, 1.8])
def test_a_tree_with_specks_and_walls_has_its_exact_power_or_none(mu, wall):
    random, errors, count = np.random.default_rng(0), [], 12
    for _ in range(24):
        parents = random.integers(np.arange(1, count))
        sizes = {name: random.uniform(1, 2, count - 1) for name in ("delta", "length")}
        sizes[wall][random.choice(count - 1, 2)] *= 10 ** random.uniform(4, 16, 2)
        rates = np.where(random.random(count) < 0.5, 10 ** random.uniform(-13, -5, count), 1.0)
        flux = rates.copy()
        for node in range(count - 1, 0, -1):
            flux[parents[node - 1]] += flux[node]
        edges = [(parent, node) for node, parent in enumerate(parents, 1)]
        graph = Graph.from_edges(edges, sizes["length"])
        sources = dict(enumerate(rates[1:], 1))
        problem = GraphProblem(graph, sources, pressures={0: 0}, mu=mu, delta=sizes["delta"])
        try:
            power = pf.steady_state(problem).power
        except pf.ConvergenceError:
            continue
        errors.append(power / (sizes["delta"] * sizes["length"] @ flux[1:] ** (2 - mu)) - 1)
    assert len(errors) >= 3
    assert np.abs(errors).max() < 2e-3
