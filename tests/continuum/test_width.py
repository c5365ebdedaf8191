"""Tubes with a width: exact profiles, convergence in h, adaptive refinement and barriers."""

import numpy as np
import pytest
from mpi4py import MPI

import exact_cases as exact
import physarum_fem as pf
from physarum_fem.continuum.problem import workspace_of
from physarum_fem.solvers.linear.solver import LinearSolver
from support import centres, final, integral, observed_order, owned, write

WIDE = {"width": 0.12}


def with_changes(problem, **changes):
    arguments = {"sources": problem.sources, "mu": problem.mu, "width": problem.width}
    return pf.Problem(problem.domain, **(arguments | changes))


@pytest.mark.parametrize("mu, rate, delta", [(1.2, 0.2, 5.0), (1.5, 3.0, 0.4)])
def test_a_straight_tube_has_the_exact_profile(mu, rate, delta):
    states = [pf.steady_state(exact.tube(1 / n, mu, rate, delta)) for n in (2, 4, 8)]
    errors = [exact.tube_error(state, rate) for state in states]
    assert errors[-1] < 0.02
    assert observed_order(errors) > 1.7
    assert states[-1].free_energy == pytest.approx(states[-1].power / (2 - mu), rel=1e-5)


@pytest.mark.parametrize(
    "turn, across",
    [(0.3, (1, 2, 4)), *(pytest.param(t, (2, 4, 8), marks=pytest.mark.slow) for t in (0, 0.3))],
)
def test_a_fork_converges_to_the_optimal_network(turn, across):
    states = [pf.steady_state(exact.fork(0.04 / n, turn)) for n in across]
    powers = np.array([state.power for state in states]) / exact.tube_gradient_norm(1.5, 0.04)
    assert observed_order(-np.diff(powers)) > 1.7
    assert powers[-1] == pytest.approx(1, rel=0.015)
    assert max(state.factorisations for state in states[1:]) <= 120
    network = pf.extract_network(states[-1])
    assert network.graph["cost"] == pytest.approx(1, rel=0.015)
    assert (network.graph["junctions"], network.graph["loops"]) == (1, 0)


@pytest.mark.ranks
def test_the_fork_is_the_same_on_any_ranks():
    problem = exact.fork(0.04, **WIDE)
    alone = pf.polygon_mesh(exact.SQUARE, 0.04, comm=MPI.COMM_SELF)
    states = [
        pf.steady_state(p) for p in (problem, pf.Problem(alone, problem.sources, mu=1.5, **WIDE))
    ]
    assert states[0].power == pytest.approx(states[1].power, rel=1e-6)
    costs = [pf.extract_network(state).graph["cost"] for state in states]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    plain = pf.steady_state(exact.fork(0.04, **WIDE))
    problem = exact.fork(0.04, scale=scale, width=0.12 * scale)
    sources = [pf.PointSource(s.at, s.rate * scale**2) for s in problem.sources]
    scaled = pf.steady_state(with_changes(problem, sources=sources, delta=1 / scale))
    assert scaled.power == pytest.approx(plain.power * scale**1.5, rel=1e-6)
    networks = [pf.optimise_network(pf.extract_network(state)) for state in (plain, scaled)]
    for key in ("cost", "extracted_cost"):
        assert networks[1].graph[key] == pytest.approx(networks[0].graph[key] * scale**2, rel=1e-6)


def test_a_path_three_widths_from_the_boundary_stays_straight():
    domain = pf.polygon_mesh([(0, 0), (1, 0), (1, 0.4), (0, 0.4)], 0.0125)
    problem = pf.Problem(domain, exact.pair((0.1, 0.12), (0.9, 0.12)), mu=1.5, width=0.04)
    conductance = owned(pf.steady_state(problem).conductance)
    x, y, _ = centres(domain)
    middle = conductance * (np.abs(x - 0.5) < 0.05)
    assert integral(domain, middle * y) / integral(domain, middle) == pytest.approx(0.12, abs=0.004)


def test_a_tube_goes_round_a_region_of_fast_decay():
    problem = exact.fork(
        0.03, width=0.09, delta="1 + 3 * exp(-((x - 0.45)^2 + (y - 0.4)^2) / 0.01)"
    )
    conductance = owned(pf.steady_state(problem).conductance)
    x, y, _ = centres(problem.domain)
    assert x[np.argmax(conductance * (np.abs(y - 0.4) < 0.03))] > 0.6


