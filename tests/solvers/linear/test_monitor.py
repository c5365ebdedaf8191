"""PETSc options that show a solve, and must not change it."""

import re

import numpy as np
import pytest

from petsc4py import PETSc

import exact_cases as exact
import physarum_fem as pf
from physarum_fem.solvers.linear import costs, solver
from physarum_fem.solvers.linear.workspace import Workspace
from physarum_fem.state import discretisation_of
from support import WORLD, final

VIEWING = {"ksp_view": None, "ksp_monitor_true_residual": None, "ksp_converged_reason": None}


@pytest.fixture(autouse=True)
def no_mumps(monkeypatch):
    """Make the package's own factorisation the faster one, on any number of ranks."""
    monkeypatch.setattr(costs.SolverCosts, "fastest_direct", lambda self, work: self.in_house)


def assert_same_solve(shown, plain):
    assert shown.factorisations == plain.factorisations
    assert shown.krylov_iterations == plain.krylov_iterations
    assert shown.power == pytest.approx(plain.power, rel=1e-13)


def relative_residuals(text):
    """The last relative residual of each direct solve, from PETSc's monitor."""
    return np.array(re.findall(r"^ +1 KSP .* (\S+)$", text, re.MULTILINE), dtype=float)


@pytest.mark.ranks
@pytest.mark.parametrize("shape", [exact.diagonal, exact.cube])
def test_the_own_factorisation_is_shown_and_kept(capfd, caplog, shape):
    problem = shape(0.25)
    shown = final(problem, 0.1, linear_solver="direct", petsc_options=VIEWING)
    text = WORLD.bcast(capfd.readouterr().out)
    assert_same_solve(shown, final(problem, 0.1, linear_solver="direct"))
    assert "with its own Cholesky factorisation" in text
    assert "MUMPS" not in text
    assert relative_residuals(text).max() < 1e-10
    assert not caplog.messages


def test_an_option_in_the_environment_shows_the_solve_too(capfd):
    database = PETSc.Options("physarum_")
    database["ksp_view"] = None
    try:
        pf.steady_state(exact.diagonal(0.5))
    finally:
        del database["ksp_view"]
    assert "with its own Cholesky factorisation" in capfd.readouterr().out


def test_a_tolerance_neither_changes_a_direct_solver_nor_seems_misspelt(capfd, caplog):
    options = {"ksp_rtol": 1e-3, "ksp_max_it": 5, "ksp_view": None}
    pf.steady_state(exact.diagonal(0.5), petsc_options=options)
    assert "with its own Cholesky factorisation" in capfd.readouterr().out
    assert not caplog.messages


def test_the_spanning_tree_is_shown_and_kept(monkeypatch, capfd):
    monkeypatch.setattr(solver, "fills_in", lambda element_data: True)
    graph = pf.graph.Graph.from_edges([(0, 1), (1, 2), (0, 2), (2, 3)], 1)
    problem = pf.graph.GraphProblem(graph, {0: 1.0, 3: -1.0}, mu=0.5)
    assert_same_solve(pf.steady_state(problem, petsc_options=VIEWING), pf.steady_state(problem))
    text = capfd.readouterr().out
    assert "with a spanning tree" in text
    assert relative_residuals(text).max() < 1e-10


def test_a_monitor_of_a_level_keeps_the_multigrid(capfd):
    problem = exact.cube(0.25)
    options = {"mg_levels_ksp_converged_reason": None}
    shown = final(problem, 0.1, linear_solver="multigrid", petsc_options=options)
    assert "physarum_mg_levels_1_" in capfd.readouterr().out
    assert_same_solve(shown, final(problem, 0.1, linear_solver="multigrid"))


def test_the_replacement_of_a_solver_is_shown(capfd, caplog):
    options = {"pc_type": "jacobi", "ksp_max_it": 2, "ksp_view": None}
    final(exact.cube(0.25), 0.1, linear_solver="multigrid", petsc_options=options)
    text = capfd.readouterr().out
    assert 0 < text.index("type: jacobi") < text.index("with its own Cholesky factorisation")
    assert caplog.messages == [solver.SOLVER_STALLED_WARNING.format("direct")]


@pytest.mark.ranks
def test_each_load_of_a_block_is_shown(capfd):
    system = discretisation_of(exact.diagonal(0.25)).system
    workspace = Workspace("direct", VIEWING)
    linear = solver.LinearSolver(system.element_data, system.constrained, workspace, blocks=True)
    random = np.random.default_rng(WORLD.rank)
    linear.assemble(random.uniform(1, 2, len(system.element_data.weights)))
    capfd.readouterr()
    linear.solve_block(random.normal(size=(system.element_data.owned, 3)))
    residuals = relative_residuals(WORLD.bcast(capfd.readouterr().out))
    assert len(residuals) == 3
    assert residuals.max() < 1e-10
