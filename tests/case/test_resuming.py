"""Runs that are stopped, killed or damaged, and then resume from a checkpoint."""

import contextlib
import itertools
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import time
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import pyvista
from mpi4py import MPI

import physarum_fem as pf
from physarum_fem.base.parallel import on_root
from physarum_fem.case import beginning
from physarum_fem.output.records import read_history
from support import (
    ENVIRONMENT,
    OPEN_MPI,
    SMALL_CASE,
    WORLD,
    command,
    descendants,
    execute,
    summary,
    write,
)

WITH_WIDTH = {"model.mu": 1.5, "model.width": 0.4}
TIMED = {"solve.until": 2.0, "output.every": 0.25, "output.checkpoint": 0}


def stop_after(count, error=None):
    """A monitor that lets `count` states pass, and then raises `error` or sends SIGTERM."""
    calls = itertools.count()

    def monitor(state):
        if next(calls) == count:
            if error:
                raise error
            signal.raise_signal(signal.SIGTERM)

    return monitor


def series(out):
    """The times and the conductances in a folder, as PyVista reads them."""
    reader = pyvista.get_reader(f"{out}/fields.xdmf")
    states = []
    for saved_time in reader.time_values:
        reader.set_active_time_value(saved_time)
        states.append(np.array(reader.read().cell_data["conductance"]))
    return reader.time_values, np.array(states)


