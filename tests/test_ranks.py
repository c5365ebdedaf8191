"""Run the tests that are marked `ranks` again, under MPI."""

import sys

import pytest

from support import BIN, ROOT, execute


@pytest.mark.parametrize(
    "ranks, every", [(2, 2), (3, 5), *(pytest.param(n, 1, marks=pytest.mark.slow) for n in (2, 3))]
)
def test_the_parallel_tests_pass(ranks, every):
    """Of the variants of each test, one in `every` is run."""
    marks = "ranks and not slow"
    if ranks == 3 and every > 1:
        # With more ranks than cores, each collective call waits for the scheduler.
        marks += " and not many_solves"
    pytest_line = [
        sys.executable,
        "-m",
        "pytest",
        "-x",
        "-q",
        "-m",
        marks,
        "-p",
        "no:cacheprovider",
        f"--every-variant={every}",
    ]
    if ranks == 3:
        # A single rank reads a mesh file of any format, so the run on two ranks covers the formats.
        pytest_line += ["-k", "not formats_give and not garbage"]
    timeout = 500 if every > 1 else 3600
    done = execute([BIN / "mpiexec", "-n", str(ranks), *pytest_line], cwd=ROOT, timeout=timeout)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert done.stdout.count(" passed") == ranks
