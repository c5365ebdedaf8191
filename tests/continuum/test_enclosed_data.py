"""Bounds and estimates for data that vary within the cells, on problems with an exact power."""

import json

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.integrate import cumulative_trapezoid

import dolfinx

import exact_cases as exact
import physarum_fem as pf
from physarum_fem.cli.progress import report
from physarum_fem.continuum.error_bounds import DualityEstimator
from physarum_fem.continuum.problem import workspace_of
from physarum_fem.inputs.expressions import Expression
from physarum_fem.meshing.domain import distribute
from physarum_fem.state import solution_of

# The references are integrals over these points, which are accurate to the relative margin.
X = np.linspace(0, 1, 200_001)
MARGIN = 1e-4
PROFILES = [
    "exp(-{k}^2 * (x - {c})^2)",
    "1 + sin({k} * x)",
    "abs(x - {c})",
    "(x > {c}) * (1 + x)",
    "where(x < {c}, sqrt(x), 0.1)",
    "1 / (1 + ({k} * (x - {c}))^2)",
    "x^3",
]


def box(size, dimension=2):
    return pf.box_mesh([0] * dimension, [1] * dimension, size)


def along_x(text):
    return Expression(text)(np.stack([X, 0 * X, 0 * X]))


def integral(values):
    return np.trapezoid(values, X)


def power_along_x(density, delta, mu, inflow=0.0):
    """The power in a unit box for data in x alone, where the flux is the integral of the source."""
    flux = inflow + cumulative_trapezoid(density, X, initial=0)
    return integral(delta * np.abs(flux) ** (2 - mu))


def gap_of(problem, tolerance=1e-6, degree=None):
    state = pf.steady_state(problem, tolerance=tolerance)
    estimator = DualityEstimator(problem, solution_of(state), workspace_of(state), degree)
    return estimator.duality_gap(estimator.solve_pressure(tolerance))


def assert_encloses(gap, power, margin=MARGIN):
    assert gap.is_guaranteed
    assert gap.bounds.lower <= power * (1 + margin)
    assert power * (1 - margin) <= gap.bounds.upper < np.inf
    assert (gap.indicator >= gap.data_indicator).all()
    assert (gap.data_indicator >= 0).all()


