"""Folders and files that several hosts share, on file systems whose locks do not reach them all."""

import errno
import fcntl
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest

import physarum_fem as pf
from physarum_fem.base.parallel import block_range, on_root
from physarum_fem.output import lease, storage
from support import WORLD, write

# A run on another host, whose file lock this host would not see. It then stays in a call that
# holds Python's global lock, as it would in a long factorisation.
OTHER_HOST = """
import ctypes, os, pathlib, types
from physarum_fem.output import lease
os.uname = lambda: types.SimpleNamespace(nodename="node-7")
lease.LEASE_RENEWAL_SECONDS = 0.02
held = lease.acquire_lease(pathlib.Path("out"))
print(flush=True)
ctypes.PyDLL(None).sleep(200)
"""


def leases():
    return list(Path("out").glob(".lease-*"))


def test_a_run_on_another_host_keeps_its_folder_until_it_is_killed(folder, monkeypatch):
    power = pf.run(write("a.toml"), "out").state.power
    with subprocess.Popen([sys.executable, "-c", OTHER_HOST], stdout=subprocess.PIPE) as other:
        try:
            other.stdout.readline()
            with pytest.raises(pf.InputError, match="writing to out from the host node-7. Wait"):
                pf.run("a.toml", "out", overwrite=True)
        finally:
            other.kill()
    assert len(leases()) == 1
    monkeypatch.setattr(lease, "LEASE_EXPIRY_SECONDS", 0.2)
    assert pf.run("a.toml", "out", resume=True).state.power == pytest.approx(power)
    assert leases() == []


def test_the_lease_of_an_ended_process_of_this_host_expires_at_once(folder, monkeypatch):
    with subprocess.Popen(["true"]) as ended:
        name = f".lease-{os.uname().nodename}-{ended.pid}-a"
    Path("out").mkdir()
    Path("out", name).touch()
    monkeypatch.setattr(lease.time, "sleep", pytest.fail)
    lease.acquire_lease(Path("out")).close()
    assert leases() == []


def test_the_file_lock_overrides_a_lease_whose_process_id_is_still_in_use(folder, monkeypatch):
    waits = []
    Path("out").mkdir()
    Path("out", f".lease-{os.uname().nodename}-{os.getpid()}-a").touch()
    monkeypatch.setattr(lease.logger, "info", waits.append)
    assert pf.run(write("a.toml"), "out").state.status == "converged"
    assert leases() == []
    assert not any("Checking whether" in text for text in waits)


def test_a_file_system_without_locks_is_guarded_too(folder, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSYS, "no locks")

    def start_second_run(state):
        with pytest.raises(pf.InputError, match="another run is writing"):
            pf.run("a.toml", "out", resume=True)

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lease, "LEASE_RENEWAL_SECONDS", 0.02)
    assert pf.run(write("a.toml"), "out", monitor=start_second_run).summary["status"] == "converged"


@pytest.mark.parametrize("runs", [2, 3, 8])
def test_exactly_one_of_the_runs_that_start_together_gets_the_folder(tmp_path, monkeypatch, runs):
    barrier = threading.Barrier(runs)
    has_met = threading.local()
    create = lease._create_and_renew  # noqa: SLF001

    def create_together(*arguments):
        """At the first attempt, every run creates its lease before any looks for the others."""
        if getattr(has_met, "value", False):
            return create(*arguments)
        has_met.value = True
        barrier.wait()
        create(*arguments)
        return barrier.wait()

    monkeypatch.setattr(lease, "_create_and_renew", create_together)
    monkeypatch.setattr(lease, "LEASE_RENEWAL_SECONDS", 0.02)
    with ThreadPoolExecutor(runs) as pool:
        attempts = [pool.submit(lease.acquire_lease, tmp_path) for _ in range(runs)]
    (winner,) = (attempt for attempt in attempts if attempt.exception() is None)
    winner.result().close()
    errors = [type(attempt.exception()) for attempt in attempts if attempt is not winner]
    assert errors == [lease.LeaseHeldError] * (runs - 1)
    assert os.listdir(tmp_path) == []


@pytest.mark.ranks
@pytest.mark.parametrize("hosts", [["alpha", "alpha"], ["alpha", "beta"]])
def test_blocks_are_written_so_that_nfs_sends_only_their_own_bytes(folder, monkeypatch, hosts):
    """The NFS client never widens a synchronous write, and reads no page of a write-only file."""
    random = np.random.default_rng(0)
    arrays = {f"rows{count}": random.normal(size=(count, 3)) for count in (1, 171, 5000)}
    shapes = {name: (array.shape, "<f8") for name, array in arrays.items()}
    path = Path("a.h5")
    locations = on_root(WORLD, lambda: storage.allocate_file(path, {}, shapes))
    blocks = {name: array[block_range(WORLD, len(array))] for name, array in arrays.items()}
    flags = []
    monkeypatch.setattr(storage, "hosts", lambda comm: hosts)
    monkeypatch.setattr(os, "fsync", lambda file: flags.append(fcntl.fcntl(file, fcntl.F_GETFL)))
    # On NFS, a range lock would conflict with the lock of the reader.
    monkeypatch.setattr(fcntl, "lockf", pytest.fail)
    with h5py.File(path, "r"):
        storage.write_blocks(WORLD, path, locations, blocks)
    (flag,) = flags
    assert flag & os.O_ACCMODE == os.O_WRONLY
    assert bool(flag & os.O_DSYNC) == ("beta" in hosts)
    with h5py.File(path, "r") as file:
        for name, array in arrays.items():
            assert np.array_equal(file[name], array)
