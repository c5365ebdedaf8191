"""The folder of a `Writer` after a kill, or after a failure to write."""

import json
import os
import resource
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista

import physarum_fem as pf
from physarum_fem.output import xdmf_index
from support import BIN, ENVIRONMENT, descendants, execute, is_alive, wait_for, write

# State n has the time n, 2 + n % 3 edges or squares, and the value n in the field `number`. The
# small limits make the writer copy its files, begin new ones and replace fields.xdmf very often.
PRELUDE = """
import itertools, json, os, random, signal, sys, time
import physarum_fem as pf
from physarum_fem.output import array_pool, xdmf_index
array_pool.MAX_DATASETS_TO_COPY = 30
xdmf_index.MAX_XDMF_FREE_BYTES = 4000
paths = [pf.graph.Graph.from_edges(enumerate(range(1, n + 1)), 1.0) for n in (2, 3, 4)]
problems = [pf.graph.GraphProblem(path) for path in paths]
if "meshes" in sys.argv:
    problems = [pf.Problem(pf.box_mesh((0, 0), (n, 1), 1.0)) for n in (2, 3, 4)]
states = [next(pf.evolve(problem, 1.0)) for problem in problems]

def write_for_ever(folder, report):
    with pf.Writer(folder) as writer:
        for number in itertools.count():
            writer.write(states[number % 3], {"number": number}, time=number)
            report()
"""
# Each child is killed after its first state, at a random moment. The program prints how many calls
# of `write` had returned in each child.
KILLED_AT_RANDOM = """
random.seed(0)
counts = []
for trial in range(int(sys.argv[1])):
    reader, writer = os.pipe()
    child = os.fork()
    if child == 0:
        write_for_ever(f"out{trial}", lambda: os.write(writer, b"."))
    os.close(writer)
    with open(reader, "rb") as reports:
        assert reports.read(1)
        time.sleep(random.uniform(0, 0.1))
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        counts.append(1 + len(reports.read()))
print(json.dumps(counts))
"""
REPORTING = """
with open(f"reports{problems[0].comm.rank}", "ab", buffering=0) as reports:
    write_for_ever("out", lambda: reports.write(b"."))
"""
FILLING = """
counter = itertools.count()
try:
    write_for_ever("disk/out", lambda: next(counter))
except pf.OutputError as error:
    print(next(counter), error, sep="\\n")
"""


