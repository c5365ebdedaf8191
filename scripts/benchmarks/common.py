"""Meshes, sources and clocks that the benchmarks share."""

import time
from collections.abc import Callable

import physarum_fem as pf

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
PAIR = [pf.PointSource((0.2, 0.3), 1.0), pf.PointSource((0.8, 0.75), -1.0)]
CORNERS = [pf.PointSource((0, 0), 1.0), pf.PointSource((1, 1), -1.0)]
SOLID_PAIR = [pf.PointSource((0.1, 0.2, 0.3), 1.0), pf.PointSource((0.9, 0.8, 0.6), -1.0)]


def square(cells: float) -> pf.Domain:
    """Unstructured triangles in the unit square, about so many."""
    return pf.polygon_mesh(SQUARE, (2.31 / cells) ** 0.5)


def cube(cells: float) -> pf.Domain:
    """Tetrahedra in the unit cube, about so many."""
    return pf.box_mesh((0, 0, 0), (1, 1, 1), 1 / round((cells / 6) ** (1 / 3)))


def timed[T](task: Callable[[], T], repeats: int = 1) -> tuple[T, float]:
    """A task's result, and its least time in seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - began)
    return result, min(seconds)


def final(problem: pf.Problem, until: float, **options: object) -> pf.MeshState:
    """The state at an end time."""
    return next(pf.evolve(problem, until, times=[until], **options))
