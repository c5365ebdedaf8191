"""The linear solvers at work: reuse, fallbacks, PETSc options, threads and memory."""

import ctypes
import gc
import os
import weakref
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from mpi4py import MPI

import exact_cases as exact
import physarum_fem as pf
from physarum_fem.discrete import element_data
from physarum_fem.graph.discretisation import edge_element_data
from physarum_fem.solvers.linear import costs, petsc, spanning_tree
from physarum_fem.solvers.linear import direct as direct_solves
from physarum_fem.solvers.linear import solver as linear
from physarum_fem.solvers.linear.cholesky import analysis, factorisation
from physarum_fem.state import discretisation_of
from support import BIN, ENVIRONMENT, execute, final, l1_error, physarum, write


@pytest.mark.ranks
def test_a_factor_in_3d_serves_later_steps(monkeypatch):
    problem = exact.cube(1 / 5)
    monkeypatch.setattr(direct_solves, "MIN_COST_FOR_FACTOR_REUSE", 10)
    fresh = final(problem, 0.3)
    monkeypatch.setattr(costs, "SECONDS_PER_OPERATION", 1e-7)
    monkeypatch.setattr(costs, "MUMPS_SLOWDOWN", 100)
    reused = final(problem, 0.3, linear_solver="direct")
    assert l1_error(reused, fresh) < 1e-5
    assert reused.krylov_iterations > fresh.krylov_iterations == 0
    assert reused.factorisations < reused.linear_solves / 2


@pytest.fixture
def small_world(monkeypatch):
    """A scale-free graph with dead ends and dead loops, which counts as filling in."""
    monkeypatch.setattr(spanning_tree, "MIN_WIDE_SEPARATOR", 100)
    monkeypatch.setattr(spanning_tree, "WIDE_SEPARATOR_LATTICE_RATIO", 3)
    network = nx.barabasi_albert_graph(600, 2, seed=0)
    for start in range(600, 680, 4):
        nx.add_cycle(network, [start - 500, start, start + 1, start + 2])
        network.add_edge(start, start + 3)
    lengths = np.random.default_rng(0).uniform(0.5, 1.5, len(network.edges))
    graph = pf.graph.Graph.from_edges(network.edges, lengths)
    return partial(pf.graph.GraphProblem, graph, {5: 2.0, 400: -1.0, 590: -1.0})


@pytest.mark.parametrize("mu", [0.2, 1.0, 1.9])
def test_a_small_world_is_solved_without_its_dense_factor(small_world, caplog, mu):
    state = pf.steady_state(small_world(mu=mu))
    assert state.krylov_iterations > 0
    assert not caplog.messages
    direct = pf.steady_state(small_world(mu=mu), linear_solver="direct")
    assert caplog.messages == [linear.FILL_IN_WARNING]
    assert state.conductance == pytest.approx(direct.conductance, abs=1e-9)
    assert state.pressure == pytest.approx(direct.pressure, abs=1e-4)


def test_a_small_world_that_stalls_warns_and_factorises(small_world, monkeypatch, caplog):
    power = pf.steady_state(small_world()).power
    monkeypatch.setattr(spanning_tree, "MAX_TREE_SOLVER_STEPS", 3)
    assert pf.steady_state(small_world()).power == pytest.approx(power, rel=1e-9)
    assert caplog.messages == [linear.FILL_IN_WARNING]


@pytest.mark.parametrize(
    "network, fills",
    [
        (partial(nx.barabasi_albert_graph, 6000, 3, seed=0), True),
        (partial(nx.balanced_tree, 2, 12), False),
        (partial(nx.grid_2d_graph, 70, 70), False),
    ],
)
def test_only_graphs_without_a_small_separator_fill_in(network, fills):
    graph = pf.graph.Graph.from_edges(network().edges, 1)
    assert spanning_tree.fills_in(edge_element_data(graph)) == fills


