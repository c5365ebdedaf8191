"""The Dirichlet and the Robin conditions of the pressure equation, at the nodes.

A Robin condition lets the flow c (p - p_D) leave the domain at a node, where the transfer
coefficient c is an area divided by a resistance. In the Crouzeix-Raviart space, the midpoint rule
on each facet gives exactly such a term, so it only adds c to the diagonal of the matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from physarum_fem.base.arrays import BoolArray, FloatArray
from physarum_fem.discrete.schedule import JumpSearch
from physarum_fem.errors import InputError

# A resistance up to this round value counts as zero, so that its inverse cannot overflow.
MIN_RESISTANCE = 1e-100


def require_resistances(resistances: FloatArray) -> None:
    """Refuse resistances that are negative or not finite. Not collective."""
    is_valid = (resistances >= 0) & (resistances < np.inf)
    if not is_valid.all():
        raise InputError(
            f"it is {resistances[~is_valid][0]:g}, but must be finite and not negative. For no "
            "flux, leave the fixed pressure out."
        )


def transfer_coefficients(sizes: FloatArray, resistances: FloatArray) -> FloatArray:
    """The sizes divided by the resistances, or zero for a Dirichlet condition."""
    return sizes / np.where(resistances > MIN_RESISTANCE, resistances, np.inf)


class PressureConditions(NamedTuple):
    """The fixed pressures of a problem. Each array has the shape (owned nodes,).

    Attributes:
        dirichlet: which nodes have a Dirichlet condition.
        values: p_D at t = 0 at the Dirichlet nodes and the Robin nodes, and zero at the others.
        robin: c, which is zero at a node without a Robin condition. It is None if no node of any
            rank has one.
        values_at: gives the `values` at a time, if they depend on it. Calling it is collective.
        jumps: the searches for the jumps of those values.
    """

    dirichlet: BoolArray
    values: FloatArray
    robin: FloatArray | None = None
    values_at: Callable[[float], FloatArray] | None = None
    jumps: tuple[JumpSearch, ...] = ()

    @property
    def open_nodes(self) -> BoolArray:
        """The nodes with a condition of either kind, at which any flow may leave or enter."""
        return self.dirichlet if self.robin is None else self.dirichlet | (self.robin > 0)

    @staticmethod
    def homogeneous(dirichlet: BoolArray) -> "PressureConditions":
        """The Dirichlet condition p = 0 at some nodes."""
        return PressureConditions(dirichlet, np.zeros(len(dirichlet)))
