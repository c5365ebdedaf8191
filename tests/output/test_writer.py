"""Sequences of states from a `Writer`, as VTK and `load_state` read them."""

import gc
import json
import os
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import physarum_fem as pf
from physarum_fem.output import array_pool, storage, xdmf_index
from support import ROOT, WORLD, centres, integral, owned, write

ENDS = [pf.BoundarySource("left", 2.0), pf.BoundarySource("right", -2.0)]


def strip_state(size=0.5, **options):
    """The first state of a flow of rate 2 along a strip of length 2 and width 1."""
    return next(pf.evolve(pf.Problem(pf.box_mesh((0, 0), (2, 1), size), ENDS, **options), 1.0))


def path_state(edge_count=2, rate=1.0):
    """The first state of a path of unit edges, whose power is edge_count * rate^2."""
    path = pf.graph.Graph.from_edges([(n, n + 1) for n in range(edge_count)], 1.0)
    return next(pf.evolve(pf.graph.GraphProblem(path, {0: rate, edge_count: -rate}), 1.0))


def played(folder):
    """The times that VTK shows, and the grid at each."""
    reader = pyvista.get_reader(f"{folder}/fields.xdmf")
    grids = []
    for time in reader.time_values:
        reader.set_active_time_value(time)
        grids.append(reader.read().copy())
    return reader.time_values, grids


def dataset_shapes(folder):
    shapes = []
    for path in Path(folder).glob("fields*.h5"):
        with h5py.File(path, locking=False) as file:
            shapes += [dataset.shape for dataset in file["arrays"].values()]
    return shapes


@pytest.mark.ranks
def test_states_of_other_problems_and_meshes_keep_their_own_fields_and_data(folder):
    coarse = pf.Problem(pf.box_mesh((0, 0), (2, 1), 0.5), ENDS, mu=0.5)
    square = pf.polygon_mesh(
        [(0, 0), (1, 0), (1, 1), (0, 1)], 0.4, regions={"bog": [(0, 0), (1, 0), (1, 1)]}
    )
    points = [pf.PointSource((0.2, 0.3), 1.0), pf.PointSource((0.8, 0.6), -1.0)]
    problems = [
        coarse,
        coarse.replace(delta="1 + x", mu=0.75),
        coarse.replace(mesh=pf.refine(coarse.domain), orthotropic=True),
        coarse.replace(loads=[pf.Load(ENDS), pf.Load(points)]),
        pf.Problem(square, points, growth="q"),
        pf.Problem(pf.box_mesh((0, 0, 0), (1, 1, 1), 0.5), ENDS),
    ]
    states = [next(pf.evolve(problem, 1.0)) for problem in problems]
    with pf.Writer("out") as writer:
        for number, state in enumerate(states):
            writer.write(state, {"height": "y"} if number % 2 else None, time=number / 4)

    times, grids = played("out")
    assert times == pf.saved_times("out") == [0, 0.25, 0.5, 0.75, 1, 1.25]
    for number, (state, grid) in enumerate(zip(states, grids, strict=True)):
        expected = state.to_numpy()
        x, y, _ = grid.cell_centers().points.T
        np.testing.assert_allclose(grid["delta"], 1 + x if number == 1 else 1)
        assert ("height" in grid.cell_data) == (number % 2 == 1)
        if number % 2:
            np.testing.assert_allclose(grid["height"], y)
        for comm in (WORLD, MPI.COMM_SELF):
            saved = pf.load_state("out", number, comm=comm)
            arrays = saved.to_numpy()
            assert saved.power == state.power
            assert saved.domain.names.regions == state.problem.domain.names.regions
            assert arrays.keys() - {"height"} == expected.keys()
            for name in expected.keys() - {"points", "cells"}:
                np.testing.assert_array_equal(arrays[name], expected[name])
                np.testing.assert_array_equal(grid[name], expected[name])
    assert '<Information Name="region 1" Value="bog"/>' in Path("out/fields.xdmf").read_text()
    assert pf.read_mesh("out/fields.xdmf").cell_count == 16
    restarted = pf.steady_state(coarse, start=pf.load_state("out", 1))
    assert restarted.power == pytest.approx(2 * 2**1.5, rel=1e-4)


