"""The libraries that a command imports, and the child processes in which libraries run."""

import os
import signal
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import physarum_fem as pf
from physarum_fem.machine import isolation, job
from support import SMALL_CASE, execute, write

# This program runs the command, and prints the names of all imported modules as it exits.
LISTING = """
import atexit, sys
from physarum_fem.cli.main import main
atexit.register(lambda: print("loaded:", *sys.modules))
main()
"""
# Functions to call in a child process.
WORKER = """
import os, signal, time
def pids(): return os.getppid(), os.getpid()
def mark():
    import json
    found = hasattr(json, "marked")
    json.marked = True
    return [found]
def where(): return os.getcwd(), os.environ.get("PHYSARUM_PROBE")
def crash(): os.kill(os.getpid(), signal.SIGSEGV)
def hang(): time.sleep(60)
"""
CUBE = SMALL_CASE.replace("[[0, 0], [1, 1]]", "[[0, 0, 0], [1, 1, 1]]").replace("0.125", "0.25")


def loaded_by(*arguments):
    done = execute([sys.executable, "-c", LISTING, "run", *arguments])
    assert done.returncode == 0, done.stderr
    return set(done.stdout.partition("loaded:")[2].split())


@pytest.mark.parametrize(
    "case, unused",
    [("graph", {"dolfinx", "ufl", "gmsh"}), ("case.toml", {"gmsh", "physarum_fem.graph.graph"})],
)
def test_a_run_loads_no_library_that_it_has_no_use_for(folder, case, unused):
    write("case.toml")
    unused |= {"networkx", "matplotlib", "rich", "scipy.ndimage", "scipy.spatial", "meshio"}
    unused |= {"skimage", "shapely", "pyproj", "rasterio"}
    assert not loaded_by(case, "--set", "output.picture=false") & unused


@pytest.mark.skipif(len(job.cores()) < 2, reason="it needs a spare core")
@pytest.mark.parametrize(
    "text", [SMALL_CASE, CUBE.replace("0.2]", "0.2, 0]").replace("7]", "7, 1]")]
)
def test_a_picture_from_the_preloaded_process_is_the_same(folder, text):
    write("case.toml", text.replace("picture = false", ""))
    assert "matplotlib" not in loaded_by("case.toml", "--out", "out")
    pf.plot("out", path="here.png")
    assert np.array_equal(Image.open("out/conductance.png"), Image.open("here.png"))


@pytest.fixture
def call(folder):
    file = str(write("worker.py", WORKER).absolute())
    yield lambda name, **options: isolation.call_isolated("json", file, name, **options)
    isolation.stop_server("json")


def test_a_library_is_loaded_once_and_each_call_starts_afresh(call):
    server, first = call("pids")
    again, second = call("pids")
    assert server == again
    assert len({server, first, second, os.getpid()}) == 4
    assert call("mark") == [False]
    assert call("mark") == [False]
    assert call("crash") is None
    assert call("pids")[0] == server


def test_a_server_that_has_died_or_hangs_is_replaced(call):
    server = call("pids")[0]
    os.kill(server, signal.SIGKILL)
    assert call("pids")[0] != server
    server = call("pids")[0]
    assert call("hang", timeout=0.1) is None
    assert not Path(f"/proc/{server}").exists()
    assert call("mark") == [False]


def test_a_call_sees_the_current_directory_and_environment(call, monkeypatch):
    assert call("where") == (os.getcwd(), None)
    monkeypatch.setenv("PHYSARUM_PROBE", "1")
    monkeypatch.chdir("/")
    assert call("where") == ("/", "1")


def test_the_end_of_a_thread_does_not_end_the_server_of_another_thread(call):
    found = []
    for _ in range(2):
        thread = threading.Thread(target=lambda: found.append(call("mark")))
        thread.start()
        thread.join()
    assert [*found, call("mark")] == [[False]] * 3


def test_a_dead_server_of_a_mesh_reader_does_not_end_the_program(folder):
    write("square.geo", 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};\n')
    script = """
import physarum_fem as pf
from physarum_fem.machine import isolation
first = pf.read_mesh("square.geo", size=0.2)
pf.steady_state(pf.Problem(first, [pf.DensitySource("cos(pi * x)")], mu=0.5))
assert isolation._servers
for server in isolation._servers.values():
    server._process.kill()
    server._process.wait()
assert pf.read_mesh("square.geo", size=0.2).cell_count == first.cell_count
"""
    done = execute([sys.executable, "-c", script])
    assert done.returncode == 0, done.stderr