@pytest.mark.parametrize("initial", [1.0, "where(abs(x - 0.5) < 0.1, 1, 0)"])
def test_the_dynamics_descend_to_the_minimum(initial):
    problem = exact.fork(0.04, initial=initial, **WIDE)
    states = list(pf.evolve(problem, 600.0, tolerance=1e-3, max_step=8))
    assert (np.diff([state.free_energy for state in states]) <= 1e-12).all()
    assert states[-1].residual < 1e-5
    assert states[-1].free_energy == pytest.approx(pf.steady_state(problem).free_energy, rel=1e-8)


@pytest.mark.parametrize(
    "build, sizes, order",
    [
        (exact.sphere_fork, (0.16, 0.08, 0.04), 1.7),
        # Cells as large as the width are not yet in the asymptotic range.
        (exact.solid_fork, (0.2, 0.1, 0.05), 1.0),
        pytest.param(exact.solid_fork, (0.1, 0.05, 0.025), 1.4, marks=pytest.mark.slow),
    ],
)
def test_a_fork_converges_on_a_sphere_and_in_3d(build, sizes, order):
    states = [pf.steady_state(build(size)) for size in sizes]
    assert observed_order(-np.diff([state.power for state in states])) > order
    assert pf.extract_network(states[-1]).graph["junctions"] == 1


def test_a_source_is_not_smoothed_across_a_thin_gap():
    domain = pf.polygon_mesh(
        exact.SQUARE, 0.04, holes=[[(0.499, -1), (0.501, -1), (0.501, 2), (0.499, 2)]]
    )
    state = pf.steady_state(
        pf.Problem(domain, exact.pair((0.49, 0.2), (0.49, 0.8)), mu=1.5, **WIDE)
    )
    assert not owned(state.flux)[centres(domain)[0] > 0.5].any()


def test_sources_may_vary_in_time():
    problem = exact.fork(0.04, **WIDE)
    sources = [pf.PointSource(s.at, f"{s.rate} * (1 + (t > 1))") for s in problem.sources]
    before, after = pf.evolve(with_changes(problem, sources=sources), 1.001, times=[1, 1.001])
    assert after.power == pytest.approx(4 * before.power, rel=0.01)


def test_unequal_pressures_lead_to_decay_or_blow_up_or_a_steady_state_with_a_source():
    def with_pressures(drop, sources=()):
        pressures = [pf.FixedPressure(drop, boundary="left"), pf.FixedPressure(boundary="right")]
        domain = pf.box_mesh((0, 0), (1, 1), 0.1)
        return pf.steady_state(pf.Problem(domain, sources, mu=1.5, width=0.3, pressures=pressures))

    assert with_pressures(0.5).total_conductance < 1e-5
    with pytest.raises(pf.NoSteadyStateError):
        with_pressures(20.0)
    with_source = with_pressures(0.05, [pf.PointSource((0.4, 0.5), 1.0)])
    assert with_source.residual <= 1e-6
    assert final(with_source.problem, 300.0).free_energy == pytest.approx(
        with_source.free_energy, rel=1e-6
    )


@pytest.mark.ranks
def test_refining_round_the_tubes_gives_the_fine_answer_on_few_cells(caplog):
    result = pf.adapt(exact.fork(0.08, width=0.08), resolution=4)
    # On 5,828 cells of size 0.02 everywhere, the power is this.
    assert result.state.power == pytest.approx(0.65995, rel=5e-3)
    assert result.state.problem.width == 0.08
    assert result.state.residual <= 1e-6
    assert result.levels[-1].cells < 4000
    assert caplog.messages == []
    with pytest.raises(pf.ConvergenceError, match="not yet spanned by 4 cells on .* max_cells"):
        pf.adapt(exact.fork(0.08, width=0.08), resolution=4, max_cells=500)


def test_coarse_cells_are_warned_of_once_where_the_tubes_are(caplog):
    pf.steady_state(exact.fork(0.04, **WIDE))
    assert caplog.messages == []
    graded = pf.adapt(exact.fork(0.1, width=0.1), resolution=3).state.problem
    elsewhere = with_changes(graded, sources=exact.pair((0.05, 0.05), (0.05, 0.5)))
    for problem in (exact.fork(0.1, width=0.1), elsewhere):
        caplog.clear()
        pf.steady_state(problem)
        assert ["too coarse for a width of 0.1" in text for text in caplog.messages] == [True]


def test_a_refinement_study_finds_nearly_second_order():
    study = pf.converge(exact.fork(0.08, width=0.16), 3)
    assert study.rows[-1].power_order > 1.6
    assert "Richardson" in study.note


