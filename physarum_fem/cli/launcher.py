"""Starting under MPI. Nothing here loads MPI itself."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")
# Tells the ranks that their output, which the launcher pipes, ends on a terminal this wide.
TERMINAL = "PHYSARUM_TERMINAL"


def launched_rank() -> int | None:
    """This process's rank, if an MPI launcher started it."""
    return next((int(os.environ[name]) for name in RANK_VARIABLES if name in os.environ), None)


def limit_threads() -> None:
    """Ask BLAS, before it loads, for one thread in each rank, unless the user has chosen."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    if launched_rank() is not None and not any(name in os.environ for name in names):
        os.environ.update(dict.fromkeys(names, "1"))


def relaunch(ranks: int) -> None:
    """Replace this process by the same command on so many ranks, if it is not under MPI yet."""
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
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    # The launcher would otherwise swallow the input of a shell loop.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    command = [sys.executable, "-P", "-m", "physarum_fem", *sys.argv[1:]]
    os.execv(launcher, [launcher, "-n", str(ranks), *command])