def assert_same_run(out, reference):
    times, states = series(out)
    expected_times, expected = series(reference)
    assert times == expected_times == pf.saved_times(out)
    np.testing.assert_allclose(states, expected, rtol=1e-6, atol=1e-9)
    history = read_history(Path(out))
    expected_history = read_history(Path(reference))
    for name in ("iteration", "time", "power"):
        np.testing.assert_allclose(history[name], expected_history[name], rtol=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("extra", [{}, {"mesh.refine": 1, "model.orthotropic": True}, WITH_WIDTH])
def test_a_stopped_run_resumes_on_another_number_of_ranks(folder, extra):
    overrides = TIMED | extra | {"solve.tolerance": 1e-2}
    pf.run(write("a.toml"), "uninterrupted", overrides=overrides)
    with pytest.raises(pf.ConvergenceError, match="stopped by a signal"):
        pf.run("a.toml", "out", overrides=overrides, monitor=stop_after(2))
    assert summary("out")["status"] == "not_converged"
    assert pf.saved_times("out")[-1] == summary("out")["time"]

    def resume_serially():
        pf.run("a.toml", "out", overrides=overrides, resume=True, comm=MPI.COMM_SELF)

    on_root(WORLD, resume_serially)
    assert_same_run("out", "uninterrupted")


def test_a_finished_run_is_extended_or_left_as_it_is(folder):
    pf.run(write("a.toml"), "uninterrupted", overrides=TIMED)
    pf.run("a.toml", "out", overrides=TIMED | {"solve.until": 0.75})
    for _ in range(2):
        resumed = pf.run("a.toml", "out", overrides=TIMED, resume=True)
        assert resumed.summary["status"] == "reached_time"
        assert_same_run("out", "uninterrupted")
    with pytest.raises(pf.InputError, match="already at t = 2"):
        pf.run("a.toml", "out", overrides=TIMED | {"solve.until": 1.0}, resume=True)


@pytest.mark.parametrize(
    "case, overrides, after",
    [
        ("a.toml", {}, 4),
        ("a.toml", {"model.mu": 0.5}, 2),
        ("a.toml", {"model.mu": 1.5}, 5),
        ("a.toml", {"output.every": 2.0}, 9),
        ("a.toml", {"solve.accuracy": 0.02, "solve.remesh": False}, 25),
        ("a.toml", {"solve.accuracy": 1e-3}, 25),
        ("a.toml", WITH_WIDTH, 18),
        ("a.toml", WITH_WIDTH | {"output.every": 5.0}, 9),
        ("a.toml", WITH_WIDTH | {"model.width": 0.2, "solve.resolution": 3}, 30),
        ("graph", {"output.picture": False}, 2),
    ],
)
def test_a_steady_solve_resumes(folder, case, overrides, after):
    write("a.toml")
    uninterrupted = pf.run(case, "uninterrupted", overrides=overrides)
    with pytest.raises(pf.ConvergenceError):
        pf.run(case, "out", overrides=overrides, monitor=stop_after(after))
    for _ in range(2):
        resumed = pf.run(case, "out", overrides=overrides, resume=True)
        assert resumed.summary["status"] == "converged"
        assert len(pf.saved_times("out")) == len(pf.saved_times("uninterrupted"))
        tolerance = overrides.get("solve.accuracy", 1e-5)
        assert pf.load_state("out").power == pytest.approx(uninterrupted.state.power, rel=tolerance)


GOALS = {
    "accuracy": {"solve.accuracy": 0.04, "solve.remesh": False},
    "remeshing": {"solve.accuracy": 4e-3},
    "resolution": WITH_WIDTH | {"mesh.size": 0.25, "model.width": 0.25, "solve.resolution": 3},
}


def cells_of(result):
    return [level["cells"] for level in result.summary["levels"]]


def history_length(out):
    return on_root(WORLD, lambda: len(Path(out, "history.csv").read_text().splitlines()))


@pytest.mark.ranks
@pytest.mark.parametrize("goal", GOALS)
def test_a_finished_adaptive_run_solves_nothing(folder, goal):
    first = pf.run(write("a.toml"), "out", overrides=GOALS[goal])
    rows = history_length("out")
    for _ in range(2):
        again = pf.run("a.toml", "out", overrides=GOALS[goal], resume=True)
        for key in ("status", "power", "linear_solves", "levels"):
            assert json.dumps(again.summary[key]) == json.dumps(first.summary[key])
        assert history_length("out") == rows


@pytest.mark.ranks
@pytest.mark.many_solves
@pytest.mark.parametrize("goal", GOALS)
def test_a_run_that_is_stopped_after_any_level_repeats_no_level(folder, goal):
    uninterrupted = pf.run(write("a.toml"), "uninterrupted", overrides=GOALS[goal])
    level_powers = [level["power"] for level in uninterrupted.summary["levels"]]
    assert len(level_powers) > 2

    def stop_at(power):
        def monitor(state):
            if state.power == power:
                signal.raise_signal(signal.SIGTERM)

        return monitor

    for number, power in enumerate(level_powers[:-1], 1):
        out = f"out{number}"
        with pytest.raises(pf.ConvergenceError, match="signal"):
            pf.run("a.toml", out, overrides=GOALS[goal], monitor=stop_at(power))
        before = on_root(WORLD, partial(summary, out))["levels"]
        assert len(before) == number
        seen = []
        resumed = pf.run("a.toml", out, overrides=GOALS[goal], resume=True, monitor=seen.append)
        assert json.dumps(resumed.summary["levels"][:number]) == json.dumps(before)
        assert seen[1].problem.domain.cell_count == cells_of(resumed)[number]
        assert resumed.summary["status"] == "converged"
        if goal == "accuracy":
            assert cells_of(resumed) == sorted(set(cells_of(resumed)))
            assert resumed.summary["error"] <= 0.04
        elif goal == "remeshing":
            assert len(set(cells_of(resumed))) == len(cells_of(resumed))
            assert resumed.summary["error"] <= 4e-3
        else:
            assert cells_of(resumed) == cells_of(uninterrupted)
            assert resumed.state.power == pytest.approx(uninterrupted.state.power, rel=1e-5)


@pytest.mark.parametrize(
    "first, then",
    [
        ({}, {"solve.accuracy": 0.02}),
        ({}, {"solve.tolerance": 1e-7}),
        ({"solve.max_cells": 150}, {}),
    ],
)
def test_an_adaptive_run_that_is_asked_for_more_repeats_no_level(folder, first, then):
    outcome = contextlib.nullcontext()
    if "solve.max_cells" in first:
        outcome = pytest.raises(pf.ConvergenceError, match="max_cells")
    with outcome:
        pf.run(write("a.toml"), "out", overrides=GOALS["accuracy"] | first)
    before = [level["cells"] for level in summary("out")["levels"]]
    asked = GOALS["accuracy"] | then
    resumed = pf.run("a.toml", "out", overrides=asked, resume=True)
    assert cells_of(resumed)[: len(before)] == before
    assert cells_of(resumed) == sorted(set(cells_of(resumed)))
    assert resumed.summary["error"] <= asked["solve.accuracy"]
    assert resumed.state.residual <= asked.get("solve.tolerance", 0.1 * asked["solve.accuracy"])


@pytest.mark.parametrize(
    "change, message",
    [
        ({"model.mu": 1.5}, "model.mu was 1.0 and is now 1.5"),
        ({"mesh.size": 0.25}, "mesh.size was 0.125 and is now 0.25"),
        ({"source.2.at": [0.5, 0.5]}, r"source.2.at was \[0.9, 0.7\]"),
        ({"solve.until": "steady"}, "solve.until was an end time and is now steady"),
    ],
)
def test_another_problem_is_refused_and_the_difference_is_named(folder, change, message):
    before = pf.run(write("a.toml"), "out", overrides=TIMED).summary
    with pytest.raises(pf.InputError, match=message):
        pf.run("a.toml", "out", overrides=TIMED | change, resume=True)
    assert summary("out") == before


def test_a_key_that_is_newer_than_the_checkpoint_may_have_its_default(folder, monkeypatch):
    identity = beginning._identity  # noqa: SLF001

    def older_identity(case):
        return {key: value for key, value in identity(case).items() if key != "model.orthotropic"}

    with monkeypatch.context() as patch:
        patch.setattr(beginning, "_identity", older_identity)
        pf.run(write("a.toml"), "out", overrides=TIMED | {"solve.until": 0.5})
    with pytest.raises(pf.InputError, match="model.orthotropic was not set and is now True"):
        pf.run("a.toml", "out", overrides=TIMED | {"model.orthotropic": True}, resume=True)
    assert pf.run("a.toml", "out", overrides=TIMED, resume=True).state.time == 2


@pytest.mark.ranks
def test_a_mesh_file_may_move_but_not_change(folder):
    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.MeshSizeMax = 0.3;\n'
    sources = "[[source]]" + SMALL_CASE.partition("[[source]]")[2]
    case = write("a.toml", "mesh.file = 'a.geo'\n" + sources)
    write("a.geo", script)
    write("b.geo", "// moved\n" + script)
    on_root(WORLD, lambda: pf.run(case, "out", comm=MPI.COMM_SELF).summary)
    resumed = pf.run(case, "out", overrides={"mesh.file": "b.geo"}, resume=True)
    assert resumed.summary["status"] == "converged"
    write("a.geo", script.replace("0.3", "0.05"))
    with pytest.raises(pf.InputError, match="mesh.file was a mesh of"):
        pf.run(case, "out", resume=True)


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def flip_a_bit(path):
    with h5py.File(path) as file:
        offset = file["flow/conductance"].id.get_offset() + 40
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def alter_the_time(path):
    path.write_bytes(path.read_bytes().replace(b'"time": 0.', b'"time": 1.'))


@pytest.mark.parametrize(
    "damage", [truncate, flip_a_bit, alter_the_time, lambda path: path.write_bytes(b"")]
)
def test_a_damaged_checkpoint_falls_back_and_never_gives_a_wrong_state(folder, caplog, damage):
    pf.run(write("a.toml"), "uninterrupted", overrides=TIMED)
    with pytest.raises(KeyError):
        pf.run("a.toml", "out", overrides=TIMED, monitor=stop_after(8, KeyError()))
    damage(Path("out/checkpoint.h5"))
    shutil.copytree("out", "both_damaged")
    pf.run("a.toml", "out", overrides=TIMED, resume=True)
    assert "Resuming from the checkpoint before it" in caplog.text
    assert_same_run("out", "uninterrupted")
    damage(Path("both_damaged/checkpoint.previous.h5"))
    with pytest.raises(pf.InputError, match="is damaged.*no earlier one"):
        pf.run("a.toml", "both_damaged", overrides=TIMED, resume=True)


def test_resuming_without_a_checkpoint_never_deletes_results(folder):
    with pytest.raises(KeyError):
        pf.run(write("a.toml"), "out", overrides=TIMED, monitor=stop_after(8, KeyError()))
    for path in Path("out").glob("checkpoint*"):
        path.unlink()
    times = pf.saved_times("out")
    with pytest.raises(pf.InputError, match="holds results but no checkpoint"):
        pf.run("a.toml", "out", overrides=TIMED, resume=True)
    assert pf.saved_times("out") == times


def test_a_newer_format_is_refused(folder):
    pf.run(write("a.toml"), "out", overrides=TIMED)
    for name in ("checkpoint.h5", "fields.h5"):
        with h5py.File(f"out/{name}", "r+") as file:
            file["header"][()] = json.dumps(json.loads(file["header"][()]) | {"format": 99})
    with pytest.raises(pf.InputError, match="checkpoint.h5 has format 99"):
        pf.run("a.toml", "out", overrides=TIMED, resume=True)
    with pytest.raises(pf.InputError, match="fields.h5 has format 99"):
        pf.load_state("out")


def test_a_failed_write_leaves_all_that_was_saved(folder):
    pf.run(write("a.toml"), "uninterrupted", overrides=TIMED)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)

    def fill(state):
        if state.time > 0.6:
            resource.setrlimit(resource.RLIMIT_FSIZE, (9000, limits[1]))

    try:
        with pytest.raises(pf.OutputError, match="could not be written"):
            pf.run("a.toml", "out", overrides=TIMED, monitor=fill)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert series("out")[0] == [0, 0.25, 0.5]
    pf.run("a.toml", "out", overrides=TIMED, resume=True)
    assert_same_run("out", "uninterrupted")


