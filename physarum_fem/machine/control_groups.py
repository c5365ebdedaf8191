"""The memory that Linux's control groups leave to this process, in a batch job or a container.

A limit applies to all processes of a group and of the groups within it. So the memory that other
tasks hold counts against it. Cached files do not count, since the kernel drops them when it needs
the memory.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# The files with the limits of a group, in version 2 and in version 1. Above `memory.high` the
# kernel kills no process, but it slows the group down until it makes almost no progress.
GROUP_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")
# The file with the memory that a group holds, in version 2 and in version 1.
GROUP_USAGE_FILES = ("memory.current", "memory.usage_in_bytes")
# The entries of memory.stat that the kernel can free. The entries `file` and `cache` would also
# count shared memory and tmpfs, which it cannot free.
RECLAIMABLE_ENTRIES = ("active_file", "inactive_file", "slab_reclaimable")


def control_group_limits(
    listing: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """For each group of this process that has a limit, the bytes that it can still allocate.

    Args:
        listing: the file that names the groups of the process.
        root: the folder at which the groups are mounted.
    """
    remainders = map(_remaining_bytes, _group_folders(listing, root))
    return [remainder for remainder in remainders if remainder is not None]


def _group_folders(listing: Path, root: Path) -> Iterator[Path]:
    """The folders of the groups that control the memory of this process, with all their parents."""
    for line in _text(listing).splitlines():
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        # Version 2 has one hierarchy, which names no controllers.
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = root / "memory" if controllers else root
        yield from (mount / each for each in (group, *group.parents))


def _remaining_bytes(folder: Path) -> int | None:
    """The bytes that a group can still allocate, or None if it has no limit."""
    limits = _numbers(folder, GROUP_LIMIT_FILES)
    if not limits:
        return None
    rows = map(str.split, _text(folder / "memory.stat").splitlines())
    statistics = {name: int(value) for name, value in rows}
    # In version 1, this entry reveals the limit of a parent that a container cannot see.
    if "hierarchical_memory_limit" in statistics:
        limits.append(statistics["hierarchical_memory_limit"])
    # In version 1, only the entries that begin with "total" include the groups within this one.
    reclaimable = sum(
        statistics.get(f"total_{name}", statistics.get(name, 0)) for name in RECLAIMABLE_ENTRIES
    )
    usage = sum(_numbers(folder, GROUP_USAGE_FILES))
    held = max(usage - reclaimable, 0)
    return max(min(limits) - held, 0)


def _numbers(folder: Path, names: tuple[str, ...]) -> list[int]:
    """The numbers in some files of a group. A missing file, or one that says "max", has none."""
    texts = (_text(folder / name) for name in names)
    return [int(text) for text in texts if text.isdigit()]


def _text(path: Path) -> str:
    """The text of a file, or an empty string if it cannot be read."""
    with suppress(OSError):
        return path.read_text().strip()
    return ""
