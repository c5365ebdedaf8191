"""`physarum doctor`: a report on the software and the hosts, with a test solve and a test write.

Each check is collective. It returns the text of its line in the report, or raises a PhysarumError.
"""

import faulthandler
import importlib
import os
import platform
import shutil
import sys
import time
from collections import Counter
from importlib import metadata
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from mpi4py import MPI

from petsc4py import PETSc

from physarum_fem.base.parallel import on_root, together
from physarum_fem.errors import PhysarumError, StackError, counted, located
from physarum_fem.machine import job, stack
from physarum_fem.machine.libraries import INSTALLATION_ADVICE, failed_load, loading
from physarum_fem.version import __version__

# The modules that every rank must be able to import.
REQUIRED_LIBRARIES = (
    "dolfinx", "gmsh", "h5py", "imagecodecs", "matplotlib.figure", "meshio", "mmgpy",
    "networkx", "PIL.Image", "pydantic", "scipy.sparse.linalg", "shapely", "skimage.morphology",
    "tifffile", "pyproj", "pyvista", "rasterio",
)  # fmt: skip
# The test problem is a unit flow along a strip of length 2. Its power is 2 on any mesh.
TEST_PROBLEM_POWER = 2
# The relative error that is allowed in that power: ten times the default tolerance of a solve.
TEST_POWER_TOLERANCE = 1e-5
# The report lists at most this many hosts. It is a round value that keeps the report on a screen.
MAX_LISTED_HOSTS = 8
# The width of the report's first column, which holds the longest name of a check and two spaces.
CHECK_NAME_WIDTH = 11


def run_checks(comm: MPI.Intracomm) -> None:
    """Print a line for each check, and raise a StackError if any check failed. Collective."""
    if stack.separate_tasks_warning() and not _is_first_task():
        # The first task's report is enough, and the lines of several reports would mix.
        return
    # If a library crashes the process as it loads, the traceback names the library.
    faulthandler.enable(2, all_threads=False)
    checks = {
        "package": _check_package,
        "MPI": _check_mpi,
        "hosts": _check_hosts,
        "libraries": _check_libraries,
        "DOLFINx": _check_dolfinx,
        "threads": _check_threads,
        "solve": _check_solve,
        "write": _check_write,
        "pictures": _check_pictures,
    }
    failed: list[str] = []
    for name, check in checks.items():
        # The name is printed first, so that the user sees which check crashed or hangs.
        print(name.ljust(CHECK_NAME_WIDTH), end="", flush=True)
        try:
            with loading():
                text = check(comm)
        except PhysarumError as error:
            text = f"FAULT: {str(error).removesuffix(INSTALLATION_ADVICE)}"
            failed.append(name)
        indent = "".ljust(CHECK_NAME_WIDTH)
        print(text.replace("\n", f"\n{indent}"), flush=True)
    if failed:
        raise StackError(f"Found {counted(len(failed), 'fault')}: {', '.join(failed)}.")
    print("All is well.")


def _is_first_task() -> bool:
    return not job.launched_rank() and int(os.environ.get("SLURM_PROCID", 0)) == 0


def _check_package(comm: MPI.Intracomm) -> str:
    return f"physarum-fem {__version__}, on Python {platform.python_version()} in {sys.prefix}"


def _check_mpi(comm: MPI.Intracomm) -> str:
    if (warning := stack.separate_tasks_warning()) is not None:
        raise StackError(warning)
    vendor, version = MPI.get_vendor()
    text = f"{vendor} {'.'.join(map(str, version))}, {counted(comm.size, 'rank')}"
    network = job.chosen_network() if vendor == "MPICH" else None
    if network:
        text += f", network module {network}"
    if comm.size == 1:
        text += ". To test several ranks, add -n 2 or use your launcher."
    return text


def _check_hosts(comm: MPI.Intracomm) -> str:
    """The ranks and cores of each host. Hosts with more ranks than cores come first."""
    placements = comm.allgather((MPI.Get_processor_name(), job.cores()))
    rank_counts = Counter(host for host, _ in placements)
    oversubscribed_lines = []
    other_lines = []
    for host, rank_count in rank_counts.items():
        cores = {core for name, allowed in placements if name == host for core in allowed}
        line = f"{host}: {counted(rank_count, 'rank')} on {counted(len(cores), 'core')}"
        if rank_count > len(cores):
            oversubscribed_lines.append(f"{line}. Ranks that share a core are slow.")
        else:
            other_lines.append(line)
    lines = (oversubscribed_lines + other_lines)[:MAX_LISTED_HOSTS]
    if len(rank_counts) > MAX_LISTED_HOSTS:
        lines.append(f"and {len(rank_counts) - MAX_LISTED_HOSTS} more")
    return "\n".join(lines)


