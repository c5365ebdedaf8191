"""What the linear solvers share: the user's choices, and a count of their work."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from mpi4py import MPI

from physarum_fem.errors import InputError, tell

Method = Literal["direct", "multigrid"]

ILL_CONDITIONED = "the linear solver failed: the pressure equation is too ill-conditioned."
NO_MEMORY = (
    "the factorisation ran out of memory. Use fewer cells or more machines, or set "
    'linear_solver = "multigrid".'
)


@dataclass
class Workspace:
    """The user's choices for the linear solves of one run, and a count of their work.

    Attributes:
        is_ill_conditioned: whether a factorisation alone has proved too inaccurate in this run.
    """

    method: Method | None = None
    petsc_options: Mapping[str, object] = field(default_factory=dict)
    linear_solves: int = 0
    factorisations: int = 0
    krylov_iterations: int = 0
    is_ill_conditioned: bool = False
    told: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.method not in (None, "direct", "multigrid"):
            raise InputError(f"linear_solver is 'direct' or 'multigrid', not {self.method!r}.")

    def tell_once(self, comm: MPI.Comm, message: str) -> None:
        """Warn, unless this run has already said the same."""
        if message not in self.told:
            self.told.add(message)
            tell(comm, message)
