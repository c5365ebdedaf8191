"""Results: fields, checkpoints, summaries and pictures."""

import mpi4py.MPI  # noqa: F401 (DOLFINx and PETSc need its library loaded first)
