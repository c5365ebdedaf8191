"""Import paths and pickles of released versions. Their files are in `tests/output`."""

import json
import pickle
import pkgutil
import shutil
import sys

import numpy as np
import pytest

import physarum_fem as pf
from physarum_fem.compatibility import MOVED_NAMES
from support import ROOT, execute, final

RELEASE = ROOT / "tests/output/release_a46a928"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())
RESULTS = EXPECTED.pop("results")


def unpickled(name):
    return pickle.loads((RELEASE / f"pickles/{name}.pickle").read_bytes())


def test_each_old_path_gives_the_present_object():
    for module, names in MOVED_NAMES.items():
        for name, path in names.items():
            home, _, new_name = path.rpartition(".")
            present = pkgutil.resolve_name(f"physarum_fem.{home}:{new_name}")
            assert pkgutil.resolve_name(f"physarum_fem.{module}:{name}") is present


def test_an_old_path_may_be_the_first_import_of_a_program():
    program = (
        "from physarum_fem.inputs.maps import Chart\n"
        "import physarum_fem.pictures.plots\n"
        "assert physarum_fem.pictures.plots.plot is physarum_fem.plot\n"
    )
    done = execute([sys.executable, "-c", program])
    assert done.returncode == 0, done.stderr


def test_other_missing_modules_are_still_missing():
    with pytest.raises(ModuleNotFoundError):
        __import__("physarum_fem.pictures.missing")


@pytest.mark.parametrize("name", EXPECTED)
def test_a_released_pickle_of_a_graph_state_opens_whole_and_goes_on(folder, caplog, name):
    if name == "functions" and sys.version_info[:2] != (3, 12):
        pytest.skip("a pickled function runs only on the version of Python that wrote it")
    expected = EXPECTED[name]
    old = unpickled(name)
    assert not caplog.text
    for state in (old, pickle.loads(pickle.dumps(old))):
        problem = state.problem
        assert problem.note == name
        assert state.power == expected["power"]
        arrays = state.to_numpy()
        for key, values in expected["arrays"].items():
            np.testing.assert_allclose(arrays[key], values, rtol=1e-12, atol=1e-14)
        later = pf.steady_state(problem) if problem.leak else final(problem, 2, start=state)
        # Two integrators agree to a few times their tolerance for a step.
        assert later.power == pytest.approx(expected["later"], rel=1e-3)
        with pytest.raises(pf.InputError, match="does not change"):
            problem.mu = 3
    # The other two have a file that is gone, and a function that gives random values.
    if name not in ("table", "functions"):
        np.testing.assert_array_equal(old.problem.replace().inflow(1.0), old.problem.inflow(1.0))


def test_released_pickles_of_results_open_whole():
    old = unpickled("results")
    assert list(old["bounds"]) == RESULTS["bounds"]
    assert old["bounds"].lower <= old["levels"][-1].bounds.upper
    assert len(old["study"].rows) == 2
    assert "power" in str(old["study"])
    assert len(old["sensitivity"].delta) == len(old["arrays"]["conductance"])
    assert float(old["distance"]) == RESULTS["distance"]
    np.testing.assert_allclose(old["distance"].flux, RESULTS["distance_flux"], rtol=1e-12)
    assert old["distance_with_costs"].potential.shape == (4, 4)
    assert list(old["fit"].mu) == RESULTS["fit"]
    assert "Fitted to" in str(old["fit"])
    assert old["fit"].figure().axes
    optimised = pf.optimise_network(old["network"])
    assert optimised.graph["cost"] == pytest.approx(RESULTS["optimised"], rel=1e-6)
    assert old["chart"].to_plane(np.array([10.5, 50.5])) == pytest.approx([0, 0], abs=1e-6)
    assert old["saved"].power == pytest.approx(old["run"].state.power)
    assert old["saved"].to_numpy().keys() == old["run"].state.to_numpy().keys()
    assert old["error"].state.status == "not_converged"
    assert old["function"] is pf.power_bounds


def test_released_pickles_of_inputs_make_new_problems():
    old = unpickled("results")
    square = pf.box_mesh((0, 0), (1, 1), 0.25)
    *sources, pressure = old["sources"]
    problem = pf.Problem(square, sources, pressures=[pressure], initial=old["picture"])
    assert final(problem, 0.1).power > 0
    assert pf.steady_state(pf.graph.GraphProblem(old["graph"], loads=old["loads"])).power > 0


@pytest.mark.parametrize("name, has_other_mesh", [("polygon", False), ("close_corners", True)])
def test_a_released_run_on_polygons_resumes_unless_they_have_changed(
    folder, caplog, name, has_other_mesh
):
    shutil.copytree(RELEASE / name, folder, dirs_exist_ok=True)
    old = pf.load_state("run")
    land = folder / "land.geojson"
    outline = land.read_text()
    land.write_text(outline.replace("50.4", "50.41"))
    with pytest.raises(pf.InputError, match="belongs to another problem: mesh.file"):
        pf.run("land.toml", "run", overrides={"solve.until": 2}, resume=True)
    land.write_text(outline)
    for until in (2, 3):
        state = pf.run("land.toml", "run", overrides={"solve.until": until}, resume=True).state
        assert state.time == until
    np.testing.assert_array_equal(state.to_numpy()["points"], old.to_numpy()["points"])
    # Another version of Gmsh may give another mesh for the first outline too.
    assert has_other_mesh <= caplog.text.count("continues on the mesh of the checkpoint") <= 1
