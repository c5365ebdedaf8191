"""The final check detects a wrong solution, and the check of a refinement detects a wrong mesh."""

from dataclasses import replace

import numpy as np
import pytest

import exact_cases as exact
import physarum_fem as pf
from physarum_fem import solve
from physarum_fem.meshing.domain import Domain
from physarum_fem.meshing.invariants import require_same_shape
from physarum_fem.solvers.options import Options
from physarum_fem.solvers.verification import verification_failure
from physarum_fem.state import discretisation_of, solution_of
from scene_meshes import book, distributed_mesh
from scenes import SHAPES, Scene, View
from support import WORLD, final, physarum, summary, write


def scaled(solution, **factors):
    """A solution in which each named field is multiplied by its factor."""
    fields = {name: getattr(solution, name) * factor for name, factor in factors.items()}
    return replace(solution, **fields)


OPTIONS = Options(tolerance=1e-6)
# A part of each message, and the factors on the fields that provoke it.
VIOLATIONS = {
    "Kirchhoff's law": {"flux": 1.02, "pressure": 1.02, "power": 1.02**2},
    "-D grad p": {"pressure": 1.02},
    "sum of rate x pressure": {"power": 1.0005},
    "adaptation law": {"conductance": 1.02, "pressure": 1 / 1.02, "power": 1 / 1.02},
    "not finite": {"power": np.inf},
}


@pytest.mark.ranks
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("mu", [0.6, 1.0, 1.4])
def test_each_violated_equation_is_named(shape, mu):
    problem = Scene(3, shape, mu).problem(View(rate=1e-12, offset=1e5, comm=WORLD))
    system = discretisation_of(problem).system
    solution = solution_of(pf.steady_state(problem))
    assert verification_failure(system, solution, OPTIONS) is None
    for fragment, factors in VIOLATIONS.items():
        assert fragment in verification_failure(system, scaled(solution, **factors), OPTIONS)


def test_a_detour_that_satisfies_the_equations_is_not_the_steady_state_at_mu_one():
    triangle = pf.graph.Graph.from_edges([(0, 1), (1, 2), (0, 2)], 1.0)
    problem = pf.graph.GraphProblem(triangle, {0: 1, 2: -1}, initial=[1, 1, 0])
    solution = replace(solution_of(final(problem, 1.0)), status="converged")
    system = discretisation_of(problem).system
    assert "a cheaper route is unused" in verification_failure(system, solution, OPTIONS)


def test_a_run_whose_solver_is_wrong_is_unconverged(folder, monkeypatch, capsys):
    def wrong_solver(*arguments, solver=solve.solve_steady):
        return (scaled(solution, flux=1.1) for solution in solver(*arguments))

    monkeypatch.setattr(solve, "solve_steady", wrong_solver)
    assert physarum("run", write("a.toml"), "--out", "out") == 3
    assert summary("out")["status"] == "not_converged"
    assert "Kirchhoff's law" in capsys.readouterr().err


@pytest.mark.parametrize("mu", [0.5, 1.5])
def test_inaccurate_linear_solves_are_detected_and_named_as_the_cause(mu):
    options = {"ksp_type": "preonly", "pc_type": "jacobi"}
    with pytest.raises(pf.ConvergenceError, match=r"Kirchhoff.*options ksp_type, pc_type") as error:
        final(exact.diagonal(0.125, mu=mu), 1.0, petsc_options=options)
    assert error.value.state.status == "not_converged"


@pytest.mark.ranks
def test_a_refinement_that_changes_the_domain_is_refused():
    points, cells, _ = book(np.random.default_rng(0), 3, 4)

    def domain(points, cells):
        return Domain.from_mesh(distributed_mesh(WORLD, points, cells)[0])

    def torn(chosen):
        """The domain in which the chosen cells have their own copies of their points."""
        own = np.where(chosen[:, None], cells + len(points), cells)
        used, numbers = np.unique(own, return_inverse=True)
        return domain(np.vstack([points, points])[used], numbers.reshape(cells.shape))

    whole = domain(points, cells)
    require_same_shape(whole, pf.refine(whole, 2))
    with pytest.raises(pf.PhysarumError, match="changed the mesh's volume"):
        require_same_shape(whole, domain(points * (1 + 1e-8), cells))
    for chosen in np.arange(len(cells)) == 12, np.arange(len(cells)) < len(cells) // 3:
        with pytest.raises(pf.PhysarumError, match="changed the mesh's boundary"):
            require_same_shape(whole, torn(chosen))
