"""The discretisation of a problem on a mesh: its matrix, sources, coefficients and errors."""

import basix.ufl
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import dolfinx

import exact_cases as exact
import physarum_fem as pf
from support import WORLD, centres, final, integral, owned


def first_state(problem):
    return next(pf.evolve(problem, 1.0))


def box(size=0.25, dimension=2, comm=WORLD):
    return pf.box_mesh([0] * dimension, [1] * dimension, size, comm=comm)


@pytest.mark.parametrize(
    "build", [lambda: exact.wall(0.2), lambda: exact.cube(0.5), lambda: exact.sphere(0.4)]
)
def test_the_pressure_is_that_of_forms_compiled_by_dolfinx(build):
    mesh = build().mesh
    random = np.random.default_rng(0)
    conductance, density = (
        dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0))) for _ in range(2)
    )
    conductance.x.array[:] = random.uniform(0.1, 2, len(conductance.x.array))
    density.x.array[:] = random.normal(size=len(density.x.array))
    dirichlet = pf.FixedPressure("x + 2*y", where="x < 1e-9")
    state = first_state(
        pf.Problem(mesh, [pf.DensitySource(density)], initial=conductance, pressures=[dirichlet])
    )

    space = state.pressure.function_space
    trial = ufl.TrialFunction(space)
    test = ufl.TestFunction(space)
    stiffness = dolfinx.fem.form(conductance * ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx)
    matrix = dolfinx.fem.assemble_matrix(stiffness).to_scipy()
    load = dolfinx.fem.assemble_vector(dolfinx.fem.form(density * test * ufl.dx)).array
    x, y, _ = space.tabulate_dof_coordinates().T
    free = x > 1e-9
    expected = (x + 2 * y) * (x <= 1e-9)
    expected[free] = scipy.sparse.linalg.spsolve(
        matrix[free][:, free], (load - matrix @ expected)[free]
    )
    np.testing.assert_allclose(state.pressure.x.array, expected, atol=1e-10)
    assert state.power == pytest.approx(expected @ matrix @ expected, rel=1e-10)


@given(
    st.lists(st.sampled_from([0, 0.25, 0.5, 1]) | st.floats(0, 1), min_size=6, max_size=6),
    st.sampled_from([2, 3]),
)
def test_the_flux_of_any_dirac_pair_integrates_to_its_separation(coordinates, dimension):
    source, sink = np.reshape(coordinates, (2, 3))[:, :dimension]
    state = first_state(pf.Problem(box(0.25, dimension), exact.pair(source, sink)))
    flux_integral = [integral(state.problem.domain, component) for component in owned(state.flux).T]
    np.testing.assert_allclose(flux_integral, sink - source, atol=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("mu", [0.5, 1.0])
@pytest.mark.parametrize("size, dimension", [(1, 2), (0.125, 2), (0.5, 3)])
def test_the_power_does_not_depend_on_the_ranks(mu, size, dimension):
    places = [(0.5, 0.5, 0.5), (0.5, 0.3, 0.5), (0, 0, 0), (1, 0.37, 0.2), (0.77, 0.61, 0.9)]
    sources = [
        pf.PointSource(at[:dimension], rate)
        for at, rate in zip(places, (2, 1, -1, -1.5, -0.5), strict=True)
    ]
    parallel, serial = (
        pf.steady_state(pf.Problem(box(size, dimension, comm), sources, mu=mu))
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert parallel.power == pytest.approx(serial.power, rel=1e-6)


@pytest.mark.ranks
def test_ghosted_tagged_meshes_on_a_subcommunicator():
    power = power_to_an_outlet(WORLD.Split(WORLD.rank // 2))
    assert power == pytest.approx(power_to_an_outlet(MPI.COMM_SELF), rel=1e-6)
    assert power == pytest.approx(0.75, rel=0.01)


def power_to_an_outlet(comm):
    mesh = dolfinx.mesh.create_unit_square(
        comm, 6, 6, ghost_mode=dolfinx.mesh.GhostMode.shared_facet
    )
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.5 + 1e-9)
    tags = {
        "facet_tags": dolfinx.mesh.meshtags(mesh, 1, facets, 7),
        "cell_tags": dolfinx.mesh.meshtags(mesh, 2, cells, 3),
    }
    domain = pf.Domain.from_mesh(mesh, **tags)
    problem = pf.Problem(
        domain,
        [pf.DensitySource(rate=1.0, region=3)],
        pressures=[pf.FixedPressure(5.0, boundary=7)],
    )
    return pf.steady_state(problem).power


def test_intervals_single_precision_and_curved_cells():
    line = dolfinx.mesh.create_interval(WORLD, 10, [0.0, 2.0])
    state = pf.steady_state(pf.Problem(line, exact.pair([0.2], [1.8])))
    assert state.power == pytest.approx(1.6, rel=1e-5)

    single = dolfinx.mesh.create_unit_square(WORLD, 4, 4, dtype=np.float32)
    state = pf.steady_state(pf.Problem(single, exact.pair((0, 0), (1, 1))))
    assert state.conductance.x.array.max() > 0

    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.5], [0, 0.5], [0.5, 0]])
    curved = dolfinx.mesh.create_mesh(
        WORLD, np.arange(6)[None], basix.ufl.element("P", "triangle", 2, shape=(2,)), points
    )
    state = pf.steady_state(pf.Problem(curved, exact.pair((0, 0), (1, 0))))
    assert state.power == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("scaled", ["length", "rate", "delta"])
