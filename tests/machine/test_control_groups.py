"""The memory that made-up control groups leave free."""

import tempfile
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from physarum_fem.machine.control_groups import control_group_limits
from physarum_fem.solvers import resources

# The number that stands for "no limit" in version 1.
UNLIMITED = 2**63 - 4096


def make_groups(root, line, files):
    """Write the files of some groups, and return `control_group_limits` for them."""
    (root / "cgroup").write_text(f"3:cpu:/elsewhere\n{line}\n")
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return partial(control_group_limits, root / "cgroup", root)


def group_files(version, path, limit, anonymous, shared, cached):
    """The files of a group with subgroups, as the kernel would write them."""
    active = cached // 3
    usage = anonymous + shared + cached
    if version == 2:
        stat = f"anon {anonymous}\nfile {shared + cached}\nshmem {shared}\n"
        stat += f"active_file {active}\ninactive_file {cached - active}"
        files = {"max": limit or "max", "high": "max", "current": usage, "stat": stat}
        return {f"{path}/memory.{name}": text for name, text in files.items()}
    stat = f"active_file 0\ninactive_file 0\ntotal_cache {shared + cached}\n"
    stat += f"total_active_file {active}\ntotal_inactive_file {cached - active}"
    files = {"limit_in_bytes": limit or UNLIMITED, "usage_in_bytes": usage, "stat": stat}
    return {f"memory/{path}/memory.{name}": text for name, text in files.items()}


SIZES = st.integers(0, 10**10)
GROUPS = st.lists(st.tuples(st.none() | st.integers(1, 10**11), SIZES, SIZES, SIZES), min_size=1)


@given(version=st.sampled_from([1, 2]), groups=GROUPS)
def test_the_fullest_group_decides_and_cached_files_do_not_count(version, groups):
    files = {}
    path = "slurm"
    free = []
    for limit, anonymous, shared, cached in groups:
        path += "/inner"
        files |= group_files(version, path, limit, anonymous, shared, cached)
        if limit is not None:
            free.append(max(limit - anonymous - shared, 0))
    line = f"0::/{path}" if version == 2 else f"4:memory:/{path}"
    with tempfile.TemporaryDirectory() as root:
        limits = make_groups(Path(root), line, files)()
    assert min([10**12, *limits]) == min([10**12, *free])


@pytest.mark.parametrize(
    "line, files, free",
    [
        ("0::/a/b", {"a/memory.max": 5000}, 5000),
        ("0::/a", {"a/memory.max": 900, "a/memory.high": 500, "a/memory.current": 100}, 400),
        ("0::/a", {"a/memory.high": 500, "a/memory.current": 600}, 0),
        ("0::/", {"memory.max": 9, "memory.current": 8, "memory.stat": "slab_reclaimable 3"}, 4),
        ("7:memory:/docker/hidden", {"memory/memory.limit_in_bytes": 5000}, 5000),
        (
            "7:memory:/",
            {
                "memory/memory.limit_in_bytes": UNLIMITED,
                "memory/memory.stat": "hierarchical_memory_limit 700",
            },
            700,
        ),
    ],
)
def test_each_kind_of_limit_is_found(tmp_path, line, files, free):
    assert make_groups(tmp_path, line, files)() == [free]


def test_a_system_without_control_groups_has_no_limit(tmp_path):
    assert control_group_limits(tmp_path / "missing", tmp_path) == []


def test_a_solve_gets_only_what_the_other_tasks_leave(tmp_path, monkeypatch):
    files = group_files(2, "job", 8 * 10**9, 79 * 10**8, 0, 10**8)
    limits = make_groups(tmp_path, "0::/job", files)
    monkeypatch.setattr(resources, "control_group_limits", limits)
    assert resources.memory_bytes(MPI.COMM_SELF) == 1e8
    assert resources.has_room(MPI.COMM_SELF, 8e7)
    assert not resources.has_room(MPI.COMM_SELF, 1e8)
    monkeypatch.setenv("PHYSARUM_MEMORY_GB", "100")
    assert resources.has_room(MPI.COMM_SELF, 1e9)
