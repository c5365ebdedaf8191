#!/usr/bin/env python
"""Measure the error of `adapt` against the number of cells, with remeshing and with refinement.

The table is printed as Markdown, and a figure is written.
"""

import argparse
import logging
import time
from contextlib import suppress
from pathlib import Path

from matplotlib.figure import Figure

import adaptive_cases as cases
import physarum_fem as pf
from physarum_fem.continuum.levels import Level

# The problems of the figure, and the number of cells at which their refinement ends.
DRAWN = (cases.wall, cases.maze, cases.sixteen_diracs, cases.cube, cases.geodesic)
MAX_REFINED_CELLS = 300_000


def levels_of(problem: pf.Problem, accuracy: float, **options: object) -> list[Level]:
    """The levels of an adaptive solve, also if it ends at its limit on the cells."""
    levels: list[Level] = []
    with suppress(pf.ConvergenceError):
        pf.adapt(problem, accuracy, monitor=levels.append, **options)
    return levels


def main() -> None:
    """Solve the problems, and write the results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundred times less accurate")
    parser.add_argument("--out", type=Path, default=Path("results/convergence"))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    factor = 100 if options.quick else 1
    figure = Figure(figsize=(8, 5), dpi=120, layout="constrained")
    axes = figure.subplots()

    print("| Problem | Accuracy | Guaranteed error | True error | Levels | Cells | Seconds |")
    print("|---|---|---|---|---|---|---|")
    for case, accuracy in cases.ACCURACIES.items():
        problem, power = case()
        began = time.perf_counter()
        levels = levels_of(problem, factor * accuracy)
        seconds = time.perf_counter() - began
        last = levels[-1]
        true_error = "" if power is None else f"{abs(last.power / power - 1):.1e}"
        print(
            f"| `{case.__name__}` | {factor * accuracy:.0e} | {last.error:.1e} | {true_error} "
            f"| {len(levels)} | {last.cells:,} | {seconds:.1f} |"
        )
        if case in DRAWN:
            limit = MAX_REFINED_CELLS // factor
            refined = levels_of(problem, factor * accuracy, remesh=False, max_cells=limit)
            (line,) = axes.loglog(*zip(*_points(levels), strict=True), "o-", label=case.__name__)
            axes.loglog(*zip(*_points(refined), strict=True), ".--", color=line.get_color())

    axes.set(xlabel="cells", ylabel="guaranteed relative error of the power")
    axes.set_title("Remeshing (solid) and nested refinement (dashed)")
    axes.grid(which="both", alpha=0.25)
    axes.legend()
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "adaptive-accuracy.png")


def _points(levels: list[Level]) -> list[tuple[int, float]]:
    return [(level.cells, level.error) for level in levels]


if __name__ == "__main__":
    main()
