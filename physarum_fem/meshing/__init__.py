"""Mesh files, polygons, boxes and images, made into a DOLFINx mesh with names."""

import mpi4py.MPI  # noqa: F401 (DOLFINx and PETSc need its library loaded first)
