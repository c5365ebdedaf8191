"""`adapt` with anisotropic remeshing: its accuracy, its choices, and its failures."""

import itertools
import logging
import math
import os
import signal
import subprocess

import numpy as np
import pytest
from mpi4py import MPI

import adaptive_cases as cases
import exact_cases as exact
import physarum_fem as pf
from exact_cases import SQUARE, WALL, pair
from physarum_fem.base.geometry import diameters, volumes
from physarum_fem.continuum import levels as level_loop
from physarum_fem.continuum.adaptivity import adaptive_states
from physarum_fem.continuum.affine_cost import affine_cost
from physarum_fem.meshing.remeshing import mmg
from physarum_fem.solvers.options import Options
from support import ENVIRONMENT, WORLD, command, integral, owned, summary, wait_for, write


def verified(problem, power, accuracy, **options):
    """The result of `adapt`, whose bounds must hold on every level and reach the accuracy."""
    result = pf.adapt(problem, accuracy, **options)
    for level in result.levels:
        assert level.bounds.lower <= power <= level.bounds.upper
    assert result.state.status == "converged"
    assert result.bounds.upper <= (1 + accuracy) * result.bounds.lower
    assert result.state.power == pytest.approx(power, rel=accuracy)
    return result


def is_refinement(coarse, fine):
    """Whether a mesh has all the points of another one. Collective."""
    old, new = (
        set(map(tuple, np.vstack(each.comm.allgather(each.mesh.geometry.x))))
        for each in (coarse, fine)
    )
    return old <= new


@pytest.mark.parametrize(
    "case, max_cells",
    [
        (cases.wall, 10_000),
        (cases.diagonal, 10_000),
        (cases.refraction, 10_000),
        (cases.polygon, 10_000),
        (cases.maze, 20_000),
        (cases.sixteen_diracs, 30_000),
        (cases.geodesic, 10_000),
        (cases.uniform_sink, 20_000),
        pytest.param(cases.cube, 40_000, marks=pytest.mark.slow),
    ],
)
def test_few_cells_give_a_guaranteed_accuracy(case, max_cells):
    result = verified(*case(), cases.ACCURACIES[case])
    assert result.levels[-1].cells < max_cells


def shorter_route_by_a_hair():
    """The first mesh prefers the longer of two routes, which differ by 1e-4."""
    hole = [(0.4, 0.3), (0.6, 0.3), (0.6, 0.7), (0.4, 0.7)]
    problem = pf.Problem(
        pf.polygon_mesh(SQUARE, 1 / 16, holes=[hole]), pair((0.1, 0.5), (0.9, 0.5001))
    )
    return problem, math.hypot(0.3, 0.2) + 0.2 + math.hypot(0.3, 0.1999)


def barrier():
    domain = pf.polygon_mesh(SQUARE, 1 / 8, regions={"wall": WALL})
    sources = pair((0.1, 0.1), (0.9, 0.1))
    return pf.Problem(domain, sources, delta={"wall": 1e12, "default": 1}), exact.WALL_POWER


def jump_in_an_expression():
    problem, power = cases.refraction()
    domain = pf.box_mesh((0, 0), (1, 1), 1 / 8)
    return pf.Problem(domain, problem.sources, delta="1 + (y > 0.5)"), power


def periodic():
    sources = pair((0.13, 0.17), (0.81, 0.9))
    domain = pf.box_mesh((0, 0), (1, 1), 1 / 8)
    return pf.Problem(domain, sources, periodic=["x", "y"]), math.hypot(0.32, 0.27)


def source_on_a_periodic_face():
    domain = pf.box_mesh((0, 0), (1, 1), 1 / 8)
    return pf.Problem(domain, pair((0, 0.17), (0.71, 0.52)), periodic="x"), math.hypot(0.29, 0.35)


def direction():
    sources = pair((0.1, 0.2), (0.9, 0.8))
    problem = pf.Problem(pf.polygon_mesh(SQUARE, 1 / 8), sources, direction=[3, -4], anisotropy=5)
    return problem, 5.0


