"""Reductions over the ranks, errors that all ranks raise together, and redistribution of rows.

Every function and method here is collective, unless its docstring says otherwise.
"""

import gc
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from petsc4py import PETSc

from physarum_fem.base.arrays import FloatArray, IntArray
from physarum_fem.errors import InputError, PhysarumError, warnings_from
from physarum_fem.machine.libraries import failed_load

# The histogram in `threshold` has this many bins for each factor of e. It is a round value, which
# finds the level to 2%. More bins would make the reduction longer.
THRESHOLD_BINS_PER_E = 50
# The last bin takes all keys below e^-55, or about 1e-24, of the largest key.
THRESHOLD_LAST_BIN = 55 * THRESHOLD_BINS_PER_E
# The number of communicators that must be free before a mesh is made. It is a round value above
# the number that a mesh and all its function spaces hold while they are being made.
SPARE_COMMUNICATORS = 32

# The communicators that `persistent_communicator` has made, one for each group of ranks.
_duplicates: list[MPI.Comm] = []


def summed(comm: MPI.Comm, values: ArrayLike) -> NDArray[Any]:
    """The sum of an array over the ranks, entry by entry."""
    result = np.array(values)
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.SUM)
    return result


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    """The sum of all entries on all ranks."""
    local = np.asarray(values).sum(dtype=np.float64)
    return float(local if comm.size == 1 else summed(comm, local))


def inner_product(comm: MPI.Comm, first: np.ndarray, second: np.ndarray) -> float:
    """The inner product of two vectors that are distributed over the ranks."""
    return total(comm, np.einsum("n,n->", first, second))


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The largest entry on any rank. A NaN counts as infinity, so that all ranks agree."""
    local = np.asarray(values, dtype=float).max(initial=-np.inf)
    result = np.array(np.inf if math.isnan(local) else local)
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return float(result)


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The smallest entry on any rank. A NaN counts as minus infinity."""
    return -largest(comm, -np.min(np.asarray(values, dtype=float), initial=np.inf))


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    """Whether any entry on any rank is true."""
    return total(comm, np.asarray(flags).any()) > 0


def threshold(comm: MPI.Comm, keys: NDArray[Any], amounts: NDArray[Any], wanted: float) -> float:
    """A weighted quantile: a level such that the entries with keys above it amount to `wanted`.

    The keys must not be negative. A histogram with logarithmic bins takes the place of a parallel
    sort, so the result is the highest such level rounded down to the edge of a bin. The result is
    zero if no bin before the last one reaches the wanted sum.
    """
    largest_key = largest(comm, keys)
    if largest_key == 0:
        largest_key = 1.0
    with np.errstate(divide="ignore"):
        bins = -np.log(keys / largest_key) * THRESHOLD_BINS_PER_E
        bins = np.minimum(bins, THRESHOLD_LAST_BIN).astype(int)
    histogram = summed(comm, np.bincount(bins, amounts, THRESHOLD_LAST_BIN + 1).astype(float))
    last_needed = int(np.searchsorted(np.cumsum(histogram), wanted))
    if last_needed >= len(histogram) - 1:
        return 0.0
    return largest_key * float(np.exp(-(last_needed + 1) / THRESHOLD_BINS_PER_E))


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of `count` over the lower ranks."""
    return sum(comm.allgather(int(count))[: comm.rank])


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise an error on every rank if the block raises one on any rank.

    The block must not make collective calls. The error of the lowest failing rank is used. If it
    is not a PhysarumError, the other ranks raise a RuntimeError that quotes it.
    """
    failure: Exception | None = None
    try:
        # Every rank may be reading the same graph on COMM_SELF, and only one of them should warn.
        with warnings_from(comm) if comm != MPI.COMM_SELF else nullcontext():
            yield
    except Exception as error:
        if not isinstance(error, PhysarumError) and comm.size == 1:
            raise
        failure = failed_load(error) or error
    if not anywhere(comm, failure is not None):
        return
    failing_rank = int(smallest(comm, comm.size if failure is None else comm.rank))
    shared = failure if isinstance(failure, PhysarumError) else RuntimeError(repr(failure))
    shared = comm.bcast(shared, root=failing_rank)
    if failure is not None and comm.rank == failing_rank:
        raise failure
    raise shared


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and give its result or its error to every rank."""
    with together(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


def block_range(comm: MPI.Comm, size: int) -> slice:
    """This rank's rows when `size` rows are distributed in contiguous blocks. Not collective."""
    return slice(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)


def same_ranks(first: MPI.Comm, second: MPI.Comm) -> bool:
    """Whether two communicators have the same ranks in the same order. Not collective."""
    return MPI.Comm.Compare(first, second) in (MPI.IDENT, MPI.CONGRUENT)


def require_same_ranks(comm: MPI.Comm, problem_comm: MPI.Comm) -> None:
    """Refuse a state or a field whose mesh is on other ranks than a problem's. Not collective."""
    if not same_ranks(comm, problem_comm):
        raise InputError(
            f"its mesh lies on other ranks than the problem's mesh: on {comm.size} against "
            f"{problem_comm.size}, or in another order. Save the state, and load it with "
            "load_state(folder, comm=problem.comm)."
        )


