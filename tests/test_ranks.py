import sys

import pytest

from support import BIN, ROOT, execute


@pytest.mark.parametrize(
    "ranks, every", [(2, 2), (3, 5), *(pytest.param(n, 1, marks=pytest.mark.slow) for n in (2, 3))]
)
def test_the_parallel_tests_pass(ranks, every):
    pytest_line = [
        sys.executable,
        "-m",
        "pytest",
        "-x",
        "-q",
        "-m",
        "ranks and not slow",
        "-p",
        "no:cacheprovider",
        f"--every-variant={every}",
    ]
    # One rank reads a file of any format alike, so two ranks suffice to try them all.
    pytest_line += ["-k", "not formats_give and not garbage"] * (ranks == 3)
    done = execute([BIN / "mpiexec", "-n", str(ranks), *pytest_line], cwd=ROOT, timeout=500)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert done.stdout.count(" passed") == ranks
