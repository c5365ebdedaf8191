"""The memory that is available to the ranks, so that a solver can choose a method that fits.

The limit of a host is the smaller of its physical memory and of what the process's control groups
leave free. If the environment variable PHYSARUM_MEMORY_GB is set, it gives the memory of all hosts
together instead.
"""

import os
import resource
from collections import Counter
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from physarum_fem.base.parallel import anywhere, total
from physarum_fem.errors import InputError
from physarum_fem.machine.control_groups import control_group_limits

MEMORY_VARIABLE = "PHYSARUM_MEMORY_GB"
PROCESS_STATUS_FILE = "/proc/self/status"
# A method may plan to use this fraction of the free memory. A round value, which leaves a margin
# for the error of its estimate.
USABLE_MEMORY_FRACTION = 0.9
# A request of up to this many bytes is granted without a check, since reading the system's tables
# would take longer than the work itself. A round value.
MAX_UNCHECKED_BYTES = 2e6


def hosts(comm: MPI.Comm) -> list[str]:
    """The name of the host of each rank. Collective."""
    return comm.allgather(MPI.Get_processor_name())


def memory_bytes(comm: MPI.Comm) -> float:
    """The memory of all hosts together, in bytes. Collective."""
    local_ranks = Counter(hosts(comm))[MPI.Get_processor_name()]
    limit = _host_memory(local_ranks / comm.size)
    if MEMORY_VARIABLE not in os.environ:
        limit = min([limit, *control_group_limits()])
    return total(comm, limit / local_ranks)


def has_room(comm: MPI.Comm, needed: float) -> bool:
    """Whether every host has enough free memory for its ranks. Collective.

    Args:
        needed: the number of bytes that this rank is about to allocate.
    """
    is_stated = MEMORY_VARIABLE in os.environ
    if not anywhere(comm, needed > MAX_UNCHECKED_BYTES or is_stated):
        return True
    host = MPI.Get_processor_name()
    resident = _read_bytes(PROCESS_STATUS_FILE, "VmRSS")
    rows = comm.allgather((host, needed, resident))
    local_rows = [row for row in rows if row[0] == host]
    _, local_needs, local_residents = zip(*local_rows, strict=True)
    free = _host_memory(len(local_rows) / comm.size) - sum(local_residents)
    if not is_stated:
        available = _read_bytes("/proc/meminfo", "MemAvailable") or free
        free = min(free, available, *control_group_limits())
    exceeds_memory = sum(local_needs) > USABLE_MEMORY_FRACTION * free
    return not anywhere(comm, _exceeds_address_space(needed) or exceeds_memory)


def _exceeds_address_space(needed: float) -> bool:
    """Whether the bytes exceed the limit that some schedulers set on a process's address space."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return False
    used = _read_bytes(PROCESS_STATUS_FILE, "VmSize")
    return needed > USABLE_MEMORY_FRACTION * (limit - used)


def _host_memory(rank_fraction: float) -> float:
    """The memory in bytes of this host, which runs the given fraction of the ranks."""
    stated = os.environ.get(MEMORY_VARIABLE)
    if stated is None:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError):
        if float(stated) > 0:
            return rank_fraction * float(stated) * 1e9
    raise InputError(f"{MEMORY_VARIABLE} must be a positive number of gigabytes, not '{stated}'.")


def _read_bytes(file: str, name: str) -> float:
    """An entry of a Linux table that counts in kB, converted to bytes. A missing entry is zero."""
    with suppress(OSError, IndexError):
        after_name = Path(file).read_text().split(f"{name}:")[1]
        return 1024.0 * int(after_name.split()[0])
    return 0.0
