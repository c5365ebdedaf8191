"""Refinement studies of any case or problem."""

import io
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from physarum_fem.case.loading import Case, load_case
from physarum_fem.continuum.coefficients import cell_values, function_of_points
from physarum_fem.continuum.problem import Problem
from physarum_fem.errors import InputError, located
from physarum_fem.inputs.tables import write_table
from physarum_fem.meshing.geometry import diameters
from physarum_fem.meshing.refining import check_refinable, halve
from physarum_fem.output.folder import Folder
from physarum_fem.output.storage import write_text
from physarum_fem.parallel import on_root, together, total
from physarum_fem.pictures.plots import saved
from physarum_fem.solve import evolve, states_of, steady_state
from physarum_fem.solvers import routes
from physarum_fem.state import Model, State
from physarum_fem.studies.orders import extrapolate, observed_orders

FILES = ("convergence.csv", "convergence.png")


class Row(NamedTuple):
    """One level. Errors are relative, in L1 for the conductance; None where they are unknown."""

    h: float
    cells: int
    power: float
    power_error: float | None = None
    power_order: float | None = None
    conductance_error: float | None = None
    conductance_order: float | None = None


@dataclass(frozen=True)
class Study:
    """The levels, the power that they were measured against, and a sentence on where it is from."""

    rows: list[Row]
    reference: float | None
    note: str

    def __str__(self) -> str:
        formats = ("{:.4g}", "{}", "{:.8g}", "{:.2e}", "{:.2f}", "{:.2e}", "{:.2f}")
        headings = ("h", "cells", "power", "error", "order", "error of D", "order")
        columns = [
            [heading, *("" if value is None else form.format(value) for value in values)]
            for heading, form, values in zip(
                headings, formats, zip(*self.rows, strict=True), strict=True
            )
            if any(value is not None for value in values)
        ]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join(
            [*("  ".join(line).rstrip() for line in zip(*padded, strict=True)), self.note]
        )

    def figure(self) -> Figure:
        """The errors against h on logarithmic axes, or the power if there are no errors."""
        figure = Figure(figsize=(6, 4.5), dpi=150, layout="constrained")
        axes = figure.add_subplot(xscale="log", yscale="log", xlabel="h", ylabel="relative error")
        for label, name in (("power", "power"), ("conductance (L1)", "conductance")):
            points = [
                (row.h, error) for row in self.rows if (error := getattr(row, f"{name}_error"))
            ]
            if len(points) > 1:
                order = np.polyfit(*np.log(points).T, 1)[0]  # type: ignore[call-overload]
                axes.plot(*np.transpose(points), "o-", label=f"{label}, slope {order:.2f}")
        if not axes.lines:
            axes.set(
                ylabel="power",
                yscale="log" if all(row.power > 0 for row in self.rows) else "linear",
            )
            axes.plot(
                [row.h for row in self.rows], [row.power for row in self.rows], "o-", label="power"
            )
        axes.set_xticks([row.h for row in self.rows], [f"{row.h:.3g}" for row in self.rows])
        axes.set_xticks([], minor=True)
        axes.grid(which="both", alpha=0.3)
        axes.legend()
        return figure


