"""The program that `call_isolated` runs: child.py PARENT LIBRARY FILE FUNCTION.

It imports nothing from the package. Arguments and answer are pickled, on the standard streams.
"""

import ctypes
import importlib
import math
import os
import pickle
import resource
import runpy
import signal
import sys

LOADED = b"\0loaded\0"
CANNOT_IMPORT, NO_MEMORY = 97, 98
PR_SET_PDEATHSIG = 1


def die_with(parent: int) -> None:
    """Have this process killed when its parent dies. Only Linux offers that."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)


def _limit(seconds: float, memory: float) -> None:
    """Allow so much more processor time and so many more bytes. Only Linux tells the bytes."""
    wanted = {resource.RLIMIT_CORE: 0.0, resource.RLIMIT_CPU: sum(os.times()[:2]) + seconds}
    if sys.platform == "linux":
        with open("/proc/self/statm") as pages:
            wanted[resource.RLIMIT_DATA] = (
                int(pages.read().split()[5]) * resource.getpagesize() + memory
            )
    for kind, amount in wanted.items():
        soft, hard = resource.getrlimit(kind)
        if amount < (2**62 if soft == resource.RLIM_INFINITY else soft):
            resource.setrlimit(kind, (math.ceil(amount), hard))


def _serve(parent: str, library: str, file: str, function: str) -> None:
    die_with(int(parent))
    with os.fdopen(os.dup(1), "wb") as answers:
        # What the library prints must not mix with the answer.
        os.dup2(2, 1)
        importlib.import_module(library)
        answers.write(LOADED)
        answers.flush()
        arguments, limits = pickle.load(sys.stdin.buffer)
        _limit(*limits)
        try:
            answer = runpy.run_path(file)[function](*arguments)
        except MemoryError:
            sys.exit(NO_MEMORY)
        except ImportError as error:
            print(error, file=sys.stderr)
            sys.exit(CANNOT_IMPORT)
        pickle.dump(answer, answers)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
