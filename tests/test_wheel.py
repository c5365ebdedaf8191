"""The built package, used from outside the checkout."""

import shutil
import sys

import jupytext
import nbclient
from tutorial_pictures import DOCS, pictures

from support import ENVIRONMENT, ROOT, execute, summary


def test_the_command_and_the_tutorial_run_from_the_wheel(folder):
    built = shutil.ignore_patterns("__pycache__", "*.so")
    shutil.copytree(ROOT / "physarum_fem", "source/physarum_fem", ignore=built)
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    pip, alone = [sys.executable, "-m", "pip"], ["--no-deps", "--no-build-isolation", "--no-index"]
    done = execute([*pip, "wheel", *alone, "./source"], env=ENVIRONMENT | {"CFLAGS": "-O1"})
    assert done.returncode == 0, done.stderr
    shutil.rmtree("source")
    execute([*pip, "install", *alone, "--target", "site", *folder.glob("*.whl")], check=True)
    environment = ENVIRONMENT | {"PYTHONPATH": str(folder / "site")}

    command = ["site/bin/physarum", "run", "maze", "-n", "2", "--set", "solve.until=1"]
    done = execute(command, env=environment)
    assert done.returncode == 0, done.stderr
    assert summary("results/maze")["ranks"] == 2

    notebook = jupytext.read(DOCS / "tutorial.md")
    notebook.cells += jupytext.reads("print(pf.__file__)", "py").cells
    nbclient.NotebookClient(notebook, timeout=200).execute(env=environment)
    assert notebook.cells[-1].outputs[0].text.startswith(str(folder / "site"))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert {DOCS / name for name in pictures(notebook)} == set(DOCS.glob("images/tutorial-*"))
    assert (summary("dish")["status"], summary("dish")["ranks"]) == ("reached_time", 2)
