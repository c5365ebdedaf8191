"""The output folder: choosing it, locking it, and deciding which files may be replaced."""

import errno
import fcntl
import itertools
import os
import re
import time
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Self

from mpi4py import MPI

from physarum_fem.base.parallel import on_root, together
from physarum_fem.errors import InputError, OutputError
from physarum_fem.inputs.converters import FilePath
from physarum_fem.machine.stack import separate_tasks_warning
from physarum_fem.output.lease import LeaseHeldError, acquire_lease
from physarum_fem.output.storage import temporary_path, writing

# All files that a run may write, in the order in which they are removed when it overwrites.
RUN_FILES = (
    "summary.json",
    "checkpoint.h5",
    "checkpoint.previous.h5",
    "checkpoint.damaged.h5",
    "fields.xdmf",
    "fields.h5",
    "fields.jsonl",
    "history.csv",
    "case.toml",
    "conductance.png",
    "edges.csv",
    "network.graphml",
    "network.vtu",
)
# The further files of a `Writer`, which count as results wherever fields.h5 does.
FIELDS_PART_NAME = re.compile(r"fields\.part\d+\.h5")
# A new file may take this long to become visible on another host. It is a round value. A much
# smaller one could refuse a slow shared file system, and a larger one only delays the refusal.
FILE_VISIBILITY_SECONDS = 5.0


class Folder:
    """A context in which one run holds the lock on a folder. Entering it is collective.

    The operating system holds the lock, and releases it however the process ends. Since other hosts
    may not see that lock, the run also holds a lease. A folder that the context created is removed
    again if nothing was written to it.

    Args:
        comm: the ranks that write to the folder.
        path: the folder, which is created if it does not exist.
        results: the names of the files that count as results.
    """

    def __init__(self, comm: MPI.Comm, path: Path, results: Collection[str] = RUN_FILES) -> None:
        self.comm = comm
        self.path = path
        self._results = results
        self._lock = ExitStack()
        self._lease = ExitStack()
        self._created: list[Path] = []

    def __enter__(self) -> Self:
        on_root(self.comm, self._acquire_lock)
        try:
            self._require_shared()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._lease.close()
        _remove_if_unused(self._created)
        self._lock.close()

    def claim(
        self, *, overwrite: bool, inputs: Iterable[Path] = (), can_resume: bool = True
    ) -> None:
        """Remove earlier results if `overwrite` is true, and otherwise refuse a folder with any.

        A result that is one of the `inputs` is never removed: the folder is refused. Files that are
        not results are left alone. `can_resume` says whether the caller could continue a run.
        Collective.
        """
        on_root(self.comm, lambda: self._remove_results(overwrite, inputs, can_resume))

    def list_results(self) -> dict[Path, int]:
        """The results in the folder, each with the time of its last change. Not collective."""
        paths = [self.path / name for name in self._results if (self.path / name).exists()]
        if "fields.h5" in self._results:
            candidates = sorted(self.path.glob("fields.part*.h5"))
            paths += [path for path in candidates if FIELDS_PART_NAME.fullmatch(path.name)]
        return {path: path.stat().st_mtime_ns for path in paths}

    def remove(self, listed: Mapping[Path, int]) -> None:
        """Remove temporary files, and the results from `list_results`. Only rank 0 calls this.

        A file that has changed since it was listed is the user's own, and is kept.
        """
        current = self.list_results()
        unchanged = [path for path in listed if current.get(path) == listed[path]]
        for path in [*unchanged, *self.path.glob(".partial-*")]:
            with writing(path):
                path.unlink()

    def _acquire_lock(self) -> None:
        """Create the folder, lock it and take its lease. Only rank 0 calls this."""
        try:
            with ExitStack() as held:
                missing = [path for path in (self.path, *self.path.parents) if not path.exists()]
                self.path.mkdir(parents=True, exist_ok=True)
                lock_file = held.enter_context((self.path / ".lock").open("ab"))
                self._lease = acquire_lease(self.path, is_locked=self._try_to_lock(lock_file))
                self._lock = held.pop_all()
        except LeaseHeldError as error:
            raise self._in_use(f" from the host {error}") from None
        except OSError as error:
            raise _unusable_folder(self.path, error) from None
        self._created = missing

    def _try_to_lock(self, file: IO[bytes]) -> bool:
        """Lock a file, or return False if the file system has no locks."""
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise self._in_use("") from None
            return False
        return True

    def _in_use(self, origin: str) -> InputError:
        """The error for a folder that another run holds. `origin` says where, if known."""
        if (warning := separate_tasks_warning()) is not None:
            return InputError(f"only one task can write to {self.path}. {warning}")
        return InputError(
            f"another run is writing to {self.path}{origin}. Wait for it, or choose another folder."
        )

    def _require_shared(self) -> None:
        """Check that every rank finds a file that rank 0 has just created, and can write to it."""
        if self.comm.size == 1:
            return

        def create_test_file() -> str:
            path = temporary_path(self.path / uuid.uuid4().hex)
            with writing(self.path):
                path.touch()
            return path.name

        test_file = self.path / on_root(self.comm, create_test_file)
        try:
            with together(self.comm):
                if not _becomes_visible(test_file):
                    raise InputError(
                        f"all ranks must share the folder {self.path}, but rank {self.comm.rank} "
                        f"on {MPI.Get_processor_name()} does not see what rank 0 writes there. "
                        "Choose a folder on a shared file system."
                    )
                with writing(self.path):
                    test_file.open("r+b").close()
        finally:
            on_root(self.comm, test_file.unlink)

    def _remove_results(self, overwrite: bool, inputs: Iterable[Path], can_resume: bool) -> None:
        """The work of `claim`. Only rank 0 calls this."""
        existing = self.list_results()
        conflicts = {path.resolve() for path in existing} & {path.resolve() for path in inputs}
        if conflicts:
            raise InputError(
                f"the results would replace the input {min(conflicts)}. Choose another folder."
            )
        if existing and not overwrite:
            # Only a run can be resumed, and not a fit or a refinement study.
            is_run = can_resume and self._results == RUN_FILES
            remedy = "overwrite or to resume" if is_run else "overwrite"
            raise InputError(
                f"{self.path} already holds results ({next(iter(existing)).name}). Choose another "
                f"folder, or ask to {remedy}."
            )
        self.remove(existing)