def _check_libraries(comm: MPI.Intracomm) -> str:
    """Import every library on every rank. Each failure is named once, with its first host."""
    failures = []
    for name in REQUIRED_LIBRARIES:
        try:
            importlib.import_module(name)
        except Exception as error:
            message = str(failed_load(error) or error)
            failures.append(message.removesuffix(INSTALLATION_ADVICE))
    first_hosts: dict[str, str] = {}
    for host, messages in comm.allgather((MPI.Get_processor_name(), failures)):
        first_hosts = dict.fromkeys(messages, host) | first_hosts
    if first_hosts:
        lines = (f"on {host}, {message}" for message, host in first_hosts.items())
        raise StackError("\n".join(lines))
    return f"all {len(REQUIRED_LIBRARIES)} load on every rank"


def _check_dolfinx(comm: MPI.Intracomm) -> str:
    if not all(comm.allgather("dolfinx" in sys.modules)):
        raise StackError("DOLFINx did not load, so no problem on a mesh can be solved.")
    with together(comm):
        stack.require_dolfinx()
    version = sys.modules["dolfinx"].__version__
    petsc_version = ".".join(map(str, PETSc.Sys.getVersion()))
    text = f"{version} ({_dolfinx_origin()}), with PETSc {petsc_version}"
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise StackError(f"{text}, which lacks MUMPS.")
    return f"{text} and MUMPS"


def _dolfinx_origin() -> str:
    if any(metadata.distributions(name="dolfinx-solver-real")):
        return "the community's wheel"
    if any(Path(sys.prefix).glob("conda-meta/fenics-dolfinx-*")):
        return "conda"
    return "your own"


def _check_threads(comm: MPI.Intracomm) -> str:
    with together(comm):
        from threadpoolctl import threadpool_info

        from physarum_fem.solvers.resources import memory_bytes

    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    local_threads = max((pool["num_threads"] for pool in pools), default=1)
    threads = comm.allreduce(local_threads, MPI.MAX)
    libraries = ", ".join(sorted({pool["internal_api"] for pool in pools})) or "BLAS"
    gigabytes = memory_bytes(comm) / 1e9
    return f"{threads} per rank in {libraries}; {gigabytes:.3g} GB of memory for a solve"


def _test_problem(comm: MPI.Comm) -> Any:
    with together(comm):
        from physarum_fem.continuum.problem import Problem
        from physarum_fem.continuum.sources import BoundarySource
        from physarum_fem.meshing.boxes import box_mesh

    sources = [BoundarySource("left", 1.0), BoundarySource("right", -1.0)]
    return Problem(box_mesh((0, 0), (2, 1), 0.05, comm=comm), sources)


def _check_solve(comm: MPI.Intracomm) -> str:
    """Solve the test problem with each linear solver."""
    with together(comm):
        from physarum_fem.solve import steady_state

    start_time = time.perf_counter()
    problem = _test_problem(comm)
    solvers: dict[str, dict[str, Any]] = {
        "the package's Cholesky factorisation": {},
        "MUMPS": {"petsc_options": {"pc_factor_mat_solver_type": "mumps"}},
        "multigrid": {"linear_solver": "multigrid"},
    }
    for name, options in solvers.items():
        power = steady_state(problem, **options).power
        error = abs(power / TEST_PROBLEM_POWER - 1)
        if not error < TEST_POWER_TOLERANCE:
            raise StackError(
                f"{name} gives the power {power:.8g}, but the exact power is {TEST_PROBLEM_POWER}."
            )
    seconds = time.perf_counter() - start_time
    return f"the exact power by {', '.join(solvers)}, in {seconds:.1f} s"


def _check_write(comm: MPI.Intracomm) -> str:
    """Save a state from all ranks in the working directory, read it back, and remove it."""
    with together(comm):
        from physarum_fem.output.saved import load_state
        from physarum_fem.output.series import save
        from physarum_fem.solve import steady_state

    state = steady_state(_test_problem(comm))
    folder = Path(comm.bcast(f"physarum-doctor-{uuid4().hex[:8]}"))
    try:
        with located(f"in {Path.cwd()}"):
            save(state, folder)
        written = state.to_numpy()
        loaded = load_state(folder, comm=comm).to_numpy()
    finally:
        on_root(comm, lambda: shutil.rmtree(folder, ignore_errors=True))
    is_unchanged = np.array_equal(written["conductance"], loaded["conductance"])
    if not all(comm.allgather(is_unchanged)):
        raise StackError(f"the data read from {Path.cwd()} differ from what the ranks wrote there.")
    free_gigabytes = shutil.disk_usage(".").free / 1e9
    return f"all ranks wrote to {Path.cwd()} and read it back; {free_gigabytes:.3g} GB are free"


def _check_pictures(comm: MPI.Intracomm) -> str:
    """Try the 3D renderer on rank 0. Its failure is no fault, since flat views still work."""

    def try_rendering() -> str:
        try:
            with loading():
                from physarum_fem.plotting.drawing.figures import render_in_subprocess

            render_in_subprocess([])
        except StackError as error:
            return f"3D views will be flat, since {error}"
        return "3D views render"

    return on_root(comm, try_rendering)
