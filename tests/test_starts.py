"""Starts from a state on another mesh, and from a state that was loaded."""

import numpy as np
import pytest
from mpi4py import MPI
from unrelated_meshes import SQUARE, circle, domain_of, grid, random_grid, sphere

import dolfinx

import physarum_fem as pf
from physarum_fem.graph import GraphProblem
from support import ROOT, WORLD, centres, final, integral, l1_error, owned

pytestmark = pytest.mark.ranks

PAIR = [pf.PointSource((0.2, 0.3), 1.0), pf.PointSource((0.8, 0.6), -1.0)]
FORK = [
    pf.PointSource((0.5, 0.1), 1.0),
    pf.PointSource((0.3, 0.9), -0.5),
    pf.PointSource((0.7, 0.9), -0.5),
]
MODELS = {
    "plain": {"sources": PAIR, "mu": 0.8},
    "orthotropic": {"sources": PAIR, "orthotropic": True},
    "periodic": {"sources": PAIR, "periodic": ["x"]},
    "direction": {"sources": PAIR, "direction": (1, 1), "anisotropy": 3},
    "loads": {"loads": [pf.Load(PAIR), pf.Load(FORK)], "mu": 0.7},
    "mean growth": {"loads": [pf.Load(PAIR), pf.Load(FORK)], "mu": 0.7, "average": "growth"},
    "pressures": {"sources": PAIR[:1], "pressures": pf.FixedPressure(1e3, boundary="top")},
    "width": {"sources": PAIR, "mu": 1.5, "width": 0.5},
    "leak": {"sources": [PAIR[0], pf.PointSource((0.8, 0.6), -0.5)], "leak": 0.5},
}


def box(size, **options):
    return pf.box_mesh((0, 0), (1, 1), size, **options)


def first_state(problem, start):
    return next(pf.evolve(problem, 100.0, start=start))


def reloaded(state, name="saved"):
    pf.save(state, name)
    return pf.load_state(name)


@pytest.mark.parametrize("name", MODELS)
def test_each_model_starts_from_its_own_and_from_another_on_another_mesh(name, folder):
    problem = pf.Problem(box(1 / 7), **MODELS[name])
    other = list(MODELS)[list(MODELS).index(name) - 1]
    cold = pf.steady_state(problem)
    for model in (name, other):
        old = pf.steady_state(pf.Problem(box(1 / 6), **MODELS[model]))
        for start in (old, reloaded(old, model)):
            warm = pf.steady_state(problem, start=start)
            # Tubes with a width have several local minima.
            assert warm.power == pytest.approx(cold.power, rel=0.05 if problem.width else 1e-4)
            if not problem.leak:
                axes = (1 + problem.orthotropic) / (1 + old.problem.orthotropic)
                expected = axes * old.total_conductance
                first = first_state(problem, start)
                assert first.total_conductance == pytest.approx(expected, rel=1e-12)
                assert (owned(first.conductance) > 0).all()


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_run_continues_on_another_mesh_along_the_exact_solution(dimension, folder):
    """A unit flux crosses the box, so D = 1 + 2 exp(-t) everywhere, and the power is 1 / D."""

    def problem(size):
        if dimension == 1:
            ends = [pf.PointSource((0,), 1.0), pf.PointSource((1,), -1.0)]
            return pf.Problem(random_grid(1, round(1 / size), seed=0), ends, initial=3)
        mesh = pf.box_mesh((0,) * dimension, (1,) * dimension, size)
        ends = [pf.BoundarySource("left", 1.0), pf.BoundarySource("right", -1.0)]
        return pf.Problem(mesh, ends, initial=3)

    states = list(pf.evolve(problem(1 / 3), 1.0, every=0.5, tolerance=1e-7))
    pf.save(states, "run")
    for start in (states[1], pf.load_state("run", time=0.5)):
        later = list(pf.evolve(problem(1 / 4), 1.5, every=0.5, start=start, tolerance=1e-7))
        assert [state.time for state in later] == [0.5, 1.0, 1.5]
        for state in later:
            exact = 1 + 2 * np.exp(-state.time)
            np.testing.assert_allclose(owned(state.conductance), exact, rtol=1e-6)
            assert state.power == pytest.approx(1 / exact, rel=1e-6)


def test_the_first_state_has_the_pressure_of_the_carried_conductance():
    old = final(pf.Problem(random_grid(2, 8, seed=0), PAIR), 2.0)
    problem = pf.Problem(random_grid(2, 11, seed=1), PAIR)
    first = first_state(problem, old)
    solved = first_state(problem.replace(initial=old.conductance), None)
    assert (first.time, solved.time) == (2.0, 0.0)
    assert l1_error(first, solved) < 1e-14
    np.testing.assert_allclose(owned(first.flux), owned(solved.flux), atol=1e-10)
    steady = pf.steady_state(old.problem)
    assert (steady.time, first_state(problem, steady).time) == (None, 0.0)


