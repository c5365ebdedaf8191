"""The files of a run or of a `Writer`: fields, checkpoints, the history and the summary."""

# DOLFINx and PETSc need the MPI library to be loaded before them.
import mpi4py.MPI  # noqa: F401