def leak():
    sources = [*pair((0.1, 0.2), (0.4, 0.6)), pf.PointSource((0.9, 0.1), 0.5)]
    return pf.Problem(pf.polygon_mesh(SQUARE, 1 / 8), sources, leak=0.4), 0.7


def part_of_a_side_as_outlet():
    outlet = pf.FixedPressure(where="(x == 1) and (y >= 0.625)")
    domain = pf.box_mesh((0, 0), (1, 1), 1 / 8)
    problem = pf.Problem(domain, [pf.PointSource((0.2, 0.3), 1)], pressures=[outlet])
    return problem, math.hypot(0.8, 0.325)


def far_from_the_origin():
    origin = np.array([5e5, 5e6])
    domain = pf.polygon_mesh(
        origin + 1e3 * np.array(SQUARE), 125, holes=[origin + 1e3 * np.array(WALL)]
    )
    sources = [
        pf.PointSource(origin + 100, 1e-9),
        pf.PointSource(np.add(origin, (900, 100)), -1e-9),
    ]
    return pf.Problem(domain, sources, delta=1e4), 1e-2 * exact.WALL_POWER


@pytest.mark.parametrize(
    "case",
    [
        shorter_route_by_a_hair,
        barrier,
        jump_in_an_expression,
        periodic,
        source_on_a_periodic_face,
        direction,
        leak,
        part_of_a_side_as_outlet,
        far_from_the_origin,
    ],
)
def test_other_kinds_of_problem_are_remeshed_too(case, caplog):
    result = verified(*case(), 2e-5, max_cells=20_000)
    assert result.levels[-1].cells < 10_000
    assert not caplog.records


def test_a_path_refracts_in_3d():
    domain = pf.box_mesh((0, 0, 0), (1, 1, 1), 1 / 4)
    problem = pf.Problem(domain, pair((0.1, 0.1, 0.4), (0.9, 0.9, 0.4)), delta="1 + (y > 0.5)")
    result = verified(problem, cases.refraction()[1], 3e-2)
    assert not is_refinement(domain, result.state.problem.domain)


@pytest.mark.ranks
def test_the_result_is_the_same_on_any_ranks():
    results = []
    for comm in (WORLD, MPI.COMM_SELF):
        domain = pf.refine(pf.polygon_mesh(SQUARE, 1 / 4, holes=[WALL], comm=comm))
        sources = [pf.PointSource((0.1, 0.1), 1.0), pf.BoundarySource("side2", -1.0)]
        results.append(pf.adapt(pf.Problem(domain, sources, delta="1 + x"), 3e-3))
    assert results[0].levels == results[1].levels
    assert results[0].state.problem.comm.size == WORLD.size
    figures = []
    for result in results:
        state = result.state
        domain = state.problem.domain
        conductance = owned(state.conductance)
        gradients = np.linalg.norm(owned(state.flux), axis=1) / np.maximum(conductance, 1e-300)
        pressures = domain.comm.allgather(state.pressure.x.array)
        span = np.ptp(np.concatenate(pressures))
        x = domain.corners.mean(axis=1)[:, 0]
        figures.append(
            [span, integral(domain, conductance * x), integral(domain, conductance * gradients**2)]
        )
    np.testing.assert_allclose(*figures, rtol=1e-12)


@pytest.mark.ranks
def test_a_first_mesh_that_is_good_enough_keeps_its_problem():
    problem = exact.wall(1 / 8, mu=0.9)
    state = pf.adapt(problem, 0.9, tolerance=1e-8).state
    direct = pf.steady_state(problem, tolerance=1e-8)
    assert state.problem is problem
    for name in ("conductance", "flux", "pressure"):
        found, expected = (getattr(each, name).x.array for each in (state, direct))
        np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_the_cells_of_a_tube_are_stretched_and_the_regions_stay():
    problem, _ = cases.refraction()
    state = pf.adapt(problem, 1e-4).state
    domain = state.problem.domain
    aspect_ratios = diameters(domain.corners) ** 2 / volumes(domain.corners)
    conductance = owned(state.conductance)
    assert integral(domain, conductance * (aspect_ratios > 30)) > integral(domain, conductance) / 2
    assert integral(domain, domain.region("top")) == pytest.approx(0.5, rel=1e-13)
    assert (domain.corners[domain.region("top"), :, 1] >= 0.5).all()


