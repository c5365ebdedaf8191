"""The Cholesky factorisation on a mesh, over all ranks."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import Route, anywhere, together
from physarum_fem.errors import STOPPED, ConvergenceError, NoMemoryError
from physarum_fem.machine.signals import asked_to_stop
from physarum_fem.solvers.linear.elimination import TAG, Elimination
from physarum_fem.solvers.linear.fronts import arranged, restore
from physarum_fem.solvers.linear.protocol import Coefficients
from physarum_fem.solvers.linear.workspace import NO_MEMORY

# A run that is asked to stop does not wait for a factorisation of more operations than this.
LONG = 5e10


class Cholesky:
    """Factorises -div(T grad p) without the fixed nodes. All methods are collective."""

    def __init__(self, plan: Elimination) -> None:
        self._plan, self._comm, medium = plan, plan.medium.comm, plan.medium
        self._route = Route(self._comm, plan.names, medium.owned)
        # On one rank, the route's work is done with the padding.
        self._order = self._places = np.arange(plan.pivots)
        if self._comm.size == 1:
            self._order, self._places = plan.names.astype(np.intp), np.full(medium.owned, -1)
            self._places[self._order] = np.arange(plan.pivots)
        self._is_long = plan.busiest.operations > LONG
        with together(self._comm):
            try:
                plan.fronts.allocate(medium.basis, medium.weights)
            except MemoryError:
                raise NoMemoryError(NO_MEMORY) from None

    def factorise(self, matrix: Coefficients) -> None:
        """Replace the factor."""
        plan, (conductance, stiffening, direction, diagonal) = self._plan, matrix
        if diagonal is not None:
            diagonal = self._route.fetch(diagonal)
        values = [
            None if array is None else np.ascontiguousarray(array, dtype=float)
            for array in (conductance, stiffening, direction, diagonal)
        ]

        def work(first: int, end: int) -> None:
            # A rank that gives up still passes its messages, as the others wait for them.
            with suppress(ConvergenceError):
                plan.fronts.factorise(range(first, end), self._heed, *values)

        work(0, plan.own)
        for guest, leaf in plan.joints:
            with self._update(leaf) as message:
                self._comm.Recv(message, guest, TAG)
            work(leaf + 1, leaf + 2)
        if plan.host is not None:
            with self._update(plan.fronts.count - 1) as message:
                self._comm.Send(message, plan.host, TAG)
        if self._is_long and anywhere(self._comm, asked_to_stop()):
            raise ConvergenceError(STOPPED)

    def solve(self, loads: FloatArray) -> FloatArray:
        """The pressures for loads (owned nodes,) or (owned nodes, columns)."""
        plan, comm = self._plan, self._comm
        fronts, wanted = plan.fronts, math.prod(loads.shape[1:])
        given = loads if comm.size == 1 else self._route.fetch(loads)
        given = np.ascontiguousarray(given.reshape(len(given), wanted))
        x = arranged(given, self._order, plan.size)
        columns = x.shape[1]
        fronts.substitute(range(plan.own), x)
        for guest, leaf in plan.joints:
            handed = np.empty((len(fronts.border(leaf)), columns))
            comm.Recv(handed, guest, TAG)
            x[fronts.border(leaf)] += handed
            fronts.substitute(range(leaf + 1, leaf + 2), x)
        if plan.host is not None:
            comm.Sendrecv_replace(x[plan.pivots :], plan.host, TAG, plan.host, TAG)
        for guest, leaf in reversed(plan.joints):
            fronts.substitute(range(leaf + 1, leaf, -1), x)
            comm.Send(x[fronts.border(leaf)], guest, TAG)
        fronts.substitute(range(plan.own - 1, -1, -1), x)
        found = np.empty_like(given)
        restore(x, self._places, found)
        found = found.reshape(len(found), *loads.shape[1:])
        return found if comm.size == 1 else self._route.deliver(found)

    def _heed(self) -> None:
        if self._is_long and asked_to_stop():
            raise ConvergenceError(STOPPED)

    @contextmanager
    def _update(self, front: int) -> Iterator[list[Any]]:
        """The lower triangle of a front's update, as one item, since MPI counts only to 2^31."""
        size = len(self._plan.fronts.border(front))
        starts = range(0, 8 * size * (size + 1), 8 * (size + 1))
        triangle = MPI.DOUBLE.Create_hindexed(range(size, 0, -1), starts).Commit()
        try:
            yield [self._plan.fronts.update(front), 1, triangle]
        finally:
            triangle.Free()
