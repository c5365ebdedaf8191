"""The start of a command: the settings that must be made before MPI loads, and loading MPI."""

import logging
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

from physarum_fem.cli.launcher import relaunch
from physarum_fem.cli.streams import set_output
from physarum_fem.errors import InputError, StackError, log_once, logger
from physarum_fem.machine import graphics, job, stack, threads
from physarum_fem.machine.isolation import preload
from physarum_fem.plotting.drawing import FIGURES_MODULE

# These settings restrict Open MPI to shared memory. On one host it would otherwise spend a second
# on finding networks, and would warn about the networks that it cannot use.
OPEN_MPI_ON_ONE_HOST = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "^ofi,openib,tcp,uct,usnic"}
# If MPI cannot load, the ranks wait this long for the message to reach the user. It is a round
# value. With a much smaller one the launcher may end the job first, and the message is lost.
MESSAGE_DELIVERY_SECONDS = 2.0


class _ConsoleHandler(logging.Handler):
    """Prints warnings to the standard error, and other messages to the standard output.

    The stream is looked up at each message, so that a progress bar can redirect it.
    """

    def emit(self, record: logging.LogRecord) -> None:
        stream = sys.stderr if record.levelno >= logging.WARNING else sys.stdout
        print(record.getMessage(), file=stream, flush=True)


@contextmanager
def started(ranks: int = 1, *, saves: bool = False) -> Iterator[Any]:
    """Start MPI and PETSc for a command, and yield the world communicator. Collective.

    A failure in the block becomes a message and an exit status. The arguments are those of
    `relaunch`.
    """
    relaunch(ranks, saves=saves)
    if "mpi4py.MPI" not in sys.modules:
        _load_mpi()
    from mpi4py import MPI

    from physarum_fem.cli.guard import guarded

    world = MPI.COMM_WORLD
    handler = _ConsoleHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.disabled = world.rank > 0
    try:
        with guarded():
            stack.start()
            _require_same_arguments(world)
            if ranks not in (1, world.size):
                log_once(world, f"-n {ranks} is not used, since a launcher has started the tasks.")
            yield world
    finally:
        logger.removeHandler(handler)


def preload_plotting(case: str, ranks: int, assignments: list[str]) -> None:
    """Start loading the plotting libraries on a spare core, for the picture of a serial run.

    The case has not been parsed yet, so a text search decides whether it wants a picture.
    """
    is_serial = ranks == 1 and job.launched_rank() is None
    if not is_serial or len(job.cores()) < 2 or "mpi4py.MPI" in sys.modules:
        return
    texts = list(assignments)
    with suppress(OSError, ValueError):
        if Path(case).is_file():
            texts.append(Path(case).read_text())
    if not any(re.search(r"picture\s*=\s*false", text) for text in texts):
        graphics.add_egl_drivers()
        preload(FIGURES_MODULE)


def _require_same_arguments(world: Any) -> None:
    """Refuse a job whose ranks were given different command lines. Collective."""
    differs_from_root = world.bcast(sys.argv[1:]) != sys.argv[1:]
    if world.allreduce(differs_from_root):
        raise InputError(
            f"the {world.size} tasks are ranks of one run, but were given different commands. "
            "To solve a separate case in each task, use srun --mpi=none."
        )


def _load_mpi() -> None:
    """Set the variables that the libraries read as they load, and load MPI.

    The user's own settings are kept.
    """
    threads.limit_the_process()
    has_network_settings = any(
        name in os.environ for name in (*OPEN_MPI_ON_ONE_HOST, "OMPI_MCA_mtl")
    )
    if not job.may_span_hosts() and not has_network_settings:
        os.environ.update(OPEN_MPI_ON_ONE_HOST)
    # UCX would install a handler for SIGHUP, and PETSc would install handlers for the signals.
    os.environ.setdefault("UCX_DEBUG_SIGNO", "0")
    os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} -no_signal_handler"
    try:
        stack.load_mpi()
    except StackError as error:
        _exit_without_mpi(error)
    _import_numpy_tools_lazily()
    # A task that has a rank from its launcher may still be a separate run, and must then print.
    set_output(enabled=sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0)


def _exit_without_mpi(error: StackError) -> NoReturn:
    """Print why MPI cannot load, once on each host, and end the job."""
    set_output(enabled=job.is_first_on_host())
    host = f"On {os.uname().nodename}: " if job.may_span_hosts() else ""
    print(f"{host}{error}", file=sys.stderr)
    if not job.is_first_on_host():
        # The launcher ends all ranks as soon as one has failed, so the silent ranks wait.
        time.sleep(MESSAGE_DELIVERY_SECONDS)
    if job.may_span_hosts():
        # The message must cross the network before the launcher ends the job.
        time.sleep(MESSAGE_DELIVERY_SECONDS)
        job.abort(1)
    sys.exit(1)


def _import_numpy_tools_lazily() -> None:
    """Make `numpy.f2py` and `numpy.testing` load only when they are used.

    SciPy copies all of NumPy's names, which would load these modules and take a tenth of a second.
    """
    import lazy_loader
    import numpy

    # lazy_loader warns that it imports the parent of a submodule at once, which is intended here.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for name in ("f2py", "testing"):
            setattr(numpy, name, lazy_loader.load(f"numpy.{name}"))
