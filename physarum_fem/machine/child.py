"""The program that `call_isolated` runs: child.py PARENT LIBRARY FILE FUNCTION.

It imports nothing from the package. Arguments and answer are pickled, on the standard streams.
"""

import ctypes
import importlib
import os
import pickle
import runpy
import signal
import sys

LOADED = b"\0loaded\0"
CANNOT_IMPORT = 97
PR_SET_PDEATHSIG = 1


def die_with(parent: int) -> None:
    """Have this process killed when its parent dies. Only Linux offers that."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)


def _serve(parent: str, library: str, file: str, function: str) -> None:
    die_with(int(parent))
    with os.fdopen(os.dup(1), "wb") as answers:
        # What the library prints must not mix with the answer.
        os.dup2(2, 1)
        importlib.import_module(library)
        answers.write(LOADED)
        answers.flush()
        try:
            answer = runpy.run_path(file)[function](*pickle.load(sys.stdin.buffer))
        except ImportError as error:
            print(error, file=sys.stderr)
            sys.exit(CANNOT_IMPORT)
        pickle.dump(answer, answers)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
