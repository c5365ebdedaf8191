"""The package on the oldest version of each dependency that pyproject.toml allows."""

import shutil
import sys
import tomllib

import pytest

from support import ENVIRONMENT, ROOT, execute

pytestmark = pytest.mark.slow

# What the build of the package reads.
SOURCES = ("physarum_fem.pth", "pyproject.toml", "setup.py", "README.md", "LICENSE")
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
# The tests below need these libraries too, in any version.
TEST_TOOLS = SETTINGS["project"]["optional-dependencies"]["test"]
# Together, these tests call each dependency through the package.
TESTS_OF_LIBRARIES = (
    "cli",
    "graph/io",
    "inputs/geo",
    "inputs/rasters",
    "inputs/tables",
    "inputs/test_expressions.py",
    "meshing/formats/test_files.py",
    "meshing/test_outlines.py",
    "network/test_persistence.py",
    "output/test_problem_data.py",
    "plotting",
    "test_compatibility.py",
)
# This test itself writes its file with a function that the oldest imagecodecs lacks.
SELECTION = "not (every_form_of_tiff and options4)"
# The limit on the time of one command. It is a round value, and only ends a command that hangs.
COMMAND_SECONDS = 3000


def declared_floors():
    """Each requirement of the package and of its build, with its lower bound made exact."""
    requirements = SETTINGS["project"]["dependencies"] + SETTINGS["build-system"]["requires"]
    floors = [requirement.replace(">=", "==") for requirement in requirements]
    assert all("==" in floor.partition(";")[0] for floor in floors)
    return floors


@pytest.fixture(scope="module")
def oldest(tmp_path_factory):
    """A function that runs a program of an environment with the floors, and returns its output."""
    home = tmp_path_factory.mktemp("floors")
    # Optimisation is off, because it would take longer than the solves.
    environment = ENVIRONMENT | {"PYTHONPATH": "", "CFLAGS": "-O0"}

    def call(program, *words):
        line = [home / "environment/bin" / program, *words]
        done = execute(line, env=environment, cwd=home, timeout=COMMAND_SECONDS)
        assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
        return done.stdout

    compiled = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "physarum_fem", home / "source/physarum_fem", ignore=compiled)
    for name in SOURCES:
        shutil.copy(ROOT / name, home / "source")
    execute([sys.executable, "-m", "venv", home / "environment"], check=True)
    install = ["pip", "install", "--quiet", "--no-compile"]
    call(*install, "--only-binary", ":all:", *declared_floors(), *TEST_TOOLS)
    call(*install, "--no-deps", "--no-build-isolation", "./source")
    yield call
    shutil.rmtree(home)


def test_the_doctor_finds_no_fault(oldest):
    assert oldest("physarum", "doctor", "-n", "2").endswith("All is well.\n")


@pytest.mark.parametrize("example", ["maze", "ring", "sphere", "graph", "tokyo", "mould"])
def test_an_example_is_solved_and_drawn(oldest, tmp_path, example):
    oldest("physarum", "run", example, "--out", tmp_path)
    assert (tmp_path / "summary.json").exists()
    assert (tmp_path / "conductance.png").exists()


@pytest.mark.parametrize("tests", TESTS_OF_LIBRARIES)
def test_the_tests_that_use_the_libraries_pass(oldest, tests):
    options = ["-q", "--tb=short", "--disable-warnings", "-p", "no:cacheprovider", "-k", SELECTION]
    assert " passed" in oldest("pytest", *options, ROOT / "tests" / tests)
