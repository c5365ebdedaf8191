"""The option `-n`, which starts the command again under mpiexec. Nothing here loads MPI.

The first process stays as a supervisor. It forwards signals to mpiexec, copies the output of
mpiexec, and exits with the status of mpiexec. Without a supervisor, a hangup or a closed pipe would
kill mpiexec and all its ranks before they could save.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from physarum_fem.cli.streams import TERMINAL_WIDTH_VARIABLE, ErrorIgnoringStream
from physarum_fem.errors import counted
from physarum_fem.machine import job
from physarum_fem.machine.child import exit_with_parent
from physarum_fem.machine.signals import (
    DUPLICATE_SIGNAL_SECONDS,
    STOP_SIGNALS,
    asked_to_stop,
    handled_signals,
    second_signal_message,
)

# When the ranks must end at once, mpiexec has this long to end them before it is killed. It is a
# round value. A much smaller one leaves mpiexec no time to clean up, and a larger one makes the
# user wait longer if a rank hangs.
LAUNCHER_EXIT_SECONDS = 3.0
# Default settings for Open MPI, which would refuse more ranks than cores, and would bind two runs
# to the same cores. Version 4 reads the first two variables, and version 5 the others.
OPEN_MPI = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    # Mapping by core would fill the first host before it used a second.
    "PRTE_MCA_rmaps_default_mapping_policy": "slot:oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
# Default settings for more ranks than cores. They make a waiting rank yield its core, since it
# would otherwise spin and starve the other ranks.
CROWDED = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
# Open MPI prints each of its messages as a banner, between two lines that begin like this.
BANNER_DELIMITER = b"-" * 70
# The banners that only repeat a failure which the ranks have already explained.
REDUNDANT_BANNER = re.compile(rb"non-zero (status|exit code)|MPI_ABORT was invoked")


def relaunch(ranks: int, *, saves: bool = False) -> None:
    """Run the same command line under mpiexec, and exit with its status.

    The call does nothing if one rank is asked for, or if a launcher has already started the ranks.

    Args:
        ranks: the number of ranks to start.
        saves: whether the command saves its state at the first signal. If so, only a second signal
            ends it at once.
    """
    # A shell or a single task that srun started counts as a job of one rank, and may start more.
    is_serial = job.launched_rank() is None or (job.is_by_srun() and job.launched_tasks() == 1)
    if ranks == 1 or not is_serial:
        return
    # The launcher of another MPI cannot start these ranks, so the environment's own comes first.
    launcher = job.own_program("mpiexec") or shutil.which("mpiexec")
    if launcher is None:
        message = "-n needs mpiexec, which was not found. Start physarum with your launcher."
        print(message, file=sys.stderr)
        sys.exit(2)
    _warn_if_confined(ranks)
    command = [launcher, "-n", str(ranks), sys.executable, "-P", "-m", "physarum_fem"]
    process = subprocess.Popen(
        [*command, *sys.argv[1:]],
        env=_launcher_environment(ranks),
        # mpiexec would otherwise consume the input of a shell loop.
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        process_group=0,
        preexec_fn=partial(exit_with_parent, os.getpid()),
    )
    sys.exit(_supervise(process, saves))


def _warn_if_confined(ranks: int) -> None:
    """Warn if the ranks must share the cores of one task of srun, while the job has other nodes."""
    core_count = len(job.cores())
    has_other_nodes = re.search("[,[]", os.environ.get("SLURM_JOB_NODELIST", "")) is not None
    if job.is_by_srun() and has_other_nodes and ranks > core_count:
        print(
            f"All {ranks} ranks start on this node, with {counted(core_count, 'core')}, because "
            "the command runs within a task of srun. To use all nodes of the job, run it directly "
            "in a batch script or in the shell of salloc.",
            file=sys.stderr,
        )


def _launcher_environment(ranks: int) -> dict[str, str]:
    """The environment variables for mpiexec. A variable of the user's overrides each default."""
    removed_pattern = job.RANK_VARIABLES_PATTERN
    if job.is_by_srun():
        # The ranks must stay on this host, since a second srun would wait for the first.
        removed_pattern += "|SLURM_"
    elif job.has_foreign_step():
        # mpiexec calls srun, which would bind the ranks to the cores of that other step.
        removed_pattern += "|SLURM_STEP|SLURM_PTY_|SLURM_CPU_BIND"
    inherited = {
        name: value for name, value in os.environ.items() if not re.match(removed_pattern, name)
    }
    environment = {} if job.own_mpich() else dict(OPEN_MPI)
    available_cores = max(len(job.cores()), int(inherited.get("SLURM_NTASKS", 1)))
    if ranks > available_cores:
        environment |= CROWDED
    environment |= inherited
    if sys.stdout.isatty():
        environment[TERMINAL_WIDTH_VARIABLE] = str(shutil.get_terminal_size().columns)
    return environment


