"""A lease, which keeps runs on different hosts out of one folder without relying on file locks.

Some shared file systems have no locks, or grant the same lock once on each host, as Lustre does
with the option localflock. So a run also creates a file `.lease-HOST-PID-TOKEN`, and changes its
contents at a fixed interval. A lease whose contents no longer change belongs to a run that was
killed. No clocks of different hosts are compared.

A run holds the folder if it finds no other valid lease after it has created its own. Of two runs
that start together, at least one therefore finds the other. That one withdraws and tries again.
"""

import errno
import os
import random
import threading
import time
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path

from physarum_fem.errors import logger
from physarum_fem.machine.heartbeat import beat

LEASE_PREFIX = ".lease-"
# The interval at which a run renews its lease. It is a round value. A smaller one loads the file
# server, and a larger one delays the refusal of a second run.
LEASE_RENEWAL_SECONDS = 2.0
# A lease has expired if it is not renewed for this long. It is a round value. With a smaller one a
# slow file server could make a run seem dead, and a larger one delays the run after a killed one.
LEASE_EXPIRY_SECONDS = 20.0
# The interval at which another run's lease is read, and the longest pause after two runs have met.
# It is a round value, well above the time that it takes to create a file.
LEASE_POLL_SECONDS = 0.1


class LeaseHeldError(Exception):
    """Another run holds the lease. The argument is the name of its host."""


def acquire_lease(folder: Path, *, is_locked: bool = False) -> ExitStack:
    """Take the lease on a folder, and return an object whose `close` gives it up. Not collective.

    If the caller has the folder's file lock, it `is_locked`, and no other run of this host holds
    it.

    Raises:
        LeaseHeldError: if another run holds the lease.
    """
    expired: set[Path] = set()
    while True:
        for other in _leases(folder) - expired:
            if _is_renewed(other, is_locked):
                raise LeaseHeldError(_holder(other)[0])
            expired.add(other)
            # The lease of another user may be impossible to remove.
            _remove(other)
        name = f"{LEASE_PREFIX}{os.uname().nodename}-{os.getpid()}-{uuid.uuid4().hex}"
        with ExitStack() as lease:
            _create_and_renew(folder.absolute() / name, lease)
            if _leases(folder) - expired <= {folder / name}:
                return lease.pop_all()
        # Two runs whose programs have set the same seed must still pause for different times.
        time.sleep(random.SystemRandom().uniform(0, LEASE_POLL_SECONDS))


def _leases(folder: Path) -> set[Path]:
    return set(folder.glob(f"{LEASE_PREFIX}*-[0-9]*-*"))


def _holder(lease: Path) -> tuple[str, str]:
    """The host and the process id of the run that created a lease."""
    host, process, _ = lease.name.removeprefix(LEASE_PREFIX).rsplit("-", 2)
    return host, process


def _create_and_renew(path: Path, cleanup: ExitStack) -> None:
    """Create a lease, and renew it on a thread until `cleanup` is closed."""
    cleanup.callback(_remove, path)
    file = cleanup.enter_context(path.open("xb"))
    stop_reader, stop_writer = os.pipe()
    cleanup.callback(os.close, stop_reader)
    cleanup.callback(os.close, stop_writer)
    arguments = (file.fileno(), stop_reader, LEASE_RENEWAL_SECONDS)
    thread = threading.Thread(target=beat, args=arguments, daemon=True)
    thread.start()
    cleanup.callback(thread.join)
    cleanup.callback(os.write, stop_writer, b"stop")


def _is_renewed(lease: Path, is_locked: bool) -> bool:
    """Read a lease repeatedly, until it is renewed, is given up or has expired."""
    host, process = _holder(lease)
    if host == os.uname().nodename and (is_locked or _has_ended(process)):
        return False
    logger.info(f"Checking whether a run on {host} still writes to {lease.parent}.")
    deadline = time.monotonic() + LEASE_EXPIRY_SECONDS
    try:
        first_contents = lease.read_bytes()
        while time.monotonic() < deadline:
            time.sleep(LEASE_POLL_SECONDS)
            # An NFS client asks the server for changes whenever a file is opened.
            if lease.read_bytes() != first_contents:
                return True
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):
            raise
    return False


def _has_ended(process: str) -> bool:
    """Whether this host has no process with an id."""
    try:
        os.kill(int(process), 0)
    except (PermissionError, ValueError):
        return False
    except ProcessLookupError:
        return True
    return False


def _remove(lease: Path) -> None:
    with suppress(OSError):
        lease.unlink()