@pytest.mark.parametrize("reason", ["remesh", "array", "picture", "multigrid", "periodic"])
def test_what_cannot_be_remeshed_is_refined(reason):
    dimension = 3 if reason == "periodic" else 2
    domain = pf.box_mesh([0] * dimension, [1] * dimension, 1 / 4)
    model = {
        "array": {"delta": np.ones(len(domain.cell_labels))},
        "picture": {"delta": 1 + np.eye(4)},
        "periodic": {"periodic": "x"},
    }
    ends = pair([0.3] * dimension, [0.6] * dimension)
    problem = pf.Problem(domain, ends, **model.get(reason, {}))
    options = Options(
        tolerance=1e-2,
        accuracy=0.2,
        remesh=reason != "remesh",
        linear_solver="multigrid" if reason == "multigrid" else None,
    )
    steps = list(adaptive_states(problem, options, options.workspace()))
    last_domain = steps[-1][0].problem.domain
    assert last_domain.cell_count > domain.cell_count
    assert is_refinement(domain, last_domain)


@pytest.mark.ranks
@pytest.mark.parametrize("good_calls", [0, 1])
def test_a_crash_of_the_remesher_leads_to_refinement_of_the_last_mesh(
    monkeypatch, caplog, good_calls
):
    call = mmg.call_isolated
    calls = itertools.count()

    def crashing(library, file, function, *arguments, **options):
        if next(calls) >= good_calls:
            # Cells that refer to points that do not exist make MMG fail.
            points, (cells, references), *others = arguments
            arguments = (points[:3], (cells, references), *others)
        return call(library, file, function, *arguments, **options)

    monkeypatch.setattr(mmg, "call_isolated", crashing)
    problem = exact.wall(1 / 8)
    result = verified(problem, exact.WALL_POWER, 0.015)
    assert is_refinement(problem.domain, result.state.problem.domain) == (good_calls == 0)
    cells = [level.cells for level in result.levels[good_calls:]]
    assert cells == sorted(set(cells))
    assert len(cells) > 1
    if WORLD.rank == 0:
        (record,) = caplog.records
        assert record.levelno == logging.WARNING
        assert "refined from here on" in record.message


def test_a_mesh_on_which_the_solver_fails_is_replaced(monkeypatch, caplog):
    solve = level_loop.states
    calls = itertools.count()

    def failing_once(*arguments):
        steps = solve(*arguments)
        if next(calls) == 2:
            yield next(steps)
            raise pf.ConvergenceError("the solver stalled.")
        yield from steps

    monkeypatch.setattr(level_loop, "states", failing_once)
    assert verified(*cases.wall(), 1e-3).levels[-1].cells < 5000
    assert not caplog.records


@pytest.mark.ranks
@pytest.mark.many_solves
def test_the_limit_on_the_cells_is_kept_and_the_best_state_is_given():
    levels = []
    with pytest.raises(pf.ConvergenceError, match="max_cells = 1200") as failure:
        pf.adapt(exact.wall(1 / 8), 1e-6, max_cells=1200, monitor=levels.append)
    assert max(level.cells for level in levels) <= 1200
    assert levels[-1].error < 0.01
    assert failure.value.state.status == "not_converged"
    assert failure.value.state.power == levels[-1].power


