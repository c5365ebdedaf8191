"""The error tables of a study, against closed forms and against the quadrature of DOLFINx."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import ufl
from mpi4py import MPI

import dolfinx

import physarum_fem as pf
from physarum_fem.base.geometry import volumes
from physarum_fem.studies.error_quadrature import integrate, mean_magnitude
from physarum_fem.studies.study import FIELD_ERROR_COLUMNS
from physarum_fem.studies.ufl_formulas import function_of_ufl
from support import WORLD, physarum, write

# At mu = 1/2, a unit density has the flux (x, y) / 2, and these fields.
RADIAL = {
    "exact_conductance": "sqrt(hypot(x, y) / 2)",
    "exact_pressure": "-2/3 * 2^(-0.5) * hypot(x, y)^1.5",
    "exact_flux": ["x / 2", "y / 2"],
}
# The flux is (1 + x, 0), and D relaxes to its root from twice that value.
CHANNEL = """
mesh = {box = [[0, 0], [1, 1]], size = 0.25}
model = {mu = 0.5, initial = "2 * sqrt(1 + x)"}
source = [{density = 1}, {boundary = "left", rate = 1}, {boundary = "right", rate = -2}]
[exact]
conductance = "sqrt(1 + x) * (1 + exp(-t))"
pressure = "7 - 2/3 * (1 + x)^1.5 / (1 + exp(-t))"
flux = ["1 + x", 0]
"""


def box(count, dimension=2, comm=WORLD):
    if dimension == 1:
        return dolfinx.mesh.create_unit_interval(comm, count)
    return pf.box_mesh((0,) * dimension, (1,) * dimension, 1 / count, comm=comm)


def radial(count, comm=WORLD):
    rim = pf.FixedPressure(RADIAL["exact_pressure"], where="x > -1")
    return pf.Problem(box(count, comm=comm), [pf.DensitySource(1.0)], mu=0.5, pressures=[rim])


def uniform_flow(count, dimension=2, **model):
    """The computed fields are D = 1, p = 1 - x and q = (1, 0, 0), to the tolerance."""
    ends = [pf.FixedPressure(1.0, where="x < 1e-9"), pf.FixedPressure(0.0, where="x > 1 - 1e-9")]
    return pf.Problem(box(count, dimension), pressures=ends, mu=0.5, **model)


def errors(row):
    return [getattr(row, name) for name in FIELD_ERROR_COLUMNS]


def orders(row):
    return [getattr(row, f"{name}_order") for name in FIELD_ERROR_COLUMNS]


def assembled_errors(state, conductance, pressure, flux, *, is_floating=False):
    """The five errors from forms that DOLFINx compiles, for exact fields in UFL."""
    mesh = state.problem.mesh
    degree = {1: 60, 2: 20, 3: 10}[mesh.topology.dim]
    dx = ufl.dx(mesh, metadata={"quadrature_degree": degree})

    def integral(integrand):
        return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(integrand * dx)))

    def shifted(field):
        mean = integral(field) / integral(1) if is_floating else 0.0
        return field - dolfinx.fem.Constant(mesh, mean)

    def relative(error, exact):
        return (integral(ufl.inner(error, error)) / integral(ufl.inner(exact, exact))) ** 0.5

    gradient = ufl.grad(pressure)
    if mesh.geometry.dim > mesh.topology.dim:
        normal = ufl.CellNormal(mesh)
        gradient -= ufl.dot(gradient, normal) * normal
    return [
        integral(abs(state.conductance - conductance)) / integral(conductance),
        relative(state.conductance - conductance, conductance),
        relative(shifted(state.pressure - pressure), shifted(pressure)),
        relative(ufl.grad(state.pressure) - gradient, gradient),
        relative(state.flux - flux, flux),
    ]


def sphere(level):
    """The flux is the tangential part of (0, 0, 1), whose divergence is -2 z."""
    domain = pf.read_mesh(pf.examples.FOLDER / "sphere.geo", size=0.4 / 2**level)
    return pf.Problem(
        domain,
        [
            pf.DensitySource("max(-z, 0)", rate=2 * np.pi),
            pf.DensitySource("max(z, 0)", rate=-2 * np.pi),
        ],
        mu=0.5,
    )


def sphere_fields(x):
    unit = x / ufl.sqrt(ufl.dot(x, x))
    # The pressure is not the true one, which has no closed form.
    return (1 - unit[2] ** 2) ** 0.25, -unit[2], ufl.as_vector([0, 0, 1]) - unit[2] * unit


def radial_fields(x):
    radius = ufl.sqrt(ufl.dot(x, x))
    return ufl.sqrt(radius / 2), -2 / 3 * 2**-0.5 * radius**1.5, x / 2


def channel(count, dimension, **model):
    inlet = pf.PointSource((0,), 1) if dimension == 1 else pf.BoundarySource("left", 1)
    outlet = pf.FixedPressure(where="x > 1 - 1e-9")
    sources = [pf.DensitySource(1.0), inlet]
    return pf.Problem(box(count, dimension), sources, mu=0.5, pressures=[outlet], **model)


def channel_fields(x):
    flux = ufl.as_vector([1 + x[0]] + [0] * (len(x) - 1))
    return ufl.sqrt(1 + x[0]), 2 / 3 * (2**1.5 - (1 + x[0]) ** 1.5), flux


@pytest.mark.ranks
@pytest.mark.parametrize(
    "build, fields",
    [
        (lambda level: radial(4 * 2**level), radial_fields),
        pytest.param(lambda n: channel(8 * 2**n, 1), channel_fields, marks=pytest.mark.slow),
        pytest.param(lambda n: channel(2 * 2**n, 3), channel_fields, marks=pytest.mark.slow),
        pytest.param(sphere, sphere_fields, marks=pytest.mark.slow),
    ],
    ids=["singular", "1D", "3D", "surface"],
)
def test_the_errors_are_those_that_dolfinx_assembles(build, fields):
    conductance, pressure, flux = fields(ufl.SpatialCoordinate(build(0).mesh))
    exact = {"exact_conductance": conductance, "exact_pressure": pressure, "exact_flux": flux}
    study = pf.converge(build, 2, keep_states=True, **exact)
    state = study.states[-1]
    exact_fields = fields(ufl.SpatialCoordinate(state.problem.mesh))
    expected = assembled_errors(state, *exact_fields, is_floating=build is sphere)
    # The fixed rule of DOLFINx misses a little of the kink in the L1 norm.
    assert study.rows[-1].conductance_L1 == pytest.approx(expected[0], rel=1e-2)
    assert errors(study.rows[-1])[1:] == pytest.approx(expected[1:], rel=1e-3)


@pytest.mark.ranks
def test_the_orders_are_those_of_the_theory_on_any_number_of_ranks():
    row = pf.converge([radial(8), radial(16)], **RADIAL).rows[-1]
    assert orders(row) == pytest.approx([1, 1, 2, 1, 1], abs=0.12)
    assert row.conductance_error == row.conductance_vs_means < row.conductance_L1 / 5
    assert row.conductance_order == row.conductance_vs_means_order
    assert row.conductance_change is None
    alone = pf.converge([radial(8, MPI.COMM_SELF), radial(16, MPI.COMM_SELF)], **RADIAL).rows[-1]
    assert errors(row) == pytest.approx(errors(alone), rel=1e-4)


@pytest.mark.ranks
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_errors_of_known_fields_have_their_closed_forms(dimension):
    study = pf.converge(
        [uniform_flow(count, dimension) for count in (2, 3)],
        exact_conductance="3 * x^2",
        exact_pressure="1 - x^2",
        exact_flux=["2 * x", "x", 0],
    )
    expected = [4 / 27**0.5, (4 / 9) ** 0.5, 1 / 4, 1 / 2, (2 / 5) ** 0.5]
    assert errors(study.rows[-1]) == pytest.approx(expected, rel=2e-4)


@pytest.mark.ranks
@pytest.mark.parametrize("at", [0.0, 0.5, 1 / 3, 0.25])
def test_a_singular_solution_is_integrated_wherever_the_singularity_lies(at, caplog):
    study = pf.converge(
        [uniform_flow(count, 1) for count in (3, 6)], exact_flux=f"abs(x - {at})^-0.25"
    )
    mean = 4 / 3 * (at**0.75 + (1 - at) ** 0.75)
    square = 2 * (at**0.5 + (1 - at) ** 0.5)
    expected = (1 - 2 * mean + square) / square
    assert [row.flux_L2**2 for row in study.rows] == pytest.approx([expected] * 2, rel=2e-3)
    assert "quadrature" not in caplog.text


def test_a_jump_within_the_cells_is_followed():
    levels = [uniform_flow(count) for count in (3, 40)]
    study = pf.converge(levels, exact_conductance="1 + (hypot(x, y) < 0.7)")
    area = np.pi * 0.7**2 / 4
    for row in study.rows:
        assert errors(row)[:2] == pytest.approx(
            [area / (1 + area), (area / (1 + 3 * area)) ** 0.5], rel=1e-3
        )


def test_a_field_without_a_finite_norm_gets_a_warning(caplog):
    flux = ["x / (x^2 + y^2)", "y / (x^2 + y^2)"]
    pf.converge([uniform_flow(2), uniform_flow(4)], exact_flux=flux)
    assert "error of the flux has not converged" in caplog.text


@pytest.mark.parametrize("seed", range(6))
def test_the_magnitude_of_a_linear_function_is_integrated_exactly(seed):
    """A hyperplane through all vertices but two splits a simplex into parts of one sign each."""
    random = np.random.default_rng(seed)
    dimension = 1 + seed % 3
    corners = random.normal(size=(3000, dimension + 1, 3))
    high, low = random.uniform(0, 1, size=(2, len(corners)))
    at_vertices = np.column_stack([high, -low, np.zeros((len(corners), dimension - 1))])

    def means(pieces, rule):
        at_corners = np.einsum("ncv,nv->nc", pieces.corners, at_vertices[pieces.cells])
        return mean_magnitude(at_corners @ rule.points.T, rule)[None]

    found = integrate(MPI.COMM_SELF, corners, volumes(corners), means, None).values[0]
    expected = volumes(corners) * (high**2 + low**2) / (high + low) / (dimension + 1)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def two_squares(count):
    """Two squares that do not touch. Only the left one has a fixed pressure."""
    whole = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [3, 1]], [3 * count, count])
    cells = dolfinx.mesh.locate_entities(whole, 2, lambda x: abs(x[0] - 1.5) > 0.499)
    mesh = dolfinx.mesh.create_submesh(whole, 2, cells)[0]
    sources = [pf.DensitySource("where(x < 1.5, 1, pi * sin(2 * pi * x))")]
    outlet = pf.FixedPressure(where="x < 1e-9")
    return pf.Problem(mesh, sources, mu=0.5, pressures=[outlet])


@pytest.mark.ranks
def test_a_constant_is_removed_only_where_no_pressure_is_fixed():
    levels = [two_squares(4), two_squares(8)]

    def error(left, right):
        pressure = f"where(x < 1.5, {left} + 2/3 * (1 - abs(1 - x)^1.5), {right} + cos(pi*x) / pi)"
        return pf.converge(levels, exact_pressure=pressure).rows[-1].pressure_L2

    assert error(0, 0) < 0.03
    assert error(0, 1e7) == pytest.approx(error(0, 0), rel=1e-5)
    assert error(1, 0) > 0.5


@pytest.mark.ranks
def test_a_zero_field_has_an_absolute_error():
    ends = [pf.BoundarySource("left", 4.0), pf.BoundarySource("right", -4.0)]
    problem = pf.Problem(box(2), ends, mu=0.5)
    for constant in (0, 0.1):
        exact = {"exact_conductance": 0, "exact_pressure": constant, "exact_flux": [0, 0]}
        row = pf.converge(problem, 2, **exact).rows[-1]
        assert errors(row) == pytest.approx([2, 2, 2 / 12**0.5, 2, 4], rel=1e-5)


def wave(count, **model):
    """The flux is (sin(pi x)^2, 0)."""
    sources = {"sources": [pf.DensitySource("pi * sin(2 * pi * x)")]}
    return pf.Problem(box(count), **({"mu": 0.5} | ({} if "loads" in model else sources) | model))


def loads_of(*factors):
    return [pf.Load([pf.DensitySource(f"{each} * pi * sin(2 * pi * x)")]) for each in factors]


@pytest.mark.ranks
@pytest.mark.parametrize(
    "model, conductance, pressure, flux",
    [
        ({"periodic": ["y"]}, "sin(pi*x)", "cos(pi*x) / pi", "sin(pi*x)^2"),
        # The flow crosses the direction, so A q = 4 q, and q = -D grad p / 16.
        ({"direction": [0, 1], "anisotropy": 4}, "2*sin(pi*x)", "8*cos(pi*x)/pi", "sin(pi*x)^2"),
        # The rms of the two loads is 5, and their mean is 4.
        ({"loads": (1, 7)}, "5^0.5 * sin(pi*x)", "4/5^0.5 * cos(pi*x)/pi", "4 * sin(pi*x)^2"),
    ],
    ids=["periodic", "direction", "loads"],
)
def test_the_errors_fall_in_each_model(model, conductance, pressure, flux):
    if "loads" in model:
        model = {"loads": loads_of(*model["loads"])}
    levels = [wave(count, **model) for count in (12, 24)]
    exact = {"exact_conductance": conductance, "exact_pressure": pressure, "exact_flux": [flux, 0]}
    row = pf.converge(levels, **exact).rows[-1]
    assert max(errors(row)) < 0.15
    assert min(orders(row)) > 0.8


@pytest.mark.ranks
def test_the_orthotropic_model_has_an_exact_conductance_for_each_axis():
    pressure = "-2/3 * (1 + x)^1.5 - 4/3 * (1 + y)^1.5"
    rim = pf.FixedPressure(pressure, where="x > -1")
    problem = pf.Problem(box(8), [pf.DensitySource(5)], mu=0.5, pressures=[rim], orthotropic=True)
    row = pf.converge(
        problem,
        2,
        exact_conductance=["sqrt(1 + x)", "2 * sqrt(1 + y)"],
        exact_pressure=pressure,
        exact_flux=["1 + x", "4 + 4 * y"],
    ).rows[-1]
    assert max(*errors(row), row.conductance_vs_means) < 0.02
    assert orders(row) == pytest.approx([1, 1, 2, 1, 1], abs=0.1)


def test_every_form_of_an_exact_solution_gives_the_same_errors():
    levels = [radial(2), radial(4)]
    x = ufl.SpatialCoordinate(levels[0].mesh)
    conductance, pressure, _ = radial_fields(x)
    half = dolfinx.fem.Constant(levels[0].mesh, 0.5)
    forms = [
        (conductance, pressure, -conductance * ufl.grad(pressure)),
        ({"default": conductance}, {"default": RADIAL["exact_pressure"]}, [half * x[0], "y/2"]),
        (
            lambda x: (np.hypot(x[0], x[1]) / 2) ** 0.5,
            lambda x, y: -2 / 3 * 2**-0.5 * np.hypot(x, y) ** 1.5,
            lambda x, t: x / 2 + np.exp(-t),
        ),
        (conductance, pressure, lambda x, y: (x / 2, y / 2)),
    ]
    expected = errors(pf.converge(levels, **RADIAL).rows[-1])
    for form in forms:
        row = pf.converge(levels, **dict(zip(RADIAL, form, strict=True))).rows[-1]
        assert errors(row) == pytest.approx(expected, rel=1e-6)


def test_a_ufl_expression_has_the_values_that_ufl_gives_it():
    x = ufl.SpatialCoordinate(box(1).mesh)
    first = ufl.variable(x[0])
    field = ufl.sin(x[0]) * ufl.exp(x[1]) / (2 + ufl.tanh(x[0] * x[1]))
    inside = ufl.And(ufl.lt(x[0], 0.5), ufl.Not(ufl.ge(x[1], 0.7)))
    points = np.random.default_rng(0).uniform(0.1, 0.9, (3, 9))
    for expression in (
        ufl.div(ufl.ln(2 + x[0]) * ufl.grad(field)),
        ufl.conditional(inside, ufl.erf(x[0]), ufl.max_value(abs(x[0] - 1), x[1])),
        ufl.diff(ufl.acos(first) ** 2, first) + ufl.det(ufl.outer(x, x) + ufl.Identity(2)),
    ):
        expected = [expression(tuple(point[:2])) for point in points.T]
        np.testing.assert_allclose(function_of_ufl("it", expression)(points), expected, rtol=1e-12)


@pytest.mark.ranks
def test_a_solution_may_be_stated_by_region():
    east = [(0.5, 0), (1, 0), (1, 1), (0.5, 1)]
    domain = pf.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], 0.3, regions={"east": east})
    ends = [pf.BoundarySource("side4", 1.0), pf.BoundarySource("side2", -1.0)]
    problem = pf.Problem(domain, ends, mu=0.5, delta={"default": 1, "east": 4})
    row = pf.converge(
        problem,
        2,
        exact_conductance={"east": 0.25, "default": 1},
        exact_pressure={"default": "0.5 - x", "east": "2 - 4 * x + 0 * sqrt(x - 0.5)"},
    ).rows[-1]
    assert max(errors(row)[:4]) < 1e-6


@pytest.mark.parametrize("until", [None, 0.5])
def test_the_command_prints_and_writes_every_column(folder, capsys, until):
    case = write("a.toml", CHANNEL)
    options = [] if until is None else ["--set", f"solve.until={until}"]
    assert physarum("converge", case, "--out", "out", *options) == 0
    table = list(csv.DictReader(Path("out/convergence.csv").read_text().splitlines()))
    rows = json.loads(Path("out/convergence.json").read_text())["rows"]
    assert rows == [{key: json.loads(text or "null") for key, text in row.items()} for row in table]
    found = [rows[-1][f"{name}_order"] for name in FIELD_ERROR_COLUMNS]
    assert found == pytest.approx([1, 1, 2, 1, 1], abs=0.1)
    printed = capsys.readouterr().out
    for name in (*FIELD_ERROR_COLUMNS, "conductance_vs_means"):
        heading = next(line for line in printed.splitlines() if name in line)
        assert len(heading) <= 80
        assert f"{rows[-1][name]:.2e}" in printed


def test_another_end_time_keeps_the_exact_fields_that_use_t(folder, caplog):
    study = pf.converge(write("a.toml", CHANNEL), 2, until=0.3)
    assert orders(study.rows[-1])[:4] == pytest.approx([1, 1, 2, 1], abs=0.15)
    assert study.rows[-1].flux_L2 is None
    assert "leaves out the case's [exact] flux" in caplog.text
    labels = [line.get_label().partition(",")[0] for line in study.figure().axes[0].lines]
    assert labels == ["conductance_vs_means", *FIELD_ERROR_COLUMNS[:4]]


def test_without_an_exact_solution_only_the_change_is_given():
    study = pf.converge(wave(4))
    row = study.rows[-1]
    assert errors(row) == orders(row) == [None] * 5
    assert row.conductance_change == row.conductance_error > 0
    assert (row.conductance_vs_means, study.states) == (None, None)


def lattice(count):
    return pf.graph.GraphProblem(pf.graph.square_lattice(count), density="cos(pi * x)", mu=0.5)


def chain(count, **options):
    edges = pf.graph.Graph.from_edges([(n, n + 1) for n in range(count)], 1 / count)
    return pf.graph.GraphProblem(edges, {0: 4, count: -4}, mu=0.5, **options)


def test_the_errors_on_a_lattice_are_integrals_along_its_edges():
    def level(count):
        graph = pf.graph.square_lattice(count)
        return pf.graph.GraphProblem(graph, density="pi * sin(2 * pi * x)", mu=0.5)

    study = pf.converge([level(16), level(32)], exact_pressure="cos(pi * x) / pi + 3")
    assert study.rows[-1].pressure_L2_order > 1.7

    def line(count):
        graph = replace(chain(count).graph, positions=np.linspace(0, (1, 0, 0), count + 1))
        return pf.graph.GraphProblem(graph, pressures={0: 1, count: 0}, mu=0.5)

    exact = {"exact_conductance": "3 * x^2", "exact_pressure": "1 - x^2"}
    row = pf.converge([line(2), line(3)], **exact).rows[-1]
    assert errors(row)[:4] == pytest.approx([4 / 27**0.5, 2 / 3, 1 / 4, 1 / 2], rel=2e-4)
    row = pf.converge([chain(2), chain(4)], exact_conductance="4 + exp(-t)").rows[-1]
    assert errors(row)[:2] == pytest.approx([0.5, 0.5], rel=1e-5)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "build, exact, message",
    [
        (lattice, {"exact_flux": ["x", "y"]}, "an exact flux needs a mesh"),
        (chain, {"exact_pressure": "x"}, "exact pressure: .* nodes have no positions"),
        (wave, {"exact_flux": "x"}, "exact flux: it has 1 component, but needs .* 2"),
        (wave, {"exact_flux": lambda x: x.T}, "exact flux: .* one row for each axis"),
        (wave, {"exact_conductance": ["x", "y"]}, "only the orthotropic model"),
        (wave, {"exact_pressure": [1, 2]}, "exact_pressure is a list of values"),
        (wave, {"exact_pressure": "r^2"}, "exact pressure: the expression 'r\\^2' uses 'r'"),
        (wave, {"exact_pressure": "sqrt(x - 0.1)"}, "exact pressure: it is not a finite number"),
        (wave, {"exact_pressure": "sin(t)"}, "exact pressure: .*A steady state has t = inf"),
    ],
)
def test_an_exact_solution_that_does_not_suit_is_refused(build, exact, message):
    with pytest.raises(pf.InputError, match=message):
        pf.converge([build(2), build(4)], **exact)


@pytest.mark.ranks
def test_the_states_are_those_of_the_rows_and_can_replace_a_function():
    study = pf.converge(wave(4), keep_states=True)
    assert [state.power for state in study.states] == [row.power for row in study.rows]
    assert [state.problem.domain.cell_count for state in study.states] == [32, 128, 512]
    with pytest.raises(pf.InputError, match="exact_pressure uses a Function.*keep_states"):
        pf.converge(wave(4), exact_pressure=study.states[-1].pressure)
