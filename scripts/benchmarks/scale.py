"""Large runs: growth with size, memory, and ranks."""

import itertools
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from operator import itemgetter
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.io

from benchmarks.common import square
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
    return (
        f"{run['cells']} cells: {run['setup']:.1f} s + {run['seconds']:.2f} s, "
        f"{run['gigabytes']:.2f} GB, {run['factorisations']} set-ups, {run['linear_solves']} solves"
        + f", {run['krylov_iterations']} cycles"
        * (run["krylov_iterations"] > 0)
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
    """the steady state on 100,000 tetrahedra by each route, and on up to 1,000,000"""
    sizes = (1e5, "direct"), (1e5, "multigrid"), (4e5, None), (1e6, None)
    for kind in ("Diracs", 1.0), ("spread", 1.0), ("spread", 0.7):
        for cells, method in sizes:
            run = launch("solid_steady", cells * scale, method, *kind)
            yield f"{kind}, {method or 'by default'}, power {run['power']:.7f}, {_line(run)}"


def many_ranks(scale: float) -> Iterator[str]:
    """the cycles and the fullest rank's memory on 1 to 16 ranks, for 1,000,000 tetrahedra"""
    for count in (1, 8, 16):
        run = launch("solid_steady", 1e6 * scale, None, "spread", ranks=count)
        steps = launch("evolve", 1e5 * scale, 1.0, "multigrid", ranks=count)
        yield (
            f"{count} ranks: {run['krylov_iterations']} cycles, {run['fullest']:.3f} GB, power "
            f"{run['power']:.7f}; {steps['krylov_iterations']} cycles to t = 1 on a tenth the cells"
        )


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
    for t in (growth, tetrahedra, solid_steady, many_ranks, ranks, stacks, distribution, lattice)
}