def test_two_runs_cannot_share_a_folder(folder):
    def start_second_run(state):
        with pytest.raises(pf.InputError, match="another run is writing"):
            pf.run("a.toml", "out", resume=True)

    assert pf.run(write("a.toml"), "out", monitor=start_second_run).summary["status"] == "converged"


LONG_CASE = (
    SMALL_CASE.replace("0.125", "0.0625")
    + "every = 0.1\ncheckpoint = 0.02\n[solve]\nuntil = 14.0\n"
)


def start(ranks, states, *arguments):
    """Start a run, and wait until it has saved at least `states` states."""
    line = command("run", "a.toml", "--out", "out", *arguments, ranks=ranks)
    process = subprocess.Popen(
        line, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    index = Path("out/fields.xdmf")
    while not (index.exists() and index.read_text().count("<Time") >= states):
        assert process.poll() is None, process.communicate()
        time.sleep(0.002)
    return process


def test_runs_killed_at_arbitrary_moments_end_as_an_uninterrupted_run_does(folder):
    pf.run(write("a.toml", LONG_CASE), "uninterrupted")
    generator = random.Random(0)
    states = 0
    for ranks in (2, 1, 3, 1):
        process = start(ranks, states + generator.randint(1, 12), "--resume")
        processes = descendants(process.pid)
        time.sleep(generator.uniform(0, 0.02))
        for pid in reversed(processes):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.communicate()
        times, saved = series("out")
        np.testing.assert_allclose(
            saved, series("uninterrupted")[1][: len(times)], rtol=1e-6, atol=1e-9
        )
        states = len(times)
    assert states < 141
    assert execute(command("run", "a.toml", "--out", "out", "--resume", ranks=2)).returncode == 0
    assert_same_run("out", "uninterrupted")


@pytest.mark.parametrize(
    "ranks, options, number",
    [
        (1, [], signal.SIGINT),
        (1, ["-n", 2], signal.SIGTERM),
        # Open MPI's launcher kills its ranks at any other signal.
        (2, [], signal.SIGUSR1 if OPEN_MPI else signal.SIGTERM),
    ],
)
def test_a_signal_saves_and_exits(folder, ranks, options, number):
    write("a.toml", LONG_CASE.replace("0.02", "1000").replace("14.0", "60.0\nmax_step = 0.03"))
    process = start(ranks, 3, *options)
    process.send_signal(number)
    _, errors = process.communicate(timeout=100)
    assert process.returncode == 3
    assert errors.count("stopped by a signal") == 1
    stop_time = summary("out")["time"]
    overrides = {"solve.until": stop_time + 0.05}
    seen = []
    result = pf.run("a.toml", "out", overrides=overrides, resume=True, monitor=seen.append)
    assert seen[0].time == stop_time
    assert result.summary["status"] == "reached_time"