def _becomes_visible(path: Path) -> bool:
    """Whether this rank finds a file within `FILE_VISIBILITY_SECONDS`."""
    deadline = time.monotonic() + FILE_VISIBILITY_SECONDS
    while not os.path.exists(path):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
        # An NFS client caches that a file is missing. Opening the folder makes it ask again.
        for folder in path.absolute().parents:
            with suppress(OSError):
                os.scandir(folder).close()
    return True


@contextmanager
def chosen_folder(
    comm: MPI.Comm, out: FilePath | None, name: str, *, latest: bool
) -> Iterator[Path]:
    """The output folder: `out`, or else one of results/NAME, results/NAME-2, ... Collective.

    The first unused of these folders is taken, or with `latest` the last used one, if there is one.
    An unused folder is created at once, so that runs which start together get different folders.
    It is removed again if it stays empty.
    """
    created: list[Path] = []

    def choose() -> Path:
        if latest:
            used = list(itertools.takewhile(Path.exists, _numbered_folders(name)))
            if used:
                return used[-1]
        had_parent = Path("results").exists()
        path = next(path for path in _numbered_folders(name) if _create_if_unused(path))
        created.append(path)
        if not had_parent:
            created.append(path.parent)
        return path

    try:
        yield Path(out) if out else on_root(comm, choose)
    finally:
        _remove_if_unused(created)


def _numbered_folders(name: str) -> Iterator[Path]:
    yield Path("results", name)
    for number in itertools.count(2):
        yield Path("results", f"{name}-{number}")


def _create_if_unused(path: Path) -> bool:
    """Create a folder. Returns False if its name is already in use."""
    try:
        path.mkdir(parents=True)
    except OSError as error:
        if os.path.lexists(path):
            return False
        raise _unusable_folder(path, error) from None
    return True


def _unusable_folder(path: Path, error: OSError) -> InputError | OutputError:
    """The error for a folder that cannot be used. A full disk is no fault of the input."""
    message = f"the folder {path} cannot be used: {error.strerror}."
    is_disk_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    return OutputError(message) if is_disk_full else InputError(message)


def _remove_if_unused(created: list[Path]) -> None:
    """Remove a new folder that holds at most its lock, and then its new parents if they are empty.

    `created` lists the folder first, and then its parents from the inside out.
    """
    with suppress(OSError):
        if created and os.listdir(created[0]) == [".lock"]:
            (created[0] / ".lock").unlink()
        for folder in created:
            folder.rmdir()
