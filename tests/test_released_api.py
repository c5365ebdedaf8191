import shutil

import pytest

import check_api
from support import ROOT


@pytest.fixture(scope="module")
def present():
    return check_api.surface(ROOT)


def test_the_check_sees_each_kind_of_break(tmp_path, present):
    package = shutil.copytree(ROOT / "physarum_fem", tmp_path / "physarum_fem")
    changes = [
        ("__init__.pyi", "import refine as refine", "import halve as halve", "refine"),
        ("solve.py", "    monitor: Callable[[S], object] | None = None,\n", "", "steady_state"),
        (
            "solvers/options.py",
            "STEADY_TOLERANCE = 1e-6",
            "STEADY_TOLERANCE = 1e-5",
            "power_bounds",
        ),
        ("state.py", "self.residual =", "self.remainder =", "residual"),
        ("graph/families.py", "def tee(lengths", "def tee(sizes", "tee"),
        ("case/recorder.py", "    summary: dict[str, Any]\n", "", "RunResult.summary"),
        ("case/schema.py", "    bounds: bool = False\n", "", "SolveSection.bounds"),
        (
            "case/schema.py",
            "picture: bool = True",
            "picture: bool = False",
            "OutputSection.picture",
        ),
        ("cli/main.py", "    no_picture: Annotated", "    plain: Annotated", "main.check"),
    ]
    for name, before, after, _ in changes:
        text = (package / name).read_text()
        assert before in text, name
        (package / name).write_text(text.replace(before, after))
    found = check_api.breakages(present, check_api.surface(tmp_path))
    assert [name for *_, name in changes if f"{name}:" not in " ".join(found)] == []


def test_an_unchanged_package_breaks_nothing(present):
    assert check_api.breakages(present, check_api.surface(ROOT)) == []
