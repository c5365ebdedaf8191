#!/usr/bin/env python
"""Measure the convergence of the finite elements and of the lattices as h tends to zero.

The tables are printed as Markdown and written as CSV, with one figure of them all.
"""

import argparse
import csv
import logging
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI  # noqa: F401 (DOLFINx needs its library loaded first)

import dolfinx

import exact_cases as exact
import physarum_fem as pf
from physarum_fem import graph
from physarum_fem.solvers.options import STEADY_TOLERANCE, STEP_TOLERANCE
from physarum_fem.studies.study import FIELD_ERROR_COLUMNS

LATTICE_PANEL = "Lattices against finite elements"


class Series(NamedTuple):
    """A relative difference for each of some sizes h = 1 / divisions, in a panel of the figure."""

    panel: str
    name: str
    divisions: list[float]
    differences: list[float]

    @property
    def order(self) -> float:
        """The order in h, as the least-squares slope on logarithmic axes."""
        logarithms = np.log(np.maximum(self.differences, 1e-16))
        slope, _ = np.polyfit(np.log(self.divisions), logarithms, 1)
        return -slope


def gaussians(first: tuple[float, float], second: tuple[float, float]) -> Callable:
    """The density of a Gaussian unit source and a Gaussian unit sink, each of width 0.1."""

    def bump(x: np.ndarray, at: tuple[float, float]) -> np.ndarray:
        return np.exp(-((x[0] - at[0]) ** 2 + (x[1] - at[1]) ** 2) / 0.01) / (0.01 * np.pi)

    return lambda x: bump(x, first) - bump(x, second)


def finite_elements(levels: int) -> Iterator[Series]:
    """The errors of the finite elements against exact solutions."""
    cases = [
        ("diagonal", exact.diagonal, 16, exact.DIAGONAL_POWER, None),
        ("wall", exact.wall, 16, exact.WALL_POWER, None),
        ("rectangles", exact.rectangles, 16, exact.RECTANGLES_POWER, exact.rectangles_conductance),
        (
            "radial, mu = 1/2",
            lambda h: exact.radial(h, 0.5),
            8,
            exact.RADIAL_POWER[0.5],
            lambda x: exact.radial_flux(x) ** 0.5,
        ),
        ("sphere quadrant", exact.sphere, 8, exact.SPHERE_POWER, None),
        ("cube", exact.cube, 3, exact.CUBE_POWER, None),
    ]
    for name, build, first, power, conductance in cases:
        divisions = [first * 2**level for level in range(levels)]
        problems = [build(1 / n) for n in divisions]
        rows = pf.converge(problems, exact_power=power, exact_conductance=conductance).rows
        panel = "Finite elements against exact answers"
        yield Series(panel, f"{name}: power", divisions, [row.power_error for row in rows])
        if conductance is not None:
            yield Series(panel, f"{name}: D", divisions, [row.conductance_L1 for row in rows])
            from_means = [row.conductance_vs_means for row in rows]
            yield Series(panel, f"{name}: D against cell means", divisions, from_means)


def fountain(divisions: list[int], mu: float, **options: object) -> list:
    """The rows of a study of the steady flux (x, y) / 2, with the pressure fixed all round."""
    pressure = f"-2^({mu} - 1) / (2 - {mu}) * hypot(x, y)^(2 - {mu})"
    rim = pf.FixedPressure(pressure, where="x > 0")
    squares = [pf.box_mesh((0.2, 0.2), (1.2, 1.2), 1 / n) for n in divisions]
    return pf.converge(
        [pf.Problem(each, [pf.DensitySource(1.0)], mu=mu, pressures=[rim]) for each in squares],
        exact_conductance=f"(hypot(x, y) / 2)^{mu}",
        exact_pressure=pressure,
        exact_flux=["x / 2", "y / 2"],
        **options,
    ).rows


def rising_flow(divisions: list[int], mu: float, **options: object) -> list:
    """The rows of a study of the flux ((1 + x) exp(t), 0), at t = 1."""
    sources = [pf.DensitySource("exp(t)"), pf.BoundarySource("left", "exp(t)")]
    conductance = f"(1 + x)^{mu} / (1 + {mu})"
    model = {"mu": mu, "initial": conductance, "pressures": [pf.FixedPressure(boundary="right")]}
    drop = f"(2^(2 - {mu}) - (1 + x)^(2 - {mu})) / (2 - {mu})"
    return pf.converge(
        [pf.Problem(pf.box_mesh((0, 0), (1, 1), 1 / n), sources, **model) for n in divisions],
        until=1.0,
        exact_conductance=f"{conductance} * exp({mu} * t)",
        exact_pressure=f"{drop} * (1 + {mu}) * exp((1 - {mu}) * t)",
        exact_flux=["(1 + x) * exp(t)", 0],
        **options,
    ).rows


