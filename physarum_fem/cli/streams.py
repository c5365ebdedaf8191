"""The command's output: who speaks, and to what. Nothing here loads MPI."""

import io
import os
import sys
from contextlib import suppress
from typing import Any

from physarum_fem.machine.job import launched_rank

# Tells the ranks that their output, which the launcher pipes, ends on a terminal this wide.
TERMINAL = "PHYSARUM_TERMINAL"


class Forgiving(io.FileIO):
    """An output stream whose reader may go away without ending the run."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        with suppress(OSError):
            while rest:
                rest = rest[super().write(rest) or 0 :]
        return len(data)


def speak(aloud: bool) -> None:
    """Send this process's output on, even into a closed pipe, or else drop it."""
    for name, descriptor in (("stdout", 1), ("stderr", 2)):
        if (stream := getattr(sys, f"__{name}__")) is not None:
            raw = Forgiving(descriptor) if aloud else io.FileIO(os.devnull, "w")
            text = io.TextIOWrapper(raw, stream.encoding, "backslashreplace", write_through=True)
            setattr(sys, name, text)


def has_terminal() -> bool:
    """Whether the output ends on a terminal. Open MPI gives each rank one, even in a batch job."""
    return TERMINAL in os.environ or (launched_rank() is None and sys.stdout.isatty())
