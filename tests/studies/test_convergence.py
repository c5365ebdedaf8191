"""Refinement studies against exact solutions, and the scripts that verify the package."""

import csv
import pickle
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

import exact_cases as exact
import physarum_fem as pf
from physarum_fem.studies.orders import extrapolate
from support import ROOT, execute, write

SLAB = """
mesh = {box = [[0, 0], [1, 1]], size = 0.125}
model.mu = 0.5
source = [{density = "pi * sin(2*pi*x)"}]
"""
# The flux is sin(pi x)^2.
SLAB_POWER = 4 / (3 * np.pi)


@pytest.mark.ranks
def test_a_study_against_an_exact_solution(folder):
    case = write("a.toml", SLAB + f"exact = {{power = {SLAB_POWER}, conductance = 'sin(pi*x)'}}")
    study = pf.converge(case, 3, out="out")
    assert [row.cells for row in study.rows] == [128, 512, 2048]
    assert study.rows[-1].power_order > 1.8
    assert study.rows[-1].conductance_order > 0.9
    assert study.rows[-1].power_error < 5e-3
    table = list(csv.DictReader(Path("out/convergence.csv").read_text().splitlines()))
    assert [float(row["power_error"]) for row in table] == [row.power_error for row in study.rows]
    assert Path("out/convergence.png").stat().st_size > 10_000
    with pytest.raises(pf.InputError, match="already holds results"):
        pf.converge(case, 2, out="out")


def test_richardson_extrapolation_replaces_a_missing_exact_power(folder):
    study = pf.converge(pf.load_case(write("a.toml", SLAB)).problem, 4)
    assert abs(study.reference - SLAB_POWER) < abs(study.rows[-1].power - SLAB_POWER) / 5
    assert study.rows[-1].power_order == pytest.approx(2, abs=0.3)
    assert "Richardson" in str(study)


def test_values_that_do_not_converge_are_not_extrapolated():
    sizes = [1, 0.5, 0.25]
    assert extrapolate(sizes, [3 + h**1.3 for h in sizes]) == pytest.approx(3)
    assert extrapolate(sizes, [1, 2, 1.5]) is None
    assert extrapolate(sizes, [1, 2, 3]) is None


def test_no_limit_is_expected_above_mu_one():
    study = pf.converge(exact.diagonal(0.25, mu=1.5), 3)
    assert "no limit is expected" in str(study)
    assert study.reference is None
    assert study.rows[-1].power / study.rows[-2].power == pytest.approx(2**-0.5, rel=0.15)


def test_studies_of_a_lattice_and_of_an_end_time():
    study = pf.converge(pf.load_case("lattice", {"graph.divisions": 2}), 3)
    assert [(row.h, round(row.power, 5)) for row in study.rows] == [(0.5, 2), (0.25, 2), (0.125, 2)]
    with pytest.raises(pf.InputError, match="no h to refine"):
        pf.converge("graph", 3)

    def exact_evolution(x, t):
        return exact.radial_flux(x) + (1 - exact.radial_flux(x)) * np.exp(-t)

    study = pf.converge(
        lambda level: exact.radial(0.2 / 2**level, 1.0),
        3,
        until=1.0,
        exact_conductance=exact_evolution,
    )
    assert study.rows[-1].conductance_order > 0.9


def run_script(name, *arguments):
    done = execute([sys.executable, ROOT / "scripts" / name, "--quick", *arguments])
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_papers_results_are_reproduced(folder):
    run_script("reproduce_paper.py", "--out", "out")
    rows = list(csv.DictReader(Path("out/paper.csv").read_text().splitlines()))
    assert [row["holds"] for row in rows] == ["True"] * 19
    assert Path("out/paper.png").exists()


def test_the_table_of_adaptive_meshes_holds_its_guarantees(folder):
    lines = run_script("adaptive_accuracy.py", "--out", "out").splitlines()
    rows = [[entry.strip() for entry in line.split("|")[2:5]] for line in lines[2:]]
    assert len(rows) == 11
    for accuracy, guaranteed_error, true_error in rows:
        assert float(true_error or 0) <= float(guaranteed_error) <= float(accuracy)
    assert Path("out/adaptive-accuracy.png").exists()


def test_lattices_converge_to_their_continuum_limits(folder):
    run_script("convergence.py", "--out", "out")
    differences = defaultdict(list)
    orders = {}
    for row in csv.DictReader(Path("out/convergence.csv").read_text().splitlines()):
        differences[row["series"]].append(float(row["difference"]))
        orders[row["series"]] = float(row["order"])
    assert [orders["flux_L2"], orders["pressure_L2"]] == pytest.approx([1, 2], abs=0.03)
    assert orders["square, frozen D: pressure"] >= 1.8
    assert orders["triangular, mu = 2/3, to isotropic: steady power"] >= 1.8
    for quantity in ("steady power", "power on the way"):
        assert orders[f"square, mu = 1/2, to orthotropic: {quantity}"] > 1.5
        assert differences[f"square, mu = 1/2, to orthotropic: {quantity}"][-1] < 3e-3
        assert min(differences[f"square, mu = 1/2, to isotropic: {quantity}"]) > 0.1
    assert differences["square, corner to corner"] == pytest.approx([np.sqrt(2) - 1] * 3, rel=1e-5)
    excess = differences["8, 16, 32, 80 neighbours, along (8, 1)"]
    assert (np.diff(excess) < 0).all()
    assert np.less_equal(excess, differences["the bound for those stencils"]).all()
    assert 0 < excess[-1] < 0.005


def test_the_benchmark_script_runs():
    assert run_script("benchmark.py", "steady", "lattice").count("a median of") == 2


def test_every_level_is_really_finer(folder):
    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};'
    write("a.geo", script + "Transfinite Curve{:} = 4; Transfinite Surface{1};\n")
    overrides = {"mesh.box": None, "mesh.file": "a.geo", "mesh.size": 0.3}
    rows = pf.converge(pf.load_case(write("a.toml"), overrides), 3).rows
    assert [row.cells for row in rows] == [18, 72, 288]
    with pytest.raises(pf.InputError, match="level 1 is no finer"):
        pf.converge(lambda level: exact.diagonal(0.5), 2)


def test_a_row_unpacks_into_its_seven_leading_columns_and_keeps_the_others_in_a_pickle():
    ends = [pf.BoundarySource("left", 1.0), pf.BoundarySource("right", -1.0)]
    problem = pf.Problem(pf.box_mesh((0, 0), (1, 1), 0.5), ends, mu=0.5)
    row = pf.converge(problem, levels=2, exact_conductance="1 + x").rows[-1]
    _, cells, _, _, _, conductance_error, _ = row
    assert (cells, conductance_error) == (32, row.conductance_vs_means)
    assert pickle.loads(pickle.dumps(row)).conductance_L1 == pytest.approx(1 / 3, rel=1e-3)
