"""Nesterov's momentum for sweeps of the conductance, which needs no free energy."""

import numpy as np
from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import total

# Momentum moves ln D by at most this in one iteration.
MOST_PUSH = 1.0
# A sweep may overshoot by this share. With full momentum, a third would be unstable.
OVERSHOOT = 0.3


class Momentum:
    """It acts on ln D, and is dropped once it opposes the sweep (O'Donoghue and Candes, 2015)."""

    def __init__(self, comm: MPI.Comm, volumes: FloatArray, overshoot: float = 0.0) -> None:
        self._overshoot = overshoot
        self._comm, self._volumes, self._run = comm, volumes, 0
        self._before: FloatArray | None = None

    def pushed(self, conductance: FloatArray, swept: FloatArray) -> FloatArray:
        """The next conductance, given the last and what a sweep made of it. Collective."""
        plain = np.log(swept)
        if self._before is not None and self._overshoot:
            plain += np.clip(self._overshoot * (plain - np.log(conductance)), -MOST_PUSH, MOST_PUSH)
        moved, self._before = plain - (plain if self._before is None else self._before), plain
        agrees = total(self._comm, self._volumes * (swept - conductance) * moved) > 0
        self._run = self._run + 1 if agrees else 0
        return np.exp(plain + np.clip(self._run / (self._run + 3) * moved, -MOST_PUSH, MOST_PUSH))