def converge(
    subject: Case | Problem | Callable[[int], Model[Any]] | str | os.PathLike[str],
    levels: int,
    *,
    exact_power: float | None = None,
    exact_conductance: str | Callable[..., Any] | None = None,
    until: float | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    monitor: Callable[[Row], object] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Study:
    """Solve on meshes or lattices whose h halves, and measure the errors and orders. Collective.

    Args:
        subject: a case, a `Problem` to refine, or a function from 0, 1, ... to a problem.
        exact_power, exact_conductance: what to measure against; by default a case's [exact].
            Without an exact power, Richardson's extrapolation stands in, from three levels.
        until: an end time for a problem, in place of its steady state. A case has its own.
        out: a folder for convergence.csv and convergence.png.
    """
    if isinstance(subject, str | os.PathLike):
        subject = load_case(subject, comm=comm)
    if isinstance(subject, Case | Problem):
        comm = subject.comm
    if isinstance(subject, Case) and (exact := subject._settings.exact):
        exact_power = exact.power if exact_power is None else exact_power
        exact_conductance = exact_conductance or exact.conductance
    if levels < 2:
        raise InputError(f"a study needs two or more levels, not {levels}.")
    rows: list[Row] = []
    states = (
        _case_states(subject, levels)
        if isinstance(subject, Case)
        else _states(subject, levels, until)
    )
    for state in states:
        if out is not None and not rows:
            with Folder(comm, Path(out), FILES) as folder:
                folder.claim(overwrite=overwrite)
        with located("the exact conductance"):
            error = (
                None if exact_conductance is None else _conductance_error(state, exact_conductance)
            )
        rows.append(
            Row(
                _size(state.problem),
                state.problem._cell_count,
                state.power,
                conductance_error=error,
            )
        )
        study = _assess(rows, exact_power, state.problem)
        if out is not None:
            on_root(comm, lambda: _write(study, Path(out)))  # noqa: B023
        if monitor is not None:
            monitor(rows[-1])
    return study


def _states(subject: Any, levels: int, until: float | None) -> Iterator[State[Any]]:
    problems = (
        _refinements(subject, levels)
        if isinstance(subject, Problem)
        else map(subject, range(levels))
    )
    for problem in problems:
        yield (
            steady_state(problem) if until is None else next(evolve(problem, until, times=[until]))
        )


def _refinements(problem: Problem, levels: int) -> Iterator[Problem]:
    check_refinable(problem.domain, levels - 1)
    yield problem
    for _ in range(levels - 1):
        refinement = halve(problem.domain)
        problem = problem._on(refinement.domain, refinement.inherit)
        yield problem


def _case_states(case: Case, levels: int) -> Iterator[State[Any]]:
    """Boxes and sized .geo scripts are meshed anew, which also follows their curves."""
    settings = case._settings
    quiet = settings.output.model_copy(update={"every": None})
    settings = settings.model_copy(
        update={"output": quiet, "solve": settings.solve.model_copy(update={"accuracy": None})}
    )
    case, mesh, graph = replace(case, _settings=settings), settings.mesh, settings.graph
    if graph is not None and graph.divisions is None and graph.mesh is None:
        raise InputError(
            f"{case.path.name}: this graph has no h to refine. Use a lattice or mesh_edges."
        )

    def level_case(level: int) -> Case:
        if graph is not None and graph.mesh is not None:
            update: Mapping[str, Any] = {
                "mesh": graph.mesh.model_copy(update={"refine": graph.mesh.refine + level})
            }
        elif graph is not None:
            update = {"divisions": (graph.divisions or 1) << level}
        else:
            update = {"size": mesh and (mesh.size or 1) / 2**level}
        name, section = ("graph", graph) if graph else ("mesh", mesh)
        assert section is not None
        return replace(
            case, _settings=settings.model_copy(update={name: section.model_copy(update=update)})
        )

    problem = case.problem
    if isinstance(problem, Problem):
        check_refinable(problem.domain, levels - 1)
    if isinstance(problem, Problem) and mesh and not (mesh.box or (mesh.file and mesh.size)):
        problems: Iterator[Any] = _refinements(problem, levels)
    else:
        problems = (level_case(level).problem if level else problem for level in range(levels))
    for each in problems:
        workspace = case._workspace()
        yield routes.last(states_of(each, case._flows(each, workspace), workspace))


def _size(problem: Any) -> float:
    """The mean diameter of the cells, or the mean length of the edges."""
    if isinstance(problem, Problem):
        return total(problem.comm, diameters(problem.domain.corners)) / problem.domain.cell_count
    return float(problem.graph.lengths.mean())


def _conductance_error(state: State[Any], exact: Any) -> float:
    """The L1 distance from the exact conductance's mean on each cell, or its value mid-edge."""
    problem, time = state.problem, np.inf if state.time is None else state.time
    if isinstance(problem, Problem):
        values = np.tile(cell_values(problem.domain, exact, time).means, problem._space.copies)
    else:
        with together(problem.comm):
            ends = problem.graph.layout[[problem.graph.tails, problem.graph.heads]]
            values = function_of_points(exact, time)(ends.mean(axis=0).T)
    medium = problem._system.medium
    return medium.integral(np.abs(state._flow.conductance - values)) / (
        medium.integral(np.abs(values)) or 1.0
    )  # type: ignore[no-any-return]


def _assess(rows: list[Row], exact: float | None, problem: Model[Any]) -> Study:
    sizes, powers = [row.h for row in rows], [row.power for row in rows]
    reference, note = exact, f"Errors are against the exact power {exact}."
    if exact is None and len(rows) < 3:
        note = "Without an exact power, errors need three levels."
    elif exact is None and problem.mu <= 1:
        reference = extrapolate(sizes, powers)
        note = (
            "The last three powers do not close in on a limit, so none is extrapolated. Add levels."
        )
        if reference is not None:
            note = f"Errors are estimates, against the power {reference:.8g} from Richardson's extrapolation."
    if problem.mu > 1:
        note = "For mu > 1 no limit is expected: tubes narrow to one cell, and the power follows h."
    errors = [
        None if reference is None else abs(p - reference) / (abs(reference) or 1.0) for p in powers
    ]
    # Orders from an extrapolated limit would partly be assumed; those of the differences are seen.
    steps = [None, *np.abs(np.diff(powers)).tolist()]
    orders = observed_orders(
        sizes, errors if exact is not None else steps if problem.mu <= 1 else [None] * len(rows)
    )
    field_orders = observed_orders(sizes, [row.conductance_error for row in rows])
    return Study(
        [
            row._replace(power_error=error, power_order=order, conductance_order=field_order)
            for row, error, order, field_order in zip(
                rows, errors, orders, field_orders, strict=True
            )
        ],
        reference,
        note,
    )


def _write(study: Study, folder: Path) -> None:
    text = io.StringIO()
    write_table(text, Row._fields, study.rows)
    write_text(folder / FILES[0], text.getvalue())
    saved(study.figure(), folder / FILES[1])
