"""One BLAS thread for the package's work, unless the user has chosen a number.

Its dense blocks are too small for more to pay, and the idle ones spin on other solves' cores.
"""

import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Each of these may bring a BLAS of its own.
LOADERS = ("numpy", "scipy.linalg", "petsc4py.PETSc")

_lock = threading.Lock()
_limits: list[Any] = []
_users = 0


def limit_the_process() -> None:
    """Keep the libraries that are yet to load from starting any threads."""
    if not os.environ.keys() & VARIABLES:
        os.environ.update(dict.fromkeys(VARIABLES, "1"))


@contextmanager
def one_thread() -> Iterator[None]:
    """Within the block only, so that the user's own program keeps its threads."""
    global _users
    if any(name in os.environ for name in VARIABLES):
        yield
        return
    with _lock:
        if not _users:
            _limits.append(_pools(sum(name in sys.modules for name in LOADERS)).limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.pop().restore_original_limits()


def on_one_thread[T](steps: Iterable[T]) -> Iterator[T]:
    """The same items, each made within `one_thread`."""
    steps = iter(steps)
    while True:
        with one_thread():
            try:
                step = next(steps)
            except StopIteration:
                return
        yield step


@lru_cache(maxsize=1)
def _pools(loaded: int) -> Any:
    """The search for the libraries is slow, so it is repeated only once more have `loaded`."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
