"""A signal handler that ends the process at the second signal.

Python runs its own handlers between two lines of Python, so never while MPI waits or Gmsh meshes.
"""

from libc.errno cimport errno
from libc.string cimport memset, strlen
from posix.signal cimport SA_ONSTACK, sigaction, sigaction_t
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec
from posix.unistd cimport _exit, write


cdef extern from "Python.h":
    int PyErr_SetInterruptEx(int number) nogil


cdef double first = -1, echo = 0
cdef bytes kept = b""
cdef const char *farewell = kept


cdef void handle(int number) noexcept nogil:
    global errno, first
    cdef timespec clock
    cdef int interrupted = errno
    clock_gettime(CLOCK_MONOTONIC, &clock)
    cdef double now = clock.tv_sec + 1e-9 * clock.tv_nsec
    if first < 0:
        first = now
    elif now - first > echo:
        <void>(write(2, farewell, strlen(farewell)) + 1)
        _exit(128 + number)
    PyErr_SetInterruptEx(number)
    errno = interrupted


def watch(int number, double seconds, bytes message):
    """Pass a signal on to Python's handler, or exit with a message if it follows another."""
    global echo, farewell, kept
    cdef sigaction_t action
    farewell, kept, echo = message, message, seconds
    memset(&action, 0, sizeof(action))
    action.sa_handler, action.sa_flags = handle, SA_ONSTACK
    sigaction(number, &action, NULL)


def forget():
    """Count the next signal as the first."""
    global first
    first = -1
