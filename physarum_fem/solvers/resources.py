"""BLAS threads and the memory at hand."""

import os
from functools import cache
from pathlib import Path

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from physarum_fem.base.parallel import smallest

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# One rank holds the last fronts of a factorisation. In 3D those take about a sixth of the whole,
# so more machines than this do not let a larger one fit.
MOST_MACHINES = 6


@cache
def limit_threads() -> None:
    """Give each of several ranks one BLAS thread, unless the user has chosen a number."""
    if MPI.COMM_WORLD.size > 1 and not any(name in os.environ for name in THREAD_VARIABLES):
        threadpool_limits(1)


def memory_bytes(comm: MPI.Comm) -> float:
    """The memory that a factorisation can use, or PHYSARUM_MEMORY_GB if set. Collective."""
    if "PHYSARUM_MEMORY_GB" in os.environ:
        return float(os.environ["PHYSARUM_MEMORY_GB"]) * 1e9
    on_machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    machines = len(set(comm.allgather(MPI.Get_processor_name())))
    return min(machines, MOST_MACHINES) * smallest(comm, [on_machine, *control_group_limits()])


def control_group_limits(
    listing: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """The limits that a scheduler or a container sets on this process, in either version."""
    files = []
    try:
        for _, controllers, path in (
            line.split(":", 2) for line in listing.read_text().splitlines()
        ):
            group = Path(path.lstrip("/"))
            if not controllers:
                files += [root / each / "memory.max" for each in (group, *group.parents)]
            elif "memory" in controllers.split(","):
                folders = (root / "memory" / each for each in (group, *group.parents))
                files += [folder / "memory.limit_in_bytes" for folder in folders]
        values = [file.read_text().strip() for file in files if file.is_file()]
    except OSError:
        return []
    return [int(value) for value in values if value.isdigit()]
