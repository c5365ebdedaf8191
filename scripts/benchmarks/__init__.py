"""The benchmarks. Each takes a factor on its number of cells, and yields lines of results."""

import mpi4py.MPI  # noqa: F401 (DOLFINx and PETSc need its library loaded first)