def field_errors(divisions: list[int]) -> Iterator[Series]:
    """The errors of all fields against a smooth solution."""
    rows = fountain(divisions, 0.5)
    for name in (*FIELD_ERROR_COLUMNS, "conductance_vs_means"):
        yield Series("Errors of the fields", name, divisions, [getattr(row, name) for row in rows])


def print_orders_by_tolerance() -> None:
    """Print the last orders with the tolerance of a single solve, and with that of a study."""
    print("\n| Case | mu | Tolerance | pressure_L2 | conductance_vs_means |\n|---|---|---|---|---|")
    steady = [(fountain, [32, 64, 128], mu, STEADY_TOLERANCE) for mu in (0.2, 0.5, 0.8, 0.95)]
    in_time = [(rising_flow, [16, 32, 64], mu, STEP_TOLERANCE) for mu in (0.5, 1.0, 1.5)]
    for study, divisions, mu, single in steady + in_time:
        for tolerance in (single, None):
            row = study(divisions, mu, tolerance=tolerance)[-1]
            orders = f"{row.pressure_L2_order:.2f} | {row.conductance_vs_means_order:.2f}"
            print(f"| {study.__name__} | {mu} | {row.tolerance:g} | {orders} |")


def widths(levels: int) -> Iterator[Series]:
    """The errors of tubes with a width, against the exact profile or the next finer mesh."""
    panel = "Tubes with a width W"
    across = [2**level for level in range(levels)]
    for mu in (1.2, 1.5):
        errors = [exact.tube_error(pf.steady_state(exact.tube(1 / n, mu))) for n in across[1:]]
        yield Series(panel, f"straight tube, mu = {mu}: D", across[1:], errors)
    if levels <= 3:
        # A quick run leaves out the branched networks.
        return
    families = {
        "Y": (across, lambda n: exact.fork(0.04 / n)),
        "Y, mesh turned": (across, lambda n: exact.fork(0.04 / n, turn=0.3)),
        "Y on a sphere": (across, lambda n: exact.sphere_fork(0.16 / n)),
        "Y in 3D": ([1.2, 2.4, 4.8], lambda n: exact.solid_fork(0.12 / n)),
    }
    for name, (counts, build) in families.items():
        powers = np.array([pf.steady_state(build(n)).power for n in counts])
        changes = np.abs(np.diff(powers)) / powers[-1]
        yield Series(panel, f"{name}: change in power", counts[1:], changes.tolist())


def frozen_pressure(divisions: list[int]) -> Iterator[Series]:
    """For a given smooth D, the pressure on the lattice tends to that of the continuum."""
    conductance = "1 + x^2 + sin(3*y)/2"
    density = "cos(pi*x) + cos(2*pi*y)"
    differences = []
    for n in divisions:
        lattice = graph.GraphProblem(graph.square_lattice(n), density=density, initial=conductance)
        nodal = graph.kirchhoff(lattice, lattice.initial).pressure
        domain = pf.box_mesh((0, 0), (1, 1), 1 / n)
        continuum = pf.Problem(domain, [pf.DensitySource(density)], initial=conductance)
        p1_space = dolfinx.fem.functionspace(continuum.mesh, ("Lagrange", 1))
        at_vertices = dolfinx.fem.Function(p1_space)
        at_vertices.interpolate(next(pf.evolve(continuum, 1.0)).pressure)
        column, row, _ = np.rint(n * p1_space.tabulate_dof_coordinates()).astype(int).T
        difference = nodal[column + (n + 1) * row] - at_vertices.x.array
        # The standard deviation ignores the constant by which the two pressures may differ.
        differences.append(np.std(difference) / np.std(nodal))
    yield Series(LATTICE_PANEL, "square, frozen D: pressure", divisions, differences)


def square_lattice(divisions: list[int]) -> Iterator[Series]:
    """At mu = 1/2 the square lattice tends to the orthotropic model, not the isotropic one."""
    density = gaussians((0.3, 0.3), (0.7, 0.7))
    times = [0.5, 1.0, 2.0, 4.0]

    def powers(problem: object) -> np.ndarray:
        """The steady power, followed by the power at each of the times."""
        path = [state.power for state in pf.evolve(problem, times[-1], times=times, tolerance=1e-5)]
        return np.array([pf.steady_state(problem).power, *path])

    gaps = []
    for n in divisions:
        lattice = powers(graph.GraphProblem(graph.square_lattice(n), density=density, mu=0.5))
        domain = pf.box_mesh((0, 0), (1, 1), 1 / n)
        sources = [pf.DensitySource(density)]
        meshes = [
            powers(pf.Problem(domain, sources, mu=0.5, orthotropic=flag)) for flag in (True, False)
        ]
        gaps.append(np.abs(lattice / meshes - 1))
    # The axes are the model, the time and the level.
    by_model = np.transpose(gaps, (1, 2, 0))
    for model, gap in zip(("orthotropic", "isotropic"), by_model, strict=True):
        name = f"square, mu = 1/2, to {model}"
        yield Series(LATTICE_PANEL, f"{name}: steady power", divisions, gap[0].tolist())
        yield Series(
            LATTICE_PANEL, f"{name}: power on the way", divisions, gap[1:].max(axis=0).tolist()
        )


