"""The Cholesky factorisation on a mesh, over all ranks.

Each rank dissects its own elements and eliminates the nodes that no other touches. The ranks then
join in pairs, pairs of pairs and so on. At each joint the higher rank hands its border to the
lower, which eliminates the nodes that no rank beyond them touches.
"""

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.base.parallel import Route, together
from physarum_fem.errors import ConvergenceError
from physarum_fem.solvers.linear.dissection import dissect, spans_of
from physarum_fem.solvers.linear.fronts import Fronts
from physarum_fem.solvers.linear.protocol import Coefficients
from physarum_fem.solvers.linear.workspace import NO_MEMORY
from physarum_fem.solvers.medium import Medium

TAG = 1607
# Python heeds Ctrl-C between so many fronts.
AT_ONCE = 1000


class Cholesky:
    """Factorises -div(T grad p) without the fixed nodes. All methods are collective."""

    def __init__(self, medium: Medium, fixed: BoolArray) -> None:
        assert medium.places is not None
        self._comm = comm = medium.comm
        # A rank hosts the joints of the levels below its lowest bit, and then hands over.
        reach = comm.rank & -comm.rank or comm.size
        steps = (1 << level for level in range((reach - 1).bit_length()))
        self._guests = [comm.rank + step for step in steps if comm.rank + step < comm.size]
        self._host = comm.rank - reach if comm.rank else None

        free = medium.with_ghosts(~fixed) & (
            np.bincount(medium.local.ravel(), minlength=medium.seen) > 0
        )
        names = medium.numbers
        # Shared nodes go by their level and then their name, an order that all ranks agree on.
        keys = _levels(medium) * medium.node_count + names
        is_shared = keys >= medium.node_count
        inner, shared = np.flatnonzero(free & ~is_shared), np.flatnonzero(free & is_shared)
        numbers = np.full(medium.seen, -1, dtype=np.intc)
        numbers[inner] = np.arange(len(inner))
        order, ends, first_child = dissect(
            spans_of(numbers[medium.local], medium.places, len(inner))
        )
        inner = inner[order]
        numbers[inner] = np.arange(len(inner))

        handed = [comm.recv(source=guest, tag=TAG) for guest in self._guests]
        later = np.unique(np.concatenate([keys[shared], *handed]))
        numbers[shared] = len(inner) + np.searchsorted(later, keys[shared])
        self._own, self._size, borders = len(ends), len(inner) + len(later), {}
        for guest, border in zip(self._guests, handed, strict=True):
            level, last = (guest - comm.rank).bit_length(), len(ends) - 1
            borders[last + 1] = len(inner) + np.searchsorted(later, border)
            end = len(inner) + np.searchsorted(later, (level + 1) * medium.node_count)
            ends = np.append(ends, [ends[last], end]).astype(np.intc)
            first_child = np.append(first_child, [-1, last]).astype(np.intc)
        self._pivots, self._leaves = int(ends[-1]), list(borders)
        if self._host is not None:
            comm.send(later[self._pivots - len(inner) :], self._host, TAG)

        names = np.concatenate([names[inner], later % medium.node_count])
        self._route = Route(comm, names[: self._pivots], medium.owned)
        with together(comm):
            try:
                self._fronts = Fronts(
                    numbers[medium.local],
                    medium.basis,
                    medium.weights,
                    self._size,
                    ends,
                    first_child,
                    borders,
                )
            except MemoryError:
                raise ConvergenceError(NO_MEMORY) from None

    def factorise(self, matrix: Coefficients) -> None:
        """Replace the factor."""
        fronts, (conductance, stiffening, direction, diagonal) = self._fronts, matrix
        if diagonal is not None:
            diagonal = self._route.fetch(diagonal)
        values = [
            None if array is None else np.ascontiguousarray(array, dtype=float)
            for array in (conductance, stiffening, direction, diagonal)
        ]
        for start in range(0, self._own, AT_ONCE):
            fronts.factorise(range(start, min(start + AT_ONCE, self._own)), *values)
        for guest, leaf in zip(self._guests, self._leaves, strict=True):
            self._comm.Recv(fronts.update(leaf), guest, TAG)
            fronts.factorise(range(leaf + 1, leaf + 2), *values)
        if self._host is not None:
            self._comm.Send(fronts.update(fronts.count - 1), self._host, TAG)

    def solve(self, loads: FloatArray) -> FloatArray:
        """The pressures for loads (owned nodes,) or (owned nodes, columns)."""
        fronts, comm, columns = self._fronts, self._comm, np.prod(loads.shape[1:], dtype=int)
        x = self._route.fetch(loads).reshape(self._pivots, columns)
        if self._size > self._pivots:
            x = np.concatenate([x, np.zeros((self._size - self._pivots, columns))])
        joints = list(zip(self._guests, self._leaves, strict=True))
        fronts.substitute(range(self._own), x)
        for guest, leaf in joints:
            handed = np.empty((len(fronts.border(leaf)), columns))
            comm.Recv(handed, guest, TAG)
            x[fronts.border(leaf)] += handed
            fronts.substitute(range(leaf + 1, leaf + 2), x)
        if self._host is not None:
            comm.Sendrecv_replace(x[self._pivots :], self._host, TAG, self._host, TAG)
        for guest, leaf in reversed(joints):
            fronts.substitute(range(leaf + 1, leaf, -1), x)
            comm.Send(x[fronts.border(leaf)], guest, TAG)
        fronts.substitute(range(self._own - 1, -1, -1), x)
        return self._route.deliver(x[: self._pivots].reshape(self._pivots, *loads.shape[1:]))


def _levels(medium: Medium) -> IntArray:
    """For each node that this rank sees, the level of the joint at which all who touch it meet."""
    comm = medium.comm
    if comm.size == 1:
        return np.zeros(medium.seen, dtype=int)
    touched = np.zeros(medium.seen)
    touched[medium.local] = 1
    highest = medium.greatest(touched * comm.rank).astype(int)
    lowest = comm.size - medium.greatest(touched * (comm.size - comm.rank)).astype(int)
    return medium.with_ghosts(np.frexp(highest ^ lowest)[1].astype(int))
