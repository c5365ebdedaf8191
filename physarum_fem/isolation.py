"""Running a native library in a process of its own, where its crash can take nothing down."""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

# The child is no rank of the MPI job, and has no screen.
HIDDEN = ("PMI", "OMPI_", "HYDRA_", "DISPLAY")
CHILD = """
import pathlib, pickle, runpy, sys
exchange = pathlib.Path(sys.argv[3])
answer = runpy.run_path(sys.argv[1])[sys.argv[2]](*pickle.loads(exchange.read_bytes()))
exchange.with_suffix(".answer").write_bytes(pickle.dumps(answer))
"""


def call_isolated(file: str, function: str, *arguments: Any, timeout: float | None = None) -> Any:
    """What a function in a file returns, or None if its process fails in any way.

    The file must not import this package, which would start MPI.
    """
    environment = {key: value for key, value in os.environ.items() if not key.startswith(HIDDEN)}
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "exchange")
        exchange.write_bytes(pickle.dumps(arguments))
        try:
            subprocess.run(
                [sys.executable, "-P", "-c", CHILD, file, function, exchange],
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=timeout,
            )
            return pickle.loads(exchange.with_suffix(".answer").read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError, subprocess.TimeoutExpired):
            return None