@pytest.mark.ranks
def test_a_mesh_is_stored_again_only_if_its_nodes_have_moved(folder):
    state = strip_state()
    first_mesh = pf.box_mesh((0, 0), (1, 1), 0.5)
    with pf.Writer("out", comm=first_mesh.comm) as writer:
        # This frees the communicator that the writer was given.
        del first_mesh
        gc.collect()
        for number in range(3):
            writer.write(strip_state(delta=1 + number), time=number)
        state.problem.mesh.geometry.x[:, 1] *= 3
        writer.write(next(pf.evolve(state.problem.replace(), 1.0)), time=3)
    shapes = dataset_shapes("out")
    assert shapes.count((15, 3)) == 2
    assert [grid.bounds[3] for grid in played("out")[1]] == [1, 1, 1, 3]
    assert integral(pf.load_state("out").domain) == pytest.approx(6)


@pytest.mark.ranks
def test_the_source_belongs_to_the_clock_of_the_state_and_not_to_the_given_time(folder):
    sources = [pf.DensitySource("1 + t")]
    problem = pf.Problem(
        pf.box_mesh((0, 0), (1, 1), 0.5), sources, pressures=pf.FixedPressure(boundary="left")
    )
    with pf.Writer("out") as writer:
        for state in pf.evolve(problem, 0.5, every=0.5, tolerance=1e-2):
            writer.write(state, {"clock": "t + 0 * x"}, time=10 + state.time)
    times, grids = played("out")
    assert times == [10, 10.5]
    for clock, grid in zip([0, 0.5], grids, strict=True):
        np.testing.assert_allclose(grid["source"], 1 + clock)
        np.testing.assert_allclose(grid["clock"], clock)


@pytest.mark.parametrize(
    "times, shown, warns",
    [
        ([-1.5, 1e-9, 2e-9], [-1.5, 1e-9, 2e-9], False),
        ([None, None, None], [0, 1, 2], False),
        ([1.5, 1.0, 0.5], [0, 1, 2], True),
        ([0.5, 1.0, 1.5, 1.0, 0.5], [0, 1, 2, 3, 4], True),
        ([0.0, 5.0, 5.0, 7.0], [0, 1, 2, 3], True),
        ([None, 0.0, 0.5], [0, 1, 2], True),
        ([3.0, None], [0, 1], True),
    ],
)
def test_every_state_is_played_in_the_order_of_writing(folder, caplog, times, shown, warns):
    steady = pf.steady_state(path_state().problem)
    with pf.Writer("out") as writer:
        for number, time in enumerate(times):
            writer.write(steady, {"number": number}, time=time)
            assert [grid["number"][0] for grid in played("out")[1]] == list(range(number + 1))
    found, grids = played("out")
    assert found == shown
    assert pf.saved_times("out") == times
    if shown != times:
        stored = [grid.field_data.get("time", [np.nan])[0] for grid in grids]
        np.testing.assert_array_equal(stored, np.array(times, dtype=float))
    assert caplog.text.count("it will show the numbers of all states") == warns


def test_a_field_is_not_shown_in_a_later_state_of_the_same_mesh_that_lacks_it(folder):
    given = [{"a": 1}, {}, {"b": 2}, {"a": 3, "b": 4}, {"a": [5, 5, 5]}, {"a": 6}, {}]
    with pf.Writer("out") as writer:
        for number, fields in enumerate(given):
            writer.write(path_state(), fields, time=number)
    for grid, fields in zip(played("out")[1], given, strict=True):
        assert sorted(name for name in grid.array_names if len(name) == 1) == list(fields)


