"""Large runs: growth with size, memory, and ranks."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import tomli_w
from mpi4py import MPI

import dolfinx.io

from benchmarks.common import PAIR, SQUARE, square, timed
from benchmarks.jobs import ROOT, launch

SCRATCH = tempfile.TemporaryDirectory()


@cache
def square_file(cells: float) -> str:
    """An XDMF file of unstructured triangles."""
    path = Path(SCRATCH.name, f"square-{cells:.0f}.xdmf")
    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, path, "w") as file:
        file.write_mesh(square(cells).mesh)
    return str(path)


def _line(run: dict[str, Any]) -> str:
    """A run's times to set up and to solve, its memory and its work."""
    iterations = run["krylov_iterations"] / run["linear_solves"]
    return (
        f"{run['cells']} cells: {run['setup']:.1f} s + {run['seconds']:.2f} s, "
        f"{run['gigabytes']:.2f} GB, {run['factorisations']} set-ups, {run['linear_solves']} solves"
        + f" of {iterations:.1f} CG iterations"
        * (iterations > 0)
    )


def _quickest(jobs: list[Callable[[], dict[str, Any]]], rounds: int) -> list[dict[str, Any]]:
    """The quickest run of each job. They take turns, since a shared machine's speed drifts."""
    runs = [[job() for job in jobs] for _ in range(rounds)]
    return [min(each, key=itemgetter("seconds")) for each in zip(*runs, strict=True)]


def growth(scale: float) -> Iterator[str]:
    """the steady state at mu = 1, from 100,000 to 1,000,000 triangles"""
    runs = _quickest([partial(launch, "steady", square_file(n * scale)) for n in (1e5, 1e6)], 3)
    yield from map(_line, runs)
    yield f"the time grows {runs[1]['seconds'] / runs[0]['seconds']:.1f} times"


def tetrahedra(scale: float) -> Iterator[str]:
    """evolve to t = 1 at mu = 1, from 100,000 to 1,000,000 tetrahedra"""
    for cells in (1e5, 1e6):
        yield _line(launch("evolve", cells * scale, 1.0))


def solid_steady(scale: float) -> Iterator[str]:
    """the steady state at mu = 1 on 100,000 tetrahedra by each route, and on 1,000,000"""
    for cells, method in ((1e5, "direct"), (1e5, "multigrid"), (1e6, None)):
        run = launch("solid_steady", cells * scale, method)
        yield f"{method or 'by default'}, power {run['power']:.7f}, {_line(run)}"


def ranks(scale: float) -> Iterator[str]:
    """300,000 cells on two ranks against one"""
    cases = {
        "triangles, steady": ("steady", square_file(3e5 * scale)),
        "triangles to t = 10": ("evolve", square_file(3e5 * scale), 10.0),
        "tetrahedra, steady": ("solid_steady", 3e5 * scale, None),
        "tetrahedra to t = 1": ("evolve", 3e5 * scale, 1.0),
    }
    for name, job in cases.items():
        one, two = _quickest(
            [partial(launch, *job, ranks=n) for n in (1, 2)], 1 + 2 * ("tri" in name)
        )
        yield f"{name}, {_line(one)}"
        times = f"{two['setup']:.1f} s + {two['seconds']:.2f} s"
        yield f"  two ranks: {times}, {one['seconds'] / two['seconds']:.2f} times sooner"


def stacks(scale: float) -> Iterator[str]:
    """this checkout against those that PHYSARUM_CHECKOUTS lists, as PATH would, once set up"""
    others = filter(None, os.environ.get("PHYSARUM_CHECKOUTS", "").split(os.pathsep))
    checkouts = [ROOT, *(Path(other).resolve() for other in others)]
    cases = {
        "300,000 triangles": ("steady", square_file(3e5 * scale)),
        "100,000 tetrahedra": ("solid_steady", 1e5 * scale, None),
    }
    for (name, job), count in itertools.product(cases.items(), (1, 2)):
        runs = _quickest([partial(launch, *job, ranks=count, checkout=c) for c in checkouts], 3)
        yield f"{name} on {count}:"
        for checkout, run in zip(checkouts, runs, strict=True):
            ratio = run["seconds"] / runs[0]["seconds"]
            yield f"  {checkout}: {_line(run)}; {ratio:.2f} of this checkout's time"


def command(scale: float) -> Iterator[str]:
    """all of `physarum run` on a polygon, with its picture"""
    for cells in (45_000, 300_000):
        case, out = Path(SCRATCH.name, "square.toml"), Path(SCRATCH.name, "out")
        mesh = {"polygon": SQUARE, "size": (2.31 / cells / scale) ** 0.5}
        sources = [{"at": list(source.at), "rate": source.rate} for source in PAIR]
        case.write_text(tomli_w.dumps({"mesh": mesh, "source": sources}))
        run = [sys.executable, "-m", "physarum_fem", "run", case, "--out", out, "--overwrite"]
        seconds = timed(partial(subprocess.run, run, check=True, capture_output=True), 2)[1]
        summary = json.loads((out / "summary.json").read_text())
        parts = ", ".join(f"{name} {part:.1f} s" for name, part in summary["seconds"].items())
        yield f"{summary['cells']} cells: {seconds:.1f} s, of which {parts}"


def distribution(scale: float) -> Iterator[str]:
    """the memory for the mesh and fields on each of up to 8 ranks, on 400,000 triangles"""
    runs = {
        count: launch("holdings", square_file(4.1e5 * scale), ranks=count) for count in (1, 2, 4, 8)
    }
    for count, run in runs.items():
        difference = abs(run["power"] / runs[1]["power"] - 1)
        yield f"{count} ranks: {run['megabytes']:.0f} MB at most; power off by {difference:.0e}"


def lattice(scale: float) -> Iterator[str]:
    """the steady state at mu = 1 of a 500 x 500 lattice with random lengths"""
    yield _line(launch("lattice", round(500 * scale**0.5)))


BENCHMARKS = {
    t.__name__: t
    for t in (command, growth, tetrahedra, solid_steady, ranks, stacks, distribution, lattice)
}
