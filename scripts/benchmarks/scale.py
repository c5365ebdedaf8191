"""Large runs: growth with size, memory, and ranks."""

import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.io

from benchmarks.common import square
from benchmarks.jobs import launch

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
        f"{run['cells']} cells: {run['setup']:.1f} s + {run['seconds']:.1f} s, "
        f"{run['gigabytes']:.2f} GB, {run['factorisations']} set-ups, {run['linear_solves']} solves"
        + f" of {iterations:.1f} CG iterations" * (iterations > 0)
        + f", {run['outside']:.0%} outside PETSc and DOLFINx"
    )


def growth(scale: float) -> Iterator[str]:
    """the steady state at mu = 1, from 100,000 to 1,000,000 triangles"""
    runs = [launch("steady", square_file(cells * scale)) for cells in (1e5, 1e6)]
    yield from map(_line, runs)
    yield f"the time grows {runs[1]['seconds'] / runs[0]['seconds']:.1f} times"


def tetrahedra(scale: float) -> Iterator[str]:
    """evolve to t = 1 at mu = 1, from 100,000 to 1,000,000 tetrahedra"""
    for cells in (1e5, 1e6):
        yield _line(launch("evolve", cells * scale, 1.0))


def solid_steady(scale: float) -> Iterator[str]:
    """the steady state at mu = 1 on 100,000 tetrahedra, by each route"""
    for method in ("direct", "multigrid"):
        run = launch("solid_steady", 1e5 * scale, method)
        yield f"{method}, power {run['power']:.7f}, {_line(run)}"


def ranks(scale: float) -> Iterator[str]:
    """evolve on 400,000 cells, on two ranks against one"""
    cases = [("tetrahedra", 4.2e5 * scale, 1.0), ("triangles", square_file(4.1e5 * scale), 10.0)]
    for name, mesh, until in cases:
        one, two = (launch("evolve", mesh, until, ranks=count) for count in (1, 2))
        yield f"{name} to t = {until:g}, {_line(one)}"
        times = f"{two['setup']:.1f} s + {two['seconds']:.1f} s"
        yield f"  two ranks: {times}, {one['seconds'] / two['seconds']:.2f} times sooner"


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
    t.__name__: t for t in (growth, tetrahedra, solid_steady, ranks, distribution, lattice)
}
