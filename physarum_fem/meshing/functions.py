"""DOLFINx Functions that do not each take MPI communicators, of which there are few."""

from typing import Any
from weakref import WeakKeyDictionary

import dolfinx

from physarum_fem.base.parallel import require_communicators
from physarum_fem.meshing.domain import Domain

_blanks: WeakKeyDictionary[Domain, dict[tuple[Any, ...], Any]] = WeakKeyDictionary()


def new_function(
    domain: Domain, family: str, degree: int, shape: tuple[int, ...] = (), name: str = "f"
) -> "dolfinx.fem.Function[Any]":
    """A Function of zeros. It is a copy of the domain's first of its kind. Collective."""
    known = _blanks.setdefault(domain, {})
    if (key := (family, degree, shape)) not in known:
        require_communicators(domain.comm)
        space = dolfinx.fem.functionspace(domain.mesh, (family, degree, shape or None))
        known[key] = dolfinx.fem.Function(space, dtype=domain.mesh.geometry.x.dtype)
    function = known[key].copy()
    function.name = name
    return function