def test_a_time_must_name_one_state(folder):
    with pf.Writer("out") as writer:
        # The way back passes 0.3 with another rounding error.
        for number, time in enumerate([0.3, 1.0, 1.0 + 1e-9, 0.1 + 0.2, 0.0, 0.0]):
            writer.write(path_state(), {"number": number}, time=time)
    assert pf.load_state("out", time=1.0).fields["number"][0] == 1
    assert pf.load_state("out", time=1.0 + 1e-9).fields["number"][0] == 2
    for time, numbers in ((0.3, "0, 3"), (0.0, "4, 5")):
        with pytest.raises(pf.InputError, match=f"2 states were saved at.*: {numbers}"):
            pf.load_state("out", time=time)
    with pytest.raises(pf.InputError, match="nearest is at 0.3"):
        pf.load_state("out", time=0.4)


@given(st.lists(st.tuples(st.integers(1, 4), st.sets(st.sampled_from("abc"))), min_size=1))
@settings(max_examples=8)
def test_any_sequence_comes_back_from_files_that_are_copied_or_added(tmp_path_factory, steps):
    out = tmp_path_factory.mktemp("out")
    states = {count: path_state(count) for count in range(1, 5)}
    random = np.random.default_rng(0)
    written = []
    with pytest.MonkeyPatch.context() as patch, pf.Writer(out) as writer:
        patch.setattr(array_pool, "MAX_DATASETS_TO_COPY", 20)
        patch.setattr(xdmf_index, "MAX_XDMF_FREE_BYTES", 4000)
        for number, (count, names) in enumerate(steps):
            # Some arrays repeat earlier ones.
            written.append({name: random.integers(2, size=count + 1) for name in sorted(names)})
            writer.write(states[count], written[-1], time=number)
        _, grids = played(out)
    for number, (grid, (count, _), fields) in enumerate(zip(grids, steps, written, strict=True)):
        saved = pf.load_state(out, number)
        assert saved.flux.tolist() == grid["flux"].tolist() == pytest.approx([1] * count)
        assert saved.fields.keys() == fields.keys() == set(grid.array_names) & set("abc")
        for name, values in fields.items():
            assert saved.fields[name].tolist() == grid.point_data[name].tolist() == values.tolist()


@pytest.mark.parametrize("count", [250, pytest.param(4000, marks=pytest.mark.slow)])
def test_the_work_is_linear_in_the_states_and_the_files_are_few(folder, monkeypatch, count):
    """The work is counted as the datasets that are made and the grids that are written."""
    work = {"datasets": 0, "grids": 0}
    allocate = storage.allocate_file
    grid_text = xdmf_index.XdmfIndex._grid_text  # noqa: SLF001

    def counted_allocate(path, header, shapes):
        work["datasets"] += len(shapes)
        return allocate(path, header, shapes)

    def counted_grid_text(index, number):
        work["grids"] += 1
        return grid_text(index, number)

    monkeypatch.setattr(storage, "allocate_file", counted_allocate)
    monkeypatch.setattr(xdmf_index.XdmfIndex, "_grid_text", counted_grid_text)
    monkeypatch.setattr(os, "fsync", lambda file: None)
    states = [path_state(2), path_state(3)]
    with pf.Writer("out") as writer:
        for number in range(count):
            fields = {"number": number} | (
                {"rare": np.full((2, 3), number)} if number % 10 == 0 else {}
            )
            writer.write(states[number % 2], fields, time=number)
    assert work["datasets"] < 12 * count
    assert work["grids"] < 6 * count
    assert len(os.listdir("out")) < 2 * np.log2(count)
    assert pf.load_state("out", time=count - 2).fields["number"].tolist() == [count - 2] * 2


