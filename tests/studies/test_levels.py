"""Studies on any levels and ranks, and the uncertainty of their limits."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import exact_cases as exact
import physarum_fem as pf
from physarum_fem.studies.limit_checks import check_limit
from physarum_fem.studies.orders import estimate_limit, three_level_orders
from support import WORLD, final, physarum, write

CASE = """
mesh = {box = [[0, 0], [1, 1]], size = 0.125}
model.mu = 0.5
source = [{density = "pi * sin(2*pi*x)"}]
"""
POWER = 4 / (3 * np.pi)


def square(divisions, comm=WORLD):
    return pf.box_mesh((0, 0), (1, 1), 1 / divisions, comm=comm)


def slab(domain):
    return pf.Problem(domain, [pf.DensitySource("pi * sin(2*pi*x)")], mu=0.5)


@pytest.mark.parametrize("divisions", [(10, 20, 30, 40), (8, 12, 32), (12, 14, 28), (16, 36, 40)])
def test_uneven_levels_have_the_order_and_the_limit_of_halved_ones(divisions):
    halved = pf.converge(slab(square(10)), 3).rows[-1]
    study = pf.converge([slab(square(count)) for count in divisions])
    last = study.rows[-1]
    assert last.power_order == pytest.approx(halved.power_order, abs=0.2)
    assert abs(study.limit - POWER) < abs(last.power - POWER) / 10
    assert abs(last.power - POWER) < study.uncertainty < 2 * abs(last.power - POWER)
    assert last.conductance_order == pytest.approx(1, abs=0.3)


def test_any_order_is_found_at_any_ratios():
    random = np.random.default_rng(0)
    for _ in range(200):
        sizes = np.cumprod(random.uniform(0.3, 0.9, 4)).tolist()
        order = random.uniform(0.3, 2)
        factor = random.choice([-1, 1]) * random.uniform(0.1, 1)
        values = [5 + factor * h**order for h in sizes]
        orders = three_level_orders(sizes, values)
        assert orders[2:] == pytest.approx([order] * 2)
        limit = estimate_limit(sizes, values, orders, 0.0)
        assert limit == (pytest.approx(5), pytest.approx(1.25 * abs(values[-1] - 5)), True)


def test_levels_whose_order_still_moves_are_not_asymptotic():
    sizes = [1, 0.5, 0.25, 0.125]
    values = [1 + 0.2 * h + h**3 for h in sizes]
    limit = estimate_limit(sizes, values, three_level_orders(sizes, values), 0.0)
    assert limit.asymptotic is False
    assert limit.uncertainty > values[-1] - 1
    study = pf.converge([slab(square(count)) for count in (2, 3, 4, 5)])
    assert "not yet in the asymptotic range" in str(study)


@pytest.mark.ranks
@pytest.mark.many_solves
def test_every_way_to_give_the_levels_gives_the_same_study(folder):
    counts = (12, 6, 8)
    case = write("a.toml", CASE)
    meshes = [square(count) for count in counts]
    sizes = [1 / count for count in counts]
    studies = [
        pf.converge(map(slab, meshes)),
        pf.converge(slab(square(2)), meshes),
        pf.converge(slab, meshes),
        pf.converge(case, meshes),
        pf.converge(case, sizes=sizes),
        pf.converge(lambda size: slab(square(1 / size)), sizes=sizes),
    ]
    for study in studies:
        assert [row.cells for row in study.rows] == [72, 128, 288]
        assert study.limit == pytest.approx(studies[0].limit, rel=1e-5)


@pytest.mark.parametrize("sizes", [["0.1,0.05,0.025"], ["0.05", "0.1", "0.025"]])
def test_the_command_takes_sizes_and_writes_the_limit(folder, sizes, capsys):
    assert physarum("converge", write("a.toml", CASE), "--out", "out", "--sizes", *sizes) == 0
    summary = json.loads(Path("out/convergence.json").read_text())
    assert abs(summary["limit"] - POWER) < summary["uncertainty"] < 0.01
    assert "GCI" in capsys.readouterr().out


@pytest.mark.ranks
def test_each_rank_may_run_a_study_of_its_own(folder):
    count = 2 + WORLD.rank
    out = Path(f"study-{WORLD.rank}")
    pf.converge(lambda level: slab(square(2 * 2**level, MPI.COMM_SELF)), count, out=out)
    assert len((out / "convergence.csv").read_text().splitlines()) == 1 + count
    if WORLD.rank == 0:
        assert len(pf.converge(slab(square(2, MPI.COMM_SELF)), out="alone").rows) == 3


def test_a_study_leaves_out_the_keys_of_an_adaptive_solve(folder, caplog):
    case = write("a.toml", CASE + "solve = {accuracy = 1e-3, remesh = true, max_cells = 9000}\n")
    coarse, fine = pf.converge(case, 2).rows
    assert fine.h == pytest.approx(coarse.h / 2)
    assert "leaves out the case's solve.accuracy, solve.remesh, solve.max_cells" in caplog.text


def test_an_end_time_replaces_that_of_a_case_and_d_is_measured_there(folder, caplog):
    case = write("a.toml", CASE + f"exact.power = {POWER}\n")
    study = pf.converge(case, 3, until=0.1)
    assert study.rows[0].power == pytest.approx(final(slab(square(8)), 0.1).power)
    assert "leaves out the case's [exact]" in caplog.text
    assert study.between_levels
    assert study.rows[-1].conductance_order == pytest.approx(1, abs=0.2)


def test_d_is_measured_between_lattices():
    def lattice(count):
        graph = pf.graph.square_lattice(count)
        return pf.graph.GraphProblem(graph, {}, density="cos(pi * x) * cos(pi * y)", mu=0.5)

    study = pf.converge([lattice(count) for count in (8, 12, 20, 32)])
    assert study.rows[-1].power_order == pytest.approx(2, abs=0.2)
    assert study.rows[-1].conductance_order > 0.7


@pytest.mark.parametrize(
    "subject, arguments, message",
    [
        ("problem", {"sizes": [0.5, 0.25]}, "cannot be meshed anew"),
        ("problem", {"levels": [0.5, 0.25]}, "Give cell sizes as sizes"),
        ("list", {"levels": 3}, "Leave out levels"),
        ("list", {"sizes": [0.5, 0.25]}, "Leave out sizes"),
        ("case", {"levels": 3, "sizes": [0.5, 0.25]}, "Leave out levels"),
        ("meshes", {}, "meshes need a problem"),
    ],
)
def test_conflicting_arguments_are_refused(folder, subject, arguments, message):
    meshes = [square(2), square(4)]
    subjects = {"problem": slab(meshes[0]), "list": [*map(slab, meshes)], "meshes": meshes}
    subjects["case"] = write("a.toml", CASE)
    with pytest.raises(pf.InputError, match=message):
        pf.converge(subjects[subject], **arguments)


def test_a_single_order_near_two_is_not_trusted_with_dirac_sources():
    sizes = [1, 0.5, 0.25]
    values = [1 + h**2 for h in sizes]
    orders = three_level_orders(sizes, values)
    assert estimate_limit(sizes, values, orders, 0.0).asymptotic
    assert estimate_limit(sizes, values, orders, 0.0, is_smooth=False).asymptotic is None
    assert not check_limit(exact.diagonal(0.5), None).is_smooth
    assert check_limit(slab(square(2)), None).is_smooth


def test_levels_that_are_not_one_problem_have_no_limit():
    def lattice(level):
        return pf.graph.GraphProblem(pf.graph.square_lattice(4 * 2**level), {0: 1, 24: -1})

    def with_barrier(level):
        delta = "1 + 1e8 * (abs(x - 0.5) < 5e-9)"
        return pf.Problem(square(2 * 2**level), exact.pair((0, 0), (1, 0)), delta=delta)

    subjects = {
        "at (1, 1, 0) moves": lattice,
        "mu goes from": lambda level: exact.diagonal(0.5 / 2**level, mu=0.5 + level / 10),
        "size goes from 1 to 2": lambda n: slab(pf.box_mesh((0, 0), (1, 1 + n), 0.25 / 2**n)),
        "lose part of delta": with_barrier,
    }
    for reason, subject in subjects.items():
        study = pf.converge(subject)
        assert reason in study.note
        assert (study.limit, study.asymptotic) == (None, None)


def test_an_exact_power_that_the_levels_contradict_gets_a_warning():
    for power in POWER, 1.1 * POWER:
        study = pf.converge(slab(square(8)), exact_power=power)
        assert ("tend elsewhere" in study.note) == (power != POWER)
        assert study.limit == pytest.approx(POWER, rel=1e-3)


def test_powers_that_differ_only_by_the_solvers_error_have_no_order():
    study = pf.converge(slab(square(8)), tolerance=0.05)
    assert (study.rows[-1].power_order, study.rows[-1].power_error) == (None, None)
    assert "agree within the solver's tolerance" in study.note


def waves_on(lattice, **model):
    return pf.graph.GraphProblem(lattice, density="10 * cos(pi * x) * cos(pi * y)", **model)


@pytest.mark.parametrize(
    "counts, model, until",
    [
        ((8, 16, 32), {"mu": 0.5}, None),
        ((10, 12, 14), {"mu": 0.2}, None),
        ((8, 12, 16), {"mu": 0.9}, None),
        ((8, 12, 16), {"growth": "sqrt(q)"}, None),
        ((8, 12, 16), {"mu": 1.0}, 0.1),
    ],
)
def test_cross_sections_that_do_not_shrink_give_no_limit(counts, model, until):
    levels = [waves_on(pf.graph.jittered_lattice(count), **model) for count in counts]
    study = pf.converge(levels, until=until)
    assert "cross-sections do not shrink" in study.note
    assert (study.limit, study.reference, study.rows[-1].power_error) == (None, None, None)


@pytest.mark.parametrize("family", ["mu = 1", "delta makes up", "chain", "stencil"])
def test_cross_sections_are_not_blamed_where_a_limit_exists(family):
    def level(count):
        if family == "chain":
            chain = pf.graph.Graph.from_edges([(n, n + 1) for n in range(count)], 1 / count)
            return pf.graph.GraphProblem(chain, {0: 1, count: -1}, mu=0.5)
        if family == "stencil":
            return waves_on(pf.graph.stencil_lattice(count, 2), mu=0.5)
        lattice = pf.graph.square_lattice(count)
        wide = replace(lattice, cross_sections=count * lattice.cross_sections)
        if family == "mu = 1":
            return waves_on(wide)
        return waves_on(wide, mu=0.5, delta=count**0.5)

    study = pf.converge([level(count) for count in (16, 24, 36)])
    assert "cross-sections" not in study.note
    # The error of a stencil changes its sign at about these sizes, so it cannot be extrapolated.
    if family != "stencil":
        assert study.limit > 0


@pytest.mark.parametrize("powers, limit", [((1.0, 0.5, 0.15), None), ((1.0, 0.5, 0.25 - 1e-8), 0)])
def test_a_limit_of_the_power_is_never_negative(powers, limit):
    """A uniform flow along a unit square has the power delta."""
    ends = [pf.BoundarySource("left", 1.0), pf.BoundarySource("right", -1.0)]
    study = pf.converge(lambda n: pf.Problem(square(2 * 2**n), ends, mu=0.5, delta=powers[n]))
    assert [row.power for row in study.rows] == pytest.approx(powers)
    assert (study.limit, study.reference) == (limit, limit)
    assert ("cannot be negative" in study.note) == (limit is None)
