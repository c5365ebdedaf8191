"""What a process can learn about its MPI job from environment variables, before MPI loads.

physarum_fem.pth runs this file as Python starts, so the file imports only the standard library.
"""

import os
import re
import site
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

# The variables in which the launchers state the rank of a process.
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PMI_ID")
# The variables for the rank among the processes of one host: Open MPI's, MPICH's and Slurm's.
LOCAL_RANK_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID")
# For the mpiexec of Open MPI and of MPICH, the variable for the total number of tasks, with the
# variable for the number of tasks on this host.
TASK_COUNT_VARIABLES = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_LOCAL_SIZE",
    "PMI_SIZE": "MPI_LOCALNRANKS",
}
# The variable that selects the network module of MPICH, and all the names that MPICH reads it by.
NETWORK_VARIABLE = "MPIR_CVAR_CH4_NETMOD"
NETWORK_VARIABLE_ALIASES = (NETWORK_VARIABLE, "MPICH_CH4_NETMOD", "MPIR_PARAM_CH4_NETMOD")
# The file in which the administrators of a cluster set the variables of MPICH.
MPICH_SETTINGS = Path("/etc/mpich.conf")
# The beginnings of the variables by which a launcher connects a process to its MPI job.
RANK_VARIABLES_PATTERN = "PMI_|PMIX_(?!MCA)"
# The folder in which Linux describes each process.
PROCESS_TABLE = Path("/proc")
# Slurm numbers the steps of srun from zero. The numbers above this one are for its special steps,
# such as the interactive step of salloc. It is SLURM_MAX_NORMAL_STEP_ID in slurm.h.
MAX_SRUN_STEP_ID = 0xFFFFFFF0
# The variables for the size of a step, each with the variable that srun sets to the same value. In
# a batch script, the second variable has the size of the job.
STEP_SIZE_VARIABLES = {
    "SLURM_STEP_NUM_TASKS": "SLURM_NTASKS",
    "SLURM_STEP_NUM_NODES": "SLURM_NNODES",
}


def launched_rank() -> int | None:
    """The rank of this process, or None if no MPI launcher started it."""
    rank = _first_value(RANK_VARIABLES)
    return None if rank is None or has_foreign_step() else int(rank)


def launched_tasks() -> int:
    """The number of processes that were started together, even if they form no MPI job."""
    if has_foreign_step():
        return 1
    if is_by_srun():
        # Under `srun --pty` the first task is a shell, whose user runs one command at a time. A
        # batch job has no such shell, but may have inherited the variable from one.
        has_terminal = "SLURM_PTY_PORT" in os.environ and os.environ.get("ENVIRONMENT") != "BATCH"
        is_shell = has_terminal and is_first_on_host()
        return 1 if is_shell else int(os.environ["SLURM_STEP_NUM_TASKS"])
    count = _first_value(TASK_COUNT_VARIABLES)
    return 1 if count is None else int(count)


def is_by_srun() -> bool:
    """Whether this process belongs to a task of srun, and was not started through an mpiexec."""
    return _has_step_variables() and _is_task_of_step()


def has_foreign_step() -> bool:
    """Whether this process has the variables of a step of srun, but is not one of its tasks.

    sbatch passes on the variables of the task that submitted the job, and the interactive step of
    salloc has such variables too. Both may start ranks on all nodes of their job.
    """
    return _has_step_variables() and not _is_task_of_step()


def forget_foreign_rank() -> None:
    """Remove the variables by which MPI would try to join the step that submitted this job."""
    if has_foreign_step():
        for name in list(os.environ):
            if re.match(RANK_VARIABLES_PATTERN, name):
                del os.environ[name]


def may_span_hosts() -> bool:
    """False only if all ranks are known to be on this host. All ranks get the same answer."""
    for total_variable, local_variable in TASK_COUNT_VARIABLES.items():
        if local_variable in os.environ:
            return os.environ[local_variable] != os.environ.get(total_variable)
    return launched_rank() is not None and os.environ.get("SLURM_STEP_NUM_NODES") != "1"


def is_first_on_host() -> bool:
    """Whether no rank with a lower number runs on this host."""
    return _first_value(LOCAL_RANK_VARIABLES) in (None, "0")


def cores() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def on_this_host() -> str:
    """A phrase that names this host and rank, or an empty string if the job has one host.

    It completes the message on a missing file, since the file may exist on other hosts.
    """
    if not may_span_hosts():
        return ""
    return f" on {os.uname().nodename}, where rank {launched_rank()} runs"


def abort(status: int) -> None:
    """Ask the launcher to end all ranks, through the PMI protocol and without MPI.

    The other ranks would otherwise wait for this one. With another protocol nothing happens.
    """
    with suppress(KeyError, OSError):
        descriptor = int(os.environ["PMI_FD"])
        os.write(descriptor, b"cmd=init pmi_version=1 pmi_subversion=1\n")
        os.read(descriptor, 1024)
        os.write(descriptor, b"cmd=abort exitcode=%d\n" % status)