@pytest.mark.ranks
def test_of_the_graphs_that_all_ranks_hold_one_is_written(folder):
    with pf.Writer("out") as writer:
        writer.write(path_state(3), {"place": np.arange(4)}, time=0)
        writer.write(strip_state(), time=1)
        # This is how a run returns the state of a graph.
        writer.write(path_state(2, 3.0) if WORLD.rank == 0 else None, time=2)
    assert [grid.n_cells for grid in played("out")[1]] == [3, 16, 2]
    assert pf.load_state("out").power == pytest.approx(18)
    saved = pickle.loads(pickle.dumps(pf.load_state("out", 0)))
    assert saved.to_pyvista().point_data["place"].tolist() == [0, 1, 2, 3]


@pytest.mark.ranks
@pytest.mark.skipif(WORLD.size == 1, reason="needs ranks that can disagree")
def test_ranks_that_disagree_get_one_error(folder):
    state = strip_state()
    cell_count = len(state.problem.domain.cell_labels)
    with pf.Writer("out") as writer:
        with pytest.raises(pf.InputError, match="rank 1 gives another state or time"):
            writer.write(path_state(rate=1 + WORLD.rank))
        with pytest.raises(pf.InputError, match="only one of the ranks 0 and 1 gives 'a'"):
            writer.write(state, {"a": 1} if WORLD.rank else {})
        with pytest.raises(pf.InputError, match="'a': it has 99 rows"):
            writer.write(state, {"a": np.ones(99 if WORLD.rank else cell_count)})
        names = "ab" if WORLD.rank else "ba"
        writer.write(state, {name: ord(name) for name in names})
    assert set(pf.load_state("out").to_numpy()["a"]) == {97}
    with pf.Writer(f"own{WORLD.rank}", comm=MPI.COMM_SELF) as writer:
        with pytest.raises(pf.InputError, match="Give the Writer comm=problem.comm"):
            writer.write(state)
        writer.write(path_state(rate=1 + WORLD.rank))
    WORLD.Barrier()
    assert pf.load_state("own1").power == pytest.approx(8)


@pytest.mark.ranks
def test_earlier_results_are_replaced_only_on_request_and_by_a_valid_state(folder, caplog):
    pf.run(write("a.toml"), "out", overrides={"solve.until": 0.01})
    write("out/fields.part7.h5", "")
    write("out/fields.partly_mine.h5", "")
    with pytest.raises(pf.InputError, match=r"already holds results.*or ask to overwrite\.$"):
        pf.Writer("out")
    with pf.Writer("out", overwrite=True) as writer, pytest.raises(pf.InputError):
        writer.write(path_state(), {"flux": 1})
    assert pf.saved_times("out") == [0.01]
    assert ("keeps its earlier results" in caplog.text) == (WORLD.rank == 0)

    with pf.Writer("out", overwrite=True) as writer:
        write("out/history.csv", "my own")
        writer.write(path_state())
    assert Path("out/history.csv").read_text() == "my own"
    names = {path.name for path in Path("out").glob("[!.]*")} - {"history.csv"}
    assert names == {"fields.h5", "fields.jsonl", "fields.xdmf", "fields.partly_mine.h5"}
    with pytest.raises(pf.InputError, match="holds results but no checkpoint"):
        pf.run("a.toml", "out", resume=True)
    pf.save(strip_state(), "out", overwrite=True)
    assert not Path("out/fields.jsonl").exists()


def test_a_writer_holds_its_folder_until_it_is_closed_or_freed(folder, monkeypatch):
    writer = pf.Writer("out")
    with pytest.raises(pf.InputError, match="another run is writing"):
        pf.save(path_state(), "out")
    with pytest.raises(pf.InputError, match="an earlier Writer of this program"):
        pf.Writer("out")
    monkeypatch.chdir("out")
    writer.write(path_state(), time=1)
    monkeypatch.chdir(folder)
    Path("out/fields.xdmf").unlink()
    writer.write(path_state(), time=2)
    assert played("out")[0] == [1, 2]
    writer.close()
    writer.close()
    with pytest.raises(pf.InputError, match="is closed"):
        writer.write(path_state())

    pf.Writer("out", overwrite=True).write(path_state(), time=3)
    gc.collect()
    with pytest.raises(KeyError), pf.Writer("out", overwrite=True) as writer:
        assert pf.saved_times("out") == [3]
        writer.write(path_state(), time=4)
        raise KeyError
    assert played("out")[0] == [4]
    pf.Writer("out", overwrite=True).close()
    pf.Writer("unused").close()
    assert not Path("unused").exists()


