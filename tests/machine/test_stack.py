"""Libraries that do not load, incompatible builds, and `physarum doctor`."""

import os
import sys
import tomllib
from pathlib import Path

import gmsh
import numpy as np
import pytest
from packaging.requirements import Requirement

from physarum_fem.cli.launcher import without_banners
from physarum_fem.errors import StackError
from physarum_fem.machine import job, stack
from physarum_fem.machine.libraries import DOLFINX_ADVICE
from support import ENVIRONMENT, ROOT, SMALL_CASE, command, execute, summary, write

SOURCES = "\n[[source]]" + SMALL_CASE.partition("[[source]]")[2]
POLYGON = "mesh = {polygon = [[0, 0], [1, 0], [1, 1], [0, 1]], size = 0.2}"


def with_broken(name):
    """An environment in which a module needs a shared library that is not there."""
    Path("broken").mkdir()
    write(f"broken/{name}.py", "import ctypes\nctypes.CDLL('libmissing.so.1')\n")
    return ENVIRONMENT | {"PYTHONPATH": str(Path("broken").absolute())}


def assert_named(done, library):
    assert done.returncode == 1, done.stderr
    assert done.stderr.count("\n") == 1, done.stderr
    assert done.stderr.startswith(f"{library} cannot be loaded: libmissing.so.1: cannot open")


@pytest.mark.parametrize(
    "library, mesh, ranks",
    [
        ("gmsh", f"mesh.file = '{ROOT}/meshes/disc.geo'", 1),
        ("gmsh", "mesh.file = 'a.msh'", 2),
        ("gmsh", POLYGON, 2),
        ("pyvista", "mesh.file = 'a.vtk'", 1),
        ("meshio", "mesh.file = 'a.su2'", 2),
        ("h5py", POLYGON, 1),
        ("petsc4py", POLYGON, 2),
        ("mpi4py", POLYGON, 1),
    ],
    ids=lambda value: str(value).rpartition(".")[2][:8],
)
def test_a_library_that_cannot_load_is_named_and_no_file_is_blamed(folder, library, mesh, ranks):
    gmsh.initialize(interruptible=False)
    gmsh.merge(str(ROOT / "meshes/disc.msh"))
    gmsh.write("a.msh")
    gmsh.write("a.su2")
    gmsh.write("a.vtk")
    gmsh.finalize()
    line = command("run", write("a.toml", mesh + SOURCES), "-n", ranks)
    assert_named(execute(line, env=with_broken(library)), library)


def test_a_library_that_crashes_as_it_loads_is_named(folder):
    environment = with_broken("gmsh")
    write("broken/gmsh.py", "import signal\nsignal.raise_signal(signal.SIGILL)\n")
    done = execute(command("check", "ring"), env=environment)
    assert done.returncode == 1
    assert "gmsh cannot be loaded: its process died (Illegal instruction)" in done.stderr


def test_two_builds_are_refused_before_either_loads(folder):
    environment = with_broken("dolfinx")
    Path("broken/dolfinx").mkdir()
    write("broken/dolfinx/__init__.py", "import os\nos.abort()\n")
    for build in ("dolfinx_solver_real-0.11.0.post0", "fenics_dolfinx-0.11.0"):
        Path(f"broken/{build}.dist-info").mkdir()
    scripts = ("import physarum_fem as pf; pf.box_mesh", "from physarum_fem.graph import Graph")
    lines = [command("run", "maze"), command("doctor", "-n", 2)]
    lines += [[sys.executable, "-c", script] for script in scripts]
    for line in lines:
        done = execute(line, env=environment)
        assert done.returncode == 1
        assert done.stderr.count("mixes two builds of DOLFINx") == 1
        assert "pip install --no-deps" in done.stderr


