"""A result that cannot be written is an error. Lost progress and a closed pipe are not."""

import os
import resource
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import physarum_fem as pf
from support import ENVIRONMENT, command, physarum, summary, write

pytestmark = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")

TABLE = ["distance", "a.npy", "b.npy", "a.npy"]
FULL_DISK_MESSAGE = "The standard output could not be written: No space left on device.\n"


def run_with_output(arguments, output):
    """Run a command whose standard output is "full", "closed", or a "pipe" without a reader."""
    np.save("a.npy", [1.0, 0.1])
    np.save("b.npy", [0.1, 1.0])
    if output == "pipe":
        reading_end, descriptor = os.pipe()
        os.close(reading_end)
    else:
        descriptor = os.open("/dev/full", os.O_WRONLY)
    with os.fdopen(descriptor, "w") as file:
        return subprocess.run(
            command(*arguments),
            stdout=file,
            stderr=subprocess.PIPE,
            text=True,
            env=ENVIRONMENT,
            timeout=280,
            preexec_fn=(lambda: os.close(1)) if output == "closed" else None,
        )


@pytest.mark.parametrize(
    "arguments",
    [
        TABLE,
        ["example"],
        ["--version"],
        ["run", "--help"],
        *(
            pytest.param(arguments, marks=pytest.mark.slow)
            for arguments in (
                [*TABLE, "-n", 2],
                TABLE[:3],
                ["check", "graph", "--no-picture"],
                ["converge", "diagonal", "--levels", 2, "--set", "mesh.size=0.25"],
                ["doctor"],
            )
        ),
    ],
)
def test_a_result_on_a_full_disk_is_an_error(folder, arguments):
    done = run_with_output(arguments, "full")
    assert done.returncode == 1
    assert done.stderr.endswith(FULL_DISK_MESSAGE)
    assert done.stderr.count(FULL_DISK_MESSAGE) == 1


@pytest.mark.parametrize(
    "arguments", [["example"], pytest.param([*TABLE, "-n", 2], marks=pytest.mark.slow)]
)
def test_a_closed_descriptor_is_an_error_but_a_closed_pipe_is_not(folder, arguments):
    closed = run_with_output(arguments, "closed")
    assert closed.returncode == 1
    assert closed.stderr.endswith("could not be written: Bad file descriptor.\n")
    assert run_with_output(arguments, "pipe").returncode == 0


@pytest.mark.parametrize(
    "output, ranks",
    [
        ("full", 1),
        pytest.param("closed", 1, marks=pytest.mark.slow),
        pytest.param("full", 2, marks=pytest.mark.slow),
    ],
)
def test_a_run_needs_no_log(folder, output, ranks):
    done = run_with_output(["run", write("a.toml"), "--out", "out", "-n", ranks], output)
    assert (done.returncode, done.stderr) == (0, "")
    assert summary("out")["status"] == "converged"


@contextmanager
def files_of_at_most(size):
    """Within the block, a write beyond this number of bytes fails, as it does on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("suffix", ["png", "svg", "jpg", "tif", "gif"])
def test_a_picture_that_lacks_its_last_bytes_is_an_error(folder, suffix):
    problem = pf.graph.GraphProblem(pf.graph.ring(), {"source": 1, "sink": -1})
    states = list(pf.evolve(problem, 1.0, times=[0.0, 1.0]))
    path = Path(f"a.{suffix}")

    def draw():
        return pf.animate(states, path) if suffix == "gif" else pf.plot(states[0], path=path)

    draw()
    message = f"^{path} could not be written: File too large"
    with pytest.raises(pf.OutputError, match=message), files_of_at_most(path.stat().st_size - 100):
        draw()


def test_a_run_that_cannot_write_its_picture_fails_and_can_be_resumed(folder, capsys, monkeypatch):
    write_bytes = Path.write_bytes

    def on_full_disk(path, data):
        return write_bytes(Path("/dev/full") if data.startswith(b"\x89PNG") else path, data)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", on_full_disk)
        assert physarum("run", "graph", "--out", "out") == 1
    assert "conductance.png could not be written: No space left" in capsys.readouterr().err
    assert physarum("run", "graph", "--out", "out", "--resume") == 0
    assert Path("out/conductance.png").exists()
