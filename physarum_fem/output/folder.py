"""The output folder: who may write to it, and what may be replaced."""

import errno
import fcntl
import itertools
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import IO, Self

from mpi4py import MPI

from physarum_fem.errors import InputError
from physarum_fem.parallel import on_root

STATES = (
    "checkpoint.h5",
    "checkpoint.previous.h5",
    "checkpoint.damaged.h5",
    "fields.xdmf",
    "fields.h5",
)
PRODUCTS = ("conductance.png", "edges.csv", "network.graphml", "network.vtu")
RESULTS = ("summary.json", *STATES, "history.csv", "case.toml", *PRODUCTS)


class Folder:
    """A folder that one run holds for as long as the context lasts. Collective.

    The lock is the system's own, so it ends with the process, however that ends.
    """

    def __init__(self, comm: MPI.Comm, path: Path, results: Collection[str] = RESULTS) -> None:
        self.comm, self.path, self._results = comm, path, results
        self._lock: IO[bytes] | None = None

    def __enter__(self) -> Self:
        on_root(self.comm, self._acquire)
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            self._lock.close()

    def claim(self, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
        """Make sure that no results are in the way. Other files are left alone."""
        on_root(self.comm, lambda: self._clear(overwrite, inputs))

    def _acquire(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / ".lock").open("ab")
        except OSError as error:
            raise InputError(f"the folder {self.path} cannot be used: {error.strerror}.") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Some parallel file systems have no locks. A run there goes unguarded.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                self._lock.close()
                raise InputError(
                    f"another run is writing to {self.path}. Wait for it, or choose another folder."
                ) from None

    def _clear(self, overwrite: bool, inputs: Iterable[Path]) -> None:
        present = [self.path / name for name in self._results if (self.path / name).exists()]
        if clash := {path.resolve() for path in present} & {path.resolve() for path in inputs}:
            raise InputError(
                f"the results would replace the input {min(clash)}. Choose another folder."
            )
        if present and not overwrite:
            raise InputError(
                f"{self.path} already holds results ({present[0].name}). Choose another folder, "
                "or ask to overwrite or to resume."
            )
        for path in [*present, *self.path.glob(".partial-*")]:
            path.unlink()


def default_folder(name: str, *, latest: bool) -> Path:
    """The first unused of results/NAME, results/NAME-2, ..., or the `latest` that is used."""
    paths = (Path("results", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))
    previous = None
    while (path := next(paths)).exists():
        previous = path
    return previous if latest and previous else path