def test_a_steady_tree_with_a_width_stays_the_same_tree(folder):
    """The initial conductance leads round the left, but a cold start would go straight."""
    ends = [pf.PointSource((0.5, 0.15), 1.0), pf.PointSource((0.5, 0.85), -1.0)]
    hole = [(0.25, 0.4), (0.6, 0.4), (0.6, 0.6), (0.25, 0.6)]

    def problem(size, **options):
        mesh = pf.polygon_mesh(SQUARE, size, holes=[hole])
        return pf.Problem(mesh, ends, mu=1.5, width=0.15, **options)

    def left_fraction(state):
        x, y, _ = centres(state.problem.domain)
        beside = owned(state.conductance) * (abs(y - 0.5) < 0.1)
        return integral(state.problem.domain, beside * (x < 0.4)) / integral(
            state.problem.domain, beside
        )

    old = pf.steady_state(problem(0.05, initial="1e-3 + (x < 0.55)"))
    fine = problem(0.037)
    assert left_fraction(pf.steady_state(fine)) < 0.01
    saved = reloaded(old)
    for start in (old, saved):
        state = pf.steady_state(fine, start=start)
        assert left_fraction(state) > 0.99
        assert state.power == pytest.approx(old.power, rel=0.05)
    # Plain means at the vertices would be off by 0.1.
    assert l1_error(first_state(old.problem, saved), old) < 0.03


def test_a_state_moves_between_meshes_of_a_sphere():
    poles = [pf.DensitySource("z")]
    old = final(pf.Problem(sphere(16), poles, mu=0.5), 1.0)
    problem = pf.Problem(sphere(31), poles, mu=0.5)
    first = first_state(problem, old)
    assert first.total_conductance == pytest.approx(old.total_conductance, rel=1e-13)
    assert l1_error(first, final(problem, 1.0)) < 0.1


def test_meshes_with_the_same_numbering_are_told_apart_by_their_points():
    old = first_state(
        pf.Problem(domain_of(*grid([[0, 0.5, 1]])), initial="1 + 2 * (x > 0.5)"), None
    )
    moved = domain_of(*grid([[0, 0.75, 1]]))
    expected = np.where(centres(moved)[0] < 0.75, 5 / 3, 3)
    np.testing.assert_allclose(owned(first_state(pf.Problem(moved), old).conductance), expected)


def test_an_edited_conductance_is_carried(folder):
    old = final(pf.Problem(box(1 / 4), PAIR), 1.0)
    problem = pf.Problem(box(1 / 5), PAIR)
    for start in (reloaded(old), old):
        start.conductance.x.array[:] = 7.0
        np.testing.assert_allclose(owned(first_state(problem, start).conductance), 7.0)
        start.conductance.x.array[:] = -1.0
        with pytest.raises(pf.InputError, match="conductance.*must be positive"):
            first_state(problem, start)


def test_initial_takes_a_function_from_another_mesh():
    old = final(pf.Problem(box(1 / 4), PAIR, orthotropic=True), 1.0)
    problem = pf.Problem(box(1 / 8), PAIR, orthotropic=True, initial=old.conductance)
    carried = owned(first_state(problem, None).conductance)
    for before, after in zip(owned(old.conductance).T, carried.T, strict=True):
        expected = integral(old.problem.domain, before)
        assert integral(problem.domain, after) == pytest.approx(expected, rel=1e-13)

    linear = dolfinx.fem.Function(dolfinx.fem.functionspace(problem.mesh, ("Lagrange", 1)))
    linear.interpolate(lambda x: 1 + x[0])
    coarse = pf.Problem(box(1 / 2), PAIR, mu=0.5, initial=linear)
    assert integral(coarse.domain, owned(coarse.initial)) == pytest.approx(1.5, rel=1e-13)
    doubled = coarse.replace(initial=2 * linear).initial
    np.testing.assert_allclose(owned(doubled), 2 * owned(coarse.initial), rtol=1e-12)
    # A refinement of that problem takes the projected Function along.
    assert len(pf.converge(coarse, levels=2).rows) == 2


def test_the_conductance_in_a_new_hole_moves_to_its_rim(caplog):
    old = first_state(pf.Problem(box(1 / 20), PAIR), None)
    for radius, warns in ((0.05, False), (0.16, True)):
        caplog.clear()
        mesh = pf.polygon_mesh(SQUARE, 0.05, holes=[0.5 + radius * circle(12)])
        first = first_state(pf.Problem(mesh, PAIR), old)
        assert first.total_conductance == pytest.approx(1.0, rel=1e-13)
        is_far = np.linalg.norm(centres(mesh)[:2] - 0.5, axis=0) > radius + 0.11
        np.testing.assert_allclose(owned(first.conductance)[is_far], 1.0, rtol=1e-10)
        assert ("7.7% of its area" in caplog.text) == (warns and WORLD.rank == 0)