def _supervise(process: Any, saves: bool) -> int:
    """Stay with a running mpiexec until it exits, and return the exit status for this process."""
    return _Supervisor(process, saves).wait()


class _Supervisor:
    """Forwards signals to a running mpiexec, and copies its output to this process's streams."""

    def __init__(self, process: Any, saves: bool) -> None:
        self._process = process
        self._saves = saves
        self._signal_times: list[float] = []
        # The signal that ends the ranks at once, when there has been such a signal.
        self._fatal_signal: int | None = None

    def wait(self) -> int:
        """Supervise mpiexec until it exits, and return the exit status for this process."""
        for number in handled_signals(*STOP_SIGNALS, signal.SIGINT):
            signal.signal(number, self._forward_signal)
        if asked_to_stop():
            self._forward_signal(signal.SIGTERM, None)

        output = iter(self._process.stdout.read1, b"")
        errors = without_banners(self._process.stderr)
        copiers = [
            threading.Thread(target=self._copy, args=(output, 1), daemon=True),
            threading.Thread(target=self._copy, args=(errors, 2), daemon=True),
        ]
        for thread in copiers:
            thread.start()
        status = self._process.wait()
        for thread in copiers:
            # After a fatal signal, an unreachable rank may hold the pipe open for ever.
            thread.join(None if self._fatal_signal is None else 0)

        if self._fatal_signal is not None:
            message = second_signal_message() if self._saves else b"Interrupted.\n"
            ErrorIgnoringStream(2).write(message)
            return 128 + self._fatal_signal
        # A negative status is minus the number of the signal that killed mpiexec.
        return status if status >= 0 else 128 - status

    def _forward_signal(self, number: int, _: object) -> None:
        times = self._signal_times
        times.append(time.monotonic())
        # SIGUSR1 is the only signal that every launcher forwards to its ranks.
        self._process.send_signal(signal.SIGUSR1 if self._saves else signal.SIGTERM)
        is_fatal = not self._saves or times[-1] - times[0] > DUPLICATE_SIGNAL_SECONDS
        if is_fatal and self._fatal_signal is None:
            self._fatal_signal = number
            timer = threading.Timer(LAUNCHER_EXIT_SECONDS, self._process.kill)
            timer.daemon = True
            timer.start()

    def _copy(self, chunks: Iterable[bytes], descriptor: int) -> None:
        for chunk in chunks:
            if self._fatal_signal is None:
                ErrorIgnoringStream(descriptor).write(chunk)


def without_banners(lines: Iterable[bytes]) -> Iterator[bytes]:
    """The error output of a launcher, without the banners that only repeat a rank's failure."""
    banner = b""
    for line in lines:
        is_delimiter = line.startswith(BANNER_DELIMITER)
        if not banner and not is_delimiter:
            yield line
        elif banner and is_delimiter:
            yield b"" if REDUNDANT_BANNER.search(banner) else banner + line
            banner = b""
        else:
            banner += line
    # The output may end within a banner.
    yield banner