def triangular_lattice(divisions: list[int]) -> Iterator[Series]:
    """At mu = 2/3 the triangular lattice tends to the isotropic steady state."""
    density = gaussians((0.5, 0.3), (1.0, math.sqrt(3) / 2 - 0.3))
    height = math.sqrt(3) / 2
    gaps = []
    for n in divisions:
        lattice = graph.GraphProblem(graph.triangular_lattice(n), density=density, mu=2 / 3)
        domain = pf.polygon_mesh([(0, 0), (1, 0), (1.5, height), (0.5, height)], 1 / n)
        continuum = pf.Problem(domain, [pf.DensitySource(density)], mu=2 / 3)
        gaps.append(abs(pf.steady_state(lattice).power / pf.steady_state(continuum).power - 1))
    yield Series(LATTICE_PANEL, "triangular, mu = 2/3, to isotropic: steady power", divisions, gaps)


def distances(divisions: list[int]) -> Iterator[Series]:
    """At mu = 1 the square lattice gives Manhattan distance. Wider stencils tend to Euclidean."""
    panel = "Lattices against Euclidean distance"

    def excess(lattice: graph.Graph, target: tuple[float, float]) -> float:
        problem = graph.GraphProblem(lattice, {0: 1.0, lattice.nearest(target): -1.0})
        return pf.steady_state(problem).power / math.hypot(*target) - 1

    diagonals = [excess(graph.square_lattice(n), (1, 1)) for n in divisions]
    yield Series(panel, "square, corner to corner", divisions, diagonals)

    # No stencil up to radius 5 has the direction (8, 1), which lies in their widest gap.
    radii = [1, 2, 3, 5]
    sizes = [8 * radius for radius in radii]
    excesses = [excess(graph.stencil_lattice(8 * radius, radius), (1, 1 / 8)) for radius in radii]
    yield Series(panel, "8, 16, 32, 80 neighbours, along (8, 1)", sizes, excesses)
    bounds = [1 / math.cos(math.atan(1 / radius) / 2) - 1 for radius in radii]
    yield Series(panel, "the bound for those stencils", sizes, bounds)


def by_panel(table: list[Series]) -> dict[str, list[Series]]:
    """The series of each panel, in the order of the table."""
    panels: dict[str, list[Series]] = {}
    for series in table:
        panels.setdefault(series.panel, []).append(series)
    return panels


def draw(table: list[Series]) -> Figure:
    """A log-log panel for each group of series."""
    panels = by_panel(table)
    figure = Figure(figsize=(19, 6.5), dpi=100, layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        for series in panels[panel]:
            axes.loglog(1 / np.array(series.divisions), series.differences, "o-", label=series.name)
        axes.set(
            title=panel, xlabel="h / W" if "width" in panel else "h", ylabel="relative difference"
        )
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        ticks = (2, 4, 8) if "width" in panel else (8, 32, 128)
        axes.set_xticks([1 / n for n in ticks], [f"1/{n}" for n in ticks])
        axes.grid(which="both", alpha=0.25)
        axes.legend(loc="upper left", bbox_to_anchor=(0, -0.13), fontsize=9, frameon=False)
    return figure


def write_csv(table: list[Series], path: Path) -> None:
    """Write one row for each level of each series."""
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["series", "h", "difference", "order"])
        for series in table:
            for n, difference in zip(series.divisions, series.differences, strict=True):
                writer.writerow([series.name, 1 / n, difference, series.order])


def print_markdown(table: list[Series]) -> None:
    """Print one table for each panel."""
    for panel, members in by_panel(table).items():
        print(f"\n{panel}\n\n| Case | 1/h | Relative difference | Order |\n|---|---|---|---|")
        for series in members:
            differences = ", ".join(f"{difference:.1e}" for difference in series.differences)
            divisions = ", ".join(map(str, series.divisions))
            # Adding zero turns -0.00 into 0.00.
            order = round(series.order, 2) + 0
            print(f"| {series.name} | {divisions} | {differences} | {order:.2f} |")


def main() -> None:
    """Run the studies and write their results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one level fewer")
    parser.add_argument("--out", type=Path, default=Path("results/convergence"))
    options = parser.parse_args()
    # The coarsest meshes are too coarse for a width, on purpose.
    logging.disable(logging.WARNING)
    divisions = [16, 32, 64] if options.quick else [16, 32, 64, 128]
    studies = (frozen_pressure, square_lattice, triangular_lattice, distances)
    table = [*finite_elements(len(divisions)), *field_errors(divisions), *widths(len(divisions))]
    table += [series for study in studies for series in study(divisions)]

    options.out.mkdir(parents=True, exist_ok=True)
    draw(table).savefig(options.out / "convergence.png")
    write_csv(table, options.out / "convergence.csv")
    print_markdown(table)
    if not options.quick:
        print_orders_by_tolerance()


if __name__ == "__main__":
    main()
