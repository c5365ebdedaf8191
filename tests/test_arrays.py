"""States as NumPy arrays and PyVista grids."""

import h5py
import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

import physarum_fem as pf
from physarum_fem.base.parallel import on_root
from support import WORLD, final

pytestmark = pytest.mark.ranks
PAIR = [pf.PointSource((0.2, 0.3), 1.0), pf.PointSource((0.8, 0.7), -1.0)]


def shuffled_square():
    """A file's points and triangles in no order that a mesher or a partitioner would choose."""
    chance = np.random.default_rng(3)
    points = chance.permutation(
        np.vstack([np.indices((2, 2)).reshape(2, -1).T, chance.random((90, 2))])
    )
    cells = chance.permutation(Delaunay(points).simplices)
    points = np.c_[points, np.zeros(len(points))]
    on_root(WORLD, lambda: meshio.write_points_cells("square.vtu", points, {"triangle": cells}))
    return points, cells


def test_the_arrays_follow_the_input_on_every_rank(folder):
    points, cells = shuffled_square()
    ends = [pf.FixedPressure(x, where=f"abs(x - {x}) < 1e-9") for x in (0.0, 1.0)]
    domain = pf.read_mesh("square.vtu")
    start = next(pf.evolve(pf.Problem(domain, pressures=ends, initial=2.0), 1.0)).to_numpy()
    assert np.array_equal(start["points"], points)
    assert np.array_equal(np.sort(start["cells"]), np.sort(cells))
    assert start["pressure"] == pytest.approx(points[:, 0], abs=1e-9)
    assert start["flux"] == pytest.approx(np.tile([-2.0, 0, 0], (len(cells), 1)), abs=1e-8)

    sloped = next(pf.evolve(pf.Problem(domain, PAIR, initial="1 + x + 3 * y"), 1.0)).to_numpy()
    assert sloped["conductance"] == pytest.approx(1 + points[cells].mean(axis=1) @ [1, 3, 0])


def test_an_array_in_the_order_of_the_input_is_not_misread_in_silence(caplog):
    domain = pf.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], 0.05)
    state = final(pf.Problem(domain, PAIR), 1.0)
    owned = state.conductance.x.array[: len(domain.cell_labels)]
    for fine in (owned, np.full_like(owned, 0.1), 1 + np.random.default_rng(0).random(len(owned))):
        pf.Problem(domain, PAIR, initial=fine)
    assert caplog.text == ""
    whole = 2 * state.to_numpy()["conductance"]
    if WORLD.size == 1:
        pf.Problem(domain, PAIR, initial=whole)
        assert "seems to follow the input" in caplog.text
    else:
        with pytest.raises(pf.InputError, match="each cell that the rank owns"):
            pf.Problem(domain, PAIR, initial=whole)


def problems():
    square = pf.box_mesh((0, 0), (1, 1), 0.125)
    far = [pf.PointSource((0.1, 0.9), 1.0), PAIR[1]]
    solid = [pf.PointSource((0.2, 0.3, 0.1), 1.0), pf.PointSource((0.8, 0.7, 0.9), -1.0)]
    return {
        "plain": lambda: pf.Problem(pf.refine(square), PAIR),
        "orthotropic": lambda: pf.Problem(square, PAIR, orthotropic=True),
        "loads": lambda: pf.Problem(square, loads=[pf.Load(PAIR), pf.Load(far)]),
        "solid": lambda: pf.Problem(pf.box_mesh((0, 0, 0), (1, 1, 1), 0.25), solid),
        "graph": lambda: pf.graph.GraphProblem(pf.graph.tee(), {"source": 1.0, "sink": -1.0}),
    }


@pytest.mark.parametrize("kind", ["plain", "orthotropic", "loads", "solid", "graph"])
def test_live_saved_and_stored_states_have_the_same_arrays(folder, kind):
    state = final(problems()[kind](), 0.5)
    out = f"out{WORLD.rank}" if kind == "graph" else "out"
    pf.save([state], out)
    comm = state.problem.comm
    live, saved = state.to_numpy(), pf.load_state(out, comm=comm).to_numpy()
    with h5py.File(f"{out}/fields.h5") as file:
        stored = {name: data[:] for name, data in file["states/0"].items()}
        stored |= {name: file["mesh"][name][:] for name in ("points", "cells")}
    assert live.keys() == saved.keys() == stored.keys()
    for name, values in stored.items():
        for arrays in (live, saved):
            tidy = np.sort if name == "cells" else np.asarray
            assert np.array_equal(tidy(arrays[name]), tidy(values)), name


@pytest.mark.parametrize("kind", ["plain", "solid", "graph"])
def test_pyvista_integrates_the_conductance(kind):
    state = final(problems()[kind](), 0.5)
    grid = state.to_pyvista()
    assert grid.active_scalars_name == "conductance"
    assert np.array_equal(grid.point_data["pressure"], state.to_numpy()["pressure"])
    if kind == "graph":
        assert np.array_equal(grid["conductance"], state.conductance)
        assert np.array_equal(grid["flux"], state.flux)
    else:
        total = grid.integrate_data()["conductance"][0]
        assert total == pytest.approx(state.total_conductance, rel=1e-12)


@pytest.mark.parametrize("kind", ["plain", "graph"])
def test_changing_the_arrays_leaves_the_state_alone(kind):
    state = final(problems()[kind](), 0.5)
    before = {name: values.copy() for name, values in state.to_numpy().items()}
    for values in state.to_numpy().values():
        values[:] = 0
    assert all(np.array_equal(values, before[name]) for name, values in state.to_numpy().items())