@pytest.mark.ranks
def test_stored_results_of_format_3_load(folder):
    stored = ROOT / "tests/output/format_3/stages"
    assert pf.saved_times(stored) == [1.0, 0.5, None]
    assert [grid.n_cells for grid in played(stored)[1]] == [4, 16, 2]
    for number, (mu, power) in enumerate([(1.0, 4), (0.5, 2 * 2**1.5)]):
        saved = pf.load_state(stored, time=mu)
        assert saved.power == pytest.approx(power, rel=1e-4)
        assert integral(saved.domain, owned(saved.conductance)) == pytest.approx(2 * 2**mu, 1e-3)
        nutrient = saved.fields["nutrient"]
        x = nutrient.function_space.tabulate_dof_coordinates()[:, 0]
        np.testing.assert_allclose(nutrient.x.array, number + x, atol=1e-12)
    np.testing.assert_allclose(owned(saved.fields["centre"]), centres(saved.domain)[:2].T)
    assert pf.load_state(stored).fields["height"].tolist() == [0, 1, 4]


@pytest.mark.parametrize(
    "name, contents, message",
    [
        ("fields.jsonl", None, "there is no fields.jsonl in out"),
        ("fields.part2.h5", None, "there is no fields.part2.h5 in out"),
        ("fields.part2.h5", "rubbish", "fields.part2.h5 is damaged"),
        ("fields.jsonl", "rubbish\n", "fields.jsonl is damaged"),
        ("fields.jsonl", "[1]\n", "fields.jsonl is damaged"),
        ("fields.jsonl", '{"time":', "out has no saved state yet"),
    ],
)
def test_a_missing_or_damaged_file_is_named(folder, name, contents, message):
    shutil.copytree(ROOT / "tests/output/format_3/stages", "out")
    Path("out", name).unlink()
    if contents is not None:
        write(f"out/{name}", contents)
    with pytest.raises(pf.InputError, match=message):
        pf.load_state("out", 1 if name.endswith("h5") else 0)


def test_read_graph_takes_no_values_from_a_state_on_another_graph(folder, caplog):
    star = pf.graph.Graph.from_edges([(0, 1), (0, 2), (0, 3)], 1.0)
    on_star = next(pf.evolve(pf.graph.GraphProblem(star, {0: 1, 3: -1}), 1.0))
    with pf.Writer("out") as writer:
        for radius, state in enumerate([path_state(3), path_state(3, 2.0), on_star], 1):
            writer.write(state, {"radius": radius})
    assert pf.graph.read_graph("out/fields.xdmf").edge_data["radius"].tolist() == [2, 2, 2]
    assert "left out the states that lie on another mesh" in caplog.text


def test_the_marker_of_a_moving_source_has_the_place_of_its_state(folder):
    sources = [pf.PointSource(("0.3 + t", 0.4), 1.0), pf.PointSource((1.9, 0.4), -1.0)]
    problem = pf.Problem(pf.box_mesh((0, 0), (2, 1), 0.5), sources)
    with pf.Writer("out") as writer:
        writer.write(list(pf.evolve(problem, 0.5))[-1])
    name, dataset, *_ = json.loads(Path("out/fields.jsonl").read_text())["arrays"]["markers"]
    with h5py.File(Path("out", name)) as file:
        assert file[dataset][0, :2] == pytest.approx([0.8, 0.4])
