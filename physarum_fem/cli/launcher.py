"""Starting under MPI. Nothing here loads MPI itself."""

import ctypes
import io
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from physarum_fem.signals import NOTICES, asked_to_stop

RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")
# Tells the ranks that their output, which the launcher pipes, ends on a terminal this wide.
TERMINAL = "PHYSARUM_TERMINAL"
# Asks Linux for a signal when the parent process dies.
PR_SET_PDEATHSIG = 1


def launched_rank() -> int | None:
    """This process's rank, if an MPI launcher started it."""
    return next((int(os.environ[name]) for name in RANK_VARIABLES if name in os.environ), None)


def limit_threads() -> None:
    """Ask BLAS, before it loads, for one thread in each rank, unless the user has chosen."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    if launched_rank() is not None and not any(name in os.environ for name in names):
        os.environ.update(dict.fromkeys(names, "1"))


def relaunch(ranks: int) -> None:
    """Run the same command on so many ranks and exit as it does, if this is not under MPI yet."""
    if ranks == 1 or launched_rank() is not None:
        return
    # Another MPI's launcher cannot start this one's ranks, so the environment's own comes first.
    own = Path(sysconfig.get_path("scripts"), "mpiexec")
    launcher = str(own) if own.exists() else shutil.which("mpiexec")
    if launcher is None:
        message = "-n needs mpiexec, which was not found. Start physarum with your launcher."
        print(message, file=sys.stderr)
        sys.exit(2)
    if sys.stdout.isatty():
        os.environ[TERMINAL] = str(shutil.get_terminal_size().columns)
    if ranks > len(os.sched_getaffinity(0)):
        # MPICH's ranks spin while they wait, which starves the others if cores are short.
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    command = [
        launcher,
        "-n",
        str(ranks),
        sys.executable,
        "-P",
        "-m",
        "physarum_fem",
        *sys.argv[1:],
    ]
    sys.exit(_supervise(command))


def _supervise(command: list[str]) -> int:
    """Run the launcher, which would die of a hangup or a closed pipe and take its ranks along."""
    process = subprocess.Popen(
        command,
        # It would otherwise swallow the input of a shell loop.
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        process_group=0,
        preexec_fn=lambda: ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL),
    )
    for number in (*NOTICES, signal.SIGINT):
        if signal.getsignal(number) is not signal.SIG_IGN or number != signal.SIGHUP:
            signal.signal(number, lambda *_: process.terminate())
    if asked_to_stop():
        process.terminate()

    def relay(pipe: Any, descriptor: int) -> None:
        while data := pipe.read1():
            Forgiving(descriptor).write(data)

    errors = threading.Thread(target=relay, args=(process.stderr, 2))
    errors.start()
    relay(process.stdout, 1)
    errors.join()
    return status if (status := process.wait()) >= 0 else 128 - status


class Forgiving(io.FileIO):
    """An output stream whose reader may go away without ending the run."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        with suppress(OSError):
            while rest:
                rest = rest[super().write(rest) or 0 :]
        return len(data)


def keep_signals() -> None:
    """Stop PETSc from taking over the signals, and let output go on into a closed pipe."""
    os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} -no_signal_handler"
    for name, descriptor in (("stdout", 1), ("stderr", 2)):
        if (stream := getattr(sys, name)) is not None:
            forgiving = io.TextIOWrapper(
                Forgiving(descriptor), stream.encoding, "backslashreplace", write_through=True
            )
            setattr(sys, name, forgiving)
