"""Child processes: a native library runs in one, where its crash can take nothing down."""

import math
import os
import pickle
import signal
import subprocess
import sys
from typing import Any

from physarum_fem.machine import child
from physarum_fem.machine.libraries import cannot_load

# The child is no rank of the MPI job, and has no screen.
HIDDEN = ("PMI", "OMPI_", "HYDRA_", "MPI_LOCAL", "DISPLAY")


class OverrunError(Exception):
    """A child passed its limit of "time" or of "memory"."""


def call_isolated(
    library: str,
    file: str,
    function: str,
    *arguments: Any,
    timeout: float | None = None,
    limits: tuple[float, float] | None = None,
) -> Any:
    """What a function in a file returns, or None if its process fails after loading the library.

    The file must not import this package, which would start MPI. `limits` are the seconds of
    processor time and the bytes that the function may take.
    """
    try:
        done = subprocess.run(
            [sys.executable, "-P", child.__file__, str(os.getpid()), library, file, function],
            env={key: value for key, value in os.environ.items() if not key.startswith(HIDDEN)},
            input=pickle.dumps((arguments, limits or (math.inf, math.inf))),
            capture_output=True,
            timeout=timeout,
        )
    except subprocess.TimeoutExpired:
        return None
    _, is_loaded, answer = done.stdout.partition(child.LOADED)
    if limits and done.returncode == -signal.SIGXCPU:
        raise OverrunError("time")
    if limits and (done.returncode == child.NO_MEMORY or b"bad_alloc" in done.stderr):
        raise OverrunError("memory")
    if is_loaded and done.returncode != child.CANNOT_IMPORT:
        try:
            return pickle.loads(answer)
        except (EOFError, pickle.UnpicklingError):
            return None
    if done.returncode < 0:
        raise cannot_load(library, f"its process died ({signal.strsignal(-done.returncode)})")
    last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    raise cannot_load(library, last_line.partition("Error: ")[2] or last_line)
