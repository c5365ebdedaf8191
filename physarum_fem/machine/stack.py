"""Loading MPI and PETSc, and refusing a software stack that would crash or hang."""

import os
import sys
import threading
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from physarum_fem.errors import StackError, logger
from physarum_fem.machine import graphics, job
from physarum_fem.machine.libraries import DOLFINX_ADVICE, DOLFINX_RELEASE, loading

# The pattern of the metadata folder of the community's DOLFINx wheel.
WHEEL_METADATA_PATTERN = "dolfinx_solver_*-info"
# The patterns for other builds of DOLFINx and petsc4py. The wheel holds its own copy of both.
OTHER_BUILD_METADATA_PATTERNS = ("fenics_dolfinx-*-info", "petsc4py-*-info")

# A thread holds this lock while it loads the libraries.
loading_lock = threading.RLock()


@cache
def load_mpi() -> None:
    """Load MPI, or raise a StackError if loading it would crash."""
    _require_one_build()
    job.forget_foreign_rank()
    _require_common_protocol()
    with loading():
        import mpi4py.MPI  # noqa: F401


@cache
def start() -> None:
    """Load MPI and then PETSc, which needs that order. Collective, as their own imports are."""
    load_mpi()
    with loading():
        from petsc4py import PETSc
    _require_real_doubles(PETSc.ScalarType)
    _check_network()
    graphics.prepare()
    if (warning := separate_tasks_warning()) is not None:
        logger.warning(f"{warning} If each task has its own case and folder, ignore this warning.")


def require_dolfinx() -> None:
    """Load DOLFINx, and refuse a release or a build that the package is not written for.

    The modules on meshes call this as they are imported. Problems on graphs need no DOLFINx.
    """
    load_mpi()
    with loading():
        import dolfinx
    if not dolfinx.__version__.startswith(f"{DOLFINX_RELEASE}."):
        raise StackError(f"DOLFINx {dolfinx.__version__} is not supported. {DOLFINX_ADVICE}")
    _require_real_doubles(dolfinx.default_scalar_type)


def separate_tasks_warning() -> str | None:
    """The warning if a launcher started several tasks that did not join into one MPI job."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1:
        return None
    task_count = job.launched_tasks()
    if task_count == 1:
        return None
    finding = f"started {task_count} tasks as separate runs, not as the ranks of one run."
    vendor, _ = MPI.get_vendor()
    if job.is_by_srun():
        protocol = "pmix" if vendor == "Open MPI" else "pmi2"
        return f"srun {finding} To join them, use srun --mpi={protocol}."
    launcher = job.own_program("mpiexec") or f"the mpiexec of this {vendor}"
    return f"Another MPI's launcher {finding} To join them, use {launcher}."


def _require_real_doubles(scalar_type: type) -> None:
    """Refuse a build of PETSc, and so of DOLFINx, whose numbers have any type but float64."""
    name = scalar_type.__name__
    if name != "float64":
        numbers = "complex numbers" if "complex" in name else f"numbers of the type {name}"
        raise StackError(f"this PETSc is built for {numbers}. {DOLFINX_ADVICE}")


def _require_one_build() -> None:
    """Refuse an environment that holds both the wheel and another build of its libraries."""
    specs = map(find_spec, ("dolfinx", "basix", "petsc4py", "mpi4py"))
    site_folders = {Path(spec.origin).parents[1] for spec in specs if spec and spec.origin}

    def installed(pattern: str) -> list[Path]:
        return sorted(path for folder in site_folders for path in folder.glob(pattern))

    wheels = installed(WHEEL_METADATA_PATTERN)
    others = [path for pattern in OTHER_BUILD_METADATA_PATTERNS for path in installed(pattern)]
    builds = wheels + others
    if wheels and len(builds) > 1:
        first, second = (path.name.rpartition(".")[0] for path in builds[:2])
        raise StackError(
            f"{sys.prefix} mixes two builds of DOLFINx and PETSc, {first} and {second}, which "
            "would crash. They overwrite each other's files, so create the environment again. To "
            "use your own DOLFINx, install physarum-fem with `pip install --no-deps`."
        )


def _require_common_protocol() -> None:
    """Refuse a launcher that offers only PMIx if MPICH was built without it, as MPICH aborts."""
    offers_pmi = "PMI_FD" in os.environ or "PMI_PORT" in os.environ
    if "PMIX_RANK" not in os.environ or offers_pmi:
        return
    mpich_build = job.own_mpich()
    if mpich_build and "pmix" not in mpich_build:
        launcher = "srun --mpi=pmi2" if job.is_by_srun() else job.own_program("mpiexec")
        raise StackError(
            "the launcher uses the protocol PMIx, which this environment's MPICH does not support. "
            f"Use {launcher}, or set up with PHYSARUM_STACK=openmpi."
        )


def _check_network() -> None:
    """Refuse an MPICH that can hang between hosts, or only warn if it was chosen or has no cure."""
    from mpi4py import MPI

    networks = job.faulty_networks(MPI.Get_library_version())
    chosen = job.chosen_network()
    if not networks or chosen == "ofi" or MPI.COMM_WORLD.size == 1 or not job.may_span_hosts():
        return
    risk = "MPICH 5.0 can hang between hosts on its network module ucx."
    has_ofi = "ofi" in networks
    advice = f"Set {job.NETWORK_VARIABLE}=ofi for the launcher." if has_ofi else "Use another MPI."
    if chosen is None and has_ofi:
        raise StackError(f"{risk} {advice} To take the risk, set it to ucx.")
    if MPI.COMM_WORLD.rank == 0:
        logger.warning(f"{risk} {advice}")