def assert_holds(out, counts, cells_per_unit=1):
    """Check that VTK and `load_state` each read one of these numbers of states, all correctly."""
    reader = pyvista.get_reader(f"{out}/fields.xdmf")
    # VTK gives a file with one state no times.
    shown_times = reader.time_values or [0]
    for times in (shown_times, pf.saved_times(out)):
        assert len(times) in counts
        assert times == list(range(len(times)))
    for number in shown_times:
        if len(shown_times) > 1:
            reader.set_active_time_value(number)
        cell_count = cells_per_unit * (2 + int(number) % 3)
        assert reader.read()["number"].tolist() == [number] * cell_count
    for number in {0, len(times) // 2, len(times) - 1}:
        arrays = pf.load_state(out, number).to_numpy()
        assert arrays["number"].tolist() == [number] * cells_per_unit * (2 + number % 3)
        assert set(arrays["conductance"]) == {1}


@pytest.mark.parametrize("kills", [12, pytest.param(300, marks=pytest.mark.slow)])
def test_a_kill_at_any_moment_leaves_every_state_that_was_written(folder, kills):
    done = execute([sys.executable, write("a.py", PRELUDE + KILLED_AT_RANDOM), str(kills)])
    assert done.returncode == 0, done.stderr
    counts = json.loads(done.stdout)
    assert len(counts) == kills
    for trial, count in enumerate(counts):
        assert_holds(f"out{trial}", (count, count + 1))
    # The lock of a killed writer is gone, and so are its files once they are overwritten.
    with pf.Writer("out0", overwrite=True) as writer:
        writer.write(ring_state())
    assert sorted(os.listdir("out0")) == [".lock", "fields.h5", "fields.jsonl", "fields.xdmf"]


@pytest.mark.slow
@pytest.mark.parametrize("trial", range(6))
def test_a_kill_of_two_ranks_leaves_every_state_that_was_written(folder, trial):
    line = [
        BIN / "mpiexec",
        "-n",
        "2",
        sys.executable,
        write("a.py", PRELUDE + REPORTING),
        "meshes",
    ]
    reports = Path("reports0")
    with subprocess.Popen(line, env=ENVIRONMENT, stdout=subprocess.DEVNULL) as job:
        try:
            wait_for(lambda: reports.exists() and reports.stat().st_size > 2 * trial)
            time.sleep(np.random.default_rng(trial).uniform(0, 0.1))
        finally:
            processes = descendants(job.pid)
            for process in reversed(processes):
                if is_alive(process):
                    os.kill(process, signal.SIGKILL)
    wait_for(lambda: not any(map(is_alive, processes)))
    count = reports.stat().st_size
    assert_holds("out", (count, count + 1), cells_per_unit=2)


def ring_state():
    return next(pf.evolve(pf.graph.GraphProblem(pf.graph.ring()), 1.0))


def test_the_index_is_valid_however_few_bytes_of_a_new_grid_are_written(folder):
    fields = {"?> \N{GREEK SMALL LETTER MU} --": 1}
    with pf.Writer("out") as writer:
        writer.write(ring_state(), fields, time=0)
        before = Path("out/fields.xdmf").read_bytes()
        writer.write(ring_state(), fields, time=1)
        after = Path("out/fields.xdmf").read_bytes()
    opening = before.index(xdmf_index.FREE_SPACE_OPENING)
    start = opening + len(xdmf_index.FREE_SPACE_OPENING)
    assert opening % 8 == 0
    assert after[:start] == before[:opening] + b" " * 8
    assert len(ElementTree.fromstring(after).findall(".//Time")) == 2
    for end in range(start, after.index(xdmf_index.FREE_SPACE_OPENING) + 9):
        torn = before[:start] + after[start:end] + before[end:]
        assert len(ElementTree.fromstring(torn).findall(".//Time")) == 1


@pytest.mark.parametrize("error", [OSError(28, "full"), KeyboardInterrupt()])
def test_a_write_that_fails_at_any_flush_saves_nothing_and_can_be_repeated(
    folder, monkeypatch, error
):
    paths = [pf.graph.Graph.from_edges(enumerate(range(1, n + 1)), 1.0) for n in (2, 3, 4)]
    states = [next(pf.evolve(pf.graph.GraphProblem(path), 1.0)) for path in paths]
    flushes = []

    def failing_flush(file):
        flushes.append(file)
        if len(flushes) == failing_call:
            raise error

    monkeypatch.setattr(os, "fsync", failing_flush)
    with pf.Writer("out") as writer:
        for number in range(7):
            # Each attempt gets one flush further, until one succeeds.
            for failing_call in range(1, 10):  # noqa: B007
                flushes.clear()
                try:
                    writer.write(states[number % 3], {"number": number}, time=number)
                    break
                except (pf.OutputError, KeyboardInterrupt):
                    assert number == 0 or len(pf.saved_times("out")) == number
            assert failing_call > 2
            assert_holds("out", [number + 1])
        failing_call = 0
    assert_holds("out", [7])


def test_a_file_that_may_not_grow_is_named(folder):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    state = ring_state()
    with pf.Writer("out") as writer:
        writer.write(state, time=0)
        # The next line of the log is cut short.
        resource.setrlimit(
            resource.RLIMIT_FSIZE, (os.path.getsize("out/fields.jsonl") + 9, limits[1])
        )
        try:
            with pytest.raises(pf.OutputError, match="fields.jsonl could not be written"):
                writer.write(state, time=1)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
        writer.write(state, time=2)
    assert pf.saved_times("out") == [0, 2]


@pytest.mark.parametrize(
    "kilobytes", [200, *(pytest.param(n, marks=pytest.mark.slow) for n in (72, 112, 300))]
)
def test_a_full_disk_is_named_and_keeps_the_earlier_states(folder, kilobytes):
    in_mount_namespace = ["unshare", "--map-root-user", "--mount", "bash", "-c"]
    mount = f"mkdir -p disk && mount -t tmpfs -o size={kilobytes}k none disk"
    trial = execute(["env", *in_mount_namespace, mount])
    if trial.returncode != 0:
        pytest.skip(f"no small disk can be mounted here: {trial.stderr}")
    fill = shlex.join([sys.executable, str(write("a.py", PRELUDE + FILLING))])
    done = execute([*in_mount_namespace, f"{mount}; {fill}; cp -r disk/out out"])
    assert done.stderr == ""
    count, message = done.stdout.splitlines()
    assert message.endswith("could not be written: No space left on device.")
    assert_holds("out", [int(count)])
