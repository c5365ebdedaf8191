"""The standard output and standard error of the command. Nothing here loads MPI.

A failed write never interrupts a command, which may still have files to write. But if the standard
output holds a result, and some of it was lost, the command ends with an error. A closed pipe is no
loss, since its reader has asked for no more.
"""

import errno
import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from physarum_fem.machine.job import launched_rank

# The launcher pipes the output of the ranks. If that output ends on a terminal, this environment
# variable tells the ranks the terminal's width.
TERMINAL_WIDTH_VARIABLE = "PHYSARUM_TERMINAL"
# The exit statuses with which a command has printed its result: success, and no convergence.
STATUSES_WITH_RESULT = (None, 0, 3)


@dataclass
class _StandardOutput:
    """What is known of the standard output of this process.

    Attributes:
        is_log: whether it holds only progress, and reports on results that are in files.
        failure: the error of the last write that lost some text, or None.
    """

    is_log: bool = False
    failure: OSError | None = None


_standard_output = _StandardOutput()


class ErrorIgnoringStream(io.FileIO):
    """An output stream that raises no write errors. It notes them for `requiring_output`."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)

    def write(self, data: Any) -> int:
        remaining = memoryview(data)
        try:
            while remaining:
                # A nonblocking stream returns None if it could write nothing.
                written = super().write(remaining) or 0
                remaining = remaining[written:]
        except OSError as error:
            if self.fileno() == 1 and not isinstance(error, ConnectionError):
                _standard_output.failure = error
        return len(data)


def set_output(*, enabled: bool) -> None:
    """Replace `sys.stdout` and `sys.stderr`.

    If the output is enabled, the new streams raise no write errors. Otherwise they discard all
    text.
    """
    for name, descriptor in (("stdout", 1), ("stderr", 2)):
        _occupy_if_closed(descriptor)
        encoding = getattr(getattr(sys, f"__{name}__"), "encoding", "utf-8")
        raw = ErrorIgnoringStream(descriptor) if enabled else io.FileIO(os.devnull, "w")
        setattr(sys, name, io.TextIOWrapper(raw, encoding, "backslashreplace", write_through=True))


def _occupy_if_closed(descriptor: int) -> None:
    """Give a closed descriptor a file that refuses all writes.

    Otherwise the next file to be opened would get that descriptor, and with it the printed text.
    """
    try:
        os.fstat(descriptor)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_RDONLY), descriptor)
        os.set_inheritable(descriptor, True)


def treat_output_as_log() -> None:
    """Declare that the results of this command are files, so that its printed text may be lost."""
    _standard_output.is_log = True


@contextmanager
def requiring_output() -> Iterator[None]:
    """Change the exit of the block to a failure if it has printed a result that was lost."""
    try:
        yield
    except SystemExit as ending:
        if _standard_output.is_log or ending.code not in STATUSES_WITH_RESULT:
            raise
        if (failure := _standard_output.failure or _failure_to_store()) is None:
            raise
        print(f"The standard output could not be written: {failure.strerror}.", file=sys.stderr)
        sys.exit(1)


def _failure_to_store() -> OSError | None:
    """The error in flushing the standard output to its disk. NFS reports a full disk only then."""
    if stat.S_ISREG(os.fstat(1).st_mode):
        try:
            os.fsync(1)
        except OSError as error:
            return error if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO) else None
    return None


def has_terminal() -> bool:
    """Whether the output ends on a terminal.

    A rank cannot rely on `isatty`, since Open MPI gives each rank a terminal even in a batch job.
    """
    if TERMINAL_WIDTH_VARIABLE in os.environ:
        return True
    return launched_rank() is None and sys.stdout.isatty()