def random_problem(seed):
    """A problem in x alone, and its power. Its sink is a density, a boundary or an outlet."""
    random = np.random.default_rng(seed)

    def profile():
        form = random.choice(PROFILES)
        return form.format(k=round(random.uniform(2, 30), 2), c=round(random.uniform(0.1, 0.9), 3))

    dimension = 3 if seed % 5 == 0 else 2
    domain = box(1 / random.integers(1, 3 if dimension == 3 else 9), dimension)
    mu = random.choice([0.2, 0.6, 0.95, 1.0, 1.0])
    scale = 10.0 ** random.integers(-6, 7)
    delta = f"{scale} * (0.2 + {profile()})" if seed % 4 else f"{scale}"
    source = profile()
    rate = 10.0 ** random.integers(-3, 4)
    sources = [pf.DensitySource(source, rate=rate)]
    density = along_x(source) * rate / integral(along_x(source))
    pressures = []
    if seed % 3 == 0:
        sink = profile()
        # The sink is a little too weak, and is scaled.
        sources.append(pf.DensitySource(sink, rate=-0.997 * rate))
        density -= along_x(sink) * rate / integral(along_x(sink))
    elif seed % 3 == 1:
        sources.append(pf.BoundarySource("right", -1.002 * rate))
    else:
        pressures.append(pf.FixedPressure(2.0, boundary="right"))
    periodic = ["y"] if seed % 7 == 0 else []
    problem = pf.Problem(
        domain, sources, mu=mu, delta=delta, pressures=pressures, periodic=periodic
    )
    return problem, power_along_x(density, along_x(delta), mu)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "seed", [*range(24), *(pytest.param(n, marks=pytest.mark.slow) for n in range(24, 300))]
)
def test_the_bounds_hold_on_coarse_meshes_at_loose_tolerances(seed):
    problem, power = random_problem(seed)
    assert_encloses(gap_of(problem, 10.0 ** -(1 + seed % 4), degree=1 + seed // 2 % 2), power)


@pytest.mark.parametrize("mu", [0.5, 1.0])
def test_the_gap_is_of_second_order(mu):
    source = pf.DensitySource("cos(pi * x)")
    power = power_along_x(np.cos(np.pi * X), 1 / (X + 0.5), mu)
    widths = []
    for size in (1 / 8, 1 / 16):
        gap = gap_of(pf.Problem(box(size), [source], mu=mu, delta="1 / (x + 0.5)"))
        assert_encloses(gap, power, 1e-8)
        widths.append(gap.bounds.upper - gap.bounds.lower)
        assert gap.indicator.sum() * (2 - mu) == pytest.approx(widths[-1], rel=0.3)
        assert gap.flux[:, 0].mean() == pytest.approx(2 / np.pi**2, rel=0.02)
    assert widths[1] < widths[0] / 3.5
    assert widths[1] < 0.015 * power


@pytest.mark.parametrize("density", ["x^3", "1 + (x > 0.5)"])
def test_a_sink_that_cancels_its_source_leaves_no_power(density):
    sources = [pf.DensitySource(density, rate=1), pf.DensitySource(density, rate=-0.997)]
    lower, upper = gap_of(pf.Problem(box(0.25), sources)).bounds
    assert lower < 1e-14
    assert upper < 0.02


def test_the_negative_part_of_a_density_is_scaled_point_by_point():
    density = np.cos(np.pi * X) + 0.003
    sources = np.maximum(density, 0)
    sinks = np.maximum(-density, 0)
    power = power_along_x(sources - sinks * integral(sources) / integral(sinks), 1.0, 0.5)
    problem = pf.Problem(box(0.2), [pf.DensitySource("cos(pi * x) + 0.003")], mu=0.5)
    result = pf.adapt(problem, 2e-3)
    for level in result.levels:
        assert level.bounds.lower <= power <= level.bounds.upper


@pytest.mark.ranks
@pytest.mark.parametrize("seed", range(6))
def test_hyperbolic_distances_are_bounded_in_a_domain_that_reaches_the_pole(seed):
    random = np.random.default_rng(seed)
    start, end = random.uniform((0, 0.3), (1, 0.7), (2, 2))
    distance = np.arccosh(1 + np.sum((start - end) ** 2) / (2 * start[1] * end[1]))
    problem = pf.Problem(box(1 / (4 + seed)), exact.pair(start, end), delta="1 / y")
    gap = gap_of(problem, 1e-3)
    assert_encloses(gap, distance, 0.0)
    assert gap.bounds.lower > 0.9 * distance


@pytest.mark.parametrize("delta", ["1 / (y - 0.3)", "1 / sin(pi * y)", "1 / (y - 0.3) / (1 - y)"])
def test_the_flow_avoids_a_pole_that_rounding_could_hide(delta):
    domain = pf.box_mesh((0, 0.3), (1, 1), 0.1)
    problem = pf.Problem(domain, exact.pair((0.5, 0.5), (0.5, 0.8)), delta=delta)
    y = np.linspace(0.5, 0.8, 1001)
    power = np.trapezoid(Expression(delta)(np.stack([y, y, y])), y)
    for level in pf.adapt(problem, 0.2).levels:
        assert level.bounds.lower <= power <= level.bounds.upper < 2 * power


def test_a_high_barrier_does_not_hide_the_variation_of_delta():
    delta = "1 + x^2 + 1e13 * (y > 0.75)"
    gap = gap_of(pf.Problem(box(0.25), exact.pair((0, 0.25), (0.1, 0.25)), delta=delta))
    assert_encloses(gap, 0.1 + 0.1**3 / 3, 0.0)


@pytest.mark.parametrize(
    "model, reason",
    [
        ({"delta": "1 / sqrt(y)"}, "cannot avoid the cells on which delta may be infinite"),
        ({"delta": "sqrt(y)"}, "delta cannot be shown to stay above zero"),
        ({"sources": [pf.DensitySource("x^-0.2", rate=1), pf.DensitySource(-1)]}, "stay finite"),
        ({"delta": lambda x: 1 + x[1]}, "delta varies within a cell, and is not an expression"),
    ],
)
def test_data_without_an_enclosure_get_an_estimate_and_no_bounds(model, reason):
    problem = pf.Problem(box(0.25), **({"sources": [pf.DensitySource("x - 0.5")]} | model))
    with pytest.raises(pf.InputError, match=f"{reason}.*With an accuracy"):
        pf.power_bounds(pf.steady_state(problem))
    gap = gap_of(problem)
    assert not gap.is_guaranteed
    assert 0 < gap.bounds.lower < gap.bounds.upper < np.inf


def test_a_peak_that_the_quadrature_misses_is_in_the_bounds():
    peak = "exp(-1e8 * ((x - 0.3137)^2 + (y - 0.4219)^2)) * 1e8 / pi"
    outlet = pf.FixedPressure(boundary="right")
    gap = gap_of(pf.Problem(box(0.25), [pf.DensitySource(f"1 + {peak}")], pressures=[outlet]))
    assert_encloses(gap, 0.5 + 1 - 0.3137, 0.0)
    assert gap.bounds.lower > 0.5


def test_a_low_minorant_shows_in_the_indicator_where_it_offers_a_short_cut():
    # The barrier is thinner than the cells, so the minorant of delta does not see it.
    delta = "1 + 100 * exp(-1e4 * (x - 0.55)^2) * (y < 0.75)"
    problem = pf.Problem(box(0.125), exact.pair((0.3, 0.2), (0.8, 0.2)), delta=delta)
    gap = gap_of(problem)
    centre = problem.domain.corners.mean(axis=1)[gap.data_indicator.argmax()]
    assert centre[:2] == pytest.approx((0.55, 0.2), abs=0.125)
    assert gap.data_indicator.sum() > 0.8 * (gap.bounds.upper - gap.bounds.lower)


@pytest.mark.ranks
def test_regions_may_have_their_own_expressions():
    domain = pf.polygon_mesh(exact.SQUARE, 0.1, regions={"a": [(0, 0), (0.4, 0), (0.4, 1), (0, 1)]})
    sources = [pf.DensitySource("x", region="a", rate=2), pf.BoundarySource("side2", -2)]
    problem = pf.Problem(domain, sources, mu=0.7, delta={"a": 3, "default": "exp(x)"})
    power = power_along_x(25 * X * (X < 0.4), np.where(X < 0.4, 3, np.exp(X)), 0.7)
    gap = gap_of(problem)
    assert_encloses(gap, power)
    assert gap.bounds.upper < 1.02 * gap.bounds.lower


@pytest.mark.ranks
def test_each_component_of_a_tilted_surface_is_balanced_by_itself():
    mesh = pf.box_mesh((0, 0), (1, 1), 0.1, comm=MPI.COMM_SELF).mesh
    x, y, _ = mesh.geometry.x.T
    sheet = np.column_stack([x, 0.6 * y, 0.8 * y])
    cells = mesh.geometry.dofmaps[0].astype(np.int64)
    points = np.vstack([sheet, np.add(sheet, (0, 0, 2))])
    cells = np.vstack([cells, cells + len(sheet)])
    if MPI.COMM_WORLD.rank:
        points = points[:0]
        cells = cells[:0]
    surface, _ = distribute(MPI.COMM_WORLD, points, cells)
    source = pf.DensitySource("2 * x * (1 + 0.005 * (z > 1.5))")
    gap = gap_of(pf.Problem(surface, [source, pf.DensitySource(-1)], delta="1 + x"))
    assert_encloses(gap, 2.005 * power_along_x(2 * X - 1, 1 + X, 1.0))
    assert gap.bounds.upper < 1.03 * gap.bounds.lower


@pytest.mark.ranks
@pytest.mark.parametrize("degree, width", [(1, 0.2), (2, 0.01)])
def test_a_leak_costs_the_local_delta(degree, width):
    # The gradient of 0.2 delta is less than delta, so everything leaks where it enters.
    problem = pf.Problem(box(0.1), [pf.DensitySource("exp(y)")], delta="1 + x^2", leak=0.2)
    gap = gap_of(problem, degree=degree)
    assert_encloses(gap, 0.2 * (np.e - 1) * 4 / 3, 0.0)
    assert gap.bounds.upper < (1 + width) * gap.bounds.lower


def test_a_constant_anisotropy_combines_with_smooth_data():
    source = pf.DensitySource("cos(pi * x)")
    problem = pf.Problem(box(0.1), [source], mu=0.6, delta="1 + x", direction=(0, 1), anisotropy=3)
    gap = gap_of(problem)
    assert_encloses(gap, 3**1.4 * power_along_x(np.cos(np.pi * X), 1 + X, 0.6))
    assert gap.bounds.upper < 1.05 * gap.bounds.lower


@pytest.mark.ranks
@pytest.mark.parametrize("dimension, degree", [(2, 1), (2, 2), (3, 1), (3, 2)])
def test_a_uniform_flow_between_boundaries_has_sharp_bounds(dimension, degree):
    ends = [pf.BoundarySource("left", 2.0), pf.BoundarySource("right", -2.0)]
    gap = gap_of(pf.Problem(box(0.25, dimension), ends, mu=0.5, delta=3.0), 1e-8, degree)
    assert_encloses(gap, 3 * 2**1.5, 0.0)
    assert gap.bounds.upper < (1 + 1e-6) * gap.bounds.lower


@pytest.mark.ranks
@pytest.mark.parametrize("direction", [("-y", "x"), lambda x: [-x[1], x[0]]])
def test_a_direction_that_varies_is_refined_to_an_estimate(direction):
    # A radial step costs twice its length, so the plane unrolls to a cone, with half of each angle.
    ends = exact.pair((0.8, 0), (0, 0.8))
    problem = pf.Problem(box(0.25), ends, direction=direction, anisotropy=2)
    result = pf.adapt(problem, 0.01)
    assert result.bounds is None
    assert result.levels[-1].estimate == pytest.approx([3.2 * np.sin(np.pi / 8)] * 2, rel=0.01)


def as_function(domain, formula):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: formula(x[0]))
    return function


SAMPLED_FORMS = {
    "python": lambda domain, formula: lambda x: formula(x[0]),
    "function": as_function,
    "ufl": lambda domain, formula: formula(ufl.SpatialCoordinate(domain.mesh)[0]),
    "picture": lambda domain, formula: pf.ImageField(
        np.tile(formula((np.arange(512) + 0.5) / 512), (512, 1))
    ),
}


@pytest.mark.ranks
@pytest.mark.parametrize("form", SAMPLED_FORMS)
def test_sampled_data_are_refined_to_an_estimate(form):
    domain = box(0.5)
    delta = SAMPLED_FORMS[form](domain, lambda x: 0.2 + 0.8 * x**2)
    density = SAMPLED_FORMS[form](domain, lambda x: (1 - x) ** 2)
    sources = [pf.DensitySource(density, rate=1), pf.BoundarySource("right", -1)]
    result = pf.adapt(pf.Problem(domain, sources, delta=delta), 0.01)
    power = power_along_x(3 * (1 - X) ** 2, 0.2 + 0.8 * X**2, 1.0)
    assert result.bounds is None
    assert result.levels[-1].estimated_error <= 0.01
    for level in result.levels:
        assert level.bounds is level.error is None
        assert level.estimate[0] < power < level.estimate[1]


def test_an_expression_in_degrees_is_refined_to_an_estimate(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(
        """
        mesh = { box = [[9, 49], [12, 52]], size = 0.5 }
        model = { delta = "lat - 49 + 1" }
        load = [{ pairs = "towns.csv" }]
        """
    )
    (tmp_path / "towns.csv").write_text("name,Latitude,Longitude\nAsh,50,10\nElm,51,10\n")
    problem = pf.load_case(case).problem.replace(sources=exact.pair((10, 50), (10, 51)))
    level = pf.adapt(problem, 0.02, remesh=False).levels[-1]
    assert level.bounds is None
    # A degree of latitude is 111.24 km long here, and the mean of delta along it is 2.5.
    assert level.estimate == pytest.approx([2.5 * 111_240] * 2, rel=0.02)


def test_a_run_calls_an_estimate_an_estimate(tmp_path, caplog):
    caplog.set_level("INFO")
    case = tmp_path / "case.toml"
    case.write_text(
        """
        mesh = { box = [[0, 0], [1, 1]], size = 0.25 }
        model = { delta = "sqrt(y)" }
        source = [{ at = [0.5, 0.3], rate = 1 }, { at = [0.5, 0.9], rate = -1 }]
        solve = { accuracy = 0.05 }
        output = { picture = false }
        """
    )
    pf.run(case, tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["bounds"] is None
    assert "error" not in summary
    assert summary["estimated_error"] <= 0.05
    assert "power estimated from" in caplog.text
    assert "estimated, not guaranteed" in report(summary, tmp_path, "cells")

    pf.run(case, tmp_path / "one", overrides={"solve": {"bounds": True}})
    assert "No bounds can be guaranteed, because delta cannot be shown" in caplog.text