@pytest.mark.parametrize("mu", [0.5, 1.0, 1.5])
def test_units_do_not_matter(scaled, factor, mu):
    def solve(length=1.0, rate=1.0, delta=1.0):
        domain = pf.polygon_mesh(
            length * np.array(exact.SQUARE), length / 8, holes=[length * np.array(exact.WALL)]
        )
        sources = [
            pf.PointSource((0, 0), rate),
            pf.PointSource((0.9 * length, 0.1 * length), -rate),
        ]
        unit = (rate / length) ** mu / delta
        problem = pf.Problem(domain, sources, mu=mu, delta=delta, initial=unit)
        states = pf.steady_state(problem), final(problem, 2 / delta)
        return [np.append(owned(s.conductance) / unit, s.power * unit / rate**2) for s in states]

    for plain, rescaled in zip(solve(), solve(**{scaled: factor}), strict=True):
        np.testing.assert_allclose(rescaled, plain, atol=1e-6 * plain.max())


@pytest.mark.ranks
def test_every_form_of_coefficient_gives_the_cell_means():
    domain = box()
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: 1 + x[0])
    expected = 1 + centres(domain)[0]
    for initial in ("1 + x", lambda x: 1 + x[0], function, expected, {"default": "1 + x"}):
        state = first_state(pf.Problem(domain, initial=initial))
        np.testing.assert_allclose(owned(state.conductance), expected)


def test_a_jump_inside_cells_is_integrated_closely():
    problem = pf.Problem(box(0.1), initial="where(hypot(x - 0.5, y - 0.5) < 0.33, 2, 1)")
    assert first_state(problem).total_conductance == pytest.approx(1 + np.pi * 0.33**2, rel=1e-3)


@pytest.mark.ranks
def test_a_boundary_source_flows_straight_across():
    sources = [pf.BoundarySource("left", 2.0), pf.BoundarySource("right", -2.0)]
    state = pf.steady_state(pf.Problem(box(), sources, mu=0.5))
    flux = owned(state.flux)
    np.testing.assert_allclose(flux, np.tile([2, 0], (len(flux), 1)), atol=1e-4)


def split_square():
    """The unit square, cut into two components by a gap."""
    return pf.polygon_mesh(
        exact.SQUARE, 0.2, holes=[[(0.45, -1), (0.55, -1), (0.55, 2), (0.45, 2)]]
    )