# The ways to reach a mesh: by a public name, by a case, by an old path, and by the command.
ROUTES = [
    "import physarum_fem as pf; pf.box_mesh((0, 0), (1, 1), 0.5)",
    "import physarum_fem as pf; pf.run('ring')",
    "from physarum_fem.continuum.bounds import power_bounds",
    "from physarum_fem.cli.main import app; app(['run', 'ring'])",
]
# Statements that spoil the stack, each with the beginning of its message.
SPOILED_STACKS = {
    "import dolfinx; dolfinx.__version__ = '0.12.0'": "DOLFINx 0.12.0 is not supported.",
    "import sys; sys.modules['dolfinx'] = None": "dolfinx is not installed.",
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("spoiling", SPOILED_STACKS)
def test_a_wrong_or_missing_dolfinx_is_named_on_every_route(folder, spoiling, route):
    done = execute([sys.executable, "-c", f"import mpi4py.MPI; {spoiling}; {route}"])
    assert done.returncode == 1
    message = done.stderr.splitlines()[-1].removeprefix("physarum_fem.errors.StackError: ")
    assert message == f"{SPOILED_STACKS[spoiling]} {DOLFINX_ADVICE}"


@pytest.mark.parametrize("spoiling", SPOILED_STACKS)
def test_a_graph_is_solved_whatever_the_dolfinx(folder, spoiling):
    script = f"import mpi4py.MPI; {spoiling}; import physarum_fem as pf; "
    script += "pf.run('graph', 'out', overrides={'output.picture': False})"
    done = execute([sys.executable, "-c", script])
    assert done.stderr == ""
    assert summary("out")["status"] == "converged"


@pytest.mark.parametrize(
    "name, value, message",
    [
        ("__version__", "0.10.0.post5", "DOLFINx 0.10.0.post5 is not supported"),
        ("__version__", "0.110.0", "DOLFINx 0.110.0 is not supported"),
        ("default_scalar_type", np.complex128, "built for complex numbers"),
        ("default_scalar_type", np.float32, "built for numbers of the type float32"),
    ],
)
def test_other_releases_and_other_numbers_are_refused(monkeypatch, name, value, message):
    stack.require_dolfinx()
    monkeypatch.setattr(f"dolfinx.{name}", value)
    with pytest.raises(StackError, match=message):
        stack.require_dolfinx()


@pytest.mark.parametrize(
    "system, machine, has_wheel",
    [("linux", "x86_64", True), ("linux", "aarch64", False), ("darwin", "x86_64", False)],
)
def test_pip_brings_dolfinx_and_mpi4py_only_where_the_wheel_exists(system, machine, has_wheel):
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    requirements = map(Requirement, settings["project"]["dependencies"])
    platform = {"sys_platform": system, "platform_machine": machine}
    left_out = {
        each.name for each in requirements if each.marker and not each.marker.evaluate(platform)
    }
    assert left_out == (set() if has_wheel else {"dolfinx-solver-real", "mpi4py"})


def test_the_doctor_passes_a_working_stack_and_leaves_nothing(folder):
    done = execute(command("doctor", "-n", 3))
    assert done.returncode == 0
    assert done.stderr == ""
    assert os.listdir() == []
    lines = dict(line.split(maxsplit=1) for line in done.stdout.splitlines())
    assert lines["MPI"].endswith(", 3 ranks")
    assert lines["hosts"].startswith(f"{os.uname().nodename}: 3 ranks")
    assert lines["threads"].startswith("1 per rank")
    assert lines["solve"].startswith("the exact power")
    assert lines["All"] == "is well."


def test_the_doctor_names_a_library_and_goes_on(folder):
    done = execute(command("doctor"), env=with_broken("gmsh"))
    assert done.returncode == 1
    assert done.stderr == "Found 1 fault: libraries.\n"
    assert "gmsh cannot be loaded: libmissing.so.1" in done.stdout
    assert "read it back" in done.stdout


def test_tasks_of_another_launcher_say_so_in_a_script():
    environment = ENVIRONMENT | {"SLURM_STEP_NUM_TASKS": "4"}
    line = [sys.executable, "-c", "import physarum_fem as pf; pf.Problem, pf.run"]
    warnings = execute(line, env=environment).stderr
    assert warnings.count("srun started 4 tasks as separate runs") == 1
    assert execute(line, env=environment | {"SLURM_PTY_PORT": "1"}).stderr == ""


@pytest.mark.parametrize(
    "variables, spans",
    [
        ("", False),
        ("PMI_RANK=1 PMI_SIZE=4 MPI_LOCALNRANKS=4", False),
        ("PMI_RANK=1 PMI_SIZE=4 MPI_LOCALNRANKS=3", True),
        ("PMI_RANK=1 PMI_SIZE=2 MPI_LOCALNRANKS=2 SLURM_STEP_NUM_NODES=2", False),
        ("PMI_RANK=1 PMI_SIZE=4 SLURM_STEP_NUM_NODES=1", False),
        ("PMI_RANK=1 PMI_SIZE=4 SLURM_STEP_NUM_NODES=2", True),
        ("PMI_RANK=1 PMI_SIZE=4", True),
        ("PMI_ID=1 MPI_LOCALNRANKS=2", True),
        ("SLURM_STEP_NUM_NODES=2", False),
    ],
)
def test_ranks_may_span_hosts_unless_they_are_known_to_be_on_one(monkeypatch, variables, spans):
    monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))
    assert job.may_span_hosts() is spans


def test_the_network_module_in_the_settings_file_of_mpich_is_found(folder, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(job, "MPICH_SETTINGS", Path("mpich.conf"))
    assert job.chosen_network() is None
    write("mpich.conf", "# MPIR_CVAR_CH4_NETMOD=ofi\nMPIR_CVAR_CH4_NETMOD=ucx:force\n")
    assert job.chosen_network() == "ucx"


def test_only_banners_that_repeat_a_failure_are_dropped():
    def banner(text):
        return [b"-" * 74 + b"\n", text, b"-" * 74 + b"\n"]

    kept = [b"ours\n", *banner(b"not enough slots\n"), *banner(b"cut short\n")[:2]]
    lines = [*banner(b"a process exited with non-zero status\n"), *kept]
    assert b"".join(without_banners(lines)) == b"".join(kept)


def test_condas_own_driver_renders_without_a_driver_of_the_system():
    if not Path(sys.prefix, "conda-meta").exists():
        pytest.skip("this stack has no graphics libraries of its own")
    program = (
        "import os, physarum_fem as pf; pf.plot; name = '__EGL_VENDOR_LIBRARY_DIRS';"
        "os.environ[name] = os.environ[name].rpartition(':')[2];"
        "from physarum_fem.plotting.drawing import figures; print(figures.render_in_subprocess([]))"
    )
    plain = {key: value for key, value in ENVIRONMENT.items() if "EGL" not in key}
    assert execute([sys.executable, "-c", program], env=plain).stdout == "[]\n"
