"""A loop that keeps changing a file, to show other hosts that this process is alive.

The loop runs without Python's global lock. A loop in Python would stand still during a long call to
PETSc or MPI, and the process would then seem to be dead.
"""

from posix.unistd cimport fsync, pwrite


cdef extern from "<poll.h>" nogil:
    struct pollfd:
        int fd
        short events
    short POLLIN
    int poll(pollfd *descriptors, unsigned long count, int milliseconds)


def beat(int file, int stop, double seconds):
    """Write a rising count to the descriptor `file` at an interval, until `stop` can be read."""
    cdef unsigned long long count = 0
    cdef pollfd request
    request.fd = stop
    request.events = POLLIN
    with nogil:
        while poll(&request, 1, <int>(1000 * seconds)) <= 0:
            count += 1
            if pwrite(file, &count, sizeof(count), 0) > 0:
                fsync(file)