def test_a_tolerance_below_rounding_is_reported():
    with pytest.raises(pf.ConvergenceError, match="rounding stopped"):
        pf.steady_state(exact.fork(0.1, width=0.3), tolerance=1e-17)


def test_a_run_without_a_width_recommends_one(folder, caplog):
    pf.run(write("a.toml"), overrides={"model.mu": 1.5})
    assert caplog.messages == [
        "For mu > 1 the result depends on the mesh. Set model.width to cure that."
    ]


@pytest.mark.parametrize(
    "case, overrides, message",
    [
        ("a.toml", {"model.mu": 1.0}, "needs 1 < mu < 2. For mu <= 1 the flux does not gather"),
        ("a.toml", {"model.mu": 2.0}, "needs 1 < mu < 2. For mu >= 2 no free energy"),
        ("a.toml", {"model.width": 0.0}, "model.width must be positive"),
        ("a.toml", {"model.orthotropic": True}, "which orthotropic does not have"),
        ("a.toml", {"solve.accuracy": 0.1}, "no bounds .* many local minima"),
        ("a.toml", {"model.width": None, "solve.resolution": 4}, "the model has no width"),
        ("a.toml", {"solve.resolution": 1}, "resolution must be 2 or more"),
        ("a.toml", {"solve.resolution": 4, "solve.until": 1.0}, "no use for resolution"),
        ("graph", {}, "edges of a graph are tubes already"),
    ],
)
def test_a_width_is_refused_with_the_reason(folder, case, overrides, message):
    write("a.toml")
    with pytest.raises(pf.InputError, match=message):
        pf.run(case, "out", overrides={"model.mu": 1.5, "model.width": 0.4} | overrides)
    assert not (folder / "out").exists()


@pytest.mark.parametrize("mu", [1.05, 1.2])
def test_the_background_is_no_cheap_path_through_a_barrier(mu, monkeypatch):
    """A high barrier takes nearly all the power, so the power is proportional to its delta."""
    square = pf.box_mesh((0, 0), (1, 1), 1 / 12)
    sources = [pf.PointSource((0.1, 0.2), 1), pf.PointSource((0.9, 0.3), -1)]

    def through(height):
        delta = f"1 + {height} * (abs(x - 0.5) < 0.17)"
        return pf.steady_state(pf.Problem(square, sources, mu=mu, width=0.3, delta=delta))

    low = through(1e3)
    high = through(1e5)
    assert high.power == pytest.approx(100 * low.power, rel=0.01)
    monkeypatch.setattr("physarum_fem.model.width_law.BACKGROUND_MATERIAL_FRACTION", 1e-5)
    assert low.total_conductance == pytest.approx(through(1e3).total_conductance, rel=0.01)


@pytest.mark.parametrize("mu", [1.2, 1.5, 1.8])
def test_a_barrier_that_the_tube_goes_round_does_not_set_the_power(mu):
    def beside(height):
        delta = f"1 + {height} * (abs(x - 0.5) < 0.1) * (y < 0.5)"
        square = pf.box_mesh((0, 0), (1, 1), 1 / 20)
        ends = exact.pair((0.2, 0.4), (0.8, 0.4))
        return pf.steady_state(pf.Problem(square, ends, mu=mu, width=0.2, delta=delta)).power

    assert beside(1e8) == pytest.approx(beside(1e4), rel=1e-3)


@pytest.mark.parametrize("method", ["direct", "multigrid"])
def test_the_solves_of_a_width_and_of_the_bounds_belong_to_their_run(method, monkeypatch):
    domain = pf.box_mesh((0, 0), (1, 1), 0.125)
    ends = [pf.PointSource((0.1, 0.1), 1.0), pf.PointSource((0.9, 0.7), -1.0)]
    with_width = pf.Problem(domain, ends, mu=1.5, width=0.5)
    methods = []
    assemble = LinearSolver.assemble

    def recording_assemble(solver, *arguments, **keywords):
        methods.append(solver.method)
        assemble(solver, *arguments, **keywords)

    monkeypatch.setattr(LinearSolver, "assemble", recording_assemble)
    for _ in range(2):
        # One matrix is that of the pressure, and the other is that of the Helmholtz operator.
        assert next(pf.evolve(with_width, 1.0, linear_solver=method)).factorisations == 2
    state = pf.steady_state(pf.Problem(domain, ends, mu=0.5), linear_solver=method)
    assert set(methods) == {method}
    pf.power_bounds(state)
    assert workspace_of(state).linear_solves > state.linear_solves
    assert (workspace_of(state).krylov_iterations > state.krylov_iterations) or method == "direct"
