"""Results: fields, checkpoints and summaries."""

import mpi4py.MPI  # noqa: F401 (DOLFINx and PETSc need its library loaded first)