@pytest.mark.parametrize("gigabytes, successor", [("8", "direct"), ("1e-5", "more careful")])
def test_a_stalled_iteration_falls_back(monkeypatch, caplog, gigabytes, successor):
    problem = exact.cube(1 / 4)
    options = {"pc_type": "jacobi", "ksp_max_it": 2}
    expected = final(problem, 0.3)
    monkeypatch.setenv("PHYSARUM_MEMORY_GB", gigabytes)
    monkeypatch.setattr(costs, "MULTIGRID_BYTES_PER_ENTRY", 0)
    stalled = final(problem, 0.3, linear_solver="multigrid", petsc_options=options)
    assert l1_error(stalled, expected) < 1e-5
    assert caplog.messages == [f"The iterative solver stalled; a {successor} one takes over."]


def test_multigrid_follows_a_tube_one_cell_wide():
    problem = exact.cube(1 / 8, mu=1.5)
    state = pf.steady_state(problem, linear_solver="multigrid")
    checked = pf.steady_state(problem, start=state, linear_solver="direct", tolerance=2e-6)
    # One factorisation is for the residual, and one is for the test of stability.
    assert checked.factorisations == 2
    assert checked.power == pytest.approx(state.power, rel=1e-6)


def test_petsc_options_apply_to_their_own_solve_only(capfd):
    problem = exact.diagonal(0.5)
    pf.steady_state(problem, petsc_options={"ksp_view": None, "pc_factor_mat_solver_type": "mumps"})
    assert "MUMPS run parameters" in capfd.readouterr().out
    pf.steady_state(problem)
    assert capfd.readouterr().out == ""
    with pytest.raises(pf.InputError, match="PETSc refused.*nonsense"):
        pf.steady_state(problem, petsc_options={"pc_type": "nonsense"})


THREAD_COUNT_SCRIPT = """
import threadpoolctl, physarum_fem as pf
seen = []
def count():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
def growth(q):
    seen.extend(count())
    return q
pair = [pf.PointSource((0, 0), 1), pf.PointSource((1, 1), -1)]
problem = pf.Problem(pf.box_mesh((0, 0), (1, 1), 0.5), pair, growth=growth)
threadpoolctl.threadpool_limits(2)
seen.clear()
pf.steady_state(problem, tolerance=1e-2)
for state in pf.evolve(problem, 0.1):
    assert count() == {2}
print(set(seen), count())
"""


@pytest.mark.parametrize("variables, threads_in_solve", [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2)])
def test_a_solve_has_one_blas_thread_and_the_users_program_keeps_its_own(
    variables, threads_in_solve
):
    unset = {key: value for key, value in ENVIRONMENT.items() if not key.endswith("_NUM_THREADS")}
    done = execute([BIN / "python", "-c", THREAD_COUNT_SCRIPT], env=unset | variables)
    assert done.stdout.strip() == f"{{{threads_in_solve}}} {{2}}", done.stderr


@pytest.mark.parametrize("mu", [0.5, 1.0, 1.5])
def test_a_problem_is_freed_without_waiting_for_the_garbage_collector(mu):
    gc.disable()
    try:
        state = pf.steady_state(exact.diagonal(0.25, mu=mu))
        references = [
            weakref.ref(discretisation_of(state.problem).system.element_data),
            weakref.ref(state.problem.domain),
        ]
        del state
        assert [reference() for reference in references] == [None, None]
    finally:
        gc.enable()


def private_memory():
    """The resident bytes, without free heap memory and without MPI's shared memory.

    MPI touches its shared pool only gradually, which would look like a leak.
    """
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    status = Path("/proc/self/status").read_text()
    kilobytes = int(status.split("RssAnon:")[1].split()[0])
    return 1024 * kilobytes


