"""The integrator, the steady solvers and the linear solves. They know no mesh and no file."""

import mpi4py.MPI  # noqa: F401 (DOLFINx and PETSc need its library loaded first)
