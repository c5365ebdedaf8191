"""BLAS threads and the memory at hand."""

import os
from functools import cache
from pathlib import Path

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from physarum_fem.parallel import smallest

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@cache
def limit_threads() -> None:
    """Give each of several ranks one BLAS thread, unless the user has chosen a number."""
    if MPI.COMM_WORLD.size > 1 and not any(name in os.environ for name in THREAD_VARIABLES):
        threadpool_limits(1)


def memory_bytes(comm: MPI.Comm) -> float:
    """The memory of the ranks' machines together, or PHYSARUM_MEMORY_GB if set. Collective."""
    if "PHYSARUM_MEMORY_GB" in os.environ:
        return float(os.environ["PHYSARUM_MEMORY_GB"]) * 1e9
    on_machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    machines = len(set(comm.allgather(MPI.Get_processor_name())))
    return machines * smallest(comm, [on_machine, *_control_group_limits()])


def _control_group_limits() -> list[int]:
    """The limits that a scheduler or a container sets on this process."""
    root = Path("/sys/fs/cgroup")
    try:
        group = root / Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip()
        files = [folder / "memory.max" for folder in (group, *group.parents)]
        files.append(root / "memory/memory.limit_in_bytes")
        values = [file.read_text().strip() for file in files if file.is_file()]
    except OSError:
        return []
    return [int(value) for value in values if value.isdigit()]
