"""The duality estimator and adaptive refinement, on problems with a known exact power."""

import numpy as np
import pytest

import exact_cases as exact
import physarum_fem as pf
from physarum_fem.meshing.domain import distribute
from scenes import Scene, View
from support import final, integral


def bounds_of(problem, tolerance=1e-6):
    return pf.power_bounds(pf.steady_state(problem, tolerance=tolerance), tolerance=tolerance)


def slab(size, mu, dimension=2):
    """A flow from one half of a box to the other, with |q| = min(x, 1 - x)."""
    domain = pf.box_mesh([0] * dimension, [1] * dimension, size)
    return pf.Problem(domain, [pf.DensitySource("sign(0.5 - x)")], mu=mu, delta=2.0)


def slab_power(mu):
    return 4 * 0.5 ** (3 - mu) / (3 - mu)


def wedge(size, mu):
    """A flow from a Dirac at the tip of a thin wedge to a fixed pressure on its far side."""
    domain = pf.polygon_mesh([(0, 0), (1, -0.02), (1, 0.02)], size)
    return pf.Problem(
        domain,
        [pf.PointSource((0, 0), 1.0)],
        mu=mu,
        pressures=[pf.FixedPressure(3.0, boundary="side2")],
    )


def folded(size):
    """Two unit squares at a right angle, which unfold to a flat rectangle."""
    mesh = pf.box_mesh((0, 0), (2, 1), size).mesh
    x, y, _ = mesh.geometry.x.T
    points = np.column_stack([np.minimum(x, 1), y, np.maximum(x - 1, 0)])
    surface, _ = distribute(mesh.comm, points, mesh.geometry.dofmaps[0].astype(np.int64))
    return pf.Problem(surface, exact.pair((0.1, 0.2, 0), (1, 0.9, 0.8)))


@pytest.mark.parametrize(
    "build, sizes, power, last_gap",
    [
        (exact.rectangles, (1 / 8, 1 / 16, 1 / 32), exact.RECTANGLES_POWER, 0.01),
        (exact.cube, (1 / 2, 1 / 4, 1 / 8), exact.CUBE_POWER, 0.15),
        (folded, (1 / 4, 1 / 8, 1 / 16), np.hypot(1.7, 0.7), 0.04),
        (lambda h: slab(h, 0.5), (1 / 4, 1 / 8, 1 / 16), slab_power(0.5), 0.01),
        (lambda h: slab(h, 0.8, 3), (1 / 2, 1 / 4, 1 / 8), slab_power(0.8), 0.04),
    ],
)
def test_the_bounds_enclose_the_exact_power_and_converge(build, sizes, power, last_gap):
    gaps = []
    for size in sizes:
        lower, upper = bounds_of(build(size))
        assert lower <= power <= upper
        gaps.append((upper - lower) / power)
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < last_gap


@pytest.mark.parametrize("mu", [0.5, 0.9, 1.0])
def test_a_dirac_and_an_outlet_are_bounded(mu):
    # The flux is 1 / (0.04 x), up to the square of the wedge's angle.
    power = 0.04 ** (mu - 1) / mu
    lower, upper = bounds_of(wedge(0.01, mu))
    assert lower <= power * (1 + 4e-4)
    assert power <= upper < 1.2 * lower


@pytest.mark.ranks
def test_the_bounds_hold_for_a_state_far_from_steady_with_sources_in_one_cell():
    sources = [*exact.pair((0.1, 0.1), (0.9, 0.1)), *exact.pair((0.101, 0.1), (0.9, 0.1))]
    problem = pf.Problem(exact.wall(0.2).domain, sources, delta=3.0)
    lower, upper = pf.power_bounds(final(problem, 0.1))
    assert lower <= 6 * exact.WALL_POWER <= upper * (1 + 1e-3)
    assert lower > 0.99 * 6 * exact.WALL_POWER


@pytest.mark.parametrize(
    "model, reason",
    [
        ({"mu": 1.5}, "mu > 1"),
        ({"delta": lambda x: 1 + x[0]}, "delta varies within a cell"),
        ({"orthotropic": True}, "orthotropic"),
        ({"sources": [pf.DensitySource(lambda x: x[0] - 0.5)]}, "source 1 varies within a cell"),
        ({"pressures": [pf.FixedPressure("x / 2", where="y < 0.01")]}, "fixed pressures differ"),
    ],
)
def test_no_bounds_are_given_without_a_guarantee(model, reason):
    problem = pf.Problem(
        pf.box_mesh((0, 0), (1, 1), 0.25), **({"sources": exact.pair((0, 1), (1, 1))} | model)
    )
    with pytest.raises(pf.InputError, match=reason):
        pf.power_bounds(pf.steady_state(problem))


def test_the_wall_example_is_refined_to_its_accuracy_from_warm_starts():
    result = pf.adapt(exact.wall(1 / 16), 3e-3, remesh=False)
    last = result.levels[-1]
    lower, upper = result.bounds
    assert last.cells <= 40_000
    assert lower <= exact.WALL_POWER <= upper <= lower * (1 + 3e-3)
    assert result.state.power == pytest.approx(exact.WALL_POWER, rel=3e-3)
    assert 2 * last.factorisations <= pf.adapt(result.state.problem, 3e-3).levels[0].factorisations


@pytest.mark.ranks
def test_refinement_transfers_names_and_coefficients():
    domain = pf.polygon_mesh(
        exact.SQUARE, 0.25, regions={"expensive": [(0.5, 0), (1, 0), (1, 1), (0.5, 1)]}
    )
    problem = pf.Problem(
        domain,
        [pf.PointSource((0.1, 0.3), 1.0)],
        delta=1 + domain.region("expensive") * 1.0,
        pressures=[pf.FixedPressure(boundary="side2")],
    )
    result = pf.adapt(problem, 0.02)
    fine = result.state.problem.domain
    assert len(result.levels) > 2
    assert result.bounds.lower <= 0.4 + 2 * 0.5 <= result.bounds.upper <= 1.02 * result.bounds.lower
    assert integral(fine, fine.region("expensive")) == pytest.approx(0.5)
    assert fine.comm.allreduce(len(fine.cell_labels), max) < 1.3 * fine.cell_count / fine.comm.size


@pytest.mark.parametrize(
    "build, power",
    [(lambda: exact.cube(0.5), exact.CUBE_POWER), (lambda: folded(0.5), np.hypot(1.7, 0.7))],
)
def test_volumes_and_surfaces_are_refined(build, power):
    result = pf.adapt(build(), 0.1)
    assert len(result.levels) > 1
    assert result.bounds.lower <= power <= result.bounds.upper <= 1.1 * power


def test_max_cells_ends_the_refinement_unconverged():
    with pytest.raises(pf.ConvergenceError, match="max_cells = 1000") as failure:
        pf.adapt(exact.wall(1 / 8), 1e-4, max_cells=1000)
    assert failure.value.state.status == "not_converged"
    assert failure.value.state.problem.domain.cell_count <= 1000


def test_a_route_through_a_corner_where_cheap_cells_touch_is_found():
    result = pf.adapt(Scene(1009, "branching", 1.0).problem(View()), 0.04, max_cells=30_000)
    assert result.bounds.upper <= 1.04 * result.bounds.lower