def persistent_communicator(comm: MPI.Comm) -> MPI.Comm:
    """A communicator with the same ranks that is never freed.

    A mesh frees its communicator when it is destroyed, but PETSc objects may live longer. One
    duplicate serves all meshes on the same ranks, so that a long series of solves does not run out
    of communicators.
    """
    for known in (MPI.COMM_SELF, MPI.COMM_WORLD, *_duplicates):
        if same_ranks(comm, known):
            # In parallel, petsc4py frees unreferenced objects only when it is asked to.
            PETSc.garbage_cleanup(known)
            return known
    _duplicates.append(comm.Dup())
    return _duplicates[-1]


def require_communicators(comm: MPI.Comm) -> None:
    """Raise an error if MPI cannot make a few more communicators, since DOLFINx would abort.

    If the first attempt fails, unreferenced meshes are collected and a second attempt is made.
    """
    for _ in range(2):
        spare: list[MPI.Comm] = []
        with suppress(MPI.Exception):
            while len(spare) < SPARE_COMMUNICATORS:
                spare.append(comm.Dup())
        for each in spare:
            each.Free()
        if len(spare) == SPARE_COMMUNICATORS:
            return
        gc.collect()
    raise PhysarumError(
        "MPI has run out of communicators: each mesh that is kept holds a few. "
        "Reuse one domain, or keep plain numbers and arrays in place of states and problems."
    )


class Scatter:
    """A communication pattern for the rows of a distributed array, on a PETSc star forest.

    Each rank holds one contiguous block of the rows, and the blocks are in rank order. Each rank
    also lists rows of any block by their global index, in order to read or to write them.

    Args:
        comm: the communicator.
        indices: the global indices of the rows that this rank lists. They may repeat.
        held: the number of rows in this rank's block.
    """

    def __init__(self, comm: MPI.Comm, indices: IntArray, held: int) -> None:
        self._index_count = len(indices)
        self._block_size = held
        # On one rank, indexing with NumPy is faster than a star forest.
        self._serial_indices = np.asarray(indices, dtype=np.intp) if comm.size == 1 else None
        if comm.size == 1:
            return
        block_starts = np.cumsum([0, *comm.allgather(held)])
        owners = np.searchsorted(block_starts, indices, side="right") - 1
        roots = np.empty((len(indices), 2), dtype=PETSc.IntType)
        roots[:, 0] = owners
        roots[:, 1] = indices - block_starts.take(owners)
        self._forest = PETSc.SF().create(persistent_communicator(comm))
        self._forest.setGraph(held, None, roots.ravel())

    @classmethod
    def even(cls, comm: MPI.Comm, indices: IntArray, size: int) -> "Scatter":
        """The scatter for an array of `size` rows that is distributed as in `block_range`."""
        block = block_range(comm, size)
        return cls(comm, indices, block.stop - block.start)

    def fetch(self, block: NDArray[Any]) -> NDArray[Any]:
        """The rows that this rank listed, read from the blocks of all ranks."""
        if self._serial_indices is not None:
            return block.take(self._serial_indices, axis=0)
        rows = np.empty((self._index_count, *block.shape[1:]), dtype=block.dtype)
        arguments = (_row_type(block), np.ascontiguousarray(block), rows, MPI.REPLACE)
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)
        return rows

    def deliver(self, rows: NDArray[Any]) -> NDArray[Any]:
        """This rank's block, after all ranks have written their listed rows. Other rows are 0."""
        if self._serial_indices is None:
            return self._reduce(_row_type(rows), rows, MPI.REPLACE)
        block = np.zeros((self._block_size, *rows.shape[1:]), dtype=rows.dtype)
        block[self._serial_indices] = rows
        return block

    def accumulate(self, values: FloatArray, operation: MPI.Op = MPI.SUM) -> FloatArray:
        """This rank's block, after all ranks have added one scalar for each listed index.

        With MPI.MAX as the operation, each entry is the maximum of its values and zero.
        """
        if self._serial_indices is not None:
            block = np.zeros(self._block_size)
            combine = np.add if operation == MPI.SUM else np.maximum
            combine.at(block, self._serial_indices, values)
            return block
        return self._reduce(MPI.DOUBLE, values, operation)

    def _reduce(
        self, datatype: MPI.Datatype, rows: NDArray[Any], operation: MPI.Op
    ) -> NDArray[Any]:
        block = np.zeros((self._block_size, *rows.shape[1:]), dtype=rows.dtype)
        arguments = (datatype, np.ascontiguousarray(rows), block, operation)
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)
        return block


def exchange_rows(comm: MPI.Comm, rows: NDArray[Any], destinations: IntArray) -> NDArray[Any]:
    """Send each row to its destination rank, and return the received rows in rank order."""
    if comm.size == 1:
        return rows
    send_counts = np.bincount(destinations, minlength=comm.size)
    order = np.argsort(destinations, kind="stable")
    receive_counts = np.array(comm.alltoall(send_counts.tolist()))
    received = np.empty((receive_counts.sum(), *rows.shape[1:]), dtype=rows.dtype)
    datatype = _row_type(rows)
    comm.Alltoallv([rows[order], send_counts, datatype], [received, receive_counts, datatype])
    return received


def _row_type(rows: NDArray[Any]) -> MPI.Datatype:
    """The MPI datatype of one row of an array. Not collective."""
    return _bytes_type(math.prod(rows.shape[1:]) * rows.itemsize)


@cache
def _bytes_type(size: int) -> MPI.Datatype:
    return MPI.BYTE.Create_contiguous(size).Commit()