def test_a_map_with_another_centre_is_aligned_by_its_degrees():
    def problem(east, **options):
        return pf.Problem(pf.box_mesh((9, 49), (east, 51), 10_000, degrees=True), **options)

    old = first_state(problem(11, initial="exp(-20 * (lon - 10)**2)"), None)
    new = first_state(problem(11.04), old)
    domain = new.problem.domain
    longitudes = domain.chart.to_degrees(centres(domain).T)[:, 0]
    mean = integral(domain, longitudes * owned(new.conductance)) / new.total_conductance
    assert mean == pytest.approx(10, abs=2e-3)


OTHER_DOMAINS = {
    r"reaches from \(0, 0\) to \(1, 1\).*\(0.1, 0\) to": lambda: pf.box_mesh(
        (0.1, 0), (1.1, 1), 0.1
    ),
    r"to \(1000, 1000\)": lambda: pf.box_mesh((0, 0), (1000, 1000), 100),
    "dimension 2.*dimension 3": lambda: pf.box_mesh((0, 0, 0), (1, 1, 1), 0.5),
    "50.0% of its area": lambda: pf.polygon_mesh(SQUARE[:3], 0.1),
}


@pytest.mark.parametrize("message", OTHER_DOMAINS)
def test_a_state_of_another_domain_is_refused(message, folder):
    old = first_state(pf.Problem(box(0.1), PAIR), None)
    problem = pf.Problem(OTHER_DOMAINS[message]())
    for start in (old, reloaded(old)):
        with pytest.raises(pf.InputError, match=f"^start.*another domain.*{message}"):
            pf.evolve(problem, 1.0, start=start)
    with pytest.raises(pf.InputError, match=f"^initial.*another domain.*{message}"):
        problem.replace(initial=old.conductance)


def test_a_state_on_other_ranks_is_refused_or_loaded_again(folder):
    shared = pf.Problem(box(1 / 4), PAIR)
    own = pf.Problem(box(1 / 5, comm=MPI.COMM_SELF), PAIR)
    state = final(shared, 1.0)
    saved = reloaded(state)
    on_own_rank = pf.load_state("saved", comm=own.comm)
    assert first_state(own, on_own_rank).total_conductance == pytest.approx(state.total_conductance)
    if WORLD.size == 1:
        return
    for problem, start in ((own, state), (own, saved), (shared, on_own_rank)):
        with pytest.raises(pf.InputError, match="other ranks"):
            first_state(problem, start)
        with pytest.raises(pf.InputError, match="other ranks"):
            problem.replace(initial=start.conductance)


@pytest.mark.parametrize("options", [{}, {"mu": 1.5}, {"deviation": {"a": 0.3}}, {"leak": 0.9}])
def test_a_loaded_state_of_a_graph_starts_that_graph(options, folder):
    graph = pf.graph.Graph.from_edges(
        [("a", "b"), ("b", "c"), ("a", "c")], [1.0, 0.5, 2.0], cross_sections=[1.0, 2.0, 3.0]
    )
    problem = GraphProblem(graph, {"a": 1, "c": -1}, **options)
    state = pf.steady_state(problem) if problem.leak else final(problem, 1.0)
    saved = reloaded(state, f"rank{WORLD.rank}")
    warm = pf.steady_state(problem, start=saved)
    assert warm.power == pytest.approx(pf.steady_state(problem).power, rel=1e-5)
    if not problem.leak:
        first = first_state(problem, saved)
        assert first.time == 1.0
        np.testing.assert_array_equal(first.conductance, state.conductance)

    on_mesh = pf.Problem(box(1 / 2), PAIR)
    for other in (GraphProblem(pf.graph.ring(), {"source": 1, "sink": -1}), on_mesh):
        for start in (state, saved):
            with pytest.raises(pf.InputError, match="another mesh or graph, with 3 edges"):
                pf.steady_state(other, start=start)


STORED_FOLDERS = ["format_1/mesh", "format_2/loads", "format_2/width"] + [
    f"release_a46a928/{name}" for name in ("anisotropy", "leak", "width")
]


@pytest.mark.parametrize("name", STORED_FOLDERS)
def test_each_state_that_a_release_stored_starts_a_finer_mesh(name):
    path = ROOT / "tests/output" / name
    problem = pf.Problem(pf.refine(pf.load_state(path).domain))
    for index, time in enumerate(pf.saved_times(path)):
        saved = pf.load_state(path, index)
        first = first_state(problem, saved)
        assert first.time == (time or 0.0)
        expected = integral(saved.domain, np.column_stack([owned(saved.conductance)]).mean(axis=1))
        assert first.total_conductance == pytest.approx(expected, rel=1e-12)