def free_communicators():
    """How many more communicators MPI can create, up to 5000."""
    taken = []
    try:
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.slow
def test_three_thousand_solves_leak_nothing():
    def solve_repeatedly(count):
        for number in range(count):
            domain = pf.box_mesh((0, 0), (1, 1), 0.25)
            mu = (0.5, 1.0, 1.5)[number % 3]
            problem = pf.Problem(domain, exact.pair((0, 0), (1, 0.6)), mu=mu)
            assert pf.steady_state(problem).conductance.x.array.size
        # Counting the communicators grows MPI's pools, so it comes first.
        return free_communicators(), private_memory()

    communicators, memory = solve_repeatedly(300)
    later_communicators, later_memory = solve_repeatedly(3000)
    assert later_communicators == communicators
    assert later_memory - memory < 2e6


@pytest.mark.slow
def test_three_thousand_solves_leak_nothing_on_two_ranks():
    test = f"{__file__}::test_three_thousand_solves_leak_nothing"
    done = execute(
        [BIN / "mpiexec", "-n", "2", BIN / "python", "-m", "pytest", "-m", "slow", test],
        timeout=3000,
        env=os.environ,
    )
    assert done.returncode == 0, done.stdout[-3000:]


def test_an_option_that_petsc_does_not_know_is_pointed_out(caplog):
    pf.steady_state(exact.diagonal(0.5), petsc_options={"pc_typ": "lu", "ksp_rtol": 1e-9})
    assert caplog.messages == ["PETSc did not use pc_typ. Check the spelling."]


def test_a_lack_of_memory_has_one_exit_status(folder, monkeypatch, capsys):
    def refuse(*arguments):
        raise MemoryError

    write("case.toml")
    for name, owner in ("Fronts", analysis), ("permute_and_pad", factorisation):
        with monkeypatch.context() as patched:
            patched.setattr(owner, name, refuse)
            assert physarum("run", "case.toml", "--overwrite") == 1
    mumps = "solve.petsc={pc_factor_mat_solver_type='mumps', mat_mumps_icntl_23=1}"
    assert physarum("run", "cube", "--set", mumps) == 1
    assert capsys.readouterr().err.lower().count("out of memory") == 3


def test_a_memory_limit_of_mumps_is_named():
    options = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_23": 1}
    with pytest.raises(pf.ConvergenceError, match="ran out of memory.*icntl_23 allows only 1 MB"):
        pf.steady_state(exact.cube(1 / 12), petsc_options=options)


def bar():
    """A unit flow along a unit cube, whose power is one."""
    ends = [pf.BoundarySource("left", 1.0), pf.BoundarySource("right", -1.0)]
    return pf.Problem(pf.box_mesh((0, 0, 0), (1, 1, 1), 0.1), ends, mu=0.5)


@pytest.mark.ranks
@pytest.mark.parametrize("pc_type", ["cholesky", "lu"])
def test_mumps_gets_more_workspace_when_it_needs_more(pc_type, caplog):
    options = {"pc_type": pc_type, "mat_mumps_icntl_14": -90}
    assert pf.steady_state(bar(), petsc_options=options).power == pytest.approx(1, rel=1e-6)
    assert MPI.COMM_WORLD.bcast(caplog.text).count("more workspace than mat_mumps_icntl_14") == 1


@pytest.mark.ranks
def test_a_workspace_that_stays_too_small_is_not_blamed_on_memory(monkeypatch):
    monkeypatch.setattr(petsc, "MAX_MUMPS_MARGIN", -90)
    with pytest.raises(pf.ConvergenceError, match="icntl_14 above -90") as caught:
        pf.steady_state(bar(), petsc_options={"mat_mumps_icntl_14": -95})
    assert "memory" not in str(caught.value)


def test_more_cells_than_petsc_can_count_are_refused(monkeypatch):
    domain = pf.box_mesh((0, 0), (1, 1), 0.01)
    monkeypatch.setattr(element_data, "MAX_INDICES", 30_000)
    with pytest.raises(pf.InputError, match="20000 cells need 1.8e.05 indices"):
        pf.Problem(domain)
