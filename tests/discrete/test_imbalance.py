"""Sources that balance exactly pass in silence, and a true imbalance is still reported."""

import math
import re
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
import ufl
from mpi4py import MPI

import dolfinx

import physarum_fem as pf
from physarum_fem.inputs.expressions import Expression
from physarum_fem.state import discretisation_of

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
LEFT = "2 * (0.125 < x < 0.375) * (0.25 < y < 0.75)"
RIGHT = "-2 * (0.625 < x < 0.875) * (0.25 < y < 0.75)"
PATCH = "(0.2 < x < 0.25) * (0.1 < y < 0.15)"
DISC = "hypot(x - 0.37, y - 0.52) < 0.21"
DISC_AREA = np.pi * 0.21**2


def box(size, dimension=2, **arguments):
    return pf.box_mesh((0,) * dimension, (1,) * dimension, size, **arguments)


def balance_warnings(caplog):
    """The warnings on the balance since the last call, on every rank."""
    found = [message for message in caplog.messages if "sinks were scaled" in message]
    caplog.clear()
    return MPI.COMM_WORLD.bcast(found)


def require_true_verdicts(make, caplog):
    """`make` builds a problem whose sinks are a given multiple of those that balance it."""
    make(1.0)
    assert balance_warnings(caplog) == []
    make(1.006)
    (warning,) = balance_warnings(caplog)
    assert float(re.search(r"differ by (\S+)%", warning)[1]) == pytest.approx(0.6, abs=0.15)
    with pytest.raises(pf.InputError, match="do not balance"):
        make(0.98)


def random_density(shape, random, dimension):
    """An expression on the unit square or cube, and its exact integral."""
    axes = "xyz"[:dimension]
    centre = random.uniform(0.3, 0.7, dimension)
    distance = f"hypot({', '.join(f'{a} - {c}' for a, c in zip(axes, centre, strict=True))})"
    sphere = 2 * np.pi * (dimension - 1)
    size = random.uniform(0.05, 0.25)
    if shape == "box":
        sides = [f"(abs({a} - {c}) < {size})" for a, c in zip(axes, centre, strict=True)]
        return " * ".join(sides), (2 * size) ** dimension
    if shape == "ball":
        return f"where({distance} < {size}, 1, 0)", sphere / dimension * size**dimension
    if shape == "narrow":
        width = size / 10
        return f"exp(-({distance} / {width})^2)", (math.sqrt(np.pi) * width) ** dimension
    if shape == "pole":
        power = dimension - random.uniform(0.5, 1.5)
        integral = sphere * size ** (dimension - power) / (dimension - power)
        return f"({distance} < {size}) / {distance}^{power}", integral
    if shape == "step":
        return f"exp(x) + 0.001 * (y < {centre[1]})", np.e - 1 + 0.001 * centre[1]
    wave = random.uniform(3, 12)
    return f"1.5 + cos({wave} * x) * y", 1.5 + np.sin(wave) / wave / 2


def check_random_density(shape, dimension, seed, caplog):
    random = np.random.default_rng([seed, dimension, len(shape)])
    text, integral = random_density(shape, random, dimension)
    domain = box(1 / random.integers(2, 30 if dimension == 2 else 7), dimension)
    density = pf.DensitySource(Expression(text) if random.random() < 0.4 else text)

    def make(multiple):
        pf.Problem(domain, [density, pf.PointSource((0.1,) * dimension, -multiple * integral)])

    require_true_verdicts(make, caplog)


SHAPES = ["box", "ball", "narrow", "pole", "step", "smooth"]


@pytest.mark.ranks
@pytest.mark.parametrize("shape, dimension", [*((shape, 2) for shape in SHAPES), ("ball", 3)])
def test_a_density_is_tested_by_its_true_integral(shape, dimension, caplog):
    check_random_density(shape, dimension, 0, caplog)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_many_densities_are_tested_by_their_true_integrals(shape, dimension, seed, caplog):
    check_random_density(shape, dimension, seed, caplog)


