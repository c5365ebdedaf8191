"""The finite-element model on a DOLFINx mesh."""

import mpi4py.MPI  # noqa: F401 (DOLFINx and PETSc need its library loaded first)