@pytest.mark.ranks
def test_a_component_without_sources_decays():
    problem = pf.Problem(split_square(), exact.pair((0.1, 0.1), (0.1, 0.9)))
    idle = centres(problem.domain)[0] > 0.5
    np.testing.assert_allclose(owned(final(problem, 2.0).conductance)[idle], np.exp(-2), rtol=1e-12)
    assert not owned(pf.steady_state(problem).conductance)[idle].any()


def test_a_small_imbalance_scales_the_sinks_with_a_warning(caplog):
    sources = [pf.PointSource((0, 0), 1.0), pf.PointSource((1, 1), -1.008)]
    powers = [
        first_state(pf.Problem(box(), s)).power for s in (sources, exact.pair((0, 0), (1, 1)))
    ]
    assert powers[0] == pytest.approx(powers[1], rel=1e-12)
    assert caplog.messages == ["Sources and sinks differ by 0.8%; the sinks were scaled."]


def test_a_point_on_a_true_circle_is_moved_onto_the_mesh_even_after_refining(caplog):
    domain = pf.refine(pf.read_mesh(exact.MESHES / "disc.geo", size=0.5), 3)
    on_circle = (np.cos(0.25), np.sin(0.25))
    state = pf.steady_state(pf.Problem(domain, exact.pair(on_circle, (0, 0))))
    assert state.power == pytest.approx(1, rel=0.05)
    assert "Moved source 1 at (0.968912, 0.247404) onto the mesh" in caplog.text


def test_many_points_are_located_like_few():
    places = np.random.default_rng(0).random((200, 2)).round(1)
    rates = np.resize([1.0, -1.0], 200)
    state = first_state(pf.Problem(box(0.1), list(map(pf.PointSource, places, rates))))
    flux_integral = [integral(state.problem.domain, component) for component in owned(state.flux).T]
    np.testing.assert_allclose(flux_integral, -rates @ places, atol=1e-9)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "arguments, message",
    [
        (
            {"sources": exact.pair((0.1, 0.1), (2, 0.5))},
            r"source 2 at \(2, 0.5\) lies outside.*inside is \(1, 0.5\)",
        ),
        ({"sources": exact.pair((0.1, 0.1), (0.5, 0.5))}, "source 2 .* lies outside"),
        (
            {"sources": exact.pair((0.1, 0.1), (0.9, 0.5))},
            r"no path reaches source 2 at \(0.9, 0.5\)",
        ),
        ({"sources": exact.pair((0.1, 0.1), (0.1, 0.5, 1))}, "lies outside"),
        ({"sources": exact.pair((0.1, 0.1), (0.1,))}, "needs 2 coordinates"),
        ({"sources": exact.pair((0.1, 0.1), (0.1, np.nan))}, "must be finite"),
        (
            {"sources": [pf.PointSource((0, 0), 1), pf.PointSource((0, 1), -0.9)]},
            "1 flows in and 0.9 out",
        ),
        ({"sources": [pf.PointSource((0, 0), np.nan)]}, "source 1 has the rate nan"),
        ({"sources": [pf.DensitySource("x > 5", 1.0)]}, "is zero on the whole mesh"),
        ({"sources": [pf.DensitySource(region="leaf")]}, "no region 'leaf'"),
        ({"sources": [((0, 0), 1)]}, "each of sources must be a PointSource"),
        ({"mu": 0}, "mu must be a positive"),
        ({"mu": np.nan}, "mu must be a positive"),
        ({"delta": "0.9 - x"}, "delta: it is -.* near .* must be positive"),
        ({"delta": "sqrt(x - 0.9)"}, "delta: it is nan"),
        ({"initial": "1 + t"}, "uses 't'"),
        ({"initial": 0.0}, "initial: it is zero everywhere"),
        ({"pressures": [pf.FixedPressure(where="x > 2")]}, "holds on no boundary facet"),
        ({"pressures": [pf.FixedPressure(boundary="outre")]}, "Did you mean 'outer'"),
    ],
)
def test_bad_input_is_named_on_every_rank(arguments, message):
    with pytest.raises(pf.InputError, match=message):
        pf.Problem(split_square(), **arguments)