def test_a_level_still_has_five_fields():
    sampled = exact.wall(1 / 4, delta=lambda x: 1 + x[1])
    for problem in (exact.wall(1 / 4), sampled):
        level = pf.adapt(problem, 0.9).levels[0]
        _, _, bounds, _, _ = level
        assert (bounds is None) == (level.estimate is not None) == (problem is sampled)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_killed_run_resumes_with_its_levels_and_its_moved_source(folder, ranks):
    write(
        "a.toml",
        """
        mesh = { box = [[0, 0], [1, 1]], size = 0.125 }
        source = [{ at = [-0.01, 0.2], rate = 1 }, { at = [0.8, 0.8], rate = -1 }]
        solve = { accuracy = 1e-7 }
        output = { picture = false, checkpoint = 0 }
        """,
    )
    line = command("run", "a.toml", "--out", "out", ranks=ranks)
    options = {"env": ENVIRONMENT, "stderr": subprocess.DEVNULL, "start_new_session": True}
    with subprocess.Popen(line, **options) as process:
        history = folder / "out" / "history.csv"
        wait_for(lambda: history.exists() and len(history.read_text().splitlines()) > 40)
        os.killpg(process.pid, signal.SIGKILL)
    assert not (folder / "out" / "summary.json").exists()

    def resumed():
        try:
            return pf.run("a.toml", "out", overrides={"solve.accuracy": 1e-5}, resume=True)
        except pf.PhysarumError as error:
            # The ranks of the killed run may hold the folder for another moment.
            assert "another run" in str(error)

    wait_for(resumed)
    levels = summary("out")["levels"]
    assert levels[0]["cells"] == 128
    assert all(level["bounds"][0] <= 1 <= level["bounds"][1] for level in levels)
    assert levels[-1]["error"] <= 1e-5
    assert levels[-1]["cells"] < 10_000


@pytest.mark.parametrize("seed", range(6))
def test_the_cost_of_an_affine_flux_is_bounded_from_above(seed):
    random = np.random.default_rng(seed)
    vertex_count = 3 + seed % 2
    exponent = [1.0, 1.3, 1.9][seed % 3]
    means = random.normal(size=(200, 3))
    variations = random.normal(size=(200, vertex_count, 3)) * 10 ** random.uniform(
        -2, 1, (200, 1, 1)
    )
    variations -= variations.mean(axis=1, keepdims=True)
    # Each sample is used in every order of the vertices, so the affine part is integrated exactly.
    samples = random.dirichlet(np.ones(vertex_count), 1000)
    weights = np.vstack(
        [samples[:, order] for order in itertools.permutations(range(vertex_count))]
    )
    costs = np.linalg.norm(means[:, None] + weights @ variations, axis=2) ** exponent
    lowest = np.linalg.norm(means, axis=1) ** exponent
    excess = affine_cost(means, variations, exponent) - lowest
    assert (excess >= 0.9 * (costs.mean(axis=1) - lowest)).all()


def test_a_flux_that_varies_only_along_itself_costs_its_mean():
    variations = np.array([[[-0.9, 0, 0], [0.2, 0, 0], [0.7, 0, 0]]])
    assert affine_cost(np.array([[1.0, 0, 0]]), variations, 1.0) == pytest.approx([1.0], rel=1e-15)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "where, place",
    [
        ("x > 0.999 and y > 0.57", "(1, 0.55)"),
        ("x > 0.999 and (y > 0.8 or 0.11 < y < 0.14)", "(1, 0.15)"),
        ("x > 0.999 and y > 0.6", None),
        ("x == 1", None),
    ],
)
def test_an_outlet_that_ends_within_a_facet_gives_a_warning(where, place, caplog):
    domain = pf.box_mesh((0, 0), (1, 1), 0.1)
    sources = [pf.PointSource((0.33, 0.11), 1.0)]
    pf.adapt(pf.Problem(domain, sources, pressures=[pf.FixedPressure(where=where)]), 0.5)
    warnings = [message for message in caplog.messages if "only a part of the facet" in message]
    assert len(warnings) == (place is not None and WORLD.rank == 0)
    assert all(place in message for message in warnings)


@pytest.mark.parametrize(
    "options, cause",
    [({"accuracy": 5e-8}, "rounding errors"), ({"accuracy": 1e-3, "tolerance": 0.1}, "tolerance")],
)
def test_an_accuracy_out_of_reach_gives_a_warning_at_once(options, cause, caplog):
    problem = exact.wall(1 / 8)
    with pytest.raises(pf.ConvergenceError, match="max_cells"):
        pf.adapt(problem, max_cells=problem.domain.cell_count, **options)
    (warning,) = [message for message in caplog.messages if "may not be reached" in message]
    assert cause in warning
