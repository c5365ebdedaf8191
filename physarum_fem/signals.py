"""The signals that ask a run to end. Nothing here loads MPI."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Those of a scheduler, and of a terminal that closes.
NOTICES = (signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP)

_noted: list[int] = []
_listeners = 0


@contextmanager
def noting(*numbers: int) -> Iterator[None]:
    """Within the block, note these signals rather than die of them. nohup keeps its effect."""
    global _listeners
    before = {}
    if threading.current_thread() is threading.main_thread():
        wanted = (
            n for n in numbers if signal.getsignal(n) is not signal.SIG_IGN or n != signal.SIGHUP
        )
        before = {n: signal.signal(n, lambda number, _: _noted.append(number)) for n in wanted}
        # Python ignores a closed pipe, but PETSc would abort.
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    _listeners += 1
    try:
        yield
    finally:
        _listeners -= 1
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if not _listeners:
            _noted.clear()


def asked_to_stop() -> bool:
    """Whether this process has noted a signal."""
    return bool(_noted)