def test_two_rectangles_that_the_mesh_does_not_follow_have_their_true_mass(caplog):
    sources = [pf.DensitySource(LEFT), pf.DensitySource(RIGHT)]
    problem = pf.Problem(pf.polygon_mesh(SQUARE, 1 / 12), sources)
    assert discretisation_of(problem).balance.totals() == pytest.approx(0.25, rel=2e-5)
    assert pf.steady_state(problem).power == pytest.approx(0.125, rel=0.005)
    assert not caplog.messages


@pytest.mark.parametrize("unit, offset", [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_the_mass_does_not_depend_on_the_unit_or_the_origin(unit, offset, caplog):
    domain = pf.box_mesh((offset, offset), (offset + unit, offset + unit), unit / 7)
    density = f"hypot((x - {offset}) / {unit} - 0.37, (y - {offset}) / {unit} - 0.52) < 0.21"
    area = DISC_AREA * unit**2
    problem = pf.Problem(domain, [pf.DensitySource(density), pf.BoundarySource("left", -area)])
    assert discretisation_of(problem).balance.totals() == pytest.approx(area, rel=2e-5, abs=0)
    assert not caplog.messages


@pytest.mark.ranks
def test_the_means_of_a_rough_density_do_not_depend_on_the_partition():
    def inflow(comm):
        sources = [pf.DensitySource(DISC), pf.BoundarySource("left", -DISC_AREA)]
        return discretisation_of(pf.Problem(box(1 / 7, comm=comm), sources)).balance.totals()

    assert inflow(MPI.COMM_WORLD) == pytest.approx(inflow(MPI.COMM_SELF), rel=1e-12)


def test_a_smooth_density_shows_an_imbalance_far_below_the_error_of_its_means(caplog):
    domain = box(0.25)
    for excess, count in (0, 0), (1e-4, 1):
        sink = pf.BoundarySource("left", -(1 - np.cos(3)) / 3 * (1 + excess))
        pf.Problem(domain, [pf.DensitySource("sin(3 * x)"), sink])
        assert len(balance_warnings(caplog)) == count


def test_a_pole_too_strong_to_integrate_is_named_and_not_refused(caplog):
    pole = "(hypot(x - 0.37, y - 0.61) < 0.2) / hypot(x - 0.37, y - 0.61)^1.97"
    sink = pf.BoundarySource("left", -2 * np.pi * 0.2**0.03 / 0.03)
    pf.Problem(box(0.5), [pf.DensitySource(pole), sink])
    assert "a density is too rough to tell" in caplog.text


def test_a_picture_is_tested_by_its_pixels(caplog):
    pixels = np.zeros((11, 11))
    pixels[2:5, 3:9] = 1.0

    def make(multiple):
        sink = pf.BoundarySource("left", -multiple * pixels.mean())
        pf.Problem(box(1 / 9), [pf.DensitySource(pixels), sink])

    require_true_verdicts(make, caplog)


def test_a_density_on_a_surface_is_tested_by_its_true_integral(caplog):
    flat = box(0.2)
    points = flat.mesh.geometry.x[:, [0, 1, 0]] * [0.6, 1, 0.8]
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    tilted = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF, cells=flat.vertices.astype(np.int64), x=points, e=element
    )
    density = pf.DensitySource("hypot(x - 0.3, y - 0.45, z - 0.4) < 0.21")
    require_true_verdicts(
        lambda m: pf.Problem(tilted, [density, pf.PointSource((0, 0, 0), -m * DISC_AREA)]), caplog
    )


@pytest.mark.ranks
@pytest.mark.parametrize("rate", [None, 1.0])
def test_each_component_is_tested_by_its_own_part_of_a_density(rate, caplog):
    domain = pf.polygon_mesh(SQUARE, 0.2, holes=[[(0.45, -1), (0.55, -1), (0.55, 2), (0.45, 2)]])
    density = pf.DensitySource("exp(3 * x) * (y < 0.43)", rate)
    parts = 0.43 / 3 * np.array([np.exp(1.35) - 1, np.exp(3) - np.exp(1.65)])
    left, right = parts if rate is None else parts / parts.sum()

    def make(multiple):
        sinks = [pf.PointSource((0, 0), -multiple * left), pf.PointSource((1, 1), -right)]
        pf.Problem(domain, [density, *sinks])

    require_true_verdicts(make, caplog)


@pytest.mark.ranks
def test_each_load_is_tested_by_its_own_densities(caplog):
    def make(multiple):
        first = pf.Load([pf.DensitySource(RIGHT), pf.DensitySource("exp(y)", 0.25)])
        second = pf.Load([pf.DensitySource(DISC), pf.PointSource((1, 1), -multiple * DISC_AREA)])
        pf.Problem(box(0.2), loads=[first, second])

    require_true_verdicts(make, caplog)


def test_a_moving_density_balances_at_all_times_until_its_sink_changes(caplog):
    moving = pf.DensitySource("hypot(x - 0.3 - t / 5, y - 0.5) < 0.21")
    sink = pf.BoundarySource("left", f"-{DISC_AREA} * (1 + 0.02 * (t > 1))")
    system = discretisation_of(pf.Problem(box(1 / 6), [moving, sink])).system
    for time in np.linspace(0, 1, 12):
        assert system.load_vector(time).sum() == pytest.approx(0, abs=1e-14)
    assert not caplog.messages
    with pytest.raises(pf.InputError, match=r"do not balance at t = 1\.1"):
        system.load_vector(1.1)


@pytest.mark.parametrize("form", ["expression", "ufl"])
def test_no_level_of_a_study_warns_of_the_balance(form, caplog):
    domain = box(1 / 3)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    in_disc = ufl.conditional((x - 0.37) ** 2 + (y - 0.52) ** 2 < 0.21**2, 1.0, 0.0)
    density = pf.DensitySource(DISC if form == "expression" else in_disc)
    problem = pf.Problem(domain, [density, pf.BoundarySource("left", -DISC_AREA)])
    study = pf.converge(problem, levels=3)
    # All the mass moves to the left side and spreads over it, which costs a little more than this.
    assert 0.37 * DISC_AREA < study.rows[-1].power < 0.45 * DISC_AREA
    assert balance_warnings(caplog) == []
    with pytest.raises(pf.InputError, match="do not balance"):
        problem.replace(sources=[density, pf.BoundarySource("left", -1.05 * DISC_AREA)])


def test_a_density_that_was_integrated_again_is_not_taken_as_constant_on_the_cells():
    problem = pf.Problem(box(0.2), [pf.DensitySource(LEFT), pf.DensitySource(RIGHT)])
    lower, upper = pf.power_bounds(pf.steady_state(problem))
    # A mass of 1/4 moves by 1/2.
    assert lower <= 0.25 * 0.5 <= upper


@pytest.mark.parametrize(
    "lattice",
    [
        lambda: pf.graph.square_lattice(7),
        lambda: pf.graph.jittered_lattice(6),
        lambda: pf.graph.mesh_edges(box(1 / 5)),
    ],
)
def test_a_density_on_a_lattice_is_tested_by_its_true_integral(lattice, caplog):
    graph = lattice()

    def make(multiple):
        return pf.graph.GraphProblem(graph, {0: -multiple * DISC_AREA}, density=DISC)

    require_true_verdicts(make, caplog)
    assert make(1.0).inflow()[1:].clip(0).sum() == pytest.approx(DISC_AREA, rel=0.15)


def test_a_density_between_all_the_nodes_of_a_lattice_still_flows(caplog):
    problem = pf.graph.GraphProblem(pf.graph.square_lattice(2), {8: -0.0025}, density=PATCH)
    assert problem.inflow()[8] == pytest.approx(-0.0025, rel=1e-4)
    assert balance_warnings(caplog) == []


def test_a_lattice_keeps_the_rate_of_a_sink_if_its_nodes_miss_much_of_a_density(folder, caplog):
    Path("case.toml").write_text(
        '[graph]\nfamily = "square_lattice"\ndivisions = 8\n'
        f'[[load]]\n[[load.source]]\ndensity = "{LEFT}"\n[[load.source]]\nnode = 80\nrate = -0.25\n'
        f'[[load]]\n[[load.source]]\ndensity = "{RIGHT}"\nrate = -0.25\n'
        f'[[load.source]]\ndensity = "{LEFT}"\n'
    )
    inflow = pf.load_case("case.toml").problem.inflow()
    assert inflow[80] == pytest.approx(-0.125, rel=1e-4)
    assert balance_warnings(caplog) == []