def own_program(name: str) -> Path | None:
    """The path of a program in this Python's environment, or in one whose packages it uses."""
    for prefix in (sys.prefix, *site.PREFIXES):
        path = Path(prefix, "bin", name)
        # The system's programs may belong to another MPI than the one that Python loads.
        if path.exists() and path.parent != Path("/usr/bin"):
            return path
    return None


def own_mpich() -> str:
    """The output of the environment's `mpichversion`, or an empty string if it has no MPICH."""
    with suppress(OSError):
        if (program := own_program("mpichversion")) is not None:
            return subprocess.run([program], capture_output=True, text=True).stdout
    return ""


def faulty_networks(description: str) -> list[str]:
    """All network modules of an MPICH whose default module can hang between hosts.

    On the module ucx, MPICH 5.0 never completes a receive from MPI_ANY_SOURCE if the message has
    already arrived from another host. PETSc and MUMPS post such receives.

    Args:
        description: the output of `mpichversion` or of `MPI.Get_library_version`.

    Returns:
        The names of the modules, or an empty list for any MPI that does not have the fault.
    """
    entries = (line.partition(":") for line in description.splitlines())
    properties = {name: text.strip() for name, _, text in entries}
    version = properties.get("MPICH Version", "")
    device = properties.get("MPICH Device", "")
    is_faulty = version.startswith("5.0.") and device.startswith("ch4:ucx")
    return device.removeprefix("ch4:").split() if is_faulty else []


def chosen_network() -> str | None:
    """The network module that an environment variable or `MPICH_SETTINGS` selects, if any."""
    for name in NETWORK_VARIABLE_ALIASES:
        if os.environ.get(name):
            return os.environ[name].lower()
    with suppress(OSError, ValueError):
        for line in MPICH_SETTINGS.read_text().splitlines():
            name, _, value = line.partition("=")
            if name.strip() in NETWORK_VARIABLE_ALIASES:
                return value.partition(":")[0].strip().lower()
    return None


def avoid_hangs() -> None:
    """Select the module ofi if the environment's MPICH could hang between the hosts of this job.

    Nothing is changed if MPI has already loaded, or if a module has already been chosen.
    """
    can_choose = may_span_hosts() and "mpi4py.MPI" not in sys.modules and not chosen_network()
    if can_choose and "ofi" in faulty_networks(own_mpich()):
        os.environ[NETWORK_VARIABLE] = "ofi"


def _has_step_variables() -> bool:
    """Whether Slurm's variables describe a step, and no mpiexec has started this process since."""
    is_by_mpiexec = any(name in os.environ for name in TASK_COUNT_VARIABLES.values())
    return "SLURM_STEP_NUM_TASKS" in os.environ and not is_by_mpiexec


def _is_task_of_step() -> bool:
    """Whether this process belongs to the step that Slurm's variables describe."""
    step = _running_step() or os.environ.get("SLURM_STEP_ID", "0")
    if not step.isdigit() or int(step) > MAX_SRUN_STEP_ID:
        return False
    return _running_step() is not None or _variables_suit_a_task()


def _running_step() -> str | None:
    """The number or the name, such as "batch", of the step that this process runs in, if known.

    It stands in the path of the control group, and in the title of the daemon that started the
    task. A cluster may use no control groups, and may hide the processes of other users.
    """
    if found := re.search(r"/step_(\w+)", _process_file("self", "cgroup")):
        return found[1]
    task_status = _process_file(os.environ.get("SLURM_TASK_PID", "self"), "status")
    parent = re.search(r"PPid:\s*(\d+)", task_status)
    title = _process_file(parent[1], "cmdline") if parent else ""
    found = re.match(r"slurmstepd: \[[^.]+\.(\w+)", title)
    return found[1] if found else None


def _variables_suit_a_task() -> bool:
    """Whether Slurm's variables are more likely those of a task than those of a batch script."""
    sizes_agree = all(
        os.environ[step] == os.environ[job]
        for step, job in STEP_SIZE_VARIABLES.items()
        if step in os.environ and job in os.environ
    )
    # With `srun --preserve-env` the sizes differ in a task too. A script counts as task 0.
    is_later_task = os.environ.get("SLURM_PROCID", "0") != "0"
    is_one_of_several = os.environ["SLURM_STEP_NUM_TASKS"] != "1"
    is_mpi_rank = is_one_of_several and _first_value(RANK_VARIABLES) is not None
    return sizes_agree or is_later_task or (is_mpi_rank and "SLURM_PTY_PORT" not in os.environ)


def _process_file(process: str, name: str) -> str:
    """The text of a file on a process, or an empty string if it cannot be read."""
    with suppress(OSError):
        return (PROCESS_TABLE / process / name).read_text(errors="replace")
    return ""


def _first_value(names: Iterable[str]) -> str | None:
    """The value of the first of some environment variables that is set."""
    return next((os.environ[name] for name in names if name in os.environ), None)
