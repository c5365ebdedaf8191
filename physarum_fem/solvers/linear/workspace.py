"""What the linear solvers share: the user's choices, and the coefficients of a matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from mpi4py import MPI

from physarum_fem.base.arrays import FloatArray
from physarum_fem.base.parallel import largest, smallest
from physarum_fem.errors import InputError, tell

Method = Literal["direct", "multigrid"]

ILL_CONDITIONED = "the linear solver failed: the pressure equation is too ill-conditioned."
NO_MEMORY = (
    "the factorisation ran out of memory. Use fewer cells or more machines, or set "
    'linear_solver = "multigrid".'
)


@dataclass
class Workspace:
    """The user's choices for the linear solves of one run, and a count of their work."""

    method: Method | None = None
    petsc_options: Mapping[str, object] = field(default_factory=dict)
    linear_solves: int = 0
    factorisations: int = 0
    krylov_iterations: int = 0
    told: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.method not in (None, "direct", "multigrid"):
            raise InputError(f"linear_solver is 'direct' or 'multigrid', not {self.method!r}.")

    def tell_once(self, comm: MPI.Comm, message: str) -> None:
        """Warn, unless this run has already said the same."""
        if message not in self.told:
            self.told.add(message)
            tell(comm, message)


class Coefficients(NamedTuple):
    """The matrix of -div(T grad p) + diagonal p.

    On each element T = conductance I + stiffening a a^T, for a direction a.
    """

    conductance: FloatArray
    stiffening: FloatArray | None = None
    direction: FloatArray | None = None
    diagonal: FloatArray | None = None

    def spread(self, comm: MPI.Comm, earlier: "Coefficients | None") -> float:
        """A bound on its condition number when an earlier matrix preconditions it. Collective."""
        if earlier is None or any(c is not None for c in (*self[1:], *earlier[1:])):
            return float("inf")
        ratio = self.conductance / earlier.conductance
        return largest(comm, ratio) / smallest(comm, ratio)
